"""Factor a matrix by eliminating its largest effect first, and choose among the factorisations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, blocks, rows_for, spans
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra import conjugate_gradients, coupling
from lgnb_sm.inference.algebra.cholesky import Banded, BlockDiagonal, Cholesky, Full
from lgnb_sm.inference.algebra.frontal import Frontal

_SMALL_BORDER, _LARGEST_BORDER = 2e5, 3e7  # entries
_LARGEST_BAND, _LARGEST_FULL = 3e7, 8000
_SMALL_BAND, _NARROW_BAND = 1e6, 100  # entries, and a width
_DEAR_REST, _MOST_STEPS = 6e5, 300  # entries, and steps of conjugate gradients


class Section(NamedTuple):
    """The unknowns of one effect. ``width`` is that of its blocks, or None if levels are linked."""

    start: int
    stop: int
    width: int | None


def sections(effects: Sequence[Effect], rows: Array, columns: Array) -> list[Section]:
    """Each effect's section of a matrix with this pattern. A lone level is no set of blocks."""
    found = []
    for effect, at in zip(effects, spans(e.size * e.width for e in effects), strict=True):
        inside = (np.minimum(rows, columns) >= at.start) & (np.maximum(rows, columns) < at.stop)
        i, j = ((end[inside] - at.start) // effect.width for end in (rows, columns))
        separate = effect.size > 1 and not effect.links[0].size and (i == j).all()
        found.append(Section(at.start, at.stop, effect.width if separate else None))
    return found


def factor_of(matrix: Sparse, effects: Sequence[Effect], wanted: Sparse = 0) -> Cholesky:
    """The factor of these effects' precision, on a pattern that also has the entries ``wanted``."""
    ones = sparse.csr_array(matrix, copy=True)
    ones.data[:] = 1
    rows, columns = sparse.tril(ones + wanted).nonzero()
    pattern = plan(ones.shape[0], rows, columns, sections(effects, rows, columns))
    return pattern.factor(matrix[rows, columns][None])


class _Partition(Cholesky):
    """A matrix split into a leading section, the rest, and the entries that couple the two."""

    lead: Cholesky
    rest: Cholesky

    def __init__(self, size: int, rows: Array, columns: Array, section: Section) -> None:
        super().__init__(size, rows, columns)
        self.order = np.r_[section.start : section.stop, : section.start, section.stop : size]
        self.position, self.split = np.argsort(self.order), section.stop - section.start
        i, j, m = self.position[rows], self.position[columns], self.split
        low, high = np.minimum(i, j), np.maximum(i, j)
        self.in_lead, self.in_rest = np.flatnonzero(high < m), np.flatnonzero(low >= m)
        self.in_both = np.flatnonzero((low < m) & (high >= m))
        self.lead = plan(m, i[self.in_lead], j[self.in_lead], [Section(0, m, section.width)])
        self.coupled = low[self.in_both], high[self.in_both] - m
        self.others = high[self.in_rest] - m, low[self.in_rest] - m

    @property
    def numbers(self) -> int:
        return self.lead.numbers + self.size * (self.size - self.split)

    @abstractmethod
    def _couple(self, right: Array, transposed: bool) -> Array:
        """Multiply by ``inverse(lead's L) @ coupling``, or by its transpose."""

    def forward(self, right: Array) -> Array:
        right = right.take(self.order, axis=1)
        first = self.lead.forward(right[:, : self.split])
        second = self.rest.forward(right[:, self.split :] - self._couple(first, True))
        return np.concatenate([first, second], axis=1)

    def backward(self, right: Array) -> Array:
        second = self.rest.backward(right[:, self.split :])
        first = self.lead.backward(right[:, : self.split] - self._couple(second, False))
        return np.concatenate([first, second], axis=1).take(self.position, axis=1)


class Bordered(_Partition):
    """Any leading section, with a border that is narrow enough to write out."""

    _parts = ("lead", "rest", "border")
    rest: Full

    def _factor(self, values: Array) -> None:
        """For [[A, B], [B', C]]: A = LL', F = L⁻¹B, and the dense Schur complement C - F'F."""
        count, r = len(values), self.size - self.split
        border, schur = np.zeros((count, self.split, r)), np.zeros((count, r, r))
        border[(slice(None), *self.coupled)] = values[:, self.in_both]
        (i, j), self.lead = self.others, self.lead.factor(values[:, self.in_lead])
        schur[:, i, j] = schur[:, j, i] = values[:, self.in_rest]
        self.border, self.rest = self.lead.forward(border), Full(r, i, j)
        self.rest.take_matrices(schur - self.border.swapaxes(1, 2) @ self.border)
        self.log_det = self.lead.log_det + self.rest.log_det

    def _couple(self, right: Array, transposed: bool) -> Array:
        return (self.border.swapaxes(1, 2) if transposed else self.border) @ right

    def inverse(self) -> Array:
        found, corner = np.empty(self.rows.size), self.rest.whole_inverse()
        regression = self.lead.backward(self.border)[0]
        across, lead = -regression @ corner, self.lead.inverse()
        for span in blocks(lead.size, rows_for(len(corner))):
            i, j = self.lead.rows[span], self.lead.columns[span]
            lead[span] -= np.einsum("ek,ek->e", across[i], regression[j])
        found[self.in_lead], found[self.in_both] = lead, across[self.coupled]
        found[self.in_rest] = corner[self.others]
        return found


class Eliminated(_Partition):
    """A block-diagonal leading section, whose coupling to the rest stays sparse."""

    _parts = ("lead", "rest", "couplings")
    lead: BlockDiagonal

    def __init__(self, size: int, rows: Array, columns: Array, section: Section) -> None:
        super().__init__(size, rows, columns, section)
        m, r, d = self.split, size - self.split, self.lead.width
        # Sorted by level, column and then row, the coupling is a list of runs of length d.
        i, j = self.coupled
        order = np.argsort((i // d * r + j) * d + i % d, kind="stable")
        self.in_both, i, j = self.in_both[order], i[order], j[order]
        self._level, self.coupled = i[::d] // d, (i, j)
        self._by_row = np.argsort(i, kind="stable") if d > 1 else slice(None)
        starts = np.append(0, np.bincount(i, minlength=m).cumsum())
        layout = j[self._by_row].astype(np.int32), starts.astype(np.int32)
        self._template = sparse.csr_array((np.ones(i.size), *layout), (m, r))
        self._take_fill(coupling.fill(self._template, self._own_keys))

    @property
    def _own_keys(self) -> Array:
        return self.others[1].astype(np.int64) * (self.size - self.split) + self.others[0]

    def _take_fill(self, fill: coupling.Fill) -> None:
        r = self.size - self.split
        self._fill, self._own = fill, np.searchsorted(fill.keys, self._own_keys)
        self.rest = plan(r, fill.keys % r, fill.keys // r, [Section(0, r, None)])

    def rough(self) -> Cholesky | None:
        dear = self.rest.numbers > max(_DEAR_REST, 10 * self.rows.size)
        return Iterated(self) if dear else None

    def _sparse(self, entries: Array) -> Sparse:
        like = self._template
        return sparse.csr_array((entries[self._by_row], like.indices, like.indptr), like.shape)

    def _by_level(self, matrices: Array, entries: Array) -> Array:
        """Multiply each run of the coupling's entries by its level's matrix."""
        runs = entries.reshape(-1, self.lead.width)
        return np.einsum("rij,rj->ri", matrices.take(self._level, axis=0), runs).ravel()

    def _eliminate(self, values: Array) -> None:
        """Factor the leading block A = L L', and keep F = L⁻¹ B for its coupling B to the rest."""
        self.lead = self.lead.factor(values[:, self.in_lead])
        pairs = zip(self.lead.inverse_root, values[:, self.in_both], strict=True)
        self.couplings = [self._sparse(self._by_level(*pair)) for pair in pairs]

    def _factor(self, values: Array) -> None:
        """For [[A, B], [B', C]]: log |A| + log |C - B'A⁻¹B|, with the complement sparse."""
        self._eliminate(values)
        schur = -np.array([self._fill.gram(f) for f in self.couplings])
        schur[:, self._own] += values[:, self.in_rest]
        self.rest = self.rest.factor(schur)
        self.log_det = self.lead.log_det + self.rest.log_det

    def _couple(self, right: Array, transposed: bool) -> Array:
        pairs = zip(self.couplings, right, strict=True)
        return np.array([(f.T if transposed else f) @ x for f, x in pairs])

    def inverse(self) -> Array:
        d, corner = self.lead.width, self.rest.inverse()
        scaled, across = np.empty((2, self.in_both.size))
        scaled[self._by_row] = self.couplings[0].data
        slopes = self._by_level(self.lead.inverse_root[0].swapaxes(1, 2), scaled)
        across[self._by_row] = -self._fill.times(self._sparse(slopes), self.rest, corner)
        found = np.zeros(self.rows.size)
        products = across.reshape(-1, d, 1) * slopes.reshape(-1, 1, d)
        places = (self._level * d * d)[:, None] + np.arange(d * d)
        gained = np.bincount(places.ravel(), products.ravel(), self.split * d)
        found[self.in_lead] = (
            self.lead.inverse() - gained[self.lead.rows * d + self.lead.columns % d]
        )
        found[self.in_both], found[self.in_rest] = across, corner[self._own]
        return found


class Iterated(Eliminated):
    """A stand-in that keeps only the diagonal of what the elimination leaves.

    Its log-determinant is a little too high, and ``inverse`` is the gradient of that. ``solve``
    is for the true matrix, by conjugate gradients. It holds one matrix, and no batch.
    """

    def __init__(self, exact: Eliminated) -> None:
        vars(self).update(vars(exact))
        on = self.others[0] == self.others[1]
        self.in_rest, self.others = self.in_rest[on], (self.others[0][on], self.others[1][on])
        self._take_fill(coupling.Diagonal(self.size - self.split))
        self.rest = BlockDiagonal(self.rest.size, self.rest.rows, self.rest.columns, 1)
        others = self.order[self.split :]
        self._layout = exact.matrix(np.arange(1, self.rows.size + 1))[:, others].tocsr()[others]

    def _factor(self, values: Array) -> None:
        super()._factor(values)
        like = self._layout
        entries = values[0].take(like.data - 1)
        self._corner = sparse.csr_array((entries, like.indices, like.indptr), like.shape)

    def solve(self, right: Array) -> Array:
        """Only the Schur complement, the corner less F'F, needs the iteration."""
        tolerance, f = 1e-8 * np.linalg.norm(right[0], axis=0), self.couplings[0]
        lead, rest = np.split(right.take(self.order, axis=1), [self.split], axis=1)
        first = self.lead.forward(lead)
        second, _ = conjugate_gradients.solve(
            lambda x: self._corner @ x - f.T @ (f @ x),
            rest[0] - f.T @ first[0],
            tolerance,
            _MOST_STEPS,
            lambda residual: self.rest.solve(residual[None])[0],
        )
        first = self.lead.backward(first - f @ second)
        return np.concatenate([first, second[None]], axis=1).take(self.position, axis=1)


def plan(size: int, rows: Array, columns: Array, parts: Sequence[Section]) -> Cholesky:
    """The factorisation that suits this pattern."""
    lead = max(parts, key=lambda section: section.stop - section.start)
    border = (lead.stop - lead.start) * (size - lead.stop + lead.start)
    if lead.width and not border:
        return BlockDiagonal(size, rows, columns, lead.width)
    if lead.width and border > _SMALL_BORDER:
        return Eliminated(size, rows, columns, lead)
    if not border and 150 < size <= _LARGEST_FULL and 8 * rows.size > size**2:
        return Full(size, rows, columns)
    band = Banded(size, rows, columns)
    if 0 < border < _LARGEST_BORDER and band.width > 0.8 * (size - lead.stop + lead.start):
        return Bordered(size, rows, columns, lead)
    frontal = None
    if band.numbers > _SMALL_BAND and band.width > _NARROW_BAND and 8 * rows.size < size**2:
        frontal = Frontal(size, rows, columns)
        if 3 * frontal.numbers < band.numbers:
            return frontal
    if 3 * band.width > size > 150 and size <= _LARGEST_FULL and rows.size > 10 * size:
        return Full(size, rows, columns)
    if size * band.width < max(_LARGEST_BAND, 10 * rows.size) and band.width < 1500:
        return band
    return frontal or Frontal(size, rows, columns)
