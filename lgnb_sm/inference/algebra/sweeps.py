"""The inverse of a multifrontal factor as a few sparse matrices, one for each depth of its tree.

In a front with the rows [U B] of L', solving L'x = z gives x = U⁻¹z - U⁻¹B x_boundary. So
x = T z + N x, where T is triangular and N leads only down the tree. All fronts of one depth then
take a single sparse product (the partitioned inverse). Whatever entries T and N are given, this
is an invertible map with the determinant of T.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.inference.algebra.frontal import Frontal


def entries_of(root: Frontal) -> Array:
    """The rows [U⁻¹, -U⁻¹B] of each front of the first factor, flattened."""
    pieces = []
    for corner, beside in root.panels[0]:
        inverse = lapack.dtrtri(corner)[0]
        pieces.append(np.hstack([inverse, -inverse @ beside]).ravel())
    return np.concatenate(pieces)


def _places(pattern: Frontal) -> tuple[Array, Array, Array]:
    """The row and column of each of those entries, and whether it is one of N."""
    found = []
    for front in pattern.fronts:
        own = np.arange(front.span.start, front.span.stop)
        columns = np.tile(np.append(own, front.boundary), own.size)
        found.append((own.repeat(columns.size // own.size), columns, columns >= front.span.stop))
    rows, columns, coupled = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, coupled


def negligible(root: Frontal, entries: Array, budget: float) -> Array:
    """The smallest entries, whose loss moves x by about ``budget`` in the squared norm of LL'.

    An entry of T costs its square times (LL')_ii, and one of N that times the variance of x_j.
    """
    (rows, columns, coupled), precision = _places(root), np.zeros(root.size)
    for front, (corner, beside) in zip(root.fronts, root.panels[0], strict=True):
        precision[front.span] += np.square(corner).sum(axis=0)
        precision[front.boundary] += np.square(beside).sum(axis=0)
    variance = root.matrix(root.inverse()).diagonal()[root.order]
    cost = entries**2 * precision[rows] * np.where(coupled, variance[columns], 1)
    rising = np.sort(cost)
    return (cost < rising[rising.cumsum().searchsorted(budget)]) & (rows != columns)


class Sweeps:
    """A pattern that holds the entries ``kept``; ``holding`` gives a batch of factors on it.

    Those have the solves and the ``log_det`` of a ``Cholesky``.
    """

    log_det: Array
    _entries: list[Array]

    def __init__(self, pattern: Frontal, kept: Array) -> None:
        depth = np.zeros(pattern.size, int)
        for front in reversed(pattern.fronts):
            depth[front.span] = depth[front.boundary[0]] + 1 if front.boundary.size else 0
        by_depth = np.argsort(depth, kind="stable")
        self.order, moved = pattern.order[by_depth], np.argsort(by_depth)
        self.position = np.argsort(self.order)
        rows, columns, coupled = (part[kept] for part in _places(pattern))
        numbers, shape = np.flatnonzero(kept), (pattern.size,) * 2

        def numbered(chosen: Array, columns: Array) -> Sparse:
            places = moved[rows[chosen]].astype(np.int32), columns[chosen].astype(np.int32)
            return sparse.csr_array((numbers[chosen], places), shape)

        ends, links = np.bincount(depth).cumsum(), numbered(coupled, moved[columns])
        self._spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        parts = [numbered(~coupled, columns), *(links[at, : at.start] for at in self._spans)]
        #: Which of the fronts' entries ``holding`` takes, in its order.
        self.taken = np.concatenate([part.data for part in parts])
        self._pivots = np.flatnonzero(np.isin(self.taken, numbers[rows == columns]))
        self._parts = [(part, part.T) for part in parts]
        self._ends = np.cumsum([0, *(part.nnz for part in parts)]).tolist()

    def holding(self, entries: Array) -> Self:
        """One factor for each row of ``entries``."""
        root = copy.copy(self)
        root._entries = list(entries)
        root.log_det = -2 * np.log(entries.take(self._pivots, axis=1)).sum(axis=1)
        return root

    def _times(self, part: int, transposed: bool, entries: Array, right: Array) -> Array:
        """A product with T, which is part 0, or with the rows of N at one depth."""
        matrix = self._parts[part][transposed]
        matrix.data = entries[self._ends[part] : self._ends[part + 1]]
        return matrix @ right

    def _vectors(self, batch: Array) -> Iterator[tuple[Array, Array]]:
        """Each column of each right-hand side, as a view, with its factor's entries."""
        return ((x, own) for part, own in zip(batch, self._entries, strict=True) for x in part.T)

    def forward(self, right: Array) -> Array:
        """``inverse(L) @ right``."""
        found = right.take(self.order, axis=1)
        for x, entries in self._vectors(found):
            for part, at in reversed(list(enumerate(self._spans, 1))):
                x[: at.start] += self._times(part, True, entries, x[at])
            x[:] = self._times(0, True, entries, x)
        return found

    def backward(self, right: Array) -> Array:
        """``inverse(L).T @ right``."""
        found = np.array(right, float)
        for x, entries in self._vectors(found):
            x[:] = self._times(0, False, entries, x)
            for part, at in enumerate(self._spans, 1):
                x[at] += self._times(part, False, entries, x[: at.start])
        return found.take(self.position, axis=1)

    def adopt(self, other: Self, chosen: Array) -> None:
        """Take over another batch's factors where ``chosen`` is true."""
        for j in np.flatnonzero(chosen):
            self._entries[j], self.log_det[j] = other._entries[j], other.log_det[j]
