"""Empirical Bayes, before-after studies, scores and their plots, against independent sums."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import dataset, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm._capabilities import Refused

plt = pytest.importorskip("matplotlib.pyplot")

DATA = simulate(3).assign(site=np.arange(300) // 2, after=np.arange(300) % 2 == 1)
ROADS = dataset("fatalities").assign(after=lambda rows: rows.year > 1985)
TREATED = ROADS.state.isin(["al", "co", "ga", "mn", "ny", "tx"])


@pytest.fixture(scope="module")
def spf():
    return smf.negativebinomial("fatal ~ unemp + offset(np.log(pop))", ROADS[~TREATED]).fit()


@pytest.fixture(scope="module")
def nb2():
    return smf.negativebinomial("y ~ x", DATA, exposure="e").fit()


def moments_by_grid(factor, mean, y, zero=0.0):
    """The mean and sd of a site's rate, by summing over its factor's density."""
    u = np.geomspace(1e-9, 200, 20_001)
    mass = (1 - zero) * factor.pdf(u) * stats.poisson.pmf(y, mean * u)
    total = np.trapezoid(mass, u) + zero * (y == 0)
    first, second = (np.trapezoid(mass * (mean * u) ** k, u) / total for k in (1, 2))
    return first, np.sqrt(second - first**2)


FACTORS = {
    "negativebinomial": lambda p: stats.gamma(1 / p.alpha, scale=p.alpha),
    "lognormal_poisson": lambda p: stats.lognorm(p.sigma2**0.5, scale=np.exp(-p.sigma2 / 2)),
    "inverse_gaussian_poisson": lambda p: stats.invgauss(p.alpha, scale=1 / p.alpha),
}


@pytest.mark.parametrize("kind", FACTORS)
def test_empirical_bayes_is_the_conditional_mean(kind):
    res = getattr(smf, kind)("y ~ x", DATA, exposure="e").fit("mle")
    table = res.empirical_bayes(by="site")
    assert_allclose(table.predicted, res.predict().groupby(DATA.site).sum())
    for site in (table.observed.idxmin(), table.observed.idxmax(), 7):
        row = table.loc[site]
        wanted = moments_by_grid(FACTORS[kind](res.params), row.predicted, row.observed)
        assert_allclose(row[["expected", "sd"]], wanted, rtol=1e-4)


def test_a_dispersion_may_differ_by_site():
    res = smf.negativebinomial("y ~ x", DATA, loglike_method="nb1").fit()
    alpha = res.params.alpha
    assert_allclose(res.empirical_bayes().expected, (res.mu + alpha * DATA.y) / (1 + alpha))
    res = smf.negativebinomial("y ~ x", DATA, dispersion="~ x").fit()
    weight = res.mu / res.predict(which="var")
    assert_allclose(res.empirical_bayes().expected, weight * res.mu + (1 - weight) * DATA.y)


def test_a_site_without_events_may_be_a_structural_zero():
    rows = DATA.assign(y=DATA.y * (DATA.site % 3 > 0))
    res = smf.zero_inflated("y ~ x", rows, family="nb2").fit()
    table, mean = res.empirical_bayes(), res.predict(which="mean-main")
    factor, zero = FACTORS["negativebinomial"](res.params), res.predict(which="prob-structural")[0]
    for j in (0, rows.y.idxmax()):
        wanted = moments_by_grid(factor, mean[j], rows.y[j], zero)
        assert_allclose(table.loc[j, ["expected", "sd"]], wanted, rtol=1e-4)


def test_a_posterior_averages_over_its_draws():
    res = smf.negativebinomial("y ~ x", DATA).fit("mh", chains=2, draws=400, seed=1)
    b0, b1, alpha = res.draws.to_numpy().T
    mean = np.exp(b0 + b1 * DATA.x[5])
    rates = stats.gamma(1 / alpha + DATA.y[5], scale=1 / (1 / (alpha * mean) + 1))
    wanted = rates.mean().mean(), np.sqrt(rates.var().mean() + rates.mean().var())
    assert_allclose(res.empirical_bayes().loc[5, ["expected", "sd"]], wanted)


def test_the_study_matches_r(spf):
    """The numbers are Hauer's formulas, written out in R on MASS::glm.nb's estimates."""
    found = spf.before_after(ROADS[TREATED], site="state", after="after").summary_frame()
    assert_allclose(found[["estimate", "se"]].iloc[0], [0.9752228, 0.007671488], rtol=1e-4)


def test_no_event_after_leaves_an_interval(nb2):
    study = nb2.before_after(DATA.assign(y=DATA.y * ~DATA.after), "site", "after")
    upper = stats.chi2.ppf(0.975, 2) / 2 / study.expected
    assert_allclose(study.summary_frame()[["estimate", "lower", "upper"]].iloc[0], [0, 0, upper])


def test_bad_studies_name_the_column_and_count_the_rows(nb2):
    with pytest.raises(ValueError, match=r"'site', 1 site\(s\) with 1 row\(s\) lack.*'after'"):
        nb2.before_after(DATA[1:], "site", "after")
    with pytest.raises(ValueError, match=r"'x' is not True or False in 300 row"):
        nb2.before_after(DATA, "site", "x")
    with pytest.raises(ValueError, match=r"'site' is missing in 2 row"):
        nb2.empirical_bayes("site", DATA.assign(site=DATA.site.mask(DATA.site == 0)))
    with pytest.raises(ValueError, match="add the column 'y'"):
        nb2.score_predictions(DATA.drop(columns="y"))
    with pytest.raises(ValueError, match="'y' is not a whole number in 300 row"):
        nb2.score_predictions(DATA.assign(y=DATA.y + 0.5))


def test_a_count_under_the_truncation_cannot_be_scored():
    res = smf.zero_truncated("y ~ x", DATA[DATA.y > 1], truncation=1).fit()
    with pytest.raises(ValueError, match=f"'y' is under 2 in {(DATA.y < 2).sum()} row"):
        res.score_predictions(DATA)


def test_what_has_no_conditional_mean_is_refused():
    with pytest.raises(Refused, match="no Poisson mixture"):
        smf.hurdle("y ~ x", DATA).fit().empirical_bayes()
    mixed = smf.poisson("y ~ x + (1 | g)", DATA).fit()
    with pytest.raises(Refused, match="effect of 'g'"):
        mixed.empirical_bayes(by="g")
    assert_allclose(mixed.empirical_bayes().expected, mixed.predict())


def scores_by_sums(y, count, top):
    """The mean log score and ranked probability score of a SciPy distribution for each row."""
    k = np.arange(top)[:, None]
    return count.logpmf(y).mean(), ((count.cdf(k) - (k >= y)) ** 2).sum(axis=0).mean()


@pytest.mark.parametrize("scale", [1e-2, 1, 20, 1000])
@pytest.mark.parametrize("kind", ["poisson", "negativebinomial"])
def test_scores_match_plain_sums_at_any_size(kind, scale):
    res = getattr(smf, kind)("y ~ x", DATA, exposure="e").fit()
    new = DATA[:8].assign(e=DATA.e * scale, y=np.rint(DATA.y * scale))
    y, mean = new.y.to_numpy(), res.predict(new).to_numpy()
    count = stats.nbinom(res.r, 1 / (1 + mean / res.r)) if res.kappa else stats.poisson(mean)
    found, top = res.score_predictions(new), int(max(count.isf(1e-7).max(), y.max())) + 2
    assert_allclose(found[["log_score", "rps"]], scores_by_sums(y, count, top), rtol=1e-5)
    assert_allclose(found.mae, np.abs(y - mean).mean())


@pytest.mark.parametrize("kind", ["negativebinomial", "hurdle", "compoisson"])
def test_scores_of_the_fit_are_its_statistics(kind):
    rows = DATA.assign(w=1 + DATA.site % 3)
    res = getattr(smf, kind)("y ~ x", rows, freq_weights="w").fit()
    found = res.score_predictions(rows)[["log_score", "deviance", "mae"]]
    assert_allclose(found, [res.llf / res.nobs, res.deviance / res.nobs, res.mad])


def test_a_range_is_scored_by_its_probability():
    rows = DATA.assign(low=DATA.y.clip(upper=4), high=DATA.y.where(DATA.y < 4, np.inf))
    res = smf.negativebinomial("low ~ x", rows, upper="high").fit()
    with pytest.warns(UserWarning, match="range"):
        found = res.score_predictions(rows)
    assert_allclose(found, [res.llf / 300, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="need their bounds"):
        res.score_predictions(rows.drop(columns="high"))
    with pytest.raises(Refused, match="range"):
        res.empirical_bayes()


def test_incomplete_rows_are_left_out_with_a_warning(nb2):
    holed = DATA.assign(x=DATA.x.mask(DATA.index == 0), y=DATA.y.mask(DATA.index == 1))
    with pytest.warns(UserWarning, match="2 of 300"):
        assert_allclose(nb2.score_predictions(holed), nb2.score_predictions(DATA[2:]))


def test_a_loaded_fit_gives_the_same(nb2):
    nb2.save(file := io.BytesIO())
    file.seek(0)
    loaded = lgnb_sm.load(file)
    pd.testing.assert_frame_equal(loaded.empirical_bayes(DATA.site), nb2.empirical_bayes("site"))


def test_the_plots_draw_the_sums(nb2):
    line = nb2.plot_cure("x").axes[0].lines[0]
    assert_allclose(line.get_ydata(), nb2.resid[DATA.x.sort_values().index].cumsum(), atol=1e-9)
    rows = DATA.assign(e=2.0)
    axes = nb2.plot_lift(rows).axes[0]
    tenth = pd.qcut(nb2.predict(rows), 10, labels=False)
    assert_allclose([bar.get_height() for bar in axes.patches], rows.y.groupby(tenth).mean() / 2)
    assert_allclose(axes.lines[0].get_ydata(), nb2.predict(rows).groupby(tenth).mean() / 2)
    plt.close("all")
