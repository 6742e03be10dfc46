"""Clusters that may span partitions. Their totals meet in a shuffle."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.inference.scores import ScoresOf, singletons
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.partitions.parts import Parts
from lgnb_sm.inputs.partitions.reader import Reader
from lgnb_sm.inputs.partitions.source import Source, partitions, with_column
from lgnb_sm.models.partitioned.likelihood import Partitioned, Recipe

_ROLE = "cluster groups"


def _text(label: Hashable) -> str:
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


def _regrouped(tables: Parts[pd.DataFrame], width: int) -> Parts[pd.DataFrame]:
    """Tables of a key and some sums, with all that have a key in the same one."""
    meta = pd.DataFrame(
        {"key": pd.Series(dtype="string")} | {str(j): np.empty(0) for j in range(width)}
    )
    return Parts(tables.as_frame(meta).shuffle("key", shuffle_method="tasks").to_delayed())


def _table(keys: Array, sums: Array) -> pd.DataFrame:
    table = pd.DataFrame(sums, columns=list(map(str, range(sums.shape[1]))))
    table.insert(0, "key", pd.array(keys, "string"))
    return table


def _counted(reader: Reader, singleton_levels: Sequence[Array], rows: pd.DataFrame) -> Array:
    """The rows that are in no level of singletons alone."""
    marks = [own[codes] for own, codes in zip(singleton_levels, reader.codes(rows), strict=True)]
    return columns.in_none(marks, len(rows))


def _labels_in(
    reader: Reader, singleton_levels: Sequence[Array], name: str, data: pd.DataFrame
) -> pd.DataFrame | None:
    """A table of the keys of the clusters that one partition has, singletons aside."""
    if (found := reader.used(data)) is None:
        return None
    codes, keys = _keys(found[1], [name])
    keys = keys[np.unique(codes[_counted(reader, singleton_levels, found[1])])]
    return _table(keys, np.empty((keys.size, 0)))


def _extremes(
    reader: Reader, singleton_levels: Sequence[Array], name: str, data: pd.DataFrame
) -> list[Array] | None:
    """For each factor, (2, level): the least hash of a level's clusters, and of minus those."""
    if (found := reader.used(data)) is None:
        return None
    (codes, keys), rows = _keys(found[1], [name]), _counted(reader, singleton_levels, found[1])
    hashes = (pd.util.hash_array(keys) >> np.uint64(11)).astype(float)[codes[rows]]
    ends = [np.full((2, own.size), np.inf) for own in singleton_levels]
    for (low, high), levels in zip(ends, reader.codes(found[1]), strict=True):
        np.minimum.at(low, levels[rows], hashes)
        np.minimum.at(high, levels[rows], -hashes)
    return ends


def _absent(reader: Reader, names: Sequence[str], data: pd.DataFrame) -> tuple[int]:
    found = reader.used(data)
    return (sum(columns.column_of(found[1], n, _ROLE).isna().sum() for n in names) if found else 0,)


def _joined(data: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """A key for each row's combination of some columns; None where any is missing."""
    present = data[list(names)].notna().all(axis=1).to_numpy()
    codes, keys = _keys(data[present], names)
    found = np.full(len(data), None)
    found[present] = keys[codes]
    return pd.Series(found, data.index, object)


def labelled(source: Source, groups: Any) -> tuple[Source, Parts[pd.DataFrame], list[str]]:
    """The source without the rows that lack a cluster, and the frames and columns of the labels."""
    if columns.is_dask(groups) and hasattr(groups, "columns") and groups.ndim == 2:
        groups = [groups[name] for name in groups.columns]
    several = isinstance(groups, list | tuple) and all(
        isinstance(way, str) or columns.is_dask(way) for way in groups
    )
    request, names = source.request, []
    for way in groups if several else [groups]:
        if isinstance(way, str) and "^" in way and way not in request.frame.columns:
            keys = [with_column(request.frame, own.strip(), _ROLE)[1] for own in way.split("^")]
            way = request.frame.map_partitions(_joined, keys, meta=(way, object))
        frame, name = with_column(request.frame, way, _ROLE)
        request = replace(request, frame=frame)
        names.append(name)
    frames = partitions(request.frame, [*request.reader.needs, *names])
    if frames.total(partial(_absent, source.reader, names))[0]:
        required = (*request.reader.required, *names)
        source = replace(request, reader=replace(request.reader, required=required)).read()
    return source, frames, names


def _totals(
    reader: Reader,
    singleton_levels: Sequence[Array],
    recipe: Recipe,
    scores_of: ScoresOf,
    names: Sequence[str],
    data: pd.DataFrame,
) -> pd.DataFrame | None:
    """Each cluster's total score within one partition."""
    if (found := reader.used(data)) is None or (piece := reader.piece(data)) is None:
        return None
    codes, keys = _keys(found[1], names)
    at = np.unique(codes[_counted(reader, singleton_levels, found[1])])
    return _table(keys[at], scores_of(recipe(piece)).totals(codes)[at])


def _squares(table: pd.DataFrame) -> tuple[Array, int]:
    """Σ_g t_g t_g' over the clusters in a table, and their number."""
    totals = table.groupby("key", sort=False).sum().to_numpy(float)
    return totals.T @ totals, len(totals)


class Shuffled:
    """The ``Clusters`` in the columns ``names`` of some frames."""

    def __init__(
        self, likelihood: Partitioned, frames: Parts[pd.DataFrame], names: list[str]
    ) -> None:
        self.likelihood, self.frames, self.names = likelihood, frames, names
        self.codes: list[Array] = []
        self.counts: list[int] = []
        #: The cells that are a singleton.
        self.alone = singletons(likelihood.cells.table) if likelihood.cells else None
        left = slice(None) if self.alone is None else ~self.alone
        self._singleton_levels = [
            np.bincount(t.codes[left], minlength=t.effect.size) == 0 for t in likelihood.terms
        ]
        for name in names:
            labels = frames.map(
                partial(_labels_in, likelihood.source.reader, self._singleton_levels, name)
            )
            self.counts.append(_regrouped(labels, 0).total(lambda table: table["key"].nunique()))

    def nested(self) -> list[bool]:
        """For each absorbed factor, whether each of its levels lies in one cluster of some way."""
        found = np.zeros(len(self._singleton_levels), bool)
        for name in self.names:
            extremes = partial(
                _extremes, self.likelihood.source.reader, self._singleton_levels, name
            )
            ends = self.frames.total(extremes, lambda a, b: list(map(np.minimum, a, b)))
            found |= [(low >= -high).all() for low, high in ends]
        return found.tolist()

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        """Σ_g t_g t_g' over the clusters that these ways make together, and their number."""
        own, names = self.likelihood, [self.names[way] for way in ways]
        tables = self.frames.map(
            partial(
                _totals, own.source.reader, self._singleton_levels, own.recipe, scores_of, names
            )
        )
        return _regrouped(tables, own.k_params + bool(own.terms)).total(_squares)
