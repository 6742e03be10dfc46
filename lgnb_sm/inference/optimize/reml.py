"""Restricted maximum likelihood: the coefficients are integrated out (docs/methods/laplace.md)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Unpenalized
from lgnb_sm.inference.algebra.elimination import factor_of
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import mixed
from lgnb_sm.inference.optimize.marginal import Marginal
from lgnb_sm.inference.optimize.newton import Modes, Optimum


def restricted(likelihood: Likelihood, coefficients: Array) -> Likelihood:
    """The same model, with its designs as flat effects about these coefficients of the mean."""
    rows = np.arange(likelihood.y.size)
    flat = tuple(
        Term(Unpenalized(1, design.width), predictor, rows, basis=design.columns())
        for predictor, design in enumerate(likelihood.designs)
        if design.width
    )
    return replace(
        likelihood,
        designs=(Dense.ones(rows.size, 0),) * len(likelihood.designs),
        offset=likelihood.offset + likelihood.designs[0].times(coefficients),
        terms=likelihood.terms + flat,
    )


def fit(likelihood: Likelihood, maxiter: int) -> Optimum:
    """The REML estimate, in the form of a maximum over the coefficients c too.

    Given the other parameters φ, c is normal about ĉ + J (φ - φ̂), with the precision
    S = H_cc - H_cu H_uu⁻¹ H_uc. So the information about (c, φ) is [S, -SJ; -J'S, I_φ + J'SJ].
    The value is for a flat prior of height one on c.
    """
    p, system, starts = likelihood.k_coef, likelihood.system, mixed.starts(likelihood)
    centre = np.zeros(p)
    first = next(starts, None)
    if first is None:
        return Optimum.failure(likelihood.k_params + system.k_params)
    centre[likelihood.parts[0]] = first[likelihood.parts[0]]
    marginal = Marginal(restricted(likelihood, centre[likelihood.parts[0]]), reml=True)
    found = mixed.maximise(marginal, (x[p:] for rest in ([first], starts) for x in rest), maxiter)
    if found.modes is None or (precision := found.modes.precision) is None:
        return Optimum.failure(first.size)
    values, slopes = found.modes[:2]
    u, c = slice(system.size), slice(system.size, None)
    coupling = precision[u, c].toarray()[None]
    regression = factor_of(precision[u, u], system.effects).solve(coupling)
    schur = precision[c, c].toarray() - coupling[0].T @ regression[0]
    by_c = -system.load(system.prior(found.x[None, marginal.k :]), regression)[0]
    gap = np.hstack([np.eye(p), -slopes[c]])
    hessian = linalg.block_diag(0 * schur, found.hessian) - gap.T @ schur @ gap
    modes = Modes(values[u], np.hstack([by_c, slopes[u] - by_c @ slopes[c]]), precision[u, u], 1)
    return found._replace(
        x=np.append(centre + values[c], found.x),
        gradient=np.append(np.zeros(p), found.gradient),
        hessian=hessian,
        modes=modes,
    )
