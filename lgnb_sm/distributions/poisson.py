"""The Poisson distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Counts
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.distributions.mixture import ClosedTailMixture


@dataclass(frozen=True)
class Poisson(ClosedTailMixture):
    """Variance equal to the mean."""

    name = "poisson"
    is_gamma_mixture = True
    dispersion_label = "Gamma"
    label = "Poisson"

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        return counts.y * v[0] - np.exp(v[0]) - counts.log_factorial

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        mean = np.exp(v[0])
        residual = counts.y - mean
        hessian = np.broadcast_to(-mean, residual.shape)[None, None] if order == 2 else None
        return Jet(counts.y * v[0] - mean - counts.log_factorial, residual[None], hessian)

    def hessian_slope(self, counts: Counts, *v: Value, predictor: int) -> Array:
        return -np.exp(v[0])[None, None]

    def kappa(self, *theta: Value) -> Value:
        return 0.0

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        return 1.0

    def sf(self, y: Array, *v: Value) -> Array:
        return special.gammainc(y + 1, np.exp(v[0]))

    def saturated(self, y: Array, *theta: Value) -> Array:
        return special.xlogy(y, y) - y - Counts(y).log_factorial
