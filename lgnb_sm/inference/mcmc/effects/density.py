"""The joint density of coefficients, Gaussian effects and their hyperparameters.

A hyperparameter vector holds the dispersion chart, with any ratio stretched by ``sinh`` so that
its plateau is within reach, and then the effects' ``theta``, with its scales as logs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra.system import Prior
from lgnb_sm.inference.posterior import Posterior, log_dispersion


class Hyper(NamedTuple):
    """What follows from the hyperparameters of each chain."""

    v: Array
    log_theta: Array
    effect_theta: Array
    prior: Prior
    log_density: Array  # their prior, and the effects' normalising constant


class JointDensity:
    """Effects are held as their standard values."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.likelihood = posterior, posterior.likelihood
        self.system, self.k_theta = self.likelihood.system, len(posterior.reciprocal)
        self.size, self.k_linear = self.system.size, len(self.likelihood.designs)
        #: The ARD priors that move with the dispersion.
        self.loaded = posterior.coef.ard_loading != 0

    @property
    def powers(self) -> Array:
        """For each hyperparameter, the multiple of it that is the log of an sd; otherwise zero."""
        powers = np.append([0.5, 0.0][: self.k_theta], np.zeros(self.system.k_params))
        powers[self.k_theta + self.system.scales] = 1
        return powers

    def effect_theta(self, v: Array) -> Array:
        theta = v[..., self.k_theta :].copy()
        theta[..., self.system.scales] = np.exp(theta[..., self.system.scales])
        return theta

    def log_theta(self, v: Array) -> Array:
        """The logs of the dispersion parameters."""
        chart = v[..., : self.k_theta].copy()
        chart[..., 1:] = np.sinh(chart[..., 1:])
        return log_dispersion(chart)

    def hyper(self, v: Array) -> Hyper:
        system, log_theta, theta = self.system, self.log_theta(v), self.effect_theta(v)
        prior = system.prior(theta)
        total = self.posterior.dispersion_prior(log_theta) + prior.log_det / 2
        total += np.log(np.cosh(v[:, 1 : self.k_theta])).sum(axis=1)
        for effect, at in zip(system.effects, system.parameters, strict=True):
            total += effect.log_prior(theta[:, at])
        return Hyper(v, log_theta, theta, prior, total)

    def predictors(self, c: Array, u: Array) -> list[Array]:
        """The linear predictors, given the effects themselves."""
        return self.system.added(self.likelihood.arguments(c), u)

    def slopes(self, linear: list[Array], log_theta: Array) -> tuple[Array, ...]:
        """Each row's weighted log-probability, and its derivatives in the linear predictors."""
        theta = np.exp(log_theta).T[..., None]
        return self.likelihood.linear_slopes(self.likelihood, [*linear, *theta])

    def __call__(
        self, hyper: Hyper, ard: Array, c: Array, standard: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The log joint density, the log-likelihood, and the gradients in ``c`` and ``standard``.

        An ARD precision of zero stands for one that is integrated out.
        """
        coef, system, prior = self.posterior.coef, self.system, hyper.prior
        linear = self.predictors(c, system.load(prior, standard))
        value, slopes = self.slopes(linear, hyper.log_theta)
        pull = system.pull(prior, standard)
        loglike, by_c = value.sum(axis=1), self.likelihood.total_gradient(slopes)
        total = loglike + hyper.log_density - (pull * standard).sum(axis=1) / 2
        if coef.normal_centre.size:
            normal, gradient = coef.normal_part(c)
            total, by_c = total + normal, by_c + gradient
        if coef.ard_rate.size:
            values = coef.ard_values(c, self.posterior.shift(hyper.log_theta))
            total += np.where(ard, -ard * values**2 / 2, coef.ard_part(values)).sum(axis=1)
            by_c -= (np.where(ard, ard, coef.ard_precision(values)) * values) @ coef.ard_rows
        by_standard = system.load(prior, system.gathered(slopes), True) - pull
        return np.where(np.isfinite(total), total, -np.inf), loglike, by_c, by_standard
