"""What every model shares: how it is built, and statsmodels' model methods."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.distributions import Distribution, VaryingDispersion
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inputs import options as checks
from lgnb_sm.inputs.effect_options import with_options
from lgnb_sm.inputs.formulas import scope, syntax
from lgnb_sm.inputs.from_arrays import from_arrays
from lgnb_sm.inputs.from_formula import from_formula
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.inputs.selection import NUMERIC
from lgnb_sm.models import fitting
from lgnb_sm.models.fitting import bayesian, prior_check
from lgnb_sm.priors import Priors
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.prediction import quantities
from lgnb_sm.results.prediction.predictive import Predictive
from lgnb_sm.storage import files, layout

_ROW_OPTIONS = (*NUMERIC, "subset", "missing", "groups")
_OPTIONS = (*_ROW_OPTIONS, "priors", "spatial", "dispersion", "absorb")


class CountRegression(Specification):
    """A regression whose coefficients are on the log-mean scale.

    Parameters
    ----------
    endog, exog : array_like
        The counts and the design. No constant is added.
    offset, exposure, freq_weights : str, Series or array_like, optional
        A column's name, a Series aligned by index, or values in row order. The log of the
        exposure is added to the log-mean. Weights count repeated rows.
    weights, var_weights : str, Series or array_like, optional
        Sampling weights, which make the errors robust; or weights that divide the variance.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column used.
    subset : array_like, optional
        A mask, or row labels.
    priors : Priors or "unit_free", optional
    dispersion : str, optional
        A formula, such as ``"~ z"``, for the log of the dispersion. With arrays, its design.
    absorb : list of str, optional
        Columns whose levels each get an intercept that is not reported.
    spatial : CAR or SAR, optional
    groups : str, Series or array_like, optional
        Adds a random intercept for each group.
    """

    #: The option that gives the formula of the zero part, if there is one.
    _zero_part: ClassVar[str | None] = None
    _own_options: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kinds: tuple[str, ...] = ()) -> None:
        """``kinds`` names the distributions whose saved fits open as this class."""
        layout.MODELS.update(dict.fromkeys(kinds, cls))

    @one_at_a_time()
    def _build(
        self, distribution: Distribution, endog: Any, exogs: dict[str, Any], options: dict[str, Any]
    ) -> None:
        checks.known(options, _OPTIONS + self._own_options, type(self).__name__)
        sample = endog
        if not isinstance(sample, Sample):
            if isinstance(options.get("dispersion"), str) or options.get("absorb") is not None:
                raise ValueError("absorb=, and a formula for dispersion=, need from_formula.")
            if options.get("dispersion") is not None:
                exogs = exogs | {"exog_disp": options["dispersion"]}
            sample = from_arrays(endog, exogs, _row_options(options))
        if len(sample.parts) > distribution.k_linear:
            if not distribution.dispersion:
                raise ValueError(
                    f"{distribution.label} has no dispersion for dispersion= to model. Use the "
                    "negative binomial, or compoisson."
                )
            distribution = VaryingDispersion(distribution)
        self.adopt(
            distribution,
            with_options(sample, options.get("spatial")),
            _priors(options.get("priors")),
        )
        self.methods = fitting.methods_of(self)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = None, **options: Any
    ) -> Self:
        """The model for a formula and a pandas or polars frame.

        The options are those of the class. Terms see every row of the subset, and then the rows
        that lack a term are dropped. ``eval_env`` is a dict of the names that the formula may use,
        in place of the caller's.
        """
        checks.known(options, _OPTIONS + cls._own_options, cls.__name__)
        others = []
        if cls._zero_part:
            formula, text = cls._zero_formula(cls._zero_part, formula, options)
            others.append(text)
        if (text := _side("dispersion", options.pop("dispersion", None))) is not None:
            others.append(text)
        rows = _row_options(options | {"subset": subset}) | {"absorb": options.pop("absorb", None)}
        sample = from_formula(formula, others, data, rows, scope.capture(eval_env, 1))
        return cls(sample, None, **{k: v for k, v in options.items() if k not in _ROW_OPTIONS})

    @classmethod
    def _zero_formula(
        cls, name: str, formula: str, options: dict[str, Any]
    ) -> tuple[str, str | None]:
        """The count part's formula, and the zero part's: from after a bar, or from its option."""
        first, after_bar = syntax.at_bar(formula) if isinstance(formula, str) else (formula, None)
        if after_bar is not None and name in options:
            raise ValueError(
                f"The zero part is given twice: after the '|', and as {name}=. Keep one."
            )
        text = _side(
            name, options.pop(name, after_bar or inspect.signature(cls).parameters[name].default)
        )
        return (
            first,
            "1" if text == "logit" else text,
        )  # statsmodels names the link with this option

    def compare_priors(self, fit: Fit) -> pd.DataFrame:
        return prior_check.table(self, fit, bayesian.fit)

    def _at(self, params: Any) -> tuple[Likelihood, Array]:
        """The likelihood in the user's units, and checked parameters for it."""
        if self.effects:
            raise ValueError("With random or absorbed effects, use the methods of the results.")
        return replace(
            self.likelihood, y=self.sample.y, designs=self.rows.designs, offset=self.rows.offset
        ), self._checked(params)

    def _checked(self, params: Any) -> Array:
        if np.iscomplexobj(params):
            raise TypeError("params must be real.")
        if np.shape(params) != (len(self.param_names),):
            raise ValueError(f"Expected one value for each of {self.param_names}.")
        return np.asarray(params, float)

    @quiet
    def loglikeobs(self, params: Any) -> Array:
        likelihood, x = self._at(params)
        return likelihood.weighted(likelihood.pointwise(x))

    def loglike(self, params: Any) -> float:
        return float(self.loglikeobs(params).sum())

    @quiet
    def score_obs(self, params: Any) -> Array:
        likelihood, x = self._at(params)
        return likelihood.weighted(likelihood.scores(x).T).T

    def score(self, params: Any) -> Array:
        return self.score_obs(params).sum(axis=0)

    @quiet
    def hessian(self, params: Any) -> Array:
        likelihood, x = self._at(params)
        return likelihood.derivatives(x)[2]

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "mean",
        y_values: Any = None,
        **columns: Any,
    ) -> Array:
        """Predictions under one parameter vector, for a design matrix."""
        if self.effects:
            raise ValueError("With random or absorbed effects, use the results' predict.")
        rows = self.rows_for(exog, False, columns)
        counts = quantities.counts_asked(y_values, self.largest) if which == "prob" else None
        point = Predictive(self.distribution, self._checked(params)[None])
        return rows.filled(
            point.average(rows, quantities.quantity(self.distribution, which, counts)).T
        )

    def fit(self, method: Any = None, **options: Any) -> Any:
        """Estimate the model. ``methods`` lists the methods, the default first.

        Parameters
        ----------
        seed : int or Generator, optional
        chains, draws, burn, thin : int, optional
            ``draws`` is the number kept from each chain. Without it, sampling goes on until
            R-hat is below 1.01 and the bulk ESS is 1,000 (400 with effects), or to ``max_draws``.
        progress : bool, optional
            By default a bar appears after two seconds.
        collapse : bool
            False runs the published Gibbs sampler or variational algorithm.
        quadrature : int, optional
            For ``"mle"`` with a lone random intercept, the number of nodes; 1 is Laplace's method.
        n_jobs : int
            Threads for a large data set; -1 is all cores. The result does not depend on it.
        start_params, maxiter, disp
            As in statsmodels. ``"newton"`` and ``"bfgs"`` are other names for ``"mle"``.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC"}
            With ``cov_kwds={"groups": ...}`` for clusters, or ``{"maxlags": ...}`` for HAC.
        """
        self.require_data()
        return fitting.fit(self, method, options)

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        raise NotImplementedError(
            "For shrinkage, pass priors=Priors(coef=ARD()) or a Normal prior, and fit(method='mh')."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return files.reduce(self)


def _side(name: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{name}= must be a formula such as '~ x1 + x2'.")
    return value


def _priors(given: Any) -> Priors | None:
    if isinstance(given, str):
        checks.one_of("A name for priors", given, ("unit_free",))
        return Priors.unit_free()
    if given is not None and not isinstance(given, Priors):
        raise TypeError(f"priors must be a lgnb_sm.Priors, such as Priors(coef={given!r}).")
    return given


def _row_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that say which rows are used and what goes with each."""
    chosen = {name: options[name] for name in _ROW_OPTIONS if name in options}
    return chosen | {"area": getattr(options.get("spatial"), "area", None)}
