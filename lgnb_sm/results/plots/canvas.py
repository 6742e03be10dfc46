"""What every plot shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lgnb_sm._numeric import Array

if TYPE_CHECKING:
    from matplotlib import figure
    from matplotlib.axes import Axes

#: The axes to draw on: one for each panel. Matplotlib is optional, so they are named in quotes.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | Mapping[str, Axes] | Array"
Figure: TypeAlias = "figure.Figure"
FILL, LINE, GUIDE = "#9db8d2", "#b2182b", "0.35"


def panels(
    ax: AxesLike | None,
    count: int,
    size: tuple[float, float],
    columns: int | None = None,
    **options: Any,
) -> list[Any]:  # Matplotlib's own types would refuse a dict of styles
    """The axes of a plot's ``count`` panels, row by row: the caller's ``ax``, or a new figure's.

    ``size``, ``columns`` and the options of ``pyplot.subplots`` shape only a new figure.
    """
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    if ax is not None:
        given = list(np.array(list(ax.values()) if isinstance(ax, dict) else ax).flat)
        for other in (one for one in given if not isinstance(one, Axes)):
            raise TypeError(
                f"ax must be Matplotlib axes, or a list or array of them, not a "
                f"{type(other).__name__}. Make them with fig, ax = plt.subplots(1, {count})."
            )
        if len(given) != count:
            raise ValueError(
                f"This plot has {count} panel(s), and ax has {len(given)} axes. Make them with "
                f"fig, ax = plt.subplots(1, {count}), or leave ax out."
            )
        return given
    from matplotlib import pyplot

    columns = columns or count
    rows = -(-count // columns)
    _, grid = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def literal(name: str) -> str:
    """Stop Matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")
