"""Constraints and penalties: as the user gives them, and the estimates under them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import linalg

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array
from lgnb_sm._private import PenalizedMixin
from lgnb_sm.inference.optimize import fixed, profiled, restricted
from lgnb_sm.inference.optimize.newton import Objective, Optimum
from lgnb_sm.regression.checks import Collinear
from lgnb_sm.regression.estimates import Details
from lgnb_sm.regression.specification import Specification


@dataclass(frozen=True)
class Restriction:
    """``matrix @ b = values``, and the penalty ``lasso @ abs(b) + ridge @ b**2 / 2``.

    The rows of ``matrix`` are independent. Constraints and a lasso never come together.
    """

    matrix: Array | None = None
    values: Array | None = None
    lasso: Array | None = None
    ridge: Array | None = None

    @classmethod
    def of(cls, details: Details) -> Restriction:
        """That of an earlier fit."""
        return cls(*details.get("constraints", (None, None)), *details.get("penalty", (None, None)))


class RestrictedSolution(NamedTuple):
    """``basis`` spans the directions still free, and ``pinned`` marks parameters with none."""

    found: Optimum
    basis: Array
    params: Array
    pinned: Array


def has_own_penalty(model: Specification) -> bool:
    """Whether statsmodels' ``PenalizedMixin`` gives the model a penalty."""
    return isinstance(model, PenalizedMixin) and bool(np.any(model.pen_weight))


def constraints(model: Specification, given: Any) -> Restriction:
    """From a string, a dict, a matrix or a matrix and its values, over params or coefficients."""
    can.require(*model.features, can.CONSTRAINTS)
    names, p = model.param_names, model.k_coef
    if hasattr(given, "coefs"):
        given = given.coefs, given.constants
    first = given[0] if isinstance(given, tuple) and given else given
    numeric = isinstance(first, list | np.ndarray | pd.DataFrame) and np.ndim(first) > 0
    short = numeric and np.asarray(first).dtype.kind in "biuf" and np.shape(first)[-1] == p
    try:
        parsed = DesignInfo(names[:p] if short else names).linear_constraint(given)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"The constraints cannot be read ({str(error).splitlines()[0]}). Write them as in "
            f"'x1 = x2, x3 = 0', or as (R, q) with a column for each of {names[:p]}."
        ) from None
    matrix, values = parsed.coefs, parsed.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each constraint needs finite numbers, and at least one coefficient.")
    if matrix[:, p:].any():
        raise ValueError(
            f"Only coefficients can be constrained, not {', '.join(names[p:])}. To fix the "
            "dispersion, use r= with lgnb, loglike_method='geometric', or poisson."
        )
    sizes = np.linalg.norm(matrix, axis=1)
    unit, target = matrix[:, :p] / sizes[:, None], values / sizes
    _, r, order = linalg.qr(unit.T, mode="economic", pivoting=True)
    kept = np.sort(order[: (np.abs(np.diag(r)) > 1e-12).sum()])
    met = unit @ np.linalg.lstsq(unit[kept], target[kept], rcond=None)[0]
    if not np.allclose(met, target, 1e-8, 1e-10 * np.abs(target).max()):
        raise ValueError("The constraints contradict each other. Remove one.")
    return Restriction(np.pad(matrix[kept, :p], [(0, 0), (0, len(names) - p)]), values[kept])


def penalty(
    model: Specification, alpha: Any, share: float, scale: float, intercepts: bool = True
) -> Restriction:
    """An elastic net with this ``share`` of L1. One number applies to every coefficient.

    Without ``intercepts``, the constant column of each part has no penalty.
    """
    can.require(*model.features, can.PENALTY)
    names, p = model.param_names, model.k_coef
    if isinstance(alpha, pd.Series) and set(alpha.index) in (set(names), set(names[:p])):
        alpha = alpha[names[: len(alpha)]]
    weights = np.asarray(alpha, float)
    weights = np.full(p, weights.item()) if weights.size == 1 else weights
    if weights.shape not in ((p,), (len(names),)) or not np.all(
        (weights >= 0) & (weights < np.inf)
    ):
        raise ValueError(
            f"alpha must be a number, or one for each of {names[:p]}: finite, and not negative."
        )
    if weights[p:].any():
        raise ValueError(f"{', '.join(names[p:])} cannot be penalised: give it an alpha of 0.")
    if not 0 <= share <= 1:
        raise ValueError(f"L1_wt must lie between 0 (ridge) and 1 (lasso), not {share!r}.")
    reached = True if intercepts else np.concatenate(model.varying)
    weights = scale * np.pad(weights[:p] * reached, (0, len(names) - p))
    return Restriction(lasso=share * weights, ridge=(1 - share) * weights)


def require_identified(model: Specification, asked: Restriction | None) -> None:
    """Refuse a design with redundant columns, unless a ridge or constraints settle them."""
    if model.collinearity is None:
        return
    k, asked = len(model.transform), asked or Restriction()
    empty = np.concatenate(
        [~part.design.gram(np.ones(model.n_rows)).any(axis=0) for part in model.whitened]
    )
    null = model.transform[:, : model.k_coef][:, empty]
    held = [np.zeros((1, null.shape[1]))]
    held += [] if asked.matrix is None else [asked.matrix[:, :k] @ null]
    held += [] if asked.ridge is None else [null[asked.ridge[:k] > 0]]
    if np.linalg.matrix_rank(np.vstack(held), 1e-9) < null.shape[1]:
        raise Collinear(
            f"{model.collinearity} Or give them a ridge, with fit_regularized(alpha=..., L1_wt=0)."
        )


def _objective(
    model: Specification,
    derivatives: Objective,
    penalised: Any,
    ridge: Array,
    bound: bool,
    x: Array,
) -> tuple[float, Array, Array]:
    """The likelihood less the smooth penalties, in the units of ``model.likelihood``.

    With ``bound``, a concave penalty gets the curvature of the parabola above it, which is safe
    to climb on where its own is not.
    """
    value, gradient, hessian = derivatives(x)
    if penalised is None and not ridge.any():
        return value, gradient, hessian
    b, transform, scale = model.transform @ x, model.transform, model.outcome_scale
    cost, slope, curvature = ridge @ b**2 / 2, ridge * b, np.diag(ridge)
    if penalised is not None:
        penal, weight = penalised.penal, penalised.pen_weight
        first, second = weight * penal.deriv(b), weight * penal.deriv2(b)
        if bound and second.ndim == 1:
            second = np.fmax(second, np.where(b == 0, 0, first / b))
        cost, slope = cost + weight * penal.func(b), slope + first
        curvature = curvature + (np.diag(second) if second.ndim == 1 else second)
    return (
        value - scale * float(cost),
        gradient - scale * slope @ transform,
        hessian - scale * transform.T @ curvature @ transform,
    )


def solve(
    model: Specification, asked: Restriction, penalised: Any, start: Array | None, maxiter: int
) -> RestrictedSolution:
    """``penalised`` is the model that holds a ``PenalizedMixin``'s penalty, if there is one."""
    likelihood, k = model.likelihood, len(model.transform)
    if not model.effects:
        return _search(model, likelihood.derivatives, asked, penalised, start, maxiter)
    profile = profiled.of(likelihood, model.maximum)
    found, basis, params, pinned = _search(
        model, profile.derivatives, asked, penalised, start, maxiter
    )
    whole, ridge = profile.completed(found.x), np.zeros(k) if asked.ridge is None else asked.ridge
    hessian, theta = whole.hessian.copy(), whole.x[k:]
    hessian[:k, :k] = _objective(
        model, lambda x: (0.0, 0 * x, whole.hessian[:k, :k]), penalised, ridge[:k], False, found.x
    )[2]
    return RestrictedSolution(
        whole._replace(hessian=hessian, converged=found.converged, iterations=found.iterations),
        linalg.block_diag(basis, np.eye(theta.size)),
        np.append(params, likelihood.system.report(theta)),
        np.pad(pinned, (0, theta.size)),
    )


def _search(
    model: Specification,
    derivatives: Objective,
    asked: Restriction,
    penalised: Any,
    start: Array | None,
    maxiter: int,
) -> RestrictedSolution:
    """Over the coefficients and the dispersion, of which ``derivatives`` is the likelihood."""
    likelihood, transform, k = model.likelihood, model.transform, len(model.transform)
    ridge, p = np.zeros(k) if asked.ridge is None else asked.ridge[:k], model.k_coef
    exact = partial(_objective, model, derivatives, penalised, ridge, False)
    if asked.lasso is not None and asked.lasso.any():
        inverse, weights = np.linalg.inv(transform), asked.lasso[:k] * model.outcome_scale
        begin = transform @ (model.maximum.x[:k] if start is None else start)
        found, params = restricted.lasso(likelihood, exact, inverse, weights, begin, maxiter)
        pinned = (params == 0) & (weights > 0)
        free = np.linalg.qr(inverse[:p, :p][:, ~pinned[:p]])[0]
        return RestrictedSolution(found, linalg.block_diag(free, np.eye(k - p)), params, pinned)
    matrix = np.empty((0, k)) if asked.matrix is None else asked.matrix[:, :k]
    values = np.empty(0) if asked.values is None else asked.values
    plane = restricted.plane_of(likelihood, (matrix @ transform)[:, :p], values)
    starts = [] if start is None else [start]
    if maxiter or not starts:
        starts += [restricted.nearest(plane, model.maximum._replace(x=model.maximum.x[:k]), p)]
        starts += [] if model.effects else fixed.starts(likelihood)
    bounded = partial(_objective, model, derivatives, penalised, ridge, True)
    stages = [bounded] * (penalised is not None)
    found = restricted.on_plane(likelihood, [*stages, exact], plane, starts, maxiter)
    params, pinned = transform @ found.x, np.zeros(k, bool)
    if len(matrix):
        pinned = np.abs(linalg.null_space(matrix)).max(axis=1, initial=0) < 1e-13
        params[pinned] = np.linalg.lstsq(matrix, values, rcond=None)[0][pinned]
        params[pinned & (np.abs(params) < 1e-14 * np.abs(values).max())] = 0
        for row, value in zip(matrix, values, strict=True):
            if np.count_nonzero(row) == 1:
                params[row != 0] = value / row.sum()
    return RestrictedSolution(found, plane[1], params, pinned)


def described(
    asked: Restriction, penalised: Any, solution: RestrictedSolution
) -> tuple[Details, list[str]]:
    """The details of the fit, and its notes."""
    lost = solution.params.size - solution.basis.shape[1]
    details: Details = {"k_constr": lost, "pinned": np.flatnonzero(solution.pinned).tolist()}
    notes = []
    if asked.matrix is not None and asked.values is not None:
        details["constraints"] = [asked.matrix, asked.values]
        notes.append(f"The estimates are subject to linear equality constraints ({lost}).")
    if asked.lasso is not None and asked.ridge is not None:
        details["penalty"] = [asked.lasso, asked.ridge]
    if asked.lasso is not None or penalised is not None:
        details["penalised"] = True
        zeros = f", with {lost} at zero" * bool(lost)
        notes.append(
            f"The coefficients are penalised{zeros}. Errors and p-values allow for neither "
            "shrinkage bias nor selection. The log-likelihood leaves the penalty out, and AIC and "
            "BIC count each parameter that is left as one."
        )
    return details, notes
