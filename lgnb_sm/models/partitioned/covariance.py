"""Robust covariances. Clusters may span partitions: their totals meet in a shuffle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.partitions.parts import Parts
from lgnb_sm.inputs.partitions.reader import Piece, Reader
from lgnb_sm.inputs.partitions.source import partitions, with_column
from lgnb_sm.models.fitting import point, sandwich, serial
from lgnb_sm.models.fitting.sandwich import Scores
from lgnb_sm.models.partitioned.likelihood import Local
from lgnb_sm.models.partitioned.model import PartitionedModel

_ROLE = "cluster groups"


class Clustering(NamedTuple):
    """The partitions of a frame with the ``column`` of labels, of which there are ``size``."""

    frames: Parts
    column: str
    size: int

    def max(self) -> int:
        """That of the codes which the clusters would have in memory."""
        return self.size - 1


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


@sandwich.clustered.register
def _clustered(model: PartitionedModel, groups: Any) -> tuple[PartitionedModel, list[Any]]:
    if columns.is_dask(groups) and hasattr(groups, "columns") and groups.ndim == 2:
        groups = [groups[name] for name in groups.columns]
    several = isinstance(groups, list | tuple) and all(
        isinstance(way, str) or columns.is_dask(way) for way in groups
    )
    request, names = model.source.request, []
    for way in groups if several else [groups]:
        frame, name = with_column(request.frame, way, _ROLE)
        request = replace(request, frame=frame)
        names.append(name)
    frames = partitions(request.frame, [*request.reader.needs, *names])
    if frames.total(partial(_absent, model.source.reader, names))[0]:
        required = (*request.reader.required, *names)
        request = replace(request, reader=replace(request.reader, required=required))
        model = model.reading(request.read())
    found = []
    for name in names:
        tables = _regrouped(frames.map(partial(_labels_in, model.source.reader, name)), 0)
        found.append(Clustering(frames, name, tables.total(lambda t: (t["key"].nunique(),))[0]))
    if not found or min(way.size for way in found) < 2:
        raise ValueError("The cluster groups have one level. Clustering needs many.")
    return model, found


def _scores(local: Local, x: Array, bread: Array, name: str, piece: Piece) -> tuple[Scores, Array]:
    """Those of one copy of each row, and the number of copies."""
    part, repeats = (
        local.likelihood(piece),
        piece.vectors.get("freq_weights", np.ones(piece.y.size)),
    )
    scores = Scores(part.designs, part.row_derivatives(x, order=1).gradient)
    return point.weighted_scores(part, x, scores, repeats, bread, name), repeats


def _totals(
    reader: Reader, scores_of: Any, names: Sequence[str], data: pd.DataFrame
) -> pd.DataFrame | None:
    if (found := reader.used(data)) is None:
        return None
    (scores, repeats), (codes, keys) = scores_of(reader.piece(data)), _keys(found[1], names)
    places, shape = (codes, np.arange(codes.size + 1)), (keys.size, codes.size)
    sums = [sparse.csc_array((slope * repeats, *places), shape) for slope in scores.slopes]
    parts = [design.summed_by(own) for design, own in zip(scores.designs, sums, strict=False)]
    return _table(keys, np.column_stack(parts + [own.sum(axis=1) for own in sums[len(parts) :]]))


def _squares(table: pd.DataFrame) -> tuple[Array, int]:
    totals = table.groupby("key", sort=False).sum().to_numpy(float)
    return totals.T @ totals, len(totals)


@point.meat.register
def _meat(
    model: PartitionedModel,
    method: str,
    found: Optimum,
    bread: Array,
    name: str,
    penalised: bool,
    k: int,
    clusters: Sequence[Any],
    panel: serial.Panel,
    keywords: Mapping[str, Any],
) -> Array:
    scores_of, n = partial(_scores, model.likelihood.local, found.x, bread, name), model.nobs
    if name != "cluster":

        def outer(piece: Piece) -> tuple[Array, int]:
            scores, repeats = scores_of(piece)
            return scores.outer(repeats), int(np.isnan(scores.slopes).any(axis=0).sum())

        total, lone = model.source.total(outer)
        point.refuse_lone_rows(name, lone)
        return total * (n / max(n - k, 1) if name == "HC1" else 1)
    total = np.zeros(bread.shape)
    for size in range(1, len(clusters) + 1):
        for ways in combinations([way.column for way in clusters], size):
            tables = clusters[0].frames.map(partial(_totals, model.source.reader, scores_of, ways))
            squares, count = _regrouped(tables, len(bread)).total(_squares)
            total += (-1) ** (size - 1) * sandwich.cluster_factor(count, n, k, keywords) * squares
    return total
