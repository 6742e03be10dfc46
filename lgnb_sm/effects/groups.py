"""Effects that are independent between the levels of a grouping."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Effect, Treatment
from lgnb_sm.priors import HALF_T, ScalePrior

_LKJ = 2.0


@dataclass(eq=False)
class Intercepts(Effect):
    """An intercept for each level, reported by its precision ``tau``."""

    size: int
    prior: ScalePrior
    name: str = "tau"

    @property
    def names(self) -> list[str]:
        return [self.name]

    def report(self, theta: Array) -> Array:
        return theta**-2.0

    @property
    def priors_in_words(self) -> list[str]:
        return [str(self.prior)]


@dataclass(eq=False)
class Slopes(Effect):
    """Correlated coefficients for each level, of the columns ``labels``.

    ``theta`` is the Cholesky factor of their covariance once ``transform`` has whitened those
    columns. The prior is placed there too, so units and origins never matter.
    """

    size: int
    labels: list[str]
    transform: Array
    prior: ScalePrior = HALF_T

    def __post_init__(self) -> None:
        self.width = len(self.labels)

    @cached_property
    def _lower(self) -> tuple[Array, Array]:
        """Where ``theta`` lies in the factor: the diagonal, then below it column by column."""
        columns, rows = np.triu_indices(self.width, 1)
        diagonal = np.arange(self.width)
        return np.append(diagonal, rows), np.append(diagonal, columns)

    @property
    def names(self) -> list[str]:
        pairs = zip(*(part[self.width :] for part in self._lower), strict=True)
        correlations = [f"cor({self.labels[j]},{self.labels[i]}|{{}})" for i, j in pairs]
        return [f"sd({label}|{{}})" for label in self.labels] + correlations

    @property
    def scales(self) -> list[int]:
        return list(range(self.width))

    def _factor(self, theta: Array) -> Array:
        """The lower triangle L, filled from ``theta``, of a level's covariance L L'."""
        factor = np.zeros((*theta.shape[:-1], self.width, self.width))
        factor[(..., *self._lower)] = theta
        return factor

    def loading(self, theta: Array) -> Array:
        return self.transform @ self._factor(theta)

    def starts(self, sd: float) -> list[Array]:
        diagonal = np.append(sd, np.full(self.width - 1, sd / 2))
        below = np.ones(len(self.names) - self.width)
        return [
            np.append(diagonal, lean * sd * below) for lean in (0, 0.5, -0.5)[: 1 + 2 * below.size]
        ]

    def report(self, theta: Array) -> Array:
        loading = self.loading(theta)
        sd = np.linalg.norm(loading, axis=-1)
        unit = loading / np.where(sd > 0, sd, 1)[..., None]
        i, j = (part[self.width :] for part in self._lower)
        correlations = (unit[..., i, :] * unit[..., j, :]).sum(axis=-1)
        return np.concatenate([sd, np.clip(correlations, -1, 1)], axis=-1)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf)] * self.width + [(-1.0, 1.0)] * (len(self.names) - self.width)

    def log_prior(self, theta: Array) -> Array:
        """``prior`` for each variance, and the LKJ prior for the correlations."""
        log_sd, row = np.log(np.linalg.norm(self._factor(theta), axis=-1)), np.arange(self.width)
        log_cosine = np.log(theta[..., : self.width]) - log_sd
        by_row = self.prior.of_log(-2 * log_sd)[0] - row * log_sd
        return (by_row + (self.width - row + 2 * _LKJ - 2) * log_cosine).sum(axis=-1)

    @property
    def priors_in_words(self) -> list[str]:
        words = super().priors_in_words[0]
        plain = self.labels == ["Intercept"]
        sds = [words if plain else f"{words} on standardised columns"] * self.width
        return sds + [f"LKJ({_LKJ:g})"] * (len(self.names) - self.width)


@dataclass(eq=False)
class Unpenalized(Effect):
    """Values that are parameters like the coefficients: their precision is zero."""

    size: int
    width: int = 1

    treatment: Treatment = field(default="flat", init=False)

    @property
    def names(self) -> list[str]:
        return []

    @property
    def scales(self) -> list[int]:
        return []

    def precision(self, theta: Array) -> tuple[Array, Array]:
        diagonal, log_det = super().precision(theta)
        return 0 * diagonal, log_det

    def loading(self, theta: Array) -> Array:
        return np.tile(np.eye(self.width), (*theta.shape[:-1], 1, 1))


@dataclass(eq=False)
class Absorbed(Unpenalized):
    """An intercept, some slopes or both, for each level of an absorbed factor.

    An ``intercept`` is a level's first value. With slopes, ``transform`` (size, width, width) makes
    each level's columns orthonormal: the fitters work with ``columns @ transform[level]``.
    """

    intercept: bool = True
    transform: Array | None = None

    treatment: Treatment = field(default="profiled", init=False)
