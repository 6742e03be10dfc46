"""Endogenous regressors, by a control function or by GMM (docs/methods/instruments.md)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Poisson
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import gmm, refits
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import row_scores
from lgnb_sm.models.fitting import effect_modes
from lgnb_sm.models.fitting.first_stage import WEAK_BELOW, FirstStage
from lgnb_sm.models.fitting.sandwich import Sandwich
from lgnb_sm.regression.estimates import Details, Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.hypotheses.statistic import format_p


def require_consistent(model: Specification, method: str) -> None:
    """Refuse absorbed effects whose noise would bias the coefficients.

    That bias is of the order of L / n for L effects, and a standard error of 1 / √n. Only the
    Poisson's likelihood is free of it.
    """
    count = model.k_absorbed
    if count**2 > model.nobs and (method == "gmm" or model.distribution != Poisson()):
        factors = " + ".join(effect.name for effect in model.effects)
        estimator = "method='gmm'" if method == "gmm" else f"a {model.distribution.label} model"
        raise ValueError(
            f"With instruments, {estimator} is inconsistent under so many absorbed effects "
            f"({factors}): {count:,} rest on {model.nobs / count:.1f} rows each, and their noise "
            "biases the coefficients (the incidental parameter problem). It needs at least as many "
            "rows to an effect as there are effects. Use poisson with its default method, whose "
            "control function has no such bias."
        )


def _controls(model: Specification) -> list[Array]:
    """For each part, the slope of its whitened row in each control, shaped (control, column)."""
    formulas = [part.formula for part in model.sample.parts]
    count = len(formulas[0].controls) if formulas[0] else 0
    return [
        white.transform[-count:] if own and own.controls else np.zeros((count, white.design.width))
        for own, white in zip(formulas, model.whitened, strict=True)
    ]


def _stacked(
    stage: FirstStage, likelihood: Likelihood, found: Optimum, controls: list[Array]
) -> Array:
    """Each row's score in the second stage, with what the row does to it through the first.

    That is s_i - Σ_j w_i v_ij a_i'(A'WA)⁻¹ A'D_j, for the residuals v, the first stage's design A,
    and the slopes D_j (row, parameter) of the scores in control j.
    """
    u = found.effects
    d, v = likelihood.distribution, likelihood.arguments_with(found.x, u)
    _, first, second = likelihood.weighted_jet(d.derivatives, v)
    rows = row_scores(likelihood, found).matrix() * likelihood.frequencies[:, None]
    for j, residual in enumerate(stage.residuals.T):
        parts = list(enumerate(zip(controls, likelihood.parts, strict=True)))
        moved = np.sum([second[:, a] * (own[j] @ found.x[at]) for a, (own, at) in parts], axis=0)
        slopes = likelihood.by_parameter(moved)
        for a, (own, at) in parts:
            slopes[:, at] += np.outer(first[a], own[j])
        if found.modes is not None:
            slopes += moved[0, :, None] * (likelihood.system.designs[0] @ found.modes.slopes)
            slopes = np.column_stack([slopes, moved[0]])
        rows -= (stage.weights * residual)[:, None] * stage.fitted(slopes)
    return rows


def scores(model: Specification, stage: FirstStage, found: Optimum) -> Array:
    """Those of a control function, weighted, and shaped (row, parameter)."""
    return _stacked(stage, model.likelihood, found, _controls(model))


def refit(model: Specification, stage: FirstStage, found: Optimum, rows: Array) -> Optimum:
    """Both stages of a control function again, without some rows."""
    likelihood = model.likelihood
    weights = refits.weights_without(likelihood, rows)
    change = FirstStage.of(model, weights).residuals - stage.residuals
    pairs = zip(likelihood.designs, _controls(model), strict=True)
    designs = tuple(Dense(design.columns() + change @ own) for design, own in pairs)
    return refits.reweighted(refits.changed(likelihood, weights=weights, designs=designs), found)


def _spare_scores(model: Specification, stage: FirstStage, found: Optimum) -> Array:
    """The efficient scores of the spare instruments, as further columns of the mean."""
    likelihood, at, controls = model.likelihood, stage.excluded, _controls(model)
    spare = stage.basis[:, at] @ linalg.null_space(stage.loadings[at].T, 0)
    count = spare.shape[1]
    design = Dense(np.hstack([spare * np.sqrt(likelihood.nobs), likelihood.designs[0].columns()]))
    larger = refits.changed(likelihood, designs=(design, *likelihood.designs[1:]))
    null = refits.profiled(larger, np.pad(found.x, (count, 0)), found.effects)
    controls[0] = np.pad(controls[0], [(0, 0), (count, 0)])
    rows = _stacked(stage, larger, null, controls)
    free = count + np.flatnonzero(likelihood.interior(found.x))
    regression = positive_inverse(-null.hessian[np.ix_(free, free)]) @ -null.hessian[free, :count]
    return rows[:, :count] - rows[:, free] @ regression


def _hansen(sandwich: Sandwich, rows: Array) -> list[float]:
    """g'S⁻¹g, for the sum g of these moments and its covariance S; the df; and the p-value."""
    plain = replace(sandwich, name="HC0") if sandwich.name == "HC1" else sandwich
    total, count = rows.sum(axis=0), rows.shape[1]
    meat = plain.of_rows(rows, 1)
    statistic, pvalue = replace(sandwich, use_t=False).wald(total, meat, count)
    return [statistic, count, pvalue]


def tests(
    model: Specification, stage: FirstStage, sandwich: Sandwich, found: Optimum, record: Fit
) -> Details:
    """The first stage's strength, exogeneity and any spare instruments, for a control function."""
    pairs = zip(model.sample.parts, model.slices, strict=True)
    ends = [(at.stop, len(part.formula.controls)) for part, at in pairs if part.formula]
    tested = np.concatenate([np.arange(stop - count, stop) for stop, count in ends])
    statistic, pvalue = sandwich.wald(
        record.params[tested], record.covariance[np.ix_(tested, tested)], tested.size
    )
    details: Details = {
        "first_stage": stage.report(sandwich),
        "exogeneity": [statistic, tested.size, pvalue],
    }
    if len(stage.loadings[stage.excluded]) > stage.loadings.shape[1]:
        details["hansen_j"] = _hansen(sandwich, _spare_scores(model, stage, found))
    return details


def remarks(model: Specification, record: Fit) -> tuple[list[str], list[str]]:
    """The notes on the instruments, and the warnings of weak ones."""
    mean, details = model.sample.parts[0].formula, record.details
    assert mean is not None and mean.instruments is not None
    table = details["first_stage"]["table"]
    strength = dict(zip(mean.endogenous, table[:, 3], strict=True))
    kind = "conditional F" if len(strength) > 1 else "F"
    listed = ", ".join(f"{f:.1f} for {name}" for name, f in strength.items())
    excluded = ", ".join(term.name for term in mean.instruments.terms if term.columns)
    notes = [f"Instruments: {excluded}. The first stage's robust {kind} is {listed}."]
    notes[0] += " The errors allow for that stage." * bool(mean.controls)
    for title, test in (
        ("Exogeneity", details["exogeneity"]),
        ("Hansen's J", details.get("hansen_j")),
    ):
        if test:
            notes.append(f"{title}: chi2({test[1]}) = {test[0]:.2f}, p = {format_p(test[2])}.")
    weak = [
        f"The instruments are weak for {name!r}: the first stage's {kind} is {f:.1f}, below "
        f"{WEAK_BELOW}. The estimates may be biased, and their intervals too short."
        if np.isfinite(f)
        else f"The instruments may be weak for {name!r}: the clusters are too few to test so many."
        for name, f in strength.items()
        if not f >= WEAK_BELOW
    ]
    return notes, weak


def by_gmm(
    model: Specification,
    stage: FirstStage,
    sandwich: Sandwich,
    first: Fit,
    start: Array | None,
    maxiter: int,
) -> tuple[Fit, list[str]]:
    """Solve E[z (y/μ - 1)] = 0, from the ``first`` fit by a control function; and any alerts."""
    likelihood, p = model.likelihood, model.k_coef
    x = np.linalg.solve(model.transform, first.params[:p]) if start is None else start
    u = np.zeros(likelihood.system.size) if likelihood.terms else None
    solution = gmm.fit(likelihood, stage.basis, x, u, maxiter)
    found = solution.found
    level = [solution.moments.errors / likelihood.nobs] * model.k_level
    influence = np.column_stack([solution.influence, *level])
    if sandwich.name == "CR3":

        def again(rows: Array) -> Optimum:
            own = refits.changed(likelihood, weights=refits.weights_without(likelihood, rows))
            return gmm.fit(own, stage.basis, found.x, solution.moments.u, 200).found

        covariance = sandwich.jackknife(model, found, again, influence[:, p:])
    else:
        covariance = sandwich.of_rows(influence, p)
    notes, covariance = list(model.sample.notes), covariance * sandwich.scaling
    notes += sandwich.notes(covariance, p)
    details: Details = sandwich.details | {"iterations": found.iterations, "unidentified": []}
    details |= {
        "first_stage": first.details["first_stage"],
        "exogeneity": first.details["exogeneity"],
    }
    if stage.basis.shape[1] > p:
        details["hansen_j"] = _hansen(sandwich, solution.spare)
    estimates = effect_modes.reported(model, found, covariance)
    record = Fit("gmm", *estimates, found.converged, notes, details)
    if found.modes is not None:
        record.modes, details["llf"] = effect_modes.record(model, found, covariance), np.nan
    notes.append("GMM estimates the mean alone: there is no log-likelihood, AIC or BIC.")
    alert = (
        f"The fit has not converged after {found.iterations} iteration(s). The moments may have no "
        "solution, as with weak instruments or a separated term: compare the control function."
    )
    return record, [alert] * (not found.converged)
