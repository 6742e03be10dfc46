"""What a robust covariance does to a test: design effects, and sums over clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from lgnb_sm._numeric import Array, positive_inverse, whitening
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import Coded, Scores, cluster_terms, repeats_of, row_scores, within
from lgnb_sm.results.fitted import Fitted

#: The types of covariance whose units are clusters.
CLUSTERED = ("cluster", "CR3")


def applies(results: Fitted) -> bool:
    """Whether the fit's covariance is other than the inverse of its information."""
    return results.cov_type != "nonrobust" or _scaling(results) != 1


def _scaling(results: Fitted) -> float:
    return results._fit.details.get("cov_kwds", {}).get("scaling_factor") or 1


def model_covariance(results: Fitted) -> Array:
    """The inverse of the information in ``model.likelihood``, in the user's parameters."""
    model, fit = results.model, results._fit
    if results.cov_type == "nonrobust":
        return fit.covariance / _scaling(results)
    if "normalized_cov" in fit.details:
        return fit.details["normalized_cov"] / (model.outcome_scale if model.fractional else 1)
    return model.transform @ positive_inverse(-model.maximum.hessian) @ model.transform.T


def df_denominator(results: Fitted) -> float:
    """The degrees of freedom of the covariance: the clusters less one, if there are any."""
    return results._fit.details.get("df_inference", results.df_resid if results.use_t else np.inf)


def design_effects(results: Fitted, tested: Array) -> Array:
    """The eigenvalues of (R V₀ R')⁻¹ R V R', for restrictions R of shape (q, parameters).

    V is the fit's covariance and V₀ the model's. What constraints hold fixed is left out. They are
    NaN if a tested coefficient has no finite estimate, as its scores then vanish.
    """
    lost = list(results._fit.details.get("unidentified", ()))
    if (np.abs(tested[:, lost]) > 1e-8 * np.abs(tested).max(axis=1, keepdims=True)).any():
        return np.full(len(tested), np.nan)
    whitened = whitening(tested @ model_covariance(results) @ tested.T) @ tested
    return np.linalg.eigvalsh(whitened @ results._fit.covariance @ whitened.T)


def rao_scott(statistic: float, effects: Array, df: float) -> float:
    """P(Σ λ_j χ²(1) > statistic), by Rao and Scott's (1984) second-order correction.

    The statistic over Σλ is referred to F(nu, df), with Satterthwaite's nu = (Σλ)² / Σλ².
    """
    if not effects.size:
        return 0.0
    total = effects.sum()
    if not total > 0:
        return np.nan
    nu = total**2 / (effects @ effects)
    if np.isinf(df):
        return float(stats.chi2.sf(nu * statistic / total, nu))
    return float(stats.f.sf(statistic / total, nu, df))


class Units(NamedTuple):
    """The independent units: ``clusters``, or else each copy of a row.

    ``df`` is the degrees of freedom of a variance.
    """

    clusters: Coded | None
    repeats: Array
    df: float = np.inf

    @classmethod
    def of(cls, results: Fitted, clustered: bool) -> Units:
        """The fit's clusters and strata if ``clustered``, and otherwise its rows."""
        model, details = results.model, results._fit.details
        model.require_data()
        repeats = repeats_of(model.likelihood)
        if not clustered:
            return cls(None, repeats)
        codes = details.get("clusters")
        if not isinstance(codes, np.ndarray) or codes.shape[1:] != (model.n_rows,):
            raise ValueError(
                "This test needs the clusters, which this fit does not hold. Call it on "
                "get_robustcov_results('cluster', groups=...)."
            )
        clusters = Coded(model.likelihood, list(codes), details.get("strata"))
        return cls(clusters, repeats, clusters.df)

    def covariance(self, terms: Array, correct: bool = True) -> Array:
        """That of the sum of ``terms``, of shape (rows, m), as in the fit's sandwich.

        ``correct`` multiplies by G / (G - 1). If several ways do not combine to a positive matrix,
        they are only added.
        """
        scores = Scores.of(terms, self.repeats)
        if self.clusters is None:
            return scores.outer()
        correct = correct and self.clusters.strata is None
        pieces = cluster_terms(self.clusters, lambda _: scores, correct)
        total = np.sum(pieces, axis=0)
        if np.linalg.eigvalsh(total)[0] > 0:
            return total
        return np.sum(pieces[: len(self.clusters.codes)], axis=0)

    def t_value(self, terms: Array) -> float:
        """The sum of a value for each row over its standard error t, freed of its skewness.

        That is t + a t² + a² t³ / 3 + a / 2 (Hall, 1992), where a = Σ s³ / 3 (Σ s²)^1.5 for the
        centred totals s of the fewest clusters. Squared residuals are far from symmetric.
        """
        assert self.clusters is not None
        total = self.repeats @ terms
        centred = terms - total / self.repeats.sum()
        t = total / np.sqrt(self.covariance(centred[:, None]).item())
        totals = np.bincount(min(self.clusters.codes, key=np.max), self.repeats * centred)
        if self.clusters.strata is not None:
            totals = self.clusters.centred(totals[:, None])[:, 0]
        a = (totals**3).sum() / (3 * (totals @ totals) ** 1.5)
        return float(t + a * t**2 + a**2 * t**3 / 3 + a / 2)


def design_effect_at(
    units: Units, likelihood: Likelihood, best: Optimum, tested: Array, absorbed: int
) -> float:
    """The design effect of one combination of the parameters, at a maximum that is not a fit's.

    It is a' M a / a' H a, for the information H, a = H⁻¹ ``tested`` and the scores' covariance M.
    Of the ``absorbed`` effects, those nested in clusters leave the small-sample factor alone.
    """
    free = likelihood.interior(best.x)
    lever = np.zeros(best.x.size)
    lever[free] = positive_inverse(-best.hessian[free][:, free]) @ tested[free]
    terms = row_scores(likelihood, best).matrix()[:, : lever.size] @ lever
    ways = () if units.clusters is None else units.clusters.codes
    crossing = [t for t in likelihood.terms if not any(within(t.codes, way) for way in ways)]
    k = free.sum() + min(absorbed, 1 + sum(t.effect.size * t.effect.width - 1 for t in crossing))
    factor = (likelihood.nobs - 1) / max(likelihood.nobs - k, 1)
    if units.clusters is not None and units.clusters.strata is not None:
        factor = 1
    return factor * units.covariance(terms[:, None]).item() / (lever @ tested)
