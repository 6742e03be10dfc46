"""A likelihood that is the sum of one in memory for each partition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, added, rows_for
from lgnb_sm.designs import Dense, Design, Factored
from lgnb_sm.distributions import Distribution
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Absorbed
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.rows import Sums, Totals
from lgnb_sm.inputs.labels import row_of_each
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.partitions.source import Source
from lgnb_sm.inputs.sample import total_offset
from lgnb_sm.inputs.selection import WEIGHTS
from lgnb_sm.models.partitioned import nested

_T = TypeVar("_T")
_GATHERED = 50_000  # rows, up to which a pass is all overhead


def _transformed(design: Design, transform: Array) -> Design:
    """The design times a matrix."""
    if not isinstance(design, Factored):
        return Dense((transform.T @ design.columns().T).T)
    # Orthogonal dense columns keep the cross-products accurate, as the coding acts after them.
    basis, triangle = np.linalg.qr(design.dense.matrix)
    coding, first = sparse.csr_array(design.coding) @ transform, design.dense.width
    coding = np.vstack([triangle @ coding[:first], coding[first:]])
    return replace(design, dense=Dense(basis), coding=coding)


def terms_of(sizes: Sequence[int], codes: Sequence[Array]) -> tuple[Term, ...]:
    """Those of absorbed factors of these sizes, of which there may be none."""
    return tuple(Term(Absorbed(size), 0, own) for size, own in zip(sizes, codes, strict=False))


def distinct_cells(codes: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's combination of levels, and the levels of each, shaped (cell, factor)."""
    cell = np.zeros(codes[0].size, np.int64)
    for own in codes:
        cell = pd.factorize(cell * (own.max() + 1) + own)[0]
    row = row_of_each(cell)
    return cell, np.column_stack([own[row] for own in codes])


class Cells(NamedTuple):
    """The combinations of absorbed levels that the rows have. Only these come to the client.

    ``table`` has a row for each. ``place`` finds there the cells of one partition after another.
    """

    table: Likelihood
    place: Array


def _summed_by(codes: Array, values: Array) -> Array:
    """Sums along the last axis, within the groups of ``codes``."""
    return np.apply_along_axis(partial(np.bincount, codes), -1, values)


def _within_cells(function: Callable[[Likelihood], Sums], part: Likelihood) -> tuple[Any, ...]:
    values, *sums = function(part)
    return [_summed_by(distinct_cells([term.codes for term in part.terms])[0], values)], *sums


class Recipe(NamedTuple):
    """What a worker needs to make a piece's likelihood.

    Each design is multiplied by its transform; None stands for an intercept alone. ``scale``
    multiplies the outcome, and ``share`` the sampling weights. With absorbed factors of some
    ``sizes``, the design first loses what they explain.
    """

    distribution: Distribution
    transforms: tuple[Array | None, ...]
    scale: float
    share: float
    sizes: tuple[int, ...] = ()
    explained: Array | None = None

    def cases(self, piece: Piece) -> Array:
        """As ``Specification.case_weights``."""
        own = piece.vectors.get("freq_weights", 1) * piece.vectors.get("weights", 1)
        return np.full(piece.y.size, self.share) * own

    def __call__(self, piece: Piece) -> Likelihood:
        """The likelihood of a piece's rows."""
        vectors, size = piece.vectors, piece.y.size
        if self.explained is not None:
            piece = piece._replace(designs=[Dense(piece.residual(self.sizes, self.explained))])
        designs = tuple(
            Dense.ones(size) if transform is None else _transformed(design, transform)
            for design, transform in zip(piece.designs, self.transforms, strict=False)
        )
        weighted = set(WEIGHTS) & set(vectors)
        return Likelihood(
            piece.y * self.scale,
            designs,
            total_offset(vectors, size) + np.log(self.scale),
            self.cases(piece) * vectors.get("var_weights", 1) if weighted else None,
            distribution=self.distribution,
            terms=terms_of(self.sizes, piece.codes),
            repeats=vectors.get("freq_weights"),
        )


def stacked(a: list[Array], b: list[Array]) -> list[Array]:
    """Two lists of arrays, end to end."""
    return list(map(np.concatenate, zip(a, b, strict=True)))


def _drawn(
    recipe: Recipe, rates: tuple[float, float], piece: Piece, seed: int
) -> list[Array] | None:
    """Some weighted rows. Positive counts and rare levels get more than their share."""
    part, rng = recipe(piece), np.random.default_rng(seed)
    probes = [design.times(rng.standard_normal((4, design.width))) for design in part.designs]
    leverage = sum((probe**2).mean(axis=0) for probe in probes) / part.k_coef
    chance = np.minimum(rates[0] * (1 + leverage) + rates[1] * (part.y > 0), 1)
    if not (rows := np.flatnonzero(rng.random(chance.size) < chance)).size:
        return None
    some = part.take(rows)
    weights = some.frequencies * min(3 * rates[0], 1) / chance[rows]
    return [some.y, some.offset, weights, *(design.columns() for design in some.designs)]


def _likelihood_of(distribution: Distribution, arrays: list[Array]) -> Likelihood:
    """That of the rows that ``_drawn`` gave."""
    y, offset, weights, *matrices = arrays
    designs = tuple(Dense(np.asfortranarray(matrix)) for matrix in matrices)
    own = None if (weights == 1).all() else weights
    return Likelihood(y, designs, offset, own, distribution=distribution)


def unweighted_totals(source: Source) -> Totals:
    """From the sums that were gathered as the rows were read."""
    sums, top = source.measure.sums, source.measure.largest
    return Totals(sums.rows, sums.rows, sums.y, sums.y, sums.positives, sums.fractional, top)


@dataclass(frozen=True, eq=False)
class Partitioned(SummedLikelihood):
    """See ``SummedLikelihood`` for its methods. Only sums and ``cells`` come to the client."""

    source: Source
    recipe: Recipe
    cells: Cells | None = None

    @property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return self.cells.table.terms if self.cells else ()

    @property
    def system(self) -> EffectSystem:
        assert self.cells is not None
        return self.cells.table.system

    def by_cell(self, function: Callable[[Likelihood], Sums]) -> Sums:
        assert self.cells is not None
        pieces, *sums = self.fold(partial(_within_cells, function))
        return _summed_by(self.cells.place, np.concatenate(pieces, axis=-1)), *sums

    @property
    def without_effects(self) -> Partitioned:
        return (
            Partitioned(self.source, self.recipe._replace(sizes=(), explained=None))
            if self.cells
            else self
        )

    @property
    def distribution(self) -> Distribution:  # type: ignore[override]
        return self.recipe.distribution

    @property
    def widths(self) -> list[int]:
        return [1 if own is None else len(own) for own in self.recipe.transforms]

    @cached_property
    def totals(self) -> Totals:
        """Only weights or a scaled outcome cost a pass."""
        plain = self.recipe.scale == 1 and set(WEIGHTS).isdisjoint(self.source.reader.roles)
        return unweighted_totals(self.source) if plain else super().totals

    @property
    def _room(self) -> int:
        """How many rows one worker may gather."""
        return min(_GATHERED, max(8 * rows_for(self.k_coef), 4 * self.k_coef))

    @property
    def fits_in_one_place(self) -> bool:
        return self.source.measure.sums.rows <= self._room

    def fold(self, function: Callable[[Likelihood], _T], combine: Callable[..., _T] = added) -> _T:
        recipe = self.recipe
        return self.source.total(lambda piece: function(recipe(piece)), combine)

    def on_rows(self, function: Callable[[Likelihood], _T], most: int | None = None) -> _T:
        sums, pieces = self.source.measure.sums, self.source.pieces
        size = min(most or sums.rows, self._room) / 3
        rates = (size / sums.rows, size / sums.positives) if most else (1.0, 1.0)
        drawn = pieces.map(partial(_drawn, self.recipe, rates), range(len(pieces.tasks)))
        sample = drawn.folded(stacked).map(partial(_likelihood_of, self.distribution))
        return sample.map(function).fetch()

    def _changed(
        self, distribution: Distribution, transforms: tuple[Array | None, ...]
    ) -> Partitioned:
        """The same rows, whose totals need no further pass."""
        recipe = self.recipe._replace(distribution=distribution, transforms=transforms)
        other = Partitioned(self.source, recipe, self.cells)
        vars(other)["totals"] = self.totals
        return other

    def under(self, distribution: Distribution) -> Partitioned:
        return self._changed(distribution, self.recipe.transforms[: distribution.k_linear])

    def with_intercepts(self) -> Partitioned:
        return self.without_effects._changed(self.distribution, (None,) * len(self.widths))

    def row_difference(self, other: SummedLikelihood) -> str | None:
        if not isinstance(other, Partitioned):
            raise unavailable("A comparison with a fit in memory", nested.ONE_FRAME)
        factors = [[own.name for own in side.source.reader.absorbed] for side in (self, other)]
        if factors[0] != factors[1]:
            raise unavailable("A comparison of fits that absorb different factors")
        first, second = self.source.measure.sums, other.source.measure.sums
        if first.rows != second.rows:
            return f"one has {first.rows} rows and the other {second.rows}"
        same = not (first.digest - second.digest) % 2**64
        return None if same else "their responses or weights differ"

    def spans_with(self, other: SummedLikelihood) -> tuple[Likelihood, Likelihood]:
        assert isinstance(other, Partitioned)
        own, theirs, offset = nested.sketched(self.source, other.source)

        def on(likelihood: Partitioned, matrices: list[Array], offset: Array) -> Likelihood:
            pairs = zip(matrices, likelihood.recipe.transforms, strict=False)
            designs = tuple(Dense(matrix @ transform) for matrix, transform in pairs)
            return Likelihood(0 * offset, designs, offset, distribution=likelihood.distribution)

        return on(self, own, 0 * offset), on(other, theirs, offset)
