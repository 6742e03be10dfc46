"""Simulated data sets in which a frequency weight stays a weight."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm.distributions import Counts
from lgnb_sm.distributions.base import first_count
from lgnb_sm.inference.likelihood import Likelihood

MOST_CELLS = 20_000_000
_FIRST_WIDTH = 16


class Tallies:
    """Draws how often each row takes each count, as a multinomial over the values.

    A row's table of probabilities ends where a draw beyond it is rare, and such a draw is made
    by inversion. A row whose weight is below its table's length is drawn count by count.
    """

    def __init__(self, likelihood: Likelihood, v: list[Array]) -> None:
        self._d, self._v = likelihood.distribution, v
        self._weights = weights = np.rint(likelihood.frequencies).astype(np.int64)
        rows, width, cells = np.arange(weights.size), _FIRST_WIDTH, 0
        direct, tabled = [], []
        while rows.size:
            if cells + np.minimum(weights[rows], width).sum() > MOST_CELLS + weights.size:
                raise ValueError(
                    f"A data set simulated with these freq_weights could hold over {MOST_CELLS:,} "
                    "distinct pairs of a row and a count. Use the test without bootstrap=, or "
                    "compare the fits by AIC."
                )
            light = weights[rows] <= width
            direct.append(rows[light])
            rows = rows[~light]
            if rows.size:
                tail = self._d.sf(np.full(rows.size, width - 1.0), *self._at(rows))
                ends = tail * weights[rows] < 0.01 / weights.size
                tabled += [(rows[ends], width, tail[ends])] * bool(ends.any())
                cells, rows = cells + width * ends.sum(), rows[~ends]
            cells, width = cells + weights[direct[-1]].sum(), 2 * width
        self._direct = np.concatenate(direct)
        self._tables = [(group[0], self._table(*group)) for group in tabled]

    def _at(self, rows: Array) -> list[Array]:
        linear = self._d.k_linear
        return [values[rows] for values in self._v[:linear]] + self._v[linear:]

    def _table(self, rows: Array, width: int, tail: Array) -> Array:
        """The probability of a count of ``width`` or more, then that of each count below."""
        pieces = []
        for span in blocks(rows.size * width, BLOCK):
            row, count = np.divmod(np.arange(span.start, span.stop), width)
            pieces.append(np.exp(self._d.logpmf(Counts(count), *self._at(rows[row]))))
        table = np.column_stack([tail, np.concatenate(pieces).reshape(-1, width)])
        return table / table.sum(axis=1, keepdims=True)

    def _beyond(self, rng: np.random.Generator, rows: Array, width: int, tail: Array) -> Array:
        """Counts of at least ``width``, by inverting the tail at a uniform share of ``tail``."""
        level, v = tail * (1 - rng.random(rows.size)), self._at(rows)
        found = first_count(lambda y: self._d.sf(y, *v) <= level, np.full(rows.size, 1.0 * width))
        return np.maximum(found, width)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Rows, a count for each, and how many times the pair occurs."""
        rows = np.repeat(self._direct, self._weights[self._direct])
        y = self._d.rvs(rng, *self._at(rows)) if rows.size else np.empty(0)
        pairs, times = np.unique(np.array([rows, y], float), axis=1, return_counts=True)
        found: list[tuple[Array, ...]] = [(pairs[0].astype(np.intp), pairs[1], times)]
        for rows, table in self._tables:
            tally = rng.multinomial(self._weights[rows], table)
            row, count = np.nonzero(tally[:, 1:])
            found.append((rows[row], count, tally[row, count + 1]))
            if (far := np.repeat(np.arange(rows.size), tally[:, 0])).size:
                y = self._beyond(rng, rows[far], table.shape[1] - 1, table[far, 0])
                found.append((rows[far], y, np.ones(far.size)))
        rows, y, times = map(np.concatenate, zip(*found, strict=True))
        return rows, y.astype(float), times.astype(float)
