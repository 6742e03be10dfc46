"""A distribution whose first dispersion parameter has a linear predictor of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.jets import Jet, Value


@dataclass(frozen=True)
class VaryingDispersion(Distribution):
    """The last linear predictor is the log of that parameter, times the base's ``link_sign``."""

    base: Distribution

    has_kappa = False

    def __post_init__(self) -> None:
        base = self.base
        shared = {name: getattr(base, name) for name in ("name", "label", "least", "truncates")}
        vars(self).update(shared, k_linear=base.k_linear + 1, dispersion=base.dispersion[1:])

    @property
    def predictors(self) -> tuple[str, ...]:
        return (*self.base.predictors, "dispersion")

    @property
    def count(self) -> Distribution:
        return self.base.count

    @property
    def uniform(self) -> Distribution:
        return self.base

    @property
    def at_poisson(self) -> tuple[float, ...]:
        return self.base.at_poisson[1:]

    @property
    def fixed(self) -> dict[str, float]:
        return self.base.fixed

    def with_count(self, count: Distribution) -> Distribution:
        base = self.base.with_count(count)
        kept = count.dispersion[:1] == self.base.dispersion[:1]
        return replace(self, base=base) if kept else base

    def natural(self, *v: Value) -> tuple[Value, ...]:
        """The base's arguments."""
        k = self.base.k_linear
        log = np.clip(jets.value_of(v[k]), -200, 200)
        log = replace(v[k], value=log) if isinstance(v[k], Jet) else log
        return (*v[:k], np.exp(self.count.link_sign * log), *v[k + 1 :])

    def of_count(self, *v: Value) -> tuple[Value, ...]:
        return self.base.of_count(*self.natural(*v))

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        return self.base.logpmf(counts, *self.natural(*v))

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        k, sign, natural = self.base.k_linear, self.count.link_sign, self.natural(*v)
        jet = self.base.derivatives(counts, *natural, order=order)
        gradient, slope = np.array(jet.gradient), sign * natural[k]
        gradient[k] *= slope
        if jet.hessian is None:
            return Jet(jet.value, gradient, None)
        hessian = np.array(jet.hessian)
        hessian[k] *= slope
        hessian[:, k] *= slope
        hessian[k, k] += sign * gradient[k]
        return Jet(jet.value, gradient, hessian)

    def log_between(self, low: Value, high: Value, *v: Value) -> Value:
        return self.base.log_between(low, high, *self.natural(*v))

    def kappa(self, *theta: Value) -> Value:
        return np.nan

    def structural_zero(self, *v: Value) -> Array:
        return self.base.structural_zero(*self.natural(*v))

    def mean(self, *v: Value) -> Value:
        return self.base.mean(*self.natural(*v))

    def mean_positive(self, *v: Value) -> Value:
        return self.base.mean_positive(*self.natural(*v))

    def variance(self, *v: Value) -> Value:
        return self.base.variance(*self.natural(*v))

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        return self.base.rvs(rng, *self.natural(*v))

    def sf(self, y: Array, *v: Value) -> Array:
        return self.base.sf(y, *self.natural(*v))

    def saturated(self, y: Array, *theta: Value) -> Array:
        return self.base.saturated(y, *theta)
