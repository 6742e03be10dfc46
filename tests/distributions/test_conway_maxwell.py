"""The COM-Poisson against sums over every count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.conway_maxwell import COMPoisson

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def brute_force(mean, nu):
    y = np.arange(int(60 * mean + 200))
    shape = nu * (special.gammaln(y + 1) - y * np.log1p(mean))
    rate = optimize.brentq(lambda a: special.softmax(a * y - shape) @ y - mean, -40, 40, xtol=1e-15)
    return y, special.log_softmax(rate * y - shape)


@pytest.mark.parametrize("nu", [0, 0.003, 0.05, 0.4, 1, 2.5, 30])
@pytest.mark.parametrize("mean", [0.001, 0.6, 3.4, 17, 140, 4000])
def test_probabilities_variance_tail_and_derivatives(mean, nu):
    (y, logs), d, v = brute_force(mean, nu), COMPoisson(), np.array([np.log(mean), nu])
    mass = np.exp(logs)
    at = np.searchsorted(mass.cumsum(), [1e-4, 0.2, 0.5, 0.9, 1 - 1e-7])
    assert_allclose(d.logpmf(Counts(at), *v), logs[at], atol=1e-7)
    assert_allclose(d.variance(*v[:, None]), mass @ (y - mean) ** 2, rtol=1e-7)
    assert_allclose(d.sf(at, *v), mass[::-1].cumsum()[::-1][at + 1], rtol=1e-6)
    if nu:
        jet, steps = d.derivatives(Counts(at), *v), 2e-4 * np.array([(1 + mean * nu) ** -0.5, nu])
        first = approx_fprime(v, lambda v: d.logpmf(Counts(at), *v), steps, centered=True)
        second = approx_fprime(
            v, lambda v: d.derivatives(Counts(at), *v).gradient.ravel(), steps, centered=True
        )
        assert_allclose(jet.gradient.T, first, rtol=1e-3, atol=1e-4)
        assert_allclose(jet.hessian.swapaxes(1, 2).reshape(-1, 2), second, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("mean", "nu"), [(2.5, 3), (3000, 0.5)])
def test_draws_follow_the_distribution(mean, nu):
    draws = COMPoisson().rvs(np.random.default_rng(0), np.full(4000, np.log(mean)), nu)
    cdf = np.exp(brute_force(mean, nu)[1]).cumsum()
    gap = np.abs(np.bincount(draws, minlength=cdf.size).cumsum() / 4000 - cdf).max()
    assert stats.kstwo.sf(gap, 4000) > 1e-3
