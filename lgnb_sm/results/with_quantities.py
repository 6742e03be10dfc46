"""The methods of results that estimate means, functions of the parameters and tests of terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._typing import FrameLike, RowsLike, Seed
from lgnb_sm.results.bootstrap import refits
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import anova
from lgnb_sm.results.means import averages, draws
from lgnb_sm.results.means.estimates import Estimates
from lgnb_sm.results.means.variables import Variables
from lgnb_sm.results.plots.canvas import AxesLike, Figure

_CURVE_POINTS = 100


class WithQuantities(Fitted):
    """A mixin. docs/means.md shows its methods in use."""

    def marginal_means(
        self,
        factors: str | Sequence[str] | None = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        which: str = "mean",
        effects: str = "zero",
    ) -> Estimates:
        """Adjusted means for the levels of some factors, as R's emmeans gives them.

        The grid crosses every factor's levels, with numbers at their means and an exposure of 1.
        Its cells are averaged on the log scale; with a zero part, on the mean's. It may have up to
        a million cells.

        Parameters
        ----------
        factors, by : str or list of str
            Columns of the data. ``contrast`` compares the levels of ``factors`` within ``by``.
        at : dict, optional
            Values for a number or the exposure, or some of a factor's levels. A number that has
            values may be among ``factors`` or ``by``.
        weights : {"equal", "proportional"}
            ``"proportional"`` uses the joint frequencies of the factors that are averaged over.
        which : str
            As for ``predict``, but not ``"prob"``.
        effects : {"zero", "marginal", "conditional"}
            Random effects are zero, integrated out, or their levels are factors of the grid.
            Absorbed factors count as their dummies would.
        """
        return averages.marginal_means(self, factors, by, at, weights, which, effects)

    def average_predictions(
        self,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        data: FrameLike | None = None,
        total: bool = False,
        which: str = "mean",
        effects: str | None = None,
    ) -> Estimates:
        """The weighted mean, or the ``total``, of the rows' predictions at their own exposures.

        Parameters
        ----------
        by : str, list of str, Series or array, optional
            Splits the rows. It may be a column that the model does not use.
        at : dict, optional
            ``{"law": [0, 1]}`` sets a column in every row, once for each value.
        data : DataFrame, optional
            Other rows than the fit's. They are weighted if they have the fit's column of weights.
        which, effects : str
            As for ``predict``, but not ``which="prob"``.
        """
        return averages.average_predictions(self, by, at, data, total, which, effects)

    def transform(self, function: Callable[[pd.Series], Any]) -> Estimates:
        """Any function of ``params``, a Series, that gives a number, a Series or a dict."""
        return averages.transform(self, function)

    def anova(self, type: int | str = 2, test: str = "wald") -> pd.DataFrame:
        """A test of each term: ``statistic``, ``df`` and ``pvalue``.

        Parameters
        ----------
        type : {2, 3}
            Type 2 tests a term in the model without the interactions that contain it. Type 3 tests
            it in the full model, averaged over the levels of the factors that it interacts with,
            however they are coded. A number that it interacts with is at zero, and a warning says
            so.
        test : {"wald", "lr"}
            ``"lr"`` maximises the likelihood again for each term. Under a robust covariance it gets
            Rao and Scott's adjustment. A smooth's row is always that of ``smooths``.
        """
        return anova.anova(self, type, test)

    def bootstrap(
        self,
        draws: int = 999,
        kind: str = "parametric",
        groups: Any = None,
        seed: Seed = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Results whose errors, intervals and ``Estimates`` come from refits.

        They have the refits as ``draws``, and count those that ``failed``.

        Parameters
        ----------
        kind : {"parametric", "rows", "cluster"}
            Simulate counts from the fit, with new random effects; or resample rows, or clusters.
        groups : str, Series or array, optional
            The clusters. By default those of the fit's covariance, or its one random grouping.
        n_jobs : int, optional
            The processes to use; -1 for all cores. By default a long run uses them all. The answer
            does not depend on it.
        progress : bool, optional
            By default a bar shows in a terminal or a notebook, after two seconds.
        """
        return self.model.results(
            refits.bootstrap(self, draws, kind, groups, seed, n_jobs, progress)
        )

    def predict_draws(
        self,
        exog: RowsLike | None = None,
        which: str = "mean",
        *,
        seed: Seed = None,
        **columns: object,
    ) -> pd.DataFrame:
        """A prediction under each posterior draw: a frame of draws by rows.

        ``which="count"`` draws from the posterior predictive, with ``seed``. The other arguments
        are those of ``predict``.
        """
        self._require("predict_draws()")
        return draws.predicted(self, self.model.rows_for(exog, True, columns), which, seed)

    def plot_effect(
        self,
        x: str,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
        **options: Any,
    ) -> Figure:
        """``marginal_means`` over a number's range with its band, or at a factor's levels.

        ``by`` gives a curve for each level; for a number without ``at``, for each quartile. The
        ``options`` are ``weights``, ``which`` and ``effects``.
        """
        variables, points = Variables(self.model, options.get("effects", "zero")), {}
        for name in [x, *averages.names_in(by)]:
            variables.require(name, "x" if name == x else "by")
            if name not in variables.factors:
                column = variables.frame()[name].dropna()
                points[name] = _spread(column, name == x)
        return self.marginal_means(x, by, points | dict(at or {}), **options).plot(ax, alpha)


def _spread(column: pd.Series, whole: bool) -> list[Any]:
    """Values over a number's ``whole`` range, or its quartiles; all of them if it has two."""
    if len(distinct := column.drop_duplicates()) <= 2:
        return sorted(distinct)
    if not whole:
        return column.quantile([0.25, 0.5, 0.75], interpolation="nearest").tolist()
    ends = pd.Series([column.min(), column.max()])
    return ends.quantile(np.linspace(0, 1, _CURVE_POINTS)).tolist()
