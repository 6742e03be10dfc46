"""Profile-likelihood limits of a marginal likelihood, for any function of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, stats

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.marginal import Evaluation, Marginal
from lgnb_sm.inference.optimize.newton import Optimum


class _Region:
    """The parameters that a likelihood-ratio test keeps, in coordinates that make it a ball."""

    def __init__(
        self, likelihood: Likelihood, best: Optimum, level: float, reml: bool = False
    ) -> None:
        assert best.modes is not None
        self.marginal, self.best = Marginal(likelihood, best.modes.nodes, reml=reml), best
        self.drop = stats.chi2.ppf(level, 1) / 2
        self.dispersion = slice(likelihood.k_coef, likelihood.k_params)
        reach = np.ones(best.x.size)  # no axis is much longer, however flat the likelihood
        reach[self.dispersion] = best.x[self.dispersion].sum() / 2 + 1 / likelihood.nobs
        information = -best.hessian + np.diag(best.gradient**2 / self.drop + reach**-2)
        values, vectors = np.linalg.eigh(positive_inverse(information))
        self.axes = vectors * np.sqrt(2 * self.drop * np.abs(values))
        self.top = self.near = self.marginal(best.x)
        self._seen: dict[bytes, Evaluation | None] = {}

    def x(self, z: Array) -> Array:
        """The estimate plus axes z, with no dispersion below zero."""
        x = self.best.x + self.axes @ z
        x[self.dispersion] = np.maximum(x[self.dispersion], 0)
        return x

    def _at(self, z: Array) -> Evaluation | None:
        if z.tobytes() not in self._seen:
            found = self.marginal(self.x(z), self.near)
            self._seen, self.near = {z.tobytes(): found}, found or self.top
        return self._seen[z.tobytes()]

    def room(self, z: Array) -> float:
        """One at the maximum, and zero on the edge."""
        found = self._at(z)
        return -100.0 if found is None else 1 + (found.value - self.best.value) / self.drop

    def _room_slope(self, z: Array) -> Array:
        found = self._at(z)
        return -z if found is None else found.gradient @ self.axes / self.drop

    def lowest(
        self, function: Callable[[Array], float], start: Array, floor: float, tol: float = 1e-4
    ) -> Array | None:
        """Where the function is least, or first reaches ``floor``. None if the search fails."""
        scale = abs(function(self.x(start)) - function(self.best.x)) or 1.0

        def room(z: Array) -> float:
            if (left := self.room(z)) >= 0 and function(self.x(z)) <= floor:
                raise _Reached(z.copy())
            return left

        theta, self.near = self.best.x[self.dispersion], self.top
        constraints = [{"type": "ineq", "fun": room, "jac": self._room_slope}]
        if theta.size:
            constraints.append(optimize.LinearConstraint(self.axes[self.dispersion], -theta))
        try:
            room(0 * start)
            while room(start) < -1 and np.abs(start).max() > 1e-3:
                start = start / 2
            found = optimize.minimize(
                lambda z: function(self.x(z)) / scale,
                start,
                method="SLSQP",
                constraints=constraints,
                options={"ftol": tol, "maxiter": 40},
            )
        except _Reached as reached:
            return self.x(reached.args[0])
        return self.x(found.x) if found.success and abs(self.room(found.x)) < 0.02 else None


class _Reached(Exception):
    """The search has found an end of the parameter's range inside the region."""


def _limit(
    region: _Region,
    value: Callable[[Array], float],
    ends: tuple[float, float],
    side: int,
    edge: Array,
) -> float:
    """One limit of a parameter. ``edge`` holds points near the edge, to start from."""
    values, (low, high) = np.array([value(region.x(z)) for z in edge]), ends
    typical, sign = np.quantile(np.abs(values), 0.7), 1 - 2 * side

    def squeezed(v: float) -> float:
        """A rising function that stays finite where a precision is infinite."""
        return sign * (v if high < np.inf else 1 - 1 / (1 + v / typical))

    margin = 1e-3 * (high - low) if high < np.inf else 0.01 * typical
    floor = squeezed(min(high - margin, 300 * typical + 1) if side else low + margin)
    start = 0.8 * edge[np.argmin(sign * values)]
    x = region.lowest(lambda x: squeezed(value(x)), start, floor)
    return np.nan if x is None else ends[side] if squeezed(value(x)) <= floor else value(x)


@quiet
def coefficient_limits(likelihood: Likelihood, best: Optimum, rows: Array, level: float) -> Array:
    """Limits for each of ``rows`` times the coefficients. NaN where the search fails."""
    region, p = _Region(likelihood, best, level), likelihood.k_coef

    def lowest(row: Array) -> float:
        slope = row @ region.axes[:p]
        start = -0.8 * slope / np.linalg.norm(slope)
        x = region.lowest(lambda x: float(row @ x[:p]), start, -np.inf, 1e-6)
        return np.nan if x is None else float(row @ x[:p])

    return np.array([[lowest(row), -lowest(-row)] for row in rows]).reshape(-1, 2)


@quiet
def profile_limits(
    likelihood: Likelihood, best: Optimum, level: float, wanted: Array, reml: bool = False
) -> Array:
    """Limits of the ``wanted`` parameters, counted after the coefficients. NaN if not found."""
    region, system = _Region(likelihood, best, level, reml), likelihood.system
    p, k = likelihood.k_coef, likelihood.k_params

    def reported(j: int, x: Array) -> float:
        return np.append(x[p:k], system.report(x[k:]))[j]

    ranges = [(0.0, np.inf)] * (k - p) + [pair for e in system.effects for pair in e.ranges]
    whitened = np.linalg.qr(region.axes[p:].T)[0].T
    edge = np.random.default_rng(0).standard_normal((100, len(whitened))) @ whitened
    edge /= np.linalg.norm(edge, axis=1, keepdims=True)
    return np.array(
        [
            [_limit(region, partial(reported, j), ranges[j], side, edge) for side in (0, 1)]
            for j in wanted
        ]
    )
