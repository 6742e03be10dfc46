"""What every effect must satisfy, the one that ``test_new_effect`` defines included."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from test_new_effect import LerouxEffect

from lgnb_sm.effects.areas import Conditional, Simultaneous
from lgnb_sm.effects.fields import ExactField, NeighbourField
from lgnb_sm.effects.groups import Intercepts, Slopes
from lgnb_sm.effects.penalized import Penalized
from lgnb_sm.effects.series import AR1
from lgnb_sm.inference.algebra import prior_factor
from lgnb_sm.priors import HALF_T, Gamma

pytestmark = pytest.mark.usefixtures("quiet_numpy")
PATH = sparse.csr_array(np.eye(6, k=1) + np.eye(6, k=-1))
PLACES = np.random.default_rng(0).random((7, 2))
EFFECTS = [
    Intercepts(6, HALF_T),
    Slopes(6, ["a", "b"], np.array([[1, 0.5], [0, 2.0]])),
    Conditional(PATH, Gamma(), None),
    Simultaneous(PATH, Gamma(), None),
    AR1(np.array([[0, 0], [0, 1], [0, 4], [1, 2], [1, 3]])),
    Penalized(np.array([[1.0, 0, 2], [0, 3, 1]])),
    LerouxEffect(PATH),
    ExactField(PLACES, "matern32"),
    NeighbourField(PLACES, "exponential"),
]


@pytest.mark.parametrize("effect", EFFECTS, ids=lambda effect: type(effect).__name__)
def test_an_effect_agrees_with_its_precision(effect):
    rng, k = np.random.default_rng(0), len(effect.names)
    theta = rng.uniform(0.3, 0.9, (2, k))
    entries, log_det = effect.precision(theta)
    matrix = np.diag(entries[1, : effect.size])
    matrix[effect.links] = matrix[effect.links[::-1]] = entries[1, effect.size :]
    assert log_det[1] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)
    loading, covariance = effect.loading(theta)[1], np.linalg.inv(matrix)
    assert_allclose(prior_factor.variances(effect, theta)[1], np.diag(covariance), rtol=1e-3)
    drawn = prior_factor.draw(rng, effect, theta[[1] * 4000]).reshape(4000, -1)
    known = np.kron(covariance, loading @ loading.T)
    errors = np.sqrt((np.outer(np.diag(known), np.diag(known)) + known**2) / 4000)
    assert (np.abs(drawn.T @ drawn / 4000 - known) < 4.5 * errors).all()
    low, high = np.transpose(effect.ranges)
    assert ((low <= effect.report(theta)) & (effect.report(theta) <= high)).all()
    assert np.isfinite(effect.log_prior(theta)).all() and len(effect.priors_in_words) == k
    assert all(start.shape == (k,) for start in effect.starts(0.5))
    theta[:, effect.scales] = 0
    assert not np.linalg.det(effect.loading(theta)).round(12).any()
