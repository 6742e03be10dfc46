"""From formulas and a frame to the sample of a fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import FrameLike, Namespace
from lgnb_sm.designs import Design
from lgnb_sm.inputs import columns, instruments, selection, written
from lgnb_sm.inputs.effects import absorbed, centring
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.inputs.formulas import engines, scope, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.names import prepared, resolve
from lgnb_sm.inputs.formulas.side import Side
from lgnb_sm.inputs.sample import LeftOut, Origin, Part, Sample, likeness


def _on_rows(value: object, rows: Array) -> object:
    """An object of the caller's; if it is a table beside the data, the same rows of it."""
    if isinstance(value, dict) and scope.is_table(value):
        return {name: _on_rows(item, rows) for name, item in value.items()}
    if isinstance(value, pd.DataFrame | pd.Series) and len(value) == len(rows):
        return value[rows].reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == rows.shape else value


def _cut(series: pd.Series, rows: Array) -> pd.Series:
    return (series if rows.all() else series[rows]).reset_index(drop=True)


class _Evaluation:
    """A response and some right-hand sides, computed on every row of the subset."""

    def __init__(
        self,
        left: str,
        texts: list[str],
        data: pd.DataFrame,
        wanted: Array,
        caller: Namespace,
    ) -> None:
        self.left, self.texts, self.wanted, self.engine = left, texts, wanted, engines.current()
        codes = [[left]]
        for text in texts:
            with explained(text):
                codes.append([code for term in self.engine.factors(text) for code in term])
        every = [code for side in codes for code in side]
        self.variables, self.how, self.namespace = resolve(every, self.engine, data, caller)
        self.response = next((name for name, use in scope.uses(left) if use == "bare"), left)
        self.outside = {name: _on_rows(value, wanted) for name, value in self.namespace.items()}
        self.sides: list[Side] = []
        #: The rows that lack each variable or term.
        self.gaps: dict[Hashable, Array] = {}
        for own in codes:
            plan = Plan(
                own if wanted.any() else [], self.variables, self.outside, self.engine.builtins()
            )
            self.sides.append(Side.of(plan, self.table(plan.piece_inputs - plan.tables, wanted)))
            direct = [name for name in self.variables if name in plan.direct]
            self.gaps |= {name: self.variables[name].isna().to_numpy() for name in direct}
            for name, missing in self.sides[-1].pieces.gaps.items():
                self.gaps.setdefault(plan.owners[name], np.zeros(len(data), bool))[wanted] |= (
                    missing
                )

    def table(self, names: Iterable[str], rows: Array) -> pd.DataFrame:
        """Some variables on these rows, in the types that their uses need."""
        taken = {
            name: columns.around_gaps(
                _cut(self.variables[name], rows), partial(prepared, how=self.how[name])
            )
            for name in names
        }
        return pd.DataFrame(taken, index=pd.RangeIndex(int(rows.sum())), copy=False)

    def counts(self, keep: Array) -> Array:
        """The checked response on the rows kept."""
        if self.response in self.variables:
            return selection.response(_cut(self.variables[self.response], keep), self.response)
        side = self.sides[0]
        side.keep = keep[self.wanted]
        frame = self.table([name for name in self.variables if name in side.plan.direct], keep)
        return selection.response(side.response(self.left, frame), self.response)

    def formulas(self, keep: Array) -> tuple[list[tuple[Formula, Design]], pd.DataFrame]:
        """Each right-hand side with its design, and the frame of all that they read."""
        frame, learnt = self.table(self.variables, keep), []
        for text, side in zip(self.texts, self.sides[1:], strict=True):
            side.keep = keep[self.wanted]
            learnt.append(Formula.learn(text, self.engine, frame, self.outside, side))
        for side in self.sides[1:]:
            frame = side.inputs(frame)[0]
        return learnt, frame


@one_at_a_time()
def from_formula(
    formula: str,
    others: Sequence[str | None],
    data: FrameLike,
    options: Mapping[str, object],
    caller: Namespace,
    left_out: LeftOut | None = None,
) -> Sample:
    """Evaluate the formulas, and drop the rows that lack a term. See ``written.read``."""
    syntax.require_response(formula)
    data, left_out = columns.as_frame(data, lazy=True), left_out or LeftOut()
    asked = written.read(formula, others, data, options, engines.current(), caller)
    slopes = list(dict.fromkeys(request.slopes for _, request in asked.requests if request.slopes))
    slopes += [asked.offset] if asked.offset else []  # it is evaluated as they are
    first = [f"{asked.sides[0]} + {asked.instrumented.excluded}"] if asked.instrumented else []
    wanted = selection.subset_mask(options.get("subset"), data.index, data)
    wanted = wanted if left_out.held_out is None else wanted & ~left_out.held_out
    found = _Evaluation(asked.response, asked.sides + slopes + first, data, wanted, caller)
    keys = {
        name: columns.column_of(data, name, "the effects")
        for _, request in asked.requests
        for name in request.needs
    }
    gaps = found.gaps | {name: series.isna().to_numpy() for name, series in keys.items()}
    by_row = {role: value for role, value in options.items() if role != "absorb"}
    by_row |= {} if left_out.held_out is None else {"subset": wanted}
    chosen = selection.Selection(data.index, data, gaps, by_row, left_out.missing)

    def labels() -> pd.DataFrame:
        return pd.DataFrame({name: _cut(series, chosen.keep) for name, series in keys.items()})

    y, notes = found.counts(chosen.keep), list[str]()
    if asked.absorbed:
        separated = None if left_out.separated is None else left_out.separated[chosen.keep]
        useful, notes = absorbed.informative(asked.absorbed, labels(), y, separated)
        chosen.narrow(useful)
        y = y[useful]
    (learnt, frame), count = found.formulas(chosen.keep), len(asked.sides)
    if asked.instrumented:
        mean = instruments.attached(asked.instrumented, learnt[0][0], learnt.pop()[0])
        learnt[0] = mean, learnt[0][1]
    of_slopes = {
        text: (made, design.columns())
        for text, (made, design) in zip(slopes, learnt[count:], strict=True)
    }
    offset, column = of_slopes.get(asked.offset or "", (None, None))
    if column is not None:
        chosen.vectors["offset"], chosen.sources["offset"] = column.sum(axis=1), None
    effects: list[LabelledEffect] = []
    for part, request in asked.requests:
        effects += request.build(part, labels(), of_slopes.get(request.slopes or ""))
    formulas, designs = map(list, zip(*learnt[:count], strict=True))
    effects = centring.settled(effects, designs, chosen.vectors.get("freq_weights"))
    rebuild = partial(
        from_formula, formula, others, data, options, found.namespace | found.variables
    )
    return Sample(
        found.response,
        y,
        designs,
        [
            Part(made.names, made, like=likeness(design, designs[0]) if j else "own")
            for j, (made, design) in enumerate(zip(formulas, designs, strict=True))
        ],
        chosen.vectors,
        chosen.sources,
        data.index[chosen.rows],
        chosen.dropped,
        frame,
        Origin(data.index, data, chosen.keep, left_out, rebuild),
        effects,
        formula.strip() if effects or first or offset else f"{found.response} ~ {formulas[0].text}",
        notes + list(dict.fromkeys(note for effect in effects for note in effect.notes)),
        offset_formula=offset,
    )
