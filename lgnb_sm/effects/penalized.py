"""Coefficients of a basis under a sum of quadratic penalties (docs/methods/effects.md)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Effect
from lgnb_sm.priors import HALF_T, ScalePrior

_NULL = 1e-10  # an eigenvalue below this share of the largest is zero but for rounding


class Diagonalised(NamedTuple):
    """Coefficients b = ``penalized`` u + ``null`` a, for which b'S_j b = Σ_i d_ji u_i².

    The shapes are (k, m), (k, k - m), and for the ``diagonals`` d, (penalties, m).
    """

    penalized: Array
    null: Array
    diagonals: Array


def diagonalised(penalties: Sequence[Array]) -> Diagonalised:
    """Make some (k, k) penalties diagonal together, and set their common null space apart.

    That is possible for any one or two, and for any number that commute, as a tensor product's do.
    """
    sizes = np.array([np.trace(penalty) for penalty in penalties])
    values, vectors = np.linalg.eigh(np.tensordot(1 / sizes, penalties, 1))
    inside = values > _NULL * values[-1]
    whitening = vectors[:, inside] / np.sqrt(values[inside])
    white = whitening.T @ np.array(penalties) @ whitening
    # Commuting penalties have the eigenvectors of a mixture whose weights are in no simple ratio.
    rotation = np.linalg.eigh(np.tensordot(np.sqrt(2 + np.arange(sizes.size)) / sizes, white, 1))[1]
    turned = rotation.T @ white @ rotation / sizes[:, None, None]
    if np.abs(np.triu(turned, 1)).max() > np.sqrt(_NULL):
        raise ValueError("More than two penalties on the same coefficients must commute.")
    shares = np.diagonal(turned, 0, 1, 2)
    diagonals = np.where(shares > _NULL, shares, 0) * sizes[:, None]
    return Diagonalised(whitening @ rotation, vectors[:, ~inside], diagonals)


@dataclass(eq=False)
class Penalized(Effect):
    """Coefficients with the precision Σ_j diag(d_j) / θ_j², for ``diagonals`` d of shape (J, m).

    So θ_j is a standard deviation, and 1 / θ_j² a smoothing parameter. The coefficients are the
    values of a single level.
    """

    diagonals: Array
    prior: ScalePrior = HALF_T

    size = 1

    def __post_init__(self) -> None:
        self.width = self.diagonals.shape[1]

    @property
    def names(self) -> list[str]:
        count = len(self.diagonals)
        return [f"sd{j + 1 if count > 1 else ''}({{}})" for j in range(count)]

    @property
    def scales(self) -> list[int]:
        return list(range(len(self.diagonals)))

    def loading(self, theta: Array) -> Array:
        precision = np.maximum(theta * theta, 1e-200) ** -1 @ self.diagonals
        return np.where(precision < 1e150, precision**-0.5, 0)[..., None] * np.eye(self.width)
