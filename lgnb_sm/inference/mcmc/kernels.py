"""Markov moves on the posterior with every latent variable integrated out.

Each takes the state of all chains and returns the next. Each alone leaves the posterior
invariant.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from lgnb_sm._numeric import Array
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.independence import Proposal
from lgnb_sm.inference.proposals.surrogate import Surrogate

_T6_HEIGHT = 15 / (16 * np.sqrt(6))  # Student's density at zero, with six degrees of freedom


class Offers(Protocol):
    """A source of independence proposals."""

    def sample(self, rng: np.random.Generator, size: int) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


class State(NamedTuple):
    """One point for each chain, or a history of them, with its log-likelihood."""

    x: Array
    loglike: Array


class Candidates(NamedTuple):
    """Scored independence proposals, shaped (chain, step)."""

    x: Array
    loglike: Array
    log_weight: Array

    def steps(self, which: slice) -> Candidates:
        return Candidates(*(part[:, which] for part in self))


def log_weight(posterior: Posterior, proposal: Offers, state: State) -> Array:
    """The log of the posterior over the proposal density."""
    weight = state.loglike + posterior.log_prior(state.x) - proposal.log_density(state.x)
    return np.where(np.isfinite(weight), weight, -np.inf)


def propose(
    rng: np.random.Generator, posterior: Posterior, proposal: Offers, chains: int, steps: int
) -> Candidates:
    """Draw and score proposals in one batch."""
    x = proposal.sample(rng, chains * steps)
    loglike = posterior.log_likelihood(x)
    weight = log_weight(posterior, proposal, State(x, loglike))
    shape = (chains, steps)
    return Candidates(x.reshape(*shape, -1), loglike.reshape(shape), weight.reshape(shape))


def accepted_path(rng: np.random.Generator, weights: Array) -> tuple[Array, Array]:
    """The index of each chain's state after each independence step.

    A row of ``weights`` holds the log-weight of the current state, and then of the candidates.
    """
    handicaps = np.asarray(rng.standard_exponential(weights[:, 1:].shape))
    visited = []
    for weight, handicap in zip(weights.tolist(), handicaps.tolist(), strict=True):
        current, path = 0, []
        for step, bonus in enumerate(handicap, 1):
            if weight[step] + bonus > weight[current]:
                current = step
            path.append(current)
        visited.append(path)
    return np.arange(len(weights))[:, None], np.array(visited)


def independence(
    rng: np.random.Generator,
    posterior: Posterior,
    proposal: Offers,
    state: State,
    new: Candidates,
) -> State:
    """One Metropolis-Hastings step for each candidate. Returns every state visited."""
    where = accepted_path(
        rng, np.column_stack([log_weight(posterior, proposal, state), new.log_weight])
    )
    x = np.concatenate([state.x[:, None], new.x], axis=1)
    return State(x[where], np.hstack([state.loglike[:, None], new.loglike])[where])


def acceptances(rng: np.random.Generator, gain: Array) -> tuple[Array, float]:
    """Metropolis's rule: which chains accept, and the mean probability of that."""
    chance = np.exp(np.minimum(np.where(np.isnan(gain), -np.inf, gain), 0))
    return rng.random(gain.size) < chance, float(chance.mean())


def accept(rng: np.random.Generator, old: State, new: State, gain: Array) -> tuple[State, float]:
    """Each chain's choice between two states, and the mean chance of the new one."""
    taken, chance = acceptances(rng, gain)
    x, loglike = np.where(taken[:, None], new.x, old.x), np.where(taken, new.loglike, old.loglike)
    return State(x, loglike), chance


def metropolis(
    rng: np.random.Generator, posterior: Posterior, state: State, x: Array, hastings: Array | float
) -> tuple[State, float]:
    """Offer the points ``x``; ``hastings`` is the log ratio of reverse to forward proposal."""
    new = State(x, posterior.log_likelihood(x))
    gain = new.loglike - state.loglike + posterior.log_prior(x) - posterior.log_prior(state.x)
    return accept(rng, state, new, gain + hastings)


def random_walk(
    rng: np.random.Generator, posterior: Posterior, state: State, column: int, scale: float
) -> tuple[State, float]:
    """A normal step in one coordinate."""
    x = state.x.copy()
    x[:, column] += scale * rng.standard_normal(len(x))
    return metropolis(rng, posterior, state, x, 0.0)


def ridge_jump(
    rng: np.random.Generator, posterior: Posterior, proposal: Proposal, state: State
) -> State:
    """Redraw the last coordinate from its marginal, and carry the others along the ridge.

    Half the time the coefficients stay, which suits those that sit in an ARD spike.
    """
    assert proposal.marginal is not None
    x = state.x.copy()
    x[:, -1] = proposal.marginal.sample(rng, len(x))
    carried = slice(posterior.k_coef if rng.random() < 0.5 else 0, x.shape[1] - 1)
    x[:, carried] += (proposal.frame(x)[0] - proposal.frame(state.x)[0])[:, carried]
    density = proposal.marginal.log_density
    return metropolis(rng, posterior, state, x, density(state.x[:, -1]) - density(x[:, -1]))[0]


def leapfrogs(step: float) -> int:
    return min(int(np.ceil(2.0 / step)), 40)


def inverse_roots(precision: Array) -> Array:
    """The inverse of each matrix's Cholesky factor."""
    roots = np.linalg.cholesky(precision)
    if roots.shape[-1] < 32:  # one call for them all is quicker
        return np.linalg.inv(roots)
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])


def hamiltonian(
    rng: np.random.Generator,
    posterior: Posterior,
    state: State,
    information: Array,
    step: float,
    guide: Surrogate | None = None,
    metric: Array | None = None,
) -> tuple[State, float]:
    """A Hamiltonian trajectory in the coefficients, given the dispersion and ARD precisions.

    Leapfrog steps are reversible and keep volume under any force, so ``guide`` may supply it.
    ``metric`` is an inverse root of the precision, if one serves for all the ARD precisions.
    """
    p, coef, params = posterior.k_coef, posterior.coef, posterior.params(state.x)
    shift = posterior.shift(posterior.log_theta(state.x))
    precision = coef.draw_ard_precision(rng, posterior.ard_values(state.x))
    root = inverse_roots(information + coef.precision(precision)) if metric is None else metric
    steer = guide.force(params[:, p:]) if guide else None

    def force() -> tuple[Array, Array, Array]:
        if steer:
            loglike, gradient = state.loglike, steer(params[:, :p])
        else:
            loglike, gradient = posterior.likelihood.coef_gradient(params)
        normal, normal_gradient = coef.normal_part(params[:, :p])
        values = coef.ard_values(params[:, :p], shift)
        gradient += normal_gradient - (precision * values) @ coef.ard_rows
        prior = normal - (precision * values * values).sum(axis=1) / 2
        return loglike, prior, (root @ gradient[..., None])[..., 0]

    momentum = rng.standard_normal((len(params), p))
    size = step * rng.uniform(0.4, 1.3, (len(params), 1))
    loglike, prior, push = force()
    energy = loglike + prior - (momentum * momentum).sum(axis=1) / 2
    for _ in range(leapfrogs(step)):
        momentum += size / 2 * push
        params[:, :p] += size * (momentum[:, None] @ root)[:, 0]
        loglike, prior, push = force()
        momentum += size / 2 * push
    x = np.hstack([params[:, :p], state.x[:, p:]])
    new = State(x, posterior.log_likelihood(x) if steer else loglike)
    gain = new.loglike + prior - (momentum * momentum).sum(axis=1) / 2 - energy
    return accept(rng, state, new, gain)


def spike_proposal(
    rng: np.random.Generator, current: Array, mean: Array, sd: Array, width: float
) -> tuple[Array, Array]:
    """A new ARD coefficient, from the likelihood's normal or from every scale down to the spike.

    Returns it with the log ratio of reverse to forward proposal density.
    """
    reach = np.arcsinh((np.abs(mean) + 3 * sd) / width)

    def log_density(value: Array) -> Array:
        inside = np.abs(np.arcsinh(value / width)) < reach
        student = _T6_HEIGHT / sd * (1 + ((value - mean) / sd) ** 2 / 6) ** -3.5
        return np.log(student + inside / (2 * reach * np.hypot(value, width)))

    size = current.size
    from_spike = width * np.sinh(reach * rng.uniform(-1, 1, size))
    new = np.where(rng.random(size) < 0.5, from_spike, mean + sd * rng.standard_t(6, size))
    return new, log_density(current) - log_density(new)


def spike_jump(
    rng: np.random.Generator, posterior: Posterior, proposal: Proposal, state: State, j: int
) -> State:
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

    offered = State(x, posterior.log_likelihood(x))
    gain = offered.loglike - state.loglike + log_prior(x) - log_prior(state.x) + hastings
    return accept(rng, state, offered, gain)[0]
