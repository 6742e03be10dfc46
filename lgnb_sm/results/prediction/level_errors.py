"""The errors of absorbed effects that are left when the parameters are known.

See docs/methods/absorbed.md.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, quiet
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra import flat
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.prediction.effect_errors import ConditionalCovariance
from lgnb_sm.results.prediction.predictive import Predictive

_RIDGE = 1e-8  # balances its bias against the rounding in the directions that are not identified
_STEP = 1e-4  # of a difference in H, as a share of H


class _Standardised(ConditionalCovariance):
    """The precision is that of the values of ``flat.standardised`` terms."""

    def __init__(self, effects: list[Effect], theta: Array, precision: Sparse) -> None:
        super().__init__(effects, theta, precision)
        self._loading = flat.restoring(effects) @ self._loading


class _Levels(_Standardised):
    """The covariance H⁻ M H⁻ of effects that are all absorbed, with H = Z'WZ.

    M is φH, or under a robust covariance Z' diag(s²) Z for the rows' scores s. The fit's own
    covariance has the common level, along the l with Z l = 1. So a combination c counts here as
    c - H l (l'c) / (l'H l).
    """

    def __init__(self, model: Specification, fit: Fit, point: Predictive) -> None:
        likelihood, system = model.likelihood, model.absorption.system
        eta, *others = (values.ravel() for values in point.arguments(model.rows)[0])
        v = [eta + np.log(model.outcome_scale), *others]
        _, first, second = likelihood.weighted_jet(model.distribution.linear_derivatives, v)
        weights, z = -second[0, 0], system.designs[0]
        self.robust = fit.details.get("cov_type", "nonrobust") != "nonrobust"
        self.scale = fit.details["scale"] * model.outcome_scale if fit.method == "quasi" else 1.0
        squares = self.scale * weights
        if self.robust:
            repeats = 1 if likelihood.repeats is None else likelihood.repeats
            left = model.df_resid + fit.details.get("k_constr", 0)
            squares = first[0] ** 2 / repeats * model.nobs / left
        self.equations = flat.NormalEquations(system, weights, _RIDGE)
        self.meat = sparse.csr_array(z.T @ (z * squares[:, None]))
        self.level, self.total = flat.common_level(system), weights.sum()
        self.typical = z.T @ weights / self.total
        super().__init__(model.gaussian, np.empty(0), self.equations.matrix())

    def variances(self, combinations: Sparse) -> Array:
        """By H⁻ M H⁻ = -d (H + εM)⁻ / dε, which needs only some entries of each inverse."""
        whole = super().variances(combinations)
        if self.robust:
            step = _STEP / max((self.meat.diagonal() / self.equations.diagonal).max(), 1e-100)
            moved = _Standardised(self.effects, np.empty(0), self.precision + step * self.meat)
            whole = (whole - moved.variances(combinations)) / step
        else:
            whole = self.scale * whole
        # H⁻ typical is l / (l'H l).
        pulled = self.meat @ self.level / self.total
        cross, shares = self.equations.solve(pulled[:, None])[:, 0], combinations @ self.level
        left = whole - 2 * shares * (combinations @ cross) + shares**2 * (self.typical @ cross)
        return np.maximum(left, 0)

    def deviations(self, combinations: Array) -> Array:
        known = np.isfinite(combinations).all(axis=0)
        own = np.where(known, combinations, 0)
        solved = self.equations.solve(own - np.outer(self.typical, self.level @ own))
        covariance = solved.T @ (self.meat @ solved)
        sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0))).T * np.where(known, sd, np.nan)


@quiet
def conditional(model: Specification, fit: Fit, point: Predictive) -> ConditionalCovariance | None:
    """The covariance of a point estimate's effects given its parameters, if it has effects."""
    if (modes := fit.modes) is None:
        return None
    if modes.precision is not None:
        return _Standardised(model.gaussian, modes.theta, modes.precision)
    return _Levels(model, fit, point)
