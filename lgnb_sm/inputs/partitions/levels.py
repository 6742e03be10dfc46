"""The levels of absorbed factors, from all partitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.absorbed import Absorb, AbsorbedFactor, emptied
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.inputs.partitions.parts import Parts
from lgnb_sm.inputs.partitions.reader import Reader


def _summed(table: pd.DataFrame) -> pd.DataFrame:
    """A table of labels, and then of a number of rows and a total count, with no labels twice."""
    keys = list(table.columns[:-2])
    return table.groupby(keys, sort=False, observed=True, as_index=False).sum()


def _totals(
    reader: Reader, factors: Sequence[Absorb], data: pd.DataFrame
) -> list[pd.DataFrame] | None:
    """For each factor, its levels in one partition with their rows and their positive counts."""
    if (found := reader.used(data)) is None or (piece := reader.piece(data)) is None:
        return None
    # Bad values are reported by a later pass.
    positive = piece.y > 0 if piece.y.size else True
    tables = []
    for factor in factors:
        keys = [columns.column_of(found[1], name, "the effects") for name in factor.needs]
        labels = {j: columns.plain(key).to_numpy() for j, key in enumerate(keys)}
        tables.append(_summed(pd.DataFrame(labels).assign(rows=1, positive=positive)))
    return tables


def _joined(a: list[pd.DataFrame], b: list[pd.DataFrame]) -> list[pd.DataFrame]:
    return [_summed(pd.concat(pair)) for pair in zip(a, b, strict=True)]


def learned(
    reader: Reader, factors: Sequence[Absorb], frames: Parts[pd.DataFrame]
) -> tuple[Reader, list[str]]:
    """The reader that knows the levels, and skips those with only zeros; and a note on these."""
    if not factors or not (tables := frames.total(partial(_totals, reader, factors), _joined)):
        return reader, []
    if not tables[0]["positive"].any():  # the survey refuses such a response
        return reader, []
    found, counts = [], []
    for factor, table in zip(factors, tables, strict=True):
        kept = table[table["positive"] > 0]
        labels = levels_of([kept[j].rename(name) for j, name in enumerate(factor.needs)])[1]
        found.append(
            AbsorbedFactor(
                name=factor.name, labels=labels, codes=np.empty(0, int), needs=factor.needs
            )
        )
        counts.append(len(table) - len(kept))
    reader, notes = replace(reader, absorbed=tuple(found)), []
    if any(counts):
        left = frames.total(lambda data: (len(own[1]) if (own := reader.used(data)) else 0,))[0]
        notes = emptied(factors, counts, int(tables[0]["rows"].sum()) - left)
    return reader, notes
