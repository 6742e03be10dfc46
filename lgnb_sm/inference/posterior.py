"""The posterior density, on the unbounded coordinates that the samplers move in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.tabulated import log_likelihoods
from lgnb_sm.priors import ScalePrior

_TABULATE_FROM = 8000  # rows
# The trapezoid rule on ln t for ln(x) = integral of (exp(-t) - exp(-t x)) / t.
_LOG_STEP = 0.6
_T = np.exp(np.arange(-75.0, 4.0, _LOG_STEP))


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """Independent priors on linear combinations of the coefficients; flat in other directions.

    Normal priors are standard normal on ``normal_rows @ c - normal_centre``. ARD priors are on
    ``ard_rows @ c - ard_loading * shift``, where the shift depends on the dispersion.
    """

    normal_rows: Array
    normal_centre: Array
    ard_rows: Array
    ard_loading: Array
    ard_shape: Array
    ard_rate: Array

    @cached_property
    def normal_precision(self) -> Array:
        """R'R, for the rows R that standardise the normal priors."""
        return self.normal_rows.T @ self.normal_rows

    def normal_part(self, c: Array) -> tuple[Array, Array]:
        """The log-density of the normal priors, and its gradient."""
        z = c @ self.normal_rows.T - self.normal_centre
        return -0.5 * (z * z).sum(axis=-1), -z @ self.normal_rows

    def ard_values(self, c: Array, shift: Array) -> Array:
        """The coefficients that ARD shrinks, as (..., coefficient)."""
        return c @ self.ard_rows.T - shift[..., None] * self.ard_loading

    def ard_part(self, values: Array) -> Array:
        """The log-density of each ARD coefficient, with its precision integrated out."""
        return -(self.ard_shape + 0.5) * np.log1p(values * values / (2 * self.ard_rate))

    def ard_precision(self, values: Array, variances: Array | float = 0.0) -> Array:
        """The mean of the ARD precisions, given coefficients known to within ``variances``."""
        return (self.ard_shape + 0.5) / (self.ard_rate + (values * values + variances) / 2)

    def draw_ard_precision(self, rng: np.random.Generator, values: Array) -> Array:
        """Given a coefficient b, its precision is Gamma(shape + 1/2, rate + b² / 2)."""
        return rng.standard_gamma(self.ard_shape + 0.5, values.shape) / (
            self.ard_rate + values**2 / 2
        )

    def precision(self, ard_precision: Array) -> Array:
        """The prior precision of the coefficients, given the ARD precisions."""
        return (
            self.normal_precision + (self.ard_rows.T * ard_precision[..., None, :]) @ self.ard_rows
        )

    def expected_ard(self, means: Array, variances: Array) -> tuple[Array, Array, Array]:
        """``ard_part`` averaged over normal coefficients, and two derivatives in their means."""
        t = _T / self.ard_rate[:, None]
        widened = t / (1 + t * variances[:, None])
        m = means[..., None]
        kernel = np.exp(-_T - widened * m * m / 2) * np.sqrt(widened / t)
        factor = (self.ard_shape + 0.5) * _LOG_STEP
        terms = (
            kernel - np.exp(-_T),
            -kernel * widened * m,
            kernel * widened * (widened * m * m - 1),
        )
        value, first, second = (factor * term.sum(axis=-1) for term in terms)
        return value, first, second

    def log_density(self, c: Array, shift: Array) -> Array:
        """The normal part plus the sum of the ARD parts, at whitened ``c``."""
        return self.normal_part(c)[0] + self.ard_part(self.ard_values(c, shift)).sum(axis=-1)


def log_dispersion(chart: Array) -> Array:
    """The logs of the dispersion parameters at a point of the chart.

    One parameter is charted by its log. Two are charted by the log of their sum, which the
    data fix well, and the log of their ratio, which they do not. The Jacobian is one.
    """
    if chart.shape[-1] < 2:
        return chart
    return chart[..., :1] - softplus(chart[..., 1:] * [-1, 1])


def to_chart(log_theta: Array) -> Array:
    """The inverse of :func:`log_dispersion`."""
    if log_theta.shape[-1] < 2:
        return log_theta
    first, second = log_theta[..., :1], log_theta[..., 1:]
    return np.concatenate([np.logaddexp(first, second), first - second], axis=-1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A likelihood and its priors. A point holds the coefficients and then the dispersion chart.

    ``reciprocal`` holds the prior on the reciprocal of each dispersion parameter.
    """

    likelihood: Likelihood
    coef: CoefficientPrior
    reciprocal: tuple[ScalePrior, ...]

    @cached_property
    def k_coef(self) -> int:
        return self.likelihood.k_coef

    def log_theta(self, x: Array) -> Array:
        return log_dispersion(x[..., self.k_coef :])

    def params(self, x: Array) -> Array:
        """The likelihood's parameters at a point."""
        return np.concatenate([x[..., : self.k_coef], np.exp(self.log_theta(x))], axis=-1)

    def shift(self, log_theta: Array) -> Array:
        """The log-mean less the predictor that carries the ARD prior."""
        columns = (log_theta[..., j] for j in range(log_theta.shape[-1]))
        return self.likelihood.distribution.log_mean_shift(*columns) + np.zeros(
            log_theta.shape[:-1]
        )

    def ard_values(self, x: Array) -> Array:
        return self.coef.ard_values(x[..., : self.k_coef], self.shift(self.log_theta(x)))

    def dispersion_prior(self, log_theta: Array) -> Array:
        """The log-density of ``log_theta``, whose priors are on the reciprocals."""
        total = np.zeros(log_theta.shape[:-1])
        for j, prior in enumerate(self.reciprocal):
            total += prior.of_log(-log_theta[..., j])[0]
        return total

    def log_prior(self, x: Array) -> Array:
        """log p(c | θ) + log p(θ), or -inf where that is not finite."""
        log_theta = self.log_theta(x)
        coef = self.coef.log_density(x[..., : self.k_coef], self.shift(log_theta))
        total = coef + self.dispersion_prior(log_theta)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihood(self, x: Array) -> Array:
        if self._tabulated:
            return self.likelihood.fold(partial(log_likelihoods, self.params(x)))[0]
        return self.likelihood.value(self.params(x))

    @cached_property
    def _tabulated(self) -> bool:
        """Whether a table beats quadrature. Its error grows with the size of the counts."""
        likelihood = self.likelihood
        many = likelihood.totals.rows >= _TABULATE_FROM
        return likelihood.repays_tables and many and likelihood.totals.mean < 50
