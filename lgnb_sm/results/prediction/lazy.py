"""Predictions for the rows of a Dask DataFrame, which are made when they are computed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._private import dask_meta
from lgnb_sm._typing import DaskFrame
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.new_rows import NoCompleteRow
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.source import with_column
from lgnb_sm.regression.specification import Specification


def meta(frame: DaskFrame, counts: Array | None) -> pd.Series | pd.DataFrame:
    """Predictions for none of a frame's rows."""
    if counts is None:
        return pd.Series(index=dask_meta(frame).index, dtype=float)
    return pd.DataFrame(index=dask_meta(frame).index, columns=counts, dtype=float)


def _of_partition(
    data: pd.DataFrame, held: tuple[Any, ...], which: str, counts: Array | None, given: Any
) -> pd.Series | pd.DataFrame:
    """Predict for one partition, from a model that is rebuilt without its rows."""
    kind, distribution, sample, facts, fit = held
    # An engine's description of a design cannot travel, so only a copy may restore it.
    parts = [part._replace(formula=replace(part.formula)) for part in sample.parts]
    model = Specification.of(distribution, replace(sample, parts=parts), None, facts)
    try:
        rows = model.rows_for(data, True, given)
    except NoCompleteRow:
        if counts is None:
            return pd.Series(np.nan, data.index)
        return pd.DataFrame(np.nan, data.index, counts)
    return rows.labelled(kind(model, fit)._predict(rows, which, counts).T, counts)


def predict(
    results: Any,
    frame: DaskFrame,
    transform: bool,
    which: str,
    counts: Array | None,
    options: Mapping[str, Any],
) -> Any:
    """See ``CountResults.predict``."""
    model = results.model
    results._require("predict() for a Dask DataFrame")
    if not (transform and model.sample.formulas):
        raise unavailable("predict() without a formula", "Use map_partitions with predict.")
    plain, given = model.without_data(), {}
    for role, value in options.items():
        if role == "unseen":
            given[role] = value
        elif value is not None:
            frame, given[role] = with_column(frame, value, role)
    parts = [p._replace(formula=replace(p.formula, _spec=None)) for p in plain.sample.parts]
    kind = getattr(results, "_plain", type(results))
    held = kind, plain.distribution, replace(plain.sample, parts=parts), plain.facts, results._fit
    function = partial(_of_partition, held=held, which=which, counts=counts, given=given)
    if which != "var":
        results._quantity(which, counts)
    for formula in plain.sample.formulas:
        for name in formula.kinds:
            columns.column_of(dask_meta(frame), name, "the formula")
    function(dask_meta(frame))  # what is wrong with the options shows now
    return frame.map_partitions(function, meta=meta(frame, counts), enforce_metadata=False)
