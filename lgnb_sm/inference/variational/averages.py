"""The rows' log-likelihood, averaged over a normal in the coefficients."""

from __future__ import annotations

from functools import singledispatch
from typing import Protocol

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, normal_quadrature
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.tabulation import Table


class Averages(Protocol):
    #: The largest standard deviation of a row's linear predictor.
    widest: float

    def loglike(self, log_theta: Array) -> Array:
        """The expected log-likelihood at each of some dispersions."""

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        """The likelihood's expected gradient and information for the coefficients."""


def _batches(log_theta: Array, counts: Counts) -> list[Array]:
    """Grid points by the first dispersion parameter, as neighbours need the same quadrature."""
    order = np.argsort(log_theta[:, 0])
    return [order[cells] for cells in blocks(order.size, min(BLOCK // counts.y.size, 16))]


class Points:
    """Pairs of a count and a log-mean, with weights."""

    def __init__(self, distribution: Distribution, y: Array, eta: Array, weights: Array) -> None:
        self.distribution, self.y, self.eta, self.weights = distribution, y, eta, weights
        self.blocks = [(rows, Counts(y[rows])) for rows in blocks(y.size, BLOCK)]

    def loglike(self, log_theta: Array) -> Array:
        total, logpmf = np.zeros(len(log_theta)), self.distribution.logpmf
        for rows, counts in self.blocks:
            for cells in _batches(log_theta, counts):
                theta = np.exp(log_theta[cells]).T[..., None]
                total[cells] += logpmf(counts, self.eta[rows], *theta) @ self.weights[rows]
        return total

    def slopes(self, log_theta: Array, probabilities: Array) -> Array:
        """Each pair's unweighted slope in its log-mean, averaged over the dispersion."""
        slopes = np.zeros(self.eta.size)
        for rows, counts in self.blocks:
            for cells in _batches(log_theta, counts):
                theta = np.exp(log_theta[cells]).T[..., None]
                found = self.distribution.linear_slopes(counts, self.eta[rows], *theta)[1]
                slopes[rows] += probabilities[cells] @ found[0]
        return slopes


def spreads(likelihood: Likelihood, root: Array) -> Array:
    """The standard deviation of each row's linear predictor."""
    design = likelihood.designs[0]
    return np.concatenate(
        [
            np.linalg.norm(design.take(rows).times(root.T), axis=0)
            for rows in blocks(len(design), BLOCK)
        ]
    )


class InMemory:
    """By quadrature in each row, on a table where that is shorter.

    For some of a model's rows, ``widest`` is that of all, and ``most`` bounds their table.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        mean: Array,
        root: Array,
        widest: float | None = None,
        most: int | None = None,
    ) -> None:
        self.likelihood, sd = likelihood, spreads(likelihood, root)
        self.sd = np.maximum(sd, 1e-3)
        self.widest = float(self.sd.max()) if widest is None else widest
        self.nodes, self.node_weights = normal_quadrature(
            2 if self.widest < 0.05 else 3 if self.widest < 0.4 else 7
        )
        eta = likelihood.designs[0].times(mean) + likelihood.offset + np.outer(self.nodes, self.sd)
        weights = likelihood.weighted(np.broadcast_to(self.node_weights[:, None], eta.shape))
        self.table = table = Table.build(likelihood.y, eta, eta.size // 2 if most is None else most)
        if table is None:
            found = np.tile(likelihood.y, self.nodes.size), eta.ravel(), weights.ravel()
        else:
            found = table.y, table.eta, table.gather(weights)
        self.points = Points(likelihood.distribution, *found)

    def loglike(self, log_theta: Array) -> Array:
        return self.points.loglike(log_theta)

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        slopes, design = self.points.slopes(log_theta, probabilities), self.likelihood.designs[0]
        slopes = slopes if self.table is None else self.table.interpolate(slopes)
        slopes = self.likelihood.weighted(slopes.reshape(self.nodes.size, -1))
        first = self.node_weights @ slopes
        second = (self.node_weights * self.nodes) @ slopes / self.sd  # Stein's identity
        return design.transposed_times(first), -design.gram(second)


@singledispatch
def of(likelihood: Likelihood, mean: Array, root: Array) -> Averages:
    """For the normal with this mean, and this lower Cholesky factor of its covariance."""
    return InMemory(likelihood, mean, root)
