"""The parameters of several outcomes, and the rotations that identify their loadings.

Row ``i`` has standard normal factors ``z``. Outcome ``j`` is NB2 given them, with the log-mean
``x'coef[j] + offset + loadings[j] @ z - sigma2[j] / 2``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array


class Parameters(NamedTuple):
    """Shaped (outcome, term), (outcome, factor) and (outcome), after any batch axes."""

    coef: Array
    loadings: Array
    alpha: Array

    @property
    def sigma2(self) -> Array:
        """diag(ΛΛ'), as (..., outcome)."""
        return (self.loadings**2).sum(axis=-1)

    @property
    def covariance(self) -> Array:
        """Σ = ΛΛ', as (..., outcome, outcome)."""
        return self.loadings @ self.loadings.swapaxes(-1, -2)

    @property
    def correlation(self) -> Array:
        """An effect without variance is uncorrelated with the others."""
        unit = self.loadings / np.sqrt(np.maximum(self.sigma2, 1e-300))[..., None]
        product = np.clip(unit @ unit.swapaxes(-1, -2), -1, 1)
        return np.where(np.eye(unit.shape[-2], dtype=bool), 1.0, product)


@dataclass(frozen=True, eq=False)
class Layout:
    """A point as a vector: the coefficients, the free loadings, and any ``alpha``.

    The rotation is fixed by making the loadings of the ``anchors`` lower triangular.
    """

    outcomes: int
    terms: int
    anchors: Array
    has_alpha: bool

    @classmethod
    def around(cls, point: Parameters, has_alpha: bool, positives: Array) -> Layout:
        """The layout whose anchors have the best known directions, and are far from collinear.

        ``positives`` is each outcome's number of counts above zero. A rare outcome is a poor
        anchor however large its loadings: all the others would turn with its errors.
        """
        sureness = np.sqrt(positives / (0.3 + point.alpha + point.sigma2))
        order = linalg.qr(point.loadings.T * sureness, mode="r", pivoting=True)[1]
        return cls(
            len(point.coef), point.coef.shape[1], order[: point.loadings.shape[1]], has_alpha
        )

    @property
    def rank(self) -> int:
        return self.anchors.size

    @property
    def k_coef(self) -> int:
        return self.outcomes * self.terms

    @cached_property
    def free(self) -> Array:
        """Which loadings are parameters: the anchors' rows form a lower triangle."""
        free = np.ones((self.outcomes, self.rank), bool)
        free[self.anchors] = np.tri(self.rank, dtype=bool)
        return free

    @cached_property
    def first_alpha(self) -> int:
        return self.k_coef + int(self.free.sum())

    @property
    def size(self) -> int:
        return self.first_alpha + self.outcomes * self.has_alpha

    def rotation(self, loadings: Array) -> Array:
        """The rotation that makes the anchors triangular, with a positive diagonal."""
        turn, triangle = np.linalg.qr(loadings[..., self.anchors, :].swapaxes(-1, -2))
        return turn * np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)[..., None, :]

    def anchored(self, point: Parameters) -> Parameters:
        """The same ΛΛ', with Λ rotated so that its anchors' rows are triangular."""
        return point._replace(loadings=point.loadings @ self.rotation(point.loadings) * self.free)

    def pack(self, point: Parameters) -> Array:
        """The loadings must be anchored."""
        coef = point.coef.reshape(*point.coef.shape[:-2], -1)
        parts = [coef, point.loadings[..., self.free], point.alpha]
        return np.concatenate(parts[: 2 + self.has_alpha], axis=-1)

    def unpack(self, x: Array) -> Parameters:
        """The inverse of ``pack``."""
        shape = *x.shape[:-1], self.outcomes
        loadings = np.zeros((*shape, self.rank))
        loadings[..., self.free] = x[..., self.k_coef : self.first_alpha]
        alpha = x[..., self.first_alpha :] if self.has_alpha else np.zeros(shape)
        return Parameters(x[..., : self.k_coef].reshape(*shape, self.terms), loadings, alpha)


def principal_axes(covariance: Array, rank: int) -> Array:
    """Loadings with orthogonal columns of falling size, each with its largest entry positive."""
    values, vectors = (part[..., ::-1][..., :rank] for part in np.linalg.eigh(covariance))
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2)[..., None, :], axis=-2)
    return vectors * np.sign(largest) * np.sqrt(np.maximum(values, 0))[..., None, :]
