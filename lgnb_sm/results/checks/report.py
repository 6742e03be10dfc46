"""What ``check`` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm.results.checks import figures, simulated
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.canvas import AxesLike, Figure
from lgnb_sm.results.tables import summary
from lgnb_sm.results.tables.rendering import Summary, Table

#: What a small p-value means, where the statistic is below and above the simulated ones.
_FINDINGS = {
    "uniformity": ("", "wrong shape"),
    "dispersion": ("under-dispersed", "over-dispersed"),
    "zeros": ("too few zeros", "too many zeros"),
    "outliers": ("", "too many outliers"),
}
_LEVEL = 0.05


class Check:
    """Tests of a fit on its simulated residuals. It prints as a table.

    Attributes
    ----------
    residuals
        Each count's rank among counts simulated for its row: uniform on (0, 1) if the model holds.
    simulated : DataFrame
        The tests' statistics on each simulated data set.
    notes : list of str
        One for each smooth whose ``k`` looks too small.
    """

    def __init__(self, results: Fitted, rng: np.random.Generator, nsim: int) -> None:
        self._found = found = simulated.simulate(results, rng, nsim)
        self._title = f"Simulated residuals: {summary.label(results)}"
        self._converged = results.converged
        self.notes = results._small_bases()
        self.residuals = results._rows.labelled(found.residuals)
        self.simulated = pd.DataFrame(found.statistics[1:], columns=list(simulated.TESTS))

    def summary_frame(self) -> pd.DataFrame:
        """A ``statistic`` and a ``pvalue`` for each test.

        That of ``uniformity`` is the residuals' distance from the uniform. The others are observed
        over expected: squared Pearson residuals, zeros, and residuals in the outer 1%.
        """
        found = self._found.statistics
        columns = {"statistic": np.maximum(found[0], 0), "pvalue": simulated.pvalues(found)}
        return pd.DataFrame(columns, list(simulated.TESTS))

    def summary(self) -> Summary:
        """The tests, with what each one that rejects at 5% has found."""
        rows, middle = [], self.simulated.median()
        for name, statistic, pvalue in self.summary_frame().itertuples():
            finding = _FINDINGS[name][bool(statistic > middle[name])] * bool(pvalue < _LEVEL)
            rows.append([name, f"{statistic:.3f}", f"{pvalue:.3f}", finding])
        notes = [f"P-values are from {len(self.simulated)} simulated data sets."]
        notes += ["The fit has not converged."] * (not self._converged) + self.notes
        return Summary([Table(rows, ["", "statistic", "pvalue", "finding"], self._title)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, ax: AxesLike | None = None) -> Figure:
        """On four axes: a QQ plot, residuals against means, the dispersion and the zeros."""
        found, tests = self._found, self.summary_frame()
        return figures.check(found.residuals, found.means, tests, self.simulated, self._title, ax)
