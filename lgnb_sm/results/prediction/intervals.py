"""Predictions with their uncertainty, and the distribution of new counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import Counts, Distribution, TwoPart
from lgnb_sm.regression.estimates import Rows
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction

WHICH = (
    "mean",
    "var",
    "linear",
    "prob",
    "prob-zero",
    "mean-main",
    "mean-nonzero",
    "prob-main",
    "prob-structural",
)


def check_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def counts_asked(y_values: Any, largest: float) -> Array:
    """The counts to give probabilities for: by default, zero to the largest one seen."""
    if y_values is None:
        if largest > 10_000:
            raise ValueError(
                f"The largest count is {largest:.0f}, too many to list. Choose some with y_values=."
            )
        return np.arange(int(largest) + 1)
    values = np.atleast_1d(np.asarray(y_values, float))
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0) & (values == values // 1)).all():
        raise ValueError("y_values must be a list of whole numbers, none negative.")
    return values.astype(np.int64)


def quantity(d: Distribution, which: str, counts: Array | None = None) -> RowFunction:
    """What ``predict`` computes under one parameter vector."""
    if which not in WHICH:
        raise ValueError(f"which must be one of {', '.join(map(repr, WHICH))}, not {which!r}.")

    asked = [] if counts is None else counts.tolist()

    def structural(v: list[Array]) -> Array:
        return d.structural_zero(v[1]) if isinstance(d, TwoPart) else np.zeros_like(v[0])

    def probability(count: float, v: list[Array]) -> Array:
        return np.exp(d.logpmf(Counts(count), *v))

    def mean_nonzero(v: list[Array]) -> Array:
        return np.exp(v[0] - d.count.log_positive(v[0], *v[d.k_linear :]))

    functions: dict[str, Callable[[list[Array]], Array]] = {
        "mean": lambda v: d.mean(*v),
        "var": lambda v: d.variance(*v),
        "linear": lambda v: v[0],
        "prob": lambda v: np.array([probability(count, v) for count in asked]),
        "prob-zero": lambda v: probability(0, v),
        "mean-main": lambda v: np.exp(v[0]),
        "mean-nonzero": mean_nonzero,
        "prob-main": lambda v: 1 - structural(v),
        "prob-structural": structural,
    }
    return lambda _, v: functions[which](v)


class CountDistribution:
    """The distribution of each row's count, with the methods of a frozen SciPy distribution.

    For a posterior fit it is the posterior predictive distribution.
    """

    def __init__(self, moments: Predictive, mixture: Predictive, rows: Rows) -> None:
        self._moments, self._mixture, self._rows = moments, mixture, rows

    def _apply(
        self, method: Callable[[Rows, Array], Array], x: Any, inside: Array, outside: Any
    ) -> Array:
        """Broadcast ``x`` against the rows, and use ``outside`` where it is out of range."""
        x, row, inside = np.broadcast_arrays(
            x, self._rows.filled(np.arange(len(self._rows))), inside
        )
        values = np.where(np.isnan(row) | np.isnan(x), np.nan, outside)
        chosen = inside & ~np.isnan(row)
        values[chosen] = method(self._rows.take(row[chosen].astype(int)), x[chosen])
        return values

    def pmf(self, k: Any) -> Array:
        k = np.asarray(k, float)
        return self._apply(self._mixture.pmf, k, np.isfinite(k) & (k >= 0) & (k == np.floor(k)), 0)

    @quiet
    def logpmf(self, k: Any) -> Array:
        return np.log(self.pmf(k))

    def sf(self, k: Any) -> Array:
        k = np.floor(np.asarray(k, float))
        return self._apply(self._mixture.sf, k, np.isfinite(k) & (k >= 0), 1.0 * (k < 0))

    def cdf(self, k: Any) -> Array:
        return 1 - self.sf(k)

    def ppf(self, q: Any) -> Array:
        q = np.asarray(q, float)
        edge = np.select([q == 0, q == 1], [-1, np.inf], np.nan)
        return self._apply(self._mixture.quantile, q, (q > 0) & (q < 1), edge)

    def isf(self, q: Any) -> Array:
        return self.ppf(1 - np.asarray(q, float))

    def median(self) -> Array:
        return self.ppf(0.5)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        return self.ppf(0.5 - confidence / 2), self.ppf(0.5 + confidence / 2)

    def mean(self) -> Array:
        return self._rows.filled(self._moments.mean(self._rows))

    def var(self) -> Array:
        return self._rows.filled(self._moments.variance(self._rows))

    def std(self) -> Array:
        return np.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Random counts; as in SciPy, the last axis of ``size`` runs over the rows."""
        count = self._rows.filled(self._rows.offset).size
        shape = (count,) if size is None else tuple(np.atleast_1d(size))
        if count > 1 and shape[-1] != count:
            raise ValueError(f"size must end in the number of rows, as in ({shape[0]}, {count}).")
        rng = np.random.default_rng(random_state)
        drawn = self._moments.simulate(rng, self._rows, int(np.prod(shape)) // count)
        return self._rows.filled(drawn.T).T.reshape(shape)


class PredictionResults:
    """Predictions with standard errors and intervals.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
    se, se_mean : ndarray
        From the delta method, or the posterior standard deviation.
    """

    def __init__(self, results: Any, rows: Rows, which: str, counts: Array | None) -> None:
        self._results, self._rows, self.which, self._counts = results, rows, which, counts
        self._function = results._quantity(which, counts)
        self._estimate = results._predict(rows, which, counts)
        self.predicted = self.predicted_mean = rows.filled(self._estimate.T)
        self.row_labels = rows.index

    @cached_property
    def _se(self) -> Array:
        probe, spread = self._results._probe(self._rows)
        return probe.reduce(self._rows, self._function, lambda v: _norm(spread(v)))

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
