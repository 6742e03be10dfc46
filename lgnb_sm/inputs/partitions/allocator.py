"""Let a task reuse the memory that it frees.

Dask starts workers with ``MALLOC_TRIM_THRESHOLD_``, so that glibc hands freed memory straight back
to the system. Every temporary array then costs page faults, which can double the time of a pass.
"""

from __future__ import annotations

import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_TRIM, _MMAP = -1, -3  # mallopt's names for the two thresholds
_ROOMY, _USUAL_MMAP = 2**25, 2**17  # bytes
_LOCK, _TASKS = threading.Lock(), set[int]()


@functools.cache
def _tight() -> tuple[ctypes.CDLL, int] | None:
    """glibc and its threshold, if that alone was set for this process."""
    # ``os.environ`` also has what was set later, which glibc never saw.
    started = Path("/proc/self/environ")
    if platform.libc_ver()[0] != "glibc" or not os.access(started, os.R_OK):
        return None
    found = dict(entry.partition(b"=")[::2] for entry in started.read_bytes().split(b"\0"))
    trim = b"" if b"MALLOC_MMAP_THRESHOLD_" in found else found.get(b"MALLOC_TRIM_THRESHOLD_", b"")
    return (ctypes.CDLL(None), int(trim)) if trim.isdigit() and int(trim) < _ROOMY else None


@contextmanager
def reusing() -> Iterator[None]:
    """The last task out restores the settings, and returns what is free."""
    if (found := _tight()) is None:
        yield
        return
    libc, trim = found
    with _LOCK:
        _TASKS.add(threading.get_ident())
        libc.mallopt(_TRIM, 2 * _ROOMY)
        libc.mallopt(_MMAP, _ROOMY)
    try:
        yield
    finally:
        with _LOCK:
            _TASKS.discard(threading.get_ident())
            if not _TASKS:
                libc.mallopt(_TRIM, trim)
                libc.mallopt(_MMAP, _USUAL_MMAP)
                libc.malloc_trim(ctypes.c_size_t(0))
