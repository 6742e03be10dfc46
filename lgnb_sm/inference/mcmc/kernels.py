"""Markov moves on the posterior with every latent variable integrated out.

Each takes the state of all chains and returns the next. Each alone leaves the posterior
invariant.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from lgnb_sm._numeric import Array, student_log_density
from lgnb_sm.inference.mcmc import steps, tuning
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.independence import LaplaceProposal
from lgnb_sm.inference.proposals.surrogate import Surrogate


class Proposal(Protocol):
    """A source of independence proposals."""

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Points, shaped (size, parameter)."""

    def log_density(self, x: Array) -> Array:
        """That of ``sample``."""


class Draws(NamedTuple):
    """One point for each chain, or a history of them, with its log-likelihood."""

    x: Array
    loglike: Array


class Candidates(NamedTuple):
    """Scored independence proposals, shaped (chain, step)."""

    x: Array
    loglike: Array
    log_weight: Array

    def at(self, which: slice) -> Candidates:
        """Those of some steps."""
        return Candidates(*(part[:, which] for part in self))


def log_weight(posterior: Posterior, proposal: Proposal, state: Draws) -> Array:
    """The log of the posterior over the proposal density."""
    weight = state.loglike + posterior.log_prior(state.x) - proposal.log_density(state.x)
    return np.where(np.isfinite(weight), weight, -np.inf)


def propose(
    rng: np.random.Generator, posterior: Posterior, proposal: Proposal, chains: int, count: int
) -> Candidates:
    """Draw and score proposals in one batch."""
    x = proposal.sample(rng, chains * count)
    loglike = posterior.log_likelihood(x)
    weight = log_weight(posterior, proposal, Draws(x, loglike))
    shape = (chains, count)
    return Candidates(x.reshape(*shape, -1), loglike.reshape(shape), weight.reshape(shape))


def independence(
    rng: np.random.Generator,
    posterior: Posterior,
    proposal: Proposal,
    state: Draws,
    new: Candidates,
) -> Draws:
    """One Metropolis-Hastings step for each candidate. Returns every state visited."""
    where = steps.independence_path(
        rng, np.column_stack([log_weight(posterior, proposal, state), new.log_weight])
    )
    x = np.concatenate([state.x[:, None], new.x], axis=1)
    return Draws(x[where], np.hstack([state.loglike[:, None], new.loglike])[where])


def offer(
    rng: np.random.Generator, posterior: Posterior, state: Draws, x: Array, hastings: Array | float
) -> tuple[Draws, float]:
    """Offer the points ``x``; ``hastings`` is the log ratio of reverse to forward proposal."""
    new = Draws(x, posterior.log_likelihood(x))
    log_ratio = new.loglike - state.loglike + posterior.log_prior(x) - posterior.log_prior(state.x)
    return steps.metropolis(rng, state, new, log_ratio + hastings)


def random_walk(
    rng: np.random.Generator, posterior: Posterior, state: Draws, column: int, scale: float
) -> tuple[Draws, float]:
    """A normal step in one coordinate."""
    x = state.x.copy()
    x[:, column] += scale * rng.standard_normal(len(x))
    return offer(rng, posterior, state, x, 0.0)


def ridge_jump(
    rng: np.random.Generator, posterior: Posterior, proposal: LaplaceProposal, state: Draws
) -> Draws:
    """Redraw the last coordinate from its marginal, and carry the others along the ridge.

    Half the time the coefficients stay, which suits those that sit in an ARD spike.
    """
    assert proposal.marginal is not None
    x = state.x.copy()
    x[:, -1] = proposal.marginal.sample(rng, len(x))
    carried = slice(posterior.k_coef if rng.random() < 0.5 else 0, x.shape[1] - 1)
    x[:, carried] += (proposal.frame(x)[0] - proposal.frame(state.x)[0])[:, carried]
    density = proposal.marginal.log_density
    return offer(rng, posterior, state, x, density(state.x[:, -1]) - density(x[:, -1]))[0]


def leapfrogs(step: float) -> int:
    """How many steps of this size make a trajectory."""
    return min(int(np.ceil(tuning.PATH_LENGTH / step)), tuning.MOST_STEPS)


def inverse_roots(precision: Array) -> Array:
    """The inverse of each matrix's Cholesky factor."""
    roots = np.linalg.cholesky(precision)
    if roots.shape[-1] < 32:  # one call for them all is quicker
        return np.linalg.inv(roots)
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])


def hamiltonian(
    rng: np.random.Generator,
    posterior: Posterior,
    state: Draws,
    information: Array,
    step: float,
    surrogate: Surrogate | None = None,
) -> tuple[Draws, float]:
    """HMC in the coefficients, given the dispersion and a draw of the ARD precisions.

    The mass matrix is ``information`` plus the prior's precision. A ``surrogate`` gives the
    likelihood's gradient.
    """
    p, coef, params = posterior.k_coef, posterior.coef, posterior.params(state.x)
    start, theta = params[:, :p], params[:, p:]
    shift = posterior.shift(posterior.log_theta(state.x))
    precision = coef.draw_ard_precision(rng, posterior.ard_values(state.x))
    root = inverse_roots(information + coef.precision(precision))
    of_rows = surrogate.force(theta) if surrogate else None

    def log_prior(c: Array) -> tuple[Array, Array]:
        (normal, slope), values = coef.normal_part(c), coef.ard_values(c, shift)
        pull = precision * values
        return normal - np.vecdot(pull, values) / 2, slope - pull @ coef.ard_rows

    def gradient(z: Array) -> Array:
        c = start + (z[:, None] @ root)[:, 0]
        total = of_rows(c) if of_rows else posterior.likelihood.coef_gradient(np.hstack([c, theta]))
        return (root @ (total + log_prior(c)[1])[..., None])[..., 0]

    size = step * rng.uniform(0.4, 1.3, (len(params), 1))
    z, log_ratio = steps.trajectory(rng, 0 * start, gradient, size, leapfrogs(step))
    x = np.hstack([start + (z[:, None] @ root)[:, 0], state.x[:, p:]])
    new = Draws(x, posterior.log_likelihood(x))
    log_ratio += new.loglike - state.loglike + log_prior(x[:, :p])[0] - log_prior(start)[0]
    return steps.metropolis(rng, state, new, log_ratio)


def spike_proposal(
    rng: np.random.Generator, current: Array, mean: Array, sd: Array, width: float
) -> tuple[Array, Array]:
    """A new ARD coefficient, from the likelihood's normal or from every scale down to the spike.

    Returns it with the log ratio of reverse to forward proposal density.
    """
    reach = np.arcsinh((np.abs(mean) + 3 * sd) / width)

    def log_density(value: Array) -> Array:
        inside = np.abs(np.arcsinh(value / width)) < reach
        student = np.exp(student_log_density(((value - mean) / sd) ** 2, 6, 1)) / sd
        return np.log(student + inside / (2 * reach * np.hypot(value, width)))

    size = current.size
    from_spike = width * np.sinh(reach * rng.uniform(-1, 1, size))
    new = np.where(rng.random(size) < 0.5, from_spike, mean + sd * rng.standard_t(6, size))
    return new, log_density(current) - log_density(new)


def spike_jump(
    rng: np.random.Generator, posterior: Posterior, proposal: LaplaceProposal, state: Draws, j: int
) -> Draws:
    """Carry ARD coefficient ``j`` into or out of the prior's spike at zero.

    The other coefficients follow their regression on it, given their own precisions.
    """
    p, coef, values = posterior.k_coef, posterior.coef, posterior.ard_values(state.x)
    precision = coef.draw_ard_precision(rng, values)
    precision[:, j] = 0
    row = coef.ard_rows[j]
    direction = np.linalg.solve(proposal.information + coef.precision(precision), row[:, None])[
        ..., 0
    ]
    variance = direction @ row
    centre = np.broadcast_to(proposal.frame(state.x)[0][:, :p], direction.shape)
    at_centre = posterior.ard_values(np.hstack([centre, state.x[:, p:]]))
    mean = at_centre[:, j] - (direction * ((precision * at_centre) @ coef.ard_rows)).sum(axis=1)
    width = np.sqrt(2 * coef.ard_rate[j])
    new, hastings = spike_proposal(rng, values[:, j], mean, np.sqrt(variance), width)
    x = state.x.copy()
    x[:, :p] += direction * ((new - values[:, j]) / variance)[:, None]

    def log_prior(point: Array) -> Array:
        moved = posterior.ard_values(point)
        given = coef.normal_part(point[:, :p])[0] - (precision * moved * moved).sum(axis=1) / 2
        return given + coef.ard_part(moved)[:, j]

    offered = Draws(x, posterior.log_likelihood(x))
    log_ratio = offered.loglike - state.loglike + log_prior(x) - log_prior(state.x) + hastings
    return steps.metropolis(rng, state, offered, log_ratio)[0]
