"""Tests of a fit's variance, its zeros and its spatial independence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm._numeric import Array, blocks, quiet
from lgnb_sm.distributions import NB2, Counts, Poisson
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import likelihood_ratio, nesting
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.prediction.predictive import Predictive


def _require_counts(model: Specification) -> None:
    if not model.has_likelihood or "var_weights" in model.sample.sources:
        raise ValueError(
            "This test needs whole counts without weights= or var_weights=. Robust errors do not "
            "depend on the variance or the zeros."
        )


def _slope_t(likelihood: Likelihood, response: Array, regressor: Array) -> float:
    """The t statistic of a regression through the origin."""
    square = likelihood.weighted(regressor**2).sum()
    slope = likelihood.weighted(regressor * response).sum() / square
    noise = likelihood.weighted((response - slope * regressor) ** 2).sum() / (likelihood.nobs - 1)
    return slope / np.sqrt(noise / square)


@quiet
def overdispersion_tests(results: Fitted) -> pd.DataFrame:
    """The likelihood ratio uses the fit's own family, or NB2 if that has no Poisson limit.

    The score and regression tests assume a plain Poisson, so zero variants leave them out.
    Absorbed effects are in the null model. Random ones are not: they count as over-dispersion.
    """
    model, d = results.model, results.model.distribution
    _require_counts(model)
    own, d = bool(d.dispersion) and d.has_kappa and not d.fixed, d.uniform
    null = (model.likelihood if model.absorbs else model.likelihood.without_effects).under(
        d.with_count(Poisson())
    )
    poisson = maximum.fit(null)
    larger = (
        model.maximum
        if own and not model.is_mixed
        else maximum.fit(null.under(d if own else d.with_count(NB2())))
    )
    ratio = likelihood_ratio.statistic_of(larger.value, poisson.value)
    tests = {"Likelihood ratio": (ratio, likelihood_ratio.asymptotic(ratio, nesting.Gap(0, 1))[0])}
    v, y = (
        null.arguments_with(poisson.x, None if poisson.modes is None else poisson.modes.values),
        null.y,
    )
    mean = null.distribution.mean(*v)
    if d.count is d:
        excess = (y - mean) ** 2 - y
        scaled = np.nan_to_num(excess / mean)
        scores = {
            "Dean score": null.weighted(excess).sum() / np.sqrt(2 * null.weighted(mean**2).sum()),
            "Cameron-Trivedi NB1": _slope_t(null, scaled, np.ones(y.size)),
            "Cameron-Trivedi NB2": _slope_t(null, scaled, mean),
        }
        tests |= {name: (z, stats.norm.sf(z)) for name, z in scores.items()}
    pearson = np.nansum(null.weighted((y - mean) ** 2 / null.distribution.variance(*v)))
    tests["Pearson"] = (pearson, stats.chi2.sf(pearson, model.df_resid))
    return pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "pvalue"])


def _zero_score(
    rng: np.random.Generator, likelihood: Likelihood, params: Array
) -> tuple[float, float]:
    """The expected zeros, and the standardised excess after removing its regression on the score.

    The information matrix is estimated from simulated counts.
    """
    d, v = likelihood.distribution, likelihood.arguments(params)
    zero = np.exp(d.logpmf(Counts(0), *v))

    def terms(data: Likelihood, expected: Array) -> Array:
        return np.column_stack([data.scores(params), (data.y == 0) - expected])

    moments, n = np.zeros((params.size + 1,) * 2), likelihood.y.size
    repeats = -(-200_000 // n)
    for span in blocks(n * repeats, 20_000):
        rows = np.arange(span.start, span.stop) % n
        sample = likelihood.take(rows)
        sample = replace(sample, y=d.rvs(rng, *sample.arguments(params)).astype(float))
        simulated = terms(sample, zero[rows])
        moments += sample.weighted(simulated.T) @ simulated / repeats
    scale = 1 / np.sqrt(np.maximum(np.diag(moments)[:-1], 1e-300))
    inverse = np.linalg.pinv(moments[:-1, :-1] * scale * scale[:, None], 1e-8, hermitian=True)
    slope = scale * (inverse @ (scale * moments[:-1, -1]))
    exact = likelihood.weighted(zero * (1 - zero)).sum()
    unexplained = 1 - slope @ moments[:-1, -1] / moments[-1, -1] if moments[-1, -1] else 1.0
    totals = likelihood.weighted(terms(likelihood, zero).T).sum(axis=1)
    excess, expected = totals[-1] - slope @ totals[:-1], likelihood.weighted(zero).sum()
    # A hurdle's own score fixes the number of zeros, and leaves nothing to test.
    if unexplained < 1e-6 or not (exact or totals[-1]):
        return expected, 0.0
    return expected, excess / np.sqrt(exact * unexplained)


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
    """A score test at the ML estimate; with effects or no likelihood, a predictive check."""
    model, observed = results.model, results.observed_zeros
    _require_counts(model)
    if model.effects or results.method == "quasi":
        source = results._moments if results._has_probabilities else results._mixture
        zeros = np.concatenate([_simulated_zeros(rng, source, model, 50) for _ in range(40)])
        expected, reference = results.expected_zeros, "predictive simulation (conservative)"
        z = (observed - expected) / zeros.std() if zeros.std() else 0.0
        tail = min(np.sum(zeros >= observed), np.sum(zeros <= observed))
        pvalue = min(2 * (tail + 1) / (zeros.size + 1), 1.0)
    else:
        expected, z = _zero_score(rng, model.likelihood, model.maximum.x)
        pvalue, reference = 2 * stats.norm.sf(abs(z)), "normal"
        if 0 < expected < 5:  # too few for the normal; the count of rare events is Poisson
            tail = min(
                stats.poisson.sf(observed - 1, expected), stats.poisson.cdf(observed, expected)
            )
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


@quiet
def moran(
    results: Fitted, matrix: Any, codes: Array, permutations: int = 999, seed: Any = 0
) -> TestResult:
    """Moran's I over the areas that have rows, with a one-sided permutation p-value.

    An area's residual is the sum of its rows' residuals over the root of their variance.
    """
    weighted, size = results.model.likelihood.weighted, matrix.shape[0]
    excess = np.bincount(codes, weighted(results.resid_response), size)
    variance = np.bincount(codes, weighted(results._variance()), size)
    present = np.unique(codes)
    matrix, z = matrix[present][:, present], np.nan_to_num(excess / np.sqrt(variance))[present]
    if not matrix.nnz:
        raise ValueError("Moran's I needs at least one pair of neighbouring areas with rows.")
    z -= z.mean()
    rng, scale = np.random.default_rng(seed), z.size / matrix.sum() / (z @ z)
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
