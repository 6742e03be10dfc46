"""The errors of absorbed effects that are left when the parameters are known.

See docs/methods/absorbed.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, Sparse, covariance_root, quiet
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.prediction.effect_errors import ConditionalCovariance
from lgnb_sm.results.prediction.predictive import Predictive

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
        likelihood, system = model.likelihood, model.likelihood.system
        v = point.by_row(model.rows, model.outcome_scale)
        _, first, second = likelihood.weighted_jet(model.distribution.linear_derivatives, v)
        weights, z = -second[0, 0], system.designs[0]
        slopes, own, mean = first[0], likelihood.frequencies, model.sample.parts[0].formula
        if fit.method == "gmm":  # the levels solve Z'w (y/μ - 1) = 0
            weights, slopes = own, own * (likelihood.y * np.exp(-v[0]) - 1)
        elif mean and mean.controls:  # they also take up the errors of the first stage's levels
            at = slice(model.k_coef - len(mean.controls), model.k_coef)
            controls = model.rows.designs[0].columns(at) @ fit.params[at]
            typical = z @ flat.NormalEquations(system, own).solve(z.T @ weights[:, None])[:, 0]
            slopes = slopes + own * controls * typical
        self.robust = fit.details.get("cov_type", "nonrobust") != "nonrobust"
        self.scale = fit.details["scale"] * model.outcome_scale if fit.method == "quasi" else 1.0
        squares = self.scale * weights
        if self.robust:
            repeats = 1 if likelihood.repeats is None else likelihood.repeats
            left = model.df_resid + fit.details.get("k_constr", 0)
            squares = slopes**2 / repeats * model.nobs / left
        self.equations = flat.NormalEquations(system, weights, flat.INVERSE_RIDGE)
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

    def _solved(self, combinations: Array) -> Array:
        """H⁻ c for each column c, less its part in the common level; zero for one with NaN."""
        own = np.where(np.isfinite(combinations).all(axis=0), combinations, 0)
        return self.equations.solve(own - np.outer(self.typical, self.level @ own))

    def deviations(self, combinations: Array) -> Array:
        solved = self._solved(combinations)
        root = covariance_root(solved.T @ (self.meat @ solved))
        return np.where(np.isfinite(combinations).all(axis=0), root, np.nan)


class _ClusteredLevels(_Levels):
    """For sums over rows, M is that of the clusters, and the levels covary with the parameters.

    Cluster g moves the parameters and the common level by ψ_g, and a sum by a_g' H⁻ c besides, for
    its total a_g of the scores Z's. That is the sandwich of a fit with dummies. But the scores of a
    level within one cluster total zero, so such a level keeps the error that its rows give it.
    """

    def __init__(self, model: Specification, fit: Fit, point: Predictive) -> None:
        super().__init__(model, fit, point)
        self.model, self.fit, self.point = model, fit, point

    def _scores(self) -> tuple[Array, Array]:
        """Each row's score in its log-mean, (n,), and its part in ψ, (n, parameters + 1)."""
        model, modes = self.model, self.fit.modes
        assert modes is not None
        first = partial(model.distribution.derivatives, order=1)
        v = self.point.by_row(model.rows, model.outcome_scale)
        slopes = model.likelihood.weighted_jet(first, v)[1]
        moves = sparse.hstack([term.matrix() for term in model.rows.terms]) @ modes.slopes
        moves[:, : model.k_coef] += model.rows.designs[0].columns()
        scores = slopes[0, :, None] * moves
        scores[:, model.k_coef : -1] += slopes[1:].T
        bread = self.fit.details["normalized_cov"] / model.outcome_scale
        return slopes[0], scores @ linalg.block_diag(bread, 1 / self.total)

    def _clusterings(self) -> Iterator[tuple[float, Array]]:
        """The clusters of each set of ways, with their weight by inclusion and exclusion."""
        ways = self.fit.details["clusters"]
        corrected = self.fit.details.get("cov_kwds", {}).get("use_correction", True)
        for size in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, size):
                codes = levels_of(list(map(pd.Series, some)))[0]
                yield (-1) ** (size - 1) * (1 + corrected / codes.max()), codes

    def _nested(self) -> Array:
        """Which effects are of a level whose rows all lie in one cluster."""
        found = []
        for term in self.model.rows.terms:
            inside = np.zeros(term.effect.size, bool)
            for way in self.fit.details["clusters"]:
                home = np.empty(term.effect.size, int)
                home[term.codes] = way
                inside |= np.bincount(term.codes, home[term.codes] != way) == 0
            found.append(inside.repeat(term.effect.width))
        return np.concatenate(found)

    def joint(self, own: Array, combinations: Array, axes: Array, moves: Array) -> Array:
        modes, k, z = self.fit.modes, self.fit.params.size, self.model.likelihood.system.designs[0]
        assert modes is not None
        known = np.isfinite(combinations).all(axis=0)
        solved, (scores, psi) = self._solved(combinations), self._scores()
        plain, cross, square = np.zeros(k + 1), np.zeros((k + 1, known.size)), np.zeros(())
        for weight, codes in self._clusterings():
            member = sparse.csr_array((np.ones(codes.size), (codes, np.arange(codes.size))))
            totals, levels = member @ psi, (member * scores) @ z @ solved
            plain += weight * np.square(totals).sum(axis=0)
            cross, square = cross + weight * totals.T @ levels, square + weight * levels.T @ levels
        # The fit's small-sample factor, from its coefficients.
        ratios = (np.diag(modes.covariance) / plain)[: self.model.k_coef]
        factor = np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1.0
        level = (
            (moves - axes[:, :k] @ modes.slopes[:, :k].T) @ self.level / (self.level @ self.level)
        )
        whole = np.column_stack([axes[:, :k], level])
        sd = np.maximum(np.linalg.norm(whole, axis=0), 1e-300)[:, None]
        only_rounding = plain[k] * self.total < flat.INVERSE_RIDGE
        sd[np.append(np.zeros(k, bool), only_rounding)] = np.inf
        along = np.linalg.lstsq(whole.T / sd, factor * cross / sd, rcond=1e-6)[0]
        alone = np.where(known, combinations - np.outer(self.typical, self.level @ combinations), 0)
        shares = self._nested() * self.meat.diagonal() / self.equations.diagonal**2
        rest = factor * square - along.T @ along + (alone.T * shares) @ alone
        return np.where(known, np.vstack([own + along, covariance_root(rest)]), np.nan)


@quiet
def conditional(model: Specification, fit: Fit, point: Predictive) -> ConditionalCovariance | None:
    """The covariance of a point estimate's effects given its parameters, if it has effects."""
    if (modes := fit.modes) is None:
        return None
    if modes.precision is not None:
        return _Standardised(model.gaussian, modes.theta, modes.precision)
    # After instruments, a cluster's move of the parameters is not that of its scores alone.
    clustered = "clusters" in fit.details and can.INSTRUMENTS not in model.features
    return (_ClusteredLevels if clustered else _Levels)(model, fit, point)
