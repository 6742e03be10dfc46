import _thread
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import REFERENCE_DATA, assert_same_posterior, mcse, model_of, reference, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm import Priors
from lgnb_sm.inference.posterior import to_chart
from lgnb_sm.models.fitting import prior_setup
from lgnb_sm.priors import ARD, Flat, Gamma, Normal


def assert_exact(res, name, key):
    """Means within four joint Monte Carlo errors, and sds within 10%."""
    known, terms = reference(name)[key], reference(name)["terms"]
    assert res.converged and (res.rhat < 1.01).all() and (res.ess >= 1000).all()
    draws = res.draws
    alpha = draws.get("alpha", 1 / res.r)
    draws["kappa"] = np.exp(draws.sigma2) * (1 + alpha) - 1
    targets = dict(zip(terms, zip(known["coef"], known["coef_sd"], strict=True), strict=True))
    targets |= {k: (known[k], known[f"{k}_sd"]) for k in ("sigma2", "alpha", "kappa") if k in known}
    for column, (mean, sd) in targets.items():
        error = np.hypot(mcse(res, draws[column]), sd / np.sqrt(known["ess"]))
        assert abs(draws[column].mean() - mean) < 4 * error, column
        assert draws[column].std() == pytest.approx(sd, rel=0.1), column
    assert res.kappa == pytest.approx(draws.kappa.mean())
    assert res.pearson_chi2 == pytest.approx(known["pearson_chi2"], rel=0.015)
    assert res.dic == pytest.approx(known["dic"], abs=1)
    return known


@pytest.mark.parametrize("method", ["gibbs", "mh"])
@pytest.mark.parametrize("name", REFERENCE_DATA)
def test_lgnb_matches_the_exact_posterior(name, method):
    res = model_of("lgnb", name).fit(method, seed=1, progress=False)
    known = assert_exact(res, name, "lgnb_posterior")
    assert np.mean(res.draws.alpha < 1e-3) == pytest.approx(known["prob_r_above_1000"], abs=0.04)
    below = res.draws.alpha > np.exp(-known["log_r_median"])
    assert abs(below.mean() - 0.5) < 4 * np.hypot(mcse(res, below), 0.5 / np.sqrt(known["ess"]))
    assert res.r == pytest.approx(1 / res.draws.alpha.median(), rel=0.05)


@pytest.mark.parametrize("name", REFERENCE_DATA)
def test_lognormal_poisson_matches_the_exact_posterior(name):
    res = model_of("lognormal_poisson", name).fit(seed=1, progress=False)
    assert_exact(res, name, "lognormal_poisson_posterior")


@pytest.mark.parametrize("method", ["gibbs", "mh"])
@pytest.mark.parametrize("name", ["nascar", "motorins"])
def test_fixed_r_matches_the_exact_posterior(name, method):
    res = model_of("lgnb", name, r=1000).fit(method, seed=1, progress=False)
    assert_exact(res, name, "lgnb_r1000_posterior")
    assert "alpha" not in res.params and res.r == 1000


@pytest.mark.core
def test_poisson_posterior_is_the_conjugate_gamma():
    from scipy import special

    y = np.array([0, 2, 1, 0, 3])
    res = lgnb_sm.Poisson(y, np.ones(5)).fit("mh", seed=1)
    assert abs(res.params[0] - special.digamma(6) + np.log(5)) < 4 * res.mcse[0]
    assert res.bse[0] == pytest.approx(np.sqrt(special.polygamma(1, 6)), rel=0.1)
    assert abs(res.fittedvalues[0] - 6 / 5) < 4 * mcse(res, np.exp(res.draws.const))


@pytest.mark.core
def test_seeds_options_and_the_summary():
    model = smf.lgnb("y ~ x", simulate(0, 100))
    first = model.fit("mh")
    assert first.draws.equals(model.fit("mh", seed=first.seed).draws)
    assert not first.draws.equals(model.fit("mh", seed=first.seed + 1).draws)
    res = model.fit(seed=2, chains=3, draws=700, burn=20, thin=2, progress=False)
    assert res.method == "gibbs" and res.draws.index.levshape == (3, 700)
    assert list(res.draws.index.names) == ["chain", "draw"]
    assert_allclose(res.params, res.draws.mean())
    assert_allclose(res.conf_int(0.2), res.draws.quantile([0.1, 0.9]).T)
    assert res.pvalues[["sigma2", "alpha"]].isna().all()
    text = " ".join(str(res.summary()).split())
    for words in ("R-hat", "ESS", "Priors:", "kappa", "LR test", "cannot separate the gamma part"):
        assert words in text
    beta0 = res.draws.Intercept - res.draws.sigma2 / 2 + np.log(res.draws.alpha.clip(1e-300))
    assert res.logit_params["Intercept"] == pytest.approx(beta0.median())


def test_a_short_run_says_that_it_has_not_converged(capsys):
    with pytest.warns(ConvergenceWarning, match="Leave out draws="):
        res = smf.lgnb("y ~ x", simulate(0, 100)).fit(seed=1, draws=30, progress=True)
    assert not res.converged and "have not converged" in str(res.summary())
    assert "Sampling" in capsys.readouterr().err


def test_ctrl_c_stops_sampling():
    timer = threading.Timer(1.0, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        smf.lgnb("y ~ x", simulate(0)).fit(draws=10**7, progress=False)


def test_published_sampler_warns_and_agrees_where_it_mixes():
    priors = Priors(r=Gamma(20, 5), precision=Gamma(20, 5))
    model = smf.lgnb("y ~ x", simulate(0, 40), priors=priors)
    with pytest.warns(UserWarning, match="published sampler"):
        res = model.fit(collapse=False, seed=1, burn=1000, draws=2000, thin=3, progress=False)
    assert_same_posterior(res, model.fit("mh", seed=1))


def test_heavy_tails_are_reported():
    d = simulate(0, 12).assign(y=[0] * 10 + [1, 400])
    res = smf.lognormal_poisson("y ~ I(2000 + x)", d).fit(seed=1, progress=False)
    assert any("heavy-tailed" in note for note in res.notes)
    assert np.isfinite([res.kappa, *res.fittedvalues]).all() and abs(res.p_dic) < 10


def test_unit_free_priors_ignore_units_and_let_sigma2_reach_zero():
    d = simulate(5, 400, alpha=0)
    fits = [
        smf.lgnb("y ~ x + f", data, exposure="e", priors=Priors.unit_free()).fit("mh", seed=1)
        for data in (d, d.assign(x=1000 * d.x + 50, e=d.e / 1e6))
    ]
    assert_allclose(fits[1].fittedvalues, fits[0].fittedvalues, rtol=0.01)
    assert abs(fits[1].params["x"] * 1000 - fits[0].params["x"]) < 6 * fits[0].mcse["x"]
    assert fits[0].draws.sigma2.quantile(0.05) < 5e-4


@pytest.mark.parametrize("method", ["gibbs", "mh", "vb"])
def test_normal_priors_by_term(method):
    priors = Priors(coef={"x": Normal(2, 0.001), "f": Normal(0, 0.001)})
    res = smf.lgnb("y ~ x + f", simulate(0, 100), priors=priors).fit(method, seed=1, progress=False)
    assert_allclose(res.params[["x", "f[T.b]", "f[T.c]"]], [2, 0, 0], atol=2e-4)
    assert res.bse["x"] == pytest.approx(0.001, rel=0.1)


def test_bad_priors_are_explained():
    d = simulate(0)
    with pytest.raises(ValueError, match=r"'xx', which is not a term.*Did you mean 'x'"):
        smf.lgnb("y ~ x", d, priors=Priors(coef={"xx": Normal()})).fit()
    with pytest.raises(ValueError, match="improper"):
        smf.zero_inflated("y ~ x", d, priors=Priors(coef={"inflate_Intercept": Flat()})).fit("mh")
    with pytest.raises(ValueError, match="positive"):
        Normal(0, 0)
    with pytest.raises(TypeError, match="Gamma, BetaPrime"):
        Priors(r=Normal())


def test_ard_beats_a_flat_prior_on_sparse_coefficients():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 50))])
    truth = np.r_[1, 0.5, -0.5, 0.4, -0.4, 0.3, np.zeros(45)]
    y = rng.poisson(np.exp(design @ truth) * rng.gamma(4, 0.25, 300))

    def error(prior):
        res = lgnb_sm.LGNB(y, design, priors=Priors(coef=prior)).fit(seed=1, progress=False)
        assert res.converged
        return np.sum((res.params[1:51] - truth[1:]) ** 2)

    assert error(ARD()) < error(Flat())


@pytest.mark.parametrize("method", ["gibbs", "mh", "vb"])
def test_large_posteriors_agree_with_maximum_likelihood(method):
    model = smf.lgnb("y ~ x + f", simulate(6, 100_000, 0.25, 0.25), exposure="e")
    best, res = model.fit("mle"), model.fit(method, seed=1, progress=False)
    assert res.converged
    assert (np.abs(res.params - best.params) < 0.1 * best.bse + 4 * res.mcse).all()
    assert_allclose(res.bse, best.bse, rtol=0.1)
    assert res.p_dic == pytest.approx(6, abs=0.6)


@pytest.mark.parametrize("theta", [(0.3, 0.2), (1e-4, 1e-4), (3.0, 2.0)])
def test_the_tabulated_likelihood_matches_quadrature(theta, quiet_numpy):
    model = smf.lgnb("y ~ x", simulate(0, 30_000), exposure="e")
    posterior = prior_setup.posterior(model)[0]
    x = np.append(model.maximum.x[:2], to_chart(np.log(theta)))[None]
    assert posterior._tabulated
    assert posterior.log_likelihood(x) == pytest.approx(
        model.likelihood.value(posterior.params(x)), abs=0.01
    )


@pytest.mark.parametrize("kind", ["negativebinomial", "lognormal_poisson"])
def test_draws_do_not_depend_on_the_number_of_threads(kind):
    model = getattr(smf, kind)("y ~ x", simulate(0, 20_000))
    one, two = (model.fit("mh", seed=1, draws=300, n_jobs=n, progress=False) for n in (1, 2))
    assert one.draws.equals(two.draws)
