"""An effect's own distribution, before any row is seen: its variances, and draws from it."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, Sparse, blocks, rows_for
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.algebra.elimination import Section, plan


def _pattern(effect: Effect) -> Cholesky:
    rows, columns = (np.append(np.arange(effect.size), end) for end in effect.links)
    return plan(effect.size, rows, columns, [Section(0, effect.size, None)])


def variances(effect: Effect, theta: Array) -> Array:
    """Each level's variance at unit scale, for each row of ``theta``."""
    if (known := effect.marginal_variance(theta)) is not None:
        return known
    pattern = _pattern(effect)
    factors = (pattern.factor(effect.precision(row[None])[0]) for row in theta)
    return np.array([root.inverse()[: effect.size] for root in factors])


def row_variances(effect: Effect, theta: Array, z: Sparse) -> Array:
    """The diagonal of Z Λ Q⁻¹ Λ' Z', shaped (draw, row), for each row of ``theta``."""
    pattern, found = _pattern(effect), np.empty((len(theta), z.shape[0]))
    for own, variance in zip(theta, found, strict=True):
        root = pattern.factor(effect.precision(own[None])[0])
        for rows in blocks(z.shape[0], rows_for(z.shape[1])):
            loaded = z[rows].toarray().reshape(-1, effect.size, effect.width) @ effect.loading(own)
            half = root.forward(loaded.swapaxes(0, 1).reshape(1, effect.size, -1))[0]
            variance[rows] = np.square(half).reshape(effect.size, len(loaded), -1).sum(axis=(0, 2))
    return found


def draw(rng: np.random.Generator, effect: Effect, theta: Array) -> Array:
    """New values, shaped (draw, level, value), for each row of ``theta``."""
    normals = rng.standard_normal((len(theta), effect.size, effect.width))
    standard = _pattern(effect).factor(effect.precision(theta)[0]).backward(normals)
    return standard @ effect.loading(theta).swapaxes(1, 2)
