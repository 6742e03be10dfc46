import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special
from support import REFERENCE_DATA, dataset, model_of, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf


@pytest.mark.parametrize("kind", ["lgnb", "lognormal_poisson"])
@pytest.mark.parametrize("name", REFERENCE_DATA)
def test_default_vb_is_close_to_the_exact_posterior(name, kind):
    model, known = model_of(kind, name), reference(name)[f"{kind}_posterior"]
    terms = reference(name)["terms"]
    for start in (None, np.full(len(model.param_names), 0.01)):
        res = model.fit("vb", start_params=start)
        assert res.converged and (np.diff(res.lower_bound) >= 0).all()
        assert (np.abs(res.params[terms] - known["coef"]) < 0.15 * np.array(known["coef_sd"])).all()
        assert_allclose(res.bse[terms], known["coef_sd"], rtol=0.15)
        assert res.kappa == pytest.approx(known["kappa"], rel=0.1)


def test_vb_keeps_the_spread_of_a_weak_coefficient_in_large_units():
    model = smf.lgnb("y ~ x + z", simulate(0).assign(z=lambda d: d.g / 1000))
    assert_allclose(
        model.fit("vb").bse[:3], model.fit("mh", seed=1, progress=False).bse[:3], rtol=0.15
    )


@pytest.mark.core
def test_vb_is_deterministic():
    model = smf.lgnb("y ~ x", simulate(0, 100))
    assert model.fit("vb").draws.equals(model.fit("vb").draws)


def test_published_vb_reproduces_the_paper():
    with pytest.warns(UserWarning, match="too narrow"):
        res = model_of("lgnb", "nascar").fit("vb", collapse=False)
    assert res.converged and res.r == res.logit_params["r"] == pytest.approx(18.58, abs=0.01)
    assert res.logit_params["Intercept"] == pytest.approx(-3.527, abs=0.002)
    assert_allclose(res.logit_params.iloc[1:5], [0.0015, 0.0674, 0.4192, 0.1396], atol=1.5e-4)
    assert res.pearson_chi2 == pytest.approx(126.1, abs=0.15)
    correlations = res.draws[["laps", "drivers", "trklen"]].corr().to_numpy()[np.triu_indices(3, 1)]
    assert_allclose(correlations, [-0.4824, 0.8933, -0.7171], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "r"), [("mme", 1.1667), ("mle", 1.0246), ("mqle", 0.9947), ("vb", 0.9988)]
)
def test_red_mites(method, r):
    found = lgnb_sm.estimate_dispersion(dataset("red_mites")["mites"], method)
    assert found.r == pytest.approx(r, abs=1e-4)
    low, high = found.conf_int()
    assert low < r < high if method in ("mle", "vb") else np.isnan(low)


def test_red_mites_by_gibbs():
    y = dataset("red_mites")["mites"].to_numpy()

    def density(r):
        log = (special.gammaln(y + r) - special.gammaln(r)).sum() - 0.99 * np.log(r) - 0.01 * r
        return np.exp(log + special.betaln(0.01 + y.sum(), 0.01 + y.size * r) + 150)

    exact = integrate.quad(lambda r: r * density(r), 0, 50)[0] / integrate.quad(density, 0, 50)[0]
    found = lgnb_sm.estimate_dispersion(y, seed=1)
    assert exact == pytest.approx(1.0837, abs=1e-4)
    assert found.converged and abs(found.r - exact) < 4 * found.mcse


@pytest.mark.parametrize("method", ["gibbs", "vb", "mle", "mme", "mqle"])
def test_one_sample_edges(method):
    found = lgnb_sm.estimate_dispersion([2, 3, 2, 3, 4, 3] * 5, method, seed=1)
    assert found.r == np.inf and "under-dispersed" in str(found)
    huge = np.random.default_rng(0).negative_binomial(3, 3e-8, 400)
    assert lgnb_sm.estimate_dispersion(huge, method, seed=1).r == pytest.approx(3, rel=0.3)
    with pytest.raises(ValueError, match="negative in 1 row"):
        lgnb_sm.estimate_dispersion([1, -1, 5], method)
