"""Pick the fitter for a method, and turn its output into results."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _threads
from lgnb_sm.inputs.options import known, one_of, whole_numbers
from lgnb_sm.models.fitting import bayesian, point
from lgnb_sm.regression import checks
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper, wrap

_OPTIMISERS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell")
_POINT = (
    "start_params",
    "maxiter",
    "cov_type",
    "cov_kwds",
    "use_t",
    "full_output",
    "seed",
    "progress",
)
_SAMPLING = ("seed", "chains", "draws", "burn", "thin", "progress", "max_draws")
_OPTIONS = {
    "mle": (*_POINT, "quadrature"),
    "quasi": _POINT,
    "moments": _POINT[1:],
    "mh": _SAMPLING,
    "gibbs": (*_SAMPLING, "collapse"),
    "vb": ("collapse", "maxiter", "start_params", "seed", "chains", "draws", "progress"),
}


def _restrictions(model: Specification) -> dict[str, tuple[str, ...]]:
    """Each feature of the model that not every method can honour, and the methods that can."""
    d, sources = model.distribution, model.sample.sources
    features = {
        "random or spatial effects": (model.is_mixed, ("mle", "mh", "gibbs")),
        "absorbed effects": (model.absorbs, ("mle", "quasi")),
        "dispersion=": (d.uniform is not d, ("mle", "mh", "gibbs")),
        "weights=": ("weights" in sources, ("mle", "quasi")),
        "var_weights=": ("var_weights" in sources, ("mle", "quasi")),
    }
    return {feature: methods for feature, (present, methods) in features.items() if present}


def methods_of(model: Specification) -> tuple[str, ...]:
    """Those of the class, and one sampler under two names for effects. The default is first."""
    methods = (*model.methods, *["gibbs"] * model.is_mixed)
    if any(effect.role for effect in model.effects):
        methods = ("gibbs", *methods)
    methods = ("mle", *methods) if model.absorbs else methods
    able = _restrictions(model).values()
    return methods[:1] + tuple(
        m for m in dict.fromkeys(methods) if m != methods[0] and all(m in own for own in able)
    )


def _method(model: Specification, method: Any) -> str:
    method = model.methods[0] if method is None else method
    if isinstance(method, str):
        method = "mle" if method.lower() in _OPTIMISERS else method.lower()
        for feature, able in _restrictions(model).items():
            if method in _OPTIONS and method not in able:
                others = " or ".join(repr(name) for name in model.methods if name in able)
                raise ValueError(
                    f"method={method!r} is not available with {feature}. Use {others}."
                )
    return one_of(f"For {model.distribution.label}, method", method, model.methods)


def fit(model: Specification, method: Any, options: dict[str, Any]) -> CountResultsWrapper:
    if np.ndim(method) == 1:  # statsmodels takes start_params first
        method, options = "mle", options | {"start_params": method}
    method = _method(model, method)
    known(options, (*_OPTIONS[method], "n_jobs", "disp"), f"fit(method={method!r})")
    given = {name: value for name, value in options.items() if value is not None}
    whole_numbers(given)
    exact = method in ("mle", "quasi", "moments")
    for ignored in ("disp", "full_output", *["seed", "progress"] * exact):
        given.pop(ignored, None)
    with _threads.using(given.pop("n_jobs", 1)):
        if exact:
            model, record, alerts = point.fit(model, method, **given)
        else:
            checks.whole_counts(model.sample)
            record, alerts = bayesian.fit(model, method, **given)
    record.notes[:0] = map(str, alerts)
    for message in alerts:
        advice = record.converged or isinstance(message, bayesian.Advice)
        warnings.warn(str(message), UserWarning if advice else ConvergenceWarning, stacklevel=3)
    return wrap(model, record)
