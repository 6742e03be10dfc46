"""A transport from standard normals to coefficients and effects, given the hyperparameters.

It comes from a normal approximation to their conditional posterior. Holding the normals fixed
while the hyperparameters move is then almost the same as integrating the effects out. The
approximation sets only the speed of mixing: the target stays exact.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.lattice import Lattice
from lgnb_sm.inference.mcmc.effects.density import Hyper, JointDensity

_JITTER = 1e-11


class QuadraticExpansion:
    """A row's log-likelihood becomes the parabola with its slopes at ``eta`` +- ``spread``.

    Both are shaped (predictor, row). The parabolas' sums are worked out on a lattice of
    dispersions, as they are needed, and are interpolated between. So a map touches no row.
    """

    def __init__(self, density: JointDensity, eta: Array, spread: Array) -> None:
        self.density, self.eta, self.spread = density, eta, spread
        self._lattice = Lattice(partial(map, self._at_node))
        # The interpolation's errors add up over the effects, so few of them allow a wider lattice.
        self._spacing = max(0.2 * density.k_theta, min(1.3 * density.size**-0.25, 0.5), 0.2)
        # The lattice is even in the log of a dispersion, and in itself where it hardly matters.
        self._slight = 0.3 / (1 + density.likelihood.y.max())

    def _parabolas(self, log_theta: Array) -> tuple[Array, Array]:
        """Each row's curvature, made positive, and its slope at the centre."""
        m = len(self.eta)
        signs = np.multiply.outer(np.eye(m), [[-1.0], [1.0]])
        points = self.eta[:, None, None] + signs * self.spread[:, None, None]
        slopes = self.density.slopes(list(points.reshape(m, 2 * m, -1)), log_theta[None])[1]
        low, high = np.moveaxis(np.nan_to_num(slopes).reshape(m, m, 2, -1), 2, 0)
        weights, centre = (low - high) / (2 * self.spread), (low + high).mean(axis=1) / 2
        if m == 1:
            return np.fmax(weights, 0), centre
        values, vectors = np.linalg.eigh(np.nan_to_num(weights.T + weights.swapaxes(0, 1).T) / 2)
        return ((vectors * np.fmax(values, 0)[:, None]) @ vectors.swapaxes(1, 2)).T, centre

    def _at_node(self, node: Array) -> Array:
        """Z'WX, X'WX, their right-hand sides and Z'WZ at one dispersion of the lattice, flat."""
        likelihood, system = self.density.likelihood, self.density.system
        theta = np.maximum(np.expm1(self._spacing * node), 0.02)
        weights, target = self._parabolas(np.log(self._slight * theta))
        target += (weights * self.eta).sum(axis=1) - weights[:, 0] * likelihood.offset
        dense = np.block(
            [
                [system.coupling(weights, likelihood.designs), system.gathered(target[:, None]).T],
                [likelihood.total_hessian(weights), likelihood.total_gradient(target)[:, None]],
            ]
        )
        return np.append(dense, system.information(lambda a, b: weights[a, b]))

    def sums(self, log_theta: Array) -> tuple[Array, Array, Array]:
        """Z'WZ, Z'WX and X'WX, the last two with the working response as a further column."""
        theta = np.exp(np.minimum(np.nan_to_num(log_theta), 5))
        weights, values = self._lattice.around(np.log1p(theta / self._slight) / self._spacing)
        flat = weights @ values
        size, p = self.density.size, self.density.likelihood.k_coef
        dense = flat[:, : (size + p) * (p + 1)].reshape(len(flat), -1, p + 1)
        return flat[:, (size + p) * (p + 1) :], dense[:, :size], dense[:, size:]


class TransportMap:
    """The Cholesky factor of the joint precision: sparse for the effects, with a dense border."""

    _ARRAYS = ("border", "centre_u", "schur", "linear", "inverse", "centre_c", "log_det")

    def __init__(
        self,
        expansion: QuadraticExpansion,
        hyper: Hyper,
        ard: Array,
        pattern: Cholesky | None = None,
    ) -> None:
        self.posterior, system = expansion.density.posterior, expansion.density.system
        information, coupling, gram = expansion.sums(hyper.log_theta)
        entries = system.precision(hyper.prior, information)
        entries[:, system.diagonal] *= 1 + _JITTER
        self.root = (pattern or system.cholesky).factor(entries)
        solved = self.root.forward(system.load(hyper.prior, coupling, True))
        self.border, self.centre_u = np.array(solved[..., :-1]), np.array(solved[..., -1])
        reduced = (1 + _JITTER) * gram - self.border.swapaxes(1, 2) @ solved
        self.schur, self.linear = reduced[..., :-1], reduced[..., -1]
        self.condition_on(hyper, ard)

    def condition_on(self, hyper: Hyper, ard: Array) -> None:
        """Finish the factor, given the ARD precisions."""
        coef = self.posterior.coef
        precision = self.schur + coef.precision(ard)
        linear = self.linear + coef.normal_centre @ coef.normal_rows
        if ard.size:
            shift = self.posterior.shift(hyper.log_theta)[:, None]
            linear += (ard * coef.ard_loading * shift) @ coef.ard_rows
        values, vectors = np.linalg.eigh(np.nan_to_num(precision))
        values = np.maximum(values, 1e-10)
        self.inverse = (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
        self.centre_c = _times(self.inverse, linear)
        self.log_det = (self.root.log_det + np.log(values).sum(axis=1)) / 2

    def forward(self, z: Array) -> tuple[Array, Array]:
        """The coefficients, and the effects' standard values."""
        p = self.centre_c.shape[1]
        c = _times(self.inverse, z[:, :p] + self.centre_c)
        right = z[:, p:] + self.centre_u - _times(self.border, c)
        return c, self.root.backward(right[..., None])[..., 0]

    def normals_of_coefficients(self, c: Array) -> Array:
        return np.linalg.solve(self.inverse, c[..., None])[..., 0] - self.centre_c

    def pull_back(self, by_c: Array, by_u: Array) -> Array:
        """A gradient in the coefficients and standard values, as one in the normals."""
        by_z = self.root.forward(by_u[..., None])[..., 0]
        return np.hstack([_times(self.inverse, by_c - (by_z[:, None] @ self.border)[:, 0]), by_z])

    def adopt(self, other: TransportMap, chains: Array) -> None:
        """Take over another map for the chains marked."""
        self.root.adopt(other.root, chains)
        for name in self._ARRAYS:
            getattr(self, name)[chains] = getattr(other, name)[chains]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
