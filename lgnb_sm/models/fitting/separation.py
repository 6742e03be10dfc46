"""Find, and put into words, the coefficients whose likelihood has no finite maximum."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.columns import examples
from lgnb_sm.regression.specification import Specification


class Idle(NamedTuple):
    """The ``rows`` whose probability has stopped depending on one predictor, and their number.

    ``top`` is the predictor's largest value in them, and ``top_of_all`` in any row.
    """

    rows: Array | None
    size: int
    positive: bool  # whether any has a count above zero
    top: float
    top_of_all: float

    def merged(self, other: Idle) -> Idle:
        tops = max(self.top, other.top), max(self.top_of_all, other.top_of_all)
        return Idle(None, self.size + other.size, self.positive or other.positive, *tops)


def _idle(x: Array, effects: Array | None, likelihood: Likelihood) -> list[Idle]:
    """For each linear predictor."""
    v, y = likelihood.arguments_with(x, effects), likelihood.y
    return [
        Idle(rows, int(rows.sum()), bool(y[rows].any()), eta[rows].max(initial=-np.inf), eta.max())
        for rows, eta in zip(fixed.uninformative_rows(likelihood, v), v, strict=False)
    ]


def _directions(likelihood: SummedLikelihood, x: Array, effects: Array | None) -> list[Array]:
    """For each design, those that only idle rows depend on."""

    def grams(part: Likelihood) -> tuple[Array, ...]:
        masks = fixed.uninformative_rows(part, part.arguments_with(x, effects))
        return tuple(d.gram(1.0 * ~mask) for d, mask in zip(part.designs, masks, strict=True))

    return [fixed.flat_directions(gram, likelihood.totals.rows) for gram in likelihood.fold(grams)]


class Separation:
    """The directions in which the likelihood stays level or rises for ever from a maximum."""

    def __init__(self, model: Specification, found: Optimum) -> None:
        effects = found.effects
        self.model, likelihood = model, model.likelihood
        self.idle: list[Idle] = likelihood.fold(
            partial(_idle, found.x, effects), lambda a, b: list(map(Idle.merged, a, b))
        )
        self.directions = [np.empty((width, 0)) for width in likelihood.widths]
        if any(own.size for own in self.idle):
            self.directions = _directions(likelihood, found.x, effects)

    @property
    def basis(self) -> Array:
        """All the directions, as columns over every coefficient."""
        return linalg.block_diag(*self.directions)

    @property
    def no_inflation(self) -> bool:
        """Whether the inflation probability is zero in every row."""
        return bool(self.idle[1].top_of_all < -12)

    def vanishing(self, part: int) -> bool:
        """Whether a predictor falls, and does not rise, in the rows that have lost it."""
        return bool(self.idle[part].top < 0)

    def positions(self, part: int) -> list[int]:
        """The parameters of one part that run off."""
        whitened = self.model.whitened[part]
        sizes = np.hypot(whitened.means, whitened.spreads)[:, None]
        moved = np.abs(sizes * (whitened.transform @ self.directions[part])).max(axis=1, initial=0)
        return (self.model.slices[part].start + np.flatnonzero(moved > 1e-5 * moved.max())).tolist()

    def in_user_units(self, part: int) -> Array:
        """(k_coef, d): the directions of one part, with exact zeros off its ``positions``."""
        at = np.array(self.positions(part))
        own = self.model.whitened[part].transform @ self.directions[part]
        found = np.zeros((self.model.k_coef, own.shape[1]))
        found[at] = own[at - self.model.slices[part].start]
        return found

    def _levels(self, part: int) -> list[str]:
        """The levels of factors whose rows are all fitted perfectly, the base level included."""
        formula = self.model.sample.parts[part].formula
        frame = self.model.sample.frame
        found = list[str]()
        if formula is None or frame is None or (mask := self.idle[part].rows) is None:
            return []
        for term in formula.terms:
            if term.categorical and (names := sorted(formula.variables_of(term))):
                rows = frame.groupby(names, observed=True).indices
                if len(rows) <= 20 * (len(term.columns) + 1):
                    levels = [level for level, at in rows.items() if mask[at].all()]
                    found += [f"{':'.join(names)} = {examples(levels)}"] * bool(levels)
        return found

    def describe(self, part: int) -> str:
        """Which rows and coefficients of one predictor are affected, in a sentence."""
        names = examples((self.model.param_names[j] for j in self.positions(part)), 8)
        own, levels = self.idle[part], self._levels(part)
        where = f" ({'; '.join(levels)})" if levels else ""
        if self.model.distribution.predictors[part] == "dispersion":
            return (
                f"The dispersion is on its boundary in {own.size} row(s){where}, so there is no "
                f"finite estimate of {names}."
            )
        if self.model.fractional and own.positive:
            return (
                f"The outcomes of {own.size} row(s){where} are too small beside the others to "
                f"estimate {names} in double precision, unless as an absorbed factor."
            )
        if part:
            cause = f"the zero part gives {own.size} row(s){where} a probability of exactly 0 or 1"
        else:
            values = (
                "only zero counts" if not own.positive else "no count above the lowest possible"
            )
            if "upper" in self.model.sample.sources:
                values = "ranges that are all open-ended, or all include the lowest count"
            cause = f"the covariates pick out {own.size} row(s){where} with {values}"
        return f"Separation: {cause}, so there is no finite estimate of {names}."
