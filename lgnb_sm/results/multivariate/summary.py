"""The summary of several outcomes."""

from __future__ import annotations

import numpy as np

from lgnb_sm.inference.multivariate.maximum import VALUE_WITHIN
from lgnb_sm.inputs.columns import examples
from lgnb_sm.regression.estimates import METHODS
from lgnb_sm.results.hypotheses.statistic import format_p
from lgnb_sm.results.multivariate.fitted import JointFitted
from lgnb_sm.results.tables.rendering import Summary, Table, estimates, limit_headers, number


def _header(results: JointFitted, title: str) -> Table:
    """The table of the model, the method and the criteria."""
    model, fit = results.model, results._fit
    left = [
        ("Outcomes", examples(results.outcomes, 2).replace("'", "")),
        ("Model", model.distribution.label),
        ("Covariance", f"rank {model.rank}" if model.rank else "full"),
        ("Method", METHODS[results.method]),
        ("Converged", "yes" if results.converged else "NO"),
    ]
    right = [
        ("No. Observations", str(results.nobs)),
        ("No. Parameters", str(model.k_estimated)),
        ("Log-Likelihood", number(results.llf, 2)),
        ("AIC", number(results.aic, 2)),
        ("BIC", number(results.bic, 2)),
    ]
    if results.cov_type != "nonrobust":
        left.append(("Standard Errors", results.cov_type))
    if "ess" in fit.details:
        left.append(("Largest R-hat", f"{results.rhat.max():.3f}"))
        right.append(("Smallest ESS", f"{results.ess.min():.0f}"))
    return Table.of_pairs(left, right, title)


def _notes(results: JointFitted) -> list[str]:
    """The fit's notes, and those on missing outcomes, the likelihood's error and the priors."""
    model, details, notes = results.model, results._fit.details, list(results.notes)
    short = [
        f"{own.sample.response} ({own.nobs})" for own in model.margins if own.nobs < model.nobs
    ]
    if short:
        notes.append(f"Some rows lack outcomes. The rows used are: {', '.join(short)}.")
    if dropped := model.shared.sample.dropped:
        notes.append(f"{dropped} row(s) that lack a term, or every outcome, were dropped.")
    if results.llf_error > VALUE_WITHIN:
        notes.append(f"The log-likelihood may be in error by about {results.llf_error:.2f}.")
    if "priors" in details:
        notes.append(f"Priors: {details['priors']}. Seed: {details.get('seed')}.")
    return notes


def build(results: JointFitted, title: str | None, alpha: float) -> Summary:
    """The header, a table for each outcome, and tables of the dispersion and the dependence."""
    model, limits, sampled = results.model, results.conf_int(alpha), results._fit.draws is not None
    columns = ["mean", "sd", "p"] if sampled else ["coef", "std err", "P>|z|"]
    columns += limit_headers(alpha)

    def table(heading: str, span: slice, names: list[str]) -> Table:
        rows = []
        for name, j in zip(names, range(span.start, span.stop), strict=True):
            se, p = results.bse[j], results.pvalues[j]
            cells = estimates([results.params[j], se, *limits[j]], se)
            shown = "" if np.isnan(p) else format_p(p)
            if sampled and p == 0:
                shown = f"<{2 / len(results._flat):.1g}"
            rows.append([name, *cells[:2], shown, *cells[2:]])
        return Table(rows, [heading, *columns])

    p, last = len(model.term_names), model.slices[3]
    tables = [
        _header(results, title or f"Multivariate {model.distribution.label} Regression Results")
    ]
    if p == 1:
        tables.append(table("Log mean", model.slices[0], model.param_names[: model.k_coef]))
    for j, name in enumerate(results.outcomes if p > 1 else []):
        tables.append(table(name, slice(j * p, (j + 1) * p), model.term_names))
    spans = {
        "Dispersion": slice(model.k_coef, last.start),
        "Loadings" if model.rank else "Correlation": last,
    }
    tables += [table(k, at, model.param_names[at]) for k, at in spans.items() if at.stop > at.start]
    return Summary(tables, _notes(results))
