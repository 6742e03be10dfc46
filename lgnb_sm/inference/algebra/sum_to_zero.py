"""The intrinsic autoregression of a map as a proper, sparse one (docs/methods/maps.md)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.effects.intrinsic import Structure
from lgnb_sm.inference.algebra.elimination import Section, plan


def _pseudo_inverse(laplacian: Sparse, part: Array, roots: Array) -> tuple[Array, float]:
    """The diagonal of R⁺, and ln det G⁻¹, where G⁻¹ is R with one added at each part's root.

    In a part of n areas R⁺ = C G C, for the centring matrix C = I - 11' / n.
    """
    size, counts = part.size, np.bincount(part)[part]
    grounded = laplacian + sparse.csr_array((np.ones(roots.size), (roots, roots)), (size, size))
    lower = sparse.tril(grounded, format="coo")
    root = plan(size, lower.row, lower.col, [Section(0, size, None)]).factor(lower.data[None])
    means = root.solve(np.ones((1, size, 1)))[0, :, 0] / counts
    diagonal = root.matrix(root.inverse()).diagonal()
    return diagonal - 2 * means + np.bincount(part, means)[part] / counts, float(root.log_det[0])


def _spanning_forest(weights: Sparse, roots: Array) -> tuple[Array, Array]:
    """Every area but the roots, and its parent: the next on a shortest path to its root."""
    parent = csgraph.dijkstra(
        weights, False, roots, return_predecessors=True, unweighted=True, min_only=True
    )[1]
    children = np.flatnonzero(parent >= 0)
    return children, parent[children]


def scaled(weights: Sparse) -> Structure:
    """B and Q for which B Q⁻¹ B' is R⁺ / g in each connected part, and one on an island.

    R = D - W, and g is the geometric mean of the diagonal of R⁺ in the part. B has a column
    e_child - e_parent for each edge of a spanning tree, and Q = g B'RB. A root has a standard
    normal value, which only an island uses. For a part of n areas, det B'RB = n² det G⁻¹.
    """
    size, part = weights.shape[0], csgraph.connected_components(weights, directed=False)[1]
    counts, roots = np.bincount(part), np.unique(part, return_index=True)[1]
    degrees = weights.sum(axis=1)
    # Each part gets weights of about one, to match what is added at its root.
    unit = counts / np.where(counts > 1, np.bincount(part, degrees), 1)
    laplacian = sparse.diags_array(unit[part]) @ (sparse.diags_array(degrees) - weights)
    variances, log_det = _pseudo_inverse(laplacian, part, roots)
    log_scale = np.bincount(part, np.log(np.where(counts[part] > 1, variances, 1))) / counts

    children, parents = _spanning_forest(weights, roots)
    islands = roots[counts == 1]
    places = np.r_[children, islands, parents], np.r_[children, islands, children]
    signs = np.repeat([1.0, -1.0], [children.size + islands.size, children.size])
    basis = sparse.csr_array((signs, places), (size, size))
    precision = basis.T @ sparse.diags_array(np.exp(log_scale)[part]) @ laplacian @ basis
    precision += sparse.csr_array((np.ones(roots.size), (roots, roots)), (size, size))
    log_det += (counts - 1) @ log_scale + 2 * np.log(counts).sum()
    return Structure(basis, sparse.csr_array(precision), log_det)
