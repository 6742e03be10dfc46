"""What every model shares: how it is built, and statsmodels' model methods."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array
from lgnb_sm._private import PenalizedMixin
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import (
    ArrayLike,
    ColumnLike,
    EvalEnv,
    FrameLike,
    MatrixLike,
    Reduced,
    Seed,
    Subset,
)
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import FAMILIES, Distribution, VaryingDispersion
from lgnb_sm.inference.rows import Block
from lgnb_sm.inference.scores import Clusters
from lgnb_sm.inputs import options as checks
from lgnb_sm.inputs.columns import is_dask, refuse_rows
from lgnb_sm.inputs.effect_options import with_options
from lgnb_sm.inputs.formulas import scope, syntax
from lgnb_sm.inputs.from_arrays import from_arrays
from lgnb_sm.inputs.from_formula import from_formula
from lgnb_sm.inputs.partitions.source import Request
from lgnb_sm.inputs.sample import Part, Sample
from lgnb_sm.inputs.selection import NUMERIC, check_ranges
from lgnb_sm.models import fitting, partitioned
from lgnb_sm.models.compat.evaluation import Evaluated
from lgnb_sm.models.fitting import bayesian, clustering, prior_check, prior_predictive, restrictions
from lgnb_sm.priors import Priors
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper, wrap
from lgnb_sm.storage import files, layout

_ROW_OPTIONS = (*NUMERIC, "upper", "subset", "missing", "groups")
_OPTIONS = (*_ROW_OPTIONS, "priors", "spatial", "dispersion", "absorb", "check_rank")
_POSITIONAL = ("start_params", "method", "maxiter", "full_output", "disp", "callback")
#: statsmodels needs these to round its near-zeros. Ours are exact.
_TRIMMING = ("trim_mode", "auto_trim_tol", "size_trim_tol", "qc_tol", "qc_verbose", "zero_tol")


class CountRegression(Evaluated):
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
    upper : str, Series or array_like, optional
        Each count lies between the response and this bound, both included. Infinity is top-coding.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column used.
    subset : array_like, optional
        A mask, or row labels.
    priors : Priors or "unit_free", optional
    dispersion : str, optional
        A formula, such as ``"~ z"``, for the log of the dispersion. With arrays, its design.
    absorb : list of str, optional
        Columns whose levels each get an intercept that is not reported.
    check_rank : bool
        If false, collinear columns are kept. Only a ridge or constraints can then fit the model.
    spatial : CAR, SAR, ICAR or BYM2, optional
    groups : str, Series or array_like, optional
        Adds a random intercept for each group.
    """

    #: The option that gives the formula of the zero part, if there is one.
    _zero_part: ClassVar[str | None] = None
    _distribution: ClassVar[Distribution]
    _own_options: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kinds: tuple[str, ...] = (), of: Distribution | None = None) -> None:
        """``kinds`` names the distributions whose saved fits open as this class.

        A class ``of`` one distribution needs nothing more. That becomes a value of ``family=`` too.
        """
        if of is not None:
            cls._distribution = FAMILIES[of.name] = of
            kinds = (of.name,)
        layout.MODELS.update(dict.fromkeys(kinds, cls))

    def __init__(
        self, endog: ArrayLike | Sample, exog: MatrixLike | None, **options: object
    ) -> None:
        self._build(self._distribution, endog, {"exog": exog}, options)

    @one_at_a_time()
    def _build(
        self,
        distribution: Distribution,
        endog: ArrayLike | Sample,
        exogs: dict[str, MatrixLike | None],
        options: dict[str, Any],
    ) -> None:
        """Set up the model of a distribution, from arrays or from a formula's ``Sample``."""
        checks.known(options, _OPTIONS + self._own_options, type(self).__name__)
        sample = endog
        if not isinstance(sample, Sample):
            if any(map(is_dask, [endog, *exogs.values()])):
                raise TypeError(
                    "Dask data need a formula: pass the Dask DataFrame to from_formula."
                )
            if isinstance(options.get("dispersion"), str) or options.get("absorb") is not None:
                raise ValueError("absorb=, and a formula for dispersion=, need from_formula.")
            if options.get("dispersion") is not None:
                exogs = exogs | {"exog_disp": options["dispersion"]}
            sample = from_arrays(endog, exogs, _row_options(options))
        if len(sample.parts) > distribution.k_linear:
            if not distribution.dispersion:
                can.require(can.DISPERSION, can.POISSON)
            distribution = VaryingDispersion(distribution)
        _check_truncation(distribution, sample.response, _low_counts(distribution.least, sample))
        self.check_rank = bool(options.get("check_rank", True))
        self.adopt(
            distribution,
            with_options(_with_ranges(sample), options.get("spatial")),
            _priors(options.get("priors")),
        )
        if "p" in distribution.dispersion and not (
            self.effects or self.varying[0].any() or sample.total_offset.any() or not self.has_data
        ):
            raise ValueError(
                "Every row has the same mean, so the NB-P's power p cannot be estimated. Add a "
                "term, or fit the NB2, which is then the same model."
            )
        self.methods = fitting.methods_of(self)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        subset: Subset | None = None,
        *,
        eval_env: EvalEnv = None,
        **options: object,
    ) -> Self:
        """The model for a formula and a pandas, polars or Dask frame.

        The options are those of the class. Terms see every row of the subset, and then the rows
        that lack a term are dropped. ``eval_env`` is a dict of the names that the formula may use,
        in place of the caller's.
        """
        mixed_in = ("penal", "pen_weight") * issubclass(cls, PenalizedMixin)
        checks.known(options, _OPTIONS + cls._own_options + mixed_in, cls.__name__)
        others = []
        if cls._zero_part:
            formula, text = cls._zero_formula(cls._zero_part, formula, options)
            others.append(text)
        if (text := _side("dispersion", options.pop("dispersion", None))) is not None:
            others.append(text)
        rows = _row_options(options | {"subset": subset}) | {"absorb": options.pop("absorb", None)}
        caller = scope.capture(eval_env, 1)
        rest = {name: value for name, value in options.items() if name not in _ROW_OPTIONS}
        if is_dask(data):
            if rows.get("upper") is not None:
                can.require(can.RANGES, can.DASK)
            rows["spatial"] = rest.get("spatial")
            model = partitioned.build(cls, Request.of(formula, others, data, rows, caller), rest)
            if (least := model.distribution.least) > 1:
                tally = model.likelihood.fold(partial(_low_counts, least))
                _check_truncation(model.distribution, model.sample.response, tally)
            return model
        return cls(from_formula(formula, others, data, rows, caller), None, **rest)

    @classmethod
    def _zero_formula(
        cls, name: str, formula: str, options: dict[str, object]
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
        # statsmodels names the link with this option.
        return first, "1" if text == "logit" else text

    def results(self, fit: Fit) -> CountResultsWrapper:
        return wrap(self, fit)

    def clustered(self, groups: ColumnLike) -> tuple[Self, Clusters]:
        return clustering.clustered(self, groups)

    def compare_priors(self, fit: Fit) -> pd.DataFrame:
        return prior_check.table(self, fit, bayesian.fit_where_quickest)

    def with_covariance(
        self, fit: Fit, cov_type: str, keywords: dict[str, object], use_t: bool
    ) -> Fit:
        return fitting.with_covariance(self, fit, cov_type, keywords, use_t)

    def null_fit(self) -> CountResultsWrapper:
        """The maximum-likelihood fit with an intercept alone in each part, and no effects."""
        self.require_data()
        sample, count = self.sample, len(self.sample.parts)
        kept = (*NUMERIC, "upper")
        bare = replace(
            sample,
            designs=[Dense.ones(self.n_rows)] * count,
            parts=[Part(["const"], None, False, "ones" if j else "own") for j in range(count)],
            vectors={role: v for role, v in sample.vectors.items() if role in kept},
            sources={role: v for role, v in sample.sources.items() if role in kept},
            effects=[],
            frame=None,
            origin=None,
            text=None,
            offset_formula=None,
        )
        null = self.on(bare)
        return fitting.fit(null, "mle", {"cov_type": "HC1" if self.fractional else None})

    def _get_init_kwds(self) -> dict[str, object]:
        """The options with which ``type(self)(endog, exog, **options)`` is this model."""
        self.require_data()
        sample, d = self.sample, self.distribution
        if any(effect.role != "groups" for effect in self.effects):
            raise ValueError(
                "A model with spatial, absorbed or formula effects cannot be rebuilt from arrays. "
                "Call from_formula again."
            )
        own = {"loglike_method": getattr(self, "loglike_method", None), "family": d.count.name}
        own |= {"r": getattr(d.count, "r", None), "truncation": d.least - 1}
        own["p"] = d.count.variance_power
        found = {name: own[name] for name in self._own_options if name in own}
        found |= {"offset": None, "exposure": None, "priors": self.priors, **sample.vectors}
        for name, design in zip(d.predictors[1:], sample.designs[1:], strict=True):
            found[name if name == "dispersion" else PREDICTORS[name].role] = design.columns()
        if isinstance(self, PenalizedMixin):
            found |= {"penal": self.penal, "pen_weight": self.pen_weight}
        return found

    def _require_fittable(self) -> None:
        """Refuse a model without rows, or a subclass whose own likelihood would be ignored."""
        self.require_data()
        for kind in type(self).__mro__[: type(self).__mro__.index(Evaluated)]:
            if kind is not PenalizedMixin and {"loglike", "loglikeobs"} & set(vars(kind)):
                raise TypeError(
                    f"{kind.__name__} has its own log-likelihood, which fit would not use. Derive "
                    "it from statsmodels' GenericLikelihoodModel, or use its PenalizedMixin."
                )

    def fit(
        self, method: str | ArrayLike | None = None, *positional: object, **options: object
    ) -> CountResultsWrapper:
        """Estimate the model. Each class's ``fit`` describes its methods and options."""
        self._require_fittable()
        in_statsmodels_order = bool(positional) if method is None else np.ndim(method) == 1
        if in_statsmodels_order:
            given = dict(zip(_POSITIONAL, (method, *positional), strict=False))
            return fitting.fit(self, given.pop("method", "mle"), dict(**given, **options))
        if positional:
            raise TypeError("After the method, give each option of fit by name.")
        return fitting.fit(self, method, options)

    def fit_constrained(
        self,
        constraints: str | ArrayLike | tuple[ArrayLike, ArrayLike],
        start_params: ArrayLike | None = None,
        method: str = "mle",
        **options: object,
    ) -> CountResultsWrapper:
        """Maximise the likelihood subject to linear constraints on the coefficients.

        ``constraints`` is a string such as ``"x1 = x2, x3 = 0"``, a matrix ``R`` for
        ``R @ params = 0``, or a pair ``(R, q)``. The options are those of ``fit``.
        """
        self._require_fittable()
        asked = restrictions.constraints(self, constraints)
        return fitting.fit(self, method, options | {"start_params": start_params}, asked)

    def _fit_zeros(self, keep_index: ArrayLike, **options: Any) -> CountResultsWrapper:
        """What ``PenalizedMixin.fit(trim=True)`` calls: hold the other coefficients at zero."""
        dropped: Array = np.setdiff1d(np.arange(self.k_coef), keep_index)
        if not dropped.size:
            return self.fit(**({"method": "mle"} | options))
        return self.fit_constrained(np.eye(self.k_coef)[dropped], **options)

    def fit_regularized(
        self,
        start_params: ArrayLike | None = None,
        method: str = "l1",
        maxiter: int | str | None = None,
        *,
        alpha: ArrayLike = 0,
        L1_wt: float = 1.0,
        refit: bool = False,
        penalize_intercept: bool = True,
        **options: object,
    ) -> CountResultsWrapper:
        """Maximise the likelihood less a lasso or elastic-net penalty on the coefficients.

        Parameters
        ----------
        method : {"l1", "elastic_net"}
            ``"l1"`` takes the penalty from the log-likelihood, as statsmodels' discrete models do;
            ``"elastic_net"`` from its mean over the rows, as its GLM does.
        alpha : float or array_like
            The weight of each coefficient's penalty. One number applies to the intercept too.
        L1_wt : float
            The penalty is ``alpha * (L1_wt * abs(b) + (1 - L1_wt) * b**2 / 2)``.
        refit : bool
            Estimate the coefficients that are left again, without the penalty.
        penalize_intercept : bool
            If false, each part's constant has no penalty, whatever ``alpha`` is.
        """
        self._require_fittable()
        name = checks.one_of("method", method, ("l1", "l1_cvxopt_cp", "elastic_net"))
        scale = self.nobs if name == "elastic_net" else 1
        asked = restrictions.penalty(self, alpha, L1_wt, scale, penalize_intercept)
        given = {key: value for key, value in options.items() if key not in _TRIMMING}
        if options.get("trim_mode") == "size":
            raise ValueError("The zeros are exact, so none is trimmed: leave out trim_mode='size'.")
        checks.one_of("trim_mode", options.get("trim_mode", "auto"), ("auto", "off"))
        given["maxiter"] = None if maxiter == "defined_by_method" else maxiter
        found = fitting.fit(self, "mle", given | {"start_params": start_params}, asked, name)
        if not refit:
            return found
        found = self._fit_zeros(np.flatnonzero(~found.trimmed), **given)
        found.notes.append("A lasso chose the coefficients; the errors do not allow for that.")
        return found

    def prior_predictive(self, draws: int = 500, seed: Seed = None) -> Array | pd.DataFrame:
        """Counts simulated from the priors alone, as draws by rows. No prior may be flat.

        A count whose mean is above a billion is inf, with a warning that the priors are vague.
        """
        return prior_predictive.counts(self, draws, seed)

    def __reduce__(self) -> Reduced:
        return files.reduce(self)


def _with_ranges(sample: Sample) -> Sample:
    """The sample with its upper bounds checked; or without them, if every count is exact."""
    if (upper := sample.vectors.get("upper")) is None:
        return sample
    check_ranges(sample.y, upper, sample.response, sample.sources["upper"])
    if wide := np.count_nonzero(upper > sample.y):
        note = (
            f"In {wide:,} row(s) the count is known only to lie in a range. The deviance, Pearson "
            "chi2, MAD and MSPE need exact counts, and are not given."
        )
        return replace(sample, notes=list(dict.fromkeys([*sample.notes, note])))
    return replace(
        sample,
        vectors={role: v for role, v in sample.vectors.items() if role != "upper"},
        sources={role: v for role, v in sample.sources.items() if role != "upper"},
    )


def _low_counts(least: int, rows: Sample | Block) -> Array:
    """How many counts are below ``least``, at it, and above it."""
    return np.array(
        [np.count_nonzero(test(rows.y, least)) for test in (np.less, np.equal, np.greater)]
    )


def _check_truncation(distribution: Distribution, response: str, tally: Array) -> None:
    """Refuse counts that a truncation above zero hides. ``tally`` is from ``_low_counts``."""
    if (k := distribution.least - 1) < 1:
        return
    (below, at, above), subject = tally.tolist(), f"The response {response!r}"
    remedy = f"With truncation={k}, only counts above {k} are seen: drop those rows, or lower it."
    refuse_rows(below, subject, f"at or under the truncation of {k}", remedy)
    if at and not above:
        raise ValueError(
            f"{subject} is {k + 1}, the least that can be seen, in all {at} row(s), so no rate can "
            "be estimated."
        )


def _side(name: str, value: object) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{name}= must be a formula such as '~ x1 + x2'.")
    return value


def _priors(given: object) -> Priors | None:
    """The option ``priors=`` as an object, or None for the model's defaults."""
    if isinstance(given, str):
        checks.one_of("A name for priors", given, ("unit_free",))
        return Priors.unit_free()
    if given is not None and not isinstance(given, Priors):
        raise TypeError(f"priors must be a lgnb_sm.Priors, such as Priors(coef={given!r}).")
    return given


def _row_options(options: Mapping[str, object]) -> dict[str, object]:
    """The options that say which rows are used and what goes with each."""
    chosen = {name: options[name] for name in _ROW_OPTIONS if name in options}
    return chosen | {"area": getattr(options.get("spatial"), "area", None)}
