"""Array helpers that every layer shares."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

Array: TypeAlias = np.ndarray[Any, Any]
Sparse: TypeAlias = Any  # a SciPy sparse array

#: Elements in one block of work, chosen so that its temporaries stay in cache.
BLOCK = 8192
#: Numbers in a block of rows that is written out for a moment, which bounds a step's memory.
_WRITTEN_OUT = 2**20

_P = ParamSpec("_P")
_R = TypeVar("_R")


def quiet(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Silence NumPy's floating-point warnings: callers check for non-finite values instead."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def blocks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of at most ``size`` items."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def rows_for(width: int) -> int:
    """The rows in a block, if each has ``width`` numbers written out."""
    return max(_WRITTEN_OUT // max(width, 1), 1)


def entries_at(matrix: Sparse | Array, rows: Array, columns: Array) -> Array:
    """Some entries of a sparse or dense matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows, columns]
    if matrix.shape[0] * matrix.shape[1] < 20 * rows.size:
        return matrix.toarray()[rows, columns]
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    return matrix[rows, columns] if rows.size else np.empty(0)


def added(a: Any, b: Any) -> Any:
    """Two numbers or arrays, or tuples of them, added."""
    return tuple(map(added, a, b)) if isinstance(a, tuple) else a + b


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes lie when they are laid end to end."""
    return [slice(*pair) for pair in pairwise(accumulate(sizes, initial=0))]


def evenly_spaced(length: int, most: int) -> Array:
    """At most ``most`` positions, spread over ``range(length)``."""
    count = min(length, most)
    return np.arange(count) * length // count


def distinct(keys: Array, count: int) -> tuple[Array, Array]:
    """``np.unique`` with its inverse, for keys below ``count``."""
    if count > 6 * keys.size:
        return np.unique(keys, return_inverse=True)
    used = np.zeros(count, bool)
    used[keys] = True
    found = np.flatnonzero(used)
    places = np.empty(count, np.min_scalar_type(found.size))
    places[found] = np.arange(found.size)
    return found, places.take(keys).astype(np.intp)


def repeated_values(values: Array) -> tuple[Array, Array]:
    """``np.unique`` with its inverse, in a third of the memory."""
    found = np.unique(values)
    return found, found.searchsorted(values)


def check_level(alpha: float) -> None:
    """Refuse an ``alpha`` that gives no interval."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def tails(alpha: float) -> Array:
    """The probabilities below the two limits of an interval of level 1 - ``alpha``."""
    check_level(alpha)
    return np.array([alpha / 2, 1 - alpha / 2])


def equal_tailed(draws: Array, alpha: float) -> Array:
    """The interval of each column of ``draws``, shaped (column, 2)."""
    return np.quantile(draws, tails(alpha), axis=0).T


def tail_probability(draws: Array) -> Array:
    """Twice the smaller share of the draws on either side of zero."""
    return np.minimum(2 * np.minimum((draws >= 0).mean(axis=0), (draws <= 0).mean(axis=0)), 1)


def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``, several times faster than ``np.logaddexp``."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


@functools.cache
def normal_quadrature(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for expectations over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def student_log_density(square: Array, df: Array | float, k: int) -> Array:
    """That of a standard t in k dimensions with n degrees of freedom, at |z|² = ``square``.

    ln Γ((n + k) / 2) - ln Γ(n / 2) - (k / 2) ln(π n) - ((n + k) / 2) ln(1 + |z|² / n).
    """
    height = special.gammaln((df + k) / 2) - special.gammaln(df / 2) - k / 2 * np.log(np.pi * df)
    return height - (df + k) / 2 * np.log(1 + square / df)


def _scaled(matrix: Array, floor: float) -> tuple[Array, Array, Array | None]:
    """The matrix with a unit diagonal, that scale, and its Cholesky factor if that is worth having.

    For a large matrix it is many times quicker than eigenvalues.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-200))
    matrix = matrix * scale
    matrix *= scale[:, None]
    if len(matrix) <= 100:
        return matrix, scale, None
    root, failed = lapack.dpotrf(matrix.T)
    return matrix, scale, None if failed or not np.diag(root).min() ** 2 > 100 * floor else root


def _by_eigenvalues(matrix: Array, scale: Array, floor: float) -> Array:
    """S V diag(1 / max(|λ|, floor)) V' S, for matrix = V diag(λ) V' and S = diag(scale)."""
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def positive_inverse(matrix: Array, floor: float = 1e-14) -> Array:
    """Invert a symmetric matrix after making its eigenvalues positive.

    The diagonal is scaled to one first, so the result does not depend on units.
    """
    matrix, scale, root = _scaled(matrix, floor)
    if root is None:
        return _by_eigenvalues(matrix, scale, floor)
    half = lapack.dpotri(root, overwrite_c=1)[0] * scale * scale[:, None]
    return half + np.triu(half, 1).T


def positive_solve(matrix: Array, right: Array) -> Array:
    """``positive_inverse(matrix) @ right``, for a vector."""
    matrix, scale, root = _scaled(matrix, 1e-14)
    if root is None:
        return _by_eigenvalues(matrix, scale, 1e-14) @ right
    return scale * lapack.dpotrs(root, scale * right)[0]


def _principal_axes(covariance: Array, sd: Array) -> tuple[Array, Array, Array]:
    """1 / ``sd``, or zero for a zero; and the eigenvalues and vectors of the correlation."""
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    return scale, *np.linalg.eigh(covariance * scale * scale[:, None])


def covariance_root(covariance: Array) -> Array:
    """An A with A'A = V, for a covariance V that may be singular or badly scaled."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    _, values, vectors = _principal_axes(covariance, sd)
    return (vectors * np.sqrt(np.maximum(values, 0))).T * sd


def whitening(covariance: Array, floor: float = 1e-12, least_sd: Array | float = 0.0) -> Array:
    """A W of shape (rank, m) with W V W' = I, so that |W b|² is Wald's statistic b'V⁻b.

    It leaves out the variables whose sd is at most ``least_sd``, and the axes of the correlation
    whose variance is at most ``floor``.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale, values, vectors = _principal_axes(covariance, sd * (sd > least_sd))
    kept = values > floor
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def procrustes(loadings: Array, target: Array) -> Array:
    """L U V', for L'T = U S V': the rotation of each L (..., m, k) nearest to the ``target`` T."""
    left, _, right = np.linalg.svd(loadings.mT @ target)
    return loadings @ (left @ right)
