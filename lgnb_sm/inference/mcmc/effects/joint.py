"""For a small model with effects: propose all its unknowns at once, and score them in batches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.mcmc.chains import LEAST_ESS, Sampler, Schedule, Trace
from lgnb_sm.inference.mcmc.effects.blocked import BlockedSampler
from lgnb_sm.inference.mcmc.effects.hyper_proposal import HyperProposal
from lgnb_sm.inference.mcmc.effects.transport import QuadraticExpansion, TransportMap

_MOST_NUMBERS = 30_000  # that one proposal needs: its sparse factor and its rows
#: Draws in a round of fitting the proposal, and the most rounds.
_PILOT, _ROUNDS = 200, 7
#: The efficiency from which it beats the local moves.
_USABLE = 0.35


class JointSampler(Sampler):
    """Independence Metropolis-Hastings, with ``local`` to take over if that mixes badly."""

    def __init__(self, rng: np.random.Generator, local: BlockedSampler) -> None:
        self.local, self.model, self.expansion = local, local.model, local.expansion
        model = self.model
        numbers = model.system.cholesky.numbers + model.likelihood.y.size * model.likelihood.k_coef
        self.batch = int(np.clip(500_000 / numbers, 16, 400))
        # ARD spikes and the LGNB's plateau are too easy for a fitted proposal to miss.
        simple = not local.ard.size and model.k_theta < 2 and numbers < _MOST_NUMBERS
        self.active = simple and self._fit_proposal(rng) > _USABLE
        if self.active:
            self.rows, self.weights = self._propose(rng, local.chains, dispersed=True)

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        own = Schedule(burn=25, first=1500, most=10_000, chunk=250, ess=LEAST_ESS)
        return own if self.active else self.local.schedule

    def _score(self, v: Array, z: Array) -> tuple[Array, Array]:
        """Rows of (v, log-likelihood, c, u), and the log of the posterior over the proposal."""
        valid = np.abs(v - self.local.centre).max(axis=1) < 30
        hyper = self.model.hyper(np.where(valid[:, None], v, self.local.centre))
        ard = np.empty((len(v), 0))
        transport = TransportMap(self.expansion, hyper, ard)
        c, u = transport.forward(z)
        density, loglike = self.model.value(hyper, ard, c, u)
        weight = (
            density - transport.log_det + (z * z).sum(axis=1) / 2 - self.proposal.log_density(v)
        )
        rows = np.column_stack([hyper.v, loglike, c, self.model.system.load(hyper.prior, u)])
        return rows, np.where(valid & np.isfinite(weight), weight, -np.inf)

    def _propose(
        self, rng: np.random.Generator, count: int, dispersed: bool = False
    ) -> tuple[Array, Array]:
        """Independent candidates for all the unknowns, and their log importance weights."""
        v = self.proposal.sample(rng, count)
        v = self.local.dispersed(rng, v) if dispersed else v
        z = rng.standard_normal((count, self.model.posterior.k_coef + self.model.size))
        pieces = [self._score(v[span], z[span]) for span in blocks(count, self.batch)]
        rows, weights = map(np.concatenate, zip(*pieces, strict=True))
        return rows, weights

    def _parts(self, rows: Array) -> list[Array]:
        k = self.proposal.k
        return np.split(rows, [k, k + 1, k + 1 + self.model.posterior.k_coef], axis=-1)

    def _fit_proposal(self, rng: np.random.Generator) -> float:
        """Refit to tempered importance samples, from a wide start. Returns the efficiency."""
        centre, powers = self.local.centre, self.model.powers
        self.proposal = HyperProposal(
            centre + rng.standard_normal((200, centre.size)) / np.where(powers == 1, 2, 1), powers
        )
        size = _PILOT
        for _ in range(_ROUNDS):
            rows, weights = self._propose(rng, size)
            if not np.isfinite(weights).any():
                return 0.0
            efficiency = steps.efficiency(weights)
            for power in 0.75 ** np.arange(1, 30):
                shares = special.softmax(power * weights)
                if shares @ shares < 1 / 20:
                    break
            chosen = np.searchsorted(shares.cumsum(), (np.arange(400) + 0.5) / 400)
            v, _, c, u = self._parts(rows[chosen])
            eta = np.stack(self.model.predictors(c, u), 1)
            self.expansion = QuadraticExpansion(
                self.model, eta.mean(axis=0), np.clip(eta.std(axis=0), 1e-3, 2)
            )
            self.proposal = HyperProposal(v, powers)
            if size > _PILOT and efficiency > _USABLE:
                break
            size = 4 * _PILOT if efficiency > _USABLE else _PILOT
        return float(efficiency)

    def _run(self, rng: np.random.Generator, count: int) -> Array:
        chains = self.local.chains
        rows, weights = self._propose(rng, chains * count)
        rows = np.concatenate([self.rows[:, None], rows.reshape(chains, count, -1)], axis=1)
        weights = np.column_stack([self.weights, weights.reshape(chains, count)])
        path = steps.independence_path(rng, weights)
        self.rows, self.weights = rows[path][:, -1], weights[path][:, -1]
        return rows[path]

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        if not self.active:
            return self.local.warm_up(rng, count, tick)
        for span in blocks(count, self.schedule.chunk):
            self._run(rng, span.stop - span.start)
            tick(span.stop - span.start)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        if not self.active:
            return self.local.advance(rng, count)
        v, loglike, c, u = self._parts(self._run(rng, count))
        return self.local.record(v, loglike[..., 0], c, u)

    def kept(self) -> Array:
        return self.local.kept()

    def strengthen(self) -> bool:
        was_active, self.active = self.active, False
        return was_active or self.local.strengthen()
