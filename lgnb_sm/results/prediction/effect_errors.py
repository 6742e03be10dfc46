"""The uncertainty of conditional modes that is left when the parameters are known."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, spans
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.algebra.elimination import plan, sections
from lgnb_sm.inputs.rows import Rows


class ConditionalCovariance:
    """That of the effects' standard values, given as its inverse."""

    def __init__(self, effects: list[Effect], theta: Array, precision: Sparse) -> None:
        self.effects, self.precision = effects, sparse.csr_array(precision)
        self.theta = [theta[at] for at in spans(len(effect.names) for effect in effects)]
        self.starts = [at.start for at in spans(e.size * e.width for e in effects)]

    def _of_term(self, j: int, term: Term) -> Sparse:
        """From the standard values to what one term adds to each row."""
        effect, theta, known = self.effects[j], self.theta[j], term.codes >= 0
        levels, weights = (term.codes * known)[:, None], known[:, None] * 1.0
        if term.places is not None:
            forecast, at = effect.forecast(theta, term.places), (-1 - term.codes) * ~known
            levels = np.hstack([levels, forecast.neighbours[at]])
            weights = np.hstack([weights, forecast.weights[at] * ~known[:, None]])
        values = weights[..., None] * (term.multipliers @ effect.loading(theta))[:, None]
        places = self.starts[j] + effect.width * levels[..., None] + np.arange(effect.width)
        rows = np.repeat(np.arange(known.size), values[0].size)
        return sparse.csr_array(
            (values.ravel(), (rows, places.ravel())), (known.size, self.precision.shape[0])
        )

    def loadings(self, rows: Rows) -> dict[int, Sparse]:
        """From the standard values to each linear predictor of some rows."""
        found: dict[int, Sparse] = {}
        for j, term in enumerate(() if rows.marginal else rows.terms):
            found[term.predictor] = self._of_term(j, term) + found.get(term.predictor, 0)
        return found

    def _factor(self, wanted: Sparse) -> Cholesky:
        """A factor whose pattern holds the precision's entries, and those ``wanted``."""
        ones = self.precision.copy()
        ones.data[:] = 1
        rows, columns = sparse.tril(ones + wanted).nonzero()
        pattern = plan(ones.shape[0], rows, columns, sections(self.effects))
        return pattern.factor(self.precision[rows, columns][None])

    def variances(self, combinations: Sparse) -> Array:
        """The variance of each of many sparse combinations."""
        count, size = combinations.shape
        if size > 50 and combinations.nnz > count * size / 10:  # as in kriging from every place
            root, pieces = self._factor(0), (combinations[at] for at in blocks(count, 2000))
            halves = (root.forward(piece.T.toarray()[None])[0] for piece in pieces)
            return np.concatenate([np.square(half).sum(axis=0) for half in halves])
        root = self._factor(abs(combinations).T @ abs(combinations))
        covariance = root.matrix(root.inverse()).tocsr()
        pieces = (combinations[at] for at in blocks(count, 2000))
        return np.concatenate([((piece @ covariance) * piece).sum(axis=1) for piece in pieces])

    def of_values(self) -> Array:
        """The variance of every effect."""
        pairs = zip(self.effects, self.theta, strict=True)
        blocks = [sparse.kron(sparse.eye_array(e.size), e.loading(theta)) for e, theta in pairs]
        return self.variances(sparse.csr_array(sparse.block_diag(blocks)))

    def deviations(self, combinations: Array) -> Array:
        """A matrix whose cross-product is the covariance of a few combinations, as columns."""
        return self._factor(0).forward(combinations[None])[0]
