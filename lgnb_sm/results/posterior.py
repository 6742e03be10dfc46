"""Results that rest on draws from a posterior, or from its variational approximation."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, check_level, equal_tailed, quiet, tail_probability
from lgnb_sm._typing import ArrayLike
from lgnb_sm.inference.optimize import marginal
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results import criteria, random_effects
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.drawn import Drawn
from lgnb_sm.results.prediction.effect_draws import EffectDraws
from lgnb_sm.results.prediction.predictive import Predictive


class PosteriorResults(CountResults, Drawn):
    """``params`` and ``bse`` are posterior means and standard deviations.

    Attributes
    ----------
    seed : int
        Passing it to ``fit`` repeats the draws, also if none was given.
    lower_bound : ndarray
        After a variational fit, the bound along the way, up to a constant.
    """

    def __init__(self, model: Specification, fit: Fit) -> None:
        super().__init__(model, fit)
        assert fit.draws is not None and fit.log_theta is not None
        self._log_theta = fit.log_theta.reshape(len(self._flat), fit.log_theta.shape[-1])
        self.seed, self.lower_bound = fit.details.get("seed"), fit.details.get("lower_bound")
        self._middle = np.median if fit.details.get("medians") else np.mean

    @cached_property
    def pvalues(self) -> Array:
        """Twice the smaller posterior mass on either side of zero; none for dispersion."""
        pvalues = tail_probability(self._flat)
        pvalues[self.model.k_coef :] = np.nan
        return pvalues

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> Array:
        """Equal-tailed credible intervals."""
        limits = equal_tailed(self._flat, alpha)
        return limits if cols is None else limits[np.asarray(cols)]

    @cached_property
    def _all(self) -> Predictive:
        model, latent = self.model, self._fit.latent
        k = model.k_coef + len(model.distribution.dispersion)
        if latent is None:
            return Predictive(model.distribution, self._flat[:, :k])
        values, theta = np.split(latent[:, self.params.size :], [k - self.params.size], axis=1)
        return Predictive(model.distribution, latent[:, :k], EffectDraws(values, theta))

    @cached_property
    def _point(self) -> Predictive:
        every = self._all
        if self._middle is np.mean and every.effects is not None:
            return every.centre()
        return replace(every.centre(), params=self.params[None, : every.params.shape[1]])

    def _within(self, work: float, least: int, most: int) -> Predictive:
        """As many draws as ``work`` evaluations of a row allow."""
        if self._middle is np.median:
            return self._point
        return self._all.thinned(int(np.clip(work / self.model.n_rows, least, most)))

    @cached_property
    def _moments(self) -> Predictive:
        d = self.model.distribution
        cheap = d.count.has_kappa and not d.truncates
        return self._within(2e7 if cheap else 1e6, 32, 8000)

    @cached_property
    def _mixture(self) -> Predictive:
        return replace(self._within(6e4, 64 if self.model.n_rows < 50_000 else 8, 400), sharp=True)

    @cached_property
    def _spread(self) -> Predictive:
        return self._all.thinned(4000 if self.model.n_rows < 5000 else 1000)

    @property
    def _conditions(self) -> bool:
        return bool(self.model.effects) and all(effect.role for effect in self.model.effects)

    @cached_property
    @quiet
    def llf(self) -> float:
        """The log-likelihood at the posterior mean.

        A formula's effects but its smooths are integrated out. With only ``groups=`` or
        ``spatial=``, it is conditional on their posterior means.
        """
        if "smooths" in self._fit.details:
            return super().llf
        if self._conditions or (effects := self._point.effects) is None:
            return self.llf_conditional
        x = np.linalg.solve(self.model.transform, self._distribution_params)
        return marginal.value(self.model.likelihood, np.append(x, effects.theta))

    @property
    def _k_estimated(self) -> int:
        """Where the likelihood is conditional, each effect counts."""
        return super()._k_estimated + self._conditions * sum(
            effect.size for effect in self.model.effects
        )

    @property
    def p_dic(self) -> float:
        return 2 * (self._dic_llf - self._fit.details["mean_loglike"])

    @property
    def _dic_llf(self) -> float:
        return self.llf_conditional if self.model.effects and not self._conditions else self.llf

    @property
    def dic(self) -> float:
        """The deviance information criterion, conditional on any effects."""
        return -2 * self._dic_llf + 2 * self.p_dic

    @cached_property
    @quiet
    def kappa_draws(self) -> Array:
        """``kappa`` under each draw."""
        return self.model.distribution.kappa(*np.exp(self._log_theta).T) + np.zeros(len(self._flat))

    @cached_property
    def kappa(self) -> float:
        return float(self._middle(self.kappa_draws))

    @cached_property
    @quiet
    def r(self) -> float:
        """The posterior median of ``r``, which may have no mean; from published VB, its mean."""
        d = self.model.distribution
        if not d.has_alpha:
            return super().r
        if "logit_params" in self._fit.details:
            return float(self._fit.details["logit_params"][-1])
        return float(np.exp(-np.median(self._log_theta[:, d.dispersion.index("alpha")])))

    def _logit_estimate(self) -> Array:
        if "logit_params" in self._fit.details:
            return self._fit.details["logit_params"]
        return np.median(self._logit_values(self._flat, self._log_theta), axis=0)

    @cached_property
    def _sensitivity(self) -> pd.DataFrame:
        return self.model.compare_priors(self._fit)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Each coefficient beside its estimate under ``Priors.unit_free()``.

        ``shift`` is ``estimate`` less ``unit_free``, over ``unit_free_sd``. The first call fits
        the model again, silently and repeatably; ``converged`` says whether that fit converged.
        """
        return self._sensitivity.copy()

    def loo(self) -> criteria.Criterion:
        """Pareto-smoothed leave-one-out cross-validation. It warns of rows with a high ``k``."""
        return criteria.loo(criteria.scored(self))

    def waic(self) -> criteria.Criterion:
        """The widely applicable information criterion."""
        return criteria.waic(criteria.scored(self))

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """An ``InferenceData`` (ArviZ 0.23) or ``DataTree`` (1.x).

        The pointwise log-likelihood is included by default if it fits in 400 MB, and if there are
        no frequency weights, which ArviZ cannot honour.
        """
        return criteria.to_arviz(self, log_likelihood)

    def _described_effects(self, alpha: float) -> Array:
        assert self._all.effects is not None
        values = self._all.effects.values @ random_effects.shown(self.model).T
        return random_effects.describe(values, alpha)

    @quiet
    def smoothed_rates(
        self, threshold: float | None = None, alpha: float = 0.05, per: float = 1.0
    ) -> pd.DataFrame:
        """Each row's mean for ``per`` units of exposure, with an interval.

        ``exceedance`` is the probability that it is above ``threshold``, which by default is
        the overall rate. Row-level gamma and lognormal variation is noise, and is left out.
        """
        check_level(alpha)
        rows, draws = self._rows, self._spread
        exposure = np.exp(rows.offset) / per
        limit = self._total(self._y) / self._total(exposure) if threshold is None else threshold

        def over_draws(rate: Array) -> Array:
            return np.vstack([random_effects.describe(rate, alpha).T, (rate > limit).mean(axis=0)])

        table = draws.reduce(
            rows, lambda at, v: draws.distribution.mean(*v) / exposure[at], over_draws
        )
        names = ["rate", "sd", "lower", "upper", "exceedance"]
        frame = pd.DataFrame(table.T, index=rows.index, columns=names)
        frame["rate"] = self.fittedvalues / exposure
        frame.insert(0, "observed", self._y / exposure)
        frame.attrs["threshold"] = limit
        return frame
