"""ar1() and gp(), against glmmTMB and against dense covariance matrices."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist
from support import dataset, mcse, reference

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.effects.fields import KERNELS, ExactField, NeighbourField
from lgnb_sm.effects.neighbours import coarse_to_fine, nearest_before
from lgnb_sm.effects.series import AR1
from lgnb_sm.priors import Normal, Priors

COAL, MITES = "disasters ~ 1 + ar1(year)", "ONOV ~ density + gp(east, north)"


@pytest.fixture(scope="module")
def coal():
    return smf.poisson(COAL, dataset("coal")).fit()


@pytest.fixture(scope="module")
def mites():
    return smf.negativebinomial(MITES, dataset("soil_mites")).fit()


@pytest.fixture(scope="module")
def panel():
    rng, t = np.random.default_rng(0), np.tile(np.arange(30), 2)
    data = pd.DataFrame({"t": t, "g": np.repeat(["b", "a"], 30), "x": rng.random(60)})
    data["y"] = rng.poisson(np.exp(1.5 + np.sin(np.arange(60) / 3)))
    return data.drop([4, 5, 17, 40])


def matern(nu):
    def correlation(d):
        s = np.sqrt(2 * nu) * np.maximum(d, 1e-30)
        return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)

    return correlation


CORRELATIONS = {
    "exponential": matern(0.5),
    "matern32": matern(1.5),
    "matern52": matern(2.5),
    "gaussian": lambda d: np.exp(-(d**2)),
}


def dense_precision(effect, theta):
    entries, log_det = effect.precision(theta)
    matrix, (i, j) = np.diag(entries[: effect.size]), effect.links
    matrix[i, j] = matrix[j, i] = entries[effect.size :]
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
    return matrix


def assert_is_the_process(effect, theta, new, correlation, draws=0):
    """``correlation`` is that of the known places and then the ``new`` ones."""
    n, rng = effect.size, np.random.default_rng(1)
    assert_allclose(np.linalg.inv(dense_precision(effect, theta)), correlation[:n, :n], atol=1e-6)
    slopes = np.linalg.solve(correlation[:n, :n], correlation[:n, n:]).T
    left = correlation[n:, n:] - slopes @ correlation[:n, n:]
    values, found = (
        np.linalg.cholesky(correlation[:n, :n]) @ rng.normal(size=n),
        effect.forecast(theta, new),
    )
    assert_allclose((values[found.neighbours] * found.weights).sum(1), slopes @ values, atol=1e-5)
    assert_allclose(found.variance, np.diag(left), atol=1e-6)
    if draws:
        drawn = np.hstack(
            [effect.draw_unseen(rng, theta, values[:, None], new) for _ in range(draws)]
        )
        z = np.linalg.solve(theta[0] * np.linalg.cholesky(left), drawn - (slopes @ values)[:, None])
        assert np.abs(z.mean(axis=1)).max() < 4 / np.sqrt(draws)
        assert np.abs(np.cov(z) - np.eye(len(new))).max() < 4 * np.sqrt(2 / draws)


def check_series(seed, shape, stride, draws=0):
    rng = np.random.default_rng(seed)
    every = np.column_stack(np.divmod(rng.permutation(45)[:30], 15)) * [1, stride]
    known, new = np.unique(every[:24], axis=0), np.vstack([every[24:], [[-1, 3], [-1, 4]]])
    effect, theta, (series, t) = AR1(known), np.array([0.7, shape]), np.vstack([known, new]).T
    correlation = effect.report(theta)[1] ** np.abs(t - t[:, None]) * (series == series[:, None])
    assert_is_the_process(effect, theta, new, correlation, draws)


@given(st.integers(0, 999), st.floats(-2.5, 2.5), st.integers(1, 3))
def test_a_series_has_the_stated_covariance(seed, shape, stride):
    check_series(seed, shape, stride)


def test_new_times_are_drawn_jointly():
    check_series(0, 1.2, 1, draws=800)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_field_has_the_stated_covariance(kernel, dimensions):
    """With every earlier place as a neighbour, the approximation is exact."""
    points, theta = 50 * np.random.default_rng(2).random((20, dimensions)), np.array([0.7, -1.5])
    known, new, jitter = points[:15], points[15:], KERNELS[kernel].jitter
    effects = [ExactField(known, kernel), NeighbourField(known, kernel, neighbours=14)]
    if (kernel, dimensions) == ("exponential", 1):
        effects.append(NeighbourField(known, kernel, neighbours=1))
    for effect in effects:
        own = CORRELATIONS[kernel](cdist(points, points) / effect.report(theta)[1])
        draws = 400 * ((kernel, dimensions) == ("matern32", 2))
        correlation = (1 - jitter) * own + jitter * np.eye(20)
        assert_is_the_process(effect, theta, new, correlation, draws)


@given(st.integers(0, 999), st.integers(1, 12))
@settings(max_examples=8)
def test_the_order_and_the_neighbours_by_brute_force(seed, count):
    points = np.random.default_rng(seed).normal(size=(70, 2)) ** 3
    points = points[coarse_to_fine(points)]
    distances, near = cdist(points, points), nearest_before(points, count)
    for j in range(1, 70):
        assert distances[j:, :j].min(axis=1).argmax() == 0
        assert near[j][near[j] >= 0].tolist() == np.argsort(distances[j, :j])[:count].tolist()


@pytest.mark.parametrize("name", ["coal_poisson_ar1", "mites_nb2_gp"])
def test_against_glmmtmb(name, request):
    res, known = request.getfixturevalue(name.split("_")[0]), reference("mixed")[name]
    p, term = len(known["coef"]), "ar1(year)" if "cor" in known else "gp(east, north)"
    assert res.converged and res.llf == pytest.approx(known["llf"], abs=1e-4)
    assert_allclose(res.params[:p], known["coef"], rtol=1e-4)
    assert_allclose(res.bse[:p], known["se"], rtol=0.005)
    shape = (
        (f"rho({term})", known["cor"]["all"])
        if "cor" in known
        else (f"range({term})", known["range"])
    )
    assert_allclose(res.params[[f"sd({term})", shape[0]]], [*known["sd"]["all"], shape[1]], 1e-3)


def laplace(y, eta, z, covariance):
    """The Poisson's marginal log-likelihood, in dense algebra."""
    u, precision = np.zeros(z.shape[1]), np.linalg.inv(covariance)
    for _ in range(50):
        mean = np.exp(eta + z @ u)
        curvature = (z.T * mean) @ z + precision
        u += np.linalg.solve(curvature, z.T @ (y - mean) - precision @ u).clip(-1, 1)
    value = stats.poisson.logpmf(y, mean).sum() - u @ precision @ u / 2
    return value - np.linalg.slogdet(covariance @ curvature)[1] / 2


def test_shuffled_rows_that_share_times_in_several_series(panel):
    data = pd.concat([panel, panel[:20].assign(y=panel.y[:20] + 1)]).sample(frac=1, random_state=0)
    res = smf.poisson("y ~ ar1(t | g)", data).fit()
    (level, sd, rho), cells = res.params, data.groupby(["g", "t"])
    g, t = cells.size().reset_index()[["g", "t"]].to_numpy().T
    covariance = sd**2 * rho ** np.abs(t - t[:, None]).astype(int) * (g == g[:, None])
    z = np.eye(t.size)[cells.ngroup()]
    assert res.llf == pytest.approx(laplace(data.y.to_numpy(), level, z, covariance), abs=1e-6)
    assert_allclose(res.predict(data), res.fittedvalues)
    unseen = res.predict(pd.DataFrame({"g": ["c"], "t": [3]}))
    assert unseen[0] == pytest.approx(np.exp(level + sd**2 / 2))


def test_a_gp_in_time_is_an_ar1(coal):
    res = smf.poisson("disasters ~ gp(year)", dataset("coal")).fit()
    assert res.llf == pytest.approx(coal.llf, abs=1e-4)
    assert np.exp(-1 / res.params.iloc[-1]) == pytest.approx(coal.params.iloc[-1], abs=1e-4)
    new = pd.DataFrame({"year": [1800, 1900, 1970]})
    assert_allclose(res.get_prediction(new).conf_int(), coal.get_prediction(new).conf_int(), 2e-3)


def test_the_approximation_is_near_the_exact_fit(mites):
    res = smf.negativebinomial(MITES[:-1] + ", neighbours=20)", dataset("soil_mites")).fit()
    assert res.llf == pytest.approx(mites.llf, abs=0.1) and "Vecchia" in " ".join(res.notes)
    assert (np.abs(res.params - mites.params) < 0.05 * mites.bse).all()
    new = pd.DataFrame({"east": [1.1, 3], "north": 4.4, "density": 40})
    assert_allclose(res.get_prediction(new).conf_int(), mites.get_prediction(new).conf_int(), 0.05)


STEPS = {
    "1 day": lambda t: pd.date_range("2021-03-15", periods=40, tz="Europe/Paris")[t],
    "1 hour": lambda t: pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz="Europe/Paris")[
        t
    ],
    "1 week": lambda t: pd.date_range("2020-01-05", periods=40, freq="W")[t].date,
    "1 month": lambda t: pd.date_range("2020-01-31", periods=40, freq="ME")[t],
    "3 months": lambda t: pd.date_range("2020-01-01", periods=40, freq="QS")[t],
    "1 year": lambda t: pd.date_range("1950-07-01", periods=40, freq="YS-JUL")[t],
    "15 minutes": lambda t: pd.to_timedelta(15 * t, "min"),
    "periods": lambda t: pd.period_range("2020-01", periods=40, freq="M")[t],
    "floats": lambda t: t - 7.0,
    "nullable": lambda t: pd.array(t, "Int64"),
    "categories": lambda t: pd.Categorical(t),
}


@pytest.fixture(scope="module")
def by_number(panel):
    return smf.poisson("y ~ ar1(t | g)", panel).fit()


@pytest.mark.parametrize("step", STEPS)
def test_regular_dates_are_steps(step, panel, by_number):
    new = pd.DataFrame({"t": [4, 10, 35], "g": "b"})
    data, dated = (rows.assign(t=STEPS[step](rows.t.to_numpy())) for rows in (panel, new))
    res = smf.poisson("y ~ ar1(t | g)", data).fit()
    assert_allclose(res.params, by_number.params, 1e-6)
    assert_allclose(res.predict(dated), by_number.predict(new), 1e-6)
    assert step.isalpha() or f"a step is {step}," in res.notes[0]


def test_units_change_neither_the_fit_nor_the_prior(mites, panel, by_number):
    data = dataset("soil_mites")
    moved = data.assign(east=5e6 + 1000 * data.north, north=-1000 * data.east)
    res = smf.negativebinomial(MITES, moved).fit()
    assert_allclose(res.params, mites.params * [1, 1, 1, 1, 1000], 1e-4)
    theta = np.array([[0.5, -2], [1, 0.3]])
    ours, theirs = res.model.gaussian[0], mites.model.gaussian[0]
    assert_allclose(ours.log_prior(theta), theirs.log_prior(theta), 1e-6)
    seconds = smf.poisson("y ~ ar1(t | g)", panel.assign(t=86_400 * panel.t)).fit()
    assert seconds.params.iloc[-1] ** 86_400 == pytest.approx(by_number.params.iloc[-1], abs=1e-3)


def test_kriging_intervals_widen_to_the_prior(mites):
    """Far away, the log-mean has the variance of the coefficients and of the whole process."""
    new = pd.DataFrame({"east": [2.4, 3, 5, 500], "north": 5.3, "density": 40})
    found, (x, sd) = mites.get_prediction(new), (np.array([1, 40]), mites.params.iloc[3])
    logs, centre = np.log(found.conf_int()), x @ mites.params[:2]
    se = np.sqrt(x @ mites.cov_params().iloc[:2, :2] @ x + sd**2)
    assert_allclose(logs[-1], stats.norm.interval(0.95, centre, se), 1e-5)
    assert found.predicted[-1] == pytest.approx(np.exp(centre + sd**2 / 2))
    assert (np.diff(np.diff(logs).ravel()) > 0).all() and (np.diff(found.se) > 0).all()
    rng, r = np.random.default_rng(0), mites.r
    counts = rng.negative_binomial(r, r / (r + rng.lognormal(centre, se, 200_000)))
    high, error = found.conf_int(obs=True)[-1, 1], 4 * np.sqrt(0.025 / counts.size)
    assert (counts > high).mean() - error < 0.025 < (counts >= high).mean() + error


def test_forecast_intervals_cover():
    rng, t, hits = np.random.default_rng(3), np.arange(130), []
    root = np.linalg.cholesky(0.5 * 0.7 ** np.abs(t - t[:, None]))
    for _ in range(25):
        mean = np.exp(1.5 + root @ rng.normal(size=130))
        data = pd.DataFrame({"t": t, "y": rng.poisson(mean)})
        low, high = (
            smf.poisson("y ~ ar1(t)", data[:100]).fit().get_prediction(data[100:]).conf_int().T
        )
        hits.append(np.mean((low < mean[100:]) & (mean[100:] < high)))
    assert abs(np.mean(hits) - 0.95) < 3 * stats.sem(hits)


def test_simulated_forecasts_move_together(coal):
    new = pd.DataFrame({"year": [3001, 3000, 5000]})
    (level, sd, rho), y = coal.params, coal.simulate(new, 3000, seed=0).to_numpy()
    mean = np.exp(level + sd**2 / 2)
    for products, correlation in ((y[0] * y[1], rho), (y[0] * y[2], 0)):
        assert abs(products.mean() - mean**2 * np.exp(correlation * sd**2)) < 4 * stats.sem(
            products
        )


@pytest.mark.parametrize("term", ["ar1(t)", "gp(t, x, kernel='matern32')"])
def test_a_small_posterior_against_weighted_draws_from_the_prior(term):
    data = pd.DataFrame({"t": [0, 1, 2, 4, 6], "x": [0, 1, 0, 2, 0], "y": [0, 1, 4, 5, 0]})
    rng, size, points = np.random.default_rng(4), 60_000, data[["t", "x"]].to_numpy()
    if term == "ar1(t)":
        shape = rng.uniform(-1, 1, (size, 1, 1))
        correlation = shape ** cdist(points[:, :1], points[:, :1]).astype(int)
    else:
        extent = 2 * np.linalg.norm(points - points.mean(axis=0), axis=1).max()
        shape = extent * rng.lognormal(np.log(0.1) / 2, np.log(10) / 4, (size, 1, 1))
        s = np.sqrt(3) * cdist(points, points) / shape
        correlation = (1 + s) * np.exp(-s)
    level, sd = rng.normal(0.5, 0.5, size), np.abs(rng.standard_t(4, size))
    u = sd[:, None] * (np.linalg.cholesky(correlation) @ rng.normal(size=(size, 5, 1)))[..., 0]
    eta = level[:, None] + u
    weights = special.softmax((data.y.to_numpy() * eta - np.exp(eta)).sum(axis=1))
    model = smf.poisson(f"y ~ {term}", data, priors=Priors(coef=Normal(0.5, 0.5)))
    res = model.fit("mh", seed=1, progress=False)
    for name, values in zip(res.params.index, (level, sd, shape.ravel()), strict=True):
        error = np.hypot(
            np.linalg.norm(weights * (values - weights @ values)), mcse(res, res.draws[name])
        )
        assert abs(res.params[name] - weights @ values) < 4 * error
    # Far away the process is back at its prior, given the parameters.
    far = pd.DataFrame({"t": [10**7], "x": 0})
    low, high = res.get_prediction(far, which="linear").conf_int(0.2)[0]
    inside = np.diff(stats.norm.cdf([[low], [high]], *res.draws.to_numpy().T[:2]), axis=0).mean()
    assert inside == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 1000))


def test_a_process_in_the_zero_part_of_a_hurdle(panel):
    data = panel.assign(y=panel.y * (panel.t % 15 < 9))
    both = smf.hurdle("y ~ gp(t)", data, hurdle="~ ar1(t | g)").fit()
    positive = smf.zero_truncated("y ~ gp(t)", data[data.y > 0]).fit()
    assert "hurdle_rho(ar1(t))" in both.params
    assert_allclose(both.params[positive.params.index], positive.params, 2e-3)


def test_saved_fits_forecast_alike(panel):
    data = panel.assign(t=STEPS["1 month"](panel.t.to_numpy()))
    new = pd.DataFrame({"t": STEPS["1 month"]([3, 36]), "g": ["a", "z"], "x": [0.5, 2]})
    res = smf.poisson("y ~ ar1(t | g) + gp(t, x, neighbours=4)", data).fit()
    res.save(file := io.BytesIO(), remove_data=True)
    for other in (lgnb_sm.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert_allclose(*(fit.get_prediction(new).summary_frame() for fit in (other, res)))
        assert other.notes == res.notes


def test_the_users_own_function_wins(panel):
    def gp(x):
        return x * x

    data = panel.assign(cluster=(panel.t % 7).where(panel.t > 0))
    res = smf.poisson("y ~ gp(x)", data).fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    assert_allclose(res.params, smf.poisson("y ~ I(x * x)", data.dropna()).fit().params)


def test_two_series_in_one_time_are_told_apart(panel):
    names = smf.poisson("y ~ ar1(t) + ar1(t | g)", panel).param_names
    assert names[1:] == ["sd(ar1(t))", "rho(ar1(t))", "sd(ar1(t | g))", "rho(ar1(t | g))"]


def test_a_degenerate_shape_is_noted(panel):
    zigzag = panel.assign(y=np.where(panel.t % 2, 2, 12))
    assert "only alternates" in smf.poisson("y ~ ar1(t)", zigzag).fit().notes[-1]
    assert "independent noise" in smf.poisson("y ~ gp(t)", zigzag).fit().notes[-1]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ar1(x)", r"'x' are not all whole.*gp\(x\)"),
        ("ar1(moment)", r"'moment' are irregular.*gp\(moment\)"),
        ("ar1(g)", "'g' must hold numbers or dates"),
        ("ar1(t | x)", "no series has two times"),
        ("ar1(t, g)", "malformed"),
        ("x:ar1(t)", "a term of its own"),
        ("gp(np.log(x))", "compute any transformation"),
        ("gp(x, t, y, moment)", "one to three"),
        ("gp(x, kernel='rbf')", "kernel must be one of"),
        ("gp(x, neighbours=0)", "whole number"),
        ("gp(x, scale=2)", "scale= is not an option"),
        ("gp(one)", "at least 3 distinct values of 'one'"),
        ("gp(far)", "'far' has infinite"),
        ("gp(absent)", "no column 'absent'"),
    ],
)
def test_bad_terms(term, message, panel):
    moment = pd.Timestamp("2020") + pd.to_timedelta(panel.x, "D").dt.round("s")
    with pytest.raises(ValueError, match=message):
        smf.poisson(f"y ~ {term}", panel.assign(moment=moment, one=1, far=np.inf))


def test_bad_new_times(coal):
    with pytest.raises(ValueError, match=r"1900.5.*gp\(year\)"):
        coal.predict({"year": [1900.5]})
    with pytest.raises(ValueError, match="held numbers in the fit"):
        coal.predict({"year": pd.to_datetime(["1900-01-01"])})
    assert coal.predict({"year": [np.nan, 1970]}).isna().tolist() == [True, False]


def test_plots_show_the_predictions(coal, mites, by_number):
    years = pd.DataFrame({"year": range(1950, 1980)})
    line = coal.plot_intensity(years).axes[0].lines[-1]
    assert_allclose(line.get_ydata(), coal.predict(years))
    mesh = mites.plot_intensity().axes[0].collections[0]
    east, north = mesh.get_coordinates()[7:9, 3:5].mean(axis=(0, 1))
    at = {"east": [east], "north": [north], "density": [dataset("soil_mites").density.mean()]}
    assert mesh.get_array()[7, 3] == pytest.approx(mites.predict(at)[0])
    assert [ax.get_title() for ax in by_number.plot_intensity().axes] == ["g = a", "g = b"]
    with pytest.raises(ValueError, match=r"one of 'ar1\(year\)'"):
        coal.plot_intensity(term="gp(year)")
    pyplot.close("all")
