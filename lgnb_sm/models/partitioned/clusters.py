"""Clusters that may span partitions. Their totals meet in a shuffle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.inference.scores import ScoresOf
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.partitions.parts import Parts
from lgnb_sm.inputs.partitions.reader import Reader
from lgnb_sm.inputs.partitions.source import Source, partitions, with_column
from lgnb_sm.models.partitioned.likelihood import Partitioned, Recipe

_ROLE = "cluster groups"


def _text(label: Any) -> str:
    """Equal for equal labels, whichever type their partition gives them."""
    if isinstance(label, float | np.floating) and not float(label).is_integer():
        return repr(float(label))
    if isinstance(label, int | float | np.integer | np.floating | np.bool_):
        return str(int(label))
    return repr(str(label))


def _keys(rows: pd.DataFrame, names: Sequence[str]) -> tuple[Array, Array]:
    """Each row's cluster among those of its partition, and a key for each of those."""
    codes, keys = np.zeros(len(rows), np.intp), np.array([""], object)
    for name in names:
        own, labels = pd.factorize(columns.column_of(rows, name, _ROLE))
        codes, pairs = pd.factorize(codes * len(labels) + own)
        texts = np.array([_text(label) + "," for label in labels], object)
        keys = keys[pairs // len(labels)] + texts[pairs % len(labels)]
    return codes, keys


def _regrouped(tables: Parts, width: int) -> Parts:
    """Tables of a key and some sums, with all that have a key in the same one."""
    meta = pd.DataFrame(
        {"key": pd.Series(dtype="string")} | {str(j): np.empty(0) for j in range(width)}
    )
    return Parts(tables.as_frame(meta).shuffle("key", shuffle_method="tasks").to_delayed())


def _table(keys: Array, sums: Array) -> pd.DataFrame:
    table = pd.DataFrame(sums, columns=list(map(str, range(sums.shape[1]))))
    table.insert(0, "key", pd.array(keys, "string"))
    return table


def _labels_in(reader: Reader, name: str, data: pd.DataFrame) -> pd.DataFrame | None:
    if (found := reader.used(data)) is None:
        return None
    keys = _keys(found[1], [name])[1]
    return _table(keys, np.empty((keys.size, 0)))


def _absent(reader: Reader, names: Sequence[str], data: pd.DataFrame) -> tuple[int]:
    found = reader.used(data)
    return (sum(columns.column_of(found[1], n, _ROLE).isna().sum() for n in names) if found else 0,)


def labelled(source: Source, groups: Any) -> tuple[Source, Parts, list[str]]:
    """The source without the rows that lack a cluster, and the frames and columns of the labels."""
    if columns.is_dask(groups) and hasattr(groups, "columns") and groups.ndim == 2:
        groups = [groups[name] for name in groups.columns]
    several = isinstance(groups, list | tuple) and all(
        isinstance(way, str) or columns.is_dask(way) for way in groups
    )
    request, names = source.request, []
    for way in groups if several else [groups]:
        frame, name = with_column(request.frame, way, _ROLE)
        request = replace(request, frame=frame)
        names.append(name)
    frames = partitions(request.frame, [*request.reader.needs, *names])
    if frames.total(partial(_absent, source.reader, names))[0]:
        required = (*request.reader.required, *names)
        source = replace(request, reader=replace(request.reader, required=required)).read()
    return source, frames, names


def _totals(
    reader: Reader, recipe: Recipe, scores_of: ScoresOf, names: Sequence[str], data: pd.DataFrame
) -> pd.DataFrame | None:
    """Each cluster's total score within one partition."""
    if (found := reader.used(data)) is None or (piece := reader.piece(data)) is None:
        return None
    codes, keys = _keys(found[1], names)
    return _table(keys, scores_of(recipe(piece)).totals(codes))


def _squares(table: pd.DataFrame) -> tuple[Array, int]:
    """Σ_g t_g t_g' over the clusters in a table, and their number."""
    totals = table.groupby("key", sort=False).sum().to_numpy(float)
    return totals.T @ totals, len(totals)


class Shuffled:
    """The ``Clusters`` in the columns ``names`` of some frames."""

    def __init__(self, likelihood: Partitioned, frames: Parts, names: list[str]) -> None:
        self.likelihood, self.frames, self.names = likelihood, frames, names
        self.codes: list[Array] = []
        self.counts: list[int] = []
        for name in names:
            labels = frames.map(partial(_labels_in, likelihood.source.reader, name))
            self.counts.append(_regrouped(labels, 0).total(lambda table: table["key"].nunique()))

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        own, names = self.likelihood, [self.names[way] for way in ways]
        tables = self.frames.map(partial(_totals, own.source.reader, own.recipe, scores_of, names))
        return _regrouped(tables, own.k_params).total(_squares)
