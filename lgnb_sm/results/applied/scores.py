"""Scores of predictions against counts. See docs/methods/applied.md."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import BLOCK, Array, blocks, quiet
from lgnb_sm._warnings import warn
from lgnb_sm.distributions.ranges import observed
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.observed import Observed
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction

SCORES = ("log_score", "deviance", "rps", "mae")

_SUMMED = 64  # the counts below this have their probabilities computed one by one
_NEGLIGIBLE = 1e-8  # a probability in a tail
#: Where larger counts have their probabilities computed, in sds of the log-count.
_NODES = np.sinh(np.linspace(-3, 3, 81))
_BINS = 4096
_MOST_DRAWS = 64  # for the ranked probability score, which needs many probabilities of each row


def _log_probability(source: Predictive, rows: Rows, y: Array, upper: Array) -> Array:
    """ln P(y ≤ Y ≤ upper), averaged over the draws and over any effects that are unknown."""

    def logs(at: Array) -> RowFunction:
        low, high = y[at], upper[at]
        return lambda span, v: source.distribution.logpmf(observed(low[span], high[span]), *v)

    every = logs(np.arange(y.size))
    found = np.log(source.average(rows, lambda span, v: np.exp(every(span, v))))
    if (far := np.flatnonzero(found < -650)).size:  # where the probability itself underflows
        total = source.reduce(rows.take(far), logs(far), partial(special.logsumexp, axis=0))
        found[far] = total - np.log(len(source))
    return found


def _deviance(results: Fitted, rows: Rows, y: Array, mean: Array) -> Array:
    """Twice the gap to the saturated log-probability, at the estimate, as in ``deviance``."""
    d, point = results.model.distribution, results._point
    if d.count is d:
        rows = Rows.at(np.log(np.maximum(mean, 1e-300)))
        point = Predictive(d, results._theta[None])
    theta = [values.ravel() for values in d.of_count(*point.arguments(rows)[0])[1:]]
    fitted = _log_probability(replace(point, sharp=True), rows, y, y)
    return 2 * np.maximum(d.saturated(y, *theta) - fitted, 0)


def _tail_score(counts: Array, chances: Array, mass: float, y: float) -> float:
    """One row's terms of the ranked probability score from ``_SUMMED`` on.

    The ``mass`` left there is spread by a spline through the log-``chances`` of some ``counts``.
    Bins are single counts where those are few, and otherwise a small share of the range.
    """
    from scipy.interpolate import CubicSpline

    counts, first = np.unique(counts, return_index=True)
    chances = chances[first]
    matter = np.flatnonzero(chances * counts > _NEGLIGIBLE * mass)
    if not matter.size:
        return max(y - _SUMMED, 0)
    near = np.arange(max(matter[0] - 1, 0), min(matter[-1] + 2, counts.size))
    counts, chances = counts[near[chances[near] > 0]], chances[near[chances[near] > 0]]
    edges = np.rint(np.geomspace(counts[0], counts[-1] + 1, _BINS))
    edges = np.unique([_SUMMED, max(y, _SUMMED), *edges])
    widths = np.diff(edges)
    spline = CubicSpline(np.log(counts), np.log(chances), extrapolate=False)
    masses = np.nan_to_num(widths * np.exp(spline(np.log(edges[:-1] + (widths - 1) / 2))))
    masses *= mass / masses.sum()
    below = 1 - mass + masses.cumsum() - masses * (widths - 1) / (2 * widths)
    return float(widths @ (below - (edges[:-1] >= y)) ** 2)


def _ranked_probability(source: Predictive, rows: Rows, y: Array) -> Array:
    """Σ_k (P(Y ≤ k) - [y ≤ k])², at a cost that does not grow with the counts."""
    source = source.thinned(_MOST_DRAWS)
    score, above, active = np.zeros(y.size), np.ones(y.size), np.arange(y.size)
    for k in range(_SUMMED):
        above[active] -= source.pmf(rows.take(active), k)
        score[active] += ((y[active] > k) - above[active]) ** 2
        # What is left of the tail enters a term squared once the count is passed.
        done = above[active] ** np.where(y[active] > k, 1, 2) < _NEGLIGIBLE
        score[active[done]] += np.maximum(y[active[done]] - k - 1, 0)
        if not (active := active[~done]).size:
            return score
    d, rest = source.distribution, rows.take(active)
    mean = source.average(rest, lambda _, v: np.exp(v[0]))
    square = source.average(rest, lambda _, v: d.count.variance(*d.of_count(*v)) + np.exp(2 * v[0]))
    spread = np.sqrt(np.log(square / mean**2))
    # Nodes that would fall among the counts already summed go between those and the highest.
    counts = np.exp(np.log(mean) - spread**2 / 2 + np.outer(_NODES, spread))
    even = np.geomspace(_SUMMED, np.clip(counts[-1], 2 * _SUMMED, 1e15), _NODES.size)
    counts = np.rint(np.where(counts[0] < _SUMMED, even, np.minimum(counts, 1e15)))
    chances = np.array([source.pmf(rest, own) for own in counts])
    for j, row in enumerate(active):
        score[row] += _tail_score(counts[:, j], chances[:, j], above[row], y[row])
    return score


@quiet
def _by_row(results: Fitted, rows: Rows, y: Array, upper: Array, chances: bool) -> Array:
    """The scores, shaped (score, row). Only the first is known for a count in a range."""
    mean, lacking = results._moments.mean(rows), np.full(y.size, np.nan)
    log_score = _log_probability(results._mixture, rows, y, upper) if chances else lacking
    if (upper > y).any():
        return np.array([log_score, lacking, lacking, lacking])
    ranked = _ranked_probability(results._mixture, rows, y) if chances else lacking
    return np.array([log_score, _deviance(results, rows, y, mean), ranked, np.abs(y - mean)])


def limits(results: Fitted, seen: Observed) -> list[str]:
    """Why some scores are NaN, if any are."""
    found = []
    if not _has_chances(results):
        found.append(
            "log_score and rps are NaN, as the fit gives a mean but no probabilities of counts."
        )
    if (seen.upper > seen.y).any():
        found.append(
            "deviance, rps and mae are NaN, as some counts are known only to lie in a range. "
            "log_score uses the probability of the range."
        )
    return found


def _has_chances(results: Fitted) -> bool:
    """Whether the fit has a distribution for a count."""
    return results._has_probabilities and {can.AMOUNTS, can.VAR_WEIGHTS}.isdisjoint(
        results._features
    )


def means(results: Fitted, seen: Observed) -> pd.Series:
    """Each score's weighted mean over the rows."""
    weights, total = seen.weights * seen.vectors.get("var_weights", 1.0), np.zeros(len(SCORES))
    for span in blocks(seen.y.size, 8 * BLOCK):
        at = span.start + np.flatnonzero(weights[span])
        if at.size:
            found = _by_row(
                results, seen.rows.take(at), seen.y[at], seen.upper[at], _has_chances(results)
            )
            total += found @ weights[at]
    return pd.Series(total / weights.sum(), index=SCORES)


def score(results: Fitted, seen: Observed) -> pd.Series:
    """``means``, with a warning for each of its ``limits``."""
    for message in limits(results, seen):
        warn(message)
    return means(results, seen)
