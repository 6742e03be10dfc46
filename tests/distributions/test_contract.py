"""What every distribution must satisfy, and what one that is defined here gains for it."""

import io
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import simulate

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm import distributions as d
from lgnb_sm.models.base import CountRegression
from lgnb_sm.storage import layout

pytestmark = pytest.mark.usefixtures("quiet_numpy")


@dataclass(frozen=True)
class Consul(d.Distribution):
    """Consul's generalised Poisson in its quadratic-odds form, which is no scale mixture."""

    name = "consul"
    label = "Consul"
    dispersion = ("excess",)
    variance_power = 1

    def logpmf(self, counts, eta, excess):
        y, total = counts.y, np.exp(eta) + excess * counts.y
        kernel = eta + (y - 1) * np.log(total) - y * np.log1p(excess) - total / (1 + excess)
        return kernel - counts.log_factorial

    def kappa(self, excess):
        return excess * (2 + excess)


COUNTS = [*d.FAMILIES.values(), d.LGNB(4.0), d.FixedNB2(2.0), Consul()]
COUNTS += [d.NBP(1.5), d.PowerGeneralizedPoisson(1.5)]
WRAPPERS = [lambda base: base, d.ZeroInflated, d.Hurdle, d.ZeroTruncated]


@pytest.mark.parametrize("wrap", WRAPPERS, ids=["plain", "inflated", "hurdle", "truncated"])
@pytest.mark.parametrize("base", COUNTS, ids=lambda base: base.label)
def test_moments_tails_and_draws_follow_from_the_probabilities(base, wrap):
    law, y = wrap(base), np.arange(1500.0)
    v = [np.array([x]) for x in [0.9, -0.4][: law.k_linear] + [0.3] * len(law.dispersion)]
    mass = np.exp(law.logpmf(d.Counts(y), *v))
    mean = mass @ y
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose([law.mean(*v)[0], law.variance(*v)[0]], [mean, mass @ (y - mean) ** 2], 1e-4)
    tail = mass[::-1].cumsum()[::-1][1:]
    assert_allclose(law.sf(y[:25], *v), tail[:25], rtol=1e-4)
    drawn = law.rvs(np.random.default_rng(0), np.repeat(v[0], 4000), *v[1:])
    shares = (drawn > y[:8, None]).mean(axis=1)
    assert (np.abs(shares - tail[:8]) <= 4 * np.sqrt(tail[:8] * (1.001 - tail[:8]) / 4000)).all()


@pytest.mark.parametrize("base", COUNTS, ids=lambda base: base.label)
def test_a_family_is_the_poisson_where_it_says(base):
    held, y = base.values_giving(d.Poisson()), np.arange(12.0)
    assert (held is None) == bool(base.fixed)
    if held is not None:
        theta = [np.nan_to_num([held[name]], nan=1.7) for name in base.dispersion]
        found = base.logpmf(d.Counts(y), np.array([1.0]), *theta)
        assert_allclose(found, stats.poisson.logpmf(y, np.e), atol=1e-6)


def test_a_new_distribution_gains_every_fitter_and_statistic(monkeypatch):
    for table in (d.FAMILIES, layout.MODELS):  # so that they forget it afterwards
        monkeypatch.setitem(table, "consul", None)

    class Regression(CountRegression, of=Consul()):
        pass

    data = simulate(0, alpha=0.05)
    model = Regression.from_formula("y ~ x + f", data, exposure="e")
    res, poisson = model.fit(), smf.poisson("y ~ x + f", data, exposure="e").fit()
    statistic = 2 * (res.llf - poisson.llf)
    assert res.lr_test().pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    assert res.family.variance(np.array([2.0])) == pytest.approx(
        2 * (1 + res.params["excess"]) ** 2
    )
    posterior = model.fit("mh", seed=1)
    assert posterior.converged and (np.abs(posterior.params - res.params) < res.bse).all()
    assert (
        smf.zero_inflated("y ~ x + f", data, exposure="e", family="consul").fit().llf
        >= res.llf - 1e-6
    )
    assert (
        Regression.from_formula("y ~ x + f + (1 | g)", data, exposure="e").fit().llf
        >= res.llf - 1e-6
    )
    res.save(stream := io.BytesIO())
    assert (
        lgnb_sm.load(io.BytesIO(stream.getvalue())).summary().as_text() == res.summary().as_text()
    )
