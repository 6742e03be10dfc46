"""The sampler's moves and the variational fit, against a posterior found by importance sampling."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from lgnb_sm import Priors
from lgnb_sm.inference.multivariate import variance_split
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inference.multivariate.sampler import OutcomesSampler
from lgnb_sm.inference.multivariate.state import AugmentedState
from lgnb_sm.models.fitting.outcomes import joint_prior
from lgnb_sm.models.multivariate import MultivariateLGNB
from lgnb_sm.priors import Gamma, Normal

PRIORS = Priors(coef=Normal(1, 0.5), precision=Gamma(4, 2), r=Gamma(4, 1))


def from_prior(rng, count, rank, rows):
    """Parameters and factors of two outcomes with an intercept."""
    loadings = rng.normal(size=(count, 2, rank)) / np.sqrt(rank * rng.gamma(4, 0.5, (count, 2, 1)))
    point = Parameters(rng.normal(1, 0.5, (count, 2, 1)), loadings, 1 / rng.gamma(4, 1, (count, 2)))
    return AugmentedState(point, rng.normal(size=(count, rank, rows)))


def summaries(point):
    logs = np.log([point.sigma2, point.alpha])
    return np.column_stack([point.coef[..., 0], *logs, point.correlation[:, 0, 1]])


Y = np.array([[0, 1], [5, 7], [2, np.nan], [np.nan, 3]])


@pytest.fixture(scope="module", params=[1, 2])
def exact(request):
    """The rank, and draws from the prior with their weights under the counts."""
    point, z = state = from_prior(np.random.default_rng(0), 100_000, request.param, len(Y))
    rate = np.exp(point.coef + point.loadings @ z - point.sigma2[..., None] / 2)
    alpha = point.alpha[..., None]
    logs = np.nansum(stats.nbinom.logpmf(Y.T, 1 / alpha, 1 / (1 + alpha * rate)), axis=(1, 2))
    return request.param, state, special.softmax(logs)


def moments(values, weights):
    """Means and mean squares, with their errors."""
    values = np.hstack([values, values[:, :-1] ** 2])
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


MOVES = {
    "path": lambda own, rng, state: own.paths.move(rng, state, np.full(len(state.z), 0.5), 3)[0],
    "sweep": lambda own, rng, state: own.sweep(rng, state),
    "recentre": lambda own, rng, state: own.sweep.recentre(rng, state),
    "split": lambda own, rng, s: variance_split.move(own.target, rng, s, 1, [0.3, -0.8], 0.15)[0],
}


def test_each_move_keeps_the_posterior(exact, quiet_numpy):
    (rank, (point, z), weights), rng, count = exact, np.random.default_rng(1), 2000
    model = MultivariateLGNB(Y, np.ones((4, 1)), rank=rank, priors=PRIORS)
    start = Parameters(*(part[0] for part in point))
    own = OutcomesSampler(rng, model.likelihood, joint_prior(model)[0], start, np.ones(1), 4)
    mean, error = moments(summaries(point), weights)
    for name in list(MOVES)[: 4 if rank == 2 else 3]:
        at = rng.choice(weights.size, count, p=weights)
        state = first = own.target.anchored(
            AugmentedState(Parameters(*(part[at] for part in point)), z[at])
        )
        few = AugmentedState(Parameters(*(part[:50] for part in state.point)), state.z[:50])
        own.paths.tune(own.paths.curvature(few), np.arange(rank) == 0)
        for _ in range(6):
            state = own.target.anchored(MOVES[name](own, rng, state))
        found, noise = moments(summaries(state.point), np.full(count, 1 / count))
        moved = np.abs(summaries(state.point) - summaries(first.point)).max(axis=1) > 1e-9
        assert moved.mean() > 0.8, name
        assert (np.abs(found - mean) < 4 * np.hypot(error, noise)).all(), name


@pytest.mark.parametrize("exact", [2], indirect=True)
def test_the_fit_has_the_exact_posterior(exact):
    _, (point, _), weights = exact
    model = MultivariateLGNB(Y, np.ones((4, 1)), priors=PRIORS)
    results = model.fit(seed=1, chains=16, burn=60)
    draws = results.draws.to_numpy()
    values = np.hstack([draws[:, :2], np.log(draws[:, 2:6])])
    noise = array_stats.mcse(values.T.reshape(6, 16, -1), method="mean")
    mean, error = (part[:6] for part in moments(summaries(point), weights))
    assert results.converged
    assert (np.abs(values.mean(axis=0) - mean) < 4 * np.hypot(error, noise)).all()


def test_variational_bayes_is_close_to_the_maximum_on_many_rows():
    rng = np.random.default_rng(0)
    effects = rng.multivariate_normal([0.5, 0], [[0.5, 0.3], [0.3, 0.6]], 1500)
    y = rng.poisson(np.exp(effects))
    model = MultivariateLGNB(y, np.ones((1500, 1)), family="lognormal_poisson")
    approximate, best = model.fit("vb"), model.fit("mle")
    assert approximate.converged
    assert (np.abs(approximate.params - best.params) < 0.2 * best.bse).all()
    np.testing.assert_allclose(approximate.bse, best.bse, rtol=0.1)


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:The log-likelihood's variance")
def test_loo_is_the_ratio_of_two_marginal_likelihoods():
    """Those of all the rows and of all but one, by averaging over the prior. Two rows are equal."""
    y = np.array([[0, 1], [5, 7], [2, np.nan], [1, 3], [1, 3]])
    point, z = from_prior(np.random.default_rng(1), 600_000, 2, len(y))
    rate = np.exp(point.coef + point.loadings @ z - point.sigma2[..., None] / 2)
    alpha = point.alpha[..., None]
    logs = np.nansum(stats.nbinom.logpmf(y.T, 1 / alpha, 1 / (1 + alpha * rate)), axis=1).clip(-1e3)
    whole, others = np.exp(logs.sum(axis=1))[:, None], np.exp(logs.sum(axis=1)[:, None] - logs)
    known = np.log(whole.mean() / others.mean(axis=0))
    error = (whole / whole.mean() - others / others.mean(axis=0)).std(axis=0) / len(logs) ** 0.5
    res = MultivariateLGNB(y, np.ones((5, 1)), priors=PRIORS).fit(seed=1, progress=False)
    loo, waic = res.loo(), res.waic()
    # A row's log-likelihood varies over the draws by about the root of its share of p.
    error = np.hypot(error, np.sqrt(waic.p / res.ess.min()))
    assert (np.abs(loo.pointwise - known) < 3 * error).all()
    assert loo.pointwise[3] == loo.pointwise[4]
    assert abs(waic.elpd - known.sum()) < 3 * error.sum()
