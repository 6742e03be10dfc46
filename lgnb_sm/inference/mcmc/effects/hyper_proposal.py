"""Proposals for a few hyperparameters, learnt from warm-up draws."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced, student_log_density
from lgnb_sm.inference.proposals.independence import lower_root

_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.15, 3.0, 1.3


class HyperProposal:
    """Jumps from a kernel density estimate mixed with a wide t, and correlated random steps.

    Variances that trade off lie on a ridge that is sharply curved in their logs, so they are
    proposed as standard deviations. ``powers`` is 1/2 for the log of a variance, 1 for the log
    of an sd, and 0 for any other coordinate. An offer is NaN if it is out of range.
    ``widen`` stretches the whole proposal, for draws too few to have reached the tails.
    """

    def __init__(self, draws: Array, powers: Array, widen: float = 1.0) -> None:
        (count, self.k), self.draws, self.powers = draws.shape, draws, powers
        w = self._straightened(draws)
        self.mean, covariance = w.mean(axis=0), np.atleast_2d(np.cov(w.T))
        floor = np.diag(covariance) * 10 / count + 1e-8 * np.where(powers, self.mean**2, 1)
        self.root = widen * lower_root(covariance + np.diag(floor))
        self._inverse = np.linalg.inv(self.root).T
        self.bandwidth = 0.2 + 0.1 * self.k
        standard = widen * (w[evenly_spaced(count, 400)] - self.mean) @ self._inverse
        self.kernels = standard * np.sqrt(max(1.1 - self.bandwidth**2, 0.3))
        self._squares = (self.kernels**2).sum(axis=1)

    def _straightened(self, v: Array) -> Array:
        return np.where(self.powers, np.exp(self.powers * v), v)

    def _curved(self, w: Array) -> Array:
        return np.where(self.powers, np.log(w) / self.powers, w)

    def standardised(self, v: Array) -> Array:
        return (self._straightened(v) - self.mean) @ self._inverse

    def spread_out(self, count: int) -> Array:
        """The most central draw, and then each time the one farthest from those before it."""
        z, distance = self.standardised(self.draws), np.inf
        chosen = [(z * z).sum(axis=1).argmin()]
        for _ in range(count - 1):
            distance = np.minimum(distance, ((z - z[chosen[-1]]) ** 2).sum(axis=1))
            chosen.append(np.argmax(distance))
        return self.draws[chosen]

    def log_density(self, v: Array) -> Array:
        """ln((1 - s) mean_j N(z; kernel_j, h² I) + s t(z)) + ln|dw/dv|, up to a constant."""
        z = self.standardised(v)
        square, twice = np.vecdot(z, z), 2 * self.bandwidth**2
        normals = np.exp((2 * z @ self.kernels.T - self._squares - square[:, None]) / twice)
        near = normals.mean(axis=1) / (np.pi * twice) ** (self.k / 2)
        wide = np.exp(student_log_density(square / _WIDE_SCALE**2, _WIDE_DF, self.k))
        mixed = (1 - _WIDE_SHARE) * near + _WIDE_SHARE * wide / _WIDE_SCALE**self.k
        return np.log(mixed) + v @ self.powers

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, self.k))
        near = self.kernels[rng.integers(len(self.kernels), size=count)] + self.bandwidth * noise
        wide = _WIDE_SCALE * noise * np.sqrt(_WIDE_DF / rng.chisquare(_WIDE_DF, (count, 1)))
        w = self.mean + np.where(rng.random((count, 1)) < _WIDE_SHARE, wide, near) @ self.root.T
        return self._curved(w)

    def jump(self, rng: np.random.Generator, v: Array) -> tuple[Array, Array]:
        """An independent offer for each chain, and the log ratio of reverse to forward density."""
        new = self.sample(rng, len(v))
        back, forth = self.log_density(np.concatenate([v, new])).reshape(2, -1)
        return new, back - forth

    def step(self, rng: np.random.Generator, v: Array, scale: float) -> tuple[Array, Array]:
        """The same for a random step."""
        move = scale * rng.standard_normal(v.shape) @ self.root.T
        new = self._curved(self._straightened(v) + move)
        return new, (v - new) @ self.powers
