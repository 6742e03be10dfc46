"""With a full covariance, move an outcome's own variance between its gamma and normal parts.

Given the other outcomes' effects, outcome j is an LGNB regression on its own: its log-mean is
``eta + s z - s^2 / 2``, where no other outcome loads on the factor ``z``. The counts say little
about how the variance splits between ``s^2`` and ``alpha``, and ``z`` says much. So this is a
partially collapsed Gibbs step (van Dyk and Park, 2008): Metropolis steps with ``z`` integrated
out, and then an exact draw of ``z``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.distributions import LGNB, Counts
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inference.multivariate.state import Augmented, AugmentedState
from lgnb_sm.inference.published.gibbs_sweep import draw_logits
from lgnb_sm.inference.tabulation import InterpolationTable

_PROPOSALS = 3  # for each draw of z, which costs about as much as they do


class _OwnFactor(NamedTuple):
    """Its direction (chain, 1, factor), loading (chain, 1), values and the rest (chain, row)."""

    axis: Array
    scale: Array
    z: Array
    eta: Array


def _own_factor(target: Augmented, state: AugmentedState, j: int) -> _OwnFactor:
    """The factor along the null vector of the other outcomes' loadings."""
    loadings = state.point.loadings
    axis = np.linalg.svd(np.delete(loadings, j, axis=1))[2][:, -1:]
    scale = np.vecdot(axis, loadings[:, j, None])
    axis = axis * np.sign(scale)[..., None]
    scale = np.abs(scale)
    z = (axis @ state.z)[:, 0]
    return _OwnFactor(axis, scale, z, target.eta(state, j) - scale * (z - scale / 2))


def ridge(target: Augmented, state: AugmentedState, j: int) -> Array:
    """The changes in the intercept and in ``s^2`` that best make up for a unit of ``alpha``.

    They are ``-inverse(I_oo) I_oa``, for the outer product I of the rows' scores.
    """
    own = _own_factor(target, state, j)
    alpha = state.point.alpha[:, j, None]
    scores = LGNB().derivatives(Counts(target.y[j]), own.eta, own.scale**2, alpha, order=1).gradient
    scores[0] *= target.constant.any()
    scores = np.nan_to_num(scores * target.seen[j]).reshape(3, -1)
    information = scores @ scores.T
    return -positive_inverse(information[:2, :2]) @ information[:2, 2]


def move(
    target: Augmented,
    rng: np.random.Generator,
    state: AugmentedState,
    j: int,
    slopes: Array,
    step: float,
) -> tuple[AugmentedState, float]:
    """A random walk in the root of ``alpha`` along a ``ridge``, and its rate of acceptance."""
    point, prior, own = state.point, target.prior, _own_factor(target, state, j)
    y, eta, weights = target.y[j], own.eta, target.seen[j]
    if table := InterpolationTable.build(y, eta, y.size // 2):
        chains = zip(table.first, table.fraction, strict=True)
        tables = [table._replace(first=first, fraction=fraction) for first, fraction in chains]
        y, eta, weights = table.y, table.eta, np.array([t.gather(weights) for t in tables])
    counts = Counts(y)

    def at(root: Array) -> tuple[Parameters, Array]:
        """The parameters, and their log-density in (intercept, s^2, root): the move is a shear."""
        assert prior.r is not None
        alpha = root * root
        shift, change = np.multiply.outer(slopes, alpha - point.alpha[:, j, None])
        variance = own.scale**2 + change
        scale = np.sqrt(np.abs(variance))
        new = Parameters(*(part.copy() for part in point))
        new.coef[:, j] += shift * target.constant
        new.loadings[:, j] += (scale - own.scale) * own.axis[:, 0]
        new.alpha[:, j] = alpha[:, 0]
        value = np.vecdot(LGNB().logpmf(counts, eta + shift, scale * scale, alpha), weights)
        value += prior.by_outcome(new)[:, j]
        value += (prior.r.of_log(-np.log(alpha))[0] - np.log(np.abs(root) * scale))[:, 0]
        return new, np.where(variance[:, 0] > 0, value, -np.inf)

    root = np.sqrt(point.alpha[:, j, None])
    value, rate = at(root)[1], 0.0
    for _ in range(_PROPOSALS):
        trial = root + step * rng.standard_normal(root.shape)
        new, proposed = at(trial)
        taken = steps.accept(rng, proposed - value)
        root = np.where(taken[:, None], trial, root)
        value = np.where(taken, proposed, value)
        state = AugmentedState(steps.select(taken, new, state.point), state.z)
        rate += taken.mean() / _PROPOSALS
    return _with_new_factor(target, rng, state, j), rate


def _with_new_factor(
    target: Augmented, rng: np.random.Generator, state: AugmentedState, j: int
) -> AugmentedState:
    """Draw ``z`` given the counts, by way of the logits; where a count is missing, from N(0, 1)."""
    own = _own_factor(target, state, j)
    alpha, variance = state.point.alpha[:, j, None], own.scale**2
    centre = own.eta - variance / 2 + np.log(alpha)
    z = (draw_logits(rng, target.y[j], 1 / alpha, centre, variance) - centre) / own.scale
    z = np.where(target.seen[j], z, rng.standard_normal(z.shape))
    return AugmentedState(state.point, state.z + own.axis.swapaxes(1, 2) * (z - own.z)[:, None])
