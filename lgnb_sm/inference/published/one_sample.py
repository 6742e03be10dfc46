"""Estimators of the negative binomial's r from one sample (Zhou et al., section 5.1).

A sample is its distinct ``values`` and their ``frequencies``.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from lgnb_sm._numeric import Array, softplus
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.gamma_terms import log_rising
from lgnb_sm.inference.mcmc import conjugate, steps
from lgnb_sm.inference.mcmc.chains import Sampler, Schedule, Trace
from lgnb_sm.inference.proposals import piecewise
from lgnb_sm.inference.published.mean_field import GammaFactor, bound_term
from lgnb_sm.priors import Gamma

_BETA = 0.01  # both parameters of the prior on p


def moments(values: Array, frequencies: Array) -> float:
    """The moment estimate of ``1 / r``, which is negative for an under-dispersed sample."""
    n = frequencies.sum()
    mean = frequencies @ values / n
    return (frequencies @ (values - mean) ** 2 / (n - 1) - mean) / mean**2


def quasi_likelihood(values: Array, frequencies: Array) -> float:
    """The maximum extended quasi-likelihood estimate of ``1 / r``; zero if there is no root."""
    y, mean = values, frequencies @ values / frequencies.sum()

    def score(log_phi: float) -> float:
        phi = np.exp(log_phi)
        terms = (np.log1p(phi * mean) - np.log1p(phi * y)) / phi**2 - y / (1 + phi * y)
        terms += (1 + 6 * y) / (2 * (phi + 6 + 6 * phi * y)) - 1 / (2 * (phi + 6))
        return frequencies @ terms

    grid = np.arange(np.log(1e-5 / mean), 20, 0.5)
    signs = np.sign([score(t) for t in grid])
    falls = np.flatnonzero((signs[:-1] > 0) & (signs[1:] <= 0))
    return float(np.exp(optimize.brentq(score, *grid[falls[0] :][:2]))) if falls.size else 0.0


def variational(
    values: Array, frequencies: Array, prior: Gamma, start: float
) -> tuple[GammaFactor, list[float], bool]:
    """The paper's q(r), the lower bound at each of its updates, and whether they settled."""
    n, total, bound = frequencies.sum(), frequencies @ values, []

    def update(q: GammaFactor) -> GammaFactor:
        a, b = _BETA + total, _BETA + n * q.mean
        log_q = special.digamma(b) - special.digamma(a + b)
        likelihood = frequencies @ (q.expected_log_rising(values) - special.gammaln(values + 1))
        bound.append(float(likelihood + special.betaln(a, b) + bound_term(prior, q)))
        return GammaFactor(
            prior.shape + frequencies @ q.expected_tables(values), prior.rate - n * log_q
        )

    q = GammaFactor(1e4, 1e4 / start)
    for _ in range(20_000):
        q, before = update(q), q
        if abs(q.mean / before.mean - 1) < 1e-10:
            return q, bound, True
    return q, bound, False


class OneSampleSampler(Sampler):
    """The paper's Gibbs sweep, with a move on r in which p is integrated out.

    The sweep alone crawls when r is large, and costs time in proportion to the largest count.
    """

    schedule = Schedule(burn=100, first=1000, most=20_000, chunk=200)

    def __init__(
        self,
        rng: np.random.Generator,
        values: Array,
        frequencies: Array,
        prior: Gamma,
        start: float,
        chains: int,
    ) -> None:
        self.counts, self.frequencies, self.prior = Counts(values), frequencies, prior
        self.n, self.total, self.above = frequencies.sum(), frequencies @ values, None
        if values.max() <= conjugate.LARGEST_COUNT:
            self.above = (
                self.n - np.bincount(values.astype(int), frequencies).cumsum()[:-1]
            ).astype(int)
        nodes, density, _ = piecewise.walk(
            lambda t, _: (self.log_marginal(np.array([t]))[0], None), np.log(start), None, 0.2
        )
        self.proposal = piecewise.PiecewiseDensity(nodes, 0.95 * density, safety=0.01)
        self.log_r = self.proposal.quantile(rng.uniform(0.001, 0.999, chains))

    def log_marginal(self, log_r: Array) -> Array:
        """The posterior's log-density in log r, up to a constant, with p integrated out."""
        rising = log_rising(self.counts, np.exp(-log_r)[:, None])[0] @ self.frequencies
        beta = special.betaln(_BETA + self.total, _BETA + self.n * np.exp(log_r))
        value = rising + self.total * log_r + beta + self.prior.of_log(log_r)[0]
        return np.where(np.isfinite(value), value, -np.inf)

    def sweep(self, rng: np.random.Generator, log_r: Array) -> Array:
        """Draw p, then the latent counts, then r."""
        assert self.above is not None
        r = np.exp(log_r)
        shapes = np.array([np.full(r.size, _BETA + self.total), _BETA + self.n * r])
        logs = (
            np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        )
        rate = self.prior.rate + self.n * softplus(logs[0] - logs[1])
        return np.log(
            rng.standard_gamma(self.prior.shape + conjugate.draw_tables(rng, self.above, r)) / rate
        )

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        def weight(log_r: Array) -> Array:
            return self.log_marginal(log_r) - self.proposal.log_density(log_r)

        path = np.empty((self.log_r.size, count))
        for j, new in enumerate(self.proposal.sample(rng, path.size).reshape(count, -1)):
            old = self.log_r if self.above is None else self.sweep(rng, self.log_r)
            offered, current = weight(np.append(new, old)).reshape(2, -1)
            path[:, j] = self.log_r = np.where(steps.accept(rng, offered - current), new, old)
        return Trace(np.exp(path)[..., None], -path[..., None], path)

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        if count:
            self.advance(rng, count)
        tick(count)
