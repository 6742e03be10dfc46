"""Counts against their predictions: cumulative residuals, and the lift chart."""

from __future__ import annotations

import numpy as np
from scipy import stats

from lgnb_sm._numeric import Array, check_level, quiet
from lgnb_sm._typing import ColumnLike
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.regression.observed import Observed
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels


def _cumulated(keys: Array, *values: Array) -> tuple[Array, Array]:
    """The distinct keys in order, and the sum of each of the values up to each of them."""
    distinct, place = np.unique(keys, return_inverse=True)
    return distinct, np.cumsum([np.bincount(place, own) for own in values], axis=1)


@quiet
def cure_table(seen: Observed, mean: Array, x: Array) -> tuple[Array, Array, Array]:
    """Each distinct ``x``, the sum of the residuals up to it, and Hauer and Bamfo's sd of that.

    With s² the sum of the squared residuals so far, and S² of all, the variance is s² (1 - s²/S²).
    """
    residual = (seen.y - mean) * seen.vectors.get("weights", 1) * seen.vectors.get("var_weights", 1)
    at, (total, squares) = _cumulated(x, seen.repeats * residual, seen.repeats * residual**2)
    return at, total, np.sqrt(np.nan_to_num(squares * (1 - squares / squares[-1])))


def cure(
    results: Fitted, seen: Observed, x: ColumnLike | None, alpha: float, ax: AxesLike | None
) -> Figure:
    """Draw ``cure_table``."""
    check_level(alpha)
    mean = results._moments.mean(seen.rows)
    values, label = mean, "Predicted count"
    if x is not None:
        series = seen.column(x, "x")
        dated = series.dtype.kind == "M"
        values = series.to_numpy("datetime64[ns]") if dated else columns.numbers(series, "x")
        label = "x" if series.name is None else str(series.name)
    at, total, sd = cure_table(seen, mean, values)
    half = stats.norm.isf(alpha / 2) * sd
    (ax,) = panels(ax, 1, (6.4, 4))
    band = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(at, -half, half, step="post", color=FILL, alpha=0.5, linewidth=0, label=band)
    ax.step(at, total, where="post", color=LINE, linewidth=1.2, label="Cumulative residual")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set(xlabel=literal(label), ylabel="Observed less predicted, summed")
    ax.set_title(f"Cumulative residuals of {literal(results.model.sample.response)}")
    ax.legend(frameon=False)
    return ax.figure


@quiet
def lift_table(seen: Observed, mean: Array, bins: int) -> Array:
    """The observed and the predicted rate, (2, bins), in equal shares of the exposure.

    Rows go in order of their predicted rate. Those with one rate are pooled, and split in
    proportion where they straddle a boundary.
    """
    exposure, weights = np.exp(seen.rows.offset), seen.weights * seen.vectors.get("var_weights", 1)
    rate = np.log(mean / exposure).round(10)  # or rounding would tell equal rates apart
    sums = _cumulated(rate, weights * exposure, weights * seen.y, weights * mean)[1]
    size, *totals = np.pad(sums, ((0, 0), (1, 0)))
    edges = np.linspace(0, size[-1], bins + 1)
    return np.diff([np.interp(edges, size, total) for total in totals]) / edges[1]


def lift(results: Fitted, seen: Observed, bins: int, ax: AxesLike | None) -> Figure:
    """Draw ``lift_table``."""
    whole_number("bins", bins, 2)
    observed, predicted = lift_table(seen, results._moments.mean(seen.rows), bins)
    (ax,) = panels(ax, 1, (6.4, 4))
    at, exposed = np.arange(1, bins + 1), bool(seen.rows.offset.any())
    ax.bar(at, observed, color=FILL, label="Observed")
    ax.plot(at, predicted, "o-", color=LINE, markersize=4, label="Predicted")
    ax.set_xticks(at[:: -(-bins // 20)])
    share, name = "Tenths" if bins == 10 else "Equal shares", literal(results.model.sample.response)
    ax.set_xlabel(f"{share} of {'exposure' if exposed else 'the rows'}, by predicted rate")
    ax.set(ylabel=f"{name} per {'unit of exposure' if exposed else 'row'}", title="Lift chart")
    ax.margins(y=0.15)
    ax.legend(frameon=False, loc="upper left", ncols=2)
    return ax.figure
