"""The fitted intensity of a process: a curve with its band, or a map."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm._typing import FrameLike
from lgnb_sm.designs import Dense
from lgnb_sm.effects.base import Term
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import NewRows, levels_of
from lgnb_sm.inputs.effects.processes import OverSpace, Process
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.intervals import PredictionResults
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels

_MOST_SERIES, _MOST_POINTS, _CURVE, _CELLS, _DRAWS = 12, 5000, 300, 2000, 400


def _chosen(model: Specification, term: str | None) -> Process:
    """The process that ``term`` names; by default the first."""
    found = {one.name: one.own for one in model.placed if isinstance(one.own, Process)}
    if not found:
        raise ValueError("plot_intensity needs a term ar1() or gp() in the formula.")
    for name, own in found.items():
        if term is None or name.replace(" ", "") == str(term).replace(" ", ""):
            return own
    raise ValueError(f"term must be one of {', '.join(map(repr, found))}, not {term!r}.")


def _band(results: Fitted, own: Process, at: pd.DataFrame, alpha: float) -> tuple[Array, ...]:
    """The mean and its limits, at average covariates and exposure, with other effects at zero."""
    model, count = results.model, len(at)
    shares = model.case_weights / model.case_weights.sum()
    designs = [np.tile(d.transposed_times(shares), (count, 1)) for d in model.rows.designs]
    codes, places = own.locate(NewRows(at, {}, at.index, False))
    terms = [
        Term(effect, own.predictor, codes, None, places)
        if other is own
        else Term(effect, other.predictor, codes).at_zero()
        for other, effect in zip(model.effects, model.gaussian, strict=True)
    ]
    offset = np.full(count, shares @ model.rows.offset)
    rows = Rows(tuple(map(Dense, designs)), offset, tuple(terms))
    found = PredictionResults(results, rows, "mean", None, _DRAWS)
    return found.predicted, *found.conf_int(alpha).T


def _between(values: pd.Index, count: int) -> pd.Index:
    """An even grid from the least of some values to the greatest."""
    low, high = values.min(), values.max()
    if isinstance(values, pd.PeriodIndex):
        every = pd.period_range(low, high)
        return every[evenly_spaced(len(every), count)]
    return pd.Index(low + (high - low) * pd.Index(np.linspace(0, 1, count))).unique()


def _drawable(values: pd.Series | pd.Index) -> pd.Index:
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index / pd.Timedelta(days=1) if isinstance(index, pd.TimedeltaIndex) else index


def _levels(own: Process) -> pd.DataFrame:
    return pd.DataFrame({name: own.column(j) for j, name in enumerate(own.needs)})


def _series(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each series, by its title and in time order. The time is the last column."""
    *keys, time = frame.columns
    frame = frame.sort_values(time)
    if not keys:
        return {"": frame}
    codes, labels = levels_of([frame[name] for name in keys])
    names = [label if isinstance(label, tuple) else (label,) for label in labels]
    return {
        ", ".join(map("{} = {}".format, keys, names[code])): rows
        for code, rows in frame.groupby(codes)
    }


def _curves(
    results: Fitted, own: Process, at: pd.DataFrame | None, alpha: float, ax: AxesLike | None
) -> Figure:
    """The mean over time or one coordinate, with its band, in a panel for each series."""
    model, time, seen = results.model, own.needs[-1], _series(_levels(own))
    if at is None and isinstance(own, OverSpace):
        at = pd.DataFrame({time: _between(own.column(0), _CURVE)})
    every = seen if at is None else _series(at)
    shown = {
        title: rows.iloc[evenly_spaced(len(rows), _MOST_POINTS)]
        for title, rows in list(every.items())[:_MOST_SERIES]
    }
    bands = np.array(_band(results, own, pd.concat(shown.values(), ignore_index=True), alpha))
    cuts, across = np.cumsum([len(rows) for rows in shown.values()]), min(len(shown), 3)
    down = -(-len(shown) // across)
    size = (7, 3.6) if len(shown) == 1 else (1 + 3 * across, 0.6 + 2.2 * down)
    axes = panels(ax, len(shown), size, across, sharex=True)
    if ax is None and len(every) > len(shown):
        axes[0].figure.suptitle(f"The first {len(shown)} of {len(every):,} series")
    # Counts are comparable with the curve only if nothing else sets their means apart.
    alone = model.k_coef == len(model.slices) and len(model.effects) == 1
    alone = alone and all(c is not None for c in model.facts["constants"])
    for (title, rows), band, ax in zip(
        shown.items(), np.split(bands, cuts[:-1], axis=1), axes, strict=True
    ):
        if alone and not np.ptp(model.rows.offset) and title in seen:
            which = np.flatnonzero(np.isin(own.codes, seen[title].index))
            which = which[evenly_spaced(which.size, _MOST_POINTS)]
            x = _drawable(own.column(-1)[own.codes[which]])
            ax.plot(x, results._y[which], ".", color=GUIDE, markersize=4, label="Counts")
        x = _drawable(rows[time])
        ax.plot(x, band[0], color=LINE, label="Mean")
        ax.fill_between(x, *band[1:], color=FILL, label=f"{100 * (1 - alpha):g}% interval")
        ax.set(title=literal(title), xlabel=literal(time))
    for ax in axes[::across]:
        ax.set_ylabel(literal(model.sample.response))
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0].figure


def _map(
    results: Fitted, own: Process, at: pd.DataFrame | None, alpha: float, ax: AxesLike | None
) -> Figure:
    """Maps of the mean and of its interval's width. A third coordinate is held at its median."""
    (x, y, *others), seen, gridded = own.needs, _levels(own), at is None
    spans = np.ptp(own.places[:, :2], axis=0)
    ratio = spans[1] / spans[0] if spans.all() else np.inf
    to_scale = (
        0.1 < ratio < 10 and own.column(0).dtype.kind in "iuf" and own.column(1).dtype.kind in "iuf"
    )
    ratio, title = ratio if to_scale else 1.0, ""
    if at is None:
        east, north = (
            _between(own.column(j), int((_CELLS * ratio**p) ** 0.5)) for j, p in enumerate((-1, 1))
        )
        at = pd.MultiIndex.from_product([north, east], names=[y, x]).to_frame(index=False)
        for name in others:
            at[name] = middle = seen[name].sort_values().iloc[len(seen) // 2]
            title = f"\nat {name} = {middle}"
    mean, low, high = _band(results, own, at, alpha)
    axes = panels(ax, 2, (8.4 / max(ratio, 1) ** 0.35, np.clip(4 * ratio, 2.6, 5.5)))
    titles = (
        f"Mean of {results.model.sample.response}{title}",
        f"{100 * (1 - alpha):g}% interval:\nupper over lower limit",
    )
    for ax, values, name, colours in zip(
        axes, (mean, high / low), titles, ("viridis", "magma_r"), strict=True
    ):
        if gridded:
            grid = _drawable(east), _drawable(north), values.reshape(len(north), -1)
            drawn = ax.pcolormesh(*grid, cmap=colours, shading="nearest")
        else:
            drawn = ax.scatter(_drawable(at[x]), _drawable(at[y]), c=values, cmap=colours)
        if len(seen) <= _CELLS / 4:
            style = {"color": "white", "markeredgecolor": GUIDE, "markersize": 3}
            ax.plot(_drawable(seen[x]), _drawable(seen[y]), "o", **style)
        ax.set(xlabel=literal(x), ylabel=literal(y), aspect="equal" if to_scale else "auto")
        ax.set_title(literal(name), fontsize="medium")
        ax.figure.colorbar(drawn, ax=ax)
    return axes[0].figure


def intensity(
    results: Fitted, exog: FrameLike | None, term: str | None, alpha: float, ax: AxesLike | None
) -> Figure:
    """The fitted mean along a process, at the rows of ``exog`` or else over the fit's range."""
    results.model.require_data()
    own, at = _chosen(results.model, term), None
    if exog is not None:
        frame = columns.as_frame(exog)
        at = pd.DataFrame({name: columns.column_of(frame, name, own.name) for name in own.needs})
        if (at := at.dropna()).empty:
            raise ValueError(f"exog has no complete row of {own.needs} to plot.")
    flat = isinstance(own, OverSpace) and len(own.needs) > 1
    return (_map if flat else _curves)(results, own, at, alpha, ax)
