"""An independence proposal that covers both the peak and the plateau of a posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, student_log_density
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals import laplace
from lgnb_sm.inference.proposals.piecewise import PiecewiseDensity, interpolate

_TEMPER = 0.92
_HEAVY_SHARE, _HEAVY_DF = 0.06, 3.0


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor, nudged if rounding has cost the matrix its definiteness."""
    return np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))


@dataclass(frozen=True, eq=False)
class LaplaceProposal:
    """The last coordinate from a tabulated marginal, and the rest from a mixture of two t laws.

    The centre and the scale of each coordinate follow the last one. The correlations
    (``root``) are shared. With no dispersion parameter, no coordinate is tabulated.
    """

    marginal: PiecewiseDensity | None
    centres: Array
    log_scales: Array
    root: Array
    information: Array

    @classmethod
    def fit(cls, posterior: Posterior, estimate: Array) -> LaplaceProposal:
        """Build the proposal from Laplace approximations."""
        peak = laplace.mode(posterior, estimate)
        marginal, slices, shares, k = None, [peak], np.ones(1), peak.x.size
        if posterior.reciprocal:
            nodes, values, slices = laplace.profile(posterior, peak)
            marginal, k = PiecewiseDensity(nodes, _TEMPER * values, safety=0.01), k - 1
            shares = special.softmax(values + np.log(np.gradient(nodes)))
        scales = np.sqrt([np.diag(part.covariance)[:k] for part in slices])
        correlation, information = np.zeros((k, k)), np.zeros_like(peak.information)
        for part, scale, share in zip(slices, scales, shares, strict=True):
            correlation += share * part.covariance[:k, :k] / scale / scale[:, None]
            information += share * part.information
        centres = np.array([part.x[:k] for part in slices])
        return cls(marginal, centres, np.log(scales), lower_root(correlation), information)

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    @property
    def _light_df(self) -> float:
        return 20.0 + 4 * len(self.root)

    def frame(self, x: Array) -> tuple[Array, Array]:
        """The centre and log-scale of the other coordinates, given the last column of ``x``."""
        k = len(self.root)
        if self.marginal is None:
            return self.centres, self.log_scales
        both = interpolate(
            self.marginal.nodes, np.hstack([self.centres, self.log_scales]), x[:, -1]
        )
        return both[:, :k], both[:, k:]

    def sample(self, rng: np.random.Generator, size: int, inflation: float = 1.0) -> Array:
        """Draws shaped (size, parameter), with their spread multiplied by ``inflation``."""
        k = len(self.root)
        last = (
            np.empty((size, 0))
            if self.marginal is None
            else self.marginal.sample(rng, size)[:, None]
        )
        df = np.where(rng.random(size) < _HEAVY_SHARE, _HEAVY_DF, self._light_df)
        z = rng.standard_normal((size, k)) * np.sqrt(df / rng.chisquare(df))[:, None]
        centre, log_scale = self.frame(last)
        return np.hstack([centre + inflation * np.exp(log_scale) * (z @ self.root.T), last])

    def _standardize(self, x: Array) -> tuple[Array, Array]:
        """inverse(root) (x - centre) / scale, and the log of that scale."""
        centre, log_scale = self.frame(x)
        residual = (x[:, : len(self.root)] - centre) * np.exp(-log_scale)
        return residual @ self._inverse_root.T, log_scale

    def log_density(self, x: Array) -> Array:
        """That of a mixture of a light and a heavy t, given the last coordinate, times its own."""
        z, log_scale = self._standardize(x)
        k, square = z.shape[1], (z * z).sum(axis=1)
        light = np.log1p(-_HEAVY_SHARE) + student_log_density(square, self._light_df, k)
        heavy = np.log(_HEAVY_SHARE) + student_log_density(square, _HEAVY_DF, k)
        total = np.logaddexp(light, heavy) - log_scale.sum(axis=1) - self._log_volume
        return total if self.marginal is None else total + self.marginal.log_density(x[:, -1])

    def after(self, first: int) -> LaplaceProposal:
        """The proposal for the coordinates from ``first`` on, if one of them is tabulated."""
        root = lower_root(self.root[first:] @ self.root[first:].T)
        centres, log_scales = self.centres[:, first:], self.log_scales[:, first:]
        return replace(self, centres=centres, log_scales=log_scales, root=root)

    def refit(self, x: Array, weights: Array, effective: float) -> LaplaceProposal:
        """Move towards the mean and covariance of weighted draws, as far as their number allows."""
        z, k = self._standardize(x)[0], len(self.root)
        mean = weights @ z
        covariance = ((z - mean).T * weights) @ (z - mean)
        mean *= max(0.0, 1 - k / effective / (mean @ mean))
        excess = covariance - np.eye(k)
        trust = max(0.0, 1 - k * (k + 1) / effective / (excess * excess).sum())
        return replace(
            self,
            centres=self.centres + np.exp(self.log_scales) * (self.root @ mean),
            root=self.root @ lower_root(np.eye(k) + min(trust, 0.9) * excess),
        )
