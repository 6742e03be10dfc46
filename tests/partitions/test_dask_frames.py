"""A Dask frame gives the answers of the same rows in memory, or says what it cannot do."""

import copy
import io
import pickle
import subprocess
import sys
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inputs.partitions.parts import Parts

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

STATISTICS = "llf llnull deviance pearson_chi2 mad mspe observed_zeros expected_zeros aic nobs"


@pytest.fixture(autouse=True, scope="module")
def in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def data(n=400):
    """Sorted by its factor, so that partitions lack levels."""
    rng = np.random.default_rng(1)
    df = simulate(0, n).sort_values("f", ignore_index=True)
    df["y"] *= rng.random(n) < 0.8
    df = df.assign(z=rng.uniform(1, 9, n), w=rng.integers(0, 4, n), k=rng.integers(0, 4, n))
    df.loc[[3, n // 2], "x"] = np.nan
    return df


def split(df, cuts=(0, 1, 90, 90, 250)):
    """Partitions that are empty, of one row, and uneven."""
    edges = [0, *cuts, len(df)]
    parts = [df.iloc[a:b] for a, b in pairwise(edges)]
    return dd.from_delayed([dask.delayed(part, pure=False) for part in parts], df.iloc[:0])


def both(kind, formula, df=None, fit=None, **options):
    df = data() if df is None else df
    return [
        getattr(smf, kind)(formula, frame, **options).fit(**{"method": "mle"} | (fit or {}))
        for frame in (df, split(df))
    ]


def assert_same(a, b, summary=False):
    assert list(a.params.index) == list(b.params.index)
    assert_allclose((b.params - a.params) / a.bse, 0, atol=1e-5)
    assert_allclose(b.bse, a.bse, rtol=1e-5)
    # The remedies for few clusters need the rows in memory, so only one of the two offers them.
    remedies = " Use cov_type='CR3' or wild_test()."
    notes = [note.removesuffix(remedies) for note in a.notes]
    assert (a.converged, notes) == (b.converged, b.notes)
    if summary:
        for name in STATISTICS.split():
            assert_allclose(getattr(b, name), getattr(a, name), rtol=1e-6, err_msg=name)
        printed = [" ".join(str(res.summary()).split()) for res in (a, b)]
        assert printed[0].replace(remedies, "") == printed[1]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("poisson", {}),
        ("negativebinomial", {"freq_weights": "w"}),
        ("negativebinomial", {"loglike_method": "nb1", "var_weights": "z"}),
        ("negativebinomial", {"weights": "z"}),
        ("negativebinomial", {"dispersion": "~ z"}),
        ("lgnb", {}),
        ("lognormal_poisson", {}),
        ("inverse_gaussian_poisson", {}),
        ("compoisson", {}),
        ("zero_inflated", {"inflation": "~ z", "family": "nb2"}),
        ("hurdle", {}),
        ("zero_truncated", {"subset": "some"}),
    ],
)
def test_every_family(kind, options):
    df = data().assign(some=lambda d: d.y > 0)
    a, b = both(kind, "y ~ x + f", df, exposure="e", **options)
    assert_same(a, b, summary=kind in ("poisson", "negativebinomial", "zero_inflated", "hurdle"))
    assert_allclose(b.deviance, a.deviance, rtol=1e-6)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 400), max_size=20).map(sorted))
def test_any_partitioning(cuts):
    formula, df = "y ~ center(x) + f * C(k)", data()
    assert_same(smf.poisson(formula, df).fit(), smf.poisson(formula, split(df, cuts)).fit())


def test_more_rows_than_the_pilot_takes(monkeypatch):
    monkeypatch.setattr("lgnb_sm.models.partitioned.likelihood._GATHERED", 1500)
    monkeypatch.setattr("lgnb_sm.inference.optimize.fixed._PILOT_ROWS", 1500)
    df = data(6000)
    df["f"] = df.f.where(df.index % 600 > 0, "rare")
    df["many"] = np.arange(len(df)) % 45
    df["year"] = 2000 + df.z
    assert_same(*both("negativebinomial", "y ~ x + f + C(many) + year + I(year**2)", df))
    a, b = both("zero_inflated", "y ~ x", simulate(2, 4000, alpha=0).assign(y=lambda d: d.y + 1))
    assert_allclose(b.llf, a.llf, rtol=1e-10)
    assert a.notes == b.notes


@pytest.mark.parametrize(
    "fit",
    [
        {"method": "quasi"},
        {"cov_type": "HC1"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["h", "f"], "use_correction": False}},
    ],
)
def test_covariances(fit):
    df = data()
    df["h"] = (df.index % 31).where(df.index != 100)
    kind = "poisson" if "method" in fit else "negativebinomial"
    assert_same(*both(kind, "y ~ x + f", df, fit, freq_weights="w"), summary=True)


def test_amounts():
    df = data().assign(y=lambda d: d.y * d.z * 1e6)
    assert_same(*both("poisson", "y ~ x", df, {"cov_type": "HC1"}), summary=True)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + standardize(z) + scale(np.log(e))",
        "bs(z, df=6) + x",
        "bs(z, knots=[3, 5], degree=2) + cr(e, knots=[1, 1.5]) - 1 - bs(z, knots=[3, 5], degree=2)",
        "I((x - x.mean()) / x.std()) + I(z > np.median(z)) + I(e / (e.max() - e.min()))",
        "I(x.fillna(x.quantile(0.3))) + C(k // 2) + C(f, Sum)",
        "C(pd.cut(z, [0, 3, 5, 9], labels=False)) + I(f.isin(['a']))",
    ],
)
def test_terms_learn_from_the_whole_frame(terms, engine, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("statsmodels has only patsy")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    a, b = both("poisson", f"y ~ {terms}")
    assert_same(a, b)
    new = data().dropna().iloc[::40]
    assert_allclose(b.predict(new), a.predict(new), rtol=1e-8)


def own_centre(x):
    return x - x.mean()


@pytest.mark.parametrize(
    "term",
    [
        "I(z.shift(1))",
        "I(x.ffill())",
        "I(z.groupby(f).transform('mean'))",
        "own_centre(z)",
        "I(z - z.iloc[0])",
        "I(z / len(z))",
        "C(pd.cut(z, 3, labels=False))",
        "cr(z, df=4)",
        "center(standardize(z))",
    ],
)
def test_terms_that_need_other_rows_are_refused(term):
    with pytest.raises(ValueError, match="other rows than its own, is not available with a Dask"):
        smf.poisson(f"y ~ {term}", split(data()))


def test_types_that_differ_between_partitions():
    df = data()
    frame = split(df).astype({"f": "category"})  # each partition has its own categories
    assert_same(smf.poisson("y ~ f", df).fit(), smf.poisson("y ~ f", frame).fit())


def test_options_as_dask_series():
    df, frame = data(), split(data())
    a, b = (smf.poisson("y ~ x", d, offset=np.log(d.e), subset=d.z > 2).fit() for d in (df, frame))
    assert_same(a, b, summary=True)


def test_empty_cells_and_separation():
    df = data().query("f != 'b' or k != 2")
    with pytest.warns(UserWarning, match="empty cells"):
        assert_same(*both("poisson", "y ~ f * C(k) + x", df))
    df = data().assign(y=lambda d: d.y * (d.f != "c"))
    with pytest.warns(Warning, match=rf"pick out {(df.f == 'c').sum()} row.*f\[T.c\]"):
        assert not smf.poisson("y ~ f", split(df)).fit().converged


@pytest.mark.parametrize(
    ("kind", "formula", "change", "options"),
    [
        ("poisson", "y ~ x", {"y": -1}, {}),
        ("negativebinomial", "y ~ x", {"y": 0.5}, {}),
        ("poisson", "y ~ x", {"x": np.inf}, {}),
        ("poisson", "y ~ np.log(z)", {"z": 0}, {}),
        ("poisson", "y ~ x", {"e": 0}, {"exposure": "e"}),
        ("poisson", "y ~ x", {"w": -1}, {"freq_weights": "w"}),
        ("poisson", "y ~ x + z", {"z": np.nan}, {"missing": "raise"}),
        ("poisson", "y ~ z + I(2 * z)", {}, {}),
        ("poisson", "y ~ zz", {}, {}),
        ("poisson", "I(0 * y) ~ z", {}, {}),
        ("zero_truncated", "y ~ z", {}, {}),
    ],
)
def test_bad_values_read_as_in_memory(kind, formula, change, options):
    df, messages = data().astype({"y": float}), []
    for name, value in change.items():
        df.loc[[0, 5, 120, 399], name] = value
    for frame in (df, split(df)):
        with pytest.raises(Exception, match=r"\w") as caught:
            getattr(smf, kind)(formula, frame, **options)
        messages.append((caught.type, str(caught.value)))
    assert messages[0] == messages[1]


def test_refusals_come_before_any_pass():
    def unreadable(part):
        raise AssertionError("a partition was read")

    frame = split(data()).map_partitions(unreadable, meta=data().iloc[:0])
    for formula, options, named in [
        ("y ~ x + (1 | g)", {}, "Random or spatial effects"),
        ("y ~ x | g[x]", {}, "Absorbed slopes"),
        ("y ~ x", {"groups": "g"}, "Random or spatial effects"),
        ("y ~ x", {"exposure": np.ones(400)}, "exposure"),
        ("y ~ I(x.diff())", {}, "x.diff"),
    ]:
        with pytest.raises(ValueError, match=f"{named}.*not available with a Dask"):
            smf.negativebinomial(formula, frame, **options)
    model = smf.negativebinomial("y ~ x", split(data()))
    for named, call in {
        "gibbs": lambda: model.fit("gibbs"),
        "HAC": lambda: model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}),
        "penalty": model.fit_regularized,
        "bootstrap": lambda: model.fit().lr_test(bootstrap=9),
    }.items():
        with pytest.raises(ValueError, match=f"{named}.*not available with a Dask"):
            call()


@pytest.mark.parametrize("method", ["mle", "mh"])
def test_every_attribute_is_right_lazy_or_refused(method):
    a, b = both("poisson", "y ~ x + f", fit={"method": method, "seed": 0}, exposure="e")
    compared = 0
    for name in dir(a._results):
        if name.startswith(("_", "plot_")) or name in ("model", "remove_data"):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                found = getattr(b, name)
                found = found() if callable(found) and name != "family" else found
        except (ValueError, AttributeError, TypeError) as error:
            if "Dask" in str(error):
                assert name in str(error)
                continue
            with pytest.raises(type(error)):
                getattr(a, name)()
            continue
        found = found.compute() if dask.is_dask_collection(found) else found
        if isinstance(found, float | np.ndarray | pd.Series | pd.DataFrame):
            expected = getattr(a, name)
            expected = expected() if callable(expected) else expected
            found, expected = (np.asarray(x, float) for x in (found, expected))
            assert_allclose(found, expected, rtol=1e-6, atol=1e-8, err_msg=name)
            compared += 1
    assert compared > 30


def test_predictions_are_lazy():
    a, b = both("hurdle", "y ~ x + f", exposure="e")
    frame = split(data(), (0, 3, 4, 200))
    pairs = [
        (b.fittedvalues, a.fittedvalues),
        (b.predict(which="prob", y_values=[0, 1]), a.predict(which="prob", y_values=[0, 1])),
        (b.predict(frame, exposure=2), a.predict(data(), exposure=2)),
        (a.predict(frame, which="var"), a.predict(data(), which="var")),
    ]
    for lazy, expected in pairs:
        assert dask.is_dask_collection(lazy) and lazy.compute().index.equals(expected.index)
        assert_allclose(lazy.compute(), expected, rtol=1e-7)


def test_likelihood_ratios():
    df, found = data().dropna(), []
    for frame in (df, split(df)):
        large = smf.negativebinomial("y ~ x + f", frame, exposure="e").fit()
        small = smf.poisson("y ~ center(x)", frame, exposure="e").fit()
        tests = large.lr_test(), large.lr_test(small)
        found.append([(test.statistic, test.pvalue, test.df) for test in tests])
        for other in ("y ~ z", "y ~ x"):
            with pytest.raises(ValueError, match="not nested"):
                large.lr_test(
                    smf.poisson(other, frame, exposure="e" if "z" in other else "z").fit()
                )
        with pytest.raises(ValueError, match="same rows"):
            large.lr_test(smf.poisson("y ~ x", frame, subset=frame.z > 2).fit())
        assert f"{large.aic:.1f}"[:-2] in str(lgnb_sm.compare([large, small]))
    assert_allclose(*found, rtol=1e-6)


def test_saving_leaves_the_rows_behind():
    a, b = both("negativebinomial", "y ~ center(x) + f", exposure="e")
    b.save(file := io.BytesIO())
    removed = copy.deepcopy(b)
    removed.remove_data()
    for other in lgnb_sm.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(b)), removed:
        assert not other.model.has_data and str(other.summary()) == str(a.summary())
        assert_allclose(other.predict(data()), a.predict(data()), rtol=1e-7)
    assert dask.is_dask_collection(b.fittedvalues)


def test_a_small_posterior_repeats_the_draws_in_memory():
    a, b = both("negativebinomial", "y ~ x + f", fit={"method": "mh", "seed": 0}, exposure="e")
    assert_same(a, b, summary=True)
    assert smf.lgnb("y ~ x", split(data())).methods == ("mh", "vb", "mle")
    assert b.to_arviz().posterior.sizes["chain"] == 4


@pytest.mark.parametrize(("kind", "method"), [("lognormal_poisson", "vb"), ("hurdle", "mh")])
def test_posteriors_by_passes(kind, method, monkeypatch):
    monkeypatch.setattr("lgnb_sm.models.partitioned.likelihood._GATHERED", 300)
    family = {"family": "nb2"} if kind == "hurdle" else {}
    a, b = both(kind, "y ~ x", fit={"method": method, "seed": 0}, exposure="e", **family)
    room = 4 * np.hypot(a.mcse, b.mcse) if method == "mh" else 0.01 * a.bse
    assert b.converged and a.notes == b.notes
    assert (np.abs(a.params - b.params) < room).all()
    assert a._fit.details["priors"] == b._fit.details["priors"]


@pytest.mark.parametrize("weights", [None, "freq_weights", "weights"])
def test_totals_are_those_in_memory_and_cost_a_pass_only_with_weights(weights, monkeypatch):
    options, passes, fetch = {weights: "w"} if weights else {}, [], Parts.fetch
    whole, parted = (smf.poisson("y ~ x", df, **options) for df in (data(), split(data())))
    monkeypatch.setattr(Parts, "fetch", lambda parts: passes.append(parts) or fetch(parts))
    assert_allclose(parted.likelihood.totals, whole.likelihood.totals)
    assert len(passes) == bool(weights)


def test_a_frame_that_changes_is_noticed(monkeypatch):
    monkeypatch.setattr("lgnb_sm.inputs.partitions.parts._KEPT_SHARE", 0)
    most = [400]
    frame = split(data()).map_partitions(lambda part: part.head(most[0]))
    model = smf.poisson("y ~ x", frame)
    most[0] = 100
    with pytest.raises(ValueError, match="files have changed"):
        model.fit()


def test_dask_is_imported_only_for_a_dask_frame():
    code = "import sys, lgnb_sm.formula.api; sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
