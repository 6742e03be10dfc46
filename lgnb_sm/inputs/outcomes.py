"""Several outcomes on the same rows. A row may lack some of them."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import ColumnLike, FrameLike, MatrixLike, Namespace
from lgnb_sm.inputs import columns, selection, written
from lgnb_sm.inputs.formulas import engines, scope, syntax
from lgnb_sm.inputs.from_arrays import from_arrays
from lgnb_sm.inputs.from_formula import from_formula
from lgnb_sm.inputs.sample import Sample, total_offset

ROLES = ("exposure", "offset")
_PRESENT = "_outcomes_present"


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Arrays are shaped (row, outcome), with NaN for what is missing.

    ``sources`` has, for each outcome, the roles that it was given and the column of each.
    """

    names: list[str]
    y: Array
    vectors: dict[str, Array]
    sources: list[dict[str, str | None]]

    @property
    def offset(self) -> Array:
        return total_offset(self.vectors, self.y.shape)

    def sample(self, shared: Sample, j: int) -> Sample:
        """The rows that have outcome ``j``."""
        name, sources = self.names[j], self.sources[j]
        rows = np.flatnonzero(~np.isnan(self.y[:, j]))
        return replace(
            shared,
            response=name,
            y=self.y[rows, j],
            designs=[shared.designs[0].take(rows)] if rows.size < len(self.y) else shared.designs,
            vectors={role: self.vectors[role][rows, j] for role in sources if len(self.y)}
            | {role: weights[rows] for role, weights in shared.vectors.items()},
            sources=sources | shared.sources,
            index=None if shared.index is None else shared.index[rows],
            frame=None if shared.frame is None else shared.frame.iloc[rows].reset_index(drop=True),
            origin=None,
        )

    def without_rows(self) -> Outcomes:
        return replace(self, y=self.y[:0].copy(), vectors={})


def by_outcome(role: str, value: Any, names: Sequence[str]) -> list[ColumnLike | None]:
    """An exposure or offset for each outcome: from one for all, a mapping, a list or a table."""
    if columns.is_polars(value) and np.ndim(value) == 2:
        value = columns.as_frame(value)
    if isinstance(value, pd.DataFrame):
        named = value.rename(columns=str)
        parts = [part for _, part in value.items()]
        value = dict(named.items()) if set(named.columns) & set(names) else parts
        value = value[0] if value is parts and len(parts) == 1 else value
    if isinstance(value, Mapping):
        for key in (key for key in value if key not in names):
            raise ValueError(
                f"{role}= names {key!r}, which is not an outcome."
                f"{columns.suggestion(str(key), names)} The outcomes are {list(names)}."
            )
        if absent := [name for name in names if name not in value]:
            raise ValueError(
                f"{role}= has nothing for {columns.examples(absent)}. Give it one, or None."
            )
        return [value[name] for name in names]
    listed = isinstance(value, list | tuple) and any(
        part is None or isinstance(part, str | pd.Series) for part in value
    )
    if not listed and np.ndim(value) == 2 and np.shape(value)[1] > 1:
        value, listed = list(np.asarray(value).T), True
    if listed and len(value) != len(names):
        raise ValueError(f"{role}= has {len(value)} columns, but there are {len(names)} outcomes.")
    return list(value) if listed else [value] * len(names)


def _options(options: Mapping[str, object], names: Sequence[str]) -> list[dict[str, object]]:
    if repeated := [name for name in names if list(names).count(name) > 1]:
        raise ValueError(f"The outcome {repeated[0]!r} is given twice. Keep one.")
    own = [by_outcome(role, options.get(role), names) for role in ROLES]
    return [dict(options) | dict(zip(ROLES, pair, strict=True)) for pair in zip(*own, strict=True)]


def _counts(singles: Sequence[Sample]) -> Array:
    """On all the caller's rows."""
    found = []
    for sample in singles:
        assert sample.origin is not None
        found.append(np.full(sample.origin.keep.size, np.nan))
        found[-1][sample.origin.keep] = sample.y
    return np.column_stack(found)


def _present(y: Array) -> Array:
    """A stand-in for the response, which is missing where every outcome is."""
    return np.where(np.isnan(y).all(axis=1), np.nan, 1.0)


def _gathered(
    shared: Sample, singles: Sequence[Sample], names: list[str], own: Sequence[Mapping[str, object]]
) -> tuple[Sample, Outcomes]:
    """The shared sample, and each outcome's counts, exposure and offset on its rows."""
    assert shared.origin is not None
    index, frame, keep, *_ = shared.origin
    y, vectors = _counts(singles)[keep], dict[str, Array]()
    sources = [{r: name for r, name in s.sources.items() if r in ROLES} for s in singles]
    for j, name in enumerate(names):
        if np.isnan(y[:, j]).all():
            raise ValueError(f"The outcome {name!r} is missing in every row that has the terms.")
        selection.response(pd.Series(y[:, j]).dropna(), name)
        for role in sources[j]:
            values = columns.numbers(columns.aligned(own[j][role], role, index, frame)[keep], role)
            usable = np.isfinite(values) & ((values > 0) | (role == "offset"))
            table = vectors.setdefault(role, np.full(y.shape, float(role == "exposure")))
            table[:, j] = np.where(usable, values, np.nan)
    return shared, Outcomes(names, y, vectors, sources)


def _name(term: str) -> str:
    try:
        return term if term.startswith(("C(", "factor(")) else syntax.column(term, term)
    except ValueError:
        return term


def _left_terms(left: str) -> list[str]:
    """The outcomes in ``y1 + y2`` or ``cbind(y1, y2)``."""
    if left.startswith("cbind(") and left.endswith(")"):
        return syntax.split(left[6:-1], ",")
    signed = syntax.signed_terms(left)
    if not signed or any(sign == "-" for sign, _ in signed):
        raise ValueError(f"Join the outcomes with '+', as in 'y1 + y2 ~ x', not as {left!r}.")
    return [term for _, term in signed]


@one_at_a_time()
def several_from_formula(
    formula: str, data: FrameLike, options: Mapping[str, object], caller: Namespace
) -> tuple[Sample, Outcomes]:
    """The rows that have every term and some outcome, and the outcomes on them."""
    syntax.require_response(formula, "y1 + y2 ~ x")
    data, engine = columns.as_frame(data, lazy=True), engines.current()
    if (asked := written.read(formula, [], data, {}, engine, caller)).requests:
        can.require(can.OUTCOMES, can.ABSORBED if asked.absorbed else can.RANDOM)
    if asked.instrumented:
        can.require(can.INSTRUMENTS, can.OUTCOMES)
    if asked.offset:
        can.require(can.OFFSET_TERM, can.OUTCOMES)
    left, right = syntax.sides(formula)
    terms = _left_terms(left)
    names = list(map(_name, terms))
    own = _options(options, names)
    singles = [
        from_formula(f"{term} ~ 1", [], data, given, caller)
        for term, given in zip(terms, own, strict=True)
    ]
    taken = {name for term in terms for name, _ in scope.uses(term)}
    taken |= {source for sample in singles for source in sample.sources.values() if source}
    taken |= {subset} if isinstance(subset := options.get("subset"), str) else set()
    right = syntax.with_dot(right, [c for c in columns.names_of(data) if c not in taken], engine)
    names_known = ChainMap({_PRESENT: _present(_counts(singles))}, caller)  # type: ignore[arg-type]
    rows = {name: value for name, value in options.items() if name not in ROLES}
    shared = from_formula(f"{_PRESENT} ~ {right}", [], data, rows, names_known)
    shared.text = f"{' + '.join(terms)} ~ {shared.formulas[0].text}"
    return _gathered(shared, singles, names, own)


@one_at_a_time()
def several_from_arrays(
    endog: Any, exog: MatrixLike, options: Mapping[str, object]
) -> tuple[Sample, Outcomes]:
    """``endog`` has a column for each outcome."""
    if columns.is_polars(endog) and np.ndim(endog) == 2:
        endog = columns.as_frame(endog)
    if isinstance(endog, pd.Series):
        endog = endog.to_frame("y1" if endog.name is None else endog.name)
    if isinstance(endog, pd.DataFrame):
        names, parts = list(map(str, endog.columns)), [part for _, part in endog.items()]
    else:
        matrix = endog.toarray() if hasattr(endog, "toarray") else np.asanyarray(endog)
        if matrix.ndim not in (1, 2):
            raise ValueError(
                f"endog needs a column for each outcome, but has shape {matrix.shape}."
            )
        parts = list(matrix.reshape(len(matrix), -1).T)
        names = [f"y{j + 1}" for j in range(len(parts))]
    if not parts:
        raise ValueError("endog has no columns. It needs one for each outcome.")
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else None
    if index is not None and len(index) != len(parts[0]):
        raise ValueError(f"exog has {len(index)} rows, but endog has {len(parts[0])}.")
    own = _options(options, names)
    series = [
        columns.as_series(part).rename(name).set_axis(range(len(part)) if index is None else index)
        for part, name in zip(parts, names, strict=True)
    ]
    singles = [from_arrays(y, {"exog": exog}, given) for y, given in zip(series, own, strict=True)]
    present = _present(_counts(singles))
    rows = {name: value for name, value in options.items() if name not in ROLES}
    response = present if index is None else pd.Series(present, index)
    return _gathered(from_arrays(response, {"exog": exog}, rows), singles, names, own)
