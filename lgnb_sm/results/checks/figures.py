"""The figures that set the counts beside simulated ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import Array, check_level, evenly_spaced
from lgnb_sm.results.checks.simulated import copies
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels
from lgnb_sm.results.tables import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_BARS = 3000, 30
_QUARTILES = (0.25, 0.5, 0.75)
_DOTS: dict[str, Any] = {"s": 9, "color": FILL, "linewidths": 0}


def _against_means(ax: Axes, residuals: Array, means: Array) -> None:
    """The residuals by the rank of their means, with their quartiles in up to eight groups."""
    ranks = (stats.rankdata(means) - 0.5) / means.size
    some = evenly_spaced(means.size, _MOST_POINTS)
    ax.scatter(ranks[some], residuals[some], **_DOTS)
    groups = np.floor(ranks * np.clip(means.size // 60, 2, 8))
    quartiles = pd.Series(residuals).groupby(groups).quantile(np.array(_QUARTILES)).unstack()
    lines = ax.plot(pd.Series(ranks).groupby(groups).mean(), quartiles, "o-", color=LINE, ms=3)
    for level in _QUARTILES:
        ax.axhline(level, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.legend(lines[:1], ["Quartiles"], loc="upper right", fontsize="small", framealpha=0.9)
    ax.set(xlabel="Fitted mean, as a rank", ylabel="Residual", xlim=(0, 1), ylim=(-0.02, 1.02))
    ax.set_title("Residuals against the mean")


def check(
    residuals: Array,
    means: Array,
    tests: pd.DataFrame,
    simulated: pd.DataFrame,
    title: str,
    ax: AxesLike | None,
) -> Figure:
    """See ``Check.plot``."""
    qq, trend, *others = panels(ax, 4, (8.5, 7), 2)
    if ax is None:
        qq.figure.suptitle(literal(title))
    some, p = evenly_spaced(residuals.size, _MOST_POINTS), tests["pvalue"]
    qq.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8, linestyle="--")
    qq.plot((some + 0.5) / residuals.size, np.sort(residuals)[some], ".", color=LINE, markersize=3)
    qq.set(xlabel="Uniform quantile", ylabel="Residual", xlim=(0, 1), ylim=(-0.02, 1.02))
    qq.set_title(f"Uniformity: p = {p['uniformity']:.3f}; outliers: p = {p['outliers']:.3f}")
    _against_means(trend, residuals, means)
    for own, name, what in zip(others, ("dispersion", "zeros"), ("Variance", "Zeros"), strict=True):
        own.hist(simulated[name], bins=25, color=FILL, label="Simulated")
        own.axvline(tests["statistic"][name], color=LINE, linewidth=2, label="Observed")
        own.set(xlabel=f"{what}, over the model's", yticks=[])
        own.set_title(f"{name.capitalize()}: p = {p[name]:.3f}")
        own.margins(y=0.25)
        own.legend(loc="upper center", ncols=2, fontsize="small", framealpha=1)
    return qq.figure


def _first_counts(y: Array) -> Array:
    """The smallest count of each bar. Large counts share bars, and the last has no upper end."""
    top = int(np.quantile(y, 0.99, method="higher")) + 1
    if top <= _MOST_BARS:
        return np.arange(top + 1)
    low = np.quantile(y, 0.01, method="lower")
    space = np.geomspace if top > 10 * np.median(y) else np.linspace
    return np.unique(np.append(0, np.round(space(max(low, 1), top, _MOST_BARS // 2))))


def frequencies(results: Fitted, rng: np.random.Generator, nsim: int) -> tuple[Array, Array]:
    """Each bar's smallest count, and its frequency in the data and then in each replicate."""
    at = copies(results.model)
    y, rows = results._y[at], results._rows.take(at)
    source = results._simulator
    firsts = _first_counts(y)
    weights = results.model.case_weights[at] / np.bincount(at)[at]

    def tally(counts: Array) -> Array:
        return np.bincount(np.searchsorted(firsts, counts, "right") - 1, weights, firsts.size)

    replicates = [tally(source.simulate(rng, rows, 1)[0]) for _ in range(nsim)]
    return firsts, np.array([tally(y), *replicates])


def predictive(
    results: Fitted, rng: np.random.Generator, nsim: int, alpha: float, ax: AxesLike | None
) -> Figure:
    """See ``Checked.plot_predictive``."""
    check_level(alpha)
    firsts, found = frequencies(results, rng, nsim)
    low, middle, high = np.quantile(found[1:], [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    (ax,) = panels(ax, 1, (6.4, 4))
    at, label = np.arange(firsts.size), f"Replicated: median and {100 * (1 - alpha):g}% interval"
    ax.bar(at, found[0], color=FILL, label="Observed")
    ax.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=LINE, ms=3, label=label)
    step = -(-at.size // (8 if firsts[-1] > 999 else 16))
    ticks = np.append(at[:-step:step], at[-1])
    ax.set_xticks(ticks, [f"{firsts[j]:.0f}" + "+" * int(j == at[-1]) for j in ticks])
    grouped = " (lower end of each bar)" * bool(firsts[-1] != at[-1])
    ax.set(xlabel=literal(results.model.endog_names) + grouped, ylabel="Frequency")
    ax.set_title(f"Predictive check: {summary.label(results)}")
    ax.margins(y=0.2)
    ax.legend(frameon=False)
    return ax.figure
