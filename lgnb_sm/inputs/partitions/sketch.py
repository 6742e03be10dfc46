"""A few made-up rows with the same means and cross-products as the columns of all partitions.

They are collinear where the real ones are, and the same transform whitens both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, blocks, rows_for
from lgnb_sm.designs import Design
from lgnb_sm.designs.dense import triangle_of


class Sketch(NamedTuple):
    """``root`` is the R factor of a column of ones and the columns, with weighted rows."""

    root: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, designs: Sequence[Design], weights: Array | None) -> Sketch:
        """Of some designs, side by side."""
        width, found = sum(design.width for design in designs), None
        for rows in blocks(len(designs[0]), max(rows_for(width), 4 * width)):
            matrix = np.vstack([design.take(rows).columns().T for design in designs]).T
            own = cls._of_matrix(
                np.asfortranarray(matrix), None if weights is None else weights[rows]
            )
            found = own if found is None else found.merged(own)
        assert found is not None
        return found

    @classmethod
    def _of_matrix(cls, matrix: Array, weights: Array | None) -> Sketch:
        """The R factor of W^½ [1, X], for X of shape (n, p), from that of the centred columns."""
        low, high = matrix.min(axis=0), matrix.max(axis=0)
        weights = np.ones(len(matrix)) if weights is None else weights
        at = np.flatnonzero(high > low)
        means = np.where(high > low, weights @ matrix / weights.sum(), low)
        root = np.zeros((1 + at.size, 1 + low.size))
        root[0] = np.sqrt(weights.sum()) * np.append(1, means)
        if at.size:
            root[1:, 1 + at] = triangle_of(matrix[:, at] - means[at], weights)[0]
        return cls(root, low, high)

    def merged(self, other: Sketch) -> Sketch:
        root = np.asarray(np.linalg.qr(np.vstack([self.root, other.root]), mode="r"))
        return Sketch(root, np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def selected(self, which: Array) -> Sketch:
        return Sketch(self.root[:, np.append(0, 1 + which)], self.low[which], self.high[which])

    def rows(self, least: int = 0) -> Array:
        """At least ``least`` made-up rows with these means and mean cross-products.

        A Householder reflection turns the root's first column, which is zero below its top, back
        into ones.
        """
        count = max(*self.root.shape, least - 1) + 1
        root = np.zeros((count, self.root.shape[1]))
        root[: len(self.root)] = self.root * (np.sqrt(count) / self.root[0, 0])
        normal = np.eye(count)[0] - 1 / np.sqrt(count)
        found = (root - np.outer(normal, 2 * (normal @ root) / (normal @ normal)))[:, 1:]
        return np.where(self.high > self.low, found, self.low)
