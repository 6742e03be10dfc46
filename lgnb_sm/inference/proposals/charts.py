"""Coordinates in which a part of a small sample's posterior is close to normal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.independence import LaplaceProposal

_PLATEAU = 3.0  # beyond this the last coordinate is charted by its log


class Chart(Protocol):
    def forward(self, x: Array) -> tuple[Array, Array]:
        """The coordinates of some points, and the log of the map's Jacobian at each."""

    def backward(self, z: Array) -> Array:
        """The points with these coordinates."""


@dataclass(frozen=True, eq=False)
class RidgeChart:
    """Opens a funnel: centres and scales by the Laplace approximation at the last coordinate."""

    laplace: LaplaceProposal

    def forward(self, x: Array) -> tuple[Array, Array]:
        """z = ((x - centre(s)) / scale(s), asinh(s / width)), and log |∂z/∂x|.

        ``s`` is the last coordinate of x, which is (point, coordinate).
        """
        centre, log_scale = self.laplace.frame(x)
        z = np.hstack([(x[:, :-1] - centre) * np.exp(-log_scale), np.arcsinh(x[:, -1:] / _PLATEAU)])
        return z, -log_scale.sum(axis=1) - np.log(np.hypot(x[:, -1], _PLATEAU))

    def backward(self, z: Array) -> Array:
        last = _PLATEAU * np.sinh(z[:, -1:])
        centre, log_scale = self.laplace.frame(last)
        return np.hstack([centre + np.exp(log_scale) * z[:, :-1], last])


@dataclass(frozen=True, eq=False)
class SpikeChart:
    """Straightens the ridge between the intercept and the dispersion, and widens ARD spikes.

    The intercept becomes that of the log-median, which the data fix whatever ``sigma2`` is. The
    ARD coefficients in ``spikes`` come first, on the scale where their prior is nearly flat. The
    other directions are those that ``covariance`` makes independent of them.
    """

    posterior: Posterior
    constant: Array  # the coefficients that give a column of ones
    spikes: Array
    covariance: Array

    @cached_property
    def _rows(self) -> Array:
        """A basis for the coefficients: the spiked ones, then directions uncorrelated with them."""
        rows = self.posterior.coef.ard_rows[self.spikes]
        if not len(rows):
            return np.eye(self.posterior.k_coef)
        return np.vstack([rows, linalg.qr(self.covariance @ rows.T)[0].T[len(rows) :]])

    @cached_property
    def _width(self) -> Array:
        """The scale of each coordinate that goes through ``arcsinh``."""
        widths = np.sqrt(2 * self.posterior.coef.ard_rate[self.spikes])
        return np.append(widths, [_PLATEAU] * bool(self.posterior.reciprocal))

    @cached_property
    def _bent(self) -> list[int]:
        return [*range(self.spikes.size), *[-1] * bool(self.posterior.reciprocal)]

    def _origin(self, x: Array) -> Array:
        """What is taken from ``_rows @ c``. It depends on the dispersion alone."""
        posterior, origin = self.posterior, np.zeros((len(x), self.posterior.k_coef))
        log_theta = posterior.log_theta(x)
        if posterior.likelihood.distribution.has_normal_effect:
            origin += np.exp(log_theta[:, :1]) / 2 * (self._rows @ self.constant)
        if self.spikes.size:
            loading = posterior.coef.ard_loading[self.spikes]
            origin[:, : loading.size] = posterior.shift(log_theta)[:, None] * loading
        return origin

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self._rows)[1])

    def forward(self, x: Array) -> tuple[Array, Array]:
        """z, in which each spike's value v is asinh(v / width), and log |∂z/∂x|."""
        p, z = self.posterior.k_coef, x.copy()
        z[:, :p] = x[:, :p] @ self._rows.T - self._origin(x)
        values = z[:, self._bent]
        z[:, self._bent] = np.arcsinh(values / self._width)
        return z, self._log_volume - np.log(np.hypot(values, self._width)).sum(axis=1)

    def backward(self, z: Array) -> Array:
        p, x = self.posterior.k_coef, z.copy()
        x[:, self._bent] = self._width * np.sinh(z[:, self._bent])
        x[:, :p] = (x[:, :p] + self._origin(x)) @ np.linalg.inv(self._rows).T
        return x
