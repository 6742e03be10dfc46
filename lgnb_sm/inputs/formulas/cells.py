"""The levels of a formula's factors: how many columns they need, and which cells are empty."""

from __future__ import annotations

import ast
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Namespace, Saved
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Design
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.engines import FormulaTerm
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.interpreter import Interpreter

#: The most columns that a design may have.
MAX_COLUMNS = 5000


class Levels(NamedTuple):
    """Each row's level of a factor. A column of 0 and 1 has cells, but is not ``categorical``."""

    codes: Array
    size: int
    categorical: bool


def levels(
    plan: Plan, terms: list[list[str]], frame: pd.DataFrame, extras: Namespace
) -> dict[str, Levels]:
    """The levels of each factor that has any."""
    found, crossed = {}, {code for term in terms if len(term) > 1 for code in term}
    known = Interpreter(plan, frame, {})
    for code in dict.fromkeys(code for term in terms for code in term):
        node, coded = expressions.parse(plan.rewritten.get(code, code)), False
        match node:
            case ast.Call(ast.Name("C"), [inner, *_]):
                node, coded = inner, True
        bare = expressions.column_name(node) is not None
        if not (bare or coded or code in crossed) or any(map(plan.is_transform, ast.walk(node))):
            continue
        values = known.run(node, extras)
        if np.shape(values) != (len(frame),):
            continue
        values = pd.Series(values, copy=False)
        categorical = coded or values.dtype.kind not in "iuf"
        if values.dtype == "category":
            found[code] = Levels(values.cat.codes.to_numpy(), len(values.cat.categories), True)
        elif not categorical:
            if (
                code in crossed
                and ((ones := values.to_numpy() == 1) | (values.to_numpy() == 0)).all()
            ):
                found[code] = Levels(ones.view(np.int8), 2, False)
        else:
            codes, labels = pd.factorize(values)
            found[code] = Levels(codes, len(labels), True)
    return found


def _width(terms: list[list[str]], counts: dict[str, int]) -> int:
    """The columns that these terms span, with one for each factor that is a number."""
    blocks: set[frozenset[str]] = set()
    for term in terms:
        factors = [code for code in term if counts.get(code, 1) > 1]
        if (cells := math.prod(counts[code] for code in factors)) > MAX_COLUMNS:
            return cells
        for size in range(len(factors) + 1):
            blocks |= {frozenset(term) - set(out) for out in itertools.combinations(factors, size)}
    return sum(math.prod(max(counts.get(code, 2) - 1, 1) for code in block) for block in blocks)


def check_width(terms: list[list[str]], found: dict[str, Levels], rows: int) -> int:
    """About how wide a design is; an error if it is too wide to build."""
    counts = {code: factor.size for code, factor in found.items() if factor.categorical}
    if (whole := _width(terms, counts)) > MAX_COLUMNS:
        fault = f"{whole:,} columns, and the limit is {MAX_COLUMNS:,}"
    elif counts and (width := _width([t for t in terms if len(t) == 1], counts)) > rows:
        # Interactions are not counted against the rows, as their empty cells are left out.
        fault = f"{width:,} coefficients but only {rows:,} row(s)"
    else:
        return whole
    widest = max(terms, key=lambda term: math.prod(counts.get(code, 1) for code in term))
    causes = [f"{code!r} has {counts[code]:,} levels" for code in widest if code in counts]
    cause = f": the factor {' and '.join(causes)}" if causes else ""
    raise ValueError(
        f"The design would have {fault}{cause}. Remove terms, or merge levels. If a column "
        "identifies groups, absorb it, as in 'y ~ x | g', or give it a random "
        "intercept: (1 | g) or groups=."
    )


def _has_empty_cell(factors: list[Levels]) -> bool:
    """Whether some combination of the levels of two or more factors has no row."""
    if len(factors) < 2:
        return False
    shape = [factor.size for factor in factors]
    if (cells := math.prod(shape)) > len(factors[0].codes):
        return True
    for rows in (slice(20_000), slice(None)):  # the first rows usually fill every cell
        at = np.ravel_multi_index([factor.codes[rows] for factor in factors], shape, mode="clip")
        if np.bincount(at, minlength=cells).all():
            return False
    return True


def suspects(terms: list[FormulaTerm], found: dict[str, Levels]) -> set[int]:
    """The columns of the terms that have empty cells."""
    return {
        j
        for term in terms
        if _has_empty_cell([found[code] for code in term.codes if code in found])
        for j in term.columns
    }


def left_out(design: Design, names: list[str], suspects: set[int]) -> dict[str, Any] | None:
    """The columns that empty cells make redundant, and how they follow from the others."""
    if not suspects:
        return None
    at, relation = design.redundant()
    if not at or not suspects.issuperset(at):
        return None
    listed = columns.examples((names[j] for j in at), 20)
    warn(
        f"An interaction has empty cells, so the column(s) {listed} cannot be estimated and are "
        "left out. There is no prediction for an empty cell."
    )
    return {"columns": at, "relation": relation}


def estimable(design: Design, omitted: Saved) -> tuple[Design, Array]:
    """A full design without the columns left out, and which rows are in no empty cell."""
    kept = np.delete(np.arange(design.width), omitted["columns"])
    outside = np.zeros(len(design), bool)
    rest = design.selected(kept)
    for column, relation in zip(omitted["columns"], omitted["relation"].T, strict=True):
        own, used = design.columns([column])[:, 0], np.flatnonzero(relation)
        others = rest.columns(used)
        size = np.abs(own) + np.abs(others) @ np.abs(relation[used])
        outside |= np.abs(own - others @ relation[used]) > 1e-7 * size
    return rest, ~outside
