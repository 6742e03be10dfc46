"""Cholesky factors of a batch of symmetric matrices that share their pattern.

A pattern lists entries by ``rows`` and ``columns``. Either triangle will do, and an entry may be
listed in both. A matrix that is not positive definite gets a log-determinant of NaN.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array, Sparse, blocks


class Cholesky(ABC):
    """A pattern, analysed once; ``factor`` returns a copy that holds a root L with ``L L' = A``.

    Right-hand sides are shaped (batch, row, column).
    """

    log_det: Array
    #: The attributes that ``_factor`` sets, each with an item for every matrix of the batch.
    _parts: ClassVar[tuple[str, ...]]

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size, self.rows, self.columns = size, rows, columns

    @property
    def numbers(self) -> int:
        """About how many numbers one factor holds."""
        return self.size**2

    def factor(self, values: Array) -> Self:
        """Factor one matrix for each row of ``values``."""
        root = copy.copy(self)
        root._factor(values)
        return root

    @abstractmethod
    def _factor(self, values: Array) -> None: ...

    @abstractmethod
    def forward(self, right: Array) -> Array:
        """``inverse(L) @ right``."""

    @abstractmethod
    def backward(self, right: Array) -> Array:
        """``inverse(L).T @ right``."""

    @abstractmethod
    def inverse(self) -> Array:
        """The inverse of the first matrix, at the entries of the pattern."""

    def solve(self, right: Array) -> Array:
        """A⁻¹b = L⁻ᵀL⁻¹b, for b as (batch, size, column)."""
        return self.backward(self.forward(right))

    def rough(self) -> Cholesky | None:
        """A far quicker pattern with an approximate log-determinant, if there is one."""
        return None

    def adopt(self, other: Self, chosen: Array) -> None:
        """Take over another batch's factors where ``chosen`` is true."""
        for name in (*self._parts, "log_det"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, Cholesky):
                mine.adopt(theirs, chosen)
                continue
            for j in np.flatnonzero(chosen):
                mine[j] = theirs[j]

    def matrix(self, values: Array) -> Sparse:
        """One matrix in full."""
        i, j, source = self._both_triangles
        return sparse.csc_array((values[source], (i, j)), (self.size, self.size))

    @cached_property
    def _both_triangles(self) -> tuple[Array, Array, Array]:
        """The rows and columns of all entries, and where each stands in ``values``."""
        i, j = np.append(self.rows, self.columns), np.append(self.columns, self.rows)
        first = np.unique(j.astype(np.int64) * self.size + i, return_index=True)[1]
        return i[first], j[first], first % self.rows.size


class BlockDiagonal(Cholesky):
    """Small square blocks of one ``width``, all handled at once."""

    _parts = ("inverse_root",)

    def __init__(self, size: int, rows: Array, columns: Array, width: int) -> None:
        super().__init__(size, rows, columns)
        self.width, (i, j) = width, np.sort([rows, columns], axis=0)[::-1]
        self._places = i * width + j % width

    @property
    def numbers(self) -> int:
        return self.size * self.width

    def _factor(self, values: Array) -> None:
        """The column Cholesky of every block at once, and its inverse by substitution."""
        d = self.width
        root = np.zeros((len(values), self.size // d, d, d))
        root.reshape(len(values), -1)[:, self._places] = values
        inverse = np.zeros_like(root)
        for j in range(d):
            for k in range(j):
                root[..., j:, j] -= root[..., j:, k] * root[..., j, k, None]
            root[..., j:, j] /= np.sqrt(root[..., j, j, None])
            inverse[..., j, j] = 1
            for k in range(j):
                inverse[..., j, :] -= root[..., j, k, None] * inverse[..., k, :]
            inverse[..., j, :] /= root[..., j, j, None]
        self.inverse_root = inverse
        self.log_det = 2 * np.log(np.einsum("bljj->blj", root)).sum(axis=(1, 2))

    def forward(self, right: Array) -> Array:
        return by_blocks(self.inverse_root, right)

    def backward(self, right: Array) -> Array:
        return by_blocks(self.inverse_root.swapaxes(2, 3), right)

    def inverse(self) -> Array:
        root = self.inverse_root[0]
        return np.einsum("lki,lkj->lij", root, root).ravel()[self._places]


def by_blocks(matrices: Array, right: Array) -> Array:
    """Multiply each run of rows by its small matrix, given as (batch, level or 1, row, column)."""
    width = matrices.shape[-1]
    if width == 1:
        return right * matrices[..., 0]
    if right.shape[1] == width:
        return matrices[:, 0] @ right
    split = right.reshape(len(right), -1, 1, width, right.shape[-1])
    total = matrices[..., 0, None] * split[..., 0, :]
    for j in range(1, width):
        total += matrices[..., j, None] * split[..., j, :]
    return total.reshape(len(total), *right.shape[1:])


class Full(Cholesky):
    """A matrix with few zeros."""

    _parts = ("roots",)

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        super().__init__(size, rows, columns)
        self._places = np.minimum(rows, columns).astype(np.intp) * size + np.maximum(rows, columns)

    def _factor(self, values: Array) -> None:
        matrices = np.zeros((len(values), self.size, self.size))
        for matrix, entries in zip(matrices, values, strict=True):
            matrix.reshape(-1)[self._places] = entries
        self.take_matrices(matrices)

    def take_matrices(self, matrices: Array) -> None:
        """Factor matrices whose upper triangles are written out, and overwrite them."""
        found = [lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1) for matrix in matrices]
        self.roots = [root for root, _ in found]
        logs = [np.nan if failed else np.log(root.diagonal()).sum() for root, failed in found]
        self.log_det = 2 * np.array(logs)

    def _solve(self, right: Array, transposed: int) -> Array:
        pairs = zip(self.roots, right, strict=True)
        return np.array([blas.dtrsm(1.0, a, b, lower=1, trans_a=transposed) for a, b in pairs])

    def forward(self, right: Array) -> Array:
        return self._solve(right, 0)

    def backward(self, right: Array) -> Array:
        return self._solve(right, 1)

    def whole_inverse(self) -> Array:
        """A⁻¹ of the first matrix, as (size, size)."""
        half = np.triu(lapack.dpotri(self.roots[0], lower=1)[0].T)
        return half + np.triu(half, 1).T

    def inverse(self) -> Array:
        return lapack.dpotri(self.roots[0], lower=1)[0].T.take(self._places)


class Banded(Cholesky):
    """Reordered to a narrow band. The batch is one long band, so a solve is one LAPACK call."""

    _parts = ("band",)

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        super().__init__(size, rows, columns)
        graph = sparse.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
        reordered = csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
        self.position = min(
            (np.arange(size), np.argsort(reordered)),
            key=lambda position: np.abs(position[rows] - position[columns]).max(),
        )
        self.order = np.argsort(self.position)
        self._first, self._last = np.sort([self.position[rows], self.position[columns]], axis=0)
        self.width = int((self._last - self._first).max()) + 1
        self._places = self._first * (self.width - 1) + self._last

    @property
    def numbers(self) -> int:
        return self.size * self.width

    def _factor(self, values: Array) -> None:
        """LAPACK's banded Cholesky of the batch, laid end to end as one band."""
        band = np.zeros((len(values), self.size * self.width))
        band[:, self._places] = values
        root, failed = lapack.dpbtrf(band.reshape(-1, self.width).T, lower=1, overwrite_ab=1)
        self.band = root.T.reshape(len(values), self.size, self.width)
        self.log_det = 2 * np.log(self.band[..., 0]).sum(axis=1) * (np.nan if failed else 1)

    def _solve(self, right: Array, transposed: str) -> Array:
        band, flat = self.band.reshape(-1, self.width).T, right.reshape(-1, right.shape[-1])
        return lapack.dtbtrs(band, flat, "L", transposed)[0].reshape(right.shape)

    def forward(self, right: Array) -> Array:
        return self._solve(right.take(self.order, axis=1), "N")

    def backward(self, right: Array) -> Array:
        return self._solve(right, "T").take(self.position, axis=1)

    def inverse(self) -> Array:
        """Takahashi's recursion, from the last block of columns to the first."""
        if self.width == 2:
            return self._chain_inverse()
        width, found = self.width, np.empty((self.size, self.width))
        later, most = np.zeros((width - 1, width - 1)), 32
        # The inverse around the present columns. Each is written in turn, from the other's corner.
        windows = np.empty((2, most + width - 1, most + width - 1))
        for turn, span in enumerate(reversed(list(blocks(self.size, most)))):
            count = span.stop - span.start
            # Rows of a band become rows of a triangle when each starts one place further on.
            skewed = np.zeros(count * (count + width))
            skewed.reshape(count, -1)[:, :width] = self.band[0, span]
            panel = skewed[:-count].reshape(count, -1)
            corner = lapack.dtrtri(panel[:, :count])[0]
            coupling = corner @ panel[:, count:]
            across = -coupling @ later
            own = corner @ corner.T - across @ coupling.T
            # Any asymmetry from rounding would grow from block to block.
            panel[:, :count], panel[:, count:] = (own + own.T) / 2, across
            found[span] = skewed.reshape(count, -1)[:, :width]
            window = windows[turn % 2, : count + width - 1, : count + width - 1]
            window[:count], window[count:, :count], window[count:, count:] = panel, across.T, later
            later = window[: width - 1, : width - 1]
        return found.ravel()[self._places]

    def _chain_inverse(self) -> Array:
        """With one neighbour on each side, the recursion is itself a banded solve."""
        pivots, slopes = self.band[0, :, 0], self.band[0, :, 1] / self.band[0, :, 0]
        steps = np.column_stack([np.ones(self.size), -slopes * slopes]).T
        diagonal = lapack.dtbtrs(steps, pivots[:, None] ** -2.0, "L", "T")[0][:, 0]
        return np.column_stack([diagonal, -slopes * np.roll(diagonal, -1)]).take(self._places)
