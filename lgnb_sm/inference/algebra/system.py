"""All the effects of a model as one vector: products with Z, and the matrix Z'WZ + Q.

``u`` is the vector of effects, term after term and level after level. ``v`` holds their
standard values. Batches run along the first axis of every argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, distinct, spans
from lgnb_sm.designs import Design
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra import projection
from lgnb_sm.inference.algebra.cholesky import Cholesky, by_blocks
from lgnb_sm.inference.algebra.elimination import plan, sections


class Prior(NamedTuple):
    """The effects' distribution at a batch of ``theta``."""

    loadings: list[Array]
    entries: Array  # of Q: its diagonal, and then its links
    log_det: Array


class _Panel(NamedTuple):
    """Z'WZ between two terms: a block for each pair of their levels that share a row.

    Its entries are the sums at ``table``, or their ``projection`` if it has one.
    """

    first: int
    second: int
    span: slice
    table: slice | Array  # an array is of places among the ``DenseProducts``
    projection: projection.Projection | None


def _places(levels: Array, width: int) -> Array:
    """The positions of each level's values, shaped (level, width)."""
    return width * levels[:, None] + np.arange(width)


def _block_places(first: Array, second: Array, widths: tuple[int, int]) -> tuple[Array, Array]:
    """The rows and columns of a block of these widths for each pair of levels."""
    rows, columns = _places(first, widths[0]), _places(second, widths[1])
    rows, columns = np.broadcast_arrays(rows[..., None], columns[:, None])
    return rows.ravel(), columns.ravel()


def _basis(term: Term) -> Array | Sparse:
    """The term's basis, which is the identity if it has none."""
    size = term.effect.size * term.effect.width
    basis: Sparse = term.basis
    return sparse.eye_array(size, format="csr") if basis is None else basis


def _whole_blocks(a: Term, b: Term) -> tuple[Array, Array]:
    """The rows and columns of a block for every pair of levels."""
    first, second = np.divmod(np.arange(a.effect.size * b.effect.size), b.effect.size)
    return _block_places(first, second, (a.effect.width, b.effect.width))


def _projection(a: Term, b: Term, table: tuple[Array, Array]) -> projection.Projection:
    """Onto whole blocks. Those of a term with itself include all of its precision's."""
    bases, widths = (_basis(a), _basis(b)), (a.effect.width, b.effect.width)
    rows, columns = projection.pattern(bases, table)
    rows, columns = rows // widths[0], columns // widths[1]
    if a is b:
        every = np.arange(a.effect.size)
        rows = np.concatenate([rows, every, *a.effect.links])
        columns = np.concatenate([columns, every, *a.effect.links[::-1]])
    first, second = np.unique([rows, columns], axis=1)
    return projection.Projection(bases, table, _block_places(first, second, widths))


def _by_rows(indices: list[Array], values: list[Array], width: int) -> Sparse:
    """The sparse matrix with these entries, given as columns with one item for every row."""
    places, data = np.hstack(indices, dtype=np.int32), np.hstack(values)
    starts = np.arange(0, places.size + 1, places.shape[1], dtype=np.int32)
    return sparse.csr_array((data.ravel(), places.ravel(), starts), (len(places), width))


class EffectSystem:
    """The terms' design Z = A B, for the rows' codes A and the terms' bases B.

    A symmetric matrix is held by its entries at ``rows`` and ``columns``.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.effects = terms, [term.effect for term in terms]
        self.spans = spans(effect.size * effect.width for effect in self.effects)
        self.parameters = spans(len(effect.names) for effect in self.effects)
        self.size, self.k_params = self.spans[-1].stop, self.parameters[-1].stop
        #: The positions in ``theta`` of the standard deviations.
        pairs = zip(self.effects, self.parameters, strict=True)
        self.scales = np.array([at.start + j for e, at in pairs for j in e.scales], int)
        tables = spans(math.prod(term.table_shape) for term in terms)
        self._codes: dict[int, Sparse] = {}
        for predictor in sorted({term.predictor for term in terms}):
            own = [(t, at) for t, at in zip(terms, tables, strict=True) if t.predictor == predictor]
            places = [at.start + _places(t.codes, t.table_shape[1]) for t, at in own]
            values = [term.multipliers for term, _ in own]
            self._codes[predictor] = _by_rows(places, values, tables[-1].stop)
        self._bases = None
        #: Z, for each linear predictor that has effects: a sparse array, or a linear operator.
        self.designs = self._codes
        if any(term.basis is not None for term in terms):
            self._bases = projection.Bases([term.basis for term in terms], tables, self.spans)
            self.designs = {k: self._bases.after(a) for k, a in self._codes.items()}
        self._transposed = {predictor: z.T for predictor, z in self.designs.items()}
        #: The treatment of each value.
        self.treatments = np.concatenate(
            [
                np.tile([e.treatment] * (e.width - e.flat) + ["flat"] * e.flat, e.size)
                for e in self.effects
            ]
        )
        self._lay_out_panels()
        self._lay_out_links()
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def _lay_out_panels(self) -> None:
        """List the entries of Z'WZ, and the sums over rows that give them."""
        rows, columns, summed, count = [], [], 0, 0
        self._panels: list[_Panel] = []
        sources: dict[tuple[int, int], tuple[list[Array], list[Array]]] = {}
        dense = {s: t for s, t in enumerate(self.terms) if isinstance(t.basis, np.ndarray)}
        self._dense = projection.DenseProducts(dense) if dense else None
        for s, t in combinations_with_replacement(range(len(self.terms)), 2):
            a, b = self.terms[s], self.terms[t]
            if self._dense and s in dense and t in dense:
                i, j = _whole_blocks(a, b)
                span, count = slice(count, count + i.size), count + i.size
                self._panels.append(_Panel(s, t, span, self._dense.places(s, t, i, j), None))
                rows.append(self.spans[s].start + i)
                columns.append(self.spans[t].start + j)
                continue
            sizes, widths = zip(a.table_shape, b.table_shape, strict=True)
            if s == t:
                first = second = np.arange(sizes[0])
                pair = a.codes
            else:
                keys = a.codes.astype(np.int64) * sizes[1] + b.codes
                keys, pair = distinct(keys, sizes[0] * sizes[1])
                first, second = np.divmod(keys, sizes[1])
            i, j = _block_places(first, second, widths)
            table, block = slice(summed, summed + i.size), widths[0] * widths[1]
            key = min(a.predictor, b.predictor), max(a.predictor, b.predictor)
            indices, values = sources.setdefault(key, ([], []))
            indices.append(summed + _places(pair, block))
            values.append((a.multipliers[..., None] * b.multipliers[:, None]).reshape(-1, block))
            project = None
            if a.basis is not None or b.basis is not None:
                project = _projection(a, b, (i, j))
                i, j = project.places
            self._panels.append(_Panel(s, t, slice(count, count + i.size), table, project))
            rows.append(self.spans[s].start + i)
            columns.append(self.spans[t].start + j)
            summed, count = table.stop, count + i.size
        self.rows, self.columns, self._count = np.concatenate(rows), np.concatenate(columns), count
        #: For each pair of predictors, from the rows' weights to the entries of A'WA.
        self._sums = {key: _by_rows(*source, summed).T for key, source in sources.items()}

    def _lay_out_links(self) -> None:
        """Add the links of Q to the list. Those of a term with a basis are in it already."""
        ends = [
            [at.start + _places(end, effect.width).ravel() for end in effect.links]
            for effect, at in zip(self.effects, self.spans, strict=True)
        ]
        self._links = [np.concatenate(end) for end in zip(*ends, strict=True)]
        listed = np.repeat([t.basis is not None for t in self.terms], [i.size for i, _ in ends])
        #: The links that get entries of their own; and the others, with their two entries each.
        self._new_links = np.flatnonzero(~listed) if listed.any() else slice(None)
        self._old_links, self._old_entries = np.flatnonzero(listed), np.empty((2, 0), int)
        if listed.any():
            entry = sparse.csr_array((np.arange(self._count), (self.rows, self.columns)))
            i, j = (end[listed] for end in self._links)
            self._old_entries = np.array([entry[i, j], entry[j, i]])
        self.rows = np.append(self.rows, self._links[0][self._new_links])
        self.columns = np.append(self.columns, self._links[1][self._new_links])

    @cached_property
    def multiplicity(self) -> Array:
        """How often each entry stands in the whole matrix."""
        times = np.full(self.rows.size, 2.0)
        for panel in self._panels:
            times[panel.span] = 1 if panel.first == panel.second else 2
        return times

    @cached_property
    def cholesky(self) -> Cholesky:
        """The factorisation that suits the pattern of Z'WZ + Q."""
        parts = sections(self.effects, self.rows, self.columns)
        return plan(self.size, self.rows, self.columns, parts)

    def prior(self, theta: Array) -> Prior:
        """Λ, Q and ln det Q at ``theta``, shaped (batch, parameter)."""
        diagonals, links, loadings, log_det = [], [], [], np.zeros(len(theta))
        for effect, at in zip(self.effects, self.parameters, strict=True):
            entries, own = effect.value_precision(theta[:, at])
            if effect.flat:
                entries = entries * (np.arange(effect.width) < effect.width - effect.flat)
            diagonals.append(entries[:, : effect.size * effect.width])
            links.append(entries[:, effect.size * effect.width :])
            loadings.append(effect.loading(theta[:, at]))
            log_det = log_det + own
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
        tables = [matrix @ weight(*key) for key, matrix in self._sums.items()]
        sums = reduce(np.add, tables) if tables else np.empty(0)
        if self._bases is None:
            return sums
        products = self._dense(weight) if self._dense else np.empty(0)
        found = np.empty(self._count)
        for _, _, span, table, project in self._panels:
            own = (sums if isinstance(table, slice) else products)[table]
            found[span] = project(own) if project else own
        return found

    def coupling(self, weights: Array, designs: Sequence[Design]) -> Array:
        """Z'WX, where ``weights[a, b]`` is W between two predictors. It is no batch."""
        total = [np.zeros(()) for _ in designs]
        for a, codes in self._codes.items():
            for b, design in enumerate(designs):
                data = codes.data.reshape(codes.shape[0], -1) * weights[a, b][:, None]
                scaled = sparse.csr_array((data.ravel(), codes.indices, codes.indptr), codes.shape)
                total[b] = total[b] + design.summed_by(scaled.T)
        return (
            np.hstack(total)
            if self._bases is None
            else self._bases.transposed_times(np.hstack(total))
        )

    def _congruent(self, loadings: list[Array], entries: Array) -> Array:
        """Multiply the panels' blocks by their loadings: transposed before, and plain after."""
        pieces = []
        for s, t, span, *_ in self._panels:
            a, b = loadings[s], loadings[t]
            if (a.shape[1] * b.shape[1]) ** 2 > span.stop - span.start:  # a few large blocks
                own = entries[:, span].reshape(len(entries), -1, a.shape[1], b.shape[1])
                pieces.append((a.mT[:, None] @ own @ b[:, None]).reshape(len(a), -1))
                continue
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
        links = prior.entries[:, self.size :]
        if self._old_links.size:
            entries[:, self._old_entries] += links[:, None, self._old_links]
        return np.hstack([entries, links[:, self._new_links]])

    def row_covariances(self, prior: Prior, inverse: Array) -> dict[tuple[int, int], Array]:
        """The covariance between each row's predictors, doubled where they differ, from ``v``'s."""
        loadings = [loading.swapaxes(1, 2) for loading in prior.loadings]
        entries = self._congruent(loadings, (inverse * self.multiplicity)[None, : self._count])[0]
        if self._bases is None:
            return {key: matrix.T @ entries for key, matrix in self._sums.items()}
        sums, products = [np.empty(0)], np.zeros(self._dense.width**2 if self._dense else 0)
        for _, _, span, table, project in self._panels:
            if isinstance(table, slice):
                sums.append(project.adjoint(entries[span]) if project else entries[span])
            else:
                products[table] = entries[span]
        found = self._dense.adjoint(products) if self._dense else {}
        for key, matrix in self._sums.items():
            found[key] = matrix.T @ np.concatenate(sums) + found.get(key, 0)
        return found

    def report(self, theta: Array) -> Array:
        """The effects' parameters as ``params`` shows them."""
        pairs = zip(self.effects, self.parameters, strict=True)
        return np.concatenate([effect.report(theta[..., at]) for effect, at in pairs], axis=-1)


def _product(matrix: Sparse, batch: Array) -> Array:
    """SciPy's product with several vectors at once pays only for many short ones."""
    if len(batch) == 1:
        return (matrix @ batch[0])[None]
    if len(batch) <= 8 and max(matrix.shape) > 5000:
        return np.array([matrix @ vector for vector in batch])
    return (matrix @ batch.T).T
