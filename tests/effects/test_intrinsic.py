"""ICAR and BYM2, against dense computations from the pseudo-inverse of the map's Laplacian."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, stats
from scipy.sparse import csgraph
from support import mcse

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import prior_factor, sum_to_zero
from lgnb_sm.priors import Normal, Priors, Uniform

KINDS = [lgnb_sm.ICAR, lgnb_sm.BYM2]


def grid(width, height):
    lines = (sparse.csr_array(np.eye(k, k=1) + np.eye(k, k=-1)) for k in (width, height))
    return sparse.kronsum(*lines).toarray()


#: A lattice, an island, a pair and a path.
W = linalg.block_diag(grid(5, 4), [[0]], grid(2, 1), 3 * grid(5, 1))


def scaled_covariance(w):
    found, part = np.eye(len(w)), csgraph.connected_components(w)[1]
    for at in (np.ix_(part == j, part == j) for j in np.flatnonzero(np.bincount(part) > 1)):
        own = np.linalg.pinv(np.diag(w[at].sum(axis=1)) - w[at], 1e-10, hermitian=True)
        found[at] = own / stats.gmean(np.diag(own))
    return found


def covariance(w, sd, phi=1.0):
    return sd**2 * (phi * scaled_covariance(w) + (1 - phi) * np.eye(len(w)))


@pytest.fixture(scope="module")
def data():
    """Two rows for each area, but none for area 3."""
    rng, area = np.random.default_rng(0), np.delete(np.arange(len(W)), 3).repeat(2)
    effect = rng.multivariate_normal(np.zeros(len(W)), covariance(W, 0.8, 0.6), method="eigh")
    x = rng.normal(size=area.size)
    y = rng.poisson(np.exp(2 + 0.3 * x + effect[area]))
    return pd.DataFrame({"y": y, "x": x, "area": area})


def dense_laplace(data, beta, sigma, reml):
    """The log-likelihood, and the areas' modes. REML also integrates the coefficients."""
    values, vectors = np.linalg.eigh(sigma)
    root, x = vectors * np.sqrt(values.clip(0)), np.column_stack([np.ones(len(data)), data.x])
    z = np.hstack([root[data.area], x[:, : 2 * reml]])
    prior, v = np.diag(np.arange(z.shape[1]) < len(W)), np.zeros(z.shape[1])
    for _ in range(15):
        mean = np.exp(x @ beta + z @ v)
        curvature = z.T * mean @ z + prior
        step = np.linalg.solve(curvature, z.T @ (data.y.to_numpy() - mean) - prior @ v)
        v += step / max(1, np.abs(z @ step).max())
    value = stats.poisson.logpmf(data.y, mean).sum() - v @ prior @ v / 2
    return value - np.linalg.slogdet(curvature)[1] / 2, root @ v[: len(W)]


@given(st.integers(0, 999), st.floats(0.05, 0.5), st.integers(-8, 8))
@settings(max_examples=25)
def test_any_map_has_the_scaled_covariance(seed, density, power):
    rng = np.random.default_rng(seed)
    w = np.triu(rng.uniform(0.1, 3, (14, 14)) * (rng.random((14, 14)) < density), 1)
    w[0, 1] = 1
    basis, precision, log_det = sum_to_zero.scaled(sparse.csr_array((w + w.T) * 10.0**power))
    found = basis @ np.linalg.inv(precision.toarray()) @ basis.T
    assert_allclose(found, scaled_covariance(w + w.T), atol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(precision.toarray())[1])


def test_a_map_that_is_cut_into_pieces():
    w = linalg.block_diag(grid(16, 15), grid(230, 1))
    basis, precision, log_det = sum_to_zero.scaled(sparse.csr_array(w))
    assert (basis != 0).sum(axis=0).max() > 100
    found = basis @ np.linalg.solve(precision.toarray(), basis.T.toarray())
    assert_allclose(found, scaled_covariance(w), atol=1e-6)
    assert log_det == pytest.approx(np.linalg.slogdet(precision.toarray())[1])


def test_a_long_path_has_the_variances_of_a_centred_random_walk():
    n, t = 3000, np.arange(3000.0)
    path = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1], format="csr")
    effect, known = lgnb_sm.ICAR.effect(path, Priors()), (t - (n - 1) / 2) ** 2 + (n * n - 1) / 12
    found = prior_factor.row_variances(effect, np.ones((1, 1)), effect.basis)[0]
    assert_allclose(found, known / stats.gmean(known), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_and_variances_before_any_data(kind):
    effect = kind.effect(sparse.csr_array(W), Priors())
    theta = np.array([[0.5, 0.3]])[:, : len(effect.names)]
    known = covariance(W, *effect.report(theta[0]))
    assert_allclose(prior_factor.row_variances(effect, theta, effect.basis)[0], np.diag(known))
    values = prior_factor.draw(np.random.default_rng(0), effect, theta[[0] * 4000])
    drawn = values.reshape(4000, -1) @ effect.basis.T
    errors = np.sqrt((np.outer(np.diag(known), np.diag(known)) + known**2) / 4000)
    assert (np.abs(drawn.T @ drawn / 4000 - known) < 4.5 * errors).all()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_maximum_is_that_of_a_dense_laplace(kind, reml, data):
    fit = smf.poisson("y ~ x", data, spatial=kind(W, "area")).fit("mle", reml=reml)
    params, free = fit.params.to_numpy(), slice(2 * reml, None)
    assert fit.converged and list(fit.params.index[2:]) == ["sd", "phi"][: params.size - 2]

    def at(values):
        x = np.append(params[: 2 * reml], values)
        return dense_laplace(data, x[:2], covariance(W, *x[2:]), reml)

    value, modes = at(params[free])
    slopes = optimize.approx_fprime(params[free], lambda x: at(x)[0], 1e-6)
    assert np.abs(slopes * fit.bse.to_numpy()[free]).max() < 2e-3
    assert reml or fit.llf == pytest.approx(value, abs=1e-6)
    assert_allclose(fit.random_effects["mean"], modes, atol=1e-5)
    new = pd.DataFrame({"x": 0.0, "area": range(len(W))})
    assert_allclose(fit.predict(new), np.exp(params[0] + modes), rtol=1e-5)
    marginal = np.exp(params[0] + np.diag(covariance(W, *params[2:])) / 2)
    assert_allclose(fit.predict(new, effects="marginal"), marginal, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_posterior_against_weighted_draws_from_the_prior(kind):
    w, y = linalg.block_diag(grid(3, 1), [[0]], grid(2, 1)), np.array([0, 1, 5, 2, 4, 1])
    rng, size = np.random.default_rng(1), 200_000
    level, sd = rng.normal(0.5, 0.5, size), np.abs(rng.standard_t(4, (size, 1)))
    phi = rng.random((size, 1)) if kind is lgnb_sm.BYM2 else np.ones((size, 1))
    spatial = rng.multivariate_normal(np.zeros(6), scaled_covariance(w), size, method="eigh")
    effect = sd * (np.sqrt(phi) * spatial + np.sqrt(1 - phi) * rng.normal(size=(size, 6)))
    eta = np.minimum(level[:, None] + effect, 50)
    weights = np.exp(eta @ y - np.exp(eta).sum(axis=1))
    weights /= weights.sum()
    priors = Priors(coef=Normal(0.5, 0.5))
    fit = smf.poisson("y ~ 1", {"y": y}, spatial=kind(w), priors=priors).fit(seed=1)
    assert fit.converged
    for name, values in zip(fit.params.index, (level, sd[:, 0], phi[:, 0]), strict=False):
        for power in (1, 2):
            known, draws = weights @ values**power, fit.draws[name] ** power
            error = np.linalg.norm(weights * (values**power - known))
            assert abs(draws.mean() - known) < 4 * np.hypot(error, mcse(fit, draws))
    table = fit.random_effects
    assert (np.abs(table["mean"] - weights @ effect) < 4 * table["sd"] / fit.ess.min() ** 0.5).all()


@pytest.mark.parametrize("kind, method", [(lgnb_sm.ICAR, "mh"), (lgnb_sm.BYM2, "mle")])
def test_a_saved_fit_predicts_the_same(kind, method, data, tmp_path):
    options = {"seed": 1} if method == "mh" else {}
    fit = smf.poisson("y ~ x", data, spatial=kind(W, "area")).fit(method, **options)
    fit.save(tmp_path / "fit")
    back, new = lgnb_sm.load(tmp_path / "fit"), data[::5]
    assert_allclose(back.random_effects, fit.random_effects)
    assert_allclose(*(own.get_prediction(new).summary_frame()["mean_se"] for own in (back, fit)))


def test_bym2_includes_its_two_parts(data):
    large = smf.poisson("y ~ x", data, spatial=lgnb_sm.BYM2(W, "area")).fit("mle")
    small = smf.poisson("y ~ x", data, spatial=lgnb_sm.ICAR(W, "area")).fit("mle")
    test = large.lr_test(small)
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf), abs=1e-5)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize("kind", KINDS)
def test_bad_maps_and_priors(kind, data):
    with pytest.raises(ValueError, match=f"{kind.__name__} needs a symmetric W"):
        smf.poisson("y ~ x", data, spatial=kind(np.triu(W), "area"))
    with pytest.raises(ValueError, match=f"{kind.__name__} has no rho"):
        smf.poisson("y ~ x", data, spatial=kind(W, "area"), priors=Priors(rho=Uniform(0, 1)))


def test_a_car_that_has_become_intrinsic_says_so():
    area = np.arange(20).repeat(5)
    y = np.random.default_rng(0).poisson(np.exp(1 + area / 10))
    model = smf.poisson("y ~ 1", {"y": y, "area": area}, spatial=lgnb_sm.CAR(grid(20, 1), "area"))
    res = model.fit("mle", reml=True)
    assert any("rho at 1" in note and "ICAR" in note for note in res.notes)
    assert res.conf_int(method="wald").loc["rho", 0] < 0.5
