"""Small parts that several fitters share, each against SciPy or a closed form."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, stats

from lgnb_sm._numeric import procrustes, student_log_density
from lgnb_sm.inference.lattice import Lattice

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


@quick
@given(seeds, st.integers(1, 3))
def test_the_lattice_interpolates_as_scipy_does_and_evaluates_a_corner_once(seed, k):
    asked = []

    def wave(points):
        return np.sin(points @ np.arange(1.0, k + 1))

    def counted(corners):
        asked.extend(map(tuple, corners))
        return wave(corners)

    axes = [np.arange(-3.0, 4)] * k
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    lattice = Lattice(counted)
    for x in np.random.default_rng(seed).uniform(-3, 3, (3, 5, k)):
        weights, values = lattice.around(x)
        assert_allclose(weights @ values, interpolate.interpn(axes, wave(grid), x), atol=1e-12)
    assert len(asked) == len(set(asked))


@quick
@given(seeds, st.integers(1, 6), st.floats(0.5, 200))
def test_the_t_density(seed, k, df):
    z = 3 * np.random.default_rng(seed).normal(size=(4, k))
    expected = stats.multivariate_t(np.zeros(k), df=df).logpdf(z)
    assert_allclose(student_log_density((z * z).sum(axis=1), df, k), expected, rtol=1e-9)


@quick
@given(seeds, st.integers(1, 4))
def test_procrustes_rotates_each_draw_as_scipy_does(seed, k):
    target, *draws = np.random.default_rng(seed).normal(size=(3, 7, k))
    expected = [one @ linalg.orthogonal_procrustes(one, target)[0] for one in draws]
    assert_allclose(procrustes(np.array(draws), target), expected, atol=1e-9)
