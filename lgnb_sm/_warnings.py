"""Warnings that point at the line of the user."""

from __future__ import annotations

import inspect
import warnings

#: Besides our own, the frames that lie between a user's call and us: wrappers and properties.
_BETWEEN = ("lgnb_sm", "statsmodels", "functools", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line of the stack that is outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
