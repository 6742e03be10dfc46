"""Moments and exact quantiles of a vector that is spread over partitions, from sums alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.inputs.partitions.parts import Parts

_SIGN, _BITS = np.uint64(1 << 63), 16


class ColumnMoments(NamedTuple):
    """``squares`` is the sum of squares about the mean."""

    size: int
    mean: float
    squares: float
    low: float
    high: float

    @classmethod
    def of(cls, x: Array) -> ColumnMoments | None:
        if not x.size:
            return None
        return cls(x.size, x.mean(), ((x - x.mean()) ** 2).sum(), x.min(), x.max())

    def merged(self, other: ColumnMoments) -> ColumnMoments:
        """Those of both vectors: squares = S_a + S_b + (mean_b - mean_a)² n_a n_b / n."""
        size, gap = self.size + other.size, other.mean - self.mean
        return ColumnMoments(
            size,
            self.mean + gap * (other.size / size),
            self.squares + other.squares + gap * gap * (self.size * other.size / size),
            min(self.low, other.low),
            max(self.high, other.high),
        )


def _digits(prefixes: list[int], shift: int, x: Array) -> tuple[Array]:
    """Histograms of the next bits, among the values whose leading bits are each prefix."""
    bits = np.ascontiguousarray(x, float).view(np.uint64)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> np.uint64(shift)  # in the values' order
    leading, following = keys >> np.uint64(_BITS), (keys % np.uint64(2**_BITS)).astype(np.intp)
    return (np.array([np.bincount(following[leading == p], None, 2**_BITS) for p in prefixes]),)


class PartitionedVector:
    """The values that a function gives for each partition, none of them missing."""

    def __init__(
        self, parts: Parts[pd.DataFrame], values: Callable[[pd.DataFrame], Array | None]
    ) -> None:
        self.values = parts.map(values)

    @cached_property
    def moments(self) -> ColumnMoments:
        return self.values.total(ColumnMoments.of, ColumnMoments.merged) or ColumnMoments(
            0, *[np.nan] * 4
        )

    def variance(self, ddof: float) -> float:
        return self.moments.squares / np.float64(self.moments.size - ddof)

    def _ranked(self, ranks: list[int]) -> Array:
        """Order statistics. Each pass settles sixteen more of their bits."""
        found = [0] * len(ranks)
        for shift in range(64 - _BITS, -1, -_BITS):
            prefixes = sorted(set(found))
            (counts,) = self.values.total(partial(_digits, prefixes, shift))
            for j, prefix in enumerate(found):
                below = np.append(0, counts[prefixes.index(prefix)].cumsum())
                digit = int(np.searchsorted(below, ranks[j], "right")) - 1
                found[j], ranks[j] = (prefix << _BITS) + digit, ranks[j] - int(below[digit])
        keys = np.array(found, np.uint64)
        return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)

    def quantiles(self, levels: float | Array) -> float | Array:
        """As ``np.quantile`` gives them."""
        if not (np.size(levels) and self.moments.size):
            return np.full(np.shape(levels), np.nan)[()]
        if not 0 <= np.min(levels) <= np.max(levels) <= 1:
            raise ValueError(f"Quantiles must be between 0 and 1, not {levels!r}.")
        place = np.ravel(levels) * (self.moments.size - 1)
        ranks = np.concatenate([np.floor(place), np.ceil(place)]).astype(int).tolist()
        low, high = self._ranked(ranks).reshape(2, -1)
        found = [np.quantile([a, b], t) for a, b, t in zip(low, high, place % 1, strict=True)]
        return np.reshape(found, np.shape(levels))[()]
