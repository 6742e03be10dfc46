"""Point estimates: maximum likelihood, quasi-likelihood and moments."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm._typing import ArrayLike
from lgnb_sm.inference import marginal_scores
from lgnb_sm.inference.leverage import Leverage
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed, maximum, moments, refits
from lgnb_sm.inference.optimize.marginal import takes_quadrature
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import Scores, repeats_of, row_scores
from lgnb_sm.models.fitting import effect_modes, instrumented, point_notes, restrictions
from lgnb_sm.models.fitting.first_stage import FirstStage
from lgnb_sm.models.fitting.restrictions import Restriction
from lgnb_sm.models.fitting.sandwich import Sandwich, covariance_type
from lgnb_sm.regression.estimates import Details, Fit
from lgnb_sm.regression.specification import Specification

_Model = TypeVar("_Model", bound=Specification)

MAX_NODES = 301
_POLISHED_ROWS = 50_000


def start_from(model: Specification, start_params: ArrayLike | None) -> Array:
    """The user's start in whitened coordinates. The dispersion may be left out."""
    p, k, names = model.k_coef, len(model.transform), model.param_names
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(names):
        start_params = start_params[names]
    start = np.asarray(start_params, float)
    if start.shape == (p,):
        start = np.append(start, np.add(model.distribution.at_poisson, 0.1))
    start = start[:k] if start.shape == (len(names),) else start
    if start.shape != (k,) or not np.isfinite(start).all() or (start[p:] < 0).any():
        raise ValueError(
            f"start_params needs a finite value for each of {names}, with no negative dispersion."
        )
    return np.linalg.solve(model.transform, start)


def _maximum(
    model: Specification,
    start_params: ArrayLike | None,
    maxiter: int | None,
    nodes: int | None,
    reml: bool,
) -> Optimum:
    """The maximum of the likelihood, or of the restricted one."""
    can.require(*model.features, *[can.REML] * reml, *["quadrature="] * (nodes is not None))
    if reml:
        if (nodes or 1) > 1:
            raise ValueError("reml=True uses Laplace's method. Leave out quadrature= above 1.")
        found = maximum.fit(model.likelihood, maxiter=maxiter or 200, restricted=True)
        # The flat prior has height one on the user's coefficients.
        return found._replace(value=found.value + np.linalg.slogdet(model.whitened[0].transform)[1])
    if (nodes or 1) > 1 and not takes_quadrature(model.likelihood):
        raise ValueError(
            "quadrature above 1 needs a single effect with one value for each level, such as "
            "(1 | g). Leave it out for Laplace's method."
        )
    if (nodes or 1) > MAX_NODES:
        raise ValueError(f"quadrature may be at most {MAX_NODES}; 25 is nearly always exact.")
    if start_params is None and maxiter is None and nodes is None:
        return model.maximum
    start = None if start_params is None else start_from(model, start_params)
    if maxiter == 0 and start is not None and not model.effects:
        return fixed.local_maximum(model.likelihood, start, maxiter=0)
    return maximum.fit(model.likelihood, start, 200 if maxiter is None else maxiter, nodes)


def _interior(model: Specification, found: Optimum) -> Array:
    """The parameters that are off their boundary, and that the likelihood depends on."""
    interior, k = model.likelihood.interior(found.x), model.likelihood.k_params
    interior[k:] = np.abs(np.diag(found.hessian)[k:]) > 1e-6
    interior[model.scales] &= found.x[model.scales] != 0
    return interior


def _information_inverse(
    model: Specification, found: Optimum, interior: Array, basis: Array | None
) -> Array:
    """A parameter at zero is held there for the others' errors. Its own comes from its score.

    ``basis`` spans the directions that a restriction leaves free.
    """
    covariance, p, k = np.zeros(found.hessian.shape), model.k_coef, model.likelihood.k_params
    information = -found.hessian[interior][:, interior]
    if basis is None:
        covariance[np.ix_(interior, interior)] = positive_inverse(information)
    else:
        free = basis[interior][:, basis[interior].any(axis=0)]
        inverse = free @ positive_inverse(free.T @ information @ free) @ free.T
        covariance[np.ix_(interior, interior)] = inverse
    if not interior[:k].all():
        outer = model.likelihood.fold(partial(_outer_scores, found))
        of_coefficients = np.linalg.pinv(found.hessian[:p, :p], hermitian=True)
        for j in np.flatnonzero(~interior[:k]):
            # The score less what the coefficients take of it: s_j - H_jβ H_ββ⁻¹ s_β.
            weights = np.eye(len(outer))[j]
            weights[:p] = -of_coefficients @ found.hessian[:p, j]
            covariance[j, j] = 1 / max(weights @ outer @ weights, 1e-6 * outer[j, j], 1e-12)
    for j in k + np.flatnonzero(~interior[k:]):
        covariance[j, j] = 1 / -found.hessian[j, j] if found.hessian[j, j] < -1e-6 else 0
    return covariance


def _outer_scores(found: Optimum, likelihood: Likelihood) -> Array:
    """Σ w_i s_i s_i'."""
    return (
        row_scores(likelihood, found).outer() if found.modes else likelihood.outer_scores(found.x)
    )


def _scores(
    found: Optimum, method: str, name: str, bread: Array, penalised: bool, likelihood: Likelihood
) -> Scores:
    """Those that the sandwich squares: of one copy of each row, with any other weights."""
    repeats = repeats_of(likelihood)
    share = likelihood.frequencies / repeats
    if method == "moments":
        raw = Scores.of(moments.estimating_equations(likelihood, found.x)[0], repeats)
    else:
        raw = row_scores(likelihood, found)
    slopes = raw.slopes * share
    if name in ("HC2", "HC3"):
        second = likelihood.row_derivatives(found.x).hessian
        assert second is not None
        leverage = Leverage.of(likelihood.designs, second * share, bread)
        slopes = leverage.inflated(slopes, 0.5 if name == "HC2" else 1)
        if count := np.isnan(slopes).any(axis=0).sum():
            raise ValueError(
                f"cov_type={name!r} is not defined, as {count} row(s) have a leverage of 1: a "
                "parameter rests on each alone. Merge rare levels, or use cov_type='HC1'."
            )
    scores = Scores(raw.designs, slopes, repeats)
    if penalised:  # then their sum is not zero
        return Scores.of((matrix := scores.matrix()) - repeats @ matrix / repeats.sum(), repeats)
    return scores


def _pearson(found: Optimum, likelihood: Likelihood) -> float:
    """Σ w (y - μ)² / μ."""
    mean = np.exp(likelihood.arguments_with(found.x, found.effects)[0])
    return float(np.nansum(likelihood.weighted((likelihood.y - mean) ** 2 / mean)))


def _robust(
    model: Specification,
    sandwich: Sandwich,
    method: str,
    found: Optimum,
    covariance: Array,
    interior: Array,
    details: Details,
    stage: FirstStage | None,
) -> list[str]:
    """Turn the covariance into the sandwich or the jackknife's, in place. Returns the notes."""
    free = np.append(interior, np.ones(len(covariance) - interior.size, bool))
    at, likelihood, notes = np.ix_(free, free), model.likelihood, []
    bread, k = covariance[at], int(interior.sum()) - details.get("k_constr", 0)
    if sandwich.name == "CR3":
        refit = partial(refits.without, likelihood, found, reml=details.get("reml", False))
        levels = np.empty((model.n_rows, 0))
        if model.k_level:
            slopes = likelihood.weighted(row_scores(likelihood, found).matrix()[:, -1])
            levels = slopes[:, None] * covariance[-1, -1]
        if stage is not None:
            refit = partial(instrumented.refit, model, stage, found)
        robust = sandwich.jackknife(model, found, refit, levels)[at]
    elif found.nodes:
        serial = "maxlags" in sandwich.keywords
        rows, modelled, held = marginal_scores.of(likelihood, found, sandwich.codes, serial)
        meat, held = sandwich.meat(lambda _: rows, k) + modelled, held[free]
        # What the ``held`` parameters add to the others' variance stays the model's.
        kept = bread[:, held] @ np.linalg.pinv(bread[np.ix_(held, held)]) @ bread[held]
        robust = (bread - kept) @ meat[at] @ (bread - kept) + kept
        if modelled.any():
            notes.append(
                "Effects that are not nested in the clusters keep the variance that the model "
                "gives them, so the errors of their own values and curves are not robust."
            )
    elif stage is not None:
        robust = bread @ sandwich.of_rows(instrumented.scores(model, stage, found), k)[at] @ bread
    else:
        lever = covariance * np.pad(interior, (0, model.k_level))
        scores_of = partial(_scores, found, method, sandwich.name, lever, "penalised" in details)
        robust = bread @ sandwich.meat(scores_of, k)[at] @ bread
    notes[:0] = sandwich.notes(robust, int(interior.sum()))
    covariance[at] = robust
    return notes


@quiet
def fit(
    model: _Model,
    method: str,
    start_params: ArrayLike | None = None,
    maxiter: int | None = None,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    use_t: bool | None = None,
    **options: Any,
) -> tuple[_Model, Fit, list[str]]:
    """The model, the fit, and what to warn of. The other options are those of ``_estimated``.

    The model loses the rows that lack a cluster, and gains the columns of a control function.
    """
    keywords = cov_kwds or {}
    cov_type = covariance_type(model, method, cov_type, keywords, bool(use_t))
    penalised = model if restrictions.has_own_penalty(model) else None
    model, sandwich = Sandwich.of(model, cov_type, keywords, use_t)
    estimated: Callable[..., tuple[Fit, list[str]]] = partial(
        _estimated, sandwich=sandwich, penalised=penalised, **options
    )
    if can.INSTRUMENTS not in model.features:
        return model, *estimated(model, method, start_params, maxiter)
    instrumented.require_consistent(model, method)
    stage = FirstStage.of(model)
    controlled = stage.model_for(model, controls=True)
    if method == "gmm":
        model, first = stage.model_for(model, False), estimated(controlled, "mle", stage=stage)[0]
        start = None if start_params is None else start_from(model, start_params)
        steps = 200 if maxiter is None else maxiter
        record, alerts = instrumented.by_gmm(model, stage, sandwich, first, start, steps)
    else:
        model = controlled
        record, alerts = estimated(model, method, start_params, maxiter, stage=stage)
    notes, weak = instrumented.remarks(model, record)
    record.notes += notes
    return model, record, alerts + weak


def _estimated(
    model: Specification,
    method: str,
    start_params: ArrayLike | None = None,
    maxiter: int | None = None,
    *,
    sandwich: Sandwich,
    penalised: Specification | None,
    stage: FirstStage | None = None,
    quadrature: int | None = None,
    reml: bool | None = None,
    restriction: Restriction | None = None,
    precise: bool = False,
) -> tuple[Fit, list[str]]:
    """The fit of these rows and columns, and why it has not converged."""
    likelihood, p = model.likelihood, model.k_coef
    cov_type, details = sandwich.name, sandwich.details
    notes, solution, steps = list(model.sample.notes), None, 200 if maxiter is None else maxiter
    if method == "moments":
        found, covariance = moments.fit(likelihood, steps)
        interior = np.arange(p + 1) < p
    else:
        if restriction is not None or penalised is not None:
            asked = restriction or Restriction()
            start = None if start_params is None else start_from(model, start_params)
            solution = restrictions.solve(model, asked, penalised, start, steps)
            found = solution.found
            facts, remarks = restrictions.described(asked, penalised, solution)
            details, notes = details | facts, remarks + notes
        else:
            by_default = reml is None and bool(model.smooths)
            reml = by_default or bool(reml)
            found = _maximum(model, start_params, maxiter, quadrature, reml)
            if by_default and not np.isfinite(found.value):  # as under separation
                found, reml = _maximum(model, start_params, maxiter, quadrature, False), False
                notes.append("The restricted likelihood has no maximum, so this fit is by ML.")
            if steps and not model.effects and (precise or model.n_rows <= _POLISHED_ROWS):
                found = fixed.polished(likelihood, found)
        if not np.isfinite(found.value):
            raise ValueError(
                "The likelihood is not finite at any start. Check that offset= holds logs, and "
                "that exposure= does not."
            )
        interior = _interior(model, found)
        covariance = _information_inverse(model, found, interior, solution and solution.basis)
    if model.k_level:
        covariance = linalg.block_diag(covariance, effect_modes.level_variance(model, found))
    details["iterations"], lost = found.iterations, details.get("k_constr", 0)
    if found.modes is not None:
        details |= {"llf": found.value, "nodes": found.nodes, "reml": bool(reml)}
    if method == "quasi":
        scale = likelihood.fold(partial(_pearson, found)) / (model.df_resid + lost)
        covariance *= scale if cov_type == "nonrobust" else 1
        details["scale"] = float(scale / model.outcome_scale)
    if cov_type != "nonrobust":
        plain = effect_modes.reported(model, found, covariance)[1]
        details["normalized_cov"] = plain * (1 if method == "moments" else model.outcome_scale)
        notes += _robust(model, sandwich, method, found, covariance, interior, details, stage)
    covariance = covariance * sandwich.scaling
    record = Fit(method, *effect_modes.reported(model, found, covariance), True, notes, details)
    if solution is not None:
        record.params = solution.params
        record.covariance[solution.pinned] = record.covariance[:, solution.pinned] = 0
    if found.modes is not None:
        record.modes = effect_modes.record(model, found, covariance)
    if stage is not None:
        details |= instrumented.tests(model, stage, sandwich, found, record)
    alerts = point_notes.judge(model, found, record)
    record.converged = not alerts
    return record, alerts
