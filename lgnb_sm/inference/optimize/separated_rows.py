"""Zero counts that regressors and absorbed effects together can fit perfectly.

A row is separated if some combination of the columns is zero wherever the count is positive,
never positive, and negative in that row (Correia, Guimaraes and Zylkin). The combinations that
vanish on the positive counts are few, or lie within one level with slopes, so a small linear
programme finds those rows exactly.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from lgnb_sm._numeric import Array, Sparse, blocks, rows_for
from lgnb_sm.inference.algebra.flat import NormalEquations, block_diagonal
from lgnb_sm.inference.algebra.system import EffectSystem

_NOTHING = 1e-6
_MOST_PROBES = 2048


def spreads_of(matrix: Array) -> Array:
    """The size of each column that a residual is judged by. It is never zero."""
    return matrix.std(axis=0) + 1e-6 * np.abs(matrix).max(axis=0) + 1e-300


class WithinPositives:
    """Regression on the absorbed factors, in the rows with a positive count."""

    def __init__(self, system: EffectSystem, y: Array, matrix: Array) -> None:
        self.z, self.positive = system.designs[0], y > 0
        self.equations = NormalEquations(system, 1.0 * self.positive)
        #: ``matrix`` is ``z @ explained + residual``.
        self.explained, self.residual = self._regress(matrix)
        self.spreads = spreads_of(matrix)

    def _regress(self, matrix: Array) -> tuple[Array, Array]:
        """Each column's least squares on the effects, over the positive rows, and its residual."""
        explained = np.zeros((self.z.shape[1], matrix.shape[1]))
        residual = np.array(matrix, order="C")
        for _ in range(2 if matrix.size else 0):  # the second pass removes what the ridge has left
            step = self.equations.solve(self.z.T @ (residual * self.positive[:, None]))
            explained += step
            residual -= self.z @ step
        return explained, residual

    def _free_regressors(self) -> Array:
        """On the zero counts, the regressors' combinations that the effects explain elsewhere."""
        if not self.residual.size:
            return self.residual[~self.positive]
        triangle = np.linalg.qr(self.residual[self.positive], mode="r") / self.spreads
        _, values, vectors = np.linalg.svd(triangle)
        free = vectors[np.count_nonzero(values > _NOTHING) :]
        return self.residual[~self.positive] @ (free / self.spreads).T

    def null_effects(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of random effects, less what the positive counts determine of them."""
        u = rng.standard_normal((self.z.shape[1], count))
        for _ in range(2):
            pulled = [self.z.T @ (self.positive * (self.z @ column)) for column in u.T]
            u -= self.equations.solve(np.transpose(pulled))
        return u

    def _free_slopes(self, zeros: Sparse) -> Sparse:
        """Unit columns on the zero counts, for what each level's own positive counts leave open."""
        found = [sparse.csr_array((zeros.shape[0], 0))]
        system = self.equations.system
        for term, gram, span in zip(
            system.terms, self.equations.blocks(), system.spans, strict=True
        ):
            if term.columns is not None:
                values, vectors = np.linalg.eigh(gram)
                free = (values < 1e-9 * np.maximum(values[:, -1:], 1e-3)).ravel()
                found.append(zeros[:, span] @ block_diagonal(vectors)[:, free])
        basis = sparse.hstack(found, format="csc")
        basis.data[np.abs(basis.data) < _NOTHING] = 0
        basis.eliminate_zeros()
        basis = basis[:, np.diff(basis.indptr) > 0]
        return sparse.csr_array(basis / linalg.norm(basis, axis=0) if basis.nnz else basis)

    def _free_effects(self, zeros: Sparse, known: Sparse) -> tuple[Array, Array]:
        """The zero counts whose effects are open beyond ``known``, and a basis there."""
        rng = np.random.default_rng(0)
        gram = known.T @ known + 1e-12 * sparse.eye_array(known.shape[1])
        solve = linalg.splu(gram.tocsc()).solve if known.nnz else np.asarray

        def probes(count: int) -> Array:
            values = zeros @ self.null_effects(rng, count)
            return values - known @ solve(known.T @ values)

        rows = np.flatnonzero(np.abs(probes(2)).max(axis=1) > _NOTHING)
        values = basis = np.empty((rows.size, 0))
        while rows.size and basis.shape[1] == values.shape[1] < _MOST_PROBES:
            count = max(values.shape[1], 4)
            pieces = blocks(count, rows_for(zeros.shape[0]))
            values = np.hstack([values, *(probes(at.stop - at.start)[rows] for at in pieces)])
            vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
            basis = vectors[:, sizes > _NOTHING * sizes[0]]
        return rows, basis

    def _shared_directions(self, zeros: Sparse, known: Sparse) -> Sparse:
        """On the zero counts, an orthonormal basis of the open combinations beyond ``known``."""
        regressors = self._free_regressors()
        rows, effects = self._free_effects(zeros, known)
        open_rows = np.union1d(rows, np.flatnonzero((np.abs(regressors) > _NOTHING).any(axis=1)))
        if not open_rows.size:
            return sparse.csr_array((zeros.shape[0], 0))
        basis = np.zeros((open_rows.size, effects.shape[1]))
        basis[np.searchsorted(open_rows, rows)] = effects
        vectors, sizes, _ = np.linalg.svd(
            np.hstack([basis, regressors[open_rows]]), full_matrices=False
        )
        placed = sparse.eye_array(zeros.shape[0], format="csc")[:, open_rows]
        return placed @ sparse.csr_array(vectors[:, sizes > _NOTHING])

    def separated(self) -> Array:
        """Which rows are separated."""
        found = np.zeros(self.positive.size, bool)
        if not self.positive.all():
            zeros = self.z[~self.positive]
            slopes = self._free_slopes(zeros)
            shared = self._shared_directions(zeros, slopes)
            found[~self.positive] = _can_fall(sparse.hstack([slopes, shared], format="csr"))
        return found


def _can_fall(basis: Sparse) -> Array:
    """The rows in which some combination of the columns is negative, while positive in none."""
    used = 1.0 * (basis != 0)
    # A column that shares no row with another needs only to have one sign.
    alone = used.T @ (used.sum(axis=1) > 1) == 0
    mixed = ((basis > 0).sum(axis=0) > 0) & ((basis < 0).sum(axis=0) > 0)
    found, rows = used @ (alone & ~mixed) > 0, np.flatnonzero(used @ ~alone)
    if not rows.size:
        return found
    basis = basis[rows][:, ~alone]
    # Rounding must not turn an equality into a conflict, so the combination is bounded.
    basis = basis / np.maximum(linalg.norm(basis, axis=1), 1e-300)[:, None]
    k = basis.shape[1]
    solution = optimize.linprog(
        np.append(np.zeros(k), -np.ones(rows.size)),
        sparse.hstack([basis, sparse.eye_array(rows.size)]),
        np.full(rows.size, 1e-3),
        bounds=[(-1e4, 1e4)] * k + [(0, 1)] * rows.size,
    )
    found[rows] = solution.x[k:] > 0.5
    return found
