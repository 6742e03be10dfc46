"""Spatial weights that fall with distance."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse, spatial

from lgnb_sm._numeric import Array, blocks, quiet

_EARTH_KM = 6371.0088
_KERNELS = ("inverse", "exponential", "gaussian")
_ALL_PAIRS_UP_TO = 2000
MOST_PAIRS = 20_000_000


def _points(coordinates: Any, lonlat: bool) -> tuple[Array, list[Any]]:
    """Points in which straight-line distance is monotone in the true one, and their labels."""
    try:
        points = np.asarray(coordinates, float)
    except (TypeError, ValueError):
        raise ValueError("The coordinates must be two columns of numbers.") from None
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise ValueError(f"The coordinates need two columns and several rows, not {points.shape}.")
    index = getattr(coordinates, "index", None)
    labels = list(range(len(points))) if index is None or callable(index) else list(index)
    bad = ~np.isfinite(points).all(axis=1) | (lonlat & (np.abs(points) > (360, 90)).any(axis=1))
    if bad.any():
        raise ValueError(
            f"The coordinates of {[labels[i] for i in np.flatnonzero(bad)[:5]]} are missing or out "
            "of range. With lonlat=True, give longitude and then latitude, in degrees."
        )
    if lonlat:
        lon, lat = np.radians(points).T
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    return points, labels


def _refuse_coincident(first: Array, labels: list[Any]) -> None:
    """``first`` gives, for each point, the first one in the same place."""
    if (later := np.flatnonzero(first != np.arange(first.size))).size:
        sizes = np.bincount(first)
        pairs = "; ".join(f"{labels[first[j]]!r} and {labels[j]!r}" for j in later[:5])
        raise ValueError(
            f"{sizes @ (sizes - 1) // 2} pair(s) of points are coincident: {pairs}. Give each "
            "area one point, and match several rows to it with area=."
        )


def _too_many_pairs(tree: spatial.KDTree, reach: float) -> bool:
    """Counting stops at the limit, so the time does not grow with the excess."""
    links = 0
    for span in blocks(tree.n, MOST_PAIRS // tree.n):
        points = tree.data[tree.indices[span]]
        links += (tree.query_ball_point(points, reach, return_length=True) - 1).sum()
        if links > 2 * MOST_PAIRS:
            return True
    return False


@quiet
def distance_weights(
    coordinates: Any,
    kernel: str = "inverse",
    *,
    cutoff: float | None = None,
    bandwidth: float | None = None,
    power: float = 1.0,
    lonlat: bool = False,
) -> Any:
    """A sparse, symmetric weight matrix, in the order of the points.

    Parameters
    ----------
    coordinates : array_like
        Two columns: x and y, or with ``lonlat`` longitude and latitude in degrees.
    kernel : {"inverse", "exponential", "gaussian"}
        ``d**-power``, ``exp(-d / bandwidth)`` or ``exp(-(d / bandwidth)**2 / 2)``.
    cutoff : float, optional
        Points further apart are not neighbours. Above 2,000 points the default is the smallest
        distance that leaves 99% of them with four neighbours; below, there is no cut-off.
        At most 20 million pairs of points may be neighbours.
    bandwidth : float, optional
        By default, the mean distance to the nearest other point.
    lonlat : bool
        Use great-circle distances, in kilometres.

    Examples
    --------
    >>> distance_weights([[0, 0], [0, 2], [0, 6]], cutoff=5).toarray()[1].tolist()
    [0.5, 0.0, 0.25]
    """
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, _KERNELS))}, not {kernel!r}.")
    for name, value in (("cutoff", cutoff), ("bandwidth", bandwidth), ("power", power)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive, not {value!r}.")
    points, labels = _points(coordinates, lonlat)

    def along_surface(chord: Any) -> Any:
        return 2 * _EARTH_KM * np.arcsin(np.minimum(chord / 2, 1)) if lonlat else chord

    # A tree cannot split equal points, so they are found first.
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    _refuse_coincident(first[place.ravel()], labels)
    tree, own = spatial.KDTree(points), np.arange(len(points))
    nearest, who = tree.query(points, k=5)
    _refuse_coincident(np.where(nearest <= 1e-12 * lonlat, who, own[:, None]).min(axis=1), labels)
    if cutoff is None:
        reach = np.quantile(nearest[:, 4], 0.99) if len(points) > _ALL_PAIRS_UP_TO else np.inf
    else:
        reach = 2 * np.sin(min(cutoff / _EARTH_KM, np.pi) / 2) if lonlat else cutoff
    if _too_many_pairs(tree, reach):
        enough = along_surface(np.quantile(nearest[:, 4], 0.99))
        raise ValueError(
            f"Over {MOST_PAIRS:,} pairs of these {len(points):,} points are within "
            f"{along_surface(reach):.3g} of each other, which is the limit on neighbours. Pass a "
            f"smaller cutoff=, in {'kilometres' if lonlat else 'the units of the coordinates'}: "
            f"{enough:.3g} leaves 99% of the points with four neighbours."
        )
    i, j = tree.query_pairs(reach * (1 + 1e-12), output_type="ndarray").T
    distance = along_surface(np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in points.T)))
    scaled = distance / (bandwidth or along_surface(nearest[:, 1]).mean())
    if kernel == "inverse":
        values = distance**-power
    else:
        values = np.exp(-scaled if kernel == "exponential" else -(scaled**2) / 2)
    upper = sparse.csr_array((values, (i, j)), shape=(len(points),) * 2)
    return upper + upper.T
