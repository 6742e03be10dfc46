"""The cluster jackknife, ``cov_type="CR3"`` (docs/methods/few-clusters.md)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.optimize import refits
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.regression.specification import Specification

#: The estimate without the rows at some positions.
Refit = Callable[[Array], Optimum]

#: A share of the information that only the rows left out, at ``refits.LEFT_OUT``, can give.
_NONE_LEFT = 1e-8


def _require_identified(model: Specification, best: Optimum, found: Optimum, label: object) -> None:
    """Name the cluster without which a coefficient has no information, or no maximum."""
    p = model.k_coef
    if p and np.isfinite(found.hessian).all():
        share, direction = refits.least_informed(-found.hessian[:p, :p], -best.hessian[:p, :p])
        if share < _NONE_LEFT:
            transform = model.transform[:p, :p]
            sizes = np.abs(transform @ direction) * np.linalg.norm(np.linalg.inv(transform), axis=0)
            name = model.param_names[np.flatnonzero(sizes > 0.5 * sizes.max())[-1]]
            raise ValueError(
                f"cov_type='CR3' is not defined: without the cluster {label!r}, the coefficient of "
                f"{name!r} is not identified. If it is a cluster's own intercept, absorb it, as in "
                "'y ~ x | g'. Otherwise remove the term: no method can judge it from one cluster."
            )
    if not found.converged:
        raise ValueError(
            f"cov_type='CR3' failed: without the cluster {label!r}, the fit does not converge. "
            "Simplify the model, or use cov_type='cluster' and wild_test()."
        )


def deviations(
    model: Specification, best: Optimum, refit: Refit, codes: Array, labels: Sequence[object]
) -> Array:
    """x̂₍₋g₎ - x̂ for each cluster g, shaped (cluster, parameter)."""
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    estimates = []
    for label, rows in zip(labels, members, strict=True):
        _require_identified(model, best, found := refit(rows), label)
        estimates.append(found.x)
    x = np.array(estimates)
    x[:, model.scales] = np.copysign(x[:, model.scales], best.x[model.scales])
    return x - best.x
