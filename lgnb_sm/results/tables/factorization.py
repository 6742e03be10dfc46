"""The summary of a factorized table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lgnb_sm.regression.factorization import FAMILIES, Factorization
from lgnb_sm.results.tables.rendering import Summary, Table, number

_DETAILS = {
    "iterations": ("Iterations", 0),
    "lower_bound": ("Lower bound", 1),
    "chains": ("Chains", 0),
    "draws": ("Draws in each", 0),
    "rhat": ("Largest R-hat", 3),
    "ess": ("Smallest ESS", 0),
}


def _header(fit: Factorization, statistics: Mapping[str, float]) -> Table:
    """The table of the sizes, the run and the statistics of fit."""
    left = [
        ("Method", fit.method),
        ("Rows", str(len(fit.index))),
        ("Columns", str(len(fit.columns))),
        ("Rank", str(fit.axes.scores.shape[1])),
        ("Cells fitted", str(statistics["nobs"])),
        ("Converged", str(fit.converged)),
    ]
    for name, (label, decimals) in _DETAILS.items():
        if name in fit.details:
            left.append((label, f"{fit.details[name]:.{decimals}f}"))
    right = [
        ("Log-likelihood", number(statistics["llf"], 2)),
        ("Deviance", number(statistics["deviance"], 2)),
        ("Pearson chi2", number(statistics["pearson_chi2"], 2)),
        ("MAD", number(statistics["mad"])),
        ("MSPE", number(statistics["mspe"])),
        ("Zeros observed", str(statistics["observed_zeros"])),
        ("Zeros expected", number(statistics["expected_zeros"], 1)),
    ]
    if statistics["n_heldout"]:
        right.append(("Cells held out", str(statistics["n_heldout"])))
        right.append(("Held-out log-likelihood", number(statistics["heldout_llf"], 2)))
    return Table.of_pairs(left, right, f"{FAMILIES[fit.family][0]} Factorization Results")


def summary(fit: Factorization, statistics: Mapping[str, float], top: int) -> Summary:
    """The header, the shares of variance, and the ``top`` columns with the largest loadings."""
    axes, dispersed = fit.axes, FAMILIES[fit.family][1]
    factors = [f"factor{k + 1}" for k in range(axes.scores.shape[1])]
    variances = np.r_[axes.row_effects.var(), axes.column_effects.var(), (axes.loadings**2).mean(0)]
    names, total = ["row effects", "column effects", *factors], variances.sum() or 1.0
    parts = [
        [name, number(np.sqrt(variance)), f"{variance / total:.3f}"]
        for name, variance in zip(names, variances, strict=True)
    ]
    chosen = np.sort(np.argsort(-(axes.loadings**2).sum(axis=1), kind="stable")[:top])
    values = np.column_stack([axes.column_effects, *[fit.alpha] * dispersed, axes.loadings])
    rows = [[str(fit.columns[j]), *map(number, values[j])] for j in chosen]
    tables = [
        _header(fit, statistics),
        Table(parts, ["Part of the log-mean", "sd", "share of variance"]),
        Table(rows, ["Column", "effect", *["alpha"] * dispersed, *factors]),
    ]
    notes = ["The statistics of the fitted cells favour a larger rank. Choose it on masked cells."]
    if len(chosen) < len(values):
        which = "with the largest loadings" if factors else "that come first"
        notes.insert(0, f"Shown are the {len(chosen)} of {len(values)} columns {which}.")
    return Summary(tables, fit.notes + notes)
