"""Single columns: their types, their alignment and their valid ranges."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from lgnb_sm._numeric import Array
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import labels

_NUMBER_LIKE = re.compile(
    r"\s*[-+\u2212(<>]?\s*[$€£]?\s*-?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€$£)]?\s*"
)
_PLACEHOLDERS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_EXACT_UP_TO = 2**53  # the whole numbers that a float holds

#: A column's type, as ``kind_of`` gives it and a saved fit holds it.
Kind: TypeAlias = str | list[Any]
#: While this holds a dict, ``refuse`` counts the rows with each fault there, and does not raise.
FAULTS: ContextVar[dict[tuple[str, str, str], int] | None] = ContextVar("faults", default=None)


def examples(values: Iterable[object], most: int = 5) -> str:
    """The first few values, for a message."""
    listed = [value.item() if isinstance(value, np.generic) else value for value in values]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(map(repr, listed[:most])) + more


def suggestion(name: str, known: Iterable[Hashable]) -> str:
    """A sentence that offers the known name closest to a wrong one, if any is close."""
    plain = {str(other).strip().strip("\ufeff").lower(): other for other in known}
    close = difflib.get_close_matches(name.lower(), plain, n=1)
    return f" Did you mean {plain[close[0]]!r}?" if close else ""


def is_polars(data: object) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def is_dask(data: object) -> bool:
    """Whether this is one of Dask's own collections. xarray's objects only share their methods."""
    ours = any(kind.__module__.startswith("dask") for kind in type(data).__mro__)
    return ours and hasattr(type(data), "__dask_graph__")


def _from_polars(values: Any) -> pd.Series:
    """A polars column as pandas would hold it, without needing pyarrow."""
    dtype = values.dtype
    kind = dtype.base_type().__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), dtype.categories.to_list(), ordered=True))
    if dtype.is_nested():
        return pd.Series(values.to_list(), dtype=object)
    if kind.endswith("Int128") or (dtype.is_integer() and values.null_count()):
        if max(values.max() or 0, -(values.min() or 0)) > _EXACT_UP_TO:
            return pd.Series(values.to_list(), dtype=object)
        values = values.cast(int)
    series = pd.Series(values.to_numpy(), dtype="category" if kind == "Categorical" else None)
    if zone := getattr(dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def as_series(values: Any, name: Hashable | None = None) -> pd.Series:
    """A one-dimensional input as a Series."""
    if isinstance(values, pd.Series):
        return values
    if is_polars(values):
        return _from_polars(values).rename(values.name or name)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return pd.Series(values, name=name, copy=False)


class _Unconverted(pd.DataFrame):
    """The rows of a polars frame, whose columns ``column_of`` converts when they are asked for."""

    _metadata = ["source"]  # noqa: RUF012


def names_of(frame: pd.DataFrame) -> pd.Index | list[str]:
    """The names of the columns of a frame from ``as_frame``."""
    return frame.source.columns if isinstance(frame, _Unconverted) else frame.columns


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether ``column_of`` would find this name."""
    return name in names_of(frame) or name in frame.index.names


def as_frame(data: Any, lazy: bool = False) -> pd.DataFrame:
    """The caller's data as a pandas frame that shares no changes with the original.

    If ``lazy``, it must be read through ``column_of`` and ``names_of``.
    """
    if isinstance(data, _Unconverted):
        return data
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data):
        raise TypeError(
            "A Dask DataFrame is not available here. Call .compute() on it, if it fits in memory."
        )
    if is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        if lazy:
            frame = _Unconverted(index=pd.RangeIndex(len(data)))
            frame.source = data.clone()
            return frame
        return pd.DataFrame({column.name: as_series(column) for column in data.get_columns()})
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name or 0])
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        return pd.DataFrame([data])
    if isinstance(data, dict | list) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}."
    )


def column_of(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column, or a level of the index."""
    if name in (known := names_of(frame)):
        if isinstance(frame, _Unconverted):
            return as_series(frame.source[name])
        if isinstance(column := frame[name], pd.DataFrame):
            raise ValueError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    hint = suggestion(name, known) or f" Their columns are {examples(known, 8)}."
    raise ValueError(f"The data have no column {name!r}, needed for {role}.{hint}")


def aligned(value: Any, role: str, index: pd.Index, frame: pd.DataFrame | None) -> pd.Series:
    """A column name, Series, array or number as one value for each row of ``index``.

    A Series is matched by label if the rows came from pandas, which ``frame`` signals.
    """
    if isinstance(value, str):
        if frame is None:
            raise ValueError(f"{role}={value!r} names a column, but there is no DataFrame.")
        return column_of(frame, value, role)
    if is_dask(value):
        raise TypeError(
            f"{role} is a Dask collection, but the data are not. Call .compute() on it."
        )
    if np.ndim(value) == 0:
        return pd.Series(value, index=index)
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else np.asarray(value)[:, 0]
    if np.ndim(value) != 1:
        raise ValueError(f"{role} must be one column, but has shape {np.shape(value)}.")
    if isinstance(value, pd.Series) and frame is not None and not value.index.equals(index):
        remedy = "Pass a column of the same frame, or .to_numpy() to match by position."
        if not value.index.is_unique:
            raise ValueError(
                f"{described(role, value)} has a duplicated index that differs from the data's, "
                f"so its rows cannot be matched. {remedy}"
            )
        if (absent := ~index.isin(value.index)).any():
            raise ValueError(
                f"{described(role, value)} has no value for {absent.sum()} row label(s) of the "
                f"data: {examples(index[absent])}. {remedy}"
            )
        return value.reindex(index)
    series = as_series(value)
    if len(series) != len(index):
        raise ValueError(
            f"{described(role, series)} has {len(series)} values, but the data have "
            f"{len(index)} rows. Pass one value for each row, or a column name."
        )
    return series


def described(role: str, series: pd.Series) -> str:
    """What a message calls a column: its role, and its name if it has one."""
    return role if series.name is None else f"{role} column {series.name!r}"


def _whole(series: pd.Series) -> pd.Series:
    """Integers as int64 or, if that would change them, as uint64 or Python's own."""
    if series.dtype.kind == "i" or series.empty:
        return series.astype(np.int64)
    least, most = int(series.min()), int(series.max())
    if least >= -(2**63) and most < 2**63:
        return series.astype(np.int64)
    return series.astype(np.uint64 if least >= 0 and most < 2**64 else object)


def holds_integers(series: pd.Series) -> bool:
    """Whether a column without missing values has integers, of any size."""
    return types.infer_dtype(series) == "integer"


def plain(series: pd.Series) -> pd.Series:
    """A column without missing values as bool, integer, float64, object, date or categorical."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy().astype(np.intp)
        every = np.bincount(codes + 1, minlength=len(series.cat.categories) + 1)[1:].all()
        used = series if every else series.cat.remove_unused_categories()
        return used.cat.rename_categories(pd.Index(used.cat.categories.tolist(), dtype=object))
    kind = types.infer_dtype(series) if series.dtype == object else ""
    if types.is_bool_dtype(series) or kind == "boolean":
        return series.astype(bool)
    if types.is_integer_dtype(series) or kind == "integer":
        return _whole(series)
    if types.is_complex_dtype(series):
        raise ValueError(f"Column {series.name!r} holds complex numbers. Use its real part.")
    if types.is_numeric_dtype(series) or kind in _NUMERIC_OBJECTS:
        return series.astype(np.float64)
    return series if series.dtype.kind in "mM" else series.astype(object)


def around_gaps(series: pd.Series, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Convert the values that are present. The index must be unique."""
    if not (gaps := series.isna()).any():
        return convert(series)
    values = convert(series[~gaps])
    if values.dtype == bool or (
        values.dtype.kind in "iu" and (values.astype(float).abs() >= _EXACT_UP_TO).any()
    ):
        values = values.convert_dtypes()
    return values.reindex(series.index)


def kind_of(series: pd.Series) -> Kind:
    """A column's levels and whether they are ordered, if categorical, or its dtype's letter."""
    if series.dtype == "category":
        return [list(series.cat.categories), bool(series.cat.ordered)]
    return series.dtype.kind


def level_codes(series: pd.Series, levels: pd.Index, refuse: bool = True) -> Array:
    """Each row's place among the levels of the fit; -1 if missing, or unseen and not refused."""
    codes, found = pd.factorize(series)
    places = labels.positions(levels, found.tolist())
    if refuse and (places < 0).any():
        raise ValueError(
            f"Column {series.name!r} has the level(s) {examples(found[places < 0])}, which "
            f"the fit did not see. It knows {examples(levels, 10)}. To predict NaN for such rows, "
            "pass unseen='nan'."
        )
    return np.append(places, -1)[codes]


def conformed(series: pd.Series, kind: Kind) -> pd.Series:
    """A column of new rows in the type that the fit saw."""
    if not isinstance(kind, list):
        return around_gaps(series, lambda present: _conformed(present, kind))
    levels = pd.Index(kind[0], dtype=object, tupleize_cols=False)
    codes = level_codes(series, labels.index_of(kind[0]))
    factor = pd.Categorical.from_codes(codes, levels, kind[1])
    return pd.Series(factor, series.index, name=series.name)


def _conformed(series: pd.Series, kind: str) -> pd.Series:
    """Values that are all present, in the dtype with the letter ``kind``."""
    if kind in "bif" and series.dtype == {"b": bool, "i": np.int64, "f": np.float64}[kind]:
        return series
    if series.dtype == "category" and kind != "O":
        series = series.astype(series.cat.categories.dtype)
    if kind not in "bif" or (kind == "i" and holds_integers(series)):
        return plain(series) if len(series) else series.astype(object)
    values = pd.Series(numbers(series, "The"), index=series.index, name=series.name)
    if kind == "b":
        subject = f"Column {series.name!r}"
        refuse(~values.isin([0, 1]), subject, "neither True nor False", "Correct it.")
        return values.astype(bool)
    return values.astype(np.int64) if kind == "i" and (values % 1 == 0).all() else values


def _unreadable(series: pd.Series) -> str:
    """What stops a text column from being numbers, and the remedy."""
    values = pd.Series(series.unique(), dtype=object)
    bad = values[pd.to_numeric(values, errors="coerce").isna()]
    if bad.empty:
        return f"such as {examples(values, 3)}. Convert it with pd.to_numeric"
    return (
        f"with {examples(bad, 3)} in {series.isin(bad).sum()} row(s). Read the file with "
        "thousands=, decimal= or na_values=, or convert it with pd.to_numeric"
    )


def refuse_text_numbers(series: pd.Series) -> None:
    """Stop a number column that was read as text from becoming a factor."""
    if series.dtype != object:
        return
    tally = series.value_counts().head(2000)
    words = [str(value) for value in tally.index]
    real = np.array([word.strip().lower() not in _PLACEHOLDERS for word in words])
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(word)) for word in words])
    if numeric.sum() > real.sum() / 2 or tally[numeric].sum() > 0.8 * tally[real].sum() > 0:
        name = series.name if str(series.name).isidentifier() else f"Q({series.name!r})"
        raise ValueError(
            f"Column {series.name!r} holds numbers as text, {_unreadable(series)}. "
            f"If it is a factor, write C({name})."
        )


def warn_of_twin_levels(factor: pd.Series) -> None:
    """Warn of levels that look like one label typed in two ways."""
    spellings: dict[str, list[Hashable]] = {}
    for level in factor.cat.categories:
        plain_form = unicodedata.normalize("NFKC", str(level)).casefold()
        spellings.setdefault(" ".join(plain_form.split()), []).append(level)
    for twins in [levels for levels in spellings.values() if len(levels) > 1][:1]:
        warn(
            f"Column {factor.name!r} has the levels {examples(twins)}, which differ only in case, "
            "spaces or encoding, and are fitted separately. Merge them, or write C() around it."
        )


def numbers(series: pd.Series, role: str) -> Array:
    """A column that must hold numbers, as floats, with NaN where they are missing."""
    if series.dtype == np.float64:
        return series.to_numpy()
    present = series.notna().to_numpy()
    values = series[present]
    values = plain(values.astype(object) if values.dtype == "category" else values)
    if values.dtype.kind in "mM":
        raise ValueError(
            f"{described(role, series)} holds dates or durations. Convert them to numbers, "
            "such as days."
        )
    if values.dtype == object and not holds_integers(values):
        raise ValueError(f"{described(role, series)} holds text, {_unreadable(values)}.")
    result = np.full(len(series), np.nan)
    result[present] = values.to_numpy()
    return result


def in_none(masks: Iterable[Array], rows: int) -> Array:
    """The rows that none of the masks flags. There may be no masks."""
    return ~np.logical_or.reduce([np.zeros(rows, bool), *masks])


def refuse(bad: Array, subject: str, fault: str, remedy: str) -> None:
    """Raise the error for the rows flagged in ``bad``, if there are any."""
    refuse_rows(int(np.count_nonzero(bad)), subject, fault, remedy)


def refuse_rows(count: int, subject: str, fault: str, remedy: str) -> None:
    """The same for a number of rows."""
    if (tally := FAULTS.get()) is not None:
        tally[subject, fault, remedy] = max(count, tally.get((subject, fault, remedy), 0))
    elif count:
        raise ValueError(f"{subject} is {fault} in {count} row(s). {remedy}")


def checked_counts(y: Array, subject: str) -> Array:
    """An outcome, as exact whole numbers unless some are clearly not."""
    refuse(np.isinf(y), subject, "infinite", "Correct or drop those rows.")
    refuse(y < 0, subject, "negative", "If that is a code for missing, set it to NaN or drop it.")
    whole = np.rint(y)
    return y if (np.abs(y - whole) > 1e-9 * min(y.max(), 1) + 1e-14 * y).any() else whole


def check_exposure(exposure: Array, subject: str) -> None:
    """Refuse an exposure that is not positive and finite."""
    refuse(
        exposure <= 0,
        subject,
        "zero or negative",
        "Drop those rows; if the column holds logs, pass it as offset= instead.",
    )
    refuse(np.isinf(exposure), subject, "infinite", "Correct or drop those rows.")


def check_weights(weights: Array, subject: str, whole: bool) -> None:
    """Refuse weights that are negative or infinite, or fractional if they must be ``whole``."""
    if not whole:
        return refuse(
            np.isinf(weights) | (weights < 0),
            subject,
            "negative or infinite",
            "Correct those rows.",
        )
    refuse(
        np.isinf(weights) | (weights < 0) | (np.abs(weights - np.rint(weights)) > 1e-9),
        subject,
        "negative, infinite or fractional",
        "Frequency weights count repeated rows, so they must be whole numbers. Pass sampling "
        "weights as weights=, and weights that divide the variance as var_weights=.",
    )
