"""Plots of a table with the columns ``estimate``, ``lower`` and ``upper``."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from lgnb_sm.results.plots.canvas import GUIDE, LINE, AxesLike, Figure, literal, panels

#: A number with this many values is drawn as a curve.
_CURVE_FROM = 12


def label(level: Hashable) -> str:
    """A level, or a combination of levels, as text."""
    return ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def forest(frame: pd.DataFrame, title: str, log: bool, ax: AxesLike | None) -> Figure:
    """Comparisons from top to bottom, with a line at no difference."""
    (ax,) = panels(ax, 1, (6, min(1.2 + 0.3 * len(frame), 30)))
    places = np.arange(len(frame))
    ax.hlines(places, frame["lower"], frame["upper"], color=LINE)
    ax.plot(frame["estimate"], places, "o", color=LINE)
    ax.axvline(1 if log else 0, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.set_yticks(places, [literal(label(level)) for level in frame.index])
    ax.set(xlabel=title, ylim=(len(frame) - 0.5, -0.5), xscale="log" if log else "linear")
    if log:
        from matplotlib.ticker import LogFormatter

        class Plain(LogFormatter):
            """Labels the same ticks, as 0.5 and not 5e-01."""

            def __call__(self, x: float, pos: int | None = None) -> str:
                return f"{x:g}" if super().__call__(x, pos) else ""

        ax.xaxis.set_major_formatter(Plain())
        ax.xaxis.set_minor_formatter(Plain(minor_thresholds=(2, 0.5)))
    return ax.figure


def by_level(frame: pd.DataFrame, title: str, ax: AxesLike | None) -> Figure:
    """The last level of the index along x, with a colour for each combination of the others."""
    (ax,) = panels(ax, 1, (6, 4))
    x, outer = frame.index.get_level_values(-1), list(range(frame.index.nlevels - 1))
    codes, levels = pd.factorize(x)
    series, names = pd.factorize(frame.index.droplevel(-1) if outer else np.zeros(len(x)))
    curve = x.dtype.kind in "iufM" and len(levels) >= _CURVE_FROM
    for j, name in enumerate(names):
        own, style = frame[series == j], {"color": f"C{j}" if outer else LINE}
        if curve:
            places = x[series == j]
            ax.fill_between(places, own["lower"], own["upper"], alpha=0.2, linewidth=0, **style)
        else:
            places = codes[series == j] + 0.5 * ((j + 0.5) / len(names) - 0.5)
            ax.vlines(places, own["lower"], own["upper"], **style)
        ax.plot(places, own["estimate"], "-" if curve else "o", label=literal(label(name)), **style)
    if not curve:
        ax.set_xticks(range(len(levels)), [literal(label(level)) for level in levels])
        ax.set_xlim(-0.5, len(levels) - 0.5)
    if outer:
        heading = literal(", ".join(map(str, frame.index.names[:-1])))
        lines = ax.get_lines()[-len(names) :]
        ax.legend(lines, [line.get_label() for line in lines], title=heading, frameon=False)
    ax.set(xlabel=literal(str(x.name or "")), ylabel=literal(title))
    return ax.figure
