"""Where the chains of a model with effects begin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.mcmc.effects.density import JointDensity
from lgnb_sm.inference.mcmc.effects.transport import QuadraticExpansion, TransportMap
from lgnb_sm.inference.optimize import mixed

_MANY_LEVELS, _MANY_ROWS = 500, 3000  # above which a Laplace fit costs less than it saves
_WIDEST = 0.7  # the standard error of a hyperparameter that counts as well known


class Start(NamedTuple):
    """Hyperparameters, with a root of their covariance if they are well known, and an expansion."""

    centre: Array
    root: Array | None
    expansion: QuadraticExpansion


def _guess(model: JointDensity, estimate: Array) -> Array:
    """Share the spread of the log residuals between the effects and the dispersion."""
    system, sd = model.system, mixed.residual_spread(model.likelihood, estimate) / np.sqrt(3)
    theta = np.concatenate([effect.starts(sd)[0] for effect in system.effects])
    theta[system.scales] = np.log(theta[system.scales])
    dispersion = np.log(sd**2 + sum(model.likelihood.distribution.at_poisson))
    return np.append([dispersion, 0.0][: model.k_theta], theta)


def _laplace(model: JointDensity) -> tuple[Array, Array] | None:
    """The hyperparameters by maximum likelihood, and a root of their covariance if it is small."""
    likelihood, p = model.likelihood, model.likelihood.k_coef
    if model.size <= _MANY_LEVELS or likelihood.y.size <= _MANY_ROWS or model.k_theta > 1:
        return None
    best, logged = mixed.fit(likelihood, None, 40, 1), model.powers > 0
    x = best.x[p:]
    if not (best.converged and (x[logged] > 0).all() and np.isfinite(best.hessian).all()):
        return None
    unit = np.where(logged, x, 1)
    covariance = positive_inverse(-best.hessian)[p:, p:] / unit / unit[:, None]
    if not np.diag(covariance).max() < _WIDEST**2:
        return None
    return np.where(logged, np.log(unit), x), np.linalg.cholesky(covariance)


def _expansion_at_mode(model: JointDensity, v: Array, estimate: Array) -> QuadraticExpansion:
    """The conditional mode, by Newton steps of bounded length."""
    p, ard = model.likelihood.k_coef, np.zeros((1, model.posterior.coef.ard_rate.size))
    hyper, z = model.hyper(v[None]), np.zeros((1, p + model.size))
    eta = np.array(model.likelihood.arguments(estimate[:p]))
    for _ in range(40):
        expansion = QuadraticExpansion(model, eta, np.full(eta.shape, 0.05))
        c, standard = TransportMap(expansion, hyper, ard).forward(z)
        mode = model.predictors(c, model.system.load(hyper.prior, standard))
        step = np.nan_to_num(np.array(mode)[:, 0] - eta)
        if np.abs(step).max() < 0.05:
            break
        eta = eta + np.clip(step, -1, 1)
    return expansion


def _widened(
    rng: np.random.Generator, expansion: QuadraticExpansion, v: Array
) -> QuadraticExpansion:
    """From the mode towards the mean. With many levels, a trajectory cannot bridge that gap."""
    model = expansion.density
    hyper, ard = model.hyper(v[None]), np.zeros((1, model.posterior.coef.ard_rate.size))
    z = rng.standard_normal((25, 1, model.likelihood.k_coef + model.size))
    z[0] = 0
    found, squares = TransportMap(expansion, hyper, ard), np.zeros(expansion.eta.shape)
    points = (found.forward(row) for row in z)
    draws = (np.vstack(model.predictors(c, model.system.load(hyper.prior, u))) for c, u in points)
    centre = next(draws)
    for eta in draws:
        squares += (eta - centre) ** 2
    return QuadraticExpansion(model, centre, np.sqrt(np.clip(squares / (len(z) - 1), 1e-6, 4)))


def find(rng: np.random.Generator, model: JointDensity, estimate: Array) -> Start:
    """``estimate`` holds the parameters of the model without its effects."""
    centre, root = _laplace(model) or (_guess(model, estimate), None)
    expansion = _expansion_at_mode(model, centre, estimate)
    return Start(centre, root, expansion if root is None else _widened(rng, expansion, centre))
