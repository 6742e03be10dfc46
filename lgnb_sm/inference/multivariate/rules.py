"""Rules for the expectation of a function of several standard normal variables."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, normal_quadrature

#: Gauss-Hermite nodes along each axis, by dimension and then by level.
_NODES = {1: (15, 31, 61, 121, 241), 2: (7, 13, 23, 41, 71), 3: (5, 8, 12, 18, 26)}
_DRAWS = (64, 256, 1024, 4096, 16384)
LEVELS = len(_DRAWS)


class Rule(NamedTuple):
    """``log_weights`` are those of an integral over space: the normal density is divided out."""

    nodes: Array  # (dimension, node)
    log_weights: Array
    sampled: bool


def _product(dimension: int, level: int) -> tuple[Array, Array]:
    """A Gauss-Hermite grid, without its corners."""
    line, mass = normal_quadrature(_NODES[dimension][level])
    at = np.indices((line.size,) * dimension).reshape(dimension, -1)
    weights = mass[at].prod(axis=0)
    kept = weights > (0 if dimension == 1 else 10.0 ** (-6 - 5 * level))
    return line[at[:, kept]], weights[kept]


def _sample(dimension: int, level: int) -> tuple[Array, Array]:
    """Importance sampling from a wider normal, by Sobol points and their mirror images.

    The points are adjusted to give the first three moments exactly.
    """
    from scipy.stats import qmc

    half = max(_DRAWS[level] // 2, 2 ** int(np.ceil(np.log2(4 * dimension)) + level))
    uniform = qmc.Sobol(dimension, seed=level).random(half)
    points, wider = special.ndtri(np.clip(uniform, 1e-9, 1 - 1e-9)).T, 1 + 0.4 / dimension**0.5
    points = np.hstack([points, -points])
    weights = special.softmax((points**2).sum(axis=0) * (1 - wider**2) / 2)
    return np.linalg.solve(np.linalg.cholesky(points * weights @ points.T), points), weights


@functools.cache
def rule(dimension: int, level: int) -> Rule:
    """Quadrature in up to three dimensions, and importance sampling above."""
    sampled = dimension not in _NODES
    nodes, weights = (_sample if sampled else _product)(dimension, level)
    return Rule(nodes, np.log(weights / weights.sum()) + (nodes**2).sum(axis=0) / 2, sampled)


@functools.cache
def rotations(dimension: int) -> Array:
    """Fixed random rotations. Rows take turns with them, so that their errors cancel."""
    normal = np.random.default_rng(0).standard_normal((509, dimension, dimension))
    turn, triangle = np.linalg.qr(normal)
    return turn * np.sign(np.diagonal(triangle, 0, 1, 2))[:, None, :]
