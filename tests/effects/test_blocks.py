"""Any design, penalties with a null space, and the three treatments of a block."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, stats

import lgnb_sm.formula.api as smf
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Absorbed, Intercepts, Slopes, Unpenalized
from lgnb_sm.effects.penalized import Penalized
from lgnb_sm.effects.series import AR1
from lgnb_sm.inference.algebra import prior_factor
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.priors import HALF_T

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def differences(size, order):
    matrix = np.diff(np.eye(size), order, axis=0)
    return matrix.T @ matrix


def assorted(rng, rows):
    """A term of each form: plain, with slopes, on a dense basis, and linked on a sparse one."""
    series = AR1(np.column_stack([np.zeros(6, int), np.arange(6)]), HALF_T)
    scattered = sparse.csr_array(rng.normal(size=(9, 6)) * (rng.random((9, 6)) < 0.3))
    slopes, ones = rng.normal(size=(rows, 2)), rng.normal(size=(rows, 1))
    return [
        Term(Intercepts(4, HALF_T), 0, rng.integers(4, size=rows)),
        Term(Slopes(3, ["a", "b"], np.eye(2)), 0, rng.integers(3, size=rows), slopes),
        Term(
            Penalized(rng.random((2, 5))),
            0,
            rng.integers(7, size=rows),
            ones,
            basis=rng.normal(size=(7, 5)),
        ),
        Term(series, 0, rng.integers(9, size=rows), basis=scattered),
    ]


@given(st.integers(0, 10**6), st.permutations(range(4)), st.integers(1, 4))
def test_the_system_equals_its_matrices_written_out(seed, order, count):
    rng = np.random.default_rng(seed)
    terms = [term for j in order[:count] for term in [assorted(rng, 30)[j]]]
    system, weights = EffectSystem(terms), rng.random(30)
    theta = rng.uniform(0.3, 1, (1, system.k_params))
    prior, identity = system.prior(theta), np.eye(system.size)
    z = (
        np.hstack([term.matrix().toarray() for term in terms])
        @ system.load(prior, identity[None])[0]
    )
    q = np.vstack([system.pull(prior, row[None]) for row in identity])
    whole = z.T * weights @ z + q
    root = system.cholesky.factor(
        system.precision(prior, system.information(lambda *_: weights)[None])
    )
    assert root.log_det[0] == pytest.approx(np.linalg.slogdet(whole)[1])
    variances = system.row_covariances(prior, root.inverse())[0, 0]
    assert_allclose(variances, np.diag(z @ np.linalg.solve(whole, z.T)), atol=1e-12)
    pairs = zip(terms, system.parameters, strict=True)
    before = sum(prior_factor.row_variances(t.effect, theta[:, at], t.matrix()) for t, at in pairs)
    assert_allclose(before[0], np.diag(z @ np.linalg.solve(q, z.T)), atol=1e-12)


@pytest.mark.parametrize("kind", ["poisson", "negativebinomial"])
def test_absorbed_beside_random_effects_equal_dummies(kind, epilepsy):
    make = getattr(smf, kind)
    dummies = make("y ~ lbase + C(period) + trt + (1 | subject)", epilepsy).fit(quadrature=1)
    own = make("y ~ 0 + lbase + (1 | subject)", epilepsy)
    codes = [epilepsy[name].factorize()[0] for name in ("period", "trt")]
    absorbed = tuple(Term(Absorbed(own.max() + 1), 0, own) for own in codes)
    found = maximum.fit(replace(own.likelihood, terms=own.likelihood.terms + absorbed))
    assert found.converged and found.value == pytest.approx(dummies.llf, abs=1e-6)
    scale = own.transform[0, 0]
    assert scale * found.x[0] == pytest.approx(dummies.params["lbase"], abs=1e-4)
    error = scale * np.sqrt(np.linalg.inv(-found.hessian)[0, 0])
    assert error == pytest.approx(dummies.bse["lbase"], rel=1e-3)


def test_reml_of_a_penalised_curve_against_the_formula_written_out(epilepsy):
    """A second-order random walk over six ranges of age, whose straight part is flat."""
    likelihood = smf.poisson("y ~ lbase", epilepsy).likelihood
    codes = np.minimum((epilepsy.age.to_numpy() - 18) // 4, 5).astype(int)
    values, vectors = np.linalg.eigh(differences(6, 2))
    penalized, diagonals = vectors[:, 2:], values[None, 2:]
    line = np.arange(6.0)[:, None]
    terms = (
        Term(Penalized(diagonals), 0, codes, basis=penalized),
        Term(Unpenalized(1), 0, codes, basis=line),
    )
    found = maximum.fit(replace(likelihood, terms=terms), restricted=True)
    x = np.hstack([likelihood.designs[0].columns(), line[codes], penalized[codes]])

    def laplace(sd):
        q, b = linalg.block_diag(np.zeros((3, 3)), np.diag(diagonals[0]) / sd**2), np.zeros(7)
        b[:2] = found.x[:2]
        for _ in range(30):
            mean = np.exp(x @ b)
            b = b + np.linalg.solve(h := x.T * mean @ x + q, x.T @ (likelihood.y - mean) - q @ b)
        value = stats.poisson.logpmf(likelihood.y, mean).sum() - b @ q @ b / 2
        logs = np.log(np.diag(q)[3:]).sum() - np.linalg.slogdet(h)[1] + 3 * np.log(2 * np.pi)
        return value + logs / 2, b, h

    best = optimize.minimize_scalar(lambda sd: -laplace(sd)[0], bounds=(0.01, 5))
    assert found.converged and found.value == pytest.approx(-best.fun, abs=1e-6)
    assert abs(found.x[2]) == pytest.approx(best.x, rel=1e-3)
    _, b, h = laplace(best.x)
    assert_allclose(found.x[:2], b[:2], atol=1e-4)
    assert_allclose(np.linalg.inv(-found.hessian[:2, :2]), np.linalg.inv(h)[:2, :2], rtol=1e-3)
