"""A start for the smooths' standard deviations, from a working linear model (Gu, 1992)."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from lgnb_sm._numeric import Array
from lgnb_sm.effects.penalized import Penalized
from lgnb_sm.inference.optimize.marginal import Evaluation, Marginal
from lgnb_sm.inference.optimize.newton import maximize

_UNIT = 0.05  # a standard deviation moves as this times sinh(t), so that zero is within reach


def _standard_deviations(marginal: Marginal, point: Evaluation) -> Array:
    """Those that maximise the likelihood if the rows' log-probabilities are parabolas.

    With I = Z'WZ and b = Z'g + I û at ``point``, that is ½ v'H v - ½ ln det H, where
    H = ΛIΛ + Q and v = H⁻¹Λb. Its slope in ln Λ_ii is v_i² + (H⁻¹)_ii - 1. No row is read.
    """
    system, mode, m = marginal.system, point.mode, marginal.m
    kept = np.flatnonzero(system.treatments != "profiled")
    u = system.load(mode.prior, mode.v)[0]
    information = system.cholesky.matrix(mode.information[0]).tocsr()[kept][:, kept].toarray()
    linear = system.gathered(point.first[:m, None])[0, kept] + information @ u[kept]
    diagonals = np.zeros((system.k_params, system.size))
    for effect, at, own in zip(system.effects, system.spans, system.parameters, strict=True):
        if isinstance(effect, Penalized):
            diagonals[own, at.start : at.stop - effect.flat] = effect.diagonals
    diagonals = diagonals[:, kept]
    penalised = diagonals.any(axis=0)

    def loss(t: Array) -> tuple[float, Array]:
        parts = diagonals / (_UNIT * np.sinh(t[:, None])) ** 2
        precision = np.where(penalised, parts.sum(axis=0), 1)
        sd = precision**-0.5
        root = linalg.cho_factor(information * sd * sd[:, None] + np.diag(1.0 * penalised))
        v = linalg.cho_solve(root, sd * linear)
        slopes = v * v + linalg.cho_solve(root, np.eye(v.size)).diagonal() - 1
        value = v @ (sd * linear) / 2 - np.log(root[0].diagonal()).sum()
        return -value, -(parts / precision) @ slopes / np.tanh(t)

    theta = np.abs(mode.x[marginal.k :])
    # A variance of zero is always stationary, and is often a second maximum.
    starts = np.arcsinh(np.maximum(theta / _UNIT, 1)), np.full(theta.size, 0.5)
    bounds, options = [(1e-3, 12)] * theta.size, {"ftol": 1e-14, "gtol": 1e-4, "maxiter": 60}
    try:
        found = [
            optimize.minimize(loss, t, jac=True, bounds=bounds, options=options) for t in starts
        ]
    except (linalg.LinAlgError, ValueError):  # with zero inflation, W may be negative
        return theta
    return _UNIT * np.sinh(min(found, key=lambda own: own.fun).x)


def _dispersion(marginal: Marginal, point: Evaluation) -> Array:
    """That which maximises the likelihood, given the linear predictors at ``point``."""
    likelihood, m = marginal.likelihood, marginal.m
    linear, start = point.mode.arguments[:m], point.mode.x[likelihood.k_coef : marginal.k]
    if not (start > 0).all() or not start.size:
        return start

    def objective(t: Array) -> tuple[float, Array, Array]:
        theta = np.exp(t)
        rows = likelihood.weighted_jet(
            likelihood.distribution.derivatives, [*linear, *theta[:, None]]
        )
        value, first, second = (part.sum(axis=-1) for part in rows)
        gradient = first[m:] * theta
        return value, gradient, second[m:, m:] * np.outer(theta, theta) + np.diag(gradient)

    return np.exp(maximize(objective, np.log(start), tol=0.1, maxiter=4).x)


def start(marginal: Marginal, x: Array) -> tuple[Array, Evaluation | None]:
    """A point near the maximum, and an evaluation near that. All random effects are smooths."""
    point, p = None, marginal.likelihood.k_coef
    for _ in range(2):
        if (found := marginal(x, point)) is None or (point and found.value < point.value):
            return (point.mode.x if point else x), point
        point = found
        x = np.concatenate(
            [x[:p], _dispersion(marginal, point), _standard_deviations(marginal, point)]
        )
    return x, point
