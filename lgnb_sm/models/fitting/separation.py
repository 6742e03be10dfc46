"""Find, and put into words, the coefficients whose likelihood has no finite maximum."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.columns import examples
from lgnb_sm.regression.specification import Specification


class Separation:
    """The directions in which the likelihood stays level or rises for ever from a maximum."""

    def __init__(self, model: Specification, found: Optimum) -> None:
        effects = None if found.modes is None else found.modes.values
        self.model, self.arguments = model, model.likelihood.arguments_with(found.x, effects)
        self.idle = fixed.uninformative_rows(model.likelihood, self.arguments)
        self.directions = fixed.unidentified(model.likelihood, self.idle)

    @property
    def basis(self) -> Array:
        """All the directions, as columns over every coefficient."""
        return linalg.block_diag(*self.directions)

    @property
    def no_inflation(self) -> bool:
        """Whether the inflation probability is zero in every row."""
        return bool(self.arguments[1].max() < -12)

    def vanishing(self, part: int) -> bool:
        """Whether a predictor falls, and does not rise, in the rows that have lost it."""
        return bool(self.arguments[part][self.idle[part]].max() < 0)

    def positions(self, part: int) -> list[int]:
        """The parameters of one part that run off."""
        whitened = self.model.whitened[part]
        sizes = np.hypot(whitened.means, whitened.spreads)[:, None]
        moved = np.abs(sizes * (whitened.transform @ self.directions[part])).max(axis=1, initial=0)
        return (self.model.slices[part].start + np.flatnonzero(moved > 1e-5 * moved.max())).tolist()

    def _levels(self, part: int) -> list[str]:
        """The levels of factors whose rows are all fitted perfectly, the base level included."""
        formula, frame, found = (
            self.model.sample.parts[part].formula,
            self.model.sample.frame,
            list[str](),
        )
        if formula is None or frame is None:
            return []
        for term in formula.terms:
            if term.categorical and (names := sorted(formula.variables_of(term))):
                rows = frame.groupby(names, observed=True).indices
                if len(rows) <= 20 * (len(term.columns) + 1):
                    levels = [level for level, at in rows.items() if self.idle[part][at].all()]
                    found += [f"{':'.join(names)} = {examples(levels)}"] * bool(levels)
        return found

    def describe(self, part: int) -> str:
        names = examples((self.model.param_names[j] for j in self.positions(part)), 8)
        y, levels = self.model.sample.y[self.idle[part]], self._levels(part)
        where = f" ({'; '.join(levels)})" if levels else ""
        if self.model.distribution.predictors[part] == "dispersion":
            return (
                f"The dispersion is on its boundary in {y.size} row(s){where}, so there is no "
                f"finite estimate of {names}."
            )
        if part:
            cause = f"the zero part gives {y.size} row(s){where} a probability of exactly 0 or 1"
        else:
            values = "only zero counts" if not y.any() else "no count above the lowest possible"
            cause = f"the covariates pick out {y.size} row(s){where} with {values}"
        return f"Separation: {cause}, so there is no finite estimate of {names}."
