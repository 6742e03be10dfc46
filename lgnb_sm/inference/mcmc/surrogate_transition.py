"""Liu's (2001) surrogate transition: several cheap moves, accepted or refused as one.

The moves are reversible under a surrogate likelihood, so the log ratio of acceptance is the change
in the surrogate's error between the two ends.
"""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import steps, tuning
from lgnb_sm.inference.mcmc.kernels import Draws, Proposal
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.surrogate import Surrogate


class SurrogateTransition:
    """``proposal`` is for the dispersion alone.

    The coefficients are whitened by a normal with the shape of ``precision``, and the centre and
    the overall size of their ``draws``.
    """

    def __init__(
        self,
        posterior: Posterior,
        surrogate: Surrogate,
        proposal: Proposal,
        precision: Array,
        draws: Array,
    ) -> None:
        self.posterior, self.surrogate, self.proposal = posterior, surrogate, proposal
        self.centre = draws.mean(axis=0)
        self.whitening = np.linalg.cholesky(precision)
        self.whitening /= ((draws - self.centre) @ self.whitening).std()
        self.root = np.linalg.inv(self.whitening)

    def _loglike(self, x: Array) -> Array:
        """At points shaped (chain, point, parameter), of which a chain's share coefficients."""
        theta = np.exp(self.posterior.log_theta(x))
        return self.surrogate.log_likelihood(x[:, 0, : self.posterior.k_coef], theta)

    def _dispersion(self, rng: np.random.Generator, start: Array) -> tuple[Draws, Array]:
        """Independence steps. Also returns the surrogate's value where they began."""
        p, chains, count = self.posterior.k_coef, len(start), tuning.SURROGATE_PROPOSALS
        x = np.repeat(start[:, None], 1 + count, axis=1)
        x[:, 1:, p:] = self.proposal.sample(rng, chains * count).reshape(chains, count, -1)
        flat = x.reshape(-1, x.shape[-1])
        loglike = self._loglike(x)
        rest = self.posterior.log_prior(flat) - self.proposal.log_density(flat[:, p:])
        weights = loglike + rest.reshape(loglike.shape)
        # A point that the surrogate cannot score is neither entered nor left.
        weights = np.where(np.isfinite(weights) & np.isfinite(weights[:, :1]), weights, -np.inf)
        end = np.arange(chains), steps.independence_path(rng, weights)[1][:, -1]
        return Draws(x[end], loglike[end]), loglike[:, 0]

    def _coefficients(self, rng: np.random.Generator, old: Draws) -> tuple[Draws, float]:
        """Split HMC over a quarter of the normal's period, with the ARD precisions integrated."""
        posterior, coef, p = self.posterior, self.posterior.coef, self.posterior.k_coef
        log_theta = posterior.log_theta(old.x)
        of_rows = self.surrogate.force(np.exp(log_theta))
        shift = posterior.shift(log_theta)

        def gradient(z: Array) -> Array:
            c = self.centre + z @ self.root
            values = coef.ard_values(c, shift)
            pull = (coef.ard_precision(values) * values) @ coef.ard_rows
            return (of_rows(c) + coef.normal_part(c)[1] - pull) @ self.root.T

        start, count = (old.x[:, :p] - self.centre) @ self.whitening, tuning.SURROGATE_STEPS
        size = np.pi / 2 / count * rng.uniform(0.85, 1.15, (len(start), 1))
        z, log_ratio = steps.trajectory(rng, start, gradient, size, count, split=True)
        x = np.hstack([self.centre + z @ self.root, old.x[:, p:]])
        new = Draws(x, self._loglike(x[:, None])[:, 0])
        log_ratio += new.loglike - old.loglike + posterior.log_prior(x) - posterior.log_prior(old.x)
        return steps.metropolis(rng, old, new, log_ratio)

    def __call__(self, rng: np.random.Generator, state: Draws) -> tuple[Draws, float]:
        """Move the dispersion, the coefficients and the dispersion. Give the acceptance rate."""
        rough, before = self._dispersion(rng, state.x)
        rough, inner = self._coefficients(rng, rough)
        rough = self._dispersion(rng, rough.x)[0]
        new = Draws(rough.x, self.posterior.log_likelihood(rough.x))
        log_ratio = (new.loglike - rough.loglike) - (state.loglike - before)
        moved = steps.metropolis(rng, state, new, log_ratio)[0]
        return moved, inner * float((moved.x[:, -1] != state.x[:, -1]).mean())
