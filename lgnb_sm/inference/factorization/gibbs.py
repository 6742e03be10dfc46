"""The Gibbs sampler for a small table, with all chains in one array.

Given Polya-Gamma variables every row and every column is normal, and given the table counts
every ``r`` is gamma. Those draws barely move where ``r`` is far above the mean, so Metropolis
moves that need neither run between them.
"""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced, softplus
from lgnb_sm.distributions.gamma_terms import nb2_kernel
from lgnb_sm.inference.factorization.model import (
    Model,
    NormalPrior,
    log_means,
    normal_priors,
    regressors,
)
from lgnb_sm.inference.factorization.normals import Normals
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.inference.factorization.variational import MeanFieldFactors
from lgnb_sm.inference.mcmc import conjugate, steps
from lgnb_sm.inference.mcmc.chains import Sampler, Schedule, Trace
from lgnb_sm.inference.published import polya_gamma

_AUGMENT_EVERY = 4  # draws
_WORK = 4e8  # cells times chains times draws, in a default run
_MOST_WATCHED = 50
_RARE_TOTAL = 4


def _information(weight: Array, design: Array, prior: NormalPrior) -> Array:
    """Each unit's D' diag(w) D + diag(prior precision), shaped (chain, unit, size, size)."""
    chains, count, size = design.shape
    outer = (design[..., None] * design[..., None, :]).reshape(chains, count, -1)
    gram = (weight @ outer).reshape(chains, -1, size, size)
    return gram + prior.precision[:, None, None] * np.eye(size)


def _newton_move(
    rng: np.random.Generator, own: Array, other: Array, prior: NormalPrior, cells: tuple[Array, ...]
) -> Array:
    """For each unit, propose a share of Newton's step, with the noise that suits a normal."""
    (y, size, alpha), design = cells, regressors(other)

    def local(x: Array) -> tuple[Array, Array, Array]:
        eta, gap = log_means(x, other), x - prior.mean[:, None]
        odds, pull = alpha * np.exp(np.minimum(eta, 300)), prior.precision[:, None] * gap
        value = np.vecdot(y, eta) - np.vecdot(size, np.log1p(odds)) - np.vecdot(gap, pull) / 2
        shrink = 1 / (1 + odds)
        expected = size * odds * shrink
        # The cap keeps the factorization sound at an absurd proposal, and is the same both ways.
        weight = np.minimum(expected * shrink, 1e6 * (1 + y))
        root = np.linalg.cholesky(_information(weight, design, prior))
        value += np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        value[eta.max(axis=-1) > 300] = -np.inf
        return value, root, conjugate.triangular_solve(root, (y - expected) @ design - pull)

    share = np.where(rng.random((*own.shape[:2], 1)) < 0.7, 1.0, 0.3)
    spread, noise = np.sqrt(share * (2 - share)), rng.standard_normal(own.shape)
    before, root, step = local(own)
    new = own + conjugate.triangular_solve(root, share * step + spread * noise, True)
    after, root, step = local(new)
    back = (np.einsum("...ji,...j", root, own - new) - share * step) / spread
    log_ratio = after - before + (np.vecdot(noise, noise) - np.vecdot(back, back)) / 2
    return np.where(steps.accept(rng, log_ratio)[..., None], new, own)


class FactorSampler(Sampler):
    """A trace holds the rows, columns and intercept, and the logs of ``alpha`` and ``tau``."""

    def __init__(
        self,
        rng: np.random.Generator,
        table: SparseCounts,
        model: Model,
        start: MeanFieldFactors,
        chains: int,
    ) -> None:
        """Chains start about the variational fit, at twice its standard deviations."""

        def scattered(side: Normals) -> Array:
            noise = rng.standard_normal((chains, *side.mean.shape, 1))
            return side.mean + 2 * (np.linalg.cholesky(side.cov) @ noise)[..., 0]

        self.table, self.model, self.made = table, model, 0
        self.y, self.seen = table.block(slice(0, table.shape[0]))
        self.rows, self.columns = scattered(start.rows), scattered(start.columns)
        self.intercept, self.tau = np.full(chains, start.intercept), np.tile(start.tau, (chains, 1))
        self.log_alpha = np.tile(start.log_alpha, (chains, 1))
        self.alpha_step = 2.4 / np.sqrt(np.maximum(start.information, 0.25))
        if model.r:
            self.log_alpha += self.alpha_step * rng.standard_normal(self.log_alpha.shape) / 2
        self.scale_step = np.full(3, 0.1)
        self.above = [conjugate.exceedances(y) for y in self.y.T]
        work = chains * self.y.size / _WORK
        self.schedule = Schedule(300, 1000, 20_000, 50, 400.0, lambda: self.made * work)

    def _priors(self) -> tuple[NormalPrior, NormalPrior]:
        return normal_priors(self.model.rank, self.intercept, self.tau)

    def _kernel(self, eta: Array, log_alpha: Array) -> Array:
        """Each column's log-likelihood, less the terms that have no log-mean."""
        return (self.seen * nb2_kernel(self.y, eta, np.exp(log_alpha)[:, None])).sum(axis=1)

    def _rising(self, log_alpha: Array) -> Array:
        """Σ_i log Γ(y_ij + r_j) / (Γ(r_j) r_j^y_ij), for ``log_alpha`` shaped (chain, column)."""
        columns = np.tile(np.arange(log_alpha.shape[1]), len(log_alpha))
        return self.table.tally.rising(np.exp(log_alpha).ravel(), columns)[0].reshape(
            log_alpha.shape
        )

    def draw_r(self, rng: np.random.Generator) -> None:
        """The paper's draw holds the logits still, so a column's effect moves with ``ln r``.

        That effect's prior makes it a Metropolis proposal.
        """
        assert self.model.r
        r = np.exp(-self.log_alpha)
        psi = log_means(self.rows, self.columns) + self.log_alpha[:, None]
        sums = (self.seen * softplus(psi)).sum(axis=1)
        new = conjugate.draw_r(rng, self.model.r, r, self.above, sums)
        shift, gap = np.log(new / r), self.columns[..., 0] - self.intercept[:, None]
        taken = steps.accept(rng, -self.tau[:, 1:2] * shift * (gap + shift / 2))
        shift = np.where(taken, shift, 0)
        self.columns[..., 0] += shift
        self.log_alpha = self.log_alpha - shift

    def draw_sides(self, rng: np.random.Generator) -> None:
        """The rows and then the columns, given Polya-Gamma variables."""
        logs = self.log_alpha[:, None]
        size = self.y + self.seen * np.exp(-logs)
        omega = polya_gamma.draw(rng, size, log_means(self.rows, self.columns) + logs)
        target = self.y - size / 2 - omega * logs

        def draw(other: Array, prior: NormalPrior, omega: Array, target: Array) -> Array:
            design = regressors(other)
            linear = (target - omega * other[:, None, :, 0]) @ design
            linear += (prior.precision * prior.mean)[:, None]
            return conjugate.draw_normal(rng, _information(omega, design, prior), linear)

        row_prior, column_prior = self._priors()
        self.rows = draw(self.columns, row_prior, omega, target)
        self.columns = draw(self.rows, column_prior, omega.mT, target.mT)

    def move_sides(self, rng: np.random.Generator) -> None:
        """Update the rows given the columns, and then the columns given the rows."""
        alpha, (row_prior, column_prior) = np.exp(self.log_alpha)[:, None], self._priors()
        cells = self.y, self.y + self.seen / alpha, alpha
        self.rows = _newton_move(rng, self.rows, self.columns, row_prior, cells)
        turned = tuple(np.ascontiguousarray(part.mT) for part in cells)
        self.columns = _newton_move(rng, self.columns, self.rows, column_prior, turned)

    def move_alpha(self, rng: np.random.Generator, rate: float) -> None:
        """A random walk with the means held still."""
        prior = self.model.r
        assert prior
        eta = log_means(self.rows, self.columns)

        def height(logs: Array) -> Array:
            return self._kernel(eta, logs) + self._rising(logs) + prior.of_log(-logs)[0]

        now = height(self.log_alpha)
        for _ in range(2):
            new = self.log_alpha + self.alpha_step * rng.standard_normal(now.shape)
            taken = steps.accept(rng, (there := height(new)) - now)
            self.log_alpha, now = np.where(taken, new, self.log_alpha), np.where(taken, there, now)
            self.alpha_step *= np.exp(rate * (taken.mean(axis=0) - steps.WALK_ACCEPTANCE))

    def move_rare(self, rng: np.random.Generator) -> None:
        """A random walk for the effects of nearly empty columns, where Newton's step overshoots."""
        totals = self.y.sum(axis=0)
        if not (rare := totals <= _RARE_TOTAL).any():
            return
        eta = log_means(self.rows, self.columns)
        gap = self.columns[..., 0] - self.intercept[:, None]
        shift = 2 * rare * rng.standard_normal(gap.shape) / np.sqrt(totals + 4 * self.tau[:, 1:2])
        log_ratio = self._kernel(eta + shift[:, None], self.log_alpha) - self._kernel(
            eta, self.log_alpha
        )
        self.columns[..., 0] += shift * steps.accept(
            rng, log_ratio - self.tau[:, 1:2] * shift * (gap + shift / 2)
        )

    def move_scales(self, rng: np.random.Generator, rate: float) -> None:
        """Stretch each set of effects together with its sd, which frees an sd near zero."""
        now = self._kernel(log_means(self.rows, self.columns), self.log_alpha).sum(axis=1)
        for k in self.model.learnt:
            t = self.scale_step[k] * rng.standard_normal(len(now))
            rows, columns, log_tau = self.rows.copy(), self.columns.copy(), np.log(self.tau[:, k])
            part = columns[..., 1:] if k else rows[..., :1]
            part *= np.exp(t)[:, None, None]
            there = self._kernel(log_means(rows, columns), self.log_alpha).sum(axis=1)
            prior = self.model.tau.of_log(log_tau - 2 * t)[0] - self.model.tau.of_log(log_tau)[0]
            taken = steps.accept(rng, there - now + prior)
            self.rows[taken], self.columns[taken] = rows[taken], columns[taken]
            self.tau[taken, k], now[taken] = np.exp(log_tau - 2 * t)[taken], there[taken]
            self.scale_step[k] *= np.exp(rate * (taken.mean() - steps.WALK_ACCEPTANCE))

    def move_unseen(self, rng: np.random.Generator) -> None:
        """Move along the shifts and stretches that change no log-mean."""
        (chains, n, size), p, priors = self.rows.shape, self.columns.shape[1], self._priors()
        for own, other, (mine, theirs) in (
            (self.rows, self.columns, priors),
            (self.columns, self.rows, priors[::-1]),
        ):
            design, weight = regressors(other), theirs.precision[:, :1]
            precision = weight[..., None] * (design.mT @ design)
            precision += own.shape[1] * mine.precision[:, None] * np.eye(size)
            linear = mine.precision * (own - mine.mean[:, None]).sum(axis=1)
            linear -= weight * np.einsum("cu,cui->ci", other[..., 0] - theirs.mean[:, :1], design)
            shift = conjugate.draw_normal(rng, precision, linear)[:, None]
            own -= shift
            other[..., 0] += np.vecdot(design, shift)
        for _ in range(2 * (size - 1)):
            way = rng.standard_normal((chains, 1, size)) * (np.arange(size) > 0)
            way /= np.linalg.norm(way, axis=-1, keepdims=True)
            u, v = np.vecdot(self.rows, way), np.vecdot(self.columns, way)
            t = 1.7 * rng.standard_normal(chains) / np.sqrt(n + p)
            cost = np.expm1(2 * t) * np.vecdot(u, u)
            cost += np.expm1(-2 * t) * np.vecdot(v, v) * self.tau[:, 2]
            t = (t * steps.accept(rng, (n - p) * t - cost / 2))[:, None]
            self.rows += (np.expm1(t) * u)[..., None] * way
            self.columns += (np.expm1(-t) * v)[..., None] * way

    def draw_priors(self, rng: np.random.Generator) -> None:
        """The intercept and the precisions."""
        model, b = self.model, self.columns[..., 0]
        precision = model.intercept_precision + b.shape[1] * self.tau[:, 1]
        linear = model.intercept_precision * model.intercept_mean + self.tau[:, 1] * b.sum(axis=1)
        self.intercept = rng.normal(linear / precision, precision**-0.5)
        for k in model.learnt:
            x = self.columns[..., 1:].reshape(len(b), -1) if k else self.rows[..., 0]
            shape, rate = model.tau.as_gamma(rng, self.tau[:, k])
            self.tau[:, k] = rng.gamma(shape + x.shape[1] / 2, 1 / (rate + np.vecdot(x, x) / 2))

    def step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        if self.model.r:
            if self.made % _AUGMENT_EVERY == 0:
                self.draw_r(rng)
                self.draw_sides(rng)
            self.move_alpha(rng, rate)
        self.move_sides(rng)
        self.move_rare(rng)
        self.move_scales(rng, rate)
        self.move_unseen(rng)
        self.draw_priors(rng)
        self.made += 1

    def current(self) -> Trace:
        """The present draw, with the log-likelihood given its effects and factors."""
        units = np.concatenate([self.rows, self.columns], axis=1).reshape(len(self.tau), -1)
        loglike = self._kernel(log_means(self.rows, self.columns), self.log_alpha)
        loglike += self._rising(self.log_alpha)
        return Trace(
            np.column_stack([units, self.intercept]),
            np.hstack([self.log_alpha, np.log(self.tau)]),
            loglike.sum(axis=1) - self.table.log_factorials,
        )

    def sides(self, params: Array) -> tuple[Array, Array]:
        """The rows and the columns in a trace's ``params``."""
        units = params[..., :-1].reshape(*params.shape[:-1], -1, self.model.rank + 1)
        return units[..., : len(self.y), :], units[..., len(self.y) :, :]

    def identified(self, trace: Trace) -> Array:
        """What convergence is judged on: quantities that no rotation or shift changes.

        They are the log-likelihood, the precisions, the dispersions, and for rows and
        columns their average log-means, the size of their interactions, and cells among them.
        """
        rows, columns = self.sides(trace.params)
        found = [
            trace.loglike[..., None],
            trace.log_theta[..., -3:][..., self.model.learnt],
        ]
        if self.model.r:
            found.append(trace.log_theta[..., :-3])
        for own, other in (rows, columns), (columns, rows):
            at = evenly_spaced(own.shape[2], _MOST_WATCHED)
            centre, some = other.mean(axis=2, keepdims=True), own[:, :, at]
            found.append(log_means(some, centre)[..., 0])
            if self.model.rank:
                mine, theirs = (some - own.mean(axis=2, keepdims=True))[..., 1:], (other - centre)
                found.append(np.vecdot(mine @ (theirs.mT @ theirs)[..., 1:, 1:], mine))
                partner = other[:, :, at * 7 % other.shape[2]]
                found.append(np.vecdot(some, regressors(partner)) + partner[..., 0])
        return np.concatenate(found, axis=-1)
