"""Adapters for stargazer and marginaleffects. Neither package is imported until it is used."""

from __future__ import annotations

import importlib
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._typing import ArrayLike, FrameLike
from lgnb_sm.results.fitted import Fitted


def teach_stargazer(wrapper: type) -> None:
    """If stargazer is loaded, have it print no stars where there is no p-value."""
    known = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", None)
    stock = getattr(
        sys.modules.get("stargazer.translators.statsmodels"), "extract_model_data", None
    )
    if known is None or stock is None or wrapper in known:
        return

    def extract(results: Fitted) -> dict[str, object]:
        data = stock(results)
        data["p_values"] = data["p_values"].astype(object).where(data["p_values"].notna(), None)
        return data

    known[wrapper] = extract


def for_marginaleffects(wrapped: object, results: Fitted) -> object:
    """See ``to_marginaleffects`` of the results."""
    model, sample = results.model, results.model.sample
    results._require("to_marginaleffects()")
    model.require_data()
    roles = [role for role in ("exposure", "offset") if role in sample.sources]
    if sample.frame is None or not all(map(sample.sources.get, roles)):
        raise ValueError(
            "marginaleffects needs a formula fit, and any exposure or offset as the name of a "
            "column. Use get_margeff()."
        )
    polars = importlib.import_module("polars")
    stock: Any = importlib.import_module("marginaleffects.statsmodels").ModelStatsmodels
    variables = list(dict.fromkeys(name for formula in sample.formulas for name in formula.kinds))
    columns = {sample.response: sample.y} | {name: sample.frame[name] for name in variables}
    columns |= {str(sample.sources[role]): sample.vectors[role] for role in roles}
    frame = pd.DataFrame({name: pd.Series(v).array for name, v in columns.items()})
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(["object", "string"]), "category"))

    class Adapter(stock):
        def get_exog(self, newdata: pd.DataFrame) -> FrameLike:
            return newdata

        def get_predict(self, params: ArrayLike, newdata: pd.DataFrame) -> FrameLike:
            point = replace(results._point, params=np.asarray(params, float)[None])
            rows = model.rows_for(newdata, True, {})
            rowid = np.arange(len(newdata), dtype=np.int32)
            return polars.DataFrame({"rowid": rowid, "estimate": rows.filled(point.mean(rows))})

        def find_predictors(self) -> list[str]:
            return variables

    made = Adapter(wrapped)
    made.vault.modeldata = importlib.import_module("marginaleffects.utils").ingest(frame)
    made.vault.variable_names = list(frame.columns)
    made.vault.formula = "~ " + " + ".join(frame.columns)
    made.validation()  # it notes the type of each variable in that formula
    return made
