"""Every factorisation against dense linear algebra."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from lgnb_sm.effects.areas import Conditional
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Slopes
from lgnb_sm.inference.algebra import cholesky, coupling, elimination
from lgnb_sm.inference.algebra.frontal import Frontal
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.priors import Gamma

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def system_of(rng, widths, linked, rows=120):
    terms = []
    for j, width in enumerate(widths):
        size = int(rng.integers(3, 90 if j == 0 else 30))
        effect = Slopes(size, list("abc"[:width]), np.triu(rng.normal(size=(width, width))))
        codes, columns = rng.integers(size, size=rows), rng.normal(size=(rows, width))
        terms.append(Term(effect, j % 2, codes, columns))
    if linked:
        line = sparse.diags_array([np.ones(99)] * 2, offsets=[1, -1]).tocsr()
        terms.append(Term(Conditional(line, Gamma()), 0, rng.integers(100, size=rows)))
    return EffectSystem(terms)


def factorisations(system):
    pattern = system.size, system.rows, system.columns
    yield system.cholesky
    yield from (kind(*pattern) for kind in (cholesky.Banded, cholesky.Full, Frontal))
    for section in elimination.sections(system.effects, system.rows, system.columns) * (
        len(system.effects) > 1
    ):
        yield elimination.Bordered(*pattern, section)
        if section.width:
            yield elimination.Eliminated(*pattern, section)
            with mock.patch.object(coupling, "_MOST_PAIRS", 0):
                multiplied = elimination.Eliminated(*pattern, section)
            yield multiplied
            with mock.patch.object(coupling, "_PAIRS_AT_ONCE", 1):
                yield elimination.Eliminated(*pattern, section)


@given(st.integers(0, 999), st.lists(st.integers(1, 3), min_size=1, max_size=3), st.booleans())
def test_factors_solves_and_inverses(seed, widths, linked):
    rng = np.random.default_rng(seed)
    system = system_of(rng, widths, linked)
    prior, identity = system.prior(rng.normal(size=(2, system.k_params))), np.eye(system.size)
    weight = {
        (0, 0): rng.uniform(1, 2, 120),
        (1, 1): rng.uniform(1, 2, 120),
        (0, 1): rng.random(120),
    }
    entries = system.precision(prior, system.information(lambda *key: weight[key])[None])
    one = type(prior)([part[:1] for part in prior.loadings], prior.entries[:1], prior.log_det[:1])
    designs = {
        k: z.toarray() @ system.load(one, identity[None])[0] for k, z in system.designs.items()
    }
    dense = system.pull(one._replace(entries=one.entries.repeat(system.size, 0)), identity)
    assert one.log_det[0] == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    for a, first in designs.items():
        for b, second in designs.items():
            dense += (first.T * weight[min(a, b), max(a, b)]) @ second
    inverse, right = np.linalg.inv(dense), rng.normal(size=(2, system.size, 3))
    for pattern in factorisations(system):
        root = pattern.factor(entries[::-1])
        root.adopt(pattern.factor(entries), np.array([True, False]))
        assert_allclose(root.log_det, np.linalg.slogdet(dense)[1])
        assert_allclose(root.solve(right), inverse @ right, atol=1e-8)
        half = root.forward(right)[0]
        assert_allclose(half.T @ half, right[0].T @ inverse @ right[0], atol=1e-8)
        selected = pattern.factor(entries[:1]).inverse()
        assert_allclose(selected, inverse[system.rows, system.columns], atol=1e-8)
        assert np.isnan(pattern.factor(-entries[:1]).log_det).all()
    leverage = system.row_covariances(one, selected)[0, 0]
    assert_allclose(leverage, np.einsum("ij,jk,ik->i", designs[0], inverse, designs[0]), atol=1e-8)


@given(st.integers(0, 999), st.lists(st.integers(1, 3), min_size=2, max_size=3))
def test_the_stand_in_solves_exactly_and_has_the_gradient_of_its_determinant(seed, widths):
    rng = np.random.default_rng(seed)
    system = system_of(rng, widths, False)
    prior, weights = system.prior(rng.normal(size=(1, system.k_params))), rng.uniform(1, 2, 120)
    entries, change = (
        system.precision(prior, system.information(lambda a, b, w=w: w * (a == b))[None])
        for w in (weights, rng.normal(size=120))
    )
    section = elimination.sections(system.effects, system.rows, system.columns)[0]
    exact = elimination.Eliminated(system.size, system.rows, system.columns, section)
    pattern, dense = elimination.Iterated(exact), exact.matrix(entries[0]).toarray()
    root, right = pattern.factor(entries), rng.normal(size=(1, system.size, 2))
    assert_allclose(dense @ root.solve(right), right, atol=1e-6)
    assert root.log_det[0] >= np.linalg.slogdet(dense)[1] - 1e-9  # Hadamard's inequality
    up, down = (pattern.factor(entries + step * change).log_det[0] for step in (1e-6, -1e-6))
    slope = (root.inverse() * system.multiplicity) @ change[0]
    assert slope == pytest.approx((up - down) / 2e-6, abs=1e-5)


@pytest.mark.parametrize("shape", [(900, 1), (30, 30), (10, 10, 9)])
def test_lattices_with_a_detached_part(shape):
    """A chain, and patterns with many fronts and two trees."""
    rng, at = np.random.default_rng(0), np.arange(900).reshape(shape)
    i, j = (
        np.concatenate([np.delete(at, end, axis).ravel() for axis in range(at.ndim)])
        for end in (0, -1)
    )
    i, j = (end[(i < 90) == (j < 90)] for end in (i, j))
    rows, columns = np.append(at, i), np.append(at, j)
    entries = np.append(rng.uniform(6, 7, 900), rng.uniform(-1, 1, i.size))
    for pattern in (kind(900, rows, columns) for kind in (cholesky.Banded, Frontal)):
        dense, root = pattern.matrix(entries).toarray(), pattern.factor(entries[None])
        right = rng.normal(size=(1, 900, 2))
        assert_allclose(root.log_det, np.linalg.slogdet(dense)[1])
        assert_allclose(dense @ root.solve(right), right, atol=1e-12)
        assert_allclose(root.inverse(), np.linalg.inv(dense)[rows, columns], atol=1e-12)
    assert len(pattern.fronts) > 5


def test_too_wide_a_front_is_refused_before_it_is_allocated():
    rows, columns = np.tril_indices(30)
    with (
        mock.patch("lgnb_sm.inference.algebra.frontal._WIDEST", 29),
        pytest.raises(ValueError, match="tie 30 levels"),
    ):
        Frontal(30, rows, columns).factor(np.eye(30)[rows, columns][None])
