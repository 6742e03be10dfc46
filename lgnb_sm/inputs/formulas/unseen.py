"""The levels of a formula's factors in new rows: those that the fit saw, and the others."""

from __future__ import annotations

import ast
from collections.abc import Hashable

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inputs import columns, labels
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.inputs.formulas.formula import Formula


def _factors(formula: Formula) -> list[tuple[ast.expr, list[Hashable]]]:
    """The expression inside each factor, with its levels."""
    known = ENGINES[formula.engine].levels(formula.memory)
    found = []
    for code in dict.fromkeys(code for term in formula.terms for code in term.codes):
        if (levels := known.get(code, known.get(code.strip("`")))) is not None:
            match node := formula.plan.expanded(expressions.parse(code)):
                case ast.Call(ast.Name("C"), [inner, *_]):
                    node = inner
            found.append((node, list(levels)))
    return found


@quiet
def recognised(formula: Formula, frame: pd.DataFrame, refuse: bool) -> tuple[pd.DataFrame, Array]:
    """New rows with their labels spelt as in the fit, and which have only levels that it saw."""
    factors = _factors(formula)
    by_column = {expressions.column_name(node): levels for node, levels in factors}
    seen, respelt = np.ones(len(frame), bool), {}
    for name, kind in formula.kinds.items():
        levels = kind[0] if isinstance(kind, list) else by_column.get(name)
        if levels is None:
            continue
        known = labels.index_of(levels)
        codes = columns.level_codes(frame[name], known, refuse)
        seen &= (codes >= 0) | frame[name].isna().to_numpy()
        values = pd.Categorical.from_codes(codes, known)
        whole = (codes >= 0).all() and not isinstance(kind, list)
        respelt[name] = known.take(codes) if whole else values
    frame = frame.assign(**respelt)
    for node, levels in [] if refuse else factors:
        computed = not expressions.column_name(node) and formula.plan.reads(node)
        if computed and seen.any() and not any(map(formula.plan.is_transform, ast.walk(node))):
            values = formula.evaluated(node, frame[seen].reset_index(drop=True))
            seen[seen] = columns.level_codes(values, labels.index_of(levels), False) >= 0
    return frame, seen
