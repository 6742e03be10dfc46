"""Tests of a fit's variance, its zeros and its spatial independence."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import BLOCK, Array, blocks, quiet
from lgnb_sm.distributions import NB2, Counts, Poisson
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import marginal, maximum
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import within
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import likelihood_ratio, nesting, robust
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.prediction.predictive import Predictive


def _slope_t(likelihood: Likelihood, response: Array, regressor: Array) -> float:
    """The t statistic of a regression through the origin."""
    square = likelihood.weighted(regressor**2).sum()
    slope = likelihood.weighted(regressor * response).sum() / square
    noise = likelihood.weighted((response - slope * regressor) ** 2).sum() / (likelihood.nobs - 1)
    return slope / np.sqrt(noise / square)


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
    absorbed = model.facts["absorbed"]
    effect = np.array([robust.design_effect_at(units, large, best, dispersion, absorbed)])
    return likelihood_ratio.adjusted(ratio, effect[:0], effect, units.df)[:2]


@quiet
def overdispersion_tests(results: Fitted) -> pd.DataFrame:
    """Tests of the Poisson with the fit's terms, effects and treatment of zeros.

    The score and regression tests assume a plain Poisson, so zero variants leave them out. They
    and Pearson's condition on one seeded draw of any random effects. With clusters, each is a t
    test on the clusters' totals. The name of the index says what was allowed for.
    """
    results._require("overdispersion_tests()")
    model, d = results.model, results.model.distribution.uniform
    null = model.likelihood.under(d.with_count(Poisson()))
    poisson = maximum.fit(null, nodes=results._fit.details.get("nodes") or None)
    tests = {"Likelihood ratio": _dispersion_ratio(results, null, poisson)}
    effects = poisson.modes and poisson.modes.values
    remarks = ["Rao-Scott LR"] * (results.cov_type != "nonrobust")
    # Estimating k means lowers a score's z by about k / √(2n); Pearson's test allows for that.
    if not model.is_mixed and model.nobs - model.df_resid > np.sqrt(model.nobs / 2):
        remarks.append("many parameters: all but Pearson are conservative")
    if model.is_mixed and null.terms:
        effects = marginal.conditional_draw(np.random.default_rng(0), null, poisson.x)
        remarks.append("Given the effects")
    v, y = null.arguments_with(poisson.x, effects), null.y
    mean = null.distribution.mean(*v)
    excess = (y - mean) ** 2 - y
    scaled = np.nan_to_num(excess / mean)
    squares = np.nan_to_num((y - mean) ** 2 / null.distribution.variance(*v))
    pearson = null.weighted(squares).sum()
    if results.cov_type in robust.CLUSTERED:
        units = robust.Units.of(results, True)
        reference = stats.t(units.df)
        scores = [units.t_value(terms) for terms in (excess, scaled, excess)]
        # Estimating the means takes the part (y - μ) / μ out of a Poisson's squared residuals.
        varying = scaled if d.count is d else squares
        shift = (pearson - model.df_resid - null.weighted(varying).sum()) / model.nobs
        tail = reference.sf(units.t_value(varying + shift))
        remarks.append("clustered")
    else:
        reference = stats.norm
        dean = null.weighted(excess).sum() / np.sqrt(2 * null.weighted(mean**2).sum())
        scores = [dean, _slope_t(null, scaled, np.ones(y.size)), _slope_t(null, scaled, mean)]
        tail = stats.chi2.sf(pearson, model.df_resid)
    if d.count is d:
        names = "Dean score", "Cameron-Trivedi NB1", "Cameron-Trivedi NB2"
        tests |= {name: (z, reference.sf(z)) for name, z in zip(names, scores, strict=True)}
    tests["Pearson"] = (pearson, tail)
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "pvalue"])
    return table.rename_axis(", ".join(remarks) or None)


def _zero_score(
    rng: np.random.Generator, likelihood: Likelihood, v: list[Array], units: robust.Units
) -> tuple[float, float]:
    """The expected zeros, and the standardised excess after removing its regression on the score.

    ``v`` holds the distribution's arguments. The information matrix is estimated from simulated
    counts. With clusters, the variance is that of their totals.
    """
    d = likelihood.distribution
    zero = np.exp(d.logpmf(Counts(0), *v))

    def terms(data: Likelihood, arguments: list[Array], expected: Array) -> Array:
        slopes = data.jet(partial(d.derivatives, order=1), arguments).gradient
        return np.column_stack([data.by_parameter(slopes), (data.y == 0) - expected])

    moments, n = np.zeros((likelihood.k_params + 1,) * 2), likelihood.y.size
    repeats = -(-200_000 // n)
    for span in blocks(n * repeats, 2 * BLOCK):
        rows = np.arange(span.start, span.stop) % n
        own = [values[rows] for values in v[: d.k_linear]] + v[d.k_linear :]
        sample = replace(likelihood.take(rows), y=d.rvs(rng, *own).astype(float))
        simulated = terms(sample, own, zero[rows])
        moments += sample.weighted(simulated.T) @ simulated / repeats
    scale = 1 / np.sqrt(np.maximum(np.diag(moments)[:-1], 1e-300))
    inverse = np.linalg.pinv(moments[:-1, :-1] * scale * scale[:, None], 1e-8, hermitian=True)
    slope = scale * (inverse @ (scale * moments[:-1, -1]))
    exact = likelihood.weighted(zero * (1 - zero)).sum()
    unexplained = 1 - slope @ moments[:-1, -1] / moments[-1, -1] if moments[-1, -1] else 1.0
    excess = terms(likelihood, v, zero) @ np.append(-slope, 1)
    total, expected = likelihood.weighted(excess).sum(), likelihood.weighted(zero).sum()
    # A hurdle's own score fixes the number of zeros, and leaves nothing to test.
    if unexplained < 1e-6 or not (exact or total):
        return expected, 0.0
    if units.clusters is not None:
        return expected, units.t_value(excess)
    return expected, total / np.sqrt(exact * unexplained)


def _simulated_zeros(
    rng: np.random.Generator, source: Predictive, model: Specification, count: int
) -> Array:
    """The number of zeros in each of ``count`` data sets. In a weighted row it is binomial."""
    if model.freq_weights is None:
        return (source.simulate(rng, model.rows, count) == 0).sum(axis=1)
    weights = np.rint(model.freq_weights).astype(np.int64)

    def zeros(span: slice, v: list[Array]) -> Array:
        chance = np.exp(source.distribution.logpmf(Counts(0), *v))
        return rng.binomial(weights[span], np.minimum(chance, 1))

    chosen = source.take(rng.integers(len(source), size=count))
    return sum((block.sum(axis=1) for block in chosen.each(model.rows, zeros)), np.zeros(count))


@quiet
def zero_test(results: Fitted, rng: np.random.Generator) -> TestResult:
    """A score test at the ML estimate, or given one draw of the random effects.

    With absorbed effects or no likelihood, it is a predictive check.
    """
    results._require("zero_test()")
    if clustered := results.cov_type in robust.CLUSTERED:
        results._require("zero_test() under clusters")
    model, observed = results.model, results.observed_zeros
    if model.absorbs or results.method == "quasi":
        source = results._moments if results._has_probabilities else results._mixture
        zeros = np.concatenate([_simulated_zeros(rng, source, model, 50) for _ in range(40)])
        expected, reference = results.expected_zeros, "predictive simulation (conservative)"
        z = (observed - expected) / zeros.std() if zeros.std() else 0.0
        tail = min(np.sum(zeros >= observed), np.sum(zeros <= observed))
        pvalue = min(2 * (tail + 1) / (zeros.size + 1), 1.0)
    else:
        units = robust.Units.of(results, clustered)
        if model.is_mixed:
            v = [part.ravel() for part in results._given_effects(rng).arguments(model.rows)[0]]
        else:
            v = model.likelihood.arguments(model.maximum.x)
        expected, z = _zero_score(rng, model.likelihood.without_effects, v, units)
        pvalue = 2 * stats.t.sf(abs(z), units.df)
        reference = f"t({units.df:.0f}), clustered" if clustered else "normal"
        reference += ", given a draw of the effects" * model.is_mixed
        if 0 < expected < 5:  # too few for the normal; the count of rare events is Poisson
            tail = min(
                stats.poisson.sf(observed - 1, expected), stats.poisson.cdf(observed, expected)
            )
            if not clustered or 2 * tail > pvalue:  # clusters only add to its variance
                pvalue, reference = min(2 * tail, 1.0), "Poisson (conservative)"
    return TestResult(
        f"Zeros against those expected by {model.distribution.label}",
        z,
        pvalue,
        observed=observed,
        expected=float(expected),
        observed_share=observed / results.nobs,
        expected_share=float(expected / results.nobs),
        distribution=reference,
    )


def _area_residuals(results: Fitted, codes: Array, rng: np.random.Generator) -> Array:
    """Σ w (y - μ) / √(Σ w² Var y) for each area, where a frequency weight repeats its row.

    Effects that join areas would leave a pattern in the residuals about their modes, so with
    those, μ is given one draw. Independent effects within areas keep the areas exchangeable.
    """
    model = results.model
    if model.is_mixed and any(
        term.effect.links[0].size or not within(term.codes, codes) for term in model.rows.terms
    ):
        given = results._given_effects(rng)
        residual, variance = results._y - given.mean(model.rows), given.variance(model.rows)
    else:
        residual, variance = results.resid_response, results._variance()
    weights, repeats = model.likelihood.frequencies, robust.Units.of(results, False).repeats
    spread = weights**2 / repeats * variance / results._precision_weights
    return np.nan_to_num(np.bincount(codes, weights * residual) / np.bincount(codes, spread) ** 0.5)


@quiet
def moran(
    results: Fitted, matrix: Any, codes: Array, permutations: int = 999, seed: Any = 0
) -> TestResult:
    """Moran's I over the areas that have rows, with a one-sided permutation p-value.

    An area's residual is the sum of its rows' residuals over the root of their variance.
    """
    model, rng, present = results.model, np.random.default_rng(seed), np.unique(codes)
    if results.cov_type in robust.CLUSTERED:
        clusters = robust.Units.of(results, True).clusters
        assert clusters is not None
        modelled = [term.codes for term in model.rows.terms if term.effect.random]
        if not all(any(within(way, own) for own in [codes, *modelled]) for way in clusters.codes):
            raise ValueError(
                "Moran's I tests that areas are independent, but this fit's clusters span areas. "
                "Cluster by area, or call moran() on a fit without clusters."
            )
    matrix, z = matrix[present][:, present], _area_residuals(results, codes, rng)[present]
    absorbed = model.absorbs and any(within(term.codes, codes) for term in model.rows.terms)
    if absorbed or np.abs(z).max() < 1e-4:
        raise ValueError(
            "The fit has an intercept for each area, absorbed or as dummies, which leaves the "
            "areas no residuals. Fit them as (1 | area), or leave them out."
        )
    if not matrix.nnz:
        raise ValueError("Moran's I needs at least one pair of neighbouring areas with rows.")
    z -= z.mean()
    scale = z.size / matrix.sum() / (z @ z)
    statistic = scale * z @ (matrix @ z)
    shuffled = (rng.permutation(z) for _ in range(permutations))
    above = sum(scale * x @ (matrix @ x) >= statistic for x in shuffled)
    return TestResult(
        "Moran's I of the Pearson residuals",
        statistic,
        (above + 1) / (permutations + 1),
        expected=-1 / (z.size - 1),
        distribution=f"{permutations} permutations, one-sided",
    )
