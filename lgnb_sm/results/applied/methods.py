"""The methods of results that set predictions against counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._typing import ColumnLike, FrameLike
from lgnb_sm.regression import estimability
from lgnb_sm.regression.observed import Observed, observed
from lgnb_sm.results.applied import scores, sites
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots import accuracy
from lgnb_sm.results.plots.canvas import AxesLike, Figure


class AppliedTools(Fitted):
    """Each method takes the rows of the fit, or new ones as ``data``.

    ``**columns`` are the options of ``predict``; ``endog``, the counts, if they are not in the
    response's column; and weights, if they are not in the columns that the fit used.
    """

    def _observed(
        self, call: str, data: FrameLike | None, columns: Mapping[str, object]
    ) -> Observed:
        """The rows that a call was asked about, if it combines with this fit."""
        mixture = sites.is_mixture(self.model.distribution)
        can.require(*self._features, *[can.NO_MIXTURE] * (not mixture), call)
        seen = observed(self.model, data, columns)
        if (seen.upper > seen.y).any():
            can.require(call, can.IN_RANGES)
        estimability.warn_of_separated_rows(self.model, self._fit, seen.rows)
        return seen

    def empirical_bayes(
        self, by: Any = None, data: FrameLike | None = None, **columns: object
    ) -> pd.DataFrame:
        """Each site's long-run mean, given both its prediction and its own counts.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            The site of each row; by default each row is one. A site's rows share one
            heterogeneity term.
        data : DataFrame, optional
            Rows with their counts, in place of those of the fit.

        Returns
        -------
        DataFrame
            By site, as totals over its rows: ``observed``, ``predicted``, ``expected``, the ``sd``
            of that, and ``excess``, which is ``expected - predicted``.
        """
        return sites.empirical_bayes(self, self._observed("empirical_bayes()", data, columns), by)

    def before_after(
        self, data: FrameLike | None, site: ColumnLike, after: ColumnLike, **columns: object
    ) -> sites.BeforeAfter:
        """Hauer's empirical Bayes study of a treatment. Fit the model to untreated sites.

        Parameters
        ----------
        data : DataFrame
            The rows of the treated sites, in both periods.
        site : str, list of str or array_like
        after : str or array_like
            True for the rows that follow the treatment.
        """
        seen = self._observed("before_after()", data, columns)
        return sites.before_after(self, seen, site, after)

    def score_predictions(self, data: FrameLike | None = None, **columns: object) -> pd.Series:
        """How well the fit predicts the counts in ``data``, as means over the rows.

        ``log_score`` is the log-probability of the count, and higher is better. Lower is better
        for ``deviance`` (the fit's own, so it compares only like families), ``rps`` (the ranked
        probability score) and ``mae`` (the absolute error of the mean).
        """
        return scores.score(self, self._observed("score_predictions()", data, columns))

    def plot_cure(
        self,
        x: Any = None,
        data: FrameLike | None = None,
        alpha: float = 0.05,
        ax: AxesLike | None = None,
        **columns: object,
    ) -> Figure:
        """Residuals summed in the order of a column ``x``, by default the predictions.

        A long run outside the band shows where the model is too high or too low.
        """
        return accuracy.cure(self, self._observed("plot_cure()", data, columns), x, alpha, ax)

    def plot_lift(
        self,
        data: FrameLike | None = None,
        bins: int = 10,
        ax: AxesLike | None = None,
        **columns: object,
    ) -> Figure:
        """Observed and predicted rates in tenths of the exposure, from the lowest prediction up.

        An offset counts as the log of an exposure.
        """
        return accuracy.lift(self, self._observed("plot_lift()", data, columns), bins, ax)
