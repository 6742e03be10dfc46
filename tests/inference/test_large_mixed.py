"""The shortcuts of large mixed models, against dense algebra and the true parameters."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import lgnb_sm.formula.api as smf
from lgnb_sm.inference.algebra import expansion
from lgnb_sm.inference.optimize import fixed, pair_moments


def model_of(rng, a, b):
    effects = rng.normal(0, 0.6, a.max() + 1)[a] + rng.normal(0, 0.3, b.max() + 1)[b]
    rows = pd.DataFrame({"a": a, "b": b, "y": rng.poisson(np.exp(1 + effects))})
    return smf.poisson("y ~ (1 | a) + (1 | b)", rows)


def precision_of(model):
    """The pattern of Z'WZ + Q, and its entries at plausible weights and sds."""
    system = model.likelihood.system
    information = system.information(lambda *_: model.endog + 0.5)[None]
    return system.cholesky, system.precision(system.prior(np.array([[0.6, 0.3]])), information)


def test_the_series_is_within_its_bound_and_has_its_own_gradient():
    rng = np.random.default_rng(0)
    exact, entries = precision_of(model_of(rng, *rng.integers([900, 300], size=(40_000, 2)).T))
    pattern, dense = expansion.within_tolerance(exact, entries), exact.matrix(entries[0]).toarray()
    root, right = pattern.factor(entries), rng.normal(size=(1, exact.size, 2))
    assert abs(root.log_det[0] - np.linalg.slogdet(dense)[1]) < root.rest.choose()[1] < 0.1
    assert_allclose(root.solve(right)[0], np.linalg.solve(dense, right[0]), atol=1e-7)
    move = 1e-5 * entries * rng.random(entries.size)
    up, down = (pattern.factor(entries + sign * move).log_det[0] for sign in (1, -1))
    twice = 2 - (exact.rows == exact.columns)
    assert_allclose((up - down) / 2, (root.inverse() * twice) @ move[0], rtol=1e-6)


def test_factors_that_cross_only_locally_keep_the_exact_factor():
    rng = np.random.default_rng(1)
    a = rng.integers(900, size=40_000)
    model = model_of(rng, a, (a // 3 + rng.integers(5, size=a.size)) % 300)
    assert expansion.within_tolerance(*precision_of(model)) is None


def test_the_moment_start_tells_nested_variances_apart():
    rng = np.random.default_rng(2)
    b = rng.integers(8000, size=40_000)
    likelihood = model_of(rng, b // 4, b).likelihood
    start = pair_moments.start(likelihood, fixed.fit(likelihood.without_effects).x)
    # A start need only be near: within a fifth of each sd.
    assert_allclose(start[-2:], [0.6, 0.3], rtol=0.2)
