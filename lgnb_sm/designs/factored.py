"""A design whose factors stay as codes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from lgnb_sm._numeric import Array, Sparse, spans
from lgnb_sm.designs.base import CollinearityError, Design, Whitened
from lgnb_sm.designs.dense import Dense, shares, tidy_constant

_LEAST_PIVOT = 1e-11  # of a column's sum of squares, below which it is redundant
_WEAK_PIVOT = 1e-4


class Factor(NamedTuple):
    """``size`` indicator columns, each times ``values`` if there are any."""

    codes: Array
    size: int
    values: Array | None = None

    def scaled(self, rows: Array) -> Array:
        return rows if self.values is None else rows * self.values

    def take(self, rows: Array | slice) -> Factor:
        return Factor(
            self.codes[rows], self.size, None if self.values is None else self.values[rows]
        )


@dataclass(frozen=True, eq=False)
class Factored(Design):
    """The columns of ``dense`` and of each factor, side by side, times the sparse ``coding``.

    The coding holds the contrasts and the order. It passes each dense column on unchanged.
    """

    dense: Dense
    factors: tuple[Factor, ...]
    coding: Sparse

    @property
    def block_rows(self) -> int:  # type: ignore[override]
        return max(2**17, 2 * self.width**2)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.coding.shape[1]

    @cached_property
    def _spans(self) -> list[slice]:
        return spans([self.dense.width, *(factor.size for factor in self.factors)])

    def _coded(self, raw: Array) -> Array:
        """raw C: from the raw columns (..., raw) to the coded ones (..., width)."""
        flat = raw.reshape(-1, raw.shape[-1])
        return (self.coding.T @ flat.T).T.reshape(*raw.shape[:-1], self.width)

    @cached_property
    def _indicators(self) -> Sparse:
        """The columns of all the factors."""
        count, first = len(self.factors), self.dense.width
        places, values = np.empty((len(self), count), np.int32), np.ones((len(self), count))
        for j, (factor, span) in enumerate(zip(self.factors, self._spans[1:], strict=True)):
            places[:, j] = factor.codes + (span.start - first)
            if factor.values is not None:
                values[:, j] = factor.values
        starts = np.arange(0, places.size + 1, count, dtype=np.int32)
        return sparse.csr_array(
            (values.ravel(), places.ravel(), starts), (len(self), self._spans[-1].stop - first)
        )

    def times(self, coefficients: Array) -> Array:
        raw, first = self.coding @ coefficients.reshape(-1, self.width).T, self.dense.width
        total = self.dense.times(raw[:first].T) + (self._indicators @ raw[first:]).T
        return total.reshape(*coefficients.shape[:-1], len(self))

    def transposed_times(self, values: Array) -> Array:
        sums = (self._indicators.T @ values.reshape(-1, len(self)).T).T.reshape(
            *values.shape[:-1], -1
        )
        return self._coded(np.concatenate([self.dense.transposed_times(values), sums], axis=-1))

    def gram(self, weights: Array) -> Array:
        """By cross-tabulation."""
        (first, *others), matrix = self._spans, self.dense.matrix
        weighted = np.multiply(matrix, weights[:, None], order="C")
        raw = np.zeros((self.coding.shape[0],) * 2)
        raw[:, first] = np.vstack([matrix.T @ weighted, self._indicators.T @ weighted])
        raw[first] = raw[:, first].T
        for j, (a, span) in enumerate(zip(self.factors, others, strict=True)):
            own = a.scaled(weights)
            np.fill_diagonal(raw[span, span], np.bincount(a.codes, a.scaled(own), a.size))
            for b, earlier in zip(self.factors[:j], others, strict=False):
                cells = b.codes * a.size
                cells += a.codes
                raw[earlier, span] = np.bincount(cells, b.scaled(own), a.size * b.size).reshape(
                    -1, a.size
                )
                raw[span, earlier] = raw[earlier, span].T
        return self._coded(self._coded(raw).T)

    def summed_by(self, matrix: Sparse) -> Array:
        return self._coded(
            np.hstack([self.dense.summed_by(matrix), (matrix @ self._indicators).toarray()])
        )

    def take(self, rows: Array | slice) -> Factored:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return Factored(
            self.dense.take(rows), tuple(f.take(rows) for f in self.factors), self.coding
        )

    def columns(self, which: Array | list[int] | slice = slice(None)) -> Array:
        coding = sparse.csr_array(self.coding)[:, which]
        total = self.dense.matrix @ coding[self._spans[0]].toarray()
        for factor, span in zip(self.factors, self._spans[1:], strict=True):
            if (own := coding[span]).nnz:
                total += factor.scaled(own.toarray()[factor.codes].T).T
        return total

    def selected(self, which: Array) -> Factored:
        coding = sparse.csr_array(self.coding)[:, which]
        used = np.diff(coding.indptr) > 0
        used[self.dense.width :] = True
        dense = self.dense.selected(np.flatnonzero(used[: self.dense.width]))
        return Factored(dense, self.factors, coding[used])

    def varying(self) -> Array:
        weights = np.full(len(self), 1 / len(self))
        squares = np.diag(self.gram(weights))
        found = squares - self.transposed_times(weights) ** 2 > 1e-10 * squares
        found[self._dense_columns] = self.dense.varying()
        return found

    @property
    def _dense_columns(self) -> Array:
        return sparse.csr_array(self.coding)[self._spans[0]].indices

    def redundant(self) -> tuple[list[int], Array]:
        gram = self.gram(np.ones(len(self)))
        root, found = np.zeros_like(gram), []
        for j in range(self.width):
            rest = gram[j, j:] - root[:j, j] @ root[:j, j:]
            if rest[0] > _LEAST_PIVOT * gram[j, j]:
                root[j, j:] = rest / np.sqrt(rest[0])
            else:
                found.append(j)
        kept, sizes = np.delete(np.arange(self.width), found), np.sqrt(np.diag(gram))
        relation = linalg.solve_triangular(root[np.ix_(kept, kept)], root[kept][:, found])
        return found, relation * (np.abs(relation) * sizes[kept, None] > 1e-8 * sizes[found])

    def whitened(self, weights: Array | None = None) -> Whitened:
        """The dense columns are mixed and the others scaled. If need be, the coding mixes all."""
        share, at, factors = shares(len(self), weights), self._dense_columns, []
        transform, dense = np.eye(self.width), self.dense
        for factor, span in zip(self.factors, self._spans[1:], strict=True):
            size = 1.0 if factor.values is None else np.sqrt(share @ factor.values**2) or 1.0
            own = sparse.csr_array(self.coding)[span].indices
            transform[own, own] = 1 / size
            factors.append(
                factor if factor.values is None else factor._replace(values=factor.values / size)
            )
        if at.size:
            try:
                part = self.dense.whitened(weights)
            except CollinearityError as error:
                raise CollinearityError(at[error.column], at[error.others].tolist()) from None
            transform[np.ix_(at, at)], dense = part.transform, Dense(part.design.columns())
        design = replace(self, dense=dense, factors=tuple(factors))
        if all(factor.values is None for factor in factors):
            design.__dict__["_indicators"] = self._indicators
        gram, ones = design.gram(share), design.transposed_times(share)
        upper = np.linalg.inv(transform[np.ix_(at, at)])
        means, sizes = ones / np.diag(transform), np.sqrt(np.diag(gram)) / np.diag(transform)
        means[at], sizes[at] = ones[at] @ upper, np.linalg.norm(upper, axis=0)
        root = _checked_root(gram, transform, sizes)
        ones = linalg.cho_solve((root, False), ones)
        spanned = np.abs(design.times(ones) - 1).max() < 1e-6
        constant = tidy_constant(transform @ ones, means, sizes) if spanned else None
        if (np.diag(root) ** 2 < _WEAK_PIVOT * np.diag(gram)).any():  # as with C(f):year
            mixing = linalg.solve_triangular(root, np.eye(self.width))
            design, transform = replace(design, coding=self.coding @ mixing), transform @ mixing
        return Whitened(
            design, transform, means, np.sqrt(np.fmax(sizes**2 - means**2, 0)), constant
        )


def _checked_root(gram: Array, transform: Array, sizes: Array) -> Array:
    """The Cholesky factor, or the error for the first column that the earlier ones explain."""
    root, failed = linalg.lapack.dpotrf(gram)
    weak = np.diag(root) ** 2 <= _LEAST_PIVOT * np.diag(gram)
    weak[failed - 1] |= failed > 0
    if not weak.any():
        return root
    j = int(weak.argmax())
    explained = linalg.cho_solve((linalg.cholesky(gram[:j, :j]), False), gram[:j, j]) if j else []
    parts = np.abs(transform[: j + 1, : j + 1] @ np.append(explained, -1)) * sizes[: j + 1]
    raise CollinearityError(j, np.flatnonzero(parts[:j] > 1e-5 * parts[j]).tolist())
