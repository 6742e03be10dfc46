"""Pick the fitter for a method, and turn its output into results."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _threads
from lgnb_sm.inputs import options
from lgnb_sm.models.fitting import bayesian, point
from lgnb_sm.results.statsmodels_wrappers import wrap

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
    "mle": _POINT,
    "quasi": _POINT,
    "moments": _POINT[1:],
    "mh": _SAMPLING,
    "gibbs": (*_SAMPLING, "collapse"),
    "vb": ("collapse", "maxiter", "start_params", "seed", "chains", "draws", "progress"),
}


def _method(model: Any, method: Any) -> str:
    if method is None:
        return model.methods[0]
    if isinstance(method, str) and method.lower() in _OPTIMISERS:
        method = "mle"
    if model.effects and method in ("mle", "vb", "quasi", "moments"):
        raise ValueError(
            f"method={method!r} is not defined with spatial or group effects. Use 'gibbs' or 'mh', "
            "and compare fits by DIC (.dic) or LOO (.loo())."
        )
    return options.one_of(f"For {model.distribution.label}, method", method, model.methods)


def fit(model: Any, method: Any, options: dict[str, Any]) -> Any:
    if np.ndim(method) == 1:  # statsmodels takes start_params first
        method, options = "mle", options | {"start_params": method}
    method = _method(model, method)
    options.known_options(options, (*_OPTIONS[method], "n_jobs", "disp"), f"fit(method={method!r})")
    given = {name: value for name, value in options.items() if value is not None}
    options.whole_numbers(given)
    exact = method in ("mle", "quasi", "moments")
    for ignored in ("disp", "full_output", *["seed", "progress"] * exact):
        given.pop(ignored, None)
    with _threads.using(given.pop("n_jobs", 1)):
        if exact:
            model, record, alerts = point.fit(model, method, **given)
        else:
            record, alerts = bayesian.fit(model, method, **given)
    record.notes[:0] = alerts
    for message in alerts:
        warnings.warn(
            message, UserWarning if record.converged else ConvergenceWarning, stacklevel=3
        )
    return wrap(model, record)
