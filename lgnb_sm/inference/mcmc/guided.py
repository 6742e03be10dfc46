"""Moves that run on a surrogate likelihood, and are then accepted or refused as one.

They are reversible under the surrogate, so Metropolis's rule needs only its error at the two ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import kernels
from lgnb_sm.inference.mcmc.kernels import Offers, State
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.surrogate import Surrogate

_KICKS, _QUARTER_TURN = 3, 1.6


class Bell(NamedTuple):
    """A normal that is close to the coefficients' posterior: ``centre + z @ root``."""

    centre: Array
    root: Array
    inverse: Array

    @classmethod
    def fit(cls, precision: Array, c: Array) -> Bell:
        """The shape of this precision, with the centre and the overall size of the draws ``c``."""
        inverse, centre = np.linalg.cholesky(precision), c.mean(axis=0)
        inverse /= ((c - centre) @ inverse).std()
        return cls(centre, np.linalg.inv(inverse), inverse)


class Guided(NamedTuple):
    """``offers`` are for the dispersion, which takes ``steps`` of them at a time."""

    posterior: Posterior
    guide: Surrogate
    offers: Offers
    steps: int
    bell: Bell | None = None

    def _rough(self, x: Array) -> Array:
        """At points shaped (chain, point, parameter), of which a chain's share coefficients."""
        posterior = self.posterior
        theta = np.exp(posterior.log_theta(x))
        return self.guide.log_likelihood(x[:, 0, : posterior.k_coef], theta)

    def _dispersion(self, rng: np.random.Generator, start: Array) -> tuple[State, Array]:
        """Independence steps. Also returns the surrogate's value where they began."""
        posterior, p, chains = self.posterior, self.posterior.k_coef, len(start)
        x = np.repeat(start[:, None], 1 + self.steps, axis=1)
        x[:, 1:, p:] = self.offers.sample(rng, chains * self.steps).reshape(chains, self.steps, -1)
        flat, rough = x.reshape(-1, x.shape[-1]), self._rough(x)
        rest = posterior.log_prior(flat) - self.offers.log_density(flat[:, p:])
        weights = rough + rest.reshape(rough.shape)
        # A point that the surrogate cannot score is neither entered nor left.
        weights = np.where(np.isfinite(weights) & np.isfinite(weights[:, :1]), weights, -np.inf)
        end = np.arange(chains), kernels.accepted_path(rng, weights)[1][:, -1]
        return State(x[end], rough[end]), rough[:, 0]

    def _coefficients(
        self, rng: np.random.Generator, old: State, bell: Bell
    ) -> tuple[State, float]:
        """A Hamiltonian trajectory: exact for the bell, with kicks for the rest."""
        posterior, coef, p = self.posterior, self.posterior.coef, self.posterior.k_coef
        log_theta = posterior.log_theta(old.x)
        force, shift = self.guide.force(np.exp(log_theta)), posterior.shift(log_theta)
        z = (old.x[:, :p] - bell.centre) @ bell.inverse
        # With the momentum as an imaginary part, the bell's own motion is a rotation.
        phase = z + 1j * rng.standard_normal(z.shape)
        energy = old.loglike + posterior.log_prior(old.x) - (phase.imag**2).sum(axis=1) / 2
        angle = _QUARTER_TURN / _KICKS * rng.uniform(0.85, 1.15, (len(z), 1))
        half = np.exp(-0.5j * angle)
        for _ in range(_KICKS):
            phase *= half
            c = bell.centre + phase.real @ bell.root
            values = coef.ard_values(c, shift)
            pull = (coef.ard_precision(values) * values) @ coef.ard_rows
            gradient = force(c) + coef.normal_part(c)[1] - pull
            phase += 1j * angle * (gradient @ bell.root.T + phase.real)
            phase *= half
        x = np.hstack([bell.centre + phase.real @ bell.root, old.x[:, p:]])
        new = State(x, self._rough(x[:, None])[:, 0])
        gain = new.loglike + posterior.log_prior(x) - (phase.imag**2).sum(axis=1) / 2 - energy
        return kernels.accept(rng, old, new, gain)

    def move(self, rng: np.random.Generator, state: State) -> tuple[State, float]:
        """The dispersion; with a bell, the coefficients and then the dispersion again.

        Also returns the share of chains that moved in all of these.
        """
        rough, before = self._dispersion(rng, state.x)
        chance = 1.0
        if self.bell:
            rough, chance = self._coefficients(rng, rough, self.bell)
            rough = self._dispersion(rng, rough.x)[0]
        new = State(rough.x, self.posterior.log_likelihood(rough.x))
        moved = kernels.accept(
            rng, state, new, new.loglike - state.loglike - rough.loglike + before
        )[0]
        return moved, chance * float((moved.x[:, -1] != state.x[:, -1]).mean())
