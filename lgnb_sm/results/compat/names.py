"""The methods of statsmodels' count results that ours inherit in name only, or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from statsmodels.base.covtype import descriptions
from statsmodels.base.model import LikelihoodResultsWrapper

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._private import LinearConstraints
from lgnb_sm._typing import ArrayLike, ColumnLike, MatrixLike, RowsLike
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inputs.options import known, one_of
from lgnb_sm.regression.estimates import Details, Fit
from lgnb_sm.results.compat import pairs, score
from lgnb_sm.results.with_effects import WithEffects

if TYPE_CHECKING:
    from statsmodels.discrete.diagnostic import CountDiagnostic

    from lgnb_sm.results.compat.influence import Influence

_NULL_OPTIONS = ("start_params", "method", "maxiter", "disp", "tol", "gtol", "warn_convergence")


class StatsmodelsNames(WithEffects):
    def _require_rows(self, call: str) -> None:
        """Refuse a call that the fit's features rule out, or whose rows are gone."""
        self._require(call)
        self.model.require_data()

    def initialize(self, model: object, params: ArrayLike, **options: object) -> None:
        if "_fit" in vars(self):
            raise ValueError("A fit cannot be changed. Use fit(start_params=params, maxiter=0).")
        super().initialize(model, params, **options)

    @property
    def cov_params_default(self) -> Array:
        """The covariance behind every error. statsmodels' own functions replace it."""
        return self._fit.covariance

    @cov_params_default.setter
    def cov_params_default(self, covariance: Array) -> None:
        if self._fit.draws is not None or self.model.effects:
            raise ValueError("This fit's covariance cannot be set. Use get_robustcov_results().")
        details = self._fit.details | {"normalized_cov": self.normalized_cov_params}
        self._fit = replace(self._fit, covariance=np.array(covariance, float), details=details)
        self._forget_errors()

    @property
    def _current(self) -> Fit:
        """The fit, with what has been changed on the results since."""
        now: Details = {"cov_type": self.cov_type, "use_t": bool(self.use_t)}
        now |= {"df_inference": int(self.df_resid_inference)} if self.use_t else {}
        return replace(self._fit, details=self._fit.details | now)

    @cached_property
    def mle_retvals(self) -> dict[str, object]:
        """How the fit ended. ``fopt`` is minus the mean log-likelihood."""
        found = {"converged": self.converged, "iterations": self._fit.details.get("iterations")}
        found |= {"warnflag": int(not self.converged)}
        if self._fit.draws is None:
            found["fopt"] = -self.llf / self.nobs
        return found | ({"trimmed": self._zeroed} if "penalty" in self._fit.details else {})

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: int | Sequence[int] | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Array:
        """The covariance of the parameters, or of the combinations in ``r_matrix``.

        ``scale`` takes the place of the fit's. What involves a lasso's zero is NaN.
        """
        if scale is not None and (self.cov_type != "nonrobust" or cov_p is not None):
            raise ValueError(
                "scale= applies only to the nonrobust covariance. Multiply the result, or pass "
                "cov_kwds={'scaling_factor': ...} to fit."
            )
        if cov_p is not None:
            return super().cov_params(r_matrix, column, None, cov_p, other)
        matrix = self._fit.covariance * (1 if scale is None else scale / self.scale)
        found = super().cov_params(r_matrix, column, None, matrix, other)
        if not self._zeroed.any():
            return found
        sides = [None if side is None else np.abs(side) for side in (r_matrix, other)]
        unknown = 1.0 * (self._zeroed | self._zeroed[:, None])
        touched = super().cov_params(sides[0], column, None, unknown, sides[1])
        return np.where(touched > 0, np.nan, found)

    def t_test_pairwise(self, term_name: str, *args: object, **options: object) -> Any:
        """Compare each pair of a factor's levels. The arguments are statsmodels'."""
        return pairs.compare(self, term_name, *args, **options)

    def _get_robustcov_results(
        self,
        cov_type: str = "nonrobust",
        use_self: bool = True,
        use_t: Any = None,
        **keywords: object,
    ) -> Self | None:
        """statsmodels' hook: change this fit's covariance, or without ``use_self`` a copy's."""
        if use_t is None and cov_type != "CR3" and "strata" not in keywords:  # those default to t
            use_t = self.use_t
        fit = self.model.with_covariance(self._fit, cov_type, keywords, use_t)
        if not use_self:
            return type(self)(self.model, fit)
        self._adopt(fit)
        return None

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **keywords: object
    ) -> Any:
        """The same estimates with another covariance. The keywords are those of ``cov_kwds``."""
        return self._get_robustcov_results(cov_type, False, use_t, **keywords)

    @cached_property
    def cov_kwds(self) -> dict[str, object]:
        """The options of the covariance, without any that hold rows."""
        given = self._fit.details.get("cov_kwds", {})
        if self.cov_type == "nonrobust":
            return {"description": "Standard errors assume that the model is correct.", **given}
        texts = descriptions | {"CR3": "Standard errors are from the cluster jackknife (CR3)"}
        text = {name.lower(): text for name, text in texts.items()}[self.cov_type.lower()]
        correction = "with" if given.get("use_correction") else "without"
        return {
            "description": text.format(maxlags=given.get("maxlags"), correction=correction),
            "adjust_df": "df_inference" in self._fit.details,
            "use_t": self.use_t,
            "scaling_factor": None,
        } | given

    @property
    def mle_settings(self) -> dict[str, object]:
        """The ``optimizer`` that was named, and the options given. One Newton method serves all."""
        blank = {"optimizer": self.method, "start_params": None, "maxiter": None}
        return blank | self._fit.details.get("settings", {})

    def _detail(self, name: str, source: str) -> Any:
        if name not in self._fit.details:
            raise AttributeError(f"This attribute needs a fit from {source}.")
        return dict(self._fit.details)[name]

    @property
    def constraints(self) -> LinearConstraints:
        """The independent constraints of ``fit_constrained``."""
        matrix, values = self._detail("constraints", "fit_constrained")
        return LinearConstraints(matrix.copy(), values[:, None].copy(), self.model.param_names)

    @property
    def k_constr(self) -> int:
        """The number of parameters that constraints or a lasso took away."""
        return self._detail("k_constr", "fit_constrained")

    @property
    def trimmed(self) -> Array:
        """Which parameters a lasso set to zero."""
        self._detail("penalty", "fit_regularized")
        return self._zeroed.copy()

    @property
    def nnz_params(self) -> int:
        """The number of parameters that a penalty has not set to zero."""
        return int((~self.trimmed).sum())

    def _alpha_at(self) -> int:
        if not self.model.distribution.has_alpha:
            raise AttributeError("This model has no alpha to estimate: see params and kappa.")
        return self.model.k_coef + self.model.distribution.dispersion.index("alpha")

    @property
    @quiet
    def lnalpha(self) -> float:
        """The log of the estimate of ``alpha``."""
        return float(np.log(self.params[self._alpha_at()]))

    @property
    @quiet
    def lnalpha_std_err(self) -> float:
        """By the delta method."""
        return float(self.bse[self._alpha_at()] / self.params[self._alpha_at()])

    @property
    @quiet
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, at this fit's dispersion as in a GLM."""
        model, d = self.model, self.model.distribution
        if d.count is not d:
            raise AttributeError("null_deviance needs a model of one part. Use llnull.")
        likelihood = model.plain_likelihood.with_intercepts()
        y = likelihood.y
        rate = np.log(self._total(self._y) / self._total(np.exp(self._rows.offset)))
        start = np.append(rate, self._theta)
        x = fixed.local_maximum(likelihood, start, free=np.arange(start.size) == 0, tol=1e-16).x
        gap = d.saturated(y, *self._theta[:, None]) - likelihood.pointwise(x)
        return float(2 * likelihood.weighted(gap).sum())

    def set_null_options(
        self, llnull: float | None = None, attach_results: bool = True, **options: object
    ) -> None:
        """Give ``llnull`` a value, or forget one. The null model needs no optimiser options."""
        known(options, _NULL_OPTIONS, "set_null_options")
        if llnull is not None:
            self.llnull = float(llnull)
        elif self.model.can_refit:
            self.__dict__.pop("llnull", None)

    @property
    def res_null(self) -> LikelihoodResultsWrapper:
        """The maximum-likelihood fit with an intercept alone, whose ``llf`` is ``llnull``."""
        return self.model.null_fit()

    @property
    def im_ratio(self) -> Array:
        """The scores' covariance over the information: the identity, if the model is right."""
        self._require_rows("im_ratio")
        information = -self.model.hessian(self.params)
        if self.cov_type != "nonrobust":
            return self._fit.covariance @ information
        scores = self.model.score_obs(self.params)
        return np.linalg.solve(information, scores.T @ scores)

    def info_criteria(self, crit: str, dk_params: float = 0) -> float | tuple[float, float]:
        """``"aic"`` or ``"bic"``, counting ``dk_params`` more parameters; ``"tic"``; ``"gbic"``."""
        name = one_of("crit", crit, ("aic", "bic", "tic", "gbic"))
        if name == "aic":
            return self.aic + 2 * dk_params
        if name == "bic":
            return self.bic + np.log(self.nobs) * dk_params
        self._require_rows("info_criteria('tic' or 'gbic')")
        if name == "tic":
            return float(-2 * self.llf + 2 * np.trace(self.im_ratio))
        gbic = self.bic - np.linalg.slogdet(self.im_ratio)[1]
        return gbic, gbic + np.trace(self.im_ratio)

    def predict_prob(
        self,
        n: ArrayLike | None = None,
        exog: RowsLike | None = None,
        exposure: ColumnLike | None = None,
        offset: ColumnLike | None = None,
        transform: bool = True,
    ) -> Array:
        """Each row's probability of the counts ``n``: ``predict(which="prob")``, as an array."""
        given = {"exposure": exposure, "offset": offset}
        return np.asarray(self.predict(exog, transform, which="prob", y_values=n, **given))

    def score_test(
        self,
        exog_extra: MatrixLike | None = None,
        params_constrained: ArrayLike | None = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        k_constraints: int | None = None,
        r_matrix: ArrayLike | None = None,
    ) -> score.ScoreTest:
        """The score test of more columns in the mean, or of a constrained fit's constraints.

        ``cov_type`` is ``"nonrobust"``, ``"HC0"`` or the fit's ``"cluster"``, by default as in the
        fit. ``hypothesis="separate"`` gives a z statistic for each restriction.
        """
        self._require_rows("score_test()")
        return score.test(
            self, exog_extra, params_constrained, hypothesis, cov_type, k_constraints, r_matrix
        )

    def get_influence(self) -> Influence:
        """Leverage, Cook's distance and DFBETAS, as statsmodels' ``MLEInfluence``."""
        from lgnb_sm.results.compat import influence

        self._require_rows("get_influence()")
        return influence.Influence(self)

    def get_diagnostic(self, y_max: int | None = None) -> CountDiagnostic:
        """statsmodels' tests and plot of the predicted probabilities."""
        from lgnb_sm.results.compat import influence

        self._require_rows("get_diagnostic()")
        return influence.diagnostic(self, y_max)
