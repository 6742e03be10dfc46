"""How much each row pulls the fit towards itself, for any number of parameters to a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, blocks, positive_inverse, rows_for, spans
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.likelihood import Likelihood


class Leverage(NamedTuple):
    """Each row's ``information`` on the distribution's arguments, and their estimates' ``spread``.

    Both are shaped (row, argument, argument). Their product is the row's block of the hat matrix.
    """

    information: Array
    spread: Array
    k_linear: int

    @classmethod
    def of(cls, designs: Sequence[Design], hessian: Array, covariance: Array) -> Leverage:
        """``hessian`` has the rows last, and ``covariance`` is the inverse of the information."""
        size, count = len(hessian), len(designs[0])
        widths = [design.width for design in designs] + [1] * (size - len(designs))
        parts, spread = spans(widths), np.empty((count, size, size))
        for rows in blocks(count, rows_for(sum(widths))):
            columns = [design.take(rows).columns() for design in designs]
            columns += [np.ones((rows.stop - rows.start, 1))] * (size - len(designs))
            for i, j in zip(*np.triu_indices(size), strict=True):
                product = (columns[i] @ covariance[parts[i], parts[j]] * columns[j]).sum(axis=1)
                spread[rows, i, j] = spread[rows, j, i] = product
        return cls(-np.moveaxis(hessian, -1, 0), spread, len(designs))

    @property
    def diagonal(self) -> Array:
        """The hat values, summed over the linear predictors."""
        k = self.k_linear
        return (self.information[:, :k, :k] * self.spread[:, :k, :k]).sum(axis=(1, 2))

    def inflated(self, slopes: Array, power: float) -> Array:
        """The slopes times ``(1 - hat) ** -power``; NaN in a row whose leverage reaches one.

        With a power of one, they give the Newton step that leaving the row out would cause.
        """
        values, vectors = np.linalg.eigh(self.spread)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        hats, axes = np.linalg.eigh(root.transpose(0, 2, 1) @ self.information @ root)
        root, hats = root @ axes, np.where(hats < 1 - 1e-8, hats, np.nan)
        gain = np.where(np.abs(hats) < 1e-12, power, np.expm1(-power * np.log1p(-hats)) / hats)
        along = gain * np.einsum("nij,in->nj", root, slopes)
        return slopes + np.einsum("nij,njk,nk->in", self.information, root, along)


def hat_values(likelihood: Likelihood, information: Array, rank: float) -> Array:
    """w (z'(Z'WZ)⁻z + x'(X'WX)⁻¹x) for one count of each row, with X free of the absorbed Z.

    ``information`` is each count's w. Where Z'WZ is too large to factor, all share the ``rank``.
    """
    design, weights, spread = likelihood.designs[0], likelihood.weighted(information), np.zeros(())
    if likelihood.terms:
        system = likelihood.system
        if not flat.is_direct(system):
            return np.full(weights.size, rank / likelihood.nobs)
        equations = flat.NormalEquations(system, weights, flat.INVERSE_RIDGE)
        x, z = design.columns(), system.designs[0]
        design = Dense(x - z @ equations.solve(z.T @ (x * weights[:, None])))
        unit = system.prior(np.empty((1, 0)))
        spread = system.row_covariances(unit, equations.root.inverse())[0, 0]
    own = Leverage.of([design], -weights[None, None], positive_inverse(design.gram(weights)))
    return np.minimum(information * (spread + own.spread[:, 0, 0]), 1)
