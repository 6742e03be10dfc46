"""Follow a density along one coordinate, and sample from the profile found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array

State = TypeVar("State")

_DEPTH = 18.0  # how far the log mass must fall before a walk ends
_FARTHEST = 3000.0


def walk(
    visit: Callable[[float, State], tuple[float, State]],
    origin: float,
    state: State,
    step: float,
    curvature: float = 0.25,
) -> tuple[Array, Array, list[State]]:
    """Evaluate a log-density outwards from ``origin`` until its mass is negligible.

    ``visit`` takes a position and its neighbour's state, and returns the log-density and its own
    state. Steps shrink where the density departs from a straight line by more than ``curvature``,
    and grow geometrically on a plateau. Returns the positions, log-densities and states.
    """
    nodes = {origin: visit(origin, state)}
    peak = nodes[origin][0] + np.log(step)
    for sign in (1, -1):
        here, length, slope = origin, step, None
        while abs(here - origin) < _FARTHEST and len(nodes) < 300:
            value, state = nodes[here]
            there = here + sign * length
            found = visit(there, state)
            change = found[0] - value if np.isfinite(found[0]) else -np.inf
            # Far below the peak the shape matters little.
            allowed = curvature * max(1.0, peak - value - np.log(length) - 2)
            surprise = abs(change - (slope or 0.0) * length) / allowed
            if surprise > 6 and length > step / 64:
                length /= 3
                continue
            if change == -np.inf:
                break
            nodes[there], here, slope = found, there, change / length
            peak = max(peak, found[0] + np.log(length))
            if change < 0 and found[0] + np.log(length) < peak - _DEPTH:
                break
            length *= np.clip(1 / np.sqrt(surprise + 1e-9), 0.6, 1.7)
    positions = sorted(nodes)
    values = np.array([nodes[s][0] for s in positions])
    return np.array(positions), values, [nodes[s][1] for s in positions]


@dataclass(frozen=True, eq=False)
class PiecewiseDensity:
    """A density whose log is linear between nodes, mixed with a little of a Cauchy for safety."""

    nodes: Array
    values: Array
    safety: float = 0.0

    @cached_property
    def _cells(self) -> tuple[Array, Array, float]:
        """Each cell's rise in log-density, the distribution function, and the log total."""
        rise, top = np.diff(self.values), self.values.max()
        higher = np.maximum(self.values[:-1], self.values[1:]) - top
        mass = np.exp(higher) * np.diff(self.nodes) * special.exprel(-np.abs(rise))
        cumulative = np.concatenate([[0], mass.cumsum()])
        return rise, cumulative / cumulative[-1], top + np.log(cumulative[-1])

    @cached_property
    def _cauchy(self) -> tuple[float, float]:
        """The centre and scale of the defensive Cauchy: the median, and q₉₀ - q₁₀."""
        low, middle, high = self.quantile(np.array([0.1, 0.5, 0.9]))
        return middle, high - low

    def quantile(self, level: Array) -> Array:
        """The inverse distribution function. Within a cell, the density is exponential."""
        rise, cumulative, _ = self._cells
        cell = np.clip(np.searchsorted(cumulative, level) - 1, 0, rise.size - 1)
        share = (level - cumulative[cell]) / np.diff(cumulative)[cell]
        tilt = np.where(np.abs(rise[cell]) < 1e-9, 1e-9, np.clip(rise[cell], -700, 700))
        within = np.clip(np.log1p(share * np.expm1(tilt)) / tilt, 0, 1)
        return self.nodes[cell] + within * np.diff(self.nodes)[cell]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        centre, scale = self._cauchy
        wide = centre + scale * rng.standard_cauchy(size)
        return np.where(rng.random(size) < self.safety, wide, self.quantile(rng.random(size)))

    def log_density(self, s: Array) -> Array:
        """log[(1 - safety) f(s) + safety Cauchy(s)], with log f piecewise linear."""
        centre, scale = self._cauchy
        inside = np.interp(s, self.nodes, self.values, left=-np.inf, right=-np.inf) - self._cells[2]
        wide = 1 / (np.pi * scale * (1 + ((s - centre) / scale) ** 2))
        return np.log((1 - self.safety) * np.exp(inside) + self.safety * wide)


def interpolate(nodes: Array, table: Array, s: Array) -> Array:
    """Rows of ``table`` at ``s``: linear between nodes, constant beyond them."""
    position = np.interp(s, nodes, np.arange(nodes.size))
    low = np.fmin(position, max(nodes.size - 2, 0)).astype(np.intp)
    share = (position - low).reshape(-1, *[1] * (table.ndim - 1))
    return table[low] * (1 - share) + table[np.minimum(low + 1, nodes.size - 1)] * share
