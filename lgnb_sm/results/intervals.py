"""Predictions with their uncertainty."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import slope_in
from lgnb_sm.results.prediction.quantities import check_level


class PredictionResults:
    """Predictions with standard errors and intervals.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
    se, se_mean : ndarray
        From the delta method, or the posterior standard deviation.
    """

    def __init__(self, results: Fitted, rows: Rows, which: str, counts: Array | None) -> None:
        self._results, self._rows, self.which, self._counts = results, rows, which, counts
        if results.model.absorbs:
            raise ValueError(
                "get_prediction has no standard errors with absorbed effects. Use predict() or "
                "get_distribution(), or fit the factors as C(f)."
            )
        self._function = results._quantity(which, counts)
        self._estimate = results._predict(rows, which, counts)
        self.predicted = self.predicted_mean = rows.filled(self._estimate.T)
        self.row_labels = rows.index

    @cached_property
    def _se(self) -> Array:
        probe, spread = self._results._probe(self._rows)
        se = probe.reduce(self._rows, self._function, lambda v: _norm(spread(v)))
        for predictor, variance in self._results._effect_variances(self._rows).items():
            slope = self._results._moments.average(self._rows, slope_in(self._function, predictor))
            se = np.sqrt(se * se + slope * slope * variance)
        return se

    @property
    def se(self) -> Array:
        return self._rows.filled(self._se.T)

    se_mean = se

    @quiet
    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Limits along the last axis: for the prediction, or with ``obs`` for a new count."""
        check_level(alpha)
        if obs:
            return np.column_stack(self._results._distribution(self._rows).interval(1 - alpha))
        if self._results._fit.draws is not None:
            levels, probe = [alpha / 2, 1 - alpha / 2], self._results._probe(self._rows)[0]
            limits = probe.reduce(self._rows, self._function, lambda v: np.quantile(v, levels, -2))
            return self._rows.filled(limits.T)
        x, half = (
            self._estimate,
            np.multiply.outer(stats.norm.isf(alpha / 2) * np.r_[-1, 1], self._se),
        )
        if self.which == "linear":
            limits = x + half
        elif self.which.startswith("prob"):
            limits = special.expit(special.logit(x) + np.nan_to_num(half / (x * (1 - x))))
        else:
            limits = x * np.exp(half / x)
        return self._rows.filled(limits.T)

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


def _norm(deviations: Array) -> Array:
    return np.sqrt((deviations * deviations).sum(axis=-2))
