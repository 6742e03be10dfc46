"""Smooths against mgcv, NUTS and their definitions, and beside the other features."""

import io

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import dataset, reference

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import projection
from lgnb_sm.inference.optimize import mixed
from lgnb_sm.inputs.effects import smooths
from lgnb_sm.priors import Flat, Gamma, Priors

MGCV = reference("smooths")["gam"]


def curves(rows=200, seed=0, cycles=1):
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, rows))
    data = pd.DataFrame({"x": x, "z": z, "f": rng.choice(["a", "b"], rows), "one": 1.0})
    data["g"] = rng.integers(8, size=rows)
    data["day"] = np.round(700 * x)
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.day, "D")
    eta = 1 + np.sin(2 * np.pi * cycles * x) + rng.normal(0, 0.3, 8)[data.g]
    return data.assign(y=rng.poisson(np.exp(eta)))


DATA = curves()


@pytest.fixture(scope="module")
def grouped():
    return smf.poisson("y ~ z + s(x) + (1 | g)", DATA).fit()


@pytest.mark.parametrize("formula", MGCV)
def test_against_mgcv(formula):
    known = MGCV[formula]
    data = dataset(known["data"])
    fit = getattr(smf, known["family"])(formula, data).fit()
    found = fit.get_prediction(data.iloc[known["rows"]], which="linear")
    se = np.array(known["se"])
    assert fit.converged
    assert (np.abs(found.predicted - known["linear"]) < 0.1 * se).all()
    assert ((found.se > 0.95 * se) & (found.se < 1.05 * np.array(known["wider_se"]))).all()
    assert_allclose(fit.smooths["edf"], known["edf"], rtol=0.03)
    assert_allclose(fit.smooths["statistic"], known["statistic"], rtol=0.1)
    assert fit.llf == pytest.approx(known["llf"][0], abs=0.2)
    counted = fit.model.k_coef + len(fit.model.distribution.dispersion) + sum(known["edf"])
    assert fit.aic == pytest.approx(-2 * known["llf"][0] + 2 * counted, abs=0.5)


def test_reml_with_a_zero_part_is_that_of_glmmtmb():
    model = smf.zero_inflated(
        "calls ~ food + (1 | nest)", dataset("owls"), family="nb2", inflation="~ food"
    )
    known = reference("smooths")["zero_inflated_reml"]
    assert model.fit(reml=True).llf == pytest.approx(known, abs=2e-3)


def test_the_lgnb_posterior_against_nuts(epilepsy):
    known = reference("smooth_posterior")
    priors = Priors(coef=Flat(), r=Gamma(2, 0.2), precision=Gamma(2, 0.5))
    fit = smf.lgnb("y ~ s(lbase, bs='cr', k=8)", epilepsy, priors=priors).fit("mh", seed=1)
    curve = np.asarray(fit.predict_draws(pd.DataFrame({"lbase": known["at"]}), which="linear"))
    ours = [*curve.T, *np.log(fit.draws[["sigma2", "alpha", "sd(s(lbase))"]].to_numpy()).T]
    assert fit.converged
    for draws, theirs in zip(ours, known["logs"].values(), strict=True):
        for name, key in ("mean", "mcse"), ("sd", "sd_mcse"):
            error = np.hypot(array_stats.mcse(draws.reshape(4, -1), method=name), theirs[key])
            assert abs((draws.mean() if name == "mean" else draws.std()) - theirs[name]) < 4 * error


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.sampled_from(["tp", "cr", "ps"]), st.integers(-6, 6), st.floats(-1e4, 1e4), st.booleans())
def test_units_and_origin_change_no_prediction(bs, power, shift, flip):
    formula, new = f"y ~ s(x, bs='{bs}')", pd.DataFrame({"x": [-0.2, 0.3, 1.2]})

    def moved(frame):
        return frame.assign(x=(frame.x + shift) * 10.0**power * (-1) ** flip)

    first = smf.poisson(formula, DATA).fit().get_prediction(new, which="linear")
    second = smf.poisson(formula, moved(DATA)).fit().get_prediction(moved(new), which="linear")
    assert_allclose(second.predicted, first.predicted, atol=1e-4)
    assert_allclose(second.se, first.se, rtol=1e-3)


@pytest.mark.core
def test_dates_count_in_days():
    dated, plain = (smf.poisson(f"y ~ s({name})", DATA).fit() for name in ("date", "day"))
    assert_allclose(dated.predict(DATA), plain.predict(DATA), rtol=1e-5)
    assert_allclose(dated.get_margeff().margeff, plain.get_margeff().margeff, rtol=1e-4)
    with pytest.raises(ValueError, match="'date' held dates"):
        dated.predict(DATA.assign(date=1))


def test_periods_stand_at_their_first_day():
    data = DATA.assign(month=DATA.date.dt.to_period("M"))
    data["first"] = data.month.dt.to_timestamp()
    by_period, by_date = (smf.poisson(f"y ~ s({name})", data).fit() for name in ("month", "first"))
    assert_allclose(by_period.predict(data[:9]), by_date.fittedvalues[:9])


@pytest.mark.core
def test_a_flag_is_a_factor():
    data = DATA.assign(flag=DATA.f == "b")
    flag, factor = (smf.poisson(f"y ~ f + s(x, by={by})", data).fit() for by in ("flag", "f"))
    assert list(flag.smooths.index) == ["s(x):flag[False]", "s(x):flag[True]"]
    assert_allclose(flag.predict(data), factor.fittedvalues, rtol=1e-6)


def test_a_curve_goes_on_straight_or_repeats():
    beyond = pd.DataFrame({"x": [1.1, 1.6, 2.1]})
    straight = smf.poisson("y ~ s(x)", DATA).fit().predict(beyond, which="linear")
    assert np.diff(straight, 2)[0] == pytest.approx(0, abs=1e-9)
    cyclic = smf.poisson("y ~ s(x, bs='cc', period=(0, 1))", DATA).fit()
    assert_allclose(cyclic.predict(beyond), cyclic.predict(beyond % 1))


def test_setting_effects_aside_leaves_smooths(grouped):
    terms = grouped.predict(DATA, which="terms")
    linear = grouped.params["Intercept"] + grouped.params["z"] * DATA.z + terms["s(x)"]
    assert terms["s(x)"].mean() == pytest.approx(0, abs=1e-10)
    for rows in (None, DATA.drop(columns="g")):
        assert_allclose(grouped.predict(rows, effects="zero"), np.exp(linear))
        averaged = np.exp(linear + grouped.params["sd(Intercept|g)"] ** 2 / 2)
        assert_allclose(grouped.predict(rows, effects="marginal"), averaged, rtol=1e-6)
    zero, marginal = (
        grouped.get_prediction(DATA[:5], which="linear", effects=how).se
        for how in ("zero", "marginal")
    )
    assert_allclose(marginal, zero, rtol=1e-4)
    assert len(grouped.random_effects) == 8


def test_a_margin_is_the_slope_of_the_predictions(grouped):
    up, down = (grouped.predict(DATA.assign(x=DATA.x + h)).mean() for h in (1e-5, -1e-5))
    found = grouped.get_margeff().summary_frame()["dy/dx"]["x"]
    assert found == pytest.approx((up - down) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    fit = smf.poisson("y ~ f + s(date, by=f, k=5) + s(z, g, k=8)", DATA).fit()
    fit.save(file := io.BytesIO(), remove_data)
    loaded = lgnb_sm.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.get_prediction(DATA).se, fit.get_prediction(DATA).se)
    assert str(loaded.summary()) == str(fit.summary()) and "s(date):f[b]" in str(fit.summary())


def test_frequency_weights_are_copies():
    data = DATA.assign(w=1 + DATA.g % 3)
    weighted = smf.poisson("y ~ s(x)", data, freq_weights="w").fit()
    copied = smf.poisson("y ~ s(x)", data.loc[data.index.repeat(data.w)]).fit()
    assert_allclose(weighted.params, copied.params, rtol=1e-3)
    assert_allclose(weighted.smooths, copied.smooths, rtol=1e-3, atol=1e-12)


def test_absorbed_levels_are_dummies():
    absorbed, dummies = (
        smf.poisson(f"y ~ z + s(x) {end}", DATA).fit(reml=False) for end in ("| g", "+ C(g)")
    )
    assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, rtol=1e-3)
    assert absorbed.aic == pytest.approx(dummies.aic, abs=0.01)


def test_likelihood_ratios_are_of_maximised_likelihoods():
    line = smf.poisson("y ~ x", DATA).fit()
    restricted, plain = (smf.poisson("y ~ s(x)", DATA).fit(reml=r) for r in (None, False))
    test = restricted.lr_test(line)
    assert test.statistic == pytest.approx(2 * (plain._fit.details["llf"] - line.llf), abs=1e-4)
    assert test.distribution == "0.5 chi2(0) + 0.5 chi2(1)"
    with pytest.raises(ValueError, match="not nested"):
        restricted.lr_test(smf.poisson("y ~ s(z)", DATA).fit())


def test_the_routes_for_many_rows_give_the_same_fit(monkeypatch):
    data = curves(4000)

    def fitted():
        return smf.negativebinomial("y ~ f + s(x, bs='cr') + s(z, by=g, bs='cr', k=5)", data).fit()

    with monkeypatch.context() as patch:
        patch.setattr(mixed.smoothness, "Working", lambda *_, **__: None)
        exact = fitted()
    monkeypatch.setattr(projection, "_WRITTEN_OUT", 0)
    monkeypatch.setitem(smooths.BINNING, 1, (1000, 1000))
    quick = fitted()
    first, second = (fit.get_prediction(data[:50], which="linear") for fit in (exact, quick))
    assert quick.converged and any("bins" in note for note in quick.notes)
    assert (np.abs(second.predicted - first.predicted) < 0.05 * first.se).all()
    assert_allclose(second.se, first.se, rtol=0.01)


def test_fine_detail_is_found_and_a_small_k_is_reported():
    data = curves(300, cycles=9)
    small, large = (smf.poisson(f"y ~ C(g) + s(x, k={k})", data).fit() for k in (6, 50))
    assert "k looks too small in s(x)" in str(small.check(0, nsim=99))
    assert large.smooths["edf"]["s(x)"] > 18 and not large.check(0, nsim=99).notes


def test_the_plot_shows_the_terms(grouped):
    from matplotlib import pyplot

    x, y = grouped.plot_smooths().axes[0].lines[0].get_data()
    pyplot.close()
    assert_allclose(y, grouped.predict(pd.DataFrame({"x": x, "z": 0}), which="terms")["s(x)"])


def test_few_values_lower_k_and_missing_ones_drop_rows():
    with pytest.warns(UserWarning, match=r"In s\(g\), k is lowered to 8"):
        model = smf.poisson("y ~ s(g)", DATA.assign(g=DATA.g.mask(DATA.index < 3)))
    assert model.nobs == len(DATA) - 3


def test_the_callers_own_s_wins():
    s = np.sqrt  # noqa: F841
    assert list(smf.poisson("y ~ s(x)", DATA).fit().params.index) == ["Intercept", "s(x)"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(one)", r"In s\(one\), 'one' is constant"),
        ("s(f)", r"In s\(f\), column 'f' must hold numbers"),
        ("s(x, bs='xx')", r"In s\(x, bs='xx'\), bs must be one of"),
        ("s(x, bs='cc')", r"In s\(x, bs='cc'\), bs='cc' needs period"),
        ("s(x, k=2)", "k must be a whole number from 3"),
        ("s(x, k=500)", "the limit is 400"),
        ("s(x, fx=True)", "fx= is not an option"),
        ("x + s(x)", r"already span s\(x\)"),
        ("z + s(x, by=z)", r"already span s\(x\):z"),
        ("s(g, k=5) | g", r"already span s\(g\)"),
        ("s(x, 2 * x)", "the covariates are collinear"),
        ("s(x):f", "must be a term of its own"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        smf.poisson(f"y ~ {terms}", DATA)
