"""A start for random intercepts, from the products of residuals that share a level."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, distinct, quiet
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.likelihood import Likelihood

_LEAST_SD, _MOST_SD = 0.05, 2.0  # as zero is stationary, and moments say little beyond the other


def _is_intercept(term: Term) -> bool:
    """Whether a term gives each level one independent normal value."""
    effect = term.effect
    plain = effect.random and len(effect.names) == 1 and not effect.links[0].size
    return plain and term.basis is None and not effect.systematic and (term.multipliers == 1).all()


def _pairs(codes: Array, values: Array) -> float:
    """Σ a_i a_j, over the ordered pairs of distinct rows with one code."""
    sums = np.bincount(codes, values)
    return float(sums @ sums - values @ values)


def _shared_pairs(a: Term, b: Term, values: Array) -> float:
    """``_pairs`` for the rows that share a level of both terms."""
    keys = a.codes.astype(np.int64) * b.effect.size + b.codes
    return _pairs(distinct(keys, a.effect.size * b.effect.size)[1], values)


@quiet
def start(likelihood: Likelihood, plain: Array) -> Array | None:
    """The moment estimates, given those without effects; None unless all terms are intercepts.

    Two counts whose shared effects have the variance s in all have the covariance
    μ_i μ_j (exp(s) - 1). The intercept falls by half of the whole variance, and the dispersion
    keeps the spread that is left.
    """
    d, terms, p = likelihood.distribution, likelihood.terms, likelihood.k_coef
    if d.count is not d or likelihood.weights is not None or not all(map(_is_intercept, terms)):
        return None
    v = likelihood.arguments(plain)
    mean, variance = d.mean(*v), d.variance(*v)
    weight = mean / variance
    residual, level = weight * (likelihood.y - mean), weight * mean
    shared = np.diag([_pairs(term.codes, level) for term in terms])
    for i, j in zip(*np.triu_indices(len(terms), 1), strict=True):
        shared[i, j] = shared[j, i] = _shared_pairs(terms[i], terms[j], level)
    products = np.array([_pairs(term.codes, residual) for term in terms])
    logs = shared.diagonal() * np.log1p(products / shared.diagonal())
    if not (np.isfinite(logs).all() and (shared.diagonal() > 1e-9 * (level @ level)).all()):
        return None
    sd = np.sqrt(np.clip(np.linalg.lstsq(shared, logs)[0], _LEAST_SD**2, _MOST_SD**2))
    square, poisson = level @ level, weight @ level
    left = (residual @ residual - poisson + square) * np.exp(-sd @ sd) - square
    share = np.clip(np.nan_to_num(left / (weight**2 @ variance - poisson)), 0.05, 1)
    design, ones, at_poisson = likelihood.designs[0], np.ones(mean.size), np.array(d.at_poisson)
    constant = np.linalg.solve(design.cross(ones, design), design.transposed_times(ones))
    theta = [term.effect.starts(own)[0] for term, own in zip(terms, sd, strict=True)]
    dispersion = at_poisson + share * (plain[p:] - at_poisson)
    return np.concatenate([plain[:p] - constant * (sd @ sd) / 2, dispersion, *theta])
