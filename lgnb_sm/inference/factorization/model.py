"""The model, its priors, and the one form in which its log-means are reported.

Cell (i, j) is NB2 with dispersion ``alpha[j]`` and log-mean ``a[i] + b[j] + u[i] @ v[j]``. The
scores ``u`` are standard normal. ``a``, ``b - intercept`` and the loadings ``v`` are normal about
zero, with one precision each, of which ``b``'s is fixed.

A row is held as ``(a, *u)`` and a column as ``(b, *v)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.priors import ScalePrior

#: A factor that moves the log-means by less than this, in root mean square, is reported as zero.
NEGLIGIBLE = 1e-3


class Model(NamedTuple):
    rank: int
    r: ScalePrior | None  # None holds every r at infinity
    tau: ScalePrior
    intercept_mean: float = 0.0
    intercept_precision: float = 0.0
    #: Wide, and not learnt from the other columns: a prior as narrow as their spread would explain
    #: an empty column by a huge ``alpha`` at an ordinary mean.
    column_precision: float = 1 / 25

    @property
    def learnt(self) -> list[int]:
        """Which of the precisions of ``a``, ``b`` and ``v`` are estimated."""
        return [0, 2] if self.rank else [0]


class NormalPrior(NamedTuple):
    """Independent normals for the entries of every row, or of every column."""

    mean: Array
    precision: Array


def normal_priors(rank: int, intercept: Array, tau: Array) -> tuple[NormalPrior, NormalPrior]:
    """For rows and for columns. ``tau`` ends in the precisions of ``a``, ``b`` and ``v``."""
    first = np.arange(rank + 1) == 0
    mean = np.asarray(intercept)[..., None] * first
    rows = NormalPrior(np.zeros_like(mean), np.where(first, tau[..., :1], 1.0))
    return rows, NormalPrior(mean, np.where(first, tau[..., 1:2], tau[..., 2:]))


def regressors(units: Array) -> Array:
    """What the other side's entries multiply: one, and then the factors."""
    result = units.copy()
    result[..., 0] = 1
    return result


def log_means(own: Array, other: Array) -> Array:
    """ηᵢⱼ = ownᵢ · regressors(other)ⱼ + otherⱼ₀, as (..., own units, other units)."""
    return own @ regressors(other).mT + other[..., None, :, 0]


def as_product(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Two matrices for which ``left @ right.T`` holds the log-means."""
    left = np.concatenate([np.ones_like(rows[..., :1]), rows], axis=-1)
    return left, np.concatenate([columns[..., :1], regressors(columns)], axis=-1)


class Axes(NamedTuple):
    """Log-means in a form that they determine, whatever rotation or shift produced them.

    Row effects, scores and loadings average zero. Scores are uncorrelated with variance one.
    Loadings are orthogonal and fall in size, and each factor's largest is positive.
    """

    row_effects: Array
    column_effects: Array
    scores: Array
    loadings: Array

    @classmethod
    def of(cls, left: Array, right: Array, rank: int) -> Axes:
        """The nearest log-means of this rank to ``left @ right.T``."""
        left_mean, right_mean = left.mean(axis=0), right.mean(axis=0)
        (p, first), (q, second) = np.linalg.qr(left - left_mean), np.linalg.qr(right - right_mean)
        u, sizes, vt = np.linalg.svd(first @ second.T, full_matrices=False)
        root = np.sqrt(len(left))
        scores, loadings = p @ u[:, :rank] * root, q @ vt[:rank].T * (sizes[:rank] / root)
        sign = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(rank)])
        sign *= sizes[:rank] > NEGLIGIBLE * root * np.sqrt(len(right))
        margins = (left - left_mean) @ right_mean, right @ left_mean
        return cls(*margins, scores * sign + 0.0, loadings * sign + 0.0)

    def for_rows(self, left: Array, right: Array) -> Axes:
        """Other rows' log-means, on these column effects and loadings."""
        basis = np.column_stack([np.ones(len(right)), self.loadings])
        squares = (basis * basis).sum(axis=0)
        basis /= np.where(squares > 0, squares, 1)
        found = left @ (right.T @ basis) - self.column_effects @ basis
        return self._replace(row_effects=found[:, 0], scores=found[:, 1:])

    def log_means(self, rows: Array | slice) -> Array:
        """Row effect + column effect + scores · loadings, as (row, column)."""
        margins = self.row_effects[rows, None] + self.column_effects
        return margins + self.scores[rows] @ self.loadings.T
