"""The mean-field algorithm of Zhou et al. (2012), equations 41 to 47.

Quadrature replaces its two Monte Carlo averages, so the result is deterministic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, normal_quadrature, quiet, softplus
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.published import polya_gamma
from lgnb_sm.priors import BetaPrime, ScalePrior

_LEVELS = special.ndtr(normal_quadrature(9)[0])


class GammaFactor(NamedTuple):
    """A gamma distribution, by shape and rate."""

    shape: float
    rate: float

    @property
    def mean(self) -> float:
        return self.shape / self.rate

    @property
    def mean_log(self) -> float:
        """E log x = digamma(shape) - log(rate)."""
        return float(special.digamma(self.shape) - np.log(self.rate))

    @property
    def entropy(self) -> float:
        """a - log b + log Γ(a) + (1 - a) ψ(a), for the shape a and the rate b."""
        shape = self.shape
        return float(
            shape
            - np.log(self.rate)
            + special.gammaln(shape)
            + (1 - shape) * special.digamma(shape)
        )

    def quantile(self, level: Array) -> Array:
        return special.gammaincinv(self.shape, level) / self.rate

    def expected_tables(self, y: Array) -> Array:
        """The mean of the latent count L of each ``y``, when this is the factor of r."""
        r = np.exp(self.mean_log)
        return r * (special.digamma(y + r) - special.digamma(r))

    def expected_log_rising(self, y: Array) -> Array:
        """The mean of ``ln Gamma(y + r) - ln Gamma(r)``, when this is the factor of r."""
        r = self.quantile(_LEVELS)[:, None]
        return normal_quadrature(9)[1] @ (special.gammaln(y + r) - special.gammaln(r))


class MeanField(NamedTuple):
    """The factors of q. ``mean`` and ``covariance`` are of the logit-scale coefficients."""

    mean: Array
    covariance: Array
    precision: GammaFactor
    r: GammaFactor | None
    lower_bound: list[float]
    iterations: int
    converged: bool


def _conjugate(prior: ScalePrior, mean: float) -> tuple[float, float]:
    """The prior's shape, and the mean of its rate."""
    if isinstance(prior, BetaPrime):
        return prior.a0, (prior.a0 + prior.b0) / (prior.g0 + mean)
    return prior.shape, prior.rate


def bound_term(prior: ScalePrior, factor: GammaFactor) -> float:
    """A gamma factor's expected log prior and entropy, with any rate's factor at its best."""
    if isinstance(prior, BetaPrime):
        shape, pull = prior.a0, (prior.a0 + prior.b0) * np.log(prior.g0 + factor.mean)
    else:
        shape, pull = prior.shape, prior.rate * factor.mean
    return (shape - 1) * factor.mean_log - pull + factor.entropy


@quiet
def fit(
    posterior: Posterior, start: Array, constant: Array, maxiter: int = 20_000, tol: float = 1e-8
) -> MeanField:
    """Iterate from r = 100 until nothing moves by more than ``tol``.

    ``start`` holds coefficients of the log-mean, and ``constant`` those that give a column of
    ones. The bound is recorded every tenth iteration; the updates do not climb it exactly.
    """
    likelihood, coef = posterior.likelihood, posterior.coef
    y, design, offset, n = likelihood.y, likelihood.designs[0], likelihood.offset, likelihood.nobs
    weights = likelihood.frequencies
    values, index = np.unique(y, return_inverse=True)
    frequencies, gram = np.bincount(index, weights), design.gram(weights)
    nodes, node_weights = normal_quadrature(9)
    fixed = likelihood.distribution.fixed.get("alpha")

    r = GammaFactor(1e8, 1e8 * (fixed or 0.01))
    precision, mean = GammaFactor(1.0, 1.0), start - constant * np.log(r.mean)
    covariance = np.zeros_like(gram)
    psi, variance, bound = np.log((y + 0.5) / r.mean), np.full(y.size, 0.1), []
    for iteration in range(1, maxiter + 1):
        before = np.append(mean, np.log([r.mean, precision.mean]))
        points = psi + np.outer(nodes, np.sqrt(variance))
        if fixed is None:
            shape, rate = _conjugate(posterior.reciprocal[1], r.mean)
            exposure = node_weights @ softplus(points) @ weights
            r = GammaFactor(shape + float(frequencies @ r.expected_tables(values)), rate + exposure)
        omega = (y + r.mean) * (node_weights @ polya_gamma.unit_mean(points))
        variance = 1 / (precision.mean + omega)
        psi = variance * ((y - r.mean) / 2 + precision.mean * (design.times(mean) + offset))

        ard_variances = ((coef.ard_rows @ covariance) * coef.ard_rows).sum(axis=1)
        ard = coef.ard_precision(coef.ard_rows @ mean, ard_variances)
        covariance = np.linalg.inv(precision.mean * gram + coef.precision(ard))
        pull = precision.mean * design.transposed_times(weights * (psi - offset))
        mean = covariance @ (pull + coef.normal_centre @ coef.normal_rows)

        misfit = (
            weights @ ((psi - offset - design.times(mean)) ** 2 + variance)
            + (gram * covariance).sum()
        )
        shape, rate = _conjugate(posterior.reciprocal[0], precision.mean)
        precision = GammaFactor(shape + n / 2, rate + misfit / 2)

        converged = np.abs(np.append(mean, np.log([r.mean, precision.mean])) - before).max() < tol
        if iteration % 10 == 0 or converged or iteration == maxiter:
            soft = node_weights @ softplus(psi + np.outer(nodes, np.sqrt(variance)))
            total = weights @ (y * psi - (y + r.mean) * soft + (np.log(variance) + 1) / 2)
            total += frequencies @ (r.expected_log_rising(values) - special.gammaln(values + 1))
            total += (n * precision.mean_log - precision.mean * misfit) / 2
            total += np.linalg.slogdet(covariance)[1] / 2 + (coef.ard_shape + 0.5) @ np.log(ard)
            total += coef.normal_part(mean)[0] - (coef.normal_precision * covariance).sum() / 2
            total += sum(map(bound_term, posterior.reciprocal, (precision, r)))
            bound.append(float(total))
        if converged:
            break
    return MeanField(
        mean, covariance, precision, None if fixed else r, bound, iteration, bool(converged)
    )
