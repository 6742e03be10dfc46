"""Small or awkward samples, on which an optimiser or an approximation can go astray."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import simulate

import lgnb_sm.formula.api as smf
from lgnb_sm.distributions import FAMILIES, Counts, Distribution, Hurdle
from lgnb_sm.inference.published import polya_gamma
from lgnb_sm.inference.variational import vb


def test_vb_on_seventeen_rows():
    """The moments are those of a run of method='mh'."""
    d = sm.datasets.cpunish.load_pandas().data
    formula = "EXECUTIONS ~ INCOME + PERPOVERTY + PERBLACK + VC100k96 + SOUTH + DEGREE"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        res = smf.lgnb(formula, d).fit("vb")
    mean = np.array([-0.106, 8.53e-05, 0.033, -0.0299, -0.00108, 1.31, -7.07])
    sd = np.array([4.41, 0.000114, 0.122, 0.0598, 0.00179, 1.07, 9.46])
    assert res.converged and (np.abs(res.params[:7] - mean) < 0.5 * sd).all()
    assert_allclose(res.bse[:7], sd, rtol=0.25)


def test_a_wrong_approximation_says_so(monkeypatch):
    def misplaced(*args, fit=vb.fit):
        q = fit(*args)
        return q._replace(mean=q.mean + np.sqrt(np.diag(q.covariance)) * [0, 1])

    monkeypatch.setattr(vb, "fit", misplaced)
    with pytest.warns(ConvergenceWarning, match="method='mh'"):
        assert not smf.lognormal_poisson("y ~ x", simulate(0, 100)).fit("vb").converged


def test_an_ascent_that_breaks_down_says_so(monkeypatch):
    monkeypatch.setattr(vb, "_ascend", lambda *_: np.linalg.cholesky(-np.eye(2)))
    with pytest.warns(ConvergenceWarning, match="method='mh'"):
        res = smf.lgnb("y ~ x", simulate(0, 100)).fit("vb")
    assert not res.converged and np.isfinite(res.params).all()


@pytest.mark.parametrize("family", ["poisson", "nb2", "lgnb"])
@pytest.mark.parametrize("far", [40, 999, 1e5])
def test_a_zero_far_from_the_rest(far, family):
    """Such a zero is structural, so the closed form needs only the other rows' counts."""
    rng = np.random.default_rng(9)
    x = rng.lognormal(0, 0.6, 150)
    y = rng.poisson(np.exp(0.3 + 0.5 * x)) * (rng.random(150) > 0.3)
    x[0], y[0] = far, 0

    def loss(b):
        share = special.expit(b[2])
        counts = stats.poisson.pmf(y[1:], np.exp(b[0] + b[1] * x[1:]))
        return -np.log(share) - np.log((1 - share) * counts + share * (y[1:] == 0)).sum()

    best = optimize.minimize(loss, [0.3, 0.5, -1], method="Nelder-Mead", tol=1e-9)
    res = smf.zero_inflated("y ~ x", pd.DataFrame({"x": x, "y": y}), family=family).fit()
    assert res.converged and res.llf > -best.fun - 1e-6
    if family == "poisson":
        assert_allclose(res.params, best.x, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_hurdle_derivatives_are_those_of_its_probability(family):
    hurdle, rng = Hurdle(FAMILIES[family]), np.random.default_rng(0)
    counts = Counts([0, 1, 0, 7, 2])
    v = *rng.normal(size=(2, 3, 5)), *rng.uniform(0.1, 1, (len(hurdle.dispersion), 3, 1))
    found, known = hurdle.derivatives(counts, *v), Distribution.derivatives(hurdle, counts, *v)
    for part in ("value", "gradient", "hessian"):
        assert_allclose(getattr(found, part), getattr(known, part), atol=1e-9)


def test_polyagamma_draws_small_whole_shapes():
    random_polyagamma = pytest.importorskip("polyagamma").random_polyagamma
    h, z = np.array([1.0, 3.0, 8.0]), np.array([0.0, 2.0, 30.0])
    known = random_polyagamma(h, z, method="devroye", random_state=np.random.default_rng(0))
    assert_allclose(polya_gamma.draw(np.random.default_rng(0), h, z), known)


@pytest.mark.parametrize("h", [2.0, 2.5, 40.0])
def test_polya_gamma_at_tilts_that_are_not_finite(h):
    z = np.array([np.inf, -np.inf, np.nan, 1.0])
    draws = polya_gamma.draw(np.random.default_rng(0), np.full(4, h), z)
    assert not draws[:2].any() and np.isnan(draws[2]) and draws[3] > 0
