import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from libpysal import graph, weights
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from support import assert_same_posterior, dataset, mcse, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm import CAR, SAR, Priors
from lgnb_sm.effects import areas
from lgnb_sm.priors import Gamma, Normal, Uniform

SIDS, EDGES = dataset("nc_sids"), dataset("nc_sids_edges")
ADJACENCY = pd.crosstab(EDGES.i, EDGES.j).reindex(
    index=SIDS.county, columns=SIDS.county, fill_value=0
)
ADJACENCY += ADJACENCY.T
QUIET = {"seed": 1, "progress": False}


def carolina(spatial, data=SIDS, kind="negativebinomial"):
    return getattr(smf, kind)("deaths ~ nonwhite", data, exposure="births", spatial=spatial)


def lattice(side):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    return sparse.csr_array(sparse.kronsum(line, line))


def scotland():
    priors = Priors(coef=Normal(0, 1), tau=Gamma(2, 2), rho=Uniform(0, 1))
    spatial, formula = (
        CAR(dataset("scotland_edges"), "district"),
        "cases ~ standardize(aff, ddof=1)",
    )
    return smf.poisson(
        formula, dataset("scotland"), exposure="expected", spatial=spatial, priors=priors
    )


MODELS = {
    "scotland_poisson_car": scotland,
    "nc_sids_nb2_car": lambda: carolina(CAR(EDGES, area="county")),
    "nc_sids_nb2_sar": lambda: carolina(SAR(EDGES, area="county")),
    "epilepsy_nb2_groups": lambda: smf.negativebinomial(
        "y ~ lbase + trt + lage + V4", dataset("epilepsy"), groups="subject"
    ),
    "nascar_nb2": lambda: smf.negativebinomial(
        "leadchanges ~ laps + drivers + trklen", dataset("nascar")
    ),
}


@pytest.fixture(scope="module")
def car():
    return MODELS["nc_sids_nb2_car"]().fit(**QUIET)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_references(name, joint, monkeypatch):
    if not joint:  # as for a large model
        monkeypatch.setattr("lgnb_sm.inference.mcmc.effects.joint._MOST_NUMBERS", 0)
    res, known = MODELS[name]().fit("gibbs", **QUIET), reference("effects")[name]
    assert res.converged and (res.ess >= 400).all() and (res.rhat < 1.01).all()
    assert (
        np.abs(res.params[known["slopes"]] - known["slope_mean"])
        < 0.2 * np.array(known["slope_sd"])
    ).all()
    assert_allclose(res.bse[known["slopes"]], known["slope_sd"], rtol=0.15)
    for parameter, quartiles in known["quartiles"].items():
        for level, quartile in zip((0.25, 0.5, 0.75), quartiles, strict=True):
            below = res.draws[parameter] < quartile
            error = np.hypot(mcse(res, below), np.sqrt(level * (1 - level) / known["min_ess"]))
            assert abs(below.mean() - level) < 4 * error


def test_shuffling_rows_and_map_gives_the_same_posterior(car):
    shuffled = ADJACENCY.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)
    res = carolina(CAR(shuffled, "county"), SIDS.sample(frac=1, random_state=3)).fit(**QUIET)
    assert_same_posterior(res, car)
    gap = res.random_effects["mean"] - car.random_effects["mean"]
    assert (gap.abs() < 4.5 * car.random_effects["sd"].reindex(gap.index) * np.sqrt(2 / 400)).all()


def pysal(transform):
    w = weights.W({name: list(row.index[row > 0]) for name, row in ADJACENCY.iterrows()})
    w.transform = transform
    return w


FORMS = {
    "array": lambda: CAR(ADJACENCY.to_numpy()),
    "sparse": lambda: CAR(sparse.coo_matrix(ADJACENCY.to_numpy())),
    "standardised": lambda: CAR(ADJACENCY.div(ADJACENCY.sum(axis=1), axis=0), "county"),
    "pairs": lambda: CAR(list(EDGES.itertuples(index=False)), SIDS.county),
    "both_ways": lambda: CAR(
        pd.concat([EDGES, EDGES.rename(columns={"i": "j", "j": "i"})]), "county"
    ),
    "pysal": lambda: CAR(pysal("r"), "county"),
    "graph": lambda: CAR(graph.Graph.from_W(pysal("o")).transform("r"), "county"),
}


@pytest.mark.core
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_w_is_the_same_map(form):
    effect = carolina(FORMS[form]()).effects[0]
    assert_allclose(effect.weights.toarray()[np.ix_(effect.codes, effect.codes)], ADJACENCY)


@pytest.mark.parametrize("kind", ["poisson", "lognormal_poisson", "lgnb"])
def test_islands_and_dropped_rows_stay_on_the_map(kind):
    data = SIDS.assign(deaths=SIDS.deaths.where(SIDS.county != "Wake"))
    res = carolina(CAR(dataset("nc_sids_edges_islands"), "county"), data, kind).fit(**QUIET)
    assert res.converged and res.nobs == 99 and res.method == "gibbs"
    assert list(res.random_effects.index) == list(SIDS.county)
    assert np.isfinite(res.predict(SIDS)).all()


def test_the_units_of_distance_do_not_matter():
    points = SIDS[["east", "north"]]
    fits = [
        carolina(CAR(lgnb_sm.distance_weights(points * unit, power=2))).fit(**QUIET)
        for unit in (1, 1609)
    ]
    assert fits[1].converged and fits[1].dic == pytest.approx(fits[0].dic, abs=1)
    assert_allclose(fits[1].predict(SIDS.head(3)), fits[0].fittedvalues.head(3), rtol=0.05)
    with pytest.raises(ValueError, match="Pass area="):
        fits[1].predict(SIDS.tail(3).reset_index())


def test_bad_maps_name_the_areas():
    def changed(i, j, value):
        w = ADJACENCY.astype(float)
        w.loc[i, j] = value
        return CAR(w, "county")

    cases = [
        (CAR(np.ones((99, 99))), "99 areas but the data have 100"),
        (CAR(ADJACENCY.drop(index="Wake", columns="Wake"), "county"), "'Wake'"),
        (CAR(EDGES.replace("Wake", "Woke"), "county"), "'Woke'.*'Wake'"),
        (changed("Ashe", "Wake", -1), "negative.*'Ashe'"),
        (changed("Ashe", "Wake", 1), "symmetric.*'Ashe', 'Wake'"),
        (changed("Wake", "Wake", 1), "diagonal.*'Wake'"),
        (CAR(ADJACENCY.iloc[::-1]), "area='county'"),
    ]
    for spatial, words in cases:
        with pytest.raises(ValueError, match=words):
            carolina(spatial)
    with pytest.raises(ValueError, match="coincident: 'a' and 'c'"):
        lgnb_sm.distance_weights(pd.DataFrame([[0, 1], [2, 3], [0, 1]], list("abc")))


def test_what_is_undefined_is_refused(car):
    with pytest.raises(ValueError, match="'moments' is not available with random or spatial"):
        car.model.fit("moments")
    with pytest.raises(ValueError, match="valid range"):
        smf.poisson(
            "deaths ~ 1", SIDS, spatial=CAR(EDGES, "county"), priors=Priors(rho=Uniform(-9, 1))
        ).fit()


def test_smoothed_rates(car):
    rates = car.smoothed_rates(per=1000)
    assert_allclose(rates["rate"], 1000 * car.fittedvalues / SIDS.births)
    assert rates["rate"].std() < rates["observed"].std()
    overall = 1000 * SIDS.deaths.sum() / SIDS.births.sum()
    assert (rates["exceedance"][rates["lower"] > overall] >= 0.975).all()
    assert (rates["exceedance"][rates["upper"] < overall] <= 0.025).all()


def test_moran_of_any_fit(car):
    plain = smf.poisson("deaths ~ 1", SIDS, exposure="births").fit()
    z, w = (plain.resid_pearson - plain.resid_pearson.mean()).to_numpy(), ADJACENCY.to_numpy()
    test = plain.moran(EDGES, area="county")
    assert test.statistic == pytest.approx(100 / w.sum() * (z @ w @ z) / (z @ z))
    assert test.pvalue < 0.01 < car.moran().pvalue


def test_a_new_groups_effect_is_integrated_out():
    d = simulate(0)
    d["y"] = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * d.x + np.sin(d.g)))
    res = smf.poisson("y ~ x", d, groups="g").fit(**QUIET)
    new, draws = pd.DataFrame({"x": 0.0, "g": [99, 99, 3]}), res.draws
    assert res.predict(new)[0] == pytest.approx(np.exp(draws.Intercept + 0.5 / draws.tau).mean())
    assert res.predict(new, which="var")[0] > 2 * res.predict(new)[0]
    simulated = res.simulate(new, nsim=2000, seed=1).T.corr("spearman")
    assert simulated.loc[0, 1] > 0.3 > simulated.loc[0, 2]


@pytest.mark.parametrize("make", [areas.Conditional, areas.Simultaneous])
def test_sparse_determinants_match_dense_ones(make):
    w = sparse.block_diag([lattice(29), np.ones((3, 3)) - np.eye(3), [[0]]], "csr")
    effect, rho = (
        make(sparse.csr_array(w), Gamma()),
        np.array([0, -0.99, -0.3, 0.6, 0.999, 0.99999]),
    )
    precisions = (sum(r**j * base for j, base in enumerate(effect.bases())) for r in rho)
    dense = np.array([np.linalg.slogdet(matrix.toarray())[1] for matrix in precisions])
    found = effect.precision(effect.from_report(np.column_stack([1 + 0 * rho, rho])))[1]
    assert effect.bounds == pytest.approx((-1, 1))
    assert_allclose(found - found[0], dense - dense[0], atol=2e-3)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.long
def test_a_55_by_55_lattice_recovers_its_parameters():
    rng, w = np.random.default_rng(0), lattice(55)
    precision = 2 * (sparse.diags_array(w.sum(axis=1)) - 0.9 * w)
    root = linalg.cholesky_banded(
        [np.pad(precision.diagonal(k), (k, 0)) for k in range(55, -1, -1)]
    )
    x, effect = rng.normal(size=3025), linalg.solve_banded((0, 55), root, rng.normal(size=3025))
    y = rng.poisson(np.exp(1.5 + 0.4 * x + effect) * rng.gamma(10, 0.1, 3025))
    res = smf.negativebinomial("y ~ x", {"y": y, "x": x}, spatial=CAR(w)).fit(**QUIET)
    assert res.converged and (np.abs(res.params - [1.5, 0.4, 0.1, 2, 0.9]) < 3.5 * res.bse).all()
    table = res.random_effects
    assert np.mean((table["lower"] < effect) & (effect < table["upper"])) > 0.9


@given(
    st.integers(0, 1000), st.sampled_from(["inverse", "exponential", "gaussian"]), st.floats(0.2, 2)
)
def test_distance_weights_follow_their_kernel(seed, kernel, cutoff):
    points = np.random.default_rng(seed).random((20, 2))
    d = np.linalg.norm(points - points[:, None], axis=2) + np.diag(np.full(20, np.inf))
    expected = {
        "inverse": 1 / d,
        "exponential": np.exp(-d / 0.3),
        "gaussian": stats.norm.pdf(d / 0.3) * np.sqrt(2 * np.pi),
    }
    found = lgnb_sm.distance_weights(points, kernel, cutoff=cutoff, bandwidth=0.3)
    assert_allclose(found.toarray(), expected[kernel] * (d <= cutoff))


def test_great_circles_and_the_default_cutoff():
    quarter = lgnb_sm.distance_weights([[0, 0], [90, 0], [10, 90]], lonlat=True).toarray()
    assert_allclose(1 / quarter[0, 1:], 10_007.56, atol=0.01)
    assert lgnb_sm.distance_weights(np.random.default_rng(0).random((20_000, 2))).nnz < 20 * 20_000
