"""What the tables, tests and plots of several outcomes read of a fit."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import (
    Array,
    check_level,
    equal_tailed,
    evenly_spaced,
    quiet,
    tail_probability,
)
from lgnb_sm._typing import ArrayLike, Seed
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.regression.estimates import GOODNESS, Details, Fit
from lgnb_sm.regression.outcomes import JointSpecification
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.drawn import Drawn
from lgnb_sm.results.estimated import Estimated
from lgnb_sm.results.frequentist import MLResults
from lgnb_sm.results.posterior import PosteriorResults
from lgnb_sm.storage import multivariate


class JointFitted(Drawn, Estimated):
    """For a posterior, estimates are means and ``bse`` holds standard deviations."""

    model: JointSpecification
    _kept = (*multivariate.NUMBERS, "_by_outcome")
    _of_rows = ("_margins", "_scores", "_integral", "_scored")

    def __init__(self, model: JointSpecification, fit: Fit) -> None:
        super().__init__(model, fit)
        self.outcomes, self.rank = list(model.outcomes.names), model.rank
        self.cov_params_default, self._k_estimated = fit.covariance, model.k_estimated
        self.seed, self.lower_bound = fit.details.get("seed"), fit.details.get("lower_bound")
        iterations = fit.details.get("iterations")
        self.mle_retvals = {"converged": self.converged, "iterations": iterations}

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_margins", "_scored")
        }

    @cached_property
    def _point(self) -> Parameters:
        return self.model.point_of(self.params)

    def _points(self, most: int) -> list[Parameters]:
        """What predictions average over: the estimate, or some of the draws."""
        if self._fit.draws is None or self._fit.details.get("medians"):
            return [self._point]
        return list(map(self.model.point_of, self._flat[evenly_spaced(len(self._flat), most)]))

    @cached_property
    @quiet
    def _margins(self) -> list[CountResults]:
        """Each outcome's own regression, at the joint estimates."""
        fit, found, p = self._fit, list[CountResults](), len(self.model.term_names)
        details: Details = {"medians": bool(fit.details.get("medians"))}
        for j, margin in enumerate(self.model.margins):
            at = self.model.own_params(j)
            own = Fit(fit.method, fit.params[at], fit.covariance[np.ix_(at, at)], True, [], details)
            if fit.draws is not None:
                own.draws = fit.draws[..., at]
                own.log_theta = np.log(np.maximum(own.draws[..., p:], 1e-300))
            found.append((MLResults if fit.draws is None else PosteriorResults)(margin, own))
        return found

    def _series(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(values, self.outcomes, float, name, copy=True)

    def _by_row(self, values: Array, columns: list[str] | None = None) -> pd.DataFrame:
        return pd.DataFrame(values, self.model.shared.sample.index, columns or self.outcomes)

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients of the log-means: terms by outcomes."""
        return pd.DataFrame(self._point.coef.T, self.model.term_names, self.outcomes, copy=True)

    @property
    def sigma2(self) -> pd.Series:
        """The variance of each outcome's normal effect."""
        return self._series(self.params[self.model.slices[1]], "sigma2")

    @property
    def alpha(self) -> pd.Series:
        """The variance of each outcome's gamma effect, which is zero in a lognormal-Poisson."""
        return self._series(self._point.alpha, "alpha")

    @property
    def r(self) -> pd.Series:
        """``1 / alpha``; for a posterior, its median."""
        return self._series([own.r for own in self._margins], "r")

    @property
    def kappa(self) -> pd.Series:
        """Each outcome's variance is ``mu + kappa * mu**2``."""
        return self._series([own.kappa for own in self._margins], "kappa")

    @cached_property
    def _correlation(self) -> Array:
        if self.rank:
            points = self._points(2000)
            return np.asarray(sum(point.correlation for point in points)) / len(points)
        matrix, pairs = np.eye(len(self.outcomes)), self.model.pairs
        matrix[pairs] = matrix[pairs[::-1]] = self.params[self.model.slices[3]]
        return matrix

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation of the normal effects. That of the counts is weaker."""
        return pd.DataFrame(self._correlation, self.outcomes, self.outcomes, copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """Outcomes by factors, along the principal axes of the effects' covariance.

        Each axis has its largest loading positive. With a ``rank``, a posterior's draws are each
        rotated towards the axes of the mean covariance before they are averaged.
        """
        found = self._point.loadings
        found = self.params[self.model.slices[3]].reshape(found.shape) if self.rank else found
        return pd.DataFrame(found, self.outcomes, self.model.factor_names, copy=True)

    @cached_property
    @quiet
    def _integral(self) -> tuple[float, int, float]:
        self.model.shared.require_data()
        return self.model.integrated(self.model.whitened(self._point))

    @cached_property
    @quiet
    def _scores(self) -> Array:
        level = min(self._integral[1], 2)
        return self.model.likelihood.scores(self.model.whitened(self._point), level)

    @property
    def scores(self) -> pd.DataFrame:
        """Rows by factors: the mean of each row's factors given its counts, at the estimate."""
        return self._by_row(self._scores.copy(), self.model.factor_names)

    @cached_property
    def bse(self) -> Array:
        """NaN for a parameter on its boundary."""
        variances = np.diag(self._fit.covariance)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    @cached_property
    def pvalues(self) -> Array:
        """Two-sided: Wald's, or twice the smaller posterior tail. Variances have none."""
        sampled = self._fit.draws is not None
        found = tail_probability(self._flat) if sampled else 2 * stats.norm.sf(np.abs(self.tvalues))
        found[self.model.k_coef : self.model.slices[3].start] = np.nan
        return found

    @quiet
    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> Array:
        """Credible intervals, or Wald's: on the log of a variance, and a correlation's arctanh."""
        check_level(alpha)
        if self._fit.draws is not None:
            limits = equal_tailed(self._flat, alpha)
        else:
            x = self.params[:, None]
            half = np.outer(self.bse, stats.norm.isf(alpha / 2) * np.r_[-1, 1])
            limits, last = x + half, self.model.slices[3]
            own = slice(self.model.k_coef, last.start)
            # Near zero the log's interval is endless, and the plain one serves.
            near = limits[own, :1] <= 0
            limits[own] = np.where(near, np.maximum(limits, 0)[own], (x * np.exp(half / x))[own])
            if not self.rank:
                near = np.abs(limits[last]).max(axis=1, keepdims=True) >= 1
                fisher = np.tanh(np.arctanh(x) + half / (1 - x * x))
                limits[last] = np.where(near, np.clip(limits[last], -1, 1), fisher[last])
        return limits if cols is None else limits[np.asarray(cols)]

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, with the effects integrated out."""
        return float(self._fit.details["llf"] if "llf" in self._fit.details else self._integral[0])

    @cached_property
    def llf_error(self) -> float:
        """How far ``llf`` is from its value on the next coarser rule: a cautious error."""
        known = self._fit.details
        return float(known["llf_error"] if "llf_error" in known else self._integral[2])

    @cached_property
    @quiet
    def p_dic(self) -> float:
        """The effective number of parameters, from up to 400 draws; for an ML fit, their count."""
        model, known = self.model, self._fit.details
        if self._fit.draws is None:
            return float(model.k_estimated)
        if "mean_loglike" in known:
            return 2 * (self.llf - known["mean_loglike"])
        level = int(self._integral[1] > 1)
        count = int(np.clip(1e8 / model.merged.cells(model.factors, level), 50, 400))
        points = map(model.whitened, [self._point, *self._points(count)])
        top, *values = (model.merged.value(point, level) for point in points)
        return float(2 * (top - np.mean(values)))

    @cached_property
    def _by_outcome(self) -> Array:
        return np.array([[getattr(own, name) for name in GOODNESS] for own in self._margins])

    @property
    def statistics(self) -> pd.DataFrame:
        """How well each outcome's own distribution fits the rows that have it."""
        table = pd.DataFrame(self._by_outcome, self.outcomes, GOODNESS, copy=True)
        table.insert(0, "nobs", [margin.nobs for margin in self.model.margins])
        return table

    def _of_counts(self, columns: Iterable[Array]) -> pd.DataFrame:
        """A value for each count, and NaN where a count is missing."""
        self.model.shared.require_data()
        table = np.full(self.model.outcomes.y.shape, np.nan)
        table.T[~np.isnan(self.model.outcomes.y.T)] = np.concatenate(list(columns))
        return self._by_row(table)

    @property
    def resid_response(self) -> pd.DataFrame:
        """y - μ, with a column for each outcome."""
        return self._of_counts(own.resid_response for own in self._margins)

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """(y - μ) / √Var y, under each outcome's own margin."""
        return self._of_counts(own.resid_pearson for own in self._margins)

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """The deviance residuals of each outcome's own margin."""
        return self._of_counts(own.resid_deviance for own in self._margins)

    def resid_quantile(self, seed: Seed = None) -> pd.DataFrame:
        """Randomised quantile residuals. Each column is standard normal if the model is right."""
        rng = np.random.default_rng(seed)
        return self._of_counts(own.resid_quantile(rng) for own in self._margins)
