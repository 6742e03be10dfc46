"""The joint density of coefficients, Gaussian effects and their hyperparameters.

A hyperparameter vector holds the dispersion chart, with any ratio stretched by ``sinh`` so that
its plateau is within reach, and then the effects' ``theta``, with its scales as logs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm._threads import mapped
from lgnb_sm.inference.algebra.frontal import Frontal
from lgnb_sm.inference.algebra.system import Prior
from lgnb_sm.inference.mcmc.effects.row_terms import row_terms
from lgnb_sm.inference.posterior import Posterior, log_dispersion
from lgnb_sm.inference.rows import Sums


class Hyper(NamedTuple):
    """What follows from the hyperparameters of each chain."""

    v: Array
    log_theta: Array
    effect_theta: Array
    prior: Prior
    log_density: Array  # their prior, and the effects' normalising constant


class JointDensity:
    """Effects are held as their standard values.

    An ARD precision of zero stands for one that is integrated out.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.likelihood = posterior, posterior.likelihood
        self.system, self.k_theta = self.likelihood.system, len(posterior.reciprocal)
        self.size, self.k_linear = self.system.size, len(self.likelihood.designs)
        #: The ARD priors that move with the dispersion.
        self.loaded = posterior.coef.ard_loading != 0
        self.terms = row_terms(self.likelihood)

    @cached_property
    def frontal(self) -> Frontal:
        """The effects' pattern in the order that gives its factor the fewest entries."""
        own = self.system.cholesky
        return own if isinstance(own, Frontal) else Frontal(own.size, own.rows, own.columns)

    @property
    def powers(self) -> Array:
        """For each hyperparameter, the multiple of it that is the log of an sd; otherwise zero."""
        powers = np.append([0.5, 0.0][: self.k_theta], np.zeros(self.system.k_params))
        powers[self.k_theta + self.system.scales] = 1
        return powers

    def effect_theta(self, v: Array) -> Array:
        """The effects' parameters in ``v``, which holds the logs of their sds."""
        theta = v[..., self.k_theta :].copy()
        theta[..., self.system.scales] = np.exp(theta[..., self.system.scales])
        return theta

    def log_theta(self, v: Array) -> Array:
        """The logs of the dispersion parameters."""
        chart = v[..., : self.k_theta].copy()
        chart[..., 1:] = np.sinh(chart[..., 1:])
        return log_dispersion(chart)

    def hyper(self, v: Array) -> Hyper:
        """The terms that need only ``v``: log p(v) + log|Q| / 2, for each chain."""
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

    def _over_rows(
        self, function: Callable[[list[Array]], Sums], hyper: Hyper, c: Array, standard: Array
    ) -> Sums:
        """A function of the distribution's arguments, for as many chains as stay in cache."""
        u, theta = self.system.load(hyper.prior, standard), np.exp(hyper.log_theta).T[..., None]

        def of_chains(at: slice) -> Sums:
            return function([*self.predictors(c[at], u[at]), *theta[:, at]])

        found = list(mapped(of_chains, list(blocks(len(c), 4 * BLOCK // self.likelihood.y.size))))
        return found[0] if len(found) == 1 else tuple(map(np.concatenate, zip(*found, strict=True)))

    def value(self, hyper: Hyper, ard: Array, c: Array, standard: Array) -> Sums:
        """The log joint density, and the log-likelihood."""
        coef = self.posterior.coef
        (loglike,) = self._over_rows(lambda v: (self.terms.total(v),), hyper, c, standard)
        total = loglike + hyper.log_density - self.system.square(hyper.prior, standard) / 2
        if coef.normal_centre.size:
            total += coef.normal_part(c)[0]
        if coef.ard_rate.size:
            values = coef.ard_values(c, self.posterior.shift(hyper.log_theta))
            total += np.where(ard, -ard * values**2 / 2, coef.ard_part(values)).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf), loglike

    def force(self, hyper: Hyper, ard: Array, c: Array, standard: Array) -> Sums:
        """The gradients of the log joint density in ``c`` and ``standard``."""
        coef, system = self.posterior.coef, self.system

        def of_rows(v: list[Array]) -> Sums:
            slopes = self.terms.slopes(v)
            return self.likelihood.total_gradient(slopes), system.gathered(slopes)

        by_c, by_u = self._over_rows(of_rows, hyper, c, standard)
        if coef.normal_centre.size:
            by_c += coef.normal_part(c)[1]
        if coef.ard_rate.size:
            values = coef.ard_values(c, self.posterior.shift(hyper.log_theta))
            by_c -= (np.where(ard, ard, coef.ard_precision(values)) * values) @ coef.ard_rows
        by_standard = system.load(hyper.prior, by_u, True) - system.pull(hyper.prior, standard)
        # A diverging chain must not pass NaN to its neighbours in a band matrix.
        return by_c, np.where(np.abs(by_standard) < 1e100, by_standard, 0)
