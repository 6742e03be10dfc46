"""New rows to predict for, built the way that the rows of the fit were."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects import options
from lgnb_sm.inputs.formulas import formula
from lgnb_sm.inputs.sample import Part, checked_vectors, design_from, total_offset
from lgnb_sm.regression.estimates import Rows


def _matrix(exog: Any, part: Part, role: str) -> Array:
    """A design given as numbers. A frame's columns are matched by name if the fit's had names."""
    if isinstance(exog, pd.DataFrame):
        named = exog.rename(columns=str)
        if set(part.names) <= set(named.columns):
            exog = named[part.names]
        elif part.labelled:
            absent = columns.examples(name for name in part.names if name not in named.columns)
            raise ValueError(f"{role} lacks the column(s) {absent}.")
    matrix = design_from(exog, role, None)[0]
    if np.ndim(exog) == 1 and len(part.names) > 1:
        matrix = matrix.T
    if matrix.shape[1] != len(part.names):
        raise ValueError(f"{role} has {matrix.shape[1]} columns, but the fit has {part.names}.")
    return matrix


def _matrices(model: Any, exog: Any, given: dict[str, Any], zero_role: str) -> list[Array]:
    parts = model.sample.parts
    designs = [_matrix(exog, parts[0], "exog")]
    if len(parts) == 1:
        return designs
    if zero_role in given:
        design = _matrix(given.pop(zero_role), parts[1], zero_role)
    elif model.sample.zero_design == "same":
        design = designs[0]
    elif model.sample.zero_design == "ones":
        design = np.ones((len(designs[0]), 1))
    else:
        raise ValueError(
            f"The zero part has its own covariates: pass their design as {zero_role}=."
        )
    if len(design) != len(designs[0]):
        raise ValueError(f"{zero_role} has {len(design)} rows, but exog has {len(designs[0])}.")
    return [*designs, design]


def _own_rows(model: Any, given: dict[str, Any]) -> Rows:
    """The rows of the fit, with another exposure or offset."""
    rows, sample = model.rows, model.sample
    if others := set(given) - {"exposure", "offset"}:
        raise ValueError(f"{others.pop()}= needs new rows: pass exog too.")
    index = pd.RangeIndex(len(rows)) if rows.index is None else rows.index
    frame = None if rows.index is None else pd.DataFrame(index=index)
    if (origin := sample.origin) and origin.frame is not None:
        frame = pd.DataFrame(index=index)
        for role, value in given.items():
            if isinstance(value, str):
                given[role] = columns.column_of(origin.frame, value, role)[origin.keep]
    series = {role: columns.aligned(value, role, index, frame) for role, value in given.items()}
    vectors = sample.vectors | checked_vectors(series, np.ones(len(rows), bool))
    return Rows(rows.designs, total_offset(vectors, len(rows)), rows.levels, rows.index)


def _companions(
    model: Any, given: dict[str, Any], index: pd.Index, frame: pd.DataFrame | None
) -> dict[str, pd.Series]:
    """Exposure, offset and labels: as passed, or from the columns that the fit used."""
    for role, source in model.sample.sources.items():
        if role in given or role == "freq_weights":
            continue
        if frame is None or source is None or not columns.has_column(frame, source):
            column = f"add the column {source!r} to the new rows, or " if source else ""
            hint = {
                "exposure": " Use exposure=1 for a rate.",
                "groups": " Any new label is a new group.",
            }
            raise ValueError(
                f"The model was fitted with {role}=, so a prediction needs it too: "
                f"{column}pass {role}=.{hint.get(role, '')}"
            )
        given[role] = source
    return {role: columns.aligned(value, role, index, frame) for role, value in given.items()}


def _rows_of_fit(model: Any, index: pd.Index, design: Array, offset: Array) -> bool:
    """Whether these rows have the same values as those of the fit with the same labels."""
    own = pd.RangeIndex(model.n_rows) if model.sample.index is None else model.sample.index
    if not (model.has_data and own.is_unique):
        return False
    at = own.get_indexer(index)
    rows, found = model.rows.take(at[at >= 0]), at >= 0
    same = np.array_equal(rows.designs[0], design[found]) and np.array_equal(
        rows.offset, offset[found]
    )
    return bool(found.any() and same)


def build(
    model: Any, exog: Any, transform: bool, options: Mapping[str, Any], zero_role: str
) -> Rows:
    given, parts = dict(options), model.sample.parts
    if exog is None:
        return _own_rows(model, given)
    by_formula = transform and parts[0].formula is not None
    if by_formula and isinstance(exog, np.ndarray) and exog.dtype.names is None:
        raise TypeError(
            "A formula fit predicts from a DataFrame. For a design, pass transform=False."
        )
    framed = by_formula or isinstance(exog, pd.DataFrame) or columns.is_polars(exog)
    frame = columns.as_frame(exog, lazy=by_formula) if framed else None
    if frame is not None and by_formula:
        names = dict.fromkeys(name for part in parts for name in part.formula.kinds)
        variables = {name: columns.column_of(frame, name, "the formula") for name in names}
        index, data = frame.index, {n: v.reset_index(drop=True) for n, v in variables.items()}
    else:
        designs = _matrices(model, exog if frame is None else frame, given, zero_role)
        index = pd.RangeIndex(len(designs[0])) if frame is None else frame.index
    series = _companions(model, given, index, frame)
    gaps = [values.isna().to_numpy() for values in series.values()]
    if by_formula:
        for name in set().union(*(part.formula.plan.direct for part in parts)):
            gaps.append(data[name].isna().to_numpy())
    else:
        gaps += [np.isnan(design).any(axis=1) for design in designs]
    complete = ~np.logical_or.reduce([np.zeros(len(index), bool), *gaps])
    if not by_formula:
        designs = [design[complete] for design in designs]
        for design, part in zip(designs, parts, strict=True):
            formula.check_finite(design, part.names)
    elif complete.any():
        rows = pd.DataFrame(data, pd.RangeIndex(len(index)), copy=False)
        rows = rows if complete.all() else rows[complete]
        designs = [part.formula.matrix(rows) for part in parts]
        if not (known := ~np.isnan(sum(design[:, 0] for design in designs))).all():
            designs = [design[known] for design in designs]
            complete[np.flatnonzero(complete)] = known
    if not (count := int(complete.sum())):
        raise ValueError(
            "There is no complete row to predict for: check for missing values, values outside a "
            "term's bins, and empty cells of an interaction."
        )
    vectors = checked_vectors(series, complete)
    labels, offset = None if frame is None else index, total_offset(vectors, count)
    seen = bool(model.effects) and _rows_of_fit(model, index[complete], designs[0], offset)
    codes = [
        effect.locate(vectors.get(effect.role), index[complete], seen) for effect in model.effects
    ]
    return Rows(tuple(designs), offset, options.levels(model.effects, codes), labels, complete)
