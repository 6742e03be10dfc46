"""Spatial weights in any of their forms, and the area of each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import ColumnLike, MatrixLike
from lgnb_sm.effects.areas import Conditional, Simultaneous, balanced
from lgnb_sm.effects.base import Effect
from lgnb_sm.effects.intrinsic import Convolution, Intrinsic, Structure
from lgnb_sm.inference.algebra import sum_to_zero
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.labels import index_of, positions
from lgnb_sm.priors import HALF_T, Gamma, Priors

#: A matrix, an edge list or a dict of neighbours. libpysal's ``W`` and ``Graph`` serve too.
WeightsLike: TypeAlias = MatrixLike | Sparse | Mapping[Hashable, Iterable[Hashable]]


@dataclass(frozen=True, eq=False)
class Spatial(ABC):
    """A spatial effect on the log-mean.

    Parameters
    ----------
    weights
        An array or SciPy sparse matrix in row order; a square DataFrame with labels; an edge
        list, of two columns of labels and perhaps one of weights; a dict of neighbours; or a
        libpysal ``W`` or ``Graph``.
    area : str, Series or array_like, optional
        Each row's label in ``weights``. Several rows may share an area.
    """

    weights: WeightsLike
    area: ColumnLike | None = None

    def checked(self, matrix: Sparse, labels: pd.Index) -> Sparse:
        """The weights in the form that this effect needs."""
        return matrix

    @staticmethod
    @abstractmethod
    def effect(weights: Sparse, priors: Priors) -> Effect:
        """The mathematics of the effect on this map."""


class CAR(Spatial):
    """A conditional autoregression, with precision ``tau * (D - rho * W)``.

    ``D`` holds the row sums of ``W``, which must be symmetric or row-standardised from a
    symmetric matrix. :class:`Spatial` describes the arguments.
    """

    def checked(self, matrix: Sparse, labels: pd.Index) -> Sparse:
        return symmetric(matrix, labels, "CAR")

    @staticmethod
    def effect(weights: Sparse, priors: Priors) -> Effect:
        """Only ``tau`` times W matters, so the default prior follows weights of an extreme size."""
        size = weights.sum() / weights.shape[0]
        default = Gamma() if 0.1 <= size <= 1000 else Gamma(0.01, float(f"{0.01 * size:.2g}"))
        return Conditional(weights, priors.tau or default, priors.rho)


class SAR(Spatial):
    """A simultaneous autoregression: ``(I - rho * W / D) @ effects`` has precision ``tau``.

    :class:`Spatial` describes the arguments.
    """

    @staticmethod
    def effect(weights: Sparse, priors: Priors) -> Effect:
        return Simultaneous(weights, priors.tau or Gamma(), priors.rho)


class ICAR(Spatial):
    """An intrinsic autoregression, which sums to zero in each connected part of the map.

    Each part is scaled so that ``sd**2`` is the geometric mean of its areas' variances. An
    island's effect is independent, with that variance. ``W`` is as for :class:`CAR`.
    """

    def checked(self, matrix: Sparse, labels: pd.Index) -> Sparse:
        return symmetric(matrix, labels, "ICAR")

    @staticmethod
    def effect(weights: Sparse, priors: Priors) -> Effect:
        return Intrinsic(_scaled(weights, priors, "ICAR"), priors.tau or HALF_T)


class BYM2(Spatial):
    """An :class:`ICAR` effect plus an independent one, with the total variance ``sd**2``.

    ``phi`` is the spatial share of that variance. ``W`` is as for :class:`CAR`.
    """

    def checked(self, matrix: Sparse, labels: pd.Index) -> Sparse:
        return symmetric(matrix, labels, "BYM2")

    @staticmethod
    def effect(weights: Sparse, priors: Priors) -> Effect:
        return Convolution(_scaled(weights, priors, "BYM2"), priors.tau or HALF_T)


def _scaled(weights: Sparse, priors: Priors, name: str) -> Structure:
    """The scaled intrinsic structure of a map, for an effect that has no ``rho``."""
    if priors.rho is not None:
        raise ValueError(f"{name} has no rho. Leave it out of Priors, or use CAR.")
    return sum_to_zero.scaled(weights)


#: The spatial effects that a saved fit may name.
STRUCTURES: dict[str, type[Spatial]] = {"CAR": CAR, "SAR": SAR, "ICAR": ICAR, "BYM2": BYM2}


class Map(NamedTuple):
    """``labels`` is None for a bare matrix. An edge list cannot name islands, so it is ``open``."""

    matrix: Sparse
    labels: pd.Index | None = None
    open: bool = False


def _from_edges(edges: pd.DataFrame, labels: pd.Index | None = None) -> Map:
    """The map of an edge list. A pair that is listed in one direction only is mirrored."""
    if edges.shape[1] not in (2, 3) or edges.isna().any(axis=None):
        raise ValueError(
            f"W has shape {edges.shape}. It must be square, with the same labels on both axes, or "
            "an edge list of two columns of labels and perhaps one of weights, with none missing."
        )
    ends = [edges.iloc[:, j].tolist() for j in (0, 1)]
    known = labels
    for end in ends:
        named = index_of(end).unique()
        known = named if known is None else known.append(named[positions(known, named) < 0])
    assert known is not None
    i, j = (positions(known, end) for end in ends)
    values = (
        columns.numbers(edges.iloc[:, 2], "The edge weights")
        if edges.shape[1] > 2
        else np.ones(i.size)
    )
    i, j, values = np.r_[i, j], np.r_[j, i], np.r_[values, values]
    first = np.unique(i.astype(np.int64) * len(known) + j, return_index=True)[1]
    matrix = sparse.csr_array((values[first], (i[first], j[first])), (len(known),) * 2)
    return Map(matrix, known, open=labels is None)


def _from_frame(frame: pd.DataFrame) -> Map:
    """A square frame with the same labels on both axes, or else an edge list."""
    rows, names = frame.index.map(str), frame.columns.map(str)
    if frame.shape[0] != frame.shape[1] or (set(rows) != set(names) and len(frame) <= 3):
        return _from_edges(frame)
    if set(rows) != set(names) or rows.has_duplicates:
        odd = [*rows.symmetric_difference(names), *rows[rows.duplicated()]]
        raise ValueError(f"W needs each label once on each axis, which fails for {examples(odd)}.")
    return Map(sparse.csr_array(frame.to_numpy(float)[:, names.get_indexer(rows)]), frame.index)


def read(weights: Any) -> Map:
    """Weights in any of the forms that ``Spatial`` lists, as a sparse matrix with its labels."""
    if hasattr(weights, "id_order"):  # a libpysal W, which remembers its weights as first given
        given = weights.transformations["O"] if weights.transform == "R" else weights.weights
        labels = index_of(weights.id_order)
        pairs = [(a, b) for a in weights.id_order for b in weights.neighbors[a]]
        i, j = (labels.get_indexer(index_of(pair[end] for pair in pairs)) for end in (0, 1))
        values = [value for a in weights.id_order for value in given[a]]
        return Map(sparse.csr_array((values, (i, j)), (len(labels),) * 2, float), labels)
    if hasattr(weights, "unique_ids"):  # a libpysal Graph
        return Map(
            sparse.csr_array(weights.sparse, dtype=float, copy=True), index_of(weights.unique_ids)
        )
    if isinstance(weights, pd.DataFrame) or columns.is_polars(weights):
        return _from_frame(columns.as_frame(weights))
    if isinstance(weights, Mapping):
        pairs = [(area, other) for area, others in weights.items() for other in others]
        return _from_edges(pd.DataFrame(pairs, columns=[0, 1]), index_of(weights))
    if not sparse.issparse(weights):
        weights = weights if isinstance(weights, np.ndarray) else np.array(list(weights), object)
    if weights.ndim != 2:
        raise ValueError(
            f"W must be a square matrix or an edge list, not of shape {weights.shape}."
        )
    if not sparse.issparse(weights):
        if weights.shape[0] != weights.shape[1] or isinstance(weights[0, 0], str):
            return _from_edges(pd.DataFrame(weights).infer_objects())
        weights = weights.astype(float)
    if weights.shape[0] != weights.shape[1]:
        raise ValueError(f"W must be square, but has shape {weights.shape}.")
    return Map(sparse.csr_array(weights, dtype=float, copy=True))


def _by_label(given: Map, areas: pd.Series) -> Map:
    """The map on which every area of the data has a place."""
    seen, size = index_of(areas.dropna().unique()), given.matrix.shape[0]
    if given.labels is None:
        if (numbered := positions(pd.RangeIndex(size), seen) >= 0).all():
            return Map(given.matrix, pd.RangeIndex(size))
        if len(seen) == len(areas) == size:
            return Map(given.matrix, seen)
        raise ValueError(
            f"W has no labels, so area= must hold positions from 0 to {size - 1}, not "
            f"{examples(seen[~numbered])}. Pass W as a DataFrame with labels."
        )
    absent = seen[positions(given.labels, seen) < 0]
    if not given.open:
        if len(absent):
            raise ValueError(
                f"W does not have the area(s) {examples(absent)}. Check their spelling."
            )
        return given
    if len(unknown := given.labels[positions(seen, given.labels) < 0]):
        raise ValueError(
            f"The edge list names area(s) that are not in the data: {examples(unknown)}."
            + f" These are in the data but in no edge: {examples(absent)}." * bool(len(absent))
            + " Check the spelling. To keep an area without data on the map, give it a row with a "
            "missing count."
        )
    matrix = sparse.block_diag([given.matrix, sparse.csr_array((len(absent),) * 2)], "csr")
    order = positions(given.labels.append(absent), seen)
    return Map(sparse.csr_array(matrix)[order][:, order], seen)


def _implied_areas(given: Map, index: pd.Index, frame: pd.DataFrame | None) -> pd.Series | None:
    """Without ``area=``: the index, if that holds W's labels; None if rows go in order."""
    if given.labels is None:
        return None
    numbered = given.labels.isin(range(len(index))).all() or given.labels.dtype.kind == "i"
    if given.open:
        if numbered and not index.equals(pd.RangeIndex(len(index))):
            raise ValueError("An edge list of numbers needs area= unless the index is 0, 1, 2, ...")
        if not index.isin(given.labels).any():
            raise ValueError("Pass area= with the column that holds the edge list's labels.")
        return index.to_series()
    if given.labels.equals(index):
        return None
    if index.isin(given.labels).all() and not isinstance(index, pd.RangeIndex):
        if given.labels.equals(pd.RangeIndex(len(given.labels))):
            raise ValueError(
                "W is labelled 0, 1, 2, ... but the data's index is in another order. Pass "
                "area=df.index to match by label, or W as an array to match by position."
            )
        return index.to_series()
    for name, column in [] if frame is None else frame.items():
        if (
            column.isin(given.labels).all()
            and column.is_unique
            and list(column) != list(given.labels)
        ):
            raise ValueError(
                f"Column {name!r} has W's labels in another order. Pass area={name!r}."
            )
    return None


def place(
    weights: WeightsLike, areas: pd.Series | None, index: pd.Index, frame: pd.DataFrame | None
) -> tuple[Sparse, pd.Index, Array]:
    """The checked matrix, its labels, and the area of each of the caller's rows."""
    given = read(weights)
    areas = _implied_areas(given, index, frame) if areas is None else areas
    if areas is not None:
        matrix, labels, _ = _by_label(given, areas)
        codes = positions(labels, areas)
    else:
        matrix, codes = given.matrix, np.arange(len(index))
        if matrix.shape[0] != len(index):
            raise ValueError(
                f"W has {matrix.shape[0]} areas but the data have {len(index)} rows. Give W a row "
                "for each row of the data, incomplete ones too, or match labels with area=."
            )
        default = index if index.is_unique else pd.RangeIndex(len(index))
        labels = default if given.labels is None else given.labels
    assert labels is not None
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    faults = {
        "negative, infinite or missing weights": ~((entries.data > 0) & np.isfinite(entries.data)),
        "a non-zero diagonal, which makes an area its own neighbour,": entries.row == entries.col,
    }
    for fault, bad in faults.items():
        if bad.any():
            raise ValueError(f"W has {fault} for {examples(labels[np.unique(entries.row[bad])])}.")
    if not matrix.nnz:
        raise ValueError("No area in W has a neighbour. For independent effects, use groups=.")
    return matrix, labels, codes


def symmetric(matrix: Sparse, labels: pd.Index, name: str) -> Sparse:
    """The symmetric matrix that this effect needs, recovered if the rows were standardised."""
    sums = matrix.sum(axis=1)
    standardised = np.allclose(sums[sums > 0], 1, atol=1e-5)
    difference = matrix.sign() - matrix.sign().T
    if not difference.count_nonzero():
        matrix = balanced(matrix) if standardised else matrix
        difference = abs(matrix - matrix.T) > 1e-4 * matrix
    i, j = sparse.triu(difference).nonzero()
    if i.size:
        pairs = examples(zip(labels[i], labels[j], strict=True), 3)
        raise ValueError(
            f"{name} needs a symmetric W, but the weights between {pairs} "
            "differ by direction. Use (W + W.T) / 2, or SAR."
        )
    return (matrix + matrix.T) / 2
