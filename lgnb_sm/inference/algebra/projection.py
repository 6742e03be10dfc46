"""Cross-products of terms that have a basis, from those of their rows' codes.

A term's design is Z = A B, where A has one entry in each row and B is the basis. So
Z_a'WZ_b = B_a' T B_b, and only the sparse table T = A_a'WA_b needs a pass over the rows (Wood, Li,
Shaddick and Augustin, 2017). Between two dense bases, it is quicker to write out a few rows at a
time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, entries_at, rows_for, spans
from lgnb_sm._threads import mapped
from lgnb_sm.effects.base import Term

_IN_CACHE = 2**16  # numbers in a block of rows
_KEPT = 2**22  # numbers up to which the blocks are written out only once


class DenseProducts:
    """Z'WZ for all the ``terms``, by their numbers, that have a dense basis.

    The matrix is held flat, with the terms in the order of their predictors.
    """

    def __init__(self, terms: Mapping[int, Term]) -> None:
        self._terms = dict(sorted(terms.items(), key=lambda item: item[1].predictor))
        listed = list(self._terms.values())
        own = spans(term.effect.size * term.effect.width for term in listed)
        self._spans, self.width = dict(zip(self._terms, own, strict=True)), own[-1].stop
        self._parts: dict[int, slice] = {}
        for term, at in zip(listed, own, strict=True):
            self._parts[term.predictor] = slice(self._parts.get(term.predictor, at).start, at.stop)
        self._pairs = list(combinations_with_replacement(self._parts, 2))
        self._rows = count = listed[0].codes.size
        self._blocks = list(blocks(count, max(_IN_CACHE // self.width, 256)))
        self._kept = self._written(slice(0, count)) if count * self.width <= _KEPT else None

    def places(self, first: int, second: int, rows: Array, columns: Array) -> Array:
        """Where some entries between two terms lie."""
        return (self._spans[first].start + rows) * self.width + self._spans[second].start + columns

    def _written(self, rows: slice) -> Array:
        """Some rows of Z, transposed."""
        z = np.empty((self.width, rows.stop - rows.start))
        for term, at in zip(self._terms.values(), self._spans.values(), strict=True):
            assert isinstance(term.basis, np.ndarray)
            z[at] = term.basis.take(term.codes[rows], axis=0).T
            if term.columns is not None:
                z[at] *= term.columns[rows, 0]
        return z

    def _block(self, rows: slice) -> Array:
        return self._written(rows) if self._kept is None else self._kept[:, rows]

    def __call__(self, weight: Callable[[int, int], Array]) -> Array:
        weights = {pair: weight(*pair) for pair in self._pairs}

        def of_block(rows: slice) -> Array:
            z, found = self._block(rows), np.empty((self.width, self.width))
            for (a, b), w in weights.items():
                i, j = self._parts[a], self._parts[b]
                if a == b and w[rows].min() >= 0:  # a symmetric product takes half the work
                    half = z[i] * np.sqrt(w[rows])
                    found[i, i] = half @ half.T
                else:
                    found[i, j] = (z[i] * w[rows]) @ z[j].T
                    found[j, i] = found[i, j].T
            return found

        return sum(mapped(of_block, self._blocks), np.zeros(())).ravel()

    def adjoint(self, entries: Array) -> dict[tuple[int, int], Array]:
        """z_i'E z_i for each row, split by pairs of predictors."""
        e, found = entries.reshape(self.width, -1), np.empty((len(self._pairs), self._rows))
        parts = [(self._parts[a], self._parts[b]) for a, b in self._pairs]
        middles = [e[i, j] if i == j else e[i, j] + e[j, i].T for i, j in parts]

        def fill(rows: slice) -> None:
            z = self._block(rows)
            for (i, j), middle, values in zip(parts, middles, found, strict=True):
                values[rows] = np.einsum("kr,kr->r", z[i], middle @ z[j])

        list(mapped(fill, self._blocks))
        return dict(zip(self._pairs, found, strict=True))


class Projection:
    """The linear map from T's entries at ``table`` to those of B_a' T B_b at ``product``.

    Each of the two is a pair of arrays, of rows and of columns.
    """

    def __init__(
        self,
        bases: tuple[Array | Sparse, Array | Sparse],
        table: tuple[Array, Array],
        product: tuple[Array, Array],
    ) -> None:
        # By symmetry, a dense basis can always be the left one.
        order = slice(None, None, -1 if sparse.issparse(bases[0]) else 1)
        self.left, self.right = bases[order]
        self.table, self.product = table[order], product[order]
        self.places = product
        self.dense = not sparse.issparse(self.left)
        shape = self.right.shape[0], self.left.shape[0]
        self._layout = sparse.csr_array((np.arange(table[0].size), self.table[::-1]), shape)

    def __call__(self, entries: Array) -> Array:
        like = self._layout
        transposed = sparse.csr_array((entries[like.data], like.indices, like.indptr), like.shape)
        return entries_at(self.right.T @ (transposed @ self.left), *self.product[::-1])

    def adjoint(self, entries: Array) -> Array:
        """The entries of B_a E B_b' at ``table``, for the E that has these at ``product``."""
        shape = self.right.shape[1], self.left.shape[1]
        transposed = sparse.csr_array((entries, self.product[::-1]), shape)
        i, j = self.table
        if not self.dense:
            return (self.left[i] * (self.right @ transposed)[j]).sum(axis=1)
        half = self.right @ transposed.toarray()
        pieces = blocks(i.size, rows_for(shape[1]))
        return np.concatenate([np.vecdot(self.left[i[at]], half[j[at]]) for at in pieces])


def pattern(
    bases: tuple[Array | Sparse, Array | Sparse], table: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The rows and columns at which B_a' T B_b may differ from zero."""
    left, right = bases
    if not (sparse.issparse(left) and sparse.issparse(right)):
        return np.divmod(np.arange(left.shape[1] * right.shape[1]), right.shape[1])
    ones = sparse.csr_array((np.ones(table[0].size), table), (left.shape[0], right.shape[0]))
    return (abs(left).T @ ones @ abs(right)).nonzero()
