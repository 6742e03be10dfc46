"""Estimates that rest on the variance function ``mu + kappa * mu**power`` alone."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.distributions import Poisson
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum


@quiet
def estimating_equations(likelihood: Likelihood, params: Array) -> tuple[Array, Array]:
    """Each row's quasi-scores and Pearson term, and minus their expected total derivative."""
    design, distribution, p = likelihood.designs[0], likelihood.distribution, likelihood.k_coef
    mean, kappa = np.exp(likelihood.arguments(params)[0]), params[p]
    variance, residual = distribution.variance_at(mean, kappa), likelihood.y - mean
    pearson = residual**2 / variance - (1 - p / likelihood.nobs)
    rising = mean**distribution.variance_power / variance
    slope = np.zeros((p + 1, p + 1))
    slope[:p, :p] = design.gram(likelihood.weighted(mean**2 / variance))
    slope[p, :p] = design.transposed_times(
        likelihood.weighted(1 + (distribution.variance_power - 1) * kappa * rising)
    )
    slope[p, p] = likelihood.weighted(rising).sum()
    return np.column_stack(
        [design.columns() * (residual * mean / variance)[:, None], pearson]
    ), slope


@quiet
def fit(likelihood: Likelihood, maxiter: int = 200) -> tuple[Optimum, Array]:
    """The dispersion at which Pearson's statistic equals its degrees of freedom.

    Returns the solution and its covariance. With a linear variance the quasi-score is the
    Poisson's; with a quadratic one it is the NB2's score, so the likelihood serves.
    """
    p, distribution = likelihood.k_coef, likelihood.distribution
    poisson = fixed.fit(likelihood.under(Poisson()), maxiter=maxiter)
    found = poisson._replace(x=np.append(poisson.x, 0.0))

    def excess(kappa: float) -> float:
        nonlocal found
        found = found._replace(x=np.append(found.x[:p], kappa))
        if distribution.variance_power == 2:
            found = fixed.local_maximum(likelihood, found.x, np.arange(p + 1) < p, maxiter)
        mean = np.exp(likelihood.arguments(found.x)[0])
        terms = (likelihood.y - mean) ** 2 / distribution.variance_at(mean, kappa)
        return float(np.log(np.nansum(likelihood.weighted(terms)) / (likelihood.nobs - p)))

    if excess(0.0) > 0:
        high = 1.0
        while excess(high) > 0:
            high *= 8
        excess(optimize.brentq(excess, 0, high, xtol=1e-30, rtol=1e-10, maxiter=300))
    terms, slope = estimating_equations(likelihood, found.x)
    covariance = np.zeros((p + 1, p + 1))
    covariance[:p, :p] = positive_inverse(slope[:p, :p])
    influence = (terms[:, p] - terms[:, :p] @ (covariance[:p, :p] @ slope[p, :p])) / slope[p, p]
    covariance[p, p] = likelihood.weighted(influence**2).sum()
    return found, covariance
