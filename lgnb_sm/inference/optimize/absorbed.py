"""Maximum likelihood with absorbed effects: Newton's method on them and the rest together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Poisson
from lgnb_sm.inference.algebra.flat import NormalEquations, intercepts
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Modes, Optimum, direction

_LONGEST_STEP = 4.0


def _newton(
    likelihood: Likelihood, x: Array, u: Array, maxiter: int, tol: float = 1e-10, held: bool = False
) -> Optimum:
    """Dispersion moves on a scale that is linear near zero, and log far from it.

    If ``held``, only the effects move.
    """
    system, d, p = likelihood.system, likelihood.distribution, likelihood.k_coef
    z, bounded, free = system.designs[0], np.arange(x.size) >= p, np.full(x.size, not held)
    unit, noise = fixed.dispersion_unit(likelihood, x[p:]), 1e-10 + likelihood.rounding_error
    designs = [likelihood.designs[0], *[Dense.ones(likelihood.y.size)] * (x.size - p)]
    rows, previous = likelihood.weighted_jet(d.derivatives, likelihood.arguments_with(x, u)), np.inf
    for iteration in range(maxiter + 1):
        value, (first, second) = float(rows[0].sum()), rows[1:]
        if not np.isfinite(value):
            return Optimum(x, -np.inf, 0 * x, -np.eye(x.size), False, iteration)
        weights = -second[0, 0]
        totals = (np.bincount(term.codes, weights).min() for term in system.terms)
        if weights.min() < 0 and not (previous < 1 and min(totals) > 0):
            second[0, 0] = -(weights := np.abs(weights))  # far from the top, keep the step uphill
        equations, coupling, by_u = (
            NormalEquations(system, weights),
            system.coupling(second, designs),
            z.T @ first[0],
        )
        solved = equations.solve(np.column_stack([by_u, coupling]))
        gradient = likelihood.total_gradient(first) + by_u @ solved[:, 1:]
        hessian = likelihood.total_hessian(second) + coupling.T @ solved[:, 1:]
        slope = np.where(bounded, unit + x, 1)
        charted = hessian * slope * slope[:, None] + np.diag(bounded * gradient * slope)
        step = direction(x, gradient * slope, charted, free, bounded)
        move = solved @ np.append(1, step * slope)
        decrement = by_u @ solved[:, 0] + gradient @ (step * slope)
        converged = decrement < tol or 0.5 * previous < decrement < max(noise, 1e-7)
        # A level of tiny outcomes adds nothing to the decrement, so each is judged on its own.
        converged = converged and np.abs(by_u / equations.diagonal).max() ** 2 < tol
        if converged or iteration == maxiter or not np.isfinite(decrement):
            break
        del rows, first, second, weights  # to make room for the next
        # Levels with few rows overshoot, and must not hold back the others.
        previous, length = decrement, min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-9))
        for attempt in range(40):
            moved = np.fmax((unit + x) * np.exp(length * step) - unit, 0)
            trial = np.where(bounded, moved * (moved > 1e-14 * unit), x + length * step)
            trial = x if held else trial
            trial_u = u + (length * move if attempt else np.clip(length * move, -2, 2))
            rows = likelihood.weighted_jet(d.derivatives, likelihood.arguments_with(trial, trial_u))
            if rows[0].sum() > value + 1e-4 * length * decrement - noise:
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


def _matched_totals(likelihood: Likelihood, x: Array) -> Array:
    """Effects that give each level its total count, from a few sweeps over the factors."""
    system, eta = likelihood.system, likelihood.arguments(x)[0]
    u, mean = np.zeros(system.size), likelihood.weighted(np.exp(eta - eta.max()))
    factors, y = list(intercepts(system)), likelihood.weighted(likelihood.y)
    u[factors[0][1]] = -eta.max()
    totals = [np.bincount(term.codes, y, term.effect.size) for term, _ in factors]
    for _ in range(2):
        for (term, span), total in zip(factors, totals, strict=True):
            ratio = np.where(total > 0, total, 1e-8) / np.bincount(term.codes, mean, total.size)
            u[span] += np.log(ratio)
            mean = mean * ratio[term.codes]
    return u


def _starts(likelihood: Likelihood) -> Iterator[tuple[Array, Array]]:
    d, p = likelihood.distribution, likelihood.k_coef
    if not d.dispersion:
        yield np.zeros(p), _matched_totals(likelihood, np.zeros(p))
        return
    for edge, kept in d.edges() or [(Poisson(), ())]:
        simpler = likelihood.under(edge)
        found, x = (
            _newton(simpler, *next(_starts(simpler)), 50, 1e-2 * likelihood.nobs),
            np.zeros(likelihood.k_params),
        )
        if found.modes is None:
            continue
        x[:] = np.append(found.x[:p], d.at_edge(edge, kept, found.x[p:]))
        if not kept:
            mean = np.exp(simpler.arguments_with(found.x, found.modes.values)[0])
            x[p:] = fixed.moment_start(likelihood, mean)
        yield x, found.modes.values


def effects_at(likelihood: Likelihood, x: Array, near: Optimum) -> Optimum:
    """The best effects for these parameters, with the derivatives of the profile likelihood."""
    if near.modes is not None:
        guess = near.modes.values + near.modes.slopes @ (x - near.x)
        if (found := _newton(likelihood, x, guess, 15, held=True)).converged:
            return found
    return _newton(likelihood, x, _matched_totals(likelihood, x), 100, held=True)


def fit(likelihood: Likelihood, start: Array | None, maxiter: int) -> Optimum:
    starts = _starts(likelihood) if start is None else [(start, _matched_totals(likelihood, start))]
    failure = Optimum.failure(likelihood.k_params)
    ends = [_newton(likelihood, x, u, maxiter) for x, u in starts]
    return max(ends, key=lambda end: end.value + 1e-7 * end.converged, default=failure)
