"""Maximise the likelihood of several outcomes, on rules that are refined until they agree."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.multivariate import rules
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters, principal_axes
from lgnb_sm.inference.optimize import newton

#: The most work, in about nanoseconds, that one Hessian on the coarsest rule may take.
MOST_WORK = 4e9
#: Two rules agree if their log-likelihoods, and their maxima in standard errors, are this close.
VALUE_WITHIN, SHIFT_WITHIN = 0.02, 0.05
_SEARCH_WORK, _MOST_STARTS = 1e9, 8


class Maximum(NamedTuple):
    """``error`` and ``shift`` are the changes from the last rule but one: see ``VALUE_WITHIN``."""

    layout: Layout
    optimum: newton.Optimum
    level: int
    error: float
    shift: float
    rivals: int  # lower maxima that other starts led to

    @property
    def point(self) -> Parameters:
        return self.layout.unpack(self.optimum.x)


def work(likelihood: JointLikelihood, layout: Layout, level: int) -> float:
    """About the nanoseconds of one Hessian."""
    size = layout.size - layout.k_coef + layout.outcomes
    by_node = 60 + (8 * size + size * size / 20) / layout.outcomes
    return likelihood.cells(layout.rank, level) * by_node + len(likelihood.y) * 10.0 * size * size


def starts(
    likelihood: JointLikelihood, coef: Array, rank: int, has_alpha: bool
) -> Iterator[Parameters]:
    """Points to search from, given each outcome's Poisson coefficients.

    The loadings are principal components of the residuals: first the leading ones, and later
    random mixtures of a few more.
    """
    y, (m, rng) = likelihood.y, (len(coef), np.random.default_rng(0))
    weights = likelihood.weights[:, None] * likelihood.seen
    mean = np.exp(np.clip(likelihood.design.times(coef).T + likelihood.offset, -30, 40))
    kappa = (weights * ((y - mean) ** 2 - y)).sum(axis=0) / (weights * mean**2).sum(axis=0)
    total = np.log1p(np.clip(kappa, 0.02 / (1 + y.mean(axis=0)), 20))
    residual = np.log((y + 0.5) / (mean + 0.5))
    residual = (residual - np.average(residual, axis=0, weights=weights)) * np.sqrt(weights)
    residual /= np.maximum(np.linalg.norm(residual, axis=0), 1e-12)
    correlation = 0.9 * residual.T @ residual + 0.1 * np.eye(m)
    for attempt in range(_MOST_STARTS):
        share = (0.6, 0.95, 0.3)[attempt % 3] if has_alpha else 1.0
        scale = np.sqrt(share * total)[:, None]
        axes = principal_axes(correlation, min(m, rank + 2 * (attempt > 1))) * scale
        if attempt == 1:
            axes = principal_axes(correlation * scale * scale.T, rank)
        elif attempt:
            axes = axes @ np.linalg.qr(rng.standard_normal((axes.shape[1], rank)))[0]
        yield Parameters(coef, axes, np.expm1(total - (axes**2).sum(axis=1)) * has_alpha)


def _newton(
    likelihood: JointLikelihood,
    point: Parameters,
    has_alpha: bool,
    level: int,
    maxiter: int,
    tol: float,
) -> tuple[Layout, newton.Optimum]:
    """Newton's method under the quadrature rule of this ``level``, with ``alpha`` bounded."""
    layout = Layout.around(point, has_alpha, likelihood.positives)
    objective = partial(likelihood.derivatives, layout, level=level)
    bounded = np.arange(layout.size) >= layout.first_alpha
    # The gradient is the rule's estimate of the true one, and not quite that of the rule's value.
    point = layout.anchored(point)
    other = level - 1 if level else 1
    gap = abs(likelihood.value(point, level) - likelihood.value(point, other))
    x, noise = layout.pack(point), float(np.clip(gap, 1e-3, 3))
    if rules.rule(layout.rank, level).sampled:  # it cannot place the top more finely than this
        tol = max(tol, noise / 30)
    return layout, newton.maximize(
        objective, x, bounded=bounded, tol=tol, noise=noise, maxiter=maxiter
    )


def _across_ridge(point: Parameters, j: int) -> Parameters:
    """The same variances, with outcome ``j``'s own moved between its normal and gamma parts.

    The likelihood is nearly level along that path, and often has a maximum at each end.
    """
    covariance, alpha = point.covariance + 1e-4 * np.eye(len(point.alpha)), point.alpha.copy()
    normal, gamma = 1 / np.linalg.inv(covariance)[j, j], np.log1p(alpha[j])
    moved = 0.95 * (normal if normal > gamma else -gamma)
    covariance[j, j] -= moved
    alpha[j] = np.expm1(gamma + moved)
    return Parameters(point.coef, np.linalg.cholesky(covariance), alpha)


def search(
    likelihood: JointLikelihood, coef: Array, rank: int, has_alpha: bool, maxiter: int, most: int
) -> tuple[Parameters, int, int]:
    """The best of up to ``most`` rough maxima, the iterations to it, and how many were lower."""
    points, m = list(islice(starts(likelihood, coef, rank, has_alpha), most)), len(coef)
    layout = Layout.around(points[0], has_alpha, likelihood.positives)
    level = int(rank == m and work(likelihood, layout, 1) < _SEARCH_WORK / 2)
    count = int(np.clip(_SEARCH_WORK / work(likelihood, layout, level), 1, most))

    def searched(start: Parameters) -> tuple[float, Parameters, int]:
        layout, optimum = _newton(likelihood, start, has_alpha, level, min(maxiter, 60), 1e-3)
        end = layout.unpack(optimum.x)
        finite = np.isfinite(optimum.value)
        return likelihood.value(end, level + 1) if finite else -np.inf, end, optimum.iterations

    found = [searched(start) for start in points[: 1 if rank == m else count]]
    for j in range(min(m, 2 * count) if rank == m and has_alpha else 0):
        found.append(searched(_across_ridge(max(found, key=itemgetter(0))[1], j)))
    top, point, iterations = max(found, key=itemgetter(0))
    return point, iterations, sum(value < top - 1 for value, *_ in found)


def fit(
    likelihood: JointLikelihood, coef: Array, rank: int, has_alpha: bool, maxiter: int = 200
) -> Maximum:
    """Search from several starts, then refine the quadrature until two rules agree."""
    point, steps, rivals = search(likelihood, coef, rank, has_alpha, maxiter, _MOST_STARTS)
    for level in range(1, rules.LEVELS):
        before = likelihood.value(point, level - 1)
        error = abs(likelihood.value(point, level) - before)
        small = likelihood.cells(rank, level) < 3e6
        layout, optimum = _newton(
            likelihood, point, has_alpha, level, max(maxiter - steps, 0), 1e-10 if small else 1e-4
        )
        moved = optimum.x - layout.pack(layout.anchored(point))
        point, steps = layout.unpack(optimum.x), steps + optimum.iterations
        shift = float(np.sqrt(abs(moved @ optimum.hessian @ moved)))
        agreed = error < VALUE_WITHIN and shift < SHIFT_WITHIN and optimum.converged
        last = level == rules.LEVELS - 1 or work(likelihood, layout, level + 1) > MOST_WORK
        if agreed or last or steps >= maxiter:
            break
    return Maximum(layout, optimum._replace(iterations=steps), level, error, shift, rivals)


def settled(found: Maximum) -> tuple[Array, Array]:
    """The maximum with its vanishing loadings set to zero, and its covariance.

    A parameter on its boundary is held there.
    """
    layout, x, hessian = found.layout, found.optimum.x.copy(), found.optimum.hessian
    position = np.arange(x.size)
    loading = (position >= layout.k_coef) & (position < layout.first_alpha)
    x[loading & (np.abs(x) < 1e-2) & (x * x * np.abs(np.diag(hessian)) < 1e-6)] = 0
    free = (position < layout.k_coef) | (x != 0)
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(free, free)] = positive_inverse(-hessian[free][:, free])
    return x, covariance
