"""Newton's method for a maximum, with some coordinates bounded below by zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lgnb_sm import _progress
from lgnb_sm._numeric import Array, Sparse, positive_solve

Objective = Callable[[Array], tuple[float, Array, Array]]

_LONGEST_STEP = 4.0


class Modes(NamedTuple):
    """The effects at an optimum, and their derivatives in its parameters.

    Effects that were integrated out, with so many ``nodes``, have the conditional ``precision``
    of their standard values.
    """

    values: Array
    slopes: Array
    precision: Sparse | None
    nodes: int


class Optimum(NamedTuple):
    """A point with the objective's value, gradient and Hessian there."""

    x: Array
    value: float
    gradient: Array
    hessian: Array
    converged: bool
    iterations: int
    modes: Modes | None = None

    @classmethod
    def failure(cls, size: int) -> Optimum:
        """What a search gives if it finds no point with a finite value."""
        return cls(np.zeros(size), -np.inf, np.zeros(size), -np.eye(size), False, 0)

    @property
    def effects(self) -> Array | None:
        """The values of any effects."""
        return self.modes.values if self.modes else None

    @property
    def nodes(self) -> int:
        """Those of the quadrature over random effects: 1 for Laplace's method, and 0 for none."""
        return self.modes.nodes if self.modes else 0


def highest(ends: list[Optimum]) -> Optimum:
    """The best of several maxima: among equals the first, unless only a later one has converged."""
    best = ends[0]
    for end in ends[1:]:
        if end.value > best.value + (1e-7 if end.converged <= best.converged else -1e-7):
            best = end
    return best


def rescaled(gradient: Array, hessian: Array, slope: Array, logged: Array) -> tuple[Array, Array]:
    """The derivatives in t, for x = a exp(t) + b where ``logged``, and x = t elsewhere.

    With the ``slope`` s = dx/dt they are s g, and s H s' + diag(s g) on the logged diagonal.
    """
    gradient = gradient * slope
    return gradient, hessian * slope * slope[:, None] + np.diag(np.where(logged, gradient, 0))


def _finite(point: tuple[float, Array, Array]) -> bool:
    return all(np.isfinite(part).all() for part in point)


def direction(x: Array, gradient: Array, hessian: Array, free: Array, bounded: Array) -> Array:
    """The Newton step. A coordinate at its bound stays unless slope and step both lift it."""
    resting = bounded & (x <= 0)
    moving = free & ~(resting & (gradient <= 0))
    while moving.any():
        step = np.zeros_like(x)
        step[moving] = positive_solve(
            -(hessian if moving.all() else hessian[moving][:, moving]), gradient[moving]
        )
        if not (blocked := resting & (step < 0)).any():
            return step
        moving &= ~blocked
    return np.zeros_like(x)


def maximize(
    objective: Objective,
    start: Array,
    *,
    bounded: Array | None = None,
    free: Array | None = None,
    tol: float = 1e-11,
    noise: float = 1e-10,
    maxiter: int = 200,
) -> Optimum:
    """Damped Newton steps, until the decrement g'(-H)⁻¹g is below ``tol``.

    Coordinates should be of order one. ``noise`` is the rounding error in the objective's
    value: differences below it cannot guide the line search, so the gradient alone does.
    """
    x = np.array(start, float)
    bounded = np.zeros(x.size, bool) if bounded is None else bounded
    free = np.ones(x.size, bool) if free is None else free
    point = objective(x)
    if not _finite(point):
        return Optimum(x, -np.inf, *point[1:], False, 0)
    previous, stalls, values = np.inf, 0, []
    for iteration in range(maxiter + 1):
        step = direction(x, *point[1:], free, bounded)
        decrement = float(point[1] @ step)
        stalls += bool(0.9 * previous < decrement < max(noise, 1e-7))
        if decrement < tol or stalls > 2:
            return Optimum(x, *point, True, iteration)
        values.append(point[0])
        if iteration == maxiter or (iteration > 20 and point[0] - values[-10] < 1e-9):
            break
        _progress.step()
        previous = decrement
        falling = bounded & (step < 0)
        room = np.min(x[falling] / -step[falling], initial=np.inf)
        reach = max(_LONGEST_STEP, np.abs(x).max() / 2)
        length = min(1.0, reach / np.abs(step).max(), room)
        for _ in range(40):
            trial = x + length * step
            trial[bounded & (trial < 1e-14)] = 0
            candidate = objective(trial)
            slack = max(noise, 1e-5) if decrement < 1e-3 else noise
            if _finite(candidate) and candidate[0] > point[0] + 1e-4 * length * decrement - slack:
                break
            length *= 0.4
        else:
            return Optimum(x, *point, bool(decrement < 1e-5), iteration)
        x, point = trial, candidate
    return Optimum(x, *point, bool(iteration < maxiter and decrement < 1e-5), iteration)
