"""The distribution of new counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, Seed
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.prediction.predictive import Predictive


class CountDistribution:
    """The distribution of each row's count, with the methods of a frozen SciPy distribution.

    For a posterior fit it is the posterior predictive distribution.
    """

    def __init__(self, moments: Predictive, mixture: Predictive, rows: Rows) -> None:
        self._moments, self._mixture, self._rows = moments, mixture, rows

    def _apply(
        self, method: Callable[[Rows, Array], Array], x: Any, inside: Array, outside: Any
    ) -> Array:
        """Broadcast ``x`` against the rows, and use ``outside`` where it is out of range."""
        x, row, inside = np.broadcast_arrays(
            x, self._rows.filled(np.arange(len(self._rows))), inside
        )
        values = np.where(np.isnan(row) | np.isnan(x), np.nan, outside)
        chosen = inside & ~np.isnan(row)
        values[chosen] = method(self._rows.take(row[chosen].astype(int)), x[chosen])
        return values

    def pmf(self, k: ArrayLike) -> Array:
        """P(Y = k)."""
        k = np.asarray(k, float)
        return self._apply(self._mixture.pmf, k, np.isfinite(k) & (k >= 0) & (k == np.floor(k)), 0)

    @quiet
    def logpmf(self, k: ArrayLike) -> Array:
        """log P(Y = k), or -inf where the probability underflows."""
        return np.log(self.pmf(k))

    def sf(self, k: ArrayLike) -> Array:
        """P(Y > k)."""
        k = np.floor(np.asarray(k, float))
        return self._apply(self._mixture.sf, k, np.isfinite(k) & (k >= 0), 1.0 * (k < 0))

    def cdf(self, k: ArrayLike) -> Array:
        """P(Y ≤ k), as 1 - sf(k), and so with an absolute error and not a relative one."""
        return 1 - self.sf(k)

    def ppf(self, q: ArrayLike) -> Array:
        """The least k with P(Y ≤ k) ≥ q."""
        q = np.asarray(q, float)
        edge = np.select([q == 0, q == 1], [-1, np.inf], np.nan)
        return self._apply(self._mixture.quantile, q, (q > 0) & (q < 1), edge)

    def isf(self, q: ArrayLike) -> Array:
        """``ppf(1 - q)``."""
        return self.ppf(1 - np.asarray(q, float))

    def median(self) -> Array:
        """``ppf(0.5)``."""
        return self.ppf(0.5)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """The equal-tailed limits, which hold at least this probability."""
        return self.ppf(0.5 - confidence / 2), self.ppf(0.5 + confidence / 2)

    def mean(self) -> Array:
        """E Y."""
        return self._rows.filled(self._moments.mean(self._rows))

    def var(self) -> Array:
        """Var Y, which for a posterior includes the variance of the mean over the draws."""
        return self._rows.filled(self._moments.variance(self._rows))

    def std(self) -> Array:
        """√Var Y."""
        return np.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random counts; as in SciPy, the last axis of ``size`` runs over the rows."""
        count = self._rows.filled(self._rows.offset).size
        shape = (count,) if size is None else tuple(np.atleast_1d(size))
        if count > 1 and shape[-1] != count:
            raise ValueError(f"size must end in the number of rows, as in ({shape[0]}, {count}).")
        rng = np.random.default_rng(random_state)
        drawn = self._moments.simulate(rng, self._rows, int(np.prod(shape)) // count)
        return self._rows.filled(drawn.T).T.reshape(shape)
