"""The uncertainty of conditional modes that is left when the parameters are known."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, spans
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inference.algebra.elimination import factor_of
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.prediction.effect_draws import is_redrawn


def _folded(symmetric: Sparse) -> Sparse:
    """A matrix with the same quadratic form, which has each pair in the shorter of its two rows.

    A year meets every unit, so a product with its whole row would cost rows times units.
    """
    whole = sparse.coo_array(symmetric)
    order = np.argsort(np.bincount(whole.row, minlength=whole.shape[0]), kind="stable").argsort()
    kept = order[whole.row] <= order[whole.col]
    i, j = whole.row[kept], whole.col[kept]
    return sparse.csr_array((whole.data[kept] * np.where(i == j, 1, 2), (i, j)), whole.shape)


class ConditionalCovariance:
    """That of the effects' standard values, given as its inverse."""

    def __init__(self, effects: list[Effect], theta: Array, precision: Sparse) -> None:
        self.effects, self.precision = effects, sparse.csr_array(precision)
        self.theta = [theta[at] for at in spans(len(effect.names) for effect in effects)]
        self.spans = spans(effect.size * effect.width for effect in effects)
        pairs = zip(effects, self.theta, strict=True)
        by_term = [sparse.kron(sparse.eye_array(e.size), e.loading(own)) for e, own in pairs]
        self._loading = sparse.csr_array(sparse.block_diag(by_term))

    def _of_term(self, j: int, term: Term) -> Sparse:
        """From the standard values to what one term adds to each row."""
        effect, z = self.effects[j], term.matrix()
        if term.places is not None:
            neighbours, weights, _ = effect.forecast(self.theta[j], term.places)
            unseen = np.flatnonzero(term.codes < 0)
            at = -1 - term.codes[unseen]
            values = (weights[at] * term.multipliers[unseen]).ravel()
            places = unseen.repeat(weights.shape[1]), neighbours[at].ravel()
            z = z + sparse.csr_array((values, places), z.shape)
        return z @ self._loading[self.spans[j]]

    def loadings(self, rows: Rows) -> dict[int, Sparse]:
        """From the standard values to each linear predictor of some rows."""
        found: dict[int, Sparse] = {}
        for j, term in enumerate(rows.terms):
            if rows.marginal and is_redrawn(term):
                continue
            found[term.predictor] = self._of_term(j, term) + found.get(term.predictor, 0)
        return found

    def variances(self, combinations: Sparse) -> Array:
        """The variance of each of many sparse combinations."""
        count, size = combinations.shape
        if size > 50 and combinations.nnz > count * size / 10:  # as in kriging from every place
            root = factor_of(self.precision, self.effects)
            pieces = (combinations[at] for at in blocks(count, BLOCK // 4))
            halves = (root.forward(piece.T.toarray()[None])[0] for piece in pieces)
            return np.concatenate([np.square(half).sum(axis=0) for half in halves])
        root = factor_of(self.precision, self.effects, abs(combinations).T @ abs(combinations))
        covariance = _folded(root.matrix(root.inverse()))
        pieces = (combinations[at] for at in blocks(count, BLOCK // 4))
        return np.concatenate([((piece @ covariance) * piece).sum(axis=1) for piece in pieces])

    def of_values(self, combinations: Sparse | None = None) -> Array:
        """The variance of every effect, or of some combinations of them."""
        loading = self._loading
        return self.variances(loading if combinations is None else combinations @ loading)

    def deviations(self, combinations: Array) -> Array:
        """A matrix whose cross-product is the covariance of a few combinations, as columns."""
        return factor_of(self.precision, self.effects).forward(combinations[None])[0]

    def joint(self, own: Array, combinations: Array, axes: Array, moves: Array) -> Array:
        """All the deviations of m quantities, from their ``own``, (axes, m), in the parameters.

        Along each axis the parameters move by ``axes``, and the effects by ``moves``. Here the
        effects' errors are independent of the parameters', so neither is needed.
        """
        return np.vstack([own, self.deviations(combinations)])
