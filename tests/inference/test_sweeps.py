"""A multifrontal factor's inverse as sparse products, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lgnb_sm.inference.algebra import sweeps
from lgnb_sm.inference.algebra.frontal import Frontal


@pytest.mark.parametrize("budget", [0.0, 0.05])
def test_the_map_whitens_the_matrix_and_knows_its_determinant(budget):
    line = sparse.diags_array([-1.0, 2.3, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    matrix = sparse.block_diag([sparse.kronsum(line, line), line])
    lower, size = sparse.tril(matrix, format="coo"), matrix.shape[0]
    exact = Frontal(size, lower.row, lower.col).factor(lower.data[None])
    entries = sweeps.entries_of(exact)
    kept = ~sweeps.negligible(exact, entries, budget)
    pattern = sweeps.Sweeps(exact, kept)
    root, identity = pattern.holding(entries[None, pattern.taken]), np.eye(size)[None]
    inverse = root.backward(identity)[0]
    assert len(exact.fronts) > 3 and (kept.mean() < 0.5 if budget else kept.all())
    assert_allclose(root.forward(identity)[0], inverse.T, atol=1e-12)
    assert root.log_det[0] == pytest.approx(-2 * np.linalg.slogdet(inverse)[1])
    assert root.log_det[0] == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    error = inverse - exact.backward(identity)[0]
    assert np.vdot(error, matrix @ error) <= 5 * budget + 1e-20
