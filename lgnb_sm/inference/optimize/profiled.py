"""A likelihood with effects, as a function of its coefficients and dispersion alone.

Absorbed effects are maximised out. Random ones are integrated out, and their ``theta`` maximised.
A search under constraints or a penalty then needs to know nothing of effects.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import absorbed, fixed, mixed
from lgnb_sm.inference.optimize.marginal import Evaluation, Marginal
from lgnb_sm.inference.optimize.newton import Optimum, maximize

_DIFFERENCE = 1e-4
_SMALLEST_START = 0.1  # of a standard deviation, as zero is always a stationary point


class Profile(ABC):
    """Each evaluation starts from the one before, and the first from the free maximum ``best``."""

    def __init__(self, likelihood: Likelihood, best: Optimum) -> None:
        self.likelihood, self.best = likelihood, best

    @abstractmethod
    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian. The Hessian is for steps, and may be approximate."""

    @abstractmethod
    def completed(self, x: Array) -> Optimum:
        """The point with its ``theta``, its effects, and the exact Hessian."""


class _Absorbed(Profile):
    def completed(self, x: Array) -> Optimum:
        found = absorbed.effects_at(self.likelihood, x, self.best)
        self.best = found if found.converged else self.best
        return found

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        found = self.completed(x)
        return found.value if found.converged else -np.inf, found.gradient, found.hessian


class _Mixed(Profile):
    def __init__(self, likelihood: Likelihood, best: Optimum) -> None:
        super().__init__(likelihood, best)
        self.marginal = Marginal(likelihood, best.modes.nodes if best.modes else 1)
        self.near = self.marginal(best.x)

    def _differences(self, point: Evaluation, steps: Array) -> Array:
        """The Hessian's row for each row of ``steps``, which moves one parameter."""
        rows = np.full(steps.shape, np.nan)
        for row, step in zip(rows, steps, strict=True):
            if (other := self.marginal(point.mode.x + step, point)) is not None:
                row[:] = (other.gradient - point.gradient) / step.sum()
        return rows

    def _best_theta(self, x: Array) -> tuple[Evaluation, Array] | None:
        """The maximum in ``theta``, and the Hessian's rows for it."""
        k, scales = x.size, self.likelihood.system.scales
        start = (self.near.mode.x if self.near else self.best.x)[k:].copy()
        start[scales] = np.where(np.abs(start[scales]) < 0.01, _SMALLEST_START, start[scales])
        steps, seen = _DIFFERENCE * np.eye(k + start.size)[k:], {}

        def objective(theta: Array) -> tuple[float, Array, Array]:
            whole = np.append(x, theta)
            if (point := self.marginal(whole, self.near) or self.marginal(whole)) is None:
                return -np.inf, 0 * theta, -np.eye(theta.size)
            rows = self._differences(point, steps)
            # The shape of an effect without variance has no curvature.
            rows[:, k:] = (rows[:, k:] + rows[:, k:].T) / 2 - 1e-6 * np.eye(theta.size)
            self.near, seen[theta.tobytes()] = point, (point, rows)
            return point.value, point.gradient[k:], rows[:, k:]

        found = maximize(objective, start, tol=1e-9, noise=10 * self.marginal.noise, maxiter=50)
        return seen[found.x.tobytes()] if found.converged else None

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """With H the Hessian in (x, θ), that of the profile is H_xx - H_xθ H_θθ⁻¹ H_θx."""
        p, k = self.likelihood.k_coef, x.size
        if (found := self._best_theta(x)) is None:
            return -np.inf, np.zeros(k), -np.eye(k)
        (point, by_theta), hessian = found, np.zeros((k, k))
        sizes = _DIFFERENCE * (fixed.dispersion_unit(self.likelihood, x[p:]) + x[p:])
        hessian[p:] = self._differences(point, sizes[:, None] * np.eye(by_theta.shape[1])[p:k])[
            :, :k
        ]
        hessian[:p, p:] = hessian[p:, :p].T
        hessian[:p, :p] = -self.marginal.coefficient_information(point)
        hessian += by_theta[:, :k].T @ positive_inverse(-by_theta[:, k:]) @ by_theta[:, :k]
        return point.value, point.gradient[:k], (hessian + hessian.T) / 2

    def completed(self, x: Array) -> Optimum:
        if (found := self._best_theta(x)) is None:
            return Optimum.failure(self.best.x.size)
        return mixed.maximise(self.marginal, [found[0].mode.x], 0)


def of(likelihood: Likelihood, best: Optimum) -> Profile:
    """The profile that suits a likelihood's effects."""
    random = any(term.effect.random for term in likelihood.terms)
    return (_Mixed if random else _Absorbed)(likelihood, best)
