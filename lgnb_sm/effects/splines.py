"""Spline bases and their roughness penalties, for points of about unit size.

See docs/methods/smooths.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from lgnb_sm._numeric import Array, blocks, evenly_spaced, rows_for

#: A thin-plate spline is built on at most so many of the distinct points.
MOST_KNOTS = 2000


@dataclass(frozen=True, eq=False)
class Curves:
    """k piecewise cubics of one variable. ``table`` is (2, knots, k): their values and slopes.

    Beyond the ``knots`` they go on straight, or if ``cyclic`` they repeat.
    """

    knots: Array
    table: Array
    cyclic: bool = False

    @cached_property
    def _spline(self) -> interpolate.PPoly:
        return interpolate.CubicHermiteSpline(self.knots, *self.table)

    def __call__(self, points: Array) -> Array:
        """From (n, 1) to (n, k)."""
        x = points[:, 0]
        if self.cyclic:
            return self._spline(x, extrapolate="periodic")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        found = self._spline(inside)
        beyond = np.flatnonzero(x != inside)
        found[beyond] += (x - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return found


@dataclass(frozen=True, eq=False)
class Surfaces:
    """k thin-plate splines of d variables: [η(‖x - knots‖), monomials(x)] @ ``table``."""

    knots: Array
    table: Array

    def __call__(self, points: Array) -> Array:
        """From (n, d) to (n, k)."""
        found = np.empty((len(points), self.table.shape[1]))
        radial, polynomial = np.split(self.table, [len(self.knots)])
        for at in blocks(len(points), rows_for(len(self.knots))):
            found[at] = _radial(points[at], self.knots) @ radial
        return found + monomials(points) @ polynomial


class Spline(NamedTuple):
    """The row-wise Kronecker product of some ``margins``, with diagonal ``penalties``, (J, k)."""

    margins: list[Curves | Surfaces]
    penalties: Array


def evaluated(margins: list[Curves | Surfaces], points: Array) -> Array:
    """The basis at (n, d) points. A lone margin takes all coordinates; several take one each."""
    pieces = (f(x) for f, x in zip(margins, np.hsplit(points, len(margins)), strict=True))
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), pieces)


def _order(dimension: int) -> int:
    """The order m of the derivatives in a thin-plate penalty: the least with 2m > d + 1."""
    return (dimension + 1) // 2 + 1


def monomials(points: Array) -> Array:
    """Those of degree below m, which a thin-plate penalty leaves free."""
    d = points.shape[1]
    powers = [p for p in product(range(_order(d)), repeat=d) if sum(p) < _order(d)]
    return np.column_stack([np.prod(points**p, axis=1) for p in np.array(powers)])


def _radial(points: Array, knots: Array) -> Array:
    """η(r) up to a positive factor: r² ln r in two dimensions, and r³ in one or three."""
    squares = cdist(points, knots, "sqeuclidean")
    return special.xlogy(squares, squares) if knots.shape[1] == 2 else squares * np.sqrt(squares)


def _turned(spline: interpolate.PPoly, knots: Array, root: Array, cyclic: bool = False) -> Spline:
    """Some curves with the penalty ‖root b‖², turned to its eigenvectors.

    It leaves the straight lines free, or if ``cyclic`` the constants.
    """
    _, values, turn = np.linalg.svd(root)
    free = 1 if cyclic else 2
    penalty = np.append(values[: len(turn) - free] ** 2, np.zeros(free))
    table = np.array([spline(knots), spline(knots, 1)]) @ turn.T
    return Spline([Curves(knots, table, cyclic)], penalty[None])


def thin_plate(distinct: Array, k: int) -> Spline:
    """Wood's (2003) thin-plate regression spline on some distinct points, (m, d).

    With the k largest eigenvalues D of E = η(‖x_i - x_j‖) and their vectors U, the radial
    coefficients are U N b, where N spans the null space of T'U. The penalty is N'DN.
    """
    if distinct.shape[1] == 1 or len(distinct) <= MOST_KNOTS:
        knots = distinct[np.append(evenly_spaced(len(distinct) - 1, MOST_KNOTS - 1), -1)]
    else:  # a regular choice could fall in step with a grid
        knots = np.random.default_rng(0).choice(distinct, MOST_KNOTS, replace=False)
    radial, polynomial = _radial(knots, knots), monomials(knots)
    if len(knots) > 5 * k + 100:
        start = np.random.default_rng(0).standard_normal(len(knots))
        values, vectors = eigsh(radial, k, v0=start, tol=1e-12)
    else:
        values, vectors = np.linalg.eigh(radial)
    top = np.argsort(-np.abs(values))[:k]
    values, vectors, free = values[top], vectors[:, top], polynomial.shape[1]
    null = linalg.qr(vectors.T @ polynomial)[0][:, free:]
    roughness, turn = np.linalg.eigh(null.T * values @ null)
    null = null @ turn / np.sqrt(np.maximum(roughness, 1e-16 * roughness[-1]))
    penalty = 1.0 * (np.arange(k) < k - free)[None]
    if knots.shape[1] > 1:
        table = linalg.block_diag(vectors @ null, np.eye(free))
        return Spline([Surfaces(knots, table)], penalty)
    # In one dimension it is the natural cubic spline through its values at the knots.
    x, gaps = knots[:, 0], knots - knots.T
    heights = np.hstack([radial @ (vectors @ null), polynomial])
    slopes = np.hstack([3 * (gaps * np.abs(gaps)) @ (vectors @ null), 0 * polynomial + [0, 1]])
    return Spline([Curves(x, np.array([heights, slopes]))], penalty)


def _interpolating(knots: Array, values: Array, ends: str) -> Spline:
    """Cubic splines through these values. Their f'' is piecewise linear, so ∫ f''² is exact."""
    spline = interpolate.CubicSpline(knots, values, bc_type=ends)
    second, gaps = spline(knots, 2), np.diff(knots)[:, None]
    middle, half = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0) / 2
    root = np.vstack([middle * np.sqrt(gaps), half * np.sqrt(gaps / 3)])
    return _turned(spline, knots, root, ends == "periodic")


def cubic(distinct: Array, k: int) -> Spline:
    """The natural cubic spline with k knots at the quantiles of some distinct points, (m, 1)."""
    return _interpolating(np.quantile(distinct, np.linspace(0, 1, k)), np.eye(k), "natural")


def cyclic(distinct: Array, k: int) -> Spline:
    """The cubic spline of period one with k knots. The first is at 0, and the last at 1."""
    knots = np.quantile(np.union1d(distinct % 1, [0, 1]), np.linspace(0, 1, k))
    return _interpolating(knots, np.eye(k - 1)[np.arange(k) % (k - 1)], "periodic")


def p_spline(distinct: Array, k: int) -> Spline:
    """k cubic B-splines on even knots, with second differences penalised (Eilers and Marx)."""
    knots = distinct.min() + np.ptp(distinct) * np.arange(-3, k + 1) / (k - 3)
    differences = np.diff(np.eye(k), 2, axis=0)
    return _turned(interpolate.BSpline(knots, np.eye(k), 3), knots[3:-3], differences)


def tensor(margins: list[Spline]) -> Spline:
    """The product of some bases, with a penalty I ⊗ S_j ⊗ I for each (Wood, 2006)."""
    own = [margin.penalties[0] for margin in margins]
    penalties = [
        reduce(np.kron, [s if i == j else np.ones(s.size) for i, s in enumerate(own)])
        for j in range(len(own))
    ]
    return Spline([margin.margins[0] for margin in margins], np.array(penalties))
