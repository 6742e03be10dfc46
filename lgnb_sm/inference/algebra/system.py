"""All the effects of a model as one vector: products with Z, and the matrix Z'WZ + Q.

``u`` is the vector of effects, term after term and level after level. ``v`` holds their
standard values. Batches run along the first axis of every argument.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, distinct, spans
from lgnb_sm.designs import Design
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra.cholesky import Cholesky, by_blocks
from lgnb_sm.inference.algebra.elimination import plan, sections


class Prior(NamedTuple):
    """The effects' distribution at a batch of ``theta``."""

    loadings: list[Array]
    entries: Array  # of Q: its diagonal, and then its links
    log_det: Array


class _Panel(NamedTuple):
    """Where Z'WZ holds a block for each pair of levels, of two terms, that share a row."""

    first: int
    second: int
    span: slice


def _by_rows(indices: list[Array], values: list[Array], width: int) -> Sparse:
    """The sparse matrix with these entries, given as columns with one item for every row."""
    places, data = np.hstack(indices, dtype=np.int32), np.hstack(values)
    starts = np.arange(0, places.size + 1, places.shape[1], dtype=np.int32)
    return sparse.csr_array((data.ravel(), places.ravel(), starts), (len(places), width))


class EffectSystem:
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.effects = terms, [term.effect for term in terms]
        self.spans = spans(effect.size * effect.width for effect in self.effects)
        self.parameters = spans(len(effect.names) for effect in self.effects)
        self.size, self.k_params = self.spans[-1].stop, self.parameters[-1].stop
        #: The positions in ``theta`` of the standard deviations.
        pairs = zip(self.effects, self.parameters, strict=True)
        self.scales = np.array([at.start + j for e, at in pairs for j in e.scales], int)
        #: Z, for each linear predictor that has effects.
        self.designs: dict[int, Sparse] = {}
        for predictor in sorted({term.predictor for term in terms}):
            own = [j for j, term in enumerate(terms) if term.predictor == predictor]
            places = [self._places(j, terms[j].codes) for j in own]
            values = [terms[j].multipliers for j in own]
            self.designs[predictor] = _by_rows(places, values, self.size)
        self._transposed = {predictor: z.T for predictor, z in self.designs.items()}
        self._lay_out()

    def _places(self, j: int, levels: Array) -> Array:
        """The positions of each level's values."""
        width = self.effects[j].width
        return self.spans[j].start + width * levels[:, None] + np.arange(width)

    def _lay_out(self) -> None:
        """List the entries of Z'WZ panel by panel, and then the links of Q."""
        rows, columns, count = [], [], 0
        self._panels: list[_Panel] = []
        sources: dict[tuple[int, int], tuple[list[Array], list[Array]]] = {}
        for s, t in combinations_with_replacement(range(len(self.terms)), 2):
            a, b = self.terms[s], self.terms[t]
            if s == t:
                first = second = np.arange(a.effect.size)
                pair = a.codes
            else:
                keys = a.codes.astype(np.int64) * b.effect.size + b.codes
                keys, pair = distinct(keys, a.effect.size * b.effect.size)
                first, second = np.divmod(keys, b.effect.size)
            i, j = np.broadcast_arrays(
                self._places(s, first)[..., None], self._places(t, second)[:, None]
            )
            rows.append(i.ravel())
            columns.append(j.ravel())
            block = a.effect.width * b.effect.width
            key = min(a.predictor, b.predictor), max(a.predictor, b.predictor)
            indices, values = sources.setdefault(key, ([], []))
            indices.append(count + block * pair[:, None] + np.arange(block))
            values.append((a.multipliers[..., None] * b.multipliers[:, None]).reshape(-1, block))
            self._panels.append(_Panel(s, t, slice(count, count + i.size)))
            count += i.size
        self._count = count
        #: For each pair of predictors, from the rows' weights to the entries of Z'WZ.
        self._sums = {key: _by_rows(*source, count).T for key, source in sources.items()}
        ends = [
            [self._places(j, end).ravel() for end in e.links] for j, e in enumerate(self.effects)
        ]
        self._links = [np.concatenate(end) for end in zip(*ends, strict=True)]
        self.rows = np.concatenate([*rows, self._links[0]])
        self.columns = np.concatenate([*columns, self._links[1]])
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    @cached_property
    def multiplicity(self) -> Array:
        """How often each entry stands in the whole matrix."""
        times = np.full(self.rows.size, 2.0)
        for panel in self._panels:
            times[panel.span] = 1 if panel.first == panel.second else 2
        return times

    @cached_property
    def cholesky(self) -> Cholesky:
        return plan(self.size, self.rows, self.columns, sections(self.effects))

    def prior(self, theta: Array) -> Prior:
        diagonals, links, loadings, log_det = [], [], [], np.zeros(len(theta))
        for effect, at in zip(self.effects, self.parameters, strict=True):
            entries, own = effect.precision(theta[:, at])
            if effect.width > 1:
                entries = entries.repeat(effect.width, axis=1)
            diagonals.append(entries[:, : effect.size * effect.width])
            links.append(entries[:, effect.size * effect.width :])
            loadings.append(effect.loading(theta[:, at]))
            log_det = log_det + effect.width * own
        return Prior(loadings, np.hstack(diagonals + links), log_det)

    def load(self, prior: Prior, values: Array, transposed: bool = False) -> Array:
        """From ``v`` to ``u``; or transposed, from a gradient in ``u`` to one in ``v``."""
        right = values if values.ndim == 3 else values[..., None]
        pieces = [
            by_blocks((loading.swapaxes(1, 2) if transposed else loading)[:, None], right[:, span])
            for loading, span in zip(prior.loadings, self.spans, strict=True)
        ]
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        return joined if values.ndim == 3 else joined[..., 0]

    def added(self, linear: Sequence[Array], u: Array) -> list[Array]:
        """The linear predictors with ``Z u`` added."""
        return [
            eta + _product(self.designs[k], u) if k in self.designs else eta
            for k, eta in enumerate(linear)
        ]

    def gathered(self, slopes: Sequence[Array] | Array) -> Array:
        """``Z' g``, for an array of row values in each linear predictor."""
        first, *others = (_product(z, slopes[k]) for k, z in self._transposed.items())
        return sum(others, first)

    @cached_property
    def _link_ends(self) -> Sparse:
        ends = np.concatenate(self._links)
        return sparse.csr_array(
            (np.ones(ends.size), (ends, np.arange(ends.size))), (self.size, ends.size)
        )

    def pull(self, prior: Prior, v: Array) -> Array:
        """``Q v``."""
        total, links = prior.entries[:, : self.size] * v, prior.entries[:, self.size :]
        if links.size:
            pulled = [links * v.take(end, axis=1) for end in self._links[::-1]]
            total += _product(self._link_ends, np.hstack(pulled))
        return total

    def square(self, prior: Prior, v: Array) -> Array:
        """``v' Q v``."""
        total = np.vecdot(prior.entries[:, : self.size] * v, v)
        if self._links[0].size:
            first, second = (v.take(end, axis=1) for end in self._links)
            first *= second
            total += 2 * np.vecdot(prior.entries[:, self.size :], first)
        return total

    def information(self, weight: Callable[[int, int], Array]) -> Array:
        """The entries of Z'WZ, given W between any two predictors. It is no batch."""
        first, *others = (matrix @ weight(*key) for key, matrix in self._sums.items())
        return sum(others, first)

    def coupling(self, weights: Array, designs: Sequence[Design]) -> Array:
        """Z'WX, where ``weights[a, b]`` is W between two predictors. It is no batch."""
        total = [np.zeros((self.size, design.width)) for design in designs]
        for a, z in self.designs.items():
            for b, design in enumerate(designs):
                data = z.data.reshape(z.shape[0], -1) * weights[a, b][:, None]
                scaled = sparse.csr_array((data.ravel(), z.indices, z.indptr), z.shape)
                total[b] += design.summed_by(scaled.T)
        return np.hstack(total)

    def _congruent(self, loadings: list[Array], entries: Array) -> Array:
        """Multiply the panels' blocks by their loadings: transposed before, and plain after."""
        pieces = []
        for s, t, span in self._panels:
            a, b = loadings[s], loadings[t]
            both = (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(
                len(a), a.shape[1] * b.shape[1], -1
            )
            if both.shape[1] == 1:
                pieces.append(entries[:, span] * both[:, 0])
            else:
                product = entries[:, span].reshape(len(entries), -1, both.shape[1]) @ both
                pieces.append(product.reshape(len(product), -1))
        return np.hstack(pieces)

    def precision(self, prior: Prior, information: Array) -> Array:
        """The entries of the conditional precision of ``v``."""
        entries = self._congruent(prior.loadings, information)
        entries[:, self.diagonal] += prior.entries[:, : self.size]
        return np.hstack([entries, prior.entries[:, self.size :]])

    def row_covariances(self, prior: Prior, inverse: Array) -> dict[tuple[int, int], Array]:
        """The covariance between each row's predictors, doubled where they differ, from ``v``'s."""
        loadings = [loading.swapaxes(1, 2) for loading in prior.loadings]
        entries = self._congruent(loadings, (inverse * self.multiplicity)[None, : self._count])[0]
        return {key: matrix.T @ entries for key, matrix in self._sums.items()}

    def report(self, theta: Array) -> Array:
        """The effects' parameters as ``params`` shows them."""
        pairs = zip(self.effects, self.parameters, strict=True)
        return np.concatenate([effect.report(theta[..., at]) for effect, at in pairs], axis=-1)


def _product(matrix: Sparse, batch: Array) -> Array:
    """SciPy's product with several vectors at once pays only for many short ones."""
    if len(batch) == 1:
        return (matrix @ batch[0])[None]
    if len(batch) <= 8 and matrix.nnz > 5000:
        return np.array([matrix @ vector for vector in batch])
    return (matrix @ batch.T).T
