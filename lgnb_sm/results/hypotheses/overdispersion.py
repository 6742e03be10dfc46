"""Tests of the Poisson against a larger variance (docs/methods/checks.md)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import NB2, Poisson
from lgnb_sm.inference import leverage
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import marginal, maximum
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import likelihood_ratio, nesting, robust

_SCORES = "Dean score", "Cameron-Trivedi NB1", "Cameron-Trivedi NB2"


def _dispersion_ratio(results: Fitted, null: Likelihood, poisson: Optimum) -> tuple[float, float]:
    """The likelihood ratio against the fit's own family, or NB2 if that has no Poisson limit."""
    model, d = results.model, results.model.distribution
    if d.dispersion and d.has_kappa and not d.fixed:
        large = model.likelihood
        best = results._maximum
    else:
        large = null.under(d.uniform.with_count(NB2()))
        best = maximum.fit(large, nodes=poisson.modes.nodes if poisson.modes else None)
    ratio = likelihood_ratio.statistic_of(best.value, poisson.value)
    dispersion = 1.0 * (np.arange(best.x.size) >= large.k_coef)
    if results.cov_type == "nonrobust" or not (ratio and dispersion @ best.x):
        return ratio, likelihood_ratio.asymptotic(ratio, nesting.Gap(0, 1))[0]
    units = robust.Units.of(results, results.cov_type in robust.CLUSTERED)
    absorbed = model.k_absorbed
    effect = np.array([robust.design_effect_at(units, large, best, dispersion, absorbed)])
    return likelihood_ratio.adjusted(ratio, effect[:0], effect, units.df)[:2]


def _slope_t(likelihood: Likelihood, response: Array, regressor: Array) -> float:
    """The t statistic of a regression through the origin."""
    square = likelihood.weighted(regressor**2).sum()
    slope = likelihood.weighted(regressor * response).sum() / square
    noise = likelihood.weighted((response - slope * regressor) ** 2).sum() / (likelihood.nobs - 1)
    return slope / np.sqrt(noise / square)


def _scores(null: Likelihood, mean: Array, hat: Array, units: robust.Units | None) -> Array:
    """The statistics of ``_SCORES``, from each row's excess e = (y - μ)² - y + h μ.

    Dean's is Σ e / √(2 Σ μ² (1 - h)), and the others are the t of e / μ on 1 and on μ. The hat
    values h allow for the estimated means (Dean and Lawless, 1989). They leave a row's e a share
    (1 - h)² of its variance, but a sum the share 1 - h, which the t statistics are scaled for.
    """
    excess = (null.y - mean) ** 2 - null.y + hat * mean
    scaled = np.nan_to_num(excess / mean)
    if units:
        return np.array([units.t_value(terms) for terms in (excess, scaled, excess)])
    found = [null.weighted(excess).sum() / np.sqrt(2 * null.weighted(mean**2 * (1 - hat)).sum())]
    for regressor in (np.ones(mean.size), mean):
        shares = null.weighted(regressor**2 * (1 - hat))
        found.append(_slope_t(null, scaled, regressor) * np.sqrt(1 - shares @ hat / shares.sum()))
    return np.array(found)


def _pearson(
    null: Likelihood, v: list[Array], df: float, units: robust.Units | None
) -> tuple[float, float]:
    """Σ (y - μ)² / Var y, and its p-value: by χ²(df), or by a t test on the clusters' totals."""
    d, y = null.distribution, null.y
    mean = d.mean(*v)
    squares = np.nan_to_num((y - mean) ** 2 / d.variance(*v))
    statistic = null.weighted(squares).sum()
    if not units:
        return statistic, stats.chi2.sf(statistic, df)
    # Estimating the means takes the part (y - μ) / μ out of a Poisson's squared residuals.
    varying = squares - np.nan_to_num(y / mean) if d.count is d else squares
    shift = (statistic - df - null.weighted(varying).sum()) / null.nobs
    return statistic, stats.t.sf(units.t_value(varying + shift), units.df)


@quiet
def tests(results: Fitted) -> pd.DataFrame:
    """Tests of the Poisson with the fit's terms, effects and treatment of zeros.

    The score and regression tests assume a plain Poisson, so zero variants leave them out. They
    and Pearson's condition on one seeded draw of any random effects. With clusters, each is a t
    test on the clusters' totals. The name of the index says what was allowed for.
    """
    results._require("overdispersion_tests()")
    model, d = results.model, results.model.distribution.uniform
    null = model.likelihood.under(d.with_count(Poisson()))
    poisson = maximum.fit(null, nodes=results._fit.details.get("nodes") or None)
    found = {"Likelihood ratio": _dispersion_ratio(results, null, poisson)}
    remarks = ["Rao-Scott LR"] * (results.cov_type != "nonrobust")
    effects = poisson.effects
    estimated = model.nobs - model.df_resid
    # Estimating k means lowers a score's z by about k / √(2n).
    many = estimated > np.sqrt(model.nobs / 2)
    if any(term.effect.random for term in null.terms):
        effects, many = marginal.conditional_draw(np.random.default_rng(0), null, poisson.x), False
        remarks.append("Given the effects")
    if many:
        remarks.append("many parameters: p-values allow for them, but the LR's is conservative")
    units = robust.Units.of(results, True) if results.cov_type in robust.CLUSTERED else None
    v = null.arguments_with(poisson.x, effects)
    if d.count is d:
        mean = null.distribution.mean(*v)
        scores = adjusted = _scores(null, mean, np.zeros(mean.size), units)
        if many:
            adjusted = _scores(null, mean, leverage.hat_values(null, mean, estimated), units)
        pvalues = stats.t.sf(adjusted, units.df if units else np.inf)
        found |= dict(zip(_SCORES, zip(scores, pvalues, strict=True), strict=True))
    found["Pearson"] = _pearson(null, v, model.df_resid, units)
    table = pd.DataFrame.from_dict(found, orient="index", columns=["statistic", "pvalue"])
    return table.rename_axis(", ".join(remarks + ["clustered"] * bool(units)) or None)
