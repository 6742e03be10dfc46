"""What every table, test and plot reads of a fit: its statistics, residuals and predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
from scipy import stats

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import BLOCK, Array, blocks, quiet
from lgnb_sm._typing import Seed
from lgnb_sm.distributions import Counts, observed
from lgnb_sm.distributions.summation import ENDLESS
from lgnb_sm.inference.optimize import fixed, marginal
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.estimates import GOODNESS, Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.estimated import Estimated
from lgnb_sm.results.prediction import quantities
from lgnb_sm.results.prediction.distribution import CountDistribution
from lgnb_sm.results.prediction.effect_draws import EffectDraws
from lgnb_sm.results.prediction.effect_errors import ConditionalCovariance
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction


def _of_exact_counts(statistic: Callable[[Fitted], float]) -> Callable[[Fitted], float]:
    """A statistic that is NaN if some counts are ranges, as the summary's notes then say."""

    @wraps(statistic)
    def or_nan(self: Fitted) -> float:
        return np.nan if "upper" in self.model.sample.sources else statistic(self)

    return or_nan


class Fitted(Estimated):
    """The part of a results object that is computed from the estimates and the rows."""

    model: Specification
    _kept = ("llf", "llnull", *GOODNESS, "llf_conditional", "_against_poisson")
    _of_rows = ("fittedvalues", "resid_deviance")

    def _adopt(self, fit: Fit) -> None:
        super()._adopt(fit)
        details = fit.details
        self.scale = details.get("scale", 1.0)
        self.df_resid_inference = details.get("df_inference", self.df_resid)
        self.normalized_cov_params = details.get("normalized_cov", fit.covariance)
        if fit.method == "quasi" and self.cov_type == "nonrobust" and self.scale:
            self.normalized_cov_params = fit.covariance / self.scale
        self.__dict__.pop("cov_kwds", None)
        self._forget_errors()

    def _forget_errors(self) -> None:
        for name in ("bse", "tvalues", "pvalues", "_against_poisson"):
            self.__dict__.pop(name, None)

    @property
    def _restricted(self) -> bool:
        """Whether constraints or a penalty keep the estimates from the likelihood's maximum."""
        return "k_constr" in self._fit.details

    @property
    def _nodes(self) -> int:
        """Those of the quadrature over random effects at a point estimate, or zero."""
        return self._fit.details.get("nodes", 0)

    @property
    def _zeroed(self) -> Array:
        """The parameters that a lasso set to zero. They have no standard error."""
        details = self._fit.details
        return np.isin(
            np.arange(self.params.size), details["pinned"] if "penalty" in details else []
        )

    @property
    def _rows(self) -> Rows:
        return self.model.rows

    @property
    def _y(self) -> Array:
        """The counts, for a statistic that needs each one exactly."""
        self._require("a residual or test of exact counts")
        return self._bounds[0]

    @property
    def _bounds(self) -> tuple[Array, Array]:
        """The least and the most that each count may be."""
        self.model.require_data()
        sample = self.model.sample
        return sample.y, sample.vectors.get("upper", sample.y)

    def _log_probabilities(self) -> RowFunction:
        """Each row's log-probability of what was seen: its count, or its range."""
        (y, upper), d = self._bounds, self.model.distribution
        return lambda span, v: d.logpmf(observed(y[span], upper[span]), *v)

    def _total(self, values: Array) -> float:
        """Σ w values, with the frequency weights."""
        return float((self.model.case_weights * values).sum())

    @property
    def _theta(self) -> Array:
        return self.params[self.model.k_coef :][: len(self.model.distribution.dispersion)]

    @property
    def _distribution_params(self) -> Array:
        return self.params[: self.model.k_coef + self._theta.size]

    @property
    def _maximum(self) -> Optimum:
        """The maximum of the model's likelihood, with effects integrated as in this fit."""
        return self.model.maximum

    @property
    def _precision_weights(self) -> Array | float:
        return self.model.sample.vectors.get("var_weights", 1.0)

    @cached_property
    def _point(self) -> Predictive:
        """The estimate, at which the likelihood is reported."""
        modes = self._fit.modes
        effects = modes and EffectDraws(modes.values[None], modes.theta[None])
        return Predictive(self.model.distribution, self._distribution_params[None], effects)

    @property
    def _moments(self) -> Predictive:
        """The parameter vectors that means and variances are averaged over."""
        return self._point

    @property
    def _mixture(self) -> Predictive:
        """Those that probabilities, which cost more, are averaged over."""
        return replace(self._point, sharp=True)

    @property
    def _simulator(self) -> Predictive:
        """Those that counts are simulated from. A fit without probabilities refuses here."""
        return self._moments if self._has_probabilities else self._mixture

    @quiet
    def _given_effects(self, rng: np.random.Generator) -> Predictive:
        """One parameter vector, with one draw of any random effects given the counts."""
        model, modes = self.model, self._fit.modes
        if modes is None or not self._nodes:
            return self._moments.take(rng.integers(len(self._moments), size=1))
        x = np.append(np.linalg.solve(model.transform, self._distribution_params), modes.theta)
        values = marginal.conditional_draw(rng, model.likelihood, x)
        values = model.absorption.restored(model.gaussian, values, self.params[: model.k_coef])
        return replace(self._point, effects=EffectDraws(values[None], modes.theta[None]))

    @property
    def _k_estimated(self) -> int:
        return self.params.size + self.model.k_absorbed - self._lost

    @property
    def _conditions(self) -> bool:
        """Whether ``llf`` is conditional on random effects."""
        return False

    @property
    def _has_probabilities(self) -> bool:
        return True

    def _probe(self, rows: Rows) -> tuple[Predictive, Callable[[Array], Array]]:
        """Parameter vectors, and a map from a quantity's values at them to its deviations.

        The cross-product of the deviations, along their second last axis, is its covariance.
        """
        raise NotImplementedError

    def _quantity(self, which: str, counts: Array | None) -> RowFunction:
        source = self._mixture if which in ("prob", "prob-zero") else self._moments
        return quantities.quantity(source.distribution, which, counts)

    def _predict(self, rows: Rows, which: str, counts: Array | None) -> Array:
        if which == "var":
            return self._moments.variance(rows)
        if counts is not None:
            quantities.check_size(counts.size, "counts", len(rows), "choose some with y_values=")
        source = self._mixture if which in ("prob", "prob-zero") else self._moments
        return source.average(rows, self._quantity(which, counts))

    def _distribution(self, rows: Rows) -> CountDistribution:
        return CountDistribution(self._moments, self._mixture, rows)

    def _coef_limits(self, alpha: float) -> Array:
        """Intervals that are right for the coefficients, and cheap."""
        return self.conf_int(alpha)

    def _effect_variances(self, rows: Rows) -> dict[int, Array]:
        """What each predictor's variance has, from its effects, beyond what ``_probe`` shows."""
        return {}

    @cached_property
    def _conditional(self) -> ConditionalCovariance | None:
        """The effects' covariance given the parameters, unless ``_probe`` holds it."""
        return None

    @cached_property
    def bse(self) -> Array:
        """Standard errors, or posterior standard deviations."""
        return np.where(self._zeroed, np.nan, np.sqrt(np.diag(self._fit.covariance)))

    @cached_property
    def llf_conditional(self) -> float:
        """The log-likelihood at the estimate, given the estimates of any effects."""
        if not self.model.has_likelihood:
            return np.nan
        if not self.model.has_data:  # a file from before it was kept
            return self.llf
        terms = self._point.average(self._rows, self._log_probabilities())
        return self._total(terms * self._precision_weights)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimate, with random and lognormal effects integrated out."""
        integrated = self._nodes and self.model.has_likelihood
        return self._fit.details["llf"] if integrated else self.llf_conditional

    @cached_property
    def llnull(self) -> float:
        """The maximised log-likelihood of the same distribution with an intercept alone."""
        return (
            float(fixed.fit(self.model.likelihood.with_intercepts()).value)
            if self.model.has_likelihood
            else np.nan
        )

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    @property
    def p_dic(self) -> float:
        """The effective number of parameters; for an ML fit, their count."""
        return float(self._k_estimated)

    @cached_property
    @quiet
    def kappa(self) -> float:
        """The count part's variance is ``mu + kappa * mu**2``; for NB1, ``mu + kappa * mu``."""
        return float(self.model.distribution.kappa(*self._theta))

    @property
    def inverse_dispersion(self) -> float:
        """``1 / kappa``."""
        return 1 / self.kappa if self.kappa else np.inf

    @cached_property
    def r(self) -> float:
        """``1 / alpha``, or infinity in a model without it; NaN if it differs between rows."""
        d = self.model.distribution
        if d.count.has_alpha and not d.has_alpha:
            return np.nan
        alpha = d.named(self._theta).get("alpha", 0.0)
        return 1 / float(alpha) if alpha else np.inf

    @cached_property
    def fittedvalues(self) -> Array:
        """The mean of each count, exposure included."""
        return self._moments.mean(self._rows)

    @property
    def mu(self) -> Array:
        """``fittedvalues``, under its name in a GLM."""
        return self.fittedvalues

    @property
    def resid_response(self) -> Array:
        """y - μ."""
        return self._y - self.fittedvalues

    resid = resid_response

    def _variance(self) -> Array:
        """Each row's variance, by which Pearson residuals are scaled."""
        d = self.model.distribution
        if d.count is d and d.has_kappa:
            return d.variance_at(self.fittedvalues, self.kappa)
        return self._moments.average(self._rows, lambda _, v: d.variance(*v))

    @property
    @quiet
    def resid_pearson(self) -> Array:
        """(y - μ) / √(Var y / v), with ``var_weights`` v; zero where the variance is."""
        variance, residual = self._variance() / self._precision_weights, self.resid_response
        residual /= np.sqrt(variance, out=variance)
        residual[~(variance > 0)] = 0
        return residual

    @cached_property
    @quiet
    def resid_deviance(self) -> Array:
        """sign(y - μ) √(2 w (saturated - fitted log-probability)), at the fit's dispersion."""
        d, found = self.model.distribution, self.resid_response
        weights = np.broadcast_to(self._precision_weights, found.shape)
        for span in blocks(found.size, 32 * BLOCK):
            if d.count is d:
                rows = Rows.at(np.log(np.maximum(self.fittedvalues[span], 1e-300)))
                point = Predictive(d, self._theta[None])
            else:
                rows, point = self._rows.take(span), self._point
            y = self._y[span]
            theta = [values.ravel() for values in d.of_count(*point.arguments(rows)[0])[1:]]
            gap = d.saturated(y, *theta) - point.average(rows, point.log_pmf_function(y))
            found[span] = np.sign(found[span]) * np.sqrt(2 * np.maximum(gap, 0) * weights[span])
        return found

    @quiet
    def resid_quantile(self, seed: Seed = None) -> Any:
        """Randomised quantile residuals, which are standard normal if the model is right.

        They condition on one draw of any random effects, given the counts. That of a range is
        uniform over the whole range's probability.
        """
        self._require("resid_quantile()")
        self.model.require_counts()
        rows, rng = self._rows, np.random.default_rng(seed)
        share = rng.random(len(rows))
        mixture = self._given_effects(rng) if can.RANDOM in self._features else self._mixture
        logs, upper = self._log_probabilities(), self._bounds[1]
        mass, closed = mixture.average(rows, lambda span, v: np.exp(logs(span, v))), upper < ENDLESS
        above = closed * mixture.sf(rows, np.where(closed, upper, 0)) + share * mass
        # Far in the lower tail, the row's own probability is the best bound available.
        below = np.maximum(1 - above, (1 - share) * mass)
        tail = stats.norm.isf(np.maximum(np.minimum(above, below), 1e-300))
        return rows.labelled(np.where(above < below, tail, -tail))

    @cached_property
    @_of_exact_counts
    def deviance(self) -> float:
        """The sum of the squared deviance residuals, with the frequency weights."""
        return self._total(self.resid_deviance**2)

    @cached_property
    @_of_exact_counts
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals, with the frequency weights."""
        return self._total(self.resid_pearson**2)

    @property
    def adjusted_deviance(self) -> float:
        """``deviance / df_resid``."""
        return self.deviance / self.df_resid if self.df_resid else np.nan

    @property
    def adjusted_pearson_chi2(self) -> float:
        """``pearson_chi2 / df_resid``."""
        return self.pearson_chi2 / self.df_resid if self.df_resid else np.nan

    @cached_property
    @_of_exact_counts
    def mad(self) -> float:
        """The mean absolute difference between counts and fitted means."""
        return self._total(np.abs(self.resid_response)) / self.nobs

    @cached_property
    @quiet
    @_of_exact_counts
    def mspe(self) -> float:
        """The mean squared difference between counts and fitted means."""
        return self._total(self.resid_response**2) / self.nobs

    @cached_property
    def observed_zeros(self) -> float:
        """The number of zeros; NaN if some range may or may not be one."""
        y, upper = self._bounds
        return np.nan if upper[y == 0].any() else self._total(1.0 * (y == 0))

    @cached_property
    def expected_zeros(self) -> float:
        """Σ w P(y = 0), with the frequency weights w."""
        mixture, d = self._mixture, self._mixture.distribution
        return self._total(
            mixture.average(self._rows, lambda _, v: np.exp(d.logpmf(Counts(0), *v)))
        )
