"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for many right-hand sides."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lgnb_sm._numeric import Array


def solve(
    times: Callable[[Array], Array],
    right: Array,
    tolerance: Array,
    most: int,
    precondition: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, bool]:
    """X in A X = ``right``, shaped (unknown, column), and whether ``most`` steps were enough.

    ``times`` multiplies by A. A column is done when its residual's norm is within its tolerance.
    """
    x, residual = np.zeros_like(right), right.copy()
    step, before = np.zeros_like(right), np.ones(right.shape[1])
    for _ in range(most):
        if not (active := np.linalg.norm(residual, axis=0) > tolerance).any():
            return x, True
        guess = precondition(residual)
        square = (residual * guess).sum(axis=0)
        step = guess + np.where(active, square / before, 0) * step
        image = times(step)
        length = np.where(active, square / (step * image).sum(axis=0), 0)
        x += length * step
        residual -= length * image
        before = square
    return x, False
