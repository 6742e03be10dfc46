"""What eliminating a section adds to the rest: F'F, for a sparse coupling F of one pattern."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, distinct, entries_at, rows_for
from lgnb_sm.inference.algebra.cholesky import Cholesky

_MOST_PAIRS, _PAIRS_AT_ONCE = 2e7, 2**20


class Fill(ABC):
    """``keys`` lists the entries of the rest in order, each as ``column * size + row``.

    They are those of F'F and the rest's ``own``, and no row is above its column.
    """

    keys: Array

    @abstractmethod
    def gram(self, f: Sparse) -> Array:
        """The entries of F'F."""

    @abstractmethod
    def times(self, f: Sparse, rest: Cholesky, entries: Array) -> Array:
        """``F S`` where F has entries, for the symmetric S that has these ``entries``."""


class Listed(Fill):
    """Every pair of entries in a row of F is written down once, so a product searches for none."""

    def __init__(self, like: Sparse, own: Array) -> None:
        size, j = like.shape[1], like.indices.astype(np.int64)
        first = like.indptr[:-1].repeat(np.diff(like.indptr))
        counts = np.arange(1, like.nnz + 1) - first
        self._starts = np.append(0, counts.cumsum())
        partners = np.arange(self._starts[-1]) - (self._starts[:-1] - first).repeat(counts)
        keys = (j * size).take(partners) + j.repeat(counts)
        self.keys, places = distinct(np.append(keys, own), size * size)
        kind: Any = np.int32 if keys.size > _PAIRS_AT_ONCE else np.intp  # smaller, or quicker
        self._partners, self._places, self._starts = (
            part.astype(kind) for part in (partners, places[: keys.size], self._starts)
        )

    def gram(self, f: Sparse) -> Array:
        total, most = np.zeros(self.keys.size), max(_PAIRS_AT_ONCE, self.keys.size)
        for span in blocks(f.nnz, f.nnz * most // max(self._places.size, 1)):
            starts = self._starts[span.start : span.stop + 1]
            own = slice(starts[0], starts[-1])
            pairs = f.data.take(self._partners[own]), self._places[own], starts - starts[0]
            total += sparse.csc_array(pairs, (total.size, starts.size - 1)) @ f.data[span]
        return total

    def times(self, f: Sparse, rest: Cholesky, entries: Array) -> Array:
        values = entries.take(self._places)
        values[self._starts[1:] - 1] /= 2  # an entry's pair with itself is in both triangles
        half = sparse.csr_array((values, self._partners, self._starts), (f.nnz, f.nnz))
        return half @ f.data + half.T @ f.data


class Multiplied(Fill):
    """By sparse products, where the pairs are too many to keep."""

    def __init__(self, like: Sparse, own: Array) -> None:
        size = like.shape[1]
        columns, rows = sparse.triu(like.T.tocsr() @ like).nonzero()
        self.keys = np.union1d(columns.astype(np.int64) * size + rows, own)
        self._entries = np.divmod(self.keys, size)

    def gram(self, f: Sparse) -> Array:
        return entries_at(f.T.tocsr() @ f, *self._entries)

    def times(self, f: Sparse, rest: Cholesky, entries: Array) -> Array:
        matrix, found = rest.matrix(entries), []
        matrix = matrix.toarray() if rest.size**2 < 20 * entries.size else matrix.tocsr()
        for span in blocks(f.shape[0], rows_for(rest.size)):
            some = f[span]
            rows = np.arange(some.shape[0]).repeat(np.diff(some.indptr))
            found.append(entries_at(some @ matrix, rows, some.indices))
        return np.concatenate(found)


class Diagonal(Fill):
    """All but the diagonal is dropped."""

    def __init__(self, size: int) -> None:
        self.keys = np.arange(size) * (size + 1)

    def gram(self, f: Sparse) -> Array:
        return np.bincount(f.indices, f.data**2, self.keys.size)

    def times(self, f: Sparse, rest: Cholesky, entries: Array) -> Array:
        return f.data * entries.take(f.indices)


def fill(like: Sparse, own: Array) -> Fill:
    """The exact kind that suits this pattern."""
    counts = np.diff(like.indptr).astype(float)
    return (Listed if counts @ (counts + 1) / 2 <= _MOST_PAIRS else Multiplied)(like, own)
