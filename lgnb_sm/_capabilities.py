"""Which features combine. Every refusal of a combination comes from the table here.

A model, a fit and a call each state their features by name (``regression/features.py``), and
``require`` looks up every pair. Any other refusal in the package is about the data.
"""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

RANDOM = "random or spatial effects"
SMOOTH = "a smooth"
REML = "reml=True"
ABSORBED = "absorbed effects"
ONLY_ABSORBED = "absorbed effects alone"
NO_RANDOM = "a model without random effects"
NO_GROUPING = "no random effect in the count part"
ABSORBED_SLOPES = "absorbed slopes"
ZERO_PART = "a zero part"
TRUNCATION = "truncation"
DISPERSION = "dispersion="
RANGES = "upper="
OFFSET_TERM = "offset() in a formula"
POISSON = "the Poisson"
NOT_LGNB = "a distribution other than the LGNB"
OTHER_FAMILY = "a family that does not list it in model.methods"
NO_KAPPA = "a variance that is not quadratic in one kappa"
WEIGHTS = "weights="
VAR_WEIGHTS = "var_weights="
FREQ_WEIGHTS = "freq_weights="
AMOUNTS = "an outcome that is not a count"
CONSTRAINTS = "constraints"
PENALTY = "a penalty"
ROBUST = "a robust cov_type"
CLUSTER = "cov_type='cluster'"
LEVERAGE = "cov_type='HC2' or 'HC3'"
SERIAL = "a HAC cov_type"
JACKKNIFE = "cov_type='CR3'"
STRATA = "a stratified design"
ROBUST_RANDOM = "a sandwich over random effects"
UNCLUSTERED = "a fit without clusters"
INSTRUMENTS = "an instrument"
NO_INSTRUMENT = "no instrument"
GMM = "method='gmm'"
BOOTSTRAP = "the results of a bootstrap"
POSTERIOR = "a posterior fit"
POINT = "a point estimate"
QUASI = "method='quasi'"
MOMENTS = "method='moments'"
GIBBS = "method='gibbs'"
VB = "method='vb'"
PUBLISHED = "collapse=False"
DASK = "a Dask DataFrame"
OUTCOMES = "several outcomes"
NO_MIXTURE = "a hurdle, truncation, or a family that is no Poisson mixture"
SITE_EFFECTS = "empirical Bayes for sites with their own or an unseen level"
AREA_INTERCEPTS = "an intercept for each area, absorbed or as dummies"
IN_RANGES = "rows whose count is known only to lie in a range"

_EFFECTS = (RANDOM, ABSORBED)
_RESTRICTED = (CONSTRAINTS, PENALTY)
_WEIGHTED = (WEIGHTS, VAR_WEIGHTS, FREQ_WEIGHTS)
_NOT_PLAIN = (POSTERIOR, MOMENTS, *_EFFECTS, *_RESTRICTED, *_WEIGHTED)


class Refused(ValueError):
    """Two features that do not combine. ``pair`` is their row in ``capabilities()``."""

    pair: tuple[str, str]


class _Rule(NamedTuple):
    """Each of ``features`` is refused with each of ``others``."""

    features: tuple[str, ...]
    others: tuple[str, ...]
    reason: str
    instead: str


_RULES = (
    # Models. One with a smooth has random effects too, so this rule comes first.
    _Rule(
        (SMOOTH,),
        (*_RESTRICTED, INSTRUMENTS, QUASI, MOMENTS, VB, PUBLISHED, DASK, OUTCOMES),
        "its smoothness is estimated as a variance, which that has no step for",
        "Fix the curve's degrees of freedom, as in cr(x, df=6, constraints='center').",
    ),
    _Rule(
        ("conf_int(method='profile')",),
        (REML,),
        "the restricted likelihood does not depend on the coefficients",
        "Use the default intervals, or fit with reml=False.",
    ),
    _Rule(
        (ABSORBED,),
        (ZERO_PART, TRUNCATION, DISPERSION),
        "an intercept for each level biases the other part's estimates",
        "Write the factor as C(f), or as (1 | f).",
    ),
    _Rule(
        (DISPERSION,),
        (POISSON,),
        "it has no dispersion to model",
        "Use the negative binomial, or compoisson.",
    ),
    _Rule(
        (ABSORBED, QUASI, MOMENTS, GMM, VB, PUBLISHED, DASK, OUTCOMES),
        (RANGES,),
        "it is built on each row's exact count",
        "Use method='mle' or 'mh' on one outcome in memory, with a factor as C(f) or (1 | f).",
    ),
    _Rule(
        (
            *("a residual or test of exact counts", "overdispersion_tests()", "zero_test()"),
            *("lr_test(bootstrap=)", "get_influence()", "get_diagnostic()"),
        ),
        (RANGES,),
        "some counts are known only to lie in a range",
        "Use resid_quantile(), plot_residuals(), plot_rootogram(), or lr_test() on a nested fit.",
    ),
    _Rule(
        (OFFSET_TERM,),
        (DASK, OUTCOMES),
        "the offset is read there from a column",
        "Compute it as one, and pass it as offset=.",
    ),
    _Rule(
        (INSTRUMENTS,),
        (RANDOM, POSTERIOR, MOMENTS, *_RESTRICTED, LEVERAGE, DASK, OUTCOMES),
        "the two stages are solved as plain estimating equations, on rows in memory",
        "Fit one outcome by method='mle' or 'gmm'. Absorb or cluster by a grouping.",
    ),
    # Methods
    _Rule(
        (REML, "quadrature="),
        (NO_RANDOM,),
        "there is nothing to integrate over",
        "Leave it out.",
    ),
    _Rule(
        (POSTERIOR, MOMENTS),
        (ABSORBED, WEIGHTS, VAR_WEIGHTS, *_RESTRICTED),
        "only the likelihood's estimating equations are solved for it",
        "Use method='mle'.",
    ),
    _Rule(
        (QUASI, MOMENTS, VB),
        (RANDOM, DISPERSION),
        "that method has one predictor, and no latent values",
        "Use method='mle' or 'mh'.",
    ),
    _Rule(
        (PUBLISHED,),
        (RANDOM, DISPERSION, NOT_LGNB),
        "the published algorithms are for the plain LGNB model",
        "Leave out collapse=False.",
    ),
    _Rule(
        (QUASI, MOMENTS, GIBBS, VB, GMM),
        (OTHER_FAMILY,),
        "that method is derived for particular families",
        "Use method='mle' or 'mh'.",
    ),
    _Rule(
        (GMM,),
        (NO_INSTRUMENT,),
        "it needs instruments",
        "Write the formula as 'y ~ x | w ~ z'.",
    ),
    # Covariances
    _Rule(
        (ROBUST,),
        (POSTERIOR,),
        "a sandwich describes a point estimate",
        "Use fit(method='mle', cov_type=...).",
    ),
    _Rule(
        (
            *("lr_test() under a robust cov_type", "conf_int(method='profile')"),
            "overdispersion_tests()",
        ),
        (ROBUST_RANDOM,),
        "the adjustment of a likelihood ratio does not cover the effects' variances",
        "Use Wald tests and intervals, or the fit without a robust cov_type.",
    ),
    _Rule(
        (LEVERAGE,),
        (*_EFFECTS, MOMENTS),
        "it needs each row's leverage in a likelihood of the coefficients alone",
        "Use 'HC1' or 'cluster'.",
    ),
    _Rule(
        (JACKKNIFE,),
        (MOMENTS, *_RESTRICTED, DASK),
        "it maximises the free likelihood again without each cluster, in memory",
        "Use cov_type='cluster'.",
    ),
    _Rule(
        (STRATA,),
        (DASK,),
        "the units' totals are centred in memory",
        "Cluster by the sampling unit alone, which is usually conservative.",
    ),
    # Calls
    _Rule(
        ("wild_test()",),
        (POSTERIOR, MOMENTS, RANDOM, *_RESTRICTED, INSTRUMENTS, STRATA, DASK),
        "it flips the signs of the clusters' scores at a plain maximum under the null",
        "Use t_test(), with cov_type='CR3' if the clusters are few.",
    ),
    _Rule(
        ("wild_test()",),
        (UNCLUSTERED,),
        "it flips the signs of the clusters' scores",
        "Fit with cov_type='cluster' and cov_kwds={'groups': ...}.",
    ),
    _Rule(
        ("overdispersion_tests()", "zero_test()", "score_test()", "to_marginaleffects()"),
        (INSTRUMENTS,),
        "it would ignore the first stage",
        "Use wald_test() or get_margeff().",
    ),
    _Rule(
        ("get_influence()", "get_diagnostic()", "im_ratio", "info_criteria('tic' or 'gbic')"),
        (INSTRUMENTS,),
        "it would ignore the first stage",
        "Use resid_pearson, or 'aic' or 'bic'.",
    ),
    _Rule(
        (
            *("lr_test()", "conf_int(method='profile')", "the counts' distribution", "family"),
            *("check()", "plot_predictive()", "r_squared()"),
        ),
        (GMM,),
        "it estimates the mean alone",
        "Use Wald tests and means, or the control function of method='mle'.",
    ),
    _Rule(
        ("effects='zero' or 'marginal'",),
        (ONLY_ABSORBED,),
        "on their own they have no distribution to set aside, and hold the intercept",
        "Fit (1 | g) instead.",
    ),
    _Rule(
        ("get_prediction(which='var', average=True)",),
        (POSTERIOR,),
        "the variance is over all draws, so no draw has one",
        "Use predict(which='var').mean().",
    ),
    _Rule(
        ("predict() for a Dask DataFrame",),
        (RANDOM, ABSORBED_SLOPES, INSTRUMENTS),
        "the levels and the first stage are not sent to the partitions",
        "Use map_partitions with predict.",
    ),
    _Rule(
        ("lr_test()",),
        (QUASI,),
        "there is no likelihood to test by",
        "Use wald_test() or wald_test_terms(); for the dispersion, overdispersion_tests().",
    ),
    _Rule(
        ("lr_test()", "overdispersion_tests()", "zero_test()"),
        _RESTRICTED,
        "it needs the likelihood's maximum",
        "Call it on the free fit. To test constraints, call lr_test(constrained) on the free fit, "
        "or score_test() on the constrained one.",
    ),
    _Rule(
        ("lr_test() under a robust cov_type",),
        (MOMENTS,),
        "its adjustment needs the sandwich of the likelihood",
        "Use method='mle', or wald_test().",
    ),
    _Rule(
        ("lr_test() with no simpler model",),
        (WEIGHTS, AMOUNTS),
        "there is no likelihood, and so no distribution to test",
        "Pass lr_test() a fit with fewer terms, or use wald_test().",
    ),
    _Rule(
        ("moran()",),
        (AREA_INTERCEPTS,),
        "that leaves the areas no residuals",
        "Fit them as (1 | area), or leave them out.",
    ),
    _Rule(
        ("lr_test(bootstrap=)",),
        (ABSORBED, CONSTRAINTS, WEIGHTS, VAR_WEIGHTS, ROBUST, DASK),
        "the fit cannot be repeated on counts simulated from the model alone",
        "Use wald_test(), or compare by AIC.",
    ),
    _Rule(
        ("overdispersion_tests()", "zero_test()"),
        (WEIGHTS, VAR_WEIGHTS, AMOUNTS, SERIAL),
        "it needs whole counts that are independent, or in independent clusters",
        "Use lr_test() on a negative binomial or zero-inflated fit. Robust errors do not depend on "
        "the variance or the zeros.",
    ),
    _Rule(
        ("zero_test() under clusters",),
        (ABSORBED, QUASI),
        "it would simulate independent rows",
        "Use plot_rootogram(), or fit the clusters as (1 | g).",
    ),
    _Rule(
        ("check()",),
        (WEIGHTS, VAR_WEIGHTS, AMOUNTS, QUASI),
        "such a fit does not say how its counts are distributed",
        "Plot resid_pearson against fittedvalues, or check an unweighted fit by method='mle'.",
    ),
    _Rule(
        ("check()",),
        (SERIAL,),
        "it would simulate independent rows",
        "Model the dependence with ar1(t), or cluster by series.",
    ),
    _Rule(
        ("plot_predictive()", "r_squared()", "icc()"),
        (VAR_WEIGHTS, AMOUNTS),
        "it needs the distribution of a count",
        "Plot resid_pearson against fittedvalues.",
    ),
    _Rule(
        ("check()", "plot_predictive()"),
        (RANGES,),
        "the model does not say which range a simulated count would be recorded as",
        "Compare families by AIC or lr_test().",
    ),
    _Rule(
        ("check()", "plot_predictive()", "r_squared()", "prior_predictive()"),
        (INSTRUMENTS,),
        "only the mean is modelled, and the count depends on what the instruments leave out",
        "See first_stage, or check the model without instruments.",
    ),
    _Rule(
        ("icc()",),
        (NO_GROUPING,),
        "it is the share of variance between groups",
        "Add a term such as (1 | g).",
    ),
    _Rule(
        ("prior_predictive()",),
        (ABSORBED, WEIGHTS, VAR_WEIGHTS, AMOUNTS, DASK),
        "it needs a model that has a posterior, and its rows in memory",
        "Write an absorbed factor as (1 | f), and use an unweighted pandas frame of counts.",
    ),
    _Rule(
        ("resid_quantile()",),
        (VAR_WEIGHTS,),
        "they change a row's variance, and give it no distribution",
        "Use resid_pearson.",
    ),
    _Rule(
        ("conf_int(method='profile')",),
        (QUASI, MOMENTS, ABSORBED, *_RESTRICTED),
        "it needs a free fit by method='mle' that reports every parameter",
        "Use method='wald'.",
    ),
    _Rule(
        ("score_test()",),
        (POSTERIOR, MOMENTS, *_EFFECTS, PENALTY),
        "it needs the rows' scores at a maximum of the likelihood",
        "Use wald_test() on the larger model.",
    ),
    _Rule(
        ("score_test() without cov_type=",),
        (LEVERAGE, SERIAL),
        "the score has no such covariance here",
        "Use wald_test() on the larger model, or pass cov_type='HC0'.",
    ),
    _Rule(
        ("get_influence()",),
        _NOT_PLAIN,
        "it leaves one unweighted row out of a plain maximum of the likelihood",
        "Use resid_pearson, or loo() on a posterior.",
    ),
    _Rule(
        ("get_diagnostic()",),
        (*_NOT_PLAIN, QUASI, AMOUNTS, CLUSTER, SERIAL),
        "its tests assume independent, unweighted counts and a plain maximum of the likelihood",
        "Use overdispersion_tests(), zero_test(), plot_rootogram() or resid_quantile().",
    ),
    _Rule(
        ("im_ratio", "info_criteria('tic' or 'gbic')"),
        (*_NOT_PLAIN, QUASI, AMOUNTS),
        "it needs unweighted scores at a plain maximum of the likelihood",
        "Use overdispersion_tests(), or 'aic' or 'bic'.",
    ),
    _Rule(
        ("plot_trace()", "predict_draws()", "loo()", "waic()", "to_arviz()"),
        (POINT,),
        "there are no draws from a posterior",
        "Use fit(method='gibbs') or 'mh'.",
    ),
    _Rule(
        ("family", "plot_dispersion()"),
        (NO_KAPPA,),
        "a COM-Poisson, an NB-P and a model with dispersion= have no one variance function",
        "Use get_distribution() or plot_posterior().",
    ),
    _Rule(
        ("to_marginaleffects()",),
        (*_EFFECTS, DASK),
        "that package predicts from the design matrix alone",
        "Use get_margeff().",
    ),
    _Rule(
        ("empirical_bayes()", "before_after()"),
        (NO_MIXTURE, QUASI, GMM, INSTRUMENTS, AMOUNTS, VAR_WEIGHTS),
        "it needs the distribution of a site's Poisson rate about its prediction",
        "Fit a negative binomial, LGNB or zero-inflated model to the counts.",
    ),
    _Rule(
        (SITE_EFFECTS,),
        _EFFECTS,
        "the effect is then itself the site's heterogeneity",
        "Fit without that effect; or, for a site of the fit, use predict().",
    ),
    _Rule(
        ("empirical_bayes()", "before_after()", "plot_cure()", "plot_lift()"),
        (IN_RANGES,),
        "it adds up the counts",
        "Pass data= with exact counts, or use score_predictions().",
    ),
    _Rule(
        ("cross_validate()",),
        (DASK, OUTCOMES),
        "it refits one outcome to some of the rows in memory",
        "Validate one outcome at a time, on a pandas or polars frame.",
    ),
    _Rule(
        ("anova(test='lr')",),
        (POSTERIOR, MOMENTS, GMM, BOOTSTRAP, *_RESTRICTED),
        "it compares free maxima of the likelihood",
        "Use test='wald'.",
    ),
    _Rule(
        ("bootstrap()",),
        (POSTERIOR, BOOTSTRAP),
        "its errors come from draws already",
        "Call it on a fit by method='mle'.",
    ),
    _Rule(
        ("bootstrap()",),
        (PENALTY, INSTRUMENTS, STRATA, SERIAL),
        "the refits would not vary as the estimate does",
        "Use the fit's own errors.",
    ),
    _Rule(
        ("bootstrap(kind='parametric')",),
        (WEIGHTS, VAR_WEIGHTS, AMOUNTS, RANGES),
        "the model does not say how such data arise",
        "Use kind='rows' or 'cluster'.",
    ),
    _Rule(
        ("bootstrap(kind='parametric')", "bootstrap(kind='rows')"),
        (CLUSTER,),
        "it would treat a cluster's rows as independent",
        "Use kind='cluster'.",
    ),
    _Rule(
        ("bootstrap(kind='rows') of dependent rows",),
        (RANDOM,),
        "the rows of a level share its effect",
        "Use kind='cluster' or 'parametric'.",
    ),
    _Rule(
        (
            *("lr_test()", "lr_test() under a robust cov_type", "score_test()", "wild_test()"),
            *("overdispersion_tests()", "zero_test()", "get_diagnostic()", "im_ratio"),
            *("info_criteria('tic' or 'gbic')", "conf_int(method='profile')"),
            "get_robustcov_results()",
        ),
        (BOOTSTRAP,),
        "it does not use the refits",
        "Call it on the original fit.",
    ),
    # Dask frames, and several outcomes
    _Rule(
        (RANDOM, ABSORBED_SLOPES),
        (DASK,),
        "a level's rows may lie in any partition",
        "Absorb the factor's intercepts with 'y ~ x | g', or write it as C(g).",
    ),
    _Rule(
        (GIBBS, MOMENTS, PUBLISHED, SERIAL, *_RESTRICTED, "a call that needs every row at once"),
        (DASK,),
        "it needs more of the rows than sums over partitions",
        "If the rows fit in memory, fit to data.compute().",
    ),
    _Rule(
        (*_EFFECTS, ZERO_PART, DISPERSION, VAR_WEIGHTS, LEVERAGE, JACKKNIFE, PUBLISHED, "r="),
        (OUTCOMES,),
        "the joint likelihood has only the rows' own factors",
        "Leave it out, or fit the outcomes one at a time.",
    ),
    _Rule(
        ("lr_test() of several outcomes",),
        (ROBUST,),
        "it has no adjustment for a sandwich",
        "Use wald_test() on the correlations.",
    ),
    _Rule(
        ("lr_test(bootstrap=) of several outcomes",),
        (FREQ_WEIGHTS,),
        "it simulates one count for each row",
        "Repeat the rows, or leave out bootstrap=.",
    ),
)
_TABLE = {
    (feature, other): rule for rule in _RULES for feature in rule.features for other in rule.others
}


def capabilities() -> pd.DataFrame:
    """A row for each pair of features that is refused. Every other pair works.

    The columns are ``feature``, ``with``, ``reason`` and ``instead``.
    """
    rows = [(*pair, rule.reason, rule.instead) for pair, rule in _TABLE.items()]
    return pd.DataFrame(rows, columns=["feature", "with", "reason", "instead"])


def _first_refused(features: tuple[str, ...]) -> tuple[str, str] | None:
    present = set(features)
    return next((pair for pair in _TABLE if present.issuperset(pair)), None)


def allows(*features: str) -> bool:
    """Whether every pair of these features combines."""
    return _first_refused(features) is None


def require(*features: str, remedy: str = "") -> None:
    """Raise ``Refused`` if some pair of these features does not combine.

    A ``remedy`` replaces the table's, where the caller knows a more exact one.
    """
    if (pair := _first_refused(features)) is None:
        return
    rule = _TABLE[pair]
    feature, other = pair
    verb = "are" if feature in (*_EFFECTS, ABSORBED_SLOPES, CONSTRAINTS) else "is"
    subject = feature if "(" in feature or "=" in feature else feature[0].upper() + feature[1:]
    error = Refused(
        f"{subject} {verb} not available with {other}: {rule.reason}. {remedy or rule.instead}"
    )
    error.pair = pair
    raise error
