"""Multilinear interpolation of a dear function, whose values on a lattice are kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from lgnb_sm._numeric import Array

#: The numbers that are kept, before all are forgotten.
_KEPT_NUMBERS = 2e7


class Lattice:
    """f(x) ≈ Σ_n f(n) Π_j (1 - |x_j - n_j|), over the corners n of the unit cell around x.

    ``function`` takes some corners, shaped (corner, k), and gives an array for each.
    """

    def __init__(self, function: Callable[[Array], Iterable[Array]]) -> None:
        self._function = function
        self._known: dict[tuple[float, ...], Array] = {}

    def around(self, x: Array) -> tuple[Array, Array]:
        """For points (point, k): the weights (point, corner), and f at each corner that is used."""
        below = np.floor(x)
        steps = np.array(list(product((0, 1), repeat=x.shape[1])))[:, None]
        shares = np.abs(1 - steps - (x - below)).prod(axis=-1)
        corners = list(map(tuple, (below + steps).reshape(shares.size, -1).tolist()))
        column = {corner: j for j, corner in enumerate(dict.fromkeys(corners))}
        weights = np.zeros((len(x), len(column)))
        weights[np.arange(shares.size) % len(x), [column[own] for own in corners]] = shares.ravel()
        if missing := [corner for corner in column if corner not in self._known]:
            self._known.update(zip(missing, self._function(np.array(missing)), strict=True))
        values = np.array([self._known[corner] for corner in column])
        if len(self._known) * values[0].size > _KEPT_NUMBERS:
            self._known = dict(zip(column, values, strict=True))
        return weights, values
