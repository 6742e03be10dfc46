"""A prediction averaged over rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import slope_in
from lgnb_sm.results.prediction.quantities import check_level


class AveragePrediction:
    """``predicted`` and ``se``, from the delta method or the posterior. Weights are relative."""

    @quiet
    def __init__(
        self, results: Fitted, rows: Rows, which: str, counts: Array | None, weights: Any
    ) -> None:
        if results.model.absorbs or (which == "var" and results._fit.draws is not None):
            raise ValueError(
                "An average has no standard error with absorbed effects, or for a posterior's "
                "variance. Use predict().mean()."
            )
        shares = np.ones(len(rows)) if weights is None else _weights(weights, rows)
        shares = shares / shares.sum()
        function, (probe, deviations) = results._quantity(which, counts), results._probe(rows)
        sums = probe.each(rows, lambda span, v: function(span, v) @ shares[span])
        values = np.atleast_2d(np.asarray(sum(sums))).T
        variance = (deviations(values) ** 2).sum(axis=0)

        def slopes(predictor: int) -> Array:
            found = results._moments.average(rows, slope_in(function, predictor))
            return np.atleast_2d(found * shares)

        if (rest := results._effect_deviations(rows, slopes)).size:
            variance = variance + (rest**2).sum(axis=0)
        self.predicted = np.atleast_1d(results._predict(rows, which, counts) @ shares)
        self.se, self._counts = np.sqrt(variance), counts
        self._draws = None if results._fit.draws is None else values

    def conf_int(self, alpha: float = 0.05) -> Array:
        check_level(alpha)
        levels = [alpha / 2, 1 - alpha / 2]
        if self._draws is None:
            return self.predicted[:, None] + np.outer(self.se, stats.norm.ppf(levels))
        return np.quantile(self._draws, levels, axis=0).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(table, self._counts, ["predicted", "se", "ci_lower", "ci_upper"])


def _weights(given: Any, rows: Rows) -> Array:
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
