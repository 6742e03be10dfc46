"""Plots of how several outcomes go together. Each returns a Matplotlib figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lgnb_sm._numeric import evenly_spaced
from lgnb_sm._typing import ColumnLike
from lgnb_sm.inputs import columns
from lgnb_sm.results.multivariate.fitted import JointFitted
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NUMBERED, _MOST_POINTS = 8, 5000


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
    if len(set(factors)) != 2 or not set(factors) <= set(range(1, rank + 1)):
        raise ValueError(f"factors must be two different numbers from 1 to {rank}, not {factors}.")
    at, shown = [f - 1 for f in factors], evenly_spaced(len(scores), _MOST_POINTS)
    points, tips = scores.to_numpy()[shown][:, at], loadings[:, at]
    style: dict[str, Any] = {"color": FILL}
    if color is not None:
        origin = results.model.shared.sample.origin
        if isinstance(color, str) and origin and origin.frame is not None:
            color = columns.column_of(origin.frame, color, "color")[origin.keep]
        series = columns.aligned(color, "color", scores.index, scores)
        style = {"c": columns.numbers(series, "color")[shown], "cmap": "viridis"}
    (ax,) = panels(ax, 1, (6.4, 5.4))
    dots = ax.scatter(*points.T, s=22, edgecolor="white", linewidth=0.4, **style)
    if color is not None:
        ax.figure.colorbar(dots, ax=ax, shrink=0.8, label=literal(str(series.name or "")))
    lengths = np.linalg.norm(tips, axis=1)
    tips = tips * np.abs(points).max() / max(lengths.max(), 1e-12)
    for j in np.argsort(-lengths)[:arrows]:
        ax.annotate("", tips[j], (0, 0), arrowprops={"arrowstyle": "->", "color": LINE, "lw": 0.8})
        side = "left" if tips[j, 0] > 0 else "right"
        ax.text(
            *tips[j], literal(results.outcomes[j]), color=LINE, fontsize=8, ha=side, va="center"
        )
        ax.update_datalim([1.25 * tips[j]])
    ax.autoscale_view()
    ax.axhline(0, color=GUIDE, linewidth=0.5)
    ax.axvline(0, color=GUIDE, linewidth=0.5)
    shares = (loadings**2).sum(axis=0) / max((loadings**2).sum(), 1e-300)
    labels = [f"Factor {f + 1} ({shares[f]:.0%} of the effects' variance)" for f in at]
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Rows, and the outcomes' loadings")
    ax.set_aspect("equal", "datalim")
    return ax.figure
