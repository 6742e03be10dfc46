"""Poisson counts whose rate is the mean times a random factor."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import jets, summation
from lgnb_sm.distributions.base import Counts, Distribution, of_rows
from lgnb_sm.distributions.jets import Jet, Value

# A double-exponential rule for integrals over (0, inf) of a function that varies on a unit scale.
_STEP = 0.16
_T = np.arange(-3.0, 5.0, _STEP)
_TAIL_NODES = np.exp(_T - np.exp(-_T))
_TAIL_WEIGHTS = _STEP * _TAIL_NODES * (1 + np.exp(-_T))
_FAR_TAIL = 1e-5  # beyond it, SciPy's incomplete gamma function of a large count loses digits
_DIFFERENCE = 1e-4  # relative: it leaves a slope nine digits, and a curvature six


class PoissonMixture(Distribution):
    """It gains ``rvs`` and ``sf``. One whose factor depends on the mean must override ``sf``."""

    @abstractmethod
    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        """Draw the factor, of mean one, that multiplies the Poisson rate."""

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        """One draw for each element of the broadcast arguments."""
        full = np.broadcast_arrays(*v)
        rate = np.exp(full[0]) * self.heterogeneity(rng, *full)
        return rng.poisson(np.minimum(rate, 1e18))

    @quiet
    def sf(self, y: Array, *v: Value) -> Array:
        """``P(Y > y)``, at a cost that does not grow with ``y``.

        In a scale mixture of Poissons its slope in the log-mean is ``(y + 1) P(y + 1)``,
        which is integrated on the side away from its peak.
        """
        following = Counts(y + 1)
        width = np.sqrt(1 / following.y + np.log1p(self.kappa(*v[1:])))
        below = v[0] < np.log(following.y) + width**2 / 2
        step = np.where(below, -width, width)
        area = 0.0
        for node, weight in zip(_TAIL_NODES, _TAIL_WEIGHTS, strict=True):
            eta = np.clip(v[0] + step * node, -600, 600)
            area += weight * np.nan_to_num(np.exp(self.logpmf(following, eta, *v[1:])))
        area = np.clip(area * width * following.y, 0, 1)
        return np.where(below, area, 1 - area)


class ClosedTailMixture(PoissonMixture):
    """A scale mixture with at most one dispersion parameter, whose ``sf`` is exact and quick."""

    def _between(self, low: Array, high: Array, v: list[Array], order: int) -> Jet:
        """A long range is a difference of two tails, where that keeps its digits."""
        found, rest = jets.zeros(len(v), low.size, order), np.ones(low.size, bool)
        if (rows := np.flatnonzero(high - low >= summation.LISTED)).size:
            jet = self._by_tails(low[rows], high[rows], of_rows(v, rows), order)
            jets.put(found, rows, jet)
            rest[rows] = np.isnan(jet.value)
        if (rows := np.flatnonzero(rest)).size:
            jets.put(found, rows, super()._between(low[rows], high[rows], of_rows(v, rows), order))
        return found

    def _by_tails(self, low: Array, high: Array, v: list[Array], order: int) -> Jet:
        """ln(S(low) - S(high + 1)), with S(y) = P(Y ≥ y); NaN where digits would be lost.

        The slope of S(y) in the log-mean is y P(y), which gives every derivative but those in the
        dispersion alone. They are by differences.
        """
        closed = np.flatnonzero(high < summation.ENDLESS)

        def log_mass(*own: Array) -> Array:
            tail = np.where(low > 0, self.sf(np.maximum(low - 1, 0), *own), 1.0)
            mass = tail.copy()
            mass[closed] -= self.sf(high[closed], *of_rows(own, closed))
            return np.log(
                np.where(mass > np.maximum(summation.CANCELS * tail, _FAR_TAIL), mass, np.nan)
            )

        found = jets.zeros(len(v), low.size, order)
        found.value = log_mass(*v)
        if not order:
            return found
        curvatures = np.zeros((len(v), low.size))
        for sign, rows, y in ((1, np.arange(low.size), low), (-1, closed, high[closed] + 1)):
            if rows.size:
                jet = self.derivatives(Counts(y), *of_rows(v, rows), order=1)
                slope = sign * y * np.exp(jet.value - found.value[rows])
                found.gradient[0, rows] += slope
                curvatures[:, rows] += slope * jet.gradient
        if len(v) > 1:
            step = _DIFFERENCE * (v[1] + 1 / (1 + np.maximum(low, np.exp(v[0]))))
            side = np.where(v[1] < step, 2, -1)  # no dispersion is negative
            rise, other = (log_mass(v[0], v[1] + j * step) - found.value for j in (1, side))
            bend = 2 * (other - side * rise) / (side * (side - 1))
            found.gradient[1] = (rise - bend / 2) / step
            found.value[np.isnan(bend)] = np.nan
            if found.hessian is not None:
                found.hessian[1, 1] = bend / step**2
        if found.hessian is not None:
            found.hessian[0] = found.hessian[:, 0] = curvatures - found.gradient[0] * found.gradient
        return found
