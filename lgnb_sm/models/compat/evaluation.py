"""statsmodels' methods that evaluate a model at parameters of the caller's choosing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, ColumnLike, MatrixLike
from lgnb_sm.distributions import Counts
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.prediction import quantities
from lgnb_sm.results.prediction.distribution import CountDistribution
from lgnb_sm.results.prediction.predictive import Predictive


class Evaluated(Specification):
    """A subclass may add a penalty to each of these methods, so none of them calls another."""

    def _at(self, params: ArrayLike) -> tuple[Likelihood, Array]:
        """The likelihood in the user's units, and checked parameters for it."""
        self._require_no_effects()
        return self.plain_likelihood, self._checked(params)

    def _require_no_effects(self) -> None:
        if self.effects:
            raise ValueError(
                "With random or absorbed effects, use the methods of the results, such as the "
                "results' predict."
            )

    def _checked(self, params: ArrayLike) -> Array:
        if np.iscomplexobj(params):
            raise TypeError("params must be real.")
        if np.shape(params) != (len(self.param_names),):
            raise ValueError(f"Expected one value for each of {self.param_names}.")
        return np.asarray(params, float)

    @quiet
    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's log-probability, times its weight."""
        likelihood, x = self._at(params)
        return likelihood.weighted(likelihood.pointwise(x))

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood."""
        return float(Evaluated.loglikeobs(self, params).sum())

    @quiet
    def score_obs(self, params: ArrayLike) -> Array:
        """Each row's gradient, times its weight."""
        likelihood, x = self._at(params)
        return likelihood.weighted(likelihood.scores(x).T).T

    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood."""
        return Evaluated.score_obs(self, params).sum(axis=0)

    @quiet
    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of the log-likelihood."""
        likelihood, x = self._at(params)
        return likelihood.derivatives(x)[2]

    def information(self, params: ArrayLike) -> Array:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    @quiet
    def score_factor(self, params: ArrayLike) -> Array | tuple[Array, ...]:
        """Each row's slope in its log-mean; a tuple if there are other predictors or dispersion."""
        likelihood, x = self._at(params)
        slopes = likelihood.weighted(likelihood.row_derivatives(x, order=1).gradient)
        return slopes[0] if len(slopes) == 1 else tuple(slopes)

    @quiet
    def hessian_factor(self, params: ArrayLike) -> Array | tuple[Array, ...]:
        """The second derivatives that go with ``score_factor``: their upper triangle, by rows."""
        likelihood, x = self._at(params)
        second = likelihood.row_derivatives(x).hessian
        assert second is not None
        curvatures = likelihood.weighted(second[np.triu_indices(len(second))])
        return curvatures[0] if len(curvatures) == 1 else tuple(curvatures)

    def _own_counts(self, linear: ArrayLike) -> list[Array]:
        """The counts and the log-means ``linear``, broadcast to one shape."""
        self.require_data()
        if self.distribution.dispersion or self.distribution.k_linear > 1 or self.fractional:
            raise ValueError(
                "pdf and cdf need whole counts, and a model that the log-mean alone describes. Use "
                "get_distribution(params).pmf(y) or .cdf(y)."
            )
        return list(np.broadcast_arrays(self.sample.y, np.asarray(linear, float)))

    @quiet
    def pdf(self, X: ArrayLike) -> Array:
        """The probability of each row's count, at the log-means ``X``."""
        y, eta = self._own_counts(X)
        return np.exp(self.distribution.logpmf(Counts(y.ravel()), eta.ravel())).reshape(y.shape)

    @quiet
    def cdf(self, X: ArrayLike) -> Array:
        """The probability of each row's count or less, at the log-means ``X``."""
        return 1 - self.distribution.sf(*self._own_counts(X))

    def predict(
        self,
        params: ArrayLike,
        exog: MatrixLike | None = None,
        exposure: ColumnLike | None = None,
        offset: ColumnLike | None = None,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        **columns: object,
    ) -> Array:
        """Predictions under one parameter vector, for a design matrix."""
        self._require_no_effects()
        rows = self.rows_for(exog, False, columns | {"exposure": exposure, "offset": offset})
        counts = quantities.counts_asked(y_values, self.largest) if which == "prob" else None
        point = Predictive(self.distribution, self._checked(params)[None])
        return rows.filled(
            point.average(rows, quantities.quantity(self.distribution, which, counts)).T
        )

    def get_distribution(
        self,
        params: ArrayLike,
        exog: MatrixLike | None = None,
        exposure: ColumnLike | None = None,
        offset: ColumnLike | None = None,
        **columns: object,
    ) -> CountDistribution:
        """The distribution of each row's count under one parameter vector."""
        self._require_no_effects()
        rows = self.rows_for(exog, False, columns | {"exposure": exposure, "offset": offset})
        point = Predictive(self.distribution, self._checked(params)[None])
        return CountDistribution(point, replace(point, sharp=True), rows)

    def initialize(self) -> None:
        """Nothing to do: a model is complete when built. For other rows, build another."""

    def cov_params_func_l1(self, *args: object, **options: object) -> Array:
        raise NotImplementedError("Use fit_regularized(...).cov_params().")
