"""Each smooth's effective degrees of freedom and tests (docs/methods/smooths.md)."""

from __future__ import annotations

import numpy as np
from scipy import stats

from lgnb_sm._numeric import Array, positive_inverse, quiet, spans
from lgnb_sm.inference.algebra.system import Prior
from lgnb_sm.inference.optimize.marginal import Marginal
from lgnb_sm.inference.rows import row_arguments
from lgnb_sm.inputs.effects.smooths import Smooth
from lgnb_sm.regression.specification import Specification

_CELLS, _ROWS_IN_A_CELL = 3, 5  # for each basis function, and at the least


def _given_variances(
    model: Specification, params: Array, values: Array, prior: Prior, at: Array
) -> tuple[Array, Array]:
    """Z'WZ for the values ``at``, and their standard covariance given the dispersion and θ.

    With C = Λ'Z'WX and the Schur complement S = X'WX - C'H⁻¹C, that is H⁻¹ + H⁻¹C S⁻¹ C'H⁻¹.
    """
    likelihood, system = model.likelihood, model.likelihood.system
    v = row_arguments(model.rows.designs, model.rows.offset, params)
    v = [eta.ravel() for eta in system.added(v, values[None])]
    v[0] += np.log(model.outcome_scale)
    weights = -likelihood.weighted_jet(model.distribution.linear_derivatives, v)[2]
    information = system.information(lambda a, b: weights[a, b])
    root = system.cholesky.factor(Marginal(likelihood).precision(prior, information[None]))
    units = np.zeros((1, system.size, at.size))
    units[0, at, np.arange(at.size)] = 1
    found = root.solve(units)[0, at]
    if likelihood.k_coef:
        coupling = system.load(prior, system.coupling(weights, likelihood.designs)[None], True)
        regression = root.solve(coupling)[0]
        schur = likelihood.total_hessian(weights) - coupling[0].T @ regression
        found += regression[at] @ positive_inverse(schur) @ regression[at].T
    entries = np.pad(information, (0, system.rows.size - information.size))
    return system.cholesky.matrix(entries)[:, at].tocsr()[at].toarray(), found


def wald(values: Array, covariance: Array, rank: float) -> tuple[float, float]:
    """Wood's (2013) statistic f'V⁻f and its p-value, for a pseudo-inverse of fractional rank r.

    With z the standardised principal components, k = ⌊r⌋ and a = r - k, it is
    z_1² + ... + z_k² + a z_{k+1}² ± √(2a(1 - a)) z_k z_{k+1}, which has the mean and variance of
    χ²(r). The sign is arbitrary, so the two are averaged.
    """
    if not (np.isfinite(covariance).all() and np.isfinite(rank)):
        return np.nan, np.nan
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    if not (count := np.count_nonzero(variances > 1e-13 * variances[0])):
        return 0.0, 1.0
    z = np.append(values @ vectors[:, :count] / np.sqrt(variances[:count]), 0)
    rank = float(np.clip(rank, 1, count))
    k, a = int(rank), rank % 1
    statistic = z[:k] @ z[:k] + a * z[k] ** 2
    cross = np.sqrt(2 * a * (1 - a)) * z[k - 1] * z[k]
    return statistic, stats.chi2.sf([statistic - cross, statistic + cross], rank).mean()


@quiet
def table(
    model: Specification, params: Array, values: Array, theta: Array, covariance: Array | None
) -> Array:
    """A row for each smooth: its edf, statistic and p-value, at these estimates.

    With V the standard values' covariance and D their prior precision, F = I - VD. The edf is the
    trace of a smooth's block of F, and the test's rank that of 2F - F². The test is of R u, where
    R'R = Z'WZ. It takes ΛVΛ for the covariance of u, unless it is given another ``covariance``.
    """
    own, system = model.smooths, model.likelihood.system
    at = np.concatenate([np.arange(system.size)[one.values] for one in own])
    prior = system.prior(theta[None])
    information, standard = _given_variances(model, params, values, prior, at)
    influence = np.eye(at.size) - standard * prior.entries[0, at]
    degrees = influence.diagonal()
    ranks = 2 * degrees - np.einsum("ij,ji->i", influence, influence)
    if covariance is None:
        sd = system.load(prior, np.ones((1, system.size)))[0, at]
        covariance = standard * sd * sd[:, None]
    found = []
    for one, j in zip(own, spans(one.effect.width for one in own), strict=True):
        squares, axes = np.linalg.eigh(np.nan_to_num(information[j, j]))
        r = (axes * np.sqrt(np.abs(squares))).T
        test = wald(r @ values[one.values], r @ covariance[j, j] @ r.T, ranks[j].sum())
        found.append([degrees[j].sum(), *test])
    return np.array(found)


@quiet
def leftover(smooth: Smooth, edf: float, residuals: Array, copies: Array) -> tuple[float, float]:
    """The F test of the residuals' means in cells of the covariates that are finer than the basis.

    A row stands for so many ``copies``. Under ``by=``, each cell has a slope in that column.
    """
    if smooth.predictor:  # the residuals speak of the mean alone
        return np.nan, np.nan
    by = np.ones(residuals.size) if smooth.multiplier is None else smooth.multiplier[:, 0]
    used = by != 0
    by, r, w, points = by[used], residuals[used], copies[used], smooth.points[used]
    wanted = min(_CELLS * len(smooth.coding), w.sum() / _ROWS_IN_A_CELL)
    count, cells = max(round(wanted ** (1 / points.shape[1])), 1), np.zeros(r.size, int)
    for x in points.T:
        levels, codes = np.unique(x, return_inverse=True)
        cells = cells * count + codes * count // levels.size
    sizes = np.bincount(cells, w * by * by)
    between = (np.bincount(cells, w * by * r)[sizes > 0] ** 2 / sizes[sizes > 0]).sum()
    filled = np.count_nonzero(sizes)
    df = filled - 1 - edf, w.sum() - filled
    if min(df) < 1 or filled <= len(smooth.coding):
        return np.nan, np.nan
    statistic = between / df[0] / ((w @ r**2 - between) / df[1])
    return statistic, stats.f.sf(statistic, *df)
