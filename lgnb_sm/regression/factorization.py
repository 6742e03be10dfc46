"""A factorized table: its estimates and labels, and the statistics of its fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, Sparse, quiet
from lgnb_sm.distributions import NB2, Counts
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA
from lgnb_sm.inference.factorization.model import Axes
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.inference.factorization.uncertainty import Uncertainty
from lgnb_sm.regression.estimates import GOODNESS

#: Each family's label, and whether its columns have an ``alpha``. The normal scores are the
#: lognormal part, so a family with that part is the same model as the one without.
FAMILIES = {
    "lgnb": ("LGNB", True),
    "nb2": ("NB2", True),
    "lognormal_poisson": ("Lognormal-Poisson", False),
    "poisson": ("Poisson", False),
}
STATISTICS = ("nobs", "llf", *GOODNESS, "n_heldout", "heldout_llf")


@dataclass(frozen=True, eq=False)
class Factorization:
    """``tau`` holds the precisions of the row effects, column effects and loadings."""

    family: str
    method: str
    axes: Axes
    uncertainty: Uncertainty
    tau: Array
    table: SparseCounts | None
    held_out: Sparse
    index: pd.Index
    columns: pd.Index
    labelled: bool
    converged: bool
    seed: int
    details: dict[str, float]
    notes: list[str]

    @cached_property
    def alpha(self) -> Array:
        return self.uncertainty.alpha_quantiles(np.array([0.5]))[0]

    def data(self) -> SparseCounts:
        if self.table is None:
            raise ValueError("This needs the counts, which remove_data discarded.")
        return self.table

    @quiet
    def statistics(self) -> dict[str, float]:
        """Of the cells that were fitted, at the estimates; and of the masked ones."""
        table, alpha, sums = self.data(), np.maximum(self.alpha, TINY_ALPHA), np.zeros(6)
        for rows in table.blocks:
            (y, seen), eta = table.block(rows), self.axes.log_means(rows)
            mean = np.exp(eta := eta * seen)
            log, gap = np.log1p(alpha * mean), y - mean
            kernel = y * eta - (y + 1 / alpha) * log
            pearson = gap * gap / NB2().variance_at(mean, alpha)
            terms = kernel, pearson, np.abs(gap), gap * gap, np.exp(-log / alpha), y == 0
            sums += [np.vdot(seen, term) for term in terms]
        (column, values, times), nobs = table.tally, table.observed
        llf = sums[0] + table.tally.rising(alpha, np.arange(alpha.size))[0].sum()
        llf -= table.log_factorials
        best = (
            times @ NB2().logpmf(Counts(values), np.log(values), alpha[column])
            if nobs > sums[5]
            else 0
        )
        held = self.held_out.tocoo()
        heldout = self.uncertainty.log_predictive(held.row, held.col, held.data).sum()
        mad, mspe = sums[2:4] / nobs
        found = llf, 2 * (best - llf), sums[1], mad, mspe
        tail = (
            int(sums[5]),
            float(sums[4]),
            held.data.size,
            float(heldout) if held.data.size else np.nan,
        )
        return dict(zip(STATISTICS, (nobs, *map(float, found), *tail), strict=True))
