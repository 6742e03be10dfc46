"""Zero-inflation, hurdles and truncation, each around any count distribution."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.base import Counts, Distribution, first_count
from lgnb_sm.distributions.jets import Jet, Value

_NEGLIGIBLE = 50.0  # a gap between log-probabilities
_RARE = 1e-4  # a probability of a positive count
_OVERFLOWS = 30.0  # the least log-mean at which a count part may overflow


@dataclass(frozen=True)
class _Wrapper(Distribution):
    """A distribution whose positive counts are a multiple of those of ``base``."""

    base: Distribution

    title = ""

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.title.format(self.base.label)

    @property
    def dispersion(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.dispersion

    @property
    def count(self) -> Distribution:
        return self.base

    @property
    def fixed(self) -> dict[str, float]:
        return self.base.fixed

    @property
    def has_kappa(self) -> bool:  # type: ignore[override]
        return self.base.has_kappa

    @property
    def has_normal_effect(self) -> bool:  # type: ignore[override]
        return self.base.has_normal_effect

    @property
    def at_poisson(self) -> tuple[float, ...]:
        return self.base.at_poisson

    def with_count(self, count: Distribution) -> Distribution:
        return replace(self, base=count)

    def edges(self) -> list[tuple[Distribution, tuple[int, ...]]]:
        return [(self.with_count(edge), kept) for edge, kept in self.base.edges()]

    def kappa(self, *theta: Value) -> Value:
        return self.base.kappa(*theta)

    def log_mean_shift(self, *log_theta: Array) -> Value:
        return self.base.log_mean_shift(*log_theta)

    @abstractmethod
    def _log_multiple(self, *v: Value) -> Value:
        """The log of ``P(y) / P_base(y)`` for any ``y > 0``."""

    def log_between(self, low: Value, high: Value, *v: Value) -> Value:
        above = self.base.log_between(np.maximum(low, 1), np.maximum(high, 1), *self.of_count(*v))
        above = above + self._log_multiple(*v)
        if np.all(low > 0):
            return above
        zero = self.log_prob(Counts(0), *v)
        return jets.where(low > 0, above, jets.where(high > 0, jets.log_add(above, zero), zero))

    def mean(self, *v: Value) -> Value:
        return np.exp(self._log_multiple(*v) + v[0])

    def variance(self, *v: Value) -> Value:
        mean, base_mean = self.mean(*v), np.exp(v[0])
        second_over_first = self.base.variance(*self.of_count(*v)) / base_mean + base_mean
        return mean * np.maximum(second_over_first - mean, 0)

    def sf(self, y: Array, *v: Value) -> Array:
        return np.minimum(np.exp(self._log_multiple(*v)) * self.base.sf(y, *self.of_count(*v)), 1)


@dataclass(frozen=True)
class ZeroTruncated(_Wrapper):
    """The base distribution, given that the count is above ``truncation``."""

    truncation: int = 0

    name = "zero_truncated"
    truncates = True

    def __post_init__(self) -> None:
        k = self.truncation
        title = f"Truncated (y > {k}) {{}}" if k else "Zero-truncated {}"
        vars(self).update(title=title, least=k + 1)

    def _log_multiple(self, *v: Value) -> Value:
        if self.truncation:
            return -self.base.log_between(self.least, np.inf, *v)
        return -self.base.log_positive(*v)

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        possible = np.where(counts.y > self.truncation, 0.0, -np.inf)
        return self.base.log_prob(counts, *v) + self._log_multiple(*v) + possible

    def log_between(self, low: Value, high: Value, *v: Value) -> Value:
        seen = self.base.log_between(np.maximum(low, self.least), np.maximum(high, self.least), *v)
        return seen + self._log_multiple(*v) + np.where(high > self.truncation, 0.0, -np.inf)

    def mean(self, *v: Value) -> Value:
        if self.truncation:
            return self.base.moments_between(self.least, np.inf, *v)[0]
        return super().mean(*v)

    mean_positive = mean

    def variance(self, *v: Value) -> Value:
        if self.truncation:
            return self.base.moments_between(self.least, np.inf, *v)[1]
        return super().variance(*v)

    def sf(self, y: Array, *v: Value) -> Array:
        if self.truncation:
            return np.minimum(np.exp(self.log_between(y + 1, np.inf, *v)), 1)
        return super().sf(y, *v)

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        if self.truncation:
            return super().linear_slopes(counts, *v)
        value, slopes = self.base.linear_slopes(counts, *v)
        log_zero, zero_slopes = self.base.linear_slopes(Counts(0), *v)
        if (log_zero > -_RARE).any():  # a base may have a finer way to the chance of a positive
            return super().linear_slopes(counts, *v)
        value = np.where(counts.y > 0, value - np.log(-np.expm1(log_zero)), -np.inf)
        return value, slopes + zero_slopes / np.expm1(-log_zero)

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        full = np.broadcast_arrays(*v)
        draws = self.base.rvs(rng, *full)
        for _ in range(30):
            if not (zero := draws < self.least).any():
                return draws
            draws[zero] = self.base.rvs(rng, *(x[zero] for x in full))
        # Rejection stalls where unseen counts dominate: invert the distribution function there.
        zero = draws < self.least
        rest, level = [x[zero] for x in full], rng.random(zero.sum())
        draws[zero] = first_count(lambda y: self.sf(y, *rest) <= level, np.ones(level.size))
        return draws

    def saturated(self, y: Array, *theta: Value) -> Array:
        return np.where(
            y > self.least, super().saturated(np.maximum(y, self.least + 1), *theta), 0.0
        )


@dataclass(frozen=True)
class TwoPart(_Wrapper):
    """A second linear predictor decides between a structural zero and a draw from ``source``."""

    k_linear = 2

    @property
    @abstractmethod
    def source(self) -> Distribution:
        """The distribution of the counts that are not structural zeros."""

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        full = tuple(np.broadcast_arrays(*v))
        sampled = rng.random(full[0].shape) >= self.structural_zero(*full)
        return sampled * self.source.rvs(rng, *self.of_count(*full))

    def saturated(self, y: Array, *theta: Value) -> Array:
        return self.source.saturated(y, *theta)


@dataclass(frozen=True)
class ZeroInflated(TwoPart):
    """The second predictor is the logit of a structural zero."""

    name = "zero_inflated"
    title = "Zero-inflated {}"
    predictors = ("mean", "inflation")

    @property
    def source(self) -> Distribution:
        return self.base

    def structural_zero(self, *v: Value) -> Array:
        return special.expit(v[1])

    def _log_multiple(self, *v: Value) -> Value:
        return -jets.log1p_exp(v[1])

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        sampled = self.base.log_prob(counts, *self.of_count(*v)) + self._log_multiple(*v)
        structural = -jets.log1p_exp(-v[1])
        zero = jets.log_add(sampled, structural)
        # Far out in a covariate a zero can only be structural, and the count part may overflow.
        chance = jets.value_of(sampled)
        overflowed = ~(chance <= 0) & (jets.value_of(v[0]) > _OVERFLOWS)
        certain = overflowed | (chance < jets.value_of(structural) - _NEGLIGIBLE)
        if certain.any():
            zero = jets.where(certain, structural, zero)
        return jets.where(counts.y > 0, sampled, zero)

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        count, (slope,) = self.base.linear_slopes(counts, *self.of_count(*v))
        overflowed = ~(count <= 0) & (v[0] > _OVERFLOWS)
        count, total = np.where(overflowed, -np.inf, count), softplus(v[1])
        # The log-odds that a row's count came from the count part.
        odds = np.where(counts.y > 0, np.inf, count - v[1])
        gap = np.log1p(np.exp(-np.abs(odds)))
        share = np.exp(np.minimum(odds, 0) - gap)
        value = np.where(odds > 0, count, v[1]) + gap - total
        return value, np.array([np.where(share > 0, share * slope, 0), np.exp(-total) - share])


@dataclass(frozen=True)
class Hurdle(TwoPart):
    """The second predictor is the logit of ``y > 0``, and positive counts are truncated."""

    name = "hurdle"
    truncates = True
    title = "{} hurdle"
    predictors = ("mean", "hurdle")

    @property
    def source(self) -> Distribution:
        return ZeroTruncated(self.base)

    def structural_zero(self, *v: Value) -> Array:
        return special.expit(-v[1])

    def _log_multiple(self, *v: Value) -> Value:
        return -jets.log1p_exp(-v[1]) - self.base.log_positive(*self.of_count(*v))

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        positive = self.base.log_prob(counts, *self.of_count(*v)) + self._log_multiple(*v)
        return jets.where(counts.y > 0, positive, -jets.log1p_exp(v[1]))

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        count, (slope,) = self.source.linear_slopes(counts, *self.of_count(*v))
        positive = counts.y > 0
        sign = np.where(positive, 1.0, -1.0)
        value = -softplus(-sign * v[1])
        slopes = np.broadcast_arrays(np.where(positive, slope, 0), -sign * np.expm1(value))
        return value + np.where(positive, count, 0), np.array(slopes)

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        """The two parts share no argument, and the costly one concerns positive counts alone."""
        y, *full = np.broadcast_arrays(counts.y, *v)
        positive, k = y > 0, len(v)
        sign = np.where(positive, 1.0, -1.0)
        value, miss = -softplus(-sign * full[1]), special.expit(-sign * full[1])
        gradient, hessian = np.zeros((k, *y.shape)), np.zeros((k, k, *y.shape))
        gradient[1], hessian[1, 1] = sign * miss, -miss * np.exp(value)
        if positive.any():
            rows = (x[positive] for x in self.of_count(*full))
            jet = self.source.derivatives(Counts(y[positive]), *rows, order=order)
            value[positive] += jet.value
            own = self.of_count(*range(k))
            for i, row in enumerate(own):
                gradient[row][positive] = jet.gradient[i]
                for j, column in enumerate(own if jet.hessian is not None else ()):
                    hessian[row, column][positive] = jet.hessian[i, j]  # type: ignore[index]
        return Jet(value, gradient, hessian if order == 2 else None)
