"""The plot of an event study."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels

_MOST_TICKS = 15


def draw(
    table: pd.DataFrame, name: str, pvalue: float | None, alpha: float, ax: AxesLike | None
) -> Figure:
    """The rows of ``event_study``. References are hollow, and a dashed line marks the event."""
    (ax,), numeric = panels(ax, 1, (6.4, 4.0)), table.index.dtype.kind in "if"
    x = table.index.to_numpy(float) if numeric else np.arange(len(table))
    estimate, held = table["estimate"].to_numpy(), table["se"].isna().to_numpy()
    ax.plot(x[~held], estimate[~held], "o", color=LINE, zorder=3)
    ax.plot(x[held], estimate[held], "o", color=LINE, markerfacecolor="white", zorder=3)
    ax.vlines(x[~held], table["lower"][~held], table["upper"][~held], color=FILL, linewidth=2)
    ax.axhline(0, color=GUIDE, linewidth=1, linestyle=":")
    if 0 < (count := table["before"].sum()) < len(table):
        ax.axvline(x[count - 1 : count + 1].mean(), color=GUIDE, linewidth=1, linestyle="--")
    if not numeric or len(table) <= _MOST_TICKS:
        ax.set_xticks(x, [literal(str(level)) for level in table.index])
    test = "" if pvalue is None else f"\nJoint test of the periods before: p = {pvalue:.3g}"
    ax.set(title=literal(name) + test, xlabel=literal(str(table.index.name)))
    ax.set_ylabel(f"Coefficient, with {100 * (1 - alpha):g}% interval")
    return ax.figure
