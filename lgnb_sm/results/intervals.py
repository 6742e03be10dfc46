"""Predictions with their uncertainty."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, check_level, quiet
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.uncertainty import ByRow, Estimate, df_of, function_of, scale_of


class PredictionResults:
    """Predictions with standard errors and intervals.

    At a time or place that the fit has not seen, they allow for what a process does there.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
    se, se_mean : ndarray
        From the delta method, or the posterior standard deviation.
    """

    def __init__(
        self,
        results: Fitted,
        rows: Rows,
        which: str,
        counts: Array | None,
        draws: int | None = None,
    ) -> None:
        """``draws`` limits those of a posterior that are used."""
        self._results, self._rows, self.which, self._counts = results, rows, which, counts
        self._function = function_of(results, rows, which, counts)
        self._by_row = ByRow(results, rows, draws)
        if draws:
            self._estimate = self._by_row.centre.average(rows, self._function)
        else:
            self._estimate = results._predict(rows, which, counts)
        self.predicted = self.predicted_mean = rows.filled(self._estimate.T)
        self.row_labels = rows.index

    @cached_property
    def _found(self) -> Estimate:
        errors, scale = self._by_row.se(self._function)[None], scale_of(self.which)
        return Estimate(self._estimate, errors, scale=scale, df=df_of(self._results))

    @property
    def se(self) -> Array:
        """Each row's standard error, or its posterior standard deviation."""
        return self._rows.filled(self._found.se.T)

    se_mean = se

    @quiet
    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Limits along the last axis: for the prediction, or with ``obs`` for a new count."""
        check_level(alpha)
        if obs:
            counts = self._results._distribution(self._by_row.doubted())
            return np.column_stack(counts.interval(1 - alpha))
        return self._rows.filled(self._by_row.limits(self._function, lambda: self._found, alpha))

    def summary_frame(self, alpha: float = 0.05, obs: bool | None = None) -> pd.DataFrame:
        """The table of statsmodels' linear predictions.

        For the mean, ``obs_ci_*`` bound a new count; ``obs=False`` saves computing them.
        """
        limits, name = self.conf_int(alpha).reshape(-1, 2), "mean" if self.which == "mean" else ""
        names = [name or "predicted"] + [
            f"{name}_{part}".strip("_") for part in ("se", "ci_lower", "ci_upper")
        ]
        index = pd.RangeIndex(len(self.predicted)) if self.row_labels is None else self.row_labels
        if self.which == "prob":
            index = pd.MultiIndex.from_product([index.to_flat_index(), self._counts])
        table = np.column_stack([self.predicted.ravel(), self.se.ravel(), limits])
        frame = pd.DataFrame(table, index=index, columns=names)
        if self.which == "mean" and (obs or (obs is None and self._results._has_probabilities)):
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True)
        return frame
