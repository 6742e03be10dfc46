"""An array, a frame or a sparse matrix of counts, with a mask, as a checked sparse table."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import MatrixLike
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.inputs import columns

_LARGEST_COUNT = 2.0**53


class CountTable(NamedTuple):
    """``held_out`` has an entry, even a zero, for each masked cell that holds a valid count."""

    table: SparseCounts
    held_out: Sparse
    index: pd.Index
    columns: pd.Index
    labelled: bool


def _from_frame(frame: pd.DataFrame, role: str) -> Sparse:
    """A frame's entries that are not zero, as a CSC array. One column is dense at a time."""
    rows, values = [], []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        found = columns.numbers(column.reset_index(drop=True), role)
        rows.append(np.flatnonzero(found))
        values.append(found[rows[-1]])
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), ends), frame.shape)


def _entries(data: Any, role: str) -> Sparse:
    """The entries that are not zero, as a new CSR array of floats. Missing ones are NaN."""
    if columns.is_dask(data):
        raise TypeError(f"factorize is not available with Dask. Call .compute() on {role}.")
    if not sparse.issparse(data) and not isinstance(data, pd.DataFrame):
        masked = isinstance(data, np.ma.MaskedArray)
        data = np.ma.filled(data.astype(float), np.nan) if masked else np.asarray(data)
    if data.ndim != 2 or 0 in data.shape:
        raise ValueError(f"{role} must be a table of rows and columns, not of shape {data.shape}.")
    if isinstance(data, np.ndarray) and data.dtype.kind not in "biuf":
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        data = _from_frame(data, role)
    if data.dtype.kind == "c":
        raise ValueError(f"{role} holds complex numbers. Use its real part.")
    matrix = sparse.csr_array(data, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _framed(data: Any) -> Any:
    return columns.as_frame(data) if columns.is_polars(data) or isinstance(data, dict) else data


def _reordered(
    frame: pd.DataFrame, labels: pd.Index, axis: int, role: str, of: str
) -> pd.DataFrame:
    """The frame with exactly these labels along an axis."""
    if (own := frame.axes[axis]).equals(labels):
        return frame
    kind, remedy = ("row", "column")[axis], "Pass .to_numpy() to match by position."
    if not (own.is_unique and labels.is_unique):
        raise ValueError(f"The {kind} labels of {role} repeat, and differ from {of}'s. {remedy}")
    if (absent := ~labels.isin(own)).any():
        raise ValueError(
            f"{role} lacks the {kind}(s) {columns.examples(labels[absent])} of {of}. {remedy}"
        )
    return frame.take(own.get_indexer(labels), axis=axis)


def _cells(matrix: Sparse) -> Array:
    """The place of each entry in the flattened table."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices


def _matrix(cells: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    """The inverse of ``_cells``, for places in order."""
    ends = np.searchsorted(cells, np.arange(shape[0] + 1, dtype=np.int64) * shape[1])
    return sparse.csr_array((values, cells % shape[1], ends), shape)


def _masked_cells(mask: MatrixLike | None, counts: object, shape: tuple[int, int]) -> Array:
    """The places in the flattened table, in order, at which the mask is True."""
    if mask is None:
        return np.empty(0, np.int64)
    if isinstance(mask, pd.DataFrame) and isinstance(counts, pd.DataFrame):
        for axis, labels in enumerate(counts.axes):
            mask = _reordered(mask, labels, axis, "mask", "the table")
    flags = _entries(mask, "mask")
    if flags.shape != shape:
        raise ValueError(f"mask has shape {flags.shape}, but the counts have shape {shape}.")
    if (flags.data != 1).any():
        raise ValueError("mask must hold only True, for the cells to leave out, and False.")
    return _cells(flags)


def _faults(y: Array) -> list[tuple[Array, str, str]]:
    """Each way in which a number is not a count: where, what it is, and the remedy."""
    fractional = np.abs(y - np.rint(y)) > 1e-9 + 1e-14 * np.abs(y)
    return [
        (y < 0, "negative", "If that is a code for missing, set it to NaN or mask it."),
        (y > _LARGEST_COUNT, "infinite or too large to be a count", "Correct or mask those cells."),
        (fractional, "fractional", "Pass raw counts: the row effects already allow for totals."),
    ]


def _refuse(bad: Array, where: Array, names: pd.Index, fault: str, remedy: str) -> None:
    """Name the first column at fault, and then the others."""
    if bad.any():
        first, *rest = np.unique(where[bad])
        others = f" Also check column(s) {columns.examples(names[rest])}." if rest else ""
        subject = f"Column {columns.examples(names[[first]])}"
        columns.refuse(bad & (where == first), subject, fault, remedy + others)


def read(
    counts: Any, mask: MatrixLike | None, known: pd.Index | None = None, by_name: bool = False
) -> CountTable:
    """The checked counts, with the cells that are masked or missing set apart.

    ``known`` holds the columns of a fit, which a frame is matched to if ``by_name``.
    """
    counts, mask = _framed(counts), _framed(mask)
    labelled = isinstance(counts, pd.DataFrame)
    if labelled and by_name and known is not None:
        if mask is not None and not isinstance(mask, pd.DataFrame):
            mask = _matrix(at := _masked_cells(mask, None, counts.shape), at >= 0, counts.shape)
            if not counts.columns.equals(known) and counts.columns.is_unique:
                mask = mask[:, counts.columns.get_indexer(known)]
        counts = _reordered(counts, known, 1, "counts", "the fitted table")
    matrix = _entries(counts, "counts")
    shape, cells, y = matrix.shape, _cells(matrix), matrix.data
    index, names = counts.axes if labelled else map(pd.RangeIndex, shape)
    if known is not None:
        if shape[1] != len(known):
            raise ValueError(f"The new rows have {shape[1]} columns, but the fit has {len(known)}.")
        names = known

    masked = _masked_cells(mask, counts, shape)
    left_out, valid = np.isin(cells, masked, assume_unique=True), ~np.isnan(y)
    hidden = np.union1d(masked, cells[~valid])
    for bad, fault, remedy in _faults(y):
        _refuse(bad & ~left_out, matrix.indices, names, fault, remedy)
        valid &= ~bad
    y = np.rint(y)
    kept, scored = valid & ~left_out & (y > 0), np.setdiff1d(masked, cells[~valid], True)
    values = np.zeros(scored.size)
    values[np.searchsorted(scored, cells[valid & left_out])] = y[valid & left_out]
    table = SparseCounts(
        _matrix(cells[kept], y[kept], shape), _matrix(hidden, np.ones(hidden.size), shape)
    )
    return CountTable(table, _matrix(scored, values, shape), index, names, labelled)


def check_rank(table: SparseCounts, rank: int) -> None:
    """Refuse a table that has nothing to factorize, or too little for this rank."""
    if not table.counts.nnz:
        fault = "all zeros, outside any mask" if table.observed else "all masked or missing"
        raise ValueError(f"The counts are {fault}, so there is nothing to factorize.")
    if (most := min(table.shape) - 1) < 1:
        raise ValueError(
            f"counts needs at least two rows and two columns, not shape {table.shape}."
        )
    if rank > most:
        raise ValueError(
            f"rank={rank} is too large for a table of {table.shape[0]} rows and {table.shape[1]} "
            f"columns. Beside the row and column effects it can hold a rank of at most {most}."
        )
