"""The summary to hand over, the table of several fits, and their forest plot."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as stock
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import fit_kind, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf

DATA = simulate(2, 240)
NB2 = smf.negativebinomial("y ~ x + f", DATA).fit()
POISSON = smf.poisson("y ~ x", DATA).fit()


def row(table, name):
    """The cells after a name, in a printed table."""
    (line,) = (line for line in str(table).splitlines() if line.startswith(name + "  "))
    return line[len(name) :].split()


def test_a_summary_of_ratios():
    b, se = NB2.params["x"], NB2.bse["x"]
    ratio, error, z, _, low, high = map(float, row(NB2.summary(exponentiate=True), "x"))
    limits = np.exp(b + 1.959964 * se * np.array([-1, 1]))
    assert_allclose([ratio, error, low, high], [np.exp(b), np.exp(b) * se, *limits], atol=6e-5)
    assert z == pytest.approx(b / se, abs=1e-3)
    assert row(NB2.summary(exponentiate=True), "alpha") == row(NB2.summary(), "alpha")
    assert "odds ratio" in str(fit_kind("inflated", DATA).summary(exponentiate=True))


@pytest.mark.parametrize("kind", ["nb2", "quasi", "lgnb_gibbs", "absorbed", "groups"])
def test_a_sound_fit_has_few_notes_and_no_repeated_row(kind):
    res = fit_kind(kind, DATA, **{"priors": "unit_free"} if "g" in kind else {})
    text = str(res.summary())
    assert len(text.rsplit("=" * 20, 1)[1].strip().splitlines()) <= 3
    assert ("\nkappa" in text) == (kind == "lgnb_gibbs")
    assert ("DIC" in text) == hasattr(res, "draws")
    full = " ".join(str(res.summary(full=True)).split())
    assert all(note in full for note in res.notes)


def test_a_mixed_summary_prints_the_intervals_of_conf_int():
    res = smf.poisson("y ~ x + (1 | g)", DATA).fit()
    printed = list(map(float, row(res.summary(), "sd(Intercept|g)")[-2:]))
    assert_allclose(printed, res.conf_int().iloc[-1], atol=6e-5)


def test_a_limit_that_bounds_nothing_is_inf():
    res = smf.lgnb("art ~ ment", lgnb_sm.datasets.load("biochemists")).fit("vb")
    assert 1 / res.conf_int().loc["alpha", 0] > 1e12
    assert row(res.summary(), "r (median)")[-1] == "inf"


def test_differences_in_aic_are_only_among_the_same_rows():
    fits = {
        "part": smf.poisson("y ~ x", DATA.head(99)).fit(),
        "ours": NB2,
        "theirs": stock.glm("y ~ x", DATA, family=sm.families.Poisson()).fit(),
        "linear": stock.ols("y ~ x", DATA).fit(),
    }
    table = lgnb_sm.compare(fits)
    frame = table.to_frame()
    assert_allclose(frame.loc["ΔAIC"], [np.nan, 0, POISSON.aic - NB2.aic, np.nan], atol=1e-6)
    assert_allclose(frame.loc["x"], [fit.params["x"] for fit in fits.values()])
    assert frame.loc["BIC", "theirs"] == pytest.approx(POISSON.bic)
    assert row(table, "Observations") == ["99", "240", "240", "240"]
    assert "part, linear" in " ".join(str(table).split())


def test_restricted_likelihoods_of_other_terms_are_not_compared():
    fits = [smf.poisson(f"y ~ {x} + (1 | g)", DATA).fit(reml=True) for x in ("x", "x + f")]
    assert lgnb_sm.compare(fits).to_frame().loc["ΔAIC"].isna().all()


def test_rows_are_kept_dropped_labelled_and_exponentiated():
    theirs = stock.negativebinomial("y ~ x + f", DATA).fit(disp=0)
    options = {"keep": ["^f", "^x$", "alpha"], "drop": "f[T.c]", "labels": {"x": "Dose"}}
    table = lgnb_sm.compare([NB2, theirs], exponentiate=True, statistics=["nobs"], **options)
    frame = table.to_frame()
    assert list(frame.index) == ["f[T.b]", "Dose", "alpha", "Observations"]
    expected = [*np.exp(NB2.params[["f[T.b]", "x"]]), NB2.params["alpha"], 240]
    assert_allclose(frame.T, [expected] * 2, rtol=1e-3)
    assert "[{:.4f}, {:.4f}]".format(*np.exp(NB2.conf_int().loc["x"])) in str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "dose"}, r"matches none of .*'x'"),
        ({"drop": "C(f"}, "not a regular expression"),
        ({"statistics": ["waic"]}, "Choose from .*'aic'"),
        ({"digits": -1}, "digits must"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lgnb_sm.compare([NB2], **options)


def test_absorbed_factors_and_clusters_are_marked():
    within = smf.poisson("y ~ x | f", DATA.assign(h=DATA.index // 6))
    table = lgnb_sm.compare([POISSON, within.fit(cov_type="cluster", cov_kwds={"groups": "h"})])
    assert row(table, "Absorbs f") == ["No", "Yes"]
    assert row(table, "Standard errors") == ["model-based", "clustered", "by", "h"]


def test_a_smooth_is_listed_by_its_degrees_of_freedom():
    res = smf.poisson("y ~ s(x)", DATA).fit()
    table = lgnb_sm.compare([res])
    assert row(table, "s(x), edf") == [f"{res.smooths.edf.iloc[0]:.2f}"] and "sd(" not in str(table)


def test_labels_stay_text_in_every_format():
    label = "<b>$x_1$ | *a* & [l](u)\n"
    table = lgnb_sm.compare({label: POISSON}, labels={"x": label})
    assert table.as_markdown().count(r"&lt;b&gt;\$x\_1\$ \| \*a\* &amp; \[l\](u) ") == 2
    assert table.as_latex().count(r"\$x\_1\$ \textbar{} *a* \&") == 2
    assert "<b>" not in table.as_html()


def test_loo_differences_match_arviz():
    import arviz

    fits = {x: smf.negativebinomial(f"y ~ {x}", DATA).fit("mh", seed=1) for x in ("x", "f")}
    table = lgnb_sm.compare(fits)
    theirs = arviz.compare({name: res.to_arviz() for name, res in fits.items()})
    assert_allclose(table.to_frame().loc["Δelpd (LOO)"], -theirs.elpd_diff.abs(), rtol=0.03)
    assert_allclose(table.bse.loc["Δelpd (LOO)"], theirs.dse, rtol=0.03)


def test_the_forest_plot_draws_the_intervals():
    (ax,) = lgnb_sm.plot_coefficients({"a": NB2, "b": POISSON}, exponentiate=True).axes
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    assert names == ["f[T.b]", "f[T.c]", "x"] and ax.get_xscale() == "log"
    assert_allclose(ax.lines[0].get_xdata(), np.exp(NB2.params[names]))
    drawn = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(drawn, np.exp(NB2.conf_int().loc[names]))
    pyplot.close("all")
