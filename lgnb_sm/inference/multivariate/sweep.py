"""The Polya-Gamma sweep for several outcomes, and a move that serves large counts."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.inference.mcmc import conjugate, steps
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inference.multivariate.state import Augmented, AugmentedState
from lgnb_sm.inference.published import polya_gamma


def _row_precision(loadings: Array, weight: Array) -> Array:
    """The precision of each row's factors, given normal observations of its effects."""
    k = loadings.shape[-1]
    outer = (loadings[..., None] * loadings[..., None, :]).reshape(*loadings.shape[:2], -1)
    return (weight.swapaxes(1, 2) @ outer).reshape(len(weight), -1, k, k) + np.eye(k)


class OutcomesSweep:
    """The draws hold the logit's coefficients fixed, as the paper's do.

    That moves the log-mean's intercept, so each is a Metropolis proposal against its prior.
    """

    def __init__(self, target: Augmented) -> None:
        self.target, self.constant = target, target.constant
        self.above = [conjugate.exceedances(y) for y in target.y]

    def _draw_r(self, rng: np.random.Generator, point: Parameters, psi: Array) -> Parameters:
        """Each outcome's r given the logits ``psi``, shaped (chain, outcome, row)."""
        target, r = self.target, 1 / point.alpha
        assert target.prior.r is not None
        sums = (softplus(psi) * target.seen).sum(axis=2)
        new = conjugate.draw_r(rng, target.prior.r, r, self.above, sums)
        coef = point.coef + np.log(new / r)[..., None] * self.constant
        log_ratio = target.prior.of_coef(coef) - target.prior.of_coef(point.coef)
        taken = steps.accept(rng, log_ratio) & (np.maximum(r, new) < conjugate.LARGEST_R)
        return steps.select(taken, Parameters(coef, point.loadings, 1 / new), point)

    def _draw_outcomes(
        self, rng: np.random.Generator, state: AugmentedState, omega: Array, linear: Array
    ) -> Parameters:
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
        drawn = conjugate.draw_normal(rng, precision, linear)
        new = Parameters(drawn[..., :p], drawn[..., p:], point.alpha)
        new = new._replace(coef=new.coef + new.sigma2[..., None] / 2 * self.constant)

        def excess(at: Parameters) -> Array:
            logit = at.coef - at.sigma2[..., None] / 2 * self.constant
            return prior.of_coef(at.coef) - prior.of_coef(logit)

        return steps.metropolis(rng, point, new, excess(new) - excess(point))[0]

    def __call__(self, rng: np.random.Generator, state: AugmentedState) -> AugmentedState:
        """Draw r, the Polya-Gamma variables, the factors, and the coefficients and loadings."""
        target, point = self.target, state.point
        psi = target.eta(state) + np.log(point.alpha)[..., None]
        if self.constant.any():
            point = self._draw_r(rng, point, psi)
        r, log_alpha = 1 / point.alpha[..., None], np.log(point.alpha)[..., None]
        omega = polya_gamma.draw(rng, target.y + r, psi) * target.seen
        half = (target.y - r) / 2 * target.seen
        pull = (half - omega * (target.centre(point) + log_alpha)).swapaxes(1, 2) @ point.loadings
        z = conjugate.draw_normal(rng, _row_precision(point.loadings, omega), pull).swapaxes(1, 2)
        if self.constant.any():
            linear = half - omega * (target.offset + log_alpha)
            point = self._draw_outcomes(rng, AugmentedState(point, z), omega, linear)
        return AugmentedState(point, z)

    def recentre(self, rng: np.random.Generator, state: AugmentedState) -> AugmentedState:
        """Regress the factors on the covariates, and standardise them, keeping every log-mean.

        Large counts fix the log-means, and then only this moves the parameters far.
        """
        target, point, z = self.target, state.point, state.z
        (chains, k, rows), x = z.shape, target.x
        gram = x @ x.T
        slopes = conjugate.draw_normal(
            rng, np.broadcast_to(gram, (chains, k, *gram.shape)), z @ x.T
        )
        moved = AugmentedState(
            point._replace(coef=point.coef + point.loadings @ slopes), z - slopes @ x
        )
        log_ratio = target.prior.by_outcome(moved.point) - target.prior.by_outcome(point)
        state = steps.metropolis(rng, state, moved, log_ratio.sum(axis=1))[0]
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
        log_ratio = target.prior.by_outcome(new) - target.prior.by_outcome(point)
        return steps.metropolis(rng, state, AugmentedState(new, turn @ z), log_ratio.sum(axis=1))[0]
