"""What goes into a fit's summary."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, equal_tailed, quiet
from lgnb_sm.regression.estimates import METHODS
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.tables import footnotes
from lgnb_sm.results.tables.rendering import (
    Pairs,
    Summary,
    Summary2,
    Table,
    estimates,
    limit_headers,
    number,
)

#: A table with more rows than this shows only the first ones of its large factors.
_LONG, _SHOWN = 60, 10
#: A positive parameter's limit this many times its estimate is no bound, and is printed as inf.
_UNBOUNDED = 1e6
#: What the exponential of a coefficient is, by its part of the model.
RATIOS = {"count": "rate ratio", "zero": "odds ratio"}

_ROLES = {
    "exposure": "Exposure",
    "offset": "Offset",
    "upper": "Upper bounds",
    "freq_weights": "Weights",
    "weights": "Sampling weights",
    "var_weights": "Variance weights",
}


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


def _limits(results: Fitted, alpha: float, full: bool) -> tuple[Array, str]:
    """The intervals, and in a word how those of the dispersion and the effects were found.

    They are those of ``conf_int``, but profiling a process or a map costs many fits. Unless
    ``full``, that is done only for a parameter whose Wald interval reaches a boundary.
    """
    model, p = results.model, results.model.k_coef
    if results._fit.draws is not None:
        return results.conf_int(alpha), "equal-tailed"
    if "refits" in results._fit.details:
        return results.conf_int(alpha), "percentile"
    smooth = [effect.systematic for effect in model.gaussian for _ in effect.names]
    wald = results._coef_limits(alpha)
    shown = wald[p:][~np.array([False] * results._theta.size + smooth, bool)]
    if not shown.size:
        return wald, ""
    if not full and any(effect.links[0].size for effect in model.gaussian):
        return results._quick_limits(alpha)
    return results.conf_int(alpha), "profile" if results._profiles_by_default else "Wald"


def _header(results: Fitted, yname: str | None, title: str | None, extra: Pairs) -> Table:
    """The table of the model, the method and the sizes."""
    model, details = results.model, results._fit.details
    method = "REML" if details.get("reml") else METHODS[method_run(results)]
    method += " (published)" * details.get("published", False)
    method += " (blocked)" * bool(_sampled(results) and model.effects)
    method += restriction(results)
    left = [("Dep. Variable", yname or model.endog_names), ("Model", label(results))]
    left += [("Method", method), ("Converged", str(results.converged))]
    right = [
        ("No. Observations", f"{results.nobs:.0f}"),
        ("Df Residuals", f"{results.df_resid:.1f}".removesuffix(".0")),
        ("Df Model", f"{results.df_model:.1f}".removesuffix(".0")),
    ]
    if _sampled(results):
        chains, draws = results._chains.shape[:2]
        right += [("Chains x draws", f"{chains} x {draws}"), ("Seed", str(results.seed))]
    elif results.method != "vb":
        right.append(("Covariance Type", results.cov_type))
    if nodes := results._nodes:
        left.append(("Integration", "Laplace" if nodes == 1 else f"{nodes}-node quadrature"))
    for role, name in _ROLES.items():
        if role in model.sample.sources:
            unnamed = "(formula)" if role == "offset" and model.sample.offset_formula else "(array)"
            left.append((name, model.sample.sources[role] or unnamed))
    right += list({e.counted: str(e.size) for e in model.effects if e.counted}.items())
    if model.sample.dropped:
        right.append(("Rows dropped (missing)", str(model.sample.dropped)))
    for pair in extra:
        min(left, right, key=len).append(pair)
    return Table.of_pairs(left, right, title or f"{label(results)} Regression Results")


def _columns(results: Fitted, alpha: float) -> list[str]:
    if results._fit.draws is None:
        letter = "t" if results.use_t else "z"
        return ["coef", "std err", letter, f"P>|{letter}|", *limit_headers(alpha)]
    middle = ["estimate" if results._fit.details.get("medians") else "mean", "sd"]
    middle += ["median"] * results._fit.details.get("heavy", False)
    return [*middle, "P(sign)", *limit_headers(alpha), *["R-hat", "ESS"] * _sampled(results)]


@quiet
def ratio_and_error(results: Fitted, j: int) -> tuple[float, float]:
    """exp(b), with the delta method's error exp(b) se, or the posterior sd of exp(b)."""
    ratio = np.exp(results.params[j])
    if results._fit.draws is None:
        return ratio, ratio * results.bse[j]
    return ratio, np.exp(results._flat[:, j]).std(ddof=1)


def _bounded(value: float, interval: Array) -> Array:
    """A positive parameter's interval, with inf for an upper limit that bounds nothing."""
    return np.array([interval[0], np.inf if interval[1] > _UNBOUNDED * value > 0 else interval[1]])


@quiet
def _cells(results: Fitted, j: int, limits: Array, exponentiate: bool) -> list[str]:
    """One parameter's row."""
    details, interval = results._fit.details, limits[j]
    value, se = results.params[j], results.bse[j]
    scale = np.exp if exponentiate else np.asarray
    if exponentiate:
        value, se = ratio_and_error(results, j)
    elif j >= results.model.k_coef and interval[0] >= 0:
        interval = _bounded(max(value, 1), interval)
    if j in details.get("unidentified", ()):
        return ["not estimable", *[""] * 5]
    if j in details.get("pinned", ()):
        return [
            f"{value:.6g}",
            "(zeroed)" if "penalty" in details else "(fixed)",
            *[""] * 4,
        ]
    estimate, error, low, high = estimates([value, se, *scale(interval)], se)
    pvalue = results.pvalues[j] if j < results.model.k_coef else np.nan
    if results._fit.draws is None:
        tested = ["", ""] if np.isnan(pvalue) else [f"{results.tvalues[j]:.3f}", f"{pvalue:.3f}"]
        return [estimate, error, *tested, low, high]
    median = estimates([float(scale(np.median(results._flat[:, j])))], se) * details.get(
        "heavy", False
    )
    cells = [estimate, error, *median, "" if np.isnan(pvalue) else f"{pvalue:.3f}", low, high]
    return cells + (
        [f"{results.rhat[j]:.3f}", f"{results.ess[j]:.0f}"] if _sampled(results) else []
    )


def kappa_repeats(results: Fitted) -> bool:
    """Whether ``kappa`` is zero, or a dispersion parameter, at any value of the parameters."""
    d = results.model.distribution
    if results.method == "quasi" or len(d.dispersion) > 1 or not d.has_kappa:
        return False
    return bool(d.kappa(*[0.5] * len(d.dispersion)) == 0.5 * len(d.dispersion))


@quiet
def _derived_rows(
    results: Fitted, limits: Array, alpha: float, header: list[str]
) -> list[list[str]]:
    """The rows of ``r``, and of ``kappa`` unless it is the dispersion parameter itself."""
    d = results.model.distribution
    p = results.model.k_coef
    posterior = results._fit.draws is not None
    rows = []

    def row(name: str, value: float, sd: float, interval: Any) -> None:
        cells = [name, *estimates([value, sd], sd), *[""] * (len(header) - 2)]
        at = 1 + header.index(limit_headers(alpha)[0])
        cells[at : at + 2] = estimates([*_bounded(max(value, 1), interval)], sd)
        rows.append(cells)

    if d.fixed:
        row("r (fixed)", results.r, np.nan, [np.nan] * 2)
    elif d.has_alpha:
        median = posterior and "logit_params" not in results._fit.details
        interval = 1 / limits[p + d.dispersion.index("alpha"), ::-1]
        row("r (median)" if median else "r", results.r, np.nan, interval)
    if not d.has_kappa or kappa_repeats(results):
        return rows
    if posterior:
        draws = results.kappa_draws
        row("kappa", results.kappa, draws.std(ddof=1), equal_tailed(draws, alpha))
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
    results: Fitted,
    names: list[str],
    alpha: float,
    limits: Array,
    hidden: dict[int, str],
    exponentiate: bool,
) -> list[Table]:
    """A table for each linear predictor, the dispersion and the effects."""
    model, header, d = results.model, _columns(results, alpha), results.model.distribution

    def rows(span: slice) -> list[list[str]]:
        shown = [j for j in range(len(names))[span] if hidden.get(j, True)]
        return [
            [hidden[j], *[""] * len(header)]
            if j in hidden
            else [names[j], *_cells(results, j, limits, exponentiate and j < model.k_coef)]
            for j in shown
        ]

    tables = []
    for name, at in zip(d.predictors, model.slices, strict=True):
        title, first = PREDICTORS[name].title, header[0]
        if exponentiate:
            title = title.replace("logit y", "y").replace(" (logit)", "").split(" (log")[0]
            first = RATIOS.get(PREDICTORS[name].part, "ratio")
        tables.append(Table(rows(at), [title * (d.k_linear > 1), first, *header[1:]]))
    untested = ["" if name in ("z", "t") or name[0] == "P" else name for name in header]
    untested[0] = untested[0].replace("coef", "estimate")
    end = model.k_coef + len(d.dispersion)
    if d.dispersion:
        body = rows(slice(model.k_coef, end)) + _derived_rows(results, limits, alpha, header)
        tables.append(Table(body, ["Dispersion", *untested]))
    smooth = [effect.systematic for effect in model.gaussian for _ in effect.names]
    if any(smooth):
        body = [
            [name, f"{edf:.2f}", f"{statistic:.2f}", f"{pvalue:.3f}"]
            for name, edf, statistic, pvalue in results.smooths.itertuples()
        ]
        tables.append(Table(body, ["Smooths", "edf", "chi2", "P>chi2"]))
    if not all(smooth):
        body = [row for row, skip in zip(rows(slice(end, None)), smooth, strict=True) if not skip]
        tables.append(Table(body, ["Effects", *untested]))
    return tables


def _fit_table(results: Fitted) -> Table:
    """The likelihood's statistics, beside those of the residuals."""
    given = can.RANDOM in results._features  # then the residuals are about the effects' estimates

    def shown(*pairs: tuple[str, float], decimals: int = 2) -> Pairs:
        return [(name, number(value, decimals)) for name, value in pairs if not np.isnan(value)]

    if results.method == "quasi":
        left = shown(("Scale (Pearson)", results.scale), decimals=4)
    elif not results.model.has_likelihood:
        left = []
    else:
        name = "Log-Likelihood" + " (given effects)" * results._conditions
        if "smooths" in results._fit.details:
            name += " (given smooths)"
        elif results._fit.details.get("reml"):
            name += " (restricted)"
        left = shown((name, results.llf))
        if not given:
            left += shown(("LL-Null", results.llnull))
            left.append(("Pseudo R-squ.", f"{results.prsquared:.4f}".replace("-0.0000", "0.0000")))
        if not results._conditions:
            left += shown(("AIC", results.aic), ("BIC", results.bic))
        if results._fit.draws is not None:
            dic = "DIC" + " (given effects)" * given
            left += shown((dic, results.dic), ("Effective parameters", results.p_dic))
    right = shown(("Deviance", results.deviance), ("Pearson chi2", results.pearson_chi2))
    right += shown(("Deviance / df", results.adjusted_deviance), decimals=3)
    if results.method != "quasi":  # there it is the scale
        right += shown(("Pearson chi2 / df", results.adjusted_pearson_chi2), decimals=3)
    right += shown(("MAD", results.mad), ("MSPE", results.mspe), decimals=3)
    if (
        not results.model.distribution.least
        and results.method != "quasi"
        and not results.model.fractional
    ):
        zeros = f"{results.observed_zeros:.0f} / {results.expected_zeros:.1f}"
        right.append(("Zeros seen / expected", zeros))
    if given and right:
        right.insert(0, ("Given the effects", ""))
    return (
        Table.of_pairs(left, right)
        if left or not right
        else Table.of_pairs(right[::2], right[1::2])
    )


def _prior_tables(results: Fitted) -> list[Table]:
    """A posterior's priors, one to a row."""
    lines = [
        line
        for prior in results._fit.details.get("priors", "").split("; ")
        for line in textwrap.wrap(prior, 68)
    ]
    return [Table([["Priors:" * (not j), line] for j, line in enumerate(lines)])] if lines else []


def _names(results: Fitted, xname: list[str] | None) -> list[str]:
    names = results.model.param_names
    if xname is not None and len(xname) not in (len(names), results.model.k_coef):
        raise ValueError(f"xname needs {len(names)} names, one for each of {names}.")
    return names if xname is None else [*map(str, xname), *names[len(xname) :]]


def build(
    results: Fitted,
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
    full: bool = False,
    exponentiate: bool = False,
) -> Summary:
    """See ``CountResults.summary``."""
    hidden = {} if full else _hidden(results.model)
    limits, how = _limits(results, alpha, full)
    tables = _estimate_tables(results, _names(results, xname), alpha, limits, hidden, exponentiate)
    notes, left_out = footnotes.chosen(results, bool(hidden), full)
    kind = "Variance intervals" if how.startswith(("Wald", "profile")) else "Intervals"
    extra = [(kind, how)] * bool(how) + [("More notes", "res.notes")] * left_out
    header = _header(results, yname, title, extra)
    return Summary([header, *tables, *_prior_tables(results), _fit_table(results)], notes)


def build_frames(
    results: Fitted, yname: Any, xname: Any, title: Any, alpha: float, float_format: str | None
) -> Summary2:
    """The summary of ``summary2()``, whose tables are frames."""
    rendered = build(results, yname, xname, title, alpha, True)
    letter = "t" if results.use_t else "z"
    values = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(alpha),
    ]
    columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *limit_headers(alpha)]
    table = pd.DataFrame(np.column_stack(values), _names(results, xname), columns)
    if float_format is not None:
        cells = [[name, *(float_format % x for x in row)] for name, row in table.iterrows()]
        rendered.tables[1:-1] = [Table(cells, ["", *columns]), *_prior_tables(results)]
    return Summary2(
        rendered, [pd.DataFrame(rendered.tables[0]._body + rendered.tables[-1]._body), table]
    )
