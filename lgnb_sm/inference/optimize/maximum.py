"""The maximum of any likelihood."""

from __future__ import annotations

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.optimize import absorbed, fixed, mixed, reml
from lgnb_sm.inference.optimize.newton import Optimum


@quiet
def fit(
    likelihood: SummedLikelihood,
    start: Array | None = None,
    maxiter: int = 200,
    nodes: int | None = None,
    restricted: bool = False,
) -> Optimum:
    """``start`` holds coefficients and dispersion.

    For random effects, ``nodes`` sets the quadrature, and ``restricted`` asks for REML.
    """
    if not likelihood.terms:
        return fixed.fit(likelihood, start, maxiter)
    if not any(term.effect.random for term in likelihood.terms):
        return absorbed.fit(likelihood, start, maxiter)
    assert isinstance(likelihood, Likelihood)
    if restricted:
        return reml.fit(likelihood, maxiter)
    return mixed.fit(likelihood, start, maxiter, nodes)
