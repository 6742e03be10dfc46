"""What a fitter may ask of a Gaussian effect, and how one is attached to rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, rows_for, softplus
from lgnb_sm.priors import HALF_T, ScalePrior

Treatment = Literal["random", "flat", "profiled"]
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

    By default ``theta`` is standard deviations (``scales``), and then shapes that only
    ``precision`` reads. Methods take batches of ``theta``, along leading axes, and need no
    derivatives.
    """

    size: int
    width = 1
    #: The prior of the reciprocal of each variance.
    prior: ScalePrior = HALF_T
    #: A "random" block is integrated out. A "profiled" one has no precision, and is maximised. A
    #: "flat" one is treated as the coefficients are: maximised, but integrated out by REML.
    treatment: Treatment = "random"
    #: From the values to what each label gains, where a label has no level of its own. See
    #: ``Term``.
    basis: Array | Sparse | None = None
    #: Whether it is a part of the regression function, as a smooth is. Then its distribution is
    #: only a penalty: it is never drawn afresh, set to zero or averaged over.
    systematic = False
    #: So many of each level's values, the last ones, have no precision, and are "flat".
    flat = 0

    @property
    def random(self) -> bool:
        """Whether the values have a distribution."""
        return self.treatment == "random"

    @property
    def absorbed(self) -> bool:
        """Whether the values are maximised by every method, and not reported."""
        return self.treatment == "profiled"

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """A name for each entry of ``report``, which has as many as ``theta``."""

    @property
    def scales(self) -> list[int]:
        """The entries of ``theta`` that are standard deviations, whose signs do not matter."""
        return [0]

    @property
    def _is_scale(self) -> Array:
        return np.isin(np.arange(len(self.names)), self.scales)

    @property
    def links(self) -> tuple[Array, Array]:
        """The pairs of different levels at which the precision is not zero, each pair once."""
        return np.empty(0, int), np.empty(0, int)

    def precision(self, theta: Array) -> tuple[Array, Array]:
        """The diagonal followed by the entries at ``links``, and the log-determinant."""
        batch = theta.shape[:-1]
        return np.ones((*batch, self.size)), np.zeros(batch)

    def value_precision(self, theta: Array) -> tuple[Array, Array]:
        """``precision`` with each entry once for each of a level's values, which may differ."""
        entries, log_det = self.precision(theta)
        if self.width == 1:
            return entries, log_det
        return entries.repeat(self.width, axis=-1), self.width * log_det

    def loading(self, theta: Array) -> Array:
        """Λ, shaped (..., width, width)."""
        return theta[..., :1, None]

    def starts(self, sd: float) -> list[Array]:
        """Values of ``theta`` to search from, at which a row's effect has about this sd."""
        return [sd * self._is_scale]

    def report(self, theta: Array) -> Array:
        """The parameters as ``params`` shows them."""
        return np.where(self._is_scale, np.abs(theta), theta)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The lowest and highest value of each entry of ``report``."""
        return [(0.0 if scale else -np.inf, np.inf) for scale in self._is_scale]

    def log_prior(self, theta: Array) -> Array:
        """The log-density, up to a constant, of the logs of the scales and of the other entries.

        By default a shape is the logit of a uniform variable.
        """
        shapes = theta[..., ~self._is_scale]
        uniform = (shapes - 2 * softplus(shapes)).sum(axis=-1)
        return self.prior.of_log(-2 * np.log(theta[..., self._is_scale]))[0].sum(axis=-1) + uniform

    @property
    def priors_in_words(self) -> list[str]:
        """The prior of each entry of ``report``."""
        sd = "half-t(4, 1)" if self.prior == HALF_T else f"1 / sqrt({self.prior})"
        return [sd if scale else "logistic" for scale in self._is_scale]

    def caution(self, theta: Array) -> str | None:
        """Why an estimate says little, if it does, in words that follow the term's name."""
        return None

    def rough(self) -> Effect | None:
        """A far quicker effect with the same parameters and nearly the same likelihood, if any."""
        return None

    def includes(self, other: Effect) -> bool:
        """Whether an effect of another kind, on the same labels, is a special case of this one."""
        return False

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


class Basis(Protocol):
    """A matrix whose rows are computed when they are asked for."""

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""

    def __getitem__(self, rows: Array) -> Array: ...


class Term(NamedTuple):
    """An effect in linear predictor number ``predictor``: the matrix Z, by its rows.

    Row i gains ``columns[i] @ values[codes[i]]``. Without ``columns`` it gains the value itself.
    Among rows to predict for, a code of ``-1 - j`` stands for the unseen level ``places[j]``.

    With a sparse or dense ``basis``, shaped (code, size * width), row i gains
    ``basis[codes[i]] @ values`` instead, times any one column. That is any Z at all, and rows that
    share a code share their work. Rows to predict for may have a ``Basis``.
    """

    effect: Effect
    predictor: int
    codes: Array
    columns: Array | None = None
    places: Array | None = None
    basis: Array | Sparse | Basis | None = None

    def take(self, rows: Array | slice) -> Term:
        """The term of some rows."""
        columns = None if self.columns is None else self.columns[rows]
        return self._replace(codes=self.codes[rows], columns=columns)

    @property
    def multipliers(self) -> Array:
        """``columns``, also where they are ones."""
        return np.ones((self.codes.size, 1)) if self.columns is None else self.columns

    @property
    def table_shape(self) -> tuple[int, int]:
        """How many codes there are, and how many numbers each one selects."""
        own = self.effect.size, self.effect.width
        return own if self.basis is None else (self.basis.shape[0], 1)

    def matrix(self) -> Sparse:
        """Z, shaped (row, size * width). A row of an unseen level is zero."""
        if self.basis is not None:
            scale = sparse.diags_array(self.multipliers[:, 0] * (self.codes >= 0))
            return sparse.csr_array(scale @ self.basis[np.maximum(self.codes, 0)])
        count, width = self.table_shape
        places = width * np.maximum(self.codes, 0)[:, None] + np.arange(width)
        values = self.multipliers * (self.codes >= 0)[:, None]
        starts = np.arange(0, places.size + 1, width)
        shape = len(places), count * width
        return sparse.csr_array((values.ravel(), places.ravel(), starts), shape)

    def times(self, values: Array) -> Array:
        """Z u, shaped (draw, row), for ``values`` with a draw along their first axis."""
        u = values.reshape(len(values), -1).T
        if self.basis is None:
            return (self.matrix() @ u).T
        pieces = blocks(self.codes.size, rows_for(len(u)))
        found = [self.basis[np.maximum(self.codes[at], 0)] @ u for at in pieces]
        return np.vstack([u[:0], *found]).T * self.multipliers[:, 0] * (self.codes >= 0)

    def at_zero(self) -> Term:
        """A term of the same effect that adds nothing to any row."""
        columns = np.broadcast_to(0.0, (self.codes.size, self.effect.width))
        return Term(self.effect, self.predictor, np.zeros(self.codes.size, int), columns)
