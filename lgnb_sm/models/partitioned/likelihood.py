"""A likelihood that is the sum of one in memory for each partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import Distribution
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.rows import Block, RowSource, Sums
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.partitions.source import Source
from lgnb_sm.inputs.sample import total_offset
from lgnb_sm.inputs.selection import WEIGHTS
from lgnb_sm.models.partitioned.remote import Column, Remote, View


class Local(NamedTuple):
    """What a worker needs to make a piece's likelihood.

    ``scale`` multiplies the outcome, and ``share`` the sampling weights.
    """

    distribution: Distribution
    views: tuple[View, ...]
    scale: float
    share: float

    def y(self, piece: Piece) -> Array:
        return piece.y if self.scale == 1 else piece.y * self.scale

    def offset(self, piece: Piece) -> Array:
        return total_offset(piece.vectors, piece.y.size) + np.log(self.scale)

    def cases(self, piece: Piece) -> Array:
        """As ``Specification.case_weights``."""
        own = piece.vectors.get("freq_weights", 1) * piece.vectors.get("weights", 1)
        return np.full(piece.y.size, self.share) * own

    def weights(self, piece: Piece) -> Array:
        return self.cases(piece) * piece.vectors.get("var_weights", 1)

    def likelihood(self, piece: Piece) -> Likelihood:
        designs = tuple(view(piece) for view in self.views)
        weights = self.weights(piece) if set(WEIGHTS) & set(piece.vectors) else None
        return Likelihood(
            self.y(piece), designs, self.offset(piece), weights, distribution=self.distribution
        )


@dataclass(frozen=True, eq=False)
class Partitioned(Likelihood):
    """Its vectors are ``Column``s and its designs ``Remote``. ``maxima`` is shared by relatives."""

    source: Source = field(kw_only=True)
    local: Local = field(kw_only=True)
    maxima: dict[Any, Optimum] = field(kw_only=True)

    @classmethod
    def of(cls, source: Source, local: Local) -> Partitioned:
        sums, largest = source.measure.sums, source.measure.largest
        y: Any = Column(source, local.y, sum=sums.y * local.scale, max=largest * local.scale)
        offset: Any = Column(source, local.offset)
        weighted = set(WEIGHTS) & set(source.reader.roles)
        weights: Any = Column(source, local.weights) if weighted else None
        designs = tuple(Remote(source, view) for view in local.views)
        more = {"distribution": local.distribution, "source": source, "local": local, "maxima": {}}
        return cls(y, designs, offset, weights, **more)  # type: ignore[arg-type]

    def viewing(self, distribution: Distribution, views: tuple[View, ...]) -> Partitioned:
        designs = tuple(Remote(self.source, view) for view in views)
        local = self.local._replace(distribution=distribution, views=views)
        other = replace(self, distribution=distribution, designs=designs, local=local)
        vars(other)["rounding_error"] = self.rounding_error
        return other

    def under(self, distribution: Distribution) -> Partitioned:
        return self.viewing(distribution, self.local.views[: distribution.k_linear])

    def over_parts(self, function: Callable[[Likelihood], Sums]) -> Sums:
        local = self.local
        return self.source.total(lambda piece: function(local.likelihood(piece)))

    def folded(self, function: Callable[[Likelihood], Any], combine: Callable[..., Any]) -> Any:
        """``over_parts``, for what is not simply added."""
        local = self.local
        return self.source.pieces.total(lambda piece: function(local.likelihood(piece)), combine)

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        return self.over_parts(lambda part: part.rows.total(function))

    @cached_property
    def rows(self) -> RowSource:
        return self

    @property
    def frequencies(self) -> Any:
        return Column(self.source, self.local.weights)
