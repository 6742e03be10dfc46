"""Distributions against SciPy, high-precision arithmetic and brute-force integration."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from lgnb_sm import distributions as d
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.gamma_terms import log_rising

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WRAPPERS = [lambda base: base, d.ZeroInflated, d.Hurdle, d.ZeroTruncated]
EVERY = [wrap(base) for base in [*d.FAMILIES.values(), d.LGNB(4.0)] for wrap in WRAPPERS]
every = pytest.mark.parametrize("dist", EVERY, ids=lambda dist: dist.label)


def arguments(dist, eta, logit, theta):
    return [eta, logit][: dist.k_linear] + [theta, theta / 2][: len(dist.dispersion)]


def brute_force_lgnb(y, eta, sigma2, alpha):
    e = np.linspace(-14, 14, 40001) * np.sqrt(sigma2)
    mean = np.exp(eta - sigma2 / 2 + e)
    if alpha:
        given_e = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))
    else:
        given_e = stats.poisson.logpmf(y, mean)
    terms = np.nan_to_num(given_e, nan=-np.inf) + stats.norm.logpdf(e, scale=np.sqrt(sigma2))
    return special.logsumexp(terms) + np.log(e[1] - e[0])


@pytest.mark.parametrize("sigma2", [0.03, 0.13, 0.25, 0.45, 0.9, 1.5, 2.5, 5, 10])
@pytest.mark.parametrize("alpha", [0, 0.2, 3])
def test_quadrature_is_accurate_at_the_top_of_each_node_range(sigma2, alpha):
    y, eta = (grid.ravel() for grid in np.meshgrid([0, 1, 3, 20], [-2.0, 0, 1, 2, 4]))
    expected = [brute_force_lgnb(*row, sigma2, alpha) for row in zip(y, eta, strict=True)]
    assert_allclose(d.LGNB().logpmf(Counts(y), eta, sigma2, alpha), expected, atol=5e-7, rtol=0)


@pytest.mark.parametrize("alpha", [1e-30, 1e-12, 1e-6, 1e-3, 0.049, 0.051, 2.0, 1e4])
def test_gamma_terms_keep_their_digits(alpha):
    y = [0, 1, 2, 7, 300, 10**6]
    got = log_rising(Counts(y), np.float64(alpha), order=2)
    with mpmath.workdps(200):
        a = mpmath.mpf(alpha)
        for i, count in enumerate(y):

            def exact(a, count=count):
                gammas = mpmath.loggamma(count + 1 / a) - mpmath.loggamma(1 / a)
                return gammas + count * mpmath.log(a)

            for order in range(3):
                expected = float(mpmath.diff(exact, a, order, h=a * mpmath.mpf("1e-30")))
                assert got[order][i] == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("y", [0, 1, 5, 25, 26, 400])
@pytest.mark.parametrize(("mean", "alpha"), [(0.5, 0.3), (30, 0.01), (8, 20)])
def test_inverse_gaussian_poisson_matches_its_mixture(y, mean, alpha):
    u = np.linspace(-14, 10, 200001)
    density = stats.invgauss.logpdf(np.exp(u), alpha, scale=1 / alpha) + u
    terms = stats.poisson.logpmf(y, mean * np.exp(u)) + density
    expected = special.logsumexp(terms) + np.log(u[1] - u[0])
    got = d.InverseGaussianPoisson().logpmf(Counts(y), np.log(mean), alpha)
    assert_allclose(got, expected, atol=1e-9, rtol=0)


def test_negative_binomials_match_scipy():
    y, mean = np.arange(40), 6.0
    nb2, nb1 = stats.nbinom(1 / 0.4, 1 / (1 + 0.4 * mean)), stats.nbinom(mean / 0.4, 1 / 1.4)
    assert_allclose(d.NB2().logpmf(Counts(y), np.log(mean), 0.4), nb2.logpmf(y))
    assert_allclose(d.NB1().logpmf(Counts(y), np.full(40, np.log(mean)), 0.4), nb1.logpmf(y))


@pytest.mark.parametrize("dist", d.FAMILIES.values(), ids=d.FAMILIES)
def test_no_dispersion_is_the_poisson(dist):
    y, v = np.arange(40.0), (np.full(40, 2.0), *dist.at_poisson)
    assert_allclose(dist.logpmf(Counts(y), *v), stats.poisson.logpmf(y, np.exp(2)))
    assert_allclose(dist.sf(y, *v), stats.poisson.sf(y, np.exp(2)), atol=1e-8)
    if dist.dispersion and dist.has_kappa:  # the score of a Poisson mixture
        score = ((y - np.exp(2)) ** 2 - y) / 2 / np.exp(2) ** (2 - dist.variance_power)
        score *= dist.kappa(*[0] * (len(v) - 2), 1e-9) / 1e-9
        assert_allclose(dist.derivatives(Counts(y), *v).gradient[-1], score, rtol=1e-6, atol=1e-6)


@every
@settings(max_examples=8)
@given(eta=st.floats(-4, 2.5), logit=st.floats(-3, 3), theta=st.floats(0, 0.4))
def test_probabilities_sum_to_one_and_give_the_moments(dist, eta, logit, theta):
    y = np.arange(4000.0)
    v = arguments(dist, np.array([eta]), np.array([logit]), theta)
    p = np.exp(dist.logpmf(Counts(y), *v))
    assert p.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(p @ y, dist.mean(*v), rtol=1e-5)
    assert_allclose(p @ (y - p @ y) ** 2, dist.variance(*v), rtol=1e-4, atol=1e-6)
    assert_allclose(dist.sf(y[:30], *v), 1 - p.cumsum()[:30], atol=2e-6)


@every
@pytest.mark.parametrize("theta", [0.02, 0.7])
def test_derivatives_match_finite_differences(dist, theta):
    counts = Counts([1, 1, 2, 9, 60, 3000] + ([] if isinstance(dist, d.ZeroTruncated) else [0]))
    eta = np.array([-2, 1, 0.3, 1.5, 4.4, 8, 0.6])[: counts.y.size]
    v = arguments(dist, eta, np.full(eta.size, -0.4), theta)
    jet = dist.derivatives(counts, *v)
    assert_allclose(jet.value, dist.logpmf(counts, *v), atol=1e-6)
    for i in range(len(v)):
        step = 1e-4 * (1 if i < dist.k_linear else theta)
        up, down = ([x + sign * step * (j == i) for j, x in enumerate(v)] for sign in (1, -1))
        slope = (dist.logpmf(counts, *up) - dist.logpmf(counts, *down)) / (2 * step)
        bend = dist.derivatives(counts, *up).gradient - dist.derivatives(counts, *down).gradient
        assert_allclose(jet.gradient[i], slope, rtol=2e-4, atol=2e-5)
        assert_allclose(jet.hessian[i], bend / (2 * step), rtol=1e-3, atol=1e-3)


def test_alpha_derivatives_survive_huge_counts():
    # At y = 1e9 the Poisson noise is nil, so the count is its own rate: gamma times lognormal.
    def exact(alpha):
        g = np.linspace(-12, 12, 4001) * np.sqrt(alpha)
        gamma = stats.loggamma.pdf(g - np.log(alpha), 1 / alpha)
        return np.log(gamma @ stats.norm.pdf(0.5 - g, -0.15, np.sqrt(0.3)) / gamma.sum())

    for alpha in (1e-4, 0.05):
        jet = d.LGNB().derivatives(Counts(1e9), np.log([1e9]) - 0.5, 0.3, alpha)
        low, middle, high = (exact(alpha * factor) for factor in (0.9, 1, 1.1))
        assert jet.gradient[2, 0] == pytest.approx((high - low) / (0.2 * alpha), rel=1e-3)
        bend = (high - 2 * middle + low) / (0.1 * alpha) ** 2
        assert jet.hessian[2, 2, 0] == pytest.approx(
            bend, abs=1e-3 / 0.3**2
        )  # its scale: sigma2**-2


@every
@pytest.mark.parametrize("eta", [-4.0, 1.0])
def test_random_draws_follow_the_probabilities(dist, eta):
    size = 20000
    draws = dist.rvs(np.random.default_rng(0), *arguments(dist, np.full(size, eta), 0.3, 0.3))
    p = np.exp(
        dist.logpmf(Counts(range(4)), *arguments(dist, np.array([eta]), np.array([0.3]), 0.3))
    )
    low, high = stats.binom.interval(1 - 1e-6, size, p)
    seen = np.bincount(draws, minlength=4)[:4]
    assert ((low <= seen) & (seen <= high)).all()


@every
def test_no_mean_beats_the_saturated_one(dist):
    y = np.array([1.0, 2, 5, 40])
    v = arguments(dist, np.linspace(-6, 6, 4001)[:, None], np.array([0.0]), 0.5)
    if isinstance(dist, d.TwoPart):
        v[1] = np.array([40.0 if isinstance(dist, d.Hurdle) else -40.0])
    best = dist.logpmf(Counts(y), *v).max(axis=0)
    saturated = dist.saturated(y, *v[dist.k_linear :])
    assert (saturated >= best - 1e-7).all()
    assert_allclose(saturated[1:], best[1:], atol=1e-4)
