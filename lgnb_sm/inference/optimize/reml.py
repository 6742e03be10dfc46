"""Restricted maximum likelihood: the mean's coefficients are integrated out.

See docs/methods/laplace.md.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Unpenalized
from lgnb_sm.inference.algebra.elimination import factor_of
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import mixed
from lgnb_sm.inference.optimize.marginal import Marginal
from lgnb_sm.inference.optimize.newton import Modes, Optimum


class Search(NamedTuple):
    """A ``restricted`` likelihood, the coefficients that it is centred on, and its maximum."""

    likelihood: Likelihood
    centre: Array
    found: Optimum


def restricted(likelihood: Likelihood, coefficients: Array) -> Likelihood:
    """The same model, with the mean's design as a flat effect about these coefficients."""
    (design, *others), rows = likelihood.designs, np.arange(likelihood.y.size, dtype=np.int32)
    if not design.width:
        return likelihood
    flat = Term(Unpenalized(1, design.width), 0, rows, basis=np.ascontiguousarray(design.columns()))
    return replace(
        likelihood,
        designs=(Dense.ones(rows.size, 0), *others),
        offset=likelihood.offset + design.times(coefficients),
        terms=(*likelihood.terms, flat),
    )


@quiet
def search(likelihood: Likelihood, maxiter: int = 200) -> Search | None:
    """The maximum over all parameters but the mean's coefficients. None if there is none."""
    p, starts = likelihood.widths[0], mixed.starts(likelihood)
    if (first := next(starts, None)) is None:
        return None
    own = restricted(likelihood, first[:p])
    points = (x[p:] for x in chain([first], starts))
    found = mixed.maximise(Marginal(own, reml=True), points, maxiter)
    return None if found.modes is None else Search(own, first[:p], found)


def fit(likelihood: Likelihood, maxiter: int) -> Optimum:
    """The REML estimate, in the form of a maximum over the mean's coefficients c too.

    Given the other parameters φ, c is normal about ĉ + J (φ - φ̂), with the precision
    S = H_cc - H_cu H_uu⁻¹ H_uc. So the information about (c, φ) is [S, -SJ; -J'S, I_φ + J'SJ].
    The value is for a flat prior of height one on c.
    """
    p, system = likelihood.widths[0], likelihood.system
    if (searched := search(likelihood, maxiter)) is None:
        return Optimum.failure(likelihood.k_params + system.k_params)
    own, centre, found = searched
    if not p:
        return found
    assert found.modes is not None and found.modes.precision is not None
    values, slopes = found.modes[:2]
    precision = found.modes.precision
    u, c = slice(system.size), slice(system.size, None)
    coupling = precision[u, c].toarray()[None]
    regression = factor_of(precision[u, u], system.effects).solve(coupling)
    schur = precision[c, c].toarray() - coupling[0].T @ regression[0]
    by_c = -system.load(system.prior(found.x[None, own.k_params :]), regression)[0]
    gap = np.hstack([np.eye(p), -slopes[c]])
    hessian = linalg.block_diag(0 * schur, found.hessian) - gap.T @ schur @ gap
    modes = Modes(values[u], np.hstack([by_c, slopes[u] - by_c @ slopes[c]]), precision[u, u], 1)
    return found._replace(
        x=np.append(centre + values[c], found.x),
        gradient=np.append(np.zeros(p), found.gradient),
        hessian=hessian,
        modes=modes,
    )
