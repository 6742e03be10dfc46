"""What a reader must be told about a point estimate."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.models.fitting.separation import Separation
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification

_LITTLE_INFLATION = (
    " With few excess zeros, a zero part can single out a handful of them by chance: "
    "try inflation='~ 1'."
)
_FEW_ROWS = 30  # to an absorbed effect
_RUNAWAY_SD = 20.0


def _dispersion_boundary(model: Specification, theta: Array) -> list[str]:
    """What it means that a dispersion parameter is zero, if one is."""
    d = model.distribution
    zero = [name for name, value in zip(d.dispersion, theta, strict=True) if value == 0]
    if not zero:
        return []
    if any(d.at_poisson):
        return [
            f"{zero[0]} is 0, on its boundary: the counts are as dispersed as "
            f"{d.count.label} allows."
        ]
    if zero == ["p"]:
        return ["p is 0, on its boundary: the excess variance does not grow with the mean."]
    if len(zero) < len(d.count.dispersion) and d.count.has_normal_effect:
        simpler = "NB2" if zero == ["sigma2"] else "lognormal-Poisson"
        return [
            f"{zero[0]} is 0, on its boundary: the {simpler} part explains all the over-dispersion."
        ]
    if d.fixed:
        return ["sigma2 is 0, on its boundary: the fixed r leaves no over-dispersion to explain."]
    return [
        f"The data show no over-dispersion{' beyond the effects' * bool(model.effects)}: "
        f"{' and '.join(zero)} = 0, on the boundary, so this is the Poisson fit."
        + " For under-dispersed counts, use compoisson."
        * ("generalized" in d.count.name)
    ]


def _effect_boundaries(model: Specification, found: Optimum, record: Fit) -> list[str]:
    """An effect without variance leaves its other parameters undetermined."""
    notes = []
    for one in model.placed:
        effect, theta, first = one.effect, found.x[one.params], one.params.start
        names, values = model.param_names[first:], record.params[first:]
        if effect.systematic:  # a smooth without variance is straight, as its edf shows
            continue
        if not effect.loading(theta).any():
            # A share of the variance has an upper limit, and is no sd.
            sds = [j for j in effect.scales if effect.ranges[j][1] == np.inf]
            shapes = [first + j for j in range(theta.size) if j not in sds]
            record.details["unidentified"] += shapes
            listed = ", ".join(f"{names[j]} is {values[j]:g}" for j in sds)
            notes.append(
                f"{listed}, on the boundary: the data show no variation between these levels."
            )
        elif not theta[effect.scales].all():
            ends = [j for j, pair in enumerate(effect.ranges) if np.isclose(values[j], pair).any()]
            listed = ", ".join(f"{names[j]} is {values[j]:.0f}" for j in ends)
            listed = (
                listed
                or f"The covariance of {', '.join(names[j] for j in effect.scales)} is singular"
            )
            notes.append(
                f"{listed}, on the boundary: these effects vary in fewer directions than the term "
                "allows. The estimates are valid; a simpler term fits about as well."
            )
    return notes


def _absorbed(model: Specification) -> list[str]:
    """How absorbed effects are counted, and whether they bias the dispersion."""
    if not (count := model.k_absorbed):
        return []
    notes = [
        f"Degrees of freedom, AIC and BIC count {count:,} absorbed effects"
        + (
            "."
            if model.facts["absorbed_exactly"]
            else ", an upper bound on those that are identified."
        )
    ]
    if model.distribution.dispersion and model.nobs < _FEW_ROWS * count:
        notes.append(
            f"With few rows to an absorbed level ({model.nobs / count:.1f}), the dispersion "
            "estimate is biased downwards, and the standard errors with it. Poisson with clustered "
            "errors has no such bias."
        )
    return notes


def _separated(model: Specification, found: Optimum, record: Fit) -> list[str]:
    """Record the coefficients without a finite estimate, and return the alerts about them."""
    separation, alerts, d = Separation(model, found), [], model.distribution
    for part, directions in enumerate(separation.directions):
        if not directions.size:
            continue
        record.details["unidentified"] += separation.positions(part)
        name = d.predictors[part]
        if name == "inflation" and separation.no_inflation:
            record.notes.append(
                "The data show no excess zeros: the inflation probability is 0, on its boundary, "
                f"so this is the plain {d.count.label} fit."
            )
        elif name == "dispersion" and separation.vanishing(part):
            record.notes.append(separation.describe(part))
        else:
            before = record.details.get("separated", np.empty((model.k_coef, 0)))
            record.details["separated"] = np.hstack([before, separation.in_user_units(part)])
            alerts.append(
                f"{separation.describe(part)} Remove the term, merge the level with another, or "
                "use method='mh' with a Normal prior." + _LITTLE_INFLATION * (name == "inflation")
            )
    return alerts


def judge(model: Specification, found: Optimum, record: Fit) -> list[str]:
    """Add notes to the record, and return the reasons why it has not converged."""
    d, k = model.distribution, len(model.transform)
    theta, record.details["unidentified"] = found.x[model.k_coef : k], []
    alerts = _separated(model, found, record)
    if d.dispersion == ("alpha", "p") and not theta[0]:  # the Poisson has no power
        record.details["unidentified"].append(k - 1)
    if theta.sum() > fixed.RUNAWAY * (model.largest if d.count.variance_power == 1 else 1):
        record.details["unidentified"] += [
            *np.flatnonzero(model.constant).tolist(),
            *range(model.k_coef, k),
        ]
        alerts.append(
            f"{d.dispersion[0]} runs off to infinity: the counts vary as little as whole "
            "numbers can."
            if any(d.at_poisson)
            else "The dispersion runs off to infinity, and the intercept with it: the positive "
            "counts are too skewed for this family. Try family='lognormal_poisson'."
        )
    record.notes += _effect_boundaries(model, found, record)
    sds = [found.x[j] for one in model.placed if not one.effect.systematic for j in one.scales]
    if np.abs(sds).max(initial=0) > _RUNAWAY_SD and not alerts:
        alerts.append(
            "The variance of an effect runs off to infinity: whole levels are fitted exactly. "
            "Remove the term, or use method='mh', whose prior holds it."
        )
    if not (found.converged or alerts) and found.nodes and "inflation" in d.predictors:
        alerts.append(
            "The fit has not converged. With zero inflation, Laplace's approximation can rise "
            "without bound where a level's mode goes flat. Use method='mh', or simplify the model."
        )
    if not (found.converged or alerts):
        alerts.append(
            f"The fit has not converged after {found.iterations} iteration(s). Raise maxiter, or "
            "simplify the model."
        )
    record.notes += _dispersion_boundary(model, theta) + _absorbed(model)
    if model.fractional:
        record.notes.append(
            "The outcome is not a count, so this is pseudo-maximum likelihood (PPML): there is no "
            "log-likelihood, AIC or BIC."
        )
    elif not model.has_likelihood:
        record.notes.append(
            "With sampling weights there is no log-likelihood, AIC or BIC. Use Wald tests."
        )
    if found.nodes and {"weights", "var_weights"} & set(model.sample.sources):
        record.notes.append(
            "A weight multiplies its row's log-probability given the effects, so the weights' "
            "scale bears on the effects' variances."
            + " Sampling weights are scaled to a mean of 1."
            * ("weights" in model.sample.sources)
        )
    if model.priors is not None:
        record.notes.append(f"The priors play no part in method={record.method!r}.")
    return alerts
