"""Marginal effects on the mean of y, with statsmodels' options and table."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.discrete.discrete_margins import DiscreteMargins

from lgnb_sm._numeric import Array, quiet, tail_probability
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.margins.contrasts import Contrast, Covariates, Shift
from lgnb_sm.results.prediction.predictive import Predictive, slope_in
from lgnb_sm.results.prediction.quantities import check_level
from lgnb_sm.results.tables.rendering import Summary, Table, estimates

_PLACES = ("overall", "mean", "median", "zero", "all")
_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-4


class MarginalEffects(DiscreteMargins):
    """The effect of each covariate, through both parts of a model and at the fit's exposure.

    A variable that is in several terms, such as ``x`` and ``I(x**2)``, gets one total effect.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero", "all"}
        Average over the rows; evaluate at one point, with the mean (or median) exposure and
        any spatial or group effect at zero; or give every row's effect, without errors.
    method : {"dydx", "eyex", "dyex", "eydx"}
    atexog : dict, optional
        Covariates to hold at a value, by name or position.
    dummy : bool, optional
        By default a formula's factors get discrete changes from their base level. True extends
        that to every 0/1 column, and False gives slopes for all.
    count : bool
        For whole-number covariates, half the change from one below to one above.
    """

    @quiet
    def __init__(
        self, results: Fitted, at: str, method: str, atexog: Any, dummy: bool | None, count: bool
    ) -> None:
        for name, value, valid in (("at", at, _PLACES), ("method", method, tuple(_LABELS))):
            if value not in valid:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, valid))}, not {value!r}."
                )
        self._cache: dict[str, Any] = {}
        self.results, self.margeff_options = results, {"at": at, "method": method}
        self._where = Covariates(results.model, at, atexog)
        self._contrasts = list(self._where.contrasts(dummy, count))
        self.names = [contrast.name for contrast in self._contrasts]
        if not self.names:
            raise ValueError("The model has no covariates, so it has no marginal effects.")
        if lost := [
            c.name
            for c in self._contrasts
            if any(np.isnan(v).any() for _, v in c.high + (c.low or []))
        ]:
            warnings.warn(
                f"The effect of {', '.join(lost)} is NaN: it needs a prediction in an empty cell "
                "of an interaction, or outside a term's bins.",
                stacklevel=4,
            )
        self._draws = None
        if at == "all":
            source = results._mixture if results._fit.draws is not None else results._moments
            self.margeff = source.average(self._where.rows, self._function(source)).T
            return
        probe, deviations = results._probe(self._where.rows)
        if results._fit.draws is not None:
            probe = probe.thinned(max(200, int(4e6 / len(self._where.rows))))
            self._draws = values = self._averaged(probe)
            self.margeff = results._middle(values, axis=0)
            self.margeff_cov = np.atleast_2d(np.cov(values.T))
        else:
            self.margeff, spread = (
                self._averaged(results._moments)[0],
                deviations(self._averaged(probe)),
            )
            self.margeff_cov = spread.T @ spread
            if (rest := results._effect_deviations(self._where.rows, self._slopes)).size:
                self.margeff_cov += rest.T @ rest
        self.margeff_se = np.sqrt(np.diag(self.margeff_cov))

    def _function(self, source: Predictive) -> Any:
        d, slices, method = (
            source.distribution,
            self.results.model.slices,
            self.margeff_options["method"],
        )

        def moves(shift: Shift, span: slice) -> list[Array]:
            return [
                source.params[:, part][:, at] @ (values[span] if len(values) > 1 else values).T
                for part, (at, values) in zip(slices, shift, strict=True)
            ]

        def mean(v: list[Array], by: Any) -> Array:
            return d.mean(*(x + move for x, move in zip(v, by, strict=False)), *v[len(slices) :])

        def effect(contrast: Contrast, span: slice, v: list[Array], slopes: list[Array]) -> Array:
            if contrast.low is not None:
                high, low = (mean(v, moves(shift, span)) for shift in (contrast.high, contrast.low))
                return (np.log(high / low) if method[0] == "e" else high - low) / contrast.span
            total = sum(map(np.multiply, slopes, moves(contrast.high, span)))
            assert contrast.x is not None
            return np.asarray(total * (contrast.x[span] if method[2] == "e" else 1))

        def function(span: slice, v: list[Array]) -> Array:
            steps = _STEP * np.eye(len(slices))
            slopes = [np.log(mean(v, step) / mean(v, -step)) / (2 * _STEP) for step in steps]
            scale = 1 if method[0] == "e" else d.mean(*v)
            slopes = [np.nan_to_num(slope) * scale for slope in slopes]
            return np.array([effect(contrast, span, v, slopes) for contrast in self._contrasts])

        return function

    def _averaged(self, source: Predictive) -> Array:
        """Each draw's effects, averaged over the rows."""
        where = self._where
        shares = np.ones(1) if where.single else where.weights / where.weights.sum()
        function = self._function(source)
        sums = source.each(where.rows, lambda span, v: function(span, v) @ shares[span])
        return np.asarray(sum(sums)).T

    def _slopes(self, predictor: int) -> Array:
        """The derivative of each averaged effect in one linear predictor of each row."""
        source, where = self.results._moments, self._where
        slopes = source.average(where.rows, slope_in(self._function(source), predictor))
        return slopes * where.weights / where.weights.sum()

    def _require_errors(self) -> None:
        if self.margeff_options["at"] == "all":
            raise ValueError(
                "With at='all' only .margeff is available. Use at='overall' for a table."
            )

    @property
    def tvalues(self) -> Array:
        self._require_errors()
        return np.divide(
            self.margeff, self.margeff_se, out=0 * self.margeff, where=self.margeff_se > 0
        )

    @property
    def pvalues(self) -> Array:
        if self._draws is None:
            return 2 * stats.norm.sf(np.abs(self.tvalues))
        return tail_probability(self._draws)

    def conf_int(self, alpha: float = 0.05) -> Array:
        self._require_errors()
        check_level(alpha)
        levels = [alpha / 2, 1 - alpha / 2]
        if self._draws is None:
            return self.margeff[:, None] + np.outer(self.margeff_se, stats.norm.ppf(levels))
        return np.quantile(self._draws, levels, axis=0).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns are statsmodels' own, spelling included."""
        limits = self.conf_int(alpha)
        table = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits])
        names = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(table, self.names, [_LABELS[self.margeff_options["method"]], *names])

    def summary(self, alpha: float = 0.05) -> Summary:
        frame, model, rows = self.summary_frame(alpha), self.results.model, []
        for name, (effect, se, z, p, low, high) in zip(self.names, frame.to_numpy(), strict=True):
            cells = estimates([effect, se, low, high], se)
            rows.append([name, *cells[:2], f"{z:.3f}", f"{p:.3f}", *cells[2:]])
        top = [["Dep. Variable:", model.endog_names]]
        top += [["Method:", self.margeff_options["method"]], ["At:", self.margeff_options["at"]]]
        header = [
            "",
            frame.columns[0],
            "std err",
            "z",
            "P>|z|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        discrete = [contrast.name for contrast in self._contrasts if contrast.low is not None]
        notes = [f"Discrete changes: {', '.join(discrete)}."] * bool(discrete)
        notes += ["The fit has not converged."] * (not self.results.converged)
        title = f"{model.distribution.label} Marginal Effects"
        return Summary([Table(top, title=title), Table(rows, header)], notes)
