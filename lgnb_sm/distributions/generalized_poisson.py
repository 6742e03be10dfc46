"""The generalised Poisson of Consul and Jain, by its mean, as in statsmodels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.distributions.rescaled import Rescaled
from lgnb_sm.priors import HALF_T, Priors, ScalePrior


@dataclass(frozen=True)
class GeneralizedPoisson(Distribution):
    """Variance ``mu * (1 + alpha)**2``. With t = μ + alpha y,

    P(y) = μ t^(y - 1) exp(-t / (1 + alpha)) / ((1 + alpha)^y y!).

    Below ``alpha`` = 0 these do not sum to one, so it stops there.
    """

    name = "generalized_poisson"
    dispersion_label = "Branching"
    label = "Generalised Poisson"
    dispersion = ("alpha",)
    variance_power = 1

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        return "1/alpha", given.r or HALF_T

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        (eta, alpha), y = v, counts.y
        total = np.exp(eta) + alpha * y
        kernel = eta + (y - 1) * np.log(total) - y * np.log1p(alpha) - total / (1 + alpha)
        return kernel - counts.log_factorial

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        (eta, alpha), y = v, counts.y
        mean, shrink = np.exp(eta), 1 / (1 + alpha)
        total = mean + alpha * y
        share, pull, gap = mean / total, y / total, (y - mean) * shrink**2
        by_mean, by_alpha, rate = (y - 1) * share, (y - 1) * pull, mean * shrink
        value = eta + (y - 1) * np.log(total) - y * np.log1p(alpha) - total * shrink
        value -= counts.log_factorial
        gradient = np.array([1 + by_mean - rate, by_alpha - y * shrink - gap])
        if order == 1:
            return Jet(value, gradient, None)
        cross = rate * shrink - by_mean * pull
        twice = (y * shrink + 2 * gap) * shrink - by_alpha * pull
        return Jet(
            value, gradient, np.array([[by_mean * alpha * pull - rate, cross], [cross, twice]])
        )

    def kappa(self, *theta: Value) -> Value:
        return theta[0] * (2 + theta[0])

    def sf(self, y: Array, *v: Value) -> Array:
        return np.minimum(np.exp(self.log_between(y + 1, np.inf, *v)), 1)

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        """The total of a branching process, with Poisson(μ / (1 + alpha)) founders and
        Poisson(alpha / (1 + alpha)) offspring to each member."""
        eta, alpha = np.broadcast_arrays(*v)
        total = rng.poisson(np.minimum(np.exp(eta) / (1 + alpha), 1e15)).ravel()
        alive, rate = np.flatnonzero(total), (alpha / (1 + alpha)).ravel()
        born = total[alive]
        while alive.size:
            born = rng.poisson(born * rate[alive])
            total[alive] += born
            alive, born = alive[born > 0], born[born > 0]
        return total.reshape(eta.shape)


@dataclass(frozen=True)
class PowerGeneralizedPoisson(Rescaled):
    """Variance ``mu * (1 + alpha * mu**(power - 1))**2``: statsmodels' other values of ``p``."""

    power: float

    name = "power_generalized_poisson"
    dispersion = ("alpha",)
    has_kappa = False
    inner = GeneralizedPoisson()

    def __post_init__(self) -> None:
        label = f"Generalised Poisson (p = {self.power:g})"
        vars(self).update(label=label, variance_power=self.power)

    def exponent(self, *v: Value) -> Value:
        return self.power - 1

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        return self.inner.reciprocal_prior(name, given)

    def kappa(self, *theta: Value) -> Value:
        return np.nan
