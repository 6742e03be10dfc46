"""Maxima near a known one: without a cluster, or under a null (docs/methods/few-clusters.md)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.designs import Dense
from lgnb_sm.inference.algebra.flat import NormalEquations, intercepts
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import absorbed, fixed, maximum, mixed, restricted
from lgnb_sm.inference.optimize.marginal import Marginal
from lgnb_sm.inference.optimize.newton import Modes, Optimum
from lgnb_sm.inference.rows import Block, Sums

#: The weight of a row that is left out. Unlike zero, it keeps its levels' effects defined.
LEFT_OUT = 1e-11
_MOST_CHORDS = 12
#: The last chord step, squared, over the whole move's. What is left is smaller still.
_CHORD_TOLERANCE = 1e-6


def changed(likelihood: Likelihood, **changes: object) -> Likelihood:
    """The likelihood with other weights, designs or offset, and the same effects."""
    other = replace(likelihood, **changes)  # type: ignore[arg-type]
    if likelihood.terms:
        vars(other)["system"] = likelihood.system
    return other


def _about(likelihood: Likelihood, u: Array, **changes: object) -> Likelihood:
    """The same, with absorbed effects measured from ``u``."""
    other = changed(likelihood, **changes)
    return changed(other, offset=other.offset + likelihood.system.designs[0] @ u)


def profiled(likelihood: Likelihood, x: Array, u: Array | None) -> Optimum:
    """The derivatives at ``x``, where any absorbed effects are at their maximum ``u``."""
    if u is None:
        return Optimum(x, *likelihood.derivatives(x), True, 0)
    system, v = likelihood.system, likelihood.arguments_with(x, u)
    value, first, second = likelihood.weighted_jet(likelihood.distribution.derivatives, v)
    ones = [Dense.ones(likelihood.y.size)] * (x.size - likelihood.k_coef)
    coupling = system.coupling(second, [*likelihood.designs, *ones])
    slopes = NormalEquations(system, -second[0, 0]).solve(coupling)
    hessian = likelihood.total_hessian(second) + coupling.T @ slopes
    gradient, modes = likelihood.total_gradient(first), Modes(u, slopes, None, 0)
    return Optimum(x, float(value.sum()), gradient, hessian, True, 0, modes)


def on_plane(likelihood: Likelihood, best: Optimum, row: Array, value: float) -> Optimum:
    """The maximum with ``row @ coefficients = value``, and the free derivatives there."""
    plane, p = restricted.plane_of(likelihood, row[None], np.array([value])), likelihood.k_coef
    start = restricted.nearest(plane, best, p)
    if best.modes is None:
        return restricted.on_plane(likelihood, [likelihood.derivatives], plane, [start], 200)
    (origin, basis), (design,) = plane, likelihood.designs
    u = best.modes.values
    smaller = _about(
        likelihood,
        u,
        designs=(Dense(design.columns() @ basis[:p, : p - 1]),),
        offset=likelihood.offset + design.times(origin[:p]),
    )
    found = absorbed.fit(smaller, (start - origin) @ basis, 200)
    if found.modes is None:
        return found
    free = profiled(likelihood, origin + basis @ found.x, u + found.modes.values)
    return free._replace(converged=found.converged)


def _gradient(likelihood: Likelihood, x: Array) -> Array:
    """The log-likelihood's gradient at ``x``."""
    first = partial(likelihood.distribution.derivatives, order=1)

    def of_block(block: Block) -> Sums:
        return (block.total_gradient(block.weighted_jet(first, block.arguments(x))[1]),)

    return likelihood.total(of_block)[0]


def _by_chords(likelihood: Likelihood, best: Optimum, rows: Array) -> Optimum | None:
    """Newton steps that all use the information at ``best``, less that of the rows left out.

    The first needs only those rows. None if the steps do not settle, or reach a boundary.
    """
    p, own = likelihood.k_coef, likelihood.take(rows)
    _, gradient, hessian = own.derivatives(best.x)
    information, gradient, x = hessian - best.hessian, best.gradient - gradient, best.x
    inverse = positive_inverse(information)
    for count in range(_MOST_CHORDS):
        step = inverse @ gradient
        x = x + step
        if not ((x[p:] > 0) & (best.x[p:] > 0)).all() or not np.isfinite(x).all():
            break
        move = x - best.x
        if count and step @ gradient < _CHORD_TOLERANCE * move @ information @ move + 1e-20:
            return Optimum(x, np.nan, gradient, -information, True, count)
        gradient = _gradient(likelihood, x) - _gradient(own, x)
    return None


def reweighted(likelihood: Likelihood, best: Optimum, reml: bool = False) -> Optimum:
    """The maximum of a likelihood that differs little from the one whose maximum is ``best``."""
    if best.modes is None:
        return fixed.local_maximum(likelihood, best.x)
    if best.modes.precision is None:
        return absorbed.fit(_about(likelihood, best.modes.values), best.x, 200)
    if reml:
        return maximum.fit(likelihood, restricted=True)
    return mixed.maximise(Marginal(likelihood), [best.x], 200, best.modes.nodes)


def weights_without(likelihood: Likelihood, rows: Array) -> Array:
    """The weights with some rows left out, and those of any absorbed level that has only zeros."""
    kept = np.ones(likelihood.y.size)
    kept[rows] = 0
    for term, _ in intercepts(likelihood.system) if likelihood.terms else ():
        kept *= (np.bincount(term.codes, kept * likelihood.y) > 0)[term.codes]
    return likelihood.weighted(np.maximum(kept, LEFT_OUT))


def without(likelihood: Likelihood, best: Optimum, rows: Array, reml: bool = False) -> Optimum:
    """The maximum without the rows at these positions."""
    if best.modes is None and (found := _by_chords(likelihood, best, rows)):
        return found
    return reweighted(changed(likelihood, weights=weights_without(likelihood, rows)), best, reml)


def least_informed(information: Array, full: Array) -> tuple[float, Array]:
    """The smallest share of the ``full`` information that is left, and its direction."""
    root = linalg.cholesky(positive_inverse(full), lower=True)
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    return float(np.abs(values).min()), root @ vectors[:, np.abs(values).argmin()]
