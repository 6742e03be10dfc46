import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, MissingDataError
from support import KINDS, assert_same_posterior, fit_kind, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.priors import Normal

CLEAN = simulate(0, 150).assign(x=lambda d: np.round(d.x * 8) / 8, b=lambda d: d.g < 5)
FORMULA = "y ~ x + f + b"


def fit(data, formula=FORMULA, **options):
    return smf.negativebinomial(formula, data, **{"exposure": "e"} | options).fit()


DRESSED = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(Decimal)),
    "unused_levels": lambda d: d.assign(f=pd.Categorical(d.f, ["0", "a", "b", "c", "z"])),
    "floats": lambda d: d.astype({"y": float, "x": "float32"}),
    "small_integers": lambda d: d.astype({"y": "uint8"}),
    "polars": lambda d: pl.from_pandas(d),
    "polars_factor": lambda d: pl.from_pandas(d).with_columns(pl.col("f").cast(pl.Categorical)),
    "duplicated_index": lambda d: d.set_axis(d.g.to_numpy()),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "multi_index": lambda d: d.set_index(["g", "f"], drop=False),
    "dict": lambda d: d.to_dict("list"),
    "idle_gaps": lambda d: d.assign(unused=np.nan),
}


@pytest.mark.core
@pytest.mark.parametrize("form", DRESSED)
def test_any_frame_gives_the_clean_fit(form):
    data, clean = DRESSED[form](CLEAN), fit(CLEAN)
    res = fit(data)
    pd.testing.assert_series_equal(res.params, clean.params, rtol=1e-6)
    assert_allclose(res.predict(data), res.fittedvalues)
    stream = io.BytesIO()
    res.save(stream)
    pd.testing.assert_series_equal(
        lgnb_sm.load(stream).fittedvalues, res.fittedvalues, check_index_type=False
    )


@pytest.mark.core
def test_odd_names_and_the_callers_scope():
    def doubled(values):
        return 2 * values

    outside = CLEAN.x.to_numpy()  # noqa: F841 (used by the formula)
    data, clean = CLEAN.rename(columns={"y": "nº de casos", "x": "âge moyen"}), fit(CLEAN, "y ~ x")
    res = smf.negativebinomial(
        "Q('nº de casos') ~ doubled(Q('âge moyen'))", data, exposure="e"
    ).fit()
    assert_allclose(res.params * [1, 2, 1], clean.params)
    assert_allclose(res.predict(data), clean.fittedvalues)
    gappy = CLEAN.assign(y=CLEAN.y.where(CLEAN.g > 0))
    assert_allclose(
        smf.negativebinomial("y ~ outside", gappy, exposure="e").fit().params,
        fit(gappy, "y ~ x").params,
    )


@pytest.mark.core
@given(
    st.dictionaries(st.integers(0, 149), st.sampled_from(list("yxfewg")), min_size=1, max_size=12)
)
def test_a_row_missing_anywhere_is_dropped_everywhere(gaps):
    data = CLEAN.assign(w=1 + CLEAN.index % 3).convert_dtypes()
    for row, column in gaps.items():
        data.loc[row, column] = pd.NA
    before, robust = data.copy(), {"cov_type": "cluster", "cov_kwds": {"groups": data.g[::-1]}}
    res = smf.poisson(FORMULA, data, exposure=data.e[::-1], freq_weights="w").fit(**robust)
    clean = smf.poisson(FORMULA, data.dropna(), exposure="e", freq_weights="w").fit(**robust)
    assert_allclose([*res.params, *res.bse], [*clean.params, *clean.bse])
    assert f"Rows dropped (missing): {len(gaps)} " in " ".join(str(res.summary()).split())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.core
def test_subset_and_arrays_align():
    wanted, clean = CLEAN.g > 2, fit(CLEAN[CLEAN.g > 2])
    for subset in (wanted, wanted[::-1], wanted.to_numpy(), CLEAN.index[wanted]):
        assert_allclose(fit(CLEAN, subset=subset, exposure=CLEAN.e.to_numpy()).params, clean.params)
    design = sm.add_constant(CLEAN[["x"]])
    res = lgnb_sm.NegativeBinomial(CLEAN.y, design[::-1], exposure=CLEAN.e[::-1]).fit()
    assert_allclose(res.params, fit(CLEAN, "y ~ x").params)
    assert_allclose(res.predict(design[["x", "const"]], exposure=CLEAN.e), res.fittedvalues)


def spoilt(column, *values):
    data = CLEAN.astype({column: object if isinstance(values[0], str) else float})
    data.loc[: len(values) - 1, column] = values
    return data


@pytest.mark.core
@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (spoilt("y", -1, -9), {}, "'y' is negative in 2 row.*NaN"),
        (spoilt("y", 0.5), {}, "'y' is fractional.* in 1 row.*exposure="),
        (spoilt("y", np.inf), {}, "'y' is infinite in 1 row.*drop"),
        (CLEAN.assign(y=0), {}, "'y' is zero in all 150 row"),
        (spoilt("y", "n/a"), {}, "'y' holds text.*'n/a' in 1 row"),
        (spoilt("e", 0, -1, 0), {}, "'e' is zero or negative in 3 row.*offset="),
        (spoilt("x", "1,366"), {}, "'x' holds numbers as text.*'1,366'.*thousands="),
        (
            CLEAN.assign(x=CLEAN.x.astype(str).str.replace(".", ",")),
            {},
            "'x' holds numbers as text",
        ),
        (spoilt("x", np.inf), {}, "'x' is infinite or undefined in 1 row"),
        (CLEAN, {"formula": "y ~ np.log(x)"}, r"'np.log\(x\)' is infinite or undefined"),
        (CLEAN, {"formula": "y ~ X"}, "no column 'X'.*Did you mean 'x'"),
        (
            CLEAN.assign(z=2 * CLEAN.x + 1),
            {"formula": "y ~ x + f + z"},
            "'z' is collinear with 'Intercept', 'x'",
        ),
        (CLEAN.assign(f="a"), {}, "'f' has one level"),
        (CLEAN.assign(x=pd.Timestamp("2020")), {}, "'x' holds dates"),
        (CLEAN.head(3), {"formula": "y ~ x + e + g"}, "4 coefficients but only 3 row"),
        (CLEAN, {"freq_weights": "e"}, "'e' is negative, infinite or fractional"),
        (CLEAN, {"exposure": CLEAN.e[5:]}, "no value for 5 row label"),
        (CLEAN, {"exposure": [1, 2]}, "2 values, but the data have 150"),
    ],
)
def test_bad_input_names_the_column(data, options, words):
    with pytest.raises(ValueError, match=words):
        fit(data, **options)


def test_likely_slips_are_caught():
    with pytest.warns(UserWarning, match="'f' has the levels 'A ', 'a'"):
        smf.poisson(FORMULA, spoilt("f", "A ", "A "))
    with pytest.raises(ValueError, match="given twice"):
        smf.zero_inflated("y ~ x | b", CLEAN, inflation="~ x")
    with pytest.raises(ValueError, match="outside the data"):
        smf.poisson("y ~ CLEAN.x", CLEAN).fit().predict(CLEAN.assign(x=0))


def test_misspelt_options_list_the_valid_ones():
    with pytest.raises(TypeError, match=r"Did you mean 'exposure'.*freq_weights"):
        smf.lgnb(FORMULA, CLEAN, exposur="e")
    with pytest.raises(ValueError, match="'gibbs', 'mh', 'vb', 'mle', not 'gibs'"):
        smf.lgnb(FORMULA, CLEAN).fit("gibs")
    with pytest.raises(TypeError, match="Did you mean 'chains'"):
        smf.lgnb(FORMULA, CLEAN).fit(chain=2)
    with pytest.raises(ValueError, match="'HC0', 'HC1', 'HC2', 'HC3', 'cluster'"):
        smf.poisson(FORMULA, CLEAN).fit(cov_type="HC4")
    with pytest.raises(ValueError, match="'nb2'"):
        smf.hurdle(FORMULA, CLEAN, family="negbin")
    with pytest.raises(MissingDataError, match="'x' in 1 row"):
        fit(spoilt("x", np.nan), missing="raise")


@pytest.mark.core
def test_covariates_named_like_our_parameters():
    data = CLEAN.rename(columns={"x": "alpha", "g": "sigma2"})
    res, clean = (
        smf.lgnb(f, d).fit("vb") for f, d in (("y ~ alpha + sigma2", data), ("y ~ x + g", CLEAN))
    )
    assert list(res.params.index) == ["Intercept", "alpha", "sigma2", "sigma2_", "alpha_"]
    assert_allclose([*res.params, res.kappa, res.r], [*clean.params, clean.kappa, clean.r])


@pytest.mark.core
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_only_zeros_is_named(level):
    data = CLEAN.assign(y=CLEAN.y * (CLEAN.f != level))
    with pytest.warns(ConvergenceWarning, match=f"f = '{level}'.*only zero counts"):
        res = fit(data)
    assert not res.converged and "not estimable" in str(res.summary())
    assert res.bse["x"] == pytest.approx(fit(data[data.f != level]).bse["x"], rel=1e-4)
    with pytest.raises(ValueError, match=f"f = '{level}'.*Normal"):
        smf.lgnb(FORMULA, data).fit()
    assert (
        smf.lgnb(FORMULA, data, priors=lgnb_sm.Priors(coef=Normal(0, 2.5)))
        .fit("mh", seed=1)
        .converged
    )


HARD = {
    "tiny": lambda d: d.assign(x=d.x * 1e-6),
    "huge": lambda d: d.assign(x=d.x * 1e9),
    "years": lambda d: d.assign(x=2000 + np.round(4 * d.x)),
    "billions": lambda d: d.assign(y=np.round(np.exp(d.x / 4 + np.sin(d.index) / 2) * 3e8)),
    "outlier": lambda d: d.assign(y=d.y.where(d.index != 7, 10**6)),
    "ten_rows": lambda d: d.head(10),
}


@pytest.mark.parametrize("method", ["mle", "gibbs", "mh", "vb"])
@pytest.mark.parametrize("case", HARD)
def test_hard_data_fit(case, method):
    options = {} if method == "mle" else {"seed": 1, "progress": False}
    res = smf.lgnb("y ~ x", HARD[case](CLEAN.head(80))).fit(method, **options)
    assert res.converged
    assert np.isfinite(
        [*res.params, *res.bse, res.llf, res.dic, res.deviance, res.pearson_chi2]
    ).all()
    assert "nan" not in str(res.summary())


def test_a_hurdles_posterior_survives_an_outlier():
    res = fit_kind("hurdle_mh", HARD["outlier"](CLEAN.head(80)))
    assert res.converged and np.isfinite([*res.params, *res.bse, res.dic]).all()


def test_nine_parameters_on_ten_rows_give_a_warning_and_no_crash():
    with pytest.warns(ConvergenceWarning, match="firmer prior"):
        assert not fit_kind("hurdle_mh", CLEAN.head(10), {"max_draws": 200}).converged


def test_memory_does_not_follow_the_largest_count():
    data = HARD["billions"](CLEAN)
    tracemalloc.start()
    res = fit(data, "y ~ x")
    (
        res.summary(),
        res.resid_quantile(0),
        res.get_prediction(data).summary_frame(),
        res.plot_rootogram(),
    )
    assert tracemalloc.get_traced_memory()[1] < 100e6
    tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_weights_equal_repeated_rows(kind):
    data = CLEAN.assign(w=CLEAN.index % 4 * (CLEAN.index < 100))
    weighted, repeated = (
        fit_kind(kind, data, freq_weights="w"),
        fit_kind(kind, data.loc[data.index.repeat(data.w)]),
    )
    assert weighted.nobs == repeated.nobs
    if weighted.method in ("gibbs", "mh"):
        assert_same_posterior(weighted, repeated)
        return
    names = "params bse llf llnull bic deviance pearson_chi2 mad mspe expected_zeros"
    for name in names.split():
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=2e-3, atol=1e-6)
    assert_allclose(weighted.overdispersion_tests(), repeated.overdispersion_tests(), atol=1e-5)
    assert_allclose(weighted.get_margeff().margeff, repeated.get_margeff().margeff, rtol=2e-3)
