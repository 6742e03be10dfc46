"""The terms ``i(t, ref=)`` and ``i(t, x, ref=)``: as they are written, and as they were fitted."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from lgnb_sm._typing import Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import expressions, periods, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.interpreter import Interpreter

_CALL = re.compile(r"(?<![\w.])i\s*\(")


def _multiplier(text: str, term: str, data: pd.DataFrame) -> str:
    """The x of ``i(t, x)`` as a number, since an engine would make a factor of True and False."""
    name = expressions.column_name(expressions.parse(text))
    if name is None:
        return f"I(1 * ({text}))"
    if not columns.has_column(data, name):
        return text
    values = columns.column_of(data, name, term)
    if values.dtype.kind in "iuf":
        return text
    if pd.api.types.infer_dtype(values) == "boolean":
        return f"I({text}.astype(float))"
    raise ValueError(
        f"In {term}, {name!r} must hold numbers, or True and False. For one of its levels, write "
        f"{text} == 'level'."
    )


def _product(term: str, data: pd.DataFrame) -> str:
    """One call as the factor ``i(t, ref=)``, times any x."""
    with explained(term):
        call = expressions.parse(term)
    assert isinstance(call, ast.Call)
    if not 0 < len(call.args) < 3 or any(word.arg != "ref" for word in call.keywords):
        raise ValueError(f"The term {term} is malformed. Write i(t, ref=-1) or i(t, x, ref=-1).")
    t, *rest = filter(None, syntax.split(term[term.index("(") + 1 : -1], ","))
    if len(call.args) == 1:
        return term
    if not any(isinstance(node, ast.Name) for node in ast.walk(call.args[1])):
        raise ValueError(f"In {term}, name the reference: i({t}, ref={rest[0]}).")
    return f"i({', '.join([t, *rest[1:]])}):{_multiplier(rest[0], term, data)}"


def as_products(text: str, data: pd.DataFrame, caller: Namespace) -> str:
    """A right-hand side with each ``i(t, x, ref=r)`` written as ``i(t, ref=r):x``."""
    if callable(caller.get("i")):
        return text
    plain, outline = syntax.unquoted(text), syntax.masked(text)
    for match in reversed(list(_CALL.finditer(plain))):
        start = match.start()
        ends = (j + 1 for j in range(match.end(), len(text)) if plain[j] == ")")
        stop = next((j for j in ends if syntax.balanced(plain[start:j])), None)
        if outline[start] == "i" and stop:
            text = text[:start] + _product(text[start:stop], data) + text[stop:]
    return text


class Indicators(NamedTuple):
    """A fitted term with ``i()``. ``columns`` gives the column of each level that has one."""

    name: str
    time: str
    levels: list[Any]
    references: list[Any]
    columns: dict[Hashable, int]
    has_never: bool


def of(formula: Formula) -> Iterator[Indicators]:
    """The terms of a formula that are ``i()``, alone or times numbers."""
    for term in formula.terms:
        for code in term.codes:
            if (call := periods.call_in(expressions.parse(code), formula.namespace)) is None:
                continue
            known = ENGINES[formula.engine].levels(formula.memory)
            if sum(known.get(other.strip("`")) is not None for other in term.codes) > 1:
                continue
            levels, learned = list(known[code]), formula.derived.learned if formula.derived else {}
            values = Interpreter(formula.plan, pd.DataFrame(), learned)
            coding = periods.Coding(code, *(values.value(w.value).data for w in call.keywords))
            found = {
                level: j
                for level in levels
                for j in term.columns
                if f"{code}[{periods.label(level)}]" in formula.names[j]
            }
            yield Indicators(
                term.name,
                ast.unparse(call.args[0]),
                [level for level in levels if level != periods.NEVER],
                [levels[j] for j in coding.references(levels)],
                found,
                periods.NEVER in levels,
            )


def notes(formulas: list[Formula]) -> list[str]:
    """How any times that are not finite were read."""
    return [
        f"In {own.name}, the rows where {own.time} is missing or infinite count as never treated: "
        "they are kept, and are zero in every column of the term."
        for formula in formulas
        for own in of(formula)
        if own.has_never
    ]
