"""The names in a formula, sorted into columns of the data and objects of the caller's."""

from __future__ import annotations

import builtins

import numpy as np
import pandas as pd

from lgnb_sm._typing import Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import habits, scope
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.engines import Engine


def prepared(series: pd.Series, how: set[str]) -> pd.Series:
    """A complete column in the type that its uses in the formula need."""
    series = columns.plain(series)
    if "label" not in how and columns.holds_integers(series):
        return series.astype(float)  # powers of large integers overflow silently
    if how - {"label"}:
        columns.refuse_text_numbers(series)
    if "bare" in how and series.dtype.kind in "mM":
        raise ValueError(
            f"Column {series.name!r} holds dates or durations. Convert them to numbers, or "
            "write C() around it for a factor."
        )
    if series.dtype == object and how == {"bare"}:
        series = columns.plain(series.astype("category"))
        columns.warn_of_twin_levels(series)
    return series


def _is_variable(value: object, use: str, count: int) -> bool:
    """Whether an object of the caller's is a column. A short list may be knots or levels."""
    if isinstance(value, list | tuple):
        return len(value) == count and (use == "bare" or count > 20) and np.ndim(value[0]) == 0
    return isinstance(value, pd.Series) or (
        isinstance(value, np.ndarray) and value.shape == (count,)
    )


def resolve(
    codes: list[str], engine: Engine, data: pd.DataFrame, caller: Namespace
) -> tuple[dict[str, pd.Series], dict[str, set[str]], dict[str, object]]:
    """Sort the names in some expressions into columns, their uses, and the caller's objects."""
    variables: dict[str, pd.Series] = {}
    how: dict[str, set[str]] = {}
    namespace, provided = {}, engine.builtins()
    for code in codes:
        with explained(code):
            found = scope.uses(code)
        for name, use in found:
            value = caller.get(name)
            if use != "call" and columns.has_column(data, name):
                variables[name] = columns.column_of(data, name, "the formula")
            elif isinstance(value, pd.Series) and f".map({name})" in code:
                namespace[name] = value.to_dict()
            elif _is_variable(value, use, len(data)):
                variables[name] = columns.aligned(value, name, data.index, data).rename(name)
            elif value is not None and (use != "call" or callable(value)):
                namespace[name] = value
            elif name in scope.bound(code) or (name, use) == ("i", "call"):
                continue
            elif use == "call" and name in habits.FUNCTIONS and name not in provided:
                namespace[name] = habits.FUNCTIONS[name]
            elif use == "bare" or not (name in provided or hasattr(builtins, name)):
                if use == "call":
                    hint = habits.advice(name, code)
                    raise ValueError(
                        f"The formula calls {name!r}, which is not defined. {hint}".strip()
                    )
                columns.column_of(data, name, "the formula")
            how.setdefault(name, set()).add(use)
        habits.check_code(code, variables, "te" in provided and "te" not in namespace)
    return variables, how, namespace
