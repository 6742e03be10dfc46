"""Each row's own value of a function, with its error. No covariance between rows is formed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lgnb_sm._numeric import Array, quiet, tails
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import Predictive, RowFunction, slope_in
from lgnb_sm.results.uncertainty.errors import Estimate, centred
from lgnb_sm.results.uncertainty.sums import replicates


class ByRow:
    """At a time or place that the fit has not seen, errors allow for what a process does there.

    ``draws`` limits those of a posterior or a bootstrap that are used.
    """

    def __init__(self, results: Fitted, rows: Rows, draws: int | None = None) -> None:
        self.results, self.rows = results, rows
        self.centre = results._moments.thinned(draws or len(results._moments))
        self.drawn = replicates(results, rows)
        self._most = draws or (4000 if results.model.n_rows < 5000 else 1000)

    @cached_property
    def _probe(self) -> tuple[Predictive, Callable[[Array], Array]]:
        """Parameter vectors, and the map from a function's values there to its deviations."""
        if self.drawn is None:
            return self.results._probe(self.rows)
        return self.drawn.thinned(self._most).pinned(self.rows, spread=True), centred

    @cached_property
    def _of_modes(self) -> dict[int, Array]:
        return self.results._effect_variances(self.rows)

    @cached_property
    def _variances(self) -> dict[int, Array]:
        """What ``_probe`` does not show of each predictor: errors of modes and forecasts."""
        rows, found = self.rows, dict(self._of_modes)
        if rows.are_forecast and self.drawn is None:
            others = self.centre.pinned(rows).arguments(rows)[1]
            for k, variance in self.centre.arguments(rows)[1].items():
                found[k] = found.get(k, 0) + np.maximum(variance - others.get(k, 0), 0)[0]
        return found

    def _variance(self, probe: Predictive, function: RowFunction) -> Array:
        return probe.reduce(self.rows, function, lambda v: np.square(self._probe[1](v)).sum(-2))

    @quiet
    def se(self, function: RowFunction, pinned: bool = False) -> Array:
        """Its square is the parameters' part, plus Σ_k (∂f/∂η_k)² times η_k's further variance.

        ``pinned`` puts unseen times and places at their forecasts, and does not integrate them out.
        """
        probe, centre = (
            own.pinned(self.rows) if pinned else own for own in (self._probe[0], self.centre)
        )
        total = self._variance(probe, function)
        for predictor, variance in self._variances.items():
            total = total + centre.average(self.rows, slope_in(function, predictor)) ** 2 * variance
        return np.sqrt(total)

    @quiet
    def limits(self, function: RowFunction, found: Callable[[], Estimate], alpha: float) -> Array:
        """Intervals, along the last axis. ``found`` gives the values and errors, if those serve.

        A forecast's mean lies above its median, so its limits are centred on the latter.
        """
        levels = tails(alpha)
        if self.drawn is not None:
            quantiles = partial(np.quantile, q=levels, axis=-2)
            return self._probe[0].reduce(self.rows, function, quantiles).T
        own = found()
        if self.rows.are_forecast:
            middle = self.centre.pinned(self.rows).average(self.rows, function)
            own = replace(own, value=middle, deviations=self.se(function, pinned=True)[None])
        return own.limits(alpha)

    def doubted(self) -> Rows:
        """The rows, with the errors of the predictors that hold estimated effects."""
        doubt = {
            k: self._variance(self._probe[0], _predictor(k)) + variance
            for k, variance in self._of_modes.items()
        }
        return replace(self.rows, doubt=doubt) if doubt else self.rows


def _predictor(number: int) -> RowFunction:
    return lambda _, v: v[number]
