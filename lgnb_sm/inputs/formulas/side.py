"""One side of a formula between seeing every row and being cut down to those that are used."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.columns import Kind
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.derived import Derived, Pieces, explained
from lgnb_sm.inputs.formulas.engines import Engine
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.interpreter import Interpreter


@dataclass
class Side:
    """The pieces of some factors on all the rows that they saw. ``keep`` marks those used."""

    plan: Plan
    derived: Derived
    pieces: Pieces
    keep: Array

    @classmethod
    def learn(
        cls, codes: list[str], engine: Engine, frame: pd.DataFrame, namespace: Namespace
    ) -> Side:
        return cls.of(Plan(codes, list(frame), namespace, engine.builtins()), frame)

    @classmethod
    def of(cls, plan: Plan, frame: pd.DataFrame) -> Side:
        return cls(plan, *Derived.learn(plan, frame), np.ones(len(frame), bool))

    def inputs(
        self, frame: pd.DataFrame, kinds: Mapping[str, Kind] | None = None
    ) -> tuple[pd.DataFrame, dict[str, object]]:
        """The rows used, joined by the pieces that are one column; and the other pieces.

        ``kinds`` gives the types that the pieces had in the fit.
        """
        extras, joined = self.pieces.on(self.keep), {}
        for name in self.pieces.gaps:
            if isinstance(extras[name], pd.Series):
                values: pd.Series = extras.pop(name)
                if kinds and name in kinds:
                    values = columns.conformed(values, kinds[name])
                elif values.dtype == object and name in self.plan.rewritten.values():
                    values = columns.plain(values.astype("category"))
                joined[name] = values.set_axis(frame.index)
        return frame.assign(**joined) if joined else frame, extras

    @quiet
    def response(self, code: str, frame: pd.DataFrame) -> pd.Series:
        """The value of a left-hand side on the rows used."""
        data, extras = self.inputs(frame)
        with explained(code):
            node = expressions.parse(self.plan.rewritten.get(code, code))
            value = Interpreter(self.plan, data, {}).run(node, extras)
        return columns.aligned(value, "The response", frame.index, None)
