"""The maximum of a likelihood under linear constraints or a penalty. For effects, see profiled."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Objective, Optimum, highest

_MOST_ROUNDS = 100


def _maximum_along(
    likelihood: Likelihood,
    objective: Objective,
    plane: tuple[Array, Array],
    start: Array,
    maxiter: int,
    positive: Array | None = None,
) -> Optimum:
    """Maximise over the ``z`` of ``origin + basis @ z``, then polish with two Newton steps."""
    origin, basis = plane

    def along(z: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = objective(origin + basis @ z)
        return value, gradient @ basis, basis.T @ hessian @ basis

    found = fixed.local_maximum(
        likelihood, start, maxiter=maxiter, derivatives=along, positive=positive
    )
    if not (found.converged and maxiter):
        return found
    last = fixed.local_maximum(likelihood, found.x, None, 2, 1e-24, along, positive)
    return found._replace(x=last.x, value=last.value)


def plane_of(likelihood: Likelihood, matrix: Array, values: Array) -> tuple[Array, Array]:
    """A point and an orthonormal basis of the parameters whose coefficients meet constraints."""
    count, extra = len(matrix), likelihood.k_params - likelihood.k_coef
    if not count:
        return np.zeros(likelihood.k_params), np.eye(likelihood.k_params)
    q, r = linalg.qr(matrix.T)
    origin = q[:, :count] @ linalg.solve_triangular(r[:count], values, trans="T")
    return np.append(origin, np.zeros(extra)), linalg.block_diag(q[:, count:], np.eye(extra))


def nearest(plane: tuple[Array, Array], best: Optimum, k_coef: int) -> Array:
    """The point of the plane that a quadratic around the free maximum likes best."""
    origin, basis = plane
    own, x = basis[:k_coef, : basis.shape[1] - origin.size + k_coef], best.x.copy()
    pull = own.T @ -best.hessian[:k_coef, :k_coef]
    x[:k_coef] = origin[:k_coef] + own @ positive_inverse(pull @ own) @ pull @ (x - origin)[:k_coef]
    return x


def on_plane(
    likelihood: Likelihood,
    objectives: Iterable[Objective],
    plane: tuple[Array, Array],
    starts: Iterable[Array],
    maxiter: int,
) -> Optimum:
    """The best end from these starts. Each maximises the objectives in turn; the last counts."""
    origin, basis = plane
    stages, ends = list(objectives), []
    for start in starts:
        z, steps = (start - origin) @ basis, 0
        for objective in stages:
            found = _maximum_along(likelihood, objective, plane, z, maxiter)
            z, steps = found.x, steps + found.iterations
        ends.append(found._replace(iterations=steps))
    best = highest(ends)
    x = origin + basis @ best.x
    return Optimum(x, *stages[-1](x), best.converged, best.iterations)


def lasso(
    likelihood: Likelihood,
    smooth: Objective,
    inverse: Array,
    weights: Array,
    start: Array,
    maxiter: int,
) -> tuple[Optimum, Array]:
    """Maximise ``smooth(inverse @ b) - weights @ abs(b)``. Returns the optimum, and ``b``.

    With the signs of ``b`` held, the problem is smooth and bounded below by zero, so zeros are
    exact. A zero whose slope points to the other sign is given it, until there is none.
    """
    sizes, steps, converged = np.linalg.norm(inverse, axis=0), 0, False
    b, signs = start, np.where((weights > 0) & (start < 0), -1.0, 1.0)
    transform = np.linalg.inv(inverse)
    for _ in range(_MOST_ROUNDS):
        slope = (signs * weights) @ transform

        def objective(x: Array, slope: Array = slope) -> tuple[float, Array, Array]:
            value, gradient, hessian = smooth(x)
            return value - slope @ x, gradient - slope, hessian

        found = _maximum_along(
            likelihood,
            objective,
            (np.zeros(b.size), inverse * signs / sizes),
            b * signs * sizes,
            maxiter and maxiter + 2 * b.size,  # a step ends where a coefficient reaches zero
            weights > 0,
        )
        b, steps = found.x * signs / sizes + 0.0, steps + found.iterations
        point = smooth(inverse @ b)
        wrong = (weights > 0) & (b == 0) & (-signs * (point[1] @ inverse) > weights * (1 + 1e-9))
        if not (found.converged and wrong.any()):
            converged = found.converged
            break
        signs = np.where(wrong, -signs, signs)
    return Optimum(inverse @ b, *point, converged, steps), b
