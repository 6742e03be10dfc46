"""Polya-Gamma variables, for any positive shape and any tilt."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from lgnb_sm._numeric import Array

_TERMS = 10
# polyagamma's Devroye sampler is exact for whole shapes, at a cost in proportion to the shape.
# Its other samplers are biased, and so is that one at tilts in the hundreds.
_LARGEST_SHAPE, _LARGEST_TILT = 8, 50.0


def unit_mean(z: Array) -> Array:
    """The mean of PG(1, z)."""
    z = np.maximum(np.abs(z), 1e-8)
    return np.tanh(z / 2) / (2 * z)


def unit_variance(z: Array) -> Array:
    """The variance of PG(1, z)."""
    wide, square = np.maximum(np.abs(z), 0.05), z * z
    tanh = np.tanh(wide / 2)
    exact = (2 * tanh - wide * (1 - tanh * tanh)) / (4 * wide**3)
    return np.where(square < 0.0025, 1 / 24 - square / 120 + 17 * square * square / 13440, exact)


def _series(rng: np.random.Generator, h: Array, z: Array) -> Array:
    """The first terms of the gamma series of PG(h, z), and one gamma for the rest.

    That last gamma has the mean and variance of the terms it replaces.
    """
    poles = 2 * (np.pi * (np.arange(_TERMS) + 0.5)) ** 2
    weights = 1 / np.add.outer(poles, z * z / 2)
    head = (weights * rng.standard_gamma(h, weights.shape)).sum(axis=0)
    mean = unit_mean(z) - weights.sum(axis=0)
    scale = (unit_variance(z) - (weights * weights).sum(axis=0)) / mean
    return head + scale * rng.standard_gamma(h * mean / scale)


@functools.cache
def _devroye() -> Callable[..., Array] | None:
    """polyagamma's exact sampler, if that package is installed."""
    try:
        from polyagamma import random_polyagamma
    except ImportError:
        return None
    return functools.partial(random_polyagamma, method="devroye")


def draw(rng: np.random.Generator, h: Array, z: Array) -> Array:
    """Draw PG(h, z), which is additive in ``h``.

    polyagamma draws the whole part of a small shape, and the series draws what is left; without
    polyagamma, the series draws all. An infinite tilt gives its limit, zero, and NaN gives NaN.
    """
    devroye = _devroye()
    h, z = np.broadcast_arrays(h, np.abs(z))
    exact = (h >= 1) & (h < _LARGEST_SHAPE + 1) & (z <= _LARGEST_TILT) & (devroye is not None)
    rest, omega = np.where(exact, h % 1, h), np.where(np.isnan(z), np.nan, 0.0)
    if devroye and exact.any():
        omega[exact] = devroye(np.floor(h[exact]), z[exact], random_state=rng)
    left = (rest != 0) & np.isfinite(z)
    omega[left] += _series(rng, rest[left], z[left])
    return omega
