"""From formulas and a Dask DataFrame to a sample whose rows stay on the workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import added
from lgnb_sm._private import dask_meta, dask_name
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import DaskFrame, Namespace
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Dense
from lgnb_sm.inputs import columns, selection, written
from lgnb_sm.inputs.effects.absorbed import Absorb
from lgnb_sm.inputs.effects.smooth_calls import SmoothCall
from lgnb_sm.inputs.formulas import engines, scope, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.names import resolve
from lgnb_sm.inputs.partitions import learners, levels
from lgnb_sm.inputs.partitions.parts import Parts, unavailable
from lgnb_sm.inputs.partitions.reader import Faults, Piece, Reader, joined, report
from lgnb_sm.inputs.partitions.sketch import Sketch
from lgnb_sm.inputs.partitions.survey import Survey, survey
from lgnb_sm.inputs.sample import Part, Sample, total_offset
from lgnb_sm.inputs.selection import NUMERIC

_T = TypeVar("_T")


class Sums(NamedTuple):
    """Over the rows used. ``digest`` does not depend on their order."""

    rows: int
    repeats: float
    cases: float
    y: float
    positives: int
    fractional: int
    digest: int
    offset: float


class Measure(NamedTuple):
    sums: Sums
    least: float
    largest: float
    sketches: list[Sketch]

    @classmethod
    def of(cls, piece: Piece) -> Measure:
        """The sums, the range of the counts and the sketches of one partition."""
        y, weights = piece.y, piece.vectors.get("freq_weights")
        repeats = np.ones(y.size) if weights is None else weights
        hashes = pd.util.hash_array(pd.util.hash_array(y + 0.0) + repeats.view(np.uint64))
        sums = Sums(
            y.size,
            repeats.sum(),
            (repeats * piece.vectors.get("weights", 1)).sum(),
            y.sum(),
            int(np.count_nonzero(y)),
            int(np.count_nonzero(y != np.rint(y))),
            int(hashes.sum()),
            total_offset(piece.vectors, y.size) @ (1 + y),
        )
        return cls(sums, y.min(), y.max(), [Sketch.of([d], weights) for d in piece.designs])

    def merged(self, other: Measure) -> Measure:
        return Measure(
            Sums(*added(self.sums, other.sums)),
            min(self.least, other.least),
            max(self.largest, other.largest),
            list(map(Sketch.merged, self.sketches, other.sketches)),
        )


_Checked = tuple[Faults, Measure | None]


def _checked(piece: Piece) -> _Checked:
    return piece.faults, None if any(piece.faults.values()) else Measure.of(piece)


def _both(a: _Checked, b: _Checked) -> _Checked:
    return joined(a[0], b[0]), a[1] and b[1] and a[1].merged(b[1])


def with_column(frame: DaskFrame, value: Any, role: str) -> tuple[DaskFrame, str]:
    """The frame with a column that holds an option's values, and its name."""
    if isinstance(value, str):
        columns.column_of(dask_meta(frame), value, role)
        return frame, value
    if columns.is_dask(value) and hasattr(value, "to_frame"):
        if value.name in frame.columns and dask_name(frame[value.name]) == dask_name(value):
            return frame, value.name
    elif columns.is_dask(value) or not np.isscalar(value):
        raise unavailable(
            f"{role} as a {type(value).__name__}",
            "Pass the name of a column, or a Dask Series made from the same frame.",
        )
    name = role
    while columns.has_column(dask_meta(frame), name):
        name += "_"
    return frame.assign(**{name: value}), name


def partitions(frame: DaskFrame, names: Sequence[str]) -> Parts[pd.DataFrame]:
    """With only these columns, so that no others are read."""
    return Parts(frame[[name for name in frame.columns if name in names]].to_delayed())


@dataclass(frozen=True, eq=False)
class Request:
    """What was asked for, checked without reading a row. ``frame`` has a column for each option."""

    frame: DaskFrame
    reader: Reader
    texts: list[str]
    sources: dict[str, str | None]
    missing: str
    absorbed: Sequence[Absorb] = ()

    @classmethod
    @one_at_a_time()
    def of(
        cls,
        formula: str,
        others: Sequence[str | None],
        frame: DaskFrame,
        options: Mapping[str, object],
        caller: Namespace,
    ) -> Request:
        """Check a formula and its options against the frame's columns."""
        syntax.require_response(formula)
        if not isinstance(meta := dask_meta(frame), pd.DataFrame):
            raise TypeError(f"The data must be a DataFrame, not a Dask {type(frame).__name__}.")
        given = {role: value for role, value in options.items() if value is not None}
        if {"groups", "spatial"}.intersection(given):
            can.require(can.RANDOM, can.DASK)
        missing = selection.checked_missing(given.get("missing", "drop"))
        named = {}
        for role in (*NUMERIC, "subset"):
            if role in given:
                frame, named[role] = with_column(frame, given[role], role)
        engine = engines.current()
        asked = written.read(
            formula, others, meta, named | {"absorb": given.get("absorb")}, engine, caller
        )
        if asked.instrumented:
            can.require(can.INSTRUMENTS, can.DASK)
        if asked.offset:
            can.require(can.OFFSET_TERM, can.DASK)
        if len(asked.requests) > len(asked.absorbed):
            smooth = any(isinstance(request, SmoothCall) for _, request in asked.requests)
            can.require(can.SMOOTH if smooth else can.RANDOM, can.DASK)
        if any(factor.slopes for factor in asked.absorbed):
            can.require(can.ABSORBED_SLOPES, can.DASK)
        keys = tuple(dict.fromkeys(name for factor in asked.absorbed for name in factor.needs))
        for name in keys:
            columns.column_of(meta, name, "the effects")
        factors = [[[asked.response]]]
        for text in asked.sides:
            with explained(text):
                factors.append(engine.factors(text))
        codes = [code for side in factors for term in side for code in term]
        variables, how, namespace = resolve(codes, engine, meta, caller)
        for name in [*variables, *namespace]:
            value = namespace.get(name)
            outside = name in variables and not columns.has_column(meta, name)
            listed = isinstance(value, np.ndarray | list | tuple) and "bare" in how[name]
            if outside or listed or columns.is_dask(value) or scope.is_table(value):
                raise unavailable(
                    f"{name!r}, a variable from outside the data,", "Make it a column."
                )
        subset, how = named.pop("subset", None), {name: how[name] for name in variables}
        reader = Reader(factors, engine.name, how, namespace, named, subset, keys)
        learners.refuse_across_rows(reader)
        sources = {role: n if columns.has_column(meta, n) else None for role, n in named.items()}
        return cls(frame, reader, asked.sides, sources, missing, asked.absorbed)

    def _check(self, found: Survey) -> None:
        """Raise the errors, and give the warnings, that the survey of all partitions found."""
        if found.dropped and self.missing != "drop":
            raise selection.missing_error(found.gaps)
        report(found.faults)
        if not found.used:
            raise selection.no_rows_error(found.gaps)
        for message in found.warned:
            warn(message)

    def read(self) -> Source:
        """Two passes, and those that terms need to learn."""
        frames = partitions(self.frame, self.reader.needs)
        reader = learners.with_statistics(self.reader, frames)
        reader, notes = levels.learned(reader, self.absorbed, frames)
        self._check(found := survey(reader, self.texts, frames))
        for side, formula in enumerate(found.formulas, 1):
            formula.namespace = {name: reader.namespace[name] for name in formula.namespace}
            learners.correct_transforms(reader, frames, side, formula)
        width = (
            2
            + len(reader.roles)
            + len(self.absorbed)
            + sum(len(formula.names) for formula in found.formulas)
        )

        def built() -> tuple[Reader, Parts[Piece]]:
            own = replace(reader, formulas=tuple(map(replace, found.formulas)))
            return own, frames.map(own.piece).kept(8 * found.used * width)

        reader, pieces = built()
        faults, measure = pieces.total(_checked, _both)
        report(faults)
        assert measure is not None  # only a fault leaves none
        if not measure.largest:
            raise ValueError(
                f"The response {reader.response!r} is zero in all {found.used} row(s), so no rate "
                "can be estimated. Check the column and the rows selected."
            )
        for j, formula in enumerate(found.formulas):
            sketch = measure.sketches[j]
            formula.omit_empty_cells(Dense(sketch.rows()), found.suspects[j])
            if formula.omitted:
                kept = np.delete(np.arange(sketch.low.size), formula.omitted["columns"])
                measure.sketches[j] = sketch.selected(kept)
        if any(formula.omitted for formula in found.formulas):
            reader, pieces = built()
        return Source(self, reader, pieces, measure, found.dropped, notes)


@dataclass(frozen=True, eq=False)
class Source:
    """A ``Piece`` for each partition, and what is known of them all."""

    request: Request
    reader: Reader
    pieces: Parts[Piece]
    measure: Measure
    dropped: int
    notes: list[str]

    def total(self, function: Callable[[Piece], _T], combine: Callable[..., _T] = added) -> _T:
        """One pass. Pieces that are not kept are read again, so their rows are counted again."""
        found, rows = self.pieces.total(
            lambda piece: (function(piece), piece.y.size),
            lambda a, b: (combine(a[0], b[0]), a[1] + b[1]),
        ) or ((), 0)
        if rows != self.measure.sums.rows:
            raise ValueError(
                f"The Dask DataFrame gave {self.measure.sums.rows} usable rows, and now gives "
                f"{rows}. Its files have changed, or it is computed at random. Build the model "
                "again."
            )
        return cast(_T, found)

    def outline(self) -> Sample:
        """The sample without its rows."""
        formulas, parts = self.reader.formulas, []
        for j, formula in enumerate(formulas):
            same = formula.names == formulas[0].names
            like = "same" if same else "ones" if formula.names == ["Intercept"] else "own"
            parts.append(Part(formula.names, replace(formula), like=like if j else "own"))
        factors = " + ".join(factor.name for factor in self.reader.absorbed)
        return Sample(
            self.reader.response,
            np.empty(0),
            [Dense.ones(0, len(formula.names)) for formula in formulas],
            parts,
            {},
            self.request.sources,
            pd.RangeIndex(0),
            self.dropped,
            effects=list(self.reader.absorbed),
            text=f"{self.reader.response} ~ {formulas[0].text}" + f" | {factors}" * bool(factors),
            notes=list(self.notes),
        )
