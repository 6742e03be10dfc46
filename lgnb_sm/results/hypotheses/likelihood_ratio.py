"""Likelihood-ratio tests, with the right reference distribution on a boundary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _capabilities as can
from lgnb_sm import _progress
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import Seed
from lgnb_sm._warnings import warn
from lgnb_sm.distributions import FixedNB2, Poisson, ZeroInflated
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.inference.optimize.marginal import takes_quadrature
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import nesting, robust
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.prediction.data_sets import Parametric
from lgnb_sm.results.prediction.effect_draws import EffectDraws
from lgnb_sm.results.prediction.predictive import Predictive

_DEFAULT_BOOTSTRAP = 199
_ROUNDING = 1e-6
_NO_CONSTRAINTS = np.empty((0, 0))
_ADJUSTED = "lr_test() under a robust cov_type"


def _default_null(large: Likelihood) -> Likelihood:
    """One step simpler: in the dispersion, or failing that in the inflation, or in the effects."""
    d = large.distribution
    if d.uniform is not d and large.widths[-1] > 1:
        return large.under(d.uniform)
    if d.fixed and d.count.dispersion:
        return large.under(d.with_count(FixedNB2(1 / d.fixed["alpha"])))
    if d.count.dispersion:
        return large.under(d.with_count(Poisson()))
    if isinstance(d, ZeroInflated):
        return large.under(Poisson())
    kept = tuple(t for t in large.terms if t.effect.absorbed or t.effect.systematic)
    if len(kept) == len(large.terms):
        return large
    return replace(large, terms=kept) if kept else large.without_effects


def _null_label(large: Likelihood, small: Likelihood) -> str:
    """The smaller model in words, by how it differs from the larger."""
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
    """Those of a maximum, if another likelihood can have them."""
    return best.nodes if best.nodes and likelihood.terms and takes_quadrature(likelihood) else 1


def statistic_of(large: float, small: float) -> float:
    """2 (l₁ - l₀), or zero if that is within rounding."""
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


def adjusted(statistic: float, inside: Array, every: Array, df: float) -> tuple[float, float, str]:
    """Rao and Scott's statistic, its p-value and the name of its distribution.

    ``every`` holds the design effects of all the restrictions, and ``inside`` those without the
    one on a boundary. The statistic is divided by the mean of the first.
    """
    mixed = [inside, every] if inside.size < every.size else [every]
    pvalue = np.mean([robust.rao_scott(statistic, effects, df) for effects in mixed])
    name = f"Rao-Scott, design effect {every.mean():.3g}"
    name += f", {df:.0f} denominator df" * bool(np.isfinite(df))
    name += ", boundary mixture" * (len(mixed) > 1)
    return statistic / every.mean(), float(pvalue) if statistic else 1.0, name


@quiet
def _referred(
    results: Fitted, statistic: float, gap: nesting.Gap, constraints: Array
) -> tuple[float, float, str]:
    """The statistic, p-value and distribution that the fit's covariance calls for."""
    pvalue, reference = asymptotic(statistic, gap)
    if not robust.applies(results) or np.isnan(pvalue) or not gap.df:
        return statistic, pvalue, reference
    if not statistic:
        return 0.0, 1.0, "Rao-Scott"
    assert gap.tested is not None
    inside, edge = gap.tested(constraints)
    # Of two dispersions that count as one, a zero has no part in the sandwich.
    moving = edge * (results.params != 0)
    edge = moving if moving.any() else edge
    back = np.linalg.inv(results.model.transform)
    back = back @ np.eye(len(back), results.params.size)
    effects = [
        robust.design_effects(results, rows @ back) for rows in (inside, np.vstack([inside, edge]))
    ]
    return adjusted(statistic, effects[0], effects[1], robust.df_denominator(results))


def _constrained(results: Fitted, restricted: Any, small: Likelihood) -> tuple[float, Array]:
    """A constrained fit's value of ``small``, and its constraints on those coefficients."""
    if not robust.applies(results):
        return restricted.llf, _NO_CONSTRAINTS
    if not hasattr(restricted, "_fit"):
        raise ValueError(
            "Under a robust covariance, the constrained fit must be one of lgnb_sm's. Call "
            "fit_constrained on this fit's model."
        )
    transform = restricted.model.transform
    value = small.value(np.linalg.solve(transform, restricted.params)[None])[0]
    return value, (restricted.constraints.coefs @ transform)[:, : small.k_coef]


@quiet
def _simulated(
    rng: np.random.Generator,
    large: Likelihood,
    small: Likelihood,
    best: Optimum,
    null: Optimum,
    count: int,
) -> Array:
    """The statistic on data sets drawn from the restricted fit."""
    params, theta = np.split(null.x[None], [small.k_params], axis=1)
    effects = null.modes and EffectDraws(null.modes.values[None], theta)
    rows = Rows(small.designs, small.offset, small.terms, marginal=True)
    source = Parametric(small, Predictive(small.distribution, params, effects), rows)
    found = np.zeros(count)
    with _progress.bar(count, "Bootstrap", "data set") as bar:
        for j in range(count):
            data, at = source(rng)
            if data.y.any():
                pair = replace(large.take(at), y=data.y, weights=data.weights), data
                found[j] = statistic_of(
                    *(maximum.fit(part, nodes=_nodes(best, part)).value for part in pair)
                )
            bar.update()
    return found


def test(results: Fitted, restricted: Any, bootstrap: int, seed: Seed) -> TestResult:
    """See ``CountResults.lr_test``."""
    whole_number("bootstrap, the number of data sets,", bootstrap, 0, (True,))
    results._require("lr_test()")
    if is_robust := robust.applies(results):
        results._require(_ADJUSTED)
    elif (other := getattr(restricted, "cov_type", "nonrobust")) != "nonrobust":
        raise ValueError(
            f"The restricted fit has cov_type={other!r}, and the test takes its covariance from "
            "the larger fit, which has none. Fit both with the same cov_type."
        )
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
    if (not results.model.has_likelihood and restricted is None and not gap.df) or (
        results.model.fractional and small.distribution != large.distribution
    ):
        results._require("lr_test() with no simpler model")
    constraints = getattr(restricted, "k_constr", 0)
    gap = gap._replace(interior=gap.interior + constraints)
    if simulates := bool(bootstrap or np.isnan(asymptotic(1, gap)[0])):
        others = [can.CONSTRAINTS] * bool(constraints) + [can.ROBUST] * is_robust
        for feature in results._features + others:
            can.require("lr_test(bootstrap=)", feature)
    best, null = _maxima(results, small)
    details = getattr(getattr(restricted, "_fit", None), "details", {})
    if "penalised" in details or hasattr(restricted, "nnz_params"):
        raise ValueError("A penalised fit is not a maximum of its likelihood. Compare by AIC.")
    matrix = _NO_CONSTRAINTS
    if constraints:
        value, matrix = _constrained(results, restricted, small)
        null = null._replace(value=value, converged=getattr(restricted, "converged", True))
    if restricted is not None and not gap.df:
        raise ValueError("The two fits are the same model, so there is no restriction to test.")
    statistic = statistic_of(best.value, null.value)
    if not (best.converged and null.converged) or best.value < null.value - 1e-3:
        message = "A likelihood in this test was not maximised, so its statistic is unreliable."
        warn(message, ConvergenceWarning)
    statistic, pvalue, reference = _referred(results, statistic, gap, matrix)
    if is_robust and np.isnan(pvalue):
        raise ValueError(
            "A tested coefficient is not estimable, so the robust covariance cannot adjust this "
            "test. Use score_test() on the smaller fit."
        )
    if simulates:
        count, pvalue = bootstrap or _DEFAULT_BOOTSTRAP, 1.0
        reference = f"parametric bootstrap, {count} data sets"
        if statistic > 0:
            drawn = _simulated(np.random.default_rng(seed), large, small, best, null, count)
            pvalue = (1 + np.sum(drawn >= statistic)) / (count + 1)
    return TestResult(
        f"Likelihood-ratio test of {large.distribution.label} against {_null_label(large, small)}"
        + " under constraints" * bool(constraints),
        statistic,
        pvalue,
        df=gap.df,
        distribution=reference,
        llf=float(best.value),
        llf_restricted=float(null.value),
    )


def for_summary(results: Fitted) -> dict[str, Any] | None:
    """The default test without any simulation, or None where there is nothing to test."""
    model = results.model
    if not model.has_likelihood or (model.effects and results.method != "mle"):
        return None
    if robust.applies(results) and not can.allows(*results._features, _ADJUSTED):
        return None
    large, small = model.likelihood, _default_null(model.likelihood)
    if (small.distribution, len(small.terms)) == (large.distribution, len(large.terms)):
        return None
    try:
        gap = nesting.gap(large, small)
    except ValueError:  # a dispersion formula without an intercept has no simple null
        return None
    statistic = statistic_of(*(found.value for found in _maxima(results, small)))
    statistic, pvalue, reference = _referred(results, statistic, gap, _NO_CONSTRAINTS)
    if np.isnan(pvalue) and robust.applies(results):  # nor can it be simulated
        return None
    return {
        "null": _null_label(large, small),
        "statistic": statistic,
        "pvalue": pvalue,
        "reference": reference,
    }
