"""Stationary Gaussian processes on places with a few coordinates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, sparse, spatial
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial.distance import cdist

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Effect, Forecast
from lgnb_sm.effects.neighbours import Correlation, Regressions, coarse_to_fine, nearest_before
from lgnb_sm.priors import HALF_T, ScalePrior

_SHAPES = -25.0, 10.0  # the logs of the shortest and the longest range, over the extent
JOINT_UP_TO = 1500  # unseen places that an exact process draws exactly
KRIGED_FROM = 30  # neighbours, at the least


class Kernel(NamedTuple):
    """The correlation at a distance in ranges.

    A share ``jitter`` of the variance is independent between places. Without it a smooth
    process has no precision matrix that floating point can hold.
    """

    correlation: Correlation
    jitter: float


#: A Matérn kernel is g(s) e⁻ˢ, at s = rate * distance. These are the rate and g's coefficients.
MATERN = {"matern32": (3**0.5, (1.0, 1.0)), "matern52": (5**0.5, (1.0, 1.0, 1 / 3))}


def _matern(rate: float, coefficients: tuple[float, ...]) -> Correlation:
    """The correlation p(rate d) exp(-rate d) at a distance d, for the polynomial p."""
    return lambda d: polynomial.polyval(rate * d, coefficients) * np.exp(-rate * d)


KERNELS = {
    "exponential": Kernel(lambda d: np.exp(-d), 1e-7),
    "matern32": Kernel(_matern(*MATERN["matern32"]), 1e-5),
    "matern52": Kernel(_matern(*MATERN["matern52"]), 1e-5),
    "gaussian": Kernel(lambda d: np.exp(-d * d), 1e-5),
}


@dataclass(eq=False)
class Field(Effect):
    """A level for each row of ``places``. The shape is the log of the range over their extent."""

    places: Array
    kernel: str
    prior: ScalePrior = HALF_T

    def __post_init__(self) -> None:
        self.size, self._centre = len(self.places), self.places.mean(axis=0)
        #: Twice the distance from the centre to the farthest place.
        self.extent = 2 * float(np.linalg.norm(self.places - self._centre, axis=1).max())
        self.points = self._standard(self.places)

    def _standard(self, places: Array) -> Array:
        return (places - self._centre) / self.extent

    @property
    def names(self) -> list[str]:
        return ["sd({})", "range({})"]

    def _in_ranges(self, shape: float, distances: Array) -> Array:
        """Standard distances over the range."""
        return distances * np.exp(-np.clip(shape, *_SHAPES))

    def _correlation(self, shape: float, distances: Array) -> Array:
        """Between different places. The cap keeps subnormal numbers, which are slow, away."""
        kernel, ranges = KERNELS[self.kernel], self._in_ranges(shape, distances)
        found = kernel.correlation(np.minimum(ranges, 50))
        return np.where(found < 1e-20, 0, (1 - kernel.jitter) * found)

    @abstractmethod
    def _precision(self, shape: float) -> tuple[Array, float]: ...

    def precision(self, theta: Array) -> tuple[Array, Array]:
        shapes, batch = np.nan_to_num(theta[..., 1]).ravel().tolist(), theta.shape[:-1]
        found = [self.remembered(shape, partial(self._precision, shape)) for shape in shapes]
        entries, log_det = map(np.array, zip(*found, strict=True))
        return entries.reshape(*batch, -1), log_det.reshape(batch)

    @cached_property
    def _spacing(self) -> Array:
        """The usual distance to the nearest other place."""
        return np.median(spatial.KDTree(self.points).query(self.points, [2])[0], axis=0)

    @cached_property
    def shape_prior(self) -> tuple[float, float]:
        """Its mean and sd. Two sds each way reach the places' usual spacing, and their extent."""
        low = float(np.log(np.clip(self._spacing[0], 1e-8, 0.1)))
        return low / 2, -low / 4

    def starts(self, sd: float) -> list[Array]:
        mean, spread = self.shape_prior
        return [np.array([sd, mean + z * spread]) for z in (0, -1.5, 1.5)]

    def report(self, theta: Array) -> Array:
        ranges = self.extent * np.exp(np.clip(theta[..., 1], *_SHAPES))
        return np.stack([np.abs(theta[..., 0]), ranges], axis=-1)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf)] * 2

    def log_prior(self, theta: Array) -> Array:
        mean, spread = self.shape_prior
        z = (theta[..., 1] - mean) / spread
        return self.prior.of_log(-2 * np.log(theta[..., 0]))[0] - z * z / 2

    @property
    def priors_in_words(self) -> list[str]:
        low = self.extent * np.exp(2 * self.shape_prior[0])
        return [super().priors_in_words[0], f"lognormal (95% in {low:.3g} to {self.extent:.3g})"]

    def caution(self, theta: Array) -> str | None:
        if self._correlation(theta[1], self._spacing)[0] < 0.05:
            return "has a range below the places' spacing, so it acts as independent noise"
        if theta[1] > np.log(2):
            return (
                "has a range far beyond the places, so it acts as a trend, and its sd, its range "
                "and the intercept are poorly determined"
            )
        return None

    def marginal_variance(self, theta: Array) -> Array:
        return np.ones((*theta.shape[:-1], self.size))

    def _sequence(self, places: Array, count: int) -> Regressions:
        """Unseen places in turn, each on its nearest among the known ones and those before it."""
        new, known = self._standard(places), len(self.points)
        order = np.append(np.arange(known), known + coarse_to_fine(new))
        points = np.vstack([self.points, new])
        near = nearest_before(points[order], count, known)
        return Regressions(points, order[known:], np.where(near < 0, -1, order[near]))

    def _draw_in_turn(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array, count: int
    ) -> Array:
        """A joint draw at new places: u = B u + noise, for each one's regression on neighbours."""
        key, correlation = places.tobytes(), partial(self._correlation, theta[1])
        turns = self.remembered(("turns", key), lambda: self._sequence(places, count))
        weights, variance = self.remembered(
            ("weights", theta[1], key), lambda: turns.solve(correlation)
        )
        rows, columns = np.arange(len(places)).repeat(count), turns.neighbours.clip(0).ravel()
        slopes = sparse.csr_array((weights.ravel(), (rows, columns)), (len(places), turns.size))
        noise = theta[0] * np.sqrt(variance) * rng.standard_normal(len(places))
        system = sparse.eye_array(len(places)) - slopes[:, turns.targets]
        known = slice(len(self.points))
        drawn = spsolve_triangular(system.tocsr(), slopes[:, known] @ values[known, 0] + noise)
        return drawn[np.argsort(turns.targets), None]


class ExactField(Field):
    """With a dense precision."""

    @cached_property
    def links(self) -> tuple[Array, Array]:
        rows, columns = np.tril_indices(self.size, -1)
        return rows, columns

    @cached_property
    def _distances(self) -> Array:
        return cdist(self.points, self.points)[self.links]

    @cached_property
    def _flat(self) -> Array:
        """Where the entries of ``precision`` lie in the matrix."""
        rows, columns = self.links
        return np.append(np.arange(self.size) * (self.size + 1), rows * self.size + columns)

    def _root(self, shape: float) -> Array:
        """The upper Cholesky factor of the correlations."""
        matrix = np.eye(self.size)
        matrix.reshape(-1)[self._flat[self.size :]] = self._correlation(shape, self._distances)
        return lapack.dpotrf(matrix.T, overwrite_a=1)[0]

    def _precision(self, shape: float) -> tuple[Array, float]:
        """The entries of R⁻¹ and log |R⁻¹|, for the places' correlations R."""
        root = self._root(shape)
        return lapack.dpotri(root)[0].T.take(self._flat), -2 * np.log(root.diagonal()).sum()

    def _kriging(self, shape: float, places: Array) -> tuple[Array, Array]:
        """The weights, and a matrix whose rows' products are the covariance that they explain."""
        distances = self.remembered(
            ("distances", places.tobytes()), lambda: cdist(self._standard(places), self.points)
        )
        inverse = lapack.dtrtri(self._root(shape))[0]
        explained = self._correlation(shape, distances) @ inverse
        return explained @ inverse.T, explained

    def forecast(self, theta: Array, places: Array) -> Forecast:
        weights, explained = self._kriging(theta[1], places)
        variance = np.maximum(1 - np.einsum("ij,ij->i", explained, explained), 0)
        return Forecast(np.broadcast_to(np.arange(self.size), weights.shape), weights, variance)

    def _joint(self, shape: float, places: Array) -> tuple[Array, Array]:
        """The weights, and a root of the covariance that is left."""
        (weights, explained), new = self._kriging(shape, places), self._standard(places)
        covariance = self._correlation(shape, cdist(new, new))
        np.fill_diagonal(covariance, 1)
        return weights, linalg.cholesky(covariance - explained @ explained.T, lower=True)

    def draw_unseen(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array
    ) -> Array:
        if len(places) > JOINT_UP_TO:
            return self._draw_in_turn(rng, theta, values, places, 2 * KRIGED_FROM)
        weights, root = self.remembered(
            ("joint", theta[1], places.tobytes()), lambda: self._joint(theta[1], places)
        )
        return weights @ values + theta[0] * root @ rng.standard_normal((len(places), 1))


@dataclass(eq=False)
class NeighbourField(Field):
    """With a sparse precision: coarse to fine, each place depends on a few ``neighbours``."""

    neighbours: int = 20

    @cached_property
    def _regressions(self) -> Regressions:
        """Vecchia's (1988) order of the places, with each one's nearest earlier neighbours."""
        # Rounding settles ties, as on a grid, in the same way whatever the units.
        points = self.points.round(9)
        chain = self.neighbours == 1 and points.shape[1] == 1
        order = np.argsort(self.points[:, 0]) if chain else coarse_to_fine(points)
        near = nearest_before(points[order], self.neighbours)
        return Regressions(self.points, order, np.where(near < 0, -1, order[near]))

    @property
    def links(self) -> tuple[Array, Array]:
        return self._regressions.pairs

    def _precision(self, shape: float) -> tuple[Array, float]:
        return self._regressions.precision(partial(self._correlation, shape))

    def rough(self) -> Effect | None:
        """With a quarter of the neighbours, a factor takes about a tenth of the time."""
        fewer = self.neighbours // 4
        return replace(self, neighbours=fewer) if fewer > self.points.shape[1] else None

    def _nearest(self, places: Array) -> Regressions:
        """The regressions of new places on their nearest fitted ones."""
        new, count = self._standard(places), min(max(self.neighbours, KRIGED_FROM), self.size)
        near = spatial.KDTree(self.points).query(new, range(1, count + 1))[1]
        if new.shape[1] == 1:  # beside a gap, the nearest all lie on one side
            order = np.argsort(self.points[:, 0])
            at = self.points[order, 0].searchsorted(new[:, 0])[:, None] + [-1, 0]
            for beside, column in zip(order[at.clip(0, self.size - 1)].T, (-1, -2), strict=True):
                lacking = (near != beside[:, None]).all(axis=1)
                near[lacking, column] = beside[lacking]
        return Regressions(np.vstack([self.points, new]), self.size + np.arange(len(new)), near)

    def forecast(self, theta: Array, places: Array) -> Forecast:
        key, correlation = places.tobytes(), partial(self._correlation, theta[1])
        nearest = self.remembered(("nearest", key), lambda: self._nearest(places))
        found = self.remembered(("kriged", theta[1], key), lambda: nearest.solve(correlation))
        return Forecast(nearest.neighbours, *found)

    def draw_unseen(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array
    ) -> Array:
        return self._draw_in_turn(rng, theta, values, places, max(self.neighbours, KRIGED_FROM))
