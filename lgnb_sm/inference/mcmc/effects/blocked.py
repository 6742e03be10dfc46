"""The sampler that serves every model with effects.

It alternates two blocks. Hamiltonian moves update the normals behind the coefficients and
effects. Metropolis moves update the hyperparameters with those normals held fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced, positive_inverse
from lgnb_sm.inference.mcmc.chains import LEAST_ESS, Schedule, Trace
from lgnb_sm.inference.mcmc.effects import fitted_map, starts
from lgnb_sm.inference.mcmc.effects.density import Hyper, JointDensity
from lgnb_sm.inference.mcmc.effects.hyper_proposal import HyperProposal
from lgnb_sm.inference.mcmc.effects.normal_map import Anchor, NormalMap
from lgnb_sm.inference.mcmc.kernels import acceptances
from lgnb_sm.inference.posterior import Posterior

_STAGES = (0.05, 0.1, 0.2, 0.35, 0.6, 1.0)  # shares of the warm-up after which it is refitted
_KEPT_NUMBERS = 1e7
_BURN, _SHORT_BURN = 250, 100
_WIDEN = 1.2  # a proposal that is learnt from a short warm-up
_CAUTION, _QUARTER_TURN = 0.2, 1.55
_FITTED_ERROR = 1.0  # that a fitted map may make in the log-density
_OFFERS = 3  # of hyperparameters for each trajectory, where the maps are fitted


class Point(NamedTuple):
    z: Array
    c: Array
    u: Array  # the effects' standard values
    log_density: Array
    loglike: Array


_Parts = TypeVar("_Parts", Point, Hyper)


def _chosen(taken: Array, new: _Parts, old: _Parts) -> _Parts:
    """Each chain's part of one of two nests of arrays."""

    def pick(a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray):
            return np.where(taken.reshape(-1, *[1] * (a.ndim - 1)), a, b)
        parts = map(pick, a, b)
        return list(parts) if isinstance(a, list) else type(a)(*parts)

    return pick(new, old)


class BlockedSampler:
    def __init__(
        self,
        rng: np.random.Generator,
        posterior: Posterior,
        estimate: Array,
        chains: int,
    ) -> None:
        self.model, self.chains = JointDensity(posterior), chains
        self.ard = np.zeros((chains, posterior.coef.ard_rate.size))
        self.centre, root, self.anchor = starts.find(rng, self.model, estimate)
        burn, k = _BURN if root is None else _SHORT_BURN, self.centre.size
        self.schedule = Schedule(burn=burn, first=400, most=5000, chunk=20, ess=LEAST_ESS)
        self.angle, self.steps, self.scale = 0.4, np.full(k, 0.5), 1.0
        self.proposal: HyperProposal | None = None
        #: How often the moves that serve the tails are made.
        self.caution = _CAUTION if root is None else _CAUTION / 3
        if root is None:
            v = self.dispersed(rng, np.tile(self.centre, (chains, 1)))
        else:
            draws = self.centre + rng.standard_normal((400, k)) @ root.T
            self.proposal, self.steps = HyperProposal(draws, self.model.powers), draws.std(axis=0)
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
        return self.model.system.load(self.hyper.prior, self.point.u)

    def _at(self, z: Array) -> Point:
        c, u = self.normal_map.forward(z)
        return Point(z, c, u, *self.model.value(self.hyper, self.ard, c, u))

    def _remap(self, z: Array) -> None:
        self.normal_map = self.maps(self.hyper, self.ard)
        self.point = self._at(z)
        self.spiky = self._find_spikes() if self.ard.size else np.empty(0, bool)

    def _choose_maps(self, z: Array) -> None:
        """Take fitted maps where they pay, and are close to the full ones."""
        model, proposal = self.model, self.proposal
        self.maps: Callable[[Hyper, Array], NormalMap] = partial(NormalMap, self.anchor)
        self.offers = 1
        if proposal is not None and self.restarts < 2 and fitted_map.pays(model):
            fitted, errors = fitted_map.FittedMaps(self.anchor, proposal), []
            for v in proposal.draws[evenly_spaced(len(proposal.draws), 7)]:
                hyper, ard = model.hyper(v[None]), self.ard[:1]
                full, rough = (
                    model.value(hyper, ard, *found.forward(z[:1]))[0] - found.log_det
                    for found in (self.maps(hyper, ard), fitted(hyper, ard))
                )
                errors.append(full - rough)
            if np.std(errors) < _FITTED_ERROR:
                self.maps, self.offers = fitted, _OFFERS
        self._remap(z)

    def move_normals(self, rng: np.random.Generator) -> float:
        """A Hamiltonian trajectory: exact for the standard normal, with kicks for the rest."""
        start = self.point
        momentum = np.asarray(rng.standard_normal(start.z.shape))
        energy = start.log_density - (momentum * momentum).sum(axis=1) / 2
        # Now and then shorter steps, for a chain in a tail where the map fits badly.
        longest = self.angle / (3 if rng.random() < self.caution else 1)
        # Rounding at random makes the acceptance rate smooth in the angle, so that it can be tuned.
        count = min(int(_QUARTER_TURN / longest + rng.random()), 25)
        angle = min(_QUARTER_TURN / count, 2 * longest) * rng.uniform(0.75, 1.2, (self.chains, 1))

        def turned(z: Array, momentum: Array, by: Array) -> tuple[Array, Array]:
            cos, sin = np.cos(by), np.sin(by)
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            # A diverging chain must not pass NaN to its neighbours in the band matrix.
            return np.where(np.abs(z) < 1e6, z, 1e6), momentum

        z, momentum = turned(start.z, momentum, angle / 2)
        for left in reversed(range(count)):
            force = self.model.force(self.hyper, self.ard, *self.normal_map.forward(z))
            momentum += angle * (self.normal_map.pull_back(*force) + z)
            z, momentum = turned(z, momentum, angle if left else angle / 2)
        point = self._at(z)
        taken, chance = acceptances(
            rng, point.log_density - (momentum * momentum).sum(axis=1) / 2 - energy
        )
        self.point = _chosen(taken, point, start)
        return chance

    def move_hyper(
        self, rng: np.random.Generator, v: Array, hastings: Array | float = 0.0
    ) -> float:
        """Offer ``v``; ``hastings`` is the log ratio of reverse to forward proposal density."""
        hyper = self.model.hyper(v)
        if (
            absurd := ~np.isfinite(hyper.log_density) | (np.abs(v - self.centre).max(axis=1) > 60)
        ).any():
            hyper, hastings = (
                _chosen(absurd, self.hyper, hyper),
                np.where(absurd, -np.inf, hastings),
            )
        normal_map = self.maps(hyper, self.ard)
        c, u = normal_map.forward(self.point.z)
        point = Point(self.point.z, c, u, *self.model.value(hyper, self.ard, c, u))
        gain = (
            point.log_density
            - normal_map.log_det
            - self.point.log_density
            + self.normal_map.log_det
        )
        taken, chance = acceptances(rng, gain + hastings)
        if taken.any():
            self.point, self.hyper = (
                _chosen(taken, point, self.point),
                _chosen(taken, hyper, self.hyper),
            )
            self.normal_map.adopt(normal_map, taken)
        return chance

    def _set_ard(self, ard: Array) -> None:
        """Change the ARD precisions, keeping the coefficients and effects."""
        self.ard, c = ard, self.point.c
        self.normal_map.condition_on(self.hyper, ard)
        z = np.hstack([self.normal_map.normals_of_coefficients(c), self.point.z[:, c.shape[1] :]])
        self.point = self._at(z)

    def move_ard(self, rng: np.random.Generator, j: int) -> None:
        """A long step in one log precision, to carry its coefficient across the spike."""
        coef, old, step = self.model.posterior.coef, self.ard, rng.normal(0, 6, self.chains)
        gain = -self.point.log_density + self.normal_map.log_det + (coef.ard_shape[j] + 0.5) * step
        self.ard = old * np.exp(np.outer(step, np.arange(old.shape[1]) == j))
        self.normal_map.condition_on(self.hyper, self.ard)
        point = self._at(self.point.z)
        gain += (
            point.log_density - self.normal_map.log_det - coef.ard_rate[j] * (self.ard - old)[:, j]
        )
        taken = acceptances(rng, gain)[0]
        self.point, self.ard = (
            _chosen(taken, point, self.point),
            np.where(taken[:, None], self.ard, old),
        )
        self.normal_map.condition_on(self.hyper, self.ard)

    def _find_spikes(self) -> Array:
        """The ARD coefficients within reach of a spike that is narrow beside their spread."""
        coef, normal_map = self.model.posterior.coef, self.normal_map
        covariance = positive_inverse(normal_map.schur.mean(axis=0) + coef.normal_precision)
        sd = np.sqrt(((coef.ard_rows @ covariance) * coef.ard_rows).sum(axis=1))
        mean = coef.ard_rows @ covariance @ normal_map.linear.mean(axis=0)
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

    def _step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        """One draw. ``rate`` is how fast the step sizes adapt."""
        accepted = self._move_coefficients(rng)
        self.angle = np.clip(self.angle * np.exp(rate * (accepted - 0.85)), 0.01, _QUARTER_TURN)
        for _ in range(self.offers):
            self._move_hypers(rng, rate)
            self._history.append(self.hyper.v)

    def _move_hypers(self, rng: np.random.Generator, rate: float) -> None:
        shape, proposal = self.hyper.v.shape, self.proposal
        if proposal is None or rng.random() < self.caution:
            for j in range(shape[1]) if proposal is None else rng.integers(shape[1], size=1):
                v = self.hyper.v.copy()
                v[:, j] += self.steps[j] * rng.standard_t(4, self.chains)
                self.steps[j] *= np.exp(2 * rate * (self.move_hyper(rng, v) - 0.4))
        if proposal is None:
            return
        if self.jump_rate > 0.03 or rng.random() < 0.2:
            accepted = self.move_hyper(rng, *proposal.jump(rng, self.hyper.v))
            self.jump_rate += rate / 2 * (accepted - self.jump_rate)
        if self.jump_rate < 0.35 or rng.random() < 1.5 * self.caution:
            accepted = self.move_hyper(rng, *proposal.step(rng, self.hyper.v, self.scale))
            self.scale *= np.exp(2 * rate * (accepted - 0.3))

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        """After each stage, move the anchor to the draws; later, fit the proposal to them too."""
        done, history = 0, self._history
        for share in _STAGES:
            length, sums = round(share * count) - done, np.zeros((2, *self.anchor.eta.shape))
            for _ in range(length):
                self._step(rng, 0.3 if share < 0.3 else 0.15 if share < 1 else 0.06)
                gap = (
                    np.stack(self.model.predictors(self.point.c, self.effects), 1) - self.anchor.eta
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
                self.anchor = Anchor(self.model, self.anchor.eta + shift, spread)
                self._choose_maps(self.point.z)
        self._forget()

    def _forget(self) -> None:
        self._kept: list[Array] = []
        self._stride, self._count = 1, 0

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        history = []
        for _ in range(count):
            for _ in range(self.rounds):
                self._step(rng)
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
