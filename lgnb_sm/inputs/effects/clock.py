"""Times as whole numbers of steps, and coordinates as numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from lgnb_sm._numeric import Array
from lgnb_sm.inputs import columns

_DAY = 86_400 * 10**6  # microseconds, which are the ticks of dates and durations
_SPARSEST = 20  # steps in the usual gap, beyond which times of day are taken to be irregular
_LENGTHS = {"week": 7 * _DAY, "day": _DAY, "hour": _DAY // 24, "minute": 6e7, "second": 1e6}


def typed(values: pd.Series | pd.Index, term: str) -> pd.Index:
    """A column as numbers, dates, periods or durations."""
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    if index.inferred_type == "decimal":
        index = index.astype(float)
    if not (isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufmM"):
        raise ValueError(
            f"In {term}, column {index.name!r} must hold numbers or dates, not values such as "
            f"{index[0]!r}. Convert it with pd.to_numeric or pd.to_datetime."
        )
    if types.is_float_dtype(index) and not np.isfinite(index).all():
        raise ValueError(f"In {term}, column {index.name!r} has infinite values. Drop those rows.")
    return index


def sort_of(index: pd.Index) -> str:
    """What a typed column holds. New rows must hold the same."""
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return f"periods of {index.freqstr}"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "numbers"


def like(values: pd.Series | pd.Index, known: pd.Index, term: str) -> pd.Index:
    """The column of some new rows, typed as the fit's was."""
    index = typed(values, term)
    if sort_of(index) != sort_of(known):
        raise ValueError(
            f"In {term}, column {known.name!r} held {sort_of(known)} in the fit, but the new rows "
            f"have {sort_of(index)}. Convert them."
        )
    return index.tz_convert(known.tz) if getattr(known, "tz", None) else index


def coordinate(index: pd.Index) -> Array:
    """Dates and durations count in days, and periods in periods."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.as_unit("us").asi8 / _DAY
    return np.asarray(index.asi8 if isinstance(index, pd.PeriodIndex) else index, float)


def _rounding(values: Array) -> float:
    """The distance within which two coordinates differ only by how they were computed."""
    return float(1e-9 * np.ptp(values) + 1e-12 * np.abs(values).max())


def merged(index: pd.Index) -> pd.Index:
    """A typed column, in which numbers that are equal up to rounding take their lowest value."""
    if index.dtype.kind != "f":
        return index
    values, codes = np.unique(index.to_numpy(float), return_inverse=True)
    first = np.append(True, np.diff(values) > _rounding(values))
    return pd.Index(values[first][np.cumsum(first) - 1][codes], index.dtype, name=index.name)


def snapped(new: Array, known: Array) -> Array:
    """New coordinates, with a known one in place of each that equals it up to rounding."""
    values = np.unique(known)
    nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, new)]
    return np.where(np.abs(new - nearest) <= _rounding(values), nearest, new)


def _ticks(index: pd.Index, scale: str) -> tuple[Array, Array]:
    """Each time as a whole number on some scale, and what that leaves of it."""
    if scale == "number":
        whole = np.asarray(index.asi8 if isinstance(index, pd.PeriodIndex) else index)
        off = (np.abs(whole) >= 2**62) | (np.abs(whole - np.rint(whole)) > 1e-9)
        whole = np.rint(whole) if whole.dtype.kind == "f" else whole
        return np.where(off, 0, whole).astype(np.int64), off.astype(np.int64)
    wall = index if scale == "elapsed" else index.tz_localize(None)
    ticks = wall.as_unit("us").asi8
    if scale == "elapsed":
        return ticks, 0 * ticks
    if scale == "day":
        return np.divmod(ticks, _DAY)
    day = wall.day - wall.days_in_month if scale == "month_end" else wall.day
    months = np.asarray(12 * wall.year + wall.month, np.int64)
    return months, np.asarray(day, np.int64) * _DAY + ticks % _DAY


class Clock(NamedTuple):
    """A step is ``step`` ticks of ``scale``. Every time leaves the same ``rest`` beyond a tick."""

    scale: str
    step: int
    rest: int

    @classmethod
    def of(cls, times: pd.Index, series: Array, term: str) -> Clock:
        """The longest step that fits some distinct times, sorted within each of their series."""
        scales = ["elapsed"] if isinstance(times, pd.TimedeltaIndex) else ["number"]
        if isinstance(times, pd.DatetimeIndex):
            scales = ["month_end", "month", "day", "elapsed"]
        for scale in scales:
            ticks, rest = _ticks(times, scale)
            if np.ptp(rest) or (scale == "number" and rest.any()):
                continue
            if scale == "number":
                return cls(scale, 1, 0)
            gaps = np.diff(ticks)[np.diff(series) == 0]
            step = int(gaps.min())
            if step < 1 or (gaps % step).any():
                continue
            if scale != "elapsed" or step >= _DAY or np.median(gaps) <= _SPARSEST * step:
                return cls(scale, step, int(rest[0]))
        fault = "are not all whole numbers" if scales == ["number"] else "are irregular"
        raise ValueError(
            f"In {term}, the times in {times.name!r} {fault}, and an AR(1) moves in equal steps. "
            f"For irregular times use gp({times.name}), which is the same process in continuous "
            "time. Otherwise number the steps 1, 2, 3, ...; gaps are allowed."
        )

    def steps(self, times: pd.Index, known: pd.Index, term: str) -> Array:
        """The number of each time's step. They must keep time with the ``known`` ones."""
        ticks, rest = _ticks(times, self.scale)
        phases = _ticks(known, self.scale)[0] % self.step
        if (off := (rest != self.rest) | ~np.isin(ticks % self.step, phases)).any():
            raise ValueError(
                f"In {term}, {columns.examples(map(str, times[off].unique()))} in {known.name!r} "
                f"lie(s) between the fit's steps. To predict at any time, fit gp({known.name})."
            )
        return ticks // self.step

    @property
    def in_words(self) -> str | None:
        """The length of a step, unless it is just one of the column's own units."""
        if self.scale == "number":
            return None
        if self.scale.startswith("month"):
            count, unit = (self.step, "month") if self.step % 12 else (self.step / 12, "year")
        else:
            ticks = self.step * (_DAY if self.scale == "day" else 1)
            unit = next((name for name, n in _LENGTHS.items() if ticks % n == 0), "second")
            count = ticks / _LENGTHS[unit]
        return f"{count:g} {unit}{'s' * (count != 1)}"
