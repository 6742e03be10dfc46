"""The variance of the log-mean, split by source (Nakagawa, Johnson and Schielzeth, 2017)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inference.rows import row_arguments
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.effect_draws import EffectDraws


class Variances(NamedTuple):
    """Those of the count part's log-mean: of its fixed terms, by grouping, and of a count."""

    fixed: float
    random: dict[str, float]
    observation: float

    @property
    def unexplained(self) -> float:
        """All but that of the fixed terms."""
        return sum(self.random.values()) + self.observation


@quiet
def variances(results: Fitted) -> Variances:
    """Var(Xβ); each grouping's mean of z'Σz over the rows; and trigamma(λ² / Var(Y | λ)).

    λ is the mean count, or the count part's mean fitted value where the counts are not its own.
    Absorbed effects and smooths belong to Xβ, and the offset does not. Under separation its
    variance is NaN.
    """
    model, point, rows = results.model, results._point, results._rows
    d, weights = model.distribution, model.case_weights

    def mean(values: Array) -> float:
        return float(np.average(np.broadcast_to(values.ravel(), len(rows)), weights=weights))

    linear = row_arguments(rows.designs, np.zeros(len(rows)), point.params)
    random: dict[str, float] = {}
    drawn = point.effects.by_term(rows.terms) if point.effects else ()
    for own, (term, values, theta) in zip(model.effects, drawn, strict=True):
        alone = replace(rows, terms=(term,), marginal=True)
        left = EffectDraws(values.reshape(1, -1), theta).add(linear, alone)
        if 0 in left:
            random[own.name] = random.get(own.name, 0.0) + mean(left[0])
    eta, *dispersion = d.of_count(*point.arguments(rows)[0])
    plain = d.uniform == d.count and "upper" not in model.sample.vectors
    level = mean(results._y if plain else np.exp(eta))
    variance = results.scale * mean(d.count.variance(np.log([[level]]), *dispersion))
    observation = float(special.polygamma(1, level**2 / variance))
    runs_off = results._fit.details.get("separated", np.empty((model.k_coef, 0)))[model.slices[0]]
    fixed = np.nan if runs_off.any() else mean((linear[0] - mean(linear[0])) ** 2)
    return Variances(fixed, random, observation)
