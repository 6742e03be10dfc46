import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from scipy import stats
from support import model_of, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf


def assert_size(pvalues, conservative=False):
    """The number of rejections at 5% is within the binomial's 99.9% range."""
    low, high = stats.binom.interval(0.999, len(pvalues), 0.05)
    assert low * (not conservative) <= np.sum(np.array(pvalues) < 0.05) <= high


@pytest.mark.core
@pytest.mark.parametrize(("name", "statistic"), [("nascar", 299.14), ("biochemists", 180.2)])
def test_lr_against_poisson(name, statistic):
    test = model_of("negativebinomial", name).fit().lr_test()
    assert test.statistic == pytest.approx(statistic, abs=0.01)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)
    known = reference(name)
    from_posterior = model_of("lgnb", name).fit("vb").lr_test().statistic
    assert from_posterior == pytest.approx(
        2 * (known["lgnb"]["llf"] - known["poisson"]["llf"]), abs=1e-3
    )


@pytest.mark.parametrize("kind", [lgnb_sm.NegativeBinomial, lgnb_sm.LGNB])
@pytest.mark.long
def test_lr_holds_its_size(kind):
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.normal(size=500))
    counts = rng.poisson(np.exp(design @ [1, 0.4]), (800, 500))
    assert_size([kind(y, design).fit("mle").lr_test().pvalue for y in counts])


@pytest.mark.core
def test_restricted_fits_ours_and_statsmodels(bio):
    large = smf.negativebinomial("art ~ ment + kid5", bio).fit()
    small = stock.negativebinomial("art ~ ment", bio).fit(disp=0)
    for restricted in (small, smf.negativebinomial("art ~ ment", bio).fit("mh", seed=1)):
        test = large.lr_test(restricted)
        assert test.statistic == pytest.approx(2 * (large.llf - small.llf), abs=1e-4)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    glm = stock.glm("art ~ ment", bio, family=sm.families.Poisson()).fit()
    test = large.lr_test(glm)
    assert test.statistic == pytest.approx(2 * (large.llf - glm.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean(), abs=0)
    fixed = stock.glm("art ~ ment", bio, family=sm.families.NegativeBinomial(alpha=0.1)).fit()
    lgnb = smf.lgnb("art ~ ment", bio, r=10).fit("mle")
    assert lgnb.lr_test().statistic == pytest.approx(2 * (lgnb.llf - fixed.llf))


def test_lr_refuses_what_it_cannot_test(bio):
    res = smf.negativebinomial("art ~ ment + kid5", bio).fit()
    wrong = [
        (smf.poisson("art ~ phd", bio), "terms that this one lacks"),
        (smf.poisson("art ~ ment", bio, exposure="phd"), "exposures differ"),
        (smf.lognormal_poisson("art ~ ment", bio), "not a special case"),
        (smf.hurdle("art ~ ment", bio), "not a special case"),
        (smf.poisson("art ~ ment", bio.iloc[1:]), "same rows"),
        (smf.poisson("kid5 ~ ment", bio), "same rows"),
        (res.model, "same model"),
    ]
    for model, words in wrong:
        with pytest.raises(ValueError, match=words):
            res.lr_test(model.fit("mle"))
    with pytest.raises(TypeError, match="OLS"):
        res.lr_test(stock.ols("art ~ ment", bio).fit())


def test_bootstrap_agrees_with_the_mixture():
    res = smf.negativebinomial("y ~ x + f", simulate(1, 1000, alpha=0.02), exposure="e").fit()
    limit, simulated = res.lr_test().pvalue, res.lr_test(bootstrap=400)
    assert "400" in simulated.distribution
    assert abs(simulated.pvalue - limit) < 4 * np.sqrt(limit * (1 - limit) / 400) + 1 / 400


@pytest.mark.core
def test_overdispersion_tests(bio):
    table, known = (
        model_of("poisson", "biochemists").fit().overdispersion_tests(),
        reference("biochemists"),
    )
    poisson = stock.poisson(known["formula"], bio).fit(disp=0)
    mean = poisson.predict()
    nb1 = sm.OLS(((bio.art - mean) ** 2 - bio.art) / mean, np.ones(len(bio))).fit().tvalues.iloc[0]
    dean = poisson.get_diagnostic().test_dispersion().statistic[1]
    ratio = 2 * (known["nb2"]["llf"] - known["poisson"]["llf"])
    expected = [
        ratio,
        dean,
        nb1,
        known["poisson"]["cameron_trivedi_nb2_z"],
        known["poisson"]["pearson_chi2"],
    ]
    assert_allclose(table["statistic"], expected, rtol=1e-6)
    assert list(table) == ["statistic", "pvalue"] and (table["pvalue"] < 1e-5).all()


def test_score_tests_allow_for_absorbed_effects_as_dean_and_lawless_do():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) // 3, "t": np.arange(120) % 3})
    data["x"] = rng.normal(size=120)
    data["y"] = rng.negative_binomial(9, 9 / (9 + np.exp(2 + 0.3 * data.x + np.sin(data.g) / 2)))
    glm = stock.glm("y ~ x + C(g) + C(t)", data, family=sm.families.Poisson()).fit()
    mean, hat = glm.fittedvalues, glm.get_hat_matrix_diag()
    excess = ((data.y - mean) ** 2 - data.y + hat * mean).sum()
    expected = stats.norm.sf(excess / np.sqrt(2 * (mean**2 * (1 - hat)).sum()))
    for formula in ("y ~ x | g + t", "y ~ x + C(g) + C(t)"):
        found = smf.poisson(formula, data).fit().overdispersion_tests()
        assert_allclose(found.pvalue["Dean score"], expected, rtol=1e-4)


def test_zero_test_is_van_den_broeks_for_an_intercept_alone(bio):
    y, n = bio.art, len(bio)
    p0 = np.exp(-y.mean())
    z = ((y == 0).sum() - n * p0) / np.sqrt(n * p0 * (1 - p0) - n * y.mean() * p0**2)
    assert smf.poisson("art ~ 1", bio).fit().zero_test().statistic == pytest.approx(z, rel=0.01)
    test = model_of("poisson", "biochemists").fit().zero_test()
    assert (round(test.observed_share, 3), round(test.expected_share, 3)) == (0.301, 0.209)
    assert test.pvalue < 1e-6
    assert smf.hurdle("art ~ ment", bio).fit().zero_test().pvalue == 1


@pytest.mark.long
def test_zero_test_holds_its_size():
    fits = (
        smf.negativebinomial("y ~ x + f", simulate(seed), exposure="e").fit() for seed in range(300)
    )
    assert_size([res.zero_test().pvalue for res in fits])


@pytest.mark.long
def test_inflation_against_plain():
    d = simulate(0, 200, alpha=0)
    d.loc[::12, "y"] = 0
    plain = smf.poisson("y ~ x + f", d, exposure="e").fit()
    constant = smf.zero_inflated("y ~ x + f", d, exposure="e").fit()
    test = constant.lr_test(plain)
    assert (
        test.statistic
        == pytest.approx(2 * (constant.llf - plain.llf))
        == constant.lr_test().statistic
    )
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    varying = smf.zero_inflated("y ~ x + f", d, exposure="e", inflation="~ x").fit().lr_test(plain)
    assert "bootstrap" in varying.distribution and varying.pvalue < 0.05


@pytest.mark.core
def test_wald_tests_find_the_right_parameters():
    d = simulate(0, 600)
    ours, theirs = smf.poisson("y ~ f + x", d).fit(), stock.poisson("y ~ f + x", d).fit(disp=0)
    assert_allclose(
        ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table.astype(float), 1e-5
    )
    res = smf.hurdle("y ~ f + x", d, family="nb2").fit()
    table = res.wald_test_terms().table
    assert table.loc["hurdle_x", "statistic"] == pytest.approx(res.tvalues["hurdle_x"] ** 2)
    assert table.loc["hurdle_f", "df_constraint"] == 2
    assert float(np.squeeze(res.t_test("x = 0").tvalue)) == pytest.approx(res.tvalues["x"])
