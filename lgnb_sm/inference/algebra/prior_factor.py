"""An effect's own distribution, before any row is seen: its variances, and draws from it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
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
    """The diagonal of Z Λ Q⁻¹ Λ' Z', shaped (draw, row), for each row of ``theta``.

    Only the entries of Q⁻¹ at levels that share a row are computed, once for each distinct shape.
    """
    width, found = effect.width, np.zeros((len(theta), z.shape[0]))
    by_value = [z[:, j::width] for j in range(width)]
    used = sum(map(abs, by_value[1:]), abs(by_value[0]))
    rows, columns = (np.append(np.arange(effect.size), end) for end in effect.links)
    listed = sparse.csr_array((np.ones(rows.size), (rows, columns)), (effect.size,) * 2)
    i, j = sparse.tril(listed + listed.T + used.T @ used).nonzero()
    pattern = plan(effect.size, i, j, [Section(0, effect.size, None)])
    shapes = theta.copy()
    shapes[:, effect.scales] = 1
    shapes, like = np.unique(shapes, axis=0, return_inverse=True)
    for number, shape in enumerate(shapes):
        entries, draws = effect.value_precision(shape[None])[0][0], like.ravel() == number
        loading = effect.loading(theta[draws])
        for k in range(width):
            half = sparse.csr_array((entries[k::width], (rows, columns)), listed.shape)
            whole = half + half.T - sparse.diags_array(half.diagonal())
            covariance = pattern.matrix(pattern.factor(whole[i, j][None]).inverse())
            for a, b in np.ndindex(width, width):
                if (factor := loading[:, a, k] * loading[:, b, k]).any():
                    diagonal = (by_value[a] @ covariance * by_value[b]).sum(axis=1)
                    found[draws] += np.outer(factor, diagonal)
    return found


def draw(rng: np.random.Generator, effect: Effect, theta: Array) -> Array:
    """New values, shaped (draw, level, value), for each row of ``theta``."""
    standard = rng.standard_normal((len(theta), effect.size, effect.width))
    pattern, entries = _pattern(effect), effect.value_precision(theta)[0]
    for j in range(effect.width):
        root = pattern.factor(entries[:, j :: effect.width])
        standard[..., j : j + 1] = root.backward(standard[..., j : j + 1])
    return standard @ effect.loading(theta).swapaxes(1, 2)
