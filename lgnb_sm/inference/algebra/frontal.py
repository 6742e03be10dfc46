"""A sparse Cholesky factor as a tree of dense fronts, for patterns that fit no narrow band."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import linalg

from lgnb_sm._numeric import Array, Sparse, blocks
from lgnb_sm.inference.algebra.cholesky import Cholesky

#: A front may hold this many zeros, and this share of them, to save handling another.
_FREE_ZEROS, _ZERO_SHARE = 2500, 0.15
_WIDEST = 12_000  # levels in one front, which then takes 1.2 GB, and its inverse several times that


@dataclass(eq=False)
class _Group:
    """Unknowns that are eliminated together, and the later ones that they are coupled to."""

    members: list[int]
    boundary: Array
    children: list[_Group] = field(default_factory=list)
    zeros: int = 0

    def take_in(self, child: _Group) -> None:
        """Merge with a child if that stores few more zeros; otherwise keep it below."""
        own, new = len(self.members), len(child.members)
        zeros = self.zeros + child.zeros + new * (own + self.boundary.size - child.boundary.size)
        entries = (own + new) * ((own + new) / 2 + self.boundary.size)
        if zeros > _FREE_ZEROS + _ZERO_SHARE * entries:
            self.children.append(child)
            return
        child.members += self.members
        self.members, self.zeros = child.members, zeros
        self.children += child.children


@dataclass(eq=False)
class _Front:
    """A run of columns of the factor. Its rows are those, and then ``boundary``."""

    span: slice
    boundary: Array
    entries: Array  # of the pattern, that lie in these columns
    places: Array  # theirs in the flattened front
    children: list[tuple[int, Array]]  # each with the rows here of its boundary

    @property
    def width(self) -> int:
        return self.span.stop - self.span.start + self.boundary.size


def _minimum_degree(graph: Sparse) -> Array:
    """Each unknown's position. SciPy orders only while it factors, so it is told to drop all."""
    dominant = (graph + sparse.diags_array(graph.sum(axis=1) + 1)).tocsc()
    options = {"SymmetricMode": True}
    return linalg.spilu(dominant, 1.0, 1.0, None, "MMD_AT_PLUS_A", 0.0, options=options).perm_c


def _groups(later: Sparse) -> list[_Group]:
    """Children before their parents. Row j of ``later`` lists the unknowns after j linked to it."""
    waiting: dict[int, list[_Group]] = {}
    for j in range(later.shape[0]):
        children = sorted(waiting.pop(j, []), key=lambda child: -child.boundary.size)
        linked = [later.indices[later.indptr[j] : later.indptr[j + 1]]]
        linked += [child.boundary[1:] for child in children]
        joined = np.sort(np.concatenate(linked), kind="stable")
        group = _Group([j], joined[np.diff(joined, prepend=-1) > 0])
        for child in children:
            group.take_in(child)
        waiting.setdefault(int(group.boundary[0]) if joined.size else -1, []).append(group)
    found, stack = [], waiting[-1]
    while stack:
        found.append(stack.pop())
        stack += found[-1].children
    return found[::-1]


def _add_lower(front: Array, at: Array, update: Array) -> None:
    """Add the lower triangle of ``update`` to the rows and columns ``at``."""
    for span in blocks(at.size, 64):
        places = (at[span] * len(front))[:, None] + at[: span.stop]
        np.add.at(front.reshape(-1), places.ravel(), update[span, : span.stop].ravel())


class Frontal(Cholesky):
    """The multifrontal method, in minimum-degree order. Places on a map take about n log n."""

    _parts = ("panels",)

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        super().__init__(size, rows, columns)
        graph = sparse.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
        graph = (graph + graph.T).tocsr()
        first = np.argsort(_minimum_degree(graph))
        groups = _groups(sparse.triu(graph[first][:, first], 1, format="csr"))
        second = np.concatenate([group.members for group in groups])
        self.order, moved = first[second], np.argsort(second)
        self.position = np.argsort(self.order)
        j, i = np.sort([self.position[rows], self.position[columns]], axis=0)
        by_column, starts = np.argsort(j), np.append(0, np.bincount(j, minlength=size).cumsum())
        number, start = {group: k for k, group in enumerate(groups)}, 0
        self.fronts: list[_Front] = []
        for group in groups:
            stop, boundary = start + len(group.members), np.sort(moved[group.boundary])
            own, entries = np.r_[start:stop, boundary], by_column[starts[start] : starts[stop]]
            places = own.searchsorted(i[entries]) * own.size + j[entries] - start
            below = [number[child] for child in group.children]
            children = [(k, own.searchsorted(self.fronts[k].boundary)) for k in below]
            self.fronts.append(_Front(slice(start, stop), boundary, entries, places, children))
            start = stop

    @property
    def numbers(self) -> int:
        return sum((front.span.stop - front.span.start) * front.width for front in self.fronts)

    def _factor(self, values: Array) -> None:
        if (widest := max(front.width for front in self.fronts)) > _WIDEST:
            raise ValueError(
                f"The effects tie {widest:,} levels to each other, and the limit for an exact "
                f"factorisation is {_WIDEST:,}. Merge the levels of all but the largest factor, or "
                "absorb the factors and ask for no errors of their levels."
            )
        found = [self._factor_one(entries) for entries in values]
        self.panels = [panels for panels, _ in found]
        self.log_det = np.array([log_det for _, log_det in found])

    def _factor_one(self, values: Array) -> tuple[list[tuple[Array, Array]], float]:
        """Each front's rows of L', as a triangle and the block beside it."""
        panels, updates, log_det = [], dict[int, Array](), 0.0
        for number, front in enumerate(self.fronts):
            k = front.span.stop - front.span.start
            matrix = np.zeros((front.width,) * 2)
            matrix.reshape(-1)[front.places] = values[front.entries]
            for child, at in front.children:
                _add_lower(matrix, at, updates.pop(child))
            corner, failed = lapack.dpotrf(matrix[:k, :k].T)
            if failed:
                corner, log_det = np.eye(k), np.nan
            beside = np.empty((k, 0))
            if front.boundary.size:
                beside = blas.dtrsm(1.0, corner, matrix[k:, :k].T, trans_a=1)
                updates[number] = blas.dsyrk(-1.0, beside, 1.0, matrix[k:, k:].T, trans=1).T
            panels.append((corner, beside))
            log_det += 2 * np.log(corner.diagonal()).sum()
        return panels, log_det

    def forward(self, right: Array) -> Array:
        found = right.take(self.order, axis=1).astype(float, copy=False)
        for x, panels in zip(found, self.panels, strict=True):
            for front, (corner, beside) in zip(self.fronts, panels, strict=True):
                x[front.span] = blas.dtrsm(1.0, corner, x[front.span], trans_a=1)
                x[front.boundary] -= beside.T @ x[front.span]
        return found

    def backward(self, right: Array) -> Array:
        found = np.array(right, float)
        for x, panels in zip(found, self.panels, strict=True):
            for front, (corner, beside) in zip(self.fronts[::-1], panels[::-1], strict=True):
                x[front.span] = blas.dtrsm(1.0, corner, x[front.span] - beside @ x[front.boundary])
        return found.take(self.position, axis=1)

    def inverse(self) -> Array:
        """Takahashi's recursion, from the roots of the tree to its leaves."""
        found, known = np.empty(self.rows.size), dict[int, Array]()
        for number in reversed(range(len(self.fronts))):
            front, (corner, beside) = self.fronts[number], self.panels[0][number]
            later, root = known.pop(number, np.empty((0, 0))), lapack.dtrtri(corner)[0]
            k, regression = len(root), root @ beside
            across, whole = -regression @ later, np.empty((k + len(later),) * 2)
            own = root @ root.T - across @ regression.T
            whole[:k, :k], whole[:k, k:] = (own + own.T) / 2, across
            whole[k:, :k], whole[k:, k:] = across.T, later
            found[front.entries] = whole.take(front.places)
            for child, at in front.children:
                known[child] = whole.take(at, axis=0).take(at, axis=1)
        return found
