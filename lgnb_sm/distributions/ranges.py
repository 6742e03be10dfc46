"""Counts that are known only to lie in a range, under any distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.jets import Jet, Value


@dataclass(frozen=True)
class Ranged(Distribution):
    """The probability of a row is P(y ≤ Y ≤ upper) under ``base``.

    A range belongs to the data and not to the model, so no model holds this wrapper: any
    distribution that is given ``Ranges`` passes them to it.
    """

    base: Distribution

    def __post_init__(self) -> None:
        vars(self).update(k_linear=self.base.k_linear)

    def kappa(self, *theta: Value) -> Value:
        return self.base.kappa(*theta)

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        assert isinstance(counts, Ranges)
        if isinstance(v[0], Jet):
            return self.log_prob(counts, *v)
        found = np.array(self.base.logpmf(counts.lower, *v))
        found[..., counts.wide] = self.base.log_between(*counts.bounds, *counts.of_wide(v))
        return found

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        assert isinstance(counts, Ranges)
        exact, own = self.base.derivatives(counts.lower, *v, order=order), counts.of_wide(v)
        shape = np.broadcast_shapes(counts.wide.shape, *map(np.shape, own))
        found = jets.mapped(np.array, exact)
        ranged = self.base.log_between(*counts.bounds, *jets.variables(own, shape, order))
        jets.put(found, counts.wide, ranged)
        return found


class Ranges(Counts):
    """Counts that lie between ``y`` and ``upper``, both included. Some range is ``wide``."""

    wrapper = Ranged

    def __init__(self, y: Array, upper: Array) -> None:
        super().__init__(y)
        self.upper, self.lower = upper, Counts(y)
        self.wide = np.flatnonzero(upper > y)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Those of the ranges that hold more than one count."""
        return self.y[self.wide], self.upper[self.wide]

    def of_wide(self, v: tuple[Value, ...]) -> list[Value]:
        """A distribution's arguments in those rows."""
        return [x if np.shape(x)[-1:] in ((), (1,)) else x[..., self.wide] for x in v]


def observed(y: Array, upper: Array | None) -> Counts:
    """What is known of some counts: each exactly, or up to its ``upper`` bound."""
    return Counts(y) if upper is None or not (upper > y).any() else Ranges(y, upper)
