"""The model of several outcomes whose effects are correlated."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _capabilities as can
from lgnb_sm import _progress, _threads
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import (
    ArrayLike,
    EvalEnv,
    FrameLike,
    MatrixLike,
    Namespace,
    Reduced,
    Saved,
    Subset,
)
from lgnb_sm._warnings import warn
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inputs import options as checks
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.outcomes import Outcomes, several_from_arrays, several_from_formula
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models import classes, fitting
from lgnb_sm.models.fitting import outcomes as fitters
from lgnb_sm.priors import Priors
from lgnb_sm.regression import features
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.outcomes import JOINT_FAMILIES, JointSpecification
from lgnb_sm.results.multivariate.results import MultivariateResults, MultivariateResultsWrapper
from lgnb_sm.storage import files, multivariate

_ROW_OPTIONS = ("exposure", "offset", "subset", "missing", "freq_weights", "weights")
#: The feature that each of a single regression's options stands for.
_FEATURES = {
    **dict.fromkeys(("groups", "spatial"), can.RANDOM),
    **dict.fromkeys(("inflation", "hurdle"), can.ZERO_PART),
    "absorb": can.ABSORBED,
    "collapse": can.PUBLISHED,
}
_SAMPLING = ("seed", "chains", "draws", "progress")
_FITTERS: dict[str, tuple[Callable[..., tuple[Fit, list[str]]], tuple[str, ...]]] = {
    "gibbs": (fitters.by_sampling, (*_SAMPLING, "burn", "thin", "max_draws")),
    "mle": (fitters.by_likelihood, ("maxiter", "cov_type", "cov_kwds")),
    "vb": (fitters.by_approximation, (*_SAMPLING, "maxiter")),
}


def _checked(options: Mapping[str, object], valid: tuple[str, ...], owner: str) -> dict[str, Any]:
    """The options that are not None, if several outcomes allow them all."""
    given = {name: value for name, value in options.items() if value is not None}
    can.require(can.OUTCOMES, *(_FEATURES.get(name, f"{name}=") for name in given))
    checks.known(given, valid, owner)
    return given


class MultivariateLGNB(JointSpecification):
    r"""LGNB regressions of several counts, whose lognormal effects are correlated within a row.

    .. math::

        y_j \sim NB2(\mu_j e^{e_j - \sigma_j^2 / 2}, \alpha_j), \quad \ln\mu_j = x'\beta_j,
        \quad e \sim N(0, \Sigma)

    Parameters
    ----------
    endog, exog : array_like
        A column of counts for each outcome, with NaN where one is missing, and the design.
    family : {"lgnb", "lognormal_poisson"}
        The second has no ``alpha``.
    rank : int, optional
        Makes the effects so many factors, :math:`\Sigma = LL'`. By default it is any covariance.
    exposure, offset : optional
        One column for all the outcomes, or one for each as a dict, a list or a table.
    freq_weights, weights : optional
        One for each row, with all its outcomes. Sampling weights need ``"mle"``, their default.
    subset, missing, priors
        As for one outcome. A row that lacks some outcomes counts for the others.

    Examples
    --------
    >>> from lgnb_sm import datasets
    >>> model = MultivariateLGNB.from_formula("SUCT + ONOV ~ water", datasets.load("soil_mites"))
    >>> list(model.fit("mle").params.index[[0, 1, -1]])
    ['SUCT:Intercept', 'SUCT:water', 'cor(SUCT,ONOV)']
    """

    methods = tuple(_FITTERS)

    def __init__(
        self,
        endog: MatrixLike | Outcomes,
        exog: MatrixLike | Sample,
        family: str = "lgnb",
        rank: int | None = None,
        priors: Priors | str | None = None,
        **options: object,
    ) -> None:
        family = checks.one_of("family", family, JOINT_FAMILIES)
        options = _checked(options, _ROW_OPTIONS, type(self).__name__)
        if not (isinstance(endog, Outcomes) and isinstance(exog, Sample)):
            exog, endog = several_from_arrays(endog, exog, options)
        self.adopt(family, rank, classes.Poisson(exog, None, priors=priors), endog)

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
        """The model for a formula such as ``"y1 + y2 ~ x"``. The options are those of the class."""
        own = ("family", "rank", "priors")
        given = _checked(options | {"subset": subset}, (*own, *_ROW_OPTIONS), cls.__name__)
        chosen = {name: given.pop(name) for name in own if name in given}
        shared, outcomes = several_from_formula(formula, data, given, scope.capture(eval_env, 1))
        return cls(outcomes, shared, **chosen)

    def _at(self, params: ArrayLike) -> Parameters:
        self.shared.require_data()
        if np.shape(params) != (len(self.param_names),):
            raise ValueError(f"Expected one value for each of {self.param_names}.")
        x = np.asarray(params, float)
        if not np.isfinite(x).all() or (x[self.k_coef : self.slices[3].start] < 0).any():
            raise ValueError("params must be finite, and sigma2 and alpha must not be negative.")
        return self.whitened(self.point_of(x))

    @quiet
    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, with the effects integrated out."""
        return self.integrated(self._at(params))[0]

    @quiet
    def loglikeobs(self, params: ArrayLike) -> Array:
        """The log-probability of each row's counts together."""
        point = self._at(params)
        return self.likelihood.pointwise(point, self.integrated(point)[1])

    def fit(self, method: str | None = None, **options: Any) -> MultivariateResultsWrapper:
        """Estimate the model by ``"gibbs"`` (the default), ``"mle"`` or ``"vb"``.

        Parameters
        ----------
        seed : int or Generator, optional
        chains, draws, burn, thin, max_draws : int, optional
            Without ``draws``, sampling goes on until R-hat is below 1.01 and the bulk ESS is 400
            for every parameter.
        maxiter : int, optional
        cov_type, cov_kwds : optional
            For ``"mle"``, as for one outcome.
        progress : bool, optional
        n_jobs : int
            Threads for the likelihood of ``"mle"`` and ``"vb"``.
        """
        self.shared.require_data()
        default = "gibbs" if self.shared.has_likelihood else "mle"
        method = checks.one_of("method", default if method is None else method, self.methods)
        fitter, valid = _FITTERS[method]
        covariance = features.of_covariance(str(options.get("cov_type") or "nonrobust"))
        can.require(*self.features, *features.of_method(method), *covariance)
        if method != "mle":
            options.pop("cov_type", None)
        ignored = ("disp", *["seed", "progress"] * (method == "mle"))
        given = _checked(options, (*valid, *ignored, "n_jobs"), f"fit(method={method!r})")
        checks.whole_numbers(given)
        given = {name: value for name, value in given.items() if name not in ignored}
        if len(self.margins) == 1:
            return MultivariateResultsWrapper(MultivariateResults(self, self._alone(method, given)))
        shown = _progress.elapsed("Fitting", options.get("progress"))
        with _threads.using(given.pop("n_jobs", None)), shown:
            record, alerts = fitter(self, **given)
        record.notes[:0] = alerts
        for message in alerts:
            warn(message, ConvergenceWarning)
        return MultivariateResultsWrapper(MultivariateResults(self, record))

    def _alone(self, method: str, options: dict[str, object]) -> Fit:
        """One outcome is the ordinary regression, with its priors and its fitters."""
        kind = classes.LGNB if self.has_alpha else classes.LognormalPoisson
        model = kind(self.margins[0].sample, None, priors=self.priors)
        fit = fitting.fit(model, method if method in model.methods else "mh", options)._results._fit
        fit.covariance = np.nan_to_num(fit.covariance)
        return fit

    def __reduce__(self) -> Reduced:
        facts = [margin.facts for margin in self.margins]
        return _rebuilt, (type(self), self.family, self.rank, self.shared, self.outcomes, facts)


def _rebuilt(kind: type[MultivariateLGNB], *parts: Any) -> MultivariateLGNB:
    model = object.__new__(kind)
    model.adopt(*parts)
    return model


def _open(content: Saved, user_scope: Namespace) -> MultivariateResultsWrapper:
    """The results that a saved fit of several outcomes holds."""
    model, fit, statistics = multivariate.restore(content, user_scope, MultivariateLGNB)
    results = MultivariateResults(model, fit)
    results.__dict__.update(statistics)
    return MultivariateResultsWrapper(results)


files.READERS[multivariate.HOLDS] = _open
