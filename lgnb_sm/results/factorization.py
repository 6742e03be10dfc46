"""The results of ``factorize``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _threads
from lgnb_sm._numeric import Array, quiet, tails
from lgnb_sm._typing import File, MatrixLike, Seed
from lgnb_sm._warnings import warn
from lgnb_sm.distributions import NB2, Counts
from lgnb_sm.inference.factorization import variational
from lgnb_sm.inference.factorization.model import as_product, log_means, normal_priors
from lgnb_sm.inference.factorization.table import row_blocks
from lgnb_sm.inference.factorization.uncertainty import NormalFactors
from lgnb_sm.inputs import count_table, options
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.regression.factorization import STATISTICS, Factorization
from lgnb_sm.results.plots import factorization as plots
from lgnb_sm.results.plots.canvas import AxesLike, Figure
from lgnb_sm.results.stored import Stored
from lgnb_sm.results.tables.factorization import summary
from lgnb_sm.results.tables.rendering import Summary
from lgnb_sm.storage import factorization as storage
from lgnb_sm.storage import files


class FactorizationResults(Stored):
    """A factorized table. What has a value for each row or column is pandas if the counts were.

    The log-means are ``row_effects[:, None] + column_effects + scores @ loadings.T``.

    Attributes
    ----------
    diagnostics : dict
        ``iterations`` and ``lower_bound``; or ``chains``, ``draws``, and the worst ``rhat``
        and ``ess`` among the identified quantities.
    nobs, llf, deviance, pearson_chi2, mad, mspe, observed_zeros, expected_zeros : float
        Of the cells that were fitted, given the estimated effects and factors.
    n_heldout, heldout_llf : float
        The number of masked cells that hold a count, and the sum of their log-probabilities,
        each averaged over the posterior. It is NaN if there are none.
    """

    _kept = STATISTICS

    def __init__(self, fit: Factorization) -> None:
        self._fit = fit
        self._ended(fit)
        self.family = fit.family
        self.seed = fit.seed
        self.rank = fit.axes.scores.shape[1]
        self.shape = len(fit.index), len(fit.columns)
        self.diagnostics = dict(fit.details)

    @cached_property
    def _found(self) -> dict[str, float]:
        return self._fit.statistics()

    def __getattr__(self, name: str) -> float:
        if name not in STATISTICS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._found[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *STATISTICS]

    def __repr__(self) -> str:
        shape = "{} rows by {} columns".format(*self.shape)
        return f"<FactorizationResults: {self.family}, rank {self.rank}, {shape}>"

    def _labelled(self, values: Array, index: pd.Index, names: Any) -> Any:
        if not self._fit.labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, index, name=names)
        return pd.DataFrame(values, index, names, copy=False)

    def _factors(self, values: Array, index: pd.Index) -> Any:
        return self._labelled(values.copy(), index, [f"factor{k + 1}" for k in range(self.rank)])

    @property
    def scores(self) -> Any:
        """Rows by factors. They average zero, have variance one and are uncorrelated."""
        return self._factors(self._fit.axes.scores, self._fit.index)

    @property
    def loadings(self) -> Any:
        """Columns by factors: centred, orthogonal, falling in size, each one's largest positive."""
        return self._factors(self._fit.axes.loadings, self._fit.columns)

    @property
    def row_effects(self) -> Any:
        """Each row's average log-mean, less the table's."""
        return self._labelled(self._fit.axes.row_effects.copy(), self._fit.index, "row_effect")

    @property
    def column_effects(self) -> Any:
        """Each column's average log-mean."""
        effects = self._fit.axes.column_effects.copy()
        return self._labelled(effects, self._fit.columns, "column_effect")

    @property
    def alpha(self) -> Any:
        """Each column's posterior median of ``1 / r``."""
        return self._labelled(self._fit.alpha.copy(), self._fit.columns, "alpha")

    @property
    def fittedvalues(self) -> Any:
        """The expected count of every cell."""
        return self.predict()

    def dispersion(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each column's ``alpha``, with its interval at the level ``1 - alpha``."""
        lower, upper = self._fit.uncertainty.alpha_quantiles(tails(alpha))
        found = {"alpha": self._fit.alpha, "lower": lower, "upper": upper}
        return pd.DataFrame(found, self._fit.columns)

    def _rows(self, rows: Any) -> Array:
        """The positions of the rows that were asked for."""
        every = np.arange(self.shape[0])
        try:
            return every if rows is None else np.ravel(every[rows])
        except IndexError as error:
            raise ValueError(
                f"rows must be positions among the {every.size} rows, a slice or one flag for "
                "each. For the counts of new rows, call apply(counts).predict()."
            ) from error

    @quiet
    def predict(self, which: str = "mean", *, rows: Any = None) -> Any:
        """A dense table of the means, masked cells too, at the estimates.

        Parameters
        ----------
        which : {"mean", "linear", "var", "prob_zero"}
            ``"linear"`` is the log-mean.
        rows : positions, slice or flags, optional
            The rows wanted, for a table too large to hold.
        """
        if not isinstance(which, str):
            raise TypeError("For the counts of new rows, call apply(counts).predict().")
        which = options.one_of(
            "which", which.replace("-", "_"), ("mean", "linear", "var", "prob_zero")
        )
        fit, at = self._fit, self._rows(rows)
        values = fit.axes.log_means(at)
        if which == "var":
            values = NB2().variance(values, fit.alpha)
        elif which == "prob_zero":
            values = np.exp(NB2().logpmf(Counts(0), values, fit.alpha))
        elif which == "mean":
            np.exp(values, out=values)
        return self._labelled(values, fit.index[at], fit.columns)

    @quiet
    def mean_interval(self, alpha: float = 0.05, *, rows: Any = None) -> tuple[Any, Any]:
        """Tables of the lower and upper posterior limits of the means."""
        fit, at = self._fit, self._rows(rows)
        limits = np.exp(fit.uncertainty.quantiles(at, tails(alpha)))
        lower, upper = (self._labelled(limit, fit.index[at], fit.columns) for limit in limits)
        return lower, upper

    @quiet
    def resid(self, *, rows: Any = None) -> Any:
        """Pearson residuals, which are NaN in the cells that were left out."""
        fit, at = self._fit, self._rows(rows)
        y, seen = fit.data().take(at).block(slice(0, at.size))
        mean = np.exp(fit.axes.log_means(at))
        values = np.where(seen, (y - mean) / np.sqrt(NB2().variance_at(mean, fit.alpha)), np.nan)
        return self._labelled(values, fit.index[at], fit.columns)

    @quiet
    def simulate(self, seed: Seed = None, *, as_sparse: bool = False) -> Any:
        """A new table of counts, from one posterior draw of the effects, factors and dispersions.

        ``as_sparse`` builds a SciPy CSR array block by block.
        """
        rng = np.random.default_rng(seed)
        rows, columns, alpha = self._fit.uncertainty.sample(rng)
        pieces = (
            NB2().rvs(rng, log_means(rows[at], columns), alpha) for at in row_blocks(*self.shape)
        )
        if as_sparse:
            return sparse.vstack(list(map(sparse.csr_array, pieces)), format="csr")
        return self._labelled(np.vstack(list(pieces)), self._fit.index, self._fit.columns)

    @quiet
    def apply(
        self, counts: MatrixLike, mask: MatrixLike | None = None, *, n_jobs: int = 1
    ) -> FactorizationResults:
        """Results for new rows, with the columns' effects, loadings and dispersions held.

        A frame's columns are matched by name if the fitted table had names. Each row gets a
        normal approximation of its own, whichever method made the fit.
        """
        fit = self._fit
        data = count_table.read(counts, mask, fit.columns, not _numbered(fit.columns))
        prior = normal_priors(self.rank, np.zeros(()), fit.tau)[0]
        columns = fit.uncertainty.columns()
        with _threads.using(n_jobs):
            rows, settled = variational.fit_rows(data.table, columns, prior, fit.alpha)
        notes = [*fit.notes, "These are new rows, scored with the columns of an earlier fit."]
        if not settled:
            notes.append("The scores of some new rows have not converged.")
            warn(notes[-1], ConvergenceWarning)
        applied = replace(
            fit,
            axes=fit.axes.for_rows(*as_product(rows.mean, columns.mean)),
            uncertainty=NormalFactors(*rows, *columns, fit.alpha, fit.uncertainty.alpha_spread()),
            table=data.table,
            held_out=data.held_out,
            index=data.index,
            labelled=data.labelled,
            converged=fit.converged and settled,
            details={},
            notes=list(dict.fromkeys(notes)),
        )
        return FactorizationResults(applied)

    def transform(self, counts: MatrixLike, mask: MatrixLike | None = None) -> Any:
        """The scores of new rows: short for ``apply(counts, mask).scores``."""
        return self.apply(counts, mask).scores

    def summary(self, top: int = 10) -> Summary:
        """The fit, the size of each part of the log-mean, and the ``top`` columns by loadings."""
        return summary(self._fit, self._found, whole_number("top", top, 0))

    def plot_ordination(
        self, factors: Sequence[int] | None = None, top: int = 10, ax: AxesLike | None = None
    ) -> Figure:
        """The rows' scores on two factors, counted from 1, and the ``top`` longest loadings."""
        return plots.ordination(self._fit, factors, whole_number("top", top, 0), ax)

    def plot_dispersion(self, alpha: float = 0.05, ax: AxesLike | None = None) -> Figure:
        """Each column's ``alpha`` and its interval, against the column's effect."""
        return plots.dispersion(self._fit, tails(alpha), ax)

    def _forget_rows(self) -> None:
        self._fit = replace(self._fit, table=None, held_out=None)

    def _write(self, fname: File, statistics: Mapping[str, Any]) -> None:
        storage.write(fname, self._fit, statistics)


def _numbered(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _open(content: dict[str, Any], _: Mapping[str, Any]) -> FactorizationResults:
    fit, statistics = storage.read(content)
    results = FactorizationResults(fit)
    results._found = statistics
    return results


files.READERS[storage.KIND] = _open
