"""Progress bars, which by default show only where someone is watching."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lgnb_sm._threads import one_at_a_time

_DELAY, _INTERVAL = 2.0, 0.5  # seconds


class _Line:
    """A fit's time and steps so far, on a line that is rewritten while no bar is open."""

    def __init__(self, title: str) -> None:
        self.title, self.steps, self.bars = title, 0, 0
        self.done, self.lock = threading.Event(), threading.Lock()
        self._begun, self._width = time.monotonic(), 0

    def write(self, text: str) -> None:
        """Replace what the line shows. The caller holds the lock."""
        if (text or self._width) and _writable():
            sys.stderr.write(f"\r{text:<{self._width}}" + "\r" * (not text))
            sys.stderr.flush()
        self._width = len(text)

    def run(self, delay: float) -> None:
        """Keep the line up to date until the fit is done, and then erase it."""
        while not self.done.wait(delay):
            minutes, seconds = divmod(int(time.monotonic() - self._begun), 60)
            steps = f", step {self.steps}" * bool(self.steps)
            with self.lock:
                self.write("" if self.bars else f"{self.title}: {minutes:02}:{seconds:02}{steps}")
            delay = _INTERVAL
        with self.lock:
            self.write("")


class _Open(threading.local):
    """What a thread is showing."""

    line: _Line | None = None
    bars = 0


_OPEN = _Open()


def _writable() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()


def _shown(show: bool | None) -> bool:
    """Unasked, only the main thread shows anything, and nothing within a bar of its own."""
    alone = threading.current_thread() is threading.main_thread() and not _OPEN.bars
    return _writable() and (alone and _watched() if show is None else bool(show))


def _count_bar(change: int) -> None:
    _OPEN.bars += change
    if line := _OPEN.line:
        with line.lock:
            line.bars += change
            line.write("")


@contextmanager
def bar(total: int, title: str, unit: str, show: bool | None = None) -> Iterator[Any]:
    """A tqdm bar that erases itself. By default it appears after two seconds, if watched."""
    with one_at_a_time():
        from tqdm.auto import tqdm

    options = {"delay": _DELAY if show is None else 0.0, "disable": not _shown(show)}
    _count_bar(1)
    try:
        with tqdm(total=total, desc=title, unit=unit, leave=False, **options) as opened:
            yield opened
    finally:
        _count_bar(-1)


@contextmanager
def elapsed(title: str, show: bool | None = None) -> Iterator[None]:
    """For work of unknown length: its time and steps, shown when a bar would be.

    A thread of its own writes them, so they move however long one step takes.
    """
    if _OPEN.line or not _shown(show):
        yield
        return
    line = _OPEN.line = _Line(title)
    writer = threading.Thread(target=line.run, args=(_DELAY if show is None else 0,), daemon=True)
    writer.start()
    try:
        yield
    finally:
        _OPEN.line = None
        line.done.set()
        writer.join()


def retitle(title: str) -> None:
    """Say which stage the work has reached, and count its steps afresh."""
    if line := _OPEN.line:
        line.title, line.steps = title, 0


def step() -> None:
    """Count one step of an optimiser."""
    if line := _OPEN.line:
        line.steps += 1
