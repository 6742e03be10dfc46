"""A Matérn process in one coordinate, by its states, against the dense process."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_processes import CORRELATIONS, dense_precision

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.effects.fields import KERNELS, MATERN
from lgnb_sm.effects.markov import MarkovField


def correlation(effect, theta, points):
    own = CORRELATIONS[effect.kernel](np.abs(points - points.T) / effect.report(theta)[1])
    jitter = KERNELS[effect.kernel].jitter
    return (1 - jitter) * own + jitter * np.eye(len(points))


@given(st.integers(0, 999), st.sampled_from(list(MATERN)), st.floats(-9, 4), st.integers(3, 70))
@settings(max_examples=30)
def test_known_and_new_places_have_the_stated_covariance(seed, kernel, shape, size):
    """Each of at most five cuts may add an error of about 1e-6."""
    rng, theta = np.random.default_rng(seed), np.array([0.7, shape])
    known = (rng.normal(size=size) ** 3 if seed % 2 else rng.permutation(size) * 1.0)[:, None]
    new, effect = rng.normal(known.mean(), np.ptp(known), (6, 1)), MarkovField(known, kernel)
    wanted = correlation(effect, theta, np.vstack([known, new]))
    covariance = np.linalg.inv(dense_precision(effect, theta))
    assert_allclose(covariance[:size, :size], wanted[:size, :size], atol=1e-5)
    neighbours, weights, variance = effect.forecast(theta, new)
    across = np.einsum("nk,nkj->nj", weights, covariance[neighbours])
    assert_allclose(across[:, :size], wanted[size:, :size], atol=1e-5)
    explained = np.vecdot(weights, np.take_along_axis(across, neighbours, axis=1))
    assert_allclose(explained + variance, 1, atol=1e-6)


def test_new_places_are_drawn_jointly():
    known, new = np.arange(0.0, 60, 2)[:, None], np.array([[-5, -2, 1, 23, 25, 65, 70.0]]).T
    effect, theta, rng = (
        MarkovField(known, "matern32"),
        np.array([1, -2.5]),
        np.random.default_rng(0),
    )
    root, count = np.linalg.cholesky(np.linalg.inv(dense_precision(effect, theta))), 3000
    values = rng.standard_normal((count, effect.size)) @ root.T
    drawn = [effect.draw_unseen(rng, theta, row[:, None], new)[:, 0] for row in values]
    both, wanted = np.hstack([values[:, :30], drawn]), correlation(effect, theta, np.r_[known, new])
    assert (np.abs(both.T @ both / count - wanted) < 4.5 * np.sqrt((1 + wanted**2) / count)).all()


@pytest.mark.parametrize("kernel", MATERN)
def test_a_fit_is_that_of_the_dense_process(kernel, tmp_path):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 60)
    data = pd.DataFrame({"t": t, "y": rng.poisson(np.exp(2 + np.sin(t / 8)))})
    fit, dense = (
        smf.poisson(f"y ~ gp(t, {kernel=}{option})", data).fit()
        for option in ("", ", neighbours=60")
    )
    assert isinstance(fit.model.gaussian[0], MarkovField)
    assert fit.llf == pytest.approx(dense.llf, abs=1e-3)
    assert (np.abs(fit.params - dense.params) < 1e-3 * dense.bse).all()
    assert_allclose(fit.bse, dense.bse, rtol=3e-3)
    assert_allclose(fit.random_effects, dense.random_effects, atol=3e-3)
    fit.save(tmp_path / "fit")
    new = pd.DataFrame({"t": [-20, 33.3, t[0], 104]})
    found, known = (
        own.get_prediction(new, which="linear").summary_frame()
        for own in (lgnb_sm.load(tmp_path / "fit"), dense)
    )
    assert_allclose(found, known, atol=3e-3)
