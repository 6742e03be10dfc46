"""From a response and design matrices to the sample of a fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import MatrixLike
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inputs import columns, selection
from lgnb_sm.inputs.formulas.formula import check_finite
from lgnb_sm.inputs.sample import LeftOut, Origin, Part, Sample, likeness


def design_from(exog: Any, role: str, index: pd.Index | None) -> tuple[Array, list[str] | None]:
    """A matrix of floats in the order of ``index``, and its names if it has any."""
    if columns.is_polars(exog):
        exog, index = columns.as_frame(exog.to_frame() if exog.shape[1:] == () else exog), None
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(exog.name or "x1")
    if isinstance(exog, pd.DataFrame):
        if index is not None and not exog.index.equals(index):
            order = pd.Series(np.arange(len(exog)), index=exog.index)
            exog = exog.iloc[columns.aligned(order, role, index, exog).to_numpy()]
        names = list(map(str, exog.columns))
        if (exog.dtypes == np.float64).all():
            return exog.to_numpy(), names
        return np.column_stack([columns.numbers(part, role) for _, part in exog.items()]), names
    known = getattr(getattr(exog, "design_info", None), "column_names", None)
    matrix = exog.toarray() if hasattr(exog, "toarray") else np.asanyarray(exog)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{role} must be a matrix, but has shape {matrix.shape}.")
    matrix = matrix.reshape(len(matrix), -1)
    if matrix.dtype.kind not in "biuf" or isinstance(matrix, np.ma.MaskedArray):
        return design_from(pd.DataFrame(matrix), role, None)[0], known
    return np.asarray(matrix, float), known


def _default_names(matrix: Array) -> list[str]:
    """statsmodels' names: ``const`` for a constant column, and ``x1``, ``x2`` for the others."""
    alike = np.flatnonzero((matrix[:50] == matrix[0]).all(axis=0))
    constant = [j for j in alike if (matrix[:, j] == matrix[0, j]).all()][:1]
    names = [f"x{j + 1}" for j in range(matrix.shape[1] - len(constant))]
    for j in constant:
        names.insert(j, "const")
    return names


def from_arrays(
    endog: Any,
    exogs: Mapping[str, MatrixLike | None],
    options: Mapping[str, object],
    left_out: LeftOut | None = None,
) -> Sample:
    """Align a response and its designs. A design of None is an intercept alone."""
    first = next(iter(exogs.values()))
    labelled = [part for part in (endog, first) if isinstance(part, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(len(endog))
    frame = pd.DataFrame(index=index) if labelled else None
    if isinstance(first, pd.DataFrame) and first.index.equals(index):
        frame = first.copy(deep=False)
    series = columns.aligned(endog, "The response", index, frame)
    response = "y" if series.name is None else str(series.name)
    gaps: dict[Hashable, Array] = {response: series.isna().to_numpy()}
    matrices, parts, left_out = [], [], left_out or LeftOut()
    for role, exog in exogs.items():
        ones = np.ones((len(index), 1))
        matrix, names = design_from(
            ones if exog is None else exog, role, index if labelled else None
        )
        if len(matrix) != len(index):
            raise ValueError(f"{role} has {len(matrix)} rows, but the response has {len(index)}.")
        suspect = np.isnan(matrix @ np.ones(matrix.shape[1]))
        named = names is not None
        names = names or _default_names(matrix[~suspect] if 0 < suspect.mean() < 1 else matrix)
        if suspect.any():
            gaps |= {name: np.isnan(column) for name, column in zip(names, matrix.T, strict=True)}
        matrices.append(matrix)
        parts.append(Part(names, labelled=named))
    chosen = selection.Selection(index, frame, gaps, options, left_out.missing)
    designs: list[Design] = [Dense(matrix[chosen.rows]) for matrix in matrices]
    for j, design in enumerate(designs):
        check_finite(design, parts[j].names)
        parts[j] = parts[j]._replace(like=likeness(design, designs[0]) if j else "own")
    origin = Origin(
        index, frame, chosen.keep, left_out, partial(from_arrays, endog, exogs, options)
    )
    return Sample(
        response,
        selection.response(series[chosen.rows], response),
        designs,
        parts,
        chosen.vectors,
        chosen.sources,
        index[chosen.rows] if labelled or columns.is_polars(first) else None,
        chosen.dropped,
        origin=origin,
    )
