"""Rao's score test, for every distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, MatrixLike
from lgnb_sm.designs import CollinearityError, Dense
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inputs.from_arrays import design_from
from lgnb_sm.inputs.options import one_of
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust

_TYPES = ("nonrobust", "HC0", "HC1", "cluster")


@dataclass(frozen=True)
class ScoreTest:
    """Chi-squared with ``k_constraint`` degrees of freedom; or a normal for each constraint.

    It unpacks to the statistic and the p-value.
    """

    statistic: float | Array
    pvalue: float | Array
    k_constraint: int

    def __len__(self) -> int:
        return 2

    def __getitem__(self, at: int | slice) -> float | Array | tuple[float | Array, ...]:
        return (self.statistic, self.pvalue)[at]


def _extended(results: Fitted, params: Array, extra: MatrixLike) -> tuple[Likelihood, Array, Array]:
    """The model with more columns in its mean, the estimate within it, and what that restricts."""
    model, likelihood = results.model, results.model.plain_likelihood
    if isinstance(extra, tuple):
        if any(part is not None for part in extra[1:]):
            raise ValueError("exog_extra adds to the mean alone. For other parts, use lr_test().")
        extra = extra[0]
    added, p = design_from(extra, "exog_extra", model.sample.index)[0], model.slices[0].stop
    if len(added) != model.n_rows or not np.isfinite(added).all():
        raise ValueError(
            f"exog_extra needs finite values for each of the {model.n_rows} rows used."
        )
    design, count = Dense(np.hstack([likelihood.designs[0].columns(), added])), added.shape[1]
    try:
        design.whitened()
    except CollinearityError:
        raise ValueError("exog_extra is collinear with the model's terms. Remove those.") from None
    x = np.insert(params, [p] * count, 0.0)
    larger = replace(likelihood, designs=(design, *likelihood.designs[1:]))
    return larger, x, np.eye(x.size)[p : p + count]


@quiet
def test(
    results: Fitted,
    extra: MatrixLike | None,
    params: ArrayLike | None,
    hypothesis: str,
    cov_type: str | None,
    count: int | None,
    matrix: ArrayLike | None,
) -> ScoreTest:
    """The score test of R θ = q at the restricted estimate. See ``score_test`` of the results.

    With the score s, (k,), the information I, (k, k), and A = I⁻¹R', (k, r), the statistic is
    z'V⁻¹z for z = A's. V is A'IA times the scale or, if robust, the covariance of the sum of the
    rows' A's_i. Without R it is s'I⁻¹s over the scale.
    """
    model, details = results.model, results._fit.details
    joint = one_of("hypothesis", hypothesis, ("joint", "separate")) == "joint"
    name = one_of("cov_type", cov_type, _TYPES) if cov_type else results.cov_type
    if not cov_type:
        results._require("score_test() without cov_type=")
    if name == "nonrobust" and not (model.has_likelihood or results.method == "quasi"):
        raise ValueError("Without a likelihood, a score test needs cov_type='HC0'.")
    x, likelihood = np.asarray(results.params if params is None else params, float), None
    if x.shape != results.params.shape:
        raise ValueError(f"params_constrained needs a value for each of {model.param_names}.")
    if extra is not None:
        if "constraints" in details:
            raise ValueError("A constrained fit tests its own constraints: leave out exog_extra.")
        likelihood, x, matrix = _extended(results, x, extra)
    elif matrix is None and "constraints" in details and params is None:
        matrix = details["constraints"][0]
    elif params is None or (matrix is None and (count is None or name != "nonrobust" or not joint)):
        raise ValueError(
            "score_test needs exog_extra; a fit from fit_constrained; or params_constrained with "
            "r_matrix (for a joint, nonrobust test, k_constraints is enough)."
        )
    likelihood = likelihood or model.plain_likelihood
    free = likelihood.interior(x)
    _, score, hessian = likelihood.derivatives(x)
    size = np.sqrt(np.abs(np.diag(hessian)))[free]
    score, information = score[free] / size, -hessian[free][:, free] / size / size[:, None]
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        raise ValueError(
            "The information is not positive at the restricted estimate, so the score test has "
            "no valid statistic. Fit the larger model, and use lr_test()."
        )
    if matrix is None:
        assert count is not None
        statistic = score @ np.linalg.solve(information, score) / results.scale
        return ScoreTest(statistic, stats.chi2.sf(statistic, count), count)
    matrix = np.atleast_2d(np.asarray(matrix, float))
    if matrix.shape[1] != x.size or matrix[:, likelihood.k_coef :].any():
        raise ValueError("r_matrix needs a column for each parameter, with zeros for dispersion.")
    directions = np.linalg.solve(information, (matrix[:, free] / size).T)
    if name == "nonrobust":
        variance = results.scale * directions.T @ information @ directions
    else:
        units = robust.Units.of(results, name in robust.CLUSTERED)
        rows = likelihood.scores(x)[:, free] / size @ directions
        rows *= (likelihood.frequencies / units.repeats)[:, None]
        if name in robust.CLUSTERED:  # not centred, which holds the size on few clusters
            if len(matrix) > units.df:
                raise ValueError("There are too few clusters to test so many restrictions.")
            variance = units.covariance(rows, correct=False)
        else:
            rows -= units.repeats @ rows / model.nobs
            variance = units.covariance(rows) * model.nobs / (model.nobs - 1)
    z, spread = score @ directions, np.sqrt(np.diag(variance))
    z, correlation = z / spread, variance / spread / spread[:, None]
    if not joint:
        return ScoreTest(z, 2 * stats.norm.sf(np.abs(z)), z.size)
    statistic = z @ np.linalg.solve(correlation, z)
    return ScoreTest(statistic, stats.chi2.sf(statistic, z.size), z.size)
