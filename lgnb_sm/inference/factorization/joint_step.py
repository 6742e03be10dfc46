"""A step in all the rows' and columns' means at once, for where alternating steps are slow.

A factor that follows noise turns towards its best direction as slowly as a power iteration does.
Each cell's expected log-likelihood is replaced by its parabola, on which an iteration costs three
thin matrix products and no quadrature. See docs/methods/factorization.md.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from lgnb_sm._numeric import Array
from lgnb_sm._threads import mapped
from lgnb_sm.inference.factorization.model import NormalPrior, as_product, regressors
from lgnb_sm.inference.factorization.normals import Normals, Opposite, expectations
from lgnb_sm.inference.factorization.table import SparseCounts

#: The parabolas of this many cells take 400 MB. A larger table goes without the step.
MOST_CELLS = 5e7
_ITERATIONS = 100  # which cost about as much as a sweep
_SETTLED = 1e-2  # the share of the gradient that may be left


def _parabolas(
    table: SparseCounts, rows: Normals, columns: Normals, alpha: Array, nodes: int
) -> Array:
    """Each cell's slope g and curvature W in its log-mean, shaped (2, row, column)."""
    opposite, found = Opposite(columns), np.empty((2, *table.shape), np.float32)

    def fill(at: slice) -> None:
        y, seen = table.block(at)
        _, chance, weight = expectations(*opposite.moments(rows.take(at)), alpha, nodes, True)
        size = y + seen / alpha
        found[0, at], found[1, at] = y - size * chance, size * weight

    list(mapped(fill, table.blocks))
    return found


def step(
    table: SparseCounts,
    sides: tuple[Normals, Normals],
    priors: tuple[NormalPrior, NormalPrior],
    alpha: Array,
    nodes: int,
    tol: float,
) -> list[Normals]:
    """Maximise Σ (g δ - W δ² / 2 - W Var η / 2) and the log-priors by L-BFGS, for the changes δ.

    The covariances stay as they are, and set the scale of the search.
    """
    slope, weight = _parabolas(table, *sides, alpha, nodes)
    roots, size = [np.linalg.cholesky(side.cov) for side in sides], sides[0].mean.shape[1]
    # Σ W Var η is a quadratic form in each unit's regressors, with the other side's covariances.
    noise = [
        (w @ other.cov.reshape(-1, size**2).astype(np.float32)).reshape(-1, size, size)
        for w, other in ((weight, sides[1]), (weight.T, sides[0]))
    ]
    left, right = as_product(sides[0].mean, sides[1].mean)

    def means(x: Array) -> list[Array]:
        parts = np.split(x.reshape(-1, size, 1), [len(left)])
        return [s.mean + (r @ own)[..., 0] for s, r, own in zip(sides, roots, parts, strict=True)]

    def loss(x: Array) -> tuple[float, Array]:
        new = means(x)
        a, b = as_product(*new)
        first = np.hstack([a - left, left], dtype=np.float32)
        second = np.hstack([b, b - right], dtype=np.float32).T
        designs = [regressors(own).astype(np.float32) for own in new]
        value, gradients = 0.0, [np.zeros_like(own) for own in new]
        for at in table.blocks:
            change = first[at] @ second
            residual = slope[at] - weight[at] * change
            value += float(np.vdot(slope[at] + residual, change)) / 2
            gradients[0][at] = residual @ designs[1]
            gradients[1] += residual.T @ designs[0][at]
        for own, gradient, matrix, prior in zip(new, gradients, noise, priors, strict=True):
            pull, gap = (matrix @ regressors(own)[..., None])[..., 0], own - prior.mean
            value -= (np.vdot(pull, regressors(own)) + np.vdot(gap, prior.precision * gap)) / 2
            gradient[:, 1:] -= pull[:, 1:]
            gradient -= prior.precision * gap
        scaled = [gradient[:, None] @ root for gradient, root in zip(gradients, roots, strict=True)]
        return -value, -np.concatenate(scaled).ravel()

    start = np.zeros(sum(side.mean.size for side in sides))
    settled = max(_SETTLED * np.abs(loss(start)[1]).max(), tol / 10)
    options = {"maxfun": _ITERATIONS, "ftol": 0, "gtol": settled}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return [side._replace(mean=mean) for side, mean in zip(sides, means(found.x), strict=True)]
