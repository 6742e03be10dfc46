"""The maximum of any likelihood."""

from __future__ import annotations

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import absorbed, fixed, mixed
from lgnb_sm.inference.optimize.newton import Optimum


@quiet
def fit(
    likelihood: Likelihood, start: Array | None = None, maxiter: int = 200, nodes: int | None = None
) -> Optimum:
    """``start`` holds coefficients and dispersion. ``nodes`` is for effects that are integrated."""
    if not likelihood.terms:
        return fixed.fit(likelihood, start, maxiter)
    if likelihood.terms[0].effect.flat:
        return absorbed.fit(likelihood, start, maxiter)
    return mixed.fit(likelihood, start, maxiter, nodes)
