"""statsmodels' influence measures and count diagnostics, on our fits."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from statsmodels.discrete.diagnostic import CountDiagnostic, PoissonDiagnostic
from statsmodels.stats.outliers_influence import MLEInfluence

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import Poisson
from lgnb_sm.inference.leverage import Leverage
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import slope_in


class Influence(MLEInfluence):
    """Leverage is from the observed information, and ``d_params`` is one Newton step."""

    @quiet
    def __init__(self, results: Fitted) -> None:
        super().__init__(results)
        self._likelihood = likelihood = results.model.plain_likelihood
        self._jet = likelihood.row_derivatives(results.params)
        assert self._jet.hessian is not None
        self._bread = np.array(results.normalized_cov_params)
        held = likelihood.k_coef + np.flatnonzero(results._theta == 0)
        self._bread[held] = self._bread[:, held] = 0
        self._leverage = Leverage.of(likelihood.designs, self._jet.hessian, self._bread)
        self._hat_matrix_diag = self._leverage.diagonal

    @cached_property
    @quiet
    def d_params(self) -> Array:
        """The estimates, less those without each row; NaN for a row that one rests on."""
        slopes = self._leverage.inflated(self._jet.gradient, 1)
        return self._likelihood.by_parameter(slopes) @ self._bread

    @cached_property
    @quiet
    def resid_studentized(self) -> Array:
        """r / √(1 - h), for the residual r and the leverage h of each row."""
        return self.resid / np.sqrt(1 - self._hat_matrix_diag)

    @cached_property
    @quiet
    def d_fittedvalues(self) -> Array:
        """Each row's mean, less its mean under the fit without it."""
        point, rows, count = self.results._point, self.results._rows, len(self._jet.gradient)
        mean = self.results._quantity("mean", None)
        if point.distribution.count is point.distribution:
            slopes = np.eye(count, 1) * self.results.fittedvalues
        else:
            slopes = np.nan_to_num([point.average(rows, slope_in(mean, j)) for j in range(count)])
        return (self._likelihood.by_parameter(slopes) * self.d_params).sum(axis=1)


class _Arrays:
    """A fit whose predictions are arrays, as statsmodels' diagnostics take them to be."""

    def __init__(self, results: Fitted) -> None:
        self._fit = results

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "_fit"), name)

    def predict(self, which: str = "mean", **options: object) -> Array:
        which = "linear" if which == "lin" else which
        return np.array(self._fit.predict(which=which, **options))


def diagnostic(results: Fitted, y_max: int | None) -> CountDiagnostic:
    """statsmodels' diagnostics, with its tests of dispersion if the model is the Poisson."""
    kind = PoissonDiagnostic if results.model.distribution == Poisson() else CountDiagnostic
    return kind(_Arrays(results), y_max=y_max)
