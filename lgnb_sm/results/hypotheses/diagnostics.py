"""Tests of a fit's zeros and of its spatial independence."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, quiet
from lgnb_sm._typing import Seed
from lgnb_sm.distributions import Counts
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.scores import within
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.prediction.predictive import Predictive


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
    if model.k_absorbed or results.method == "quasi":
        source = results._simulator
        zeros = np.concatenate([_simulated_zeros(rng, source, model, 50) for _ in range(40)])
        expected, reference = results.expected_zeros, "predictive simulation (conservative)"
        z = (observed - expected) / zeros.std() if zeros.std() else 0.0
        tail = min(np.sum(zeros >= observed), np.sum(zeros <= observed))
        pvalue = min(2 * (tail + 1) / (zeros.size + 1), 1.0)
    else:
        units = robust.Units.of(results, clustered)
        if model.effects:
            v = results._given_effects(rng).by_row(model.rows)
        else:
            v = model.likelihood.arguments(model.maximum.x)
        expected, z = _zero_score(rng, model.likelihood.without_effects, v, units)
        pvalue = 2 * stats.t.sf(abs(z), units.df)
        reference = f"t({units.df:.0f}), clustered" if clustered else "normal"
        reference += ", given a draw of the effects" * bool(model.effects)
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
    random = [term for term in model.rows.terms if term.effect.random]
    if any(term.effect.links[0].size or not within(term.codes, codes) for term in random):
        given = results._given_effects(rng)
        residual, variance = results._y - given.mean(model.rows), given.variance(model.rows)
    else:
        residual, variance = results.resid_response, results._variance()
    weights, repeats = model.likelihood.frequencies, robust.Units.of(results, False).repeats
    spread = weights**2 / repeats * variance / results._precision_weights
    return np.nan_to_num(np.bincount(codes, weights * residual) / np.bincount(codes, spread) ** 0.5)


@quiet
def moran(
    results: Fitted, matrix: Sparse, codes: Array, permutations: int = 999, seed: Seed = 0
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
    absorbed = any(t.effect.absorbed and within(t.codes, codes) for t in model.rows.terms)
    if absorbed or np.abs(z).max() < 1e-4:
        can.require("moran()", can.AREA_INTERCEPTS)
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
