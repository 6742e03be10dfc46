"""Each move alone must leave the posterior invariant.

Exact posterior draws come from rejection sampling of the prior, with SciPy's likelihood. After
a move has been applied to them repeatedly, their first two moments must be unchanged.
"""

import functools

import numpy as np
import pytest
from scipy import special, stats
from support import mcse

import lgnb_sm
from lgnb_sm.inference.mcmc import conjugate, kernels
from lgnb_sm.inference.mcmc.effects.blocked import BlockedSampler
from lgnb_sm.inference.posterior import to_chart
from lgnb_sm.inference.proposals.charts import RidgeChart, SpikeChart
from lgnb_sm.inference.proposals.independence import LaplaceProposal
from lgnb_sm.inference.proposals.mixture import Mixture
from lgnb_sm.inference.published import gibbs_sweep, polya_gamma
from lgnb_sm.models.fitting import prior_setup
from lgnb_sm.priors import ARD, BetaPrime, Gamma, Normal, Priors, Uniform

pytestmark = pytest.mark.usefixtures("quiet_numpy")

Y, X = np.array([0, 3, 1, 6, 2]), np.array([-1.0, 0.2, -0.4, 1.3, 0.6])
DESIGN = np.column_stack([np.ones(5), X])
CASES = ("paper", "normal", "no_intercept", "nb2")


def prior_draws(rng, case, size):
    """The coefficients of the log-mean, sigma2 and r."""
    sigma2 = 1 / rng.gamma(3, 1, size) * (case != "nb2")
    r = rng.gamma(3, 1 / rng.gamma(4, 1 / 4, size))
    if case == "paper":
        b = rng.normal(size=(size, 2)) / np.sqrt(rng.gamma(2, 1, (size, 2)))
        b[:, 0] += sigma2 / 2 + np.log(r)
    else:
        b = rng.normal(0.3, 0.7, (size, 2)) * [case != "no_intercept", 1]
    return b, sigma2, r


def likelihood(eta, sigma2, r):
    nodes, weights = special.roots_hermitenorm(24)
    r, sigma2, total = r[:, None], sigma2[:, None], 0
    constant = special.gammaln(Y + r) - special.gammaln(r) - special.gammaln(Y + 1)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        odds = np.exp(eta + np.sqrt(sigma2) * node - sigma2 / 2) / r
        total += weight * np.exp(constant + Y * np.log(odds) - (Y + r) * np.log1p(odds))
    return np.nan_to_num(total.prod(axis=1))


def priors_of(case, **more):
    coef = ARD(2, 1) if case == "paper" else Normal(0.3, 0.7)
    return Priors(coef=coef, r=BetaPrime(3, 4, 4), precision=Gamma(3, 1), **more)


@functools.cache
def exact(case):
    rng = np.random.default_rng(0)
    b, sigma2, r = prior_draws(rng, case, 200_000)
    value = likelihood(b @ DESIGN.T, sigma2, r)
    kept = np.flatnonzero(rng.random(value.size) * value.max() < value)[:6000]
    columns = slice(1, None) if case == "no_intercept" else slice(None)
    kind = lgnb_sm.NegativeBinomial if case == "nb2" else lgnb_sm.LGNB
    model = kind(Y, DESIGN[:, columns], priors=priors_of(case))
    p, posterior = model.k_coef, prior_setup.posterior(model)[0]
    to_whitened = np.linalg.inv(model.transform[:p, :p])
    theta = np.column_stack([sigma2, 1 / r])[kept, int(case == "nb2") :]
    x = np.hstack([b[kept, columns] @ to_whitened.T, to_chart(np.log(theta))])
    return (
        posterior,
        LaplaceProposal.fit(posterior, model.maximum.x),
        to_whitened @ model.constant,
        x,
    )


def assert_invariant(before, after):
    assert len(before) > 3000 and (before != after).any(axis=1).mean() > 0.8
    centre, (i, j) = before.mean(axis=0), np.triu_indices(before.shape[1])
    a, b = np.tanh((before - centre) / 3), np.tanh((after - centre) / 3)
    change = np.hstack([b - a, b[:, i] * b[:, j] - a[:, i] * a[:, j]])
    # About 500 comparisons in this file: 4.5 errors gives a false alarm once in 300 runs.
    assert (
        np.abs(change.mean(axis=0)) <= 4.5 * change.std(axis=0) / np.sqrt(len(change)) + 1e-12
    ).all()


def independence(rng, posterior, proposal, state):
    new = kernels.propose(rng, posterior, proposal, len(state.x), 1)
    return kernels.Draws(
        *(part[:, -1] for part in kernels.independence(rng, posterior, proposal, state, new))
    )


MOVES = {
    "independence": independence,
    "random_walk": lambda rng, post, prop, s: kernels.random_walk(
        rng, post, s, -1 - rng.integers(2), 1
    )[0],
    "ridge_jump": kernels.ridge_jump,
    "hamiltonian": lambda rng, post, prop, s: kernels.hamiltonian(
        rng, post, s, prop.information, 0.7
    )[0],
    "spike_jump": lambda rng, post, prop, s: kernels.spike_jump(
        rng, post, prop, s, rng.integers(2)
    ),
}


@pytest.mark.parametrize(
    ("case", "move"), [(c, m) for c in CASES for m in MOVES if m != "spike_jump" or c == "paper"]
)
def test_each_collapsed_move(case, move):
    posterior, proposal, _, x = exact(case)
    rng, state = np.random.default_rng(1), kernels.Draws(x, posterior.log_likelihood(x))
    for _ in range(10):
        state = MOVES[move](rng, posterior, proposal, state)
    assert_invariant(x, state.x)


@pytest.mark.parametrize("case", CASES)
def test_the_default_sweep(case):
    posterior, _, constant, x = exact(case)
    rng, sweep, moved = np.random.default_rng(1), gibbs_sweep.Sweep(posterior, constant, True), x
    for _ in range(25):
        moved = sweep(rng, moved)
    assert_invariant(x, moved)


@pytest.mark.parametrize(
    ("case", "spikes"), [("paper", []), ("paper", [0]), ("paper", [1, 0]), ("nb2", None)]
)
def test_independence_steps_from_a_mixture(case, spikes):
    """The mixture is fitted to the wrong law, so only its exact density can put that right."""
    posterior, proposal, constant, x = exact(case)
    rng, state = np.random.default_rng(1), kernels.Draws(x, posterior.log_likelihood(x))
    chart = RidgeChart(proposal)
    if spikes is not None:
        chart = SpikeChart(posterior, constant, np.array(spikes, int), np.cov(x[:, :2].T))
    charts = [chart, RidgeChart(proposal)][: 1 + (spikes == [0])]
    mixture = Mixture.fit(rng, proposal, charts, 1.2 * x[:500] + 0.2, np.full(500, 1 / 500))
    for _ in range(10):
        state = independence(rng, posterior, mixture, state)
    assert_invariant(x, state.x)


@pytest.mark.parametrize("case", CASES[:3])
def test_the_published_sweep(case):
    posterior, _, constant, x = exact(case)
    rng, sweep = np.random.default_rng(1), gibbs_sweep.Sweep(posterior, constant, False)
    state = sweep.complete(rng, x[:, : posterior.k_coef], posterior.log_theta(x))
    for _ in range(40):
        state = sweep.step(rng, state)
    assert_invariant(x, np.hstack([state.c, to_chart(state.log_theta)]))


@pytest.mark.parametrize("z", [0, 0.03, 1, -4, 12, 35, 300])
@pytest.mark.parametrize("h", [0.01, 0.4, 1, 2.5, 20, 1020, 1e4, 1e9])
def test_polya_gamma_moments(h, z):
    """Against the cumulants of the defining series, summed to a million terms."""
    poles = 2 * np.pi**2 * (np.arange(10**6) + 0.5) ** 2 + z * z / 2
    mean, variance, fourth = (h * special.factorial(k - 1) * np.sum(poles**-k) for k in (1, 2, 4))
    mean += h / (2 * np.pi**2 * 10**6)
    n = 100_000
    draws = polya_gamma.draw(np.random.default_rng(1), np.full(n, h), np.full(n, float(z)))
    assert abs(draws.mean() - mean) < 4.5 * np.sqrt(variance / n)
    assert abs(draws.var() - variance) < 4.5 * np.sqrt((fourth + 2 * variance**2) / n)


@pytest.mark.parametrize("r", [0.1, 1.0, 30.0])
def test_latent_counts_follow_the_papers_table(r):
    """For a count y, P(L = j) is proportional to the Stirling number |s(y, j)| times r**j."""
    table = np.array([120, 274, 225, 85, 15, 1]) * r ** np.arange(1, 7)
    draws = conjugate.draw_tables(
        np.random.default_rng(1), conjugate.exceedances(np.array([0, 6])), np.full(50_000, r)
    )
    low, high = stats.binom.interval(1 - 1e-5, 50_000, table / table.sum())
    seen = np.bincount(draws, minlength=7)[1:]
    assert ((low <= seen) & (seen <= high)).all()


@pytest.mark.long
@pytest.mark.parametrize("spiky", [False, True])
def test_the_effects_sampler_matches_importance_sampling_of_the_prior(spiky, monkeypatch):
    """An LGNB with the paper's kind of priors, a CAR effect and groups, all at once."""
    monkeypatch.setattr(BlockedSampler, "_find_spikes", lambda _: np.full(2, spiky))
    rng, size, groups = np.random.default_rng(0), 400_000, np.array([0, 1, 0, 1, 2])
    weights = np.eye(5, k=1) + np.eye(5, k=-1)
    b, sigma2, r = prior_draws(rng, "paper", size)
    tau, tau_groups = rng.gamma(4, 1, (2, size))
    rho = rng.uniform(-0.5, 1, size)
    precision = tau[:, None, None] * (np.diag(weights.sum(1)) - rho[:, None, None] * weights)
    roots = np.linalg.cholesky(precision).swapaxes(1, 2)
    u = np.linalg.solve(roots, rng.normal(size=(size, 5, 1)))[..., 0]
    g = rng.normal(size=(size, 3)) / np.sqrt(tau_groups)[:, None]
    share = likelihood(b @ DESIGN.T + u + g[:, groups], sigma2, r)
    share /= share.sum()
    priors = priors_of("paper", tau=Gamma(4, 1), rho=Uniform(-0.5, 1))
    model = lgnb_sm.LGNB(Y, DESIGN, spatial=lgnb_sm.CAR(weights), groups=groups, priors=priors)
    res = model.fit(seed=1, draws=4000, progress=False)
    known = np.column_stack([b, sigma2, 1 / r, tau, rho, tau_groups])
    for ours, theirs in zip(np.arcsinh(res.draws.to_numpy().T), np.arcsinh(known.T), strict=True):
        for power in (1, 2):
            mean = share @ theirs**power
            error = np.hypot(mcse(res, ours**power), np.linalg.norm(share * (theirs**power - mean)))
            assert abs(np.mean(ours**power) - mean) < 4 * error
    effects = res.random_effects
    assert (
        np.abs(effects["mean"] - share @ np.hstack([u, g])) < 4 * effects["sd"] / np.sqrt(1000)
    ).all()
