"""The pieces of the negative binomial that lose their digits as ``alpha = 1/r`` nears zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Counts
from lgnb_sm.distributions.jets import Value

#: Stands in for ``alpha = 0``: its reciprocal is finite, and no digit of a result depends on it.
TINY_ALPHA = 1e-100
#: Where a log-mean is capped, so that its exponential times ``alpha`` stays finite.
HIGHEST_LOG_MEAN = 100.0

_STIRLING_BELOW = 0.05
_STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680), (9, 1 / 1188))
_SHIFT, _BERNOULLI = 12, special.bernoulli(14)[:1:-2]  # these leave the trigamma 16 digits
_SERIES_BELOW = 0.01
_K = np.arange(9.0)
_RATIO_FIRST = (-((-1) ** _K) * (_K + 1) / (_K + 2))[::-1]
_RATIO_SECOND = ((-1) ** _K * (_K + 1) * (_K + 2) / (_K + 3))[::-1]


def log_ratio_slopes(x: Array, log: Array, shrink: Array, order: int = 2) -> list[Array]:
    """One or two derivatives of ``log1p(x) / x``, given ``log1p(x)`` and ``1 / (1 + x)``."""
    inverse = 1 / x
    slopes = [np.asarray((shrink - log * inverse) * inverse)]
    if order == 2:
        slopes.append(np.asarray(-(shrink * shrink + 2 * slopes[0]) * inverse))
    if (small := x < _SERIES_BELOW).any():
        for slope, series in zip(slopes, (_RATIO_FIRST, _RATIO_SECOND), strict=False):
            slope[small] = np.polyval(series, x[small])
    return slopes


def _remainder(s: Array, derivative: int) -> Array:
    """Stirling's remainder for ``ln Gamma(1/s)``, or one of its derivatives in ``s``."""
    total: Value = 0.0
    square = s * s
    for power, coefficient in _STIRLING[::-1]:
        total = total * square + coefficient * (1, power, power * (power - 1))[derivative]
    return total * (s, 1.0, 1 / s)[derivative]


def _stirling(y: Array, alpha: Array, order: int) -> list[Array]:
    """``log_rising`` by Stirling's series: (y + 1/alpha - 1/2) ln(1 + y alpha) - y + remainders."""
    x = y * alpha
    log, shrink = np.log1p(x), 1 / (1 + x)
    s = alpha * shrink
    terms = [(y + 1 / alpha - 0.5) * log - y + _remainder(s, 0) - _remainder(alpha, 0)]
    if order:
        first, second = log_ratio_slopes(x, log, shrink)
        ratio, slope = y * shrink, _remainder(s, 1)
        terms.append(y * y * first + (y - 0.5) * ratio + slope * shrink**2 - _remainder(alpha, 1))
    if order == 2:
        remainder = (
            _remainder(s, 2) * shrink**4 - 2 * slope * ratio * shrink**2 - _remainder(alpha, 2)
        )
        terms.append(y**3 * second - (y - 0.5) * ratio**2 + remainder)
    return terms


def _trigamma(x: Array) -> Array:
    """By its recurrence and asymptotic series, which on many rows is ten times SciPy's speed."""
    if np.size(x) < _SHIFT**2:
        return special.zeta(2, x)
    s = 1 / (x + _SHIFT)
    return (
        s
        + s * s * (0.5 + s * np.polyval(_BERNOULLI, s * s))
        + sum(1 / np.square(x + j) for j in range(_SHIFT))
    )


def _direct(y: Array, alpha: Array, order: int) -> list[Array]:
    """ln Γ(y + r) - ln Γ(r) - y ln r for r = 1/alpha, and its derivatives in alpha."""
    r = 1 / alpha
    terms = [special.gammaln(y + r) - special.gammaln(r) + y * np.log(alpha)]
    if order:
        digamma = special.digamma(y + r) - special.digamma(r)
        terms.append(r * (y - r * digamma))
    if order == 2:
        trigamma = _trigamma(y + r) - _trigamma(r)
        terms.append(r * r * (r * r * trigamma + 2 * r * digamma - y))
    return terms


def _by_size(y: Array, alpha: Array, order: int) -> list[Array]:
    """Stirling's form where alpha is so small that the direct one would cancel."""
    small = alpha < _STIRLING_BELOW
    if small.all() or not small.any():
        branch: Callable[..., list[Array]] = _stirling if small.all() else _direct
        return branch(y, alpha, order)
    pairs = zip(_stirling(y, alpha, order), _direct(y, alpha, order), strict=True)
    return [np.where(small, a, b) for a, b in pairs]


def _listed(rows: Array, j: Array, starts: Array, alpha: Array, order: int) -> list[Array]:
    """Σ ln(1 + j alpha) over j < y, and its derivatives, for terms listed end to end."""
    x = j * alpha.take(rows, axis=-1)
    terms = [np.log1p(x)]
    if order:
        terms.append(j / (1 + x))
    if order == 2:
        terms.append(-np.square(terms[1]))
    return [np.add.reduceat(term, starts, axis=-1) for term in terms]


def log_rising(counts: Counts, alpha: Array, order: int = 0) -> list[Array]:
    """``sum(log1p(j * alpha) for j < y)`` and ``order`` derivatives in ``alpha``.

    That is ``ln Gamma(y + r) - ln Gamma(r) - y ln r``. When rows share ``alpha`` it is
    evaluated once for each distinct count.
    """
    if np.shape(alpha)[-1:] not in ((), (1,)):
        if np.shape(alpha) == counts.y.shape and counts.below:
            return _listed(*counts.below, alpha, order)
        return _by_size(counts.y, alpha, order)
    values, index = counts.distinct
    return [term.take(index, axis=-1) for term in _by_size(values, alpha, order)]


def nb2_kernel(y: Array, eta: Array, alpha: Array) -> Array:
    """y η - (y + 1/alpha) ln(1 + alpha exp η): the NB2's terms that depend on the log-mean η.

    With ``log_rising``, and less ln y!, it is the log-probability.
    """
    alpha = np.maximum(alpha, TINY_ALPHA)
    return y * eta - (y + 1 / alpha) * np.log1p(alpha * np.exp(np.minimum(eta, HIGHEST_LOG_MEAN)))


def alpha_slopes(y: Array, mean: Array, alpha: Array) -> tuple[Array, Array]:
    """The two derivatives in ``alpha`` of ``-(y + 1/alpha) * log1p(alpha * mean)``."""
    x = alpha * mean
    first, second = log_ratio_slopes(x, np.log1p(x), 1 / (1 + x))
    ratio, square = mean / (1 + x), mean * mean
    return -y * ratio - square * first, y * ratio * ratio - square * mean * second
