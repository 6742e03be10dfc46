"""A design with something added to a few columns, which shares the rest with the original."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, Sparse
from lgnb_sm.designs.base import Design, Whitened
from lgnb_sm.designs.dense import Dense


@dataclass(frozen=True, eq=False)
class Shifted(Design):
    """``base``, with ``values`` (rows, len(at)) added to its columns ``at``.

    It is for prediction: what only a fitter needs writes it out.
    """

    base: Design
    at: list[int]
    values: Array

    block_rows = BLOCK

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def times(self, coefficients: Array) -> Array:
        return self.base.times(coefficients) + np.dot(coefficients[..., self.at], self.values.T)

    def transposed_times(self, values: Array) -> Array:
        found = self.base.transposed_times(values)
        found[..., self.at] += values @ self.values
        return found

    def summed_by(self, matrix: Sparse) -> Array:
        found = self.base.summed_by(matrix)
        found[:, self.at] += matrix @ self.values
        return found

    def take(self, rows: Array | slice) -> Shifted:
        return Shifted(self.base.take(rows), self.at, self.values[rows])

    def columns(self, which: Array | list[int] | slice = slice(None)) -> Array:
        placed = np.equal.outer(self.at, np.arange(self.width)[which])
        return self.base.columns(which) + self.values @ placed

    def gram(self, weights: Array) -> Array:
        return Dense(self.columns()).gram(weights)

    def selected(self, which: Array) -> Design:
        return Dense(self.columns(which))

    def varying(self) -> Array:
        return Dense(self.columns()).varying()

    def redundant(self) -> tuple[list[int], Array]:
        return Dense(self.columns()).redundant()

    def whitened(self, weights: Array | None = None) -> Whitened:
        return Dense(self.columns()).whitened(weights)
