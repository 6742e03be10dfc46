"""Plots of a factorized table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.regression.factorization import Factorization
from lgnb_sm.results.plots import biplot
from lgnb_sm.results.plots.canvas import FILL, LINE, AxesLike, Figure, panels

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
    at = biplot.positions((1, 2)[:rank] if factors is None else factors, rank, 1)
    points = np.column_stack([fit.axes.scores[:, at], fit.axes.row_effects])[:, :2]
    tips = np.column_stack([fit.axes.loadings[:, at], np.zeros(len(fit.columns))])[:, :2]
    labels = [*(f"Factor {k + 1}" for k in at), "Row effect"]
    return biplot.draw(points, tips, fit.columns, top, labels, None, ax)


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
