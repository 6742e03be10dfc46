"""Constrained and penalised fits, against models that have the restriction built in."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base._penalties import L2
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf

DATA = simulate(3, n=250).assign(z=lambda d: 100 * np.cos(np.arange(250)), half=lambda d: d.x / 2)
FAMILIES = {
    "poisson": ("poisson", {}),
    "nb1": ("negativebinomial", {"loglike_method": "nb1"}),
    "geometric": ("negativebinomial", {"loglike_method": "geometric"}),
    "lgnb": ("lgnb", {"r": 8}),
    "compoisson": ("compoisson", {}),
    "hurdle": ("hurdle", {"hurdle": "~ x", "family": "nb2"}),
    "dispersion": ("negativebinomial", {"dispersion": "~ x"}),
    "weighted": ("poisson", {"weights": "e"}),
}


def build(name, formula="y ~ x + z + f", **more):
    kind, options = FAMILIES[name]
    return getattr(smf, kind)(formula, DATA, exposure="e", **options, **more)


class Penalised(PenalizedMixin, lgnb_sm.Poisson):
    pass


def reopened(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    file.seek(0)
    return lgnb_sm.load(file)


@pytest.mark.parametrize("name", FAMILIES)
def test_constraints_give_the_smaller_model(name):
    options = {"cov_type": "HC1"} if name in ("poisson", "hurdle") else {}
    fit = build(name).fit_constrained("x = 0.5, f[T.b] = f[T.c], 2 * x = 1", **options)
    small = build(name, "y ~ I(f != 'a') + z", offset="half").fit("mle", **options)
    at = [0, 1, 4, *range(5, len(fit.params))]
    assert_allclose(fit.params.iloc[at], small.params, 1e-5, 1e-7)
    assert_allclose(fit.bse.iloc[at], small.bse, 1e-4)
    assert (fit.params["x"], fit.bse["x"], fit.k_constr) == (0.5, 0, 2)
    assert np.isnan(fit.pvalues["x"]) and np.isnan(fit.llr_pvalue)
    for statistic in ("aic", "bic", "df_resid", "df_model", "deviance"):
        assert_allclose(getattr(fit, statistic), getattr(small, statistic), 1e-6)
    assert_allclose(fit.get_prediction().se, small.get_prediction().se, 1e-3)
    text = str(fit.summary())
    assert "(fixed)" in text and str(reopened(fit, remove_data=True).summary()) == text


def test_a_constraint_may_join_two_parts():
    model = build("hurdle")
    fit = model.fit_constrained("x = hurdle_x")
    slope = dict(zip(fit.params.index, model.score(fit.params), strict=True))
    assert fit.params["x"] == pytest.approx(fit.params["hurdle_x"])
    assert_allclose([slope.pop("x") + slope.pop("hurdle_x"), *slope.values()], 0, atol=1e-6)


@pytest.mark.core
def test_constraints_are_tested_as_a_dropped_term_is():
    model, small = build("nb1"), build("nb1", "y ~ x + z").fit()
    free, fit = model.fit(), model.fit_constrained("f[T.b] = 0, f[T.c] = 0")
    assert_allclose(tuple(free.lr_test(fit)), tuple(free.lr_test(small)), 1e-6)
    dropped = model.exog[:, [model.exog_names.index(f"f[T.{level}]") for level in "bc"]]
    assert_allclose(tuple(fit.score_test()), tuple(small.score_test(dropped)), 1e-6)
    assert fit.wald_test_terms().table.loc["f", "df_constraint"] == 0
    for refused in (fit.lr_test, fit.zero_test, fit.overdispersion_tests, fit.get_influence):
        with pytest.raises(ValueError, match="constraints"):
            refused()


def assert_optimal(model, fit, lasso, ridge):
    """The Karush-Kuhn-Tucker conditions."""
    p = model.k_coef
    b, slope = fit.params.to_numpy()[:p], model.score(fit.params)[:p]
    assert fit.converged
    assert_allclose((slope - ridge * b)[b != 0], lasso * np.sign(b[b != 0]), atol=1e-4)
    assert (np.abs(slope[b == 0]) <= lasso + 1e-6).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_lasso_reaches_its_optimum(name):
    model = build(name)
    fit = model.fit_regularized(alpha=30)
    assert_optimal(model, fit, 30, 0)
    assert fit.trimmed.any() and (np.isnan(fit.bse) == fit.trimmed).all()
    assert fit.df_resid == model.df_resid + fit.trimmed.sum()
    assert np.isfinite(fit.get_prediction().se).all()
    text = str(fit.summary())
    assert "(zeroed)" in text and str(reopened(fit).summary()) == text


@given(st.floats(-4, 1), st.floats(0, 1), st.sampled_from([None, [-1.0, -1, 1, -1, 0.01]]))
def test_the_elastic_net_reaches_its_optimum_from_any_start(power, share, start):
    model, alpha = build("poisson"), 10**power
    fit = model.fit_regularized(start, "elastic_net", alpha=alpha, L1_wt=share)
    assert_optimal(model, fit, 250 * alpha * share, 250 * alpha * (1 - share))


def test_penalties_have_statsmodels_scales():
    model = build("poisson", "y ~ x + f")
    stock = sm.Poisson(model.endog, model.exog, exposure=DATA.e)
    expected = stock.fit_regularized(alpha=30, disp=0, acc=1e-12)
    fit = model.fit_regularized(alpha=30)
    assert_allclose(fit.params, expected.params, atol=1e-5)
    assert_allclose(fit.cov_params(), expected.cov_params(), 1e-4)
    assert fit.aic == pytest.approx(expected.aic)
    glm = sm.GLM(model.endog, model.exog, sm.families.Poisson(), exposure=DATA.e)
    expected = glm.fit_regularized(alpha=0.05, L1_wt=0.5, cnvrg_tol=1e-12, maxiter=500)
    fit = model.fit_regularized(method="elastic_net", alpha=0.05, L1_wt=0.5)
    assert_allclose(fit.params, expected.params, atol=1e-3)
    refit = model.fit_regularized(alpha=30, refit=True)
    assert refit.llf == pytest.approx(build("poisson", "y ~ x + I(f == 'b')").fit().llf)


def test_a_penalty_is_in_the_outcomes_own_units():
    model = smf.poisson("I(y / 7) ~ x + f", DATA)
    assert_optimal(model, model.fit_regularized(alpha=2, L1_wt=0.5, cov_type="HC0"), 1, 1)


def test_the_mixins_penalty_is_used_once():
    class Stock(PenalizedMixin, sm.Poisson):
        pass

    ours, stock = (
        kind.from_formula("y ~ x + f", DATA, penal=L2(), pen_weight=30)
        for kind in (Penalised, Stock)
    )
    fit, expected = ours.fit(), stock.fit("newton", disp=0)
    assert_allclose(fit.params, expected.params, 1e-7)
    assert_allclose(fit.bse, expected.bse, 1e-7)
    assert ours.loglike(fit.params) == pytest.approx(stock.loglike(fit.params))
    robust = stock.fit("newton", disp=0, cov_type="HC0")
    assert_allclose(fit.get_robustcov_results("HC0").bse, robust.bse, 1e-7)
    with pytest.raises(ValueError, match="penalty"):
        ours.fit("mh")
    with pytest.raises(ValueError, match="penalty"):
        reopened(fit).get_robustcov_results("HC0")


def test_a_likelihood_of_ones_own_is_refused():
    class Own(lgnb_sm.Poisson):
        def loglike(self, params):
            return -(params**2).sum()

    with pytest.raises(TypeError, match="GenericLikelihoodModel"):
        Own.from_formula("y ~ x", DATA).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit_constrained("x = 1, x = 2"), "contradict"),
        (lambda m: m.fit_constrained("alpha = 1"), "Only coefficients"),
        (lambda m: m.fit_constrained("w = 1"), "cannot be read"),
        (lambda m: m.fit_constrained("x = 1", method="mh"), "'mle'"),
        (lambda m: m.fit_regularized(alpha=-1), "not negative"),
        (lambda m: m.fit_regularized(alpha=np.ones(6)), "alpha cannot be penalised"),
        (lambda m: m.fit_regularized(alpha=1, L1_wt=2), "L1_wt"),
        (lambda m: m.fit_regularized(method="ridge"), "'elastic_net'"),
    ],
)
def test_bad_restrictions(call, message):
    with pytest.raises(ValueError, match=message):
        call(build("nb1"))
