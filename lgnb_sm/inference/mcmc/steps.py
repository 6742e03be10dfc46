"""The Metropolis-Hastings rule and the Hamiltonian trajectory, which every sampler shares.

Chains run along the first axis. See docs/methods/sampling.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array

_Nest = TypeVar("_Nest")

#: The rates of acceptance that step sizes are tuned to: the optimum of a random walk in one
#: dimension (Roberts and Rosenthal, 2001), and the usual margin over HMC's optimum of 0.65.
WALK_ACCEPTANCE, HMC_ACCEPTANCE = 0.44, 0.8


def accept(rng: np.random.Generator, log_ratio: Array) -> Array:
    """True with the probability min(1, exp(``log_ratio``)). NaN is refused."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


def acceptance(log_ratio: Array) -> float:
    """The mean probability of acceptance."""
    return float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())


def select(taken: Array, new: _Nest, old: _Nest) -> _Nest:
    """``new`` where it is ``taken``, and elsewhere ``old``: arrays, or lists or named tuples."""

    def pick(a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray):
            return np.where(taken.reshape(taken.shape + (1,) * (a.ndim - taken.ndim)), a, b)
        return list(map(pick, a, b)) if isinstance(a, list) else type(a)(*map(pick, a, b))

    return pick(new, old)


def metropolis(
    rng: np.random.Generator, old: _Nest, new: _Nest, log_ratio: Array
) -> tuple[_Nest, float]:
    """Each chain's next state, and the mean probability of acceptance."""
    return select(accept(rng, log_ratio), new, old), acceptance(log_ratio)


def independence_path(rng: np.random.Generator, log_weights: Array) -> tuple[Array, Array]:
    """An index of each chain's state after each independence Metropolis-Hastings step.

    ``log_weights``, of the target over the proposal, is shaped (chain, 1 + step). Its first
    column is of the current states, and the others are of the candidates.
    """
    slacks = np.asarray(rng.standard_exponential(log_weights[:, 1:].shape))
    visited = []
    for weight, slack in zip(log_weights.tolist(), slacks.tolist(), strict=True):
        current, path = 0, []
        for step, allowed in enumerate(slack, 1):
            if weight[step] + allowed > weight[current]:
                current = step
            path.append(current)
        visited.append(path)
    return np.arange(len(log_weights))[:, None], np.array(visited)


def efficiency(log_weights: Array) -> float:
    """The effective size of an importance sample over its size: (Σw)² / (n Σw²)."""
    weights = np.nan_to_num(special.softmax(log_weights))
    return float(np.nan_to_num(1 / (weights @ weights) / weights.size, posinf=0))


def trajectory(
    rng: np.random.Generator,
    position: Array,
    gradient: Callable[[Array], Array],
    size: Array,
    count: int,
    *,
    split: bool = False,
    stagger: float = 0.0,
) -> tuple[Array, Array]:
    """A Hamiltonian trajectory of unit mass: where it ends, and its loss of kinetic energy.

    The log ratio for ``accept`` is that loss plus the gain in log-density. The steps are
    reversible and keep volume under any ``gradient``, which may therefore be approximate.

    Parameters
    ----------
    position : (chain, dimension)
    gradient : of the log-density, at such positions. Its result is overwritten.
    size, count : each chain's step, shaped (chain, 1), and the number of gradients.
    split : follow a standard normal exactly, and kick by the rest (Shahbaba and others, 2014).
    stagger : with an even count, the share by which the drifts are shorter and longer in turn.
        That is the two-stage integrator of Blanes, Casas and Sanz-Serna (2014).
    """
    position, size = position.copy(), size.astype(position.dtype)
    momentum = rng.standard_normal(position.shape, position.dtype)
    before = np.square(momentum).sum(axis=1, dtype=float)
    for step in range(count + 1):
        time = size * (1 + stagger if step % 2 else 1 - stagger) / (1 + (step in (0, count)))
        if split:
            cos, sin = np.cos(time), np.sin(time)
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
        else:
            position += time * momentum
        if step < count:
            kick = gradient(position)
            if split:
                kick += position
            momentum += np.multiply(kick, size, out=kick)
    return position, (before - np.square(momentum).sum(axis=1, dtype=float)) / 2
