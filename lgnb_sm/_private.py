"""The names that we take from other libraries, and that they do not promise to keep.

``tests/libraries/test_private_names.py`` checks each of them, and the private hooks that our
subclasses override, which must stay with those classes.
"""

from __future__ import annotations

import datetime
from typing import Any

import patsy
from statsmodels.base._constraints import LinearConstraints as LinearConstraints
from statsmodels.base._penalized import PenalizedMixin as PenalizedMixin

#: The attributes by which patsy and formulaic mark a transform that learns from the rows.
TRANSFORM_MARKS = ("__patsy_stateful_transform__", "__is_stateful_transform__")
#: What patsy's transforms remember: ``center``, ``standardize`` and ``bs``.
PATSY_CENTER = ("_count", "_sum")
PATSY_STANDARDIZE = ("current_n", "current_mean", "current_M2")
PATSY_KNOTS = "_all_knots"


def patsy_transform_key(place: int, function: str) -> str:
    """Where a factor's state holds its transform at ``place``, in the order written."""
    return f"_patsy_stobj{place}__{function}__"


def patsy_scopes(environment: patsy.EvalEnvironment) -> list[dict[str, object]]:
    """The scopes of an ``EvalEnvironment``, innermost first. Its public view cannot be listed."""
    return environment._namespaces


def dask_meta(collection: Any) -> Any:
    """The empty object with a Dask collection's columns and types; None for anything else."""
    return getattr(collection, "_meta", None)


def dask_name(collection: Any) -> str:
    """A name that two Dask collections share only if they are the same computation."""
    return collection._name


def dateutil_file(zone: datetime.tzinfo) -> str:
    """The file that a dateutil time zone was read from; empty for any other zone."""
    return getattr(zone, "_filename", "")
