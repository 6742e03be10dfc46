"""Wrappers that label arrays. marginaleffects looks for "statsmodels" in this module's name."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from lgnb_sm._typing import ArrayLike, File, Namespace
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.bootstrapped import BootstrapResults, QuasiBootstrapResults
from lgnb_sm.results.compat import packages
from lgnb_sm.results.frequentist import MLResults, QuasiResults
from lgnb_sm.results.gmm import GMMResults
from lgnb_sm.results.posterior import PosteriorResults
from lgnb_sm.results.stored import Stored
from lgnb_sm.storage import files

_BY_PARAMETER = ("params", "bse", "tvalues", "pvalues", "rhat", "ess", "mcse")
_BY_ROW = ("fittedvalues", "mu", "resid", "resid_response", "resid_pearson", "resid_deviance")

if TYPE_CHECKING:

    class _Forwarding(MLResults, PosteriorResults):
        """What the wrapper forwards, so that an editor can complete it."""

        def __init__(self, results: CountResults) -> None: ...

else:
    _Forwarding = LikelihoodResultsWrapper


class Labelling:
    """What the wrappers of one outcome and of several share."""

    _results: Any
    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(_BY_PARAMETER, "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {"cov_params": "cov"}

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None, **options: Any) -> Any:
        """Lower and upper limits for each parameter, or for those at the positions ``cols``."""
        results = self._results
        limits = results.model.data.wrap_output(results.conf_int(alpha, **options), "columns")
        if cols is None:
            return limits
        rows = np.atleast_1d(cols).tolist()
        return limits.iloc[rows] if isinstance(limits, pd.DataFrame) else limits[rows]

    def __copy__(self) -> Self:
        return type(self)(copy.copy(self._results))  # type: ignore[call-arg]

    def save(self, fname: File, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    save.__doc__ = Stored.save.__doc__
    load = Stored.load


class CountResultsWrapper(Labelling, _Forwarding):  # type: ignore[misc]
    """What ``fit`` returns: :class:`MLResults` or :class:`PosteriorResults`, with labels."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **Labelling._wrap_attrs,
        **dict.fromkeys(_BY_ROW, "rows"),
    }

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **keywords: Any
    ) -> CountResultsWrapper:
        """The same estimates with another covariance. The keywords are those of ``cov_kwds``."""
        return type(self)(self._results.get_robustcov_results(cov_type, use_t, **keywords))

    def to_marginaleffects(self) -> Any:
        """A model for the marginaleffects package that knows the exposure and every part."""
        return packages.for_marginaleffects(self, self._results)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """stargazer reads this to choose its adapter, and may be imported long after the fit."""
        packages.teach_stargazer(CountResultsWrapper)
        return type(self)


wrapper.populate_wrapper(CountResultsWrapper, CountResults)


def kind_of(fit: Fit) -> type[CountResults]:
    """The results class for a fit."""
    if "refits" in fit.details:
        return QuasiBootstrapResults if fit.method == "quasi" else BootstrapResults
    point = {"quasi": QuasiResults, "gmm": GMMResults}.get(fit.method, MLResults)
    return point if fit.draws is None else PosteriorResults


def wrap(model: Specification, fit: Fit) -> CountResultsWrapper:
    """The results object for a fit."""
    return CountResultsWrapper(kind_of(fit)(model, fit))


def unwrap(results: Any) -> Any:
    return getattr(results, "_results", results)


def _assemble(model: Specification, fit: Fit, statistics: dict[str, Any]) -> CountResultsWrapper:
    results = wrap(model, fit)
    vars(unwrap(results)).update(statistics)
    return results


def load(fname: File, namespace: Namespace | None = None) -> CountResultsWrapper:
    """Open a fit written by ``save``.

    Parameters
    ----------
    fname : path or binary file
    namespace : dict, optional
        Your own functions that the formula calls; by default they are looked up where ``load``
        is called. Only predictions for new rows need them.

    Notes
    -----
    A formula is Python code, and predicting for new rows runs it. Do that only with files that
    you trust.
    """
    return files.read(fname, scope.capture(namespace, 1), _assemble)


Stored._open = load
