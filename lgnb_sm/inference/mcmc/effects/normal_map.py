"""A map from standard normals to coefficients and effects, which follows the hyperparameters.

It comes from a normal approximation to their conditional posterior. Holding the normals fixed
while the hyperparameters move is then almost the same as integrating the effects out. The
approximation sets only the speed of mixing: the target stays exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc.effects.density import Hyper, LatentModel

_JITTER = 1e-11


class Anchor(NamedTuple):
    """A row's log-likelihood becomes the parabola with its slopes at ``eta`` +- ``spread``."""

    eta: Array
    spread: Array


class Transport:
    """The Cholesky factor of the joint precision: sparse for the effects, with a dense border."""

    _ARRAYS = ("border", "centre_u", "schur", "linear", "inverse", "centre_c", "log_det")

    def __init__(self, model: LatentModel, anchor: Anchor, hyper: Hyper, ard: Array) -> None:
        self.model, design, chains, pattern = model, model.design, len(ard), model.pattern
        points = anchor.eta + np.multiply.outer([[-1.0], [1.0]], anchor.spread)
        if model.k_theta:
            points = np.broadcast_to(points, (2, chains, len(design)))
        low, high = model.slopes(points, np.minimum(hyper.log_theta, 5))[1]
        weight = np.fmax((low - high) / (2 * anchor.spread), 0) + np.zeros((chains, 1))
        target = (low + high) / 2 + weight * (anchor.eta - model.posterior.likelihood.offset)
        entries = hyper.multipliers @ model.base_entries + (model.to_entries @ weight.T).T
        entries[:, pattern.rows == pattern.columns] *= 1 + _JITTER
        self.root = pattern.factor(entries)
        right = np.concatenate([weight[..., None] * design, target[..., None]], axis=2)
        summed = model.incidence @ right.swapaxes(0, 1).reshape(len(design), -1)
        solved = self.root.solve(summed.reshape(model.size, chains, -1).swapaxes(0, 1))
        self.border, self.centre_u = np.array(solved[..., :-1]), np.array(solved[..., -1])
        system = (1 + _JITTER) * design.T @ right - self.border.swapaxes(1, 2) @ solved
        self.schur, self.linear = system[..., :-1], system[..., -1]
        self.condition_on(hyper, ard)

    def condition_on(self, hyper: Hyper, ard: Array) -> None:
        """Finish the factor, given the ARD precisions."""
        coef = self.model.posterior.coef
        precision = self.schur + coef.precision(ard)
        linear = self.linear + coef.normal_centre @ coef.normal_rows
        if ard.size:
            shift = self.model.posterior.shift(hyper.log_theta)[:, None]
            linear += (ard * coef.ard_loading * shift) @ coef.ard_rows
        values, vectors = np.linalg.eigh(np.nan_to_num(precision))
        values = np.maximum(values, 1e-10)
        self.inverse = (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
        self.centre_c = _times(self.inverse, linear)
        self.log_det = self.root.log_det() + np.log(values).sum(axis=1) / 2

    def forward(self, z: Array) -> tuple[Array, Array]:
        """The coefficients and effects."""
        p = self.centre_c.shape[1]
        c = _times(self.inverse, z[:, :p] + self.centre_c)
        return c, self.root.solve_transposed(z[:, p:] + self.centre_u - _times(self.border, c))

    def normals_of_coefficients(self, c: Array) -> Array:
        return np.linalg.solve(self.inverse, c[..., None])[..., 0] - self.centre_c

    def pull_back(self, by_c: Array, by_u: Array) -> Array:
        """A gradient in the coefficients and effects, as one in the normals."""
        by_z = self.root.solve(by_u)
        return np.hstack([_times(self.inverse, by_c - (by_z[:, None] @ self.border)[:, 0]), by_z])

    def adopt(self, other: Transport, chains: Array) -> None:
        """Take over another map for the chains marked."""
        self.root.adopt(other.root, chains)
        for name in self._ARRAYS:
            getattr(self, name)[chains] = getattr(other, name)[chains]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
