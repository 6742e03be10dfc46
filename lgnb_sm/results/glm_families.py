"""Each distribution as a family for ``statsmodels.api.GLM``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families as stock
from statsmodels.genmod.families.links import Link

from lgnb_sm import _capabilities as can
from lgnb_sm import distributions
from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.prediction.distribution import CountDistribution
from lgnb_sm.results.prediction.predictive import Predictive


class _Variance:
    def __init__(self, kappa: float, power: int) -> None:
        self.kappa, self.power = kappa, power

    def __call__(self, mu: Array) -> Array:
        return mu + self.kappa * mu**self.power

    def deriv(self, mu: Array) -> Array:
        """V'(μ) = 1 + pκμ^(p - 1)."""
        return 1 + self.power * self.kappa * mu ** (self.power - 1)


class _Mixture(stock.Poisson):
    """A mixed Poisson. Deriving from the Poisson family makes a GLM hold its scale at one."""

    def __init__(self, distribution: Distribution, link: Link | None, **dispersion: float) -> None:
        for name, value in dispersion.items():
            if not 0 <= value < np.inf:
                raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
        super().__init__(link)
        self.__dict__.update(dispersion)
        self._distribution, self._theta = distribution, tuple(map(float, dispersion.values()))
        self.kappa = float(distribution.kappa(*self._theta))
        self.variance = _Variance(self.kappa, distribution.variance_power)

    @quiet
    def _log_prob(self, endog: Array, mu: Array) -> Array:
        """ln p(y | μ), for whole counts."""
        y, eta = np.broadcast_arrays(
            np.asarray(endog, float), np.log(np.maximum(mu, np.finfo(float).eps))
        )
        if (y < 0).any() or (y % 1 != 0).any():
            raise ValueError(
                "This family needs counts: the response must be whole, and not negative."
            )
        return self._distribution.logpmf(Counts(y), np.atleast_1d(eta), *self._theta)

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0
    ) -> Array:
        return var_weights / scale * self._log_prob(endog, mu)

    def _resid_dev(self, endog: Array, mu: Array) -> Array:
        best = self._distribution.saturated(np.atleast_1d(np.asarray(endog, float)), *self._theta)
        return 2 * np.maximum(best - self._log_prob(endog, mu), 0)

    def _with_this_variance(self) -> tuple[Any, float]:
        """A stock family whose variance, times the number, is this one's."""
        if self._distribution.variance_power == 1 or self.kappa == 0:
            return stock.Poisson(), 1 + self.kappa
        if self._distribution.variance_power != 2:
            raise ValueError(
                f"{self._distribution.label} has no Anscombe residuals here. Use resid_deviance."
            )
        return stock.NegativeBinomial(alpha=self.kappa), 1.0

    def resid_anscombe(
        self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0
    ) -> Array:
        family, multiple = self._with_this_variance()
        return family.resid_anscombe(endog, mu, var_weights, scale * multiple)

    def get_distribution(
        self, mu: Array, scale: float = 1.0, var_weights: Array | float = 1.0
    ) -> Any:
        eta = np.log(np.atleast_1d(np.asarray(mu, float)))
        point = Predictive(self._distribution, np.array([self._theta]))
        return CountDistribution(point, point, Rows.at(eta))


class LGNB(_Mixture):
    """Variance ``mu + kappa * mu**2``, with ``kappa = exp(sigma2) * (1 + alpha) - 1``."""

    def __init__(self, sigma2: float, alpha: float, link: Link | None = None) -> None:
        super().__init__(distributions.LGNB(), link, sigma2=sigma2, alpha=alpha)


class LognormalPoisson(_Mixture):
    """Variance ``mu + (exp(sigma2) - 1) * mu**2``."""

    def __init__(self, sigma2: float, link: Link | None = None) -> None:
        super().__init__(distributions.LognormalPoisson(), link, sigma2=sigma2)


class InverseGaussianPoisson(_Mixture):
    """Variance ``mu + alpha * mu**2``."""

    def __init__(self, alpha: float, link: Link | None = None) -> None:
        super().__init__(distributions.InverseGaussianPoisson(), link, alpha=alpha)


class NB1(_Mixture):
    """Variance ``(1 + alpha) * mu``."""

    def __init__(self, alpha: float, link: Link | None = None) -> None:
        super().__init__(distributions.NB1(), link, alpha=alpha)


def fitted(distribution: Distribution, theta: Array) -> Any:
    """The family of a distribution at these dispersion parameters."""
    if not distribution.has_kappa:
        can.require("family", can.NO_KAPPA)
    distribution = distribution.count
    values = distribution.named(map(float, theta))
    if not values or (distribution.name == "nb2" and not values["alpha"]):
        return stock.Poisson()
    makers: dict[str, Any] = {
        "nb2": stock.NegativeBinomial,
        "fixed_nb2": stock.NegativeBinomial,
        "nb1": NB1,
        "lgnb": LGNB,
        "lognormal_poisson": LognormalPoisson,
        "inverse_gaussian_poisson": InverseGaussianPoisson,
    }
    return makers.get(distribution.name, partial(_Mixture, distribution, None))(**values)
