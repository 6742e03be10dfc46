"""Weighted sums of a function over rows, with their joint uncertainty.

A caller says what to sum, as ``Sum``s. ``estimate`` alone knows whether the fit has a covariance
or draws, and the ``Estimate`` that it returns gives errors, limits and p-values for either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, quiet, tail_probability
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction, slope_in
from lgnb_sm.results.prediction.quantities import check_level

#: The paths of a process that are simulated for a forecast. An sd from 2,000 errs by about 1.6%.
_MOST_PATHS, _FEWEST_PATHS = 2000, 200


class Scale(NamedTuple):
    """A link g on which an estimate is near normal, with its inverse, and 1 / g' at x."""

    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]

    @quiet
    def limits(self, x: Array, se: Array, alpha: float) -> Array:
        """g⁻¹(g(x) ∓ z se g'(x)), along a new first axis."""
        spread = np.where(self.slope(x) == 0, 0, se / self.slope(x))
        half = np.multiply.outer(stats.norm.isf(alpha / 2) * np.r_[-1, 1], spread)
        return self.inverse(self.link(x) + half)


LINEAR = Scale(np.asarray, np.asarray, np.ones_like)
LOG = Scale(np.log, np.exp, np.asarray)
LOGIT = Scale(special.logit, special.expit, lambda x: x * (1 - x))


def scale_of(which: str) -> Scale:
    """The scale for the limits of a prediction."""
    return LINEAR if which == "linear" else LOGIT if which.startswith("prob") else LOG


class Sum(NamedTuple):
    """Σ_i weights[g, i] function(row i), for each group g. ``weights`` is (groups, rows).

    A function with several values gives all groups for its first value, then for the next.
    """

    rows: Rows
    function: RowFunction
    weights: Sparse


def within(weights: Array, groups: Array | None = None) -> Sparse:
    """A ``Sum``'s weights from one for each row, and each row's group, numbered from zero."""
    groups = np.zeros(weights.size, int) if groups is None else groups
    shape = groups.max(initial=0) + 1, weights.size
    return sparse.csc_array((weights, groups, np.arange(weights.size + 1)), shape)


@dataclass(frozen=True, eq=False)
class Estimate:
    """m quantities of one fit.

    Attributes
    ----------
    value : (m,)
    deviations : (any, m)
        Their cross-product is the covariance that comes from the fit's errors.
    draws : (draws, m), optional
        The quantities under each draw. Limits and p-values then come from these.
    paths : (paths, m), optional
        At a point estimate, the quantities under each simulated path of a forecast process.
    """

    value: Array
    deviations: Array
    draws: Array | None = None
    paths: Array | None = None
    scale: Scale = LINEAR

    @classmethod
    def from_draws(cls, value: Array, draws: Array) -> Estimate:
        """With the covariance of some draws."""
        return cls(value, _centred(draws), draws)

    @cached_property
    @quiet
    def _root(self) -> Array:
        """``deviations``, and those of the paths, whose spread is measured on ``scale``."""
        if self.paths is None:
            return self.deviations
        slope = self.scale.slope(self.value)
        spread = np.where(slope == 0, 0, _centred(self.scale.link(self.paths)) * slope)
        return np.vstack([self.deviations, spread])

    @property
    def cov(self) -> Array:
        """The covariance, (m, m)."""
        return self._root.T @ self._root

    @property
    def se(self) -> Array:
        """Standard errors, or the standard deviations of the draws."""
        return np.linalg.norm(self._root, axis=0)

    @property
    @quiet
    def tvalues(self) -> Array:
        """The distance from zero on ``scale``, in standard errors. So a ratio is tested at one."""
        distance = self.scale.link(self.value) * self.scale.slope(self.value)
        return np.where(self.se == 0, 0, distance / self.se)

    @property
    @quiet
    def pvalues(self) -> Array:
        """Two-sided, for zero on ``scale``."""
        if self.draws is None:
            return 2 * stats.norm.sf(np.abs(self.tvalues))
        return tail_probability(self.scale.link(self.draws))

    @quiet
    def limits(self, alpha: float) -> Array:
        """Intervals, (m, 2). A forecast's are centred on its paths, not on their mean."""
        check_level(alpha)
        if self.draws is not None:
            return np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        if self.paths is None:
            return self.scale.limits(self.value, self.se, alpha).T
        link, inverse, slope = self.scale
        centre = inverse(link(self.paths).mean(axis=0))
        return self.scale.limits(centre, self.se * slope(centre) / slope(self.value), alpha).T


def _centred(draws: Array) -> Array:
    """The matrix whose cross-product is the covariance of some draws."""
    return (draws - draws.mean(axis=0)) / np.sqrt(max(len(draws) - 1, 1))


def _evaluated(source: Predictive, part: Sum) -> Array:
    """A sum under each parameter vector, (draws, m), from one block of rows at a time."""
    weights, start, total = sparse.csc_array(part.weights), 0, np.zeros(())
    for values in source.each(part.rows, part.function):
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


class _Delta:
    """The delta method, along the axes of the fit's covariance.

    With s_k the slope of f in the distribution's argument k, the sum W f moves along an axis by
    Σ_k W diag(s_k) δv_k. For the coefficients δv_k = X_k δβ_k, so W diag(s_k) X_k is formed
    once. Where an effect of variance τ is integrated out, ∂f/∂τ = ½ ∂²f/∂v².
    """

    def __init__(self, results: Fitted, rows: Rows) -> None:
        self.point = results._moments
        self.probe, self.along = results._probe(rows)
        self.axes = self.along(self.probe.params)
        self.conditional = getattr(results, "_conditional", None)

    def _weighted(self, part: Sum, function: RowFunction) -> Sparse:
        """W diag(function), (m, rows)."""
        weights = sparse.csr_array(part.weights)
        values = np.atleast_2d(self.point.average(part.rows, function))
        entries = weights.indices, weights.indptr
        pieces = [
            sparse.csr_array((weights.data * row[weights.indices], *entries), weights.shape)
            for row in values
        ]
        return sparse.vstack(pieces, format="csr")

    def _of_effects(self, part: Sum, slopes: list[Sparse]) -> Array:
        """What moves with the effects' modes and parameters, (axes, m)."""
        assert self.probe.effects is not None
        by_column = [slope.tocsc() for slope in slopes]

        @cache
        def curvature(k: int) -> Sparse:
            return self._weighted(part, slope_in(slope_in(part.function, k), k)).tocsc() / 2

        total = np.zeros((slopes[0].shape[0], len(self.axes)))
        for span in blocks(len(part.rows), 32 * BLOCK // len(self.probe)):
            rows = part.rows.take(span)
            moved = [np.zeros((len(self.probe), len(rows))) for _ in slopes]
            for k, variance in self.probe.effects.add(moved, rows).items():
                total += curvature(k)[:, span] @ self.along(variance).T
            for slope, linear in zip(by_column, moved, strict=True):
                total += slope[:, span] @ self.along(linear).T
        return total.T

    def __call__(self, part: Sum) -> Array:
        """The deviations, and below them the slopes in the effects' standard values."""
        rows, function = part.rows, part.function
        slopes = [self._weighted(part, slope_in(function, k)) for k in range(len(rows.designs))]
        jacobian = np.hstack([x.summed_by(s) for x, s in zip(rows.designs, slopes, strict=True)])
        p = jacobian.shape[1]
        found = self.axes[:, :p] @ jacobian.T
        for j in np.flatnonzero(self.axes[:, p:].any(axis=0)).tolist():
            slope = slope_in(function, len(slopes) + j, 1e-4 * self.point.params[0, p + j])
            found += self.axes[:, p + j, None] * _evaluated(
                self.point, part._replace(function=slope)
            )
        if self.probe.effects and rows.terms:
            found += self._of_effects(part, slopes)
        if self.conditional is None:
            return found
        standard = np.zeros((self.conditional.precision.shape[0], found.shape[1]))
        for k, loading in self.conditional.loadings(rows).items():
            standard += (slopes[k] @ loading).T.toarray()
        return np.vstack([found, standard])

    def deviations(self, found: Array) -> Array:
        """Turn the slopes in the effects into deviations, with one factorisation for all."""
        if self.conditional is None:
            return found
        own, standard = np.split(found, [len(self.axes)])
        return np.vstack([own, self.conditional.deviations(standard)])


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
        The most draws of a posterior to use.
    """
    if results._fit.draws is not None:
        source = results._probe(rows)[0]
        source = source.thinned(draws or len(source))
        every = np.arange(len(source))
        drawn = np.hstack([sum(_realised(source, s, every) for s in sums) for sums in quantities])
        return Estimate.from_draws(results._middle(drawn, axis=0), drawn)
    delta, values, moves, paths = _Delta(results, rows), [], [], []
    repeats = np.zeros(np.clip(int(2e7) // len(rows), _FEWEST_PATHS, _MOST_PATHS), int)
    for sums in quantities:
        values.append(sum(_evaluated(delta.point, part)[0] for part in sums))
        moves.append(sum(map(delta, sums)))
        if rows.are_forecast:
            paths.append(sum(_realised(delta.point, part, repeats) for part in sums))
    deviations = delta.deviations(np.hstack(moves))
    return Estimate(np.hstack(values), deviations, paths=np.hstack(paths) if paths else None)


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
