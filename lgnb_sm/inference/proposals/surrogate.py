"""A cheap stand-in for a likelihood that needs quadrature, to steer the local moves.

The exact likelihood judges where each move ends, so an error here costs only acceptances.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm.distributions import Counts
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.posterior import log_dispersion, to_chart
from lgnb_sm.inference.tabulation import InterpolationTable

_STEP = 0.75
_REACH = (-2, 3)  # the ends of a row's stencil, in steps from its cell
_LARGEST_MEAN = 50  # count: the error of a table grows with it
_SPACING = np.array([1.5, 15.0])  # of the dispersion's chart, times the root of the rows
_CHART_REACH, _KEPT_NUMBERS = 12.0, 1e7


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each row's terms, as polynomials in its log-mean about the value at ``centre``."""

    likelihood: Likelihood
    centre: Array
    table: InterpolationTable
    _known: dict[tuple[float, ...], Array] = field(default_factory=dict, repr=False)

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

    def _at_nodes(self, nodes: list[tuple[float, ...]], spacing: Array) -> Array:
        """The table's log-probabilities and slopes, at some points of a lattice of dispersions."""
        known, table = self._known, self.table
        if len(known) * 2 * table.y.size > _KEPT_NUMBERS:
            known.clear()
        missing = [node for node in nodes if node not in known]
        for some in blocks(len(missing), BLOCK // table.y.size):
            theta = np.exp(log_dispersion(spacing * missing[some]))
            eta = np.broadcast_to(table.eta, (len(theta), table.eta.size))
            value, slopes = self.likelihood.distribution.linear_slopes(
                Counts(table.y), eta, *theta.T[..., None]
            )
            # Chains share the nodes, so one that overflows must not make every chain's sum NaN.
            finite = np.isfinite(value) & np.isfinite(slopes[0])
            terms = (
                np.where(finite, value, np.log(np.finfo(float).tiny)),
                np.where(finite, slopes[0], 0),
            )
            known.update(zip(missing[some], np.stack(terms, axis=1), strict=True))
        return np.array([known[node] for node in nodes])

    def _between_nodes(self, theta: Array) -> tuple[Array, Array]:
        """For each dispersion its share of each node near by, and the tables at those nodes."""
        k = theta.shape[-1]
        spacing = np.minimum(_SPACING[:k] / np.sqrt(self.likelihood.nobs), 0.5)
        position = (
            np.nan_to_num(to_chart(np.log(theta))).clip(-_CHART_REACH, _CHART_REACH) / spacing
        )
        below, corners = np.floor(position), np.array(list(product((0, 1), repeat=k)))[:, None]
        nodes = (below + corners).reshape(-1, k)
        _, first, column = np.unique(nodes @ 1e7 ** np.arange(k), True, True)
        nodes = nodes[first]
        shares = np.zeros((len(theta), len(nodes)))
        shares[np.arange(len(theta)), column.reshape(len(corners), -1)] = np.abs(
            1 - corners - (position - below)
        ).prod(axis=-1)
        return shares, self._at_nodes(list(map(tuple, nodes.tolist())), spacing)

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
