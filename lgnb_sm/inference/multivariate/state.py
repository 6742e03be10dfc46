"""The chains' state, and its density with the factors kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA, log_rising, nb2_kernel
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters
from lgnb_sm.inference.multivariate.posterior import JointPrior, anchor_powers


class AugmentedState(NamedTuple):
    """Chains run along the first axis. ``z`` is shaped (chain, factor, row)."""

    point: Parameters
    z: Array


class Augmented:
    """The posterior of the parameters and the factors. Arrays are shaped (outcome, row)."""

    def __init__(
        self, likelihood: JointLikelihood, prior: JointPrior, layout: Layout, constant: Array
    ) -> None:
        """``constant`` holds the coefficients that give a column of ones, or zeros if none do."""
        self.constant = constant
        self.likelihood, self.prior, self.layout = likelihood, prior, layout
        self.y, self.seen, self.offset, self.x = (
            np.ascontiguousarray(part.T, float)
            for part in (likelihood.y, likelihood.seen, likelihood.offset, likelihood.design.matrix)
        )
        self.complete, self.powers = bool(likelihood.seen.all()), anchor_powers(layout)
        self.diagonal = (..., layout.anchors[:-1], np.arange(layout.rank - 1))
        # Each outcome's distinct counts, end to end, and how often it has each.
        values, times = zip(*(np.unique(y, return_counts=True) for y in self.y), strict=True)
        self.values = Counts(np.concatenate(values))
        self.owner = np.repeat(np.arange(len(values)), list(map(len, values)))
        self.times = np.concatenate(times)[:, None] * np.eye(len(values))[self.owner]

    def centre(self, point: Parameters) -> Array:
        """Xβ + offset - σ²/2: the log-means without the factors, as (..., outcome, row)."""
        return point.coef @ self.x + (self.offset - point.sigma2[..., None] / 2)

    def eta(self, state: AugmentedState, j: int | slice = slice(None)) -> Array:
        """The log-means of all the outcomes, or of one."""
        at, point = slice(j, j + 1) if isinstance(j, int) else j, state.point
        eta = point.coef[:, at] @ self.x + point.loadings[:, at] @ state.z
        eta += self.offset[at] - point.sigma2[:, at, None] / 2
        return eta[:, 0] if isinstance(j, int) else eta

    def anchored(self, state: AugmentedState) -> AugmentedState:
        """The same log-means, as (L R)(R' z) for the R that makes the anchors' rows a triangle."""
        turn = self.layout.rotation(state.point.loadings)
        loadings = state.point.loadings @ turn * self.layout.free
        return AugmentedState(
            state.point._replace(loadings=loadings), turn.swapaxes(1, 2) @ state.z
        )

    def rising(self, alpha: Array) -> Array:
        """The part of each outcome's log-likelihood that depends on ``alpha`` alone."""
        return log_rising(self.values, np.maximum(alpha, TINY_ALPHA)[:, self.owner])[0] @ self.times

    def log_density(self, state: AugmentedState) -> Array:
        """On anchored loadings, and the square root of ``alpha``."""
        point = state.point
        terms = nb2_kernel(self.y, self.eta(state), point.alpha[..., None])
        total = (terms if self.complete else terms * self.seen).sum(axis=2)
        total += self.prior.by_outcome(point)
        if self.prior.r is not None:
            log_r = -np.log(point.alpha)
            total += self.rising(point.alpha) + self.prior.r.of_log(log_r)[0] + log_r / 2
        volume = np.log(np.abs(point.loadings[self.diagonal])) @ self.powers[:-1]
        return total.sum(axis=1) + volume - np.einsum("ckn,ckn->c", state.z, state.z) / 2
