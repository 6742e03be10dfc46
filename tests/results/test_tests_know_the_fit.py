"""Tests, residuals and profile intervals under effects, clusters and weights."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from scipy import linalg, stats

import lgnb_sm
import lgnb_sm.formula.api as smf

BY_G = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
GROUPS = 40
RING = np.roll(np.eye(GROUPS), 1, axis=0) + np.roll(np.eye(GROUPS), -1, axis=0)


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.arange(GROUPS * 8) // 8
    x, z, w = rng.normal(size=g.size), rng.normal(size=GROUPS)[g], rng.integers(1, 4, g.size)
    y = rng.poisson(np.exp(rng.normal(0.7, 0.6, GROUPS)[g] + 0.3 * x))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "w": w, "u": rng.normal(size=g.size)})


def reloaded(res, **options):
    res.save(stream := io.BytesIO(), **options)
    return lgnb_sm.load(io.BytesIO(stream.getvalue()))


def test_rao_scott_from_statsmodels_covariances(data):
    plain = stock.poisson("y ~ x + z + u", data).fit(disp=0)
    robust = plain.model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": data.g})
    model = smf.poisson("y ~ x + z + u", data)
    res = model.fit(**BY_G)
    for kept, at in [("x + u", [2]), ("x", [2, 3]), ("1", [1, 2, 3])]:
        effects = linalg.eigvalsh(*(fit.cov_params().iloc[at, at] for fit in (robust, plain)))
        ratio = 2 * (plain.llf - stock.poisson(f"y ~ {kept}", data).fit(disp=0).llf)
        nu = effects.sum() ** 2 / (effects @ effects)
        expected = ratio / effects.mean(), stats.f.sf(ratio / effects.sum(), nu, GROUPS - 1)
        test = res.lr_test(smf.poisson(f"y ~ {kept}", data).fit())
        assert_allclose(tuple(test), expected, 1e-5)
        assert "Rao-Scott" in test.distribution
        constrained = model.fit_constrained(np.eye(4)[at])
        assert_allclose(tuple(res.lr_test(constrained)), expected, 1e-5)
    assert_allclose(
        [res.llr_pvalue, reloaded(res, remove_data=True).llr_pvalue], expected[1], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [(smf.negativebinomial, {}), (smf.lgnb, {}), (smf.hurdle, {"family": "nb2"})],
)
def test_dispersion_has_one_adjusted_test(data, kind, options):
    res = kind("y ~ x", data, **options).fit("mle", **BY_G)
    test = res.lr_test()
    assert test.statistic < 0.8 * res.model.fit("mle").lr_test().statistic
    assert_allclose(res.overdispersion_tests().iloc[0], tuple(test), 1e-3)
    assert test.distribution in " ".join(str(res.summary()).split())


def test_the_units_of_weights_and_amounts_do_not_matter(data):
    def test(frame):
        large, small = (smf.poisson(f, frame, weights="w").fit() for f in ("y ~ x + u", "y ~ x"))
        found = large.lr_test(small)
        assert_allclose(found.statistic, large.tvalues["u"] ** 2, 0.05)
        return [*found, *np.ravel(large.conf_int(method="profile"))[2:]]

    assert_allclose(test(data), test(data.assign(w=data.w * 7.3, y=data.y * 0.37)), 1e-4)


def test_clustered_tests_survive_weights_and_saving(data):
    def tests(res, frame):
        table = res.overdispersion_tests()
        return [*np.ravel(table), *res.score_test(frame[["z"]]), res.moran(RING, frame.g).statistic]

    long = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    res, repeated = smf.poisson("y ~ x", data, freq_weights="w"), smf.poisson("y ~ x", long)
    res, repeated = res.fit(**BY_G), repeated.fit(**BY_G)
    assert_allclose(tests(res, data), tests(repeated, long), 1e-5)
    assert_allclose(tests(reloaded(res), data), tests(res, data), 1e-6)
    assert_allclose(res.zero_test().statistic, repeated.zero_test().statistic, 0.02)
    assert "clusters" not in reloaded(res, remove_data=True)._fit.details


def test_clustered_score_test_in_closed_form(data):
    test = smf.poisson("y ~ 1", data).fit(**BY_G).score_test(data[["z"]])
    totals = ((data.y - data.y.mean()) * (data.z - data.z.mean())).groupby(data.g).sum()
    assert_allclose(test.statistic, totals.sum() ** 2 / (totals**2).sum(), 1e-6)


def test_overdispersion_keeps_random_effects(data):
    poisson, nb2 = (k("y ~ x + (1 | g)", data).fit() for k in (smf.poisson, smf.negativebinomial))
    for res in (poisson, nb2):
        table = res.overdispersion_tests()
        assert_allclose(table.iloc[0, 0], 2 * (nb2.llf - poisson.llf), atol=2e-3)
        assert table["pvalue"].min() > 1e-3


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_quantile_residuals_of_a_true_process(level):
    rng, n, effect = np.random.default_rng(1), 2000, [0.0]
    for step in rng.normal(0, 0.6, n - 1):
        effect.append(0.6 * effect[-1] + step)
    frame = pd.DataFrame({"t": range(n), "y": rng.poisson(np.exp(level + np.array(effect)))})
    residuals = smf.poisson("y ~ ar1(t)", frame).fit().resid_quantile(0)
    assert abs(residuals.mean()) < 4 / n**0.5
    assert abs(residuals.std() - 1) < 4 / (2 * n) ** 0.5


@pytest.mark.parametrize(
    ("kind", "rest"),
    [(smf.negativebinomial, "x"), (smf.zero_inflated, "x"), (smf.poisson, "x + (1 | g)")],
)
def test_profile_limits_are_where_a_refit_is_rejected(data, kind, rest):
    res = kind(f"y ~ z + {rest}", data).fit()
    for limit in res.conf_int(method="profile").loc["z"]:
        held = kind(f"y ~ {rest}", data, offset=limit * data.z).fit()
        assert_allclose(2 * (res.llf - held.llf), stats.chi2.ppf(0.95, 1), atol=2e-3)


def test_clustered_profile_agrees_with_the_adjusted_test(data):
    res = smf.poisson("y ~ x + z", data).fit(**BY_G)
    for limit in res.conf_int(method="profile").loc["z"]:
        held = smf.poisson("y ~ x", data, offset=limit * data.z).fit()
        assert_allclose(res.lr_test(held).pvalue, 0.05, 1e-4)


def test_profile_of_a_separated_coefficient_has_one_limit():
    frame = pd.DataFrame({"y": [0, 0, 0, 2, 3, 1, 4], "b": [1, 1, 1, 0, 0, 0, 0]})
    with pytest.warns(Warning, match="b"):
        res = smf.poisson("y ~ b", frame).fit()
    # The profile is -10 ln(1 + 3 exp(b) / 4), plus a constant.
    high = np.log(np.expm1(stats.chi2.ppf(0.95, 1) / 20) * 4 / 3)
    assert_allclose(res.conf_int(method="profile").loc["b"], [-np.inf, high], 1e-4)


def test_refusals_name_the_feature(data):
    model = smf.negativebinomial("y ~ x", data)
    res, serial = model.fit(**BY_G), model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    for call, words in [
        (lambda: res.lr_test(bootstrap=9), "robust cov_type"),
        (lambda: model.fit().lr_test(smf.poisson("y ~ x", data).fit(**BY_G)), "same cov_type"),
        (res.get_diagnostic, "cluster"),
        (serial.zero_test, "HAC"),
        (serial.overdispersion_tests, "HAC"),
        (lambda: res.moran(RING, np.arange(len(data)) % GROUPS), "span areas"),
        (lambda: smf.poisson("y ~ x | g", data).fit().moran(RING, "g"), "each area"),
        (smf.poisson("y ~ x", data, var_weights="w").fit().resid_quantile, "var_weights"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
