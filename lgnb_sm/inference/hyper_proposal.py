"""Proposals for a few hyperparameters, learnt from warm-up draws."""

from __future__ import annotations

from math import lgamma

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm.inference.proposal import lower_root

_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.1, 3.0, 1.3


class HyperProposal:
    """A kernel density estimate of the draws, mixed with a wide t for the tails."""

    def __init__(self, draws: Array) -> None:
        count, self.k = draws.shape
        self.mean, covariance = draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
        self.root = lower_root(
            covariance + np.diag(np.diag(covariance)) * 10 / count + 1e-6 * np.eye(self.k)
        )
        self._inverse = np.linalg.inv(self.root).T
        self.bandwidth = 0.2 + 0.1 * self.k
        standard = (draws[evenly_spaced(count, 400)] - self.mean) @ self._inverse
        self.kernels = standard * np.sqrt(max(1.1 - self.bandwidth**2, 0.3))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, self.k))
        near = self.kernels[rng.integers(len(self.kernels), size=count)] + self.bandwidth * noise
        wide = _WIDE_SCALE * noise * np.sqrt(_WIDE_DF / rng.chisquare(_WIDE_DF, (count, 1)))
        return self.mean + np.where(rng.random((count, 1)) < _WIDE_SHARE, wide, near) @ self.root.T

    def log_density(self, v: Array) -> Array:
        z, k = (v - self.mean) @ self._inverse, self.k
        square = (z * z).sum(axis=1)
        gaps = square[:, None] - 2 * z @ self.kernels.T + (self.kernels**2).sum(axis=1)
        near = np.exp(gaps / (-2 * self.bandwidth**2)).mean(axis=1) / (2 * self.bandwidth**2) ** (
            k / 2
        )
        spread = _WIDE_DF * _WIDE_SCALE**2
        wide = np.exp(lgamma((_WIDE_DF + k) / 2) - lgamma(_WIDE_DF / 2)) / spread ** (k / 2)
        wide = wide * (1 + square / spread) ** (-(_WIDE_DF + k) / 2)
        return np.log((1 - _WIDE_SHARE) * near + _WIDE_SHARE * wide)
