"""Adjusted means, averaged predictions, functions of the parameters, and their contrasts."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import dataset, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.results.means.multiplicity import largest_t_tail, studentized_range_tail

DATA = simulate(0)


@pytest.fixture(scope="module")
def articles():
    data = dataset("biochemists").assign(kids=lambda d: d.kid5.clip(upper=2))
    return smf.poisson("art ~ fem * C(kids) + mar + ment + I(ment**2)", data).fit()


@pytest.fixture(scope="module")
def plain():
    return smf.negativebinomial("y ~ x * f", DATA, exposure="e").fit()


EMMEANS = {
    "equal": lambda res: res.marginal_means("kids", by="fem"),
    "proportional": lambda res: res.marginal_means("kids", weights="proportional"),
    "at": lambda res: res.marginal_means("ment", at={"ment": [0, 10], "mar": "Single"}),
    "tukey": lambda res: res.marginal_means("kids", by="fem").contrast("pairwise"),
    "holm": lambda res: res.marginal_means("kids").contrast("reference", adjust="holm"),
    "max_t": lambda res: res.marginal_means("kids").contrast("consecutive"),
    "difference": lambda res: res.marginal_means("kids").contrast(
        "pairwise", "difference", "bonferroni"
    ),
    "weights": lambda res: res.marginal_means("kids").contrast({"any": [-1, 0.5, 0.5]}),
}


@pytest.mark.parametrize("case", EMMEANS)
def test_agrees_with_emmeans(articles, case):
    for name, ours in EMMEANS[case](articles).summary_frame().items():
        # emmeans integrates the multivariate t to 0.001.
        assert_allclose(ours, reference("means")[case][name], 1e-4, 1e-3 * (case == "max_t"))


def test_a_mixed_model_agrees_with_emmeans():
    formula = "calls ~ food * parent + arrival + (1 | nest)"
    res = smf.negativebinomial(formula, dataset("owls"), exposure="brood").fit(quadrature=1)
    zero = res.marginal_means("food", by="parent").summary_frame()
    for name, ours in zero.items():
        assert_allclose(ours, reference("means")["mixed"][name], 1e-3)
    marginal = res.marginal_means("food", by="parent", effects="marginal").summary_frame()
    sd = res.params["sd(Intercept|nest)"]
    assert_allclose(marginal.estimate, zero.estimate * np.exp(sd**2 / 2))
    first = res.marginal_means("food", effects="marginal").summary_frame().iloc[0]
    arrival = dataset("owls").arrival.mean()
    by_hand = res.transform(
        lambda b: np.exp(
            b["Intercept"] + b["parent[T.Male]"] / 2 + b["arrival"] * arrival + b.iloc[-1] ** 2 / 2
        )
    ).summary_frame()
    assert_allclose(first[:2], by_hand.iloc[0, :2], 1e-4)


@pytest.mark.parametrize("k, df", [(3, np.inf), (4, 5), (12, 30), (40, np.inf)])
def test_the_studentized_range(k, df):
    for t in (0.5, 2.5, 4):
        exact = stats.studentized_range.sf(t * np.sqrt(2), k, df)
        assert_allclose(studentized_range_tail(t, k, df), exact, 1e-5)
    assert_allclose(studentized_range_tail(12, 2, np.inf), 2 * stats.norm.sf(12), 1e-6)


def test_the_largest_of_independent_statistics_has_sidaks_tail():
    tail = largest_t_tail(np.eye(5), np.inf)
    for t in (1, 2, 3):
        assert_allclose(tail(t), 1 - (1 - 2 * stats.norm.sf(t)) ** 5, 5e-3)


@pytest.mark.parametrize(
    "kind, formula, options",
    [
        ("zero_inflated", "y ~ x * f | x", {"family": "nb2"}),
        ("hurdle", "y ~ x + f", {"family": "nb2"}),
        ("poisson", "y ~ np.exp(x / 3) * f", {"freq_weights": "w"}),
    ],
)
def test_totals_against_predictions_differentiated_numerically(kind, formula, options):
    data = DATA.assign(w=1 + DATA.index % 3, side=DATA.x > 0)
    model = getattr(smf, kind)(formula, data, exposure="e", **options)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    weights = data.w if "freq_weights" in options else 1

    def totals(params):
        there = model.fit(start_params=params, maxiter=0, warn_convergence=False)
        each = [(there.predict(data.assign(f=f)) * weights).groupby(data.side).sum() for f in "ac"]
        return np.ravel(each, order="F")

    slopes = approx_fprime(res.params.to_numpy(), totals, 1e-6)
    found = res.average_predictions("side", {"f": ["a", "c"]}, total=True)
    assert list(found.index) == [(False, "a"), (False, "c"), (True, "a"), (True, "c")]
    assert_allclose(found.summary_frame().estimate, totals(res.params))
    assert_allclose(found.cov, slopes @ res.cov_params().to_numpy() @ slopes.T, 1e-3, 1e-2)
    given = res.average_predictions("side", {"f": ["a", "c"]}, data=data, total=True)
    assert_allclose(given.summary_frame(), found.summary_frame(), 1e-8)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from(["Sum", "Helmert", "Treatment('c')"]), st.integers(0, 99))
def test_means_do_not_depend_on_the_coding_or_on_absorbing(coding, seed):
    data = simulate(seed)
    formulas = ("y ~ x * f + C(g)", f"y ~ x * C(f, {coding}) + C(g)", "y ~ x * f | g")
    first, *others = (
        smf.poisson(f, data, exposure="e").fit().marginal_means("f") for f in formulas
    )
    for other in others:
        assert_allclose(other.summary_frame(), first.summary_frame(), 1e-5)


def test_an_exposure_is_one_unless_it_is_set():
    fits = (
        smf.poisson("y ~ f + np.log(e)", DATA, exposure="e").fit(),
        smf.poisson("y ~ f + np.log(e) + offset(np.log(e))", DATA).fit(),
    )
    rows = pd.DataFrame({"f": list("abc"), "e": DATA.e.mean()})
    for res in fits:
        rates = res.marginal_means("f").summary_frame().estimate
        assert_allclose(rates, res.predict(rows) / rows.e)
        set_ = res.marginal_means("f", at={"e": 2}).summary_frame().estimate
        assert_allclose(set_, res.predict(rows.assign(e=2)))
        average = res.average_predictions(at={"e": 2}).summary_frame().estimate
        assert_allclose(average, res.predict(DATA.assign(e=2)).mean())


def test_a_lag_keeps_its_values_when_another_column_is_set():
    res = smf.poisson("y ~ f * x.shift(1)", DATA).fit()
    same = smf.poisson("y ~ f * lag", DATA.assign(lag=DATA.x.shift(1))).fit()
    found = [own.average_predictions(at={"f": ["a", "b"]}).summary_frame() for own in (res, same)]
    assert_allclose(*found)


@pytest.mark.filterwarnings("ignore")
def test_what_cannot_be_estimated_is_nan_with_a_note():
    data = DATA.assign(h=np.where(DATA.x > 0, "u", "v")).query("not (f == 'c' and h == 'v')")
    empty = smf.poisson("y ~ f * h", data).fit()
    zeros = smf.poisson("y ~ f + x", DATA.assign(y=DATA.y * (DATA.f != "c"))).fit()
    calls = (empty.marginal_means, zeros.marginal_means)
    for call in (*calls, lambda f: empty.average_predictions(at={f: list("abc")})):
        with pytest.warns(UserWarning, match="cannot estimate 'c'"):
            found = call("f")
        assert list(found.summary_frame().isna().all(axis=1)) == [False, False, True]
        assert "cannot estimate 'c'" in repr(found)
        assert list(found.contrast().summary_frame().pvalue.isna()) == [False, True, True]
    assert empty.marginal_means("f", by="h").summary_frame().estimate.isna().sum() == 1
    assert zeros.transform(lambda b: b["f[T.c]"]).summary_frame().isna().all(axis=None)


def test_a_posterior_computes_each_draw():
    res = smf.poisson("y ~ x + f", DATA, exposure="e").fit("mh", seed=1, chains=2, draws=300)
    ratio = np.exp(res.draws["f[T.b]"]).to_numpy()
    wanted = [ratio.mean(), ratio.std(ddof=1), *np.quantile(ratio, [0.025, 0.975])]
    found = res.marginal_means("f").contrast("reference")
    assert_allclose(found.draws["b / a"], ratio)
    assert_allclose(found.summary_frame().iloc[0, :4], wanted)
    assert_allclose(res.transform(lambda b: np.exp(b["f[T.b]"])).summary_frame().iloc[0], wanted)
    means = res.predict_draws()
    assert_allclose(means, np.exp(res.draws.to_numpy() @ res.model.exog.T) * DATA.e.to_numpy())
    assert_allclose(res.average_predictions(total=True).draws["total"], means.sum(axis=1))
    pearson = ((res.predict_draws(which="count", seed=0) - means) / np.sqrt(means)).to_numpy()
    assert abs(pearson.mean()) < 4 / np.sqrt(pearson.size)
    assert abs(pearson.var() - 1) < 4 * np.square(pearson).std() / np.sqrt(pearson.size)


def test_memory_does_not_grow_as_rows_times_draws():
    res = smf.poisson("y ~ x", DATA).fit("mh", seed=1, chains=2, draws=500)
    rows = DATA.sample(20_000, replace=True, random_state=0)
    tracemalloc.start()
    res.average_predictions(by="f", data=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 1000 / 10


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_margins_by_group(plain, at):
    found, b = plain.get_margeff(at, by="f").summary_frame()["dy/dx"], plain.params
    for level, rows in DATA.groupby("f"):
        point = rows if at == "overall" else rows.head(1).assign(x=rows.x.mean(), e=rows.e.mean())
        slope = b["x"] + b.get(f"x:f[T.{level}]", 0)
        assert_allclose(found[level, "x"], slope * plain.predict(point).mean(), 1e-6)


def test_a_loaded_fit_gives_the_same():
    res = smf.poisson("y ~ x + f + (1 | g)", DATA, exposure="e").fit()
    res.save(stream := io.BytesIO())
    both = res, lgnb_sm.load(io.BytesIO(stream.getvalue()))
    assert_allclose(*(own.average_predictions("g", {"e": [1, 2]}).summary_frame() for own in both))
    assert_allclose(*(own.marginal_means("g", effects="conditional").cov for own in both))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.marginal_means("F"), "Did you mean 'f'.*The factors are 'f'"),
        (lambda r: r.marginal_means("x"), "'x' is a number.*The factors are 'f'"),
        (lambda r: r.marginal_means("f", by="f"), "named twice"),
        (lambda r: r.marginal_means("f", at={"f": "d"}), "its levels are 'a', 'b', 'c'"),
        (lambda r: r.marginal_means("f", at={"x": "a"}), "finite numbers for 'x'"),
        (lambda r: r.marginal_means("f", weights="cells"), "'equal', 'proportional'"),
        (
            lambda r: r.marginal_means(at={"x": range(999), "e": range(1, 999)}),
            "limit is 1,000,000",
        ),
        (lambda r: r.average_predictions(at={"z": 1}), "numbers 'x', 'e'"),
        (lambda r: r.average_predictions(by="z"), "no column 'z'"),
        (lambda r: r.average_predictions().contrast(), "nothing to compare"),
        (lambda r: r.marginal_means("f").contrast({"c": [1, -1]}), "3 finite.*'a', 'b', 'c'"),
        (lambda r: r.marginal_means("f").contrast({"a": 1, "z": -1}), "'z'.*'a', 'b', 'c'"),
        (lambda r: r.marginal_means("f").contrast("poly"), "'pairwise', 'reference'"),
        (lambda r: r.marginal_means("f").contrast("reference", adjust="tukey"), "'max-t'"),
        (lambda r: r.marginal_means("f", which="linear").contrast(), "scale='difference'"),
        (lambda r: r.predict_draws(), "no draws"),
    ],
)
def test_bad_input_gets_the_valid_choices(plain, call, message):
    with pytest.raises(ValueError, match=message):
        call(plain)


def test_plots_show_the_estimates(plain):
    plt = pytest.importorskip("matplotlib.pyplot")
    _, (left, right) = plt.subplots(1, 2)
    plain.plot_effect("x", by="f", ax=left)
    x, y = left.lines[1].get_data()
    assert (min(x), max(x)) == (DATA.x.min(), DATA.x.max())
    assert_allclose(y, plain.predict(pd.DataFrame({"x": x, "f": "b", "e": 1})))
    ratios = plain.marginal_means("f").contrast()
    ratios.plot(right).canvas.draw()
    assert_allclose(right.lines[0].get_xdata(), ratios.summary_frame().estimate)
    plt.close("all")


@pytest.mark.parametrize(
    "kind, groups", [("poisson", "state"), ("negativebinomial", "state"), ("poisson", "mixed")]
)
def test_absorbed_levels_are_clustered_as_their_dummies_are(kind, groups):
    data = dataset("fatalities").query("state < 'n'").assign(mixed=lambda d: d.index % 17)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    fits = [
        getattr(smf, kind)(f"fatal ~ beertax {effects}", data, exposure="pop").fit(**errors)
        for effects in ("| state + year", "+ state + C(year)")
    ]
    ratios = (res.marginal_means("year").contrast("reference") for res in fits)
    assert_allclose(*(found.cov for found in ratios), 1e-4)
    ours, theirs = (res.average_predictions("state").summary_frame().se for res in fits)
    if groups == "mixed":
        assert_allclose(ours, theirs, 1e-4)
    else:  # a level within one cluster keeps its rows' error, which a dummy's sandwich loses
        assert (ours > theirs).all()
