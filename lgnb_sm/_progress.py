"""Progress bars, which by default show only where someone is watching."""

from __future__ import annotations

import sys
from typing import Any

from lgnb_sm._threads import one_at_a_time


def _watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()


def bar(total: int, title: str, unit: str, show: bool | None = None) -> Any:
    """A tqdm bar that erases itself. By default it appears after two seconds, if watched."""
    with one_at_a_time():
        from tqdm.auto import tqdm

    writable = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    shown = writable and (_watched() if show is None else show)
    delay = 2.0 if show is None else 0.0
    return tqdm(total=total, desc=title, unit=unit, delay=delay, leave=False, disable=not shown)
