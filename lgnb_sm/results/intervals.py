"""Predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction, slope_in
from lgnb_sm.results.prediction.quantities import check_level
from lgnb_sm.results.uncertainty import function_of, scale_of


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
        self._function, self._moments = function_of(results, rows, which, counts), results._moments
        self._sampled, self._draws = results._fit.draws is not None, draws
        if draws:
            self._moments = self._moments.thinned(draws)
            self._estimate = self._moments.average(rows, self._function)
        else:
            self._estimate = results._predict(rows, which, counts)
        self.predicted = self.predicted_mean = rows.filled(self._estimate.T)
        self.row_labels = rows.index

    @cached_property
    def _probe(self) -> tuple[Predictive, Callable[[Array], Array]]:
        probe, spread = self._results._probe(self._rows)
        if not self._sampled:
            return probe, spread
        few = probe.thinned(self._draws or len(probe))
        scale = np.sqrt(max(len(probe) - 1, 1) / max(len(few) - 1, 1))
        return few.pinned(self._rows, spread=True), lambda v: scale * spread(v)

    @cached_property
    def _of_modes(self) -> dict[int, Array]:
        return self._results._effect_variances(self._rows)

    @cached_property
    def _variances(self) -> dict[int, Array]:
        """What ``_probe`` does not show of each predictor: errors of modes and forecasts."""
        rows, found = self._rows, dict(self._of_modes)
        if rows.are_forecast and not self._sampled:
            others = self._moments.pinned(rows).arguments(rows)[1]
            for k, variance in self._moments.arguments(rows)[1].items():
                found[k] = found.get(k, 0) + np.maximum(variance - others.get(k, 0), 0)[0]
        return found

    def _error(self, probe: Predictive, centre: Predictive, function: RowFunction) -> Array:
        se = probe.reduce(self._rows, function, lambda v: _norm(self._probe[1](v)))
        for predictor, variance in self._variances.items():
            slope = centre.average(self._rows, slope_in(function, predictor))
            se = np.sqrt(se * se + slope * slope * variance)
        return se

    @cached_property
    def _se(self) -> Array:
        return self._error(self._probe[0], self._moments, self._function)

    @cached_property
    def _middle(self) -> tuple[Array, Array]:
        """The centre of the limits, and its error. A forecast's mean lies above its median."""
        rows = self._rows
        if not rows.are_forecast:
            return self._estimate, self._se
        probe, centre = self._probe[0].pinned(rows), self._moments.pinned(rows)
        return centre.average(rows, self._function), self._error(probe, centre, self._function)

    def _doubted(self) -> Rows:
        """The rows, with the errors of the predictors that hold estimated effects."""
        probe, spread = self._probe
        doubt = {
            k: probe.reduce(self._rows, _predictor(k), lambda v: _norm(spread(v))) ** 2 + variance
            for k, variance in self._of_modes.items()
        }
        return replace(self._rows, doubt=doubt)

    @property
    def se(self) -> Array:
        return self._rows.filled(self._se.T)

    se_mean = se

    @quiet
    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Limits along the last axis: for the prediction, or with ``obs`` for a new count."""
        check_level(alpha)
        if obs:
            rows = self._doubted() if self._of_modes else self._rows
            return np.column_stack(self._results._distribution(rows).interval(1 - alpha))
        if self._sampled:
            levels, probe = [alpha / 2, 1 - alpha / 2], self._probe[0]
            limits = probe.reduce(self._rows, self._function, lambda v: np.quantile(v, levels, -2))
            return self._rows.filled(limits.T)
        return self._rows.filled(scale_of(self.which).limits(*self._middle, alpha).T)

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


def _predictor(number: int) -> RowFunction:
    return lambda _, v: v[number]


def _norm(deviations: Array) -> Array:
    return np.sqrt((deviations * deviations).sum(axis=-2))
