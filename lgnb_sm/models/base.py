"""What every model shares: its data, its parameter names and statsmodels' model methods."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.discrete.discrete_model import CountModel

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.designs.dense import Whitened
from lgnb_sm.distributions import Distribution
from lgnb_sm.inference.likelihood import Likelihood, column_slices
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs import new_rows, options
from lgnb_sm.inputs import sample as samples
from lgnb_sm.inputs.effects import options
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models import fitting
from lgnb_sm.priors import Priors
from lgnb_sm.regression.estimates import Rows
from lgnb_sm.results.prediction import intervals
from lgnb_sm.results.prediction.predictive import Predictive
from lgnb_sm.storage import files

_ROW_OPTIONS = ("offset", "exposure", "freq_weights", "subset", "missing", "groups")
_OPTIONS = (*_ROW_OPTIONS, "priors", "spatial")


class CountRegression(CountModel):
    """A regression whose coefficients are on the log-mean scale.

    Parameters
    ----------
    endog, exog : array_like
        The counts and the design. No constant is added.
    offset, exposure, freq_weights : str, Series or array_like, optional
        A column's name, a Series aligned by index, or values in row order. The log of the
        exposure is added to the log-mean. Weights count repeated rows.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column used.
    subset : array_like, optional
        A mask, or row labels.
    priors : Priors, optional
    spatial : CAR or SAR, optional
    groups : str, Series or array_like, optional
        Adds a random intercept for each group.
    """

    #: The methods of ``fit``, the default first.
    methods: tuple[str, ...] = ("mle", "mh")
    #: The options of the zero part's formula and design, and the prefix of its names.
    _zero_part: ClassVar[tuple[str, str, str] | None] = None
    _own_options: ClassVar[tuple[str, ...]] = ()

    @one_at_a_time()
    def _build(
        self, distribution: Distribution, endog: Any, exogs: dict[str, Any], options: dict[str, Any]
    ) -> None:
        options.known_options(options, _OPTIONS + self._own_options, type(self).__name__)
        priors, spatial = options.get("priors"), options.get("spatial")
        if isinstance(priors, str):
            options.one_of("A name for priors", priors, ("unit_free",))
            priors = Priors.unit_free()
        if priors is not None and not isinstance(priors, Priors):
            raise TypeError(f"priors must be a lgnb_sm.Priors, such as Priors(coef={priors!r}).")
        sample = endog
        if not isinstance(sample, Sample):
            sample = samples.from_arrays(endog, exogs, _row_options(options))
        self._adopt(distribution, sample, priors, options.build(distribution, sample, spatial))
        options.response(distribution, sample)
        self.whitened  # noqa: B018 (raises if columns are collinear)

    @one_at_a_time()
    def _adopt(
        self,
        distribution: Distribution,
        sample: Sample,
        priors: Priors | None,
        model_effects: list[options.Effect],
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        """Become the model of this sample. With ``facts`` about them, its rows may be gone."""
        self.distribution, self.sample = distribution, sample
        self.priors, self.effects = priors, model_effects
        self.slices = column_slices(sample.designs)
        self.k_coef, self.has_data = self.slices[-1].stop, sample.y.size > 0
        prefixes = ["", self._zero_part[2] if self._zero_part else ""]
        self.param_names, self.terms = options.names(
            sample.parts, prefixes, distribution, model_effects
        )
        for part in sample.parts:
            if part.formula and part.formula.names != part.names:
                raise ValueError("The saved fit is damaged: its formula has other columns.")
            if part.formula and part.formula.derived is None:
                part.formula.old_rows = sample.frame
        self.freq_weights = sample.vectors.get("freq_weights")
        self._facts = dict(facts or self._measure())
        self.nobs, self.n_rows = self._facts["nobs"], self._facts["n_rows"]
        self.largest = self._facts["largest"]
        self._as_statsmodels()
        if model_effects:
            self.methods = ("gibbs", "mh")

    def _measure(self) -> dict[str, Any]:
        y, weights = self.sample.y, self.freq_weights
        nobs = y.size if weights is None else round(weights.sum())
        options.enough_rows(nobs, y.size, self.sample)
        constants = [part.constant for part in self.whitened]
        return {"nobs": nobs, "n_rows": y.size, "largest": float(y.max()), "constants": constants}

    def _as_statsmodels(self) -> None:
        """Set what statsmodels and the packages around it expect of a model."""
        sample, part = self.sample, self.sample.parts[0]
        endog, exog, index = sample.y, sample.designs[0], sample.index
        if not self.has_data:
            endog, exog = np.zeros(1), np.zeros((1, exog.shape[1]))
            index = None if index is None else pd.RangeIndex(1)
        if index is not None:
            endog = pd.Series(endog, index, name=sample.response, copy=False)
            exog = pd.DataFrame(exog, index, part.names, copy=False)
        CountModel.__init__(self, endog, exog, missing="none", check_rank=False, hasconst=False)
        self.data.xnames, self.data.ynames = self.param_names, sample.response
        self.k_constant = self.data.k_constant = int(self._facts["constants"][0] is not None)
        self.k_extra = len(self.param_names) - self.k_coef
        self.df_model = self.k_coef - sum(c is not None for c in self._facts["constants"])
        self.df_resid = self.nobs - self.k_coef
        if "offset" in sample.vectors:
            self.offset = sample.vectors["offset"]
        if "exposure" in sample.vectors:
            self.exposure = np.log(sample.vectors["exposure"])
        if part.formula is not None:
            self.formula = self.data.formula = f"{sample.response} ~ {part.formula.text}"
            self.data.frame = None if sample.frame is None else sample.frame.set_axis(sample.index)
            if part.formula.usable:
                self.data.design_info = self.data.model_spec = part.formula.spec
        if not self.has_data:
            self.endog = self.exog = None

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = None, **options: Any
    ) -> Self:
        """The model for a formula and a pandas or polars frame.

        The options are those of the class. Terms see every row of the subset, and then the rows
        that lack a term are dropped. ``eval_env`` is a dict of the names that the formula may use,
        in place of the caller's.
        """
        zero_formulas = []
        if cls._zero_part:
            default = inspect.signature(cls).parameters[cls._zero_part[0]].default
            zero_formulas.append(
                options.zero_formula(options.pop(cls._zero_part[0], default), cls._zero_part)
            )
        options.known_options(options, _OPTIONS + cls._own_options, cls.__name__)
        rows = _row_options(options | {"subset": subset})
        sample = samples.from_formula(
            formula, zero_formulas, data, rows, scope.capture(eval_env, 1)
        )
        return cls(sample, None, **{k: v for k, v in options.items() if k not in _ROW_OPTIONS})

    def _on(self, sample: Sample, model_effects: Any, facts: Any = None) -> Self:
        other = object.__new__(type(self))
        other.methods = self.methods
        other._adopt(self.distribution, sample, self.priors, model_effects, facts)
        return other

    def without_data(self) -> Self:
        """A copy that can predict for new rows, and holds none of the old ones."""
        sample = self.sample
        empty = replace(
            sample,
            y=np.empty(0),
            designs=[np.empty((0, design.shape[1])) for design in sample.designs],
            parts=[
                part._replace(formula=part.formula and part.formula.without_rows(self.n_rows))
                for part in sample.parts
            ],
            vectors={},
            index=None if sample.index is None else pd.RangeIndex(0),
            frame=None,
            origin=None,
        )
        bare = [replace(effect, codes=np.empty(0, int)) for effect in self.effects]
        return self._on(empty, bare, self._facts | {"fingerprint": self.fingerprint})

    def _require_data(self) -> None:
        if not self.has_data:
            raise ValueError("This needs the rows of the fit, which remove_data() discarded.")

    @cached_property
    def whitened(self) -> list[Whitened]:
        self._require_data()
        return options.whitened(self.sample)

    @cached_property
    def transform(self) -> Array:
        """From the parameters of ``likelihood`` to the user's."""
        identity = np.eye(len(self.distribution.dispersion))
        return linalg.block_diag(*(part.transform for part in self.whitened), identity)

    @property
    def constant(self) -> Array:
        """The mean's coefficients that give a column of ones; zeros if none do."""
        found = self._facts["constants"][0]
        return np.zeros(self.slices[0].stop) if found is None else found

    @property
    def whitened_constant(self) -> Array:
        """The same coefficients in the coordinates of ``likelihood``."""
        return np.linalg.solve(self.whitened[0].transform, self.constant)

    @cached_property
    def rows(self) -> Rows:
        self._require_data()
        levels = options.levels(self.effects, [effect.codes for effect in self.effects])
        return Rows(tuple(self.sample.designs), self.sample.total_offset, levels, self.sample.index)

    @cached_property
    def likelihood(self) -> Likelihood:
        """On whitened designs, where the fitters work."""
        designs = tuple(part.design for part in self.whitened)
        return Likelihood(
            self.distribution, self.sample.y, designs, self.rows.offset, self.freq_weights
        )

    @cached_property
    def maximum(self) -> Optimum:
        """The maximum of ``likelihood``."""
        return fixed.fit(self.likelihood)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models of the same counts, weights and row labels."""
        if not self.has_data:
            return self._facts["fingerprint"]
        index = pd.RangeIndex(self.n_rows) if self.sample.index is None else self.sample.index
        labels = pd.util.hash_pandas_object(index).to_numpy()
        parts = self.sample.y, self.likelihood.frequencies, labels
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    @one_at_a_time()
    def rows_for(self, exog: Any, transform: bool, columns: Mapping[str, Any]) -> Rows:
        """The rows that ``predict`` was asked about."""
        valid = ("exposure", "offset", *(effect.role for effect in self.effects))
        options.known_options(columns, valid + (self._zero_part or ())[1:2], "predict")
        given = {role: value for role, value in columns.items() if value is not None}
        if exog is None and not given:
            return self.rows
        return new_rows.build(self, exog, transform, given, (self._zero_part or ("", ""))[1])

    def map_of(self, weights: Any, area: Any) -> tuple[Any, Array]:
        """A weight matrix and each row's area in it: those given, or the model's own."""
        return options.map_of(self, weights, area)

    def _at(self, params: Any) -> tuple[Likelihood, Array]:
        """The likelihood in the user's units, and checked parameters for it."""
        if self.effects:
            raise ValueError("With spatial or group effects, use the methods of the results.")
        return replace(self.likelihood, designs=self.rows.designs), self._checked(params)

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
            raise ValueError("With spatial or group effects, use the results' predict.")
        rows = self.rows_for(exog, False, columns)
        counts = intervals.counts_asked(y_values, self.largest) if which == "prob" else None
        point = Predictive(self.distribution, self._checked(params)[None])
        return rows.filled(
            point.average(rows, intervals.quantity(self.distribution, which, counts)).T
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
        n_jobs : int
            Threads for a large data set; -1 is all cores. The result does not depend on it.
        start_params, maxiter, disp
            As in statsmodels. ``"newton"`` and ``"bfgs"`` are other names for ``"mle"``.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC"}
            With ``cov_kwds={"groups": ...}`` for clusters, or ``{"maxlags": ...}`` for HAC.
        """
        self._require_data()
        return fitting.fit(self, method, options)

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        raise NotImplementedError(
            "For shrinkage, pass priors=Priors(coef=ARD()) or a Normal prior, and fit(method='mh')."
        )

    def state(self) -> dict[str, Any]:
        """The model as plain data."""
        return files.model_state(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return files.reduce(self)


def _row_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that say which rows are used and what goes with each."""
    chosen = {name: options[name] for name in _ROW_OPTIONS if name in options}
    return chosen | {"area": getattr(options.get("spatial"), "area", None)}
