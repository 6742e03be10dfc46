"""Integrate a normal effect out of a negative binomial's log-mean, row by row.

The integrand over the log-rate ``u`` is log-concave. Gauss-Hermite nodes are centred on its
mode and scaled by its curvature there. A large ``sigma2`` makes it lopsided, and then evenly
spaced nodes between the points where it dies out are several times fewer for the same error.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, normal_quadrature

# The largest sigma2 that each number of nodes serves, with errors below 5e-7 in a row.
_SIGMA2_LIMITS = (0.03, 0.13, 0.25, 0.45, 0.9, 1.5, 2.5, 5.0, 10.0)
_NODE_COUNTS = (5, 7, 9, 11, 15, 21, 31, 61, 121, 201)
_EVEN_ABOVE = 2.5  # sigma2
_DEPTH = 17.0  # how far the log of the integrand falls before it is cut off
_HUGE_COUNT = 1e5
_PLAIN_BELOW = 1e4  # y + r, for which the quicker exp and log lose less than 1e-11 in a row


class Nodes(NamedTuple):
    """A quadrature rule for each row, with the nodes along the first axis."""

    x: Array  # standard nodes: the log-rate at one is mode + spread * x
    mass: Array  # unnormalised weights
    mode: Array
    spread: Array
    log_scale: Array  # log of the integral of the kernel, less the log of the summed mass


def slope_and_curvature(y: Array, u: Array, alpha: Array) -> tuple[Array, Array]:
    """The first derivative, and minus the second, of the NB log-probability in its log-mean."""
    mean = np.exp(u)
    shrink = 1 / (1 + alpha * mean)
    return (y - mean) * shrink, (1 + alpha * y) * (mean * shrink) * shrink


def _bisected_shift(y: Array, centre: Array, sigma2: Array, alpha: Array) -> Array:
    """The mode, for the rows where Newton's method is slow or cycles."""
    pull = np.where(y > 0, np.log(y) - centre, np.minimum(-1, -np.log(sigma2) - centre))
    low, high = np.minimum(pull, 0), np.maximum(pull, 0)
    for _ in range(32):
        shift = (low + high) / 2
        above = sigma2 * slope_and_curvature(y, centre + shift, alpha)[0] > shift
        low, high = np.where(above, shift, low), np.where(above, high, shift)
    return shift


def find_mode(y: Array, centre: Array, sigma2: Array, alpha: Array) -> tuple[Array, Array]:
    """The integrand's mode less ``centre``, and the NB curvature close to it."""
    pull = sigma2 * ((y + 0.5) / (1 + alpha * (y + 0.5)))
    shift = (np.log(y + 0.5) - centre) * (pull / (1 + pull))
    for attempt in range(8):
        slope, curvature = slope_and_curvature(y, centre + shift, alpha)
        stiffness = 1 + sigma2 * curvature
        step = (sigma2 * slope - shift) / stiffness
        shift += np.minimum(step, 1.0)
        if attempt:
            settled = step * step * stiffness <= 0.004 * np.minimum(sigma2, 1.0)
            if settled.all():
                return shift, curvature
    rest = [np.broadcast_to(a, shift.shape)[~settled] for a in (y, centre, sigma2, alpha)]
    shift[~settled] = _bisected_shift(*rest)
    return shift, slope_and_curvature(y, centre + shift, alpha)[1]


def _even_rule(
    rise: Array, size: Array, chance: Array, sigma2: Array, spread: Array
) -> tuple[Array, Array, Array, Array]:
    """The trapezoid rule: standard nodes, the integrand there, and each row's middle and step."""

    def fall(d: Array) -> tuple[Array, Array]:
        """The drop in the log-integrand at ``d`` from the mode, and ``d`` times its slope."""
        grown, square = chance * np.expm1(d), d * d / sigma2
        drop = size * np.log1p(grown) - rise * d + square / 2
        return drop, d * (size * ((grown + chance) / (1 + grown)) - rise) + square

    sides = np.sqrt(2 * _DEPTH) * np.array([-1.0, 1.0]).reshape(2, *[1] * spread.ndim)
    reach, farthest = spread * np.ones_like(sides), np.sqrt(sigma2)
    for _ in range(2):  # Newton's method on the log-log scale
        drop, slope = fall(sides * reach)
        reach = np.fmin(reach * (_DEPTH / drop) ** (drop / slope), farthest)
    # The drop is convex, so a plain Newton step ends beyond the point sought.
    drop, slope = fall(sides * reach)
    low, high = sides * np.fmin(reach * (1 + (_DEPTH - drop) / slope), farthest)

    count = int(np.fmin(13 + 7 * np.max(farthest), _NODE_COUNTS[-1]))
    x, middle, step = np.arange(count) - (count - 1) / 2, (low + high) / 2, (high - low) / count
    mass, half_precision = np.empty((count, *step.shape)), 0.5 / sigma2
    exact = np.max(size * chance) > _HUGE_COUNT  # otherwise exp(d) - 1 has digits enough
    for nodes in blocks(count, BLOCK // step.size):
        d = np.multiply.outer(x[nodes], step)
        d += middle
        term = np.expm1(d) if exact else np.exp(d) - 1
        term *= chance
        np.log1p(term, out=term)
        term *= size
        d *= rise - d * half_precision
        d -= term
        np.exp(d, out=mass[nodes])
    return x, mass, middle, step


def place_nodes(y: Array, eta: Array, sigma2: Array, alpha: Array, extra: int = 0) -> Nodes:
    """The rule for ``exp(y u) / (1 + alpha exp(u))**(y + 1/alpha)`` against the normal.

    ``sigma2`` and ``alpha`` must be positive. ``extra`` asks for an even number more
    Gauss-Hermite nodes, which serve the higher moments too.
    """
    centre = eta - sigma2 / 2
    shift, curvature = find_mode(y, centre, sigma2, alpha)
    mode = centre + shift
    narrowing = 1 / (1 + sigma2 * curvature)
    spread = np.sqrt(sigma2 * narrowing)
    odds, size = alpha * np.exp(mode), y + 1 / alpha
    log_scale = y * mode - size * np.log1p(odds) - shift * shift / (2 * sigma2)
    log_scale += 0.5 * np.log(narrowing)

    # The kernel is symmetric under swapping (y, p, u) with (r, 1 - p, -u). Working on the side
    # where p < 1/2 keeps its change between nodes accurate when counts are huge.
    chance, rise = odds / (1 + odds), y - shift / sigma2
    if (flip := odds > 1).any():
        chance = np.where(flip, 1 / (1 + odds), chance)
        rise = np.where(flip, 1 / alpha + shift / sigma2, rise)
        signed = np.where(flip, -spread, spread)
    else:
        signed = spread

    if not extra and np.max(sigma2) > _EVEN_ABOVE:
        x, mass, middle, step = _even_rule(rise, size, chance, sigma2, spread)
        log_scale += np.log(step / spread) - np.log(2 * np.pi) / 2
        side = np.sign(signed)
        return Nodes(x, mass, mode + side * middle, side * step, log_scale)

    count = _NODE_COUNTS[bisect.bisect_left(_SIGMA2_LIMITS, np.max(sigma2))] + extra
    x, weights = normal_quadrature(count)
    # The nodes are zero and pairs about it, so one exponential serves a pair.
    half, mass = count // 2, np.empty((count, *spread.shape))
    below, above = mass[:half], mass[half + 1 :]
    np.multiply.outer(x[half + 1 :], spread, out=above)
    if not extra and np.max(size) < _PLAIN_BELOW:
        np.divide(chance, np.exp(above, out=above)[::-1], out=below)
        above *= chance
        for side in (below, above):
            side += 1 - chance
            np.log(side, out=side)
    else:
        np.expm1(above, out=above)
        np.divide(above[::-1], -1 - above[::-1], out=below)
        np.fmax(below, -1, out=below)  # where its partner overflowed
        for side in (below, above):
            side *= chance
            np.log1p(side, out=side)
    mass[half] = 0
    mass *= size
    terms = np.array([rise * spread, 0.5 - 0.5 * narrowing, np.ones_like(spread)])
    powers = np.array([x, x * x, np.log(weights)]).T
    np.subtract((powers @ terms.reshape(3, -1)).reshape(mass.shape), mass, out=mass)
    np.exp(mass, out=mass)
    return Nodes(x, mass, mode, signed, log_scale)
