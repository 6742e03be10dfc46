"""Posterior fits: choose the sampler or approximation, run it, and record its draws."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, Seed
from lgnb_sm.distributions import Poisson
from lgnb_sm.inference.mcmc import chains
from lgnb_sm.inference.mcmc.chains import Options, Sampler, Trace
from lgnb_sm.inference.mcmc.collapsed import CollapsedSampler
from lgnb_sm.inference.mcmc.effects.blocked import BlockedSampler
from lgnb_sm.inference.mcmc.effects.joint import JointSampler
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.published.gibbs_sweep import PublishedSampler, Sweep
from lgnb_sm.inputs.options import resolve_seed
from lgnb_sm.models.fitting import point, posterior_notes, prior_check, prior_setup, variational
from lgnb_sm.models.fitting.separation import Separation
from lgnb_sm.regression.estimates import Details, Fit
from lgnb_sm.regression.specification import Specification

_LARGEST_SWEEP = 2_000_000  # rows, once frequency weights are written out
_LARGEST_PUBLISHED_COUNT = 100_000
_LENGTHS = ("chains", "draws", "burn", "thin", "max_draws")


class Advice(str):
    """A warning that is not about convergence, even if the fit has not converged."""


def _start(model: Specification) -> Array:
    """The ML estimate, pulled back from infinity; an error if no prior holds it there."""
    x, p = model.plain_maximum.x.copy(), model.k_coef
    if not np.isfinite(model.plain_maximum.value):
        raise ValueError(
            "The likelihood is not finite at any start. Check that offset= holds logs."
        )
    separation = Separation(model, model.plain_maximum)
    rows = prior_setup.term_priors(model).normal_rows
    for part, (directions, span) in enumerate(
        zip(separation.directions, model.slices, strict=True)
    ):
        held = rows[:, span] @ directions
        rank = np.linalg.matrix_rank(held, 1e-7 * np.abs(held).max() + 1e-12) if held.size else 0
        if rank < directions.shape[1]:
            raise ValueError(
                f"{separation.describe(part)} A flat prior makes the posterior improper there, and "
                "ARD nearly so. Remove the term, merge the level with another, or pass "
                "priors=Priors(coef={term: Normal(0, 2.5)})."
            )
    if x[p:].sum() > fixed.RUNAWAY * model.largest:  # start from the Poisson's finite maximum
        poisson = model.distribution.with_count(Poisson())
        coefficients = fixed.fit(model.likelihood.without_effects.under(poisson)).x
        x = np.concatenate([coefficients, np.zeros(p - coefficients.size), np.ones(x.size - p)])
    x[:p] -= separation.basis @ (separation.basis.T @ x[:p])
    return x


def _sampler(
    rng: np.random.Generator,
    model: Specification,
    posterior: Posterior,
    method: str,
    collapse: bool,
    count: int,
) -> tuple[Sampler, list[str]]:
    """The sampler for the model and the method, and any note on that choice."""
    start = _start(model)
    if model.effects:
        local = BlockedSampler(rng, posterior, start, count)
        return JointSampler(rng, local), []
    constant = model.whitened_constant
    too_many = model.nobs > max(_LARGEST_SWEEP, model.n_rows)
    if not collapse:
        if too_many or model.largest > _LARGEST_PUBLISHED_COUNT:
            raise ValueError(
                "The published sampler takes time and memory in proportion to the largest count "
                "and the sum of the weights, too much for these data. Leave out collapse=False."
            )
        return PublishedSampler(rng, Sweep(posterior, constant, False), start, count), []
    reasons = {
        "With weights this large": too_many,
        "With dispersion=": len(model.slices) > 1,
        "With upper=": model.likelihood.upper is not None,
    }
    skipped = next((reason for reason, holds in reasons.items() if holds), "")
    sweep = Sweep(posterior, constant, True) if method == "gibbs" and not skipped else None
    sampler = CollapsedSampler(rng, posterior, start, count, sweep, constant)
    note = f"{skipped} the Gibbs sweep is skipped. The posterior is the same."
    return sampler, [note] * (method == "gibbs" and bool(skipped))


def _in_user_units(model: Specification, params: Array) -> Array:
    p = model.k_coef
    return np.concatenate([params[..., :p] @ model.transform[:p, :p].T, params[..., p:]], axis=-1)


def _record(
    model: Specification, method: str, trace: Trace, converged: bool, details: Details
) -> Fit:
    """The fit whose estimates and covariance are the mean and covariance of the draws."""
    draws = _in_user_units(model, trace.params)
    flat = draws.reshape(-1, draws.shape[-1])
    details["mean_loglike"] = float(trace.loglike.mean())
    covariance = np.atleast_2d(np.cov(flat.T))
    return Fit(
        method, flat.mean(axis=0), covariance, converged, [], details, draws, trace.log_theta
    )


def _sample(
    model: Specification, posterior: Posterior, method: str, collapse: bool, seed: int, **given: Any
) -> tuple[Fit, list[str]]:
    """The fit by MCMC, and its alerts."""
    given.setdefault("thin", 1 if collapse else 5)
    rng, options = np.random.default_rng(seed), Options(**given)
    sampler, notes = _sampler(rng, model, posterior, method, collapse, options.chains)
    run = chains.run(rng, sampler, options, lambda trace: _in_user_units(model, trace.params))
    details: Details = {"rhat": run.rhat, "ess": run.ess, "burn": run.burn, "thin": options.thin}
    record = _record(model, method, run.trace, run.converged, details)
    record.notes += notes
    if isinstance(sampler, JointSampler):
        record.latent = _in_user_units(model, sampler.kept())
    alerts = (
        []
        if run.converged
        else [posterior_notes.not_converged(model.param_names, run, not collapse)]
    )
    return record, [posterior_notes.PUBLISHED_GIBBS] * (not collapse) + alerts


def _approximate(
    model: Specification,
    posterior: Posterior,
    collapse: bool,
    seed: int,
    chains: int = 4,
    draws: int = 1000,
    maxiter: int | None = None,
    start_params: ArrayLike | None = None,
    progress: bool | None = None,
) -> tuple[Fit, list[str]]:
    """The fit by variational Bayes, as draws from q, and its alerts."""
    rng, start, count = np.random.default_rng(seed), _start(model), chains * draws
    if start_params is not None:
        given = point.start_from(model, start_params)
        # The search for the mode begins at the better of the two.
        better = np.diff(model.likelihood.value(np.array([start, given])))[0] > 0
        start = given if better or not collapse else start
    if collapse:
        trace, converged, details = variational.collapsed(rng, posterior, start, count, maxiter)
    else:
        trace, converged, details = variational.published(
            rng, model, posterior, start, count, maxiter
        )
    slow = f"VB has not converged after {details['iterations']} iterations. Raise maxiter."
    failure = details.pop("failure", None) or slow
    params, log_theta = (part.reshape(chains, draws, -1) for part in trace[:2])
    record = _record(model, "vb", Trace(params, log_theta, trace.loglike), converged, details)
    return record, [posterior_notes.PUBLISHED_VB] * (not collapse) + [failure] * (not converged)


@quiet
def fit(
    model: Specification, method: str, collapse: bool = True, seed: Seed = None, **options: Any
) -> tuple[Fit, list[str]]:
    """The fit, and what to warn of."""
    lengths = {name: options[name] for name in _LENGTHS if name in options}
    Options(**lengths).check_size(len(model.param_names))
    posterior, words = prior_setup.posterior(model)
    seed = resolve_seed(0 if seed is None and method == "vb" else seed)
    if method == "vb":
        record, alerts = _approximate(model, posterior, collapse, seed, **options)
    else:
        record, alerts = _sample(model, posterior, method, collapse, seed, **options)
    priors = "; ".join(words)
    record.details |= {"seed": seed, "published": not collapse, "priors": priors}
    posterior_notes.add(model, record)
    if collapse:
        notes, moved = prior_check.remark(model, posterior, record, fit)
        record.notes += notes
        alerts += map(Advice, moved)
    return record, alerts


def fit_where_quickest(model: Specification, method: str, **options: Any) -> tuple[Fit, list[str]]:
    """``fit``, which may run on another machine."""
    if options.get("collapse", True) in (False, 0):
        other = model.distribution.name != "lgnb"
        can.require(*model.features, can.PUBLISHED, *[can.NOT_LGNB] * other)
    if options.get("seed") is not None:
        options["seed"] = resolve_seed(options["seed"])
    return model.where_quickest(partial(fit, method=method, **options))
