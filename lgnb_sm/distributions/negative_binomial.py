"""The two negative binomials: Poisson counts whose rates are gamma."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA, log_ratio_slopes, log_rising
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.distributions.mixture import ClosedTailMixture, PoissonMixture
from lgnb_sm.distributions.rescaled import Rescaled


@dataclass(frozen=True)
class NB2(ClosedTailMixture):
    """Variance ``mu + alpha * mu**2``."""

    name = "nb2"
    label = "NB2"
    dispersion = ("alpha",)
    is_gamma_mixture = True
    dispersion_label = "Gamma"

    def values_giving(self, smaller: Distribution) -> dict[str, float] | None:
        return smaller.fixed if isinstance(smaller, FixedNB2) else super().values_giving(smaller)

    def _with_mean(self, counts: Counts, eta: Array, alpha: Array) -> tuple[Array, Array, Array]:
        """The log-probability, the mean, and the mean times ``alpha``."""
        alpha, y, mean = np.maximum(alpha, TINY_ALPHA), counts.y, np.exp(eta)
        odds = alpha * mean
        kernel = y * eta - (y + 1 / alpha) * np.log1p(odds)
        return kernel + log_rising(counts, alpha)[0] - counts.log_factorial, mean, odds

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        return self._with_mean(counts, *v)[0]

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        value, mean, odds = self._with_mean(counts, *v)
        return value, ((counts.y - mean) / (1 + odds))[None]

    def linear_derivatives(self, counts: Counts, *v: Value) -> Jet:
        value, mean, odds = self._with_mean(counts, *v)
        shrink = 1 / (1 + odds)
        second = (-1 - v[1] * counts.y) * (mean * shrink) * shrink
        return Jet(value, ((counts.y - mean) * shrink)[None], second[None, None])

    def hessian_slope(self, counts: Counts, *v: Value, predictor: int) -> Array:
        mean = np.exp(v[0])
        shrink = 1 / (1 + v[1] * mean)
        ratio = mean * shrink
        weight = (1 + v[1] * counts.y) * ratio * shrink
        return np.array([[weight * (1 - 2 * shrink)], [ratio * (2 * weight - counts.y * shrink)]])

    def _slopes(
        self, counts: Counts, eta: Array, alpha: Array, order: int
    ) -> tuple[Array, list[Array], list[Array]]:
        """The value, ``order`` derivatives in ``alpha``, and the score, second and cross term."""
        alpha, y, mean = np.maximum(alpha, TINY_ALPHA), counts.y, np.exp(np.atleast_1d(eta))
        rising, x = log_rising(counts, alpha, order), alpha * mean
        log, shrink = np.log1p(x), 1 / (1 + x)
        value = y * eta - (y + 1 / alpha) * log + rising[0] - counts.log_factorial
        ratio, square = mean * shrink, mean * mean
        slopes, pull = log_ratio_slopes(x, log, shrink, order), y * ratio
        by_alpha = [rising[1] - pull - square * slopes[0]]
        if order == 2:
            by_alpha.append(rising[2] + pull * ratio - square * mean * slopes[1])
        score = (y - mean) * shrink
        return value, by_alpha, [score, (-1 - alpha * y) * ratio * shrink, -score * ratio]

    def linear_columns(self, counts: Counts, *v: Value) -> Jet:
        value, (first,), (score, second, cross) = self._slopes(counts, v[0], v[1], 1)
        return Jet(value, np.array([score, first]), np.array([[second], [cross]]))

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        value, by_alpha, (score, second, cross) = self._slopes(counts, v[0], v[1], order)
        hessian = np.array([[second, cross], [cross, by_alpha[1]]]) if order == 2 else None
        return Jet(value, np.array([score, by_alpha[0]]), hessian)

    def kappa(self, *theta: Value) -> Value:
        return theta[0]

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        alpha = np.maximum(v[1], 1e-30)
        return rng.gamma(1 / alpha, alpha)

    def sf(self, y: Array, *v: Value) -> Array:
        y, mean, alpha = np.broadcast_arrays(y, np.exp(v[0]), np.maximum(v[1], 1e-30))
        odds, found = alpha * mean, np.empty(y.shape)
        poisson = alpha * (1 + mean) < 1e-11
        found[poisson] = special.gammainc(y[poisson] + 1, mean[poisson])
        at = ~poisson & (odds < 1)
        found[at] = special.betainc(y[at] + 1, 1 / alpha[at], odds[at] / (1 + odds[at]))
        at = ~(poisson | at)
        found[at] = 1 - special.betainc(1 / alpha[at], y[at] + 1, 1 / (1 + odds[at]))
        at &= found < 0.01  # the complement keeps its digits there, and is several times slower
        found[at] = special.betaincc(1 / alpha[at], y[at] + 1, 1 / (1 + odds[at]))
        return found


@dataclass(frozen=True)
class FixedNB2(ClosedTailMixture):
    """The NB2 at a known ``r``: the geometric, or the null of an LGNB whose ``r`` is fixed."""

    r: float

    name = "fixed_nb2"
    is_gamma_mixture = True
    dispersion_label = "Gamma"

    @property
    def label(self) -> str:  # type: ignore[override]
        return "Geometric" if self.r == 1 else "NB2 with r fixed"

    @property
    def fixed(self) -> dict[str, float]:
        return {"alpha": 1 / self.r}

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        if isinstance(v[0], Jet):
            return self.log_prob(counts, *v)
        return NB2().logpmf(counts, v[0], np.array([1 / self.r]))

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        jet = NB2().linear_derivatives(counts, np.atleast_1d(v[0]), np.array([1 / self.r]))
        return jet if order == 2 else Jet(jet.value, jet.gradient, None)

    def sf(self, y: Array, *v: Value) -> Array:
        return NB2().sf(y, v[0], 1 / self.r)

    def kappa(self, *theta: Value) -> Value:
        return 1 / self.r

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        return rng.gamma(self.r, 1 / self.r, v[0].shape)


class RescaledNB2(Rescaled, PoissonMixture):
    """An NB2 whose dispersion is ``alpha`` times a power of the mean."""

    inner = NB2()
    is_gamma_mixture = True
    dispersion_label = "Gamma"

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        return NB2().heterogeneity(rng, *self.of_inner(*v))


@dataclass(frozen=True)
class NB1(RescaledNB2):
    """Variance ``mu + alpha * mu``: an NB2 whose dispersion is ``alpha / mu``."""

    name = "nb1"
    label = "NB1"
    dispersion = ("alpha",)
    variance_power = 1

    def exponent(self, *v: Value) -> Value:
        return -1.0

    def kappa(self, *theta: Value) -> Value:
        return theta[0]
