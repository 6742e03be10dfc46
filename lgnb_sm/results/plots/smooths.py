"""Plots of smooths."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial, stats

from lgnb_sm._numeric import Array, equal_tailed, evenly_spaced
from lgnb_sm.inputs.effects.smooths import Smooth
from lgnb_sm.results.plots.canvas import FILL, GUIDE, LINE, AxesLike, Figure, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE, _SIDE, _MOST_MARKS = 200, 50, 2000  # points
_TOO_FAR = 0.1  # a surface is blank at this share of the axes from any row


class EstimatedSmooth(NamedTuple):
    """A smooth with its ``values``, (draw, width), and a root of their covariance."""

    title: str
    smooth: Smooth
    values: Array
    deviations: Array


def _seen(smooth: Smooth) -> Array:
    """The covariates of the rows that the smooth applies to."""
    by = smooth.multiplier
    return smooth.points if by is None else smooth.points[by[:, 0] != 0]


def _shown(smooth: Smooth, j: int, x: Array) -> Array:
    """Values of covariate j, for an axis."""
    return pd.to_datetime(x, unit="D").to_numpy() if smooth.dated[j] else x


def _curve(one: EstimatedSmooth, alpha: float, ax: Axes) -> None:
    """A smooth of one covariate, with a pointwise band and a rug.

    At the basis row b the band is from the quantiles of the draws, or else b'û ± z √(b'Vb).
    """
    smooth, seen = one.smooth, np.unique(_seen(one.smooth))
    grid = np.linspace(seen[0], seen[-1], _CURVE)
    basis, x = smooth.basis(grid[:, None]), _shown(smooth, 0, grid)
    middle = basis @ one.values.mean(axis=0)
    if len(one.values) > 1:
        low, high = equal_tailed(one.values @ basis.T, alpha).T
    else:
        variances = np.vecdot(basis @ (one.deviations.T @ one.deviations), basis)
        half = stats.norm.isf(alpha / 2) * np.sqrt(np.maximum(variances, 0))
        low, high = middle - half, middle + half
    ax.fill_between(x, low, high, color=FILL, linewidth=0)
    ax.plot(x, middle, color=LINE)
    rug = _shown(smooth, 0, seen[evenly_spaced(seen.size, _MOST_MARKS)])
    ax.vlines(rug, 0, 0.03, GUIDE, linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.set_ylabel(f"Effect, with {100 * (1 - alpha):g}% band")


def _surface(one: EstimatedSmooth, ax: Axes) -> None:
    """Filled contours of a smooth of two covariates. A third is held at its median."""
    smooth, seen = one.smooth, _seen(one.smooth)
    low, span = smooth.points.min(axis=0)[:2], np.ptp(smooth.points, axis=0)[:2]
    side = np.linspace(0, 1, _SIDE)
    unit = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    held = np.median(seen[:, 2:], axis=0)
    grid = np.hstack([low + span * unit, np.tile(held, (len(unit), 1))])
    far = spatial.KDTree((seen[:, :2] - low) / span).query(unit)[0] > _TOO_FAR
    heights = np.ma.array(smooth.basis(grid) @ one.values.mean(axis=0), mask=far)
    axes = [_shown(smooth, j, low[j] + span[j] * side) for j in (0, 1)]
    reach = max(np.abs(heights).max(), 1e-9)
    filled = ax.contourf(*axes, heights.reshape(_SIDE, -1), cmap="RdBu_r", vmin=-reach, vmax=reach)
    marks = seen[evenly_spaced(len(seen), _MOST_MARKS)]
    ax.plot(*(_shown(smooth, j, marks[:, j]) for j in (0, 1)), ".", color=GUIDE, markersize=2)
    label = f"Effect at the median {literal(smooth.covariates[-1])}" if held.size else "Effect"
    ax.figure.colorbar(filled, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    ax.set_ylabel(literal(smooth.covariates[1]))


def draw(smooths: list[EstimatedSmooth], alpha: float, ax: AxesLike | None) -> Figure:
    """A panel for each smooth."""
    columns = 2 if len(smooths) == 4 else min(len(smooths), 3)
    size = 0.6 + 4.2 * columns, 3.4 * -(-len(smooths) // columns)
    axes = panels(ax, len(smooths), size, columns)
    for one, own in zip(smooths, axes, strict=True):
        if len(one.smooth.covariates) == 1:
            _curve(one, alpha, own)
        else:
            _surface(one, own)
        own.set(title=literal(one.title), xlabel=literal(one.smooth.covariates[0]))
        if one.smooth.dated[0]:
            own.tick_params(axis="x", labelrotation=45)
    return axes[0].figure
