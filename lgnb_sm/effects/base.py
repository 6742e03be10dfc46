"""What a fitter may ask of a Gaussian effect, and how one is attached to rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.priors import HALF_T, ScalePrior

_T = TypeVar("_T")
_REMEMBERED = 8


class Forecast(NamedTuple):
    """Unseen levels: a weighted sum of known ones, plus noise of this variance at unit scale."""

    neighbours: Array  # (level, neighbour)
    weights: Array
    variance: Array


class Effect(ABC):
    """``width`` values for each of ``size`` levels, with parameters ``theta``.

    A level's values are ``loading(theta)`` times its standard values. Each standard value has
    the sparse precision ``precision(theta)`` across the levels. So a standard deviation of zero
    is an ordinary point, and every entry of ``theta`` may be any real number.

    By default ``theta`` is a standard deviation, and then shapes that only ``precision`` reads.
    Methods take batches of ``theta``, along leading axes. No derivatives are needed.
    """

    size: int
    width = 1
    #: The prior of the reciprocal of each variance.
    prior: ScalePrior = HALF_T
    #: Whether the values are parameters without a distribution, as absorbed effects are.
    flat = False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """A name for each entry of ``report``, which has as many as ``theta``."""

    @property
    def scales(self) -> list[int]:
        """The entries of ``theta`` that are standard deviations, whose signs do not matter."""
        return [0]

    @property
    def links(self) -> tuple[Array, Array]:
        """The pairs of different levels at which the precision is not zero, each pair once."""
        return np.empty(0, int), np.empty(0, int)

    def precision(self, theta: Array) -> tuple[Array, Array]:
        """The diagonal followed by the entries at ``links``, and the log-determinant."""
        batch = theta.shape[:-1]
        return np.ones((*batch, self.size)), np.zeros(batch)

    def loading(self, theta: Array) -> Array:
        return theta[..., :1, None]

    def starts(self, sd: float) -> list[Array]:
        """Values of ``theta`` to search from, at which a row's effect has about this sd."""
        return [np.append(sd, np.zeros(len(self.names) - 1))]

    def report(self, theta: Array) -> Array:
        """The parameters as ``params`` shows them."""
        return np.concatenate([np.abs(theta[..., :1]), theta[..., 1:]], axis=-1)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The lowest and highest value of each entry of ``report``."""
        return [(0.0, np.inf)] + [(-np.inf, np.inf)] * (len(self.names) - 1)

    def log_prior(self, theta: Array) -> Array:
        """The log-density, up to a constant, of the logs of the scales and of the other entries.

        By default a shape is the logit of a uniform variable.
        """
        shapes = theta[..., 1:]
        uniform = (shapes - 2 * softplus(shapes)).sum(axis=-1)
        return self.prior.of_log(-2 * np.log(theta[..., 0]))[0] + uniform

    @property
    def priors_in_words(self) -> list[str]:
        """The prior of each entry of ``report``."""
        sd = "half-t(4, 1)" if self.prior == HALF_T else f"1 / sqrt({self.prior})"
        return [sd] + ["logistic"] * (len(self.names) - 1)

    def caution(self, theta: Array) -> str | None:
        """Why an estimate says little, if it does, in words that follow the term's name."""
        return None

    def marginal_variance(self, theta: Array) -> Array | None:
        """Each level's prior variance at unit scale, or None where that takes an inverse."""
        return None if self.links[0].size else 1 / self.precision(theta)[0]

    def remembered(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """The result of some costly work, which is kept for the last few keys."""
        known = vars(self).setdefault("_remembered", {})
        found = known.pop(key, None)
        known[key] = found = compute() if found is None else found
        for old in list(known)[:-_REMEMBERED]:
            known.pop(old, None)
        return found

    def forecast(self, theta: Array, places: Array) -> Forecast:
        """Unseen levels, a row of ``places`` for each, under one ``theta``."""
        count = len(places)
        return Forecast(np.empty((count, 0), int), np.empty((count, 0)), np.ones(count))

    def draw_unseen(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array
    ) -> Array:
        """A draw of unseen levels given the known ones. By default they are independent."""
        neighbours, weights, variance = self.forecast(theta, places)
        noise = np.sqrt(variance)[:, None] * rng.standard_normal((len(places), self.width))
        return (values[neighbours] * weights[..., None]).sum(axis=1) + noise @ self.loading(theta).T


class Term(NamedTuple):
    """An effect in linear predictor number ``predictor``: the matrix Z, by its rows.

    Row i gains ``columns[i] @ values[codes[i]]``. Without ``columns`` it gains the value itself.
    Among rows to predict for, a code of ``-1 - j`` stands for the unseen level ``places[j]``.
    """

    effect: Effect
    predictor: int
    codes: Array
    columns: Array | None = None
    places: Array | None = None

    def take(self, rows: Array | slice) -> Term:
        columns = None if self.columns is None else self.columns[rows]
        return self._replace(codes=self.codes[rows], columns=columns)

    @property
    def multipliers(self) -> Array:
        """``columns``, also where they are ones."""
        return np.ones((self.codes.size, 1)) if self.columns is None else self.columns
