"""The likelihood of several outcomes, with each row's factors integrated out.

A rule is centred on the mode of a row's factors, and scaled by the curvature there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm._threads import mapped
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.gamma_terms import (
    HIGHEST_LOG_MEAN,
    TINY_ALPHA,
    alpha_slopes,
    log_rising,
    nb2_kernel,
)
from lgnb_sm.distributions.quadrature import slope_and_curvature
from lgnb_sm.inference.multivariate import rules
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters


class _Nodes(NamedTuple):
    """Some rows' factors and log-means, with the nodes along the last axis."""

    z: Array
    eta: Array
    mass: Array  # sums to one in each row
    value: Array  # the log of the integral of the kernels


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """Arrays are shaped (row, outcome). Where ``seen`` is false, ``y`` and ``offset`` are zero."""

    y: Array
    seen: Array
    design: Dense
    offset: Array
    weights: Array

    @classmethod
    def of(
        cls, y: Array, design: Dense, offset: Array, weights: Array | None = None
    ) -> JointLikelihood:
        """From counts with NaN for those that are missing."""
        seen = ~np.isnan(y + offset)
        weights = np.ones(len(y)) if weights is None else weights
        return cls(np.where(seen, y, 0), seen, design, np.where(seen, offset, 0), weights)

    def merged(self, first: Array, counts: Array) -> JointLikelihood:
        """Only the rows ``first``, each standing for so many that are equal to it."""
        design = self.design.take(first)
        return JointLikelihood(self.y[first], self.seen[first], design, self.offset[first], counts)

    @cached_property
    def counts(self) -> list[Counts]:
        return [Counts(column) for column in self.y.T]

    @cached_property
    def positives(self) -> Array:
        return self.weights @ (self.y > 0)

    def cells(self, rank: int, level: int) -> int:
        """The number of probabilities in one evaluation."""
        return self.y.size * rules.rule(rank, level).log_weights.size

    def centre(self, point: Parameters) -> Array:
        """The log-means where the factors are zero."""
        return self.design.times(point.coef).T + self.offset - point.sigma2 / 2

    def modes(self, point: Parameters) -> tuple[Array, Array]:
        """Each row's most probable factors, and their precision there."""
        loadings, alpha, centre = point.loadings, point.alpha, self.centre(point)
        rank = loadings.shape[1]
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)

        def precision_of(curvature: Array) -> Array:
            return (curvature @ outer).reshape(-1, rank, rank) * (
                1 + 1e-12 * np.eye(rank)
            ) + np.eye(rank)

        def height(z: Array, at: Array) -> Array:
            terms = nb2_kernel(self.y[at], centre[at] + z @ loadings.T, alpha) * self.seen[at]
            return terms.sum(axis=1) - (z * z).sum(axis=1) / 2

        # The start treats the log of each count as a normal observation of its log-mean.
        weight = self.seen * (self.y + 0.5) / (1 + alpha * (self.y + 0.5))
        precision, pull = precision_of(weight), weight * (np.log(self.y + 0.5) - centre) @ loadings
        z, at = np.linalg.solve(precision, pull[..., None])[..., 0], np.arange(len(centre))
        for _ in range(60):
            eta = np.minimum(centre[at] + z[at] @ loadings.T, HIGHEST_LOG_MEAN)
            slope, curvature = slope_and_curvature(self.y[at], eta, alpha)
            gradient = slope * self.seen[at] @ loadings - z[at]
            precision[at] = precision_of(curvature * self.seen[at])
            step = np.linalg.solve(precision[at], gradient[..., None])[..., 0]
            far = np.flatnonzero(np.abs(step @ loadings.T).max(axis=1) > 0.5)
            before = height(z[at[far]], at[far])
            for _ in range(30):
                worse = ~(height(z[at[far]] + step[far], at[far]) >= before)
                far, before = far[worse], before[worse]
                if not far.size:
                    break
                step[far] /= 2
            z[at] += step
            if not (at := at[(gradient * step).sum(axis=1) > 1e-9]).size:
                break
        return z, precision

    def _placed(self, point: Parameters, level: int) -> tuple[list[slice], _Placer]:
        rule = rules.rule(point.loadings.shape[1], level)
        size = 5 * BLOCK // (self.y.shape[1] * rule.log_weights.size)
        return list(blocks(len(self.y), size)), _Placer(self, point, rule)

    def _constants(self, alpha: Array, order: int) -> Array:
        """The rest of the log-probability, and its derivatives in ``alpha``, along a first axis."""
        found = []
        for counts, value in zip(self.counts, np.maximum(alpha, TINY_ALPHA), strict=True):
            terms = log_rising(counts, np.array([value]), order)
            found.append([terms[0] - counts.log_factorial, *terms[1:]])
        return np.transpose(found, (1, 2, 0))

    def pointwise(self, point: Parameters, level: int) -> Array:
        """The log-probability of each row's counts."""
        pieces, place = self._placed(point, level)
        values = np.concatenate(list(mapped(lambda rows: place(rows).value, pieces)))
        return values + self._constants(point.alpha, 0)[0].sum(axis=1)

    def value(self, point: Parameters, level: int) -> float:
        """Σᵢ wᵢ log ∫ Πⱼ P(yᵢⱼ | f) φ(f) df, on the rule of this level."""
        return float(self.weights @ self.pointwise(point, level))

    def scores(self, point: Parameters, level: int) -> Array:
        """The mean of each row's factors, given its counts."""
        pieces, place = self._placed(point, level)
        return np.vstack([(own.z @ own.mass[..., None])[..., 0] for own in map(place, pieces)])

    def row_gradients(self, layout: Layout, x: Array, level: int) -> Array:
        """Each row's weighted gradient, shaped (row, parameter)."""
        point, m = layout.unpack(x), layout.outcomes
        pieces, place = self._placed(point, level)
        first = np.vstack(
            [_by_row(layout, point, self.y[at], self.seen[at], place(at))[0] for at in pieces]
        )
        if layout.has_alpha:
            first[:, -m:] += self._constants(point.alpha, 1)[1]
        by_term = first[:, :m, None] * self.design.matrix[:, None]
        return np.hstack([by_term.reshape(len(first), -1), first[:, m:]]) * self.weights[:, None]

    def derivatives(self, layout: Layout, x: Array, level: int) -> tuple[float, Array, Array]:
        """The log-likelihood, with its gradient and Hessian."""
        point, m, k_coef = layout.unpack(x), layout.outcomes, layout.k_coef
        gradient, hessian = np.zeros(x.size), np.zeros((x.size, x.size))
        try:
            pieces, place = self._placed(point, level)
        except np.linalg.LinAlgError:
            return -np.inf, gradient, hessian

        def of_block(rows: slice) -> tuple[float, Array, Array]:
            nodes, weights, matrix = place(rows), self.weights[rows], self.design.matrix[rows]
            first, second = _by_row(layout, point, self.y[rows], self.seen[rows], nodes)
            weighted, count = matrix.T * weights, len(matrix)
            total = np.empty((x.size, x.size))
            by_term = second[:, :m, :m, None] * matrix[:, None, None, :]
            square = (weighted @ by_term.reshape(count, -1)).reshape(-1, m, k_coef)
            total[:k_coef, :k_coef] = square.swapaxes(0, 1).reshape(k_coef, k_coef)
            side = (weighted @ second[:, :m, m:].swapaxes(0, 1)).reshape(k_coef, -1)
            total[:k_coef, k_coef:], total[k_coef:, :k_coef] = side, side.T
            total[k_coef:, k_coef:] = np.tensordot(weights, second[:, m:, m:], 1)
            slopes = np.append((weighted @ first[:, :m]).T, weights @ first[:, m:])
            return float(weights @ nodes.value), slopes, total

        constants = self.weights @ self._constants(point.alpha, 2 * layout.has_alpha)
        value = constants[0].sum()
        try:
            for part in mapped(of_block, pieces):
                value, gradient, hessian = value + part[0], gradient + part[1], hessian + part[2]
        except np.linalg.LinAlgError:
            return -np.inf, gradient, hessian
        if layout.has_alpha:
            at = np.arange(layout.first_alpha, x.size)
            gradient[at] += constants[1]
            hessian[at, at] += constants[2]
        return float(value), gradient, (hessian + hessian.T) / 2


class _Placer:
    """Puts a rule on a block of rows."""

    def __init__(self, likelihood: JointLikelihood, point: Parameters, rule: rules.Rule) -> None:
        self.likelihood, self.point, self.rule = likelihood, point, rule
        self.centre, (self.modes, precision) = likelihood.centre(point), likelihood.modes(point)
        root = np.linalg.cholesky(precision)
        self.log_volume = -np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1)
        self.spread = np.linalg.inv(root).swapaxes(1, 2)
        if rule.sampled:
            turns = rules.rotations(len(rule.nodes))
            self.spread = self.spread @ turns[np.arange(len(root)) % len(turns)]

    def __call__(self, rows: slice) -> _Nodes:
        y, seen = self.likelihood.y[rows, :, None], self.likelihood.seen[rows, None, :]
        z = self.modes[rows, :, None] + self.spread[rows] @ self.rule.nodes
        eta = np.minimum(self.centre[rows, :, None] + self.point.loadings @ z, HIGHEST_LOG_MEAN)
        logs = (1.0 * seen @ nb2_kernel(y, eta, self.point.alpha[:, None]))[:, 0]
        logs += self.rule.log_weights - (z * z).sum(axis=1) / 2
        top = logs.max(axis=1)
        mass = np.exp(logs - top[:, None])
        total = mass.sum(axis=1)
        return _Nodes(z, eta, mass / total[:, None], top + np.log(total) + self.log_volume[rows])


def _by_row(
    layout: Layout, point: Parameters, y: Array, seen: Array, nodes: _Nodes
) -> tuple[Array, Array]:
    """Each row's two derivatives in its log-means, the free loadings and ``alpha``.

    They are moments of the derivatives given the factors (Louis, 1982). The nodes follow the
    factors' mean as the parameters move, or the moments would cancel for large counts.
    """
    loadings, z, mass, (count, m) = point.loadings, nodes.z, nodes.mass[:, None, :], y.shape
    alpha, k = np.maximum(point.alpha, TINY_ALPHA)[:, None], layout.rank
    y, mean = y[..., None], np.exp(nodes.eta) * seen[..., None]
    shrink = 1 / (1 + alpha * mean)
    slope, ratio = (y - mean) * shrink, mean * shrink
    curvature = (-1 - alpha * y) * ratio * shrink * mass

    # A parameter multiplies one outcome's slope by a feature: 1, or a factor less its loading.
    outcome, factor = np.nonzero(layout.free)
    owner, feature = np.append(np.arange(m), outcome), np.append(np.zeros(m, int), factor + 1)
    shift, linear = np.append(np.zeros(m), loadings[layout.free]), owner.size
    features = np.concatenate([np.ones_like(mass), z], axis=1)
    own, size = features[:, feature] - shift[:, None], linear + m * layout.has_alpha
    scores, expected = np.empty((count, size, mass.shape[2])), np.zeros((count, size, size))
    np.multiply(slope[:, owner], own, out=scores[:, :linear])
    weighted = curvature[:, owner] * own
    moments = weighted @ features.swapaxes(1, 2)
    a, b = np.nonzero(owner[:, None] == owner)
    expected[:, a, b] = moments[:, a, feature[b]] - moments[:, a, 0] * shift[b]
    mixed = np.zeros((count, size, k))  # in a parameter and a factor
    mixed[:, :linear] = moments[..., :1] * loadings[owner]
    at, mean_slope = np.arange(m, linear), (slope * mass).sum(axis=2)[:, outcome]
    expected[:, at, at] -= mean_slope
    mixed[:, at, factor] += mean_slope
    if layout.has_alpha:
        scores[:, linear:], second = alpha_slopes(y, mean, alpha)
        cross, at, every = -slope * ratio * mass, np.arange(linear, size), np.arange(linear)
        expected[:, at, at] = (second * mass).sum(axis=2)
        sums = cross @ features.swapaxes(1, 2)
        with_alpha = sums[:, owner, feature] - sums[:, owner, 0] * shift
        expected[:, every, linear + owner] = expected[:, linear + owner, every] = with_alpha
        mixed[:, linear:] = sums[..., :1] * loadings
    precision = np.eye(k) - (loadings.T * curvature.sum(axis=2)[:, None, :]) @ loadings
    follow = mixed @ np.linalg.inv(precision)
    scores += follow @ (loadings.T @ slope - z)
    gradient = scores @ mass.swapaxes(1, 2)
    scores -= gradient
    scores *= np.sqrt(mass)
    expected += follow @ mixed.swapaxes(1, 2) + scores @ scores.swapaxes(1, 2)
    return gradient[..., 0], expected
