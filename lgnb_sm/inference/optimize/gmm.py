"""Two-step GMM for a mean with a multiplicative error (docs/methods/instruments.md)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra.flat import NormalEquations
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Modes, Optimum

#: Of a step, in the largest change that it makes to a log-mean.
_SETTLED = 1e-9
_LONGEST_STEP = 1.0


class Moments(NamedTuple):
    """At coefficients ``x`` and absorbed effects ``u``, for n rows and m instruments q.

    ``rows`` (n, m) holds w q (y/μ - 1), and ``jacobian`` (m, k) the slopes of minus its sum. Both
    allow for the effects, which follow ``x`` with ``slopes``. ``errors`` is w (y/μ - 1).
    """

    x: Array
    u: Array | None
    rows: Array
    jacobian: Array
    slopes: Array | None
    errors: Array


def _effects(likelihood: Likelihood, x: Array, u: Array) -> Array | None:
    """Solve Z'w (y/μ - 1) = 0. That minimises Σ w (y/μ + ln μ), which is convex."""
    z, weights = likelihood.system.designs[0], likelihood.frequencies
    for _ in range(100):
        ratio = weights * likelihood.y * np.exp(-likelihood.arguments_with(x, u)[0])
        step = NormalEquations(likelihood.system, ratio).solve(z.T @ (ratio - weights)[:, None])
        if not np.isfinite(longest := np.abs(z @ step).max()):
            break
        u = u + step[:, 0] * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        if longest < _SETTLED**0.5:  # Newton's next step is about its square
            return u
    return None


def moments(likelihood: Likelihood, q: Array, x: Array, u: Array | None) -> Moments | None:
    """None where they are not finite. ``u`` is only a start."""
    if u is not None and (u := _effects(likelihood, x, u)) is None:
        return None
    ratio = likelihood.weighted(likelihood.y * np.exp(-likelihood.arguments_with(x, u)[0]))
    if not np.isfinite(ratio).all():
        return None
    design, slopes, errors = likelihood.designs[0].columns(), None, ratio - likelihood.frequencies
    if u is not None:
        z, equations = likelihood.system.designs[0], NormalEquations(likelihood.system, ratio)
        slopes = -equations.solve(z.T @ (design * ratio[:, None]))
        q = q - z @ equations.solve(z.T @ (q * ratio[:, None]))
    return Moments(x, u, q * errors[:, None], q.T * ratio @ design, slopes, errors)


def _minimum(
    likelihood: Likelihood, q: Array, at: Moments, root: Array, maxiter: int
) -> tuple[Moments, bool, int]:
    """Gauss-Newton steps on |Rg|², for the summed moments g and the ``root`` R of the weights."""
    design = likelihood.designs[0]
    for iteration in range(maxiter + 1):
        gap, slopes = root @ at.rows.sum(axis=0), root @ at.jacobian
        step = np.linalg.lstsq(slopes, gap, rcond=None)[0]
        longest, fall = np.abs(design.times(step)).max(), np.sum((slopes @ step) ** 2)
        if longest < _SETTLED or iteration == maxiter:
            return at, bool(longest < _SETTLED), iteration
        length = min(1.0, _LONGEST_STEP / longest)
        for _ in range(30):
            u = None if at.u is None else at.u + at.slopes @ (length * step)
            new = moments(likelihood, q, at.x + length * step, u)
            if new and np.sum((root @ new.rows.sum(axis=0)) ** 2) < gap @ gap - 0.1 * length * fall:
                break
            length /= 2
        else:  # what is left to gain is rounding, or else there is no solution near by
            return at, bool(longest < _SETTLED**0.5), iteration
        assert new is not None
        at = new
    raise AssertionError


class GMMSolution(NamedTuple):
    """The estimate, whose ``hessian`` is -G'G; its ``moments``; and their weights W."""

    found: Optimum
    moments: Moments
    weights: Array

    @property
    def influence(self) -> Array:
        """Each row's part in the estimate's error: (G'WG)⁻¹ G'W times its moments."""
        pull = self.weights @ self.moments.jacobian
        return self.moments.rows @ pull @ np.linalg.pinv(self.moments.jacobian.T @ pull)

    @property
    def spare(self) -> Array:
        """Each row's moments in the directions that the estimate cannot move."""
        return self.moments.rows @ linalg.null_space(self.moments.jacobian.T, 0)


def _inverse_root(matrix: Array) -> Array:
    """R, for R'R = ``matrix``⁻¹, without the directions that only rows left out give it."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def fit(likelihood: Likelihood, q: Array, x: Array, u: Array | None, maxiter: int) -> GMMSolution:
    """From a start, for instruments ``q`` of about one size.

    The first step weights the moments as two-stage least squares does. With spare ones, a second
    weights them by the inverse of their covariance over the rows.
    """
    if (at := moments(likelihood, q, x, u)) is None:
        raise ValueError(
            "The moments of method='gmm' have no finite solution in the absorbed effects, or at "
            "the start. Use the control function of method='mle'."
        )
    weights = likelihood.frequencies[:, None]
    if u is not None:
        z = likelihood.system.designs[0]
        q = q - z @ NormalEquations(likelihood.system, weights[:, 0]).solve(z.T @ (q * weights))
    root = _inverse_root(q.T @ (q * weights))
    at, converged, steps = _minimum(likelihood, q, at, root, maxiter)
    if q.shape[1] > x.size:
        repeats = 1 if likelihood.repeats is None else likelihood.repeats
        root = _inverse_root(at.rows.T / repeats @ at.rows)
        at, again, more = _minimum(likelihood, q, at, root, maxiter)
        converged, steps = converged and again, steps + more
    modes = None if at.u is None or at.slopes is None else Modes(at.u, at.slopes, None, 0)
    found = Optimum(at.x, np.nan, 0 * x, -at.jacobian.T @ at.jacobian, converged, steps, modes)
    return GMMSolution(found, at, root.T @ root)
