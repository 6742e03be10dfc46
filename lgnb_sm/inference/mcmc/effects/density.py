"""The joint density of coefficients, Gaussian effects and their hyperparameters.

A hyperparameter vector holds the dispersion chart, with any ratio stretched by ``sinh`` so that
its plateau is within reach, and then each effect's ``log(tau)`` and the logit of its ``rho``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.distributions import Counts
from lgnb_sm.effects.areas import Field
from lgnb_sm.inference.algebra.cholesky import Pattern
from lgnb_sm.inference.posterior import Posterior, log_dispersion
from lgnb_sm.priors import ScalePrior

_FARTHEST_LOGIT = 25.0


@dataclass(frozen=True, eq=False)
class Block:
    """One kind of effect: its field, each row's level, and the priors of ``tau`` and ``rho``."""

    field: Field
    codes: Array
    tau: ScalePrior
    rho: tuple[float, float] | None


class Hyper(NamedTuple):
    """What follows from the hyperparameters of each chain."""

    v: Array
    log_theta: Array
    reported: Array  # each effect's tau and rho
    multipliers: Array  # of the stacked bases
    log_density: Array  # their prior, and the effects' normalising constant


class LatentModel:
    """Effects are held in the order of ``pattern``."""

    def __init__(self, posterior: Posterior, blocks: list[Block]) -> None:
        self.posterior, self.blocks, likelihood = posterior, blocks, posterior.likelihood
        self.design, self.counts = likelihood.designs[0], Counts(likelihood.y)
        self.k_theta, n = len(posterior.reciprocal), likelihood.y.size
        sizes = [block.field.size for block in blocks]
        self.size, starts = sum(sizes), np.cumsum([0, *sizes])
        bases = [
            sparse.block_diag(
                [base if j == i else sparse.csr_array((m, m)) for j, m in enumerate(sizes)], "csr"
            )
            for i, block in enumerate(blocks)
            for base in block.field.bases
        ]
        levels = np.array(
            [block.codes + start for block, start in zip(blocks, starts, strict=False)]
        )
        rows = np.tile(np.arange(n), len(blocks))
        incidence = sparse.csr_array((np.ones(rows.size), (levels.ravel(), rows)), (self.size, n))
        self.pattern = pattern = Pattern(sum(map(abs, bases)) + incidence @ incidence.T)
        self.position = np.argsort(pattern.order)
        self.levels, self.incidence = self.position[levels], incidence[pattern.order]
        bases = [sparse.csr_array(base)[pattern.order][:, pattern.order] for base in bases]
        self.stacked = sparse.vstack(bases, format="csr")
        self.base_entries = np.array([base[pattern.rows, pattern.columns] for base in bases])
        #: From row weights to the entries of the effects' information.
        self.to_entries = (self.incidence[pattern.rows] * self.incidence[pattern.columns]).tocsr()
        #: The ARD priors that move with the dispersion.
        self.loaded = posterior.coef.ard_loading != 0

    @property
    def powers(self) -> Array:
        """For each hyperparameter, the multiple of it that is the log of an sd; otherwise zero."""
        effects = [power for block in self.blocks for power in (-0.5, 0.0)[: 1 + bool(block.rho)]]
        return np.array([0.5, 0.0][: self.k_theta] + effects)

    def hyper(self, v: Array) -> Hyper:
        chart, total = v[:, : self.k_theta], np.zeros(len(v))
        if self.k_theta == 2:
            total += np.log(np.cosh(chart[:, 1]))
            chart = np.column_stack([chart[:, 0], np.sinh(chart[:, 1])])
        log_theta, columns = log_dispersion(chart), iter(v.T[self.k_theta :])
        total += self.posterior.dispersion_prior(log_theta)
        reported, multipliers = [], []
        for block in self.blocks:
            log_tau = next(columns)
            reported.append(tau := np.exp(log_tau))
            multipliers.append(tau)
            total += block.tau.of_log(log_tau)[0] + block.field.size / 2 * log_tau
            if block.rho is not None:
                logit, (low, high) = next(columns), block.rho
                reported.append(rho := low + (high - low) * special.expit(logit))
                multipliers += [tau * rho**j for j in range(1, len(block.field.bases))]
                total += block.field.log_det(rho) / 2 + logit - 2 * softplus(logit)
                total[np.abs(logit) > _FARTHEST_LOGIT] = -np.inf
        return Hyper(v, log_theta, np.array(reported).T, np.array(multipliers).T, total)

    def predictor(self, c: Array, u: Array) -> Array:
        eta = c @ self.design.T + self.posterior.likelihood.offset
        for level in self.levels:
            eta += u.take(level, axis=1)
        return eta

    def slopes(self, eta: Array, log_theta: Array) -> tuple[Array, Array]:
        """Each row's weighted log-probability, and its derivative in the log-mean."""
        likelihood = self.posterior.likelihood
        theta = np.exp(log_theta).T[..., None]
        value, slope = likelihood.distribution.linear_slopes(self.counts, eta, *theta)
        return likelihood.weighted(value), likelihood.weighted(slope[0])

    def density(
        self, hyper: Hyper, ard: Array, c: Array, u: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The log joint density, the log-likelihood, and the gradients in ``c`` and ``u``.

        An ARD precision of zero stands for one that is integrated out.
        """
        coef = self.posterior.coef
        value, slope = self.slopes(self.predictor(c, u), hyper.log_theta)
        products = (self.stacked @ u.T).reshape(-1, self.size, len(u))
        pull = np.einsum("kmc,ck->cm", products, hyper.multipliers)
        loglike, by_c = value.sum(axis=1), slope @ self.design
        total = loglike + hyper.log_density - (pull * u).sum(axis=1) / 2
        if coef.normal_centre.size:
            normal, gradient = coef.normal_part(c)
            total, by_c = total + normal, by_c + gradient
        if coef.ard_rate.size:
            values = coef.ard_values(c, self.posterior.shift(hyper.log_theta))
            total += np.where(ard, -ard * values**2 / 2, coef.ard_part(values)).sum(axis=1)
            by_c -= (np.where(ard, ard, coef.ard_precision(values)) * values) @ coef.ard_rows
        by_u = (self.incidence @ slope.T).T - pull
        return np.where(np.isfinite(total), total, -np.inf), loglike, by_c, by_u
