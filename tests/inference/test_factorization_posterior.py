"""The factorization's fitters against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from lgnb_sm.inference.factorization import gibbs, variational
from lgnb_sm.inference.factorization.model import Model, log_means
from lgnb_sm.inference.factorization.normals import Normals, Opposite
from lgnb_sm.inference.factorization.uncertainty import NormalFactors
from lgnb_sm.inputs import count_table
from lgnb_sm.priors import BetaPrime, Gamma

pytestmark = pytest.mark.usefixtures("quiet_numpy")
COUNTS = np.array([[0, 4], [3, 0], [1, np.nan]])


def watched(eta, intercept, tau, r):
    cells = eta.reshape(len(eta), -1)
    found = [cells, cells**2, intercept, intercept**2, np.log(tau[:, ::2])]
    return np.column_stack(found if r is None else [*found, np.log(r)])


def by_importance(rng, dispersed, size=200_000):
    """Posterior means and their errors, from prior draws weighted by SciPy's likelihood."""
    tau, intercept = rng.gamma(4, 1 / 2, (size, 3)), rng.normal(0.5, 0.5, size)
    tau[:, 1] = 2.0
    r = rng.gamma(3, 1 / rng.gamma(4, 1 / 4, (size, 1, 2)))
    a, b, v = (rng.standard_normal((size, k)) / tau[:, [j]] ** 0.5 for j, k in enumerate((3, 2, 2)))
    eta = a[..., None] + (b + intercept[:, None])[:, None]
    eta += rng.standard_normal((size, 3, 1)) * v[:, None]
    family = stats.nbinom(r, r / (r + np.exp(eta))) if dispersed else stats.poisson(np.exp(eta))
    weight = special.softmax(family.logpmf(COUNTS)[:, ~np.isnan(COUNTS)].sum(axis=1))
    values = watched(eta, intercept, tau, r[:, 0] if dispersed else None)
    mean = weight @ values
    return mean, np.sqrt(weight**2 @ (values - mean) ** 2)


@pytest.mark.parametrize("moves", ["all", "conditional draws", "poisson"])
def test_the_sampler_matches_importance_sampling(moves):
    rng, dispersed, chains = np.random.default_rng(1), moves != "poisson", 150
    model = Model(1, BetaPrime(3, 4, 4) if dispersed else None, Gamma(4, 2), 0.5, 4.0, 2.0)
    table = count_table.read(COUNTS, None).table
    start = variational.fit(rng, table, model, 10, 1e-3, int).state
    sampler, history = gibbs.FactorSampler(rng, table, model, start, chains), []
    own = [sampler.draw_r, sampler.draw_sides, sampler.draw_priors]
    for _ in range(160):
        for move in own if moves == "conditional draws" else [sampler.step]:
            move(rng)
        r = np.exp(-sampler.log_alpha) if dispersed else None
        eta = log_means(sampler.rows, sampler.columns)
        history.append(watched(eta, sampler.intercept, sampler.tau, r))
    means = np.mean(history[40:], axis=0)
    exact, error = by_importance(rng, dispersed)
    error = np.hypot(error, means.std(axis=0, ddof=1) / np.sqrt(chains))
    assert error[:6].max() < 0.03
    assert (np.abs(means.mean(axis=0) - exact) < 4 * error).all()


def normals(rng, count):
    root = rng.normal(0, 0.25, (count, 3, 3))
    return Normals(rng.normal(0, 0.6, (count, 3)), root @ root.mT)


def test_the_moments_of_a_log_mean_match_simulation():
    rng, size = np.random.default_rng(2), 50_000
    sides = normals(rng, 3), normals(rng, 2)
    rows, columns = (
        np.stack([rng.multivariate_normal(*unit, size) for unit in zip(*side, strict=True)], 1)
        for side in sides
    )
    eta = rows[..., :1] + columns[:, None, :, 0] + rows[..., 1:] @ columns[..., 1:].mT
    mean, variance = Opposite(sides[1]).moments(sides[0])
    for values, wanted in (eta, mean), ((eta - mean) ** 2, variance):
        assert (np.abs(values.mean(axis=0) - wanted) < 4 * values.std(axis=0) / size**0.5).all()


def test_a_held_out_count_is_averaged_over_its_log_mean():
    rng = np.random.default_rng(3)
    rows, columns = normals(rng, 2), normals(rng, 2)
    mean, variance = Opposite(columns).moments(rows)
    known = NormalFactors(*rows, *columns, np.array([0.0, 0.5]), np.zeros(2))
    families = stats.poisson.pmf, lambda y, mu: stats.nbinom.pmf(y, 2, 2 / (2 + mu))
    for j, pmf in enumerate(families):
        normal = stats.norm(mean[1, j], np.sqrt(variance[1, j]))
        exact = integrate.quad(lambda x, f=pmf, n=normal: f(3, np.exp(x)) * n.pdf(x), -10, 10)[0]
        found = known.log_predictive(np.array([1]), np.array([j]), np.array([3.0]))
        assert_allclose(found, np.log(exact), atol=1e-5)
