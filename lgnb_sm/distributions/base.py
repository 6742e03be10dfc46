"""What every count distribution provides, and what it inherits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, quiet, repeated_values
from lgnb_sm.distributions import jets, summation
from lgnb_sm.distributions.interpolation import interpolated
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.priors import HALF_T, Gamma, Priors, ScalePrior

_DIFFERENCE = 1e-3
_LISTED_MEAN = 8
#: The methods that take counts.
_OF_COUNTS = (
    *("logpmf", "derivatives", "hessian_slope"),
    *("linear_slopes", "linear_derivatives", "linear_columns"),
)

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Counts:
    """A vector of counts, with the work that depends on them alone done once."""

    #: For counts that are not seen exactly, what turns a distribution into that of what is seen.
    wrapper: ClassVar[Any] = None

    def __init__(self, y: Value) -> None:
        self.y = np.atleast_1d(np.asarray(y, float))

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """Values to tabulate a function of the count on, and each row's place among them."""
        top = self.y.max()
        if top < self.y.size / 8 and ((whole := self.y.astype(np.intp)) == self.y).all():
            return np.arange(top + 1), whole
        return repeated_values(self.y)

    @cached_property
    def log_factorial(self) -> Array:
        """log y!, computed once for each distinct count."""
        values, index = self.distinct
        return special.gammaln(values + 1)[index]

    @cached_property
    def below(self) -> tuple[Array, Array, Array] | None:
        """Each 0 < j < y, or else a lone 0: its row, its value, and where each row starts.

        None unless the counts are whole, and small enough that this beats gamma functions.
        """
        y = self.y
        if y.ndim > 1 or not (y.size and y.mean() < _LISTED_MEAN and (y == np.rint(y)).all()):
            return None
        last = np.maximum(y - 1, 0)
        return summation.listed(np.minimum(last, 1), last)


def first_count(reached: Callable[[Array], Array], guess: Array) -> Array:
    """For each row, the smallest count at which a monotone condition holds."""
    low, high = np.full(guess.shape, -1.0), np.ceil(guess)
    while (short := ~reached(high) & (high < 1e15)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while (high - low > np.maximum(1, 1e-15 * high)).any():
        middle = np.ceil((low + high) / 2)
        done = reached(middle)
        low, high = np.where(done, low, middle), np.where(done, middle, high)
    return high


def _as_seen(method: _Method) -> _Method:
    """A method of exact counts, made to pass any others to their ``wrapper``."""

    @wraps(method)
    def either(self: Distribution, counts: Counts, *v: Value, **options: int) -> Any:
        if counts.wrapper in (None, type(self)):
            return method(self, counts, *v, **options)
        return getattr(counts.wrapper(self), method.__name__)(counts, *v, **options)

    return cast(_Method, either)


def of_rows(v: Sequence[Array], rows: Array) -> list[Array]:
    """Vectors of arguments in some rows. A dispersion that all share stays one number."""
    return [v[0][rows], *(x if x.size == 1 else x[rows] for x in v[1:])]


def _flattened(low: Value, high: Value, *v: Value) -> tuple[tuple[int, ...], list[Array]]:
    """The common shape of bounds and arguments, and each as a vector, as ``of_rows`` takes them."""
    given = [np.asarray(jets.value_of(x), float) for x in (low, high, *v)]
    shape = np.broadcast_shapes(*(x.shape for x in given))
    full = (x if j > 2 and x.size == 1 else np.broadcast_to(x, shape) for j, x in enumerate(given))
    return shape, [x.ravel() for x in full]


def _in_one_range(eta: Array, law: Distribution, order: int, *shared: float) -> Jet:
    """``log_between`` for rows that share their bounds and dispersion, in that order."""
    low, high, *theta = shared
    v = [eta, *(np.array([x]) for x in theta)]
    return law._between(np.full(eta.size, low), np.full(eta.size, high), v, order)


class Distribution(ABC):
    """A count distribution that holds no data.

    Methods take ``k_linear`` linear predictors (the log-mean first) and then the dispersion
    parameters. All broadcast against each other, with rows along the last axis. Every
    dispersion parameter may be zero, and the values ``at_poisson`` give the Poisson.

    A subclass needs ``name``, ``label``, ``dispersion``, ``logpmf`` and ``kappa``. If ``logpmf``
    uses only the operations of :mod:`~lgnb_sm.distributions.jets`, its derivatives come free.
    """

    name: str
    label: str
    dispersion: tuple[str, ...] = ()
    k_linear = 1
    variance_power = 2
    #: Whether one number, ``kappa``, gives the count part's variance at any mean.
    has_kappa = True
    #: A dispersion's linear predictor is its log times this, so that more is more dispersed.
    link_sign = 1
    #: Whether the first dispersion parameter is the variance of a normal effect in the log-mean,
    #: which takes quadrature to integrate out.
    has_normal_effect = False
    #: The least count that can be seen.
    least = 0
    #: Whether the count part is seen only above zero, as in a hurdle.
    truncates = False
    #: Whether a count is Poisson with a gamma rate, which is then gamma given the count too.
    is_gamma_mixture = False
    #: What a plot calls the dispersion that no normal effect gives.
    dispersion_label = "Extra-Poisson"

    def __init_subclass__(cls) -> None:
        """A family is written for exact counts, and so must never be handed any others."""
        for name in set(_OF_COUNTS).intersection(vars(cls)):
            setattr(cls, name, _as_seen(vars(cls)[name]))

    @abstractmethod
    def logpmf(self, counts: Counts, *v: Value) -> Value:
        """The log-probability of each count."""

    @abstractmethod
    def kappa(self, *theta: Value) -> Value:
        """The multiplier in the variance ``mu + kappa * mu**variance_power``."""

    @property
    def count(self) -> Distribution:
        """The distribution before any change to its zeros."""
        return self

    @property
    def uniform(self) -> Distribution:
        """The distribution with one dispersion for all rows."""
        return self

    @property
    def predictors(self) -> tuple[str, ...]:
        """What each linear predictor is for."""
        return ("mean",)

    @property
    def at_poisson(self) -> tuple[float, ...]:
        """The dispersion at which the count part is the Poisson."""
        return (0.0,) * len(self.dispersion)

    def of_count(self, *v: Value) -> tuple[Value, ...]:
        """The arguments of ``count``."""
        return (v[0], *v[self.k_linear :])

    def structural_zero(self, *v: Value) -> Array:
        """The probability of a zero that does not come from the count part."""
        return np.zeros_like(v[0])

    def with_count(self, count: Distribution) -> Distribution:
        """The same treatment of zeros around another count distribution."""
        return count

    @property
    def fixed(self) -> dict[str, float]:
        """Dispersion parameters that are held at a value other than zero."""
        return {}

    @property
    def has_alpha(self) -> bool:
        """Whether ``alpha``, and so r = 1 / alpha, is one of the parameters."""
        return "alpha" in self.dispersion

    def named(self, theta: Iterable[Value]) -> dict[str, Value]:
        """The dispersion parameters by name, with those that are ``fixed``."""
        return dict(zip(self.dispersion, theta, strict=True)) | self.fixed

    def values_giving(self, smaller: Distribution) -> dict[str, float] | None:
        """The dispersion parameters to hold, and where, to get another family; None if none do.

        NaN marks one that then has no effect.
        """
        if smaller == self:
            return {}
        poisson = smaller.name == "poisson" and not self.fixed
        return dict(zip(self.dispersion, self.at_poisson, strict=True)) if poisson else None

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        """What the reciprocal of a dispersion parameter is called, and its prior."""
        return ("r", given.r or Gamma()) if name == "alpha" else (f"1/{name}", HALF_T)

    def edges(self) -> list[tuple[Distribution, tuple[int, ...]]]:
        """With two dispersion parameters: each one-parameter case, and which one it keeps."""
        return []

    def at_edge(self, edge: Distribution, kept: tuple[int, ...], theta: Array) -> Array:
        """The dispersion parameters that give one of ``edges``, at its own ``theta``."""
        held = self.count.values_giving(edge.count) or {}
        found = np.array([held.get(name, 0.0) for name in self.dispersion])
        found[list(kept)] = theta
        return found

    def dispersion_unit(self, typical: float, theta: Array) -> float:
        """The dispersion that doubles the variance at a typical mean, or ``theta`` if larger.

        A search moves each parameter on a linear scale below this unit, and a log scale above.
        """
        return max(theta.sum(), typical ** (1 - self.variance_power))

    def log_mean_shift(self, *log_theta: Array) -> Value:
        """The log-mean minus the linear predictor that the ARD prior is placed on."""
        return 0.0

    @_as_seen
    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        """The log-probability, with its derivatives in ``v``."""
        shape = np.broadcast_shapes(counts.y.shape, *map(np.shape, v))
        return self.logpmf(counts, *jets.variables(v, shape, order))

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        """The log-probability, and its first derivatives in the linear predictors alone."""
        jet = self.derivatives(counts, *v, order=1)
        return jet.value, jet.gradient[: self.k_linear]

    def linear_derivatives(self, counts: Counts, *v: Value) -> Jet:
        """The log-probability, and two derivatives in the linear predictors alone."""
        jet, k = self.derivatives(counts, *v), self.k_linear
        assert jet.hessian is not None
        return Jet(jet.value, jet.gradient[:k], jet.hessian[:k, :k])

    def linear_columns(self, counts: Counts, *v: Value) -> Jet:
        """``derivatives``, with only the Hessian's columns for the linear predictors."""
        jet = self.derivatives(counts, *v)
        assert jet.hessian is not None
        return Jet(jet.value, jet.gradient, jet.hessian[:, : self.k_linear])

    def hessian_slope(self, counts: Counts, *v: Value, predictor: int) -> Array:
        """The derivative, in one linear predictor, of the Hessian's columns for all of them."""
        up, down = (
            self.derivatives(
                counts, *(x + step * (j == predictor) for j, x in enumerate(v))
            ).hessian
            for step in (_DIFFERENCE, -_DIFFERENCE)
        )
        assert up is not None and down is not None
        return (up - down)[:, : self.k_linear] / (2 * _DIFFERENCE)

    def log_prob(self, counts: Counts, *v: Value) -> Value:
        """``logpmf`` for arrays and for jets, whichever way the derivatives are coded."""
        if not isinstance(v[0], Jet):
            return self.logpmf(counts, *v)
        jet = self.derivatives(counts, *(x.value for x in v), order=jets.order_of(v[0]))
        return jets.compose(jet, v)

    @quiet
    def log_between(self, low: Value, high: Value, *v: Value) -> Value:
        """ln P(low ≤ Y ≤ high), for arrays and for jets. ``high`` may be infinite."""
        order, (shape, (low, high, *flat)) = jets.order_of(v[0]), _flattened(low, high, *v)
        if low.size and all((x == x[0]).all() for x in (low, high, *flat[1:])):
            shared = (x[0] for x in (low, high, *flat[1:]))
            jet = interpolated(_in_one_range, flat[0], self, order, *shared)
        else:
            jet = self._between(low, high, flat, order)
        jet = jets.mapped(lambda part: part.reshape(part.shape[:-1] + shape), jet)
        return jets.compose(jet, v) if order else jet.value

    def _between(self, low: Array, high: Array, v: list[Array], order: int) -> Jet:
        """``log_between`` for vectors, with ``order`` derivatives in ``v``."""

        def terms(rows: Array, y: Array) -> Jet:
            if order:
                return self.derivatives(Counts(y), *of_rows(v, rows), order=order)
            return Jet(self.logpmf(Counts(y), *of_rows(v, rows)), np.empty((0, y.size)), None)

        whole = jets.zeros(len(v), low.size, order)
        return summation.log_sum(terms, low, high, self.mean(*v), self.variance(*v), whole)

    @quiet
    def moments_between(self, low: Value, high: Value, *v: Value) -> tuple[Array, Array]:
        """The mean and variance, given low ≤ Y ≤ high.

        They are the derivatives of ln Σ P(y) exp(t y) at t = 0.
        """
        shape, (low, high, *flat) = _flattened(low, high, *v)

        def terms(rows: Array, y: Array) -> Jet:
            value = self.logpmf(Counts(y), *of_rows(flat, rows))
            return Jet(value, y[None], np.zeros((1, 1, y.size)))

        mean, variance = self.mean(*flat), self.variance(*flat)
        whole = Jet(np.zeros(low.size), np.array([mean]), np.array([[variance]]))
        jet = summation.log_sum(terms, low, high, mean, variance, whole)
        assert jet.hessian is not None
        return jet.gradient.reshape(shape), np.maximum(jet.hessian, 0).reshape(shape)

    def log_positive(self, *v: Value) -> Value:
        """The log-probability of a count above zero."""
        return np.log(-np.expm1(self.log_prob(Counts(0), *v)))

    def mean(self, *v: Value) -> Value:
        """E(Y)."""
        return np.exp(v[0])

    def mean_positive(self, *v: Value) -> Value:
        """E(Y | Y > 0)."""
        return np.exp(v[0] - self.count.log_positive(*self.of_count(*v)))

    def variance(self, *v: Value) -> Value:
        """Var(Y)."""
        return self.variance_at(np.exp(v[0]), self.kappa(*v[1:]))

    def variance_at(self, mean: Value, kappa: Value) -> Value:
        """The variance function."""
        return mean + kappa * mean**self.variance_power

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        """One draw for each element of the broadcast arguments, by inverting ``sf``."""
        full = np.broadcast_arrays(*v)
        level = rng.random(full[0].shape)
        return first_count(lambda y: self.sf(y, *full) <= level, self.mean(*full)).astype(np.int64)

    @quiet
    def sf(self, y: Array, *v: Value) -> Array:
        """``P(Y > y)``. The terms on the side away from the mean are summed until they vanish."""
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, v))
        counts, *full = (np.broadcast_to(x, shape).ravel() for x in (y, *v))
        upper = counts >= self.mean(*full)
        counts, total = counts + upper, np.zeros(upper.size)
        rows = np.flatnonzero(counts >= 0)
        while rows.size:
            terms = np.exp(self.logpmf(Counts(counts[rows]), *(x[rows] for x in full)))
            total[rows] += terms
            counts[rows] += np.where(upper[rows], 1, -1)
            rows = rows[(terms > 1e-17 * total[rows]) & (counts[rows] >= 0)]
        return np.where(upper, total, 1 - total).reshape(shape)

    @quiet
    def saturated(self, y: Array, *theta: Value) -> Array:
        """The log-probability of each count at the mean that suits it best."""
        shared = all(np.size(value) == 1 for value in theta)
        values, index = repeated_values(y) if shared else (y, np.arange(y.size))
        counts = Counts(values)
        low = np.log(np.maximum(values, 1)) - 30
        high = low + 60
        for _ in range(48):
            eta = (low + high) / 2
            rising = self.derivatives(counts, eta, *theta, order=1).gradient[0] > 0
            low, high = np.where(rising, eta, low), np.where(rising, high, eta)
        return np.where(values > 0, self.logpmf(counts, eta, *theta), 0.0)[index]
