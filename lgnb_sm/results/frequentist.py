"""Results of maximum likelihood, the method of moments and quasi-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from lgnb_sm._numeric import Array, evenly_spaced, quiet
from lgnb_sm.distributions import NB1
from lgnb_sm.inference.likelihood import row_arguments
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.regression.estimates import Fit, Rows
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.prediction.intervals import check_level
from lgnb_sm.results.prediction.predictive import Predictive

_PROFILE_ROWS = 50_000
_POSTERIOR_ONLY = (
    "draws",
    "rhat",
    "ess",
    "mcse",
    "loo",
    "waic",
    "to_arviz",
    "random_effects",
    "prior_sensitivity",
)


class MLResults(CountResults):
    """A point estimate and its covariance."""

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self._profiles: dict[float, Array] = {}
        self.df_resid_inference = fit.details.get("df_inference", self.df_resid)

    def __getattr__(self, name: str) -> Any:
        if name in _POSTERIOR_ONLY:
            raise AttributeError(f"{name} needs a posterior fit: use fit(method='mh').")
        return object.__getattribute__(self, name)

    @property
    def _reference(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    @cached_property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values. Those of dispersion are poor, as zero is its boundary."""
        return 2 * self._reference.sf(np.abs(self.tvalues))

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against an intercept alone."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        return float(stats.chi2.sf(self.llr, self.df_model)) if self.df_model else np.nan

    @quiet
    def _coef_limits(self, alpha: float) -> Array:
        """Wald limits, on the log scale for a dispersion parameter that is clear of zero."""
        check_level(alpha)
        half = np.outer(self.bse, self._reference.isf(alpha / 2) * np.array([-1, 1]))
        limits, p = self.params[:, None] + half, self.model.k_coef
        theta = self.params[p:, None]
        clear = limits[p:, :1] > 0
        limits[p:] = np.where(clear, theta * np.exp(half[p:] / theta), np.maximum(limits[p:], 0))
        return limits

    @property
    def _profiles_by_default(self) -> bool:
        plain = self.method == "mle" and self.cov_type == "nonrobust" and self.converged
        return plain and self.model.n_rows <= _PROFILE_ROWS

    def _profile(self, alpha: float) -> Array:
        if alpha not in self._profiles:
            model, p = self.model, self.model.k_coef
            self._profiles[alpha] = np.array(
                [
                    fixed.profile_interval(
                        model.likelihood, model.maximum, j, min(self.bse[j], 10 + theta), 1 - alpha
                    )
                    for j, theta in enumerate(self._theta, p)
                ]
            ).reshape(-1, 2)
        return self._profiles[alpha]

    def conf_int(self, alpha: float = 0.05, cols: Any = None, method: str | None = None) -> Array:
        """Wald intervals for coefficients, and profile-likelihood intervals for dispersion.

        With a robust covariance or over 50,000 rows, dispersion gets Wald intervals on the log
        scale. ``method="profile"`` or ``"wald"`` overrides that choice.
        """
        if method not in (None, "profile", "wald"):
            raise ValueError(f"method must be 'profile' or 'wald', not {method!r}.")
        if method == "profile" and self.method != "mle":
            raise ValueError("Profile intervals need a fit by method='mle'.")
        limits = self._coef_limits(alpha)
        possible = self.model.has_data or alpha in self._profiles
        if method == "profile" or (method is None and self._profiles_by_default and possible):
            limits[self.model.k_coef :] = self._profile(alpha)
        return limits if cols is None else limits[np.asarray(cols)]

    def _statistics(self) -> dict[str, Any]:
        self.conf_int()
        return super()._statistics() | {"_profiles": self._profiles}

    @quiet
    def _probe(self, rows: Rows) -> tuple[Predictive, Callable[[Array], Array]]:
        """Central differences along the axes of the covariance: the delta method."""
        sd, p = np.where(self.bse > 0, self.bse, 1), self.model.k_coef
        sd[p:] *= self._theta > 0
        scale = np.where(sd > 0, 1 / sd, 0)
        values, vectors = np.linalg.eigh(self._fit.covariance * scale * scale[:, None])
        axes = (vectors * np.sqrt(np.maximum(values, 0))).T * sd
        some = rows.take(evenly_spaced(len(rows), 500))
        moves = row_arguments(some.designs, 0 * some.offset, axes[:, :p])
        relative = np.nan_to_num(axes[:, p:] / self._theta)
        step = 1e-4 / np.maximum(np.abs(np.hstack([*moves, relative])).max(axis=1), 1e-3)[:, None]
        points = np.vstack([self.params + step * axes, self.params - step * axes])

        def deviations(v: Array) -> Array:
            return (v[..., : len(axes), :] - v[..., len(axes) :, :]) / (2 * step)

        return self._at(points), deviations

    def _at(self, points: Array) -> Predictive:
        return Predictive(self.model.distribution, points)


class QuasiResults(MLResults):
    """The Poisson's coefficients, with the variance ``scale * mu`` and no likelihood.

    Residuals are the Poisson's, as in a GLM. Probabilities and simulations come from the NB1
    with this mean and variance.
    """

    llf = llnull = p_dic = np.nan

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
        return self._at(self.params[None])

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
        return super().expected_zeros if self._has_probabilities else np.nan

    def _variance(self) -> Array:
        return self.fittedvalues
