"""Which notes go under a summary. ``results.notes`` has them all."""

from __future__ import annotations

import re

import numpy as np

from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses.statistic import format_p
from lgnb_sm.results.tables.rendering import wrapped

_MOST_LINES = 3
#: The notes that a sound fit may have, the most useful first, each with any shorter wording. Any
#: other note is a caution, and is always shown.
_ROUTINE = {
    "The data cannot separate the gamma part": (
        "The data cannot separate the gamma part from the lognormal: report kappa."
    ),
    "The outcome is not a count": "The outcome is not a count: this is PPML, with no likelihood.",
    "With sampling weights there is no": None,
    "Degrees of freedom, AIC and BIC count": None,
    r"has the \S+ kernel|a step is ": None,
    "The priors play no part|Gibbs sweep is skipped": None,
}
_P_SIGN = "P(sign) is twice the smaller posterior probability on either side of zero."


def _likelihood_ratio(results: Fitted) -> list[str]:
    """The test against the next simpler model, if there is one."""
    test = results._against_poisson
    # A file may hold a test from before robust covariances adjusted it.
    if not test or (results.cov_type != "nonrobust" and "Rao-Scott" not in test["reference"]):
        return []
    pvalue = "for its p-value, call lr_test()"
    if not np.isnan(test["pvalue"]):
        pvalue = f"p = {format_p(test['pvalue'])} ({test['reference']})".replace("= <", "< ")
    return [f"LR test against {test['null']}: {test['statistic']:.2f}, {pvalue}."]


def chosen(results: Fitted, hides_levels: bool, full: bool) -> tuple[list[str], bool]:
    """The notes to print, and whether ``results.notes`` has more.

    The test and every caution are printed. Routine notes follow, as far as three lines allow.
    """
    notes, key = list(results.notes), [_P_SIGN] * (results._fit.draws is not None)
    if full:
        return _likelihood_ratio(results) + notes + key, False
    routine = {
        note: short or note
        for pattern, short in _ROUTINE.items()
        for note in notes
        if re.search(pattern, note)
    }
    shown = _likelihood_ratio(results) + [note for note in notes if note not in routine]
    for note in [
        *routine.values(),
        *["summary(full=True) shows every level."] * hides_levels,
        *key,
    ]:
        if sum(len(wrapped(one)) for one in [*shown, note]) <= _MOST_LINES:
            shown.append(note)
    return shown, any(note not in shown for note in notes)
