"""Normal stand-ins for ARD priors, matched by expectation propagation.

Under ARD's spike and heavy tails, the normal with the best lower bound shrinks into the spike
whenever a coefficient is weak, and understates its spread many times over. A stand-in that gives
each coefficient its right mean and variance has no such fault.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.posterior import CoefficientPrior

_NODES = np.arange(-75.0, 5.0, 0.6)
_DAMPING = 0.5


def _mixture(coef: CoefficientPrior, j: int, gap: Array, variance: float) -> tuple[Array, Array]:
    """Precisions of ARD prior ``j``, and their log weights given a normal reading ``gap`` of it."""
    shape = coef.ard_shape[j]
    t = (shape + 0.5) * np.exp(_NODES / np.sqrt(2 * shape + 1))
    precision = t / coef.ard_rate[j]
    total = variance + 1 / precision
    return precision, shape * np.log(t) - t - (np.log(total) + gap[:, None] ** 2 / total) / 2


@dataclass(frozen=True, eq=False)
class Sites:
    """Prior ``j`` becomes ``exp(linear * b - precision * b**2 / 2)``, at ``b = ard_rows[j] @ c``.

    ``means`` and ``variances`` describe each ``b`` without its own prior.
    """

    coef: CoefficientPrior
    precision: Array
    linear: Array
    means: Array
    variances: Array

    @cached_property
    def matrix(self) -> Array:
        """The precision of all the coefficients' priors."""
        return self.coef.precision(self.precision)

    @cached_property
    def vector(self) -> Array:
        """The precision times the mean, of the sites and the normal priors together."""
        return self.linear @ self.coef.ard_rows + self.coef.normal_centre @ self.coef.normal_rows

    def concave(self, mean: Array) -> Sites:
        """Without negative precisions, and with the same slope at the coefficients ``mean``.

        A count likelihood has linear tails, so times a site that curves upwards it has no maximum.
        """
        excess = np.minimum(self.precision, 0)
        linear = self.linear - excess * (self.coef.ard_rows @ mean)
        return replace(self, precision=self.precision - excess, linear=linear)

    def by_dispersion(self, shift: Array) -> Array:
        """The log-factor that each prior, by way of its shift, puts on the dispersion."""
        terms = np.zeros((self.means.size, shift.size))
        for j in np.flatnonzero(self.coef.ard_loading).tolist():
            gap = self.means[j] - self.coef.ard_loading[j] * shift
            terms[j] = special.logsumexp(_mixture(self.coef, j, gap, self.variances[j])[1], axis=1)
        return terms


def _tilted(
    coef: CoefficientPrior, j: int, mean: float, variance: float, shift: Array, log_mass: Array
) -> tuple[float, float]:
    """The mean and variance of a normal times ARD prior ``j``, averaged over the dispersion."""
    if not coef.ard_loading[j]:
        shift, log_mass = np.zeros(1), np.zeros(1)
    gap = mean - coef.ard_loading[j] * shift
    precision, log_weights = _mixture(coef, j, gap, variance)
    weights, kept = special.softmax(log_weights + log_mass[:, None]), 1 / (1 + precision * variance)
    moves = gap[:, None] * (kept - 1)
    move = (weights * moves).sum()
    return mean + move, (weights * (variance * kept + (moves - move) ** 2)).sum()


def fit(
    coef: CoefficientPrior, matrix: Array, vector: Array, shift: Array, log_mass: Array
) -> Sites:
    """Match the sites to a normal likelihood with this precision and linear term.

    ``log_mass`` weighs the dispersion's values of ``shift``, leaving the ARD priors out.
    """
    rows, count = coef.ard_rows, coef.ard_rate.size
    sites = Sites(coef, np.zeros(count), np.zeros(count), np.zeros(count), np.ones(count))
    unshrunk = rows @ positive_inverse(matrix + sites.matrix) @ rows.T
    for iteration in range(60 * bool(count)):
        covariance = positive_inverse(matrix + sites.matrix)
        mean = rows @ covariance @ (vector + sites.vector)
        variance = ((rows @ covariance) * rows).sum(1)
        variances = 1 / np.maximum(1 / variance - sites.precision, 1e-12 / variance)
        means = variances * (mean / variance - sites.linear)
        terms = Sites(coef, sites.precision, sites.linear, means, variances).by_dispersion(shift)
        others = log_mass + terms.sum(axis=0) - terms
        matched = [_tilted(coef, j, means[j], variances[j], shift, others[j]) for j in range(count)]
        new_mean, new_variance = np.array(matched).T
        precision = 1 / new_variance - 1 / variances
        # A site may widen its coefficient, as long as together they leave half the precision.
        widening = np.sqrt(np.maximum(-precision, 0))
        excess = 2 * np.linalg.eigvalsh(unshrunk * widening * widening[:, None])[-1]
        precision = np.where(precision < 0, precision / max(excess, 1), precision)
        linear = new_mean * (precision + 1 / variances) - means / variances
        steps = _DAMPING * np.array([precision - sites.precision, linear - sites.linear])
        sites = Sites(coef, sites.precision + steps[0], sites.linear + steps[1], means, variances)
        moved = np.abs(steps[0]) * variance + np.abs(steps[1] - steps[0] * mean) * np.sqrt(variance)
        if iteration and moved.max() < 1e-3:
            break
    return sites
