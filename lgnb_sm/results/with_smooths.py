"""The methods of results that concern smooths."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import linalg

from lgnb_sm._numeric import Array, check_level, covariance_root, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.inference.optimize import marginal
from lgnb_sm.inputs.effects.smooths import Smooth
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import PlacedEffect
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import smooth_tests
from lgnb_sm.results.plots import smooths as smooth_plots
from lgnb_sm.results.plots.canvas import AxesLike, Figure

_SMALL_K = 0.01  # the chance that any smooth of a sound model is said to need a larger k


class WithSmooths(Fitted):
    """A smooth counts as coefficients do, by its effective degrees of freedom."""

    def _adopt(self, fit: Fit) -> None:
        super()._adopt(fit)
        if not self.model.smooths:
            return
        if "smooths" not in fit.details:
            fit.details["smooths"] = self._smooth_table()
        self._edf = float(self.smooths["edf"].sum())
        self.df_model += self._edf
        self.df_resid -= self._edf
        self.df_resid_inference = fit.details.get("df_inference", self.df_resid)

    def _latent(self) -> list[Array]:
        """Draws of the parameters, the effects and their ``theta``; or the one estimate."""
        fit, k = self._fit, self._distribution_params.size
        if fit.modes is not None:
            return [self._distribution_params[None], fit.modes.values[None], fit.modes.theta[None]]
        assert fit.latent is not None
        params, _, values, theta = np.hsplit(fit.latent, [k, fit.params.size, k - fit.params.size])
        return [params, values, theta]

    def _smooth_deviations(self, span: slice) -> Array:
        """A matrix whose cross-product is the covariance of one smooth's coefficients."""
        if (modes := self._fit.modes) is None:
            draws = self._latent()[1][:, span]
            return (draws - draws.mean(axis=0)) / np.sqrt(max(len(draws) - 1, 1))
        assert self._conditional is not None
        given = self._conditional.deviations(self._conditional._loading[span].toarray().T)
        slopes = modes.slopes[span]
        return np.vstack([given, covariance_root(slopes @ modes.covariance @ slopes.T)])

    def _smooth_table(self) -> Array:
        """Each smooth's edf, statistic and p-value, shaped (smooth, 3)."""
        (params, values, theta), p = self._latent(), self.model.k_coef
        covariance = None
        if self._fit.modes is None or self.cov_type != "nonrobust":
            roots = (self._smooth_deviations(one.values) for one in self.model.smooths)
            covariance = linalg.block_diag(*(root.T @ root for root in roots))
        centre = np.append(params[:, :p].mean(axis=0), np.median(params[:, p:], axis=0))
        return smooth_tests.table(
            self.model, centre, values.mean(axis=0), np.median(theta, axis=0), covariance
        )

    def _require_smooths(
        self, call: str, error: type[Exception] = ValueError
    ) -> list[PlacedEffect]:
        if not self.model.smooths:
            raise error(f"{call} needs a term such as s(x) in the formula.")
        return self.model.smooths

    @property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom (``edf``), and the test that it is zero."""
        names = [one.name for one in self._require_smooths("smooths", AttributeError)]
        columns = ["edf", "statistic", "pvalue"]
        return pd.DataFrame(self._fit.details["smooths"], names, columns, copy=True)

    @property
    def _k_estimated(self) -> Any:
        """With smooths, their effective degrees of freedom count instead of their sds."""
        sds = sum(len(one.scales) for one in self.model.smooths)
        return super()._k_estimated + (self._edf - sds if sds else 0)

    @cached_property
    @quiet
    def llf(self) -> float:
        """The log-likelihood at the estimate, with random and lognormal effects integrated out.

        Smooths stay at their estimates. Without them, a REML fit gives the restricted likelihood.
        """
        if not self.model.smooths:
            return super().llf
        likelihood, effects = self.model.likelihood, self._point.effects
        others = tuple(term for term in likelihood.terms if not term.effect.systematic)
        if not (any(term.effect.random for term in others) and self.model.has_likelihood):
            return self.llf_conditional
        assert effects is not None
        v, m = self._point.arguments(self._rows.with_effects("zero"))[0], len(likelihood.designs)
        held = replace(
            likelihood,
            designs=tuple(Dense(eta.T) for eta in v[:m]),
            offset=0 * likelihood.offset,
            terms=others,
        )
        theta = [
            own[0] for t, _, own in effects.by_term(likelihood.terms) if not t.effect.systematic
        ]
        return marginal.value(held, np.concatenate([np.ones(m), self._theta, *theta]))

    def _terms(self, rows: Rows) -> Any:
        """What each smooth adds to its linear predictor in some rows."""
        own, values = self._require_smooths("which='terms'"), self._latent()[1].mean(axis=0)
        found = np.empty((len(rows), len(own)))
        for one, column in zip(own if len(rows) else (), found.T, strict=False):
            column[:] = rows.terms[one.number].times(values[None, one.values])[0]
        return rows.labelled(found, np.array([one.name for one in own], object))

    def check_smooths(self) -> pd.DataFrame:
        """Whether each smooth's basis is large enough.

        ``max_edf`` is the most that its ``edf`` can be. A small ``pvalue`` says that the residuals
        still follow its covariates. That test is for smooths of the mean, and is otherwise NaN.
        """
        own, edf = self._require_smooths("check_smooths()"), self.smooths["edf"]
        residuals, weights = self.resid_pearson, self.model.freq_weights
        copies = np.ones(residuals.size) if weights is None else weights
        found = [
            (
                one.effect.width,
                degrees,
                *smooth_tests.leftover(cast(Smooth, one.own), degrees, residuals, copies),
            )
            for one, degrees in zip(own, edf, strict=True)
        ]
        return pd.DataFrame(found, edf.index, ["max_edf", "edf", "statistic", "pvalue"])

    def _small_bases(self) -> list[str]:
        """A note for each smooth whose ``k`` looks too small."""
        rows = list(self.check_smooths().itertuples()) if self.model.smooths else []
        return [
            f"k looks too small in {row.Index}: it uses {row.edf:.1f} of {row.max_edf} degrees of "
            f"freedom, and the residuals still follow its covariates (p = {row.pvalue:.2g}). Fit "
            "again with k doubled."
            for row in rows
            if row.pvalue < _SMALL_K / len(rows)
        ]

    def plot_smooths(
        self, terms: Any = None, alpha: float = 0.05, ax: AxesLike | None = None
    ) -> Figure:
        """Each smooth on its predictor's scale: a curve with a band and a rug, or contours.

        Parameters
        ----------
        terms : str or list of str, optional
            Which smooths, as ``smooths`` names them. The default is all.
        ax : axes, optional
            Where to draw: one for each smooth.
        """
        check_level(alpha)
        self.model.require_data()
        known = {one.name: one for one in self._require_smooths("plot_smooths()")}
        names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not names or not set(names) <= set(known):
            raise ValueError(f"terms must be among {list(known)}, not {terms!r}.")
        values, edf = self._latent()[1], self.smooths["edf"]
        drawn = [
            smooth_plots.EstimatedSmooth(
                f"{name}, edf {edf[name]:.1f}",
                cast(Smooth, known[name].own),
                values[:, known[name].values],
                self._smooth_deviations(known[name].values),
            )
            for name in names
        ]
        return smooth_plots.draw(drawn, alpha, ax)
