"""Simulated residuals, and Monte Carlo tests on them (docs/methods/checks.md)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lgnb_sm import _progress
from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, quiet
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust

TESTS = ("uniformity", "dispersion", "zeros", "outliers")
#: The residuals' distribution function is compared with the uniform's at these points. A residual
#: beyond the first or the last is an outlier.
GRID = np.r_[0.005, np.arange(1, 20) / 20, 0.995]
#: Added to the information, on columns of unit variance. A direction with less is not estimated.
_RIDGE = 1e-4
#: The share of the fitted part that the reference keeps, to cover terms of the second order.
_ALLOWANCE = 0.2
_FURTHEST = 3.0  # that a draw of the coefficients may move a log-mean
_MOST_COPIES = 2_000_000


class Simulation(NamedTuple):
    """``residuals`` and ``means`` by row, and ``statistics`` shaped (data set, test).

    The first data set is the observed one.
    """

    residuals: Array
    means: Array
    statistics: Array


def copies(model: Specification) -> Array:
    """The position of each observation's row: a frequency weight repeats it."""
    model.require_data()
    model.require_counts()
    if model.freq_weights is None:
        return np.arange(model.n_rows)
    if model.nobs > max(_MOST_COPIES, model.n_rows):
        raise ValueError(
            f"freq_weights add up to {model.nobs:,} counts, and at most {_MOST_COPIES:,} can be "
            "simulated. Use plot_rootogram(), zero_test() and overdispersion_tests()."
        )
    return np.repeat(np.arange(model.n_rows), np.rint(model.freq_weights).astype(np.intp))


def _jacobian(likelihood: Likelihood, estimated: Array) -> list[Sparse]:
    """The slope of each argument of the distribution in the parameters, shaped (row, parameter).

    The parameters are the coefficients, the absorbed effects, and the ``estimated`` dispersions.
    """
    n = likelihood.y.size
    parts = [
        sparse.hstack(
            [sparse.csr_array(design.columns())]
            + [t.matrix() for t in likelihood.terms if t.predictor == k and t.effect.absorbed]
        )
        for k, design in enumerate(likelihood.designs)
    ]
    parts += [sparse.csr_array(np.full((n, 1), float(free))) for free in estimated]
    whole = sparse.csr_array(sparse.block_diag(parts))
    return [whole[k * n : (k + 1) * n] for k in range(len(parts))]


def _solved(jacobian: list[Sparse], weights: Array, right: Array) -> Array:
    """(J' W J)⁻¹ ``right``, for W shaped (argument, argument, row)."""
    information = _RIDGE * sparse.eye_array(len(right))
    for k, left in enumerate(jacobian):
        information += left.T @ sum(
            j * w[:, None] for j, w in zip(jacobian, weights[k], strict=True)
        )
    factor = splu(
        sparse.csc_array(information), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    return factor.solve(right)


def _drawn_arguments(rng: np.random.Generator, results: Fitted) -> list[Array]:
    """The distribution's arguments by row, under one draw of all that the counts were fitted by.

    Residuals about estimates are too small, by as much as there are coefficients and effects. So a
    point estimate's log-means move by X (X'WX)⁻¹ X'(g + √W z), for standard normal z.
    """
    model = results.model
    v = [np.broadcast_to(x, model.n_rows) for x in results._given_effects(rng).by_row(model.rows)]
    if results._fit.draws is not None:
        return v
    likelihood = model.likelihood
    _, slopes, curvatures = likelihood.weighted_jet(model.distribution.linear_derivatives, v)
    weights, x = np.maximum(-curvatures[:1, :1], 0), _jacobian(likelihood, np.empty(0))[0]
    # Only a draw of random effects takes the coefficients off their optimum.
    noise = (
        np.sqrt(weights[0, 0]) * rng.standard_normal(model.n_rows)
        + bool(results._nodes) * slopes[0]
    )
    return [v[0] + np.clip(x @ _solved([x], weights, x.T @ noise), -_FURTHEST, _FURTHEST), *v[1:]]


def _ranks(rng: np.random.Generator, y: Array) -> Array:
    """Each count's rank among those of its row, as a uniform on (0, 1). Ties fall at random."""
    order, ranks = np.argsort(y + rng.random(y.shape), axis=0), np.empty(y.shape)
    np.put_along_axis(ranks, order, np.arange(len(y))[:, None], axis=0)
    return (ranks + rng.random(y.shape)) / len(y)


class _Terms(NamedTuple):
    """For some rows: what the statistics add up, and the scores in the distribution's arguments.

    Each array ends in (data set, row).
    """

    residuals: Array
    squares: Array
    zeros: Array
    scores: Array

    @classmethod
    def drawn(
        cls, rng: np.random.Generator, d: Distribution, y: Array, v: list[Array], nsim: int
    ) -> _Terms:
        """Those of the counts ``y``, and then of ``nsim`` simulated data sets."""
        counts = np.vstack([y, d.rvs(rng, *(np.broadcast_to(x, (nsim, y.size)) for x in v))])
        # A row repeats its counts, so each of its scores is computed once.
        values, codes = np.unique(counts, return_inverse=True)
        pairs, at = np.unique(codes.reshape(counts.shape) * y.size + np.arange(y.size), False, True)
        own = [x[pairs % y.size] for x in v]
        scores = d.derivatives(Counts(values[pairs // y.size]), *own, order=1).gradient
        scores = np.nan_to_num(scores, posinf=0, neginf=0)[:, at.reshape(counts.shape)]
        squares = np.nan_to_num((counts - d.mean(*v)) ** 2 / d.variance(*v), posinf=0)
        return cls(_ranks(rng, counts), squares, counts == 0, scores)

    def summed(self, weights: Array, axis: int) -> Array:
        """Σ weight (t - E t) along an axis, as (other axis, term).

        The terms t are whether the residual is below each point of ``GRID``, the squared Pearson
        residual, and whether the count is zero.
        """
        weights, size = np.broadcast_to(weights, self.zeros.shape), self.zeros.shape[1 - axis]
        cells = np.searchsorted(GRID, self.residuals)
        cells += (GRID.size + 1) * np.expand_dims(np.arange(size), axis)
        below = np.bincount(cells.ravel(), weights.ravel(), size * (GRID.size + 1))
        below = below.reshape(size, -1).cumsum(axis=1)
        others = [
            (weights * (t - t[1:].mean(axis=0))).sum(axis) for t in (self.squares, self.zeros)
        ]
        return np.column_stack([below[:, :-1] - below[:, -1:] * GRID, *others])


def _with_outliers(terms: Array) -> Array:
    """A last column, for the residuals beyond either end of ``GRID``."""
    return np.column_stack([terms, terms[:, 0] - terms[:, GRID.size - 1]])


def _cluster_scale(
    rng: np.random.Generator, units: robust.Units, rows: Array, terms: Array, nsim: int
) -> Array:
    """What multiplies the sums of independent rows to give those of clusters: (data set, term).

    It is √(δ df / χ²(df)). The design effect δ of each column of ``terms`` is at least one.
    ``rows`` places each term among the rows of the fit.
    """
    centred = terms - terms.mean(axis=0)
    by_row = (np.bincount(rows, column) / units.repeats for column in centred.T)
    clustered = [units.covariance(column[:, None]).item() for column in by_row]
    effects = np.fmax(clustered / (centred**2).sum(axis=0), 1)
    return np.sqrt(np.nan_to_num(effects, posinf=1) * units.df / rng.chisquare(units.df, (nsim, 1)))


@quiet
def simulate(results: Fitted, rng: np.random.Generator, nsim: int) -> Simulation:
    """The residuals, and each test's statistic on the counts and on ``nsim`` simulated sets.

    A sum T of terms becomes T - S' I⁻¹ Cov(S, T), for the score S and its covariance I. An error in
    the estimates leaves that unchanged, to the first order (Neyman, 1959).
    """
    model, d, rows = results.model, results.model.distribution, copies(results.model)
    # A dispersion on its boundary has not followed the counts, and a posterior's was drawn.
    estimated = (results._theta > 0) & (results._fit.draws is None)
    jacobian = [part[rows] for part in _jacobian(model.likelihood, estimated)]
    v, y = [x[rows] for x in _drawn_arguments(rng, results)], results._y[rows]
    n, k, width, clustered = rows.size, len(v), GRID.size + 2, "clusters" in results._fit.details
    totals, expected = np.zeros((nsim + 1, width)), np.zeros(2)
    scores, cross = (np.zeros((jacobian[0].shape[1], size)) for size in (nsim + 1, width))
    residuals, own_scores, weights = np.empty(n), np.empty((k, n)), np.empty((k, k, n))
    own_terms, observed = np.empty((n * clustered, width)), np.arange(nsim + 1)[:, None] == 0
    with _progress.bar(n, "Simulating", "row") as bar:
        for at in blocks(n, max(16 * BLOCK // nsim, 1)):
            terms = _Terms.drawn(rng, d, y[at], [x[at] for x in v], nsim)
            totals += terms.summed(np.ones(1), 1)
            expected += terms.squares[1:].sum() / nsim, terms.zeros[1:].sum() / nsim
            residuals[at], own_scores[:, at] = terms.residuals[0], terms.scores[:, 0]
            weights[..., at] = np.einsum("asr,bsr->abr", *[terms.scores[:, 1:]] * 2) / nsim
            for part, score in zip(jacobian, terms.scores, strict=True):
                used = np.unique(part[at].indices)
                back = part[at][:, used].T
                scores[used] += back @ score.T
                cross[used] += back @ terms.summed(score * ~observed / nsim, 0)
            if clustered:
                own_terms[at] = terms.summed(observed, 0)
            bar.update(at.stop - at.start)
    slopes = _solved(jacobian, weights, cross)
    excess = _with_outliers(totals - (1 - _ALLOWANCE * ~observed) * (scores.T @ slopes))
    if clustered:
        for part, score in zip(jacobian, own_scores, strict=True):
            own_terms -= score[:, None] * (part @ slopes)
        units = robust.Units.of(results, True)
        excess[1:] *= _cluster_scale(rng, units, rows, _with_outliers(own_terms), nsim)
    distance = np.abs(excess[:, : GRID.size]).max(axis=1) / n
    ratios = 1 + np.nan_to_num(excess[:, GRID.size :] / [*expected, 2 * GRID[0] * n], posinf=np.inf)
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    return Simulation(residuals[first], d.mean(*v)[first], np.column_stack([distance, ratios]))


def pvalues(statistics: Array) -> Array:
    """Monte Carlo p-values: two-sided for the dispersion and the zeros, and otherwise upper."""
    upper, lower = (statistics >= statistics[0]).mean(0), (statistics <= statistics[0]).mean(0)
    two_sided = np.isin(TESTS, ("dispersion", "zeros"))
    return np.where(two_sided, np.minimum(2 * np.minimum(upper, lower), 1), upper)
