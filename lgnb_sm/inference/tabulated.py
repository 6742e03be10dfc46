"""A likelihood of many rows that each need quadrature, evaluated through tables.

The points that a sampler proposes differ little in any row's log-mean. So they share one table's
layout, and each needs only the first five moments of the rows' positions in every cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from math import ceil

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, evenly_spaced, rows_for
from lgnb_sm._threads import mapped
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.rows import Block, Sums
from lgnb_sm.inference.tabulation import STEP, InterpolationTable

_FEWEST = 8  # points that repay sorting the rows
_ROWS_TOGETHER, _ROWS_ALONE = 500_000, 125_000  # in one table, shared or a thread's own
_STRAYS = 0.02  # the share of a point's rows that may leave the reach of their cells
_PROBES = 1000  # rows that estimate it


def _even(length: int, most: int) -> Iterator[slice]:
    """Blocks of about one size, as a short last one would not repay its table."""
    return blocks(length, ceil(length / ceil(length / most)))


def _of_piece(distribution: Distribution, params: Array, block: Block) -> float:
    """Some rows' log-likelihood, from a table of their own if that is smaller than they are."""
    eta, *theta = v = block.arguments(params)
    table = InterpolationTable.build(block.y, eta, eta.size // 3)
    if table is not None:
        values = distribution.logpmf(Counts(table.y), table.eta, *theta)
        if np.isfinite(total := block.weighted(table.interpolate(values)).sum()):
            return float(total)
    return float(block.weighted(block.values(distribution.logpmf, v)).sum())


def _alone(distribution: Distribution, pieces: list[Block], params: Array) -> float:
    """The log-likelihood at one point."""
    total = sum(_of_piece(distribution, params, piece) for piece in pieces)
    return total if np.isfinite(total) else -np.inf


def _of_rows(
    likelihood: Likelihood,
    table: InterpolationTable,
    centre: Array,
    params: Array,
    values: Array,
    rows: Array,
) -> Array:
    """Each point's sum over ``rows``, which are in the order of their cells.

    A cell's polynomial is as accurate, to within half again, in the cells on either side. A row
    that moves farther gets its own quadrature.
    """
    block, first, fraction = likelihood.piece(rows), table.first[rows], table.fraction[rows]
    starts, p = np.flatnonzero(np.diff(first, prepend=-1)), centre.size
    weights = block.weighted(np.ones(rows.size))
    counts, totals = np.add.reduceat(weights, starts), np.empty(len(params))
    for some in blocks(len(params), 8 * BLOCK // rows.size):
        position = block.designs[0].times((params[some, :p] - centre) / STEP)
        position += fraction
        total = np.zeros(len(position))
        if position.min() < -1 or position.max() > 2:
            point, row = np.nonzero(np.abs(position - 0.5) > 1.5)
            entry = InterpolationTable.cell_start(first[row])
            exact = likelihood.distribution.logpmf(
                Counts(block.y[row]),
                table.eta[entry] + STEP * position[point, row],
                *params[some, p:][point].T,
            )
            total += np.bincount(
                point, weights[row] * (exact - values[some][point, entry]), len(total)
            )
            position[point, row] = 0
        polynomials = InterpolationTable.polynomials(values[some], first[starts])
        total += polynomials[..., 0] @ counts
        term = position.copy() if block.weights is None else position * weights
        for power in range(1, polynomials.shape[-1]):
            if power > 1:
                term *= position
            total += (np.add.reduceat(term, starts, axis=1) * polynomials[..., power]).sum(axis=1)
        totals[some] = total
    return totals


def _together(likelihood: Likelihood, params: Array) -> Array:
    """The log-likelihood of the points that can share a table, and NaN for the others."""
    (design,), p, size = likelihood.designs, likelihood.k_coef, likelihood.y.size
    totals, centre = np.full(len(params), np.nan), np.median(params[:, :p], axis=0)
    moves = design.take(evenly_spaced(size, _PROBES)).times(params[:, :p] - centre)
    near = np.flatnonzero((np.abs(moves) < 1.5 * STEP).mean(axis=1) > 1 - _STRAYS)
    if near.size < _FEWEST:
        return totals
    table = InterpolationTable.build(
        likelihood.y, design.times(centre) + likelihood.offset, size // 3
    )
    if table is None:
        return totals
    order = np.argsort(table.first.astype(np.min_scalar_type(table.y.size)), kind="stable")
    pieces, counts = [order[rows] for rows in blocks(size, BLOCK)], Counts(table.y)

    def on_table(point: Array) -> Array:
        return likelihood.distribution.logpmf(counts, table.eta, *point[p:, None])

    for some in blocks(near.size, max(rows_for(table.y.size), _FEWEST)):
        points = params[near[some]]
        values = np.array(list(mapped(on_table, list(points))))
        of_rows = partial(_of_rows, likelihood, table, centre, points, values)
        totals[near[some]] = sum(mapped(of_rows, pieces))
    return totals


def _of_share(likelihood: Likelihood, params: Array) -> Array:
    """Log-likelihoods from one shared table, and from its own where that fails for a point."""
    totals = _together(likelihood, params)
    rest = np.flatnonzero(~np.isfinite(totals))
    pieces = [likelihood.piece(rows) for rows in _even(likelihood.y.size, _ROWS_ALONE)]
    alone = partial(_alone, likelihood.distribution, pieces)
    totals[rest] = list(mapped(alone, list(params[rest])))
    return totals


def log_likelihoods(params: Array, likelihood: Likelihood) -> Sums:
    """The log-likelihood of each row of ``params``, for a model with one linear predictor."""
    shares = _even(likelihood.y.size, _ROWS_TOGETHER)
    return (np.sum([_of_share(likelihood.take(rows), params) for rows in shares], axis=0),)


def _block_derivatives(distribution: Distribution, params: Array, block: Block) -> Sums:
    """A block's value, gradient and Hessian, interpolated from a table where that is smaller."""
    eta, *theta = v = block.arguments(params)
    table = InterpolationTable.build(block.y, eta, eta.size // 2, 2 * STEP)
    if table is None:
        value, first, second = block.weighted_jet(distribution.derivatives, v)
        return value.sum(), block.total_gradient(first), block.total_hessian(second)
    jet, (design,) = distribution.derivatives(Counts(table.y), table.eta, *theta), block.designs
    assert jet.hessian is not None
    weights, p = table.gather(block.weighted(np.ones(eta.size))), design.width
    slope, curvature, *mixed = (
        block.weighted(table.interpolate(part)) for part in (jet.gradient[0], *jet.hessian[0])
    )
    hessian = np.empty((params.size, params.size))
    hessian[:p, :p], hessian[p:, p:] = design.gram(curvature), jet.hessian[1:, 1:] @ weights
    hessian[p:, :p] = design.transposed_times(np.array(mixed))
    hessian[:p, p:] = hessian[p:, :p].T
    gradient = np.append(design.transposed_times(slope), jet.gradient[1:] @ weights)
    return jet.value @ weights, gradient, hessian


def derivatives(likelihood: SummedLikelihood, params: Array) -> tuple[float, Array, Array]:
    """As ``Likelihood.derivatives``, from tables coarse enough for a proposal only."""
    of_block = partial(_block_derivatives, likelihood.distribution, params)
    value, gradient, hessian = likelihood.total(of_block)
    return float(value), gradient, (hessian + hessian.T) / 2
