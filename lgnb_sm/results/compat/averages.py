"""A prediction averaged over rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import ArrayLike
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results import uncertainty
from lgnb_sm.results.fitted import Fitted


class AveragePrediction:
    """``predicted`` and ``se``, from the delta method or the posterior. Weights are relative.

    Limits are built as a single row's are: for a mean, on the log scale.
    """

    def __init__(
        self,
        results: Fitted,
        rows: Rows,
        which: str,
        counts: Array | None,
        weights: ArrayLike | None,
    ) -> None:
        if which == "var":
            results._require("get_prediction(which='var', average=True)")
        if not len(rows):
            raise ValueError("None of the rows has a prediction, so there is nothing to average.")
        shares = np.ones(len(rows)) if weights is None else _weights(weights, rows)
        cell = rows, uncertainty.within(shares / shares.sum())
        self._estimate = uncertainty.predicted(results, [cell], which, counts)
        self.predicted, self.se = self._estimate.value, self._estimate.se
        self._counts = counts

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._estimate.limits(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(table, self._counts, ["predicted", "se", "ci_lower", "ci_upper"])


def _weights(given: ArrayLike, rows: Rows) -> Array:
    """``agg_weights`` on the rows that have a prediction. A Series is matched by label."""
    if isinstance(given, pd.Series) and rows.index is not None:
        given = given if given.index.equals(rows.index) else given.reindex(rows.index)
    weights = np.asarray(given, float)
    if rows.complete is not None and weights.shape == rows.complete.shape:
        weights = weights[rows.complete]
    sound = weights.shape == (len(rows),) and np.all((weights >= 0) & (weights < np.inf))
    if not (sound and weights.any()):
        raise ValueError(
            "agg_weights needs a number for each row: none negative, and not all zero."
        )
    return weights
