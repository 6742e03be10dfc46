"""Plots of a factorized table."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm.regression.factorization import Factorization
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000
_SIZE = 5.6, 4.6


def ordination(
    fit: Factorization, factors: Sequence[int] | None, top: int, ax: AxesLike | None
) -> Figure:
    """A biplot of the rows' scores and the ``top`` longest loadings.

    A lone factor is drawn against the row effects, with its loadings along zero.
    """
    rank = fit.axes.scores.shape[1]
    if not rank:
        raise ValueError("An ordination needs factors. Fit with a rank of at least 1.")
    factors = (1, 2)[:rank] if factors is None else np.atleast_1d(factors).tolist()
    if len(factors) not in (1, 2) or not all(
        isinstance(k, Integral) and 1 <= int(k) <= rank for k in factors
    ):
        raise ValueError(f"factors must be one or two numbers from 1 to {rank}, not {factors!r}.")
    at = np.array(factors) - 1
    (ax,) = panels(ax, 1, _SIZE)
    points = np.column_stack([fit.axes.scores[:, at], fit.axes.row_effects])[:, :2]
    arrows = np.column_stack([fit.axes.loadings[:, at], np.zeros(len(fit.columns))])[:, :2]
    shown = points[evenly_spaced(len(points), _MOST_POINTS)]
    ax.scatter(*shown.T, s=np.clip(3000 / len(shown), 2, 22), color=FILL, linewidths=0)
    for j in np.argsort(-np.hypot(*arrows.T), kind="stable")[:top]:
        ax.plot([0, arrows[j, 0]], [0, arrows[j, 1]], color=LINE, linewidth=0.7)
        ax.annotate(literal(str(fit.columns[j])), arrows[j], color=LINE, size="small", ha="center")
    for line in ax.axhline, ax.axvline:
        line(0, color=GUIDE, linewidth=1, linestyle=":")
    labels = [*(f"Factor {k}" for k in factors), "Row effect"]
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Rows' scores and columns' loadings")
    ax.margins(0.1)
    return ax.figure


def dispersion(fit: Factorization, levels: Array, ax: AxesLike | None) -> Figure:
    """Each column's alpha against its effect, with the interval between two quantiles."""
    if not fit.alpha.any():
        raise ValueError(f"family={fit.family!r} has no dispersion to plot. Fit with 'lgnb'.")
    (ax,) = panels(ax, 1, _SIZE)
    effects = fit.axes.column_effects
    low, high = fit.uncertainty.alpha_quantiles(levels)
    ax.vlines(effects, low, high, color=FILL, linewidth=1)
    ax.plot(effects, fit.alpha, "o", color=LINE, markersize=3)
    ax.set(xlabel="Column effect", ylabel=f"alpha, with {100 * np.ptp(levels):g}% interval")
    ax.set(yscale="log", title="Each column's dispersion")
    return ax.figure
