"""The rows and coefficients that separation leaves without a finite estimate."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.null_space import ROUNDING
from lgnb_sm.regression.specification import Specification


def _runaway(model: Specification, fit: Fit) -> Array:
    """(k_coef, d): the directions in which the likelihood of a point estimate rises for ever."""
    if "separated" in fit.details:
        return fit.details["separated"]
    # Older files name the coefficients only.
    named = fit.details.get("unidentified", []) if "Separation" in "".join(fit.notes) else []
    at = [j for j in named if j < model.k_coef]
    return 1.0 * np.equal.outer(np.arange(model.k_coef), at)


def _along(matrix: Array, directions: Array) -> Array:
    """Which rows of a matrix are not orthogonal to some directions, beyond rounding."""
    size = np.abs(matrix) @ np.linalg.norm(directions, axis=1)
    return np.linalg.norm(matrix @ directions, axis=1) > ROUNDING * size


def separated_combinations(model: Specification, fit: Fit, matrix: Array) -> Array:
    """Which linear functions of the parameters, the rows of a matrix, have no finite estimate."""
    return _along(matrix[:, : model.k_coef], _runaway(model, fit))


def separated_rows(model: Specification, fit: Fit, rows: Rows) -> Array:
    """(predictors, rows): where a linear predictor has no finite estimate."""
    flagged = np.zeros((len(model.slices), len(rows)), bool)
    directions = _runaway(model, fit)
    used = np.asarray(directions.any(axis=1))
    for own, design, span in zip(flagged, rows.designs, model.slices, strict=True):
        if used[span].any() and len(rows):
            matrix = design.columns(np.flatnonzero(used[span]))
            own[:] = _along(matrix, directions[span][used[span]])
    return flagged


def warn_of_separated_rows(model: Specification, fit: Fit, rows: Rows) -> None:
    """Warn if any of these rows depends on a coefficient that has no finite estimate."""
    if (flagged := separated_rows(model, fit, rows).any(axis=0)).any():
        used = _runaway(model, fit).any(axis=1)
        listed = columns.examples(model.param_names[j] for j in np.flatnonzero(used))
        warn(
            f"{flagged.sum():,} row(s) are separated: they depend on {listed}, with no finite "
            "estimate. Their predictions are limits, and their errors and intervals mean nothing."
        )


def separated_coefficients(model: Specification, fit: Fit, span: slice) -> Array:
    """The positions within ``span`` of those with no finite estimate, with a warning if any."""
    at = np.flatnonzero(_runaway(model, fit)[span].any(axis=1))
    if at.size:
        listed = columns.examples(model.param_names[span][j] for j in at)
        warn(f"Separated rows leave no finite estimate of {listed}, so the ratio is NaN.")
    return at
