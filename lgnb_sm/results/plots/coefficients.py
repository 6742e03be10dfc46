"""A forest plot of the coefficients of one or more fits."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from lgnb_sm._numeric import check_level
from lgnb_sm.results.plots.canvas import GUIDE, AxesLike, Figure, literal, panels
from lgnb_sm.results.tables import columns
from lgnb_sm.results.tables.columns import Patterns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERCEPT = r"^(inflate_|hurdle_|disp_)?(Intercept|const)$"


def _ratio_axis(ax: Axes) -> None:
    """A log scale with plain numbers, more of them where its range is short."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = (1, 2, 5) if high < 300 * low else (1,)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if high < 6 * low else ticker.LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_coefficients(
    fits: columns.Fits,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Mapping[str, str] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
    ax: AxesLike | None = None,
) -> Figure:
    """Each coefficient with its interval, for one fit or for a list or dict of them.

    The options are those of :func:`lgnb_sm.compare`. Intercepts are left out unless ``keep``
    names them. A coefficient that is not estimable has no point.
    """
    check_level(alpha)
    titled = columns.titled(fits)
    frames = {title: column.estimates(exponentiate, alpha) for title, column in titled.items()}
    frames = {title: frame[frame["coefficient"]] for title, frame in frames.items()}
    known = {name for frame in frames.values() for name in frame.index}
    if keep is None:
        known &= set(columns.chosen(titled, None, _INTERCEPT, None)) or known
    shown = {k: v for k, v in columns.chosen(titled, keep, drop, labels).items() if k in known}
    if not shown:
        raise ValueError("No coefficient is left to plot. Name some, as in keep='Intercept'.")
    height = min(1.3 + len(shown) * (0.2 + 0.12 * len(frames)), 30)
    (ax,) = panels(ax, 1, (6.4, height))
    points = []
    for j, (frame, marker) in enumerate(zip(frames.values(), cycle("osD^v"))):
        own = frame[frame["held"] != "not estimable"].reindex(list(shown))
        at = np.arange(len(shown)) + 0.7 * ((j + 0.5) / len(frames) - 0.5)
        points += ax.plot(own["estimate"], at, marker, markersize=5)
        ax.hlines(at, own["lower"], own["upper"], color=points[-1].get_color(), linewidth=1.4)
    ax.axvline(float(exponentiate), color=GUIDE, linewidth=0.8, linestyle="--")
    if exponentiate:
        _ratio_axis(ax)
    ax.set_yticks(range(len(shown)), map(literal, shown.values()))
    what = "Ratio" if exponentiate else "Coefficient"
    ax.set(
        ylim=(len(shown) - 0.5, -0.5), xlabel=f"{what}, with its {100 * (1 - alpha):g}% interval"
    )
    if len(frames) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(frames), 3)}
        ax.legend(points, list(map(literal, frames)), frameon=False, **place)
    return ax.figure
