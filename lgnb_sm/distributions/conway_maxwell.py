"""The Conway-Maxwell-Poisson distribution, parameterised by its mean (Huang, 2017).

P(y) is proportional to ``rate**y / factorial(y)**nu``, at the rate that gives the mean. The sums
over y take at most about 250 terms, whatever the mean: where the terms vary slowly, a sum equals
an integral to rounding error, and a coarser trapezoid rule gives that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks
from lgnb_sm.distributions.base import Counts, Distribution, first_count
from lgnb_sm.distributions.interpolation import interpolated
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.priors import BetaPrime, Priors, ScalePrior

_ROWS = 512
_LISTED = 3000  # counts, up to which a draw goes through every probability
_HEAD = np.arange(23.0)  # counts that fade out of the sum, as the integral fades in
_SMOOTH_FROM = 15.0  # the sd above which a tail is an integral


class _Law(NamedTuple):
    """The log-probability is ``slope * (y - mean) - nu * excess(y) - log_total``."""

    mean: Array
    nu: Array
    slope: Array
    log_total: Array

    def excess(self, y: Array) -> Array:
        """The log-factorial, less a line that nearly touches it at the mean."""
        line = special.gammaln(self.mean + 1) + (y - self.mean) * np.log1p(self.mean)
        return special.gammaln(y + 1) - line

    def log_prob(self, y: Array, excess: Array | None = None) -> Array:
        excess = self.excess(y) if excess is None else excess
        return self.slope * (y - self.mean) - self.nu * excess - self.log_total

    def take(self, rows: Array) -> _Law:
        return _Law(*(part[rows] for part in self))

    @property
    def support(self) -> tuple[Array, Array, Array]:
        """A rough sd, and the counts beyond which no probability is left."""
        tail = (1 + self.mean) / (1 + self.nu * self.mean)
        sd = np.sqrt(self.mean * tail)
        return sd, np.floor(np.fmax(self.mean - 9 * sd - 2, 0)), self.mean + 9 * sd + 30 * tail + 3


def _rules(law: _Law) -> Iterator[tuple[Array, Array, Array]]:
    """Groups of rows, each with the nodes and log-weights of its sum over the counts."""
    sd, low, high = law.support
    wide = (low == 0) & (sd > 4)
    stride = np.where(low > 0, np.fmax(sd / 1.5, 1), 1)
    terms = np.where(wide, (np.log(high) + 0.5) / 0.07, (high - low) / stride)
    for kind in (False, True):
        chosen = np.flatnonzero(wide == kind)
        chosen = chosen[np.argsort(terms[chosen])]
        for rows in (chosen[span] for span in blocks(chosen.size, _ROWS)):
            steps = np.arange(np.ceil(terms[rows].max()) + 1)[:, None]
            if kind:
                x = np.vstack([_HEAD[:, None], np.exp(0.07 * steps - 0.5)])
                head = np.arange(len(x))[:, None] < _HEAD.size
                fade = special.log_ndtr(np.where(head, 11 - x, x - 11) / 1.3)
                yield rows, x, fade + np.where(head, 0, np.log(0.07 * x))
            else:
                x = low[rows] + stride[rows] * steps if low[rows].any() else steps
                yield rows, x, np.log(stride[rows])


def _solved(mean: Array, nu: Array, order: int = 0) -> tuple[_Law, Array]:
    """Each row's law. With ``order``, also the moments that its derivatives need.

    Neighbours with the same arguments, such as the counts of one range, are solved once. Over a
    long run of one ``nu``, the solution is a smooth function of the log-mean, and is interpolated.
    """
    other_nu = np.diff(nu, prepend=-1) != 0
    if not (new := other_nu | (np.diff(mean, prepend=-1) != 0)).all():
        (law, moments), place = _solved(mean[new], nu[new], order), new.cumsum() - 1
        return law.take(place), moments[:, place]
    if mean.size <= _ROWS * (starts := np.flatnonzero(other_nu)).size:
        return _by_newton(mean, nu, order)
    runs = zip(np.split(np.log(mean), starts[1:]), nu[starts], strict=True)
    found = [interpolated(_solution, eta, own, order) for eta, own in runs]
    slope, rest = np.hstack([x.value for x in found]), np.hstack([x.gradient for x in found])
    return _Law(mean, nu, slope, rest[0]), rest[1:]


def _solution(eta: Array, nu: float, order: int) -> Jet:
    """As ``interpolated`` takes it: the slope, with the log-total and the moments beside it."""
    law, moments = _by_newton(np.exp(eta), np.full(eta.size, nu), order)
    return Jet(law.slope, np.vstack([law.log_total, moments[: None if order else 1]]), None)


def _by_newton(mean: Array, nu: Array, order: int) -> tuple[_Law, Array]:
    """``_solved``, by Newton's method for the slope that gives each row its mean."""
    law = _Law(mean, nu, -np.log1p(1 / mean), np.zeros(mean.size))
    moments = np.zeros((7, mean.size))
    for rows, x, log_weights in _rules(law):
        some = law.take(rows)
        gap, excess, slope = x - some.mean, some.excess(x), some.slope
        base, low, high = log_weights - some.nu * excess, slope - np.inf, slope + np.inf
        for attempt in range(100):
            logs = base + slope * gap
            top = logs.max(axis=0)
            mass = np.exp(logs - top)
            mass /= (total := mass.sum(axis=0))
            miss, variance = (weighted := mass * gap).sum(axis=0), (weighted * gap).sum(axis=0)
            if attempt == 99 or (miss * miss <= 1e-22 * variance * np.fmin(variance, 1)).all():
                break
            low, high = np.where(miss < 0, slope, low), np.where(miss > 0, slope, high)
            reach = (1 + some.nu) / np.fmax(np.sqrt(variance), 1)
            trial = slope - np.clip(miss / np.fmax(variance - miss * miss, 1e-300), -reach, reach)
            stray = ((trial <= low) | (trial >= high)) & (trial != slope)
            slope = np.where(stray, (low + high) / 2, trial)
        law.slope[rows] = slope
        law.log_total[rows] = top + np.log(total)
        moments[0, rows] = variance
        if order:
            centre, trend = (mass * excess).sum(axis=0), (weighted * excess).sum(axis=0) / variance
            rest = excess - centre - trend * gap
            products = (
                weighted * gap * gap,
                weighted * gap * rest,
                mass * rest**2,
                weighted * rest**2,
            )
            moments[1:, rows] = centre, trend, *(part.sum(axis=0) for part in products)
    return law, moments


def _flat(*values: Value) -> tuple[tuple[int, ...], list[Array]]:
    """A log-mean, ``nu`` and any more, as vectors, with the mean in place of its log."""
    eta, nu, *others = full = np.broadcast_arrays(*values)
    mean = np.exp(np.clip(np.nan_to_num(eta, nan=40), -200, 40))
    return full[0].shape, [x.ravel() for x in (mean, np.clip(np.nan_to_num(nu), 0, 1e12), *others)]


def _tail(law: _Law, y: Array) -> Array:
    """``P(Y > y)``."""
    (sd, low, high), found = law.support, np.empty(y.size)
    nodes, weights = special.roots_sh_legendre(96)
    for span in blocks(y.size, _ROWS):
        rows, smooth = np.arange(span.start, span.stop), sd[span] > _SMOOTH_FROM
        if (at := rows[~smooth]).size:
            x = np.fmax(y[at] + 1, low[at]) + np.arange((high - low)[at].max())[:, None]
            found[at] = np.exp(law.take(at).log_prob(x)).sum(axis=0)
        if (at := rows[smooth]).size:
            some, start = law.take(at), np.fmax(y[at], np.fmax(low[at], 60)) + 0.5
            length = np.log1p((np.fmax(high[at], start + high[at] - some.mean) - start) / start)
            x = start * np.exp(nodes[:, None] * length)
            # The Euler-Maclaurin terms, by differences.
            edge = np.exp(some.log_prob(start + np.arange(-1.5, 2)[:, None]))
            found[at] = weights @ (x * np.exp(some.log_prob(x))) * length
            found[at] += np.array([17, -291, 291, -17]) / 5760 @ edge
            head = np.arange(61.0)[:, None]
            found[at] += (np.exp(some.log_prob(head)) * (head > y[at])).sum(axis=0)
    return np.minimum(found, 1)


@dataclass(frozen=True)
class COMPoisson(Distribution):
    """Under-dispersed for ``nu`` above one, the Poisson at one, and the geometric at zero."""

    name = "compoisson"
    label = "COM-Poisson"
    dispersion = ("nu",)
    has_kappa = False
    link_sign = -1

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        return "1/nu", BetaPrime(1, 1, 1)

    @property
    def at_poisson(self) -> tuple[float, ...]:
        return (1.0,)

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        shape, (mean, nu, y) = _flat(*v, counts.y)
        return _solved(mean, nu)[0].log_prob(y).reshape(shape)

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        """The family is exponential, so its derivatives are moments of y and its log-factorial."""
        shape, (mean, nu, y) = _flat(*v, counts.y)
        law, (variance, centre, trend, skew, widening, information, lean) = _solved(mean, nu, 1)
        z, ratio, excess = (y - mean) / variance, mean / variance, law.excess(y)
        gradient = np.array([z * mean, centre + trend * (y - mean) - excess])
        curvature, cross = mean * (z - ratio - z * ratio * skew / variance), z * ratio * widening
        hessian = np.array([[curvature, cross], [cross, -information - z * lean]])
        value, second = law.log_prob(y, excess).reshape(shape), hessian.reshape(2, 2, *shape)
        return Jet(value, gradient.reshape(2, *shape), second if order == 2 else None)

    def kappa(self, *theta: Value) -> Value:
        return np.nan

    def variance(self, *v: Value) -> Value:
        shape, (mean, nu) = _flat(*v)
        return _solved(mean, nu)[1][0].reshape(shape)

    def sf(self, y: Array, *v: Value) -> Array:
        shape, (mean, nu, y) = _flat(*v, y)
        return _tail(_solved(mean, nu)[0], y).reshape(shape)

    def rvs(self, rng: np.random.Generator, *v: Value) -> Array:
        shape, (mean, nu) = _flat(*v)
        law, level, drawn = _solved(mean, nu)[0], rng.random(mean.size), np.empty(mean.size)
        high = law.support[2]
        listed, far = np.flatnonzero(high < _LISTED), np.flatnonzero(high >= _LISTED)
        for rows in (listed[span] for span in blocks(listed.size, _ROWS)):
            mass = np.exp(law.take(rows).log_prob(np.arange(high[rows].max())[:, None]))
            drawn[rows] = (mass.cumsum(axis=0) < level[rows]).sum(axis=0)
        rest = law.take(far)
        drawn[far] = first_count(lambda y: _tail(rest, y) <= level[far], rest.mean)
        return drawn.astype(np.int64).reshape(shape)
