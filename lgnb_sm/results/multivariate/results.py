"""The results of several outcomes. Each method hands its work to the module for that job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.stats.contrast import WaldTestResults

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, ColumnLike, File, RowsLike, Seed
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results import criteria, intervals, netcdf
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.margins.marginal_effects import MarginalEffects
from lgnb_sm.results.multivariate import hypotheses, plots, prediction, summary
from lgnb_sm.results.multivariate.fitted import JointFitted
from lgnb_sm.results.plots import diagnostic
from lgnb_sm.results.plots.canvas import AxesLike, Figure
from lgnb_sm.results.prediction import quantities
from lgnb_sm.results.prediction.distribution import CountDistribution
from lgnb_sm.results.statsmodels_wrappers import Labelling
from lgnb_sm.results.tables.rendering import Summary
from lgnb_sm.storage import multivariate


class MultivariateResults(JointFitted):
    """A fitted model of several outcomes. ``notes`` lists what its summary warns of."""

    def _one(self, outcome: str | None) -> int:
        if outcome is None and len(self.outcomes) > 1:
            raise ValueError(f"Pass outcome=, as one of {self.outcomes}.")
        return 0 if outcome is None else self.model.position(outcome)

    def _margin(self, outcome: str | None) -> CountResults:
        return self._margins[self._one(outcome)]

    def _rows(
        self, exog: RowsLike | None, transform: bool, j: int, columns: Mapping[str, object]
    ) -> Rows:
        return prediction.rows_for(self.model, exog, transform, columns, [j]).of(j)

    def predict(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        outcome: str | None = None,
        given: prediction.Given | Literal[False] | None = None,
        y_values: ArrayLike | None = None,
        **columns: object,
    ) -> Array | pd.Series | pd.DataFrame:
        """Predict each outcome, for the rows of the fit or for new ones.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. Those that lack a term give NaN.
        which : str
            ``"mean"``, ``"var"``, ``"linear"``, ``"prob-zero"``, or ``"prob"`` for one outcome.
        outcome : str, optional
            Predict only this one.
        given : bool, str, list or dict, optional
            Outcomes whose counts in the same row are known: their names, True for all that the
            rows have, or a dict of their counts. An outcome is never given itself, and a missing
            count is left out.
        y_values : array, optional
            The counts for ``"prob"``.
        **columns
            ``exposure`` and ``offset``, in the forms that the model takes.
        """
        which = quantities.spelt(which)
        model, lone = self.model, outcome is not None or which == "prob"
        asked = [self._one(outcome)] if lone else list(range(len(self.outcomes)))
        known = {} if given is None or given is False else prediction.named(model, exog, given)
        needed = sorted({*asked, *map(model.position, known)})
        rows = prediction.rows_for(model, exog, transform, columns, needed)
        y, counts = prediction.known_counts(model, rows, known), None
        found = []
        for j in asked:
            margin, own = self._margins[j], rows.of(j)
            counts = margin._counts(which, y_values)
            if known or not len(own):
                values = prediction.conditional(self, rows, y, j, which, counts)
            else:
                values = margin._predict(own, which, counts)
            if lone:
                return own.labelled(values.T, counts)
            found.append(own.filled(values))
        table, index = np.column_stack(found), rows.shared.index
        return table if index is None else pd.DataFrame(table, index, self.outcomes)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The mean of each count, exposure included, with the effects integrated out."""
        return self._by_row(np.asarray(self.predict()))

    def get_prediction(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        outcome: str | None = None,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        **columns: object,
    ) -> intervals.PredictionResults:
        """One outcome's prediction, with errors and with confidence and prediction intervals."""
        which = quantities.spelt(which)
        rows = self._rows(exog, transform, self._one(outcome), columns)
        margin = self._margin(outcome)
        return intervals.PredictionResults(margin, rows, which, margin._counts(which, y_values))

    def get_distribution(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        outcome: str | None = None,
        **columns: object,
    ) -> CountDistribution:
        """The distribution of one outcome's count in each row."""
        rows = self._rows(exog, transform, self._one(outcome), columns)
        return self._margin(outcome)._distribution(rows)

    def get_margeff(
        self, *args: Any, outcome: str | None = None, **options: Any
    ) -> MarginalEffects:
        """Marginal effects on one outcome's mean. The options are those of a single regression."""
        return self._margin(outcome).get_margeff(*args, **options)

    def simulate(
        self,
        exog: RowsLike | int | None = None,
        nsim: int | None = None,
        seed: Seed = None,
        **columns: object,
    ) -> pd.DataFrame:
        """Correlated counts for each row. With ``nsim``, the index gains a first level, ``sim``."""
        exog, nsim = quantities.simulations_asked(exog, nsim)
        rows = prediction.rows_for(self.model, exog, True, columns, range(len(self.outcomes)))
        quantities.check_size(nsim or 1, "data sets", rows.offset.size, "lower nsim")
        rng, shared, tables = np.random.default_rng(seed), rows.shared, []
        for _ in range(nsim or 1):
            point = self._point
            if self._fit.draws is not None:
                point = self.model.point_of(rng.choice(self._flat))
            counts = prediction.simulate(rng, point, shared.designs[0], rows.offset)
            tables.append(pd.DataFrame(shared.filled(counts), shared.index, self.outcomes))
        return tables[0] if nsim is None else pd.concat(tables, keys=range(nsim), names=["sim"])

    @quiet
    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients with their intervals."""
        logs, span = np.column_stack([self.params, self.conf_int(alpha)]), self.model.slices[0]
        table = np.column_stack([np.exp(logs), self.pvalues])[span]
        names = ["rate_ratio", "lower", "upper", "pvalue"]
        return pd.DataFrame(table, self.model.param_names[span], names)

    def lr_test(self, *, bootstrap: int = 0, seed: Seed = 0) -> TestResult:
        """The likelihood-ratio test of independent outcomes, always between maximised likelihoods.

        Under the null each outcome has its own normal effect; with a ``rank``, it has none, and
        the p-value is an upper bound. ``bootstrap`` simulates it from so many data sets instead.
        """
        return hypotheses.independence(self, bootstrap, seed)

    @cached_property
    def _scored(self) -> criteria.Scored:
        """Each row's joint probability under up to 1,000 draws, with its effects integrated out.

        A coarse rule gives the change from the estimate, and a fine one the value there.
        """
        model, fine = self.model, self._integral[1]
        first, kind, counts = model.equal_rows
        own, level = model.likelihood.merged(first, counts), int(fine > 1)
        count = int(np.clip(4e8 / own.cells(model.factors, level), 400, 1000))
        centre, *points = map(model.whitened, [self._point, *self._points(count)])
        values = np.array([own.pointwise(point, level) for point in points])
        values += own.pointwise(centre, fine) - own.pointwise(centre, level)
        rows = prediction.rows_for(model, None, True, {}, []).shared
        return criteria.Scored(
            lambda over: over(values)[..., kind], model.shared.case_weights, rows
        )

    @quiet
    def loo(self) -> criteria.Criterion:
        """Pareto-smoothed cross-validation that leaves out a row with all its outcomes."""
        self._require("loo()")
        return criteria.loo(self._scored)

    @quiet
    def waic(self) -> criteria.Criterion:
        """The widely applicable information criterion, with a row's outcomes as one observation."""
        self._require("waic()")
        return criteria.waic(self._scored)

    def to_arviz(self) -> Any:
        """The parameters' draws, as an ``InferenceData`` (ArviZ 0.23) or ``DataTree`` (1.x).

        It has no log-likelihood: use ``loo()`` and ``waic()``.
        """
        self._require("to_arviz()")
        export = netcdf.Export()
        for j, name in enumerate(self.model.param_names):
            export.add("posterior", export.name(name), self._chains[..., j].copy())
        return export.to_arviz()

    def equality_test(self, term: str, outcomes: Sequence[str] | None = None) -> TestResult:
        """Wald's test that a term has the same coefficients in all the outcomes, or in some."""
        return hypotheses.equality(self, term, outcomes)

    def wald_test_terms(self, *, scalar: bool = True) -> WaldTestResults:
        """For each term, a joint Wald test that it is zero in every outcome."""
        found, every = {}, range(len(self.outcomes))
        for term in self.model.shared.terms:
            matrix = hypotheses.term_rows(self.model, term, every).reshape(-1, self.params.size)
            test = self.wald_test(matrix, scalar=True)
            found[term] = float(test.statistic), float(test.pvalue), len(matrix)
        names = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(found.values()), list(found), names)
        return WaldTestResults(None, "chi2", None, table=table)

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Summary:
        """The table for a paper, as text, HTML, LaTeX or CSV."""
        return summary.build(self, title, alpha)

    def plot_correlation(self, cluster: bool = True, ax: AxesLike | None = None) -> Figure:
        """The effects' correlations. ``cluster`` puts outcomes that go together side by side."""
        return plots.correlation(self, cluster, ax)

    def plot_ordination(
        self,
        factors: Sequence[int] = (1, 2),
        color: ColumnLike | None = None,
        arrows: int = 12,
        ax: AxesLike | None = None,
    ) -> Figure:
        """The rows' scores, with the longest loadings as ``arrows`` on a common scale.

        ``color`` is a numeric column, or a value for each row.
        """
        return plots.ordination(self, factors, color, arrows, ax)

    def plot_rootogram(
        self, outcome: str | None = None, max_count: int | None = None, ax: AxesLike | None = None
    ) -> Figure:
        """One outcome's observed frequencies, hanging from the expected ones."""
        return self._margin(outcome).plot_rootogram(max_count, ax)

    def plot_residuals(
        self, outcome: str | None = None, seed: Seed = 0, ax: AxesLike | None = None
    ) -> Figure:
        """One outcome's randomised quantile residuals."""
        return diagnostic.residuals(self._margin(outcome), seed, ax)

    def plot_trace(
        self, params: str | Sequence[str] | None = None, ax: AxesLike | None = None
    ) -> Figure:
        """Each chain's path and autocorrelation; by default, for the eight slowest parameters."""
        self._require("plot_trace()")
        slowest = [self.model.param_names[j] for j in np.sort(np.argsort(self.ess)[:8])]
        return diagnostic.trace(self, slowest if params is None else params, ax)

    def _write(self, fname: File, statistics: Mapping[str, Any]) -> None:
        multivariate.write(fname, self.model, self._fit, statistics)


class MultivariateResultsWrapper(Labelling, LikelihoodResultsWrapper):
    """What ``mvlgnb`` fits give: :class:`MultivariateResults`, with labels."""


wrapper.populate_wrapper(MultivariateResultsWrapper, MultivariateResults)
