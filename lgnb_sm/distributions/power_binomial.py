"""The NB-P (Greene, 2008): a negative binomial whose variance has any power of the mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions.base import Distribution
from lgnb_sm.distributions.jets import Value
from lgnb_sm.distributions.negative_binomial import NB1, NB2, FixedNB2, RescaledNB2
from lgnb_sm.priors import Gamma, Priors, ScalePrior


@dataclass(frozen=True)
class NBP(RescaledNB2):
    """Variance ``mu + alpha * mu**p``. A number for ``power`` holds ``p`` there."""

    power: float | None = None

    name = "nbp"

    def __post_init__(self) -> None:
        if self.power is None:
            vars(self).update(label="NB-P", dispersion=("alpha", "p"), has_kappa=False)
        else:
            label = f"NB-P (p = {self.power:g})"
            vars(self).update(label=label, dispersion=("alpha",), variance_power=self.power)
            vars(self).update(name="fixed_nbp")

    def exponent(self, *v: Value) -> Value:
        return (v[2] if self.power is None else self.power) - 2

    def edges(self) -> list[tuple[Distribution, tuple[int, ...]]]:
        return [(NB2(), (0,)), (NB1(), (0,))] if self.power is None else []

    def values_giving(self, smaller: Distribution) -> dict[str, float] | None:
        if self.power is not None or smaller == self:
            return super().values_giving(smaller)
        if isinstance(smaller, NB1 | NB2 | FixedNB2 | NBP):
            return smaller.fixed | {"p": float(smaller.variance_power)}
        return {"alpha": 0.0, "p": np.nan} if smaller.name == "poisson" else None

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        """95% of the prior of ``p`` lies between 0.6 and 4.6."""
        return ("1/p", Gamma(4, 5)) if name == "p" else super().reciprocal_prior(name, given)

    def dispersion_unit(self, typical: float, theta: Array) -> float:
        """Small, as the likelihood's ridge is straight in ``p`` and the log of ``alpha``."""
        if self.power is not None:
            return super().dispersion_unit(typical, theta)
        return max(theta[0], typical ** (1 - min(theta[-1], 3))) / 10

    def kappa(self, *theta: Value) -> Value:
        return np.nan if self.power is None else theta[0]
