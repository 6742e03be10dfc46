"""The bootstrap, against the covariances that it must approach."""

import io

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf


def grouped(groups=60, each=6):
    rng = np.random.default_rng(0)
    g, x = np.arange(groups).repeat(each), rng.normal(size=groups * each)
    mean = np.exp(1.5 + 0.3 * x + rng.normal(0, 0.4, groups)[g])
    return pd.DataFrame({"y": rng.poisson(mean), "x": x, "g": g, "w": 1 + g % 4})


DATA = grouped()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def assert_same_errors(ours, theirs, draws):
    """The log of an sd from B normal draws has an error of 1 / sqrt(2B)."""
    assert np.abs(np.log(np.asarray(ours) / np.asarray(theirs))).max() < 4 / np.sqrt(2 * draws)


@pytest.mark.parametrize(
    "formula, options, method, kind, errors",
    [
        ("y ~ x", {}, "mle", "parametric", {}),
        ("y ~ x", {}, "quasi", "parametric", {}),
        ("y ~ x", {"freq_weights": "w"}, "mle", "parametric", {}),
        ("y ~ x", {"freq_weights": "w"}, "mle", "rows", {"cov_type": "HC0"}),
        ("y ~ x", {"weights": "w"}, "mle", "rows", {"cov_type": "HC0"}),
        ("y ~ x", {}, "mle", "cluster", CLUSTERED),
        ("y ~ x | g", {}, "mle", "parametric", {}),
        ("y ~ x | g", {}, "mle", "cluster", CLUSTERED),
    ],
)
def test_errors_approach_the_analytic_ones(formula, options, method, kind, errors):
    model, groups = smf.poisson(formula, DATA, **options), "g" if kind == "cluster" else None
    found, known = (
        model.fit(method).bootstrap(200, kind, groups, seed=0),
        model.fit(method, **errors),
    )
    assert_allclose(found.params, known.params)
    assert found.failed == 0
    assert_same_errors(found.bse, known.bse, 200)
    if "|" not in formula or kind == "parametric":  # a level's own rows always sum to its total
        totals = (own.average_predictions().summary_frame().se for own in (found, known))
        assert_same_errors(*totals, 200)


@pytest.mark.parametrize("kind", ["parametric", "cluster"])
def test_each_data_set_has_new_random_effects(kind):
    res = smf.poisson("y ~ x + (1 | g)", DATA).fit(quadrature=1)
    found = res.bootstrap(40, kind, seed=0)
    assert_same_errors(found.bse, res.bse, 40)
    draws = found.marginal_means(at={"x": 0}, effects="marginal").draws["mean"]
    assert_allclose(
        draws, np.exp(found.draws["Intercept"] + found.draws.iloc[:, -1] ** 2 / 2), 1e-6
    )
    errors = (own.average_predictions(by="w").summary_frame().se for own in (found, res))
    assert_same_errors(*errors, 40)


def test_everything_comes_from_the_refits():
    res = smf.negativebinomial("y ~ x + f", simulate(0)).fit()
    found = res.bootstrap(50, seed=3)
    found.save(stream := io.BytesIO())
    for own in (found, lgnb_sm.load(io.BytesIO(stream.getvalue()))):
        draws, levels = own.draws, [0.025, 0.975]
        assert_allclose(own.bse, draws.std())
        assert_allclose(own.conf_int(), draws.quantile(levels).T)
        assert_allclose(own.rate_ratios().iloc[:, 1:3], np.exp(own.conf_int()[:-1]))
        ratio = own.marginal_means("f").contrast("reference", adjust=None).summary_frame().iloc[0]
        each = np.exp(draws["f[T.b]"])
        assert_allclose(
            ratio[:4], [np.exp(res.params["f[T.b]"]), each.std(), *each.quantile(levels)]
        )
        row = own.get_prediction(pd.DataFrame({"x": [0], "f": "a"}))
        assert_allclose(row.conf_int()[0], np.exp(draws["Intercept"]).quantile(levels))
        assert_allclose(own.t_test_pairwise("f").result_frame.iloc[0, 4:6], own.conf_int().iloc[1])
        assert "50 bootstrap refits" in " ".join(own.notes)
        assert "bootstrap" in str(own.summary())


def test_a_seed_repeats_the_refits_in_any_number_of_jobs(capsys):
    res = smf.poisson("y ~ x", DATA).fit()
    first = res.bootstrap(12, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    with joblib.parallel_config(backend="threading"):  # a process would take seconds to start
        assert_array_equal(res.bootstrap(12, seed=first.seed, n_jobs=2).draws, first.draws)


@pytest.mark.parametrize("effect", ["", " + (1 | g)"])
def test_refits_keep_the_constraints(effect):
    res = smf.poisson(f"y ~ x + w{effect}", DATA).fit_constrained("x + w = 0.3")
    assert_allclose(res.bootstrap(3, seed=0).draws[["x", "w"]].sum(axis=1), 0.3)


def test_failed_refits_are_counted():
    res = smf.poisson("y ~ x + rare", DATA.assign(rare=DATA.index == DATA.y.idxmax())).fit()
    with pytest.warns(UserWarning, match="of 100 refits failed"):
        found = res.bootstrap(100, "rows", seed=0)
    absent = (1 - 1 / len(DATA)) ** len(DATA)
    assert abs(found.failed - 100 * absent) < 4 * np.sqrt(100 * absent * (1 - absent))
    assert len(found.draws) == 100 - found.failed


@pytest.mark.parametrize(
    "formula, errors, options, message",
    [
        ("y ~ x", {}, {"kind": "wild"}, "'parametric', 'rows', 'cluster'"),
        ("y ~ x", {}, {"draws": 1}, "at least 2"),
        ("y ~ x", {}, {"kind": "cluster"}, "pass groups="),
        ("y ~ x", {}, {"groups": "g"}, "kind='cluster'"),
        ("y ~ x", CLUSTERED, {}, "Use kind='cluster'"),
        ("y ~ x + (1 | g)", {}, {"kind": "rows"}, "share its effect"),
        ("y ~ x + (1 | w)", {}, {"kind": "cluster", "groups": "g"}, "linked across"),
    ],
)
def test_refusals(formula, errors, options, message):
    with pytest.raises(ValueError, match=message):
        smf.poisson(formula, DATA).fit(**errors).bootstrap(**options)
