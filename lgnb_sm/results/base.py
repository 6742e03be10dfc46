"""The results of one outcome. Each method hands its work to the module for that job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, ColumnLike, File, RowsLike, Seed
from lgnb_sm.inputs.columns import is_dask
from lgnb_sm.inputs.effect_options import map_of
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression import estimability
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.results import glm_families, intervals, uncertainty
from lgnb_sm.results.applied.methods import AppliedTools
from lgnb_sm.results.checked import Checked
from lgnb_sm.results.compat.averages import AveragePrediction
from lgnb_sm.results.compat.names import StatsmodelsNames
from lgnb_sm.results.hypotheses import anova, diagnostics, likelihood_ratio, overdispersion
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.instrumented import RobustTests
from lgnb_sm.results.margins.marginal_effects import MarginalEffects
from lgnb_sm.results.plots import diagnostic
from lgnb_sm.results.plots.canvas import AxesLike, Figure
from lgnb_sm.results.prediction import lazy, quantities
from lgnb_sm.results.prediction.distribution import CountDistribution
from lgnb_sm.results.tables import summary
from lgnb_sm.results.tables.rendering import Summary, Summary2
from lgnb_sm.results.with_quantities import WithQuantities
from lgnb_sm.results.with_smooths import WithSmooths
from lgnb_sm.storage import files


class CountResults(
    Checked, WithSmooths, StatsmodelsNames, WithQuantities, AppliedTools, RobustTests
):
    """A fitted count regression. ``notes`` lists what its summary warns of."""

    def _counts(self, which: str, y_values: ArrayLike | None) -> Array | None:
        if which != "prob" and y_values is not None:
            raise ValueError("y_values applies only to which='prob'.")
        return quantities.counts_asked(y_values, self.model.largest) if which == "prob" else None

    def _rows_for(
        self, exog: RowsLike | None, transform: bool, columns: Mapping[str, object]
    ) -> Rows:
        """The rows that were asked about, with a warning if any is separated."""
        rows = self.model.rows_for(exog, transform, columns)
        estimability.warn_of_separated_rows(self.model, self._fit, rows)
        return rows

    def predict(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        **columns: object,
    ) -> Any:
        """Predict for the rows of the fit, or for new ones. Incomplete rows give NaN.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. With ``transform=False``, a design matrix even for a formula fit. A Dask
            DataFrame gives a lazy answer.
        which : str
            ``"mean"``, ``"var"``, ``"linear"`` (the count part's log-mean), ``"prob"``,
            ``"prob-zero"``, ``"mean-main"`` (the count part's mean), ``"mean-nonzero"``,
            ``"prob-structural"`` (of a zero from the zero part) or ``"prob-main"`` (one less that).
            An underscore may stand for the hyphen. ``"terms"`` gives a column for each smooth.
        y_values : array, optional
            The counts for ``"prob"``.
        **columns
            ``exposure``, ``offset``, ``groups``, ``area``, ``exog_infl`` or ``exog_hurdle``.
            Those that the fit took from a named column are read from ``exog`` by default.
            ``effects="zero"`` sets all random effects to zero, and ``effects="marginal"``
            integrates them out. By default a known level has its own, and a new one is integrated.
            ``unseen="nan"`` gives NaN, not an error, for a level or area that the fit did not see.
        """
        which = quantities.spelt(which)
        counts = self._counts(which, y_values)
        if is_dask(exog):
            return lazy.predict(self, exog, transform, which, counts, columns)
        if which == "terms":
            return self._terms(self._rows_for(exog, transform, {"effects": "zero"} | columns))
        rows = self._rows_for(exog, transform, columns)
        return rows.labelled(self._predict(rows, which, counts).T, counts)

    def get_prediction(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        **columns: object,
    ) -> Any:
        """``predict``, with standard errors and confidence and prediction intervals.

        ``average`` gives their mean over the rows, weighted by ``agg_weights``; for the rows of
        the fit, by default by its own weights.
        """
        which = quantities.spelt(which)
        rows = self._rows_for(exog, transform, columns)
        if average:
            own = self.model.case_weights if exog is None else None
            weights = own if agg_weights is None else agg_weights
            return AveragePrediction(self, rows, which, self._counts(which, y_values), weights)
        if agg_weights is not None:
            raise ValueError("agg_weights applies only with average=True.")
        return intervals.PredictionResults(self, rows, which, self._counts(which, y_values))

    def get_distribution(
        self, exog: RowsLike | None = None, transform: bool = True, **columns: object
    ) -> CountDistribution:
        """The distribution of each row's count. The arguments are those of ``predict``."""
        return self._distribution(self._rows_for(exog, transform, columns))

    def simulate(
        self,
        exog: RowsLike | None = None,
        nsim: int | None = None,
        seed: Seed = None,
        **columns: object,
    ) -> Any:
        """A simulated count for each row, or a column of them for each of ``nsim`` data sets."""
        exog, nsim = quantities.simulations_asked(exog, nsim)
        rows = self._rows_for(exog, True, columns)
        quantities.check_size(nsim or 1, "data sets", len(rows), "lower nsim")
        drawn = self._simulator.simulate(np.random.default_rng(seed), rows, nsim or 1)
        return rows.labelled(drawn[0] if nsim is None else drawn.T)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[Any, Any] | None = None,
        dummy: bool | None = None,
        count: bool = False,
        by: Any = None,
    ) -> MarginalEffects:
        """Marginal effects on the mean of y. See :class:`MarginalEffects` for the options."""
        return MarginalEffects(self, at, method, atexog, dummy, count, by)

    @quiet
    def rate_ratios(self, alpha: float = 0.05, part: str = "count") -> pd.DataFrame:
        """Exponentiated coefficients with their intervals; ``part="zero"`` gives odds ratios."""
        parts = [PREDICTORS[name].part for name in self.model.distribution.predictors]
        if part not in parts:
            raise ValueError(f"part must be {' or '.join(map(repr, parts))}, not {part!r}.")
        span = self.model.slices[parts.index(part)]
        found = uncertainty.of_each_parameter(self).take(span)
        table = np.column_stack(
            [np.exp(found.value), np.exp(found.limits(alpha)), self.pvalues[span]]
        )
        table[estimability.separated_coefficients(self.model, self._fit, span)] = np.nan
        names = [
            {"count": "rate_ratio", "zero": "odds_ratio"}.get(part, "ratio"),
            "lower",
            "upper",
            "pvalue",
        ]
        return pd.DataFrame(table, index=self.model.param_names[span], columns=names)

    @property
    def family(self) -> Any:
        """The fitted distribution of the count part, as a family for ``sm.GLM``."""
        return glm_families.fitted(self.model.distribution, self._theta)

    def _require_lgnb(self) -> None:
        if self.model.distribution.count.name != "lgnb" or not self.model.distribution.has_kappa:
            raise AttributeError("logit_params exists only for LGNB models, without dispersion=.")

    @quiet
    def _logit_values(self, params: Array, log_theta: Array) -> Array:
        """Rows of the paper's coefficients, ``sigma2`` and ``r``."""
        d, span = self.model.distribution, self.model.slices[0]
        shift = d.log_mean_shift(*log_theta.T)[:, None]
        constant = self.model.constant
        beta = params[:, span] - np.where(constant == 0, 0, shift * constant)
        r = np.exp(-log_theta[:, 1]) if not d.fixed else np.full(len(beta), 1 / d.fixed["alpha"])
        return np.column_stack([beta, np.exp(log_theta[:, 0]), r])

    def _logit_estimate(self) -> Array:
        return self._logit_values(self.params[None], np.log(self._theta)[None])[0]

    @property
    @quiet
    def logit_params(self) -> pd.Series:
        """The LGNB paper's parameters: coefficients of ``logit p``, ``sigma2`` and ``r``.

        They are posterior medians, as ``r`` has no mean; from published VB, they are means.
        """
        self._require_lgnb()
        names = self.model.param_names[self.model.slices[0]]
        extras = [name + "_" * (name in names) for name in ("sigma2", "r")]
        return pd.Series(self._logit_estimate(), index=names + extras)

    def lr_test(self, restricted: Any = None, bootstrap: int = 0, seed: Seed = 0) -> TestResult:
        """The likelihood-ratio test, always between maximised likelihoods.

        Under a robust covariance or sampling weights, the statistic and its distribution get Rao
        and Scott's adjustment, from this fit's covariance.

        Parameters
        ----------
        restricted : results, optional
            A nested fit to the same rows, ours or statsmodels'. The default is the Poisson with
            the same terms and the same treatment of zeros; for a zero-inflated Poisson, the
            plain Poisson; and for an LGNB with fixed ``r``, the NB2 at that ``r``.
        bootstrap : int
            Simulate the p-value from this many data sets. Where the statistic has no known
            distribution, 199 are used without being asked for.
        """
        return likelihood_ratio.test(self, restricted, bootstrap, seed)

    @cached_property
    def _against_poisson(self) -> dict[str, Any] | None:
        return None if self._restricted else likelihood_ratio.for_summary(self)

    def overdispersion_tests(self) -> pd.DataFrame:
        """One-sided tests of the Poisson with these terms and effects against a larger variance."""
        return overdispersion.tests(self)

    def zero_test(self, seed: Seed = 0) -> TestResult:
        """Observed against expected zeros, two-sided, allowing for the estimated parameters."""
        return diagnostics.zero_test(self, np.random.default_rng(seed))

    def moran(
        self, weights: Any = None, area: ColumnLike | None = None, **options: Any
    ) -> TestResult:
        """Moran's I of the Pearson residuals; ``permutations`` and ``seed`` set its p-value.

        ``weights`` and ``area`` are as for :class:`lgnb_sm.CAR`. A spatial fit uses its own map.
        """
        matrix, codes = map_of(self.model.sample, weights, area)
        return diagnostics.moran(self, matrix, codes, **options)

    def _term_test(self, constraint: Any) -> tuple[float, float, int]:
        """The statistic, its p-value and its rank. What was fixed or set to zero is not tested."""
        if self._restricted and isinstance(constraint, np.ndarray) and constraint.ndim == 2:
            variances = np.diag(self.cov_params(r_matrix=constraint))
            if not len(constraint := constraint[variances > 0]):
                return np.nan, np.nan, 0
        test = self.wald_test(constraint, scalar=True)
        rank = test.df_num if self.use_t else test.df_denom
        return float(test.statistic), float(test.pvalue), int(rank)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A joint Wald test for each term, in the count part and in any zero part."""
        anova.warn_of_reference_levels(self.model)
        terms, identity = self.model.terms, np.eye(self.params.size)
        tests = [(name, identity[at]) for name, at in terms.items() if len(at) > skip_single]
        for word in combine_terms or []:
            at = [j for name, columns in terms.items() if word in name for j in columns]
            if not at:
                raise ValueError(f"No term contains {word!r}. The terms are {list(terms)}.")
            tests.append((word, identity[at]))
        tests += list(extra_constraints or [])
        table = pd.DataFrame(
            [self._term_test(matrix) for _, matrix in tests],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
        exponentiate: bool = False,
    ) -> Summary:
        """The table for a paper, as text, HTML, LaTeX, Markdown or CSV.

        ``exponentiate`` gives rate and odds ratios in place of coefficients. ``full`` gives every
        level of a large factor, every note, and a mixed model's profile intervals.
        """
        return summary.build(self, yname, xname, title, alpha, full, exponentiate)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """The summary with DataFrames as its ``tables``."""
        return summary.build_frames(self, yname, xname, title, alpha, float_format)

    def plot_rootogram(self, max_count: int | None = None, ax: AxesLike | None = None) -> Figure:
        """Observed frequencies hanging from the expected ones, on a square-root scale."""
        return diagnostic.rootogram(self, max_count, ax=ax)

    def plot_residuals(self, seed: Seed = 0, ax: AxesLike | None = None) -> Figure:
        """Randomised quantile residuals, on two axes: a normal QQ plot, and against the means."""
        return diagnostic.residuals(self, seed, ax=ax)

    def plot_trace(
        self, params: str | Sequence[str] | None = None, ax: AxesLike | None = None
    ) -> Figure:
        """Each chain's path and autocorrelation, on two axes for each parameter."""
        return diagnostic.trace(self, params, ax=ax)

    def plot_posterior(
        self,
        params: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Each parameter's posterior and interval; for an ML fit, its normal approximation."""
        return diagnostic.posterior(self, params, alpha, ax=ax)

    def plot_dispersion(self, ax: AxesLike | None = None) -> Figure:
        """``kappa``, and its split between the gamma and the lognormal part."""
        return diagnostic.dispersion(self, ax=ax)

    def _write(self, fname: File, statistics: Mapping[str, Any]) -> None:
        files.write(fname, self.model, self._current, statistics)
