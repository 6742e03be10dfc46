"""Replace a design by uncorrelated columns of unit size, so that units never matter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, blocks

_ROWS = 4096
# A column is redundant when this little is left of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-12


class CollinearityError(ValueError):
    """Column ``column`` is a linear combination of the earlier columns ``others``."""

    def __init__(self, column: int, others: list[int]) -> None:
        super().__init__(f"column {column} is a combination of columns {others}")
        self.column, self.others = column, others


class Whitened(NamedTuple):
    """``design = matrix @ transform``, so user coefficients are ``transform @ coefficients``."""

    design: Array
    transform: Array
    means: Array
    spreads: Array
    constant: Array | None  # the user coefficients that give a column of ones, if any do


def _triangle(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """The R factor of the weighted matrix, and the column means."""
    gram, means = np.zeros((matrix.shape[1],) * 2), weights @ matrix
    roots = np.sqrt(weights)[:, None]
    for rows in blocks(len(matrix), _ROWS):
        block = matrix[rows] * roots[rows]
        gram += block.T @ block
    sizes = np.sqrt(np.diag(gram))
    if sizes.all() and np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] > 1e-7:
        return linalg.cholesky(gram), means
    triangle = np.zeros_like(gram)
    for rows in blocks(len(matrix), _ROWS):
        stacked = np.vstack([triangle, matrix[rows] * roots[rows]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None], means


def redundant_columns(matrix: Array) -> tuple[list[int], Array]:
    """The columns that are combinations of earlier ones, and their weights on all the others."""
    triangle, means = _triangle(matrix, np.full(len(matrix), 1 / len(matrix)))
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


def whiten(matrix: Array, weights: Array | None = None) -> Whitened:
    """Whiten a design, or raise :class:`CollinearityError`."""
    share = np.full(len(matrix), 1 / len(matrix)) if weights is None else weights / weights.sum()
    triangle, means = _triangle(matrix, share)
    sizes = np.linalg.norm(triangle, axis=0)
    spreads = np.sqrt(np.maximum(sizes**2 - means**2, 0))
    for j in np.flatnonzero(np.diag(triangle) <= _OF_SPREAD * spreads + _OF_SIZE * sizes)[:1]:
        parts = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
        raise CollinearityError(int(j), np.flatnonzero(parts > 1e-6 * sizes[j]).tolist())
    transform = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    design = np.empty(matrix.shape, order="F")
    for rows in blocks(len(matrix), _ROWS):
        design[rows] = matrix[rows] @ transform
    # One step of refinement makes the projection of the ones accurate for raw years too.
    ones = means @ transform
    ones += (share * (1 - design @ ones)) @ design
    constant = None
    if np.abs(design @ ones - 1).max() < 1e-6:
        constant = transform @ ones
        constant[np.abs(constant) * sizes < 1e-5] = 0
        constant /= constant @ means
    return Whitened(design, transform, means, spreads, constant)
