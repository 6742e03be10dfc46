"""A Hamiltonian move on the parameters and all the factors at once.

Only the test at the end of a path needs the exact density. The force along it is approximate,
and in single precision where the counts allow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inference.multivariate.state import Augmented, AugmentedState

#: Near the two-stage integrator's optimum, where its error is far below the leapfrog's.
_STAGGER = 0.2


class Curvature(NamedTuple):
    """The information in each outcome's parameters given the factors, and in each factor."""

    blocks: Array
    factors: Array


class Hamiltonian:
    """A position holds, for each outcome, its coefficients, loadings and the root of ``alpha``.

    An intercept is taken less ``sigma2 / 2``, which makes the log-mean linear in the position.
    """

    def __init__(self, target: Augmented) -> None:
        self.target, self.constant, layout = target, target.constant, target.layout
        self.centred = not self.constant.any()  # there is no intercept to take up that term
        self.p, self.k, self.has_alpha = layout.terms, layout.rank, layout.has_alpha
        self.dtype: type[np.floating] = np.float32 if target.y.max() < 2e4 else np.float64
        self.y, self.seen, self.offset = (
            part.astype(self.dtype) for part in (target.y, target.seen, target.offset)
        )
        self.has_offset = bool(target.offset.any())
        self.free = np.ones((layout.outcomes, self.p + self.k + 1), bool)
        self.free[:, self.p : -1], self.free[:, -1] = layout.free, layout.has_alpha
        self.least_alpha = 1e-3 / (1 + target.y.mean(axis=1))

    def position(self, point: Parameters) -> Array:
        """(β less σ²/2 in its constant, Λ, √alpha), as (chain, outcome, coordinate)."""
        coef = point.coef - point.sigma2[..., None] / 2 * self.constant
        return np.concatenate([coef, point.loadings, np.sqrt(point.alpha)[..., None]], axis=2)

    def point(self, position: Array) -> Parameters:
        """The inverse of ``position``."""
        loadings = position[..., self.p : -1]
        shift = (loadings * loadings).sum(axis=2, keepdims=True) / 2 * self.constant
        return Parameters(position[..., : self.p] + shift, loadings, position[..., -1] ** 2)

    def curvature(self, state: AugmentedState) -> Curvature:
        """Its expected value, averaged over the chains."""
        target, point, p = self.target, state.point, self.p
        mean = np.exp(np.minimum(target.eta(state), 40))
        weight = target.seen * mean / (1 + point.alpha[..., None] * mean)
        blocks = np.zeros((*self.free.shape, self.free.shape[1]))
        for z, loadings, by_outcome in zip(state.z, point.loadings, weight, strict=True):
            for block, own, w in zip(blocks, loadings, by_outcome, strict=True):
                features = np.vstack([target.x, z - own[:, None] * self.centred])
                block[:-1, :-1] += features * w @ features.T / len(weight)
        of_alpha = (weight * weight).sum(axis=2) / 2
        blocks[:, -1, -1] = (4 * point.alpha * of_alpha + 4 * np.sqrt(of_alpha)).mean(axis=0) + 2
        blocks[:, :p, :p] += target.prior.precision
        at = np.arange(p, p + self.k)
        blocks[:, at, at] += target.prior.stiffness(point.loadings).mean(axis=0)
        return Curvature(blocks, 1 + ((point.loadings**2).swapaxes(1, 2) @ weight).mean(axis=0))

    def tune(self, curvature: Curvature, firm: Array) -> None:
        """Take the masses from the curvature. The few parameters can go faster than the factors.

        Anchoring turns a factor's sign round, which must not change the move. So a path that
        takes a ``firm`` factor's anchor below zero is refused, and no other's masses have a sign.
        """
        self.firm, group = np.flatnonzero(firm), np.zeros(self.free.shape[1])
        group[self.p : -1] = np.where(firm, 0, 1 + np.arange(self.k))
        both = self.free[:, :, None] & self.free[:, None, :] & (group[:, None] == group)
        blocks = np.where(both, curvature.blocks, np.eye(self.free.shape[1]))
        faster = np.clip((curvature.factors.size / self.free.sum()) ** 0.125 / 1.4, 1, 1.7)
        self.root = np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2) * both * faster
        self.scale = (curvature.factors**-0.5).astype(self.dtype)

    def _force(self, position: Array, features: Array, room: list[Array]) -> tuple[Array, Array]:
        """The gradient in the position and in the factors. ``features`` holds x, z and ones."""
        target, p, (mean, slope, on_factors) = self.target, self.p, room
        point, weights = self.point(position), position.astype(self.dtype)
        alpha, loadings = np.maximum(point.alpha, self.least_alpha), point.loadings
        weights[..., -1] = np.log(alpha) if self.has_alpha else 0
        if self.centred:
            weights[..., -1] -= point.sigma2 / 2
        np.matmul(weights, features, out=mean)
        if self.has_offset:
            mean += self.offset
        np.exp(mean, out=mean)
        if not target.complete:
            mean *= self.seen
        if self.has_alpha:  # what is called the mean holds the odds, and then one more
            r = (1 / alpha).astype(self.dtype)
            mean += 1
            np.add(self.y, r[..., None], out=slope)
            slope /= mean
            slope -= r[..., None]
        else:
            np.subtract(self.y, mean, out=slope)
        force = (slope @ features.swapaxes(1, 2)).astype(float)
        total, of_prior = force[..., -1], target.prior.coef_gradient(point.coef)
        pull = of_prior @ self.constant - total * self.centred
        force[..., :p] += of_prior
        force[..., p:-1] += loadings * (pull[..., None] - target.prior.stiffness(loadings))
        diagonal = loadings[target.diagonal]
        force[..., p:-1][target.diagonal] += target.powers[:-1] * diagonal / (diagonal**2 + 1e-8)
        if target.prior.r is not None:
            r = 1 / alpha
            tables = special.digamma(target.values.y + r[:, target.owner]) @ target.times
            tables -= self.y.shape[1] * special.digamma(r)
            by_log_r = r * (tables - np.log(mean, out=mean).sum(axis=2)) - total
            by_log_r += target.prior.r.of_log(np.log(r))[1] + 0.5
            force[..., -1] = -2 * position[..., -1] * r * by_log_r
        np.matmul(np.ascontiguousarray(weights[..., p:-1].swapaxes(1, 2)), slope, out=on_factors)
        on_factors -= features[:, p:-1]
        return (force[..., None, :] @ self.root)[..., 0, :], on_factors

    def move(
        self, rng: np.random.Generator, state: AugmentedState, sizes: Array, count: int
    ) -> tuple[AugmentedState, float]:
        """A trajectory of ``count`` two-stage steps, and the mean chance of its acceptance."""
        target, p, k = self.target, self.p, self.k
        origin, (chains, _, rows) = self.position(state.point), state.z.shape
        features = np.ones((chains, p + k + 1, rows), self.dtype)
        features[:, :p] = target.x
        room = [np.empty((chains, n, rows), self.dtype) for n in (len(self.y), len(self.y), k)]
        # A whitened position holds the parameters' move, and then the factors over their scale.
        start = np.zeros((chains, origin[0].size + k * rows), self.dtype)
        whole, own = np.empty_like(start), slice(origin[0].size)

        def factors(x: Array) -> Array:
            return x[:, own.stop :].reshape(chains, k, rows)

        def moved(x: Array) -> Array:
            np.multiply(factors(x), self.scale, out=features[:, p:-1])
            return origin + (self.root @ x[:, own].reshape(*origin.shape, 1))[..., 0]

        def gradient(x: Array) -> Array:
            force, on_factors = self._force(moved(x), features, room)
            whole[:, own] = force.reshape(chains, -1)
            np.multiply(on_factors, self.scale, out=factors(whole))
            return whole

        factors(start)[:] = state.z / self.scale
        size = sizes[:, None] / 2
        end, log_ratio = steps.trajectory(rng, start, gradient, size, 2 * count, stagger=_STAGGER)
        new = AugmentedState(self.point(moved(end)), features[:, p:-1].astype(float))
        log_ratio += target.log_density(new) - target.log_density(state)
        anchors = new.point.loadings[:, target.layout.anchors[self.firm], self.firm]
        log_ratio[(anchors < 0).any(axis=1)] = -np.inf
        return steps.metropolis(rng, state, new, log_ratio)
