"""The samplers for random effects against long NUTS runs, and checks of their short cuts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from support import dataset, mcse, reference

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.distributions import NB1, NB2, Counts, Hurdle, Poisson, ZeroInflated, ZeroTruncated
from lgnb_sm.distributions.lognormal import LognormalPoisson
from lgnb_sm.inference.mcmc.effects import blocked, fitted_transport, joint, starts
from lgnb_sm.inference.mcmc.effects.row_terms import row_terms
from lgnb_sm.models.fitting import prior_check, prior_setup
from lgnb_sm.priors import Gamma, Uniform

QUIET = {"seed": 1, "progress": False}
MODELS = {
    "epilepsy_poisson_slope": lambda: smf.poisson(
        "y ~ lbase + trt + period + (1 + period | subject)", dataset("epilepsy")
    ),
    "patents_nb2_crossed": lambda: smf.negativebinomial(
        "patents ~ log_rd + (1 | firm) + (1 | year)", dataset("patents")
    ),
}


def assert_matches_nuts(res, name):
    known = reference("mixed_posteriors")[name]
    assert res.converged and set(res.params.index) == set(known["parameters"])
    for parameter, own in known["parameters"].items():
        draws = res.draws[parameter]
        assert abs(draws.mean() - own["mean"]) < 4 * np.hypot(mcse(res, draws), own["mcse"])
        for level, point, error in zip(
            known["levels"], own["quantiles"], own["share_mcse"], strict=True
        ):
            below = draws < point
            assert abs(below.mean() - level) < 4 * np.hypot(mcse(res, below), error)


@pytest.mark.parametrize("name", MODELS)
def test_nuts(name):
    assert_matches_nuts(MODELS[name]().fit("mh", **QUIET), name)


def test_nuts_from_a_laplace_start(monkeypatch):
    """The path that a model with many levels takes."""
    monkeypatch.setattr(joint, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(starts, "_MANY_LEVELS", 0)
    monkeypatch.setattr(starts, "_MANY_ROWS", 0)
    res = MODELS["epilepsy_poisson_slope"]().fit("mh", **QUIET)
    assert res._fit.details["burn"] == blocked._SHORT_BURN
    assert_matches_nuts(res, "epilepsy_poisson_slope")


def small_map():
    rng, line = np.random.default_rng(0), sparse.diags_array([np.ones(5)] * 2, offsets=[1, -1])
    x = rng.normal(size=36)
    y = rng.poisson(np.exp(2 + 0.4 * x + np.sin(np.arange(36) / 5) + rng.normal(0, 0.3, 36)))
    spatial = lgnb_sm.CAR(sparse.csr_array(sparse.kronsum(line, line)))
    priors = lgnb_sm.Priors(rho=Uniform(0, 0.9))
    return smf.poisson("y ~ x", {"y": y, "x": x}, spatial=spatial, priors=priors)


def test_fitted_maps_leave_the_posterior_as_it_is(monkeypatch):
    """Their reach is cut short, so that the chains often cross its edge."""
    full, calls = small_map().fit(**QUIET), []
    monkeypatch.setattr(joint, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(blocked, "_FITTED_ERROR", np.inf)
    monkeypatch.setattr(fitted_transport, "_REACH", 2.0)
    monkeypatch.setattr(fitted_transport, "pays", lambda _: not calls.append(1))
    fitted = small_map().fit(**QUIET)
    assert calls and fitted.ess.min() > 200
    assert (np.abs(fitted.params - full.params) < 4 * np.hypot(fitted.mcse, full.mcse)).all()


@pytest.mark.parametrize("reach", [0.0, np.inf])
def test_a_fitted_map_knows_its_jacobian(reach, monkeypatch, quiet_numpy):
    monkeypatch.setattr(fitted_transport, "_REACH", reach)
    rng, model = np.random.default_rng(0), small_map()
    sampler = blocked.BlockedSampler(rng, prior_setup.posterior(model)[0], model.plain_maximum.x, 4)
    sampler.warm_up(rng, 40, int)
    maps, size = fitted_transport.FittedTransport(sampler.expansion, sampler.proposal), 38
    found = maps(sampler.model.hyper(np.tile(sampler.hyper.v[0], (size, 1))), np.empty((size, 0)))
    jacobian = np.hstack(found.forward(np.eye(size))) - np.hstack(
        found.forward(np.zeros((size, size)))
    )
    assert_allclose(-np.linalg.slogdet(jacobian)[1], found.log_det, atol=1e-5)
    assert_allclose(found.pull_back(*np.hsplit(np.eye(size), [2])), jacobian.T, atol=1e-5)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([0, 1e-5, 0.002, 0.5, 40]), st.floats(-3, 12))
def test_row_terms_against_scipy(seed, alpha, level):
    rng = np.random.default_rng(seed)
    eta, weights = level + rng.normal(size=(2, 30)), rng.integers(1, 4, 30)
    y, mean = rng.poisson(np.exp(eta[0])) + (np.arange(30) == 0), np.exp(eta)
    kind = lgnb_sm.NegativeBinomial if alpha else lgnb_sm.Poisson
    terms = row_terms(kind(y, np.ones((30, 1)), freq_weights=weights).likelihood)
    known = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
    theta = [np.full((2, 1), alpha)] * (alpha > 0)
    assert_allclose(terms.total([eta.copy(), *theta]), known.logpmf(y) @ weights, 1e-8, 1e-6)
    shrink = weights / (1 + alpha * mean)
    error = np.abs(terms.slopes([eta.copy(), *theta])[0] - (y - mean) * shrink)
    assert (error < 1e-5 * (y + mean) * shrink).all()


@pytest.mark.parametrize(
    "base", [Poisson(), NB2(), NB1(), LognormalPoisson()], ids=lambda d: d.name
)
@pytest.mark.parametrize("wrapper", [ZeroInflated, Hurdle, ZeroTruncated])
@pytest.mark.parametrize("level", [-14.0, 0.0, 5.0])
def test_quick_slopes_of_the_zero_models(wrapper, base, level, quiet_numpy):
    rng, d = np.random.default_rng(0), wrapper(base)
    counts = Counts(np.tile([0, 1, 2, 30], 5) + (wrapper is ZeroTruncated))
    v = [level + rng.normal(size=(3, 20)), rng.normal(0, 15, (3, 20))][: d.k_linear]
    v += [np.array([[0.01], [0.4], [2.0]])] * len(d.dispersion)
    value, slopes = d.linear_slopes(counts, *v)
    assert_allclose(value, d.logpmf(counts, *v), 1e-9, 1e-9)
    assert_allclose(slopes, d.derivatives(counts, *v, order=1).gradient[: d.k_linear], 1e-4, 1e-4)


def test_a_structural_zero_survives_an_overflow(quiet_numpy):
    value, slopes = ZeroInflated(NB2()).linear_slopes(
        Counts(0), np.array([800.0]), np.zeros(1), 0.5
    )
    assert_allclose([*value, *slopes.ravel()], [np.log(0.5), 0, 0.5])


def test_the_prior_screen_ignores_an_sd_whose_prior_is_already_unit_free(epilepsy):
    def changed(formula, **options):
        model = smf.negativebinomial(formula, epilepsy, **options)
        free = model.with_priors(prior_setup.without_defaults(model))
        return prior_check._changed(*(prior_setup.posterior(m)[0] for m in (model, free))).tolist()

    assert changed("y ~ lbase + (1 + period | subject)") == [True, False, False, False]
    assert changed("y ~ lbase", groups="subject") == [True, True]
    assert changed("y ~ lbase", groups="subject", priors=lgnb_sm.Priors(r=Gamma())) == [False, True]
