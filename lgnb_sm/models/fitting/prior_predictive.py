"""Counts drawn from a model's priors, before it has seen the response."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import BLOCK, Array, blocks, quiet
from lgnb_sm._typing import Seed
from lgnb_sm._warnings import warn
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra import prior_factor
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.models.fitting import prior_setup
from lgnb_sm.priors import ScalePrior
from lgnb_sm.regression.specification import Specification

_SWEEPS = 600
#: The logs of the largest mean, and of the largest dispersion or sd, that are simulated.
_LARGEST = np.log(1e9)


def _sampled(
    rng: np.random.Generator, log_density: Callable[[Array], Array], draws: int, width: int
) -> Array:
    """The ends of ``draws`` independent Metropolis chains, shaped (draws, width).

    Priors give only their densities. Steps of 0.1 to 300 cross the narrow ones and the vague.
    """
    x = np.full((draws, width), 0.1)
    value = log_density(x)
    for j in np.tile(np.arange(width), _SWEEPS):
        moved = x.copy()
        moved[:, j] += 10 ** rng.uniform(-1, 2.5, draws) * rng.standard_normal(draws)
        there = np.nan_to_num(log_density(moved), nan=-np.inf, posinf=-np.inf)
        taken = steps.accept(rng, there - value)
        x[taken], value[taken] = moved[taken], there[taken]
    return x


def _of_log_dispersion(prior: ScalePrior, log_theta: Array) -> Array:
    """The log-density of a dispersion's log, from the prior of its reciprocal."""
    return prior.of_log(-log_theta[:, 0])[0]


def _effect_values(rng: np.random.Generator, effect: Effect, draws: int) -> Array:
    """An effect's values, shaped (draw, level x value), each under its own draw of ``theta``."""

    def theta(x: Array, largest: float = np.inf) -> Array:
        return np.where(effect._is_scale, np.exp(np.minimum(x, largest)), x)

    x = _sampled(rng, lambda x: effect.log_prior(theta(x)), draws, len(effect.names))
    return prior_factor.draw(rng, effect, theta(x, _LARGEST)).reshape(draws, -1)


def _coefficients(rng: np.random.Generator, posterior: Posterior, log_theta: Array) -> Array:
    """Draws of the whitened coefficients c.

    Each prior is a normal on one combination of c, given any ARD precision. Least squares on
    draws of those combinations has their joint distribution.
    """
    prior, draws = posterior.coef, len(log_theta)
    normal = prior.normal_centre + rng.standard_normal((draws, len(prior.normal_rows)))
    precision = rng.gamma(prior.ard_shape, 1 / prior.ard_rate, (draws, prior.ard_rate.size))
    sparse = rng.standard_normal(precision.shape) / np.sqrt(np.maximum(precision, 1e-200))
    sparse += posterior.shift(log_theta)[:, None] * prior.ard_loading
    q, r = np.linalg.qr(np.vstack([prior.normal_rows, prior.ard_rows]))
    return np.linalg.solve(r, (np.hstack([normal, sparse]) @ q).T).T


def _require_proper(model: Specification, posterior: Posterior) -> None:
    """Refuse priors that cannot be drawn from, and name the coefficients that need one."""
    prior = posterior.coef
    surplus = len(prior.normal_rows) + len(prior.ard_rows) - model.k_coef
    for own, effect in zip(model.effects, model.gaussian, strict=True):
        if effect.treatment == "flat" or effect.flat:
            raise ValueError(
                f"The unpenalised part of {own.name} has a flat prior, so nothing can be drawn "
                "from it. Write the term as a straight line, or with gp()."
            )
    if surplus < 0:
        flat = prior_setup.flat_coefficients(model)
        raise ValueError(
            f"The prior on {examples(flat)} is flat, so nothing can be drawn from it. Give the "
            "model proper priors, such as priors=Priors(coef=Normal(0, 1))."
        )
    if surplus and len(prior.ard_rows):
        raise ValueError(
            "This model joins ARD priors with a prior on its overall rate, which cannot be drawn "
            "from together. Give the intercept a Normal prior."
        )


@quiet
def counts(model: Specification, draws: int, seed: Seed) -> Any:
    """See ``CountRegression.prior_predictive``."""
    can.require(*model.features, "prior_predictive()")
    whole_number("draws", draws, 1)
    rng, posterior = np.random.default_rng(seed), prior_setup.posterior(model)[0]
    _require_proper(model, posterior)
    densities = (partial(_of_log_dispersion, prior) for prior in posterior.reciprocal)
    log_theta = np.hstack([np.empty((draws, 0)), *(_sampled(rng, f, draws, 1) for f in densities)])
    theta = np.exp(np.clip(log_theta, -_LARGEST, _LARGEST))
    params = np.hstack([_coefficients(rng, posterior, log_theta), theta])
    terms, found = model.rows.terms, np.empty((draws, model.n_rows))
    effects = [_effect_values(rng, term.effect, draws) @ term.matrix().T for term in terms]
    for some in blocks(draws, max(BLOCK // model.n_rows, 1)):
        v = model.likelihood.arguments(params[some])
        for term, added in zip(terms, effects, strict=True):
            v[term.predictor] += added[some]
        beyond, k = ~(v[0] <= _LARGEST), model.distribution.k_linear
        v[:k] = [np.clip(eta, -_LARGEST, _LARGEST) for eta in [np.where(beyond, 0, v[0]), *v[1:k]]]
        found[some] = np.where(beyond, np.inf, model.distribution.rvs(rng, *v))
    if share := np.isinf(found).mean():
        message = (
            f"The priors put {100 * share:.3g}% of the means above a billion, and those counts are "
            "inf. Use firmer priors, such as Priors(coef=Normal(0, 1))."
        )
        warn(message)
    index = model.sample.index
    return found if index is None else pd.DataFrame(found, columns=index).rename_axis("draw")
