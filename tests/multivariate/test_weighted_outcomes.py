"""Weights and sandwiches with several outcomes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import lgnb_sm
from lgnb_sm.formula.api import mvlgnb

FORMULA = "a + b ~ x"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 120
    x, effects = rng.normal(size=n), rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.6]], n)
    counts = rng.poisson(np.exp(1.5 + 0.3 * x[:, None] + effects)).astype(float)
    counts[:5, 0] = np.nan
    return pd.DataFrame(counts, columns=["a", "b"]).assign(x=x, w=rng.integers(1, 4, n))


def model(data, **options):
    return mvlgnb(FORMULA, data, family="lognormal_poisson", **options)


def test_frequency_weights_repeat_rows(data):
    models = model(data, freq_weights="w"), model(data.loc[data.index.repeat(data.w)])
    res, expected = (own.fit("mle") for own in models)
    res.save(stream := io.BytesIO())
    for found in res, lgnb_sm.load(io.BytesIO(stream.getvalue())):
        for name in "params", "bse", "llf", "bic", "statistics":
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-4)
        assert_allclose(found.predict(data[:3]), expected.predict(data[:3]), rtol=1e-4)
    assert res.lr_test().statistic == pytest.approx(expected.lr_test().statistic, rel=1e-4)
    assert_allclose(models[0].repeated.y, models[1].likelihood.y)


def test_sampling_weights_give_the_sandwich_of_the_rows(data):
    res = model(data.assign(v=50 * data.w), weights="v").fit()
    assert_allclose(res.params, model(data, freq_weights="w").fit("mle").params, rtol=1e-4)
    x, rows, w = res.params.to_numpy(), model(data).loglikeobs, data.w.to_numpy()
    scores = approx_fprime(x, rows, 1e-4, centered=True) * w[:, None]
    bread = np.linalg.inv(approx_hess(x, lambda at: w @ rows(at), 1e-3))
    expected = np.diag(bread @ scores.T @ scores @ bread) * len(w) / (len(w) - 2)
    assert_allclose(res.bse, np.sqrt(expected), rtol=5e-3)
    assert np.isnan(res.llf) and "HC1" in str(res.summary())
    for call in res.lr_test, lambda: res.model.fit("gibbs"):
        with pytest.raises(ValueError, match="not available with"):
            call()
