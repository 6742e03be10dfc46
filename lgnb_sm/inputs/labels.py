"""Finding a label among the levels of a fit, whether it comes as 3, 3.0 or "3"."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_TRUTHS = {"true": 1, "false": 0}


def index_of(values: Iterable[Hashable]) -> pd.Index:
    """Labels as an index, in which a tuple is one label."""
    return values if isinstance(values, pd.Index) else pd.Index(list(values), tupleize_cols=False)


def row_of_each(codes: Array) -> Array:
    """For each of the codes 0, 1, 2, ..., the last row that has it."""
    row = np.empty(codes.max() + 1, int)
    row[codes] = np.arange(codes.size)
    return row


def _meaning(label: Hashable) -> Hashable:
    """What the spellings of one label share: its number, or else its text without case."""
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    if isinstance(label, float | np.floating) and label.is_integer():
        return int(label)
    text = str(label).strip().casefold()
    if isinstance(label, str | datetime.date):
        text = text.removesuffix(" 00:00:00")
    return Decimal(text) if _NUMBER.fullmatch(text) else _TRUTHS.get(text, text)


def _differ_as_text(level: Hashable, label: Any) -> bool:
    """Two texts are one label only if they are equal: the codes "1.1" and "1.10" are not."""
    if isinstance(level, tuple):
        return any(map(_differ_as_text, level, label))
    return isinstance(level, str) and isinstance(label, str) and level != label


def matched(levels: pd.Index, values: Iterable[Hashable]) -> tuple[Array, dict[Hashable, Hashable]]:
    """Where each value is among the levels, or -1; and the level that each near miss resembles."""
    wanted = index_of(values)
    kinds = {levels.dtype.kind, wanted.dtype.kind}
    if len(kinds) == 1 or kinds.isdisjoint("iuf"):
        found = levels.get_indexer(wanted)
    else:  # pandas would compare large integers as floats
        found = np.full(len(wanted), -1)
    missed = np.flatnonzero(found < 0)
    if not missed.size or kinds in ({"i"}, {"u"}, {"f"}):
        return found, {}
    known, alike, near = levels.tolist(), dict[Hashable, list[int]](), {}
    for at, level in enumerate(known):
        alike.setdefault(_meaning(level), []).append(at)
    codes, distinct = pd.factorize(wanted[missed].to_numpy(object))
    places = np.full(len(distinct) + 1, -1)  # the last is for missing values
    for j, label in enumerate(distinct):
        similar = alike.get(_meaning(label), [])
        same = [at for at in similar if known[at] == label]
        same = same or [at for at in similar if not _differ_as_text(known[at], label)]
        if len(same) == 1:
            places[j] = same[0]
        elif similar:
            near[label] = known[similar[0]]
    found[missed] = places[codes]
    return found, near


def positions(levels: pd.Index, values: Iterable[Hashable]) -> Array:
    """Where each value is among the levels, or -1."""
    return matched(levels, values)[0]
