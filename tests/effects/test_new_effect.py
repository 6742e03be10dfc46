"""The example of docs/development.md: a new kind of effect gains every fitter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from support import dataset

import lgnb_sm
import lgnb_sm.formula.api as smf
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs.effects.maps import Spatial


class LerouxEffect(Effect):
    """Precision ``(share * (D - W) + (1 - share) * I) / sd**2``."""

    names = ("sd", "logit_share")
    links = None

    def __init__(self, w):
        self.size, self.links = w.shape[0], sparse.tril(w).nonzero()
        self.entries = np.append(w.sum(axis=1) - 1, -w[self.links])
        self.values = np.linalg.eigvalsh(np.diag(w.sum(axis=1)) - w.toarray()) - 1

    def precision(self, theta):
        share, identity = special.expit(theta[..., 1:]), np.arange(self.entries.size) < self.size
        return identity + share * self.entries, np.log1p(share * self.values).sum(axis=-1)


class Leroux(Spatial):
    effect = staticmethod(lambda weights, priors: LerouxEffect(weights))


def test_a_new_effect_is_fitted_by_ml_and_mcmc():
    """On a ring, where every area has two neighbours, it is a CAR in other parameters."""
    data, ring = (
        dataset("nc_sids"),
        np.roll(np.eye(100), 1, axis=0) + np.roll(np.eye(100), -1, axis=0),
    )
    new, car = (
        smf.poisson("deaths ~ 1", data.sort_values("east"), exposure="births", spatial=kind(ring))
        for kind in (Leroux, lgnb_sm.CAR)
    )
    best, known = new.fit("mle"), car.fit("mle")
    share = special.expit(best.params["logit_share"])
    assert best.converged and best.llf == pytest.approx(known.llf, abs=1e-5)
    assert 2 * share / (1 + share) == pytest.approx(known.params["rho"], abs=1e-3)
    assert_allclose(best.random_effects, known.random_effects, atol=2e-3)
    posterior = new.fit("mh", seed=1)
    assert posterior.converged and (np.abs(posterior.params - best.params) < posterior.bse).all()
