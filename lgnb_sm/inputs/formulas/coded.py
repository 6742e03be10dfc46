"""Build a design without expanding its factors: the engine sees one row of each cell."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks
from lgnb_sm._typing import Namespace
from lgnb_sm.designs import Dense, Design, Factor, Factored
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.cells import Levels
from lgnb_sm.inputs.formulas.engines import FormulaTerm
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.interpreter import Interpreter

_LEAST_COLUMNS, _LEAST_ENTRIES = 40, 200_000  # of a design
_LEAST_LEVELS = 5  # of a term
_MERGED_LEVELS = 256

#: Takes the positions of some terms, and some rows or None for all; gives their columns.
Builder = Callable[[list[int], Array | None], Array]


def pays(rows: int, columns: int) -> bool:
    """Whether a design is large enough to gain from codes."""
    return columns >= _LEAST_COLUMNS and rows * columns >= _LEAST_ENTRIES


def _factor(
    term: FormulaTerm,
    levels: Mapping[str, Levels],
    known: Interpreter,
    plan: Plan,
    extras: Namespace,
) -> Factor | None:
    """Each row's cell, and the product of the term's numbers. None if it is not of that form."""
    cells, values = None, None
    for code in term.codes:
        node = expressions.parse(plan.rewritten.get(code, code))
        if code in levels and levels[code].categorical:
            own = levels[code]
            codes = own.codes.astype(np.intp)
            cells = codes if cells is None else pd.factorize(cells * own.size + codes)[0]
        elif any(map(plan.is_transform, ast.walk(node))):
            return None
        elif np.ndim(found := known.run(node, extras)) == 1:
            values = np.asarray(found, float) * (1 if values is None else values)
        else:
            return None
    if cells is None or cells.min() < 0 or cells.max() > 2 * len(term.columns) + 100:
        return None
    return Factor(cells, int(cells.max()) + 1, values)


def _coding(factor: Factor, position: int, build: Builder) -> Sparse:
    """The term's columns in each cell, at a value of one."""
    rows, values = np.zeros(factor.size, int), factor.scaled(np.ones(factor.codes.size))
    for which in (slice(None), values != 0):
        rows[factor.codes[which]] = np.arange(values.size)[which]
    scale = np.where(values[rows] != 0, values[rows], 1)[:, None]
    pieces = [build([position], rows[span]) / scale[span] for span in blocks(rows.size, 1000)]
    return sparse.vstack([sparse.csr_array(piece) for piece in pieces], format="coo")


def _merged(coded: list[tuple[Factor, Sparse]]) -> list[tuple[Factor, Sparse]]:
    """Small factors as one, of all their combinations: that leaves fewer pairs to tabulate."""
    found: list[tuple[Factor, Sparse]] = []
    for b, coding in sorted(coded, key=lambda pair: (pair[0].values is not None, pair[0].size)):
        if found and b.values is None and found[-1][0].size * b.size <= _MERGED_LEVELS:
            a, earlier = found.pop()
            i, j = np.divmod(np.arange(a.size * b.size), b.size)
            b, coding = Factor(a.codes * b.size + b.codes, i.size), earlier[i] + coding[j]
        found.append((b, coding))
    return found


def design(
    terms: list[FormulaTerm],
    levels: Mapping[str, Levels],
    plan: Plan,
    frame: pd.DataFrame,
    extras: Namespace,
    build: Builder,
) -> Design:
    """The design, with each term of many levels kept as codes and the others written out."""
    known, width = Interpreter(plan, frame, {}), sum(len(term.columns) for term in terms)
    found = {
        j: factor
        for j, term in enumerate(terms)
        if len(term.columns) >= _LEAST_LEVELS
        and (factor := _factor(term, levels, known, plan, extras))
    }
    others = [j for j in range(len(terms)) if j not in found]
    at = [column for j in others for column in terms[j].columns]
    plain = (
        build(others, None)
        if any(terms[j].codes for j in others)
        else np.ones((len(frame), len(at)))
    )
    if not found:
        return Dense(plain)
    codings = [sparse.csr_array((np.ones(len(at)), (np.arange(len(at)), at)), (len(at), width))]
    coded = []
    for j, factor in found.items():
        own = _coding(factor, j, build)
        places = own.row, np.array(terms[j].columns)[own.col]
        coded.append((factor, sparse.csr_array((own.data, places), (factor.size, width))))
    factors, own = zip(*_merged(coded), strict=True)
    return Factored(Dense(plain), factors, sparse.vstack([*codings, *own], format="csr"))
