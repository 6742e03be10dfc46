"""Priors on the effects' sds, and counts drawn from the priors."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.priors import Exponential, Gamma, HalfNormal, HalfT, Normal, Priors

DATA = simulate(1, 120)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (HalfNormal(0.4), stats.halfnorm(scale=0.4)),
        (Exponential(5), stats.expon(scale=0.2)),
        (HalfT(1, 0.05), stats.halfcauchy(scale=0.05)),
    ],
)
def test_effects_are_drawn_under_the_prior_of_their_sd(prior, law):
    """With a huge exposure the log-counts are the effects, and their spread is the sd."""
    data = pd.DataFrame({"g": range(400), "y": 1, "e": 1e6})
    priors = Priors(coef=Normal(0, 1e-6), sd={"g": prior})
    model = smf.poisson("y ~ (1 | g)", data, exposure="e", priors=priors)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the Cauchy's tail
        logs = np.log(model.prior_predictive(600, seed=0).clip(1, 1e12))
    assert stats.kstest(stats.iqr(logs, axis=1, scale="normal"), law.cdf).pvalue > 1e-3


def test_prior_counts_have_the_moments_of_the_priors():
    priors = Priors(coef={"Intercept": Normal(1, 0.3), "x": Normal(0.5, 0.2)}, r=Gamma(6, 2))
    model = smf.negativebinomial("y ~ x", DATA.head(6), exposure="e", priors=priors)
    drawn, (x, e) = model.prior_predictive(6000, seed=0), DATA.head(6)[["x", "e"]].T.to_numpy()
    variance = 0.3**2 + (0.2 * x) ** 2
    mean = e * np.exp(1 + 0.5 * x + variance / 2)
    factorial = mean**2 * np.exp(variance) * (1 + 2 / 5)  # E(1 / r) is 2 / 5
    for values, expected in (drawn, mean), (drawn * (drawn - 1), factorial):
        assert (np.abs(values.mean() - expected) < 4 * values.sem()).all()


def test_flat_and_vague_priors_are_named():
    with pytest.raises(ValueError, match=r"'Intercept'.* is flat"):
        smf.poisson("y ~ x", DATA, priors=Priors(coef={"x": Normal()})).prior_predictive()
    with pytest.warns(UserWarning, match="above a billion"):
        assert not smf.lgnb("y ~ x", DATA).prior_predictive(50, seed=0).isna().any(axis=None)


def test_the_posterior_of_an_sd_matches_quadrature():
    y, prior = np.array([2, 9, 4, 1, 6]), HalfNormal(0.3)
    priors = Priors(coef=Normal(1.2, 1e-3), sd={"g": prior})
    model = smf.poisson("y ~ (1 | g)", pd.DataFrame({"y": y, "g": range(5)}), priors=priors)
    res, sd, z = model.fit("mh", seed=1), np.linspace(0, 2, 400), np.linspace(-7, 7, 300)
    rows = stats.poisson.pmf(y[:, None, None], np.exp(1.2 + np.outer(sd, z))) @ stats.norm.pdf(z)
    density = rows.prod(axis=0) * stats.halfnorm.pdf(sd, scale=0.3)
    expected = integrate.trapezoid(sd * density) / integrate.trapezoid(density)
    assert abs(res.params.iloc[1] - expected) < 4 * res.mcse.iloc[1]
    assert "sd(Intercept|g) ~ HalfNormal(0.3)" in str(res.summary())
    res.save(file := io.BytesIO())
    assert lgnb_sm.load(io.BytesIO(file.getvalue())).model.priors == priors


def test_a_prior_for_no_effect_is_an_error():
    model = smf.poisson("y ~ x + (1 | g)", DATA, priors=Priors(sd={"h": HalfNormal()}))
    with pytest.raises(ValueError, match=r"sd of 'h'.*\['g'\]"):
        model.fit("mh")
    with pytest.raises(TypeError, match="HalfNormal, HalfT, Exponential"):
        Priors(sd=Normal())
