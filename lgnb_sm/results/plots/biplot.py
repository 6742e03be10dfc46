"""The biplot that several outcomes and factorised tables share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm.inputs.columns import numbers
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels

_MOST_POINTS = 20_000


def positions(factors: Sequence[int], rank: int, fewest: int) -> Array:
    """The columns of the factors that were asked for, which count from 1."""
    asked = np.atleast_1d(factors)
    known = asked.dtype.kind in "iu" and set(asked) <= set(range(1, rank + 1))
    if not (known and fewest <= len(set(asked)) == asked.size <= 2):
        count = "two different" if fewest == 2 else "one or two"
        raise ValueError(f"factors must be {count} numbers from 1 to {rank}, not {factors!r}.")
    return asked - 1


def draw(
    points: Array,
    tips: Array,
    names: Sequence[object],
    arrows: int,
    labels: Sequence[str],
    colour: pd.Series | None,
    ax: AxesLike | None,
) -> Figure:
    """The rows as ``points`` (row, 2), and the longest of the loadings ``tips`` (column, 2)."""
    (ax,) = panels(ax, 1, (6.4, 5.4))
    shown = evenly_spaced(len(points), _MOST_POINTS)
    style = {"color": FILL} if colour is None else {"c": numbers(colour, "color")[shown]}
    dots = ax.scatter(*points[shown].T, s=np.clip(3000 / shown.size, 2, 22), lw=0, **style)
    if colour is not None:
        ax.figure.colorbar(dots, ax=ax, shrink=0.8, label=literal(str(colour.name or "")))
    for j in np.argsort(-np.hypot(*tips.T), kind="stable")[:arrows]:
        ax.annotate("", tips[j], (0, 0), arrowprops={"arrowstyle": "->", "color": LINE, "lw": 0.8})
        side = "left" if tips[j, 0] > 0 else "right"
        ax.text(*tips[j], literal(str(names[j])), color=LINE, fontsize=8, ha=side, va="center")
        ax.update_datalim([1.25 * tips[j]])
    ax.autoscale_view()
    ax.axhline(0, color=GUIDE, linewidth=0.5)
    ax.axvline(0, color=GUIDE, linewidth=0.5)
    ax.set(xlabel=labels[0], ylabel=labels[1], title="The rows' scores, and the longest loadings")
    ax.set_aspect("equal", "datalim")
    return ax.figure
