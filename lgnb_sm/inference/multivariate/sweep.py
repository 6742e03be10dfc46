"""The Polya-Gamma sweep for several outcomes, and a move that serves large counts."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.inference.multivariate.parameters import Point
from lgnb_sm.inference.multivariate.state import Augmented, State, accepted
from lgnb_sm.inference.published import polya_gamma
from lgnb_sm.inference.published.gibbs_sweep import R_CAP, draw_normal, draw_tables, exceedances

_LARGEST_TABLE = 20_000


def _row_precision(loadings: Array, weight: Array) -> Array:
    """The precision of each row's factors, given normal observations of its effects."""
    k = loadings.shape[-1]
    outer = (loadings[..., None] * loadings[..., None, :]).reshape(*loadings.shape[:2], -1)
    return (weight.swapaxes(1, 2) @ outer).reshape(len(weight), -1, k, k) + np.eye(k)


class Sweep:
    """The draws hold the logit's coefficients fixed, as the paper's do.

    That moves the log-mean's intercept, so each is a Metropolis proposal against its prior.
    """

    def __init__(self, target: Augmented) -> None:
        self.target, self.constant = target, target.constant
        cheap = target.y.max(axis=1) <= _LARGEST_TABLE
        self.above = {j: exceedances(target.y[j]) for j in np.flatnonzero(cheap)}

    def _draw_r(self, rng: np.random.Generator, point: Point, psi: Array) -> Point:
        target, r = self.target, 1 / point.alpha
        assert target.prior.r is not None
        tables, usable = np.ones(r.shape), np.zeros(r.shape, bool)
        for j, above in self.above.items():
            tables[:, j], usable[:, j] = draw_tables(rng, above, r[:, j]), True
        shape, rate = target.prior.r.as_gamma(rng, r)
        new = rng.gamma(shape + tables, 1 / (rate + (softplus(psi) * target.seen).sum(axis=2)))
        coef = point.coef + np.log(new / r)[..., None] * self.constant
        gain = target.prior.of_coef(coef) - target.prior.of_coef(point.coef)
        taken = accepted(rng, gain) & usable & (np.maximum(r, new) < R_CAP)
        coef = np.where(taken[..., None], coef, point.coef)
        return Point(coef, point.loadings, np.where(taken, 1 / new, point.alpha))

    def _draw_outcomes(
        self, rng: np.random.Generator, state: State, omega: Array, linear: Array
    ) -> Point:
        """Each outcome's coefficients and loadings, given the factors."""
        target, prior, point = self.target, self.target.prior, state.point
        p, k = point.coef.shape[2], point.loadings.shape[2]
        features = np.concatenate(
            [np.broadcast_to(target.x, (len(omega), *target.x.shape)), state.z], 1
        )
        across = features.swapaxes(1, 2)
        precision = np.stack([features * w[:, None] @ across for w in omega.swapaxes(0, 1)], 1)
        phi = rng.gamma(prior.scale.shape + k / 2, 1 / (prior.scale.rate + k * point.sigma2 / 2))
        precision[..., :p, :p] += prior.precision
        precision[..., p:, p:] += (k * phi)[..., None, None] * np.eye(k)
        linear = linear @ across
        linear[..., :p] += prior.linear
        drawn = draw_normal(rng, precision, linear)
        new = Point(drawn[..., :p], drawn[..., p:], point.alpha)
        new = new._replace(coef=new.coef + new.sigma2[..., None] / 2 * self.constant)

        def excess(at: Point) -> Array:
            logit = at.coef - at.sigma2[..., None] / 2 * self.constant
            return prior.of_coef(at.coef) - prior.of_coef(logit)

        taken = accepted(rng, excess(new) - excess(point))[..., None]
        return Point(
            np.where(taken, new.coef, point.coef),
            np.where(taken, new.loadings, point.loadings),
            point.alpha,
        )

    def __call__(self, rng: np.random.Generator, state: State) -> State:
        """Draw r, the Polya-Gamma variables, the factors, and the coefficients and loadings."""
        target, point = self.target, state.point
        psi = target.eta(state) + np.log(point.alpha)[..., None]
        if self.constant.any():
            point = self._draw_r(rng, point, psi)
        r, log_alpha = 1 / point.alpha[..., None], np.log(point.alpha)[..., None]
        omega = polya_gamma.draw(rng, target.y + r, psi) * target.seen
        half = (target.y - r) / 2 * target.seen
        pull = (half - omega * (target.centre(point) + log_alpha)).swapaxes(1, 2) @ point.loadings
        z = draw_normal(rng, _row_precision(point.loadings, omega), pull).swapaxes(1, 2)
        if self.constant.any():
            linear = half - omega * (target.offset + log_alpha)
            point = self._draw_outcomes(rng, State(point, z), omega, linear)
        return State(point, z)

    def recentre(self, rng: np.random.Generator, state: State) -> State:
        """Regress the factors on the covariates, and standardise them, keeping every log-mean.

        Large counts fix the log-means, and then only this moves the parameters far.
        """
        target, point, z = self.target, state.point, state.z
        (chains, k, rows), x = z.shape, target.x
        gram = x @ x.T
        slopes = draw_normal(rng, np.broadcast_to(gram, (chains, k, *gram.shape)), z @ x.T)
        moved = State(point._replace(coef=point.coef + point.loadings @ slopes), z - slopes @ x)
        gain = target.prior.by_outcome(moved.point) - target.prior.by_outcome(point)
        state = state.where(accepted(rng, gain.sum(axis=1)), moved)
        (point, z), df = state, rows - len(target.y)
        if not self.constant.any() or df < k:
            return state
        # z becomes A z, and the loadings L / A, where A'A is Wishart.
        factor = np.tril(rng.standard_normal((chains, k, k)), -1)
        factor += np.sqrt(rng.chisquare(df - np.arange(k), (chains, k)))[..., None] * np.eye(k)
        turn = factor.swapaxes(1, 2) @ np.linalg.inv(np.linalg.cholesky(z @ z.swapaxes(1, 2)))
        new = point._replace(loadings=point.loadings @ np.linalg.inv(turn))
        shift = (new.sigma2 - point.sigma2)[..., None] / 2
        new = new._replace(coef=point.coef + shift * self.constant)
        gain = target.prior.by_outcome(new) - target.prior.by_outcome(point)
        return state.where(accepted(rng, gain.sum(axis=1)), State(new, turn @ z))
