"""A family whose dispersion is that of another, times a power of the mean."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.jets import Jet, Value


class Rescaled(Distribution):
    """``inner`` at the dispersion a = alpha μ^q. Any third argument is q plus a constant."""

    inner: Distribution

    @abstractmethod
    def exponent(self, *v: Value) -> Value:
        """q."""

    def of_inner(self, *v: Value) -> tuple[Value, Value]:
        """The arguments of ``inner``."""
        return v[0], v[1] * np.exp(self.exponent(*v) * v[0])

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        return self.inner.log_prob(counts, *self.of_inner(*v))

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        """The chain rule through a, whose slopes in (η, alpha, q) are (q a, μ^q, η a)."""
        eta, q = v[0], self.exponent(*v)
        factor = np.exp(q * eta)
        a = v[1] * factor
        jet = self.inner.derivatives(counts, eta, a, order=order)
        (by_eta, by_a), slopes = jet.gradient, [q * a, factor, eta * a][: len(v)]
        gradient = np.array([by_a * slope for slope in slopes])
        gradient[0] += by_eta
        if jet.hessian is None:
            return Jet(jet.value, gradient, None)
        (eta_eta, eta_a), (_, a_a) = jet.hessian
        hessian, curvature = np.empty((len(v), *gradient.shape)), by_a + a * a_a
        for j, slope in enumerate(slopes):
            hessian[0, j] = hessian[j, 0] = (eta_a + q * curvature) * slope
        hessian[0, 0] += eta_eta + eta_a * slopes[0]
        hessian[1, 1] = a_a * factor * factor
        if len(v) == 3:
            hessian[0, 2] = hessian[2, 0] = hessian[0, 2] + by_a * a
            hessian[1, 2] = hessian[2, 1] = curvature * eta * factor
            hessian[2, 2] = curvature * eta * slopes[2]
        return Jet(jet.value, gradient, hessian)

    def log_between(self, low: Value, high: Value, *v: Value) -> Value:
        return self.inner.log_between(low, high, *self.of_inner(*v))

    def variance(self, *v: Value) -> Value:
        return self.inner.variance(*self.of_inner(*v))

    def sf(self, y: Array, *v: Value) -> Array:
        return self.inner.sf(y, *self.of_inner(*v))

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        return self.inner.rvs(rng, *self.of_inner(*v))
