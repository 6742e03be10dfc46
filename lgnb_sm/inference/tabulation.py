"""Replace many rows by interpolation on a small table of (count, log-mean) pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks

STEP = 0.125
_STENCIL = np.arange(-2, 4)
# Row j holds the polynomial, constant first, that is one at stencil point j and zero at the rest.
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T


class InterpolationTable(NamedTuple):
    """Any smooth function of a row is a combination of its values on six table entries."""

    y: Array
    eta: Array
    first: Array  # each row's first entry; the next five follow it
    fraction: Array

    @classmethod
    def build(
        cls, y: Array, eta: Array, most: int, step: float = STEP
    ) -> InterpolationTable | None:
        """The table for these rows, or None if it would have more than ``most`` entries."""
        low = np.floor(eta.min() / step)
        span = np.floor(eta.max() / step) - low + _STENCIL.size
        if not (y.max() + 1) * span < 2e7:
            return None
        key, fraction = np.empty(eta.shape, np.intp), eta / step
        pieces = [(..., rows) for rows in blocks(y.size, 8 * BLOCK)]
        for rows in pieces:
            cell = np.floor(fraction[rows])
            fraction[rows] -= cell
            key[rows] = y[rows] * span + (cell - low)
        used = np.convolve(np.bincount(key.ravel()) > 0, np.ones(_STENCIL.size)) > 0
        entries = np.flatnonzero(used)
        if entries.size > most:
            return None
        places = used.cumsum() - 1
        for rows in pieces:
            key[rows] = places[key[rows]]
        return cls(entries // span, (entries % span + low + _STENCIL[0]) * step, key, fraction)

    @staticmethod
    def cell_start(first: Array) -> Array:
        """The entry that a row with this first entry lies on when its fraction is zero."""
        return first - _STENCIL[0]

    @staticmethod
    def polynomials(values: Array, first: Array) -> Array:
        """A function in some cells, as coefficients of the powers of the fraction."""
        return values[..., first[:, None] + np.arange(_STENCIL.size)] @ _LAGRANGE

    def interpolate(self, values: Array) -> Array:
        """A function at the rows, from its values on the table."""
        windows = np.lib.stride_tricks.sliding_window_view(values, _STENCIL.size)
        total = np.zeros(self.fraction.shape)
        for coefficient in (_LAGRANGE.T @ windows.T)[::-1]:
            total *= self.fraction
            total += coefficient.take(self.first)
        return total

    def gather(self, weights: Array) -> Array:
        """Weights on the table that give the same weighted sum as ``weights`` on the rows."""
        length, term = self.y.size - _STENCIL.size + 1, np.broadcast_to(weights, self.first.shape)
        moments = []
        for _ in _STENCIL:
            moments.append(np.bincount(self.first.ravel(), term.ravel(), length))
            term = term * self.fraction
        total = np.zeros(self.y.size)
        for j, share in enumerate(_LAGRANGE @ np.array(moments)):
            total[j : j + length] += share
        return total
