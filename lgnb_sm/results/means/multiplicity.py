"""Adjustments for many comparisons (docs/methods/quantities.md).

Each is given by the tail P(max |T_j| > t) of a family under its null. That gives both the p-values
and the level at which each interval must be drawn for all to hold at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests

from lgnb_sm._numeric import Array, blocks, quiet, rows_for
from lgnb_sm.results.uncertainty import Estimate, reference

#: What a table's note calls each.
ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "max-t": "the largest t statistic",
    "holm": "Holm's method, and intervals by Bonferroni's",
    "bonferroni": "Bonferroni's method",
}
_DIRECTIONS, _BINS = 2**15, 1024


@quiet
def studentized_range_tail(t: float, k: int, df: float) -> float:
    """P(R / s > t √2), for the range R of k standard normals and s² ~ χ²(df) / df.

    P(R > q) = k ∫ φ(z) Φ(z)^(k-1) [1 - (1 - Φ(z - q) / Φ(z))^(k-1)] dz. SciPy takes it from one,
    which loses small p-values, and needs a second for every twenty at finite df.
    """
    s, weights = np.ones(1), np.ones(1)
    if np.isfinite(df):
        scores = np.linspace(-12, 6, 73)
        s = np.sqrt(stats.chi2.ppf(special.ndtr(scores), df) / df)
        weights = special.softmax(-scores * scores / 2)
    q = np.sqrt(2) * t * s[:, None]
    z = np.minimum(q / 2, 30) + np.linspace(-9, 9, 181)
    below = special.ndtr(z)
    apart = -np.expm1((k - 1) * np.log1p(-np.minimum(special.ndtr(z - q) / below, 1)))
    return float(weights @ np.trapezoid(k * stats.norm.pdf(z) * below ** (k - 1) * apart, z))


def largest_t_tail(root: Array, df: float) -> Callable[[float], float]:
    """P(max |T_j| > t), for statistics whose correlation is that of ``root``, (any, m).

    With A'A the correlation, of rank r, T = R A'u, for u uniform on the sphere and R²/r ~ F(r, df).
    The radius is integrated exactly, and u over a fixed Sobol sequence (Genz and Bretz, 2009).
    """
    _, sizes, axes = np.linalg.svd(root / np.linalg.norm(root, axis=0), full_matrices=False)
    factor = (sizes[:, None] * axes)[sizes > 1e-7 * sizes[0]]
    rank, longest = len(factor), []
    sobol = stats.qmc.Sobol(rank, seed=0)
    for span in blocks(_DIRECTIONS, 2 ** int(np.log2(rows_for(factor.shape[1])))):
        u = special.ndtri(np.maximum(sobol.random(span.stop - span.start), 1e-12))
        longest.append(np.abs(u @ factor).max(axis=1) / np.linalg.norm(u, axis=1))
    binned = np.sort(np.concatenate(longest)).reshape(_BINS, -1).mean(axis=1)
    squared_radius = stats.f(rank, df, scale=rank) if np.isfinite(df) else stats.chi2(rank)
    return lambda t: float(squared_radius.sf((t / binned) ** 2).mean())


class Family:
    """Comparisons that are adjusted together. ``means`` counts what they compare, for Tukey."""

    def __init__(self, found: Estimate, adjust: str | None, means: int) -> None:
        self.found, self.means = found, means
        self.tested = np.isfinite(found.value) & (found.se > 0)
        self.size = int(self.tested.sum())
        self.adjust = adjust if self.size > 1 else None

    @cached_property
    def _tail(self) -> Callable[[float], float]:
        """P(max |T| > t) over the family: the studentized range, or the multivariate t."""
        if self.adjust == "tukey":
            return lambda t: studentized_range_tail(t, self.means, self.found.df)
        return largest_t_tail(self.found.root[:, self.tested], self.found.df)

    def _familywise(self, p: float) -> float:
        """The chance that some comparison's own p-value is below p. It lies in [p, size p]."""
        if not 0 < p < 1:
            return p
        tail = self._tail(reference(self.found.df).isf(p / 2))
        return float(np.clip(tail, p, min(self.size * p, 1)))

    @cached_property
    def pvalues(self) -> Array:
        """Adjusted, and NaN for what is not estimable."""
        found, own = self.found.pvalues.copy(), self.found.pvalues[self.tested]
        if self.adjust in ("holm", "bonferroni"):
            found[self.tested] = multipletests(own, method=self.adjust)[1]
        elif self.adjust:
            found[self.tested] = list(map(self._familywise, own))
        return found

    def limits(self, alpha: float) -> Array:
        """Intervals, (m, 2), that all hold with probability 1 - alpha."""
        least = alpha / self.size if self.adjust else alpha
        if self.adjust in ("tukey", "max-t") and self._familywise(least) < alpha:
            least = optimize.brentq(lambda p: self._familywise(p) - alpha, least, alpha, xtol=1e-14)
        return self.found.limits(least)
