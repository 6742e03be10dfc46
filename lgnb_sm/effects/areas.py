"""The precision matrices of CAR, SAR and group effects, and their determinants."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, sparse, special
from scipy.sparse import csgraph, linalg

from lgnb_sm._numeric import Array

_DENSE_UP_TO = 800
_LOGITS = np.linspace(-15.0, 15.0, 76)


@dataclass(frozen=True, eq=False)
class Field:
    """An effect whose precision is ``tau * sum(rho**j * bases[j])``.

    ``bounds`` are the limits of ``rho``, or None without it. ``log_det`` is the log-determinant
    at ``tau = 1`` as a function of ``rho``, up to a constant.
    """

    bases: list[Any]
    bounds: tuple[float, float] | None = None
    log_det: Callable[[Array], Array] = np.zeros_like

    @property
    def size(self) -> int:
        return self.bases[0].shape[0]


def independent(size: int) -> Field:
    return Field([sparse.eye_array(size, format="csr")])


def _row_sums(weights: Any) -> Array:
    """An area without neighbours counts one."""
    sums = np.asarray(weights.sum(axis=1)).ravel()
    return np.where(sums > 0, sums, 1.0)


def is_symmetric(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-10 * matrix.max())


def balanced(weights: Any) -> Any:
    """Rescale the rows so that the matrix is symmetric, if any rescaling can do that.

    This undoes row-standardisation. In each connected part the largest weight becomes one.
    Every link must run both ways.
    """
    log_scale = np.zeros(weights.shape[0])
    _, component = csgraph.connected_components(weights, directed=False)
    roots = np.unique(component, return_index=True)[1]
    size = len(component)
    # One extra node joins the parts, so that a single search reaches every area.
    hub = sparse.csr_array((np.ones(roots.size), (0 * roots, roots)), shape=(1, size))
    joined = sparse.block_array([[weights, hub.T], [hub, None]], format="csr")
    order, parent = csgraph.breadth_first_order(joined, size, directed=False)
    children = order[1:][parent[order[1:]] < size]
    steps = np.log(weights[parent[children], children] / weights[children, parent[children]])
    for child, step in zip(children, steps, strict=True):
        log_scale[child] = log_scale[parent[child]] + step
    scaled = sparse.diags_array(np.exp(log_scale)) @ weights
    largest = np.full(roots.size, 1e-300)
    np.maximum.at(largest, component, scaled.max(axis=1).toarray().ravel())
    return (sparse.diags_array(1 / largest[component]) @ scaled).tocsr()


def _spectrum(weights: Any) -> tuple[tuple[float, float], Callable[[Array], Array]]:
    """The range of ``rho``, and ``log det(I - rho * W / D)`` over it."""
    sums, size, symmetric = _row_sums(weights), weights.shape[0], is_symmetric(weights)
    root = sparse.diags_array(sums**-0.5)
    similar = (root @ weights @ root).tocsc()
    if size <= _DENSE_UP_TO:
        values = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(similar.toarray())

        def exact(rho: Array) -> Array:
            return np.log(np.abs(1 - np.multiply.outer(rho, values))).sum(axis=-1)

        return (1 / min(values.real.min(), -1e-3), 1.0), exact
    solver, which = (linalg.eigsh, "SA") if symmetric else (linalg.eigs, "SR")
    start = np.cos(np.arange(size) ** 2.0)
    lowest = solver(similar, 1, which=which, v0=start, ncv=60, tol=1e-8, return_eigenvectors=False)
    low, identity = 1 / min(lowest[0].real - 1e-8, -1e-3), sparse.eye_array(size, format="csc")
    factors = (
        linalg.splu(identity - rho * similar, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        for rho in low + (1 - low) * special.expit(_LOGITS)
    )
    table = [np.log(np.abs(factor.U.diagonal())).sum() for factor in factors]
    spline = interpolate.make_interp_spline(_LOGITS, table, k=7)

    def smooth(rho: Array) -> Array:
        """Near either limit the log-determinant is linear in the logit."""
        logit = special.logit((rho - low) / (1 - low))
        inside = np.clip(logit, _LOGITS[0], _LOGITS[-1])
        return spline(inside) + (logit - inside) * spline(inside, 1)

    return (low, 1.0), smooth


def car(weights: Any) -> Field:
    """Precision ``tau * (D - rho * W)``, for a symmetric ``W`` with row sums ``D``."""
    return Field([sparse.diags_array(_row_sums(weights)).tocsr(), -weights], *_spectrum(weights))


def sar(weights: Any) -> Field:
    """Precision ``tau * M' M``, where ``M = I - rho * W / D``."""
    lag = (sparse.diags_array(1 / _row_sums(weights)) @ weights).tocsr()
    bounds, log_det = _spectrum(weights)
    bases = [sparse.eye_array(lag.shape[0], format="csr"), -(lag + lag.T), lag.T @ lag]
    return Field(bases, bounds, lambda rho: 2 * log_det(rho))
