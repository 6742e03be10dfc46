"""A table of counts, held sparse and read in dense blocks of rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, Sparse, blocks
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.gamma_terms import log_rising

_BLOCK_CELLS, _LEAST_ROWS = 16_384, 8


def row_blocks(rows: int, columns: int) -> list[slice]:
    return list(blocks(rows, max(_BLOCK_CELLS // columns, _LEAST_ROWS)))


def _places(matrix: Sparse, rows: slice) -> tuple[Array, slice]:
    """Where a block's entries lie in its flattened dense form, and in the matrix's data."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    held = slice(ends[0], ends[-1])
    starts = np.arange(ends.size - 1) * matrix.shape[1]
    return np.repeat(starts, np.diff(ends)) + matrix.indices[held], held


class Tally(NamedTuple):
    """How often each count above zero occurs in each column, in order of column."""

    column: Array
    value: Array
    times: Array

    def rising(self, alpha: Array, columns: Array, order: int = 0) -> list[Array]:
        """``log_rising`` summed in each of ``columns``, which have ``alpha`` and may repeat."""
        first = np.searchsorted(self.column, columns)
        sizes = np.searchsorted(self.column, columns, "right") - first
        owner = np.repeat(np.arange(columns.size), sizes)
        if not owner.size:
            return [np.zeros(columns.size)] * (3 if order else 1)
        at = np.arange(owner.size) + (first - sizes.cumsum() + sizes)[owner]
        terms = log_rising(Counts(self.value[at]), alpha[owner], order)
        return [np.bincount(owner, self.times[at] * term, columns.size) for term in terms]


@dataclass(frozen=True, eq=False)
class SparseCounts:
    """Two CSR arrays without duplicates: the counts above zero, and the cells that are left out."""

    counts: Sparse
    hidden: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape

    @property
    def observed(self) -> int:
        return int(self.shape[0]) * int(self.shape[1]) - int(self.hidden.nnz)

    @cached_property
    def transposed(self) -> SparseCounts:
        return SparseCounts(self.counts.T.tocsr(), self.hidden.T.tocsr())

    @cached_property
    def blocks(self) -> list[slice]:
        return row_blocks(*self.shape)

    def take(self, rows: Array) -> SparseCounts:
        return SparseCounts(self.counts[rows], self.hidden[rows])

    def block(self, rows: slice) -> tuple[Array, Array]:
        """The counts, and one where a cell is seen. Both are zero where it is not."""
        shape = rows.stop - rows.start, self.shape[1]
        y, seen = np.zeros(shape), np.ones(shape)
        places, held = _places(self.counts, rows)
        y.ravel()[places] = self.counts.data[held]
        seen.ravel()[_places(self.hidden, rows)[0]] = 0
        return y, seen

    @cached_property
    def tally(self) -> Tally:
        """The counts above zero, by column."""
        values, codes = np.unique(self.counts.data, return_inverse=True)
        width = max(values.size, 1)
        pairs, times = np.unique(
            self.counts.indices.astype(np.int64) * width + codes, return_counts=True
        )
        return Tally(pairs // width, values[pairs % width], times)

    @cached_property
    def log_factorials(self) -> float:
        """Σ log y! over the cells."""
        return float(self.tally.times @ special.gammaln(self.tally.value + 1))
