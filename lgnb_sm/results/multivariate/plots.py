"""Plots of how several outcomes go together. Each returns a Matplotlib figure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lgnb_sm._typing import ColumnLike
from lgnb_sm.results.multivariate.fitted import JointFitted
from lgnb_sm.results.plots import biplot
from lgnb_sm.results.plots.canvas import AxesLike, Figure, literal, panels

_MOST_NUMBERED = 8


def correlation(results: JointFitted, cluster: bool, ax: AxesLike | None) -> Figure:
    """A heat map of the effects' correlations, in the order of average linkage if ``cluster``."""
    matrix, m = results.correlation.to_numpy(), len(results.outcomes)
    order = np.arange(m)
    if cluster and m > 2:
        from scipy.cluster import hierarchy  # slow to import

        tree = hierarchy.linkage(1 - matrix[results.model.pairs], "average", optimal_ordering=True)
        order = hierarchy.leaves_list(tree)
    matrix, names = matrix[np.ix_(order, order)], [literal(results.outcomes[j]) for j in order]
    side = float(np.clip(3.5 + 0.1 * m, 4, 12))
    (ax,) = panels(ax, 1, (side + 1, side))
    image, size = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), 10 if m <= 12 else 7
    ax.set_xticks(range(m), names, rotation=90, fontsize=size)
    ax.set_yticks(range(m), names, fontsize=size)
    for (i, j), value in np.ndenumerate(matrix) if m <= _MOST_NUMBERED else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    ax.set_title("Correlation of the effects")
    return ax.figure


def ordination(
    results: JointFitted,
    factors: Sequence[int],
    color: ColumnLike | None,
    arrows: int,
    ax: AxesLike | None,
) -> Figure:
    """A biplot of two factors: the rows' scores, and the longest loadings as arrows."""
    scores, loadings = results.scores, results.loadings.to_numpy()
    rank = loadings.shape[1]
    if rank < 2:
        raise ValueError("An ordination needs two factors. Fit with rank=2, or plot scores.")
    at = biplot.positions(factors, rank, 2)
    points = scores.to_numpy()[:, at]
    tips = loadings[:, at] * np.abs(points).max() / max(np.hypot(*loadings.T[at]).max(), 1e-12)
    shares = (loadings**2).sum(axis=0) / max((loadings**2).sum(), 1e-300)
    labels = [f"Factor {f + 1} ({shares[f]:.0%} of the effects' variance)" for f in at]
    colour = None if color is None else results.model.shared.sample.column(color, "color")
    return biplot.draw(points, tips, results.outcomes, arrows, labels, colour, ax)
