"""Cross-products of terms that have a basis, from those of their rows' codes.

A term's design is Z = A B, where A has one entry in each row and B is the basis. So
Z_a'WZ_b = B_a' T B_b, and only the sparse table T = A_a'WA_b needs a pass over the rows (Wood, Li,
Shaddick and Augustin, 2017).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, entries_at, rows_for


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
