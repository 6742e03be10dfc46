"""The intrinsic autoregression on a map, alone and mixed with independent effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.effects.base import Effect
from lgnb_sm.priors import HALF_T, ScalePrior


class Structure(NamedTuple):
    """The areas' effects are B v, for standard values v with the precision Q."""

    basis: Sparse  # B, shaped (area, area)
    precision: Sparse  # Q, of the same shape
    log_det: float


@dataclass(eq=False)
class Intrinsic(Effect):
    """The areas' effects are ``sd`` B v, and sum to zero in each connected part of the map."""

    structure: Structure
    prior: ScalePrior = HALF_T

    def __post_init__(self) -> None:
        self.basis, matrix, _ = self.structure
        self.size = matrix.shape[0]
        below = sparse.tril(matrix, -1, format="coo")
        self._links = below.row, below.col
        self._entries = np.append(matrix.diagonal(), below.data)

    @property
    def names(self) -> list[str]:
        return ["sd"]

    @property
    def links(self) -> tuple[Array, Array]:
        return self._links

    def precision(self, theta: Array) -> tuple[Array, Array]:
        batch = theta.shape[:-1]
        return np.tile(self._entries, (*batch, 1)), np.full(batch, self.structure.log_det)


class Convolution(Intrinsic):
    """BYM2: the areas' effects are ``sd`` (√φ B v + √(1 - φ) e), for independent standard e.

    A level holds a value of v and one of e. ``theta`` is the sds of the two parts, so that
    φ = 0 and φ = 1 are ordinary points. ``precision`` is that of v alone.
    """

    width = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        parts = self.structure.basis, sparse.eye_array(self.size)
        in_turn = np.arange(2 * self.size).reshape(2, -1).T.ravel()
        self.basis = sparse.csr_array(sparse.hstack(parts))[:, in_turn]

    @property
    def names(self) -> list[str]:
        return ["sd", "phi"]

    @property
    def scales(self) -> list[int]:
        return [0, 1]

    def value_precision(self, theta: Array) -> tuple[Array, Array]:
        entries, log_det = self.precision(theta)
        both = np.zeros((*entries.shape, 2))
        both[..., 0] = entries
        both[..., : self.size, 1] = 1
        return both.reshape(*theta.shape[:-1], -1), log_det

    def loading(self, theta: Array) -> Array:
        return theta[..., None] * np.eye(2)

    def starts(self, sd: float) -> list[Array]:
        return [sd * np.sqrt([phi, 1 - phi]) for phi in (0.5, 0.9, 0.1)]

    def report(self, theta: Array) -> Array:
        sd = np.linalg.norm(theta, axis=-1)
        share = theta[..., 0] / np.where(sd > 0, sd, 1)
        return np.stack([sd, np.minimum(share**2, 1)], axis=-1)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf), (0.0, 1.0)]

    def log_prior(self, theta: Array) -> Array:
        """``prior`` for 1 / sd², and φ uniform: p(ln sd) φ (1 - φ), with a constant Jacobian."""
        log_variance = np.log(np.square(theta).sum(axis=-1))
        uniform = 2 * (np.log(theta).sum(axis=-1) - log_variance)
        return self.prior.of_log(-log_variance)[0] + uniform

    @property
    def priors_in_words(self) -> list[str]:
        return [super().priors_in_words[0], "Uniform(0, 1)"]

    def includes(self, other: Effect) -> bool:
        """φ = 0 gives independent intercepts, and φ = 1 the intrinsic effect of the same map."""
        if isinstance(other, Intrinsic):
            return np.array_equal(other._entries, self._entries) and np.array_equal(
                other.links, self.links
            )
        plain = other.random and other.basis is None and not other.links[0].size
        return plain and len(other.names) == 1
