"""The sum of a smooth, single-peaked probability function over a range of counts, in logs.

The cost does not grow with the bounds, and a sum far in a tail keeps its digits. See "Ranges of
counts" in docs/methods/distributions.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.jets import Jet

#: ln p at some counts, each for one of the rows, with any derivatives. Counts above
#: ``_SMOOTH_FROM`` need not be whole.
Terms = Callable[[Array, Array], Jet]

#: A range of fewer counts than this is summed term by term.
LISTED = 64
#: A difference of probabilities is trusted down to this share of the larger: three digits are lost.
CANCELS = 1e-3
#: Beyond this, neighbouring counts cannot be told apart, and a bound is as good as infinite.
ENDLESS = 1e15

_HEAD = 24  # terms after which what is left is either negligible or slowly varying
_SMOOTH_FROM = 32  # every family varies slowly enough here, whatever it does at zero
_NEGLIGIBLE = 1e-17
_WIDEST = 2.0  # panel in ln y, as a gamma tail ends on a scale of one
_ROWS = 2048
_NODES, _WEIGHTS = special.roots_sh_legendre(16)
# Σ_{y ≥ n} p(y) - ∫_{n - 1/2} p = δp/24 - 17 δ³p/5760 + 367 δ⁵p/967680, from six neighbours.
_STENCIL = np.arange(-2.5, 3)
_EULER_MACLAURIN = np.array([1 / 24, -17 / 5760, 367 / 967680]) @ np.array(
    [[0, 0, -1, 1, 0, 0], [0, -1, 3, -3, 1, 0], [-1, 5, -10, 10, -5, 1]]
)


class _Sum:
    """Σ w p for each row, with the moments that give the derivatives of its log.

    With g and H those of ln p, and E the mean under w p, they are E g and E H + Cov g. Values are
    held relative to each row's largest listed term, and gradients to its first.
    """

    def __init__(self, terms: Terms, rows: Array, first: Array, last: Array) -> None:
        """Start with the counts from ``first`` to ``last``, of which each row has at least one."""
        self.terms, self.rows = terms, rows
        at, counts, starts = listed(first, last)
        jet = terms(rows[at], counts)
        self.level = np.fmax(np.maximum.reduceat(jet.value, starts), -1e300)
        self.centre = jet.gradient[:, starts]
        self.ends = jet.value[starts], jet.value[np.append(starts[1:], at.size) - 1]
        self.moments = self._moments(jet, at, 1.0, starts)

    def _moments(self, jet: Jet, at: Array, weights: Array | float, starts: Array) -> list[Array]:
        """Σ w p, Σ w p g and any Σ w p (H + g g'), over each run of terms."""
        mass = weights * np.exp(jet.value - self.level[at])
        slope = jet.gradient - self.centre[:, at]
        parts = [mass, mass * slope]
        if jet.hessian is not None:
            parts.append(mass * (jet.hessian + slope * slope[:, None]))
        return [np.add.reduceat(part, starts, axis=-1) for part in parts]

    def _add(self, at: Array, counts: Array, weights: Array | float, starts: Array) -> Array:
        jet = self.terms(self.rows[at], counts)
        for total, part in zip(self.moments, self._moments(jet, at, weights, starts), strict=True):
            total[..., at[starts]] += part
        return jet.value

    def add_listed(self, which: Array, first: Array, last: Array) -> None:
        """Add whole counts to some of the rows."""
        if which.size:
            at, counts, starts = listed(first, last)
            self._add(which[at], counts, 1.0, starts)

    def add_rule(self, which: Array, counts: Array, weights: Array) -> Array:
        """Add nodes and weights, shaped (row, node), and return each row's last ln p."""
        if not which.size:
            return np.empty(0)
        size, flat = counts.shape[1], np.broadcast_to(weights, counts.shape).ravel()
        values = self._add(which.repeat(size), counts.ravel(), flat, size * np.arange(which.size))
        return values[size - 1 :: size]

    def matters(self, which: Array, log_mass: Array) -> Array:
        """Whether so much more would change these rows' sums."""
        return np.exp(log_mass - self.level[which]) > _NEGLIGIBLE * self.moments[0][which]

    def log(self) -> Jet:
        """ln Σ w p, with its derivatives."""
        total, first, *second = self.moments
        mean = first / total
        hessian = second[0] / total - mean * mean[:, None] if second else None
        return Jet(self.level + np.log(total), self.centre + mean, hessian)


def listed(first: Array, last: Array) -> tuple[Array, Array, Array]:
    """The counts of each range, end to end: each one's range, its value, and where ranges start."""
    sizes = (np.abs(last - first) + 1).astype(np.intp)
    at, starts = np.repeat(np.arange(sizes.size), sizes), sizes.cumsum() - sizes
    return at, first[at] + np.sign(last - first)[at] * (np.arange(at.size) - starts[at]), starts


def _outward(terms: Terms, rows: Array, near: Array, far: Array, spread: Array) -> Jet:
    """ln Σ p(y) from ``near`` to ``far``, which leads away from the mean unless the range is short.

    The first terms are listed. The rest is an integral over ln y, with Euler and Maclaurin's end
    corrections, by Gauss-Legendre panels that double in width until nothing is left.
    """
    sign, long = np.where(far < near, -1.0, 1.0), np.abs(far - near) >= LISTED
    last = np.where(long, np.maximum(near + sign * _HEAD, _SMOOTH_FROM), far)
    total = _Sum(terms, rows, near, last)
    which = np.flatnonzero(long)
    which = which[total.matters(which, total.ends[1][which] + np.log(last[which]))]
    if not which.size:
        return total.log()
    start, end = last + sign / 2, np.clip(far, _SMOOTH_FROM, ENDLESS) + sign / 2
    small = which[far[which] < _SMOOTH_FROM]
    total.add_listed(small, far[small], np.full(small.size, _SMOOTH_FROM - 1))
    total.add_rule(which, start[which, None] + _STENCIL, sign[which, None] * _EULER_MACLAURIN)
    slope = np.abs((total.ends[1] - total.ends[0]) / (last - near)) * last
    width, left = 4 * np.fmin(spread, 1 / slope), np.abs(np.log1p((end - start) / start))
    while which.size:
        step = np.minimum(np.fmin(width, _WIDEST), left)[which]
        counts = start[which, None] * np.exp((sign[which] * step)[:, None] * _NODES)
        latest = total.add_rule(which, counts, counts * step[:, None] * _WEIGHTS)
        start[which] *= np.exp(sign[which] * step)
        left[which] -= step
        width[which] = np.maximum(2 * step, 1e-12)
        which = which[total.matters(which, latest + np.log(start[which]))]
        done, which = which[left[which] <= 0], which[left[which] > 0]
        total.add_rule(done, end[done, None] + _STENCIL, -sign[done, None] * _EULER_MACLAURIN)
    return total.log()


def _of_block(
    terms: Terms, rows: Array, low: Array, high: Array, mean: Array, spread: Array, whole: Jet
) -> Jet:
    """The log of the sum from ``low`` to ``high``: directly, or as ``whole`` less the rest."""

    def outward(which: Array, near: Array, far: Array) -> Jet:
        return _outward(terms, rows[which], near[which], far[which], spread[which])

    long = high - low >= LISTED
    # What lies outside is the smaller sum around the mean, and the shorter one above a low bound.
    outside = long & (high >= mean) & ((low <= mean) | ((low < LISTED) & (high >= ENDLESS)))
    found = jets.take(whole, np.arange(rows.size))
    rest = np.exp(found)
    for side, near, far in ((low > 0, low - 1, 0 * low), (high < ENDLESS, high + 1, high + np.inf)):
        if (which := np.flatnonzero(outside & side)).size:
            jets.put(rest, which, jets.take(rest, which) - np.exp(outward(which, near, far)))
    outside &= rest.value > CANCELS
    jets.put(found, outside, np.log(jets.take(rest, outside)))
    if (which := np.flatnonzero(~outside)).size:
        down = high < mean
        jets.put(found, which, outward(which, np.where(down, high, low), np.where(down, low, high)))
    return found


def log_sum(terms: Terms, low: Array, high: Array, mean: Array, variance: Array, whole: Jet) -> Jet:
    """ln Σ p(y) over low ≤ y ≤ high, for each of n rows. All arrays have shape (n,).

    ``mean`` and ``variance`` are those of p, and ``whole`` is the answer for all the counts, which
    is overwritten. They only steer the sum.
    """
    spread, every = np.sqrt(np.log1p(variance / mean**2)), np.arange(low.size)
    for span in blocks(low.size, _ROWS):
        found = _of_block(
            terms,
            every[span],
            low[span],
            high[span],
            mean[span],
            spread[span],
            jets.take(whole, span),
        )
        jets.put(whole, span, found)
    return whole
