"""A cheap stand-in for a likelihood that needs quadrature, to steer the local moves.

The exact likelihood judges where each move ends, so an error here costs only acceptances.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm.distributions import Counts
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.rows import RowsInMemory
from lgnb_sm.inference.tabulation import Table

_STEP = 0.75
_REACH = (-2, 3)  # the ends of a row's stencil, in steps from its cell
_LARGEST_MEAN = 50  # count: the error of a table grows with it


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each row's terms, as polynomials in its log-mean about the value at ``centre``."""

    likelihood: Likelihood
    centre: Array
    table: Table

    @classmethod
    def build(cls, likelihood: Likelihood, centre: Array) -> Surrogate | None:
        """The surrogate about these coefficients, or None where it would save nothing."""
        distribution = likelihood.distribution
        dear = distribution.k_linear == 1 and "sigma2" in distribution.dispersion
        if not (dear and isinstance(likelihood.rows, RowsInMemory)):
            return None
        if likelihood.y.mean() > _LARGEST_MEAN:
            return None
        (eta,) = likelihood.arguments(centre)
        table = Table.build(likelihood.y, eta, eta.size, _STEP)
        return None if table is None else cls(likelihood, centre, table)

    def _positions(self, c: Array) -> Array:
        moves = self.likelihood.designs[0].times((c - self.centre) / _STEP)
        return np.clip(self.table.fraction + moves, *_REACH)

    def log_likelihood(self, c: Array, theta: Array) -> Array:
        """For each chain's coefficients, at dispersions shaped (chain, point, parameter)."""
        likelihood, table = self.likelihood, self.table
        weights = [
            table._replace(fraction=position).gather(likelihood.frequencies)
            for position in self._positions(c)
        ]
        points, counts = theta.reshape(-1, theta.shape[-1]), Counts(table.y)
        values = [
            likelihood.distribution.logpmf(counts, table.eta, *points[some].T[..., None])
            for some in blocks(len(points), BLOCK // table.y.size)
        ]
        return np.einsum("cpe,ce->cp", np.vstack(values).reshape(*theta.shape[:2], -1), weights)

    def force(self, theta: Array) -> Callable[[Array], Array]:
        """The gradient in the coefficients of chains with these dispersion parameters."""
        likelihood, table, (design,) = self.likelihood, self.table, self.likelihood.designs
        eta = np.broadcast_to(table.eta, (len(theta), table.eta.size))
        slopes = likelihood.distribution.linear_slopes(Counts(table.y), eta, *theta.T[..., None])
        cells = Table.polynomials(slopes[1][0], np.arange(table.first.max() + 1))
        powers = np.moveaxis(cells, -1, 0)[::-1].take(table.first, axis=-1)

        def gradient(c: Array) -> Array:
            position = self._positions(c)
            slope = np.zeros(position.shape)
            for coefficient in powers:
                slope *= position
                slope += coefficient
            return design.transposed_times(likelihood.weighted(slope))

        return gradient
