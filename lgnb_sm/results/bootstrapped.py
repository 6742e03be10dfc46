"""Results whose errors and intervals come from bootstrap refits."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, equal_tailed
from lgnb_sm.results.frequentist import MLResults, QuasiResults
from lgnb_sm.results.prediction.effect_draws import EffectDraws
from lgnb_sm.results.prediction.predictive import Predictive


class BootstrapResults(MLResults):
    """The estimates of the original fit. ``bse`` is the sd of the refits, and p-values use it."""

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters of each refit that succeeded."""
        refits = self._fit.details["refits"]
        return pd.DataFrame(refits, columns=self.model.param_names, copy=True).rename_axis("draw")

    @property
    def failed(self) -> int:
        """How many refits did not converge, or had no finite estimate."""
        return int(self._fit.details["bootstrap"]["draws"] - len(self._fit.details["refits"]))

    @property
    def seed(self) -> int:
        """Passing it to ``bootstrap`` repeats the refits, also if none was given."""
        return int(self._fit.details["bootstrap"]["seed"])

    @cached_property
    def cov_kwds(self) -> dict[str, Any]:
        """The ``kind``, ``draws`` and ``seed`` of the bootstrap."""
        text = "Standard errors are the standard deviations of bootstrap refits."
        return {"description": text, **self._fit.details["bootstrap"]}

    def _coef_limits(self, alpha: float) -> Array:
        """Percentile intervals."""
        return equal_tailed(self._fit.details["refits"], alpha)

    def _get_robustcov_results(self, *arguments: Any, **keywords: Any) -> Any:
        self._require("get_robustcov_results()")

    @cached_property
    def _all(self) -> Predictive:
        """The refits. They have no values for the effects' levels, which stay at zero."""
        details, modes = self._fit.details, self._fit.modes
        refits = self._at(details["refits"][:, : self._distribution_params.size])
        if modes is None:
            return refits
        theta = details.get("refit_theta", np.empty((len(refits), 0)))
        values = np.broadcast_to(0.0, (len(refits), modes.values.size))
        return replace(refits, effects=EffectDraws(values, theta))


class QuasiBootstrapResults(BootstrapResults, QuasiResults):
    """The same for a quasi-likelihood fit, whose scale stays that of the fit."""
