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
from lgnb_sm.distributions import FixedNB2, Poisson, ZeroInflated
from lgnb_sm.inference.algebra import prior_factor
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.inference.optimize.marginal import takes_quadrature
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import nesting
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.hypotheses.weighted_draws import Tallies

_DEFAULT_BOOTSTRAP = 199
_ROUNDING = 1e-6


def _default_null(large: Likelihood) -> Likelihood:
    """One step simpler: in the dispersion, or failing that in the inflation, or in the effects."""
    d = large.distribution
    if d.uniform is not d and large.designs[-1].width > 1:
        return large.under(d.uniform)
    if d.fixed and d.count.dispersion:
        return large.under(d.with_count(FixedNB2(1 / d.fixed["alpha"])))
    if d.count.dispersion:
        return large.under(d.with_count(Poisson()))
    if isinstance(d, ZeroInflated):
        return large.under(Poisson())
    return large if any(term.effect.flat for term in large.terms) else large.without_effects


def _null_label(large: Likelihood, small: Likelihood) -> str:
    label, d = small.distribution.label, large.distribution
    if d.uniform is not d and small.distribution == d.uniform:
        return f"{label} with constant dispersion"
    if not large.terms or len(small.terms) == len(large.terms):
        return label + " with the effects" * (bool(small.terms) and label != d.label)
    return f"{label} with {'fewer' if small.terms else 'no'} effects"


def _maxima(results: Fitted, small: Likelihood) -> tuple[Optimum, Optimum]:
    """Both maxima, with any effects integrated in the same way."""
    best = results._maximum
    return best, maximum.fit(small, nodes=_nodes(best, small))


def _nodes(best: Optimum, likelihood: Likelihood) -> int:
    return (
        best.modes.nodes if best.modes and likelihood.terms and takes_quadrature(likelihood) else 1
    )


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
    rng: np.random.Generator,
    large: Likelihood,
    small: Likelihood,
    best: Optimum,
    null: Array,
    count: int,
) -> Array:
    """The statistic on data sets drawn from the restricted fit."""
    if any(term.effect.flat for term in large.terms):
        raise ValueError("A bootstrap is not available with absorbed effects. Use wald_test().")
    found = np.zeros(count)

    def under_null() -> list[Array]:
        if not small.terms:
            return small.arguments(null)
        theta, system = null[None, small.k_params :], small.system
        pairs = zip(system.effects, system.parameters, strict=True)
        drawn = [prior_factor.draw(rng, effect, theta[:, at]).ravel() for effect, at in pairs]
        return small.arguments_with(null, np.concatenate(drawn))

    same = None if small.weights is None or small.terms else Tallies(small, under_null())

    def drawn() -> list[Likelihood]:
        if small.weights is None:
            y = small.distribution.rvs(rng, *under_null()).astype(float)
            return [replace(part, y=y) for part in (large, small)]
        tallies = same or Tallies(small, under_null())
        rows, y, weights = tallies.draw(rng)
        return [replace(part.take(rows), y=y, weights=weights) for part in (large, small)]

    with _progress.bar(count, "Bootstrap", "data set") as bar:
        for j in range(count):
            if (pair := drawn())[0].y.any():
                found[j] = statistic_of(
                    *(maximum.fit(part, nodes=_nodes(best, part)).value for part in pair)
                )
            bar.update()
    return found


def test(results: Fitted, restricted: Any, bootstrap: int, seed: Any) -> TestResult:
    """See ``CountResults.lr_test``."""
    if not isinstance(bootstrap, int | np.integer) or bootstrap is True or bootstrap < 0:
        raise ValueError(
            f"bootstrap must be a number of data sets, such as 999, not {bootstrap!r}."
        )
    nesting.require_likelihood(results)
    nesting.require_free(results)
    large = results.model.likelihood
    if restricted is None:
        small = _default_null(large)
    else:
        small = nesting.likelihood_of(restricted)
        labels = results.model.data.row_labels, restricted.model.data.row_labels
        if difference := nesting.row_difference(large, small, labels):
            raise ValueError(
                f"The two fits are not on the same rows: {difference}. Drop the rows that are "
                "incomplete for either model, and fit both again."
            )
    gap = nesting.gap(large, small)
    if not isinstance(large.y, np.ndarray) and (bootstrap or np.isnan(asymptotic(1, gap)[0])):
        raise unavailable(
            "The bootstrap" + ", which this test needs," * (not bootstrap), "Compare by AIC."
        )
    best, null = _maxima(results, small)
    details = getattr(getattr(restricted, "_fit", None), "details", {})
    if "penalised" in details or hasattr(restricted, "nnz_params"):
        raise ValueError("A penalised fit is not a maximum of its likelihood. Compare by AIC.")
    if constraints := getattr(restricted, "k_constr", 0):
        gap = gap._replace(interior=gap.interior + constraints)
        if bootstrap or np.isnan(asymptotic(1, gap)[0]):
            raise ValueError("A bootstrap is not available with constraints. Use wald_test().")
        null = null._replace(value=restricted.llf, converged=restricted.converged)
    if restricted is not None and not any(gap):
        raise ValueError("The two fits are the same model, so there is no restriction to test.")
    statistic = statistic_of(best.value, null.value)
    if not (best.converged and null.converged) or best.value < null.value - 1e-3:
        message = "A likelihood in this test was not maximised, so its statistic is unreliable."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    pvalue, reference = asymptotic(statistic, gap)
    if bootstrap or np.isnan(pvalue):
        if "var_weights" in results.model.sample.sources:
            raise ValueError("A bootstrap is not available with var_weights=. Use wald_test().")
        count, pvalue = bootstrap or _DEFAULT_BOOTSTRAP, 1.0
        reference = f"parametric bootstrap, {count} data sets"
        if statistic > 0:
            drawn = _simulated(np.random.default_rng(seed), large, small, best, null.x, count)
            pvalue = (1 + np.sum(drawn >= statistic)) / (count + 1)
    return TestResult(
        f"Likelihood-ratio test of {large.distribution.label} against {_null_label(large, small)}"
        + " under constraints" * bool(constraints),
        statistic,
        pvalue,
        df=sum(gap),
        distribution=reference,
        llf=float(best.value),
        llf_restricted=float(null.value),
    )


def for_summary(results: Fitted) -> dict[str, Any] | None:
    """The default test without any simulation, or None where there is nothing to test."""
    model = results.model
    if not model.has_likelihood or (model.effects and results.method != "mle"):
        return None
    large, small = model.likelihood, _default_null(model.likelihood)
    if (small.distribution, len(small.terms)) == (large.distribution, len(large.terms)):
        return None
    try:
        gap = nesting.gap(large, small)
    except ValueError:  # a dispersion formula without an intercept has no simple null
        return None
    statistic = statistic_of(*(found.value for found in _maxima(results, small)))
    pvalue, reference = asymptotic(statistic, gap)
    return {
        "null": _null_label(large, small),
        "statistic": statistic,
        "pvalue": pvalue,
        "reference": reference,
    }
