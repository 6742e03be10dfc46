"""Tests that concern more than one outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import Seed
from lgnb_sm._warnings import warn
from lgnb_sm.distributions import NB2, Poisson
from lgnb_sm.inference.multivariate import maximum
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inputs.columns import suggestion
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.regression.outcomes import JointSpecification
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.hypotheses.statistic import TestResult
from lgnb_sm.results.multivariate import prediction
from lgnb_sm.results.multivariate.fitted import JointFitted


def _independent(model: JointSpecification) -> tuple[float, Parameters]:
    """The maximum for independent outcomes. With a rank, they have no normal effects at all."""
    own, p = model.margins, len(model.term_names)
    if model.rank:
        own = [
            Specification.of(NB2() if model.has_alpha else Poisson(), margin.sample)
            for margin in own
        ]
    x = np.array([margin.transform @ margin.maximum.x for margin in own])
    theta = own[0].distribution.named(x[:, p:].T)
    sigma2, alpha = (theta.get(name, np.zeros(len(x))) for name in ("sigma2", "alpha"))
    value = sum(margin.maximum.value for margin in own)
    return value, Parameters(x[:, :p], np.diag(np.sqrt(sigma2)), alpha)


def _highest(model: JointSpecification, null: Parameters) -> tuple[float, bool]:
    """The maximum for correlated outcomes, and whether it was reached."""
    found = maximum.fit(model.merged, model.whitened(null).coef, model.factors, model.has_alpha)
    return found.optimum.value, found.optimum.converged and found.error < 0.5


def _simulated(rng: np.random.Generator, model: JointSpecification, null: Parameters) -> float:
    """The statistic for counts from the null with the same gaps. NaN if an outcome is all zeros."""
    own, other = model.outcomes, object.__new__(JointSpecification)
    y = prediction.simulate(rng, null, model.shared.sample.designs[0], own.offset + 0 * own.y)
    if not (y > 0).any(axis=0).all():
        return np.nan
    other.adopt(model.family, model.rank, model.shared, replace(own, y=y.astype(float)))
    value, point = _independent(other)
    return max(2 * (_highest(other, point)[0] - value), 0)


@quiet
def independence(results: JointFitted, bootstrap: int, seed: Seed) -> TestResult:
    """The likelihood-ratio test 2 (l - l₀) of correlated outcomes against independent ones.

    For m outcomes it has m (m - 1) / 2 degrees of freedom, and m more with a rank. With a
    ``bootstrap`` the p-value is (1 + exceedances) / (1 + data sets).
    """
    model, m = results.model, len(results.outcomes)
    model.shared.require_data()
    results._require("lr_test() of several outcomes")
    if bootstrap:
        results._require("lr_test(bootstrap=) of several outcomes")
    if m == 1:
        raise ValueError("A test of independence needs at least two outcomes.")
    whole_number("bootstrap, the number of data sets,", bootstrap, 0, (True,))
    if not model.affords(maximum.MOST_WORK):
        raise ValueError(
            "The test needs the maximum of the likelihood, which is out of reach for this many "
            "effects. Read the intervals of the correlations, or fit a smaller rank."
        )
    restricted, null = _independent(model)
    known = results.llf, results.converged
    full, reached = known if results.method == "mle" else _highest(model, null)
    if not reached:
        message = "The maximum of the likelihood has not converged, so the test is approximate."
        warn(message, ConvergenceWarning)
    statistic = max(2 * (full - restricted), 0)
    # A low rank is within the full covariance, whose statistic is therefore a bound.
    df = m * (m - 1) // 2 + m * bool(model.rank)
    exact = not model.rank and bool((null.sigma2 > 0).all())
    pvalue, reference = stats.chi2.sf(statistic, df), f"chi2({df})" + ", conservative" * (not exact)
    if bootstrap:
        rng = np.random.default_rng(seed)
        found = np.array([_simulated(rng, model, null) for _ in range(bootstrap)])
        found = found[~np.isnan(found)]
        pvalue = (1 + (found >= statistic - 1e-6).sum()) / (1 + found.size)
        reference = f"{found.size} simulated data sets"
    return TestResult(
        "Likelihood-ratio test of independent outcomes",
        statistic,
        pvalue,
        df=df,
        reference=reference,
        llf=float(full),
        llf_restricted=float(restricted),
    )


def term_rows(model: JointSpecification, term: str, outcomes: Sequence[int]) -> Array:
    """Rows that pick a term's coefficients from the parameters, shaped (outcome, column, ...)."""
    known = model.shared.terms | {name: [j] for j, name in enumerate(model.term_names)}
    if term not in known:
        raise ValueError(
            f"{term!r} is not a term of the model.{suggestion(str(term), known)} The terms are "
            f"{list(model.shared.terms)}."
        )
    at = np.add.outer(np.array(outcomes) * len(model.term_names), known[term])
    return 1.0 * (at[..., None] == np.arange(len(model.param_names)))


def equality(results: JointFitted, term: str, outcomes: Sequence[str] | None) -> TestResult:
    """Wald's test of β_j - β_1 = 0, for a term's coefficients in each further outcome j."""
    names = results.outcomes if outcomes is None else list(dict.fromkeys(outcomes))
    if len(names) < 2 or isinstance(outcomes, str):
        raise ValueError("A test of equal coefficients needs a list of at least two outcomes.")
    rows = term_rows(results.model, term, list(map(results.model.position, names)))
    matrix = (rows[1:] - rows[0]).reshape(-1, rows.shape[-1])
    test = results.wald_test(matrix, scalar=True)
    title = f"Wald test that {term} has the same coefficient in each outcome"
    return TestResult(title, test.statistic, test.pvalue, df=len(matrix))
