"""The rows' scores, and the sums of their outer products (docs/methods/covariances.md)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, blocks, rows_for
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.rows import Block


class Scores(NamedTuple):
    """The score s_i of one copy of each row, of which there are ``repeats``.

    It is never written out: it is a row of each design times its slope. Of ``slopes``, shaped
    (argument, row), those beyond the designs are scores themselves.
    """

    designs: tuple[Design, ...]
    slopes: Array
    repeats: Array

    @classmethod
    def of(cls, matrix: Array, repeats: Array) -> Scores:
        """Those in a matrix shaped (row, parameter)."""
        return cls((Dense(matrix),), np.ones((1, len(matrix))), repeats)

    def matrix(self) -> Array:
        """The inverse of ``of``."""
        pairs = zip(self.designs, self.slopes, strict=False)
        pieces = [design.columns() * slope[:, None] for design, slope in pairs]
        return np.hstack([*pieces, self.slopes[len(self.designs) :].T])

    def outer(self) -> Array:
        """Σ_i repeats_i s_i s_i'."""
        rows = Block(self.repeats, self.designs, self.repeats)
        return rows.total_hessian(self.slopes[:, None] * (self.slopes * self.repeats))

    def totals(self, codes: Array, which: slice | None = None) -> Array:
        """The total t_g of each cluster, or of some, shaped (cluster, parameter)."""
        places, shape = (codes, np.arange(codes.size + 1)), (codes.max() + 1, codes.size)
        sums = [sparse.csc_array((slope * self.repeats, *places), shape) for slope in self.slopes]
        sums = sums if which is None else [own[which] for own in sums]
        parts = [design.summed_by(own) for design, own in zip(self.designs, sums, strict=False)]
        return np.column_stack(parts + [own.sum(axis=1) for own in sums[len(parts) :]])

    def clustered(self, codes: Array) -> Array:
        """Σ_g t_g t_g'."""
        pieces = list(blocks(codes.max() + 1, 8 * rows_for(sum(d.width for d in self.designs))))
        totals = (self.totals(codes, span if pieces[1:] else None) for span in pieces)
        return np.asarray(sum(part.T @ part for part in totals))


#: The scores of a likelihood in memory. It may be sent to other machines, so it holds no rows.
ScoresOf = Callable[[Likelihood], Scores]


class Clusters(Protocol):
    """Clusterings of the rows in one or more ways, wherever the rows are."""

    #: The number of clusters in each way.
    counts: list[int]
    #: Each row's cluster in each way, if the rows are in memory.
    codes: list[Array]

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        """Σ_g t_g t_g' over the intersections of these ways, and how many those are."""
