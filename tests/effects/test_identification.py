"""What the data do and do not identify: predictions, redundant columns and variances."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lgnb_sm
import lgnb_sm.formula.api as smf


def panel(groups=20, each=6, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * each), each)
    x, z = rng.standard_normal(g.size), rng.standard_normal(groups)[g]
    y = 1 + rng.poisson(np.exp(1 + 0.5 * z + 0.2 * x))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "t": t, "treated": 1 * (g < groups / 2)})


def reloaded(res, **options):
    res.save(stream := io.BytesIO(), **options)
    return lgnb_sm.load(io.BytesIO(stream.getvalue()))


@pytest.mark.filterwarnings("ignore:.*do not identify")
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), factors=st.sampled_from(["ab", "abc"]))
def test_a_prediction_exists_where_the_row_adds_no_rank(seed, factors):
    rng, factors = np.random.default_rng(seed), list(factors)
    cells = pd.DataFrame(rng.integers(6, size=(7, len(factors))), columns=factors)
    data = pd.concat([cells] * 3, ignore_index=True).assign(y=1 + rng.poisson(3, 21))
    new = pd.DataFrame({name: rng.choice(cells[name], 25) for name in factors})
    dummies = pd.get_dummies(pd.concat([cells, new]).astype(str)).to_numpy(float)
    rank = np.linalg.matrix_rank(dummies[:7])
    adds = [np.linalg.matrix_rank(np.vstack([dummies[:7], row])) > rank for row in dummies[7:]]
    res = smf.poisson("y ~ 1", data, absorb=factors).fit()
    for fit in res, reloaded(res, remove_data=True):
        assert fit.predict(new).isna().tolist() == adds


def test_unconnected_sets_are_named():
    res = smf.poisson("y ~ x | g + t", panel().eval("t = t + 100 * treated")).fit()
    with pytest.warns(UserWarning, match="g and t are from sets that no row"):
        assert res.predict(pd.DataFrame({"x": [0.0], "g": 0, "t": 1})).isna().all()


def test_absorbed_effects_alone():
    data = panel()
    res = smf.poisson("y ~ 1 | g + t", data).fit()
    by_g, by_t = (data.groupby(name).y.transform("sum") for name in "gt")
    assert_allclose(res.predict(data), by_g * by_t / data.y.sum(), rtol=1e-6)
    assert "absorbed" in str(res.summary())


@pytest.mark.parametrize("term", ["C(t):treated", "C(t)*treated"])
def test_an_event_study_drops_its_reference(term):
    data = panel()
    by_hand = data.assign(**{f"d{t}": data.treated * (data.t == t) for t in range(1, 6)})
    expected = smf.poisson("y ~ x + d1 + d2 + d3 + d4 + d5 | g + t", by_hand).fit()
    for effects in "| g + t", "+ C(g) + C(t)":
        with pytest.warns(UserWarning, match="redundant and left out"):
            res = smf.poisson(f"y ~ x + {term} {effects}", data).fit()
        assert_allclose([res.bse["x"], res.aic], [expected.bse["x"], expected.aic], rtol=1e-5)
        for fit in res, reloaded(res), reloaded(res, remove_data=True):
            assert_allclose(fit.predict(data), expected.predict(), rtol=1e-5)


@pytest.mark.parametrize("effects", ["| g + t", "+ C(g) + C(t)"])
def test_a_dropped_column_must_agree_with_the_others(effects):
    data = panel()
    with pytest.warns(UserWarning, match="redundant"):
        res = smf.poisson(f"y ~ x + C(t):treated {effects}", data).fit()
    new = data.iloc[[0, 1, -1]].assign(treated=[1, 0, 1], x=50.0)
    for fit, rows in (res, new), (reloaded(res, remove_data=True), new.astype({"t": str})):
        with pytest.warns(UserWarning, match="dropped column"):
            assert fit.predict(rows).isna().tolist() == [False, True, True]


@pytest.mark.filterwarnings("error:.*are separated")
def test_a_separated_base_level_is_flagged_before_and_after_saving():
    data = panel().eval("y = y * (t > 0)")
    with pytest.warns(UserWarning, match="Separation"):
        res = smf.poisson("y ~ x + C(t)", data).fit()
    for fit in res, reloaded(res, remove_data=True):
        assert (fit.predict(data[data.t > 0]) > 1).all()
        with pytest.warns(UserWarning, match=r"^20 row\(s\) are separated"):
            fit.predict(data)
        with pytest.warns(UserWarning, match="Separated rows"):
            assert fit.rate_ratios().rate_ratio.dropna().index.tolist() == ["x"]


def test_separated_rows_of_an_absorbed_fit():
    data = panel().assign(ban=lambda d: 1 * (d.index % 25 == 0)).eval("y = y * (1 - ban)")
    with pytest.warns(UserWarning, match="Separation"):
        res = smf.poisson("y ~ x + ban | g", data).fit()
    for fit in res, reloaded(res, remove_data=True):
        with pytest.warns(UserWarning, match="'ban'.*separated"):
            assert (fit.predict(data).isna() == data.ban).all()


@pytest.mark.parametrize("rest", ["| g + t", "+ t + z", "+ C(t) + C(g)"])
def test_single_precision_hides_no_collinearity(rest):
    data = panel().eval("age = t / 7 + z + 40")
    with pytest.raises(ValueError, match="'age'"):
        smf.poisson(f"y ~ x + age {rest}", data.astype({"age": "float32"}))
    varied = data.assign(age=(data.age + data.x / 1000).astype("float32"))
    assert smf.poisson(f"y ~ age {rest}", varied).fit().converged


def test_tiny_flows_match_every_total():
    data = panel().assign(flow=lambda d: d.y / 7 * 1e-14 ** (d.g < 3) * 1e-12 ** (d.t == 2))
    res = smf.poisson("flow ~ x | g + t", data).fit(cov_type="HC1")
    assert res.converged
    for name in "gt":
        totals = data.assign(fitted=res.predict(data)).groupby(name).sum()
        assert_allclose(totals.fitted, totals.flow, rtol=2e-5)


def test_places_equal_up_to_rounding_are_one():
    data = panel().eval("e = z * (1 + 1e-13 * x)")
    near, exact = (smf.poisson(f"y ~ gp({name})", data).fit() for name in "ez")
    assert len(near.random_effects) == 20
    assert_allclose(near.predict(data), exact.predict(data), rtol=1e-5)


@pytest.mark.parametrize("groups", ["g", ["g", "t"]])
def test_singletons_leave_clustered_errors(groups):
    data = panel()
    # Each second row is alone in its level of t, and the first is alone in g once that is gone.
    chains = panel(30, 2, seed=1).eval("g = g + 100").eval("t = t * g")
    few, more = (
        smf.poisson("y ~ x | g + t", rows).fit(
            cov_type="cluster", cov_kwds={"groups": groups}, use_t=True
        )
        for rows in (data, pd.concat([data, chains], ignore_index=True))
    )
    assert_allclose(more.conf_int(), few.conf_int(), rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("(1 | g) + (1 | name)", "same groups"),
        ("C(g) + (1 | g)", "fixed or random"),
        ("C(name) + (1 | treated)", "fixed or random"),
        ("C(t):x + (0 + x | t)", "fixed or random"),
    ],
)
def test_a_variance_that_is_not_identified(terms, words):
    data = panel(8).assign(name=lambda d: (-d.g).astype(str))
    with pytest.warns(UserWarning, match=f"not identified.*{words}"):
        res = smf.poisson(f"y ~ {terms}", data).fit()
    assert "not estimable" in str(res.summary())


def test_identified_variances_get_no_note():
    res = smf.poisson("y ~ C(t) + treated + (1 | g) + (0 + x | g)", panel()).fit()
    assert "identified" not in " ".join(res.notes)


def test_a_continuous_column_after_the_bar():
    with pytest.warns(UserWarning, match=r"'z' looks continuous.*y ~ x \+ z"):
        smf.poisson("y ~ x | z", panel())
    with pytest.raises(ValueError, match="'x' looks continuous"):
        smf.poisson("y ~ z | x", panel())


def test_weights_choose_a_method_that_takes_them():
    assert smf.lgnb("y ~ x", panel().eval("w = 1 + t"), weights="w").fit().method == "mle"
