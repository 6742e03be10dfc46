"""The priors of several outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters
from lgnb_sm.priors import Gamma, ScalePrior


@dataclass(frozen=True, eq=False)
class JointPrior:
    """Independent between outcomes, and the same for any order of them or rotation of the factors.

    An outcome's coefficients have the log-density ``linear @ c - c @ precision @ c / 2``. Its
    loadings are ``N(0, I / (rank * phi))`` with ``phi`` from ``scale``, so ``sigma2`` has the
    mean ``1 / phi``. ``r`` is None for a Poisson.
    """

    precision: Array
    linear: Array
    scale: Gamma
    r: ScalePrior | None

    def coef_gradient(self, coef: Array) -> Array:
        """∂ log prior / ∂β = linear - precision β, for each outcome."""
        return self.linear - (self.precision @ coef[..., None])[..., 0]

    def of_coef(self, coef: Array) -> Array:
        """The log-density for each outcome."""
        return ((self.linear + self.coef_gradient(coef)) * coef).sum(axis=-1) / 2

    def stiffness(self, loadings: Array) -> Array:
        """The gradient of the loadings' log-density is minus this times the loadings."""
        k, sigma2 = loadings.shape[-1], (loadings * loadings).sum(axis=-1, keepdims=True)
        return (2 * self.scale.shape + k) / (2 * self.scale.rate / k + sigma2)

    def by_outcome(self, point: Parameters) -> Array:
        """The log-density of the coefficients and unrotated loadings, with ``phi`` integrated."""
        k = point.loadings.shape[-1]
        spread = np.log1p(k * point.sigma2 / (2 * self.scale.rate))
        return self.of_coef(point.coef) - (self.scale.shape + k / 2) * spread


def anchor_powers(layout: Layout) -> Array:
    """Fixing the rotation multiplies the density by the anchors' diagonal, to these powers."""
    return np.arange(layout.rank - 1.0, -1, -1)
