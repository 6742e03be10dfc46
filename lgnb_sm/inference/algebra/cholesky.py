"""Cholesky factors of one sparse pattern, for every chain at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg

from lgnb_sm._numeric import Array

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_BAND_ENTRIES, _BAND_WORK = 1_500_000, 3e8


class BandRoot:
    """All the chains' factors as one band matrix, so that each solve is one LAPACK call."""

    def __init__(self, band: Array) -> None:
        self.band = band  # (chain, column, diagonal)

    def _solve(self, right: Array, transposed: str) -> Array:
        chains, size, width = self.band.shape
        if width == 1:
            return right / (self.band if right.ndim == 3 else self.band[..., 0])
        flat = right.reshape(chains * size, -1)
        return lapack.dtbtrs(self.band.reshape(-1, width).T, flat, "L", transposed)[0].reshape(
            right.shape
        )

    def solve(self, right: Array) -> Array:
        """``inverse(L) @ right``, for (chain, row) or (chain, row, column)."""
        return self._solve(right, "N")

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(right, "T")

    def log_det(self) -> Array:
        return np.log(self.band[..., 0]).sum(axis=1)

    def adopt(self, other: Any, chains: Array) -> None:
        self.band[chains] = other.band[chains]


class GeneralRoot:
    """The same, from SuperLU, where a band would be mostly zeros."""

    def __init__(self, matrices: list[Any]) -> None:
        factors = [linalg.splu(matrix, "NATURAL", **_SYMMETRIC) for matrix in matrices]
        self.parts = [
            (lu, (lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal()))).tocsr()) for lu in factors
        ]

    def solve(self, right: Array) -> Array:
        return np.array([L.T @ lu.solve(x) for (lu, L), x in zip(self.parts, right, strict=True)])

    def solve_transposed(self, right: Array) -> Array:
        return np.array([lu.solve(L @ x) for (lu, L), x in zip(self.parts, right, strict=True)])

    def log_det(self) -> Array:
        return np.array([np.log(L.diagonal()).sum() for _, L in self.parts])

    def adopt(self, other: Any, chains: Array) -> None:
        for chain in np.flatnonzero(chains):
            self.parts[chain] = other.parts[chain]


class Pattern:
    """The entries that a symmetric matrix may have, in an order that makes it cheap to factor.

    ``order`` lists the original rows in the new order; ``rows`` and ``columns`` are the entries
    on and below the diagonal there.
    """

    def __init__(self, structure: Any, banded: bool | None = None) -> None:
        structure, size = sparse.csr_array(structure), structure.shape[0]
        self.size = size
        self._arrange(structure, csgraph.reverse_cuthill_mckee(structure, symmetric_mode=True))
        self.width = int((self.rows - self.columns).max()) + 1
        entries = size * self.width
        cheap = entries < _BAND_ENTRIES and entries * self.width < _BAND_WORK
        self.banded = (cheap or entries < 10 * structure.nnz) if banded is None else banded
        if not self.banded:
            dominant = (structure + sparse.diags_array(structure.sum(axis=1) + 1)).tocsc()
            fill_reducing = linalg.splu(dominant, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
            self._arrange(structure, np.argsort(fill_reducing))

    def _arrange(self, structure: Any, order: Array) -> None:
        self.order = order
        lower = sparse.tril(structure[order][:, order]).tocoo()
        self.rows, self.columns = lower.row.astype(np.intp), lower.col.astype(np.intp)

    def factor(self, values: Array) -> BandRoot | GeneralRoot:
        """Factor one positive definite matrix for each row of ``values``."""
        if not self.banded:
            shape, halved = (self.size,) * 2, np.where(self.rows == self.columns, 0.5, 1)
            lower = (
                sparse.csc_array((v * halved, (self.rows, self.columns)), shape) for v in values
            )
            return GeneralRoot([(half + half.T).tocsc() for half in lower])
        band = np.zeros((len(values), self.size, self.width))
        band[:, self.columns, self.rows - self.columns] = values
        if self.width == 1:
            return BandRoot(np.sqrt(band))
        root, failed = lapack.dpbtrf(band.reshape(-1, self.width).T, lower=1, overwrite_ab=1)
        return BandRoot(
            root.T.reshape(band.shape) * np.nan if failed else root.T.reshape(band.shape)
        )
