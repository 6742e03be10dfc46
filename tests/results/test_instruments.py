"""Endogenous regressors, against estimating equations that are written out."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

import lgnb_sm
import lgnb_sm.formula.api as smf

N = 600


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(N, 4)), columns=["x", "z", "q", "v"])
    d = d.assign(g=np.arange(N) % 5, c=np.arange(N) % 40, k=rng.integers(1, 3, N))
    d["w"] = 0.8 * d.z + 0.4 * d.q + 0.3 * d.x + 0.2 * d.g + d.v
    mean = np.exp(0.5 + 0.2 * d.x + 0.3 * d.w + 0.4 * d.v - 0.2 * d.g)
    return d.assign(y=rng.negative_binomial(3, 3 / (3 + mean)))


def stacked_errors(rows, b, groups=None):
    scores = rows(b) if groups is None else pd.DataFrame(rows(b)).groupby(groups).sum().to_numpy()
    bread = np.linalg.inv(approx_fprime(b, lambda at: rows(at).sum(axis=0), centered=True))
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread.T))


@pytest.mark.parametrize("kind", ["negativebinomial", "hurdle"])
def test_a_control_function_has_the_errors_of_both_stages(data, kind):
    build, first = getattr(smf, kind), stock.wls("w ~ x + z + q", data, weights=data.k).fit()
    res = build("y ~ x | w ~ z + q", data, weights="k").fit(cov_type="HC0")
    z, k = first.model.exog, data.k.to_numpy()[:, None]

    def rows(b):
        v = data.w.to_numpy() - z @ b[:4]
        second = build("y ~ x + w + v", data.assign(v=v)).score_obs(b[4:])
        return k * np.hstack([z * v[:, None], second])

    b = np.append(first.params, res.params)
    assert_allclose(rows(b).mean(axis=0), 0, atol=1e-6)
    assert_allclose(res.bse, stacked_errors(rows, b)[4:], rtol=1e-4)
    robust = first.get_robustcov_results("HC0")
    assert res.first_stage.F["w"] == pytest.approx(robust.f_test("z = 0, q = 0").fvalue)
    assert_allclose(res.first_stage_params, np.column_stack([robust.params, robust.bse])[2:])
    assert res.exogeneity.df == 1 + (kind == "hurdle") and res.exogeneity.pvalue < 0.01


def test_two_step_gmm_and_hansen_s_j(data):
    res = smf.poisson("y ~ x | w ~ z + q", data).fit("gmm", cov_type="HC0")
    z, x = (data.assign(one=1.0)[["one", "x", *own]].to_numpy() for own in ("zq", "w"))

    def rows(b):
        return z * (data.y.to_numpy() * np.exp(-x @ b) - 1)[:, None]

    b, spread = np.zeros(3), z.T @ z
    for _ in range(2):
        root = np.linalg.inv(np.linalg.cholesky(spread))
        found = optimize.least_squares(lambda at, r=root: r @ rows(at).sum(axis=0), b, ftol=1e-14)
        b, spread = found.x, rows(found.x).T @ rows(found.x)
    assert_allclose(res.params, b, rtol=1e-5)
    pull = np.linalg.pinv(found.jac) @ root
    assert_allclose(res.cov_params(), pull @ spread @ pull.T, rtol=1e-4)
    # The two differ in the step at which the moments' covariance is estimated.
    assert res.hansen_j.statistic == pytest.approx(2 * found.cost, rel=0.02)
    assert np.isnan(res.llf) and "Hansen" in str(res.summary())


@pytest.mark.parametrize("method", ["mle", "gmm"])
def test_absorbed_effects_are_dummies_and_frequencies_repeat_rows(data, method):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    errors["cov_kwds"]["use_correction"] = False
    res = smf.poisson("y ~ x | g[q] | w ~ z", data, freq_weights="k").fit(method, **errors)
    rows = data.loc[data.index.repeat(data.k)].reset_index()
    expected = smf.poisson("y ~ C(g) * q + x | w ~ z", rows).fit(method, **errors)
    names = res.params.index
    assert_allclose(res.params, expected.params[names], rtol=1e-5)
    assert_allclose(res.bse, expected.bse[names], rtol=1e-5)
    assert_allclose(res.first_stage, expected.first_stage, rtol=1e-5)
    assert_allclose(res.predict(data[:9]), expected.predict(data[:9]), rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "formula"), [("mle", "y ~ x | g | w ~ z + q"), ("gmm", "y ~ x | w ~ z + q")]
)
def test_the_jackknife_repeats_both_stages(data, method, formula):
    d = data.assign(c=data.c % 4)
    res = smf.poisson(formula, d).fit(method, cov_type="CR3", cov_kwds={"groups": "c"})
    fits = [smf.poisson(formula, d[d.c != c]).fit(method) for c in range(4)]
    changes = np.array([fit.params - res.params for fit in fits])
    assert_allclose(res.cov_params(), 3 / 4 * changes.T @ changes, rtol=1e-4)


@pytest.mark.parametrize("method", ["mle", "gmm"])
def test_new_rows_and_saved_fits(data, method):
    d = data.assign(h=np.where(data.q > 0, "a", "b"), z=data.z.mask(data.index == 2))
    res = smf.poisson("y ~ x | g | w ~ np.exp(z / 2) + h", d).fit(method)
    res.save(stream := io.BytesIO(), remove_data=True)
    for fit in res, lgnb_sm.load(io.BytesIO(stream.getvalue())), pickle.loads(pickle.dumps(res)):
        assert_allclose(fit.predict(d[:6]).drop(2), res.fittedvalues[:5])
        assert np.isnan(fit.predict(d[:6])[2]) == (method == "mle")
        assert str(fit.summary()) == str(res.summary())
        assert fit.hansen_j.pvalue == res.hansen_j.pvalue
    assert_allclose(res.get_robustcov_results("HC0").bse, res.model.fit(method, cov_type="HC0").bse)


def test_setting_the_regressor_leaves_its_control_as_observed(data):
    res = smf.poisson("y ~ x | w ~ z", data).fit()
    slope = res.params["w"]
    for rows in None, data:
        means = res.average_predictions(at={"w": [0, 1]}, data=rows).summary_frame().estimate
        assert_allclose(means, [(res.mu * np.exp(slope * (w - data.w))).mean() for w in (0, 1)])
    assert res.get_margeff().summary_frame().iloc[:, 0]["w"] == pytest.approx(slope * data.y.mean())
    with pytest.raises(ValueError, match=r"'z', needed for the first stage"):
        res.predict(data[["x", "w"]])
    typical = res.predict(pd.DataFrame({"x": [0], "w": 0, "control(w)": 0}))
    assert_allclose(typical, np.exp(res.params["Intercept"]))
    assert_allclose(
        res.model.fit("gmm").params, smf.poisson(res.model.formula, data).fit("gmm").params
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x | w + v ~ z", "too few instruments.*'w', 'v'"),
        ("y ~ x | w ~ w", "instrument 'w' is the endogenous"),
        ("y ~ x | w ~ z + I(w**2)", r"I\(w \*\* 2\)' depends on"),
        ("y ~ x + w | w ~ z", "regressor 'w' is the endogenous"),
        ("y ~ x + x:w | w ~ z", "'x:w' depends on"),
        ("y ~ x + z | w ~ z", "'z' is also a regressor"),
        ("y ~ x | c | w ~ g", r"'g' is explained by the absorbed effects \(c\)"),
        ("y ~ x | w ~ z + I(2 * x)", r"2 \* x\)' is explained by the other"),
        ("y ~ x + C(g) | w ~ z + q + v", "explain the endogenous regressor 'w' exactly"),
        ("y ~ x | w ~ ", "malformed"),
        ("y ~ x | w ~ z | g", "malformed"),
        ("y ~ x + (1 | g) | w ~ z", "instrument is not available with random"),
    ],
)
def test_bad_instruments_are_named(data, formula, words):
    with pytest.raises(ValueError, match=words):
        smf.poisson(formula, data).fit()


def test_weak_instruments_and_inconsistent_estimators(data):
    with pytest.warns(UserWarning, match="weak for 'w'"):
        assert smf.poisson("y ~ x | w ~ k", data).fit().converged
    with pytest.warns(UserWarning, match="weak for '[wu]'.*conditional F"):  # strong, but only one
        twin = data.assign(u=data.w + np.cos(np.arange(N)))
        assert smf.poisson("y ~ x | w + u ~ z + q", twin).fit().first_stage.F.min() > 50
    for kind, method in ("poisson", "gmm"), ("negativebinomial", "mle"):
        with pytest.raises(ValueError, match=r"inconsistent.*\(c\)"):
            getattr(smf, kind)("y ~ x | c | w ~ z", data).fit(method)
    with pytest.raises(ValueError, match="not available with method='gmm'"):
        smf.poisson("y ~ x | w ~ z", data).fit("gmm").predict(which="prob")


@pytest.mark.parametrize("method", ["mle", "gmm"])
def test_an_absorbed_level_has_nearly_the_error_of_its_dummy(method):
    rng, n = np.random.default_rng(0), 3000
    z, v = rng.normal(size=(2, n))
    d = pd.DataFrame({"z": z, "w": z + v, "g": np.arange(n) % 15})
    d["y"] = rng.poisson(np.exp(1 - 0.5 * d.w + 0.8 * v))
    new = pd.DataFrame({"w": 0.0, "control(w)": 0.0, "g": range(15)})
    fits = (smf.poisson(f"y ~ {own} | w ~ z", d).fit(method) for own in ("1 | g", "C(g)"))
    # A level's covariance with the coefficients is the model's, and the dummy's is estimated.
    assert_allclose(*(fit.get_prediction(new).summary_frame().mean_se for fit in fits), rtol=0.05)
