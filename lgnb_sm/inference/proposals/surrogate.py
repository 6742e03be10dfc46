"""A cheap stand-in for a likelihood that needs quadrature, to steer the local moves.

The exact likelihood judges where each move ends, so an error here costs only acceptances.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm.distributions import Counts
from lgnb_sm.inference.lattice import Lattice
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.posterior import log_dispersion, to_chart
from lgnb_sm.inference.tabulation import InterpolationTable

_STEP = 0.75
_REACH = (-2, 3)  # the ends of a row's stencil, in steps from its cell
_LARGEST_MEAN = 50  # count: the error of a table grows with it
_SPACING = np.array([1.5, 15.0])  # of the dispersion's chart, times the root of the rows
_CHART_REACH = 12.0


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each row's terms, as polynomials in its log-mean about the value at ``centre``."""

    likelihood: Likelihood
    centre: Array
    table: InterpolationTable

    @classmethod
    def build(cls, likelihood: SummedLikelihood, centre: Array) -> Surrogate | None:
        """The surrogate about these coefficients, or None where it would save nothing."""
        if not (likelihood.repays_tables and isinstance(likelihood, Likelihood)):
            return None
        if likelihood.y.mean() > _LARGEST_MEAN:
            return None
        (eta,) = likelihood.arguments(centre)
        table = InterpolationTable.build(likelihood.y, eta, eta.size, _STEP)
        return None if table is None else cls(likelihood, centre, table)

    def _positions(self, c: Array) -> Array:
        moves = self.likelihood.designs[0].times((c - self.centre) / _STEP)
        return np.clip(self.table.fraction + moves, *_REACH)

    @cached_property
    def _spacing(self) -> Array:
        k = len(self.likelihood.distribution.dispersion)
        return np.minimum(_SPACING[:k] / np.sqrt(self.likelihood.nobs), 0.5)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._at_nodes)

    def _at_nodes(self, nodes: Array) -> Iterator[Array]:
        """The table's log-probabilities and slopes, (2, entry), at each of some dispersions."""
        table, d = self.table, self.likelihood.distribution
        for some in blocks(len(nodes), BLOCK // table.y.size):
            theta = np.exp(log_dispersion(self._spacing * nodes[some]))
            eta = np.broadcast_to(table.eta, (len(theta), table.eta.size))
            value, (slope,) = d.linear_slopes(Counts(table.y), eta, *theta.T[..., None])
            # Chains share the nodes, so one that overflows must not make every chain's sum NaN.
            lost = ~np.isfinite(value + slope)
            value[lost], slope[lost] = np.log(np.finfo(float).tiny), 0
            yield from np.stack([value, slope], axis=1)

    def _between_nodes(self, theta: Array) -> tuple[Array, Array]:
        """For each dispersion its share of each node near by, and the tables at those nodes."""
        chart = np.nan_to_num(to_chart(np.log(theta))).clip(-_CHART_REACH, _CHART_REACH)
        return self._lattice.around(chart / self._spacing)

    def log_likelihood(self, c: Array, theta: Array) -> Array:
        """For each chain's coefficients, at dispersions shaped (chain, point, parameter)."""
        weights = [
            self.table._replace(fraction=position).gather(self.likelihood.frequencies)
            for position in self._positions(c)
        ]
        shares, tables = self._between_nodes(theta.reshape(-1, theta.shape[-1]))
        at_nodes = np.array(weights) @ tables[:, 0].T
        return np.vecdot(shares.reshape(*theta.shape[:2], -1), at_nodes[:, None])

    def force(self, theta: Array) -> Callable[[Array], Array]:
        """The gradient in the coefficients of chains with these dispersion parameters."""
        likelihood, table, (design,) = self.likelihood, self.table, self.likelihood.designs
        shares, tables = self._between_nodes(theta)
        cells = InterpolationTable.polynomials(
            shares @ tables[:, 1], np.arange(table.first.max() + 1)
        )
        powers = np.moveaxis(cells, -1, 0)[::-1].take(table.first, axis=-1)

        def gradient(c: Array) -> Array:
            position = self._positions(c)
            slope = np.zeros(position.shape)
            for coefficient in powers:
                slope *= position
                slope += coefficient
            return design.transposed_times(likelihood.weighted(slope))

        return gradient
