"""Variational Bayes on the collapsed posterior.

q is a normal in the coefficients times a free-form density on a grid of the dispersion
chart. Coordinate ascent alternates between the two; nothing is random.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from lgnb_sm._numeric import Array, blocks, normal_quadrature, positive_inverse, quiet
from lgnb_sm.distributions import Counts
from lgnb_sm.inference import laplace, ridge
from lgnb_sm.inference.likelihood import BLOCK
from lgnb_sm.inference.posterior import Posterior, log_dispersion
from lgnb_sm.inference.proposal import lower_root
from lgnb_sm.inference.tabulation import Table

_ACROSS = np.linspace(-5.0, 5.0, 11)  # grid points across the ridge, in standard deviations


class Grid(NamedTuple):
    """Points of the dispersion chart, and the volume of the cell around each."""

    chart: Array
    log_volume: Array


class Approximation(NamedTuple):
    """A normal in the coefficients, independent of the dispersion."""

    mean: Array
    covariance: Array
    expected_loglike: float
    lower_bound: list[float]  # after each iteration, up to a constant
    converged: bool
    dispersion: Callable[[Array], Array]  # from uniform points to the logs of the parameters


class _Expectation:
    """Averages over the normal factor, as functions of the dispersion."""

    def __init__(self, posterior: Posterior, mean: Array, covariance: Array) -> None:
        self.posterior, self.mean = posterior, mean
        likelihood, coef = posterior.likelihood, posterior.coef
        design, root = likelihood.designs[0], lower_root(covariance)
        sd = np.concatenate(
            [np.linalg.norm(design[rows] @ root, axis=1) for rows in blocks(len(design), BLOCK)]
        )
        nodes, self.node_weights = normal_quadrature(
            2 if sd.max() < 0.05 else 3 if sd.max() < 0.4 else 7
        )
        eta = design @ mean + likelihood.offset + np.outer(nodes, sd)
        weights = likelihood.weighted(np.broadcast_to(self.node_weights[:, None], eta.shape))
        self.table = Table.build(likelihood.y, eta, eta.size // 2)
        if self.table is None:
            y, self.eta, self.weights = (
                np.tile(likelihood.y, nodes.size),
                eta.ravel(),
                weights.ravel(),
            )
        else:
            y, self.eta, self.weights = self.table.y, self.table.eta, self.table.gather(weights)
        self.blocks = [(rows, Counts(y[rows])) for rows in blocks(y.size, BLOCK)]
        self.ard_variances = ((coef.ard_rows @ root) ** 2).sum(axis=1)
        normal = coef.normal_part(mean)[0] - (coef.normal_precision * covariance).sum() / 2
        self.constant = normal + np.log(np.diag(root)).sum()

    def _ard(self, log_theta: Array) -> tuple[Array, Array, Array]:
        coef = self.posterior.coef
        means = coef.ard_values(self.mean, self.posterior.shift(log_theta))
        pieces = [
            coef.expected_ard(means[cells], self.ard_variances)
            for cells in blocks(len(means), 200 // (1 + means.shape[1]))
        ]
        value, first, second = map(np.concatenate, zip(*pieces, strict=True))
        return value, first, second

    def loglike(self, log_theta: Array) -> Array:
        total, logpmf = np.zeros(len(log_theta)), self.posterior.likelihood.distribution.logpmf
        for rows, counts in self.blocks:
            for cells in blocks(len(total), BLOCK // counts.y.size):
                theta = np.exp(log_theta[cells]).T[..., None]
                total[cells] += logpmf(counts, self.eta[rows], *theta) @ self.weights[rows]
        return np.where(np.isfinite(total), total, -np.inf)

    def log_joint(self, chart: Array) -> Array:
        """The expected log joint density, plus the normal factor's entropy."""
        log_theta = log_dispersion(chart)
        prior = self.posterior.dispersion_prior(log_theta) + self._ard(log_theta)[0].sum(axis=1)
        return np.nan_to_num(
            self.loglike(log_theta) + prior + self.constant, nan=-np.inf, neginf=-np.inf
        )

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        """The expected gradient and precision of the coefficients."""
        likelihood, coef = self.posterior.likelihood, self.posterior.coef
        slopes = np.zeros((2, self.eta.size))
        for rows, counts in self.blocks:
            for cells in blocks(len(log_theta), BLOCK // counts.y.size):
                theta = np.exp(log_theta[cells]).T[..., None]
                jet = likelihood.distribution.derivatives(counts, self.eta[rows], *theta)
                assert jet.hessian is not None
                slopes[:, rows] += probabilities[cells] @ np.array(
                    [jet.gradient[0], jet.hessian[0, 0]]
                )
        at_rows = slopes if self.table is None else [self.table.interpolate(s) for s in slopes]
        shape, design = (self.node_weights.size, -1), likelihood.designs[0]
        first, second = (likelihood.weighted(self.node_weights @ s.reshape(shape)) for s in at_rows)
        _, ard_first, ard_second = (probabilities @ part for part in self._ard(log_theta))
        gradient = first @ design + coef.normal_part(self.mean)[1] + ard_first @ coef.ard_rows
        precision = coef.precision(-ard_second)
        for rows in blocks(len(design), BLOCK):
            precision -= (design[rows].T * second[rows]) @ design[rows]
        return gradient, precision


def _across(
    expectation: _Expectation, s: float, centre: float, sd: float
) -> tuple[float, float, float]:
    """The peak, width and log-mass of the density across the ridge, at ratio ``s``."""
    for _ in range(30):
        low, middle, high = expectation.log_joint(
            np.array([[centre + k * sd, s] for k in (-1, 0, 1)])
        )
        bend = max(2 * middle - low - high, 0.05)
        move = np.clip(np.nan_to_num((high - low) / (2 * bend)), -8, 8)
        centre, sd = centre + np.clip(move * sd, -2, 2), min(sd / np.sqrt(min(bend, 25)), 3.0)
        if abs(move) < 0.7 and bend < 4:
            break
    return centre, sd, middle + bend * move * move / 2 + np.log(sd)


def _lay_grid(expectation: _Expectation, start: Array, spread: Array) -> Grid:
    """Walk along the last coordinate; with two, lay points across the ridge at each stop."""

    def visit(s: float, near: tuple[float, float]) -> tuple[float, tuple[float, float]]:
        if start.size == 1:
            return expectation.log_joint(np.array([[s]]))[0], near
        centre, sd, mass = _across(expectation, s, *near)
        return mass, (centre, sd)

    step, bend = min(spread[-1] / 2, 0.3), 0.03 if start.size == 1 else 0.1
    nodes, _, states = ridge.walk(visit, start[-1], (start[0], spread[0]), step, bend)
    log_width = np.log(np.gradient(nodes))
    if start.size == 1:
        return Grid(nodes[:, None], log_width)
    centres, sds = np.array(states).T
    total = (centres[:, None] + sds[:, None] * _ACROSS).ravel()
    chart = np.column_stack([total, np.repeat(nodes, _ACROSS.size)])
    return Grid(chart, np.repeat(log_width + np.log(sds), _ACROSS.size))


def _ascend(
    current: _Expectation, covariance: Array, grid: Grid, log_mass: Array
) -> tuple[_Expectation, Array, Array]:
    """A natural-gradient step in the normal factor, shortened until the bound rises."""
    probabilities = special.softmax(log_mass)
    kept = probabilities > 1e-7
    log_theta = log_dispersion(grid.chart[kept])
    gradient, precision = current.newton_system(log_theta, probabilities[kept])
    old = np.linalg.inv(covariance)
    for length in 0.5 ** np.arange(12):
        widened = positive_inverse(old + length * (precision - old))
        trial = _Expectation(current.posterior, current.mean + length * widened @ gradient, widened)
        trial_mass = trial.log_joint(grid.chart) + grid.log_volume
        if special.logsumexp(trial_mass) >= special.logsumexp(log_mass):
            return trial, widened, trial_mass
    return current, covariance, log_mass


@quiet
def fit(
    posterior: Posterior, estimate: Array, maxiter: int = 200, tol: float = 1e-4
) -> Approximation:
    """Climb the lower bound from the posterior's mode until it rises by less than ``tol``.

    The grid is laid twice: for the starting normal, and for the one that ascent on it reaches.
    The recorded bound is that of the second grid.
    """
    p, peak = posterior.k_coef, laplace.mode(posterior, estimate)
    covariance, spread = peak.covariance[:p, :p], np.sqrt(np.diag(peak.covariance)[p:])
    current, origin = _Expectation(posterior, peak.x[:p], covariance), peak.x[p:]
    for enough in (0.05, tol):
        grid = _lay_grid(current, origin, np.minimum(spread, 1.0))
        log_mass = current.log_joint(grid.chart) + grid.log_volume
        bound, converged = [float(special.logsumexp(log_mass))], False
        while len(bound) <= maxiter and not converged:
            current, covariance, log_mass = _ascend(current, covariance, grid, log_mass)
            bound.append(float(special.logsumexp(log_mass)))
            converged = bound[-1] - bound[-2] < enough
        origin = grid.chart[np.argmax(log_mass - grid.log_volume)]
    probabilities = special.softmax(log_mass)
    kept = probabilities > 1e-12
    log_theta, probabilities = log_dispersion(grid.chart[kept]), probabilities[kept]
    loglike = float(probabilities @ current.loglike(log_theta))
    return Approximation(
        current.mean, covariance, loglike, bound, converged, _sampler(grid, log_mass)
    )


def _sampler(grid: Grid, log_mass: Array) -> Callable[[Array], Array]:
    """A map from uniform points to the logs of the dispersion, smooth between grid points."""
    across = 1 if grid.chart.shape[1] == 1 else _ACROSS.size
    nodes, table = (
        grid.chart[::across, -1],
        np.maximum(log_mass - log_mass.max(), -300).reshape(-1, across),
    )
    marginal = ridge.PiecewiseDensity(
        nodes, special.logsumexp(table, axis=1) - np.log(np.gradient(nodes))
    )
    if across == 1:
        return lambda uniform: marginal.quantile(uniform[:, 0])[:, None]
    levels, fine = special.ndtr(np.linspace(-4.5, 4.5, 91)), np.linspace(0, across - 1, 81)
    quantiles = []
    for total, values in zip(grid.chart[:, 0].reshape(table.shape), table, strict=True):
        smooth = interpolate.Akima1DInterpolator(np.arange(across), values)(fine)
        density = ridge.PiecewiseDensity(np.linspace(total[0], total[-1], fine.size), smooth)
        quantiles.append(density.quantile(levels))
    surface = interpolate.RegularGridInterpolator((nodes, levels), quantiles)

    def transform(uniform: Array) -> Array:
        s = np.clip(marginal.quantile(uniform[:, 0]), nodes[0], nodes[-1])
        total = surface((s, np.clip(uniform[:, 1], levels[0], levels[-1])))
        return log_dispersion(np.column_stack([total, s]))

    return transform
