"""Rows in memory, and the blocks that they are worked through in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, added, blocks, spans
from lgnb_sm._threads import mapped_if_dear
from lgnb_sm.designs import Design
from lgnb_sm.distributions import Counts, observed
from lgnb_sm.distributions.jets import Jet

Sums = tuple[Array, ...]


def row_arguments(designs: Sequence[Design], offset: Array, params: Array) -> list[Array]:
    """A distribution's arguments, rows last, for one parameter vector or a batch of them."""
    parts = spans(design.width for design in designs)
    linear = [design.times(params[..., part]) for design, part in zip(designs, parts, strict=True)]
    linear[0] += offset
    return linear + [params[..., j, None] for j in range(parts[-1].stop, params.shape[-1])]


@dataclass(frozen=True, eq=False)
class Block:
    """Counts, with a design for each linear predictor. A weight multiplies a row's log-density.

    With ``upper``, a count is known only to lie between ``y`` and that bound.
    """

    y: Array
    designs: tuple[Design, ...]
    offset: Array
    weights: Array | None = None
    upper: Array | None = None

    def counts(self, rows: Array | slice = slice(None)) -> Counts:
        """What is known of some rows' counts."""
        return observed(self.y[rows], None if self.upper is None else self.upper[rows])

    @cached_property
    def chunks(self) -> list[tuple[slice, Counts]]:
        """The counts, in pieces that stay in cache."""
        return [(rows, self.counts(rows)) for rows in blocks(self.y.size, BLOCK)]

    @cached_property
    def blocks(self) -> list[Block]:
        """The rows, in pieces of the size that their designs like."""
        size = max(design.block_rows for design in self.designs)
        found = [self.piece(rows) for rows in blocks(self.y.size, size)]
        if size == BLOCK:  # then what is learned of the counts need be kept only once
            for block, (_, counts) in zip(found, self.chunks, strict=True):
                vars(block)["chunks"] = [(slice(None), counts)]
        return found

    def weighted(self, values: Array) -> Array:
        """Row values, along the last axis, times the weights."""
        return values if self.weights is None else values * self.weights

    def arguments(self, params: Array) -> list[Array]:
        return row_arguments(self.designs, self.offset, params)

    def _each(self, function: Callable[..., Sums], v: Sequence[Array]) -> list[Array]:
        """A function of the counts and the arguments, computed in chunks and joined by row."""
        if len(self.chunks) == 1:
            return list(function(self.chunks[0][1], *v))
        found: list[Array] = []

        def fill(chunk: tuple[slice, Counts]) -> None:
            rows, counts = chunk
            parts = function(counts, *(x if x.shape[-1] == 1 else x[..., rows] for x in v))
            if not rows.start:  # the first is done before any thread starts
                found.extend(np.empty((*x.shape[:-1], self.y.size), x.dtype) for x in parts)
            for whole, part in zip(found, parts, strict=True):
                np.copyto(whole[..., rows], part)

        list(mapped_if_dear(fill, self.chunks))
        return found

    def values(self, function: Callable[..., Array], v: Sequence[Array]) -> Array:
        """A distribution's method on every row, at the arguments ``v``."""
        return self._each(lambda *given: (function(*given),), v)[0]

    def jet(self, function: Callable[..., Jet], v: Sequence[Array]) -> Jet:
        """The same for a method that gives derivatives."""

        def parts(*given: Array) -> Sums:
            jet = function(*given)
            return (jet.value, jet.gradient) + (() if jet.hessian is None else (jet.hessian,))

        value, gradient, *hessian = self._each(parts, v)
        return Jet(value, gradient, hessian[0] if hessian else None)

    def weighted_jet(self, function: Callable[..., Jet], v: Sequence[Array]) -> Sums:
        """Each row's weighted value and derivatives, as far as ``function`` gives them."""
        jet = self.jet(function, v)
        parts = jet.value, jet.gradient, jet.hessian
        return tuple(self.weighted(part) for part in parts if part is not None)

    def total_gradient(self, slopes: Array | Sequence[Array]) -> Array:
        """Sum derivatives in the distribution's arguments into a gradient in the parameters."""
        pieces = [
            design.transposed_times(x) for design, x in zip(self.designs, slopes, strict=False)
        ]
        scalars = [x.sum(axis=-1, keepdims=True) for x in slopes[len(self.designs) :]]
        return np.concatenate(pieces + scalars, axis=-1)

    def total_hessian(self, second: Array) -> Array:
        """The same for second derivatives."""
        parts, m = spans(design.width for design in self.designs), len(self.designs)
        k, theta = parts[-1].stop + len(second) - m, slice(parts[-1].stop, None)
        hessian = np.empty((k, k))
        hessian[theta, theta] = second[m:, m:].sum(axis=-1)
        for i, (design, part) in enumerate(zip(self.designs, parts, strict=True)):
            if len(second) > m:
                hessian[theta, part] = design.transposed_times(second[m:, i])
                hessian[part, theta] = hessian[theta, part].T
            for j in range(i + 1):
                hessian[part, parts[j]] = found = design.cross(second[i, j], self.designs[j])
                hessian[parts[j], part] = found.T
        return hessian

    def piece(self, rows: Array | slice) -> Block:
        weights = None if self.weights is None else self.weights[rows]
        designs = tuple(design.take(rows) for design in self.designs)
        upper = None if self.upper is None else self.upper[rows]
        return Block(self.y[rows], designs, self.offset[rows], weights, upper)


class Totals(NamedTuple):
    """What the fitters need to know of the counts: sums, of which ``nobs``, ``weighted_y`` and
    ``positives`` are weighted, and last the ``largest``."""

    rows: int
    nobs: float
    y: float
    weighted_y: float
    positives: float
    fractional: int
    largest: float

    @classmethod
    def of(cls, y: Array, weights: Array | None = None) -> Totals:
        """Those of some counts."""
        total, fractional = float(y.sum()), int(np.count_nonzero(y != np.rint(y)))
        sums = [y.size, total, np.count_nonzero(y)]
        if weights is not None:
            sums = [weights.sum(), weights @ y, weights @ (y > 0)]
        nobs, weighted, positives = np.array(sums, float).tolist()
        top = float(y.max(initial=0))
        return cls(y.size, nobs, total, weighted, positives, fractional, top)

    def merged(self, other: Totals) -> Totals:
        """Those of both sets of rows."""
        return Totals(*added(self, other))._replace(largest=max(self.largest, other.largest))

    @property
    def mean(self) -> float:
        """The unweighted mean count."""
        return self.y / self.rows
