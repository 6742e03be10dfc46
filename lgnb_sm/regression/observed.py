"""Rows together with their counts: those of the fit, or new ones to judge it on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import FrameLike
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import engines, scope
from lgnb_sm.inputs.formulas.side import Side
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.selection import OF_RESPONSE
from lgnb_sm.regression.specification import Specification


class Observed(NamedTuple):
    """Complete rows. ``used`` marks them among the caller's, which ``index`` labels.

    ``vectors`` holds those of ``OF_RESPONSE`` that the rows have.
    """

    rows: Rows
    y: Array
    vectors: Mapping[str, Array]
    index: pd.Index
    used: Array
    frame: pd.DataFrame | None

    @property
    def repeats(self) -> Array:
        """How many copies each row stands for."""
        return self.vectors.get("freq_weights", np.ones(self.y.size))

    @property
    def weights(self) -> Array:
        """How much each row counts in a mean."""
        return self.repeats * self.vectors.get("weights", 1.0)

    @property
    def upper(self) -> Array:
        """The most that each count may be."""
        return self.vectors.get("upper", self.y)

    def column(self, value: Any, role: str) -> pd.Series:
        """A column's name, or values for the caller's rows or these, as values for these rows."""
        index = self.index[self.used]
        if np.ndim(value) and len(value) == len(index):
            series = columns.aligned(value, role, index, self.frame)
        else:
            series = columns.aligned(value, role, self.index, self.frame)[self.used]
        subject = columns.described(role, series)
        columns.refuse(series.isna().to_numpy(), subject, "missing", "Fill or drop those rows.")
        return series.set_axis(index)


def of_fit(model: Specification, options: Mapping[str, Any]) -> Observed:
    """The rows of the fit. A loaded fit has only the columns that its formulas read."""
    model.require_data()
    sample, rows = model.sample, model.rows_for(None, True, options)
    vectors = {role: sample.vectors[role] for role in OF_RESPONSE if role in sample.vectors}
    if sample.origin is not None and sample.origin.frame is not None:
        index, frame, used = sample.origin[:3]
        return Observed(rows, sample.y, vectors, index, used, frame)
    index = pd.RangeIndex(sample.y.size) if sample.index is None else sample.index
    known = sample.frame
    if known is None:
        known = pd.DataFrame(sample.designs[0].columns(), columns=sample.parts[0].names)
    named = {name: sample.vectors[role] for role, name in sample.sources.items() if name}
    for effect in sample.effects:
        if effect.labels.names == effect.needs:
            keys = effect.labels[effect.codes]
            named |= {name: keys.get_level_values(name) for name in effect.needs}
    frame = known.assign(**named).set_axis(index)
    return Observed(rows, sample.y, vectors, index, np.ones(sample.y.size, bool), frame)


def _response(model: Specification, frame: pd.DataFrame | None) -> pd.Series:
    """The response of the fit in new rows, computed if it is an expression."""
    code = model.sample.response
    if frame is not None and columns.has_column(frame, code):
        return columns.column_of(frame, code, "the counts")
    names = {name for name, _ in scope.uses(code)} if model.sample.text and "(" in code else set()
    present = [name for name in names if frame is not None and columns.has_column(frame, name)]
    if frame is None or not present:
        raise ValueError(
            f"The new rows need their counts: add the column {code!r}, or pass them as endog=."
        )
    read = pd.DataFrame({name: columns.column_of(frame, name, "the counts") for name in present})
    read = read.reset_index(drop=True)
    side = Side.learn([code], engines.current(), read, scope.capture(-1, 0))
    side.keep = read.notna().all(axis=1).to_numpy()
    return side.response(code, read[side.keep]).set_axis(read.index[side.keep]).reindex(read.index)


@one_at_a_time()
def of_new_rows(
    model: Specification, data: FrameLike | None, options: Mapping[str, Any]
) -> Observed:
    """The rows that have a count and a prediction.

    ``options`` are those of ``predict``, ``endog`` and ``OF_RESPONSE``. The last are by default
    from the columns that the fit used, if the data have them.
    """
    given = {role: value for role, value in options.items() if value is not None}
    of_counts = {role: given.pop(role) for role in OF_RESPONSE if role in given}
    endog = given.pop("endog", None)
    rows = model.rows_for(data, True, given)
    assert rows.complete is not None
    frame = None if rows.index is None else columns.as_frame(data, lazy=True)
    index = pd.RangeIndex(rows.complete.size) if rows.index is None else rows.index
    for role in OF_RESPONSE:
        source = model.sample.sources.get(role)
        if source and frame is not None and columns.has_column(frame, source):
            of_counts.setdefault(role, source)
    if "upper" in model.sample.sources and "upper" not in of_counts and endog is None:
        raise ValueError(
            "The model was fitted with upper=, so new rows need their bounds too: add the column, "
            f"or pass upper=. If their counts are exact, pass upper={model.sample.response!r}."
        )
    series = {role: columns.aligned(v, role, index, frame) for role, v in of_counts.items()}
    y = _response(model, frame) if endog is None else columns.aligned(endog, "endog", index, frame)
    subject = f"The response {model.sample.response!r}"
    y = columns.numbers(y.rename(model.sample.response), "The response")
    vectors = {role: columns.numbers(values, role) for role, values in series.items()}
    used = rows.complete & ~np.isnan([y, *vectors.values()]).any(axis=0)
    if not used.any():
        raise ValueError(
            f"None of the {used.size} row(s) has both a count and a prediction. Check for missing "
            "values, and for levels that the fit did not see."
        )
    vectors = {role: values[used] for role, values in vectors.items()}
    y = columns.checked_counts(y[used], subject)
    for role, values in vectors.items():
        named = columns.described(role, series[role])
        if role == "upper":
            columns.refuse(values < y, named, "below the count", "Correct those rows.")
        else:
            columns.check_weights(values, named, role == "freq_weights")
    if not np.prod([values for role, values in vectors.items() if role != "upper"], axis=0).any():
        raise ValueError(f"All {y.size} row(s) have a weight of zero.")
    if not model.fractional:
        columns.refuse(y % 1 > 0, subject, "not a whole number", "The fit is a model of counts.")
    if least := model.distribution.uniform.least:
        below = vectors.get("upper", y) < least
        columns.refuse(below, subject, f"under {least}", "The truncated model cannot give those.")
    return Observed(rows.take(np.flatnonzero(used[rows.complete])), y, vectors, index, used, frame)


def observed(model: Specification, data: FrameLike | None, options: Mapping[str, Any]) -> Observed:
    """The rows of the fit if ``data`` is None; or else new ones, with a warning if any is lost."""
    if data is None:
        return of_fit(model, options)
    found = of_new_rows(model, data, options)
    if lost := np.count_nonzero(~found.used):
        warn(f"{lost} of {found.used.size} row(s) lack a count or a prediction, and are left out.")
    return found
