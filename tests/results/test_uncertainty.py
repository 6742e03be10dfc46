"""Averages and margins against closed forms, single rows and differences of ``predict``."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import lgnb_sm.formula.api as smf
from lgnb_sm.results import uncertainty

Z = stats.norm.isf(0.025)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 360
    g, x = np.arange(n) % 18, rng.normal(size=n)
    u = rng.normal(scale=0.5, size=(18, 2))
    y = rng.poisson(np.exp(1 + u[g, 0] + (0.3 + u[g, 1]) * x))
    f = rng.choice(["a", "b"], n)
    return pd.DataFrame({"y": y, "x": x, "g": g, "f": f, "w": rng.uniform(1, 9, n)})


@pytest.fixture(scope="module")
def sloped(data):
    return smf.poisson("y ~ x + (1 + x | g)", data).fit()


@pytest.fixture(scope="module")
def series():
    rng, u = np.random.default_rng(1), np.zeros(120)
    for t in range(1, 120):
        u[t] = 0.8 * u[t - 1] + 0.12 * rng.normal()
    frame = pd.DataFrame({"y": rng.poisson(np.exp(7 + u)), "t": np.arange(120)})
    return smf.poisson("y ~ ar1(t)", frame).fit()


@pytest.mark.parametrize("which", ["mean", "prob_zero", "linear", "var"])
@pytest.mark.parametrize(
    ("level", "effects"), [(3, None), (99, None), (3, "marginal"), (3, "zero")]
)
def test_copies_of_a_row_average_to_that_row(sloped, which, level, effects):
    new = pd.DataFrame({"x": [0.7] * 5, "g": level})
    one = sloped.get_prediction(new[:1], which=which, effects=effects)
    average = sloped.get_prediction(new, which=which, effects=effects, average=True)
    assert_allclose(average.summary_frame(), one.summary_frame(obs=False), rtol=1e-4)


def test_a_population_mean_has_the_error_of_its_closed_form(data):
    res = smf.poisson("y ~ x + (1 | g)", data).fit()
    (a, b, sd), x = res.params, data.x.to_numpy()
    means = np.exp(a + b * x + sd**2 / 2)
    mean = means.mean()
    gradient = np.array([mean, (means * x).mean(), mean * sd])
    se = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    found = res.get_prediction(effects="marginal", average=True).summary_frame()
    assert_allclose(found, [[mean, se, *(mean * np.exp(np.r_[-Z, Z] * se / mean))]], rtol=1e-4)


def test_one_forecast_averages_to_itself(series):
    new = pd.DataFrame({"t": [123]})
    one = series.get_prediction(new).summary_frame(obs=False)
    assert_allclose(series.get_prediction(new, average=True).summary_frame(), one, rtol=1e-3)


def test_forecasts_are_correlated_as_their_process_is(series):
    (_, sd, rho), h = series.params, np.arange(1, 11)
    new = pd.DataFrame({"t": 119 + h})
    found = series.get_prediction(new, which="linear", average=True)
    left = sd**2 * (rho ** np.abs(h - h[:, None]) - rho ** (h + h[:, None]))
    of_fit = np.square(found._estimate.deviations).sum()
    # A variance from 2,000 paths has the relative error sqrt(2 / 2000).
    assert found.se[0] ** 2 - of_fit == pytest.approx(left.mean(), rel=4 * np.sqrt(2 / 2000))


def test_groups_have_the_covariance_of_their_means(data):
    res = smf.poisson("y ~ 0 + f", data).fit(cov_type="cluster", cov_kwds={"groups": data.g})
    codes = pd.factorize(data.f, sort=True)[0]
    weights = uncertainty.within(1 / np.bincount(codes)[codes], codes)
    found = uncertainty.predicted(res._results, [(res.model.rows, weights)], "mean")
    means = data.groupby("f").y.mean().to_numpy()
    assert_allclose(found.value, means, rtol=1e-6)
    assert_allclose(found.cov, np.outer(means, means) * res.cov_params(), rtol=1e-5)


def test_a_probability_has_the_error_of_the_dispersion_too(data):
    res = smf.negativebinomial("y ~ 1", data).fit()

    def zeros(p):
        return (1 + p[1] * np.exp(p[0])) ** (-1 / p[1])

    p = res.params.to_numpy()
    gradient = np.array([zeros(p + h) - zeros(p - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    se = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    assert_allclose(res.get_prediction(which="prob-zero", average=True).se, se, rtol=1e-5)


@pytest.mark.parametrize(
    "terms", ["x + (1 + x | g)", "x + (1 + x || g)", "(0 + x | g)", "x * f + (x + f || g)"]
)
def test_margins_take_in_random_slopes(data, terms):
    res = smf.poisson(f"y ~ {terms}", data).fit()
    up, down = (res.predict(data.assign(x=data.x + h)) for h in (1e-5, -1e-5))
    found = res.get_margeff().summary_frame()["dy/dx"]
    assert found["x"] == pytest.approx((up - down).mean() / 2e-5, rel=1e-5)
    if "f" in terms:
        change = res.predict(data.assign(f="b")) - res.predict(data.assign(f="a"))
        assert found["f[T.b]"] == pytest.approx(change.mean())


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize(("term", "unit"), [("np.log(w)", 1), ("np.log10(3 * w)", np.log(10))])
def test_the_elasticity_of_a_logged_variable_is_its_coefficient(data, at, term, unit):
    res = smf.poisson(f"y ~ x + {term}", data).fit()
    found = res.get_margeff(at, "eyex").summary_frame().loc["w"]
    assert_allclose(found.iloc[:2], np.r_[res.params[term], res.bse[term]] / unit, rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_lists_give_the_margins_at_each_combination(data, at):
    res = smf.poisson("y ~ x * f + w", data).fit()
    table = res.get_margeff(at, atexog={"w": [4, 6], "f": ["a", "b"]}).summary_frame()
    for w, f in [(4, "b"), (6, "a")]:
        alone = res.get_margeff(at, atexog={"w": w, "f": f}).summary_frame()
        pd.testing.assert_frame_equal(table.loc[w].loc[f], alone)
    for bad in ([], [1, np.nan], "high", [[1, 2]]):
        with pytest.raises(ValueError, match=r"atexog needs .* for 'w'"):
            res.get_margeff(at, atexog={"w": bad})


def test_atexog_takes_a_variable_but_not_one_of_its_columns(data):
    res = smf.poisson("y ~ x + I(x**2) + np.log(w) + f", data).fit()
    found = res.get_margeff(atexog={"w": 4, "f": "b"}).summary_frame()
    means = res.predict(data.assign(w=4, f="b"))
    assert found.loc["w", "dy/dx"] == pytest.approx(means.mean() * res.params["np.log(w)"] / 4)
    with pytest.raises(ValueError, match=r"Give values for \['x'\]"):
        res.get_margeff(atexog={"I(x ** 2)": 1})


def test_a_population_variance_has_the_error_of_its_closed_form(data):
    res = smf.poisson("y ~ 1 + (1 | g)", data).fit()

    def variance(p):
        mean = np.exp(p[0] + p[1] ** 2 / 2)
        return mean + mean**2 * np.expm1(p[1] ** 2)

    p = res.params.to_numpy()
    gradient = np.array([variance(p + h) - variance(p - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    se = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    assert_allclose(res.get_prediction(data[:1], which="var", effects="marginal").se, se, rtol=1e-4)


def test_a_margin_that_absorbed_effects_leave_unidentified_is_nan(data):
    d = data.assign(t=np.arange(len(data)) // 90, treated=data.g % 2)
    with pytest.warns(UserWarning, match="redundant"):
        res = smf.poisson("y ~ x + C(t):treated | g + t", d).fit()
    with pytest.warns(UserWarning, match="unidentified"):
        found = res.get_margeff().summary_frame()
    assert found.loc["x", "dy/dx"] == pytest.approx(res.params["x"] * d.y.mean())
    assert found.loc["x"].notna().all() and found.drop("x").isna().all(axis=None)


def test_numpy_integers_and_axes_pass(sloped):
    assert_allclose(sloped.simulate(np.int64(2), seed=1), sloped.simulate(2, seed=1))
    axes = Figure().subplots(1, 2)
    assert sloped.plot_residuals(ax=axes) is axes[0].figure
    assert all(ax.has_data() for ax in axes)
