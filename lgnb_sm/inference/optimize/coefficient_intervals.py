"""Profile-likelihood limits of a coefficient, in a model without effects."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import restricted
from lgnb_sm.inference.optimize.newton import Optimum

#: A move of so many whitened units takes a mean out of the range of floats: no limit is there.
_FARTHEST = 700.0


@quiet
def profile_interval(
    likelihood: Likelihood, best: Optimum, row: Array, critical: float
) -> tuple[float, float]:
    """The two values b at which 2 (l̂ - max{l(x): row @ x = b}) = critical².

    ``row`` has an entry for each coefficient. A side on which the likelihood never falls so far
    has an infinite limit, and one on which the search fails has NaN.
    """
    if np.isnan(critical):
        return np.nan, np.nan
    p, unit = likelihood.k_coef, float(np.linalg.norm(row))
    estimate = float(row @ best.x[:p])
    error = min(np.sqrt(row @ positive_inverse(-best.hessian[:p, :p]) @ row), unit)
    solved = {estimate: best}

    def excess(value: float) -> float:
        if value not in solved:
            plane = restricted.plane_of(likelihood, row[None], np.array([value]))
            known = [at for at in solved if solved[at].converged] or [estimate]
            near = solved[min(known, key=lambda at: abs(at - value))]
            start = restricted.nearest(plane, near, p)
            found = restricted.on_plane(likelihood, [likelihood.derivatives], plane, [start], 100)
            solved[value] = found
        drop = np.clip(np.nan_to_num(best.value - solved[value].value, nan=np.inf), 0, 1e12)
        return float(np.sqrt(2 * drop) - critical)

    def limit(sign: int) -> float:
        inner, step = estimate, 1.1 * critical * error
        while abs(inner - estimate) < _FARTHEST * unit:
            outer = inner + sign * step
            if excess(outer) > 0:
                root = optimize.brentq(excess, inner, outer, xtol=1e-6 * error)
                return root if abs(excess(root)) < 0.01 and solved[root].converged else np.nan
            inner, step = outer, 2 * step
        return sign * np.inf

    return limit(-1), limit(1)
