import io
import json
import pickle
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401 (used by formulas)

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inputs import columns

pytestmark = pytest.mark.core


def table(n=120):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(5, 1, n), "g": rng.choice(list("uvw"), n)})
    d = d.assign(b=rng.integers(2, size=n), c=rng.integers(2, size=n))
    return d.assign(y=rng.poisson(np.exp(0.8 + 0.3 * (d.x - 5) + 0.4 * d.b)))


DATA = table()
GAPPY = DATA.assign(y=DATA.y.mask(DATA.index % 5 == 1), x=DATA.x.mask(DATA.index % 17 == 3))
MEANS = DATA.groupby("g").x.mean()


def own_z(v):
    return (v - v.mean()) / v.std()


def capped(v):
    return v.clip(upper=v.quantile(0.99))


def column(code, data):
    """A term as pandas computes it."""
    return eval(code, globals() | dict(data.items()))


def saved(res, change=None, **options):
    res.save(stream := io.BytesIO(), **options)
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if change and name == "fit.json":
                document = json.loads(content)
                change(document["model"]["sample"]["parts"][0]["formula"])
                content = json.dumps(document)
            new.writestr(name, content)
    return lgnb_sm.load(changed, namespace=globals())


LEARNING = [
    "x - x.mean()",
    "x > np.median(x)",
    "x / x.max()",
    "(x - np.mean(x)) / x.std()",
    "x.clip(*x.quantile([0.1, 0.9]))",
    "x - x[b == 1].mean()",
    "np.log(x / sum(x) * len(x))",
    "pd.qcut(x, 3)",
    "pd.qcut(x, 4, labels=False)",
    "pd.cut(x, 2, right=False)",
    "pd.cut(x, np.quantile(x, [0, 0.4, 1]), include_lowest=True)",
    "x - x.groupby(g).transform('mean')",
    "x.groupby([g, c]).transform(lambda v: v.max())",
    "g.map(x.groupby(g).mean())",
    "stats.zscore(x, ddof=1)",
    "np.where(g == 'u', 'one', 'other')",
    "b | c",
    "np.max([x, 5 + b], axis=0)",
    "g.map(MEANS)",
]


@pytest.mark.parametrize("code", LEARNING)
def test_a_term_means_what_it_meant_in_the_fit(code):
    res = smf.poisson(f"y ~ I({code})", DATA).fit()
    expected = smf.poisson("y ~ z", DATA.assign(z=column(code, DATA))).fit().fittedvalues
    assert_allclose(res.fittedvalues, expected)
    for fit in (res, saved(res, remove_data=True)):
        for rows in ([7], [9, 2, 40]):
            assert_allclose(fit.predict(DATA.iloc[rows]), expected.iloc[rows])


@pytest.mark.parametrize(
    "code",
    [
        *("own_z(x)", "capped(x)", "x.rank()", "x.cumsum()", "x.shift(1)", "x.diff()"),
        *("x.rolling(3).mean()", "x.groupby(g).shift(1)", "np.arange(len(x))"),
        *("x.groupby(g).transform(own_z)", "pd.factorize(g)[0]"),
        "x.groupby(g).rolling(2).mean().reset_index(level=0, drop=True)",
    ],
)
def test_a_term_across_rows_sees_them_all_and_refuses_new_ones(code):
    res = smf.poisson(f"y ~ I({code}) + b * c", GAPPY).fit()
    other = smf.poisson("y ~ z + b * c", GAPPY.assign(z=column(code, GAPPY))).fit()
    assert_allclose(res.params, other.params)
    assert_allclose(res.get_margeff().margeff, other.get_margeff().margeff)
    for fit in (res, saved(res)):
        with pytest.raises(ValueError, match=r"The term 'I\(.*other rows.*as a column"):
            fit.predict(DATA.head(1))


@pytest.mark.parametrize("at", ["overall", "median"])
def test_statistics_in_margins_and_zero_parts(at):
    term, data = "I(x - x.groupby(g).transform('mean'))", DATA.assign(z=DATA.x - DATA.x.mean())
    res = smf.hurdle("y ~ I(x - x.mean()) * b", DATA, hurdle="~ I(x - x.mean())").fit()
    other = smf.hurdle("y ~ z * b", data, hurdle="~ z").fit()
    assert_allclose(res.get_margeff(at).margeff, other.get_margeff(at).margeff, rtol=1e-5)
    assert_allclose(saved(res).predict(DATA.tail(1)), other.fittedvalues.tail(1))
    res = smf.poisson(f"y ~ {term} * b", DATA).fit()
    slope = res.params.iloc[1] + res.params.iloc[3] * DATA.b
    assert res.get_margeff().margeff[0] == pytest.approx((slope * res.fittedvalues).mean())
    with pytest.raises(ValueError, match=r"group.*'new'"):
        res.predict(DATA.assign(g="new"))
    with pytest.raises(ValueError, match=r"own_z\(x\).*marginal effect"):
        smf.poisson("y ~ own_z(x) * b", DATA).fit().get_margeff(at)


@pytest.mark.parametrize(
    ("term", "code"),
    [
        ("x.fillna(x.mean())", "x.fillna(x.mean())"),
        ("np.where(x.isna(), 0, x)", "x.fillna(0)"),
        ("I(x.isna() | (x > 5))", "x.isna() | (x > 5)"),
        ("I(x > np.median(x))", "(1.0 * (x > x.median())).where(x.notna())"),
        ("np.where(x > 5, 1, 0)", "(1.0 * (x > 5)).where(x.notna())"),
        ("stats.zscore(x)", "(x - x.mean()) / x.std(ddof=0)"),
        ("center(x.shift(1))", "x.shift(1) - x.shift(1)[y.notna()].mean()"),
        ("center(x)", "x - x[y.notna()].mean()"),
    ],
)
def test_a_row_goes_when_its_term_is_missing(term, code):
    res = smf.poisson(f"y ~ {term}", GAPPY).fit()
    other = smf.poisson("y ~ z", GAPPY.assign(z=column(code, GAPPY))).fit()
    assert res.fittedvalues.index.equals(other.fittedvalues.index)
    assert_allclose(res.params, other.params)
    if "shift" not in term:
        assert_allclose(res.predict(GAPPY), other.predict(GAPPY.assign(z=column(code, GAPPY))))


def test_filled_values_subsets_and_undefined_terms():
    res = smf.poisson("y ~ x.fillna(0) + x.isna()", GAPPY).fit()
    slopes = res.params["x.fillna(0)"] * res.fittedvalues * GAPPY.x.notna()
    assert res.get_margeff().margeff[0] == pytest.approx(slopes.mean())
    assert_allclose(res.predict(GAPPY.iloc[[3]]), res.fittedvalues.loc[[3]])
    part = DATA[DATA.b == 1]
    assert_allclose(
        smf.poisson("y.shift(-1) ~ x.diff()", DATA, subset=DATA.b == 1).fit().params,
        smf.poisson("v ~ z", part.assign(v=part.y.shift(-1), z=part.x.diff())).fit().params,
    )
    for term in ("np.log(b.shift(1))", "np.log(x - x.mean())"):
        with pytest.raises(ValueError, match="infinite or undefined"):
            smf.poisson(f"y ~ {term}", DATA)
    with pytest.raises(ValueError, match="reach across"):
        smf.poisson("y ~ I(np.cumsum(center(x)))", GAPPY)
    with pytest.raises(ValueError, match="other rows"):
        smf.poisson("y ~ own_z(center(x))", DATA).fit().predict(DATA.head(3))
    with pytest.raises(ValueError, match="other rows"):
        smf.poisson("y ~ x.ffill()", DATA).fit().predict(GAPPY)


def test_margins_hold_group_statistics_and_switch_flags():
    within = "x - x.groupby(g).transform('mean')"
    res = smf.poisson(f"y ~ I({within}) * g", DATA).fit()
    other = smf.poisson("y ~ z * g", DATA.assign(z=column(within, DATA))).fit()
    for options in ({}, {"method": "eydx"}):
        found, expected = (sorted(fit.get_margeff(**options).margeff) for fit in (res, other))
        assert_allclose(found, expected, rtol=1e-5)
    res = smf.poisson("y ~ x * I(b | c)", DATA).fit()
    change = res.predict(DATA.assign(b=1)) - res.predict(DATA.assign(b=0))
    assert res.get_margeff().summary_frame().loc["b[T.1]", "dy/dx"] == pytest.approx(change.mean())


def test_knots_from_the_data():
    res = smf.poisson("y ~ bs(x, knots=x.quantile([0.3, 0.6])) + g", DATA).fit()
    for fit in (res, saved(res), saved(res, remove_data=True)):
        assert_allclose(fit.predict(DATA.head(2)), res.fittedvalues.head(2))
        assert_allclose(
            fit.t_test_pairwise("g").result_frame["coef"][:2], res.params[["g[T.v]", "g[T.w]"]]
        )


@pytest.mark.parametrize("term", ["x**2", "x ^ 2", "I(x^2)", "b:x**2", "(b + x**2)"])
def test_a_square_says_what_to_write(term):
    with pytest.raises(ValueError, match=r"I\(x\*\*2\)"):
        smf.poisson(f"y ~ x + {term}", DATA)


def test_dot_and_crossing():
    def names(formula, data=DATA, **options):
        return set(smf.poisson(formula, data, **options).param_names)

    assert names("y ~ .") == names("y ~ x + g + b + c")
    assert names("y ~ . - g + I(0.5 * b * c)", exposure="x") == names("y ~ b + c + I(0.5 * b * c)")
    assert names("y ~ (b + c)**2") == names("y ~ b * c")
    assert len(names("y ~ .", DATA.rename(columns={"x": "my x", "b": "class"}))) == 6


@pytest.mark.parametrize("formula", ["y ~ g * C(b)", "y ~ 0 + g:C(b)", "y ~ C(g, Sum) * C(b)"])
@pytest.mark.parametrize("cell", [("u", 0), ("w", 1)])
def test_an_empty_cell_is_left_out(formula, cell):
    empty = (DATA.g == cell[0]) & (DATA.b == cell[1])
    with pytest.warns(UserWarning, match="empty cells"):
        res = smf.poisson(formula, DATA[~empty]).fit()
    means = DATA.groupby(["g", "b"]).y.transform("mean").mask(empty)
    assert res.params.size == 5
    assert_allclose(saved(res).predict(DATA), means, rtol=1e-6)
    with pytest.warns(UserWarning, match="is NaN"):
        assert "nan" in str(res.get_margeff().summary()).lower()


def test_margins_do_not_assume_a_term_that_was_left_out_away():
    with pytest.warns(UserWarning, match=r"C\(b\)\[T.1\]:C\(c\)\[T.1\]"):
        res = smf.poisson("y ~ x + C(b) * C(c)", DATA.query("b + c < 2")).fit()
    with pytest.warns(UserWarning, match="is NaN"):
        effects = res.get_margeff().summary_frame()["dy/dx"]
    assert effects["x"] == pytest.approx(res.params["x"] * res.fittedvalues.mean())
    assert effects.drop("x").isna().all() and len(res.wald_test_terms().table) == 4


def test_a_saturated_table():
    d = pd.DataFrame({"y": [31, 17, 109, 122], "a": list("uuvv"), "b": list("stst")})
    model = smf.poisson("y ~ a * b", d)
    res = saved(model.fit())
    assert res.params.iloc[-1] == pytest.approx(np.log(31 * 122 / (17 * 109)))
    assert res.bse.iloc[-1] == pytest.approx(np.sqrt((1 / d.y).sum()))
    assert res.df_resid == 0 and np.isnan(res.adjusted_deviance) and str(res.summary())
    for options in ({"method": "quasi"}, {"cov_type": "HC1"}):
        with pytest.raises(ValueError, match="saturated"):
            model.fit(**options)
    with pytest.warns(UserWarning, match="empty cells"):
        assert_allclose(smf.poisson("y ~ a * b", d[1:]).fit().fittedvalues, d.y[1:])


@pytest.mark.parametrize(
    ("rows", "terms", "words"),
    [
        (6000, "C(i)", r"limit is 5,000.*'C\(i\)' has 6,000 levels"),
        (6000, "C(i % 100) * C(i // 60)", "has 100 levels and.*has 100 levels"),
        (200, "x + i.astype(str)", "only 200 row.*200 levels"),
    ],
)
def test_too_many_columns(rows, terms, words):
    with pytest.raises(ValueError, match=words):
        smf.poisson(f"y ~ {terms}", table(rows).assign(i=range(rows)))


@given(st.lists(st.integers(1, 4), min_size=20, max_size=20))
def test_margins_at_a_weighted_median(weights):
    res = smf.poisson("y ~ x", DATA.head(20), freq_weights=weights).fit()
    middle = np.median(np.repeat(DATA.x.head(20), weights))
    expected = res.params["x"] * np.exp(res.params @ [1, middle])
    assert res.get_margeff("median").margeff[0] == pytest.approx(expected)


def test_a_file_names_no_code_but_its_formula():
    res = smf.poisson("y ~ np.log(x)", DATA).fit()

    def other_module(formula):
        formula["namespace"]["imports"]["np"] = ["scipy.misc", ""]

    def other_code(formula):
        for factor in formula["memory"].get("factors", {}).values():
            factor["eval_code"] = "np.log(2 * x)"

    for change in (other_module, other_code):
        assert_allclose(saved(res, change).predict(DATA), res.fittedvalues)
    assert "scipy.misc" not in sys.modules
    with pytest.raises(ValueError, match="damaged"):
        saved(res, lambda formula: formula.update(text="np.log(2 * x)"))


def test_a_file_without_statistics_learns_them_or_refuses():
    res = smf.poisson("y ~ I(x - x.mean())", DATA).fit()

    def older(formula):
        for key in ("derived", "piece_kinds", "omitted"):
            del formula[key]

    assert_allclose(saved(res, older).predict(DATA.head(1)), res.fittedvalues.head(1))
    with pytest.raises(ValueError, match="other rows"):
        saved(res, older, remove_data=True).predict(DATA.head(1))


@pytest.mark.parametrize(
    "term",
    [
        *("np.array(listed)", "np.array(nested['x'])", "i.map(by_row)"),
        *("I(x.groupby(i).transform('mean'))", "i.map(x.groupby(i).mean())"),
    ],
)
def test_remove_data_leaves_no_row(term):
    names = {"listed": list(DATA.x), "nested": {"x": list(DATA.x)}, "by_row": DATA.x.to_dict()}
    res = smf.poisson(f"y ~ {term}", DATA.assign(i=DATA.index), eval_env=names).fit()
    res.remove_data()
    content = pickle.dumps(res)
    assert not any(np.array(DATA.x[5], order).tobytes() in content for order in ("<f8", ">f8"))


def test_unused_polars_columns_are_not_converted(monkeypatch):
    seen, convert = set(), columns.as_series

    def noting(values, name=None):
        seen.add(getattr(values, "name", None))
        return convert(values, name)

    monkeypatch.setattr(columns, "as_series", noting)
    data, robust = pl.from_pandas(DATA), {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    res = smf.poisson("y ~ b", data, exposure="x").fit(**robust)
    assert_allclose(res.bse, smf.poisson("y ~ b", DATA, exposure="x").fit(**robust).bse)
    assert_allclose(res.predict(data), res.predict(exposure="x"))
    assert "c" not in seen and "b" in seen


def test_evaluation_does_not_touch_the_warning_filters():
    seen = []

    def noting(v):
        seen.append(list(warnings.filters))
        return v

    res = smf.poisson("y ~ I(noting(center(x))) + C(b)", DATA).fit()
    seen.clear()
    res.predict(DATA)
    assert seen and all(filters == warnings.filters for filters in seen)
    with pytest.raises(ValueError, match="7"):
        res.predict(DATA.assign(b=7))
