"""The file format of saved fits: a zip of one JSON document and NumPy arrays.

It holds no pickles and no names of classes. Values that JSON lacks are written as objects
with a single key that starts with ``$``.
"""

from __future__ import annotations

import datetime
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._version import __version__

FORMAT_VERSION = 1
_DOCUMENT = "fit.json"


def _tagged(value: Any) -> tuple[str, Any]:
    """A value that JSON lacks, as a tag and simpler values."""
    match value:
        case tuple():
            return "tuple", list(value)
        case Mapping():
            return "pairs", [list(pair) for pair in value.items()]
        case pd.RangeIndex():
            return "range", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return "levels", [value.get_level_values(j) for j in range(value.nlevels)]
        case pd.Index():
            return "index", [value.to_numpy(), value.name]
        case pd.DataFrame():
            return "frame", [len(value), {name: value[name] for name in value}]
        case pd.Series() if value.dtype == "category":
            levels = value.cat
            return "factor", [levels.codes.to_numpy(), list(levels.categories), levels.ordered]
        case pd.Series():
            return "column", value.to_numpy()
        case np.ndarray():
            return "objects", value.tolist()
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Period():
            return "period", [str(value), value.freqstr]
        case datetime.datetime() | np.datetime64():
            return "time", pd.Timestamp(value).isoformat()
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta():
            return "duration", pd.Timedelta(value).isoformat()
    return "text", str(value)


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


_BUILDERS: dict[str, Any] = {
    "tuple": tuple,
    "pairs": dict,
    "range": lambda v: pd.RangeIndex(*v[:3], name=v[3]),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda v: pd.Index(v[0], name=v[1], tupleize_cols=False).infer_objects(),
    "frame": lambda v: pd.DataFrame(v[1], index=pd.RangeIndex(v[0])),
    "factor": lambda v: pd.Categorical.from_codes(v[0], pd.Index(v[1], dtype=object), v[2]),
    "column": lambda v: pd.Series(v, dtype=v.dtype),
    "objects": _objects,
    "interval": lambda v: pd.Interval(*v),
    "period": lambda v: pd.Period(*v),
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "text": str,
}


def _encode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.number | np.bool_):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key[:1] != "$" for key in value):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value.astype(float, copy=False) if value.dtype.kind == "f" else value)
        return {"$array": len(arrays) - 1}
    tag, content = _tagged(value)
    return {f"${tag}": _encode(content, arrays)}


def _dump(stream: Any, content: dict[str, Any]) -> None:
    arrays: list[Array] = []
    header = {"format": "lgnb_sm fit", "format_version": FORMAT_VERSION, "written_by": __version__}
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(header | _encode(content, arrays)))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write(target: Any, content: dict[str, Any]) -> None:
    """Write to an open binary file, or replace a path in one step."""
    if hasattr(target, "write"):
        return _dump(target, content)
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            _dump(stream, content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _parse(archive: zipfile.ZipFile, source: Any) -> dict[str, Any]:
    def decode(item: dict[str, Any]) -> Any:
        key = next(iter(item), "")
        if key == "$array":
            with archive.open(f"{item[key]}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        return _BUILDERS[key[1:]](item[key]) if key[:1] == "$" else item

    text = archive.read(_DOCUMENT)
    header = json.loads(text)
    if header["format_version"] > FORMAT_VERSION:
        raise _NewerFormatError(
            f"{source} is in format version {header['format_version']}, from lgnb_sm "
            f"{header['written_by']}. This release reads up to version {FORMAT_VERSION}: "
            "upgrade lgnb_sm to open such a newer file."
        )
    return json.loads(text, object_hook=decode)


class _NewerFormatError(ValueError):
    pass


def read(source: Any) -> dict[str, Any]:
    """The content of a saved fit."""
    stream = source if hasattr(source, "read") else Path(source).expanduser()
    try:
        with zipfile.ZipFile(stream) as archive:
            return _parse(archive, source)
    except _NewerFormatError as error:
        raise ValueError(str(error)) from None
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, ValueError) as error:
        raise ValueError(
            f"{source} is truncated or damaged, or is not a fit written by save(). Restore it "
            "from a copy, or fit and save again. Open a pickled fit with pickle."
        ) from error
