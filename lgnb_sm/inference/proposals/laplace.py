"""Normal approximations to a posterior, at its mode and along its last coordinate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference import tabulated
from lgnb_sm.inference.optimize.newton import maximize, rescaled
from lgnb_sm.inference.posterior import Posterior, to_chart
from lgnb_sm.inference.proposals import piecewise

_MANY_ROWS = 50_000  # above which a slice is dear, and the marginal smooth


class Slice(NamedTuple):
    """A normal approximation in which the last coordinate may be held fixed."""

    x: Array
    covariance: Array  # zero in the row and column of a fixed coordinate
    information: Array  # of the likelihood, about the coefficients


def _smoothed(
    posterior: Posterior, x: Array, variances: Array
) -> tuple[float, Array, Array, Array]:
    """The log-posterior and derivatives, with each ARD spike blurred by ``variances``."""
    p, coef, log_theta = posterior.k_coef, posterior.coef, posterior.log_theta(x)
    likelihood, params = posterior.likelihood, posterior.params(x)
    value, gradient, hessian = (
        tabulated.derivatives(likelihood, params)
        if posterior._tabulated
        else likelihood.derivatives(params)
    )
    information = -hessian[:p, :p]

    slope = np.concatenate([np.ones(p), np.exp(log_theta)])
    gradient, hessian = rescaled(gradient, hessian, slope, np.arange(x.size) >= p)
    for j, prior in enumerate(posterior.reciprocal):
        density, first, second = prior.of_log(-log_theta[j])
        hessian[p + j, p + j] += second
        gradient[p + j] -= first
        value += float(density)

    density, first = coef.normal_part(x[:p])
    value += float(density)
    gradient[:p] += first
    hessian[:p, :p] -= coef.normal_precision
    if variances.size:
        shift = posterior.shift(log_theta)
        shift_slope = (posterior.shift(log_theta + 1e-6 * np.eye(log_theta.size)) - shift) / 1e-6
        rows = np.hstack([coef.ard_rows, -np.outer(coef.ard_loading, shift_slope)])
        density, first, second = coef.expected_ard(coef.ard_values(x[:p], shift), variances)
        value += float(density.sum())
        gradient += first @ rows
        hessian += (rows.T * np.minimum(second, 0)) @ rows

    if log_theta.size == 2:
        share = special.expit(x[-1])
        jacobian = np.eye(x.size)
        jacobian[p:, p:] = [[1, 1 - share], [1, -share]]
        hessian = jacobian.T @ hessian @ jacobian
        hessian[-1, -1] -= share * (1 - share) * gradient[p:].sum()
        gradient = gradient @ jacobian
    return value, gradient, hessian, information


def approximate(posterior: Posterior, near: Slice, hold_last: bool) -> tuple[float, Slice]:
    """The Laplace approximation reached from ``near``, and the log of its mass."""
    p, rows = posterior.k_coef, posterior.coef.ard_rows
    variances = ((rows @ near.covariance[:p, :p]) * rows).sum(axis=1)
    information: dict[bytes, Array] = {}

    def objective(x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian, information[x.tobytes()] = _smoothed(posterior, x, variances)
        return value, gradient, hessian

    k = near.x.size - hold_last
    free = np.arange(near.x.size) < k
    found = maximize(objective, near.x, free=free, tol=0.5, noise=1e-3, maxiter=60)
    if not np.isfinite(found.value):
        return -np.inf, near
    covariance = np.zeros_like(near.covariance)
    covariance[:k, :k] = positive_inverse(-found.hessian[:k, :k])
    step = covariance @ found.gradient if found.converged else np.zeros(free.size)
    mass = found.value + (step @ found.gradient + np.linalg.slogdet(covariance[:k, :k])[1]) / 2
    return mass, Slice(found.x + step, covariance, information[found.x.tobytes()])


def mode(posterior: Posterior, estimate: Array) -> Slice:
    """The approximation at the posterior's peak, searched for from a likelihood estimate."""
    p, likelihood = posterior.k_coef, posterior.likelihood
    theta = estimate[p:]
    floor = max(0.05 * theta.sum(), 0.1 / np.sqrt(likelihood.nobs))
    x = np.concatenate([estimate[:p], to_chart(np.log(np.clip(theta, floor, 1e9)))])
    found = Slice(x, 1e-2 * np.eye(x.size), np.eye(p))
    for _ in range(2):  # the second pass blurs the ARD prior by the variances of the first
        found = approximate(posterior, found, hold_last=False)[1]
    return found


def profile(posterior: Posterior, peak: Slice) -> tuple[Array, Array, list[Slice]]:
    """The approximate marginal of the last coordinate, and the slices along it."""

    def visit(s: float, state: tuple[Slice, Array]) -> tuple[float, tuple[Slice, Array]]:
        near, trend = state
        move = s - near.x[-1]
        guess = np.append(near.x[:-1] + np.clip(trend * move, -1, 1), s)
        mass, found = approximate(posterior, near._replace(x=guess), hold_last=True)
        return mass, (found, (found.x - near.x)[:-1] / move if move else trend)

    variance = peak.covariance[-1, -1]
    trend = peak.covariance[:-1, -1] / variance
    stride = 1.0 if posterior.likelihood.totals.rows > _MANY_ROWS else 0.5  # in standard deviations
    step = min(stride * np.sqrt(variance), 0.5)
    nodes, values, states = piecewise.walk(visit, peak.x[-1], (peak, trend), step, stride**2)
    return nodes, values, [state[0] for state in states]
