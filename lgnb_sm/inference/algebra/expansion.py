"""The log-determinant for large crossed factors, by a series whose error has a bound.

Eliminating the largest factor leaves S = D^½ (I - E) D^½, for its diagonal D. Where levels cross
at random, the factor of S is dense. But E then has a few large eigenvalues, for the means that
the factors share, and all the others are small. See docs/methods/laplace.md.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.algebra.elimination import Eliminated, Iterated

#: The most that the series may be out by, in the log-determinant: 0.05 in a log-likelihood.
_TOLERANCE = 0.1
_MOST_EIGENVALUES = 8
#: Entries of the exact factor, about 2,000 levels, up to which it takes well under a second.
_EXACT_UP_TO = 4e6


class Series(Cholesky):
    """ln det (I - E) ≈ -tr E² / 2 + Σ [ln(1 - λ) + λ + λ² / 2], over ``count`` large eigenvalues.

    ``inverse`` is the gradient of that, and the root is that of D alone. It holds one matrix,
    whose pattern lists the lower triangle column by column.
    """

    #: The product with that matrix, which is far cheaper from its sparse parts than its entries.
    times: Callable[[Array], Array]

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        super().__init__(size, rows, columns)
        self.count = 0
        self._diagonal = np.flatnonzero(rows == columns)
        self._lengths = np.diff(self._diagonal, append=rows.size)
        self._layout = rows.astype(np.int32), np.append(self._diagonal, rows.size).astype(np.int32)

    def _outer(self, vector: Array) -> Array:
        """A vector's product with itself, at the entries of the pattern."""
        found = vector.take(self.rows)
        found *= vector.repeat(self._lengths)
        return found

    def _largest(self, count: int, tolerance: float) -> tuple[Array, Array]:
        """The eigenvalues of E that are furthest from zero, and their vectors."""
        if not count:
            return np.empty(0), np.empty((self.size, 0))
        scale, shape = self._scale, (self.size, self.size)
        whole = linalg.LinearOperator(
            shape, lambda x: x - scale * self.times(scale * x), dtype=float
        )
        start = 1 / scale + np.cos(np.arange(self.size))
        return linalg.eigsh(whole, count, v0=start, ncv=2 * count + 6, tol=tolerance)

    def _factor(self, values: Array) -> None:
        self._scale = 1 / np.sqrt(values[0, self._diagonal])
        self._off = -values[0]
        self._off[self._diagonal] = 0
        squares = sparse.csc_array((self._off**2, *self._layout), (self.size, self.size))
        self._row_squares = self._scale**2 * (squares @ self._scale**2 + squares.T @ self._scale**2)
        self._square = self._row_squares.sum()
        if not np.isfinite(self._square):
            self.log_det = np.array([np.nan])
            return
        self._values, self._vectors = large, _ = self._largest(self.count, 1e-10)
        beyond = (np.log1p(-large) + large + large**2 / 2).sum()
        self.log_det = np.array([beyond - self._square / 2 - 2 * np.log(self._scale).sum()])

    def choose(self) -> tuple[int, float]:
        """The number of eigenvalues that stand apart, and the bound on the error with those.

        If no other exceeds r in size, the terms left out sum to at most r Σ λ² / (3 (1 - r)).
        """
        sizes = np.sort(np.abs(self._largest(_MOST_EIGENVALUES, 0.1)[0]))[::-1]
        count = int((sizes > 2 * sizes[-1]).sum())
        radius, left = 1.1 * sizes[count], self._square - sizes[:count] @ sizes[:count]
        return count, radius * left / (3 * (1 - radius)) if radius < 1 else np.inf

    def forward(self, right: Array) -> Array:
        return right * self._scale[:, None]

    backward = forward

    def inverse(self) -> Array:
        """D^-½ (E + Σ λ² / (1 - λ) v v') D^-½ off the diagonal.

        The diagonal follows from (I - E) times its inverse being I, as the gradient's does.
        """
        found, diagonal = self._outer(self._scale**2), 1 + self._row_squares
        found *= self._off
        for value, vector in zip(self._values, self._vectors.T, strict=True):
            weight = value**2 / (1 - value)
            found += self._outer(vector * self._scale * np.sqrt(weight))
            diagonal += weight * value * vector**2
        found[self._diagonal] = diagonal * self._scale**2
        return found


class Expanded(Iterated):
    """A stand-in with a ``Series`` for what the elimination leaves, and the same ``solve``."""

    rest: Series

    def __init__(self, exact: Eliminated) -> None:
        super().__init__(exact)
        vars(self).update(vars(exact))
        self.rest = Series(exact.rest.size, exact.rest.rows, exact.rest.columns)

    def _eliminate(self, values: Array) -> None:
        super()._eliminate(values)
        f, like = self.couplings[0], self._layout
        entries = values[0].take(like.data - 1)
        corner = sparse.csr_array((entries, like.indices, like.indptr), like.shape)
        self.rest = copy.copy(self.rest)
        self.rest.times = lambda x: corner @ x - f.T @ (f @ x)


def pays(exact: Cholesky) -> bool:
    """Whether the exact factor is dear enough to be worth any error."""
    return isinstance(exact, Eliminated) and exact.rest.numbers > _EXACT_UP_TO


def within_tolerance(exact: Cholesky, entries: Array) -> Cholesky | None:
    """An ``Expanded`` pattern, if its bound holds for the matrix with these entries."""
    if not isinstance(exact, Eliminated):
        return None
    pattern = Expanded(exact)
    root = pattern.factor(entries)
    if not np.isfinite(root.log_det[0]):
        return None
    pattern.rest.count, bound = root.rest.choose()
    return pattern if bound < _TOLERANCE else None
