"""The results of a model of a Dask frame. Each partition's own results give its rows' values."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array
from lgnb_sm._typing import ArrayLike, DaskFrame, File, Reduced, RowsLike
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models.partitioned.likelihood import Recipe
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results import statsmodels_wrappers as wrappers
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.prediction import lazy, quantities

_SUMS = (
    *("llf_conditional", "deviance", "pearson_chi2", "mad", "mspe"),
    *("observed_zeros", "expected_zeros"),
)
_ALLOWED = """
    adjusted_deviance adjusted_pearson_chi2 aic bic bse conf_int constraints cov_kwds cov_params
    cov_params_default dic draws ess family get_robustcov_results info_criteria initialize
    inverse_dispersion k_constr kappa kappa_draws llf llnull llr llr_pvalue lnalpha
    lnalpha_std_err load logit_params lr_test mcse mle_retvals mle_settings mu nnz_params p_dic
    plot_dispersion plot_posterior plot_trace prior_sensitivity prsquared pvalues r rate_ratios
    rhat save set_null_options summary summary2 t_test_pairwise trimmed tvalues wald_test_terms
    absorbed_effects event_study plot_event_study pretrend_test
""".split()  # noqa: SIM905


class _WorkerFit(NamedTuple):
    """A fit and its model, as a worker needs them."""

    outline: Sample
    facts: dict[str, object]
    recipe: Recipe
    fit: Fit

    def on(self, piece: Piece) -> CountResults:
        """The results for a piece's rows. ``facts`` makes their means shares of the whole."""
        pairs = zip(self.outline.effects, piece.codes, strict=True)
        sample = replace(
            self.outline,
            y=piece.y,
            designs=piece.designs,
            vectors=piece.vectors,
            index=None,
            effects=[replace(effect, codes=codes) for effect, codes in pairs],
        )
        model = Specification.of(self.recipe.distribution, sample, None, self.facts)
        model.case_weights = self.recipe.cases(piece)
        return wrappers.kind_of(self.fit)(model, self.fit)

    def sums(self, piece: Piece) -> tuple[float, ...]:
        own = self.on(piece)
        return tuple(getattr(own, name) for name in _SUMS)

    def attribute(self, name: str, piece: Piece) -> pd.Series:
        return pd.Series(getattr(self.on(piece), name), piece.index)

    def predicted(self, which: str, counts: Array | None, piece: Piece) -> pd.Series | pd.DataFrame:
        own = self.on(piece)
        return replace(own._rows, index=piece.index).labelled(
            own._predict(own._rows, which, counts).T, counts
        )


def _summed(name: str) -> Any:
    """A statistic that is the sum of the partitions' own."""
    return cached_property(lambda self: float(self._sums[name]))


def _by_row(name: str) -> Any:
    """An attribute with a value for each row, as a lazy Dask Series."""
    return property(lambda self: self._lazy(partial(self._worker_fit.attribute, name), None))


def _for_new_rows(name: str) -> Callable[..., Any]:
    """The method ``name``, for new rows in memory only."""

    def method(
        self: PartitionedResults, exog: RowsLike | None = None, *args: object, **options: object
    ) -> object:
        if exog is None or isinstance(exog, Integral) or columns.is_dask(exog):
            raise unavailable(f"{name}() for all rows", "Pass some rows as a pandas DataFrame.")
        return getattr(self._plain, name)(self, exog, *args, **options)

    return method


class PartitionedResults(CountResults):
    """Statistics are summed in one pass, and what has a value for each row is a Dask Series."""

    model: Any  # a PartitionedModel, which imports this module
    _plain: ClassVar[type[CountResults]]

    llf_conditional, deviance, pearson_chi2, mad, mspe = map(_summed, _SUMS[:5])
    observed_zeros, expected_zeros = map(_summed, _SUMS[5:])
    fittedvalues = _by_row("fittedvalues")
    resid = resid_response = _by_row("resid_response")
    resid_pearson, resid_deviance = _by_row("resid_pearson"), _by_row("resid_deviance")
    get_prediction = _for_new_rows("get_prediction")
    get_distribution = _for_new_rows("get_distribution")
    simulate = _for_new_rows("simulate")

    @property
    def _worker_fit(self) -> _WorkerFit:
        model = self.model
        parts = [part._replace(formula=None) for part in model.sample.parts]
        outline = replace(model.source.outline(), parts=parts)
        return _WorkerFit(outline, model.facts, model.likelihood.recipe, self._fit)

    @cached_property
    def _sums(self) -> Mapping[str, float]:
        return dict(zip(_SUMS, self.model.source.total(self._worker_fit.sums), strict=True))

    def _lazy(
        self, function: Callable[[Piece], pd.Series | pd.DataFrame], counts: Array | None
    ) -> DaskFrame:
        source = self.model.source
        return source.pieces.map(function).as_frame(lazy.meta(source.request.frame, counts))

    def predict(
        self,
        exog: RowsLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        **given: object,
    ) -> Array | pd.Series | pd.DataFrame | DaskFrame:
        """As in memory. For the rows of the fit or of a Dask frame, the answer is lazy."""
        if exog is not None:
            return super().predict(exog, transform, which=which, y_values=y_values, **given)
        for role in (role for role, value in given.items() if value is not None):
            raise unavailable(f"predict({role}=) without rows", "Pass the frame as well.")
        which = quantities.spelt(which)
        counts = self._counts(which, y_values)
        if which != "var":
            self._quantity(which, counts)
        return self._lazy(partial(self._worker_fit.predicted, which, counts), counts)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The draws, without the counts or their log-likelihood."""
        if log_likelihood:
            raise unavailable("to_arviz(log_likelihood=True)")
        return self._detached(False).to_arviz(False)

    def _detached(self, statistics: bool = True) -> CountResults:
        """A copy without the rows."""
        if statistics:
            self._statistics()
        other = object.__new__(self._plain)
        other.__dict__.update(vars(self))
        other._forget_rows()
        return other

    def remove_data(self) -> None:
        """Let go of the frame. The summary, and predictions for new rows, still work."""
        plain = self._detached()
        self.__class__, self.__dict__ = type(plain), plain.__dict__

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit for :func:`lgnb_sm.load`, always without the rows."""
        self._detached().save(fname)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        other = object.__new__(type(self))
        memo[id(self.model)] = self.model
        other.__dict__.update(copy.deepcopy(vars(self), memo))
        return other

    def __reduce__(self) -> Reduced:
        return copy.copy, (self._detached(),)


class PartitionedWrapper(wrappers.CountResultsWrapper):
    """Lazy values carry their own labels."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        name: how for name, how in wrappers.CountResultsWrapper._wrap_attrs.items() if how != "rows"
    }


class _Unavailable(can.Refused, AttributeError):
    """From a property, so that ``hasattr`` and editors' completion can pass over it."""


def _refusing(name: str, original: object) -> object:
    """A method or a property that names itself as not available."""

    def refuse(*given: object, **options: object) -> NoReturn:
        raise _Unavailable(*unavailable(name + "()" * callable(original)).args)

    return refuse if callable(original) else property(refuse)


@functools.cache
def _subclass(kind: type) -> type[CountResults]:
    """The class ``kind``, which refuses whatever has not been made to work on partitions."""
    ours = [own for own in kind.__mro__ if own.__module__.partition(".")[0] == "lgnb_sm"]
    public = {name for own in ours for name in vars(own) if not name.startswith("_")}
    refused = public.difference(_ALLOWED, vars(PartitionedResults))
    names = {name: _refusing(name, getattr(kind, name)) for name in refused}
    names |= {"__module__": __name__, "__doc__": kind.__doc__, "_plain": kind}
    return type(kind.__name__, (PartitionedResults, kind), names)


def wrap(model: Specification, fit: Fit) -> wrappers.CountResultsWrapper:
    """The results object for a fit."""
    kind: type = wrappers.kind_of(fit)
    return PartitionedWrapper(_subclass(kind)(model, fit))
