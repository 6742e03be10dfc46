"""Zero counts that regressors and absorbed effects together can fit perfectly.

A row is separated if some combination of the columns is zero wherever the count is positive,
never positive, and negative in that row (Correia, Guimaraes and Zylkin). The combinations that
vanish on the positive counts are few, so a small linear programme finds those rows exactly.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra.flat import NormalEquations
from lgnb_sm.inference.algebra.system import EffectSystem

_NOTHING = 1e-6
_MOST_PROBES = 2048


def without_empty_levels(y: Array, codes: list[Array]) -> Array:
    """Which rows belong to no level whose counts are all zero."""
    return np.logical_and.reduce([(np.bincount(level, y) > 0)[level] for level in codes])


class WithinPositives:
    """Regression on the absorbed factors, in the rows with a positive count."""

    def __init__(self, system: EffectSystem, y: Array, matrix: Array) -> None:
        self.z, self.positive = system.designs[0], y > 0
        self.equations = NormalEquations(system, 1.0 * self.positive)
        #: ``matrix`` is ``z @ explained + residual``.
        self.explained, self.residual = self._regress(matrix)
        self.spreads = matrix.std(axis=0) + 1e-6 * np.abs(matrix).max(axis=0) + 1e-300

    def _regress(self, matrix: Array) -> tuple[Array, Array]:
        explained, residual = (
            np.zeros((self.z.shape[1], matrix.shape[1])),
            np.array(matrix, order="C"),
        )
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

    def _free_effects(self) -> tuple[Array, Array]:
        """The zero counts whose effects the positive ones leave open, and a basis there."""
        rng, zeros = np.random.default_rng(0), self.z[~self.positive]

        rows = np.flatnonzero(np.abs(zeros @ self.null_effects(rng, 2)).max(axis=1) > _NOTHING)
        values = basis = np.empty((rows.size, 0))
        while rows.size and basis.shape[1] == values.shape[1] < _MOST_PROBES:
            probes = self.null_effects(rng, max(values.shape[1], 4))
            values = np.hstack([values, zeros[rows] @ probes])
            vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
            basis = vectors[:, sizes > _NOTHING * sizes[0]]
        return rows, basis

    def separated(self) -> Array:
        """Which rows are separated."""
        found, regressors = np.zeros(self.positive.size, bool), self._free_regressors()
        rows, effects = self._free_effects()
        open_rows = np.union1d(rows, np.flatnonzero((np.abs(regressors) > _NOTHING).any(axis=1)))
        if not (count := open_rows.size):
            return found
        basis = np.zeros((count, effects.shape[1]))
        basis[np.searchsorted(open_rows, rows)] = effects
        vectors, sizes, _ = np.linalg.svd(
            np.hstack([basis, regressors[open_rows]]), full_matrices=False
        )
        basis = vectors[:, sizes > _NOTHING]
        # Rounding must not turn an equality into a conflict, so the combination is bounded.
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
        k = basis.shape[1]
        solution = optimize.linprog(
            np.append(np.zeros(k), -np.ones(count)),
            sparse.hstack([sparse.csr_array(basis), sparse.eye_array(count)]),
            np.full(count, 1e-3),
            bounds=[(-1e4, 1e4)] * k + [(0, 1)] * count,
        )
        found[np.flatnonzero(~self.positive)[open_rows]] = solution.x[k:] > 0.5
        return found
