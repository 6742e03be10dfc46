"""Several outcomes: the maximum, predictions, input and saving."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import dataset, reference

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.designs import Dense
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters
from lgnb_sm.models.multivariate import MultivariateLGNB
from lgnb_sm.storage import archive

mvlgnb = MultivariateLGNB.from_formula
EXPOSURE = {"a": "e", "b": None}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=200), rng.uniform(0.5, 2, 200)
    effects = rng.multivariate_normal([0, 0], [[0.5, 0.25], [0.25, 0.4]], 200)
    rates = np.exp(effects + np.c_[1 + 0.5 * x + np.log(e), 1.5 - 0.3 * x])
    counts = rng.poisson(rates * rng.gamma(5, 0.2, rates.shape)).astype(float)
    counts[:20, 0] = counts[15:30, 1] = np.nan
    return pd.DataFrame(counts, columns=["a", "b"]).assign(x=x, e=e, g=np.arange(200) % 4)


@pytest.fixture(scope="module")
def fitted(data):
    return mvlgnb("a + b ~ center(x)", data, exposure=EXPOSURE).fit("mle")


def on_grid(results, means):
    """Each outcome's rate on a grid over the two effects, and the grid's weights."""
    sd = np.sqrt(results.sigma2.to_numpy())
    values, vectors = np.linalg.eigh(results.correlation.to_numpy() * np.outer(sd, sd))
    z = np.stack(np.meshgrid(*[np.linspace(-7, 7, 101)] * 2)).reshape(2, -1)
    effects = vectors * np.sqrt(np.maximum(values, 0)) @ z
    weights = np.exp(-(z * z).sum(axis=0) / 2)
    return np.asarray(means)[:, None] * np.exp(
        effects - sd[:, None] ** 2 / 2
    ), weights / weights.sum()


def pmf(y, rate, alpha):
    return (
        stats.nbinom.pmf(y, 1 / alpha, 1 / (1 + alpha * rate))
        if alpha
        else stats.poisson.pmf(y, rate)
    )


@pytest.mark.parametrize("key", list(reference("joint")))
def test_the_reference_maxima(key):
    known = reference("joint")[key]
    frame = dataset("health_visits" if key.startswith("visits") else "soil_mites")
    formula = f"{' + '.join(known['outcomes'])} ~ {known['formula']}"
    family = known["family"].replace("nb2", "lgnb")
    results = mvlgnb(formula, frame, family=family, rank=known["rank"]).fit("mle")
    assert results.converged and results.llf == pytest.approx(known["llf"], abs=0.01)
    assert_allclose(results.coef.T, known["coef"], atol=0.005)
    assert_allclose(results.sigma2, known["sigma2"], atol=0.01)
    assert_allclose(results.alpha, known.get("alpha", 0), atol=0.01)
    assert results.correlation.iloc[0, 1] == pytest.approx(
        known["correlation_of_first_two"], abs=0.01
    )
    gram = (results.loadings.T @ results.loadings).to_numpy()
    assert abs(gram[0, 1]) < 1e-8 and gram[0, 0] > gram[1, 1]
    assert_allclose((results.loadings**2).sum(axis=1), results.sigma2)


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 2))
def test_derivatives_match_differences(seed, rank):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((8, 3)) < 0.2, np.nan, rng.poisson(3, (8, 3)))
    likelihood = JointLikelihood.of(y, Dense(rng.normal(size=(8, 2))), rng.normal(size=(8, 3)))
    layout = Layout(3, 2, rng.permutation(3)[:rank], True)
    x = rng.uniform(0.1, 0.6, layout.size)
    with np.errstate(all="ignore"):
        _, gradient, hessian = likelihood.derivatives(layout, x, 2)
        slopes = approx_fprime(x, lambda t: likelihood.value(layout.unpack(t), 2), centered=True)
        bends = approx_fprime(x, lambda t: likelihood.derivatives(layout, t, 2)[1], centered=True)
    assert_allclose(gradient, slopes, atol=1e-4)
    assert_allclose(hessian, bends, atol=1e-3)


def test_importance_sampling_matches_a_product_of_single_integrals(quiet_numpy):
    y, sd = np.random.default_rng(0).poisson(2, (30, 5)).astype(float), np.linspace(0.4, 1, 5)
    likelihood = JointLikelihood.of(y, Dense.ones(30), 0 * y)
    found = likelihood.value(Parameters(np.full((5, 1), 0.7), np.diag(sd), np.full(5, 0.2)), 3)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    rates = np.exp(0.7 + np.outer(sd, z) - sd[:, None] ** 2 / 2)
    exact = np.log(pmf(y[..., None], rates, 0.2) @ weights / weights.sum()).sum()
    assert found == pytest.approx(exact, abs=0.03)


def test_rows_that_lack_an_outcome_count_for_the_other(fitted, data):
    assert fitted.nobs == 195 and list(fitted.statistics.nobs) == [180, 185]
    rows, found = data.dropna(subset=["a", "b"], how="all"), fitted.model.loglikeobs(fitted.params)
    for at in (0, 16, 40):
        row = rows.iloc[at]
        means = np.exp([1, row.x - rows.x.mean()] @ fitted.coef.to_numpy()) * [row.e, 1]
        rates, weights = on_grid(fitted, means)
        for y, rate, alpha in zip(row[["a", "b"]], rates, fitted.alpha, strict=True):
            weights = weights * (1 if np.isnan(y) else pmf(y, rate, alpha))
        assert found[at] == pytest.approx(np.log(weights.sum()), abs=1e-5)
    assert found.sum() == pytest.approx(fitted.llf, abs=1e-3)


def test_prediction_given_the_other_outcome(fitted):
    new = pd.DataFrame({"x": [0.5, 0.5, np.nan], "e": 2.0, "b": [12, np.nan, 1]})
    plain, alpha = fitted.predict(new), fitted.alpha
    rates, weights = on_grid(fitted, plain.iloc[0])
    weights = weights * pmf(12, rates[1], alpha.b)
    weights /= weights.sum()
    mean = weights @ rates[0]
    found = fitted.predict(new, outcome="a", given="b")
    assert_allclose(found, [mean, plain.a[1], np.nan], rtol=1e-5)
    variance = mean + (1 + alpha.a) * weights @ rates[0] ** 2 - mean**2
    assert fitted.predict(new, given=True, which="var").a[0] == pytest.approx(variance, rel=1e-5)
    found = fitted.predict(new, outcome="a", given={"b": 12}, which="prob", y_values=[0, 7])
    assert_allclose(found.iloc[0], [weights @ pmf(y, rates[0], alpha.a) for y in (0, 7)], rtol=1e-4)


def test_simulated_counts_have_the_covariance_of_the_model(fitted):
    new = pd.DataFrame({"x": np.zeros(100_000), "e": 1.0})
    counts, means = fitted.simulate(new, seed=0), fitted.predict(new[:1]).iloc[0]
    product = (counts - means).prod(axis=1)
    shared = fitted.correlation.iloc[0, 1] * np.sqrt(fitted.sigma2.prod())
    assert abs(product.mean() - means.prod() * np.expm1(shared)) < 4 * product.sem()
    assert (abs(counts.mean() - means) < 4 * counts.sem()).all()


def test_tests_across_outcomes(fitted, data):
    alone = smf.lgnb("a ~ x", data, exposure="e").fit("mle"), smf.lgnb("b ~ x", data).fit("mle")
    test = fitted.lr_test()
    assert test.statistic == pytest.approx(2 * (fitted.llf - alone[0].llf - alone[1].llf), abs=1e-4)
    assert test.df == 1 and test.pvalue < 0.01
    names = ["a:center(x)", "b:center(x)"]
    variance = [1, -1] @ fitted.cov_params().loc[names, names].to_numpy() @ [1, -1]
    gap = fitted.params[names].diff().iloc[1]
    assert fitted.equality_test("center(x)").statistic == pytest.approx(gap**2 / variance)
    assert list(fitted.wald_test_terms().table.df_constraint) == [2, 2]


def test_one_outcome_is_the_ordinary_regression(data):
    ours, plain = (f("b ~ x", data).fit("mle") for f in (mvlgnb, smf.lgnb))
    assert list(ours.params.index) == [f"b:{name}" for name in plain.params.index]
    assert_allclose(ours.params, plain.params)
    assert ours.llf == pytest.approx(plain.llf, abs=1e-4)
    assert_allclose(ours.predict().b, plain.predict())


def test_a_correlation_of_one_is_a_solution(data):
    results = mvlgnb("b + twin ~ x", data.assign(twin=data.b)).fit("mle")
    assert results.converged and results.correlation.iloc[0, 1] == pytest.approx(1, abs=1e-12)
    assert (results.alpha == 0).all() and np.isnan(results.bse.iloc[-3:]).all()
    assert "On the boundary" in str(results.summary())


def test_arrays_and_the_order_of_outcomes(fitted, data):
    design = np.c_[np.ones(200), data.x - data.x[data.a.notna() | data.b.notna()].mean()]
    exposure = np.c_[np.ones(200), data.e]
    other = MultivariateLGNB(data[["b", "a"]].to_numpy(), design, exposure=exposure).fit("mle")
    assert other.llf == pytest.approx(fitted.llf, abs=1e-3)
    assert_allclose(other.coef.iloc[:, ::-1], fitted.coef, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("a + I(-b) ~ x", {}, r"I\(-b\).*negative"),
        ("a + e ~ x", {}, "'e'.*fractional"),
        ("a + I(0 * b) ~ x", {}, r"0 \* b.*zero in all"),
        ("a + a ~ x", {}, "'a' is given twice"),
        ("a + b ~ x", {"rank": 3}, "rank=3 is too large"),
        ("a + b ~ x", {"rank": 0}, "rank must be"),
        ("a + b ~ x + (1 | g)", {}, "Random or spatial effects are not"),
        ("a + b ~ x | g", {}, "Absorbed effects are not"),
        ("a + b ~ x", {"groups": "g"}, "Random or spatial effects are not"),
        ("a + b ~ x", {"var_weights": "e"}, "var_weights= is not available"),
        ("a + b ~ x", {"exposure": {"a": "e"}}, "nothing for 'b'"),
        ("a + b ~ x", {"family": "nb1"}, "family must be"),
        ("a + b ~ a.isna()", {}, "outcome 'a'.*collinear"),
    ],
)
def test_bad_input_is_named(data, formula, options, words):
    with pytest.raises(ValueError, match=words):
        mvlgnb(formula, data, **options)


def test_a_method_that_cannot_serve_names_one_that_can(data):
    with pytest.raises(ValueError, match="'HC3' is not available"):
        mvlgnb("a + b ~ x", data).fit("mle", cov_type="HC3")
    model = MultivariateLGNB(np.random.default_rng(0).poisson(3, (2000, 25)), np.ones((2000, 1)))
    for method in ("mle", "vb"):
        with pytest.raises(ValueError, match="method='gibbs'"):
            model.fit(method)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(fitted, data, remove_data):
    fitted.save(file := io.BytesIO(), remove_data)
    for again in (lgnb_sm.load(file), pickle.loads(pickle.dumps(fitted))):
        assert str(again.summary()) == str(fitted.summary())
        assert again.predict(data[:40], given=True).equals(fitted.predict(data[:40], given=True))
    content = archive.read(file)
    content["fit"]["params"] = content["fit"]["params"][1:]
    archive.write(file := io.BytesIO(), content)
    with pytest.raises(ValueError, match="wrong in the estimates"):
        lgnb_sm.load(file)


def test_plots_show_the_estimates(fitted):
    assert_allclose(fitted.plot_correlation().axes[0].images[0].get_array(), fitted.correlation)
    dots = fitted.plot_ordination(color="x").axes[0].collections[0]
    assert_allclose(dots.get_offsets(), fitted.scores)
    pyplot.close("all")


def test_residuals_and_limits_are_labelled_by_outcome(fitted, data):
    means = fitted.predict()
    kappa = np.exp(fitted.sigma2) * (1 + fitted.alpha) - 1
    raw = data[["a", "b"]].dropna(how="all") - means
    assert_allclose(fitted.resid_response, raw)
    assert_allclose(fitted.resid_pearson, raw / np.sqrt(means + kappa * means**2))
    assert_allclose(np.sign(fitted.resid_deviance), np.sign(raw))
    limits = fitted.conf_int(cols=[1])
    assert list(limits.index) == [fitted.params.index[1]]
    assert_allclose(
        limits.iloc[0], stats.norm.interval(0.95, fitted.params.iloc[1], fitted.bse.iloc[1])
    )


def test_removing_the_data_leaves_a_copy_whole(fitted, data):
    bare = copy.copy(fitted)
    bare.remove_data()
    assert str(bare.summary()) == str(fitted.summary())
    assert_allclose(bare.predict(data), fitted.predict(data))
    with pytest.raises(ValueError, match="remove_data"):
        bare.resid_pearson  # noqa: B018
    assert fitted.resid_pearson.shape == (fitted.nobs, 2)
