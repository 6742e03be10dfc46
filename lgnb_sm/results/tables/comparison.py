"""Several fits side by side."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import check_level
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.results import criteria
from lgnb_sm.results.tables import columns, summary
from lgnb_sm.results.tables.columns import Column, OwnColumn, Patterns
from lgnb_sm.results.tables.rendering import Summary, Table, estimates, number

#: The label and the decimals of each statistic. The default table has those down to the zeros.
_STATISTICS = {
    "nobs": ("Observations", 0),
    "llf": ("Log-likelihood", 2),
    "aic": ("AIC", 2),
    "delta_aic": ("ΔAIC", 2),
    "bic": ("BIC", 2),
    "dic": ("DIC", 2),
    "loo": ("elpd (LOO)", 2),
    "delta_loo": ("Δelpd (LOO)", 2),
    "pearson_chi2": ("Pearson chi2", 2),
    "kappa": ("kappa", 4),
    "observed_zeros": ("Zeros observed", 0),
    "expected_zeros": ("Zeros expected", 1),
    "deviance": ("Deviance", 2),
    "prsquared": ("Pseudo R-squ.", 4),
    "df_resid": ("Df Residuals", 0),
    "mad": ("MAD", 3),
    "mspe": ("MSPE", 3),
}
_DEFAULT = list(_STATISTICS)[: list(_STATISTICS).index("expected_zeros") + 1]
_LOO_ROWS = 20_000  # above which LOO must be asked for


class Comparison(Summary):
    """A summary of several fits; ``to_frame`` gives its numbers."""

    def __init__(
        self, table: Table, notes: list[str], values: pd.DataFrame, bse: pd.DataFrame
    ) -> None:
        super().__init__([table], notes)
        self._values, self.bse = values, bse

    def to_frame(self) -> pd.DataFrame:
        """Estimates, then statistics, with a column for each fit. ``bse`` has the errors."""
        return self._values.copy()

    as_frame = to_frame


def _asked(statistics: Sequence[str] | None, fits: Mapping[str, Column]) -> list[str]:
    """The names of the statistics to compute."""
    if statistics is None:
        small = [t for t, c in fits.items() if _has_loo(c) and c.fit.model.n_rows <= _LOO_ROWS]
        return [name for name in _DEFAULT if "loo" not in name or len(small) > 1]
    spelt = {word.lower(): name for name, own in _STATISTICS.items() for word in (name, own[0])}
    wanted = [statistics] if isinstance(statistics, str) else list(statistics)
    if unknown := [word for word in wanted if str(word).lower() not in spelt]:
        raise ValueError(f"Unknown statistic(s) {unknown}. Choose from {list(_STATISTICS)}.")
    names = [spelt[word.lower()] for word in wanted]
    return list(dict.fromkeys(names + ["delta_loo"] * ("loo" in names)))


def _has_loo(column: Column) -> bool:
    """Whether the fit is a posterior that has its rows."""
    own = isinstance(column, OwnColumn)
    return own and column.fit._fit.draws is not None and column.fit.model.has_data


def _comparable(fits: Mapping[str, Column], values: pd.Series) -> list[str]:
    """The largest set of fits that have a value and share their rows; none if no two do."""
    titles = list(values.dropna().index)
    sets = ([b for b in titles if a == b or fits[a].shares_rows(fits[b])] for a in titles)
    largest = max(sets, key=len, default=[])
    return largest if len(largest) > 1 else []


def _loo(fits: Mapping[str, Column]) -> tuple[pd.DataFrame, list[str]]:
    """Each posterior's elpd, its difference from the best and that one's error; and any notes."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {t: criteria.loo(criteria.scored(c.fit)) for t, c in fits.items() if _has_loo(c)}
    table = pd.DataFrame(np.nan, list(fits), ["loo", "delta_loo", "se"])
    table["loo"] = pd.Series({title: own.elpd for title, own in found.items()}, dtype=float)
    alike = _comparable(fits, table["loo"])
    for title in alike:
        best, weights = found[table["loo"][alike].idxmax()], fits[title].fit.model.case_weights
        table.loc[title, ["delta_loo", "se"]] = criteria.difference(found[title], best, weights)
    doubtful = ", ".join(title for title, own in found.items() if own.warning)
    return table, [f"LOO is unreliable, as Pareto k is high: {doubtful}."] * bool(doubtful)


def _statistics(fits: Mapping[str, Column], names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The statistics by fit, with the error of the LOO difference as ``se``; and their notes."""
    plain = [name for name in dict.fromkeys([*names, "aic"]) if "loo" not in name]
    numbers = [[column.statistic(name) for name in plain] for column in fits.values()]
    table = pd.DataFrame(numbers, list(fits), plain, float)
    notes: list[str] = []
    if "delta_loo" in names:
        loo, notes = _loo(fits)
        table = table.join(loo)
    alike = _comparable(fits, table["aic"])
    table["delta_aic"] = table["aic"][alike] - table["aic"][alike].min()
    apart = [title for title in table["aic"].dropna().index if title not in alike]
    if table["aic"].count() > 1 and apart and {"llf", "aic", "bic", "delta_aic"} & set(names):
        notes.append(
            "Likelihoods cannot be compared with the others', as the samples or the kinds of "
            f"likelihood differ: {', '.join(apart)}."
        )
    return table, notes


def _repeats(name: str, fits: Mapping[str, Column]) -> bool:
    """Whether a statistic would only repeat another row: DIC the AIC, or kappa a parameter."""
    own = [column.fit for column in fits.values() if isinstance(column, OwnColumn)]
    if name == "dic":
        return all(fit._fit.draws is None for fit in own)
    return name == "kappa" and all(map(summary.kappa_repeats, own))


def _cell(row: Any, stars: bool, intervals: bool, digits: int | None) -> list[str]:
    """An estimate and, to go under it, its standard error or interval."""
    if row is None or row.held == "not estimable":
        return ["" if row is None else row.held, ""]
    if row.held:
        return [f"{row.estimate:.6g}", row.held]
    numbers = [row.estimate, row.se, row.lower, row.upper]
    estimate, error, low, high = (
        estimates(numbers, row.se) if digits is None else (f"{x:.{digits}f}" for x in numbers)
    )
    bracketed = f"({error})" * bool(error)
    marks = "*" * int(stars * np.sum(row.pvalue < np.array([0.1, 0.05, 0.01])))
    return [estimate + marks, f"[{low}, {high}]" if intervals and row.coefficient else bracketed]


def _design_rows(fits: Mapping[str, Column], labels: Mapping[str, str]) -> list[list[str]]:
    """The marks for absorbed factors, the smooths, the kind of standard error, and the method."""
    listed = list(fits.values())
    rows = [
        [
            f"Absorbs {labels.get(name, name)}",
            *("Yes" if name in c.absorbed else "No" for c in listed),
        ]
        for name in dict.fromkeys(name for column in listed for name in column.absorbed)
    ]
    for name in dict.fromkeys(name for column in listed for name in column.smooths):
        degrees = (number(column.smooths.get(name, np.nan), 2) for column in listed)
        rows.append([f"{labels.get(name, name)}, edf", *degrees])
    if any(column.errors not in ("model-based", "posterior") for column in listed):
        rows.append(["Standard errors", *(column.errors for column in listed)])
    return [*rows, ["Method", *(column.method for column in listed)]]


def _remarks(fits: Mapping[str, Column], hidden: list[str]) -> list[str]:
    """Each remark with the fits that it concerns, unless it is on a statistic that is not shown."""
    found: dict[str, list[str]] = {}
    for title, column in fits.items():
        for remark in column.remarks:
            found.setdefault(remark, []).append(title)
    return [
        f"{remark}: {', '.join(titles)}."
        for remark, titles in found.items()
        if remark.split()[0].lower() not in hidden
    ]


def compare(
    results: columns.Fits,
    names: Sequence[str] | None = None,
    stars: bool = False,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Mapping[str, str] | None = None,
    exponentiate: bool = False,
    statistics: Sequence[str] | None = None,
    intervals: bool | None = None,
    alpha: float = 0.05,
    digits: int | None = None,
) -> Comparison:
    """Tabulate fits, ours or statsmodels': estimates over fit statistics.

    The samples may differ. ΔAIC and LOO differences are given only among fits of the same rows.

    Parameters
    ----------
    results : list or dict
        The fits. A dict's keys name the columns.
    names : list of str, optional
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    keep, drop : str or list of str, optional
        Regular expressions for the parameters' names. Rows follow the order of ``keep``.
    labels : dict, optional
        New names for parameters, absorbed factors and statistics.
    exponentiate : bool
        Give rate and odds ratios in place of coefficients.
    statistics : list of str, optional
        Such as ``["nobs", "aic", "delta_aic", "loo"]``.
    intervals : bool, optional
        Put intervals of level ``1 - alpha`` under the coefficients. It is the default for ratios.
    digits : int, optional
        The estimates' decimals. By default they follow the standard errors.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_html``, ``as_latex``, ``as_markdown``, ``as_csv`` and ``to_frame``.
    """
    check_level(alpha)
    digits = None if digits is None else whole_number("digits", digits, 0)
    fits = columns.titled(results, names)
    intervals = exponentiate if intervals is None else intervals
    shown, labels = columns.chosen(fits, keep, drop, labels), labels or {}
    frames = {title: column.estimates(exponentiate, alpha) for title, column in fits.items()}
    by_name, rows = [{row.Index: row for row in f.itertuples()} for f in frames.values()], []
    for name, label in shown.items():
        top, under = zip(
            *(_cell(f.get(name), stars, intervals, digits) for f in by_name), strict=True
        )
        rows += [[label, *top], ["", *under]]
    rule = len(rows)
    rows += _design_rows(fits, labels)

    asked = _asked(statistics, fits)
    numbers, notes = _statistics(fits, asked)
    titles = {name: _STATISTICS[name][0] for name in asked}
    titles = {name: str(labels.get(name, labels.get(own, own))) for name, own in titles.items()}
    visible = [
        name
        for name in asked
        if numbers[name].count() and (statistics is not None or not _repeats(name, fits))
    ]
    for name in visible:
        rows.append([titles[name], *(number(x, _STATISTICS[name][1]) for x in numbers[name])])
        if name == "delta_loo":
            rows.append(["", *(f"({se:.2f})" if se > 0 else "" for se in numbers["se"])])

    def gathered(field: str) -> pd.DataFrame:
        table = pd.DataFrame({title: frame[field] for title, frame in frames.items()})
        return table.reindex(list(shown)).rename(index=shown)

    values, bse = pd.concat([gathered("estimate"), numbers[asked].T.rename(titles)]), gathered("se")
    if "delta_loo" in asked:
        bse.loc[titles["delta_loo"]] = numbers["se"]
    key = ["Coefficients are exponentiated."] * bool(exponentiate)
    key += [f"In brackets: {100 * (1 - alpha):g}% intervals."] * bool(intervals)
    if any(cell.startswith("(") for row in rows for cell in row[1:]):
        drawn = any(column.errors == "posterior" for column in fits.values())
        key.append(
            f"In parentheses: standard errors{', or posterior standard deviations' * drawn}."
        )
    notes = [" ".join(key)] * bool(key) + ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars + notes
    notes += _remarks(fits, [name for name in _STATISTICS if name not in visible])
    return Comparison(Table(rows, ["", *fits], rules=[rule]), notes, values, bse)
