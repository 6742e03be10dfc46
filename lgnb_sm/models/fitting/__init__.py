"""Pick the fitter for a method, and turn its output into results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _capabilities as can
from lgnb_sm import _progress, _threads
from lgnb_sm._warnings import warn
from lgnb_sm.distributions import Poisson
from lgnb_sm.inputs.options import known, one_of, whole_numbers
from lgnb_sm.models.fitting import bayesian, point, restrictions
from lgnb_sm.models.fitting.restrictions import Restriction
from lgnb_sm.regression import confounding, features
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper

_OPTIMISERS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
_TOLERANCES = ("tol", "gtol", "xtol", "ftol", "pgtol", "avextol", "factr", "acc", "cnvrg_tol")
#: Options that steer statsmodels' optimisers. They do not move the maximum.
_STEERING = (
    *_TOLERANCES,
    *("maxfun", "epsilon", "norm", "m", "ridge_factor", "min_method", "optim_kwds_prelim"),
    *("niter", "niter_success", "T", "stepsize", "interval", "skip_hessian"),
)
_POINT = (
    "start_params",
    "maxiter",
    "cov_type",
    "cov_kwds",
    "use_t",
    "full_output",
    "warn_convergence",
    "callback",
    "seed",
    "progress",
)
_SAMPLING = ("seed", "chains", "draws", "burn", "thin", "progress", "max_draws")
_OPTIONS = {
    "mle": (*_POINT, "quadrature", "reml", *_STEERING),
    "quasi": (*_POINT, *_STEERING),
    "moments": _POINT[1:],
    "gmm": _POINT,
    "mh": _SAMPLING,
    "gibbs": (*_SAMPLING, "collapse"),
    "vb": ("collapse", "maxiter", "start_params", "seed", "chains", "draws", "progress"),
}


def methods_of(model: Specification) -> tuple[str, ...]:
    """Those of the class, and one sampler under two names for effects. The default is first."""
    methods = (*model.methods, *["gibbs"] * bool(model.effects))
    if any(effect.role for effect in model.effects):
        methods = ("gibbs", *methods)
    own = model.features
    if can.INSTRUMENTS in own and model.distribution == Poisson():
        methods = (*methods, "gmm")
    return tuple(m for m in dict.fromkeys(methods) if can.allows(*own, *features.of_method(m)))


def _method(model: Specification, method: object) -> str:
    """The method that a name means, or an error if the model lacks it."""
    method = model.methods[0] if method is None else method
    if isinstance(method, str):
        method = "mle" if method.lower() in _OPTIMISERS else method.lower()
        if method in _OPTIONS:
            can.require(*model.features, *features.of_method(method))
    try:
        return one_of(f"For {model.distribution.label}, method", method, model.methods)
    except ValueError as error:
        if isinstance(method, str) and method in _OPTIONS:
            can.require(*features.of_method(method), can.OTHER_FAMILY, remedy=f"{error}")
        raise ValueError(f"{error} Other names for 'mle': {', '.join(_OPTIMISERS)}.") from None


def _settings(model: Specification, optimizer: str, given: dict[str, Any]) -> dict[str, Any]:
    """What was asked of the optimiser, as plain data."""
    names = ("maxiter", "quadrature", "reml", *_STEERING)
    found = {name: given[name] for name in names if np.isscalar(given.get(name))}
    if (start := given.get("start_params")) is not None:
        by_name = isinstance(start, pd.Series) and set(start.index) == set(model.param_names)
        found["start_params"] = np.array(start[model.param_names] if by_name else start, float)
    return found | {"optimizer": optimizer}


def fit(
    model: Specification,
    method: object,
    options: dict[str, Any],
    restriction: Restriction | None = None,
    optimizer: str | None = None,
) -> CountResultsWrapper:
    """Check the options, run the fitter, give its warnings, and wrap the estimates."""
    named, method = method, _method(model, method)
    covariance = features.of_covariance(str(options.get("cov_type") or "nonrobust"))
    if can.POSTERIOR in (own := features.of_method(method)):
        can.require(*own, *covariance)
    restrictions.require_identified(model, restriction)
    if restriction is not None or restrictions.has_own_penalty(model):
        constrained = restriction is not None and restriction.matrix is not None
        kind = can.CONSTRAINTS if constrained else can.PENALTY
        can.require(*model.features, *features.of_method(method), kind)
        known(options, (*_OPTIONS["quasi"], "n_jobs", "disp"), "This fit")
    known(options, (*_OPTIONS[method], "n_jobs", "disp"), f"fit(method={method!r})")
    given = {name: value for name, value in options.items() if value is not None}
    whole_numbers(given)
    exact, asked = can.POINT in own, dict(given)
    callback = given.pop("callback", None)
    warns = given.pop("warn_convergence", True)
    for ignored in ("disp", "full_output", *_STEERING, *["seed", "progress"] * exact):
        given.pop(ignored, None)
    shown = _progress.elapsed("Fitting", asked.get("progress"))
    with _threads.using(given.pop("n_jobs", None)), shown:
        if exact:
            precise = any(name in asked for name in _TOLERANCES)
            model, record, alerts = point.fit(
                model, method, restriction=restriction, precise=precise, **given
            )
            default = "newton" if method == "mle" else method
            record.details["settings"] = _settings(
                model, optimizer or str(named or default).lower(), asked
            )
        else:
            model.require_counts()
            record, alerts = bayesian.fit_where_quickest(model, method, **given)
    for message, positions in confounding.variances(model):
        record.notes.append(message)
        if exact:
            record.details["unidentified"] += positions
        if warns:
            warn(message)
    record.notes[:0] = map(str, alerts)
    for message in alerts if warns else ():
        advice = record.converged or isinstance(message, bayesian.Advice)
        warn(str(message), UserWarning if advice else ConvergenceWarning)
    if callback is not None:
        callback(record.params.copy())
    return model.results(record)


def with_covariance(
    model: Specification, old: Fit, cov_type: str, keywords: dict[str, Any], use_t: bool | None
) -> Fit:
    """Repeat a fit with another covariance. The model remembers its maximum, so that is quick."""
    can.require(*features.of_method(old.method), can.ROBUST)
    settings = old.details.get("settings", {})
    same, new, alerts = point.fit(
        model,
        old.method,
        **{name: settings.get(name) for name in ("start_params", "maxiter", "quadrature", "reml")},
        cov_type=cov_type,
        cov_kwds=keywords,
        use_t=use_t,
        restriction=Restriction.of(old.details) if "k_constr" in old.details else None,
        precise=any(name in settings for name in _TOLERANCES),
    )
    room = 1e-3 * np.sqrt(np.diag(old.covariance)) + 1e-9 * np.abs(old.params)
    if same is not model or (np.abs(new.params - old.params) > room).any():
        raise ValueError(
            "This covariance would change the estimates, as rows lack a cluster or the penalty is "
            "no longer that of the fit. Pass cov_type= to fit instead."
        )
    new.notes[:0] = alerts
    new.params, new.details["settings"] = old.params, settings
    return new
