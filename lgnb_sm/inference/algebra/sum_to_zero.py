"""The intrinsic autoregression of a map as a proper, sparse one (docs/methods/maps.md)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.effects.intrinsic import Structure
from lgnb_sm.inference.algebra.elimination import Section, plan

_SMALLEST_PIECE = 100  # areas, whose sums lose at most four digits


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


def _differences(weights: Sparse, roots: Array) -> tuple[Sparse, float]:
    """A column for each edge of a spanning forest, and ln det of their scaling.

    It is e_child - e_parent. A vector's coefficient there is its sum over the child's subtree,
    and large sums would drown differences between neighbours in rounding. So the trees are cut
    into pieces of about m = √n areas, and a cut edge gets m times the difference of its two
    pieces' means. But for those factors m, that is a change of basis with determinant one.
    """
    size = weights.shape[0]
    depth, parent, _ = csgraph.dijkstra(
        weights, False, roots, return_predecessors=True, unweighted=True, min_only=True
    )
    children = np.argsort(depth, kind="stable")[roots.size :]
    m, below, piece = max(np.sqrt(size), _SMALLEST_PIECE), np.ones(size), np.arange(size)
    for child in children[::-1]:
        below[parent[child]] += below[child] * (below[child] < m)
    for child in children[below[children] < m]:
        piece[child] = piece[parent[child]]

    def edges(ends: Array, others: Array) -> Sparse:
        places = np.append(ends, others), np.tile(ends, 2)
        return sparse.csr_array((np.repeat([1.0, -1.0], ends.size), places), (size, size))

    cut, kept = children[below[children] >= m], children[below[children] < m]
    means = sparse.csr_array((m / below[piece], (np.arange(size), piece)), (size, size))
    return edges(kept, parent[kept]) + means @ edges(cut, piece[parent[cut]]), cut.size * np.log(m)


def scaled(weights: Sparse) -> Structure:
    """B and Q for which B Q⁻¹ B' is R⁺ / g in each connected part, and one on an island.

    R = D - W, and g is the geometric mean of the diagonal of R⁺ in the part. B spans the vectors
    that sum to zero, and Q = g B'RB. A root has a standard normal value, which only an island
    uses. For a part of n areas and the plain edges of a tree, det B'RB = n² det G⁻¹.
    """
    size, part = weights.shape[0], csgraph.connected_components(weights, directed=False)[1]
    counts, roots = np.bincount(part), np.unique(part, return_index=True)[1]
    degrees = weights.sum(axis=1)
    # Each part gets weights of about one, to match what is added at its root.
    unit = counts / np.where(counts > 1, np.bincount(part, degrees), 1)
    laplacian = sparse.diags_array(unit[part]) @ (sparse.diags_array(degrees) - weights)
    variances, log_det = _pseudo_inverse(laplacian, part, roots)
    log_scale = np.bincount(part, np.log(np.where(counts[part] > 1, variances, 1))) / counts

    basis, log_stretch = _differences(weights, roots)
    basis += sparse.diags_array(1.0 * (counts[part] == 1))
    precision = basis.T @ sparse.diags_array(np.exp(log_scale)[part]) @ laplacian @ basis
    precision += sparse.csr_array((np.ones(roots.size), (roots, roots)), (size, size))
    log_det += (counts - 1) @ log_scale + 2 * (np.log(counts).sum() + log_stretch)
    return Structure(sparse.csr_array(basis), sparse.csr_array(precision), log_det)
