"""What goes into a fit's summary."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.regression.estimates import METHODS
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses.statistic import format_p
from lgnb_sm.results.tables.rendering import Summary, Summary2, Table, estimates, number

#: A table with more rows than this shows only the first ones of its large factors.
_LONG, _SHOWN = 60, 10

_ROLES = {
    "exposure": "Exposure",
    "offset": "Offset",
    "freq_weights": "Weights",
    "weights": "Sampling weights",
    "var_weights": "Variance weights",
}

Pairs = list[tuple[str, str]]


def label(results: Fitted) -> str:
    """The model's name."""
    d = results.model.distribution
    name = "Quasi-Poisson" if results.method == "quasi" else d.label
    return " + ".join([name, *dict.fromkeys(effect.title for effect in results.model.effects)])


def restriction(results: Fitted) -> str:
    """What follows the method's name."""
    penalised = "penalised" in results._fit.details
    return ", penalised" if penalised else ", constrained" * results._restricted


def method_run(results: Fitted) -> str:
    """The method that ran. With effects, or without its sweep, ``"gibbs"`` is ``"mh"``."""
    skipped = any("Gibbs sweep is skipped" in note for note in results.notes)
    same = results.method == "gibbs" and (results.model.effects or skipped)
    return "mh" if same else results.method


def _sampled(results: Fitted) -> bool:
    return results.method in ("gibbs", "mh")


def _pairs(left: Pairs, right: Pairs, title: str = "") -> Table:
    rows = zip_longest(left, right, fillvalue=("", ""))
    return Table([[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in rows], title=title)


def _header(results: Fitted, yname: str | None, title: str | None) -> Table:
    model, details = results.model, results._fit.details
    method = METHODS[method_run(results)] + " (published)" * details.get("published", False)
    method += " (blocked)" * bool(_sampled(results) and model.effects)
    method += restriction(results)
    left = [("Dep. Variable", yname or model.endog_names), ("Model", label(results))]
    left += [("Method", method), ("Converged", str(results.converged))]
    right = [
        ("No. Observations", f"{results.nobs:.0f}"),
        ("Df Residuals", f"{results.df_resid:.0f}"),
        ("Df Model", f"{results.df_model:.0f}"),
    ]
    if _sampled(results):
        chains, draws = results._chains.shape[:2]
        right += [("Chains x draws", f"{chains} x {draws}"), ("Seed", str(results.seed))]
    elif results.method != "vb":
        right.append(("Covariance Type", results.cov_type))
    if model.is_mixed and (nodes := details.get("nodes")):
        left.append(("Integration", "Laplace" if nodes == 1 else f"{nodes}-node quadrature"))
    for role, name in _ROLES.items():
        if role in model.sample.sources:
            left.append((name, model.sample.sources[role] or "(array)"))
    right += list({effect.counted: str(effect.size) for effect in model.effects}.items())
    if model.sample.dropped:
        right.append(("Rows dropped (missing)", str(model.sample.dropped)))
    return _pairs(left, right, title or f"{label(results)} Regression Results")


def _levels(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _columns(results: Fitted, alpha: float) -> list[str]:
    if results._fit.draws is None:
        letter = "t" if results.use_t else "z"
        return ["coef", "std err", letter, f"P>|{letter}|", *_levels(alpha)]
    middle = ["estimate" if results._fit.details.get("medians") else "mean", "sd"]
    middle += ["median"] * results._fit.details.get("heavy", False)
    return [*middle, "P(sign)", *_levels(alpha), *["R-hat", "ESS"] * _sampled(results)]


def _cells(results: Fitted, j: int, limits: Array) -> list[str]:
    """One parameter's row."""
    details, se = results._fit.details, results.bse[j]
    if j in details.get("unidentified", ()):
        return ["not estimable", *[""] * 5]
    if j in details.get("pinned", ()):
        return [
            f"{results.params[j]:.6g}",
            "(zeroed)" if "penalty" in details else "(fixed)",
            *[""] * 4,
        ]
    estimate, error, low, high = estimates([results.params[j], se, *limits[j]], se)
    pvalue = results.pvalues[j] if j < results.model.k_coef else np.nan
    if results._fit.draws is None:
        tested = ["", ""] if np.isnan(pvalue) else [f"{results.tvalues[j]:.3f}", f"{pvalue:.3f}"]
        return [estimate, error, *tested, low, high]
    median = estimates([np.median(results._flat[:, j])], se) * details.get("heavy", False)
    cells = [estimate, error, *median, "" if np.isnan(pvalue) else f"{pvalue:.3f}", low, high]
    return cells + (
        [f"{results.rhat[j]:.3f}", f"{results.ess[j]:.0f}"] if _sampled(results) else []
    )


@quiet
def _derived_rows(
    results: Fitted, limits: Array, alpha: float, header: list[str]
) -> list[list[str]]:
    """The rows of ``r`` and ``kappa``."""
    d, p, posterior = (
        results.model.distribution,
        results.model.k_coef,
        results._fit.draws is not None,
    )
    levels, rows = [alpha / 2, 1 - alpha / 2], []

    def row(name: str, value: float, sd: float, interval: Any) -> None:
        cells = [name, *estimates([value, sd], sd), *[""] * (len(header) - 2)]
        at = 1 + header.index(_levels(alpha)[0])
        cells[at : at + 2] = estimates(interval, sd)
        rows.append(cells)

    if d.fixed:
        row("r (fixed)", results.r, np.nan, [np.nan] * 2)
    elif "alpha" in d.dispersion:
        median = posterior and "logit_params" not in results._fit.details
        interval = 1 / limits[p + d.dispersion.index("alpha"), ::-1]
        row("r (median)" if median else "r", results.r, np.nan, interval)
    if not d.has_kappa:
        return rows
    if posterior:
        draws = results.kappa_draws
        row("kappa", results.kappa, draws.std(ddof=1), np.quantile(draws, levels))
    elif len(d.dispersion) == 1:
        theta, se = results.params[p], results.bse[p]
        row(
            "kappa",
            results.kappa,
            (d.kappa(theta + 1e-6 * se) - results.kappa) * 1e6,
            d.kappa(limits[p]),
        )
    else:
        row("kappa", results.kappa, np.nan, [np.nan] * 2)
    return rows


def _hidden(model: Specification) -> dict[int, str]:
    """The rows that a long table leaves out. The first of each run has a line in its place."""
    found: dict[int, str] = {}
    for term, at in model.terms.items() if model.k_coef > _LONG else ():
        if len(at) > 2 * _SHOWN:
            found |= dict.fromkeys(at[_SHOWN:], "") | {
                at[_SHOWN]: f"({len(at) - _SHOWN:,} more of {term})"
            }
    return found


def _estimate_tables(
    results: Fitted, names: list[str], alpha: float, hidden: dict[int, str]
) -> list[Table]:
    model, limits, header = results.model, results.conf_int(alpha), _columns(results, alpha)
    d = model.distribution

    def rows(span: slice) -> list[list[str]]:
        shown = [j for j in range(len(names))[span] if hidden.get(j, True)]
        return [
            [hidden[j], *[""] * len(header)]
            if j in hidden
            else [names[j], *_cells(results, j, limits)]
            for j in shown
        ]

    titles = [PREDICTORS[name].title for name in d.predictors] if d.k_linear > 1 else [""]
    tables = [
        Table(rows(at), [name, *header]) for name, at in zip(titles, model.slices, strict=True)
    ]
    untested = ["" if name in ("z", "t") or name[0] == "P" else name for name in header]
    untested[0] = untested[0].replace("coef", "estimate")
    end = model.k_coef + len(d.dispersion)
    if d.dispersion:
        body = rows(slice(model.k_coef, end)) + _derived_rows(results, limits, alpha, header)
        tables.append(Table(body, ["Dispersion", *untested]))
    if model.is_mixed:
        tables.append(Table(rows(slice(end, None)), ["Effects", *untested]))
    return tables


def _fit_table(results: Fitted) -> Table:
    def shown(*pairs: tuple[str, float], decimals: int = 2) -> Pairs:
        return [(name, number(value, decimals)) for name, value in pairs]

    if results.method == "quasi":
        left = shown(
            ("Scale (Pearson)", results.scale), ("kappa (scale - 1)", results.kappa), decimals=4
        )
    elif not results.model.has_likelihood:
        left = []
    else:
        left = shown(("Log-Likelihood", results.llf))
        if not results.model.is_mixed:
            left += shown(("LL-Null", results.llnull))
            left.append(("Pseudo R-squ.", f"{results.prsquared:.4f}".replace("-0.0000", "0.0000")))
        if not results._conditions:
            left += shown(("AIC", results.aic), ("BIC", results.bic))
        if results._fit.draws is None:
            left += shown(("DIC (large-sample)", results.dic))
        else:
            left += shown(("DIC", results.dic), ("Effective parameters", results.p_dic))
    right = shown(("Deviance", results.deviance), ("Pearson chi2", results.pearson_chi2))
    right += shown(
        ("Deviance / df", results.adjusted_deviance),
        ("Pearson chi2 / df", results.adjusted_pearson_chi2),
        ("MAD", results.mad),
        ("MSPE", results.mspe),
        decimals=3,
    )
    if (
        results.model.distribution.name != "zero_truncated"
        and results.method != "quasi"
        and not results.model.fractional
    ):
        zeros = f"{results.observed_zeros:.0f} / {results.expected_zeros:.1f}"
        right.append(("Zeros seen / expected", zeros))
    return _pairs(left, right) if left else _pairs(right[::2], right[1::2])


def _notes(results: Fitted) -> list[str]:
    notes, details = [], results._fit.details
    test = results._against_poisson
    # A file may hold a test from before robust covariances adjusted it.
    if test and (results.cov_type == "nonrobust" or "Rao-Scott" in test["reference"]):
        pvalue = "for its p-value, call lr_test()"
        if not np.isnan(test["pvalue"]):
            pvalue = f"p = {format_p(test['pvalue'])} ({test['reference']})".replace("= <", "< ")
        notes.append(f"LR test against {test['null']}: {test['statistic']:.2f}, {pvalue}.")
    if results._fit.draws is not None:
        notes.append(f"Priors: {details['priors']}.")
        notes.append(
            "Credible intervals are equal-tailed. P(sign) is twice the smaller posterior "
            "probability on either side of zero."
        )
    elif results.params.size > results.model.k_coef:
        how = "profile likelihood" if results._profiles_by_default else "Wald, on the log scale"
        subject = (
            "Intervals of dispersion and effects"
            if results.model.is_mixed
            else "Dispersion intervals"
        )
        notes.append(f"{subject}: {how}.")
    if results._conditions:
        notes.append("The likelihood, DIC and residuals are conditional on the effects.")
    elif results.model.is_mixed:
        others = (
            "DIC and the statistics beside it are"
            if _sampled(results)
            else "the statistics beside them are"
        )
        notes.append(
            f"The likelihood, AIC and BIC integrate the effects out; {others} conditional on them."
        )
    return notes + list(results.notes)


def _names(results: Fitted, xname: list[str] | None) -> list[str]:
    names = results.model.param_names
    if xname is not None and len(xname) not in (len(names), results.model.k_coef):
        raise ValueError(f"xname needs {len(names)} names, one for each of {names}.")
    return names if xname is None else [*map(str, xname), *names[len(xname) :]]


def build(
    results: Fitted, yname: Any, xname: Any, title: Any, alpha: float, full: bool = False
) -> Summary:
    hidden = {} if full else _hidden(results.model)
    tables = _estimate_tables(results, _names(results, xname), alpha, hidden)
    notes = _notes(results) + ["summary(full=True) shows every level."] * bool(hidden)
    return Summary([_header(results, yname, title), *tables, _fit_table(results)], notes)


def build_frames(
    results: Fitted, yname: Any, xname: Any, title: Any, alpha: float, float_format: str | None
) -> Summary2:
    rendered, letter = (
        build(results, yname, xname, title, alpha, True),
        "t" if results.use_t else "z",
    )
    values = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(alpha),
    ]
    columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *_levels(alpha)]
    table = pd.DataFrame(np.column_stack(values), _names(results, xname), columns)
    if float_format is not None:
        cells = [[name, *(float_format % x for x in row)] for name, row in table.iterrows()]
        rendered.tables[1:-1] = [Table(cells, ["", *columns])]
    return Summary2(
        rendered, [pd.DataFrame(rendered.tables[0]._body + rendered.tables[-1]._body), table]
    )
