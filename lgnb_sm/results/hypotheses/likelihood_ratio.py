"""Likelihood-ratio tests, with the right reference distribution on a boundary."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _progress
from lgnb_sm._numeric import Array, quiet
from lgnb_sm.distributions import Distribution, FixedNB2, Poisson, ZeroInflated
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.results.hypotheses import nesting
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.hypotheses.weighted_draws import Tallies

_DEFAULT_BOOTSTRAP = 199
_ROUNDING = 1e-6


def _default_null(distribution: Distribution) -> Distribution:
    if distribution.fixed:
        return distribution.with_count(FixedNB2(1 / distribution.fixed["alpha"]))
    if isinstance(distribution, ZeroInflated) and not distribution.dispersion:
        return Poisson()
    return distribution.with_count(Poisson())


def statistic_of(large: float, small: float) -> float:
    gain = 2 * (large - small)
    return gain if gain > _ROUNDING else 0.0


def asymptotic(statistic: float, gap: nesting.Gap) -> tuple[float, str]:
    """The p-value and the name of its distribution; NaN where none is known."""
    q = gap.interior
    if gap.undefined or gap.boundary > 1:
        return np.nan, "unknown"
    dfs = [q, q + 1] if gap.boundary else [q]
    name = " + ".join(f"{'0.5 ' * gap.boundary}chi2({df})" for df in dfs)
    if statistic == 0:
        return 1.0, name
    return float(np.mean([stats.chi2.sf(statistic, df) if df else 0 for df in dfs])), name


@quiet
def _simulated(
    rng: np.random.Generator, large: Likelihood, small: Likelihood, null: Array, count: int
) -> Array:
    """The statistic on data sets drawn from the restricted fit."""
    arguments, found = small.arguments(null), np.zeros(count)
    tallies = None if small.weights is None else Tallies(small, null)

    def drawn() -> list[Likelihood]:
        if tallies is None:
            y = small.distribution.rvs(rng, *arguments).astype(float)
            return [replace(part, y=y) for part in (large, small)]
        rows, y, weights = tallies.draw(rng)
        return [replace(part.take(rows), y=y, weights=weights) for part in (large, small)]

    with _progress.bar(count, "Bootstrap", "data set") as bar:
        for j in range(count):
            if (pair := drawn())[0].y.any():
                found[j] = statistic_of(*(fixed.fit(part).value for part in pair))
            bar.update()
    return found


def test(results: Any, restricted: Any, bootstrap: int, seed: Any) -> TestResult:
    """See ``CountResults.lr_test``."""
    if not isinstance(bootstrap, int | np.integer) or bootstrap is True or bootstrap < 0:
        raise ValueError(
            f"bootstrap must be a number of data sets, such as 999, not {bootstrap!r}."
        )
    nesting.require_likelihood(results)
    large, best = results.model.likelihood, results.model.maximum
    if restricted is None:
        small = large.under(_default_null(large.distribution))
    else:
        small = nesting.likelihood_of(restricted)
        labels = results.model.data.row_labels, restricted.model.data.row_labels
        if difference := nesting.row_difference(large, small, labels):
            raise ValueError(
                f"The two fits are not on the same rows: {difference}. Drop the rows that are "
                "incomplete for either model, and fit both again."
            )
    gap, null = nesting.gap(large, small), fixed.fit(small)
    if restricted is not None and not any(gap):
        raise ValueError("The two fits are the same model, so there is no restriction to test.")
    statistic = statistic_of(best.value, null.value)
    if not (best.converged and null.converged) or best.value < null.value - 1e-3:
        message = "A likelihood in this test was not maximised, so its statistic is unreliable."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    pvalue, reference = asymptotic(statistic, gap)
    if bootstrap or np.isnan(pvalue):
        count, pvalue = bootstrap or _DEFAULT_BOOTSTRAP, 1.0
        reference = f"parametric bootstrap, {count} data sets"
        if statistic > 0:
            drawn = _simulated(np.random.default_rng(seed), large, small, null.x, count)
            pvalue = (1 + np.sum(drawn >= statistic)) / (count + 1)
    return TestResult(
        f"Likelihood-ratio test of {large.distribution.label} against {small.distribution.label}",
        statistic,
        pvalue,
        df=sum(gap),
        distribution=reference,
        llf=float(best.value),
        llf_restricted=float(null.value),
    )


def for_summary(results: Any) -> dict[str, Any] | None:
    """The default test without any simulation, or None where there is nothing to test."""
    model = results.model
    null = _default_null(model.distribution)
    if model.effects or null == model.distribution:
        return None
    small = model.likelihood.under(null)
    statistic = statistic_of(model.maximum.value, fixed.fit(small).value)
    inflation = null.k_linear < model.distribution.k_linear
    gap = nesting.Gap(0, 1, model.likelihood.designs[-1].shape[1] - 1 if inflation else 0)
    pvalue, reference = asymptotic(statistic, gap)
    return {"null": null.label, "statistic": statistic, "pvalue": pvalue, "reference": reference}
