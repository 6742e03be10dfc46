"""The probability of a range of counts, and truncation above any count."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from lgnb_sm import distributions as d
from lgnb_sm.distributions import Counts, observed

pytestmark = pytest.mark.usefixtures("quiet_numpy")

INF = np.inf
LAWS = [
    *d.FAMILIES.values(),
    d.FixedNB2(2.0),
    d.PowerGeneralizedPoisson(1.2),
    d.ZeroInflated(d.NB2()),
    d.Hurdle(d.InverseGaussianPoisson()),
    d.ZeroTruncated(d.NB2(), 2),
    d.VaryingDispersion(d.ZeroInflated(d.NB1())),
]
every = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.label)


def arguments(law, eta):
    others = [-0.7] * (law.k_linear - 1) + [0.3, 1.3][: len(law.dispersion)]
    return [np.asarray(eta, float), *(np.array([x]) for x in others)]


def exact_poisson(y, mean):
    return y * mpmath.log(mean) - mean - mpmath.loggamma(y + 1)


def exact_nb2(y, mean, alpha):
    gammas = mpmath.loggamma(y + 1 / alpha) - mpmath.loggamma(1 / alpha) - mpmath.loggamma(y + 1)
    return gammas + y * mpmath.log(alpha * mean) - (y + 1 / alpha) * mpmath.log1p(alpha * mean)


def exact_nbp(y, mean, alpha, p):
    return exact_nb2(y, mean, alpha * mean ** (p - 2))


def exact_generalized(y, mean, alpha):
    total = mean + alpha * y
    kernel = (y - 1) * mpmath.log(total) - y * mpmath.log1p(alpha) - total / (1 + alpha)
    return mpmath.log(mean) + kernel - mpmath.loggamma(y + 1)


@pytest.mark.parametrize(
    ("law", "exact", "theta"),
    [
        (d.Poisson(), exact_poisson, []),
        (d.NB2(), exact_nb2, [0.5]),
        (d.NB2(), exact_nb2, [1e-9]),
        (d.NBP(), exact_nbp, [0.5, 1.5]),
        (d.GeneralizedPoisson(), exact_generalized, [0.8]),
    ],
)
@pytest.mark.parametrize(
    ("mean", "low", "high"),
    [
        *((3, 60, INF), (3, 5000, INF), (3, 1e6, 1e9), (3, 900, 1000), (1e-8, 4, INF)),
        *((5000, 0, 90), (1e6, 1, 9), (1e5, 200, 500)),
    ],
)
def test_a_far_tail_keeps_its_digits(law, exact, theta, mean, low, high):
    with mpmath.workdps(40):
        point, counts = [mpmath.mpf(x) for x in (mean, *theta)], range(int(low), int(1e10))
        terms = []
        for y in counts:
            terms.append(mpmath.exp(exact(y, *point)))
            if y == high or (y > mean and terms[-1] < 1e-17 * terms[0]):
                break
        expected = float(mpmath.log(mpmath.fsum(terms)))
    assert law.log_between(low, high, np.log(mean), *theta) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("mean", "alpha", "low", "high"),
    [(1e6, 2.0, 1e8, INF), (1e4, 0.01, 100, 3000), (1e7, 30.0, 70, 1e5), (1e5, 1e-4, 99e3, 101e3)],
)
def test_a_long_sum_matches_the_incomplete_beta(mean, alpha, low, high):
    """Through the sum that every family has, and through the NB2's own tails."""
    share = 1 / (1 + alpha * mean)
    if low > mean:
        expected = np.log(special.betaincc(1 / alpha, low, share))
    else:
        expected = np.log(np.diff(special.betainc(1 / alpha, [low, high + 1], share))[0])
    low, high, *v = np.array([[low], [high], [np.log(mean)], [alpha]], float)
    summed = d.Distribution._between(d.NB2(), low, high, v, 0).value
    assert_allclose([summed, d.NB2().log_between(low, high, *v)], expected, rtol=1e-7)


@every
@settings(max_examples=6)
@given(eta=st.floats(-3, 4.5), low=st.integers(0, 150), width=st.sampled_from([1, 9, 64, 200, INF]))
def test_a_range_is_the_sum_of_its_counts(law, eta, low, width):
    low, v = max(low, law.least), arguments(law, [eta])
    y = np.arange(low, min(low + width, 30_000) + 1.0)
    expected = special.logsumexp(law.logpmf(Counts(y), *v))
    found = law.logpmf(observed(y[:1], np.array([low + width])), *v)
    assert_allclose(found, expected, atol=1e-4 if law.has_normal_effect else 1e-8)


@every
def test_derivatives_match_finite_differences(law):
    low = np.maximum([0, 0, 1, 4, 4, 7, 30, 100, 300, 20], law.least) * 1.0
    counts = observed(low, np.array([4, 200, 9, INF, INF, 7, 400, INF, INF, 150]))
    v = arguments(law, [1, 5, 2, 1, -5, 2, 4, 4.5, 1, 7])
    jet, step = law.derivatives(counts, *v), 1e-4
    rtol = 2e-3 if law.has_normal_effect else 1e-5
    assert_allclose(jet.value, law.logpmf(counts, *v), atol=rtol / 100)
    assert_allclose(law.linear_slopes(counts, *v)[1], jet.gradient[: law.k_linear], atol=1e-9)
    for j in range(len(v)):
        up, down = (
            law.derivatives(counts, *(x + h * (i == j) for i, x in enumerate(v)), order=1)
            for h in (step, -step)
        )
        assert_allclose(jet.gradient[j], (up.value - down.value) / (2 * step), rtol, rtol)
        assert_allclose(jet.hessian[j], (up.gradient - down.gradient) / (2 * step), rtol, 10 * rtol)


def test_the_slopes_of_a_tail_are_right_without_dispersion():
    low, high, eta, alpha = np.array([[3.0, 90], [INF, INF], [1, 4.4], [0, 0]])
    quick = d.NB2()._between(low, high, [eta, alpha], 2)
    summed = d.Distribution._between(d.NB2(), low, high, [eta, alpha], 2)
    assert_allclose(quick.gradient, summed.gradient, rtol=1e-6)
    assert_allclose(quick.hessian, summed.hessian, rtol=2e-3)


@pytest.mark.parametrize("base", d.FAMILIES.values(), ids=d.FAMILIES)
@pytest.mark.parametrize(("k", "eta"), [(1, 1.0), (3, -9.0), (80, 2.0), (80, 4.6)])
def test_truncated_moments_follow_from_the_probabilities(base, k, eta):
    law, y = d.ZeroTruncated(base, k), np.arange(k + 1, 30_000.0)
    v = arguments(law, [eta])
    mass = special.softmax(base.logpmf(Counts(y), *v))
    mean, rtol = mass @ y, 1e-3 if base.has_normal_effect else 1e-7
    assert_allclose(np.exp(law.logpmf(Counts([k, k + 1]), *v)), [0, mass[0]], rtol)
    assert_allclose([law.mean(*v)[0], law.variance(*v)[0]], [mean, mass @ (y - mean) ** 2], rtol)
    assert_allclose(law.sf(np.array([0.0, k, k + 1]), *v), [1, 1, mass[1:].sum()], rtol)
    drawn = law.rvs(np.random.default_rng(0), np.repeat(v[0], 100), *v[1:])
    assert drawn.min() > k
    assert abs(drawn.mean() - mean) < 4.5 * np.sqrt(law.variance(*v)[0] / 100) + 0.02


@pytest.mark.parametrize("law", [d.Poisson(), d.NB2(), d.COMPoisson()], ids=lambda law: law.label)
@pytest.mark.parametrize(("low", "high"), [(1, 9), (10, INF), (400, INF)])
def test_many_rows_agree_with_a_few_at_a_time(law, low, high):
    """Many that share a range are interpolated."""
    v = arguments(law, np.linspace(-2, 7, 600))
    counts = observed(np.full(600, float(low)), np.full(600, float(high)))
    many = law.derivatives(counts, *v)
    few = law.derivatives(observed(counts.y[::20], counts.upper[::20]), v[0][::20], *v[1:])
    assert_allclose(many.value[::20], few.value, 1e-11, 1e-11)
    assert_allclose(many.gradient[:, ::20], few.gradient, 1e-7, 1e-7)
    assert_allclose(many.hessian[..., ::20], few.hessian, 1e-4, 1e-4)


@pytest.mark.parametrize("nu", [0, 0.05, 0.6, 3, 40, 1e4])
def test_many_compoisson_rows_agree_with_a_few_at_a_time(nu):
    eta = np.linspace(-12, 9, 3000)
    y = np.random.default_rng(0).poisson(np.exp(eta))
    many = d.COMPoisson().derivatives(Counts(y), eta, nu)
    few = d.COMPoisson().derivatives(Counts(y[::15]), eta[::15], nu)
    assert_allclose(many.value[::15], few.value, 1e-9, 1e-9)
    assert_allclose(many.gradient[:, ::15], few.gradient, 1e-6, 1e-7)
