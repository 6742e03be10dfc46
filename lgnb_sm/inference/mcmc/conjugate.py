"""The conditional draws that the Gibbs samplers share (docs/methods/published.md)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.priors import ScalePrior

#: Above this r its draw barely moves, and is left to other moves.
LARGEST_R = 1e4
#: Drawing r takes time in proportion to the largest count, so above this it is left to them too.
LARGEST_COUNT = 20_000


def exceedances(y: Array, most: float = LARGEST_COUNT) -> Array | None:
    """The number of counts above 0, 1, 2, and so on; None if one is above ``most``."""
    return None if y.max() > most else y.size - np.bincount(y.astype(np.intp)).cumsum()[:-1]


def draw_tables(rng: np.random.Generator, above: Array, r: Array) -> Array:
    """L = Σ_j Binomial(#{y > j}, r / (r + j)), the sum of the latent counts, for each ``r``."""
    return rng.binomial(above, r[:, None] / (r[:, None] + np.arange(above.size))).sum(axis=1)


def draw_r(
    rng: np.random.Generator,
    prior: ScalePrior,
    r: Array,
    above: Sequence[Array | None],
    softplus_sums: Array,
) -> Array:
    """r ~ Gamma(a + L, h + Σ ln(1 + exp ψ)), given the logits ψ.

    ``r`` and the sums are shaped (chain, outcome). An outcome without ``exceedances`` keeps its r.
    """
    shape, rate = prior.as_gamma(rng, r)
    tables = np.ones(r.shape)
    for j, own in enumerate(above):
        if own is not None:
            tables[:, j] = draw_tables(rng, own, r[:, j])
    new = rng.gamma(shape + tables, 1 / (rate + softplus_sums))
    return np.where([own is None for own in above], r, new)


def triangular_solve(root: Array, vector: Array, transposed: bool = False) -> Array:
    """Substitution with many small lower triangles, which beats a LAPACK call for each."""
    result, size = np.zeros_like(vector), vector.shape[-1]
    matrix = root.mT if transposed else root
    for k in reversed(range(size)) if transposed else range(size):
        known = np.einsum("...i,...i", matrix[..., k, :], result)
        result[..., k] = (vector[..., k] - known) / matrix[..., k, k]
    return result


def draw_normal(rng: np.random.Generator, precision: Array, linear: Array) -> Array:
    """Draws of N(P⁻¹b, P⁻¹), for ``precision`` P (..., k, k) and ``linear`` b (..., k)."""
    root, noise = np.linalg.cholesky(precision), np.asarray(rng.standard_normal(linear.shape))
    if linear.size > linear.shape[-1] ** 3:  # many small matrices
        return triangular_solve(root, triangular_solve(root, linear) + noise, True)
    return np.linalg.solve(precision, linear[..., None] + root @ noise[..., None])[..., 0]
