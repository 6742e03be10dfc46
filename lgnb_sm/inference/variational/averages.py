"""The rows' log-likelihood, averaged over a normal in the coefficients."""

from __future__ import annotations

from functools import partial

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, normal_quadrature
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.tabulation import InterpolationTable

_LARGEST_TABLE = 200_000  # entries, all of which may come to one machine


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
        """Σ w ln p(y | η, φ) over the points, for each row of ``log_theta``."""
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


class _Part:
    """Gauss-Hermite quadrature in each row's log-mean, on a table where that is shorter.

    The part is one of a likelihood of so many ``rows``.
    """

    def __init__(self, likelihood: Likelihood, mean: Array, root: Array, rows: int) -> None:
        self.likelihood = likelihood
        self.sd = np.maximum(spreads(likelihood, root), 1e-3)
        self.widest = float(self.sd.max())
        self.nodes, self.node_weights = normal_quadrature(
            2 if self.widest < 0.05 else 3 if self.widest < 0.4 else 7
        )
        eta = likelihood.designs[0].times(mean) + likelihood.offset + np.outer(self.nodes, self.sd)
        weights = likelihood.weighted(np.broadcast_to(self.node_weights[:, None], eta.shape))
        self.table = table = InterpolationTable.build(
            likelihood.y, eta, min(self.nodes.size * rows // 2, _LARGEST_TABLE)
        )
        if table is None:
            found = np.tile(likelihood.y, self.nodes.size), eta.ravel(), weights.ravel()
        else:
            found = table.y, table.eta, table.gather(weights)
        self.points = Points(likelihood.distribution, *found)

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        """The gradient X' E[g] and the information -X' diag(E[g']) X, of the rows' slopes g."""
        slopes, design = self.points.slopes(log_theta, probabilities), self.likelihood.designs[0]
        slopes = slopes if self.table is None else self.table.interpolate(slopes)
        slopes = self.likelihood.weighted(slopes.reshape(self.nodes.size, -1))
        first = self.node_weights @ slopes
        second = (self.node_weights * self.nodes) @ slopes / self.sd  # Stein's identity
        return design.transposed_times(first), -design.gram(second)


def _merged(a: Points | None, b: Points | None) -> Points | None:
    """All tables lie on one grid, so the weights of equal entries add up."""
    if a is None or b is None:
        return None
    entries, at = np.unique(np.append(a.y + 1j * a.eta, b.y + 1j * b.eta), return_inverse=True)
    weights = np.bincount(at, np.append(a.weights, b.weights))
    merged = Points(a.distribution, entries.real.copy(), entries.imag.copy(), weights)
    return merged if entries.size <= _LARGEST_TABLE else None


class Averages:
    """Over the normal with this mean, and this lower Cholesky factor of its covariance.

    One table of all the rows gives the log-likelihood at any dispersion, without another pass.
    """

    def __init__(self, likelihood: SummedLikelihood, mean: Array, root: Array) -> None:
        build = partial(_Part, mean=mean, root=root, rows=likelihood.totals.rows)
        self._fold = likelihood.prepared(build)
        #: The largest standard deviation of a row's linear predictor.
        self.widest, self._table = self._fold(
            lambda part: (part.widest, part.table and part.points),
            lambda a, b: (max(a[0], b[0]), _merged(a[1], b[1])),
        )

    def loglike(self, log_theta: Array) -> Array:
        """The expected log-likelihood at each of some dispersions."""
        if self._table:
            return self._table.loglike(log_theta)
        return self._fold(lambda part: part.points.loglike(log_theta))

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        """The likelihood's expected gradient and information for the coefficients."""
        return self._fold(lambda part: part.newton_system(log_theta, probabilities))
