"""Turn either variational approximation into draws, so that it reads like a sampled fit."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm.inference.mcmc.chains import Trace
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.independence import lower_root
from lgnb_sm.inference.published import mean_field
from lgnb_sm.inference.variational import vb, vb_check
from lgnb_sm.regression.estimates import Details
from lgnb_sm.regression.specification import Specification

_USE_MH = "VB has not converged: {}. Use method='mh'."


def _uniform(rng: np.random.Generator, count: int) -> Array:
    """A lattice on the unit square, in random order: its averages have almost no noise."""
    steps = rng.permutation(count)
    ranks = np.argsort(np.argsort(steps * (np.sqrt(5) - 1) / 2 % 1))
    return (np.column_stack([steps, ranks]) + 0.5) / count


def _normal(rng: np.random.Generator, mean: Array, covariance: Array, others: Array) -> Array:
    """Draws with exactly this mean and covariance, and no correlation with ``others``."""
    count, known = len(others), 1 + others.shape[1]
    z = rng.standard_normal((count, mean.size))
    if count > 4 * (mean.size + known):
        basis, triangle = np.linalg.qr(np.column_stack([np.ones(count), others, z]))
        z = (basis * np.sign(np.diag(triangle)))[:, known:] * np.sqrt(count - 1)
    return mean + z @ lower_root(covariance).T


def collapsed(
    rng: np.random.Generator, posterior: Posterior, start: Array, count: int, maxiter: int | None
) -> tuple[Trace, bool, Details]:
    """Draws from the collapsed approximation, whether it can be trusted, and its details."""
    q = vb.fit(posterior, start, 200 if maxiter is None else maxiter)
    log_theta = q.dispersion(_uniform(rng, count))
    params = np.hstack([_normal(rng, q.mean, q.covariance, np.exp(log_theta)), np.exp(log_theta)])
    details: Details = {
        "lower_bound": np.array(q.lower_bound),
        "iterations": len(q.lower_bound[1:]),
    }
    trace = Trace(params, log_theta, np.array([q.expected_loglike]))
    if q.lower_bound and not q.converged and maxiter is not None:
        return trace, False, details
    reason: str | None = "its lower bound did not settle"
    if q.converged:
        theta = np.exp(q.dispersion(_uniform(np.random.default_rng(0), 4000))).mean(axis=0)
        reason = vb_check.objection(
            posterior, start, np.append(q.mean, theta), q.covariance, q.widest
        )
    if reason:
        details["failure"] = _USE_MH.format(reason)
    return trace, not reason, details


def published(
    rng: np.random.Generator,
    model: Specification,
    posterior: Posterior,
    start: Array,
    count: int,
    maxiter: int | None,
) -> tuple[Trace, bool, Details]:
    """Draws from the paper's mean field, whether it settled, and its details."""
    p = model.k_coef
    to_user = model.transform[:p, :p]
    constant = model.whitened_constant
    if not constant.any() or np.abs(posterior.coef.normal_rows @ constant).max(initial=0) > 1e-8:
        raise ValueError(
            "The published variational algorithm needs an intercept, with an ARD or Flat prior. "
            "Leave out collapse=False."
        )
    q = mean_field.fit(posterior, start[:p], constant, maxiter or 20_000)
    factors = [q.precision] if q.r is None else [q.precision, q.r]
    uniform = _uniform(rng, count)
    log_theta = -np.log([factor.quantile(uniform[:, j]) for j, factor in enumerate(factors)]).T
    shift = posterior.shift(log_theta)[:, None]
    beta = _normal(rng, q.mean, q.covariance, np.exp(log_theta))
    params = np.hstack([beta + shift * constant, np.exp(log_theta)])
    r = 1 / model.distribution.fixed["alpha"] if q.r is None else q.r.mean
    details: Details = {
        "lower_bound": np.array(q.lower_bound),
        "iterations": q.iterations,
        "logit_params": np.append(to_user @ q.mean, [1 / q.precision.mean, r]),
    }
    loglike = posterior.likelihood.value(params[evenly_spaced(count, 1000)])
    return Trace(params, log_theta, loglike), q.converged, details
