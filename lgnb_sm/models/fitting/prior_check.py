"""Compare a posterior fit with the one under unit-free priors: by a screen, or by a refit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm import _threads
from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inference import sensitivity
from lgnb_sm.inference.posterior import Posterior, to_chart
from lgnb_sm.inference.sensitivity import Shifts
from lgnb_sm.models.fitting import prior_setup
from lgnb_sm.priors import Priors
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification

#: The shifts, in sds, from which a slope is named and from which the fit warns.
NAME_FROM, WARN_FROM = 0.5, 1.0
#: Both are lowered by this much, or up to twice it, to allow for the error of a quick estimate.
MARGIN = 0.1
_FLOOR = 0.03  # a variance below this may be held up by a Gamma(0.01, 0.01) on its reciprocal
_SMALL = 20_000  # rows times coefficients, up to which a refit without effects is quick
_SHORT, _SHORTEST = 600, 30  # draws for each chain of a short refit


#: Fits a posterior by a method, with options; gives the fit and its warnings.
Fitter = Callable[..., tuple[Fit, list[str]]]


def _differs(model: Specification, free: Specification) -> bool:
    return prior_setup.posterior(model)[1] != prior_setup.posterior(free)[1]


def _refit(fitter: Fitter, free: Specification, record: Fit, **options: Any) -> Fit:
    """``mh`` stands in for ``gibbs``: the posterior is the same, and it is quicker."""
    method, seed = "vb" if record.method == "vb" else "mh", record.details["seed"] + 1
    return fitter(free, method, seed=seed, progress=False, **options)[0]


def _shift(record: Fit, other: Fit, p: int) -> Array:
    """The gap between two fits' coefficients, in posterior sds of the second."""
    return (record.params - other.params)[:p] / np.sqrt(np.diag(other.covariance)[:p])


@quiet
def table(model: Specification, record: Fit, fitter: Fitter) -> pd.DataFrame:
    """Each coefficient beside its estimate from a full refit under the unit-free priors."""
    if not model.can_refit:
        model.require_data()
    free, p, other = model.with_priors(Priors.unit_free()), model.k_coef, record
    if _differs(model, free):
        try:
            with _threads.using(1):
                other = _refit(fitter, free, record)
        except ValueError as error:
            raise ValueError(f"There is no unit-free fit to compare with. {error}") from error
    columns = {
        "estimate": record.params[:p],
        "unit_free": other.params[:p],
        "unit_free_sd": np.sqrt(np.diag(other.covariance)[:p]),
        "shift": _shift(record, other, p),
        "converged": bool(other.converged),
    }
    return pd.DataFrame(columns, index=model.param_names[:p])


def _slopes(model: Specification) -> Array:
    """Which coefficients are not the intercept of their part."""
    found = np.ones(model.k_coef, bool)
    for part, span in zip(model.whitened, model.slices, strict=True):
        if part.constant is not None and np.count_nonzero(part.constant) == 1:
            found[span] = part.constant == 0
    return found


def _changed(posterior: Posterior, reference: Posterior) -> Array:
    """Which parameters after the coefficients belong to a part whose prior differs."""
    found = [posterior.reciprocal != reference.reciprocal] * len(posterior.reciprocal)
    for ours, theirs in zip(posterior.likelihood.terms, reference.likelihood.terms, strict=True):
        found += [ours.effect.prior != theirs.effect.prior] * len(ours.effect.names)
    return np.array(found, bool)


def _on_floor(model: Specification, record: Fit, changed: Array) -> bool:
    """Whether the draws may miss small variances that the unit-free priors would reach.

    An effect that is reported by its sd has the unit-free prior, or the user's, in both fits.
    """
    p, k = model.k_coef, len(model.distribution.dispersion)
    assert record.draws is not None
    middle = np.median(record.draws[..., p:], axis=(0, 1))
    named = zip(model.param_names[p:], middle, changed, strict=True)
    variances = [1 / value for name, value, differs in named if differs and name.startswith("tau")]
    return min(variances + [middle[:k].sum()] * bool(changed[:k].any()), default=np.inf) < _FLOOR


def screen(model: Specification, posterior: Posterior, reference: Posterior, record: Fit) -> Shifts:
    """The shifts, without another fit."""
    p = model.k_coef
    to_user = model.transform[:p, :p]
    if not model.effects:
        estimate, spread = record.params[:p], np.sqrt(np.diag(record.covariance)[:p])
        found = sensitivity.from_maximum(reference, model.maximum, to_user, estimate, spread)
        if record.method == "vb" or model.n_rows * p <= _SMALL or not _in_doubt(found).any():
            return found
    assert record.draws is not None and record.log_theta is not None
    flat = record.draws.reshape(-1, record.params.size)
    c = np.linalg.solve(to_user, flat[:, :p].T).T
    changed, ess = _changed(posterior, reference), record.details["ess"][:p]
    hyper = flat[:, p:][:, changed]
    if not model.effects:  # a refit would be dear, so try a second estimate
        x = np.hstack([c, to_chart(record.log_theta).reshape(len(c), -1)])
        other = sensitivity.from_pull(posterior, reference, model.maximum, to_user, x, hyper, ess)
        agree = np.abs(other.shift - found.shift) < other.error + found.error
        better = agree & (other.error < found.error) & ~np.bool(_on_floor(model, record, changed))
        return Shifts(*np.where(better, other, found))
    level = posterior.shift(record.log_theta).ravel()
    log_ratio = reference.coef.log_density(c, level) - posterior.coef.log_density(c, level)
    found = sensitivity.from_draws(flat[:, :p], log_ratio, hyper, ess)
    return (
        found._replace(error=found.error + np.inf) if _on_floor(model, record, changed) else found
    )


def _reach(found: Shifts) -> Array:
    """The size that each shift is judged by."""
    return np.abs(found.shift) + np.clip(found.error, MARGIN, 2 * MARGIN)


def _in_doubt(found: Shifts) -> Array:
    """Where silence may hide a shift past a limit, or a remark be about one well short of it."""
    size, doubt = np.abs(found.shift), np.zeros(found.shift.size, bool)
    for limit in (NAME_FROM, WARN_FROM):
        said = _reach(found) >= limit
        doubt |= np.where(said, size - found.error < limit - 3 * MARGIN, size + found.error > limit)
    return doubt


def _short_run(model: Specification, record: Fit) -> dict[str, int] | None:
    """The options of a refit that costs a fraction of the fit, or little; None if there is none."""
    small = model.n_rows * model.k_coef <= _SMALL and not model.effects
    if record.method == "vb":
        return {} if small else None
    assert record.draws is not None
    chains, length = record.draws.shape[:2]
    draws = min(_SHORT, length if small else length // 3)
    burn = min(100, record.details["burn"] // 2)
    return {"chains": chains, "draws": draws, "burn": burn} if draws >= _SHORTEST else None


def shifts(model: Specification, posterior: Posterior, record: Fit, fitter: Fitter) -> Shifts:
    """How far the priors that were left at their defaults moved each slope; zero for intercepts."""
    free, p = model.with_priors(prior_setup.without_defaults(model)), model.k_coef
    reference, slopes = prior_setup.posterior(free)[0], _slopes(model)
    # A user who asks for ARD wants its shrinkage.
    if reference.coef.ard_rate.size or not (slopes.any() and _differs(model, free)):
        return Shifts(np.zeros(p), np.zeros(p))
    found = screen(model, posterior, reference, record)
    if _in_doubt(found)[slopes].any() and (options := _short_run(model, record)) is not None:
        try:
            other = _refit(fitter, free, record, **options)
        except ValueError:  # the data are too thin for flat priors
            found = Shifts.unknown(p)
        else:
            ess = other.details.get("ess", np.full(p, np.inf if other.converged else 1.0))[:p]
            shift = _shift(record, other, p)
            found = Shifts(shift, 2 * np.sqrt((1 + shift**2 / 2) / ess))
    return Shifts(*(np.where(slopes, part, 0) for part in found))


def remark(
    model: Specification, posterior: Posterior, record: Fit, fitter: Fitter
) -> tuple[list[str], list[str]]:
    """The notes and the warnings about slopes that the default priors moved."""
    shift, error = found = shifts(model, posterior, record, fitter)
    size, names = np.abs(shift), model.param_names
    # A run that is too short differs from any other by chance.
    chance = 3 / np.sqrt(record.details.get("ess", np.full(size.size, np.inf))[: size.size])
    reach = _reach(found)
    moved = np.flatnonzero((reach >= NAME_FROM) & (size >= chance))
    if not moved.size:
        unsure = record.converged and (~(size + error < WARN_FROM)).any()
        note = (
            "A quick check could not tell whether the default priors moved the slopes. See "
            "prior_sensitivity()."
        )
        return [note] * bool(unsure), []
    moved = moved[np.argsort(-size[moved])]
    listed = ", ".join(f"{names[j]} ({shift[j]:+.1f})" for j in moved)
    message = (
        "The default priors, which depend on units, moved these slopes by about this many "
        f"posterior sds: {listed}. See prior_sensitivity(), or fit with priors='unit_free'."
    )
    return ([], [message]) if reach[moved].max() >= WARN_FROM else ([message], [])
