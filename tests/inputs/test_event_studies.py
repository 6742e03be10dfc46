"""``i(t, ref=)`` against dummies made by hand, with both engines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from scipy import stats

import lgnb_sm
import lgnb_sm.formula.api as smf

PERIODS = [t for t in range(-5, 5) if t != -1]


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(240), 8)
    t = year - np.array([3, 5, np.nan])[unit % 3]
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.4, 30)[unit] + 0.3 * (t >= 0)))
    frame = pd.DataFrame({"i": unit, "year": year, "t": t, "y": y, "treated": unit % 3 < 2})
    return frame.assign(**{f"d{j}": 1.0 * (t == level) for j, level in enumerate(PERIODS)})


@pytest.fixture(scope="module")
def by_hand(panel):
    return smf.poisson(f"y ~ {' + '.join(f'd{j}' for j in range(9))} | i + year", panel).fit()


@pytest.mark.parametrize(
    ("never", "term"),
    [
        (np.nan, "i(t, ref=-1)"),
        (-np.inf, "i(t, ref=-1)"),
        (-1000, "i(t, ref=[-1, -1000])"),
        (0, "i(t, treated, ref=-1)"),
        (2, "i(t, i % 3 < 2, ref=-1)"),
    ],
)
def test_never_treated_units_are_controls(panel, by_hand, engine, never, term, tmp_path):
    data = panel.assign(t=panel.t.fillna(never))
    res = smf.poisson(f"y ~ {term} | i + year", data).fit()
    assert res.params.index.str.startswith("i(").all() and "[-5]" in res.params.index[0]
    assert_allclose([res.params, res.bse], [by_hand.params, by_hand.bse], atol=1e-8)
    assert ("never treated" in " ".join(res.notes)) == (not np.isfinite(never))
    res.save(tmp_path / "fit", remove_data=True)
    again = lgnb_sm.load(tmp_path / "fit")
    assert_allclose(again.predict(data[14:20]), by_hand.fittedvalues[14:20])
    table = again.event_study()
    assert table.index.tolist() == list(range(-5, 5)) and table.before.sum() == 5
    assert_allclose(table.estimate, np.insert(by_hand.params.to_numpy(), 4, 0), atol=1e-8)


def test_the_joint_test_and_the_plot(panel, by_hand):
    res = smf.poisson("y ~ i(t, ref=-1) | i + year", panel).fit()
    b, cov = by_hand.params.to_numpy()[:4], by_hand.cov_params().to_numpy()[:4, :4]
    pvalue = stats.chi2.sf(b @ np.linalg.solve(cov, b), 4)
    assert_allclose(res.pretrend_test().pvalue, pvalue)
    assert res.pretrend_test(event=-3).df_denom == 2
    (ax,) = res.plot_event_study().axes
    assert f"p = {pvalue:.3g}" in ax.get_title()
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([PERIODS, by_hand.params]), atol=1e-8)


def test_labels_keep_their_order_and_the_reference_marks_the_event(panel, engine):
    season = pd.Categorical.from_codes(panel.year // 2, ["winter", "spring", "summer", "autumn"])
    res = smf.poisson("y ~ i(season, ref='spring')", panel.assign(season=season)).fit()
    table, means = res.event_study(), panel.y.groupby(season).mean()
    assert table.before.tolist() == [True, True, False, False]
    assert_allclose(table.estimate, np.log(means / means["spring"]), atol=1e-8)


def test_margins_and_unseen_periods(panel, engine):
    ours, plain = (smf.poisson(f"y ~ {f}(year) * treated", panel).fit() for f in "iC")
    assert_allclose(ours.get_margeff().margeff, plain.get_margeff().margeff)
    new = panel[:2].assign(year=[3, 9])
    assert ours.predict(new, unseen="nan").isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="9"):
        ours.predict(new)


def test_the_users_own_function_wins(panel):
    res = smf.poisson("y ~ i(year, 2)", panel, eval_env={"i": lambda x, k: x**k}).fit()
    assert_allclose(res.params, smf.poisson("y ~ I(year**2)", panel).fit().params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(t, ref=99)", r"i\(t, ref=99\), ref=99 is no level"),
        ("i(t, -1)", r"i\(t, ref=-1\)"),
        ("i(t, base=1)", "malformed"),
        ("i(t, name)", "'name' must hold numbers"),
    ],
)
def test_bad_terms_are_named(panel, engine, term, message):
    with pytest.raises(ValueError, match=message):
        smf.poisson(f"y ~ {term}", panel.assign(name="a"))
