"""A design that is written out, and its whitening."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks
from lgnb_sm.designs.base import CollinearityError, Design, Whitened

_SYMMETRIC_FROM = 30_000  # entries
# A column is redundant when this little is left of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-12


@dataclass(frozen=True, eq=False)
class Dense(Design):
    matrix: Array

    block_rows = BLOCK

    @classmethod
    def ones(cls, rows: int, columns: int = 1) -> Dense:
        """An intercept alone; with no columns, a predictor that is all offset."""
        return cls(np.ones((rows, columns)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), self.matrix.shape[1]

    def times(self, coefficients: Array) -> Array:
        return coefficients @ self.matrix.T

    def transposed_times(self, values: Array) -> Array:
        return values @ self.matrix

    def gram(self, weights: Array) -> Array:
        total = np.zeros((self.width, self.width))
        for rows in blocks(len(self), BLOCK):
            block, own = self.matrix[rows], weights[rows]
            if block.size > _SYMMETRIC_FROM and ((rising := own.min() >= 0) or own.max() <= 0):
                # This takes half the products. Unlike @, dot lets other threads run meanwhile.
                half = block.T * np.sqrt(np.abs(own))
                total += np.dot(half, half.T) * (1 if rising else -1)
            else:
                total += (block.T * own) @ block
        return total

    def summed_by(self, matrix: Sparse) -> Array:
        return matrix @ self.matrix

    def take(self, rows: Array | slice) -> Dense:
        return Dense(self.matrix[rows])

    def columns(self, which: Array | list[int] | slice = slice(None)) -> Array:
        return self.matrix[:, which]

    def selected(self, which: Array) -> Dense:
        return self if len(which) == self.width else Dense(self.matrix[:, which])

    def varying(self) -> Array:
        return np.ptp(self.matrix, axis=0) > 0

    def redundant(self) -> tuple[list[int], Array]:
        matrix = self.matrix
        if not self.width:
            return [], np.empty((0, 0))
        triangle, means = triangle_of(matrix, np.full(len(matrix), 1 / len(matrix)))
        sizes = np.linalg.norm(triangle, axis=0)
        least = _OF_SPREAD * np.sqrt(np.maximum(sizes**2 - means**2, 0)) + _OF_SIZE * sizes
        basis, found = np.zeros(triangle.shape), []
        kept: list[int] = []
        for j, column in enumerate(triangle.T):
            known, rest = basis[: len(kept)], column
            for _ in range(2):  # the second pass removes what rounding left
                rest = rest - known @ rest @ known
            if (length := np.linalg.norm(rest)) > least[j]:
                basis[len(kept)] = rest / length
                kept.append(j)
            else:
                found.append(j)
        projected = basis[: len(kept)] @ triangle
        relation = linalg.solve_triangular(projected[:, kept], projected[:, found])
        relation[np.abs(relation) * sizes[kept, None] <= 1e-8 * sizes[found]] = 0
        return found, relation

    def whitened(self, weights: Array | None = None) -> Whitened:
        """Uncorrelated columns of unit size."""
        matrix, share = self.matrix, shares(len(self), weights)
        triangle, means = triangle_of(matrix, share)
        sizes = np.linalg.norm(triangle, axis=0)
        spreads = np.sqrt(np.maximum(sizes**2 - means**2, 0))
        for j in np.flatnonzero(np.diag(triangle) <= _OF_SPREAD * spreads + _OF_SIZE * sizes)[:1]:
            parts = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
            raise CollinearityError(int(j), np.flatnonzero(parts > 1e-6 * sizes[j]).tolist())
        transform = linalg.solve_triangular(triangle, np.eye(len(triangle)))
        design = np.empty(matrix.shape, order="F")
        for rows in blocks(len(matrix), BLOCK // 2):
            np.matmul(transform.T, matrix[rows].T, out=design[rows].T)
        # One step of refinement makes the projection of the ones accurate for raw years too.
        ones = means @ transform
        ones += (share * (1 - design @ ones)) @ design
        constant = None
        if np.abs(design @ ones - 1).max() < 1e-6:
            constant = tidy_constant(transform @ ones, means, sizes)
        return Whitened(Dense(design), transform, means, spreads, constant)


def shares(rows: int, weights: Array | None) -> Array:
    """Weights that sum to one."""
    return np.full(rows, 1 / rows) if weights is None else weights / weights.sum()


def tidy_constant(constant: Array, means: Array, sizes: Array) -> Array:
    """The coefficients of a column of ones, without their rounding error."""
    constant = np.where(np.abs(constant) * sizes < 1e-5, 0, constant)
    return constant / (constant @ means)


def triangle_of(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """The R factor of the weighted matrix, and the column means."""
    gram, means = np.zeros((matrix.shape[1],) * 2), weights @ matrix
    roots = np.sqrt(weights)[:, None]
    for rows in blocks(len(matrix), BLOCK // 2):
        block = matrix[rows] * roots[rows]
        gram += block.T @ block
    sizes = np.sqrt(np.diag(gram))
    if sizes.all() and np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] > 1e-7:
        return linalg.cholesky(gram), means
    triangle = np.zeros_like(gram)
    for rows in blocks(len(matrix), BLOCK // 2):
        stacked = np.vstack([triangle, matrix[rows] * roots[rows]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None], means
