"""Tables in place of quadrature, and threads that are started unasked."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same_posterior, simulate
from test_invariance import assert_invariant, exact

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm import _threads
from lgnb_sm.inference import tabulated
from lgnb_sm.inference.mcmc import kernels, tuning
from lgnb_sm.inference.mcmc.surrogate_transition import SurrogateTransition
from lgnb_sm.inference.proposals.surrogate import Surrogate
from lgnb_sm.inference.published import gibbs_sweep, polya_gamma
from lgnb_sm.inference.tabulation import InterpolationTable

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def many_rows(weighted):
    """A likelihood with a few rows of high leverage, and points about its maximum."""
    rng, d = np.random.default_rng(0), simulate(0, 20_000)
    d["rare"] = np.arange(len(d)) < 30
    weights = {"freq_weights": rng.integers(1, 4, len(d))} if weighted else {}
    likelihood = smf.lgnb("y ~ x + rare", d, exposure="e", **weights).likelihood
    spread = rng.normal(0, 0.01, (14, 5)) * np.r_[30, 30, [1] * 12][:, None] ** [1, 1, 1, 0, 0]
    return likelihood, np.array([0.5, 0.3, 0.0, 0.3, 0.2]) + spread


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_points_that_share_a_table_match_quadrature(weighted, cut, monkeypatch):
    if cut:
        monkeypatch.setattr(tabulated, "_ROWS_TOGETHER", 15_000)
        monkeypatch.setattr(tabulated, "_ROWS_ALONE", 7000)
    likelihood, params = many_rows(weighted)
    params[2, 0] = 800
    assert np.isfinite(tabulated._together(likelihood, params)[3:]).all()
    found = tabulated.log_likelihoods(params, likelihood)[0]
    assert_allclose(found, likelihood.value(params), rtol=0, atol=2e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_tabulated_derivatives_match_quadrature(weighted):
    likelihood, params = many_rows(weighted)
    pairs = tabulated.derivatives(likelihood, params[-1]), likelihood.derivatives(params[-1])
    for found, known in zip(*pairs, strict=True):
        assert_allclose(found, known, rtol=0, atol=1e-4 * np.abs(known).max())


def test_the_surrogate_is_close_to_the_likelihood():
    likelihood, params = many_rows(True)
    params = params[2:6]
    guide = Surrogate.build(likelihood, params[0, :3])
    value, gradient = likelihood.value(params), likelihood.coef_gradient(params)
    assert_allclose(
        guide.force(params[:, 3:])(params[:, :3]), gradient, atol=2e-3 * likelihood.nobs
    )
    assert_allclose(
        guide.log_likelihood(params[:, :3], params[:, None, 3:])[:, 0], value, rtol=1e-3
    )


@pytest.mark.parametrize("case", ["paper", "normal"])
@pytest.mark.parametrize("move", ["hamiltonian", "transition"])
def test_moves_are_exact_under_a_wrong_surrogate(case, move):
    posterior, proposal, _, x = exact(case)
    wrong, centre = replace(posterior.likelihood, y=np.array([0.0, 2, 1, 9, 2])), x[:, :2].mean(0)
    guide = Surrogate(
        wrong, centre, InterpolationTable.build(wrong.y, wrong.arguments(centre)[0], 100, 0.75)
    )
    rng, state = np.random.default_rng(1), kernels.Draws(x, posterior.log_likelihood(x))
    for _ in range(6):
        if move == "hamiltonian":
            state = kernels.hamiltonian(rng, posterior, state, proposal.information, 0.7, guide)[0]
        else:
            normal = proposal.information + np.eye(2), x[:, :2]
            state = SurrogateTransition(posterior, guide, proposal.after(2), *normal)(rng, state)[0]
    assert_invariant(x, state.x)
    assert_allclose(state.loglike, posterior.log_likelihood(state.x), atol=1e-4)


def test_large_inverse_roots():
    matrices = np.array(
        [np.cov(part) for part in np.random.default_rng(0).normal(size=(2, 40, 90))]
    )
    known = np.linalg.inv(np.linalg.cholesky(matrices))
    assert_allclose(kernels.inverse_roots(matrices), known, atol=1e-10)


def test_blocks_of_latent_variables_are_independent_and_ignore_threads():
    def draw(n_jobs):
        with _threads.using(n_jobs):
            h, z = np.array([[1.5], [4.0]]), np.tile([0.0, 3.0], 20_000)
            return gibbs_sweep._by_rows(polya_gamma.draw, np.random.default_rng(0), h, z)

    omega = draw(1)
    assert_array_equal(omega, draw(3))
    assert np.unique(omega).size == omega.size
    pairs, mean = omega.reshape(2, -1, 2), np.outer([1.5, 4], [1 / 4, np.tanh(1.5) / 6])
    assert (np.abs(pairs.mean(axis=1) - mean) < 4 * pairs.std(axis=1) / np.sqrt(20_000)).all()


def test_automatic_threads_stay_out_of_other_pools(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(_threads, "_cores", lambda: 4)
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    assert _threads.automatic() == 4
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(_threads.automatic).result() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert _threads.automatic() == 2
    monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    assert _threads.automatic() == 1


def test_a_run_on_the_surrogate_agrees_with_a_plain_one(monkeypatch):
    """Many coefficients and one dispersion parameter, which leaves its proposal no other."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(250), rng.normal(size=(250, 20))])
    y = rng.poisson(np.exp(0.5 + 0.3 * design[:, 1] + rng.normal(0, 0.5, 250)))
    model = lgnb_sm.LognormalPoisson(y, design, priors=lgnb_sm.Priors.unit_free())
    plain, calls, move = model.fit("mh", seed=1, progress=False), [], SurrogateTransition.__call__
    monkeypatch.setattr(tuning, "POOR", 2.0)
    monkeypatch.setattr(SurrogateTransition, "__call__", lambda *a: calls.append(1) or move(*a))
    guided = model.fit("mh", seed=2, burn=90, draws=500, progress=False)
    assert len(calls) > 500
    assert_same_posterior(guided, plain)
