"""Marginal effects on the mean of y, with statsmodels' options and table."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product, starmap
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._warnings import warn
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.margins.contrasts import Covariates
from lgnb_sm.results.means.variables import Variables, groups_of
from lgnb_sm.results.tables.rendering import Summary, Table, estimates, limit_headers
from lgnb_sm.results.uncertainty import Sum, estimate, within

_PLACES = ("overall", "mean", "median", "zero", "all")
_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


def _lists(atexog: dict[Any, Any], rows: int | None) -> dict[Any, list[Any]]:
    """The entries with several values to take in turn. One value for each of ``rows`` is not."""
    found = {k: list(v) for k, v in atexog.items() if np.ndim(v) and len(v) != rows}
    for key, values in found.items():
        if not values or np.ndim(values) > 1:
            raise ValueError(f"atexog needs a value, or a flat list of values, for {key!r}.")
    return found


class MarginalEffects(DiscreteMargins):
    """The effect of each covariate, through both parts of a model and at the fit's exposure.

    A variable that is in several terms, such as ``x`` and ``I(x**2)``, gets one total effect,
    which takes in any random slope.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero", "all"}
        Average over the rows; evaluate at one point, with the mean (or median) exposure and
        any spatial or group effect at zero; or give every row's effect, without errors.
    method : {"dydx", "eyex", "dyex", "eydx"}
        ``"eyex"`` and ``"dyex"`` change the variable itself: for ``np.log(x)``, ``x``.
    atexog : dict, optional
        Covariates to hold at a value, by name or position. Lists give the effects at each
        combination of their values, but one as long as the data gives each row its own.
    dummy : bool, optional
        By default a formula's factors get discrete changes from their base level. True extends
        that to every 0/1 column, and False gives slopes for all.
    count : bool
        For whole-number covariates, half the change from one below to one above.
    by : str, list of str, Series or array, optional
        Gives the effects within each group of rows: averaged over it, or at its own means.
    """

    @quiet
    def __init__(
        self,
        results: Fitted,
        at: str,
        method: str,
        atexog: Any,
        dummy: bool | None,
        count: bool,
        by: Any = None,
    ) -> None:
        for name, value, valid in (("at", at, _PLACES), ("method", method, tuple(_LABELS))):
            if value not in valid:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, valid))}, not {value!r}."
                )
        self._cache: dict[str, Any] = {}
        self.results, self.margeff_options = results, {"at": at, "method": method}
        self.names: list[str] = []
        self._keys: list[tuple[Any, ...]] = []
        self._homes: list[int] = []  # the group of each effect
        self._discrete: dict[str, None] = {}
        self._lost: dict[str, None] = {}
        model, d, atexog = results.model, results._moments.distribution, dict(atexog or {})
        self._lists = _lists(atexog, model.n_rows if at in ("overall", "all") else None)
        self._groups, self._by = np.zeros(model.n_rows, int), pd.DataFrame(index=[0])
        if by is not None:
            if at == "all":
                raise ValueError("at='all' gives every row's effect, so leave out by=.")
            self._groups, self._by = groups_of(Variables(model, "zero").grouping(by))
        changes, weights = self._changes(atexog, dummy, count), model.case_weights
        shares = weights / np.bincount(self._groups, weights)[self._groups]

        def mean(_: slice, v: list[Array]) -> Array:
            return np.log(np.maximum(d.mean(*v), 1e-300)) if method[0] == "e" else d.mean(*v)

        def sums(high: Rows, low: Rows, factor: Array) -> list[Sum]:
            matrix = within(factor * shares, self._groups) if at == "overall" else within(factor)
            return [Sum(high, mean, matrix), Sum(low, mean, -matrix)]

        if at == "all":
            average = (results._moments if results._fit.draws is None else results._mixture).average
            self.margeff = np.column_stack(
                [
                    factor * (average(high, mean) - average(low, mean))
                    for high, low, factor in changes
                ]
            )
        else:
            draws = max(200, int(4e6 / model.n_rows)) if at == "overall" else None
            found = estimate(results, model.rows, starmap(sums, changes), draws)
            order = np.argsort(self._homes, kind="stable")
            self.names, self._keys = ([own[j] for j in order] for own in (self.names, self._keys))
            self._estimate = found = found.take(order)
            self.margeff, self.margeff_cov, self.margeff_se = found.value, found.cov, found.se
        if self._lost:
            warn(
                f"The effect of {', '.join(self._lost)} is NaN: it needs a prediction in an empty "
                "cell of an interaction, outside a term's bins, or that absorbed effects leave "
                "unidentified."
            )

    def _changes(
        self, atexog: dict[Any, Any], dummy: bool | None, count: bool
    ) -> Iterator[tuple[Rows, Rows, Array]]:
        """``Covariates.ends`` of one effect after another. Each is named as it is given out."""
        at, relative = self.margeff_options["at"], self.margeff_options["method"][2] == "e"
        model, every = self.results.model, range(len(self._by))
        # An average serves all groups at once. One point is each group's own.
        rounds = [every] if at in ("overall", "all") else [range(j, j + 1) for j in every]
        for groups, values in product(rounds, product(*self._lists.values())):
            point, weights = dict(zip(self._lists, values, strict=True)), model.case_weights
            weights = weights if groups == every else weights * (self._groups == groups[0])
            where = Covariates(model, at, atexog | point, relative, weights)
            for contrast in where.contrasts(dummy, count):
                self._name(contrast.name, groups, values)
                if contrast.low is not None:
                    self._discrete[contrast.name] = None
                if any(np.isnan(v).any() for _, v in contrast.high + (contrast.low or [])):
                    self._lost[contrast.name] = None
                yield where.ends(contrast, relative)
        if not self.names:
            raise ValueError("The model has no covariates, so it has no marginal effects.")

    def _name(self, name: str, groups: range, values: tuple[Any, ...]) -> None:
        """Record one effect in some groups, at these values of the lists in ``atexog``."""
        for j in groups:
            key = (*(column.iloc[j] for _, column in self._by.items()), *values)
            pairs = zip([*self._by, *self._lists], key, strict=True)
            place = ", ".join(f"{variable}={value}" for variable, value in pairs)
            self.names.append(f"{name} at {place}" if place else name)
            self._keys.append((*key, name))
            self._homes.append(j)

    def _require_errors(self) -> None:
        if self.margeff_options["at"] == "all":
            raise ValueError(
                "With at='all' only .margeff is available. Use at='overall' for a table."
            )

    @property
    def tvalues(self) -> Array:
        """Each effect over its standard error."""
        self._require_errors()
        return self._estimate.tvalues

    @property
    def pvalues(self) -> Array:
        """Two-sided, for an effect of zero."""
        self._require_errors()
        return self._estimate.pvalues

    def conf_int(self, alpha: float = 0.05) -> Array:
        self._require_errors()
        return self._estimate.limits(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns are statsmodels' own, spelling included. ``by`` and any lists index them."""
        limits = self.conf_int(alpha)
        table = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits])
        names = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        index = pd.Index(self.names)
        if outer := [*self._by, *self._lists]:
            index = pd.MultiIndex.from_tuples(self._keys, names=[*map(str, outer), None])
        return pd.DataFrame(table, index, [_LABELS[self.margeff_options["method"]], *names])

    def summary(self, alpha: float = 0.05) -> Summary:
        frame, model, rows = self.summary_frame(alpha), self.results.model, []
        for name, (effect, se, z, p, low, high) in zip(self.names, frame.to_numpy(), strict=True):
            cells = estimates([effect, se, low, high], se)
            rows.append([name, *cells[:2], f"{z:.3f}", f"{p:.3f}", *cells[2:]])
        top = [["Dep. Variable:", model.endog_names]]
        top += [["Method:", self.margeff_options["method"]], ["At:", self.margeff_options["at"]]]
        header = ["", frame.columns[0], "std err", "z", "P>|z|", *limit_headers(alpha)]
        notes = [f"Discrete changes: {', '.join(self._discrete)}."] * bool(self._discrete)
        notes += ["The fit has not converged."] * (not self.results.converged)
        title = f"{model.distribution.label} Marginal Effects"
        return Summary([Table(top, title=title), Table(rows, header)], notes)
