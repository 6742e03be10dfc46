"""Simulated residuals, predictive checks and the shares of variance."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import fit_kind, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm._capabilities import Refused
from lgnb_sm.results.checks.figures import frequencies

DATA = simulate(3)
OWLS = lgnb_sm.datasets.load("owls")


def test_residuals_lie_in_the_steps_of_the_distribution_function():
    data = simulate(4, 2000)
    res = smf.negativebinomial("y ~ x + f", data, exposure="e").fit()
    law, found = stats.nbinom(res.r, res.r / (res.r + res.fittedvalues)), res.check(0, nsim=499)
    slack = 5 * 0.5 / np.sqrt(499)
    assert (found.residuals > law.cdf(data.y - 1) - slack).all()
    assert (found.residuals < law.cdf(data.y) + slack).all()
    assert found.residuals.index.equals(data.index)
    assert found.summary_frame().pvalue.min() > 0.01


def test_a_poisson_fit_to_wider_counts_is_found_out():
    res = smf.poisson("y ~ x + f", DATA, exposure="e").fit()
    found = res.check(0)
    table = found.summary_frame()
    assert list(table.index) == ["uniformity", "dispersion", "zeros", "outliers"]
    assert table.pvalue.max() < 0.01 and "over-dispersed" in str(found)
    ratios = res.pearson_chi2 / res.nobs, res.observed_zeros / res.expected_zeros
    assert_allclose(table.statistic[["dispersion", "zeros"]], ratios, rtol=0.1)


def test_under_dispersion_is_found_when_alpha_is_on_its_boundary():
    data = DATA.assign(y=np.random.default_rng(0).binomial(8, 0.5, len(DATA)))
    assert "under-dispersed" in str(smf.negativebinomial("y ~ x", data).fit().check(0))


def test_many_absorbed_effects_do_not_look_like_under_dispersion():
    """Three rows to a level leave two thirds of the residuals' variance."""
    rng, g = np.random.default_rng(0), np.arange(1500) // 3
    data = pd.DataFrame({"g": g, "x": rng.normal(size=g.size)})
    data["y"] = rng.poisson(np.exp(rng.normal(2.5, 0.4, 500)[g] + 0.2 * data.x))
    found = smf.poisson("y ~ x | g", data).fit().check(0).summary_frame()
    assert found.statistic["dispersion"] == pytest.approx(1, abs=4 * np.sqrt(2 / g.size))


def test_clusters_of_copies_are_no_more_evidence_than_their_rows():
    once = simulate(5, 200, alpha=0).assign(row=range(200))
    model = smf.poisson("y ~ x + f", once.loc[once.index.repeat(9)], exposure="e")
    fits = model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "row"})
    plain, clustered = (res.check(0).simulated["zeros"].std() for res in fits)
    assert clustered / plain == pytest.approx(3, rel=0.1)


def test_frequency_weights_count_as_rows():
    data = DATA.assign(w=1 + np.arange(len(DATA)) % 3)
    weighted = smf.poisson("y ~ x", data, freq_weights="w").fit().check(0)
    repeated = smf.poisson("y ~ x", data.loc[data.index.repeat(data.w)]).fit().check(0)
    assert len(weighted.residuals) == len(data)
    assert_allclose(weighted.simulated.std(), repeated.simulated.std(), rtol=0.15)


@pytest.mark.parametrize(
    "kind", ["nb1_moments", "lgnb_fixed_vb", "inflated", "hurdle_mh", "truncated", "slopes"]
)
def test_a_loaded_fit_gives_the_same_checks(kind):
    res, file = fit_kind(kind, DATA.head(120)), io.BytesIO()
    res.save(file)
    again = lgnb_sm.load(io.BytesIO(file.getvalue()))
    found = res.check(1, nsim=99)
    assert_allclose(again.check(1, nsim=99).summary_frame(), found.summary_frame())
    assert found.summary_frame().pvalue.between(0.01, 1).all()
    assert_allclose(again.r_squared(), res.r_squared())
    assert len(found.plot().axes) == 4 and res.plot_predictive(99).axes[0].has_data()
    pyplot.close("all")


def test_what_cannot_be_checked_is_refused():
    res = smf.poisson("y ~ x", DATA).fit()
    for refused in (res.icc, res.model.fit("quasi").check, fit_kind("absorbed", DATA).check):
        with pytest.raises(Refused):
            refused()
    with pytest.raises(ValueError, match="at least 99"):
        res.check(nsim=10)
    res.remove_data()
    for call in (res.check, res.r_squared, res.plot_predictive):
        with pytest.raises(ValueError, match="remove_data"):
            call()


def test_replicated_frequencies_are_the_models():
    res = smf.poisson("y ~ x", DATA).fit()
    firsts, found = frequencies(res._results, np.random.default_rng(0), 400)
    assert_allclose(found.sum(axis=1), len(DATA))
    assert_allclose(found[0, :6], np.bincount(DATA.y)[:6])
    expected = stats.poisson.pmf(firsts[:6, None], res.fittedvalues).sum(axis=1)
    assert (np.abs(found[1:, :6].mean(axis=0) - expected) < 4 * np.sqrt(expected / 400)).all()


def test_nakagawas_shares_for_a_random_intercept():
    res = smf.negativebinomial("calls ~ food + (1 | nest)", OWLS, exposure="brood").fit()
    fixed = np.var(res.params["food[T.Satiated]"] * (OWLS.food == "Satiated"))
    nests = res.params["sd(Intercept|nest)"] ** 2
    noise = special.polygamma(1, 1 / (1 / OWLS.calls.mean() + res.params["alpha"]))
    assert_allclose(res.r_squared(), np.array([fixed, fixed + nests]) / (fixed + nests + noise))
    assert res.icc().to_dict() == pytest.approx({"nest": nests / (nests + noise)})


def test_a_separated_fit_has_no_r_squared():
    with pytest.warns(ConvergenceWarning, match="Separation"):
        res = smf.poisson("y ~ f", DATA.assign(y=DATA.y * (DATA.f != "c"))).fit()
    assert res.r_squared().isna().all()


def test_random_slopes_count_by_their_mean_variance():
    data = lgnb_sm.datasets.load("epilepsy")
    res = smf.poisson("y ~ period + (period | subject)", data).fit()
    (a, b, cor), t = res.params.iloc[2:], data.period
    spread = np.mean(a**2 + 2 * cor * a * b * t + (b * t) ** 2)
    noise = special.polygamma(1, data.y.mean())
    assert res.icc()["subject"] == pytest.approx(spread / (spread + noise))
