"""What a fit knows of the log-means and dispersions: normal approximations, or draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import BLOCK, Array, blocks, procrustes
from lgnb_sm.distributions import LGNB, NB2, Counts
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA
from lgnb_sm.inference.factorization.model import Axes, as_product, log_means, regressors
from lgnb_sm.inference.factorization.normals import Normals, Opposite

_DRAWN_CELLS = 2_000_000  # held at once


class NormalFactors(NamedTuple):
    """Independent normal rows and columns, and ``alpha`` with the sd of its log."""

    row_mean: Array
    row_cov: Array
    column_mean: Array
    column_cov: Array
    alpha: Array
    log_alpha_sd: Array

    def columns(self) -> Normals:
        return Normals(self.column_mean, self.column_cov)

    def axes(self) -> Axes:
        return Axes.of(*as_product(self.row_mean, self.column_mean), self.row_mean.shape[1] - 1)

    def alpha_quantiles(self, levels: Array) -> Array:
        """alpha exp(z sd(log alpha)) at each level, as (level, column)."""
        return self.alpha * np.exp(special.ndtri(levels)[:, None] * self.log_alpha_sd)

    def alpha_spread(self) -> Array:
        return self.log_alpha_sd

    def quantiles(self, rows: Array, levels: Array) -> Array:
        """Of the log-means, shaped (level, row, column)."""
        own = Normals(self.row_mean[rows], self.row_cov[rows])
        mean, variance = Opposite(self.columns()).moments(own)
        return mean + special.ndtri(levels)[:, None, None] * np.sqrt(variance)

    def log_predictive(self, i: Array, j: Array, y: Array) -> Array:
        """For unseen counts. An NB2 whose log-mean is normal is an LGNB."""
        result = np.empty(y.size)
        for at in blocks(y.size, BLOCK // 4):
            row, column = self.row_mean[i[at]], self.column_mean[j[at]]
            first, second = self.row_cov[i[at]], self.column_cov[j[at]]
            variance = np.einsum("cij,cij->c", first[:, 1:, 1:], second[:, 1:, 1:])
            for cov, x in (first, regressors(column)), (second, regressors(row)):
                variance += np.einsum("ci,cij,cj->c", x, cov, x)
            eta = np.vecdot(row, regressors(column)) + column[:, 0] + variance / 2
            result[at] = LGNB().logpmf(Counts(y[at]), eta, variance, self.alpha[j[at]])
        return result

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """One draw of the rows, the columns and ``alpha``."""
        rows, columns = (
            mean + (np.linalg.cholesky(cov) @ rng.standard_normal((*mean.shape, 1)))[..., 0]
            for mean, cov in (self[:2], self[2:4])
        )
        return rows, columns, self.alpha * rng.lognormal(0, self.log_alpha_sd)


class DrawnFactors(NamedTuple):
    """Draws along the first axis."""

    row_draws: Array
    column_draws: Array
    alpha_draws: Array

    def columns(self) -> Normals:
        """The moments of the draws, once they are all turned to face one way."""
        turned, target = self.column_draws.copy(), self.column_draws[0, :, 1:]
        for _ in range(5 if target.size else 0):
            turned[..., 1:] = procrustes(turned[..., 1:], target)
            target = turned[..., 1:].mean(axis=0)
        gap = turned - (mean := turned.mean(axis=0))
        return Normals(mean, np.einsum("dui,duj->uij", gap, gap) / len(gap))

    def axes(self) -> Axes:
        """Of the posterior mean of the log-means."""
        left, right = as_product(self.row_draws, self.column_draws)
        mean, rank = np.tensordot(left, right, ([0, 2], [0, 2])) / len(left), left.shape[2] - 2
        n, p = mean.shape
        return Axes.of(mean, np.eye(p), rank) if p <= n else Axes.of(np.eye(n), mean.T, rank)

    def alpha_quantiles(self, levels: Array) -> Array:
        return np.quantile(self.alpha_draws, levels, axis=0)

    def alpha_spread(self) -> Array:
        return np.log(np.maximum(self.alpha_draws, TINY_ALPHA)).std(axis=0) * self.alpha_draws.any()

    def quantiles(self, rows: Array, levels: Array) -> Array:
        count, width = self.alpha_draws.shape
        pieces = [
            np.quantile(log_means(self.row_draws[:, rows[at]], self.column_draws), levels, axis=0)
            for at in blocks(rows.size, _DRAWN_CELLS // (count * width))
        ]
        return np.concatenate(pieces, axis=1)

    def log_predictive(self, i: Array, j: Array, y: Array) -> Array:
        """log of the mean over the draws of NB2(y; ηᵢⱼ, alphaⱼ), for each cell (i, j)."""
        result, count = np.empty(y.size), len(self.alpha_draws)
        for at in blocks(y.size, 16 * BLOCK // count):
            column = self.column_draws[:, j[at]]
            eta = np.vecdot(self.row_draws[:, i[at]], regressors(column)) + column[..., 0]
            each = NB2().logpmf(Counts(y[at]), eta, self.alpha_draws[:, j[at]])
            result[at] = special.logsumexp(each, axis=0) - np.log(count)
        return result

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        at = rng.integers(len(self.alpha_draws))
        return self.row_draws[at], self.column_draws[at], self.alpha_draws[at]


Uncertainty = NormalFactors | DrawnFactors
