"""Weighted sums of a function over rows, with their joint uncertainty."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, quiet
from lgnb_sm.designs import Design
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.effect_draws import is_redrawn
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction, slope_in
from lgnb_sm.results.uncertainty.errors import LINEAR, Estimate, Scale, df_of, scale_of

#: The paths of a process that are simulated for a forecast. An sd from 2,000 errs by about 1.6%.
_MOST_PATHS, _FEWEST_PATHS = 2000, 200
#: Draws are thinned to keep rows times draws near the first, but to no fewer than the second.
_MOST_EVALUATIONS, _FEWEST_DRAWS = 40_000_000, 1000


class Sum(NamedTuple):
    """Σ_i weights[g, i] link(function(row i)), for each group g. ``weights`` is (groups, rows).

    The link is that of ``scale``, and applies after any effects are integrated out.
    A function with several values gives all groups for its first value, then for the next.
    """

    rows: Rows
    function: RowFunction
    weights: Sparse
    scale: Scale = LINEAR


def within(weights: Array, groups: Array | None = None) -> Sparse:
    """A ``Sum``'s weights from one for each row, and each row's group, numbered from zero."""
    if groups is None or not groups.any():
        return sparse.csr_array(
            (weights, np.arange(weights.size), [0, weights.size]), (1, weights.size)
        )
    shape = groups.max() + 1, weights.size
    return sparse.csc_array((weights, groups, np.arange(weights.size + 1)), shape).tocsr()


def _evaluated(source: Predictive, part: Sum) -> Array:
    """A sum under each parameter vector, (draws, m), from one block of rows at a time."""
    weights, start, total = sparse.csc_array(part.weights), 0, np.zeros(())
    for values in map(part.scale.link, source.each(part.rows, part.function)):
        span = slice(start, start + values.shape[-1])
        total = total + weights[:, span] @ values.reshape(-1, values.shape[-1]).T
        start = span.stop
    return total.reshape(weights.shape[0], -1, len(source)).T.reshape(len(source), -1)


def _realised(source: Predictive, part: Sum, draws: Array) -> Array:
    """``_evaluated`` under some draws, each with one joint path through any unseen places."""
    if not (source.effects and part.rows.are_forecast):
        return _evaluated(source, part)[draws]
    terms, rng, found = part.rows.terms, np.random.default_rng(0), []
    size = source.effects.values.shape[1] + sum(-min(term.codes.min(), 0) for term in terms)
    at_once = max(256 * BLOCK // size, _FEWEST_PATHS // 4)
    for chosen in np.array_split(draws, max(len(draws) // at_once, 1)):
        effects = source.effects.take(chosen).with_paths(rng, terms)
        found.append(
            _evaluated(replace(source, params=source.params[chosen], effects=effects), part)
        )
    return np.vstack(found)


def _scaled(weights: Sparse, values: Array) -> Sparse:
    """W diag(values); for several rows of values, one below another."""
    own = weights.tocsr()
    pieces = [
        sparse.csr_array((own.data * row[own.indices], own.indices, own.indptr), own.shape)
        for row in np.atleast_2d(values)
    ]
    return sparse.vstack(pieces, format="csr") if pieces[1:] else pieces[0]


def _summed_by(design: Design, matrix: Sparse) -> Array:
    """S X. For one sum a dense product is several times quicker."""
    one = matrix.shape[0] == 1
    return design.transposed_times(matrix.toarray()) if one else design.summed_by(matrix)


class _Delta:
    """The delta method, along the axes of the fit's covariance.

    With s_k the slope of f in the distribution's argument k, the sum W f moves along an axis by
    Σ_k W diag(s_k) δv_k. For the coefficients δv_k = X_k δβ_k, so W diag(s_k) X_k is formed
    once. Where an effect of variance τ is integrated out, ∂f/∂τ = ½ ∂²f/∂v².
    """

    def __init__(self, results: Fitted, rows: Rows) -> None:
        self.point, self.k_coef = results._moments, results.model.k_coef
        self.probe, self.along = results._probe(rows)
        self.axes = self.along(self.probe.params)
        self.conditional = getattr(results, "_conditional", None)

    def _of_effects(self, part: Sum, slopes: list[Sparse]) -> Array:
        """What moves with the effects' modes and parameters, (axes, m)."""
        assert self.probe.effects is not None
        by_column = [slope.tocsc() for slope in slopes]

        @cache
        def curvature(k: int) -> Sparse:
            second = self.point.average(part.rows, slope_in(slope_in(part.function, k), k))
            return _scaled(part.weights, second).tocsc() / 2

        total = np.zeros((slopes[0].shape[0], len(self.axes)))
        for span in blocks(len(part.rows), 32 * BLOCK // len(self.probe)):
            rows = part.rows.take(span)
            moved = [np.zeros((len(self.probe), len(rows))) for _ in slopes]
            for k, variance in self.probe.effects.add(moved, rows).items():
                total += curvature(k)[:, span] @ self.along(variance).T
            for slope, linear in zip(by_column, moved, strict=True):
                total += slope[:, span] @ self.along(linear).T
        return total.T

    def _jet(self, part: Sum, dispersion: list[int]) -> Array:
        """f, its slope in each predictor, and in some dispersion parameters; from one pass."""
        count, theta = len(part.rows.designs), self.point.params[0, self.k_coef :]
        functions = [part.function, *(slope_in(part.function, k) for k in range(count))]
        functions += [slope_in(part.function, count + j, 1e-4 * theta[j]) for j in dispersion]
        return self.point.average(
            part.rows, lambda span, v: np.array([function(span, v) for function in functions])
        )

    def __call__(self, part: Sum) -> Array:
        """The value, then the deviations, then the slopes in the effects' standard values."""
        rows, weights, count = part.rows, part.weights, len(part.rows.designs)
        by_coef, by_theta = np.hsplit(self.axes, [self.k_coef])
        moving = np.flatnonzero(by_theta.any(axis=0)).tolist()
        f, *first = self._jet(part, moving)
        value = (weights @ part.scale.link(f).T).T.ravel()
        if part.scale is not LINEAR:  # the chain rule
            weights = _scaled(
                weights, np.where(part.scale.slope(f) == 0, 0, 1 / part.scale.slope(f))
            )
        slopes = [_scaled(weights, slope) for slope in first[:count]]
        found = by_coef @ np.hstack(list(map(_summed_by, rows.designs, slopes))).T
        for j, slope in zip(moving, first[count:], strict=True):
            found += by_theta[:, j, None] * (weights @ slope.T).T.ravel()
        if self.probe.effects and rows.terms:
            found += self._of_effects(part._replace(weights=weights), slopes)
        if self.conditional is None:
            return np.vstack([value, found])
        standard = np.zeros((self.conditional.precision.shape[0], found.shape[1]))
        for k, loading in self.conditional.loadings(rows).items():
            standard += (slopes[k] @ loading).T.toarray()
        return np.vstack([value, found, standard])

    def deviations(self, found: Array) -> Array:
        """Turn the slopes in the effects into deviations, with one factorisation for all."""
        if self.conditional is None:
            return found
        own, standard = np.split(found, [len(self.axes)])
        assert self.probe.effects is not None
        moves = self.along(self.probe.effects.values)
        return self.conditional.joint(own, standard, self.axes, moves)


@quiet
def estimate(
    results: Fitted, rows: Rows, quantities: Iterable[Sequence[Sum]], draws: int | None = None
) -> Estimate:
    """Some quantities side by side, each the total of its sums, with their joint uncertainty.

    Known levels bring their conditional errors, and unseen times and places the joint variation
    of their process. Other effects are integrated out, which leaves the errors of the parameters.

    Parameters
    ----------
    rows : Rows
        Rows like those of the sums. They set the size of steps, and say if there are forecasts.
    quantities : iterable
        It is read once, so a generator need hold only one quantity's rows at a time.
    draws : int, optional
        The most draws to use. By default, all that ``_MOST_EVALUATIONS`` of a row allow.
    """
    values, moves, paths = [], [], []
    if (source := replicates(results, rows)) is not None:
        source = source.thinned(draws or max(_MOST_EVALUATIONS // len(rows), _FEWEST_DRAWS))
        every, middle = np.arange(len(source)), getattr(results, "_middle", None)
        for sums in quantities:
            moves.append(sum(_realised(source, part, every) for part in sums))
            if middle is None:
                values.append(sum(_evaluated(results._moments, part)[0] for part in sums))
        return Estimate.from_draws(np.hstack(moves), middle or np.hstack(values))
    delta = _Delta(results, rows)
    repeats = np.zeros(np.clip(int(2e7) // len(rows), _FEWEST_PATHS, _MOST_PATHS), int)
    for sums in quantities:
        moves.append(sum(map(delta, sums)))
        if rows.are_forecast:
            paths.append(sum(_realised(delta.point, part, repeats) for part in sums))
    found = np.hstack(moves)
    joined = np.hstack(paths) if paths else None
    return Estimate(found[0], delta.deviations(found[1:]), paths=joined, df=df_of(results))


def replicates(results: Fitted, rows: Rows) -> Predictive | None:
    """The draws of a posterior, or the refits of a bootstrap; None for the delta method.

    A refit has other levels than the fit. So rows that use the fit's levels take the delta method,
    on the refits' covariance.
    """
    if results._fit.modes is not None and not all(
        rows.marginal and is_redrawn(term) for term in rows.terms
    ):
        return None
    return getattr(results, "_all", None)


def function_of(results: Fitted, rows: Rows, which: str, counts: Array | None) -> RowFunction:
    """The function behind ``predict``. A variance gains that of the mean over unknown effects."""
    if which != "var" or results._fit.draws is not None or rows.are_forecast:
        return results._quantity(which, counts)
    d, mean = results._moments.distribution, results._moments.mean(rows)
    return lambda span, v: d.variance(*v) + (d.mean(*v) - mean[span]) ** 2


@quiet
def predicted(
    results: Fitted, cells: Sequence[tuple[Rows, Sparse]], which: str, counts: Array | None = None
) -> Estimate:
    """Weighted sums of ``predict``, for each pair of rows and weights, on the scale that suits."""
    sums = ([Sum(rows, function_of(results, rows, which, counts), w)] for rows, w in cells)
    found = estimate(results, max((rows for rows, _ in cells), key=lambda r: r.are_forecast), sums)
    values = [(weights @ results._predict(rows, which, counts).T).T for rows, weights in cells]
    return replace(found, value=np.concatenate(values, axis=None), scale=scale_of(which))
