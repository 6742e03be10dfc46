"""Count a sampler's work, so that a run has a bound that does not depend on the clock.

The unit is about a microsecond on one core of a laptop.
"""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.posterior import Posterior

_SMALL_FIT = 6e6  # the allowance of four chains, on at most this many rows and parameters:
_ROWS, _PARAMETERS = 150, 10
_POINT = 6.0  # drawing a point, and its prior and proposal densities
_CALL = 250.0  # scoring a batch, however small


class Work:
    """The work done, as a share of what a problem of this size is allowed."""

    def __init__(self, posterior: Posterior, typical: Array, chains: int) -> None:
        """``typical`` holds points like those that will be scored."""
        likelihood, d = posterior.likelihood, posterior.likelihood.distribution
        row = 0.15
        if "sigma2" in d.dispersion:  # the nodes of the quadrature grow with sigma
            sigma = np.exp(posterior.log_theta(typical)[:, 0] / 2)
            row = 0.4 + 0.7 * float(np.fmin(sigma, 27).mean())
        if d.count is not d:  # the probability of a zero is needed too
            row *= 2.5
        #: The work of scoring one point.
        self.point = _POINT + row * likelihood.y.size
        size = max(likelihood.y.size / _ROWS, 1) * max(likelihood.k_params / _PARAMETERS, 1) ** 3
        self.allowed, self.done = _SMALL_FIT * size * max(chains / 4, 1), 0.0

    def add(self, points: int = 0, calls: float = 1) -> None:
        self.done += points * self.point + calls * _CALL

    def spent(self) -> float:
        return self.done / self.allowed
