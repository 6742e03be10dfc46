"""Poisson counts whose rate is the mean times a random factor."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.jets import Value

# A double-exponential rule for integrals over (0, inf) of a function that varies on a unit scale.
_STEP = 0.16
_T = np.arange(-3.0, 5.0, _STEP)
_TAIL_NODES = np.exp(_T - np.exp(-_T))
_TAIL_WEIGHTS = _STEP * _TAIL_NODES * (1 + np.exp(-_T))


class PoissonMixture(Distribution):
    """It gains ``rvs`` and ``sf``. One whose factor depends on the mean must override ``sf``."""

    @abstractmethod
    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        """Draw the factor, of mean one, that multiplies the Poisson rate."""

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        """One draw for each element of the broadcast arguments."""
        full = np.broadcast_arrays(*v)
        rate = np.exp(full[0]) * self.heterogeneity(rng, *full)
        return rng.poisson(np.minimum(rate, 1e18))

    @quiet
    def sf(self, y: Array, *v: Value) -> Array:
        """``P(Y > y)``, at a cost that does not grow with ``y``.

        In a scale mixture of Poissons its slope in the log-mean is ``(y + 1) P(y + 1)``,
        which is integrated on the side away from its peak.
        """
        following = Counts(y + 1)
        width = np.sqrt(1 / following.y + np.log1p(self.kappa(*v[1:])))
        below = v[0] < np.log(following.y) + width**2 / 2
        step = np.where(below, -width, width)
        area = 0.0
        for node, weight in zip(_TAIL_NODES, _TAIL_WEIGHTS, strict=True):
            eta = np.clip(v[0] + step * node, -600, 600)
            area += weight * np.nan_to_num(np.exp(self.logpmf(following, eta, *v[1:])))
        area = np.clip(area * width * following.y, 0, 1)
        return np.where(below, area, 1 - area)
