import csv
import functools
import io
import pickle
import warnings

import arviz
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as stock
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import KINDS, fit_kind, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.plots.diagnostic import rootogram_table

DATA = simulate(0, 150).assign(secret="confidential")
NEW = DATA.head(4).set_axis(list("pqrs"))
SCALARS = "nobs df_resid deviance adjusted_deviance adjusted_pearson_chi2 mad mspe kappa"
LIKELIHOOD = " llf llnull prsquared aic bic dic p_dic"


@functools.cache
def fitted(kind):
    return fit_kind(kind, DATA)


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS)
def test_the_whole_interface(kind, tmp_path):
    res = fitted(kind)
    names = (SCALARS + LIKELIHOOD * (kind != "quasi")).split()
    assert res.converged and np.isfinite([getattr(res, name) for name in names]).all()
    assert_allclose(res.bse**2, np.diag(res.cov_params()))
    assert (
        res.conf_int().index.equals(res.params.index) and res.r > 0 and res.inverse_dispersion > 0
    )
    assert_allclose(res.predict(), res.fittedvalues)
    assert_allclose(res.predict(DATA)[res.fittedvalues.index], res.fittedvalues)
    assert (res.resid_pearson**2).sum() == pytest.approx(res.pearson_chi2)
    assert isinstance(res.summary(), Summary) and "f[T.b]" in str(res.summary2())
    assert res.summary2().tables[1]["Coef."].equals(res.params.rename("Coef."))
    assert "f[T.b]" in summary_col([res, res], stars=True).as_text()
    assert_allclose(res.rate_ratios().loc["x", ["lower", "upper"]], np.exp(res.conf_int().loc["x"]))
    assert res.wald_test_terms().table.loc["f", "df_constraint"] == 2
    assert 0 <= res.zero_test().pvalue <= 1 and res.overdispersion_tests().pvalue.max() < 0.01
    joblib.dump(res, tmp_path / "fit")
    for copy in (pickle.loads(pickle.dumps(res)), joblib.load(tmp_path / "fit")):
        assert str(copy.summary()) == str(res.summary())
        assert_allclose(copy.predict(NEW), res.predict(NEW))
    assert b"confidential" not in pickle.dumps(res)


@pytest.mark.parametrize("kind", KINDS)
def test_probabilities_moments_and_simulations_agree(kind):
    res, counts = fitted(kind), np.arange(400)
    table, law = res.predict(NEW, which="prob", y_values=counts), res.get_distribution(NEW)
    assert_allclose(table.sum(axis=1), 1, atol=1e-4)
    assert_allclose(table @ counts, res.predict(NEW), rtol=0.01)
    assert_allclose(table @ counts**2 - law.mean() ** 2, res.predict(NEW, which="var"), rtol=0.05)
    assert_allclose(table[0], res.predict(NEW, which="prob-zero"))
    assert_allclose(law.cdf([[3], [45]]), table.cumsum(axis=1)[[3, 45]].T, atol=1e-6)
    frame = res.get_prediction(NEW).summary_frame(alpha=0.1)
    assert_allclose(frame["obs_ci_upper"], (table.cumsum(axis=1) < 0.95).sum(axis=1))
    assert (
        (frame["mean_ci_lower"] < frame["mean"]) & (frame["mean"] < frame["mean_ci_upper"])
    ).all()
    simulated = res.simulate(NEW, nsim=20_000, seed=1)
    assert (np.abs(simulated.mean(axis=1) - law.mean()) < 4.5 * law.std() / np.sqrt(20_000)).all()


@pytest.mark.core
def test_predictions_match_statsmodels_and_scipy():
    import statsmodels.api as sm

    glm = stock.glm("y ~ x + f", DATA, family=sm.families.Poisson(), exposure=DATA.e).fit(tol=1e-12)
    theirs = glm.get_prediction(NEW, exposure=NEW.e.to_numpy()).summary_frame()
    assert_allclose(
        fitted("poisson").get_prediction(NEW).summary_frame()[list(theirs)], theirs, rtol=1e-6
    )
    res = fitted("nb2")
    law, same = (
        res.get_distribution(NEW, exposure=500),
        stats.nbinom(res.r, res.r / (res.r + res.predict(NEW, exposure=500))),
    )
    assert_allclose(law.interval(0.9), same.interval(0.9))
    assert_allclose(law.sf(2000), same.sf(2000))


@pytest.mark.core
def test_new_rows_are_checked():
    res = fitted("nb2")
    with pytest.raises(ValueError, match="add the column 'e'"):
        res.predict(NEW.drop(columns="e"))
    with pytest.raises(ValueError, match=r"'f' has the level.*'z'"):
        res.predict(NEW.assign(f="z"))
    with pytest.raises(ValueError, match="no column 'x'"):
        res.predict(NEW.drop(columns="x"))
    assert_allclose(res.predict(NEW.drop(columns="e"), exposure=1) * NEW.e, res.predict(NEW))
    assert_allclose(res.predict(exposure=1) * DATA.e, res.fittedvalues)
    gappy = NEW.assign(x=[0, np.nan, 1, 2], e=[1, 1, None, 1])
    assert res.get_prediction(gappy).summary_frame().isna().all(axis=1).tolist() == [
        False,
        True,
        True,
        False,
    ]


def test_quantile_residuals_are_normal_under_the_right_model_only():
    d = simulate(1, 3000)
    right, wrong = (
        kind("y ~ x + f", d, exposure="e").fit() for kind in (smf.negativebinomial, smf.poisson)
    )
    assert stats.kstest(right.resid_quantile(seed=1), "norm").pvalue > 1e-3
    assert stats.kstest(wrong.resid_quantile(seed=1), "norm").pvalue < 1e-6


def test_loo_and_waic_match_arviz():
    res = fitted("lgnb_gibbs")
    data = res.to_arviz()
    assert_allclose(data.posterior["x"].to_numpy().ravel(), res.draws["x"])
    with warnings.catch_warnings(action="ignore"):
        theirs, waic = arviz.loo(data, pointwise=True, reff=1.0), res.waic()
    assert res.loo().elpd_loo == pytest.approx(
        getattr(theirs, "elpd_loo", None) or theirs.elpd, abs=0.02
    )
    assert res.loo().se == pytest.approx(theirs.se, rel=0.01)
    assert waic.elpd == pytest.approx(res.loo().elpd, abs=0.2)
    assert fitted("car").to_arviz().posterior["spatial_effect"].shape[-1] == 12
    wild = smf.poisson("y ~ x", DATA.assign(y=DATA.y.where(DATA.index != 7, 300))).fit("mh", seed=1)
    with pytest.warns(UserWarning, match=r"Pareto k is above 0.7 for .*\b7\b"):
        wild.loo()


@pytest.mark.core
def test_compare():
    fits = {kind: fitted(kind) for kind in ("poisson", "nb2", "lgnb_gibbs", "inflated", "groups")}
    table = lgnb_sm.compare(fits, stars=True)
    frame = table.to_frame()
    for kind, res in fits.items():
        assert_allclose(frame.loc[res.params.index, kind], res.params)
        assert_allclose(frame.loc[["DIC", "kappa"], kind], [res.dic, res.kappa])
    assert all("Zeros expected" in text for text in (str(table), table.as_html(), table.as_latex()))
    assert "ΔAIC" not in str(lgnb_sm.compare([fitted("poisson"), fitted("truncated")]))


def test_names_stay_text():
    levels = ["a", "<script>alert(1)</script>", r'50% & \input{x}_$,"']
    data = pd.get_dummies(DATA.f.map(dict(zip("abc", levels, strict=True))), dtype=float).rename(
        columns={"a": "=1+1"}
    )
    res = lgnb_sm.Poisson(DATA.y.rename("<b>"), data).fit()
    for table in (
        res.summary(),
        res.summary2(),
        lgnb_sm.compare({"<i>": res}),
        res.get_margeff().summary(),
    ):
        assert not any(tag in table.as_html() for tag in ("<script>", "<b>", "<i>"))
        assert r"50\% \& \textbackslash{}input\{x\}\_\$" in table.as_latex()
    names = [row[0] for row in csv.reader(io.StringIO(res.summary().as_csv()))]
    assert "'=1+1" in names and levels[2] in names


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Größe", r"Gr\"{o}\ss{}e"),
        ("nai\u0308ve", r"na\"{\i}ve"),
        ("β₁ ≥ 5°", r"$\beta$$_{1}$ $\geq$ 5$^{\circ}$"),
        ("Жук", r"\ifdefined\Umathchar{}Жук\else{}Zhuk\fi{}"),
        ("年", r"\ifdefined\Umathchar{}年\else{}(U+5E74)\fi{}"),
        ("a\r\x00b", "a  b"),
    ],
)
def test_latex_needs_no_fonts_beyond_the_default(name, expected):
    assert f"\n{expected} & " in fitted("poisson").summary(xname=[name, *"abc"]).as_latex()


def test_line_breaks_stay_inside_their_csv_cell():
    names = ["a\rb", "c\r\nd", "e\n", "f\r"]
    text = fitted("poisson").summary(xname=names).as_csv()
    assert set(names) <= {row[0] for row in csv.reader(io.StringIO(text, newline=""))}


@pytest.mark.parametrize("rendering", ["as_text", "as_html", "as_latex", "as_csv", "_repr_html_"])
def test_additions_to_summary2_are_shown(rendering):
    table = fitted("poisson").summary2()
    table.add_df(pd.DataFrame({"mine": [1.26], "n": [77]}, ["<row>"]), float_format="%.1fx")
    table.add_df(pd.DataFrame({"hidden": ["cell"]}, ["hidden"]), index=False, header=False)
    table.add_df(pd.DataFrame())
    table.add_dict({"key": "value"})
    table.add_array(np.array([[9.87654]]))
    table.add_title("Heading")
    table.add_text("Footnote")
    text = getattr(table, rendering)()
    shown = ["mine", "1.3x", "77", "row", "cell", "key", "value", "9.8765", "Heading", "Footnote"]
    assert [word for word in shown if word not in text] == []
    assert not any(word in text for word in ("hidden", "77.0x", "Regression Results"))


@pytest.mark.parametrize("kind", KINDS)
def test_plots(kind):
    res = fitted(kind)
    names = ["rootogram", "residuals", "posterior", "dispersion"] + ["trace"] * hasattr(
        res, "draws"
    )
    for name in names:
        figure = getattr(res, f"plot_{name}")()
        assert isinstance(figure, Figure) and figure.axes[0].has_data()
        figure.savefig(io.BytesIO(), dpi=20)
        pyplot.close(figure)


def test_the_rootogram_shows_the_right_frequencies():
    res = fitted("poisson")
    ends, observed, expected = rootogram_table(res._results, 8)
    assert_allclose(observed, np.bincount(DATA.y)[:9])
    assert_allclose(expected, stats.poisson.pmf(ends[:, None], res.fittedvalues).sum(axis=1))


@pytest.mark.parametrize("kind", KINDS)
def test_deviance_residuals_do_not_depend_on_the_blocks(kind, monkeypatch):
    res = fitted(kind)._results
    whole = res.resid_deviance
    monkeypatch.setattr("lgnb_sm.results.fitted.BLOCK", 1)
    assert_allclose(Fitted.resid_deviance.func(res), whole, atol=1e-4)


def test_the_log_likelihood_is_summed_as_numpy_sums_its_terms():
    """statsmodels' own tests ask for the two to agree in every digit."""
    res = smf.poisson("art ~ kid5 + ment", lgnb_sm.datasets.load("biochemists")).fit()
    assert res.llf == res.model.loglikeobs(res.params).sum()


def test_an_answer_too_large_for_memory_is_refused_at_once():
    res = smf.poisson("y ~ 1", {"y": np.arange(3000) % 5}).fit()
    with pytest.raises(ValueError, match=r"over the limit .* lower nsim"):
        res.simulate(nsim=100_000)
    with pytest.raises(ValueError, match=r"over the limit .* y_values="):
        res.predict(which="prob", y_values=np.arange(100_000))
