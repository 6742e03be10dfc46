"""The file format of saved fits: a zip of one JSON document and NumPy arrays.

It holds no pickles. Every size that a file declares is checked before memory is taken for it.
"""

from __future__ import annotations

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import File, Saved
from lgnb_sm._version import __version__
from lgnb_sm.storage import encoding

FORMAT_VERSION = 3
_FORMAT, _DOCUMENT = "lgnb_sm fit", "fit.json"
# At the level used here, deflate shrinks nothing more than 230-fold. A file that another
# program has packed tighter gets an allowance.
_MOST_SHRINKAGE, _ALLOWANCE = 300, 2**26


class _NewerFormatError(ValueError):
    pass


class _DamageError(ValueError):
    pass


def require(holds: object, subject: str) -> None:
    """Within ``reading``, refuse the file unless a condition on ``subject`` holds."""
    if not holds:
        raise _DamageError(f" It is wrong in {subject}.")


@contextmanager
def reading(source: File) -> Iterator[None]:
    """Give one error for whatever goes wrong while a file is turned into a fit."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", "The file")
    try:
        yield
    except _NewerFormatError as error:
        raise ValueError(f"{name} {error}") from None
    except MemoryError as error:
        raise ValueError(
            f"{name} is damaged, or needs more memory than is free. Open it on a larger machine, "
            "and save it there with remove_data=True."
        ) from error
    except Exception as error:
        raise ValueError(
            f"{name} is truncated or damaged, or is not a fit written by save()."
            f"{error if isinstance(error, _DamageError) else ''} Restore it from a copy, or fit "
            "and save again. Open a pickled fit with pickle."
        ) from error


def _dump(stream: IO[bytes], document: str, arrays: list[Array]) -> None:
    """Write the zip of a JSON document and its numbered arrays."""
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, document)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _copy_access(old: Path, new: Path) -> None:
    """The owner and group, as far as the system allows, then the mode and any access list."""
    status = old.stat()
    for owner in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(new, *owner)
    with suppress(OSError):  # some file systems have no modes
        shutil.copystat(old, new)
        if new.stat().st_gid != status.st_gid:  # another group gets what everyone has
            new.chmod(status.st_mode & ~0o070 | (status.st_mode & 0o007) << 3)


def write(target: File, content: Mapping[str, object]) -> None:
    """Write to an open binary file, or replace a path in one step."""
    arrays: list[Array] = []
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    with one_at_a_time():
        document = json.dumps(header | encoding.encode(content, arrays))
    if hasattr(target, "write"):
        return _dump(cast(IO[bytes], target), document, arrays)
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if (exists := path.exists()) and not path.is_file():  # a pipe or device is never replaced
        with path.open("wb") as stream:
            return _dump(stream, document, arrays)
    partial, mode = path.with_name(f".{uuid.uuid4().hex}.partial"), 0o600 if exists else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            if exists:
                _copy_access(path, partial)
            _dump(stream, document, arrays)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class _Reader:
    """``room`` is how many more items the file may declare without holding them."""

    def __init__(self, archive: zipfile.ZipFile, length: int) -> None:
        self.archive, members = archive, archive.infolist()
        methods = {member.compress_type for member in members}
        require(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "its compression")
        require(sum(member.compress_size for member in members) <= length, "its packed size")
        excess = (max(m.file_size - _MOST_SHRINKAGE * m.compress_size, 0) for m in members)
        require(sum(excess) <= _ALLOWANCE, "its unpacked size")
        self.room = 2**20 + sum(member.file_size for member in members)
        self.unread = set(archive.namelist())

    def document(self) -> bytes:
        with self.archive.open(_DOCUMENT) as member:
            return member.read(self.archive.getinfo(_DOCUMENT).file_size)

    def outline(self, item: Saved) -> object:
        """Each array as a stand-in of its shape and type, which takes no memory."""
        if "$array" not in item:
            return item
        name, npy = f"{item['$array']}.npy", np.lib.format
        self.unread.remove(name)
        with self.archive.open(name) as member:
            headers = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
            shape, _, dtype = headers[npy.read_magic(member)](member)
            held = self.archive.getinfo(name).file_size - member.tell()
        require(dtype.kind in "biufcmMSU" and 0 < dtype.itemsize <= self.room, "an array's type")
        fits = all(0 <= side <= self.room for side in shape)
        require(fits and math.prod(shape) * dtype.itemsize == held, "an array's size")
        return np.broadcast_to(np.zeros((), dtype), shape)

    def value(self, item: Saved) -> object:
        """JSON's object hook: an array is read, and any other tagged value is decoded."""
        key = next(iter(item), "")
        if key[:1] != "$":
            return item
        content = item[key]
        if key == "$array":
            with self.archive.open(f"{content}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        if key in ("$range", "$frame"):
            self.room -= len(range(*content[:3]) if key == "$range" else range(content[0]))
            require(self.room >= 0, "the length of an index")
        return encoding.decode(key[1:], content)


def _check_header(header: Saved) -> None:
    """Refuse a file that is no saved fit, or is in a newer format than this release reads."""
    version = header["format_version"]
    require(header["format"] == _FORMAT and type(version) is int and version > 0, "its header")
    if version > FORMAT_VERSION:
        raise _NewerFormatError(
            f"is in format version {version}, from lgnb_sm {header['written_by']}. This release "
            f"reads up to version {FORMAT_VERSION}: upgrade lgnb_sm to open such a newer file."
        )


def read(source: File, check: Callable[[Saved], None] | None = None) -> dict[str, Any]:
    """The content of a saved fit. ``check`` sees the shapes of its arrays before any is read."""
    with ExitStack() as stack:
        stream = cast(IO[bytes], source)
        if not hasattr(source, "read"):
            stream = stack.enter_context(Path(source).expanduser().open("rb"))
        with reading(source), one_at_a_time():
            if not getattr(stream, "seekable", bool)():
                stream = io.BytesIO(stream.read())
            stream.seek(0, os.SEEK_END)
            length = stream.tell()
            reader = _Reader(stack.enter_context(zipfile.ZipFile(stream)), length)
            text = reader.document()
            _check_header(json.loads(text))
            outline = json.loads(text, object_hook=reader.outline)
            if check:
                check(outline)
            return json.loads(text, object_hook=reader.value)
