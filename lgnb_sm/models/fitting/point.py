"""Point estimates: maximum likelihood, quasi-likelihood and moments."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.inference.optimize import fixed, moments
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.models.fitting import sandwich
from lgnb_sm.models.fitting.separation import Separation
from lgnb_sm.regression.estimates import Fit

_LITTLE_INFLATION = (
    " With few excess zeros, a zero part can single out a handful of them by chance: "
    "try inflation='~ 1'."
)


def start_from(model: Any, start_params: Any) -> Array:
    """The user's start in whitened coordinates. The dispersion may be left out."""
    p, k = model.k_coef, len(model.param_names)
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(model.param_names):
        start_params = start_params[model.param_names]
    start = np.asarray(start_params, float)
    if start.shape == (p,):
        start = np.append(start, np.full(k - p, 0.1))
    if start.shape != (k,) or not np.isfinite(start).all() or (start[p:] < 0).any():
        raise ValueError(
            f"start_params needs a finite value for each of {model.param_names}, "
            "with no negative dispersion."
        )
    return np.linalg.solve(model.transform, start)


def _information_inverse(model: Any, found: Optimum, interior: Array) -> Array:
    """A parameter at zero is held there for the others' errors. Its own comes from its score."""
    covariance = np.zeros(found.hessian.shape)
    covariance[np.ix_(interior, interior)] = positive_inverse(-found.hessian[interior][:, interior])
    if not interior.all():
        likelihood, p = model.likelihood, model.k_coef
        scores = likelihood.scores(found.x)
        outer = likelihood.weighted(scores.T) @ scores
        for j in np.flatnonzero(~interior):
            explained = outer[j, :p] @ np.linalg.pinv(outer[:p, :p], hermitian=True) @ outer[:p, j]
            covariance[j, j] = 1 / max(outer[j, j] - explained, 1e-6 * outer[j, j], 1e-12)
    return covariance


def _boundary_note(model: Any, theta: Array) -> list[str]:
    d = model.distribution
    zero = [name for name, value in zip(d.dispersion, theta, strict=True) if value == 0]
    if not zero:
        return []
    if len(zero) < theta.size:
        simpler = "NB2" if zero == ["sigma2"] else "lognormal-Poisson"
        return [
            f"{zero[0]} is 0, on its boundary: the {simpler} part explains all the over-dispersion."
        ]
    if d.fixed:
        return ["sigma2 is 0, on its boundary: the fixed r leaves no over-dispersion to explain."]
    return [
        f"The data show no over-dispersion: {' and '.join(zero)} = 0, on the boundary, "
        "so this is the Poisson fit."
    ]


def _judge(model: Any, found: Optimum, record: Fit) -> list[str]:
    """Add notes to the record, and return the reasons why it has not converged."""
    theta, alerts, lost = found.x[model.k_coef :], [], []
    separation = Separation(model, found.x)
    for part, directions in enumerate(separation.directions):
        if not directions.size:
            continue
        lost += separation.positions(part)
        if part and separation.no_inflation:
            record.notes.append(
                "The data show no excess zeros: the inflation probability is 0, on its boundary, "
                f"so this is the plain {model.distribution.count.label} fit."
            )
        else:
            alerts.append(
                f"{separation.describe(part)} Remove the term, merge the level with another, or "
                "use method='mh' with a Normal prior."
                + _LITTLE_INFLATION
                * (part > 0 and model.distribution.name == "zero_inflated")
            )
    power = model.distribution.count.variance_power
    if theta.sum() > fixed.RUNAWAY * (model.largest if power == 1 else 1):
        lost += [*np.flatnonzero(model.constant).tolist(), *range(model.k_coef, found.x.size)]
        alerts.append(
            "The dispersion runs off to infinity, and the intercept with it: the positive counts "
            "are too skewed for this family. Try family='lognormal_poisson'."
        )
    if not (found.converged or alerts):
        alerts.append(
            f"The fit has not converged after {found.iterations} iteration(s). Raise maxiter, or "
            "simplify the model."
        )
    record.details["unidentified"] = lost
    record.notes += _boundary_note(model, theta)
    return alerts


def _maximum(model: Any, start_params: Any, maxiter: int | None) -> Optimum:
    if start_params is None and maxiter is None:
        return model.maximum
    start = None if start_params is None else start_from(model, start_params)
    if maxiter == 0 and start is not None:
        return fixed.climb(model.likelihood, start, maxiter=0)
    return fixed.fit(model.likelihood, start, 200 if maxiter is None else maxiter)


@quiet
def fit(
    model: Any,
    method: str,
    start_params: Any = None,
    maxiter: int | None = None,
    cov_type: str = "nonrobust",
    cov_kwds: dict[str, Any] | None = None,
    use_t: bool = False,
) -> tuple[Any, Fit, list[str]]:
    """The model, which loses rows that lack a cluster; the fit; and what to warn of."""
    keywords, clusters = cov_kwds or {}, None
    cov_type = sandwich.checked(cov_type, keywords)
    if cov_type == "cluster":
        model, clusters = sandwich.clustered(model, keywords["groups"])
    likelihood, p = model.likelihood, model.k_coef
    if model.df_resid == 0 and (method != "mle" or cov_type != "nonrobust" or use_t):
        raise ValueError(
            "The model is saturated: it has as many coefficients as rows, so no residuals are left "
            "to estimate a scale or a robust covariance from. Remove a term, or use method='mle' "
            "with the default cov_type and use_t."
        )
    if method == "moments":
        found, covariance = moments.fit(likelihood, 200 if maxiter is None else maxiter)
        interior = np.arange(p + 1) < p
    else:
        found = _maximum(model, start_params, maxiter)
        if not np.isfinite(found.value):
            raise ValueError(
                "The likelihood is not finite at any start. Check that offset= holds logs, and "
                "that exposure= does not."
            )
        interior = (np.arange(found.x.size) < p) | (found.x > 0)
        covariance = _information_inverse(model, found, interior)
    details: dict[str, Any] = {
        "iterations": found.iterations,
        "cov_type": cov_type,
        "use_t": bool(use_t),
    }
    if method == "quasi":
        mean = np.exp(likelihood.arguments(found.x)[0])
        pearson = np.nansum(likelihood.weighted((likelihood.y - mean) ** 2 / mean))
        details["scale"] = float(pearson / model.df_resid)
    if cov_type == "nonrobust":
        covariance *= details.get("scale", 1.0)
    else:
        by_moments = method == "moments"
        scores = (
            moments.estimating_equations(likelihood, found.x)[0]
            if by_moments
            else likelihood.scores(found.x)
        )
        weights, block = likelihood.frequencies, np.ix_(interior, interior)
        meat = sandwich.meat(cov_type, scores[:, interior], weights, clusters, keywords)
        covariance[block] = covariance[block] @ meat @ covariance[block]
    transform = model.transform
    record = Fit(
        method, transform @ found.x, transform @ covariance @ transform.T, True, [], details
    )
    alerts = _judge(model, found, record)
    record.converged = not alerts
    if clusters is not None:
        count = int(clusters.max()) + 1
        record.notes.append(
            f"Standard errors allow for {count} clusters"
            + (", too few to trust them." if count < 20 else ".")
        )
        if keywords.get("df_correction", True):
            details["df_inference"] = count - 1
    if model.priors is not None:
        record.notes.append(f"The priors play no part in method={method!r}.")
    return model, record, alerts
