"""Absorbed slopes, and absorbed beside random effects, against the same models with dummies."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from support import ROOT

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import flat


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(240), 12)
    team, x, z = rng.integers(15, size=240), *rng.normal(size=(2, 240))
    eta = 2 + 0.3 * x + rng.normal(0, 0.4, 20)[unit] + rng.normal(0, 0.04, 20)[unit] * t
    mean = np.exp(eta + rng.normal(0, 0.3, 15)[team]) * rng.gamma(8, 1 / 8, 240)
    columns = {"unit": unit, "t": t, "year": 2000 + t, "team": team, "x": x, "z": z}
    return pd.DataFrame(columns | {"y": rng.poisson(mean)})


def assert_same(ours, dummies, tolerance=1e-5):
    names = ours.params.index
    assert ours.converged
    assert_allclose(ours.params, dummies.params[names], rtol=tolerance, atol=tolerance)
    assert_allclose(ours.bse, dummies.bse[names], rtol=10 * tolerance)
    assert_allclose(ours.fittedvalues, dummies.fittedvalues, rtol=10 * tolerance)
    assert_allclose([ours.llf, ours.aic], [dummies.llf, dummies.aic], atol=10 * tolerance)


@pytest.mark.parametrize(
    ("family", "absorbed", "written"),
    [
        ("poisson", "unit[year]", "C(unit) * t"),
        ("negativebinomial", "unit[year] + team", "C(unit) * t + C(team)"),
        ("poisson", "unit[t, t**2]", "C(unit) * (t + I(t**2))"),
        ("poisson", "unit[[t]] + team", "C(unit):t + C(team)"),
        ("poisson", "unit + team[z] + unit[[year]]", "C(unit) * t + C(team) * z"),
    ],
)
def test_slopes_equal_dummies(panel, family, absorbed, written):
    make = getattr(smf, family)
    ours, dummies = (
        make(f"y ~ x | {absorbed}", panel).fit(),
        make(f"y ~ x + {written}", panel).fit(),
    )
    assert_same(ours, dummies)
    new = panel.iloc[::17].assign(t=13, year=2013)
    assert_allclose(
        *(r.get_prediction(new).summary_frame(obs=False) for r in (ours, dummies)), 1e-4
    )
    assert_allclose(
        ours.get_margeff().margeff_se[0],
        dummies.get_margeff().summary_frame().loc["x"].iloc[1],
        1e-5,
    )


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_margins_equal_those_with_dummies(panel, at):
    ours, dummies = (
        smf.negativebinomial(f"y ~ x {rest}", panel).fit().get_margeff(at).summary_frame().loc["x"]
        for rest in ("| unit + t", "+ C(unit) + C(t)")
    )
    assert_allclose(ours[:2], dummies[:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("event", "i(year, beertax, ref=1984) + unemp | state + year"),
        ("trends", "beertax + unemp | state[year] + year"),
    ],
)
def test_against_fixest(name, terms):
    fixest = json.loads((ROOT / "tests" / "reference" / "panels.json").read_text())[name]
    model = smf.poisson(f"fatal ~ {terms}", lgnb_sm.datasets.load("fatalities"), exposure="pop")
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "state", "use_correction": False})
    assert_allclose([res.params, res.bse], [fixest["params"], fixest["bse"]], rtol=1e-5)
    assert_allclose(res.llf, fixest["llf"])


def test_the_slopes_are_reported_in_the_users_units(panel):
    effects = smf.poisson("y ~ x | unit[year]", panel).fit().absorbed_effects
    dummies = smf.poisson("y ~ 0 + C(unit) + C(unit):year + x", panel).fit().params
    assert_allclose(effects["unit"], dummies.iloc[:20], rtol=1e-4)
    assert_allclose(effects["unit[year]"], dummies.iloc[20:40], atol=1e-6)


def test_conjugate_gradients_agree_with_the_factor(panel, monkeypatch):
    formula = "y ~ x | unit[year] + year + team[z]"
    direct = smf.poisson(formula, panel).fit()
    assert direct.df_resid == 240 - 1 - (40 + 12 + 30 - 3)
    monkeypatch.setattr(flat, "_DIRECT_UP_TO", 0)
    iterated = smf.poisson(formula, panel).fit()
    assert iterated.converged
    assert_allclose([iterated.params, iterated.bse], [direct.params, direct.bse], rtol=1e-6)


@pytest.mark.parametrize("random", ["", " + (1 | team)"])
def test_a_unit_with_one_row_has_no_slope(panel, random):
    short = panel[(panel.unit > 0) | (panel.t == 3)]
    ours = smf.poisson(f"y ~ x{random} | unit[year]", short).fit()
    dummies = smf.poisson(
        f"y ~ x{random} + C(unit) + " + " + ".join(f"I(t * (unit == {g}))" for g in range(1, 20)),
        short,
    ).fit(**({"quadrature": 1} if random else {}))
    assert_same(ours, dummies, 2e-4)
    with pytest.warns(UserWarning, match="too few rows for a slope"):
        assert ours.predict(panel.iloc[2:5]).isna().tolist() == [True, False, True]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_separated_rows_are_those_of_one_whole_programme(seed):
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(72), 6)
    frame = pd.DataFrame({"unit": unit, "t": t, "g": rng.integers(5, size=72)})
    frame["y"] = rng.poisson(0.45, 72)
    g, u = np.eye(5)[frame.g], np.eye(12)[unit]
    x, zero = np.hstack([g, u, u * t[:, None]]), (frame.y == 0).to_numpy()
    k, n = x.shape[1], zero.sum()
    best = optimize.linprog(
        np.append(np.zeros(k), -np.ones(n)),
        np.hstack([x[zero], np.eye(n)]),
        np.zeros(n),
        np.pad(x[~zero], [(0, 0), (0, n)]),
        np.zeros(72 - n),
        [(None, None)] * k + [(0, 1)] * n,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = smf.poisson("y ~ 1 | unit[t] + g", frame).fit()
    assert res.converged
    assert set(frame.index) - set(res.fittedvalues.index) == set(
        frame.index[zero][best.x[k:] > 0.5]
    )


@pytest.mark.parametrize(
    ("absorbed", "message"),
    [
        ("unit[]", "lacks a slope"),
        ("unit[[t]]", "nothing holds the intercept"),
        ("unit[C(team)]", "a slope needs numbers"),
        ("unit[x]", "explain 'x'"),
    ],
)
def test_bad_slopes_are_named(panel, absorbed, message):
    with pytest.raises(ValueError, match=message):
        smf.poisson(f"y ~ x | {absorbed}", panel)


@pytest.mark.parametrize(
    ("family", "absorbed", "written"),
    [("negativebinomial", "unit + t", "C(unit) + C(t)"), ("poisson", "unit[year]", "C(unit) * t")],
)
def test_absorbed_beside_random_equals_dummies(panel, family, absorbed, written, tmp_path):
    make = getattr(smf, family)
    ours = make(f"y ~ x + (1 | team) | {absorbed}", panel).fit()
    dummies = make(f"y ~ x + (1 | team) + {written}", panel).fit(quadrature=1)
    assert_same(ours, dummies, 3e-4)
    assert_allclose(ours.random_effects, dummies.random_effects, atol=2e-3)
    assert "team" not in ours.absorbed_effects and "Effects" in str(ours.summary())
    assert abs(np.std(ours.resid_quantile(seed=0)) - np.std(dummies.resid_quantile(seed=0))) < 0.15
    for how in ("zero", "marginal"):
        rows = panel.iloc[::17].drop(columns="team")
        a, b = (res.get_prediction(rows, effects=how) for res in (ours, dummies))
        assert_allclose([a.predicted, a.se], [b.predicted, b.se], rtol=5e-3)
        assert_allclose(ours.predict(effects=how)[::17], a.predicted)
    ours.save(tmp_path / "fit", remove_data=True)
    new, again = panel.iloc[::17], lgnb_sm.load(tmp_path / "fit")
    assert_allclose(again.get_prediction(new).se, dummies.get_prediction(new).se, rtol=5e-3)


def test_a_random_factor_that_is_absorbed_too_is_named(panel):
    with pytest.warns(UserWarning, match="not identified"):
        smf.poisson("y ~ x + (1 | unit) | unit^t2", panel.assign(t2=panel.t // 6)).fit()


@pytest.mark.parametrize(
    ("options", "tolerance"), [({"method": "quasi"}, 1e-5), ({"cov_type": "HC1"}, 0.15)]
)
def test_predictions_allow_for_the_levels_errors(panel, options, tolerance):
    """Under a sandwich, a level's own error is taken as uncorrelated with the coefficients'."""
    ours = smf.poisson("y ~ x | unit + t", panel).fit(**options).get_prediction()
    dummies = smf.poisson("y ~ x + C(unit) + C(t)", panel).fit(**options).get_prediction()
    assert np.quantile(np.abs(ours.se / dummies.se - 1), 0.9) < tolerance
