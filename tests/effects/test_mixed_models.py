"""Random effects in a formula, against glmmTMB, lme4 and brute-force integration."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime
from support import dataset, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import elimination
from lgnb_sm.inference.optimize.marginal import Marginal

KNOWN = reference("mixed")
FILES = {"bids": "takeover_bids", "mites": "soil_mites"}
CALLS = [
    name
    for name, entry in KNOWN.items()
    if entry["call"].endswith(")") and not {"coal", "mites"} & set(name.split("_"))
]


def model_of(name):
    first = name.split("_")[0]
    return eval(
        KNOWN[name]["call"][:-1] + ", data=data)",
        {**vars(smf), "data": dataset(FILES.get(first, first))},
    )


def in_r_order(values, known):
    """patsy puts factors first."""

    def bare(name):
        return "".join(
            filter(str.isalnum, name.replace("[T.", "").replace("factor(", "").replace("C(", ""))
        )

    return values.rename(bare)[list(map(bare, known["terms"]))]


def assert_matches(res, known):
    assert res.converged and res.llf == pytest.approx(known["llf"], abs=0.002)
    assert (
        np.abs(in_r_order(res.params, known) - known["coef"]) < 0.01 * np.array(known["se"])
    ).all()
    assert_allclose(in_r_order(res.bse, known), known["se"], rtol=0.005)


def grouped(seed, groups=12, rows=8, slope=0.3):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, u = rng.normal(size=g.size), rng.normal(size=(2, groups))
    mean = np.exp(1 + 0.6 * u[0, g] + (0.3 + slope * u[1, g]) * x)
    y = rng.negative_binomial(4, 4 / (4 + mean))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": rng.integers(5, size=g.size)})


@pytest.fixture(scope="module")
def slopes():
    return model_of("epilepsy_poisson_slope").fit()


@pytest.mark.core
@pytest.mark.parametrize("name", CALLS)
def test_glmmtmb(name):
    model, known = model_of(name), KNOWN[name]
    res = model.fit("mle", quadrature=1 if model.effects else None)
    assert_matches(res, known)
    sds = res.params[res.params.index.str.startswith("sd(")]
    assert_allclose(
        sorted(sds), sorted(sd for own in known.get("sd", {}).values() for sd in own), atol=1e-3
    )
    assert_allclose(res.params.filter(like="cor("), list(known.get("cor", {}).values()), atol=2e-3)
    logs = [
        *res.params.filter(like="disp_"),
        *np.log(res.params.filter(["alpha"])),
        *-np.log(res.params.filter(["nu"])),
    ]
    assert_allclose(logs, known.get("log_dispersion", []), atol=2e-3)
    assert "nan" not in str(res.summary()) and res.aic == pytest.approx(
        -2 * res.llf + 2 * res.params.size
    )


def test_a_lone_intercept_gets_quadrature_by_default():
    assert_matches(model_of("epilepsy_poisson").fit(), KNOWN["epilepsy_poisson_quadrature"])


@pytest.mark.core
def test_groups_by_laplace(epilepsy):
    model = smf.negativebinomial("y ~ lbase + trt + V4", epilepsy, groups="subject")
    res = model.fit("mle", quadrature=1)
    assert_matches(res, KNOWN["epilepsy_nb2"])
    assert res.params["tau"] ** -0.5 == pytest.approx(
        KNOWN["epilepsy_nb2"]["sd"]["subject"][0], 1e-3
    )
    assert model.methods[0] == "gibbs"


@pytest.mark.parametrize("kind", [lgnb_sm.CAR, lgnb_sm.SAR])
def test_a_map_by_laplace_against_dense_algebra(kind):
    data, w = grouped(1, 16, 3), np.eye(16, k=1) + np.eye(16, k=-1)
    res = smf.poisson("y ~ x", data, spatial=kind(w, "g")).fit("mle")
    z, lag = np.eye(16)[data.g], w / w.sum(axis=1)[:, None]

    def laplace(params):
        a, b, tau, rho = params
        root = np.eye(16) - rho * lag
        q, u = (
            tau * (np.diag(w.sum(axis=1)) @ root if kind is lgnb_sm.CAR else root.T @ root),
            np.zeros(16),
        )
        for _ in range(40):
            mean = np.exp(a + b * data.x + z @ u).to_numpy()
            u += 0.7 * np.linalg.solve(h := (z.T * mean) @ z + q, z.T @ (data.y - mean) - q @ u)
        return (
            stats.poisson.logpmf(data.y, mean).sum()
            - (u @ q @ u + np.linalg.slogdet(h)[1] - np.linalg.slogdet(q)[1]) / 2
        )

    assert res.converged and res.llf == pytest.approx(laplace(res.params), abs=1e-6)
    assert_allclose(
        approx_fprime(res.params.to_numpy(), laplace, centered=True) * res.bse, 0, atol=3e-3
    )


def test_lgnb_against_brute_force():
    data = grouped(3, 10, 6, slope=0)
    data["y"] = np.random.default_rng(0).poisson(
        data.y * np.random.default_rng(1).lognormal(0, 0.6, 60) + 0.5
    )
    res, grid = smf.lgnb("y ~ x + (1 | g)", data).fit("mle"), np.linspace(-6, 6, 61)
    weights = special.softmax(-(grid**2) / 2)

    def loglike(params):
        a, b, sigma2, alpha, sd = np.abs(params) * np.append(np.sign(params[:2]), [1, 1, 1])
        mean = np.exp(
            (a + b * data.x.to_numpy())[:, None, None]
            + sd * grid[:, None]
            + sigma2**0.5 * grid
            - sigma2 / 2
        )
        r = 1 / max(alpha, 1e-7)
        rows = stats.nbinom.pmf(data.y.to_numpy()[:, None, None], r, r / (r + mean)) @ weights
        return np.log(rows.reshape(10, 6, -1).prod(axis=1) @ weights).sum()

    assert res.converged and res.llf == pytest.approx(loglike(res.params.to_numpy()), abs=2e-3)
    better = optimize.minimize(lambda p: -loglike(p), res.params + 0.02, options={"maxiter": 6})
    assert -better.fun < res.llf + 3e-3


MODELS = [
    ("negativebinomial", "y ~ x + (1 + x | g) + (1 | h)", {}, 1),
    ("negativebinomial", "y ~ x + (1 | g)", {"dispersion": "~ x"}, 4),
    ("zero_inflated", "y ~ x + (x || g) | (1 | h)", {"family": "nb1"}, 1),
    ("hurdle", "y ~ x | (1 | g)", {"family": "inverse_gaussian_poisson"}, 3),
    ("compoisson", "y ~ x + (1 | g/h)", {}, 1),
]


@pytest.mark.usefixtures("quiet_numpy")
@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(MODELS))
def test_the_gradient_is_that_of_the_value(seed, case):
    kind, formula, options, nodes = case
    likelihood = getattr(smf, kind)(formula, grouped(seed), **options).likelihood
    marginal = Marginal(likelihood, nodes)
    x = np.random.default_rng(seed).uniform(
        0.2, 0.6, likelihood.k_params + likelihood.system.k_params
    )
    expected = approx_fprime(x, lambda x: marginal(x).value, 1e-4, centered=True)
    assert_allclose(marginal(x).gradient, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.core
def test_units_origins_and_labels_do_not_matter(slopes, epilepsy):
    data = epilepsy.assign(
        period=2000 + epilepsy.period,
        subject=[(s, "a") if s % 2 else str(s) for s in epilepsy.subject],
    )
    res = smf.poisson(
        "y ~ lbase + trt + period + (period | subject)", data.sample(frac=1, random_state=0)
    ).fit()
    assert res.converged and res.llf == pytest.approx(slopes.llf, abs=1e-5)
    assert_allclose(res.predict(data), slopes.fittedvalues, rtol=1e-3)
    assert res.bse["period"] == pytest.approx(slopes.bse["period"], 1e-3)


def test_weights_are_repeated_rows_and_a_missing_label_drops_its_row():
    data = grouped(0).assign(w=lambda d: 1 + d.index % 3)
    data["g"] = data.g.mask(data.index == 5)
    weighted = smf.negativebinomial("y ~ x + (x | g)", data, freq_weights="w").fit()
    repeated = smf.negativebinomial(
        "y ~ x + (x | g)", data.loc[data.index.repeat(data.w)].dropna()
    ).fit()
    assert_allclose(
        [*weighted.params, *weighted.bse, weighted.bic],
        [*repeated.params, *repeated.bse, repeated.bic],
        rtol=2e-3,
    )


@pytest.mark.core
def test_prediction_for_known_and_new_levels(slopes):
    new = pd.DataFrame({"lbase": 0.5, "trt": "placebo", "period": 3, "subject": [7, 999]})
    b, effects = slopes.params, slopes.random_effects["mean"]
    eta = b["Intercept"] + 0.5 * b["lbase"] + 3 * b["period"]
    s, t, cor = b.iloc[-3:]
    own, variance = (
        effects["Intercept|subject", 7] + 3 * effects["period|subject", 7],
        s * s + 9 * t * t + 6 * s * t * cor,
    )
    assert_allclose(np.log(slopes.predict(new)), [eta + own, eta + variance / 2])
    assert_allclose(
        np.log(slopes.predict(new.drop(columns="subject"), effects="marginal")), eta + variance / 2
    )
    assert_allclose(np.log(slopes.predict(new.drop(columns="subject"), effects="zero")), eta)
    drawn = slopes.simulate(new, nsim=20_000, seed=1).T
    assert (
        np.abs(drawn.mean() - slopes.predict(new))
        < 4 * np.sqrt(slopes.predict(new, which="var") / 20_000)
    ).all()


def test_a_new_levels_probabilities_are_smooth_for_large_counts():
    data = grouped(0).assign(y=lambda d: np.round(2000 * np.exp(np.sin(d.g) / 2)))
    res, grid = smf.poisson("y ~ 1 + (1 | g)", data).fit(), np.linspace(-6, 6, 4001)
    counts, means = (
        np.arange(1500, 2500, 97),
        np.exp(res.params.iloc[0] + res.params.iloc[1] * grid),
    )
    expected = stats.poisson.pmf(counts[:, None], means) @ special.softmax(-(grid**2) / 2)
    assert_allclose(
        res.predict({"g": [99]}, which="prob", y_values=counts).iloc[0], expected, rtol=1e-4
    )


def test_errors_and_intervals_are_those_of_glmmtmb(slopes, epilepsy):
    known = reference("mixed_details")
    assert_allclose(slopes.random_effects["mean"], known["effects"], atol=1e-3)
    assert_allclose(slopes.random_effects["sd"], known["effect_sds"], rtol=2e-3)
    assert_allclose(slopes.get_prediction(epilepsy.head(8)).se, known["prediction_se"], rtol=2e-3)
    res = model_of("epilepsy_nb2").fit(quadrature=1)
    assert_allclose(res.conf_int().iloc[-2:], known["nb2_profile"], rtol=5e-3)


def test_lr_tests_use_the_boundary_mixture(slopes, epilepsy):
    plain, intercepts = (
        smf.poisson(f"y ~ lbase + trt + period{term}", epilepsy).fit(quadrature=q)
        for term, q in (("", None), (" + (1 | subject)", 1))
    )
    test = slopes.lr_test(intercepts)
    assert test.statistic == pytest.approx(2 * (slopes.llf - intercepts.llf), abs=1e-4)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    for test in (intercepts.lr_test(), intercepts.lr_test(plain)):
        assert test.statistic == pytest.approx(2 * (intercepts.llf - plain.llf), abs=1e-4)
        assert test.distribution == "0.5 chi2(0) + 0.5 chi2(1)"
    with pytest.raises(ValueError, match="not nested"):
        intercepts.lr_test(slopes)
    assert intercepts.lr_test(bootstrap=9).pvalue == 0.1


def test_boundaries_are_results_with_notes():
    data = pd.DataFrame(
        {"y": [2, 5, 3, 7] * 10, "x": [0, 1, 0, 1.5] * 10, "g": np.repeat(range(10), 4)}
    )
    res, plain = smf.poisson("y ~ x + (1 | g)", data).fit(), smf.poisson("y ~ x", data).fit()
    assert res.converged and res.params.iloc[-1] == 0 and "sd(Intercept|g) is 0" in res.notes[0]
    assert_allclose([res.llf, *res.bse[:2]], [plain.llf, *plain.bse], rtol=1e-3)
    low, high = res.conf_int().iloc[-1]
    assert low == 0 < high < 1 and res.lr_test().pvalue == 1
    data["y"] = np.round(np.exp(2 + (1 + data.x) * np.sin(data.g) / 2))
    res = smf.poisson("y ~ x + (x | g)", data).fit()
    assert res.converged and res.params.iloc[-1] == pytest.approx(1) and "cor(" in res.notes[0]
    assert res.conf_int().iloc[-1, 1] == 1 and "nan" not in str(res.summary())


@pytest.mark.core
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + (1 | one)", r"\(1 \| one\).*one level"),
        ("y ~ x + (1 + between | g)", r"'between' is constant within every group"),
        ("y ~ x + (1 | row)", r"\(1 \| row\).*lognormal"),
        ("y ~ x + (1 | )", r"\(1 \| \) is malformed"),
        ("y ~ x + (| g)", "malformed"),
        ("y ~ x + (1 | g | h)", "malformed"),
        ("y ~ x * (1 | g)", "malformed"),
        ("y ~ x + (1 | g + h)", "'g \\+ h' is not the name of a column"),
        ("y ~ x + (1 | G)", "no column 'G'"),
        ("y ~ (1 | g) + (x | g)", r"both give sd\(Intercept\|g\)"),
    ],
)
def test_bad_terms_are_named(formula, words):
    with pytest.raises(ValueError, match=words):
        smf.lgnb(
            formula, grouped(0).assign(one=1, between=lambda d: d.g % 2, row=lambda d: d.index)
        )


def test_combinations_are_refused_by_name(slopes):
    for call, words in [
        (lambda: slopes.model.fit(quadrature=5), "quadrature above 1"),
        (lambda: slopes.model.fit("quasi"), "'quasi' is not available with random"),
        (lambda: slopes.model.fit(cov_type="HC3"), "not available with random"),
        (lambda: smf.poisson("y ~ x", grouped(0), dispersion="~ x"), "no dispersion"),
        (lambda: smf.lgnb("y ~ x", grouped(0), dispersion="~ x").fit("vb"), "with dispersion="),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


RING = lgnb_sm.CAR(np.eye(12, k=1) + np.eye(12, k=-1), "g")
EVERYTHING = {
    "slopes": ("negativebinomial", "y ~ x + f + (1 + x | g)", {}),
    "beside_a_map": ("poisson", "y ~ x + (1 | f)", {"spatial": RING}),
    "zero_part": ("zero_inflated", "y ~ x + (1 | g) | (1 | f)", {}),
    "hurdle": ("hurdle", "y ~ x + (1 | g)", {}),
    "dispersion": ("negativebinomial", "y ~ x", {"dispersion": "~ x"}),
    "both": ("negativebinomial", "y ~ x + (1 | g)", {"dispersion": "~ x", "loglike_method": "nb1"}),
    "lgnb": ("lgnb", "y ~ x + (1 | f:g)", {}),
    "compoisson": ("compoisson", "y ~ x", {}),
}


@pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:The default priors", "ignore:Pareto"
)
@pytest.mark.parametrize("method", ["mle", "mh"])
@pytest.mark.parametrize("name", EVERYTHING)
def test_every_result_works_and_survives_saving(name, method):
    kind, formula, options = EVERYTHING[name]
    data = simulate(4, 120)
    data["y"] = np.round(data.y * np.exp(np.sin(data.g) / 2)) * (data.index % 5 > 0)
    sampling = {"seed": 1, "draws": 40, "burn": 40} if method == "mh" else {}
    res = getattr(smf, kind)(formula, data, exposure="e", **options).fit(method, **sampling)
    new = data.head(3).assign(g=[0, 1, 2 if "spatial" in options else 99])
    numbers = [
        res.aic,
        res.bic,
        res.dic,
        res.deviance,
        *res.resid_quantile(0),
        *res.zero_test(),
        *res.get_margeff().margeff_se,
    ]
    numbers += [
        *res.get_prediction(new).summary_frame().to_numpy().ravel(),
        *res.simulate(new, effects="marginal"),
    ]
    assert np.isfinite(numbers).all() and "nan" not in str(res.summary()) + str(
        lgnb_sm.compare([res, res])
    )
    assert_allclose(res.predict(data), res.fittedvalues)
    assert np.isfinite(res.overdispersion_tests().to_numpy()).all()
    if res.model.effects:
        assert np.isfinite(res.random_effects.to_numpy()).all() and res.plot_random_effects().axes
    if method == "mh":
        assert (
            np.isfinite(res.loo().elpd)
            and len(res.to_arviz().posterior.data_vars) >= res.params.size
        )
    for remove in (False, True):
        res.save(stream := io.BytesIO(), remove_data=remove)
        again = lgnb_sm.load(stream)
        assert str(again.summary()) == str(res.summary())
        assert_allclose(again.get_prediction(new).se, res.get_prediction(new).se)


@pytest.mark.parametrize("mixing", [1.0, 0.1])
def test_a_rough_determinant_only_shortens_the_search(mixing, monkeypatch):
    """With little mixing the factors are almost nested, and the rough one is far out."""
    rng = np.random.default_rng(0)
    a, x = rng.integers(900, size=9000), rng.normal(size=9000)
    b = np.where(rng.random(9000) < mixing, rng.integers(400, size=9000), a % 400)
    mean = np.exp(1 + 0.3 * x + rng.normal(0, 0.5, 900)[a] + rng.normal(0, 0.4, 400)[b])
    data = {"y": rng.negative_binomial(3, 3 / (3 + mean)), "x": x, "a": a, "b": b}
    plain = smf.negativebinomial("y ~ x + (1 | a) + (1 | b)", data).fit()
    asked = []
    monkeypatch.setattr(
        elimination.Eliminated, "rough", lambda self: asked.append(1) or elimination.Iterated(self)
    )
    quick = smf.negativebinomial("y ~ x + (1 | a) + (1 | b)", data).fit()
    assert asked and quick.converged
    assert quick.llf == pytest.approx(plain.llf, abs=1e-5)
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=2e-3)
    assert_allclose(quick.bse, plain.bse, rtol=2e-3)


def test_a_power_without_dispersion_does_not_stop_the_search():
    for seed in range(4):
        rng, g = np.random.default_rng(seed), np.arange(90) // 15
        data = {"g": g, "y": rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, 6)[g]))}
        nbp = smf.negativebinomial("y ~ (1 | g)", data, loglike_method="nbp").fit()
        assert nbp.llf >= smf.poisson("y ~ (1 | g)", data).fit().llf - 1e-3
