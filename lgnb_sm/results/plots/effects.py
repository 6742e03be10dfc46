"""Plots of random effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm._numeric import evenly_spaced
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results import random_effects
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels

_MOST_LABELS, _MOST_LEVELS = 40, 400


def caterpillar(
    model: Specification, table: pd.DataFrame, alpha: float, ax: AxesLike | None
) -> Figure:
    """Each effect's levels in order of their means, with intervals.

    Beyond a few hundred levels, evenly spaced ranks stand for the rest.
    """
    kinds = [(name, labels) for name, labels, _ in random_effects.by_value(model)]
    columns, longest = min(len(kinds), 3), max(len(labels) for _, labels in kinds)
    rows, height = -(-len(kinds) // columns), 1.8 + 0.13 * min(longest, _MOST_LABELS)
    axes = panels(ax, len(kinds), (1 + 3.6 * columns, rows * height), columns)
    for (name, labels), ax in zip(kinds, axes, strict=True):
        own = table.loc[name] if len(kinds) > 1 else table
        ranks = evenly_spaced(len(labels), _MOST_LEVELS)
        order = np.argsort(own["mean"].to_numpy())[ranks]
        shown = own.iloc[order]
        ax.hlines(ranks, shown["lower"], shown["upper"], color=FILL)
        ax.plot(shown["mean"], ranks, "o", color=LINE, markersize=3)
        ax.axvline(0, color=GUIDE, linewidth=1, linestyle=":")
        ax.set(title=literal(name), xlabel=f"Effect, with {100 * (1 - alpha):g}% interval")
        if len(labels) <= _MOST_LABELS:
            texts = [
                ":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels[order]
            ]
            ax.set_yticks(ranks, list(map(literal, texts)), fontsize="small")
        else:
            ax.set_ylabel(f"Rank among {len(labels):,} levels")
    return axes[0].figure
