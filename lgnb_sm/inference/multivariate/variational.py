"""Variational Bayes for several outcomes: a normal q, with the factors integrated out.

At the best normal q the gradient averages to zero, and the Hessian to minus q's precision
(Opper and Archambeau, 2009). The averages are over fixed points.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lgnb_sm import _progress
from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.multivariate import maximum
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters
from lgnb_sm.inference.multivariate.posterior import JointPrior, anchor_powers
from lgnb_sm.inference.optimize import newton

#: The most work, in about nanoseconds, that one Hessian may take.
MOST_WORK = 1e9
_SETTLED, _CHECKS, _STARTS = 0.03, 96, 4


class Collapsed:
    """The posterior on a chart where it is closer to normal.

    That has the logs of ``alpha`` and of the anchors' diagonal, and intercepts less ``sigma2 / 2``.
    """

    def __init__(
        self, likelihood: JointLikelihood, prior: JointPrior, layout: Layout, constant: Array
    ) -> None:
        self.likelihood = likelihood
        self.prior = prior
        self.layout = layout
        self.constant = constant
        self.level, places = 0, layout.unpack(np.arange(float(layout.size)))
        diagonal = places.loadings[layout.anchors, np.arange(layout.rank)].astype(int)
        self.logged = np.append(diagonal, np.arange(layout.first_alpha, layout.size))
        self.volume = np.zeros(layout.size)
        self.volume[diagonal] = anchor_powers(layout) + 1

    def _unlogged(self, t: Array) -> Array:
        x = t.copy()
        x[..., self.logged] = np.exp(t[..., self.logged])
        return x

    def point(self, t: Array) -> Parameters:
        point = self.layout.unpack(self._unlogged(t))
        return point._replace(coef=point.coef + point.sigma2[..., None] / 2 * self.constant)

    def chart(self, point: Parameters) -> Array:
        """The unbounded vector t on which q is normal."""
        coef = point.coef - point.sigma2[..., None] / 2 * self.constant
        t = self.layout.pack(self.layout.anchored(point._replace(coef=coef)))
        t[self.logged] = np.log(np.maximum(t[self.logged], 0.05))
        return t

    def _log_prior(self, t: Array, point: Parameters) -> float:
        """The prior's log-density in t, with the chart's Jacobian."""
        r, log_r = self.prior.r, -t[self.layout.first_alpha :]
        total = self.prior.by_outcome(point).sum() + self.volume @ t
        return float(total + (0 if r is None else r.of_log(log_r)[0].sum()))

    def value(self, t: Array) -> float:
        """The log posterior at ``t``, with the factors integrated out."""
        point = self.point(t)
        return self.likelihood.value(point, self.level) + self._log_prior(t, point)

    def derivatives(self, t: Array) -> tuple[float, Array, Array]:
        """The log-posterior in t, with its gradient and Hessian by the chain rule."""
        layout, prior, point = self.layout, self.prior, self.point(t)
        value, gradient, hessian = self.likelihood.derivatives(
            layout, layout.pack(point), self.level
        )
        coef, own = slice(layout.k_coef), slice(layout.k_coef, layout.first_alpha)
        owner, loadings = np.nonzero(layout.free)[0], point.loadings[layout.free]
        stiffness = prior.stiffness(point.loadings)[owner, 0]
        gradient[coef] += prior.coef_gradient(point.coef).ravel()
        hessian[coef, coef] -= linalg.block_diag(*prior.precision)
        gradient[own] -= (pull := stiffness * loadings)
        together = (owner[:, None] == owner) / (prior.scale.shape + layout.rank / 2)
        level = gradient[coef].reshape(point.coef.shape) @ self.constant
        hessian[own, own] += together * np.outer(pull, pull) + np.diag(level[owner] - stiffness)
        jacobian, mine = np.eye(t.size), np.arange(layout.outcomes)[:, None] == owner
        jacobian[coef, own] = np.kron(mine * loadings, self.constant[:, None])
        jacobian[:, self.logged] *= np.exp(t[self.logged])
        gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian
        hessian[self.logged, self.logged] += gradient[self.logged]
        if prior.r is not None:
            at = np.arange(layout.first_alpha, t.size)
            _, first, second = prior.r.of_log(-t[at])
            gradient[at] -= first
            hessian[at, at] += second
        return value + self._log_prior(t, point), gradient + self.volume, hessian


class JointApproximation(NamedTuple):
    """``misfit`` is the variance under q of ``ln(posterior / q)``, for each parameter of spread."""

    target: Collapsed
    mean: Array
    root: Array
    lower_bound: list[float]
    settled: bool
    misfit: float

    def draw(self, rng: np.random.Generator, count: int) -> Parameters:
        """Antithetic draws, mean ± root z."""
        half = rng.standard_normal(((count + 1) // 2, self.mean.size))
        steps = rng.permutation(np.vstack([half, -half])[:count])
        return self.target.point(self.mean + steps @ self.root.T)


def _standard_points(dimension: int, pairs: int) -> Array:
    """Antithetic Sobol points, shaped (2 pairs, dimension), with means 0 and variances 1."""
    from scipy.stats import qmc

    half = special.ndtri(np.clip(qmc.Sobol(dimension, seed=0).random(pairs), 1e-3, 1 - 1e-3))
    if pairs >= dimension:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt((half * half).mean(axis=0))
    return np.vstack([half, -half])


def _mode(
    likelihood: JointLikelihood, prior: JointPrior, start: Parameters, constant: Array
) -> tuple[Collapsed, newton.Optimum]:
    """The posterior's mode, with the factors integrated out."""
    layout = Layout.around(start, prior.r is not None, likelihood.positives)
    target = Collapsed(likelihood, prior, layout, constant)
    t = target.chart(start)
    return target, newton.maximize(target.derivatives, t, tol=0.05, noise=0.05, maxiter=30)


def best_mode(
    likelihood: JointLikelihood, prior: JointPrior, coef: Array, rank: int, constant: Array
) -> Parameters:
    """Of the rough modes that a few starts lead to, the one of highest likelihood."""
    starts = islice(maximum.starts(likelihood, coef, rank, prior.r is not None), _STARTS)
    modes = [_mode(likelihood, prior, start, constant) for start in starts]
    points = [target.point(mode.x) for target, mode in modes]
    return max(points, key=lambda point: likelihood.value(point, 0))


def fit(
    likelihood: JointLikelihood,
    prior: JointPrior,
    start: Parameters,
    constant: Array,
    maxiter: int,
    progress: bool | None,
) -> JointApproximation:
    """Maximise the lower bound over q = N(m, S), by damped natural-gradient steps.

    At its top, E_q[gradient] = 0 and inverse(S) = -E_q[Hessian], of the log-posterior (Opper and
    Archambeau, 2009). The expectations are means over fixed points.
    """
    target, mode = _mode(likelihood, prior, start, constant)
    layout = target.layout
    mean, covariance, point = mode.x, positive_inverse(-mode.hessian), target.point(mode.x)
    while target.level < 2 and maximum.work(likelihood, layout, target.level + 1) < MOST_WORK / 4:
        if abs(np.diff([likelihood.value(point, target.level + j) for j in (0, 1)])[0]) < 0.1:
            break
        target.level += 1
    cost = maximum.work(likelihood, layout, target.level)
    points = _standard_points(mean.size, 32 if cost < 5e6 else 16 if cost < 3e7 else 8)
    bounds: list[float] = []
    rate, change, covariance, settled = 0.6, np.inf, covariance / 2, False
    with _progress.bar(maxiter, "Approximating", "step", progress) as bar:
        while len(bounds) < maxiter and not settled:
            root = np.linalg.cholesky(covariance)
            found = [target.derivatives(t) for t in mean + points @ root.T]
            value, gradient, hessian = (np.mean(part, axis=0) for part in zip(*found, strict=True))
            if not np.isfinite(value + hessian.sum()):
                break
            bounds.append(float(value + np.log(np.diag(root)).sum()))
            # On q's own scale its precision is the identity. No step more than doubles a variance.
            values, vectors = np.linalg.eigh(-root.T @ hessian @ root)
            precision, basis = np.clip(1 + rate * (values - 1), 0.5, 4), root @ vectors
            step = gradient @ basis / np.maximum(values, precision)
            last, change = change, max(np.abs(step).max(), np.abs(values - 1).max() / 3)
            mean = mean + basis @ np.clip(min(1.4 * rate, 1) * step, -1, 1)
            covariance = basis / precision @ basis.T
            rate = max(rate * 0.6, 0.2) if change > last else rate
            # Along a level ridge the steps never quite vanish, but the bound stands still.
            still = len(bounds) > 3 and np.ptp(bounds[-4:]) < 0.02 and change < 3 * _SETTLED
            settled = bool(change <= _SETTLED or still)
            bar.update()
    root = np.linalg.cholesky(covariance)
    fresh = np.random.default_rng(0).standard_normal((_CHECKS, mean.size))
    ratios = [target.value(mean + root @ u) + u @ u / 2 for u in fresh]
    sd = np.ptp(np.quantile(ratios, [0.1, 0.9])) / 2.563  # a few wild ratios would rule np.std
    misfit = float(np.nan_to_num(sd * sd, nan=np.inf)) / (layout.size - layout.k_coef)
    return JointApproximation(target, mean, root, bounds, settled, misfit)
