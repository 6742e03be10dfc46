"""Results of maximum likelihood, the method of moments and quasi-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm._numeric import Array, check_level, covariance_root, evenly_spaced, quiet
from lgnb_sm._typing import ArrayLike
from lgnb_sm._warnings import warn
from lgnb_sm.distributions import NB1
from lgnb_sm.inference.optimize import coefficient_intervals, fixed, maximum, mixed_intervals, reml
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.rows import row_arguments
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results import random_effects
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.hypotheses import robust
from lgnb_sm.results.prediction import level_errors
from lgnb_sm.results.prediction.effect_draws import EffectDraws
from lgnb_sm.results.prediction.effect_errors import ConditionalCovariance
from lgnb_sm.results.prediction.predictive import Predictive

_PROFILE_ROWS, _PROFILE_ROWS_MIXED = 50_000, 5000
_POSTERIOR_ONLY = (
    "draws",
    "rhat",
    "ess",
    "mcse",
    "loo",
    "waic",
    "to_arviz",
    "prior_sensitivity",
)


class MLResults(CountResults):
    """A point estimate and its covariance."""

    def _forget_errors(self) -> None:
        super()._forget_errors()
        self._profiles: dict[float, Array] = {}

    def __getattr__(self, name: str) -> Any:
        if name in _POSTERIOR_ONLY:
            raise AttributeError(f"{name} needs a posterior fit: use fit(method='mh').")
        return object.__getattribute__(self, name)

    @property
    def _reference(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    @cached_property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values. Those of dispersion are poor, as zero is its boundary.

        The effects' parameters have none: use ``lr_test``.
        """
        pvalues = 2 * self._reference.sf(np.abs(self.tvalues))
        pvalues[self._distribution_params.size :] = np.nan
        return pvalues

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against an intercept alone."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """With Rao and Scott's adjustment under a robust covariance.

        It is NaN where no reference is known: with random effects, or with a robust covariance
        and absorbed effects or no intercept. Use ``lr_test`` or ``wald_test`` there.
        """
        model = self.model
        if not (self.df_model and self._nests_null) or self._nodes or np.isnan(self.llr):
            return np.nan
        if not robust.applies(self):
            return float(stats.chi2.sf(self.llr, self.df_model))
        constants = model.facts["constants"]
        if self.method != "mle" or any(constant is None for constant in constants):
            return np.nan
        slopes = linalg.block_diag(*(linalg.null_space(c[None]).T for c in constants))
        tested = slopes @ np.eye(model.k_coef, self.params.size)
        effects = robust.design_effects(self, tested)
        return robust.rao_scott(self.llr, effects, robust.df_denominator(self))

    @property
    def _nests_null(self) -> bool:
        """Whether this is a maximum over parameters that include every intercept-only model."""
        details, model = self._fit.details, self.model
        if "constraints" not in details or "penalised" in details:
            return "penalised" not in details
        matrix, values = details["constraints"]
        return not values.any() and all(
            constant is None or np.allclose(matrix[:, part] @ constant, 0)
            for part, constant in zip(model.slices, model.facts["constants"], strict=True)
        )

    @quiet
    def _coef_limits(self, alpha: float) -> Array:
        """Wald limits, on the log or logit scale for a bounded parameter clear of its bounds."""
        check_level(alpha)
        half = np.outer(self.bse, self._reference.isf(alpha / 2) * np.array([-1, 1]))
        limits, p = self.params[:, None] + half, self.model.k_coef
        ranges = [(0.0, np.inf)] * self._theta.size + [
            r for e in self.model.gaussian for r in e.ranges
        ]
        for j, (low, high) in enumerate(ranges, p):
            x = self.params[j]
            if low < x < high < np.inf and half[j].any():
                share = (x - low) / (high - low)
                logits = special.logit(share) + half[j] / ((x - low) * (1 - share))
                limits[j] = low + (high - low) * special.expit(logits)
            elif low == 0 < limits[j, 0] and high == np.inf:
                limits[j] = x * np.exp(half[j] / x)
            else:  # on its boundary, a correlation has no Wald interval
                limits[j] = (
                    (low, high) if high < np.inf or x == np.inf else np.clip(limits[j], low, high)
                )
        return limits

    @property
    def _profiles_by_default(self) -> bool:
        plain = self.method == "mle" and self.cov_type == "nonrobust" and self.converged
        plain = plain and not self._restricted and "cov_kwds" not in self._fit.details
        most = _PROFILE_ROWS_MIXED if self._nodes else _PROFILE_ROWS
        return (
            plain and self.model.n_rows <= most and not (self.model.smooths or self.model.k_level)
        )

    def _profiles_unasked(self, alpha: float) -> bool:
        """Whether profiles are the default, and are stored at this level or can be found."""
        return self._profiles_by_default and (self.model.can_refit or alpha in self._profiles)

    @cached_property
    def _maximum(self) -> Optimum:
        model = self.model
        if not self._nodes or ("maximum" in vars(model) and model.maximum.nodes == self._nodes):
            return model.maximum
        return maximum.fit(model.likelihood, nodes=self._nodes)

    @quiet
    def _stretch(self, alpha: float) -> Array:
        """For each parameter, the critical value of the likelihood ratio's root over the normal's.

        Under a robust covariance it is the root of the design effect, times t over z.
        """
        if not robust.applies(self):
            return np.ones(self.params.size)
        effects = np.diag(self._fit.covariance) / np.diag(robust.model_covariance(self))
        ratio = stats.t.isf(alpha / 2, robust.df_denominator(self)) / stats.norm.isf(alpha / 2)
        stretch = ratio * np.sqrt(np.where(effects > 0, effects, 1))
        stretch[list(self._fit.details.get("unidentified", ()))] = np.nan
        return stretch

    def _coef_profile(self, alpha: float, wanted: Array) -> Array:
        """The profile limits of the coefficients numbered in ``wanted``."""
        model = self.model
        likelihood, rows = model.likelihood, model.transform[wanted, : model.k_coef]
        if self._nodes:
            found = mixed_intervals.coefficient_limits(likelihood, self._maximum, rows, 1 - alpha)
        else:
            critical = stats.norm.isf(alpha / 2) * self._stretch(alpha)[wanted]
            found = np.array(
                [
                    coefficient_intervals.profile_interval(likelihood, model.maximum, *pair)
                    for pair in zip(rows, critical, strict=True)
                ]
            )
        if failed := [model.param_names[j] for j in wanted[np.isnan(found).any(axis=1)]]:
            message = f"A profile limit of {failed} was not found, and is NaN. Use method='wald'."
            warn(message, ConvergenceWarning)
        return found

    def _mixed_profile(self, alpha: float, wanted: Array) -> Array:
        """The profile limits of some of the parameters after the coefficients, or else Wald's."""
        if alpha in self._profiles:
            return self._profiles[alpha][wanted]
        likelihood = self.model.likelihood
        wald = self._coef_limits(alpha)[self.model.k_coef + wanted]
        if not self._fit.details.get("reml"):
            found = mixed_intervals.profile_limits(likelihood, self._maximum, 1 - alpha, wanted)
        elif own := reml.search(likelihood):
            found = mixed_intervals.profile_limits(
                own.likelihood, own.found, 1 - alpha, wanted, reml=True
            )
        else:
            return wald
        return np.where(np.isnan(found), wald, found)

    def _profile(self, alpha: float) -> Array:
        """The profile limits of the dispersion and the effects' parameters."""
        if alpha in self._profiles:
            return self._profiles[alpha]
        if self._nodes:
            every = np.arange(self.params.size - self.model.k_coef)
            self._profiles[alpha] = self._mixed_profile(alpha, every)
        else:
            model, p = self.model, self.model.k_coef
            stretch = np.nan_to_num(self._stretch(alpha), nan=1)
            self._profiles[alpha] = np.array(
                [
                    fixed.profile_interval(
                        model.likelihood,
                        model.maximum,
                        j,
                        min(self.bse[j], 10 + theta),
                        1 - alpha,
                        stretch[j],
                    )
                    for j, theta in enumerate(self._theta, p)
                ]
            ).reshape(-1, 2)
        return self._profiles[alpha]

    def conf_int(
        self, alpha: float = 0.05, cols: ArrayLike | None = None, method: str | None = None
    ) -> Array:
        """Wald intervals for coefficients, and profile-likelihood intervals for dispersion.

        With a robust covariance, smooths or over 50,000 rows, dispersion gets Wald intervals on the
        log scale. ``method="profile"`` or ``"wald"`` gives every parameter that kind. Under a
        robust covariance, a profile's likelihood ratio is divided by the parameter's design effect.
        """
        if method not in (None, "profile", "wald"):
            raise ValueError(f"method must be 'profile' or 'wald', not {method!r}.")
        if method == "profile":
            self._require("conf_int(method='profile')")
        limits = self._coef_limits(alpha)
        if method == "profile" or (method is None and self._profiles_unasked(alpha)):
            limits[self.model.k_coef :] = self._profile(alpha)
        shown = np.arange(len(limits))[slice(None) if cols is None else np.asarray(cols)]
        if method == "profile" and (wanted := np.intersect1d(shown, range(self.model.k_coef))).size:
            limits[wanted] = self._coef_profile(alpha, wanted)
        return limits[shown]

    def _quick_limits(self, alpha: float) -> tuple[Array, str]:
        """Wald's limits, but profiles where those reach a boundary; and the kind, in words."""
        limits, p = self._coef_limits(alpha), self.model.k_coef
        at_bound = ~np.isfinite(limits[p:]) | np.isin(limits[p:], (-1, 0, 1))
        wanted = np.flatnonzero(at_bound.any(axis=1))
        if not (wanted.size and self._profiles_unasked(alpha)):
            return limits, "Wald"
        limits[p + wanted] = self._mixed_profile(alpha, wanted)
        return limits, "profile" if wanted.size == len(at_bound) else "Wald or profile"

    def _statistics(self) -> dict[str, Any]:
        self.conf_int()
        return super()._statistics() | {"_profiles": self._profiles}

    @quiet
    def _probe(self, rows: Rows) -> tuple[Predictive, Callable[[Array], Array]]:
        """Central differences along the axes of the covariance: the delta method."""
        modes, p, x = self._fit.modes, self.model.k_coef, self._distribution_params
        covariance = self._fit.covariance if modes is None else modes.covariance
        moving = np.ones(len(covariance))
        moving[p : x.size] = self._theta > 0
        axes = covariance_root(covariance * moving * moving[:, None])
        some = rows.take(evenly_spaced(len(rows), 500))
        moves = row_arguments(some.designs, 0 * some.offset, axes[:, :p])
        relative = np.nan_to_num(axes[:, p : x.size] / self._theta)
        largest = np.abs(np.hstack([*moves, relative, axes[:, x.size :]])).max(axis=1)
        step = 1e-4 / np.maximum(largest, 1e-3)[:, None]
        shifts = np.vstack([step * axes, -step * axes])
        theta = shifts[:, x.size : self.params.size]
        effects = modes and EffectDraws(modes.values + shifts @ modes.slopes.T, modes.theta + theta)

        def deviations(v: Array) -> Array:
            return (v[..., : len(axes), :] - v[..., len(axes) :, :]) / (2 * step)

        return replace(self._at(x + shifts[:, : x.size]), effects=effects), deviations

    def _at(self, points: Array) -> Predictive:
        return Predictive(self.model.distribution, points)

    @cached_property
    def _conditional(self) -> ConditionalCovariance | None:
        return level_errors.conditional(self.model, self._fit, self._point)

    @quiet
    def _effect_variances(self, rows: Rows) -> dict[int, Array]:
        own = self._conditional
        return {k: own.variances(z) for k, z in own.loadings(rows).items()} if own else {}

    @quiet
    def _described_effects(self, alpha: float) -> Array:
        """Conditional modes. Their errors include those of the parameters."""
        modes, own = self._fit.modes, self._conditional
        assert modes is not None and own is not None
        shown = random_effects.shown(self.model)
        values, slopes = shown @ modes.values, shown @ modes.slopes
        sd = np.sqrt(own.of_values(shown) + (slopes @ modes.covariance * slopes).sum(axis=1))
        half = stats.norm.isf(alpha / 2) * sd
        return np.column_stack([values, sd, values - half, values + half])


class QuasiResults(MLResults):
    """The Poisson's coefficients, with the variance ``scale * mu`` and no likelihood.

    Residuals are the Poisson's, as in a GLM. Probabilities and simulations come from the NB1
    with this mean and variance.
    """

    llf = llf_conditional = llnull = p_dic = np.nan

    @property
    def kappa(self) -> float:
        return self.scale - 1

    @property
    def _has_probabilities(self) -> bool:
        return self.scale >= 1

    def _at(self, points: Array) -> Predictive:
        return Predictive(NB1(), np.column_stack([points, np.full(len(points), self.kappa)]))

    @cached_property
    def _moments(self) -> Predictive:
        return replace(self._at(self.params[None]), effects=self._point.effects)

    @property
    def _mixture(self) -> Predictive:
        if not self._has_probabilities:
            raise ValueError(
                f"A quasi-Poisson fit with scale {self.scale:.3g} < 1 has a mean and a variance "
                "but no probabilities. For those, fit with method='mle'."
            )
        return self._moments

    @cached_property
    def expected_zeros(self) -> float:
        """Those of an NB1 with this variance; NaN if the scale is below 1."""
        return super().expected_zeros if self._has_probabilities else np.nan

    def _variance(self) -> Array:
        return self.fittedvalues
