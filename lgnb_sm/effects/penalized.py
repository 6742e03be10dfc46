"""Coefficients of a basis under a sum of quadratic penalties (docs/methods/smooths.md)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Effect
from lgnb_sm.priors import BetaPrime, ScalePrior

#: That of 1 / θ² for a half-Cauchy θ. A fast or local feature needs a θ of tens or hundreds.
HALF_CAUCHY = BetaPrime(0.5, 0.5, 1)


@dataclass(eq=False)
class Penalized(Effect):
    """Coefficients with the precision Σ_j diag(d_j) / θ_j², for ``diagonals`` d of shape (J, m).

    So θ_j is a standard deviation, and 1 / θ_j² a smoothing parameter. After those m come ``flat``
    more that have no penalty. Together they are the values of a single level.
    """

    diagonals: Array
    prior: ScalePrior = HALF_CAUCHY
    flat: int = 0

    size = 1
    systematic = True

    def __post_init__(self) -> None:
        self.width = self.diagonals.shape[1] + self.flat

    @property
    def names(self) -> list[str]:
        count = len(self.diagonals)
        return [f"sd{j + 1 if count > 1 else ''}({{}})" for j in range(count)]

    @property
    def scales(self) -> list[int]:
        return list(range(len(self.diagonals)))

    @property
    def priors_in_words(self) -> list[str]:
        words = super().priors_in_words
        return ["half-Cauchy(1)"] * len(words) if self.prior == HALF_CAUCHY else words

    def loading(self, theta: Array) -> Array:
        precision = np.maximum(theta * theta, 1e-200) ** -1 @ self.diagonals
        sd = np.ones((*theta.shape[:-1], self.width))
        sd[..., : precision.shape[-1]] = np.where(precision < 1e150, precision**-0.5, 0)
        return sd[..., None] * np.eye(self.width)
