"""Maximum likelihood with absorbed effects: Newton's method on them and the rest together."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Distribution, Poisson
from lgnb_sm.inference.algebra.flat import NormalEquations, intercepts
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Modes, Optimum, direction, highest, rescaled

_LONGEST_STEP = 4.0


class _Sums(NamedTuple):
    """The derivatives at one point. ``weights`` is W, by row or by cell."""

    weights: Array
    value: float
    gradient: Array
    hessian: Array
    by_u: Array
    coupling: Array
    convex: int  # the rows in which the log-probability is

    @classmethod
    def of(cls, x: Array, u: Array, uphill: bool, part: Likelihood) -> _Sums:
        """With ``uphill``, convex rows count as concave, so that a Newton step is sure to rise."""
        system, v = part.system, part.arguments_with(x, u)
        values, first, second = part.weighted_jet(part.distribution.derivatives, v)
        convex = np.count_nonzero(second[0, 0] > 0)
        if uphill and convex:
            second[0, 0] = -np.abs(second[0, 0])
        designs = [part.designs[0], *[Dense.ones(part.y.size)] * (x.size - part.k_coef)]
        return cls(
            -second[0, 0],
            float(values.sum()),
            part.total_gradient(first),
            part.total_hessian(second),
            system.designs[0].T @ first[0],
            system.coupling(second, designs),
            int(convex),
        )


def _newton(
    likelihood: SummedLikelihood,
    x: Array,
    u: Array,
    maxiter: int,
    tol: float = 1e-10,
    held: bool = False,
) -> Optimum:
    """Dispersion moves on a scale that is linear near zero, and log far from it.

    If ``held``, only the effects move.
    """

    def at(x: Array, u: Array, uphill: bool) -> _Sums:
        return _Sums(*likelihood.by_cell(partial(_Sums.of, x, u, uphill)))

    system, p = likelihood.system, likelihood.k_coef
    bounded, free = np.arange(x.size) >= p, np.full(x.size, not held)
    unit, noise = fixed.dispersion_unit(likelihood, x[p:]), 1e-10 + likelihood.rounding_error
    sums, previous = at(x, u, True), np.inf
    for iteration in range(maxiter + 1):
        if not np.isfinite(value := sums.value):
            return Optimum(x, -np.inf, 0 * x, -np.eye(x.size), False, iteration)
        totals = (np.bincount(term.codes, sums.weights).min() for term in system.terms)
        if sums.convex and min(totals) <= 0:
            sums = at(x, u, True)
        equations, by_u = NormalEquations(system, sums.weights), sums.by_u
        solved = equations.solve(np.column_stack([by_u, sums.coupling]))
        gradient = sums.gradient + by_u @ solved[:, 1:]
        hessian = sums.hessian + sums.coupling.T @ solved[:, 1:]
        slope = np.where(bounded, unit + x, 1)
        step = direction(x, *rescaled(gradient, hessian, slope, bounded), free, bounded)
        move = solved @ np.append(1, step * slope)
        decrement = by_u @ solved[:, 0] + gradient @ (step * slope)
        converged = decrement < tol or 0.5 * previous < decrement < max(noise, 1e-7)
        # A level of tiny outcomes adds nothing to the decrement, so each is judged on its own.
        converged = converged and np.abs(by_u / equations.diagonal).max() ** 2 < tol
        # Far from the top the curvature was made concave, and the errors need the true one.
        converged = converged and not (sums.convex and previous >= 1)
        if converged or iteration == maxiter or not np.isfinite(decrement):
            break
        # Levels with few rows overshoot, and must not hold back the others.
        previous, length = decrement, min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-9))
        for attempt in range(40):
            moved = np.fmax((unit + x) * np.exp(length * step) - unit, 0)
            trial = np.where(bounded, moved * (moved > 1e-14 * unit), x + length * step)
            trial = x if held else trial
            trial_u = u + (length * move if attempt else np.clip(length * move, -2, 2))
            if (
                sums := at(trial, trial_u, decrement >= 1)
            ).value > value + 1e-4 * length * decrement - noise:
                break
            length /= 2
        else:
            converged = decrement < 1e-5
            break
        x, u = trial, trial_u
    modes = Modes(u, solved[:, 1:], None, 0)
    return Optimum(
        x, value, gradient, hessian, bool(converged and equations.converged), iteration, modes
    )


def _means(x: Array, top: float, part: Likelihood) -> tuple[Array]:
    """The weighted means without effects over exp(``top``), and the counts, as (2, row)."""
    return (part.weighted(np.array([np.exp(part.arguments(x)[0] - top), part.y])),)


def _moment_start(x: Array, u: Array, distribution: Distribution, part: Likelihood) -> tuple[float]:
    mean = np.exp(part.arguments_with(x, u)[0])
    return (part.nobs * fixed.moment_start(part.under(distribution), mean),)


def _matched_totals(likelihood: SummedLikelihood, x: Array) -> Array:
    """Effects that give each level its total count, from a few sweeps over the factors."""
    system, top = likelihood.system, likelihood.fold(lambda part: part.arguments(x)[0].max(), max)
    u, factors = np.zeros(system.size), list(intercepts(system))
    u[factors[0][1]], (mean, y) = -top, likelihood.by_cell(partial(_means, x, top))[0]
    totals = [np.bincount(term.codes, y, term.effect.size) for term, _ in factors]
    for _ in range(2):
        for (term, span), total in zip(factors, totals, strict=True):
            ratio = np.where(total > 0, total, 1e-8) / np.bincount(term.codes, mean, total.size)
            u[span] += np.log(ratio)
            mean = mean * ratio[term.codes]
    return u


def _starts(likelihood: SummedLikelihood) -> Iterator[tuple[Array, Array]]:
    """Parameters and effects: from matched totals, or from each simpler family's fit."""
    d, p = likelihood.distribution, likelihood.k_coef
    if not d.dispersion:
        yield np.zeros(p), _matched_totals(likelihood, np.zeros(p))
        return
    for edge, kept in d.edges() or [(Poisson(), ())]:
        simpler = likelihood.under(edge)
        found = _newton(simpler, *next(_starts(simpler)), 50, 1e-2 * likelihood.nobs)
        x = np.zeros(likelihood.k_params)
        if found.modes is None:
            continue
        x[:] = np.append(found.x[:p], d.at_edge(edge, kept, found.x[p:]))
        if not kept:
            start = partial(_moment_start, found.x, found.modes.values, d)
            x[p:] = simpler.fold(start)[0] / likelihood.nobs
        yield x, found.modes.values


def effects_at(likelihood: Likelihood, x: Array, near: Optimum) -> Optimum:
    """The best effects for these parameters, with the derivatives of the profile likelihood."""
    if near.modes is not None:
        guess = near.modes.values + near.modes.slopes @ (x - near.x)
        if (found := _newton(likelihood, x, guess, 15, held=True)).converged:
            return found
    return _newton(likelihood, x, _matched_totals(likelihood, x), 100, held=True)


def fit(likelihood: SummedLikelihood, start: Array | None, maxiter: int) -> Optimum:
    """The highest maximum from these starts, over the parameters and the absorbed effects."""
    starts = _starts(likelihood) if start is None else [(start, _matched_totals(likelihood, start))]
    ends = [_newton(likelihood, x, u, maxiter) for x, u in starts]
    return highest(ends) if ends else Optimum.failure(likelihood.k_params)
