"""Fits of several outcomes: run a method, report it in the user's units, and word its notes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import Seed
from lgnb_sm.inference.mcmc.chains import Options, Trace, run
from lgnb_sm.inference.multivariate import maximum, variational
from lgnb_sm.inference.multivariate.parameters import Parameters, principal_axes
from lgnb_sm.inference.multivariate.posterior import JointPrior
from lgnb_sm.inference.multivariate.sampler import OutcomesSampler
from lgnb_sm.inputs.columns import examples, suggestion
from lgnb_sm.inputs.options import resolve_seed
from lgnb_sm.models.fitting import posterior_notes
from lgnb_sm.models.fitting.sandwich import Sandwich, covariance_type
from lgnb_sm.models.fitting.separation import Separation
from lgnb_sm.priors import ARD, HALF_T, CoefPrior, Flat, Gamma, Normal, Priors
from lgnb_sm.regression import features
from lgnb_sm.regression.estimates import Details, Fit
from lgnb_sm.regression.outcomes import JointSpecification

#: The default priors: of a slope for one sd of its column, and of the loadings' precision.
SLOPE_SD, LOADINGS = 2.5, Gamma(1, 0.25)
_LARGEST_MISFIT = 0.5
_USE_GIBBS = "Use method='gibbs', or a smaller rank."


def _coefficient_priors(model: JointSpecification) -> list[CoefPrior | None]:
    """A key is a term or a column, with or without an outcome. The narrower one wins."""
    given, p = (model.priors or Priors()).coef, len(model.term_names)
    if not isinstance(given, Mapping):
        return [given] * model.k_coef
    own = model.shared.terms | {name: [j] for j, name in enumerate(model.term_names)}
    starts = range(0, model.k_coef, p)
    known = {key: [start + j for start in starts for j in at] for key, at in own.items()}
    for name, start in zip(model.outcomes.names, starts, strict=True):
        known |= {f"{name}:{key}": [start + j for j in at] for key, at in own.items()}
    for key in (key for key in given if key not in known):
        raise ValueError(
            f"There is a prior on {key!r}, which is not a term of the model."
            f"{suggestion(str(key), known)} The terms are {list(own)}."
        )
    chosen = {j: given[key] for key in known if key in given for j in known[key]}
    return [chosen.get(j) for j in range(model.k_coef)]


def joint_prior(model: JointSpecification) -> tuple[JointPrior, str]:
    """The prior on the whitened coefficients, and in words."""
    given, chosen = model.priors or Priors(), _coefficient_priors(model)
    scale = LOADINGS if given.precision in (None, HALF_T) else given.precision
    if any(isinstance(prior, ARD) for prior in chosen) or not isinstance(scale, Gamma):
        raise ValueError(
            "With several outcomes, coef takes Normal or Flat priors, not ARD, and precision takes "
            "a Gamma prior, not BetaPrime."
        )
    m, spreads = len(model.margins), model.shared.whitened[0].spreads
    weak = np.tile(spreads * (model.shared.constant == 0) / SLOPE_SD, m)
    roots = np.array([1 / prior.sd if isinstance(prior, Normal) else 0 for prior in chosen])
    weights = np.where([prior is None for prior in chosen], weak, roots).reshape(m, -1) ** 2
    means = np.reshape([getattr(prior, "mean", 0) for prior in chosen], (m, -1))
    r = (given.r or HALF_T) if model.has_alpha else None
    precision = model.transform.T * weights[:, None, :] @ model.transform
    default = f"standardised slopes ~ {Normal(0, SLOPE_SD)}; intercepts ~ {Flat()}"
    words = [f"coefficients ~ {given.coef}" if given.coef else default]
    if isinstance(given.coef, Mapping):
        words = [f"{key} ~ {prior}" for key, prior in given.coef.items()]
        words += [f"other {default}"] * (None in chosen)
    words += [f"precision of loadings ~ {scale}", *[f"r ~ {r}"] * model.has_alpha]
    return JointPrior(precision, weights * means @ model.transform, scale, r), "; ".join(words)


def _poisson_start(model: JointSpecification, prior: JointPrior | None) -> tuple[Array, list[str]]:
    """Each outcome's Poisson coefficients, pulled back from infinity; and where they went there."""
    found, notes = [], []
    for j, name in enumerate(model.outcomes.names):
        own = model.poisson(j)
        if not np.isfinite(own.maximum.value):
            raise ValueError(f"The likelihood of {name!r} is not finite. Check offset= holds logs.")
        separation = Separation(own, own.maximum)
        x, basis = own.maximum.x, separation.basis
        to_shared = np.linalg.solve(model.transform, own.transform)
        if basis.size:
            notes.append(f"In the outcome {name!r}: {separation.describe(0)}")
            # Go back along those directions until the lowest log-mean is a usable one.
            design = own.likelihood.designs[0].columns()
            floor = (design @ x)[~np.asarray(separation.idle[0].rows)].min() - 2
            x = x + basis @ np.linalg.lstsq(design @ basis, np.maximum(floor - design @ x, 0))[0]
            moved = to_shared @ basis
            if prior and np.linalg.eigvalsh(moved.T @ prior.precision[j] @ moved)[0] < 1e-12:
                raise ValueError(
                    f"{notes[-1]} A flat prior makes the posterior improper there. Remove the "
                    "term, or pass priors=Priors(coef={term: Normal(0, 2.5)})."
                )
        found.append(to_shared @ x)
    return np.array(found), notes


def _refuse_size(model: JointSpecification, method: str, most: float) -> None:
    if not model.affords(most):
        raise ValueError(
            f"method={method!r} cannot integrate {model.factors} effect(s) accurately for "
            f"{len(model.margins)} outcomes on {model.nobs:,} rows in a usable time. {_USE_GIBBS}"
        )


def _boundaries(model: JointSpecification, params: Array) -> tuple[Array, list[str]]:
    """Which parameters are on a boundary, or undefined because a variance is."""
    _, sigma2, alpha, last = model.slices
    held, names = np.zeros(params.size, bool), np.array(model.param_names)
    held[sigma2], held[alpha] = params[sigma2] == 0, params[alpha] == 0
    undefined = np.zeros_like(held)
    if not model.rank:
        held[last] = np.abs(params[last]) > 1 - 1e-9
        undefined[last] = held[sigma2][model.pairs[0]] | held[sigma2][model.pairs[1]]
    notes = [
        f"On the boundary, with no standard error: {examples(names[held].tolist(), 8)}. That is a "
        "proper solution: the data need no variation of that kind."
    ] * bool(held.any())
    notes += [
        f"{examples(names[undefined].tolist())} cannot be estimated, as an effect has no variance, "
        "and is shown as 0."
    ] * bool(undefined.any())
    return held | undefined, notes


@quiet
def by_likelihood(
    model: JointSpecification,
    maxiter: int = 200,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
) -> tuple[Fit, list[str]]:
    """A row, with all its outcomes, is the unit of a weight and of a sandwich."""
    name = covariance_type(model.shared, "mle", cov_type, cov_kwds or {}, False)
    can.require(can.OUTCOMES, *features.of_covariance(name))
    same, sandwich = Sandwich.of(model.shared, name, cov_kwds or {}, False)
    if same is not model.shared:
        raise ValueError("The cluster groups are missing in some rows. Drop those rows first.")
    _refuse_size(model, "mle", maximum.MOST_WORK)
    coef, alerts = _poisson_start(model, None)
    found = maximum.fit(model.merged, coef, model.factors, model.has_alpha, maxiter)
    (x, covariance), layout = maximum.settled(found), found.layout
    axes = principal_axes(layout.unpack(x).covariance, model.factors)

    def reported(at: Array) -> Array:
        return model.params_of(model.in_user_units(layout.unpack(at)), axes)

    params, steps = reported(x), 1e-6 * np.eye(x.size)
    slopes = (reported(x + steps) - reported(x - steps)) / 2e-6
    held, notes = _boundaries(model, params)
    slopes[:, held] = 0
    if not found.optimum.converged:
        alerts.append(
            f"Maximum likelihood has not converged after {found.optimum.iterations} iterations. "
            "Raise maxiter, lower the rank, or use method='gibbs'."
        )
    elif found.error > 0.5 or found.shift > 0.5:
        alerts.append(
            f"The integral over the {model.factors} effects is not accurate enough: the two finest "
            f"rules differ by {found.error:.2g} in the log-likelihood, and by {found.shift:.2g} "
            f"standard errors in the estimates. {_USE_GIBBS}"
        )
    if found.rivals:
        notes.append("The likelihood has several maxima. This is the highest that was found.")
    details: Details = {"iterations": found.optimum.iterations, "llf": found.optimum.value}
    details["llf_error"] = found.error
    if name != "nonrobust":
        rows = model.likelihood.row_gradients(layout, x, found.level)
        covariance = covariance @ sandwich.of_rows(rows, model.shared.k_coef) @ covariance
        notes += sandwich.notes(covariance, x.size)
        details["cov_type"] = name
    covariance = covariance * sandwich.scaling
    if not model.shared.has_likelihood:
        details["llf"] = np.nan
        notes.append("With sampling weights there is no log-likelihood, AIC or BIC.")
    return Fit("mle", params, slopes.T @ covariance @ slopes, not alerts, notes, details), alerts


def _draws(model: JointSpecification, points: Parameters) -> Array:
    """Loadings are turned towards the principal axes of the mean covariance."""
    loadings = points.loadings.reshape(-1, *points.loadings.shape[-2:])
    mean = np.tensordot(loadings, loadings, ([0, 2], [0, 2])) / len(loadings)
    return model.params_of(model.in_user_units(points), principal_axes(mean, model.factors))


def _posterior_start(model: JointSpecification, prior: JointPrior) -> tuple[Parameters, list[str]]:
    """With a low rank the posterior may have several modes: start in the highest one found."""
    coef, separated = _poisson_start(model, prior)
    notes = [f"{note} There the estimates mostly reflect the prior." for note in separated[:3]]
    notes += [f"So it is for {len(separated) - 3} more outcome(s)."] * (len(separated) > 3)
    point = next(maximum.starts(model.merged, coef, model.factors, model.has_alpha))
    if model.factors < len(coef) and model.affords(1e8):
        point = variational.best_mode(model.merged, prior, coef, model.factors, _constant(model))
    return point, notes


def _constant(model: JointSpecification) -> Array:
    return model.shared.whitened_constant


def _record(
    model: JointSpecification, method: str, draws: Array, notes: list[str], details: Details
) -> Fit:
    """The fit that these draws give, with a note on any very large variance."""
    flat = draws.reshape(-1, draws.shape[-1])
    fit = Fit(method, flat.mean(axis=0), np.cov(flat.T), True, notes, details, draws)
    large = np.quantile(flat[:, model.slices[1]], 0.9, axis=0) > 6
    if large.any():
        notes.append(
            f"The effects of {examples(np.array(model.outcomes.names)[large].tolist())} may have a "
            "variance above 6. The mean of such an outcome rests on counts far above those seen: "
            "its intercept and fitted means are not reliable. Predict it with given=."
        )
    return fit


@quiet
def by_sampling(
    model: JointSpecification, seed: Seed = None, **given: Any
) -> tuple[Fit, list[str]]:
    """The posterior by MCMC, and its alerts."""
    options, seed, (prior, words) = Options(**given), resolve_seed(seed), joint_prior(model)
    options.check_size(len(model.param_names))
    rng, (start, notes) = np.random.default_rng(seed), _posterior_start(model, prior)
    sampler = OutcomesSampler(rng, model.repeated, prior, start, _constant(model), options.chains)

    def report(trace: Trace) -> Array:
        return _draws(model, sampler.layout.unpack(trace.params))

    done = run(rng, sampler, options, report)
    details: Details = {"rhat": done.rhat, "ess": done.ess, "burn": done.burn, "thin": options.thin}
    fit = _record(
        model, "gibbs", report(done.trace), notes, details | {"seed": seed, "priors": words}
    )
    fit.converged = done.converged
    alerts = (
        [] if done.converged else [posterior_notes.not_converged(model.param_names, done, False)]
    )
    return fit, alerts


@quiet
def by_approximation(
    model: JointSpecification,
    seed: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    maxiter: int = 30,
    progress: bool | None = None,
) -> tuple[Fit, list[str]]:
    """The posterior by variational Bayes, and its alerts."""
    _refuse_size(model, "vb", variational.MOST_WORK)
    Options(chains, draws).check_size(len(model.param_names))
    seed, (prior, words) = resolve_seed(seed), joint_prior(model)
    start, notes = _posterior_start(model, prior)
    q = variational.fit(model.merged, prior, start, _constant(model), maxiter, progress)
    found = _draws(model, q.draw(np.random.default_rng(seed), chains * draws))
    notes.append(
        "Variational intervals for sigma2, alpha and the correlations can be too narrow. Check "
        "those that matter with method='gibbs'."
    )
    details: Details = {"seed": seed, "priors": words, "iterations": len(q.lower_bound)}
    details |= {"lower_bound": np.array(q.lower_bound), "misfit": q.misfit}
    fit, alerts = _record(model, "vb", found.reshape(chains, draws, -1), notes, details), []
    if q.misfit > _LARGEST_MISFIT:
        alerts.append("VB has not converged: the posterior is far from normal. Use method='gibbs'.")
    elif not q.settled:
        alerts.append(
            f"VB has not converged after {len(q.lower_bound)} iterations. Raise maxiter, or use "
            "method='gibbs'."
        )
    fit.converged = not alerts
    return fit, alerts
