"""Posteriors far from normal, and the bounds on a run."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import mcse, simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.distributions import LGNB, Counts
from lgnb_sm.inference.mcmc import work


def cells(scale, low, high, count):
    """The edges and middles of cells that widen away from zero."""
    points = scale * np.sinh(np.linspace(*np.arcsinh([low / scale, high / scale]), 2 * count + 1))
    return points[::2], points[1::2]


def grid_posterior(y):
    """The mass of the log-median, log sigma2 and log r, under the paper's priors."""
    (u_edges, u), (m_edges, m) = cells(1, -100_000, 100_000, 800), cells(2, -50_000, 2000, 500)
    (t_edges, t), s = cells(2, -16, 2000, 200), np.linspace(-7, 19, 40)
    u_edges[[0, -1]] = -np.inf, np.inf
    m, s = m[:, None, None], s[:, None]
    normal = np.diff(special.ndtr((u_edges - m) / np.exp(s / 2)))
    r, total = np.exp(np.minimum(t, 18)), 1.0
    odds = u[:, None] - np.log(r)
    for count in y:
        ways = special.gammaln(count + r) - special.gammaln(r) - special.gammaln(count + 1)
        total *= normal @ np.exp(ways + count * odds - (count + r) * np.logaddexp(0, odds))
    total *= (0.02 + (m - t) ** 2) ** -0.51 * np.exp(-0.01 * s - 0.01 * np.exp(-s))
    total *= np.exp(0.01 * t - 0.02 * np.logaddexp(0, t - np.log(0.01)))
    total *= np.diff(m_edges)[:, None, None] * np.diff(t_edges)
    return total / total.sum(), m, s, t


@pytest.mark.parametrize(("y", "method"), [([0, 5, 0], "gibbs"), ([1, 40, 7], "mh")])
def test_three_counts_match_a_grid(y, method):
    res = smf.lgnb("y ~ 1", pd.DataFrame({"y": y})).fit(method, seed=1, progress=False)
    assert res.converged
    mass, *axes = grid_posterior(y)
    d = res.draws
    drawn = d.Intercept - d.sigma2 / 2, np.log(d.sigma2), -np.log(d.alpha.clip(1e-300))
    for ours, axis in zip(drawn, axes, strict=True):
        for power in (1, 2):
            values = np.tanh(ours / 4) ** power
            known = np.sum(mass * np.tanh(axis / 4) ** power)
            assert abs(values.mean() - known) < 4 * mcse(res, values)


def test_a_raw_calendar_year_matches_a_grid():
    """The prior's spike for the intercept is a hundredth as wide as the likelihood."""
    year, y = np.arange(2000, 2012), np.array([3, 6, 2, 5, 9, 4, 7, 12, 6, 8, 13, 9])
    priors = lgnb_sm.Priors(coef=lgnb_sm.priors.ARD())
    model = smf.poisson("y ~ year", pd.DataFrame({"y": y, "year": year}), priors=priors)
    res = model.fit("mh", seed=1, progress=False)
    (edges, intercept), level = cells(0.1, -700, 700, 1500), np.linspace(1, 3, 101)[:, None]
    slope = (level - intercept) / year.mean()
    rate = np.exp(intercept[:, None] + slope[..., None] * year)
    mass = stats.poisson.pmf(y, rate).prod(axis=-1) * np.diff(edges)
    mass *= ((0.02 + intercept**2) * (0.02 + slope**2)) ** -0.51
    assert res.converged
    for function in (np.arcsinh, lambda value: 1 / (1 + value**2)):
        values, known = function(res.draws.Intercept), np.sum(mass * function(intercept))
        assert abs(values.mean() - known / mass.sum()) < 4 * mcse(res, values)


@pytest.mark.parametrize("sigma2", [2.6, 9.0, 40.0, 400.0])
@pytest.mark.parametrize("alpha", [1e-4, 0.5, 20.0])
def test_a_large_sigma2_matches_a_fine_integral(sigma2, alpha, quiet_numpy):
    y, median = (a.ravel() for a in np.meshgrid([0.0, 1, 2, 5, 300], [-6.0, 0, 4]))
    u, r = np.linspace(-1, 1, 8001)[:, None] * (12 + 7 * np.sqrt(sigma2)), 1 / alpha
    odds = u - np.log(r)
    ways = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
    terms = np.exp(ways + y * odds - (y + r) * np.logaddexp(0, odds))
    terms *= stats.norm.pdf(u, median, np.sqrt(sigma2))
    known = integrate.trapezoid(terms, u, axis=0)
    arguments = Counts(y), median + sigma2 / 2, sigma2, alpha
    assert LGNB().logpmf(*arguments) == pytest.approx(np.log(known), abs=2e-6)
    slope = integrate.trapezoid(terms * (u - median) / sigma2, u, axis=0) / known
    assert LGNB().linear_slopes(*arguments)[1][0] == pytest.approx(slope, abs=1e-5)


def test_a_run_out_of_work_warns_and_repeats_and_max_draws_lifts_the_bound(monkeypatch):
    monkeypatch.setattr(work, "_SMALL_FIT", 1.0)
    model = smf.lgnb("y ~ 1", pd.DataFrame({"y": [1, 4, 7]}))
    with pytest.warns(ConvergenceWarning, match="max_draws="):
        first, second = (model.fit("mh", seed=1, progress=False) for _ in range(2))
    assert not first.converged and first.draws.equals(second.draws)
    assert model.fit("mh", seed=1, max_draws=20_000, progress=False).converged


@pytest.mark.parametrize("name", ["draws", "max_draws", "burn", "thin", "chains"])
def test_a_run_too_large_is_refused(name):
    d, options = simulate(0, 30), {name: np.int64(10**18)}
    with pytest.raises(ValueError, match=f"limit.*{name}=|{name}=.*limit"):
        smf.lgnb("y ~ x", d).fit(**options)
    with pytest.raises(ValueError, match="limit"):
        lgnb_sm.estimate_dispersion(d.y, **options)
    if name in ("draws", "chains"):
        with pytest.raises(ValueError, match="limit"):
            smf.lgnb("y ~ x", d).fit("vb", **options)
