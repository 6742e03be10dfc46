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

    def __init__(self, posterior: Posterior, chains: int) -> None:
        likelihood = posterior.likelihood
        size = (
            max(likelihood.totals.rows / _ROWS, 1) * max(likelihood.k_params / _PARAMETERS, 1) ** 2
        )
        self.posterior, self.allowed = posterior, _SMALL_FIT * size * max(chains / 4, 1)
        self.done = self._scoring = self._points = 0.0

    def add(self, x: Array, calls: float = 1, times: float = 1) -> None:
        """Count the scoring of the points ``x``, with the overhead of so many ``calls``."""
        likelihood, row = self.posterior.likelihood, np.full(len(x), 0.15)
        d = likelihood.distribution
        if d.has_normal_effect:  # the nodes of the quadrature grow with sigma
            row = 0.4 + 0.6 * np.fmin(np.exp(self.posterior.log_theta(x)[:, 0] / 2), 27)
        # A zero part or a truncation needs up to three more probabilities.
        scoring = _POINT * len(x) + row.sum() * likelihood.totals.rows * (1 if d.count is d else 4)
        self._scoring, self._points = self._scoring + scoring, self._points + len(x)
        self.done += times * (scoring + calls * _CALL)

    @property
    def point(self) -> float:
        """The mean work of scoring one point."""
        return float(self._scoring / self._points)

    def spent(self) -> float:
        return float(self.done / self.allowed)
