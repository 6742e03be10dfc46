"""What a sampler needs of the rows, and no more: their total log-likelihood, or their slopes.

Slopes only steer a trajectory, whose end is judged by the log-likelihood. So they may be
rounded, which leaves the posterior exact.
"""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import NB2, Counts, Poisson
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA, log_rising
from lgnb_sm.inference.likelihood import Likelihood

_SINGLE_BELOW = 1e6  # counts, for which single precision keeps the slopes close
_PLAIN_LOG_FROM = 1e-3  # alpha, at which log(1 + x) / alpha is good to 1e-13 for each row


class RowTerms:
    """For any distribution.

    ``v`` holds its arguments, shaped (chain, row) or (chain, 1). They may be overwritten.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def total(self, v: list[Array]) -> Array:
        """Σ w log P(y), for each chain."""
        likelihood = self.likelihood
        return likelihood.weighted(likelihood.values(likelihood.distribution.logpmf, v)).sum(axis=1)

    def slopes(self, v: list[Array]) -> Array:
        """w ∂ log P(y) / ∂η, as (predictor, chain, row)."""
        return self.likelihood.linear_slopes(self.likelihood, v)[1]


class _PoissonTerms(RowTerms):
    """Terms in the counts alone are summed once, over the distinct counts."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        values, index = np.unique(likelihood.y, return_inverse=True)
        self.weights, self.weighted_y = likelihood.frequencies, likelihood.weighted(likelihood.y)
        self.distinct, self.times = Counts(values), np.bincount(index, self.weights)
        self.constant = self.times @ self.distinct.log_factorial
        self.rounded_y = likelihood.y.astype(np.float32 if values[-1] < _SINGLE_BELOW else float)

    def _rounded_mean(self, eta: Array) -> Array:
        mean = eta.astype(self.rounded_y.dtype)
        return np.exp(mean, out=mean)

    def total(self, v: list[Array]) -> Array:
        """Σ w (yη - μ - log y!), with μ = exp(η)."""
        return v[0] @ self.weighted_y - np.exp(v[0]) @ self.weights - self.constant

    def slopes(self, v: list[Array]) -> Array:
        """w (y - μ)."""
        v[0][:] = self.rounded_y - self._rounded_mean(v[0])
        return self.likelihood.weighted(v[0])[None]


class _NB2Terms(_PoissonTerms):
    def total(self, v: list[Array]) -> Array:
        """Σ w [yη - (y + 1/alpha) log(1 + alpha μ) + Σ_{k<y} log(1 + k alpha) - log y!]."""
        alpha, kernel = np.maximum(v[1], TINY_ALPHA), v[0] @ self.weighted_y
        logs = np.exp(v[0], out=v[0])
        logs *= alpha
        if alpha.min() > _PLAIN_LOG_FROM:  # it takes half the time
            logs += 1
            np.log(logs, out=logs)
        else:
            np.log1p(logs, out=logs)
        kernel -= logs @ self.weighted_y + logs @ self.weights / alpha[:, 0]
        return kernel + log_rising(self.distinct, alpha)[0] @ self.times - self.constant

    def slopes(self, v: list[Array]) -> Array:
        """w (y - μ) / (1 + alpha μ)."""
        mean = self._rounded_mean(v[0])
        residual = self.rounded_y - mean
        mean *= v[1].astype(mean.dtype)
        mean += 1
        residual /= mean
        v[0][:] = residual
        return self.likelihood.weighted(v[0])[None]


_QUICK: dict[type, type[RowTerms]] = {Poisson: _PoissonTerms, NB2: _NB2Terms}


def row_terms(likelihood: Likelihood) -> RowTerms:
    quick = _QUICK if likelihood.upper is None else {}
    return quick.get(type(likelihood.distribution), RowTerms)(likelihood)
