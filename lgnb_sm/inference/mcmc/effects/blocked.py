"""The sampler that serves every model with effects.

It alternates two blocks. Hamiltonian moves update the normals behind the coefficients and
effects. Metropolis moves update the hyperparameters with those normals held fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced, positive_inverse
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.mcmc.chains import LEAST_ESS, Sampler, Schedule, Trace
from lgnb_sm.inference.mcmc.effects import fitted_transport, starts
from lgnb_sm.inference.mcmc.effects.density import Hyper, JointDensity
from lgnb_sm.inference.mcmc.effects.hyper_proposal import HyperProposal
from lgnb_sm.inference.mcmc.effects.transport import QuadraticExpansion, TransportMap
from lgnb_sm.inference.posterior import Posterior

#: Shares of the warm-up after which the expansion and the proposal are refitted.
_STAGES = (0.05, 0.1, 0.2, 0.35, 0.6, 1.0)
#: Effects' values that are kept, over all draws. Beyond that, the draws of effects are thinned.
_KEPT_NUMBERS = 1e7
#: Warm-up draws, and those needed from a start by Laplace's method.
_BURN, _SHORT_BURN = 250, 100
#: A proposal from so short a warm-up has not seen the tails, and is widened by this.
_WIDEN = 1.2
#: The share of moves that are short, for a chain in a tail where the transport fits badly.
_CAUTION = 0.2
#: Nearly a quarter of a normal's period, after which its position is independent of its start.
_QUARTER_TURN = 1.55
#: The sd of the error in the log-density that a fitted transport may have, and still be accepted.
_FITTED_ERROR = 1.0
#: Proposals of hyperparameters for each trajectory, where a fitted transport makes them cheap.
_HYPER_MOVES = 3


class Position(NamedTuple):
    """Each chain's normals, and the coefficients and effects that they are transported to."""

    z: Array
    c: Array
    u: Array  # the effects' standard values
    log_density: Array
    loglike: Array


class BlockedSampler(Sampler):
    """``estimate`` holds the parameters of the model without its effects."""

    def __init__(
        self,
        rng: np.random.Generator,
        posterior: Posterior,
        estimate: Array,
        chains: int,
    ) -> None:
        self.model, self.chains = JointDensity(posterior), chains
        self.ard = np.zeros((chains, posterior.coef.ard_rate.size))
        self.centre, root, self.expansion = starts.find(rng, self.model, estimate)
        burn, k = _BURN if root is None else _SHORT_BURN, self.centre.size
        self.schedule = Schedule(burn=burn, first=400, most=5000, chunk=20, ess=LEAST_ESS)
        self.angle, self.sizes, self.scale = 0.4, np.full(k, 0.5), 1.0
        self.proposal: HyperProposal | None = None
        #: How often the moves that serve the tails are made.
        self.caution = _CAUTION if root is None else _CAUTION / 3
        if root is None:
            v = self.dispersed(rng, np.tile(self.centre, (chains, 1)))
        else:
            draws = self.centre + rng.standard_normal((400, k)) @ root.T
            self.proposal, self.sizes = HyperProposal(draws, self.model.powers), draws.std(axis=0)
            v = self.centre + rng.uniform(-3, 3, (chains, k)) @ root.T
        self.hyper = self.model.hyper(v)
        self.jump_rate, self.rounds, self.restarts = 0.5, 1, 0
        self._choose_maps(rng.standard_normal((chains, posterior.k_coef + self.model.size)))
        if not np.isfinite(self.point.log_density).all():
            self._remap(0 * self.point.z)
        self._history: list[Array] = []
        self._forget()

    def dispersed(self, rng: np.random.Generator, v: Array) -> Array:
        """Hyperparameters moved at random: a variance by a factor of up to e."""
        return v + rng.uniform(-1, 1, v.shape) / np.where(self.model.powers == 0.5, 1, 2)

    @property
    def effects(self) -> Array:
        """u = Λ v, shaped (chain, value)."""
        return self.model.system.load(self.hyper.prior, self.point.u)

    def _at(self, z: Array) -> Position:
        """The position of these normals, under the present hyperparameters."""
        c, u = self.transport.forward(z)
        return Position(z, c, u, *self.model.value(self.hyper, self.ard, c, u))

    def _remap(self, z: Array) -> None:
        """Build the transport afresh, and move to these normals."""
        self.transport = self.maps(self.hyper, self.ard)
        self.point = self._at(z)
        self.spiky = self._find_spikes() if self.ard.size else np.empty(0, bool)

    def _choose_maps(self, z: Array) -> None:
        """Take fitted maps where they pay, and are close to the full ones."""
        model, proposal = self.model, self.proposal
        self.maps: Callable[[Hyper, Array], TransportMap] = partial(TransportMap, self.expansion)
        self.hyper_moves = 1
        if proposal is not None and self.restarts < 2 and fitted_transport.pays(model):
            fitted, errors = fitted_transport.FittedTransport(self.expansion, proposal), []
            for v in proposal.draws[evenly_spaced(len(proposal.draws), 7)]:
                hyper, ard = model.hyper(v[None]), self.ard[:1]
                full, rough = (
                    model.value(hyper, ard, *found.forward(z[:1]))[0] - found.log_det
                    for found in (fitted.full(hyper, ard), fitted(hyper, ard))
                )
                errors.append(full - rough)
            if np.std(errors) < _FITTED_ERROR:
                self.maps, self.hyper_moves = fitted, _HYPER_MOVES
        self._remap(z)

    def move_normals(self, rng: np.random.Generator) -> float:
        """Split HMC in the normals, which are nearly standard."""
        start = self.point
        longest = self.angle / (3 if rng.random() < self.caution else 1)
        # Rounding at random makes the acceptance rate smooth in the angle, so that it can be tuned.
        count = min(int(_QUARTER_TURN / longest + rng.random()), 25)
        angle = min(_QUARTER_TURN / count, 2 * longest) * rng.uniform(0.75, 1.2, (self.chains, 1))

        def bounded(z: Array) -> Array:
            """A diverging chain must not pass NaN to its neighbours in the band matrix."""
            return np.where(np.abs(z) < 1e6, z, 1e6)

        def gradient(z: Array) -> Array:
            c, u = self.transport.forward(bounded(z))
            return self.transport.pull_back(*self.model.force(self.hyper, self.ard, c, u))

        z, log_ratio = steps.trajectory(rng, start.z, gradient, angle, count, split=True)
        new = self._at(bounded(z))
        log_ratio += new.log_density - start.log_density
        self.point, chance = steps.metropolis(rng, start, new, log_ratio)
        return chance

    def move_hyper(
        self, rng: np.random.Generator, v: Array, hastings: Array | float = 0.0
    ) -> float:
        """Propose ``v``; ``hastings`` is the log ratio of reverse to forward proposal density."""
        hyper = self.model.hyper(v)
        absurd = ~np.isfinite(hyper.log_density) | (np.abs(v - self.centre).max(axis=1) > 60)
        if absurd.any():
            hyper = steps.select(absurd, self.hyper, hyper)
            hastings = np.where(absurd, -np.inf, hastings)
        transport = self.maps(hyper, self.ard)
        c, u = transport.forward(self.point.z)
        point = Position(self.point.z, c, u, *self.model.value(hyper, self.ard, c, u))
        log_ratio = point.log_density - self.point.log_density + hastings
        log_ratio += self.transport.log_det - transport.log_det
        if (taken := steps.accept(rng, log_ratio)).any():
            self.point = steps.select(taken, point, self.point)
            self.hyper = steps.select(taken, hyper, self.hyper)
            self.transport.adopt(transport, taken)
        return steps.acceptance(log_ratio)

    def _set_ard(self, ard: Array) -> None:
        """Change the ARD precisions, keeping the coefficients and effects."""
        self.ard, c = ard, self.point.c
        self.transport.condition_on(self.hyper, ard)
        z = np.hstack([self.transport.normals_of_coefficients(c), self.point.z[:, c.shape[1] :]])
        self.point = self._at(z)

    def move_ard(self, rng: np.random.Generator, j: int) -> None:
        """A long step in one log precision, to carry its coefficient across the spike."""
        coef, old, step = self.model.posterior.coef, self.ard, rng.normal(0, 6, self.chains)
        log_ratio = (
            -self.point.log_density + self.transport.log_det + (coef.ard_shape[j] + 0.5) * step
        )
        self.ard = old * np.exp(np.outer(step, np.arange(old.shape[1]) == j))
        self.transport.condition_on(self.hyper, self.ard)
        point = self._at(self.point.z)
        log_ratio += (
            point.log_density - self.transport.log_det - coef.ard_rate[j] * (self.ard - old)[:, j]
        )
        taken = steps.accept(rng, log_ratio)
        self.point = steps.select(taken, point, self.point)
        self.ard = steps.select(taken, self.ard, old)
        self.transport.condition_on(self.hyper, self.ard)

    def _find_spikes(self) -> Array:
        """The ARD coefficients within reach of a spike that is narrow beside their spread."""
        coef, transport = self.model.posterior.coef, self.transport
        covariance = positive_inverse(transport.schur.mean(axis=0) + coef.normal_precision)
        sd = np.sqrt(((coef.ard_rows @ covariance) * coef.ard_rows).sum(axis=1))
        mean = coef.ard_rows @ covariance @ transport.linear.mean(axis=0)
        near = self.model.loaded | (np.abs(mean) < 6 * sd)
        return near & (sd > 4 * np.sqrt(2 * coef.ard_rate))

    def _move_coefficients(self, rng: np.random.Generator) -> float:
        """A precision that is tied to the dispersion is drawn only while its spike needs it."""
        if not self.ard.size:
            return self.move_normals(rng)
        posterior, loaded = self.model.posterior, self.model.loaded
        values = posterior.coef.ard_values(self.point.c, posterior.shift(self.hyper.log_theta))
        self._set_ard(posterior.coef.draw_ard_precision(rng, values) * (self.spiky | ~loaded))
        for j in rng.permutation(np.flatnonzero(self.spiky))[:3]:
            self.move_ard(rng, j)
        accepted = self.move_normals(rng)
        if (self.spiky & loaded).any():
            self._set_ard(self.ard * ~loaded)
        return accepted

    def step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        """One draw. ``rate`` is how fast the step sizes adapt."""
        accepted = self._move_coefficients(rng)
        self.angle = np.clip(self.angle * np.exp(rate * (accepted - 0.85)), 0.01, _QUARTER_TURN)
        for _ in range(self.hyper_moves):
            self._move_hypers(rng, rate)
            self._history.append(self.hyper.v)

    def _move_hypers(self, rng: np.random.Generator, rate: float) -> None:
        """Walk in one coordinate, jump from the proposal, and walk in all, as each is needed."""
        shape, proposal = self.hyper.v.shape, self.proposal
        if proposal is None or rng.random() < self.caution:
            for j in range(shape[1]) if proposal is None else rng.integers(shape[1], size=1):
                v = self.hyper.v.copy()
                v[:, j] += self.sizes[j] * rng.standard_t(4, self.chains)
                self.sizes[j] *= np.exp(2 * rate * (self.move_hyper(rng, v) - 0.4))
        if proposal is None:
            return
        if self.jump_rate > 0.03 or rng.random() < 0.2:
            accepted = self.move_hyper(rng, *proposal.jump(rng, self.hyper.v))
            self.jump_rate += rate / 2 * (accepted - self.jump_rate)
        if self.jump_rate < 0.35 or rng.random() < 1.5 * self.caution:
            accepted = self.move_hyper(rng, *proposal.step(rng, self.hyper.v, self.scale))
            self.scale *= np.exp(2 * rate * (accepted - 0.3))

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        """After each stage, move the expansion to the draws; later, fit the proposal too."""
        done, history = 0, self._history
        for share in _STAGES:
            length, sums = round(share * count) - done, np.zeros((2, *self.expansion.eta.shape))
            for _ in range(length):
                self.step(rng, 0.3 if share < 0.3 else 0.15 if share < 1 else 0.06)
                gap = (
                    np.stack(self.model.predictors(self.point.c, self.effects), 1)
                    - self.expansion.eta
                )
                sums += gap.sum(axis=0), (gap * gap).sum(axis=0)
                tick(1)
            done += length
            if length * self.chains < 8 or (self.proposal is not None and share < 0.3):
                continue
            if share > 0.3:
                recent = np.concatenate(history[len(history) // 4 :])
                widen = _WIDEN if count <= _SHORT_BURN else 1.0
                self.proposal = HyperProposal(recent, self.model.powers, widen)
            if share < 1:
                shift, square = sums / (length * self.chains)
                spread = np.sqrt(np.clip(square - shift * shift, 1e-6, 4))
                self.expansion = QuadraticExpansion(self.model, self.expansion.eta + shift, spread)
                self._choose_maps(self.point.z)
        self._forget()

    def _forget(self) -> None:
        self._kept: list[Array] = []
        self._stride, self._count = 1, 0

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        history = []
        for _ in range(count):
            for _ in range(self.rounds):
                self.step(rng)
            history.append((self.hyper.v, self.point.loglike, self.point.c, self.effects))
        return self.record(*(np.stack(part, axis=1) for part in zip(*history, strict=True)))

    def record(self, v: Array, loglike: Array, c: Array, u: Array) -> Trace:
        """Turn (chain, draw) states into a trace, and keep as many of their effects as fit."""
        log_theta, theta = self.model.log_theta(v), self.model.effect_theta(v)
        params = np.dstack([c, np.exp(log_theta), self.model.system.report(theta)])
        for draw in np.dstack([params, u, theta]).swapaxes(0, 1):
            if self._count % self._stride == 0:
                self._kept.append(draw.copy())
                if len(self._kept) * self.chains > max(_KEPT_NUMBERS / self.model.size, 800):
                    self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._count += 1
        return Trace(params, log_theta, loglike)

    def kept(self) -> Array:
        """Evenly thinned draws of the parameters, the effects and their ``theta``, by chain."""
        return np.stack(self._kept, axis=1).reshape(-1, self._kept[0].shape[1])

    def strengthen(self) -> bool:
        """Warm up again, learning from the draws so far. The second time, thin as well."""
        self.caution = _CAUTION
        self.restarts, self.schedule = self.restarts + 1, self.schedule._replace(burn=_BURN)
        if self.restarts == 2:
            self.rounds, self.schedule = 3, self.schedule._replace(burn=800, first=600)
        return self.restarts <= 2
