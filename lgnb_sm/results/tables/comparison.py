"""Several fits of the same rows, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import nesting
from lgnb_sm.results.tables import summary
from lgnb_sm.results.tables.rendering import Summary, Table, estimates, number

# Label, attribute and decimals.
_STATISTICS = (
    ("Observations", "nobs", 0),
    ("Log-likelihood", "llf", 2),
    ("AIC", "aic", 2),
    ("BIC", "bic", 2),
    ("DIC", "dic", 2),
    ("Pearson chi2", "pearson_chi2", 2),
    ("kappa", "kappa", 4),
    ("Zeros observed", "observed_zeros", 0),
    ("Zeros expected", "expected_zeros", 1),
)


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


def _titles(fits: list[Fitted], names: Sequence[str] | None) -> list[str]:
    titles = [summary.label(fit) for fit in fits] if names is None else list(map(str, names))
    if len(titles) != len(fits):
        raise ValueError(f"There are {len(fits)} fits but {len(titles)} names.")
    return [
        f"{title} ({j})" if titles.count(title) > 1 else title for j, title in enumerate(titles, 1)
    ]


def _require_same_rows(fits: dict[str, Fitted]) -> None:
    (title, first), *others = fits.items()
    for other_title, other in others:
        if first.model.fingerprint == other.model.fingerprint:
            continue
        difference: str | None = "their responses, weights or row labels differ"
        if first.model.has_data and other.model.has_data:
            labels = first.model.sample.index, other.model.sample.index
            difference = nesting.row_difference(
                first.model.likelihood, other.model.likelihood, labels
            )
        if difference:
            raise ValueError(
                f"{title!r} and {other_title!r} are not fitted to the same rows: {difference}. "
                "Drop the rows that are incomplete for any model, and fit each again."
            )


def _cell(fit: Fitted, name: str, stars: bool) -> list[str]:
    """An estimate and, to go under it, its standard error."""
    if name not in fit.model.param_names:
        return ["", ""]
    j = fit.model.param_names.index(name)
    if j in fit._fit.details.get("unidentified", ()):
        return ["not estimable", ""]
    if j in fit._fit.details.get("pinned", ()):
        return [f"{fit.params[j]:.6g}", "(zeroed)" if fit._zeroed[j] else "(fixed)"]
    estimate, error = estimates([fit.params[j], fit.bse[j]], fit.bse[j])
    marks = "*" * int(
        (stars and j < fit.model.k_coef) * np.sum(fit.pvalues[j] < np.array([0.1, 0.05, 0.01]))
    )
    return [estimate + marks, f"({error})"]


def _statistic(fit: Fitted, attribute: str) -> float:
    conditional = attribute in ("aic", "bic") and fit._conditions
    return np.nan if conditional else getattr(fit, attribute)


def _notes(fits: dict[str, Fitted], stars: bool) -> list[str]:
    notes = ["In parentheses: standard errors, or posterior standard deviations."]
    notes += ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars
    remarks = {
        "Not converged": lambda fit: not fit.converged,
        "DIC is its large-sample value, AIC": lambda fit: fit.method in ("mle", "moments"),
        "kappa multiplies mu, not mu squared": lambda fit: (
            fit.method == "quasi" or fit.model.distribution.count.variance_power == 1
        ),
        "Conditional on the effects": lambda fit: fit._conditions,
        "DIC is conditional on the effects": lambda fit: (
            fit.model.effects and fit.method in ("gibbs", "mh") and not fit._conditions
        ),
    }
    for remark, applies in remarks.items():
        if titles := [title for title, fit in fits.items() if applies(fit)]:
            notes.append(f"{remark}: {', '.join(titles)}.")
    return notes


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    stars: bool = False,
) -> Comparison:
    """Tabulate fits of the same rows: estimates over fit statistics.

    Parameters
    ----------
    results : list or dict
        The fits. A dict's keys name the columns.
    names : list of str, optional
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``to_frame``.
    """
    if isinstance(results, Mapping):
        results, names = list(results.values()), names or list(results)
    listed: list[Any] = [
        getattr(fit, "_results", fit)
        for fit in (results if isinstance(results, list | tuple) else [results])
    ]
    if not listed or not all(isinstance(fit, Fitted) for fit in listed):
        raise TypeError(
            "compare takes a list or dict of lgnb_sm fits. For poisson and negativebinomial, "
            "use those of lgnb_sm.formula.api in place of statsmodels' own."
        )
    fits = dict(zip(_titles(listed, names), listed, strict=True))
    _require_same_rows(fits)
    ranks: dict[str, int] = {}
    for fit in listed:
        ends = [span.stop for span in fit.model.slices]
        for j, name in enumerate(fit.model.param_names):
            ranks.setdefault(name, 2 if j >= ends[-1] else int(j >= ends[0]))
    order, rows = sorted(ranks, key=ranks.__getitem__), []
    for name in order:
        top, under = zip(*(_cell(fit, name, stars) for fit in listed), strict=True)
        rows += [[name, *top], ["", *under]]
    for name in dict.fromkeys(
        e.name for fit in listed if fit.model.absorbs for e in fit.model.effects
    ):
        absorbs = (
            fit.model.absorbs and any(e.name == name for e in fit.model.effects) for fit in listed
        )
        rows.append([f"Absorbs {name}", *("Yes" if yes else "No" for yes in absorbs)])
    rows.append(["Method", *(summary.method_run(fit) + summary.restriction(fit) for fit in listed)])
    numbers = [[_statistic(fit, attribute) for fit in listed] for _, attribute, _ in _STATISTICS]
    for (label, _, decimals), values in zip(_STATISTICS, numbers, strict=True):
        rows.append([label, *(number(value, decimals) for value in values)])

    def by_name(attribute: str) -> pd.DataFrame:
        columns = {
            t: pd.Series(getattr(f, attribute), f.model.param_names) for t, f in fits.items()
        }
        return pd.DataFrame(columns).reindex(order)

    statistics = pd.DataFrame(numbers, [label for label, *_ in _STATISTICS], list(fits))
    values = pd.concat([by_name("params"), statistics])
    return Comparison(Table(rows, ["", *fits]), _notes(fits, stars), values, by_name("bse"))
