"""What a worker does to one partition: choose its rows, and turn them into arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, spans
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.designs import Design, Factored
from lgnb_sm.inputs import columns, selection
from lgnb_sm.inputs.effects.absorbed import AbsorbedFactor
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.formulas.derived import Derived, Pieces, explained
from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.interpreter import Interpreter
from lgnb_sm.inputs.formulas.side import Side
from lgnb_sm.inputs.labels import matched

_T = TypeVar("_T")
#: The number of rows with each fault, by the arguments of ``columns.refuse_rows``.
Faults = dict[tuple[str, str, str], int]


class Piece(NamedTuple):
    """The rows that a fit uses of one partition."""

    y: Array
    designs: list[Design]
    vectors: dict[str, Array]
    index: pd.Index
    faults: Faults
    codes: Sequence[Array] = ()  # of each absorbed factor

    def residual(self, sizes: Sequence[int], explained: Array) -> Array:
        """X - Z E, for absorbed factors of these sizes."""
        pairs = zip(self.codes, spans(sizes), strict=True)
        return self.designs[0].columns() - sum(explained[at][codes] for codes, at in pairs)

    @property
    def nbytes(self) -> int:
        widths = [
            d.dense.width + 3 * len(d.factors) if isinstance(d, Factored) else d.width
            for d in self.designs
        ]
        return 8 * self.y.size * (2 + sum(widths) + len(self.vectors) + len(self.codes))


class Chosen(NamedTuple):
    """A partition's subset, with its pieces. ``keep`` marks the rows used."""

    data: pd.DataFrame
    sides: list[Side]
    keep: Array
    gaps: Counter[str]
    dropped: int
    faults: Faults


def joined(a: Faults, b: Faults) -> Faults:
    """The faults of two partitions, in the order in which they were looked for."""
    return {key: a.get(key, 0) + b.get(key, 0) for key in a | b}


def report(faults: Faults) -> None:
    """Raise the error for the first fault that any row has."""
    for key, count in faults.items():
        columns.refuse_rows(count, *key)


def _counting(faults: Faults, work: Callable[[], _T]) -> _T | None:
    """Do some work, and count its bad values. What fails because of them gives None."""
    token = columns.FAULTS.set(faults)
    try:
        return work()
    except ValueError:
        if not any(faults.values()):
            raise
        return None
    finally:
        columns.FAULTS.reset(token)


@dataclass(frozen=True, eq=False)
class Reader:
    """A model's formulas and options, as every partition must read them.

    Attributes
    ----------
    factors
        The code in each term: of the response, and then of each right-hand side.
    how, namespace
        The uses of each column in them, and the caller's objects.
    roles
        The column of each of exposure, offset and weights.
    required
        Further columns in which a row must have a value.
    statistics, formulas, absorbed
        What has been learned from the whole frame. A row in no absorbed level is not used.
    """

    factors: list[list[list[str]]]
    engine: str
    how: dict[str, set[str]]
    namespace: dict[str, object]
    roles: dict[str, str]
    subset: str | None
    required: tuple[str, ...] = ()
    statistics: dict[str, object] = field(default_factory=dict)
    formulas: tuple[Formula, ...] = ()
    absorbed: tuple[AbsorbedFactor, ...] = ()

    @property
    def response(self) -> str:
        left = self.factors[0][0][0]
        return next((name for name, use in scope.uses(left) if use == "bare"), left)

    @property
    def needs(self) -> list[str]:
        names = [*self.how, *self.roles.values(), *self.required, self.subset]
        return [name for name in dict.fromkeys(names) if name is not None]

    def plans(self) -> list[Plan]:
        provided = ENGINES[self.engine].builtins()
        return [
            Plan([code for term in side for code in term], self.how, self.namespace, provided)
            for side in self.factors
        ]

    def table(self, data: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """Some variables, in the types that they have in memory."""

        def typed(series: pd.Series) -> pd.Series:
            series = columns.plain(series)
            number = series.dtype.kind == "i" and "label" not in self.how[series.name]
            return series.astype(float) if number else series

        found = {name: self._column(data, name) for name in names}
        found = {name: columns.around_gaps(series, typed) for name, series in found.items()}
        return pd.DataFrame(found, pd.RangeIndex(len(data)), copy=False)

    def _column(self, data: pd.DataFrame, name: str) -> pd.Series:
        return columns.column_of(data, name, "the formula").reset_index(drop=True)

    def wanted(self, data: pd.DataFrame) -> pd.DataFrame:
        """The rows in ``subset=``."""
        if self.subset is None or not len(data):
            return data
        if columns.column_of(data, self.subset, "subset").isna().all():
            return data.iloc[:0]
        return data[selection.subset_mask(self.subset, data.index, data)]

    def codes(self, rows: pd.DataFrame) -> list[Array]:
        """Each row's level of each absorbed factor, or -1."""
        found = []
        for factor in self.absorbed:
            own, labels = levels_of([self._column(rows, name) for name in factor.needs])
            found.append(matched(factor.labels, labels)[0][own])
        return found

    def evaluator(self, plan: Plan, data: pd.DataFrame, names: Iterable[str]) -> Interpreter:
        return Interpreter(plan, self.table(data, names), {}, given=self.statistics)

    @one_at_a_time()
    def choose(self, data: pd.DataFrame) -> Chosen | None:
        """A partition's subset, with the rows that are complete and have weight; None if empty."""
        if not len(data := self.wanted(data)):
            return None
        sides, gaps, faults = [], dict[str, Array](), Faults()
        for plan in self.plans():
            pieces = Pieces()
            direct = [name for name in self.how if name in plan.direct]
            gaps |= {name: self._column(data, name).isna().to_numpy() for name in direct}
            for name, node in plan.pieces.items():
                with explained(code := plan.owners[name]):
                    pieces.add(name, self.evaluator(plan, data, plan.reads(node)).value(node), code)
                if name in pieces.gaps:
                    gaps[code] = gaps.get(code, False) | pieces.gaps[name]
            sides.append(Side(plan, Derived(), pieces, np.empty(0, bool)))
        others = [*self.roles.values(), *self.required]
        gaps |= {name: self._column(data, name).isna().to_numpy() for name in others}
        keep = columns.in_none(gaps.values(), len(data))
        dropped = len(data) - int(keep.sum())
        for role in selection.WEIGHTS:
            if role in self.roles:
                series, whole = self._column(data, self.roles[role]), role == "freq_weights"
                weights = columns.numbers(series[keep], role)
                subject = columns.described(role, series)
                _counting(faults, partial(columns.check_weights, weights, subject, whole))
                keep[keep] = weights > 0.5 * whole
        if self.absorbed and keep.any():
            keep[keep] = np.min(self.codes(data[keep]), axis=0) >= 0
        counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
        sides = [replace(side, keep=keep) for side in sides]
        return Chosen(data, sides, keep, counts, dropped, faults)

    def used(self, data: pd.DataFrame) -> tuple[Chosen, pd.DataFrame] | None:
        """The choice and the rows used, if there are any."""
        if (chosen := self.choose(data)) is None or not chosen.keep.any():
            return None
        return chosen, chosen.data if chosen.keep.all() else chosen.data[chosen.keep]

    def piece(self, data: pd.DataFrame) -> Piece | None:
        """A partition's rows as arrays, with a count of any bad values; None if none is used."""
        if (found := self.used(data)) is None:
            return None
        faults = Faults()
        made = _counting(faults, lambda: self._arrays(*found))
        y, designs, vectors = made or (np.empty(0), [], {})
        return Piece(y, designs, vectors, found[1].index, faults, self.codes(found[1]))

    def _arrays(
        self, chosen: Chosen, rows: pd.DataFrame
    ) -> tuple[Array, list[Design], dict[str, Array]]:
        """The response, the designs and the options' values of the rows used."""
        given = {role: self._column(rows, name) for role, name in self.roles.items()}
        vectors = selection.checked_vectors(given, np.ones(len(rows), bool))
        side, name = chosen.sides[0], self.response
        if name in self.how:
            series = self._column(rows, name)
        else:
            series = side.response(name, self.table(rows, side.plan.direct))
        y, designs = np.array(selection.counts(series, name)), []
        for formula in self.formulas:
            variables = {key: self._column(rows, key) for key in formula.kinds}
            frame = pd.DataFrame(variables, pd.RangeIndex(len(rows)), copy=False)
            # An engine's description of a design cannot travel, so only a copy may restore it.
            design, complete = replace(formula).design(frame)
            if not complete.all():
                raise ValueError(
                    f"{formula.text.strip()!r} gives a row a value that depends on other rows. "
                    "Compute that term as a column."
                )
            designs.append(design)
        return y, designs, {role: np.array(values) for role, values in vectors.items()}
