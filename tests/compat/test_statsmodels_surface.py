"""What statsmodels' users call on a model or a fit is right, or names the alternative."""

import inspect
import io

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from statsmodels.base import covtype
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete.discrete_model import CountModel
from statsmodels.tools.numdiff import approx_fprime
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.designs import Factored

DATA = simulate(5, n=120).assign(t=np.arange(120) // 12, w=1 + np.arange(120) % 3)
LONG = simulate(6, n=4500).assign(many=np.arange(4500) % 45)
FORMULA = "y ~ x + f"
SAMPLING = {"seed": 1, "progress": False}
#: The formula function, its formula and options, and the options of the fit.
KINDS = {
    "poisson": ("poisson", FORMULA, {"exposure": "e"}, {}),
    "quasi": ("poisson", FORMULA, {"var_weights": "e"}, {"method": "quasi"}),
    "ppml": ("poisson", "I(y / 3) ~ x + f", {}, {"cov_type": "HC1"}),
    "weights": ("poisson", FORMULA, {"weights": "e"}, {}),
    "two_way": (
        "poisson",
        FORMULA,
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}},
    ),
    "moments": ("negativebinomial", FORMULA, {"freq_weights": "w"}, {"method": "moments"}),
    "geometric": ("negativebinomial", FORMULA, {"loglike_method": "geometric"}, {}),
    "dispersion": ("negativebinomial", FORMULA, {"dispersion": "~ x"}, {}),
    "compoisson": ("compoisson", FORMULA, {}, {}),
    "lgnb": ("lgnb", FORMULA, {"r": 8}, {"method": "mle"}),
    "inflated": ("zero_inflated", FORMULA + " | x", {}, {}),
    "posterior": ("negativebinomial", FORMULA, {}, {"method": "mh", **SAMPLING}),
    "mixed": ("poisson", FORMULA + " + (1 | g)", {}, {}),
    "absorbed": ("negativebinomial", FORMULA + " | g", {"loglike_method": "geometric"}, {}),
    "coded": ("poisson", FORMULA + " + C(many)", {}, {}),
}
MODEL_NAMES = {
    *("cdf", "pdf", "cov_params_func_l1", "endog_names", "exog_names", "fit", "fit_regularized"),
    *("from_formula", "hessian", "information", "initialize", "loglike", "predict", "score"),
}
RESULTS_NAMES = {
    *("bse", "conf_int", "cov_params", "f_test", "initialize", "llf", "load", "predict", "pvalues"),
    *("normalized_cov_params", "remove_data", "save", "summary", "t_test", "t_test_pairwise"),
    *("tvalues", "use_t", "wald_test", "wald_test_terms"),
}


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def unless_refused(call):
    """The value, or None after an error that says what to do instead."""
    try:
        return call()
    except (ValueError, AttributeError, NotImplementedError) as error:
        assert any(
            word in str(error).lower()
            for word in ("use ", "call ", "see ", "write ", "leave it out")
        ), error
        return None


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    kind, formula, options, how = KINDS[request.param]
    model = getattr(smf, kind)(formula, LONG if request.param == "coded" else DATA, **options)
    assert isinstance(model.sample.designs[0], Factored) == (request.param == "coded")
    return model.fit(**how)


def test_the_walks_below_miss_no_inherited_name():
    assert public(CountModel) <= MODEL_NAMES
    assert public(LikelihoodModelResults) <= RESULTS_NAMES


def test_inherited_methods_of_the_model(fit):
    model, b = fit.model, fit.params.to_numpy()
    before = model.df_model, model.df_resid
    model.initialize()
    assert (model.df_model, model.df_resid) == before
    assert model.exog_names == list(fit.params.index) and isinstance(model.endog_names, str)
    assert unless_refused(model.cov_params_func_l1) is None
    if model.effects:
        for name in ("loglike", "score", "hessian", "information", "predict", "get_distribution"):
            assert unless_refused(lambda name=name: getattr(model, name)(b)) is None
        assert unless_refused(model._get_init_kwds) is None
        return
    away = b + 0.02
    assert_allclose(
        model.score(away), approx_fprime(away, model.loglike, centered=True), 1e-4, 1e-4
    )
    slopes = approx_fprime(away, model.score, centered=True)
    assert_allclose(model.information(away), -slopes, 1e-4, 1e-3)
    assert_allclose(model.predict(b), model.get_distribution(b).mean())
    factor = np.atleast_2d(model.score_factor(away))[0]
    assert_allclose(factor @ model.exog, model.score(away)[: model.exog.shape[1]], atol=1e-9)
    eta, law = model.predict(b, which="linear"), model.get_distribution(b)
    if (mass := unless_refused(lambda: model.pdf(eta))) is not None:
        assert_allclose(mass, law.pmf(model.endog))
        assert_allclose(model.cdf(eta), law.cdf(model.endog))
    again = type(model)(model.endog, model.exog, **model._get_init_kwds())
    assert again.loglike(away) == pytest.approx(model.loglike(away))


@pytest.mark.core
def test_inherited_methods_of_the_results(fit):
    b, cov, names = fit.params, fit.cov_params(), ["f[T.b]", "f[T.c]"]
    assert_allclose(fit.bse**2, np.diag(cov))
    assert_allclose(fit.tvalues, b / fit.bse)
    assert_allclose(np.ravel(fit.t_test("x = 1").tvalue), (b["x"] - 1) / fit.bse["x"])
    wald = b[names] @ np.linalg.solve(cov.loc[names, names], b[names])
    both = "f[T.b] = 0, f[T.c] = 0"
    assert fit.wald_test(both, scalar=True).statistic == pytest.approx(wald)
    assert fit.f_test(both).fvalue == pytest.approx(wald / 2)
    table = fit.wald_test_terms(extra_constraints=[("both", both)]).table
    assert_allclose(table.loc[["f", "both"], ["statistic", "df_constraint"]], [[wald, 2]] * 2)
    pairs = fit.t_test_pairwise("f").result_frame
    assert_allclose(pairs["coef"], [*b[names], b[names[1]] - b[names[0]]])
    with pytest.raises(ValueError, match="start_params"):
        fit.initialize(fit.model, b)
    if fit.cov_type == "nonrobust":
        assert_allclose(fit.cov_params(scale=3), 3 * cov / fit.scale)
        assert_allclose(fit.normalized_cov_params * fit.scale, cov)
    else:
        with pytest.raises(ValueError, match="scaling_factor"):
            fit.cov_params(scale=3)
        information = fit.model.information(b)
        assert_allclose(fit.normalized_cov_params @ information, np.eye(b.size), atol=1e-6)


def test_added_methods_work_or_refuse(fit):
    extra = np.sin(np.arange(fit.model.n_rows))
    calls = [
        lambda: fit.get_influence().summary_frame(),
        lambda: fit.get_diagnostic().test_chisquare_prob(np.arange(5)).pvalue,
        lambda: tuple(fit.score_test(extra)),
        lambda: fit.get_prediction(average=True).summary_frame(),
        lambda: fit.get_robustcov_results("HC1").bse,
        lambda: fit.info_criteria("tic"),
        lambda: fit.null_deviance,
        lambda: fit.lnalpha_std_err,
        lambda: fit.res_null.params,
    ]
    for call in calls:
        assert (value := unless_refused(call)) is None or np.isfinite(np.asarray(value)).all()
    assert fit.mle_retvals["converged"] and fit.mle_settings["optimizer"] and fit.cov_kwds
    if fit.method == "mle" and fit.model.has_likelihood:
        assert fit.res_null.llf == pytest.approx(fit.llnull)


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("HC0", {"scaling_factor": 2}),
        ("cluster", {"groups": "g"}),
        ("HAC", {"maxlags": 2, "kernel": "uniform"}),
        ("hac-panel", {"maxlags": 2, "groups": "g"}),
        ("hac-panel", {"maxlags": 3, "time": "t", "use_correction": "cluster"}),
        ("hac-groupsum", {"maxlags": 2, "time": "t"}),
    ],
)
def test_robust_covariances_are_statsmodels(cov_type, keywords):
    data = DATA.sort_values(["g", "t"])
    arrays = {k: data[v].to_numpy() if k in ("groups", "time") else v for k, v in keywords.items()}
    # Newton's steps finish the reference: where BFGS stalls on rounding varies by machine.
    model = stock.negativebinomial(FORMULA, data)
    start = model.fit(maxiter=500, disp=0).params
    expected = model.fit(
        start, method="newton", tol=1e-12, disp=0, cov_type=cov_type, cov_kwds=arrays
    )
    plain = smf.negativebinomial(FORMULA, data).fit()
    before, after = plain.bse.copy(), plain.get_robustcov_results(cov_type, **keywords)
    assert_allclose(after.bse, expected.bse, 1e-5)
    assert_allclose(plain.bse, before)
    plain._get_robustcov_results(cov_type, **keywords)
    assert_allclose(plain.pvalues, expected.pvalues, 1e-3)
    file = io.BytesIO()
    plain.save(file)
    file.seek(0)
    assert str(lgnb_sm.load(file).summary()) == str(after.summary())


def test_a_panel_may_be_in_any_order():
    how = {"cov_type": "hac-panel", "cov_kwds": {"maxlags": 2, "groups": "g", "time": "t"}}
    first, second = (
        smf.poisson(FORMULA, rows).fit(**how)
        for rows in (DATA, DATA.sample(frac=1, random_state=0))
    )
    assert_allclose(first.bse, second.bse)


def test_statsmodels_own_function_changes_every_error():
    fit, groups = smf.poisson(FORMULA, DATA).fit(), DATA.g.to_numpy()
    expected = fit.get_robustcov_results("cluster", groups=groups)
    assert not np.allclose(fit.bse, expected.bse)
    covtype.get_robustcov_results(fit._results, "cluster", groups=groups, use_self=True)
    assert_allclose(fit.conf_int(), expected.conf_int())
    assert_allclose(fit.get_margeff().margeff_se, expected.get_margeff().margeff_se)


@pytest.mark.parametrize(("cov_type", "power"), [("HC2", 1), ("HC3", 2)])
def test_leverage_in_the_sandwich(cov_type, power):
    rows = DATA.loc[DATA.index.repeat(DATA.w)]
    glm = stock.glm(FORMULA, rows, family=sm.families.Poisson()).fit(tol=1e-12)
    x, bread = glm.model.exog, glm.cov_params().to_numpy()
    squares = glm.resid_response.to_numpy() ** 2 / (1 - glm.get_hat_matrix_diag()) ** power
    fit = smf.poisson(FORMULA, DATA, freq_weights="w").fit(cov_type=cov_type)
    assert_allclose(fit.cov_params(), bread @ (x.T * squares) @ x @ bread, 1e-6)
    with pytest.raises(ValueError, match="leverage of 1"):
        smf.poisson("y ~ x + I(y == y.max())", DATA).fit(cov_type=cov_type)
    with pytest.raises(ValueError, match="absorbed"):
        smf.poisson("y ~ x | g", DATA).fit(cov_type=cov_type)


def test_influence_is_a_newton_step_without_the_row():
    fit = smf.hurdle("y ~ x", DATA, family="nb2").fit()
    steps = []
    for row in DATA.index[:6]:
        rest = smf.hurdle("y ~ x", DATA.drop(row), family="nb2")
        steps.append(np.linalg.solve(rest.hessian(fit.params), rest.score(fit.params)))
    influence = fit.get_influence()
    assert_allclose(influence.d_params[:6], steps, 1e-5, 1e-9)
    moved = fit.fittedvalues[0] - fit.model.predict(fit.params - 1e-3 * steps[0])[0]
    assert influence.d_fittedvalues[0] == pytest.approx(1e3 * moved, 1e-3)
    robust = fit.get_robustcov_results("HC3").cov_params()
    assert_allclose(robust, influence.d_params.T @ influence.d_params, 1e-6, 1e-12)


def test_the_geometric_and_other_names_against_a_glm():
    family = sm.families.NegativeBinomial(alpha=1.0)
    glm = stock.glm(FORMULA, DATA, family=family, exposure=DATA.e).fit(method="newton")
    model = smf.negativebinomial(FORMULA, DATA, exposure="e", loglike_method="geometric")
    fit = model.fit(None, "bfgs", 50, gtol=1e-8)
    for name in ("params", "bse", "llf", "aic", "deviance", "null_deviance"):
        assert_allclose(getattr(fit, name), getattr(glm, name), 1e-6)
    assert (fit.mle_settings["optimizer"], fit.mle_settings["maxiter"]) == ("bfgs", 50)
    extra = DATA[["x"]].to_numpy() ** 2
    for cov_type in ("nonrobust", "HC0"):
        expected = glm.score_test(extra, cov_type=cov_type)[0]
        assert_allclose(fit.score_test(extra, cov_type=cov_type).statistic, expected, 1e-6)
    posterior = model.fit("mh", **SAMPLING)
    assert (np.abs(posterior.params - fit.params) < fit.bse / 2).all()
    with pytest.raises(TypeError, match="gtol"):
        model.fit("lbfgs", bounds=[(0, 1)] * 4)


@pytest.mark.core
def test_averages_and_diagnostics_are_statsmodels():
    fit, expected = (api.poisson(FORMULA, DATA).fit(disp=0) for api in (smf, stock))
    for options in ({}, {"which": "prob", "y_values": np.arange(3)}):
        ours, theirs = (r.get_prediction(average=True, **options) for r in (fit, expected))
        columns = ["predicted", "se"]  # our limits are on the log or logit scale
        assert_allclose(ours.summary_frame()[columns], theirs.summary_frame()[columns], 1e-5)
    ours, theirs = fit.get_diagnostic(), expected.get_diagnostic()
    assert_allclose(ours.test_dispersion().pvalue, theirs.test_dispersion().pvalue, 1e-6)
    ours, theirs = (r.get_influence().summary_frame() for r in (fit, expected))
    assert_allclose(ours[theirs.columns], theirs, 1e-5)
    for crit in ("aic", "bic", "tic", "gbic"):
        assert_allclose(fit.info_criteria(crit, 1), expected.info_criteria(crit, 1))


def test_each_model_has_its_own_help():
    assert "r : float" in smf.lgnb.__doc__ and "r : float" not in smf.poisson.__doc__
    assert "inflation : str" in smf.zero_inflated.__doc__
    assert '"quasi"' in lgnb_sm.Poisson.fit.__doc__ and '"quasi"' not in lgnb_sm.LGNB.fit.__doc__
    assert inspect.signature(lgnb_sm.LGNB.fit).return_annotation == "CountResultsWrapper"
