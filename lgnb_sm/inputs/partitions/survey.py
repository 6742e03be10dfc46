"""One pass that counts the rows, and learns the formulas from a few that show every level.

Those few are gathered on a worker. Only the formulas come back.
"""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import cells
from lgnb_sm.inputs.formulas.derived import Derived, explained
from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.names import prepared
from lgnb_sm.inputs.formulas.side import Side
from lgnb_sm.inputs.partitions import learners
from lgnb_sm.inputs.partitions.parts import Parts
from lgnb_sm.inputs.partitions.reader import Chosen, Faults, Reader, joined

_SPREAD = 64  # rows that are taken whatever they show


class Survey(NamedTuple):
    """``suspects`` holds each formula's columns that empty cells may have made redundant."""

    used: int
    dropped: int
    gaps: Counter[str]
    faults: Faults
    rows: pd.DataFrame | None = None
    formulas: tuple[Formula, ...] = ()
    suspects: tuple[set[int], ...] = ()
    warned: tuple[str, ...] = ()


def _firsts(codes: Array) -> Array:
    return np.flatnonzero(~pd.Series(codes, copy=False).duplicated().to_numpy())


def _of_levels(reader: Reader, chosen: Chosen, j: int) -> list[Array]:
    """Among the rows used: one of each cell of each term, and the extremes of each transform."""
    side, terms, found = chosen.sides[j], reader.factors[j], []
    codes = list(dict.fromkeys(code for term in terms for code in term))
    rows = chosen.data if chosen.keep.all() else chosen.data[chosen.keep]
    bare = [name for name in side.plan.direct if reader.how[name] == {"bare"}]
    text = [n for n in bare if isinstance(columns.column_of(rows, n, "").dtype, pd.StringDtype)]
    table = reader.table(rows, side.plan.direct - set(text))
    for name in text:
        table[name] = pd.Categorical(columns.column_of(rows, name, ""))
    crossed = [code for term in terms if len(term) > 1 for code in term]
    watched = [code for code in codes if code in crossed or code.strip("`") not in bare]
    with explained(" + ".join(codes)):
        levels = cells.levels(side.plan, [*terms, watched * 2], *side.inputs(table))
    for term in terms:
        if own := [levels[code] for code in term if code in levels]:
            cell = own[0].codes
            for factor in own[1:]:
                cell = pd.factorize(cell.astype(np.intp) * factor.size + factor.codes)[0]
            # One more than the limit is enough for the error.
            found += [_firsts(c)[: cells.MAX_COLUMNS + 1] for c in (cell, *(f.codes for f in own))]
    for code in codes:
        for call in learners.transforms(side.plan, code):
            x = learners.argument(reader, chosen, j, call, code)
            found.append(np.array([x.argmin(), x.argmax()]))
    return found


@one_at_a_time()
def _representative_rows(reader: Reader, chosen: Chosen) -> pd.DataFrame:
    """The rows of a partition that the formulas can learn their shape from."""
    used, data = np.flatnonzero(chosen.keep), chosen.data
    found = [used[evenly_spaced(used.size, _SPREAD)]]
    for j in range(1, len(chosen.sides) if used.size else 0):
        found += [used[rows] for rows in _of_levels(reader, chosen, j)]

    read = {name for side in chosen.sides for name in side.plan.piece_inputs}
    for _, series in reader.table(data, read).items():
        gaps = series.isna().to_numpy()
        found.append(np.clip(gaps.argmax() + np.arange(-1, 2), 0, gaps.size - 1))
        if series.dtype == "category":
            found.append(_firsts(series.cat.codes.to_numpy()))
        elif series.dtype.kind in "if" and not gaps.all():
            found.append(np.array([series.argmin(), series.argmax()]))
    return data.iloc[np.unique(np.concatenate(found))]


def _of_partition(reader: Reader, data: pd.DataFrame) -> Survey:
    if (chosen := reader.choose(data)) is None:
        return Survey(0, 0, Counter(), {}, data.iloc[:0].copy())
    rows = _representative_rows(reader, chosen)
    return Survey(int(chosen.keep.sum()), chosen.dropped, chosen.gaps, chosen.faults, rows)


def _common_type(a: pd.Series, b: pd.Series) -> pd.CategoricalDtype:
    """Levels keep an order that the partitions share. Otherwise they are sorted, as by pandas."""
    first, second = a.cat.categories, b.cat.categories
    if first.empty or second.empty or first.equals(second):
        return b.dtype if first.empty else a.dtype
    if a.cat.ordered or b.cat.ordered:
        raise ValueError(
            f"The partitions disagree on the ordered levels of {a.name!r}. Give them all, as in "
            f"data[{a.name!r}].cat.set_categories([...])."
        )
    return pd.CategoricalDtype(pd.Categorical(first.append(second)).categories)


def _stacked(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """The rows of both, with the levels of both."""
    a, b = a.copy(), b.copy()
    for name in a.select_dtypes("category").columns.intersection(
        b.select_dtypes("category").columns
    ):
        common = _common_type(a[name], b[name])
        for rows in a, b:
            # astype would ignore a new order of unordered levels.
            rows[name] = rows[name].cat.set_categories(common.categories, common.ordered)
    return pd.concat([rows for rows in (a, b) if len(rows)] or [a])


def _merged(reader: Reader, a: Survey, b: Survey) -> Survey:
    """The survey of two sets of partitions. Its rows are thinned again if they have grown."""
    assert a.rows is not None and b.rows is not None
    with one_at_a_time():
        rows = _stacked(a.rows, b.rows)
    if len(rows) > 2 * max(len(a.rows), len(b.rows), 1000) - 1000 and (
        chosen := reader.choose(rows)
    ):
        rows = _representative_rows(reader, chosen)
    gaps = Counter({name: a.gaps[name] + b.gaps[name] for name in [*a.gaps, *b.gaps]})
    return Survey(a.used + b.used, a.dropped + b.dropped, gaps, joined(a.faults, b.faults), rows)


@one_at_a_time()
def _learned(reader: Reader, texts: list[str], found: Survey) -> Survey:
    """The survey with the formulas that its rows teach, and without those rows."""
    if not found.used or (chosen := reader.choose(found.rows)) is None:
        return found._replace(rows=None)

    def table(data: pd.DataFrame, names: set[str]) -> pd.DataFrame:
        taken = {
            name: columns.around_gaps(series, partial(prepared, how=reader.how[name]))
            for name, series in reader.table(data, names).items()
        }
        return pd.DataFrame(taken, pd.RangeIndex(len(data)))

    formulas, suspects = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for j, plan in enumerate(reader.plans()):
            read = plan.piece_inputs
            derived, pieces = Derived.learn(plan, table(chosen.data, read), reader.statistics)
            learners.check_learned(plan, derived, reader.statistics)
            if not j:
                continue
            if not chosen.keep.any():
                raise learners.refusal(texts[j - 1].strip())
            side = Side(plan, derived, pieces, chosen.keep)
            frame = table(chosen.data[chosen.keep], read | plan.direct)
            levels = cells.levels(plan, reader.factors[j], *side.inputs(frame))
            for code in (code for code in levels if levels[code].size > cells.MAX_COLUMNS):
                raise ValueError(
                    f"The factor {code!r} has more than {cells.MAX_COLUMNS:,} levels, which is the "
                    "limit on a design's columns. Remove it, merge levels, or cluster by it."
                )
            engine = ENGINES[reader.engine]
            made = Formula.learn(texts[j - 1], engine, frame, reader.namespace, side, True)[0]
            formulas.append(replace(made, _spec=None))
            suspects.append(cells.suspects(made.terms, levels))
    warned = dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)
    return found._replace(
        rows=None, formulas=tuple(formulas), suspects=tuple(suspects), warned=tuple(warned)
    )


def survey(reader: Reader, texts: list[str], frames: Parts[pd.DataFrame]) -> Survey:
    """Count the rows of all the partitions, and learn the right-hand sides ``texts``."""
    gathered = frames.map(partial(_of_partition, reader)).folded(partial(_merged, reader))
    return gathered.map(partial(_learned, reader, texts)).fetch()
