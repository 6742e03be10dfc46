"""Cheap estimates of how far a prior has moved each coefficient, with a bound on their error."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.posterior import Posterior

_LEAST_EFFECTIVE = 50  # draws, below which importance weights cannot judge their own error
_NEGLIGIBLE = 0.03  # sds of skew that the rows with well-known predictors can add up to
_WEAK = 0.3  # the most that a prior adds to the information in any direction, as a share
_HYPER_MOVE = 1.5  # posterior sds that a change of prior may move a variance


class Shifts(NamedTuple):
    """Each estimate less that under a reference prior, in the reference's sds."""

    shift: Array
    error: Array

    @classmethod
    def unknown(cls, size: int) -> Shifts:
        return cls(np.zeros(size), np.full(size, np.inf))


def _skew(x: Array, covariance: Array, likelihood: Likelihood) -> tuple[Array]:
    """The change in the score when it is averaged over each predictor's uncertainty."""
    change = np.zeros(likelihood.k_coef)
    for i, (design, part) in enumerate(zip(likelihood.designs, likelihood.parts, strict=True)):
        for rows, _ in likelihood.chunks:
            own = design.take(rows).columns()
            sd = np.sqrt((own @ covariance[part, part] * own).sum(axis=1))
            if not (at := np.flatnonzero(sd * design.shape[1] > 2 * _NEGLIGIBLE)).size:
                continue
            some = likelihood.take(rows.start + at)
            moved = [np.repeat(argument, 3, axis=0) for argument in some.arguments(x[None])]
            moved[i] += np.outer([-1, 0, 1], sd[at])
            slopes = some.distribution.linear_slopes(some.counts(), *moved)[1][i]
            change[part] += some.designs[i].transposed_times(
                some.weighted(np.array([0.5, -1, 0.5]) @ slopes)
            )
    return (change,)


def from_maximum(
    reference: Posterior, best: Optimum, to_user: Array, estimate: Array, spread: Array
) -> Shifts:
    """Against a skew-corrected normal at the likelihood's maximum, for flat or normal priors.

    ``estimate`` and its sd ``spread`` are in the user's units, which ``to_user`` maps to.
    """
    p, prior, likelihood = reference.k_coef, reference.coef, reference.likelihood
    if not (best.converged and np.isfinite(best.hessian).all()):
        return Shifts.unknown(p)
    # Two dispersions are nearly interchangeable, so the larger stands for both.
    kept = [*range(p), *(p + np.argsort(best.x[p:])[-1:])]
    information = -best.hessian[np.ix_(kept, kept)]
    information[:p, :p] += prior.normal_precision
    covariance = positive_inverse(information[:p, :p])
    sd = np.sqrt(((to_user @ covariance) * to_user).sum(axis=1))
    trend = covariance @ information[:p, p:]
    left = np.diag(information[p:, p:] - information[p:, :p] @ trend)
    # The sds that each coefficient moves when the dispersion moves by one of its own.
    coupling = (np.abs(to_user @ trend) / np.sqrt(np.abs(left))).sum(axis=1) / sd
    pull = to_user @ covariance @ prior.normal_part(best.x[:p])[1] / sd
    skew = to_user @ covariance @ likelihood.fold(partial(_skew, best.x, covariance))[0] / sd
    shift = (estimate - to_user @ best.x[:p]) / sd - pull - skew
    # The dispersion is held at its maximum, and only positive counts say much about it.
    positives = likelihood.totals.positives
    scarce = 1 / np.sqrt(max(positives - p, 1))
    # A posterior wider than this normal has more dispersion, and so may the reference.
    relative = np.maximum(scarce + p / positives, 1 - sd / spread)
    error = (np.abs(skew) + np.abs(pull)) / 2 + scarce + np.abs(shift) * relative
    error += coupling * (0.5 + p / np.sqrt(2 * positives))  # the maximum understates dispersion
    return Shifts(shift, error) if np.isfinite(shift + error).all() else Shifts.unknown(p)


def _dependence(z: Array, hyper: Array, ess: Array) -> Array:
    """Each standardised column's multiple correlation with ``hyper``, less that due to chance."""
    ranks = hyper.argsort(axis=0).argsort(axis=0)
    basis = np.linalg.qr(special.ndtri((ranks + 0.5) / len(hyper)))[0]
    explained = ((basis.T @ z) ** 2).sum(axis=0) / len(z)
    return np.sqrt(np.maximum(explained - hyper.shape[1] / ess, 0))


def from_draws(draws: Array, log_ratio: Array, hyper: Array, ess: Array) -> Shifts:
    """By reweighting draws with the log ratio of the reference prior to their own.

    The priors of the columns of ``hyper`` are left out of the ratio. A coefficient's dependence
    on them counts as error. ``ess`` is the effective number of draws of each coefficient.
    """
    weights, z = special.softmax(log_ratio), (draws - draws.mean(axis=0)) / draws.std(axis=0)
    mean = weights @ z
    squares = (z - mean) ** 2
    sd = np.sqrt(weights @ squares)
    noise = np.sqrt((weights - 1 / len(z)) ** 2 @ squares * np.maximum(len(z) / ess, 1))
    shift = -mean / sd
    error = (2 * noise + _HYPER_MOVE * _dependence(z, hyper, ess)) / sd + np.abs(shift) / 4
    sound = weights @ weights < 1 / _LEAST_EFFECTIVE and np.isfinite(shift + error).all()
    return Shifts(shift, error) if sound else Shifts.unknown(shift.size)


def from_pull(
    posterior: Posterior,
    reference: Posterior,
    best: Optimum,
    to_user: Array,
    x: Array,
    hyper: Array,
    ess: Array,
) -> Shifts:
    """The shifts that a weak prior's mean gradient over the draws ``x`` makes to a normal.

    ``hyper`` and ``ess`` are as in :func:`from_draws`.
    """
    p, ours, theirs = posterior.k_coef, posterior.coef, reference.coef
    if not (best.converged and np.isfinite(best.hessian).all()):
        return Shifts.unknown(p)
    c, values = x[:, :p], posterior.ard_values(x)
    pull = (ours.normal_part(c)[1] - theirs.normal_part(c)[1]).mean(axis=0)
    pull -= (ours.ard_precision(values) * values).mean(axis=0) @ ours.ard_rows
    covariance = positive_inverse(theirs.normal_precision - best.hessian[:p, :p])
    # The maximum understates dispersion, so the draws set the overall size.
    covariance *= c.var(axis=0).sum() / np.trace(covariance)
    most = ours.precision(ours.ard_precision(0 * values[0])) - theirs.normal_precision
    root = np.linalg.cholesky(covariance)
    share = np.abs(np.linalg.eigvalsh(root.T @ most @ root)).max()
    shift = to_user @ covariance @ pull / np.linalg.norm(to_user @ root, axis=1)
    draws = c @ to_user.T
    dependence = _dependence((draws - draws.mean(axis=0)) / draws.std(axis=0), hyper, ess)
    error = np.abs(shift) * (share + 0.1) + share / 4 + _HYPER_MOVE * dependence
    return Shifts(shift, error) if share < _WEAK and np.isfinite(error).all() else Shifts.unknown(p)
