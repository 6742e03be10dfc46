"""Learn a mixture proposal by adaptive multiple importance sampling (Cornuet and others, 2012)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import kernels
from lgnb_sm.inference.mcmc.steps import efficiency
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.charts import Chart
from lgnb_sm.inference.proposals.independence import LaplaceProposal
from lgnb_sm.inference.proposals.mixture import Mixture, resample


class AdaptiveImportance:
    """Every draw so far, weighted as if it came from the blend of every proposal so far."""

    def __init__(
        self,
        posterior: Posterior,
        base: LaplaceProposal,
        charts: Sequence[Chart],
        pilot: kernels.Candidates,
    ) -> None:
        """``pilot`` holds draws of ``base``."""
        self.posterior, self.base, self.charts = posterior, base, charts
        self.used: list[tuple[kernels.Proposal, int]] = []
        self.x, self.target, self.blend = pilot.x[0, :0], np.empty(0), np.empty(0)
        self._add(base, pilot)

    def _add(self, proposal: kernels.Proposal, new: kernels.Candidates) -> None:
        """Keep a proposal's draws, and renew every draw's blend, ln Σ_k n_k q_k(x)."""
        usable = np.isfinite(new.log_weight[0])
        x, size = new.x[0, usable], usable.size
        target = new.loglike[0, usable] + self.posterior.log_prior(x)
        blend = np.log(size) + target - new.log_weight[0, usable]
        for earlier, count in self.used:
            blend = np.logaddexp(blend, np.log(count) + earlier.log_density(x))
        before = np.logaddexp(self.blend, np.log(size) + proposal.log_density(self.x))
        self.x, self.target = np.vstack([self.x, x]), np.append(self.target, target)
        self.blend = np.append(before, blend)
        self.used.append((proposal, size))

    def fit(self, rng: np.random.Generator, visited: Array | None = None) -> Mixture:
        """A mixture for the draws, and as much for the points that chains have ``visited``."""
        log_weight = np.fmax(self.target - self.blend, -np.inf)
        # Flatten the weights until enough draws count to fix a covariance.
        while efficiency(log_weight) < min(10 * self.x.shape[1] / log_weight.size, 0.2):
            log_weight *= 0.8
            if not np.ptp(log_weight[np.isfinite(log_weight)]) > 1:
                break
        x, weights = self.x, special.softmax(log_weight)
        if visited is not None:
            x = np.vstack([x, visited])
            weights = np.append(weights, np.full(len(visited), 1 / len(visited)))
        return Mixture.fit(rng, self.base, self.charts, *resample(rng, x, weights))

    def test(self, rng: np.random.Generator, mixture: Mixture, size: int) -> float:
        """Learn from ``size`` draws of a mixture, and return their efficiency."""
        new = kernels.propose(rng, self.posterior, mixture, 1, size)
        self._add(mixture, new)
        return efficiency(new.log_weight[0])
