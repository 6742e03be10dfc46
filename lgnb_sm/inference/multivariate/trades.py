"""With a full covariance, move an outcome's own variance between its gamma and normal parts.

The data say little about that split and the factors say much, so these moves carry the factors
along. The two parts' scales are the sides of a right triangle, and a move changes its angle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.inference.multivariate.likelihood import kernel
from lgnb_sm.inference.multivariate.parameters import Point
from lgnb_sm.inference.multivariate.state import Augmented, State, accepted

_TRIES = 3
_KNEE = 0.3  # a gamma effect's cube root is near normal; below this, its log continues it


class Own(NamedTuple):
    """Outcome ``j``'s log-mean is ``rest + scale * z - scale**2 / 2``, where no other has ``z``."""

    j: int
    scale: Array
    z: Array
    alpha: Array
    rest: Array


class Turned(NamedTuple):
    """``value`` is the log-density of the counts and the gamma effects, with the Jacobian."""

    scale: Array
    z: Array
    alpha: Array
    shift: Array  # of the log-mean's intercept
    value: Array


Turn = Callable[[Array], Turned]
Carrier = Callable[[Augmented, np.random.Generator, Own], Turn]


def by_rotation(target: Augmented, rng: np.random.Generator, own: Own) -> Turn:
    """For small counts: the standardised normal and gamma effects turn by the same angle.

    That leaves each Poisson rate nearly as it was.
    """
    y, seen, r = target.y[own.j], target.seen[own.j], 1 / own.alpha
    mean = np.exp(own.rest + own.scale * (own.z - own.scale / 2)) * seen
    root = np.cbrt(rng.standard_gamma(y + r) / (r + mean))
    low = root < _KNEE
    root[low] = _KNEE * (1 + np.log(root[low] / _KNEE))
    gamma, spread = (root - (1 - own.alpha / 9)) * (3 * np.sqrt(r)), np.sqrt(np.log1p(own.alpha))

    def turned(angle: Array) -> Turned:
        cos, sin = np.cos(angle), np.sin(angle)
        scale, other = cos * own.scale - sin * spread, sin * own.scale + cos * spread
        z, alpha = cos * own.z - sin * gamma, np.expm1(other * other)
        third = np.copysign(np.sqrt(alpha), other) / 3
        root = (third * sin) * own.z + (third * cos) * gamma + (1 - alpha / 9)
        low = np.flatnonzero(root < _KNEE)
        below, root.flat[low] = root.flat[low] / _KNEE - 1, _KNEE
        log_gamma, excess = 3 * np.log(root), root * root * root - 1
        log_roots = log_gamma.sum(axis=1) / 3
        log_gamma.flat[low] += 3 * below
        excess.flat[low] = np.expm1(log_gamma.flat[low])
        log_rate, r = own.rest + scale * (z - scale / 2) + log_gamma, 1 / alpha[:, 0]
        exact = r * np.log(r) - r - special.gammaln(r) - np.log(r) / 2
        constant = np.where(r < 1e3, exact, -np.log(2 * np.pi) / 2 - 1 / (12 * r))
        value = log_rate @ y - np.exp(log_rate) @ seen + y.size * constant
        value += r * (log_gamma - excess).sum(axis=1) - log_roots
        return Turned(scale, z, alpha, 0 * alpha, value + np.log((1 + r) * np.abs(other[:, 0])))

    return turned


def by_log_counts(target: Augmented, rng: np.random.Generator, own: Own) -> Turn:
    """For large counts, whose logs are near normal and keep their mean and variance.

    The normal effects keep their place in the distribution that those logs give them.
    """
    y, seen = target.y[own.j], target.seen[own.j]
    spread, has_intercept = np.sqrt(own.alpha + own.alpha**2 / 2), target.constant.any()

    def level(scale: Array, alpha: Array) -> Array:
        return special.digamma(1 / alpha) + np.log(alpha) - scale * scale / 2

    before, logs = level(own.scale, own.alpha), np.log(y + 0.5) - own.rest

    def normal(scale: Array, alpha: Array, shift: Array) -> tuple[Array, Array]:
        weight = seen / (1 / (y + 0.5) + special.zeta(2, 1 / alpha))
        variance = 1 / (1 + scale * scale * weight)
        return scale * weight * variance * (logs - shift - level(scale, alpha)), np.sqrt(variance)

    mean, sd = normal(own.scale, own.alpha, 0 * before)
    standard = (own.z - mean) / sd

    def turned(angle: Array) -> Turned:
        cos, sin = np.cos(angle), np.sin(angle)
        scale, other = cos * own.scale - sin * spread, sin * own.scale + cos * spread
        alpha = 2 * other * other / (1 + np.sqrt(1 + 2 * other * other))
        shift = (before - level(scale, alpha)) * has_intercept
        mean, sd = normal(scale, alpha, shift)
        z = mean + sd * standard
        value = kernel(y, own.rest + shift + scale * (z - scale / 2), alpha) @ seen
        value += target.rising(alpha.repeat(len(target.y), axis=1))[:, own.j]
        value += np.log(sd).sum(axis=1) + np.log(np.abs(other) / (alpha * (1 + alpha)))[:, 0]
        return Turned(scale, z, alpha, shift, value)

    return turned


def trade(
    target: Augmented, rng: np.random.Generator, state: State, j: int, carrier: Carrier, step: float
) -> tuple[State, float]:
    """A short random walk on the angle, and its rate of acceptance. It leaves no anchoring."""
    point, prior = state.point, target.prior
    # The direction of the factors that no other outcome loads on.
    axis = np.linalg.svd(np.delete(point.loadings, j, axis=1))[2][:, -1:]
    scale, z = (axis * point.loadings[:, j, None]).sum(axis=2), (axis @ state.z)[:, 0]
    rest = target.eta(state, j) - scale * (z - scale / 2)
    turned = carrier(target, rng, Own(j, scale, z, point.alpha[:, j, None], rest))

    def at(angle: Array) -> tuple[State, Array]:
        assert prior.r is not None
        found, new = turned(angle), Point(*(part.copy() for part in point))
        new.coef[:, j] += found.shift * target.constant
        new.loadings[:, j] += (found.scale - scale) * axis[:, 0]
        new.alpha[:, j] = found.alpha[:, 0]
        value = found.value + prior.by_outcome(new)[:, j] - (found.z * found.z).sum(axis=1) / 2
        return State(new, found.z), value + prior.r.of_log(-np.log(new.alpha[:, j]))[0]

    angle, rate = np.zeros(scale.shape), 0.0
    current, value = State(point, z), at(angle)[1]
    for _ in range(_TRIES):
        trial = angle + step * rng.standard_normal(angle.shape)
        new, proposed = at(trial)
        taken = accepted(rng, proposed - value)
        angle, value = np.where(taken[:, None], trial, angle), np.where(taken, proposed, value)
        current, rate = current.where(taken, new), rate + taken.mean() / _TRIES
    return State(current.point, state.z + axis.swapaxes(1, 2) * (current.z - z)[:, None]), rate
