"""Constraints and penalties beside effects, and ridges on designs with every dummy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import lgnb_sm
import lgnb_sm.formula.api as smf


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    g, f, (x, z, w) = np.arange(200) // 10, rng.integers(3, size=200), rng.normal(size=(3, 200))
    mean = np.exp(1 + 0.3 * x + 0.15 * z + 0.2 * f + rng.normal(0, 0.5, 20)[g])
    y = rng.poisson(mean * rng.gamma(6, 1 / 6, 200))
    return pd.DataFrame({"y": y, "g": g, "f": f, "x": x, "z": z, "w": w})


@pytest.mark.parametrize(
    ("family", "effects", "options"),
    [
        ("poisson", "| g", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        ("negativebinomial", "| g", {}),
        ("negativebinomial", "+ (1 | g)", {}),
        ("poisson", "+ (1 | g) | f", {}),
    ],
)
def test_constraints_equal_the_substitution(data, family, effects, options, tmp_path):
    make = getattr(smf, family)
    res = make(f"y ~ x + z + w {effects}", data).fit_constrained("x = z, w = 0.1", **options)
    same = make(f"y ~ I(x + z) {effects}", data, offset=0.1 * data.w).fit(**options)
    assert res.converged and res.params["w"] == 0.1 and res.bse["w"] == 0
    assert_allclose(res.params.drop(["z", "w"]), same.params, atol=2e-4)
    assert_allclose(res.bse.drop(["z", "w"]), same.bse, rtol=2e-3)
    assert_allclose([res.llf, res.aic], [same.llf, same.aic], atol=1e-4)
    res.save(tmp_path / "fit")
    again = lgnb_sm.load(tmp_path / "fit")
    assert_allclose(again.get_prediction().se, same.get_prediction().se, rtol=3e-3)
    assert "constraints" in str(again.summary())


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_absorbed_penalties_equal_free_dummies(data, share):
    ours = smf.negativebinomial("y ~ x + z + w | g", data).fit_regularized(alpha=25, L1_wt=share)
    model = smf.negativebinomial("y ~ C(g) + x + z + w", data)
    dummies = model.fit_regularized(alpha=np.r_[np.zeros(20), 25, 25, 25], L1_wt=share)
    assert ours.converged and (ours.params["w"] == 0) == (dummies.params["w"] == 0)
    assert_allclose([ours.params, ours.bse], [dummies.params[20:], dummies.bse[20:]], atol=1e-6)
    assert_allclose(ours.llf, dummies.llf)


def test_a_mixed_lasso_maximises_the_penalised_integral(data):
    res = smf.poisson("y ~ x + z + w + (1 | g)", data).fit_regularized(
        alpha=40, penalize_intercept=False
    )
    u, x = np.linspace(-6, 6, 241), np.column_stack([np.ones(200), data[["x", "z", "w"]]])

    def penalised(p):
        eta = (x @ p[:4])[:, None] + p[4] * u
        levels = (data.y.to_numpy()[:, None] * eta - np.exp(eta)).reshape(20, 10, -1).sum(axis=1)
        return np.logaddexp.reduce(levels - u**2 / 2, axis=1).sum() - 40 * np.abs(p[1:4]).sum()

    best = res.params.to_numpy()
    assert res.converged and res.params["w"] == 0
    assert all(
        penalised(best + s * step) < penalised(best) for step in np.eye(5) for s in (2e-3, -2e-3)
    )


def test_a_ridge_keeps_every_dummy(data, tmp_path):
    model = smf.poisson("y ~ i(f, ref=[]) + x", data, check_rank=False)
    res = model.fit_regularized(alpha=20, L1_wt=0, penalize_intercept=False)
    x, y = np.column_stack([np.ones(200), np.eye(3)[data.f], data.x]), data.y.to_numpy()
    root = optimize.root(
        lambda b: x.T @ (y - np.exp(x @ b)) - 20 * b * (np.arange(5) > 0), np.zeros(5)
    )
    assert res.converged
    assert_allclose(res.params, root.x, atol=1e-7)
    res.save(tmp_path / "fit")
    assert_allclose(lgnb_sm.load(tmp_path / "fit").predict(data), np.exp(x @ root.x), rtol=1e-6)
    summed = model.fit_constrained(np.array([[0, 1, 1, 1, 0]]))
    assert_allclose(summed.fittedvalues, smf.poisson("y ~ C(f) + x", data).fit().fittedvalues, 1e-6)
    for unsettled in (model.fit, lambda: model.fit("mh"), lambda: model.fit_regularized(alpha=1)):
        with pytest.raises(ValueError, match=r"collinear.*ridge"):
            unsettled()
