"""The working linear model of a fit with smooths, which gives its search a start and a Hessian.

The rows' log-probabilities are replaced by parabolas, so that no step reads a row (Gu, 1992).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from lgnb_sm._numeric import Array
from lgnb_sm.effects.penalized import Penalized
from lgnb_sm.inference.optimize.marginal import Evaluation, Marginal
from lgnb_sm.inference.optimize.newton import maximize, rescaled

_DIFFERENCE = 1e-6
_UNIT = 0.05  # a standard deviation moves as this times sinh(t), so that zero is within reach


class Working(Marginal):
    """A stand-in whose gradient is right at the last true evaluation that it was given.

    With that point's g = ∂l/∂u, I = -∂²l/∂u², C = ∂²l/∂u∂ψ and D = ∂²l/∂ψ², for the coefficients
    and dispersion ψ, the mode solves H v = Λ'(g + I û + C δψ), and ∂/∂ψ changes by D δψ + C'δu.
    It serves for differences of the gradient, and its ``value`` stays that of the point.
    """

    _point: Evaluation | None = None

    def _expand(self, point: Evaluation) -> None:
        """Keep the log-likelihood's quadratic expansion about this point's mode."""
        likelihood, system, m = self.likelihood, self.system, self.m
        *_, second = likelihood.weighted_jet(
            likelihood.distribution.derivatives, point.mode.arguments
        )
        self._point, self._hessian = point, likelihood.total_hessian(second)
        self._u = system.load(point.mode.prior, point.mode.v)[0]
        self._information = system.cholesky.matrix(point.mode.information[0])
        self._linear = system.gathered(point.first[:m, None])[0] + self._information @ self._u
        columns = [system.gathered(by_one[:m, None]).T for by_one in second[m:]]
        if likelihood.k_coef:
            columns.insert(0, system.coupling(second[:m, :m], likelihood.designs))
        self._coupling = np.hstack([np.empty((system.size, 0)), *columns])
        self._shift = point.gradient - self._moved(point, point.mode.x).gradient

    def _moved(self, point: Evaluation, x: Array) -> Evaluation:
        """The point at ``x``, with the gradient of the working model: its weights stay fixed."""
        system, change = self.system, (x - point.mode.x)[: self.k]
        prior, linear = system.prior(x[None, self.k :]), self._linear + self._coupling @ change
        root = self.pattern.factor(self.precision(prior, point.mode.information))
        v = root.solve(system.load(prior, linear[None], True)[..., None])[..., 0]
        u, mode = system.load(prior, v)[0], point.mode._replace(x=x, prior=prior, v=v, root=root)
        # As in ``_standard_deviations``, with the slopes of the diagonal Λ by differences.
        theta, steps = x[self.k :], _DIFFERENCE * np.eye(system.k_params)
        sd, up, down = (
            system.load(system.prior(own), np.ones((len(own), system.size)))
            for own in (theta[None], theta + steps, theta - steps)
        )
        by_log = v[0] ** 2 + self._integrated_root(mode)[1][system.diagonal] - 1
        by_theta = (up - down) @ np.where(sd[0] > 0, by_log / sd[0], 0) / (2 * _DIFFERENCE)
        by_rest = self._hessian @ change + (u - self._u) @ self._coupling
        return point._replace(gradient=np.append(by_rest, by_theta), mode=mode)

    def __call__(self, x: Array, near: Evaluation | None = None) -> Evaluation | None:
        assert near is not None
        if self._point is None or near.first is not self._point.first:
            self._expand(near)
        assert self._point is not None
        found = self._moved(self._point, x)
        gradient = found.gradient + self._shift
        return found._replace(gradient=gradient) if np.isfinite(gradient).all() else None


def _standard_deviations(marginal: Marginal, point: Evaluation, wide: bool) -> Array:
    """Those that maximise the working model's likelihood, from several starts if ``wide``.

    With I = Z'WZ and b = Z'g + I û at ``point``, that is ½ v'H v - ½ ln det H, where
    H = ΛIΛ + Q and v = H⁻¹Λb. Its slope in ln Λ_ii is v_i² + (H⁻¹)_ii - 1.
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
    starts = [np.arcsinh(np.maximum(theta / _UNIT, 1))]
    # There may be one maximum at the straight line, and another that follows fine detail.
    starts += [np.full(theta.size, t) for t in (0.5, 7.0) if wide]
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
        return value, *rescaled(first[m:], second[m:, m:], theta, theta > 0)

    return np.exp(maximize(objective, np.log(start), tol=0.1, maxiter=4).x)


def start(marginal: Marginal, x: Array) -> tuple[Array, Evaluation | None]:
    """A point near the maximum, and an evaluation near that. All random effects are smooths."""
    point, p = None, marginal.likelihood.k_coef
    for wide in (True, False):
        if (found := marginal(x, point)) is None or (point and found.value < point.value):
            return (point.mode.x if point else x), point
        point = found
        x = np.concatenate(
            [x[:p], _dispersion(marginal, point), _standard_deviations(marginal, point, wide)]
        )
    return x, point
