"""The methods of results that say how well the model describes the counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._typing import Seed
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.results.checks import figures, variance
from lgnb_sm.results.checks.report import Check
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.canvas import AxesLike, Figure

_FEWEST, _SMALL = 99, 1000


def _generator(seed: Seed) -> np.random.Generator:
    """A stream that is independent of any data that were simulated with the same seed."""
    return np.random.default_rng(np.random.default_rng(seed).integers(2**62, size=4))


class Checked(Fitted):
    """A mixin for results."""

    def check(self, seed: Seed = None, *, nsim: int | None = None) -> Check:
        """Test the residuals' uniformity, the dispersion, the zeros and the outliers by simulation.

        The tests allow for the estimated parameters, for random effects and processes, and for
        the clusters of the fit's covariance.

        Parameters
        ----------
        seed : int or Generator, optional
        nsim : int, optional
            The number of simulated data sets: by default 999, or 199 above 1,000 rows.
        """
        self._require("check()")
        default = 999 if self.nobs <= _SMALL else 199
        return Check(
            self, _generator(seed), whole_number("nsim", default if nsim is None else nsim, _FEWEST)
        )

    def plot_predictive(
        self, nsim: int = 200, alpha: float = 0.05, seed: Seed = 0, ax: AxesLike | None = None
    ) -> Figure:
        """The frequency of each count, against its range in ``nsim`` replicated data sets.

        Each replicate of a posterior has its own draw. Levels keep their fitted effects.
        """
        self._require("plot_predictive()")
        return figures.predictive(
            self, _generator(seed), whole_number("nsim", nsim, _FEWEST), alpha, ax
        )

    def r_squared(self) -> pd.Series:
        """The shares of variance on the log scale, by Nakagawa's trigamma form.

        ``marginal`` is that of the fixed terms, and ``conditional`` adds the random effects. With
        a zero part, they describe the count part.
        """
        self._require("r_squared()")
        parts = variance.variances(self)
        total = parts.fixed + parts.unexplained
        shares = {"marginal": parts.fixed / total, "conditional": 1 - parts.observation / total}
        return pd.Series(shares, name="r_squared")

    def icc(self) -> pd.Series:
        """Each grouping's share of the variance that the fixed terms leave, on the log scale."""
        self._require("icc()")
        parts = variance.variances(self)
        can.require("icc()", *[can.NO_GROUPING] * (not parts.random))
        return pd.Series(parts.random, name="icc") / parts.unexplained
