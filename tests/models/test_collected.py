"""Ranges, truncation, the NB-P, the generalised Poisson and ``offset()``, as models."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP
from statsmodels.tools.numdiff import approx_hess
from support import dataset, mcse, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.distributions import FAMILIES, Counts
from lgnb_sm.results.plots.diagnostic import rootogram_table


def coarse(d, top=7):
    """Counts of 1 to 3 are suppressed, and those from ``top`` on are top-coded."""
    small = d.y.between(1, 3)
    high = np.where(d.y >= top, np.inf, d.y.mask(small, 3))
    return d.assign(low=d.y.mask(small, 1).clip(upper=top), high=high)


def reloaded(res, **options):
    res.save(stream := io.BytesIO(), **options)
    return lgnb_sm.load(io.BytesIO(stream.getvalue()))


def log_ranges(law, d):
    return np.log(np.maximum(law.sf(d.low.to_numpy() - 1) - law.sf(d.high.to_numpy()), 1e-300))


@pytest.fixture(scope="module")
def ranged():
    d = coarse(simulate(0))
    return d, smf.negativebinomial("low ~ x", d, exposure="e", upper="high").fit()


def test_a_fit_to_ranges_maximises_their_likelihood(ranged):
    d, res = ranged

    def loss(x, slope=1):
        mean = d.e * np.exp(x[0] + slope * x[1] * d.x)
        return -log_ranges(stats.nbinom(1 / x[2], 1 / (1 + x[2] * mean)), d).sum()

    bounds = [(None, None), (None, None), (0.01, None)]
    best, null = (
        optimize.minimize(loss, [0.5] * 3, (s,), bounds=bounds, tol=1e-13) for s in (1, 0)
    )
    assert_allclose(res.params, best.x, atol=1e-5)
    assert_allclose([res.llf, res.llnull, res.res_null.llf], [-best.fun, -null.fun, -null.fun])
    assert_allclose(res.bse, np.diag(np.linalg.inv(approx_hess(best.x, loss))) ** 0.5, 1e-4)
    assert res.model.loglike(res.params) == pytest.approx(res.llf)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["hurdle", "zero_truncated"])
def test_every_family_takes_ranges_and_truncation(kind, family):
    d, options = simulate(1, 200, alpha=0.15), {"family": family, "upper": "high"}
    d = coarse(d.assign(y=np.random.default_rng(1).poisson(d.y + 3) * (d.g > 1)), 9)
    if kind == "zero_truncated":
        d, options = d[d.y > 1].assign(low=lambda d: d.low.clip(2)), options | {"truncation": 1}
    res = getattr(smf, kind)("low ~ x", d, **options).fit()
    below = np.asarray(res.predict(which="prob", y_values=range(9)))
    y, low, high = np.arange(9), d.low.to_numpy()[:, None], d.high.to_numpy()[:, None]
    mass = (below * ((y >= low) & (y <= high))).sum(axis=1) + (low[:, 0] == 9) * (1 - below.sum(1))
    assert res.converged and res.llf == pytest.approx(np.log(mass).sum(), abs=1e-3)
    if family == "nb2":
        assert reloaded(res).summary().as_text() == res.summary().as_text()


def test_ranges_of_one_value_are_the_plain_fit():
    d = simulate(2)
    one, plain = (smf.negativebinomial("y ~ x", d, **own).fit() for own in ({"upper": "y"}, {}))
    assert_allclose([*one.params, one.deviance], [*plain.params, plain.deviance], 1e-12)


def test_the_posterior_of_ranges_matches_a_grid():
    d = coarse(simulate(3, 40, alpha=0), 5)
    res = smf.poisson("low ~ 1", d, upper="high").fit("mh", seed=1, progress=False)
    grid = np.linspace(0, 2, 401)
    mass = special.softmax(log_ranges(stats.poisson(np.exp(grid)[:, None]), d).sum(axis=1))
    draws = res.draws.Intercept
    for power in (1, 2):
        assert abs((draws**power).mean() - mass @ grid**power) < 4 * mcse(res, draws**power)
    logs = log_ranges(stats.poisson(np.exp(draws.to_numpy())[:, None]), d)
    assert res.waic().elpd == pytest.approx(
        (np.log(np.exp(logs).mean(0)) - logs.var(0)).sum(), 1e-3
    )


def test_random_intercepts_are_integrated_over_ranges():
    d = simulate(4, 120, alpha=0)
    d = coarse(d.assign(y=np.random.default_rng(4).poisson(np.exp(1.2 + 0.6 * np.cos(d.g)))))
    res = smf.poisson("low ~ x + (1 | g)", d, upper="high").fit(quadrature=15)
    (a, b, sd), u = res.params, np.linspace(-3, 3, 601)[:, None]
    logs = log_ranges(stats.poisson(np.exp(a + b * d.x.to_numpy() + u)), d)
    groups = logs @ np.eye(12)[d.g] + stats.norm.logpdf(u, scale=sd)
    assert res.llf == pytest.approx((special.logsumexp(groups, axis=0) + np.log(0.01)).sum(), 1e-6)


def test_no_statistic_takes_a_lower_bound_for_the_count(ranged):
    d, res = ranged
    assert np.isnan([res.deviance, res.pearson_chi2, res.mad, res.mspe]).all()
    assert "known only to lie in a range" in res.summary().as_text()
    assert res.observed_zeros == (d.y == 0).sum()
    for name in ("resid", "resid_pearson", "resid_deviance", "null_deviance"):
        with pytest.raises(ValueError, match="upper="):
            getattr(res, name)
    for name in ("zero_test", "overdispersion_tests", "get_influence", "get_diagnostic"):
        with pytest.raises(ValueError, match="upper="):
            getattr(res, name)()
    law = stats.nbinom(res.r, res.r / (res.r + res.fittedvalues))
    level = stats.norm.cdf(res.resid_quantile(0))
    assert ((law.cdf(d.low - 1) <= level) & (level <= law.cdf(d.high))).all()
    assert stats.kstest(level, "uniform").pvalue > 0.01
    ends, seen, expected = rootogram_table(res, None)
    assert ends.tolist() == [0, 3, 4, 5, 6] and seen[1] == d.y.between(1, 3).sum()
    assert expected[1] == pytest.approx((law.cdf(3) - law.cdf(0)).sum())


def test_new_rows_need_no_bounds(ranged):
    d, res = ranged
    for other in (reloaded(res), reloaded(res, remove_data=True), pickle.loads(pickle.dumps(res))):
        assert_allclose(other.predict(d[["x", "e"]]), res.fittedvalues)
        assert other.llf == res.llf


def test_fits_to_other_ranges_are_not_compared(ranged):
    d, res = ranged
    with pytest.raises(ValueError, match="upper bounds differ"):
        res.lr_test(smf.negativebinomial("low ~ 1", d, exposure="e").fit())


@pytest.mark.parametrize(
    ("high", "message"),
    [
        ([0, 1, 1, 2, 9], "column 'high' is below the response 'y' in 2 row"),
        ([0, 1.5, 2, 3, 9], "column 'high' is fractional in 1 row"),
        ([np.inf] * 5, "column 'high' is infinite in all 5 row"),
    ],
)
def test_bad_bounds_are_named(high, message):
    with pytest.raises(ValueError, match=message):
        smf.poisson("y ~ 1", pd.DataFrame({"y": range(5), "high": high}), upper="high")


def test_a_missing_bound_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'high' is missing in 1 row"):
        smf.poisson("y ~ 1", pd.DataFrame({"y": [1, 2, 3], "high": [1, 4, None]}), upper="high")


@pytest.mark.parametrize(
    ("y", "k", "message"),
    [
        ([0, 2, 3, 5], 2, "'y' is at or under the truncation of 2 in 2 row"),
        ([3, 3, 3], 2, "'y' is 3, the least that can be seen, in all 3 row"),
        ([3, 4, 5], 1.5, "truncation must be"),
    ],
)
def test_bad_truncation_is_named(y, k, message):
    with pytest.raises(ValueError, match=message):
        smf.zero_truncated("y ~ 1", pd.DataFrame({"y": y}), truncation=k)


def test_truncation_matches_statsmodels():
    d = dataset("biochemists").query("art > 1")
    y, x = d.art, sm.add_constant(d[["ment"]])
    res = lgnb_sm.ZeroTruncated(y, x, "nb2", truncation=1).fit()
    stock = TruncatedLFNegativeBinomialP(y, x, truncation=1)
    assert res.llf == pytest.approx(stock.loglike(res.params.to_numpy()))
    assert np.abs(stock.score(res.params.to_numpy())).max() < 1e-3
    mean = res.predict(which="prob", y_values=range(400)) @ np.arange(400)
    assert_allclose([res.fittedvalues, res.predict(which="mean-nonzero")], [mean, mean])


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("name", ["NegativeBinomialP", "GeneralizedPoisson"])
def test_statsmodels_scripts_run(name, p):
    d = simulate(5)

    def script(module):
        model = getattr(module, name)(d.y, sm.add_constant(d[["x"]]), p=p, offset=np.log(d.e))
        return model.fit(method="bfgs", maxiter=300, gtol=1e-7, disp=0, use_transparams=False)

    ours, stock = script(lgnb_sm), script(sm)
    for member in ("params", "llf", "aic", "bic", "resid_pearson"):
        assert_allclose(getattr(ours, member), getattr(stock, member), rtol=1e-4, atol=1e-5)
    assert_allclose(reloaded(ours).predict(which="var"), stock.predict(which="var"), 1e-4)
    # statsmodels' own Hessian of the NB-P is wrong at a fractional p.
    hessian = approx_hess(stock.params.to_numpy(), stock.model.loglike)
    assert_allclose(ours.cov_params(), np.linalg.inv(-hessian), rtol=1e-3, atol=1e-7)
    assert ours.model.parameterization == stock.model.parameterization


def test_the_power_maximises_the_profile_likelihood():
    d = dataset("epilepsy")
    res = smf.negativebinomial("y ~ lbase", d, loglike_method="nbp").fit()

    def profile(p):
        return smf.negativebinomial_p("y ~ lbase", d, p=p).fit()

    at, step = res.params["p"], 0.01
    down, here, up = (profile(at + j * step).llf for j in (-1, 0, 1))
    assert down < here > up and here == pytest.approx(res.llf)
    assert res.bse["p"] == pytest.approx(step / np.sqrt(2 * here - up - down), 1e-2)
    nb2 = profile(2)
    assert res.lr_test(nb2).pvalue == pytest.approx(stats.chi2.sf(2 * (res.llf - nb2.llf), 1))


def test_what_the_new_families_cannot_estimate_is_said():
    d = simulate(5).assign(even=lambda d: 3 + d.g % 2)
    with pytest.raises(ValueError, match="power p cannot be estimated"):
        smf.negativebinomial("y ~ 1", d, loglike_method="nbp")
    with pytest.warns(UserWarning, match="use compoisson"):
        smf.generalized_poisson("even ~ x", d).fit()


def test_the_generalised_poisson_matches_statsmodels():
    y, law = np.arange(60), sm.distributions.genpoisson_p(4.0, 0.7, 1)
    assert_allclose(
        FAMILIES["generalized_poisson"].logpmf(Counts(y), np.log(4), 0.7), law.logpmf(y)
    )


@pytest.mark.parametrize(
    ("function", "rest"),
    [("poisson", ""), ("hurdle", ""), ("poisson", " | g"), ("poisson", "+ (1|g)")],
)
def test_an_offset_term_is_the_option(function, rest):
    d = simulate(6).assign(half=lambda d: np.log(d.e) / 2)
    new, fit = d.assign(e=3 * d.e, half=d.half + np.log(3) / 2), getattr(smf, function)
    known = fit(f"y ~ x{rest}", d, exposure="e").fit()
    for term, options in [
        ("offset(np.log(e))", {}),
        ("offset(half) + offset(log(e) / 2)", {}),
        ("offset(half)", {"offset": "half"}),
    ]:
        res = fit(f"y ~ {term} + x{rest}", d, **options).fit()
        assert_allclose(res.params, known.params, atol=1e-6)
        for other in (res, reloaded(res, remove_data=True)):
            assert_allclose(other.predict(new), known.predict(new), 1e-5)


def test_an_offset_term_drops_gaps_and_stays_out_of_the_dot():
    d = simulate(7)[["y", "x", "e"]].assign(e=lambda d: d.e.mask(d.index < 3))
    res = smf.poisson("y ~ . + offset(np.log(e))", d).fit()
    assert list(res.params.index) == ["Intercept", "x"] and res.nobs == len(d) - 3
    assert res.predict(d).isna().sum() == 3
    with pytest.raises(ValueError, match="'e'"):
        res.predict(d[["x"]])
    own = smf.poisson("y ~ offset(x)", d, eval_env={"offset": np.abs})
    assert own.exog_names == ["Intercept", "offset(x)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x * offset(e)", "term of its own"),
        ("y ~ x - offset(e)", "term of its own"),
        ("y ~ x | offset(e)", "Only the mean"),
        ("y ~ offset(np.log(0 * e))", "infinite"),
    ],
)
def test_a_misplaced_offset_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        smf.zero_inflated(formula, simulate(8))
