"""A model's formulas, sorted into the response, the fixed terms of each part, and its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lgnb_sm._typing import Namespace
from lgnb_sm.inputs import columns, instruments, selection
from lgnb_sm.inputs.effects import absorbed, bars, processes, smooth_calls
from lgnb_sm.inputs.effects.base import WrittenEffect
from lgnb_sm.inputs.formulas import habits, indicators, offsets, scope, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.engines import Engine


class Written(NamedTuple):
    response: str
    sides: list[str]
    requests: list[tuple[int, WrittenEffect]]  # each with the number of its part
    absorbed: list[absorbed.Absorb]
    instrumented: instruments.Instrumented | None  # the mean's side ends in its endogenous terms
    offset: str | None  # a right-hand side, whose one column is the offset


def _effect(term: str, caller: Namespace, data: pd.DataFrame) -> Sequence[WrittenEffect] | None:
    """What one term of a sum asks for, if it is an effect."""
    return (
        smooth_calls.parse(term, caller, data) or processes.parse(term, caller) or bars.parse(term)
    )


def _sorted_terms(
    text: str, caller: Namespace, data: pd.DataFrame
) -> tuple[str, list[WrittenEffect]]:
    """A right-hand side without its effects, and those."""
    fixed, requests = "", list[WrittenEffect]()
    for sign, term in syntax.signed_terms(text):
        if (found := _effect(term, caller, data)) is None:
            fixed += f" {sign} {term}"
        elif sign == "-":
            raise ValueError(f"The term {term} cannot be subtracted. Leave it out.")
        else:
            requests += found
    requests = processes.told_apart(requests)
    return (fixed.strip().removeprefix("+ ") or "1") if requests else text, requests


def read(
    formula: str,
    others: Sequence[str | None],
    data: pd.DataFrame,
    options: Mapping[str, Any],
    engine: Engine,
    caller: Namespace,
) -> Written:
    """Sort the terms of a model's formulas. No row of the data is evaluated yet.

    ``others`` are the formulas of the further parts, where None repeats the mean's terms.
    """
    for text in filter(None, [formula, *others]):
        habits.check_text(text)
    formula, instrumented = instruments.split(formula)
    formula, after_bar = syntax.at_bar(formula)
    left, right = (side.strip() for side in syntax.sides(formula))
    right, offset = offsets.taken_out(right, others, options.get("offset"), engine, caller)
    if instrumented:
        right = f"{right} + {instrumented.endogenous}"
    factors = [] if after_bar is None else absorbed.parse(after_bar)
    factors += absorbed.from_option(options.get("absorb"), data)
    texts = [right] + [right if text is None else syntax.sides(text)[1] for text in others]
    sides, found = zip(*(_sorted_terms(text, caller, data) for text in texts), strict=True)
    requests = [(j, request) for j, own in enumerate(found) for request in own]
    requests += [(0, factor) for factor in factors]
    with explained(left):
        taken = {name for name, _ in scope.uses(left)}
    with explained(offset or left):
        codes = [code for term in engine.factors(offset or "0") for code in term]
        taken |= {name for code in codes for name, _ in scope.uses(code)}
    taken |= {name for _, request in requests for name in request.needs}
    taken |= {name for _, request in requests for name in smooth_calls.reads(request)}
    taken |= instrumented.needs if instrumented else set()
    for role, value in options.items():
        if isinstance(value, str) and role != "missing":
            taken.add(value)
        elif isinstance(value, pd.Series) and selection.is_column(value, data):
            taken.add(value.name)
    unused = [name for name in columns.names_of(data) if name not in taken]
    texts = [syntax.with_dot(text, unused, engine) for text in sides]
    texts = [indicators.as_products(text, data, caller) for text in texts]
    for text in texts + [request.slopes for _, request in requests if request.slopes]:
        syntax.check_powers(text, engine)
    return Written(left, texts, requests, factors, instrumented, offset)
