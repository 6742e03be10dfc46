"""Intercepts and slopes by group, written ``(1 + x | g)``."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Saved
from lgnb_sm.designs import CollinearityError, Dense
from lgnb_sm.effects.base import Effect
from lgnb_sm.effects.groups import Slopes
from lgnb_sm.inputs.effects.base import LabelledEffect, levels_of
from lgnb_sm.inputs.formulas import syntax
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.labels import row_of_each
from lgnb_sm.priors import HALF_T, Priors

#: The most correlated values that a level may have.
MAX_WIDTH = 10


@dataclass(eq=False, kw_only=True)
class ByGroup(LabelledEffect):
    """``transform`` whitens the columns, which are ``column_names``."""

    column_names: list[str]
    transform: Array

    kind = "by_group"
    title = "random effects"

    @property
    def value_names(self) -> list[str]:
        lone = self.column_names == ["Intercept"] and self.formula is None
        return [self.name] if lone else [f"{name}|{self.name}" for name in self.column_names]

    def effect(self, priors: Priors) -> Effect:
        return Slopes(self.size, self.column_names, self.transform, priors.tau or HALF_T)

    def extras(self) -> dict[str, object]:
        return {"column_names": self.column_names, "transform": self.transform}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        return {"column_names": saved["column_names"], "transform": saved["transform"]}


class Bar(NamedTuple):
    """One grouping of a bar term. ``slopes`` is None for an intercept alone."""

    text: str
    needs: list[str]
    slopes: str | None
    correlated: bool

    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> list[ByGroup]:
        """One effect with all the slopes if they are correlated, or else one for each."""
        name = ":".join(self.needs)
        codes, labels = levels_of([frame[column] for column in self.needs])
        if len(labels) < 2:
            raise ValueError(
                f"In {self.text}, {name!r} has one level in the rows used. Remove the term."
            )
        shared: dict[str, Any] = {"name": name, "labels": labels, "codes": codes}
        shared |= {"predictor": predictor, "needs": self.needs}
        if slopes is None:
            return [ByGroup(**shared, column_names=["Intercept"], transform=np.eye(1))]
        (formula, matrix), found = slopes, []
        self._check(formula.names, matrix, codes)
        every = list(range(matrix.shape[1]))
        for at in [every] if self.correlated else [[j] for j in every]:
            names, own = [formula.names[j] for j in at], np.ascontiguousarray(matrix[:, at])
            try:
                transform = Dense(own).whitened().transform
            except CollinearityError as error:
                raise ValueError(
                    f"In {self.text}, {names[error.column]!r} is collinear with the terms before "
                    "it. Remove it."
                ) from None
            found.append(
                ByGroup(
                    **shared,
                    formula=formula,
                    slopes=at,
                    columns=own,
                    column_names=names,
                    transform=transform,
                )
            )
        return found

    def _check(self, names: list[str], matrix: Array, codes: Array) -> None:
        """Refuse too many slopes, and a correlated one on a column that no group varies in."""
        if len(names) > (MAX_WIDTH if self.correlated else 3 * MAX_WIDTH):
            raise ValueError(
                f"{self.text} gives each level {len(names)} values; the limit is {MAX_WIDTH}, or "
                f"{3 * MAX_WIDTH} with '||'. For a factor f, write (1 | g) + (1 | g:f)."
            )
        constant = (matrix == matrix[row_of_each(codes)[codes]]).all(axis=0)
        # Alone, such a column scales the groups' variance. Beside another, it has no correlation.
        tied = self.correlated and constant.sum() > 1
        between = constant & (np.ptp(matrix, axis=0) > 0) & tied
        for j in np.flatnonzero(between):
            raise ValueError(
                f"In {self.text}, {names[j]!r} is constant within every group, so its slope "
                "cannot vary by group. Keep it as an ordinary term only."
            )


def parse(text: str) -> list[Bar] | None:
    """The groupings of a term in parentheses with a bar; None for any other term."""
    outline = syntax.masked(text)
    if "|" not in outline:
        return None
    match = re.fullmatch(r"\(([^|]*)(\|\|?)([^|]*)\)", outline)
    if not match or not all(match[j].strip() and syntax.balanced(match[j]) for j in (1, 3)):
        raise ValueError(
            f"The term {text} is malformed. Write a random effect as (1 | g), (1 + x | g) or "
            "(1 + x || g), and add it with '+'. For a logical or, write I(a | b)."
        )
    left, right = (text[slice(*match.span(j))].strip() for j in (1, 3))
    if left.replace(" ", "") in ("0", "-1"):
        raise ValueError(f"The term {text} has nothing before its bar. Write (1 | {right}).")
    needs, found = list[str](), []
    for nested in syntax.split(right, "/"):
        needs = needs + [syntax.column(piece, text) for piece in syntax.split(nested, ":^")]
        found.append(Bar(text, needs, None if left == "1" else left, match[2] == "|"))
    return found
