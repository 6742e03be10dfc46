"""Vecchia's approximation: each place depends only on its nearest few among those before it."""

from __future__ import annotations

import heapq
from collections.abc import Callable

import numpy as np
from scipy import spatial

from lgnb_sm._numeric import Array, blocks

#: From distances to correlations.
Correlation = Callable[[Array], Array]

_NUMBERS = 2**17  # in one block of small matrices


def coarse_to_fine(points: Array) -> Array:
    """An order in which each point is the farthest from all before it."""
    tree, first = spatial.KDTree(points), int(np.square(points).sum(axis=1).argmin())
    reach = np.linalg.norm(points - points[first], axis=1)
    heap = sorted((-far, j) for j, far in enumerate(reach.tolist()) if j != first)
    order = [first]
    while heap:
        key, j = heapq.heappop(heap)
        if -key > reach[j]:
            heapq.heappush(heap, (-float(reach[j]), j))
            continue
        order.append(j)
        near = np.array(tree.query_ball_point(points[j], -key))
        reach[near] = np.minimum(reach[near], np.linalg.norm(points[near] - points[j], axis=1))
    return np.array(order)


def nearest_before(points: Array, count: int, start: int = 0) -> Array:
    """For each point from ``start`` on, the nearest earlier ones; -1 where there are too few."""
    found, at = np.full((len(points), count), -1), max(start, 1)
    while at < len(points):
        stop = min(at + at // 2 + 1, len(points))
        tree, left, asked = spatial.KDTree(points[:stop]), np.arange(at, stop), 2 * count
        while left.size:
            near = tree.query(points[left], range(1, min(asked, stop) + 1))[1]
            later = near >= left[:, None]
            chosen = np.argsort(later, axis=1, kind="stable")[:, :count]
            near = np.take_along_axis(np.where(later, -1, near), chosen, axis=1)
            found[left, : near.shape[1]] = near
            left, asked = left[(near >= 0).sum(axis=1) < np.minimum(left, count)], 2 * asked
        at = stop
    return found[start:]


class Regressions:
    """Each of the points ``targets`` on its row of ``neighbours``, in which -1 stands for none.

    Nearby targets share most pairs of points, so each pair's correlation is computed once.
    """

    def __init__(self, points: Array, targets: Array, neighbours: Array) -> None:
        self.size, self.targets, self.neighbours = len(points), targets, neighbours
        sets = np.column_stack([neighbours, targets]).astype(np.int64)
        self._lower = i, j = np.tril_indices(sets.shape[1], -1)
        low = np.minimum(sets[:, i], sets[:, j])
        keys = np.where(low < 0, -1, np.maximum(sets[:, i], sets[:, j]) * self.size + low)
        distinct, pair = np.unique(np.append(-1, keys), return_inverse=True)
        #: The pairs of points that share a regression.
        self.pairs = np.divmod(distinct[1:], self.size)
        self._distances = np.linalg.norm(points[self.pairs[0]] - points[self.pairs[1]], axis=1)
        self._pair = pair[1:].reshape(keys.shape).astype(np.int32)  # from 1, as 0 is none

    def solve(self, correlation: Correlation) -> tuple[Array, Array]:
        """The weights of the neighbours, and the variance that each target has left."""
        count, m = self.neighbours.shape
        table, weights = np.append(0, correlation(self._distances)), np.empty((count, m))
        variance, (i, j) = np.empty(count), self._lower
        for span in blocks(count, max(_NUMBERS // m**2, 256)):
            # Cholesky's method on all of a block's matrices at once, which lie along the last axis.
            root = np.ones((m + 1, m + 1, span.stop - span.start))
            root[i, j] = table.take(self._pair[span].T)
            for k in range(m + 1):
                root[k:, k] -= np.einsum("ijb,jb->ib", root[k:, :k], root[k, :k])
                root[k:, k] /= np.sqrt(root[k, k])
            slopes, variance[span] = root[m, :m], root[m, m] ** 2
            for k in reversed(range(m)):
                slopes[k] /= root[k, k]
                slopes[:k] -= root[k, :k] * slopes[k]
            weights[span] = slopes.T
        return weights, variance

    def precision(self, correlation: Correlation) -> tuple[Array, float]:
        """Where every point is a target: the diagonal and then ``pairs``, and the log-det."""
        weights, variance = self.solve(correlation)
        rows = np.column_stack([-weights, np.ones(self.size)]) / np.sqrt(variance)[:, None]
        sets, (i, j) = np.column_stack([self.neighbours, self.targets]), self._lower
        diagonal = np.bincount(sets.clip(0).ravel(), np.square(rows).ravel())
        linked = np.zeros(self._distances.size + 1)
        for span in blocks(self.size, _NUMBERS // i.size):
            products = rows[span].take(i, axis=1) * rows[span].take(j, axis=1)
            np.add.at(linked, self._pair[span].ravel(), products.ravel())
        return np.append(diagonal, linked[1:]), -np.log(variance).sum()
