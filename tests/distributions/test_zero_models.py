import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import model_of, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.distributions import FAMILIES


@pytest.mark.core
@pytest.mark.parametrize("family", ["poisson", "nb2"])
@pytest.mark.parametrize("kind", ["zero_inflated", "hurdle"])
def test_pscl_references(kind, family):
    everything = reference("biochemists")
    options = {"inflation": everything["formula"][3:]} if kind == "zero_inflated" else {}
    res = model_of(kind, "biochemists", family=family, **options).fit()
    known, terms = everything[f"{kind}_{family}"], everything["terms"]
    names = terms + [("inflate_" if options else "hurdle_") + term for term in terms]
    assert res.converged and abs(res.llf - known["llf"]) < 1e-4
    assert (
        np.abs(res.params[names] - (known["coef"] + known["zero_coef"])) < 1e-3 * res.bse[names]
    ).all()
    assert_allclose(res.bse[terms], known["se"], rtol=5e-3)
    assert [table[0][0].data for table in res.summary().tables[1:3]] == [
        "Count (log mean)",
        "Inflation (logit)" if options else "Hurdle (logit y > 0)",
    ]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_hurdle_is_a_logit_and_a_truncated_fit(family):
    d = simulate(0, 500, sigma2=0.2).assign(positive=lambda d: 1 * (d.y > 0))
    res = smf.hurdle("y ~ x", d, hurdle="~ f + x", family=family, exposure="e").fit()
    logit = stock.logit("positive ~ f + x", d).fit(disp=0)
    truncated = smf.zero_truncated("y ~ x", d[d.y > 0], family=family, exposure="e").fit()
    assert res.llf == pytest.approx(logit.llf + truncated.llf, abs=1e-6)
    assert_allclose(res.bse[["hurdle_" + name for name in logit.params.index]], logit.bse, 1e-5)
    assert_allclose(res.predict(which="prob-structural"), 1 - logit.predict(), atol=1e-6)
    assert_allclose(
        res.fittedvalues[d.y > 0], (logit.predict(d) * truncated.predict(d))[d.y > 0], 1e-4
    )


@pytest.mark.parametrize("family", [name for name, d in FAMILIES.items() if d.has_kappa])
@pytest.mark.parametrize("kind", ["zero_inflated", "hurdle", "zero_truncated"])
def test_posteriors_are_near_the_maximum_in_a_large_sample(kind, family):
    d = simulate(1, 600, alpha=0.15)
    d["y"] = np.random.default_rng(1).poisson(3 * d.y + 1) * (d.g > 3)
    model = getattr(smf, kind)(
        "y ~ x", d[d.y > 0] if kind == "zero_truncated" else d, family=family
    )
    best, res, p = model.fit(), model.fit("mh", seed=1, progress=False), model.k_coef
    assert res.converged
    assert (np.abs(res.params - best.params)[:p] < 0.5 * best.bse[:p]).all()
    assert_allclose(res.bse[:p], best.bse[:p], rtol=0.2)


def zinb_sample(seed):
    """Counts, the design of both parts, and the true log-likelihood."""
    rng = np.random.default_rng(seed)
    n, share, alpha = (
        rng.integers(100, 1001),
        rng.uniform(0, 0.7) * (seed % 10 > 0),
        rng.uniform(0.1, 2),
    )
    z = rng.normal(size=(n, 2))
    mean = np.exp(rng.uniform(0, 2) + z @ rng.normal(0, 0.4, 2))
    zero = special.expit(special.logit(share) + z @ rng.normal(0, 0.5, 2))
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
    y = law.rvs(random_state=rng) * (rng.random(n) >= zero)
    truth = np.log(zero * (y == 0) + (1 - zero) * law.pmf(y)).sum()
    return y, sm.add_constant(z * 10 ** rng.uniform(-3, 5, 2)), truth


def statsmodels_zinb(y, design):
    """The likelihood that statsmodels reaches by default, and whether it has standard errors."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            res = sm.ZeroInflatedNegativeBinomialP(y, design, design).fit(disp=0)
        except np.linalg.LinAlgError:
            return -np.inf, False
        # Below this alpha, rounding spoils statsmodels' own likelihood.
        valid = res.params[-1] > 1e-6 and np.isfinite(res.llf)
        return res.llf if valid else -np.inf, np.isfinite(res.bse).all()


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.long
def test_zinb_never_fails_and_never_loses(batch):
    failures = separated = 0
    for seed in range(50 * batch, 50 * batch + 50):
        y, design, truth = zinb_sample(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # small samples can separate
            res = lgnb_sm.ZeroInflated(y, design, design, family="nb2").fit()
        rival, has_errors = statsmodels_zinb(y, design)
        failures += not (has_errors and rival > res.llf - 0.01)
        separated += not res.converged
        assert np.isfinite([res.llf, *res.params, *res.bse]).all(), seed
        assert res.llf > max(truth, rival) - 1e-5, seed
        assert res.converged or "Separation" in res.notes[0], seed
    print(f"Of 50: {separated} separate; statsmodels fails or falls short on {failures}")


def test_no_excess_zeros_gives_the_plain_fit():
    d = simulate(0, alpha=0)
    d = d[(d.y > 0) | (d.g < 3)]
    res, plain = smf.zero_inflated("y ~ x", d).fit(), stock.poisson("y ~ x", d).fit(disp=0)
    assert res.converged and res.llf == pytest.approx(plain.llf)
    assert_allclose(res.bse[:2], plain.bse, rtol=1e-5)
    assert "no excess zeros" in str(res.summary()) and res.lr_test().pvalue == 1
    assert_allclose(res.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=1e-4)


def test_a_dispersion_without_a_finite_maximum_is_named():
    y = np.random.default_rng(0).zipf(2.2, 300)
    with pytest.warns(ConvergenceWarning, match="runs off to infinity"):
        res = lgnb_sm.ZeroTruncated(y, np.ones(300), family="nb2").fit()
    assert not res.converged and "not estimable" in str(res.summary())
    posterior = res.model.fit("mh", seed=1, progress=False)
    assert posterior.converged and np.isfinite(posterior.bse).all()
    assert "no upper limit on the dispersion" in " ".join(posterior.notes)


def test_impossible_zero_parts_name_the_cause():
    d = simulate(0)
    with pytest.raises(ValueError, match="'y' has no zeros"):
        smf.hurdle("y ~ x", d[d.y > 0])
    with pytest.raises(ValueError, match=rf"'y' is zero in {(d.y == 0).sum()} row"):
        smf.zero_truncated("y ~ x", d)
    d.loc[d.f == "c", "y"] += 1
    with pytest.warns(
        ConvergenceWarning, match=r"Separation: the zero part.*f = 'c'.*hurdle_f\[T.c\]"
    ):
        res = smf.hurdle("y ~ x + f", d).fit()
    assert not res.converged and "not estimable" in str(res.summary())


@pytest.mark.core
def test_parts_share_rows_and_predictions_add_up():
    d = simulate(0, alpha=0).assign(z=lambda d: d.g.where(d.index > 9) / 12)
    d["y"] *= np.random.default_rng(1).random(300) > special.expit(d.g / 6 - 1.5)
    res = smf.zero_inflated("y ~ x", d, inflation="~ z", exposure="e").fit()
    assert res.nobs == 290 and res.fittedvalues.index.equals(d.index[10:])
    b, new = res.params, pd.DataFrame({"x": [0.5], "z": [0.3], "e": [2.0]})
    mean = 2 * np.exp(b["Intercept"] + 0.5 * b["x"])
    zero = special.expit(b["inflate_Intercept"] + 0.3 * b["inflate_z"])
    expected = {"mean-main": mean, "prob-structural": zero, "mean": (1 - zero) * mean}
    expected |= {
        "prob-zero": zero + (1 - zero) * np.exp(-mean),
        "var": (1 - zero) * mean * (1 + zero * mean),
    }
    for which, value in expected.items():
        assert res.predict(new, which=which)[0] == pytest.approx(value)
