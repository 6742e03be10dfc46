"""The inverse-Gaussian-Poisson distribution."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.base import Counts
from lgnb_sm.distributions.jets import Value
from lgnb_sm.distributions.mixture import PoissonMixture

_EXACT_UP_TO = 25
_DEBYE_TERMS = 8


@functools.cache
def _bessel_polynomials() -> Array:
    """Column n: the coefficients of ``K(n + 1/2, z) / K(1/2, z)`` in powers of ``1 / z``."""
    k, n = np.ogrid[:_EXACT_UP_TO, :_EXACT_UP_TO]
    return special.comb(n + k, 2 * k) * special.factorial(2 * k) / special.factorial(k) / 2.0**k


@functools.cache
def _debye_polynomials() -> Array:
    """Column k: the coefficients of the k-th polynomial in Debye's expansion of ``K``."""
    table = np.zeros((3 * _DEBYE_TERMS, _DEBYE_TERMS))
    term = Polynomial([1.0])
    for k in range(_DEBYE_TERMS):
        table[: term.coef.size, k] = term.coef
        term = (
            Polynomial([0, 0, 0.5, 0, -0.5]) * term.deriv()
            + (Polynomial([0.125, 0, -0.625]) * term).integ()
        )
    return table


@dataclass(frozen=True)
class InverseGaussianPoisson(PoissonMixture):
    """Variance ``mu + alpha * mu**2``, with a longer tail than the NB2.

    The probability holds the Bessel function ``K(y - 1/2, sqrt(1 + 2 alpha mu) / alpha)``.
    Small counts use its finite series, and the others Debye's expansion.
    """

    name = "inverse_gaussian_poisson"
    dispersion_label = "Inverse Gaussian"
    label = "Inverse-Gaussian-Poisson"
    dispersion = ("alpha",)

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        (eta, alpha), y = v, counts.y
        mean = np.exp(eta)
        root = np.sqrt(1 + 2 * alpha * mean)
        log_root = 0.5 * np.log1p(2 * alpha * mean)
        degree = np.clip(y - 1, 0, _EXACT_UP_TO - 1).astype(int)
        series = jets.log_polynomial(
            _bessel_polynomials()[: degree.max() + 1, degree], alpha / root
        )
        kernel = series - 2 * mean / (1 + root) - y * log_root
        if (large := y > _EXACT_UP_TO).any():
            index = np.maximum(y, _EXACT_UP_TO) - 0.5
            scaled = alpha * index
            radius = np.sqrt(scaled * scaled + root * root)
            powers = (-1 / index) ** np.arange(_DEBYE_TERMS)[:, None]
            debye = (
                jets.log_polynomial(_debye_polynomials() @ powers, scaled / radius)
                + index * (np.arcsinh(scaled / root) - log_root)
                - (scaled * index + 2 * mean) / (1 + radius)
                - 0.5 * np.log(radius)
            )
            kernel = jets.where(large, debye, kernel)
        return y * eta + kernel - counts.log_factorial

    def kappa(self, *theta: Value) -> Value:
        return theta[0]

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        return rng.wald(1.0, 1 / np.maximum(v[1], 1e-20))
