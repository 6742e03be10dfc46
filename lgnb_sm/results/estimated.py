"""The base of every regression's results: its estimates, and the criteria that follow from them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm.regression import features
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.results.stored import Stored


class Estimated(Stored, LikelihoodModelResults):
    """A subclass gives ``bse``, ``llf``, ``p_dic`` and ``_k_estimated``."""

    model: Any  # statsmodels' attribute, which each kind of result narrows
    #: The cached attributes that have a value for each row.
    _of_rows: tuple[str, ...]

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit.params, fit.covariance)
        self._adopt(fit)

    def _adopt(self, fit: Fit) -> None:
        """Become the results of this fit."""
        model, details = self.model, fit.details
        self._fit = fit
        self._ended(fit)
        self.nobs = model.nobs
        self._lost = details.get("k_constr", 0)
        self.df_resid = model.df_resid + self._lost
        self.df_model = max(model.df_model - self._lost, 0)
        self.cov_type = details.get("cov_type", "nonrobust")
        self.use_t = details.get("use_t", False)

    def _forget_rows(self) -> None:
        """The clusters of a covariance go too."""
        self.model = self.model.without_data()
        self._fit = replace(self._fit, details=self._fit.details.copy())
        self._fit.details.pop("clusters", None)
        for name in self._of_rows:
            self.__dict__.pop(name, None)

    @property
    def _features(self) -> list[str]:
        """Those of the model and of the fit, as the table of capabilities names them."""
        return [*self.model.features, *features.of_fit(self._fit)]

    def _require(self, call: str) -> None:
        """Refuse a call that does not combine with this fit."""
        can.require(*self._features, call)

    @cached_property
    @quiet
    def tvalues(self) -> Array:
        """The estimates over their errors; NaN for what a restriction or a boundary holds fixed."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, for k estimated parameters."""
        return -2 * self.llf + 2 * self._k_estimated

    @property
    def bic(self) -> float:
        """-2 llf + k ln(nobs)."""
        return float(-2 * self.llf + np.log(self.nobs) * self._k_estimated)

    @property
    def dic(self) -> float:
        """The deviance information criterion; for an ML fit, its large-sample value."""
        return -2 * self.llf + 2 * self.p_dic
