"""Variational Bayes on the collapsed posterior.

q is a normal in the coefficients times a free-form density on a grid of the dispersion
chart. Coordinate ascent alternates between the two; nothing is random. ARD priors are replaced
by the normal stand-ins of :mod:`ard_sites`, and the bound is that of the model with those.
A stand-in that widens its coefficient does so only after the ascent.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.inference.posterior import Posterior, log_dispersion
from lgnb_sm.inference.proposals import laplace, piecewise
from lgnb_sm.inference.proposals.independence import lower_root
from lgnb_sm.inference.variational import ard_sites, averages

_ACROSS = np.linspace(-5.0, 5.0, 11)  # grid points across the ridge, in standard deviations
_FAINT = 16.0  # a cell whose log-mass is this far down waits for the next grid
_ROUNDS = 8
_SETTLED = 0.1  # a round's move in the mean, in standard deviations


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
    widest: float  # the largest standard deviation of a row's linear predictor
    dispersion: Callable[[Array], Array]  # from uniform points to the logs of the parameters


def _likely(log_theta: Array, log_mass: Array, least: float) -> tuple[Array, Array]:
    """The grid points that matter, and their probabilities."""
    probabilities = special.softmax(log_mass)
    return log_theta[probabilities > least], probabilities[probabilities > least]


class _Expectation:
    """Averages over the normal factor, as functions of the dispersion."""

    sites: ard_sites.Sites
    widening: Array  # the negative precision that the sites leave out

    def __init__(self, posterior: Posterior, mean: Array, covariance: Array) -> None:
        self.posterior, self.mean, self.covariance = posterior, mean, covariance
        root = lower_root(covariance)
        self.rows = averages.Averages(posterior.likelihood, mean, root)
        self.entropy = np.log(np.diag(root)).sum()

    def loglike(self, log_theta: Array) -> Array:
        total = self.rows.loglike(log_theta)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_joint(self, chart: Array) -> Array:
        """The expected log joint density, plus the normal factor's entropy."""
        log_theta = log_dispersion(chart)
        sites, mean = self.sites, self.mean
        total = self.loglike(log_theta) + self.posterior.dispersion_prior(log_theta)
        total += sites.by_dispersion(self.posterior.shift(log_theta)).sum(axis=0)
        square = (sites.matrix * (self.covariance + np.outer(mean, mean))).sum()
        total += self.entropy + sites.vector @ mean - square / 2
        return np.where(np.isnan(total), -np.inf, total)

    def match_sites(self, log_theta: Array, log_mass: Array) -> None:
        """Fit the stand-ins, given the dispersion's mass under any earlier ones."""
        log_theta, probabilities = _likely(log_theta, log_mass, 1e-7)
        gradient, matrix = self.rows.newton_system(log_theta, probabilities)
        shift, log_mass = self.posterior.shift(log_theta), np.log(probabilities)
        if hasattr(self, "sites"):
            log_mass -= self.sites.by_dispersion(shift).sum(axis=0)
        vector = gradient + matrix @ self.mean
        sites = ard_sites.fit(self.posterior.coef, matrix, vector, shift, log_mass)
        self.sites = sites.concave(
            positive_inverse(matrix + sites.matrix) @ (vector + sites.vector)
        )
        self.widening = self.sites.matrix - sites.matrix


def _across(
    expectation: _Expectation, s: float, centre: float, sd: float
) -> tuple[float, float, float]:
    """The peak, width and log-mass of the density across the ridge, at ratio ``s``."""
    for _ in range(30):
        low, middle, high = expectation.log_joint(
            np.array([[centre + k * sd, s] for k in (-1, 0, 1)])
        )
        curvature = max(2 * middle - low - high, 0.05)
        move = np.clip(np.nan_to_num((high - low) / (2 * curvature)), -8, 8)
        centre, sd = centre + np.clip(move * sd, -2, 2), min(sd / np.sqrt(min(curvature, 25)), 3.0)
        if abs(move) < 0.7 and curvature < 4:
            break
    return centre, sd, middle + curvature * move * move / 2 + np.log(sd)


def _lay_grid(expectation: _Expectation, start: Array, spread: Array) -> Grid:
    """Walk along the last coordinate; with two, lay points across the ridge at each stop."""

    def visit(s: float, near: tuple[float, float]) -> tuple[float, tuple[float, float]]:
        if start.size == 1:
            return expectation.log_joint(np.array([[s]]))[0], near
        centre, sd, mass = _across(expectation, s, *near)
        return mass, (centre, sd)

    step, curvature = min(spread[-1] / 2, 0.3), 0.03 if start.size == 1 else 0.1
    nodes, _, states = piecewise.walk(visit, start[-1], (start[0], spread[0]), step, curvature)
    log_width = np.log(np.gradient(nodes))
    if start.size == 1:
        return Grid(nodes[:, None], log_width)
    centres, sds = np.array(states).T
    total = (centres[:, None] + sds[:, None] * _ACROSS).ravel()
    chart = np.column_stack([total, np.repeat(nodes, _ACROSS.size)])
    return Grid(chart, np.repeat(log_width + np.log(sds), _ACROSS.size))


def _ascend(current: _Expectation, grid: Grid, log_mass: Array) -> tuple[_Expectation, Array]:
    """A natural-gradient step in the normal factor, shortened until the bound rises."""
    gradient, precision = current.rows.newton_system(
        *_likely(log_dispersion(grid.chart), log_mass, 1e-7)
    )
    sites, old = current.sites, positive_inverse(current.covariance)
    gradient += sites.vector - sites.matrix @ current.mean
    near = log_mass > log_mass.max() - _FAINT
    for length in 0.5 ** np.arange(8):
        widened = positive_inverse(old + length * (precision + sites.matrix - old))
        trial = _Expectation(current.posterior, current.mean + length * widened @ gradient, widened)
        trial.sites, trial.widening = sites, current.widening
        trial_mass = log_mass.copy()
        trial_mass[near] = trial.log_joint(grid.chart[near]) + grid.log_volume[near]
        rise = special.logsumexp(trial_mass) - special.logsumexp(log_mass)
        if rise > -1e-5:  # a smaller fall is rounding, at the top
            return (trial, trial_mass) if rise >= 0 else (current, log_mass)
    return current, log_mass


def _widened(covariance: Array, widening: Array) -> Array:
    """The covariance with ``widening`` off its precision, at most doubled in any direction."""
    root = lower_root(covariance)
    values, vectors = np.linalg.eigh(root.T @ widening @ root)
    axes = root @ vectors
    return (axes / (1 - np.clip(values, 0, 0.5))) @ axes.T


def _at_mode(posterior: Posterior, peak: laplace.Slice) -> Approximation:
    """The normal that ascent starts from, with an empty record of bounds."""
    p, covariance = posterior.k_coef, peak.covariance
    spread = np.minimum(np.sqrt(np.diag(covariance)[p:]), 1)

    def dispersion(uniform: Array) -> Array:
        return log_dispersion(peak.x[p:] + spread * special.ndtri(uniform[:, : spread.size]))

    loglike = float(posterior.log_likelihood(peak.x[None])[0])
    return Approximation(peak.x[:p], covariance[:p, :p], loglike, [], False, np.inf, dispersion)


@quiet
def fit(
    posterior: Posterior, estimate: Array, maxiter: int = 200, tol: float = 1e-4
) -> Approximation:
    """The approximation. If the ascent breaks down, the one at the mode, as not converged."""
    peak = laplace.mode(posterior, estimate)
    try:
        found = _coordinate_ascent(posterior, peak, maxiter, tol)
    except (np.linalg.LinAlgError, ValueError):  # a matrix or the grid is no longer finite
        return _at_mode(posterior, peak)
    return found if np.isfinite(found.lower_bound[-1]) else _at_mode(posterior, peak)


def _coordinate_ascent(
    posterior: Posterior, peak: laplace.Slice, maxiter: int, tol: float
) -> Approximation:
    """Raise the lower bound from the posterior's mode until it rises by less than ``tol``.

    The grid and the stand-ins are fitted to the starting normal, and again to each one that
    ascent reaches, until its mean settles. The recorded bound is that of the last round.
    """
    p = posterior.k_coef
    spread, origin = np.minimum(np.sqrt(np.diag(peak.covariance)[p:]), 1), peak.x[p:]
    current = _Expectation(posterior, peak.x[:p], peak.covariance[:p, :p])
    grid, log_mass = Grid(origin[None], np.zeros(1)), np.zeros(1)
    for enough in (0.05, *[tol] * (_ROUNDS - 1)):
        before = current.mean
        current.match_sites(log_dispersion(grid.chart), log_mass)
        grid = _lay_grid(current, origin, spread)
        log_mass = current.log_joint(grid.chart) + grid.log_volume
        bound, converged = [float(special.logsumexp(log_mass))], False
        while len(bound) <= maxiter and not converged:
            current, log_mass = _ascend(current, grid, log_mass)
            bound.append(float(special.logsumexp(log_mass)))
            converged = bound[-1] - bound[-2] < enough
        origin = grid.chart[np.argmax(log_mass - grid.log_volume)]
        move = current.mean - before
        settled = move @ positive_inverse(current.covariance) @ move < _SETTLED**2
        if enough == tol and (settled or not converged):
            break
    log_theta, probabilities = _likely(log_dispersion(grid.chart), log_mass, 1e-12)
    loglike, sampler = float(probabilities @ current.loglike(log_theta)), _sampler(grid, log_mass)
    covariance, widest = _widened(current.covariance, current.widening), current.rows.widest
    return Approximation(current.mean, covariance, loglike, bound, converged, widest, sampler)


def _sampler(grid: Grid, log_mass: Array) -> Callable[[Array], Array]:
    """A map from uniform points to the logs of the dispersion, smooth between grid points."""
    across = 1 if grid.chart.shape[1] == 1 else _ACROSS.size
    nodes = grid.chart[::across, -1]
    table = np.maximum(log_mass - log_mass.max(), -300).reshape(-1, across)
    marginal = piecewise.PiecewiseDensity(
        nodes, special.logsumexp(table, axis=1) - np.log(np.gradient(nodes))
    )
    if across == 1:
        return lambda uniform: marginal.quantile(uniform[:, 0])[:, None]
    levels, fine = special.ndtr(np.linspace(-4.5, 4.5, 91)), np.linspace(0, across - 1, 81)
    quantiles = []
    for total, values in zip(grid.chart[:, 0].reshape(table.shape), table, strict=True):
        smooth = interpolate.Akima1DInterpolator(np.arange(across), values)(fine)
        density = piecewise.PiecewiseDensity(np.linspace(total[0], total[-1], fine.size), smooth)
        quantiles.append(density.quantile(levels))
    surface = interpolate.RegularGridInterpolator((nodes, levels), quantiles)

    def transform(uniform: Array) -> Array:
        s = np.clip(marginal.quantile(uniform[:, 0]), nodes[0], nodes[-1])
        total = surface((s, np.clip(uniform[:, 1], levels[0], levels[-1])))
        return log_dispersion(np.column_stack([total, s]))

    return transform
