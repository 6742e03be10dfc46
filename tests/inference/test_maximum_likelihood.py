import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as stock
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete.discrete_model import CountModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import REFERENCE_DATA, model_of, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf

pytestmark = pytest.mark.core

FAMILIES = {
    "poisson": ("poisson", {}),
    "nb2": ("negativebinomial", {}),
    "nb1": ("negativebinomial", {"loglike_method": "nb1"}),
    "inverse_gaussian_poisson": ("inverse_gaussian_poisson", {}),
    "lognormal_poisson": ("lognormal_poisson", {}),
    "lgnb": ("lgnb", {}),
}
EPILEPSY = "y ~ trt + lbase + lage + V4"


def fit(family, data, formula="y ~ x + f", **options):
    kind, own = FAMILIES[family]
    return getattr(smf, kind)(formula, data, **own, **options).fit("mle")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", REFERENCE_DATA)
def test_references(name, family):
    kind, options = FAMILIES[family]
    res, known = model_of(kind, name, **options).fit("mle"), reference(name)[family]
    terms = reference(name)["terms"]
    assert res.converged
    assert abs(res.llf - known["llf"]) < 1e-4
    assert (np.abs(res.params[terms] - known["coef"]) < 1e-3 * res.bse[terms]).all()
    if "se" in known:
        assert_allclose(res.bse[terms], known["se"], rtol=5e-3)
    for key in {"aic", "bic", "deviance", "pearson_chi2"} & set(known):
        assert getattr(res, key) == pytest.approx(known[key], abs=0.01)
    for key in {"alpha", "sigma2"} & set(known):
        assert abs(res.params[key] - known[key]) < 1e-3 * res.bse[key]


def test_names_are_added_to_statsmodels_and_none_replaced():
    assert stock.lgnb == smf.lgnb and smf.ols == stock.ols
    assert stock.poisson.__self__ is sm.Poisson and smf.poisson.__self__ is lgnb_sm.Poisson
    res = fit("lgnb", simulate(0))
    assert isinstance(res.model, CountModel) and isinstance(res._results, LikelihoodModelResults)


def test_arrays_give_the_formula_fit_and_statsmodels_statistics():
    d = simulate(1)
    design = sm.add_constant(d[["x"]].to_numpy())
    ours = lgnb_sm.Poisson(d.y.to_numpy(), design, exposure=d.e.to_numpy()).fit(disp=0)
    theirs = sm.GLM(d.y.to_numpy(), design, sm.families.Poisson(), exposure=d.e.to_numpy()).fit()
    assert isinstance(ours.params, np.ndarray) and ours.model.exog_names == ["const", "x1"]
    assert_allclose(ours.params, fit("poisson", d, "y ~ x", offset=np.log(d.e)).params)
    names = "params bse llf llnull aic deviance df_model df_resid fittedvalues resid_pearson"
    for name in [*names.split(), "resid_deviance", "resid_response", "pvalues"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6)
    assert ours.mad == pytest.approx(np.abs(theirs.resid_response).mean())
    assert ours.mspe == pytest.approx(np.mean(theirs.resid_response**2))
    assert ours.adjusted_deviance == pytest.approx(theirs.deviance / 298)


@pytest.mark.parametrize("family", FAMILIES)
def test_score_and_errors_match_finite_differences(family):
    res = fit(family, simulate(2, 2000, alpha=0.3, sigma2=0.4), "y ~ x", exposure="e")
    model, params = res.model, res.params.to_numpy()
    assert_allclose(
        model.score(params + 0.02), approx_fprime(params + 0.02, model.loglike, centered=True), 1e-3
    )
    assert_allclose(
        res.bse, np.sqrt(np.diag(np.linalg.inv(-approx_hess(params, model.loglike)))), 5e-3
    )


@pytest.mark.parametrize("family", list(FAMILIES)[1:])
def test_no_overdispersion_gives_the_poisson_fit(family):
    d = simulate(3)
    d["y"] = np.random.default_rng(3).binomial(10, 1 / (1 + np.exp(-d.x / 2)))
    res, poisson = fit(family, d), stock.poisson("y ~ x + f", d).fit(disp=0)
    assert res.converged and (res.params.iloc[4:] == 0).all() and res.r == np.inf
    assert_allclose(res.params[poisson.params.index], poisson.params, atol=1e-6)
    assert_allclose(res.bse[poisson.params.index], poisson.bse, rtol=1e-5)
    assert np.isfinite(res.bse).all() and np.isfinite(res.conf_int()).all(axis=None)
    assert "no over-dispersion" in str(res.summary())
    assert tuple(res.lr_test()) == (0, 1)


@given(st.sampled_from(list(FAMILIES)), st.floats(-6, 9), st.floats(-3000, 3000))
def test_units_and_origin_of_a_covariate_do_not_matter(family, power, origin):
    d = simulate(4, 120)
    plain, moved = fit(family, d), fit(family, d.assign(x=(d.x + origin) * 10**power))
    assert moved.converged and moved.llf == pytest.approx(plain.llf, abs=1e-6)
    assert moved.tvalues["x"] == pytest.approx(plain.tvalues["x"], rel=1e-4)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster", "HAC"])
def test_robust_errors_match_r(epilepsy, cov_type):
    keywords = {"cluster": {"groups": "subject"}, "HAC": {"maxlags": 3}}.get(cov_type, {})
    res = smf.poisson(EPILEPSY, epilepsy).fit(cov_type=cov_type, cov_kwds=keywords)
    assert_allclose(res.bse, reference("robust")[cov_type], rtol=1e-6)
    assert cov_type in str(res.summary())


def test_robust_nb2_errors_match_statsmodels(epilepsy):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": epilepsy.subject}}
    ours = smf.negativebinomial(EPILEPSY, epilepsy).fit(**options)
    theirs = stock.negativebinomial(EPILEPSY, epilepsy).fit(
        ours.params.to_numpy(), disp=0, **options
    )
    assert_allclose(ours.bse, theirs.bse, 1e-4)


@pytest.mark.parametrize("kind", ["lgnb", "inverse_gaussian_poisson", "zero_inflated", "hurdle"])
def test_robust_errors_are_the_sandwich_for_every_model(kind):
    res = getattr(smf, kind)("y ~ x", simulate(2, 2000, 0.3, 0.4)).fit("mle", cov_type="HC0")
    scores = approx_fprime(res.params.to_numpy(), res.model.loglikeobs, centered=True)
    bread = np.linalg.inv(approx_hess(res.params.to_numpy(), res.model.loglike))
    assert_allclose(res.bse, np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), rtol=0.01)


def test_profile_interval_matches_r(epilepsy):
    res = smf.negativebinomial(EPILEPSY, epilepsy).fit()
    assert_allclose(res.conf_int().loc["alpha"], reference("robust")["alpha_profile"], rtol=1e-4)


def test_quasi_poisson_and_moments(epilepsy):
    model = model_of("poisson", "biochemists")
    quasi, known = model.fit("quasi"), reference("biochemists")["poisson"]
    assert quasi.scale == pytest.approx(1.829, abs=5e-4)
    assert_allclose(quasi.bse / known["se"], 1.352, atol=5e-4)
    assert not any(word in str(quasi.summary()) for word in ("AIC", "BIC", "DIC", "Log-Lik"))
    assert_allclose(quasi.predict(which="var"), quasi.scale * quasi.fittedvalues)
    assert_allclose(model.fit(cov_type="HC0").bse, known["se_hc0"], rtol=1e-5)
    assert_allclose(
        smf.poisson(EPILEPSY, epilepsy).fit("quasi").bse, reference("robust")["quasi"], 1e-6
    )
    moments = model_of("negativebinomial", "biochemists").fit("moments")
    assert moments.params["alpha"] == pytest.approx(0.4832, abs=5e-5)
    assert moments.pearson_chi2 == pytest.approx(moments.df_resid)


def test_statsmodels_habits_and_an_early_stop(bio):
    model = smf.negativebinomial("art ~ ment", bio)
    res = model.fit(method="bfgs", start_params=[5, -1, 3], maxiter=100, disp=False)
    assert_allclose(res.params, model.fit(method="newton").params, rtol=1e-5)
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        early = model.fit(maxiter=1)
    assert not early.converged and "not converged" in str(early.summary())


@pytest.mark.parametrize(
    ("family", "kappa"),
    [
        (lgnb_sm.families.LGNB(0.0, 0.5), 0.5),
        (lgnb_sm.families.LGNB(0.2, 0.3), np.exp(0.2) * 1.3 - 1),
        (lgnb_sm.families.LognormalPoisson(0.3), np.expm1(0.3)),
        (lgnb_sm.families.InverseGaussianPoisson(0.4), 0.4),
    ],
)
def test_glm_families_solve_the_quasi_score(bio, family, kappa):
    res = stock.glm("art ~ ment", bio, family=family).fit(tol=1e-12)
    same = stock.glm("art ~ ment", bio, family=sm.families.NegativeBinomial(alpha=kappa)).fit(
        tol=1e-12
    )
    assert res.scale == 1 and "Log-Likelihood" in str(res.summary())
    assert_allclose([*res.params, *res.bse], [*same.params, *same.bse], rtol=1e-5)
    assert_allclose(res.get_distribution().var(), res.mu + kappa * res.mu**2)
    assert np.isfinite(res.resid_anscombe).all()


def test_fitted_family_has_the_fitted_likelihood(bio):
    res = fit("nb1", bio, "art ~ ment")
    alpha, mean = res.params["alpha"], res.fittedvalues
    expected = stats.nbinom.logpmf(bio.art, mean / alpha, 1 / (1 + alpha)).sum()
    assert res.family.loglike(bio.art, mean) == pytest.approx(expected) == res.llf
