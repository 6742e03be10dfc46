"""What effects add to the linear predictors of any rows: known levels, and unseen ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, spans
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra import prior_factor
from lgnb_sm.inputs.rows import Rows


def is_redrawn(term: Term) -> bool:
    """Whether another data set would have other values of this effect. A smooth would not."""
    return term.effect.random and not term.effect.systematic


@dataclass(frozen=True, eq=False)
class EffectDraws:
    """The vector of all effects, and their ``theta``, with a row for each draw or estimate.

    An unseen time or place is integrated out, unless ``scores`` has an array for each term: then
    it lies so many sds from its forecast. They are (draws, places), or (draws, 1) if all alike.
    """

    values: Array
    theta: Array
    scores: list[Array] | None = None
    _known: dict[tuple[int, bool], tuple[object, Array, Array]] = field(
        default_factory=dict, init=False
    )

    def take(self, draws: Array) -> EffectDraws:
        return EffectDraws(self.values[draws], self.theta[draws])

    def pinned(self, terms: int, spread: bool) -> EffectDraws:
        """With unseen times and places at their forecasts, or ``spread`` about them."""
        normals = special.ndtri((np.arange(len(self.values)) + 0.5) / len(self.values)) * spread
        scores = np.random.default_rng(0).permuted(np.tile(normals, (terms, 1)), axis=1)
        return self._scored(list(scores[..., None]))

    def with_paths(self, rng: np.random.Generator, terms: tuple[Term, ...]) -> EffectDraws:
        """With unseen times and places drawn jointly. Each one's scores are then standardised."""
        scores = []
        for term, values, theta in self.by_term(terms):
            if term.places is None:
                scores.append(np.empty(0))
                continue
            pairs = zip(theta, values, strict=True)
            new = np.array([term.effect.draw_unseen(rng, *pair, term.places) for pair in pairs])
            mean, variance = self._unseen(term, values, theta, False)
            sd = np.sqrt(variance) * np.abs(term.effect.loading(theta)[:, 0])
            found = np.where(sd > 0, (new[..., 0] - mean) / sd, 0)
            scores.append(np.nan_to_num((found - found.mean(axis=0)) / found.std(axis=0)))
        return self._scored(scores)

    def _scored(self, scores: list[Array]) -> EffectDraws:
        """The same draws and forecasts, with these ``scores``."""
        other = EffectDraws(self.values, self.theta, scores)
        other._known.update(self._known)
        return other

    def by_term(self, terms: tuple[Term, ...]) -> Iterator[tuple[Term, Array, Array]]:
        """Each term with its values, shaped (draw, level, value), and its ``theta``."""
        effects = [term.effect for term in terms]
        places = spans(e.size * e.width for e in effects)
        parameters = spans(len(e.names) for e in effects)
        for term, at, own in zip(terms, places, parameters, strict=True):
            shape = len(self.values), term.effect.size, term.effect.width
            yield term, self.values[:, at].reshape(shape), self.theta[:, own]

    def _unseen(
        self, term: Term, values: Array, theta: Array, marginal: bool
    ) -> tuple[Array, Array]:
        """The means, and the variances at unit scale, of the levels that are integrated out."""
        key, effect = (id(term.effect), marginal), term.effect
        if key not in self._known or self._known[key][0] is not term.places:
            if marginal or term.places is None:
                mean, variance = np.zeros((1, 1)), prior_factor.variances(effect, theta)
            else:
                forecasts = (effect.forecast(row, term.places) for row in theta)
                pairs = zip(forecasts, values[..., 0], strict=True)
                found = [((u[f.neighbours] * f.weights).sum(axis=1), f.variance) for f, u in pairs]
                mean, variance = np.swapaxes(found, 0, 1)
            self._known[key] = term.places, mean, variance
        return self._known[key][1:]

    def add(self, linear: list[Array], rows: Rows) -> dict[int, Array]:
        """Add the effects' means in place. Returns the variance that each predictor has left."""
        left: dict[int, Array] = {}
        for j, (term, values, theta) in enumerate(self.by_term(rows.terms)):
            k, x, codes = term.predictor, term.multipliers, term.codes
            if term.basis is not None:
                if rows.marginal and is_redrawn(term):
                    z = term.matrix()
                    left[k] = left.get(k, 0) + prior_factor.row_variances(term.effect, theta, z)
                else:
                    linear[k] += term.times(values)
                continue
            known = (codes >= 0) & (not (rows.marginal and term.effect.random))
            linear[k] += np.einsum("drj,rj->dr", values[:, codes * known], x * known[:, None])
            if known.all():
                continue
            mean, variance = self._unseen(term, values, theta, rows.marginal)
            # Without places, all unseen levels are alike.
            at = np.maximum(codes if rows.marginal or term.places is None else -1 - codes, 0)
            linear[k] += mean.take(at, axis=1, mode="clip") * x[:, 0] * ~known
            scale = np.square(x @ term.effect.loading(theta)).sum(axis=-1)
            variance = variance[:, at] * scale * ~known
            if self.scores is None or rows.marginal or term.places is None:
                left[k] = left.get(k, 0) + variance
            else:
                linear[k] += np.sqrt(variance) * self.scores[j].take(at, axis=1, mode="clip")
        return left

    def simulate(self, rng: np.random.Generator, linear: list[Array], rows: Rows) -> None:
        """Add the effects in place, with a draw for each level that is integrated out."""
        for term, values, theta in self.by_term(rows.terms):
            effect, count = term.effect, max(-term.codes.min(), 0)
            if rows.marginal and is_redrawn(term):
                values = prior_factor.draw(rng, effect, theta)
            if term.basis is not None:
                linear[term.predictor] += term.times(values)
                continue
            if count:
                if term.places is None:
                    normals = rng.standard_normal((len(theta), count, effect.width))
                    new = normals @ effect.loading(theta).swapaxes(1, 2)
                else:
                    pairs = zip(theta, values, strict=True)
                    new = np.array([effect.draw_unseen(rng, *pair, term.places) for pair in pairs])
                values = np.concatenate([values, new[:, ::-1]], axis=1)
            linear[term.predictor] += np.einsum(
                "drj,rj->dr", values[:, term.codes], term.multipliers
            )
