"""A costly function of the log-mean alone, on many rows, from its Chebyshev series."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.jets import Jet

_CELL = 0.5  # the width in the log-mean that one series covers
_NODES = chebyshev.chebpts1(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1)).T
_ROUNDING = 1e-12  # what the last two coefficients may be, beside the values


@lru_cache(16)
def _series(
    function: Callable[..., Jet], given: tuple[Hashable, ...], first: int, cells: int
) -> Jet:
    """Coefficients shaped (..., cell, degree). They are NaN where the value's has not converged.

    Every block of rows asks for the same ones, so they are kept.
    """
    eta = (first + np.arange(cells)[:, None] + (_NODES + 1) / 2) * _CELL
    at_nodes = function(eta.ravel(), *given)
    found = jets.mapped(lambda x: x.reshape(x.shape[:-1] + eta.shape) @ _TO_SERIES, at_nodes)
    sizes = np.abs(found.value)
    found.value[~(sizes[:, -2:].sum(axis=1) < _ROUNDING * (1 + sizes[:, 0]))] = np.nan
    return found


def interpolated(function: Callable[..., Jet], eta: Array, *given: Hashable) -> Jet:
    """``function(eta, *given)``, to rounding error, for ``eta`` of shape (n,).

    The function is called on the rows themselves if they are few, and where its series fails.
    """
    position = eta / _CELL
    first = np.floor(position.min(initial=np.inf))
    cells = np.floor(position.max(initial=-np.inf)) - first + 1
    if not 0 < 2 * cells * _NODES.size < eta.size:
        return function(eta, *given)
    cell, fraction = (whole := np.floor(position)) - first, position - whole
    size, series = _NODES.size, _series(function, given, int(first), int(cells))
    places = (size * cell.astype(np.int32))[:, None] + np.arange(size, dtype=np.int32)
    polynomials = chebyshev.chebvander(2 * fraction - 1, size - 1)
    basis = sparse.csr_array(
        (polynomials.ravel(), places.ravel(), np.arange(0, places.size + 1, size, dtype=np.int32)),
        (eta.size, series.value.size),
    )
    found = jets.mapped(
        lambda x: (basis @ x.reshape(-1, series.value.size).T).T.reshape(*x.shape[:-2], eta.size),
        series,
    )
    if (rows := np.flatnonzero(np.isnan(found.value))).size:
        jets.put(found, rows, function(eta[rows], *given))
    return found
