"""The rows' scores, and the sums of their outer products (docs/methods/covariances.md)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array, blocks, rows_for
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Optimum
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
    #: Which rows of the effects' system are ``singletons``, if any.
    alone: Array | None

    def nested(self) -> list[bool]:
        """For each absorbed factor, whether each of its levels lies in one cluster of some way."""

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        """Σ_g t_g t_g' over the intersections of these ways, and how many those are."""


def row_scores(likelihood: Likelihood, found: Optimum) -> Scores:
    """Without any weights. Absorbed effects follow the parameters, and add their common level."""
    first = partial(likelihood.distribution.derivatives, order=1)
    v = likelihood.arguments_with(found.x, found.effects)
    slopes = likelihood.jet(first, v).gradient
    scores = Scores(likelihood.designs, slopes, likelihood.frequencies)
    if found.modes is None or found.modes.precision is not None:
        return scores
    followed = slopes[0, :, None] * (likelihood.system.designs[0] @ found.modes.slopes)
    return Scores.of(np.column_stack([scores.matrix() + followed, slopes[0]]), scores.repeats)


def repeats_of(likelihood: Likelihood) -> Array:
    """How many copies there are of each row."""
    return np.ones(likelihood.y.size) if likelihood.repeats is None else likelihood.repeats


def within(inner: Array, outer: Array) -> bool:
    """Whether all the rows of each level of ``inner`` share a level of ``outer``."""
    of_level = np.zeros(inner.max(initial=0) + 1, int)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())


def singletons(likelihood: Likelihood) -> Array | None:
    """The rows that an absorbed effect fits exactly, if any: alone in a level, or left so by those.

    They say nothing of the coefficients, so the factor for clusters does not count them.
    """
    if not any(term.effect.absorbed for term in likelihood.terms):
        return None
    factors = [term.codes for term, _ in flat.intercepts(likelihood.system)]
    left, rows = repeats_of(likelihood).astype(float), np.arange(likelihood.y.size)
    while rows.size:
        codes = [own[rows] for own in factors]
        alone = np.logical_or.reduce([(np.bincount(own, left[rows]) == 1)[own] for own in codes])
        if not alone.any():
            break
        left[rows[alone]] = 0
        rows = rows[~alone]
    return None if left.all() else left == 0


class Coded:
    """``Clusters`` by their codes. One that holds only ``singletons`` is not counted.

    In a stratified design there is one way, and ``strata`` holds the stratum of each cluster. Any
    further entries are sampling units that have no row here, whose totals are zero.
    """

    def __init__(
        self, likelihood: Likelihood, codes: Sequence[Array], strata: Array | None = None
    ) -> None:
        self.likelihood = likelihood
        self.codes = list(codes)
        self.strata = strata
        self.alone = singletons(likelihood)
        self.counts = list(map(self._count, codes))

    def nested(self) -> list[bool]:
        """For each absorbed factor, whether its levels lie within the clusters of some way."""
        rows = slice(None) if self.alone is None else ~self.alone
        factors = [term.codes[rows] for term in self.likelihood.terms if term.effect.absorbed]
        return [any(within(own, way[rows]) for way in self.codes) for own in factors]

    def _count(self, codes: Array) -> int:
        counted = codes if self.alone is None else codes[~self.alone]
        return int(np.count_nonzero(np.bincount(counted)))

    @property
    def df(self) -> int:
        """The clusters less the strata, of which there is one unless there are more."""
        if self.strata is None:
            return min(self.counts) - 1
        counted = self.codes[0] if self.alone is None else self.codes[0][~self.alone]
        return self.counts[0] - np.unique(self.strata[counted]).size

    def centred(self, totals: Array) -> Array:
        """√(n_h / (n_h - 1)) (t_g - t̄_h), for the n_h units of stratum h; t_g - t̄ if n_h = 1."""
        assert self.strata is not None
        totals = np.pad(totals, [(0, self.strata.size - len(totals)), (0, 0)])
        sizes = np.bincount(self.strata)[self.strata, None]
        sums = np.column_stack([np.bincount(self.strata, own) for own in totals.T])
        means = np.where(sizes > 1, sums[self.strata] / sizes, totals.mean(axis=0))
        return (totals - means) * np.sqrt(sizes / np.maximum(sizes - 1, 1))

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        """Σ_g t_g t_g' for the totals t_g in the intersection of some ways, and their number."""
        codes, scores = self.codes[ways[0]], scores_of(self.likelihood)
        for way in ways[1:]:
            pairs = codes.astype(np.int64) * (self.codes[way].max() + 1) + self.codes[way]
            codes = np.unique(pairs, return_inverse=True)[1]
        if self.strata is None:
            return scores.clustered(codes), self._count(codes)
        totals = self.centred(scores.totals(codes))
        return totals.T @ totals, self._count(codes)


def cluster_terms(clusters: Clusters, scores_of: ScoresOf, correct: bool) -> list[Array]:
    """The terms of M by inclusion and exclusion (Cameron, Gelbach and Miller, 2011).

    Those of the single ways are first. ``correct`` multiplies each by its G / (G - 1).
    """
    ways, terms = range(len(clusters.counts)), []
    for some in (some for way in ways for some in combinations(ways, way + 1)):
        squares, count = clusters.squares(scores_of, some)
        terms.append((-1) ** (len(some) - 1) * (count / (count - 1) if correct else 1) * squares)
    return terms
