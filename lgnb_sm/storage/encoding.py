"""Values as JSON and arrays, each keeping its type.

A value that JSON lacks is an object with a single key that starts with ``$``. A tag keeps its
meaning for good, so some are read and no longer written.
"""

from __future__ import annotations

import datetime
import decimal
import enum
import fractions
import importlib.util
import re
import uuid
import zoneinfo
from collections.abc import Callable, Hashable, Mapping
from types import UnionType
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz
from pandas.api.extensions import ExtensionArray

from lgnb_sm._numeric import Array
from lgnb_sm._private import dateutil_file
from lgnb_sm._warnings import warn

_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+)*")
_MASKED = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
_HAS_ARROW = importlib.util.find_spec("pyarrow") is not None


def _unsavable(value: object) -> ValueError:
    return ValueError(
        f"Cannot save {value!r:.80}: a saved fit cannot hold a {type(value).__name__}, and would "
        "change it. Convert the index or column that has it, as with .astype(str), and fit "
        "again; or use pickle."
    )


def _zone(zone: datetime.tzinfo) -> list[object]:
    """The library that a time zone is from, and its name or its fixed offset."""
    library = type(zone).__module__.partition(".")[0]
    path = dateutil_file(zone).rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path
    if _ZONE_NAME.fullmatch(name):
        return [library, name]
    if (offset := zone.utcoffset(None)) is None:
        raise _unsavable(zone)
    return ["fixed", offset]


def _zone_from(library: str, name: Any) -> datetime.tzinfo:
    """The inverse of ``_zone``. A zone of a library that is not installed comes from zoneinfo."""
    if library == "fixed":
        return datetime.timezone(name)
    if not _ZONE_NAME.fullmatch(name):
        raise ValueError("a time zone has no valid name")
    if library == "pytz" and importlib.util.find_spec("pytz"):
        return importlib.import_module("pytz").timezone(name)
    return (library == "dateutil" and tz.gettz(name)) or zoneinfo.ZoneInfo(name)


def _frequency(offset: pd.offsets.BaseOffset) -> list[object]:
    """One of pandas' own date offsets, as its class's name and its arguments."""
    if getattr(pd.offsets, type(offset).__name__, None) is not type(offset):
        raise _unsavable(offset)
    options = {name: value for name, value in offset.kwds.items() if name != "calendar"}
    if (calendar := offset.kwds.get("calendar")) is not None:
        options["holidays"] = list(calendar.holidays)
    return [type(offset).__name__, offset.n, offset.normalize, options]


def _frequency_from(
    name: str, n: int, normalize: bool, options: Mapping[str, object]
) -> pd.offsets.BaseOffset:
    kind = vars(pd.offsets)[name]
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise TypeError(name)
    return kind(n, normalize, **options)


def _values(labels: pd.Index | pd.Series) -> Array | ExtensionArray:
    return labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array


def _tagged_array(values: ExtensionArray) -> tuple[str, object]:
    """One of pandas' own arrays."""
    dtype = values.dtype
    if isinstance(values, pd.Categorical):
        return "categorical", [values.codes, values.categories, values.ordered]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [values.tz_convert(None).to_numpy(), dtype.tz]
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", [values.asi8, dtype.freq]
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", [values.left, values.right, values.closed]
    if isinstance(values, _MASKED):
        return "nullable", [values.to_numpy(dtype.numpy_dtype, na_value=0), values.isna()]
    items = [None if gap else item for item, gap in zip(values, values.isna(), strict=True)]
    if isinstance(dtype, pd.StringDtype):
        return "strings", [items, dtype.storage, dtype.na_value is pd.NA]
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", [items, str(dtype.pyarrow_dtype)]
    return "objects", list(values)


def _tagged_time(value: object) -> tuple[str, object]:
    """``_tagged``, for dates, times, durations, zones and frequencies."""
    match value:
        case pd.Timestamp():
            return "timestamp", [value.asm8, value.tzinfo]
        case pd.Timedelta():
            return "timedelta", [value.asm8]
        case np.datetime64() | np.timedelta64():
            return "ticks", [int(value.astype(np.int64)), value.dtype.name]
        case datetime.datetime() | datetime.time():
            tag = "clock" if isinstance(value, datetime.time) else "datetime"
            return tag, [value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold]
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta():
            return "span", [value.days, value.seconds, value.microseconds]
        case datetime.tzinfo():
            return "zone", _zone(value)
        case pd.Period():
            return "ordinal", [value.ordinal, value.freq]
        case pd.offsets.BaseOffset():
            return "frequency", _frequency(value)
    raise _unsavable(value)


def _tagged(value: object) -> tuple[str, object]:
    """A value that JSON lacks, as a tag and simpler values."""
    match value:
        case tuple():
            return "tuple", list(value)
        case set() | frozenset():
            return "set" if isinstance(value, set) else "frozenset", list(value)
        case Mapping():
            return "pairs", [list(pair) for pair in value.items()]
        case pd.RangeIndex():
            return "range", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            used = value.remove_unused_levels()
            return "multi", [list(used.levels), list(used.codes), list(used.names)]
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            return "labels", [_values(value), value.name, value.freq]
        case pd.Index():
            return "labels", [_values(value), value.name]
        case pd.DataFrame():
            return "frame", [len(value), {name: value[name] for name in value}]
        case pd.Series():
            return "column", _values(value)
        case ExtensionArray():
            return _tagged_array(value)
        case np.ndarray():
            return "objects", value.tolist()
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case uuid.UUID():
            return "uuid", value.hex
        case decimal.Decimal():
            return "decimal", str(value)
        case fractions.Fraction():
            return "fraction", [value.numerator, value.denominator]
        case complex():
            return "complex", [value.real, value.imag]
        case bytes():
            return "bytes", value.hex()
        case _ if value is pd.NA or value is pd.NaT:
            return "missing", str(value)
    return _tagged_time(value)


def encode(value: Any, arrays: list[Array]) -> Any:
    """The value as JSON, with its arrays appended to ``arrays``."""
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if isinstance(value, enum.Enum) and isinstance(value, str | int | float):
        message = f"Members of {type(value).__name__} are saved as their plain values."
        warn(message)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key[:1] != "$" for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmMSU":
        # Long doubles differ between platforms.
        arrays.append(value.astype(float) if value.dtype == np.longdouble else value)
        return {"$array": len(arrays) - 1}
    tag, content = _tagged(value)
    return {f"${tag}": encode(content, arrays)}


def _labels(
    values: Array | ExtensionArray, name: Hashable, frequency: pd.offsets.BaseOffset | None = None
) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if frequency is None else type(index)(index, freq=frequency)


def _frame(rows: int, columns: dict[Hashable, pd.Series]) -> pd.DataFrame:
    if any(column.shape != (rows,) for column in columns.values()):
        raise ValueError("a table's columns are not of its length")
    return pd.DataFrame(columns, index=pd.RangeIndex(rows))


def _nullable(values: Array, gaps: Array) -> ExtensionArray:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, gaps)


def _objects(items: list[object]) -> Array:
    return np.fromiter(items, object, len(items))


def _strings(items: list[object], storage: str, nullable: bool) -> Array | ExtensionArray:
    """An array of pandas' string type, in the storage that is available here."""
    storage = storage if _HAS_ARROW else "python"
    try:
        dtype = pd.StringDtype(storage) if nullable else pd.StringDtype(storage, np.nan)
    except TypeError:  # before pandas 2.3
        return _objects(items)
    return pd.array(items, dtype)


def _arrow(items: list[object], name: str) -> Array | ExtensionArray:
    """Without pyarrow, or for a nested type, the same values as objects."""
    if not _HAS_ARROW:
        return _objects(items)
    import pyarrow

    if digits := re.fullmatch(r"decimal128\((\d+), (\d+)\)", name):
        return pd.array(items, pd.ArrowDtype(pyarrow.decimal128(*map(int, digits.groups()))))
    try:
        dtype = pd.ArrowDtype.construct_from_string(name.replace("string", "utf8") + "[pyarrow]")
    except (TypeError, NotImplementedError):
        return _objects(items)
    return pd.array(items, dtype)


def _clock(
    kind: type[datetime.datetime] | type[datetime.time], text: str, zone: Any, fold: int
) -> datetime.datetime | datetime.time:
    value = kind.fromisoformat(text).replace(fold=fold)
    if kind is datetime.datetime and hasattr(zone, "localize"):  # pytz
        return zone.localize(value)
    return value.replace(tzinfo=zone)


def _in_zone(
    utc: pd.Timestamp | pd.DatetimeIndex, zone: datetime.tzinfo | None
) -> pd.Timestamp | pd.DatetimeIndex:
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


#: Builders from a list of arguments.
_FROM_PARTS: dict[str, Callable[..., object]] = {
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "labels": _labels,
    "frame": _frame,
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone).array,
    "periods": lambda ordinals, unit: pd.PeriodIndex.from_ordinals(ordinals, freq=unit).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "nullable": _nullable,
    "strings": _strings,
    "arrow": _arrow,
    "interval": pd.Interval,
    "fraction": lambda above, below: fractions.Fraction(above, below),
    "complex": complex,
    "timestamp": lambda utc, zone: _in_zone(pd.Timestamp(utc), zone),
    "timedelta": pd.Timedelta,
    "ticks": lambda count, unit: np.int64(count).view(np.dtype(unit)),
    "datetime": lambda *parts: _clock(datetime.datetime, *parts),
    "clock": lambda *parts: _clock(datetime.time, *parts),
    "span": datetime.timedelta,
    "zone": _zone_from,
    "ordinal": lambda ordinal, unit: pd.Period(ordinal=ordinal, freq=unit),
    "frequency": _frequency_from,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False).infer_objects(),
    "factor": lambda codes, levels, ordered: pd.Categorical.from_codes(
        codes, pd.Index(levels, dtype=object), ordered
    ),
    "period": pd.Period,
}
#: Builders from one value, and its type.
_FROM_ONE: dict[str, tuple[type | UnionType, Callable[..., object]]] = {
    "tuple": (list, tuple),
    "set": (list, set),
    "frozenset": (list, frozenset),
    "pairs": (list, dict),
    "objects": (list, _objects),
    "column": (np.ndarray | ExtensionArray, lambda v: pd.Series(v, dtype=v.dtype)),
    "uuid": (str, uuid.UUID),
    "decimal": (str, decimal.Decimal),
    "bytes": (str, bytes.fromhex),
    "missing": (str, {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__),
    "date": (str, datetime.date.fromisoformat),
    "levels": (list, pd.MultiIndex.from_arrays),
    "time": (str, pd.Timestamp),
    "duration": (str, pd.Timedelta),
    "text": (str, str),
}


def decode(tag: str, content: object) -> object:
    """The value of a tag, from content that is already decoded."""
    kind, build = _FROM_ONE.get(tag) or (list, lambda parts: _FROM_PARTS[tag](*parts))
    if not isinstance(content, kind):
        raise TypeError(tag)
    return build(content)
