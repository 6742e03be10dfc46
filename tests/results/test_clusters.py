"""Strata, the jackknife, the wild test, and sandwiches over random effects."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as stock
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import dataset, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference import marginal_scores
from lgnb_sm.inference.optimize.marginal import Marginal


def clustered(groups, cov_type="cluster", **keywords):
    return {"cov_type": cov_type, "cov_kwds": {"groups": groups, **keywords}}


@pytest.fixture(scope="module")
def survey():
    d = dataset("epilepsy")
    d = d.assign(stratum=d.subject % 7, unit=d.subject // 7, w=1 + d.subject % 3 + d.period / 4)
    return d.assign(lone=np.where(d.subject == 5, 9, d.stratum), old=d.lage > 0)


@pytest.mark.parametrize(
    ("name", "groups", "strata", "subset"),
    [
        ("units", "unit", "stratum", None),
        ("rows", None, "stratum", None),
        ("lone", "unit", "lone", None),
        ("domain", "unit", "stratum", "old"),
    ],
)
def test_a_stratified_design_matches_survey(survey, name, groups, strata, subset):
    model, known = (
        smf.poisson("y ~ lbase + period", survey, subset, weights="w"),
        reference("survey"),
    )
    res = model.fit(**clustered(groups, strata=strata))
    assert_allclose(res.params, known[name]["params"], rtol=1e-6)
    assert_allclose(res.bse, known[name]["bse"], rtol=1e-5)
    assert res.use_t and res.df_resid_inference == known[name]["df"]
    assert ("grand mean" in " ".join(res.notes)) == (name == "lone")


def test_a_score_test_honours_strata(survey):
    res = smf.poisson("y ~ lbase", survey).fit(**clustered("unit", strata="stratum"))
    res.save(stream := io.BytesIO())
    x = np.column_stack([res.model.exog, survey.lage])
    lever = np.linalg.inv(x.T * res.mu.to_numpy() @ x)[-1]
    totals = (res.resid * (x @ lever)).groupby([survey.stratum, survey.unit]).sum()
    variance = (totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum()
    found = lgnb_sm.load(io.BytesIO(stream.getvalue())).score_test(survey[["lage"]])
    assert found.statistic == pytest.approx(totals.sum() ** 2 / variance)


def test_clusters_by_combination():
    d = simulate(0).assign(f=lambda d: d.f.mask(d.index < 5))
    model = smf.poisson("y ~ x", d)
    res, expected = (model.fit(**clustered(g)) for g in ("g ^ f", d.f + d.g.astype(str)))
    assert res.nobs == 295
    assert_allclose(res.bse, expected.bse)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("poisson", "y ~ x + f", {"exposure": "e"}),
        ("negativebinomial", "y ~ x", {"weights": "e"}),
        ("negativebinomial", "y ~ x | f + g", {}),
        ("poisson", "y ~ x | h", {}),
        ("poisson", "y ~ x + (1 | h)", {}),
    ],
)
def test_the_jackknife_is_that_of_whole_refits(kind, formula, options):
    d = simulate(1, 180).assign(g=lambda d: d.g % 6, h=np.arange(180) // 3)

    def fit(rows, **errors):
        return getattr(smf, kind)(formula, rows, **options).fit(**errors)

    res = fit(d, **clustered("g", "CR3"))
    changes = np.array([fit(d[d.g != g]).params - res.params for g in range(6)])
    assert_allclose(res.cov_params(), 5 / 6 * changes.T @ changes, rtol=5e-3, atol=2e-6)
    assert res.use_t and res.df_resid_inference == 5


def test_bad_clusters_are_named():
    d = simulate(0).assign(one=1, treated=lambda d: 1.0 * (d.g == 7), row=np.arange(300))
    d["state"] = "s" + d.g.astype(str)
    model = smf.poisson("y ~ x + treated", d)
    for options, words in [
        (clustered("state", "CR3"), "without the cluster 's7'.*'treated'"),
        (clustered("one"), "'one'.*single cluster"),
        (clustered("one", "CR3"), "'one'.*single cluster"),
        (clustered(["g", "f"], "CR3"), "one way"),
        (clustered("g^nothing"), "'nothing'"),
        (clustered("f", strata="row"), "Every stratum"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.fit(**options)
    assert "too few to trust" in " ".join(model.fit(**clustered("g")).notes)
    with pytest.raises(ValueError, match="without clusters"):
        model.fit().wild_test("x = 0")


@pytest.mark.parametrize("formula", ["y ~ x + z + f", "y ~ x + z | f"])
def test_the_wild_test_matches_every_draw_written_out(formula):
    d = simulate(2).assign(g=lambda d: d.g % 6, z=np.cos(np.arange(300)))
    test = smf.poisson(formula, d).fit(**clustered("g")).wild_test("z = 0.1", 40_000, seed=0)
    null = stock.poisson("y ~ x + f", d, offset=0.1 * d.z).fit(disp=0)
    x, mean = np.column_stack([null.model.exog, d.z]), null.predict()
    totals = np.bincount(d.g, (d.y - mean) * (x @ np.linalg.inv(x.T * mean @ x)[-1]))
    assert test.statistic == pytest.approx(totals.sum() / np.linalg.norm(totals), rel=1e-4)
    six = np.sqrt([0.5, 1, 1.5])
    drawn = np.array(list(itertools.product([*six, *-six], repeat=6))) * totals
    sizes = np.abs(drawn.sum(axis=1)) / np.linalg.norm(drawn, axis=1)
    exact = np.mean(sizes > abs(test.statistic) * (1 - 1e-4))
    assert abs(test.pvalue - exact) < 4 * np.sqrt(exact * (1 - exact) / 40_000)


def test_the_wild_interval_ends_where_the_test_rejects():
    res = smf.negativebinomial("y ~ x", simulate(3)).fit(**clustered("g"))
    limits = res.wild_test("x = 0", 999, seed=1).conf_int(0.1)
    assert limits[0] < res.params["x"] < limits[1]
    for limit in limits:
        assert res.wild_test(f"x = {limit}", 999, seed=1).pvalue == pytest.approx(0.1, abs=0.003)


def test_weights_and_the_sandwich_of_a_random_intercept(survey):
    """Against each subject's integral on a grid. The clusters each hold several subjects."""
    model = smf.poisson("y ~ lbase + period + (1 | subject)", survey, weights="w")
    res = model.fit(quadrature=25, **clustered("stratum", use_correction=False))
    u, w = np.linspace(-6, 6, 401), (survey.w / survey.w.mean()).to_numpy()
    members = pd.get_dummies(survey.subject).to_numpy(float)

    def subjects(b):
        eta = (model.exog @ b[:3])[:, None] + b[3] * u
        rows = w[:, None] * (survey.y.to_numpy()[:, None] * eta - np.exp(eta))
        return special.logsumexp(members.T @ rows + stats.norm.logpdf(u), axis=1)

    b = res.params.to_numpy()
    scores = pd.DataFrame(approx_fprime(b, subjects, 1e-5, centered=True))
    totals = scores.groupby(np.unique(survey.subject) % 7).sum().to_numpy()
    bread = np.linalg.inv(approx_hess(b, lambda at: subjects(at).sum(), 1e-4))
    assert_allclose(bread @ totals.sum(axis=0) / res.bse, 0, atol=1e-2)
    assert_allclose(res.bse, np.sqrt(np.diag(bread @ totals.T @ totals @ bread)), rtol=5e-3)
    assert_allclose(model.fit().bse, model.fit(**clustered("subject")).bse)


def test_a_cluster_s_scores_are_the_gradient_of_its_laplace_likelihood(survey):
    model = smf.negativebinomial("y ~ lbase + (1 + period | subject)", survey)
    likelihood, found, codes = model.likelihood, model.maximum, survey.stratum.to_numpy()
    totals = marginal_scores.of(likelihood, found, [codes]).scores.totals(codes)
    own = Marginal(likelihood.take(np.flatnonzero(codes == 2)))
    expected = approx_fprime(found.x, lambda x: own(x).value, 1e-4, centered=True)
    assert_allclose(totals[2], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("groups", ["row", "a", ["a", "row"]])
def test_a_true_model_s_sandwich_is_near_its_information_if_effects_cross_clusters(groups):
    rng, n, count = np.random.default_rng(0), 3200, 800
    a, b = np.arange(n) % count, rng.integers(count // 8, size=n)
    (own, first), (other, second) = rng.normal(size=(2, 2, count))
    d = pd.DataFrame({"a": a, "b": b, "row": np.arange(n), "x": own[a], "z": other[b]})
    model = smf.poisson(
        "y ~ x + z + (1 | a) + (1 | b)",
        d.assign(y=rng.poisson(np.exp(1 + 0.3 * first[a] + 0.3 * second[b]))),
    )
    # A variance from G normal clusters, for a normal covariate, has the relative error √(8 / G).
    ratios = (model.fit(**clustered(groups)).bse / model.fit().bse)[:3] ** 2
    assert_allclose(ratios, 1, atol=3 * np.sqrt(8 / count))
