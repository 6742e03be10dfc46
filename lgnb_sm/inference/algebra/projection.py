"""Cross-products of terms that have a basis, from those of their rows' codes.

A term's design is Z = A B, where A has one entry in each row and B is the basis. So
Z_a'WZ_b = B_a' T B_b, and only the sparse table T = A_a'WA_b needs a pass over the rows (Wood, Li,
Shaddick and Augustin, 2017). On few rows, dense bases are quicker written out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lgnb_sm._numeric import Array, Sparse, blocks, entries_at, rows_for, spans
from lgnb_sm._threads import mapped
from lgnb_sm.effects.base import Term

_IN_CACHE = 2**15  # numbers in a block of rows
_WRITTEN_OUT = 2**19  # numbers up to which Z is written out whole


class Bases(NamedTuple):
    """B: block-diagonal, with these ``matrices`` at ``rows`` and ``columns``. None is I."""

    matrices: list[Sparse]
    rows: list[slice]
    columns: list[slice]

    def times(self, x: Array) -> Array:
        """B x."""
        pairs = zip(self.matrices, self.columns, strict=True)
        return np.concatenate([x[at] if b is None else b @ x[at] for b, at in pairs])

    def transposed_times(self, x: Array) -> Array:
        """B' x."""
        pairs = zip(self.matrices, self.rows, strict=True)
        return np.concatenate([x[at] if b is None else b.T @ x[at] for b, at in pairs])

    def after(self, codes: Sparse) -> LinearOperator:
        """A B, which is never written out."""
        return _Design(codes, codes.T, self)


class _Design(LinearOperator):
    """A B, for the ``codes`` A."""

    def __init__(self, codes: Sparse, transposed: Sparse, bases: Bases) -> None:
        super().__init__(float, (codes.shape[0], bases.columns[-1].stop))
        self.codes, self.transposed, self.bases = codes, transposed, bases

    def _matmat(self, x: Array) -> Array:
        return self.codes @ self.bases.times(x)

    def _rmatmat(self, x: Array) -> Array:
        return self.bases.transposed_times(self.transposed @ x)

    _matvec, _rmatvec = _matmat, _rmatmat


class _Dense(NamedTuple):
    """A term with a dense basis, and its columns among those of all such terms."""

    predictor: int
    codes: Array
    multipliers: Array | None
    basis: Array
    span: slice

    def scaled(self, values: Array) -> Array:
        return values if self.multipliers is None else values * self.multipliers


class DenseProducts:
    """Z'WZ for all the ``terms``, by their numbers, that have a dense basis.

    The matrix is held flat, with the terms in the order of their predictors.
    """

    def __init__(self, terms: Mapping[int, Term]) -> None:
        order = sorted(terms, key=lambda j: terms[j].predictor)
        own = spans(terms[j].effect.size * terms[j].effect.width for j in order)
        self.width = own[-1].stop
        self._terms: dict[int, _Dense] = {}
        self._parts: dict[int, slice] = {}
        for j, at in zip(order, own, strict=True):
            _, k, codes, columns, _, basis = terms[j]
            multipliers = None if columns is None else columns[:, 0]
            self._terms[j] = _Dense(k, codes, multipliers, np.asarray(basis), at)
            self._parts[k] = slice(self._parts.get(k, at).start, at.stop)
        listed = sorted(self._terms.values(), key=lambda term: len(term.basis))
        #: The first of each pair has the shorter basis.
        self._pairs = list(combinations_with_replacement(listed, 2))
        self._written = None
        if listed[0].codes.size * self.width <= _WRITTEN_OUT:
            self._written = np.vstack([t.scaled(t.basis[t.codes].T) for t in self._terms.values()])

    def places(self, first: int, second: int, rows: Array, columns: Array) -> Array:
        """Where some entries between two terms lie."""
        a, b = self._terms[first].span, self._terms[second].span
        return (a.start + rows) * self.width + b.start + columns

    def __call__(self, weight: Callable[[int, int], Array]) -> Array:
        found = np.empty((self.width, self.width))

        def fill(pair: tuple[_Dense, _Dense]) -> None:
            a, b = pair
            w = a.scaled(b.scaled(weight(*sorted([a.predictor, b.predictor]))))
            if a is b:
                half = np.bincount(a.codes, w, len(a.basis))[:, None] * a.basis
            else:
                table = sparse.coo_array((w, (a.codes, b.codes)), (len(a.basis), len(b.basis)))
                half = (table @ b.basis).reshape(len(a.basis), -1)
            found[a.span, b.span] = product = a.basis.T @ half
            found[b.span, a.span] = product.T

        if (z := self._written) is None:
            list(mapped(fill, self._pairs))
            return found.ravel()
        for (a, i), (b, j) in combinations_with_replacement(self._parts.items(), 2):
            found[i, j] = (z[i] * weight(a, b)) @ z[j].T
            found[j, i] = found[i, j].T
        return found.ravel()

    def adjoint(self, entries: Array) -> dict[tuple[int, int], Array]:
        """z_i'E z_i for each row, split by pairs of predictors."""
        e = entries.reshape(self.width, -1)

        def between(i: slice, j: slice) -> Array:
            return e[i, j] if i == j else e[i, j] + e[j, i].T

        def of_pair(pair: tuple[_Dense, _Dense]) -> Array:
            a, b = pair
            half = a.basis @ between(a.span, b.span)
            if a is b:
                return a.scaled(a.scaled(np.einsum("rk,rk->r", half, a.basis).take(a.codes)))
            pieces = [
                np.einsum("rk,rk->r", half.take(a.codes[at], 0), b.basis.take(b.codes[at], 0))
                for at in blocks(a.codes.size, _IN_CACHE // half.shape[1])
            ]
            return a.scaled(b.scaled(np.concatenate(pieces)))

        found: dict[tuple[int, int], Array] = {}
        if (z := self._written) is None:
            for (a, b), values in zip(self._pairs, mapped(of_pair, self._pairs), strict=True):
                key = min(a.predictor, b.predictor), max(a.predictor, b.predictor)
                found[key] = found.get(key, 0) + values
            return found
        for (k, i), (m, j) in combinations_with_replacement(self._parts.items(), 2):
            found[k, m] = np.einsum("kr,kr->r", z[i], between(i, j) @ z[j])
        return found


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
