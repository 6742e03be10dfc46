"""Functions of the parameters alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lgnb_sm._numeric import Array, covariance_root, quiet
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.uncertainty.errors import Estimate, df_of


def _drawn_parameters(results: Fitted) -> Array | None:
    """(draws, k): the parameters under each posterior draw or refit, if there are any."""
    draws = results._fit.draws
    return (
        results._fit.details.get("refits") if draws is None else draws.reshape(-1, draws.shape[2])
    )


def jacobian(function: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """(k, m), by central differences; by forward ones at the edge of the function's domain."""
    value, found = function(x), []
    for j, step in enumerate(steps):
        shift = step * (np.arange(x.size) == j)
        up, down = (function(x + shift), function(x - shift)) if step else (value, value)
        central, forward = (up - down) / (2 * step or 1), (up - value) / (step or 1)
        found.append(np.where(np.isfinite(central), central, forward))
    return np.array(found)


def of_each_parameter(results: Fitted) -> Estimate:
    """The parameters themselves, each with its own error."""
    return Estimate(
        results.params, results.bse[None], _drawn_parameters(results), df=df_of(results)
    )


@quiet
def of_parameters(results: Fitted, function: Callable[[Array], Array]) -> Estimate:
    """A function from ``params``, (k,), to some quantities, (m,)."""
    params, covariance = results.params, results._fit.covariance
    if (draws := _drawn_parameters(results)) is not None:
        centre = getattr(results, "_middle", None) or function(params)
        return Estimate.from_draws(np.array([function(x) for x in draws]), centre)
    sd = np.sqrt(np.diag(covariance))
    # A step must be small beside the estimate too, as a function may divide by it.
    slopes = jacobian(function, params, 1e-4 * np.clip(np.abs(params), 1e-3 * sd, sd))
    deviations = covariance_root(covariance) @ slopes
    deviations[:, slopes[results._zeroed].any(axis=0)] = np.nan
    return Estimate(function(params), deviations, df=df_of(results))
