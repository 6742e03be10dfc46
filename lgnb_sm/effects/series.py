"""A stationary first-order autoregression, in one series or several."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.effects.base import Effect, Forecast
from lgnb_sm.priors import HALF_T, ScalePrior

_FARTHEST = 12.0  # of the shape, where the correlation is within 1e-10 of its limit


def _gaps(first: Array, second: Array) -> Array:
    """The steps from some places to others, or zero where they are in different series."""
    return np.where(first[:, 0] == second[:, 0], second[:, 1] - first[:, 1], 0)


@dataclass(eq=False)
class AR1(Effect):
    """A row of ``places`` is the number of a series and a whole time. They are sorted.

    Times that were not seen have no level, so a gap costs nothing. The shape sets the correlation
    across ``stride`` steps, of which every gap is a multiple, and so is free of the times' units.
    """

    places: Array
    prior: ScalePrior = HALF_T

    def __post_init__(self) -> None:
        self.size, gaps = len(self.places), _gaps(self.places[:-1], self.places[1:])
        self._earlier = np.flatnonzero(gaps)
        self._lengths, self._length_of = np.unique(gaps[self._earlier], return_inverse=True)
        self.stride = int(np.gcd.reduce(self._lengths))
        #: Even gaps cannot tell the sign of rho.
        self._lowest = -1.0 if self.stride % 2 else 0.0

    @property
    def names(self) -> list[str]:
        return ["sd({})", "rho({})"]

    @cached_property
    def links(self) -> tuple[Array, Array]:
        return self._earlier + 1, self._earlier

    def _correlation(self, theta: Array, gaps: Array) -> Array:
        """Across each of some gaps, along a last axis. It is zero between series."""
        shape = np.tanh(np.clip(theta[..., 1:], -_FARTHEST, _FARTHEST))
        base = shape if self._lowest else (1 + shape) / 2
        sign = np.where((base < 0) & (gaps % 2 == 1), -1.0, 1.0)
        return sign * np.abs(base) ** (gaps / self.stride) * (gaps > 0)

    def precision(self, theta: Array) -> tuple[Array, Array]:
        slope = self._correlation(theta, self._lengths).take(self._length_of, axis=-1)
        left = (1 - slope) * (1 + slope)
        diagonal, gained = np.ones((*theta.shape[:-1], self.size)), slope * slope / left
        for end in self.links:
            diagonal[..., end] += gained
        return np.concatenate([diagonal, -slope / left], axis=-1), -np.log(left).sum(axis=-1)

    def starts(self, sd: float) -> list[Array]:
        strides = np.median(self._lengths[self._length_of]) / self.stride
        bases = np.array([0.7, 0.97, 0.1]) ** (1 / strides)
        shapes = np.append(bases, -0.6) if self._lowest else 2 * bases - 1
        return [np.array([sd, shape]) for shape in np.arctanh(shapes)]

    def report(self, theta: Array) -> Array:
        rho = self._correlation(theta, np.ones(1, int))
        return np.concatenate([np.abs(theta[..., :1]), rho], axis=-1)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf), (self._lowest, 1.0)]

    def log_prior(self, theta: Array) -> Array:
        logit = 2 * theta[..., 1]
        return self.prior.of_log(-2 * np.log(theta[..., 0]))[0] + logit - 2 * softplus(logit)

    @property
    def priors_in_words(self) -> list[str]:
        power = f" for rho**{self.stride}" * (self.stride > 1)
        return [super().priors_in_words[0], f"Uniform({self._lowest:g}, 1){power}"]

    def caution(self, theta: Array) -> str | None:
        across = self._correlation(theta, np.ptp(self.places[:, 1], keepdims=True))[0]
        if abs(across) < 0.99:
            return None
        if self.report(theta)[1] < 0:
            return "has rho at -1, its boundary: it only alternates between odd and even steps"
        return "has rho at 1, its boundary: it is constant within a series, like an intercept"

    def marginal_variance(self, theta: Array) -> Array:
        return np.ones((*theta.shape[:-1], self.size))

    def _around(self, places: Array) -> Array:
        """The known levels that would stand before and after each place, if all were sorted."""
        order = np.lexsort(np.vstack([self.places, places]).T[::-1])
        after, new = np.empty(len(places), int), order >= self.size
        after[order[new] - self.size] = np.cumsum(~new)[new]
        return np.column_stack([after - 1, after]).clip(0, self.size - 1)

    def forecast(self, theta: Array, places: Array) -> Forecast:
        around = self.remembered(("around", places.tobytes()), lambda: self._around(places))
        a = self._correlation(theta, _gaps(self.places[around[:, 0]], places).clip(0))
        b = self._correlation(theta, _gaps(places, self.places[around[:, 1]]).clip(0))
        scale = 1 / (1 - (a * b) ** 2)
        weights = np.column_stack([a * (1 - b * b), b * (1 - a * a)]) * scale[:, None]
        return Forecast(around, weights, (1 - a * a) * (1 - b * b) * scale)

    def draw_unseen(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array
    ) -> Array:
        """A free path through the places and their neighbours, bent to meet the known values."""
        around, weights, _ = self.forecast(theta, places)
        known, at = np.unique(around, return_inverse=True)
        every = np.vstack([self.places[known], places])
        order = np.lexsort(every.T[::-1])
        slope = self._correlation(theta, _gaps(every[order[:-1]], every[order[1:]]))
        noise = np.sqrt(1 - np.append(0, slope) ** 2) * rng.standard_normal(order.size)
        band, path = np.array([np.ones(order.size), np.append(-slope, 0)]), np.empty(order.size)
        path[order] = theta[0] * lapack.dtbtrs(band, noise[:, None], "L")[0][:, 0]
        misses = (values[known, 0] - path[: known.size])[at.reshape(around.shape)]
        return (path[known.size :] + (weights * misses).sum(axis=1))[:, None]
