"""Variational Bayes: a normal for each row and each column, and modes for the rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._threads import mapped
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA
from lgnb_sm.inference.factorization import joint_step
from lgnb_sm.inference.factorization.acceleration import Anderson
from lgnb_sm.inference.factorization.model import (
    Model,
    NormalPrior,
    as_product,
    log_means,
    normal_priors,
)
from lgnb_sm.inference.factorization.normals import Dispersion, Normals, update
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.priors import ScalePrior

#: Each rule of quadrature is used until the next one no longer moves the answer.
_NODES = (3, 5, 9, 15, 25, 41)
_SPARE_DIRECTIONS, _POWER_STEPS = 8, 4
_WINDOW = 3  # sweeps


class MeanFieldFactors(NamedTuple):
    rows: Normals
    columns: Normals
    log_alpha: Array
    intercept: Array
    tau: Array
    information: Array  # about each log_alpha
    bound: float = -np.inf

    def priors(self) -> tuple[NormalPrior, NormalPrior]:
        return normal_priors(self.rows.mean.shape[1] - 1, self.intercept, self.tau)


class FactorSolution(NamedTuple):
    state: MeanFieldFactors
    sweeps: int
    change: float
    converged: bool


def _precision(prior: ScalePrior, count: int, squares: float) -> float:
    """The mode of the log of the precision of ``count`` normals, as a precision."""

    def slope(t: float) -> float:
        return float(prior.of_log(np.asarray(t))[1] + (count - squares * np.exp(t)) / 2)

    return float(np.exp(optimize.brentq(slope, -200, 200)))


def _shifted(
    own: Normals, other: Normals, mine: NormalPrior, theirs: NormalPrior
) -> tuple[Normals, Normals]:
    """Move one side's factors by the best constant, which the other side's effects take up."""
    moment, precision = other.moment(theirs.mean), mine.precision[1:]
    curvature = len(own.mean) * np.diag(precision) + theirs.precision[0] * moment[1:, 1:]
    pull = precision * own.mean[:, 1:].sum(axis=0) - theirs.precision[0] * moment[0, 1:]
    shift, matrix = np.r_[0, np.linalg.solve(curvature, pull)], np.eye(len(moment))
    matrix[0] += shift
    return own._replace(mean=own.mean - shift), other.mapped(matrix)


def _power(matrix: Array, power: float) -> Array:
    """V diag(λ ** power) V', for a symmetric matrix V diag(λ) V'."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


def _stretched(rows: Normals, columns: Normals, tau: float) -> tuple[Normals, Normals]:
    """Trade scale between scores and loadings in the best way that does not rotate them."""
    first, second = rows.moment()[1:, 1:], tau * columns.moment()[1:, 1:]
    half, root, inverse = (
        (len(rows.mean) - len(columns.mean)) / 2,
        *(_power(first, power) for power in (0.5, -0.5)),
    )
    values, vectors = np.linalg.eigh(root @ second @ root)
    radius = np.sqrt(half * half + values)
    best = half + radius if half >= 0 else values / (radius - half)
    matrix = np.eye(len(first) + 1)
    matrix[1:, 1:] = _power(inverse @ (vectors * best) @ vectors.T @ inverse, 0.5)
    return rows.mapped(matrix), columns.mapped(np.linalg.inv(matrix))


def _balanced(model: Model, state: MeanFieldFactors) -> MeanFieldFactors:
    """Maximise along the directions that change no log-mean, where alternating steps are slow."""
    rows, columns = state.rows, state.columns
    (n, size), p = rows.mean.shape, len(columns.mean)
    for _ in range(2):
        row_prior, column_prior = state.priors()
        if size > 1:
            rows, columns = _shifted(rows, columns, row_prior, column_prior)
            columns, rows = _shifted(columns, rows, column_prior, row_prior)
            rows, columns = _stretched(rows, columns, state.tau[2])
        # The level is shared among the row effects, the column effects and the intercept.
        a, b, weight = rows.mean[:, 0].mean(), columns.mean[:, 0].mean(), model.intercept_precision
        loose = 1 / (state.tau[:2] * [n, p])
        excess = (a + b - model.intercept_mean) * weight / (1 + weight * loose.sum())
        shift, intercept = (a - excess * loose[0]) * np.eye(size)[0], a + b - excess * loose.sum()
        rows = rows._replace(mean=rows.mean - shift)
        columns = columns._replace(mean=columns.mean + shift)
        tau = np.array([_precision(model.tau, n, rows.moment()[0, 0]), model.column_precision, 1])
        if size > 1:
            tau[2] = _precision(model.tau, p * (size - 1), np.trace(columns.moment()[1:, 1:]))
        state = state._replace(rows=rows, columns=columns, intercept=intercept, tau=tau)
    return state


def _sweep(
    table: SparseCounts, model: Model, state: MeanFieldFactors, nodes: int, free: bool = True
) -> MeanFieldFactors:
    """Update the columns and then the rows. ``free`` lets the dispersions move."""
    row_prior, column_prior = state.priors()
    dispersion = Dispersion(table.tally, model.r) if model.r else None
    step = update(
        table.transposed,
        state.columns,
        state.rows,
        column_prior,
        state.log_alpha[:, None],
        nodes,
        dispersion if free else None,
    )
    columns, log_alpha = Normals(step.mean, step.cov), step.log_alpha
    rows = update(table, state.rows, columns, row_prior, log_alpha[None], nodes)
    bound = rows.value.sum() - columns.divergence(column_prior).sum() - table.log_factorials
    bound += model.tau.of_log(np.log(state.tau[model.learnt]))[0].sum()
    bound -= model.intercept_precision * (state.intercept - model.intercept_mean) ** 2 / 2
    if dispersion:
        bound += dispersion.terms(log_alpha, np.arange(log_alpha.size))[0].sum()
    found = Normals(rows.mean, rows.cov), columns, log_alpha, state.intercept, state.tau
    return _balanced(model, MeanFieldFactors(*found, step.information, float(bound)))


def _jointly(
    table: SparseCounts, model: Model, state: MeanFieldFactors, nodes: int, tol: float
) -> MeanFieldFactors:
    """Move the rows' and the columns' means together, where there are factors and room."""
    if not model.rank or np.prod(table.shape, dtype=float) > joint_step.MOST_CELLS:
        return state
    sides, alpha = (state.rows, state.columns), np.exp(state.log_alpha)
    try:
        rows, columns = joint_step.step(table, sides, state.priors(), alpha, nodes, tol)
        return _balanced(model, state._replace(rows=rows, columns=columns))
    except (np.linalg.LinAlgError, ValueError):  # overflow
        return state


def _tight(mean: Array) -> Normals:
    return Normals(mean, np.tile(0.01 * np.eye(mean.shape[1]), (len(mean), 1, 1)))


def _rates(table: SparseCounts, expected: Array) -> Array:
    """The log of each row's total over what is ``expected`` in the cells that it has."""
    exposure = np.maximum(expected.sum() - table.hidden @ expected, 0)
    return np.log((table.counts.sum(axis=1) + 0.5) / (exposure + 0.5))


def _start(rng: np.random.Generator, table: SparseCounts, model: Model) -> MeanFieldFactors:
    """Fit the margins, and take scores from the leading singular vectors of their residuals."""
    (n, p), rank = table.shape, model.rank
    level = table.counts.sum() / table.observed
    b = np.log(level) + _rates(table.transposed, np.full(n, level))
    margins = _tight(_rates(table, np.exp(b))[:, None]), _tight(b[:, None])
    log_alpha = np.full(p, np.log(0.5 if model.r else TINY_ALPHA))
    state = _balanced(
        model, MeanFieldFactors(*margins, log_alpha, b.mean(), np.ones(3), np.zeros(p))
    )
    state = _sweep(table, model._replace(rank=0), state, _NODES[0], free=False)
    if not rank:
        return state

    def products(rows: slice) -> tuple[Array, Array]:
        y, seen = table.block(rows)
        mean = np.exp(log_means(state.rows.mean[rows], state.columns.mean))
        residuals = np.arcsinh(seen * (y - mean) / np.sqrt(mean * (1 + mean / 2)))
        return (left := residuals @ basis), residuals.T @ left

    right = rng.standard_normal((p, min(rank + _SPARE_DIRECTIONS, p)))
    for _ in range(_POWER_STEPS):
        basis, right, pieces = np.linalg.qr(right)[0], np.zeros_like(right), []
        for piece, share in mapped(products, table.blocks):
            pieces.append(piece)
            right += share
    scores = np.linalg.svd(np.vstack(pieces), full_matrices=False)[0][:, :rank] * np.sqrt(n)
    rows = _tight(np.hstack([state.rows.mean, scores]))
    columns = _tight(np.hstack([state.columns.mean, np.zeros((p, rank))]))
    return state._replace(rows=rows, columns=columns, bound=-np.inf)


def _change(old: MeanFieldFactors, new: MeanFieldFactors) -> float:
    """The largest move of an identified quantity.

    These are each row's and each column's log-means, in root mean square, and ``log1p(alpha)``.
    """
    (a, b), (c, d) = (as_product(s.rows.mean, s.columns.mean) for s in (old, new))
    left, right = np.hstack([c - a, a]), np.hstack([d, d - b])
    squares = [
        np.vecdot(x @ (z.T @ z), x).max() / len(z) for x, z in ((left, right), (right, left))
    ]
    spread = np.log1p(np.exp(new.log_alpha)) - np.log1p(np.exp(old.log_alpha))
    return float(np.sqrt(np.max([*squares, np.max(spread**2)])))


def _flat(state: MeanFieldFactors) -> Array:
    """The state as one unbounded vector, without its correlations."""
    sides = state.rows, state.columns
    log_sds = (np.log(np.diagonal(side.cov, axis1=1, axis2=2)) / 2 for side in sides)
    parts = *(side.mean for side in sides), *log_sds, state.log_alpha, np.log(state.tau)
    return np.concatenate([*map(np.ravel, parts), [state.intercept]])


def _leapt(state: MeanFieldFactors, leap: Array) -> MeanFieldFactors:
    """Add ``leap`` to the flat state, with a limit on what is a log."""
    sizes = [state.rows.mean.size, state.columns.mean.size] * 2 + [state.log_alpha.size, 3]
    rows, columns, row_sds, column_sds, alpha, tau, intercept = np.split(leap, np.cumsum(sizes))

    def moved(side: Normals, shift: Array, log_sd: Array) -> Normals:
        scale = np.exp(log_sd.clip(-1, 1)).reshape(side.mean.shape)
        cov = side.cov * (scale[:, None] * scale[..., None])
        return Normals(side.mean + shift.reshape(scale.shape), cov)

    return state._replace(
        rows=moved(state.rows, rows, row_sds),
        columns=moved(state.columns, columns, column_sds),
        log_alpha=state.log_alpha + alpha.clip(-2, 2),
        tau=state.tau * np.exp(tau.clip(-1, 1)),
        intercept=state.intercept + intercept[0],
    )


@quiet
def fit(
    rng: np.random.Generator,
    table: SparseCounts,
    model: Model,
    maxiter: int,
    tol: float,
    tick: Callable[[int], object],
) -> FactorSolution:
    """Iterate until three accelerated sweeps together move nothing by ``tol``.

    A sweep with the next rule of quadrature must then agree, or the search goes on with that rule.
    """
    state = guess = _start(rng, table, model)
    recent, anderson, change, rule = [state], Anderson(), np.inf, 0
    for sweeps in range(1, maxiter + 1):
        tick(1)
        try:
            new = _sweep(table, model, guess, _NODES[rule])
        except (np.linalg.LinAlgError, ValueError):  # overflow
            new = state._replace(bound=-np.inf)
        if guess is state and not np.isfinite(new.bound):
            return FactorSolution(state, sweeps, np.inf, False)
        if guess is not state and not new.bound >= state.bound - 1e-12 * abs(state.bound):
            guess, anderson = state, Anderson()
            continue
        if change < tol:
            if _change(state, new) < tol:
                return FactorSolution(new, sweeps, change, True)
            recent = []
        state, recent = new, [*recent[-_WINDOW:], new]
        change = _change(recent[0], new) if len(recent) > _WINDOW else np.inf
        if change < tol:
            guess, rule, anderson = new, min(rule + 1, len(_NODES) - 1), Anderson()
        elif sweeps > 2:
            reached = _jointly(table, model, new, _NODES[rule], tol)
            leap = anderson.leap(_flat(guess), _flat(reached))
            guess = reached if leap is None else _leapt(reached, leap)
        else:
            guess = new
    return FactorSolution(state, maxiter, change, False)


@quiet
def fit_rows(
    table: SparseCounts, columns: Normals, prior: NormalPrior, alpha: Array, maxiter: int = 200
) -> tuple[Normals, bool]:
    """Normals for new rows with the columns held still, and whether they settled."""
    mean = np.zeros((table.shape[0], columns.mean.shape[1]))
    mean[:, 0] = _rates(table, np.exp(columns.mean[:, 0]))
    rows, log_alpha = _tight(mean), np.log(np.maximum(alpha, TINY_ALPHA))[None]
    left = np.arange(len(mean))
    for _ in range(maxiter):
        part, old = table.take(left), rows.take(left)
        step = update(part, old, columns, prior, log_alpha, _NODES[3])
        rows.mean[left], rows.cov[left] = step.mean, step.cov
        moves = (
            np.abs(step.mean - old.mean).max(axis=1),
            np.abs(step.cov - old.cov).max(axis=(1, 2)),
        )
        left = left[~(np.maximum(*moves) < 1e-5)]
        if not left.size:
            break
    return rows, not left.size
