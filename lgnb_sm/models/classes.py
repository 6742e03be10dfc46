"""The public model classes."""

from __future__ import annotations

from numbers import Real

import numpy as np
from statsmodels.genmod import families

from lgnb_sm import distributions
from lgnb_sm._typing import ArrayLike, ColumnLike, MatrixLike
from lgnb_sm._warnings import warn
from lgnb_sm.inputs.options import one_of
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models.base import CountRegression
from lgnb_sm.models.compat.help_text import documented
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper

_BOTH = ("dispersion", "absorb")
_BINOMIAL_METHODS = {"nb2": ("mle", "mh", "moments", "gibbs"), "nb1": ("mle", "mh", "moments")}


@documented("poisson", ("mle", "mh", "quasi"), ("absorb",))
class Poisson(CountRegression, kinds=("poisson",)):
    r"""Poisson regression, with mean and variance :math:`\mu = e^{x'\beta}`.

    ``fit`` takes ``"mle"``, ``"mh"`` or ``"quasi"``. :class:`CountRegression` lists the options.

    Examples
    --------
    >>> print(f"{Poisson([0, 0, 1, 2, 9, 12], [[1.0]] * 6).fit(method='quasi').scale:.2f}")
    6.70
    """

    methods = ("mle", "mh", "quasi")

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        **options: object,
    ) -> None:
        options |= {"offset": offset, "exposure": exposure}
        self._build(distributions.Poisson(), endog, {"exog": exog}, options)

    @property
    def family(self) -> families.Poisson:
        """The model as a GLM family."""
        return families.Poisson()


@documented("negativebinomial", ("mle", "mh", "moments", "gibbs"), _BOTH)
class NegativeBinomial(CountRegression, kinds=("nb2", "nb1", "fixed_nb2", "nbp")):
    r"""Regression with variance :math:`\mu + \alpha\mu^2` (NB2) or :math:`\mu + \alpha\mu` (NB1).

    ``loglike_method`` is ``"nb2"``, ``"nb1"``, ``"geometric"`` (NB2 with ``alpha`` at 1) or
    ``"nbp"`` (variance :math:`\mu + \alpha\mu^p`, with ``p`` estimated). ``fit`` takes ``"mle"``,
    ``"mh"``, ``"moments"`` (NB2 and NB1) and ``"gibbs"`` (NB2). :class:`CountRegression` lists the
    options.

    Examples
    --------
    >>> print(f"{NegativeBinomial([0, 0, 1, 2, 9, 12], [[1.0]] * 6).fit().predict()[0]:.2f}")
    4.00
    """

    _own_options = ("loglike_method",)

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        loglike_method: str = "nb2",
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        **options: object,
    ) -> None:
        name = one_of("loglike_method", loglike_method, ("nb2", "nb1", "geometric", "nbp"))
        self.methods = _BINOMIAL_METHODS.get(name, self.methods)
        family = distributions.FAMILIES.get(name, distributions.FixedNB2(1.0))
        options |= {"offset": offset, "exposure": exposure}
        self._build(family, endog, {"exog": exog}, options)

    @property
    def loglike_method(self) -> str:
        return "geometric" if self.distribution.fixed else self.distribution.count.name


class _WithPower(CountRegression):
    """What statsmodels' two models with a known power ``p`` share."""

    _own_options = ("p",)

    def fit(
        self, method: str | ArrayLike | None = None, *positional: object, **options: object
    ) -> CountResultsWrapper:
        options.pop("use_transparams", None)  # it steers statsmodels' optimiser
        return super().fit(method, *positional, **options)


def _power(p: object) -> float:
    if isinstance(p, bool) or not (isinstance(p, Real) and 0 <= float(p) < np.inf):
        raise ValueError(f"p must be a number that is not negative, such as 1 or 2, not {p!r}.")
    return float(p)


@documented("negativebinomial_p", ("mle", "mh"), _BOTH)
class NegativeBinomialP(_WithPower, kinds=("fixed_nbp",)):
    r"""Regression with variance :math:`\mu + \alpha\mu^p` at a known ``p``, as in statsmodels.

    To estimate ``p``, use :class:`NegativeBinomial` with ``loglike_method="nbp"``. ``fit`` takes
    ``"mle"`` or ``"mh"``. :class:`CountRegression` lists the options.
    """

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        p: float = 2,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        **options: object,
    ) -> None:
        named = {1.0: distributions.NB1(), 2.0: distributions.NB2()}
        family = named.get(_power(p), distributions.NBP(float(p)))
        options |= {"offset": offset, "exposure": exposure}
        self._build(family, endog, {"exog": exog}, options)

    @property
    def parameterization(self) -> float:
        """``p``."""
        return self.distribution.count.variance_power


@documented("generalized_poisson", ("mle", "mh"), _BOTH)
class GeneralizedPoisson(_WithPower, kinds=("generalized_poisson", "power_generalized_poisson")):
    r"""Regression with variance :math:`\mu(1 + \alpha\mu^{p - 1})^2`, as in statsmodels.

    ``alpha`` is not negative: for under-dispersed counts use :class:`COMPoisson`. ``fit`` takes
    ``"mle"`` or ``"mh"``. :class:`CountRegression` lists the options.

    Examples
    --------
    >>> print(f"{GeneralizedPoisson([0, 0, 1, 2, 9, 12], [[1.0]] * 6).fit().predict()[0]:.2f}")
    4.00
    """

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        p: float = 1,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        **options: object,
    ) -> None:
        named = {1.0: distributions.GeneralizedPoisson()}
        family = named.get(_power(p), distributions.PowerGeneralizedPoisson(float(p)))
        options |= {"offset": offset, "exposure": exposure}
        self._build(family, endog, {"exog": exog}, options)

    @property
    def parameterization(self) -> float:
        """``p - 1``."""
        return self.distribution.count.variance_power - 1

    def fit(
        self, method: str | ArrayLike | None = None, *positional: object, **options: object
    ) -> CountResultsWrapper:
        found = super().fit(method, *positional, **options)
        if self.distribution.dispersion and not np.asarray(found.params)[self.k_coef]:
            warn(
                "alpha is held at 0, so this is the Poisson fit; statsmodels would let it go "
                "negative. For under-dispersed counts, use compoisson."
            )
        return found


@documented("lgnb", ("gibbs", "mh", "vb", "mle"), _BOTH)
class LGNB(CountRegression, kinds=("lgnb",)):
    r"""The lognormal and gamma mixed negative binomial regression.

    .. math::

        y \sim NB(r, p), \quad \operatorname{logit} p = x'\beta + e, \quad e \sim N(0, \sigma^2)

    The variance is :math:`\mu + \kappa\mu^2`, with :math:`\kappa = e^{\sigma^2}(1 + 1/r) - 1`.
    ``params`` holds the coefficients of :math:`\ln\mu`, ``sigma2`` and ``alpha`` :math:`= 1/r`.
    A number for ``r`` fixes it. ``fit`` takes ``"gibbs"``, ``"mh"``, ``"vb"`` or ``"mle"``.
    :class:`CountRegression` lists the options.

    References
    ----------
    Zhou, Li, Dunson and Carin (2012). Lognormal and gamma mixed negative binomial regression.
    ICML.

    Examples
    --------
    >>> from lgnb_sm import datasets
    >>> res = LGNB.from_formula("art ~ ment", datasets.load("biochemists")).fit(method="mle")
    >>> list(res.params.index)
    ['Intercept', 'ment', 'sigma2', 'alpha']
    """

    methods = ("gibbs", "mh", "vb", "mle")
    _own_options = ("r",)

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        r: float | None = None,
        **options: object,
    ) -> None:
        if r is not None and not (isinstance(r, Real) and 0 < r < np.inf):
            raise ValueError(
                f"r must be positive and finite, or None to estimate it, not {r!r}. "
                "For r = infinity, use lognormal_poisson."
            )
        self._build(distributions.LGNB(r and float(r)), endog, {"exog": exog}, options)


@documented("lognormal_poisson", ("mh", "mle", "vb"), _BOTH)
class LognormalPoisson(CountRegression, of=distributions.LognormalPoisson()):
    r"""Poisson counts with lognormal rates, and variance :math:`\mu + (e^{\sigma^2} - 1)\mu^2`.

    ``fit`` takes ``"mh"``, ``"mle"`` or ``"vb"``. :class:`CountRegression` lists the options.
    """

    methods = ("mh", "mle", "vb")


@documented("inverse_gaussian_poisson", ("mle", "mh"), _BOTH)
class InverseGaussianPoisson(CountRegression, of=distributions.InverseGaussianPoisson()):
    r"""Poisson counts with inverse Gaussian rates, and variance :math:`\mu + \alpha\mu^2`.

    ``fit`` takes ``"mle"`` or ``"mh"``. :class:`CountRegression` lists the options.
    """


@documented("compoisson", ("mle", "mh"), _BOTH)
class COMPoisson(CountRegression, of=distributions.COMPoisson()):
    r"""The Conway-Maxwell-Poisson, :math:`P(y) \propto \lambda^y / (y!)^\nu`, by its mean.

    ``nu`` above 1 is under-dispersion, 1 is the Poisson, and 0 the geometric. ``fit`` takes
    ``"mle"`` or ``"mh"``. :class:`CountRegression` lists the options.

    References
    ----------
    Huang (2017). Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts.

    Examples
    --------
    >>> bool(COMPoisson([3, 4, 4, 5, 4, 3, 6], [[1.0]] * 7).fit().params[1] > 1)
    True
    """


def _family(name: str) -> distributions.Distribution:
    return distributions.FAMILIES[one_of("family", name, distributions.FAMILIES)]


def _zero_design(
    endog: ArrayLike | Sample,
    exog: MatrixLike | None,
    value: str | MatrixLike | None,
    design: MatrixLike | None,
    part: str,
) -> MatrixLike | None:
    """A zero part's design, given under either of its two names. None is an intercept."""
    if design is not None or isinstance(endog, Sample):
        return design
    if not isinstance(value, str):
        return exog if value is None else value
    if value.replace(" ", "") not in ("~1", "1", "logit"):
        raise ValueError(
            f"{part}={value!r} needs from_formula. With arrays, pass {PREDICTORS[part].role}=."
        )
    return None


@documented("zero_inflated", ("mle", "mh"), ("dispersion",), ', inflation="~ ment"')
class ZeroInflated(CountRegression, kinds=("zero_inflated",)):
    r"""A structural zero with probability :math:`\pi`, and otherwise a count from ``family``.

    ``inflation`` is the formula of :math:`\operatorname{logit}\pi`; with arrays, pass its design
    as ``exog_infl``. Exposure applies to the count part. ``fit`` takes ``"mle"`` or ``"mh"``.
    :class:`CountRegression` lists the options.
    """

    _zero_part = "inflation"
    _own_options = ("family", "inflation")

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        exog_infl: MatrixLike | None = None,
        *,
        family: str = "poisson",
        inflation: str | MatrixLike = "~ 1",
        **options: object,
    ) -> None:
        design = _zero_design(endog, exog, inflation, exog_infl, self._zero_part)
        designs = {"exog": exog, "exog_infl": design}
        self._build(distributions.ZeroInflated(_family(family)), endog, designs, options)


@documented("hurdle", ("mle", "mh"), ("dispersion",), ', family="nb2"')
class Hurdle(CountRegression, kinds=("hurdle",)):
    """A logit for ``y > 0``, and a zero-truncated ``family`` for the positive counts.

    ``hurdle`` is the logit's formula, by default the mean's terms; with arrays, pass its design
    as ``exog_hurdle``. Exposure applies to the count part. ``fit`` takes ``"mle"`` or ``"mh"``.
    :class:`CountRegression` lists the options.
    """

    _zero_part = "hurdle"
    _own_options = ("family", "hurdle")

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        exog_hurdle: MatrixLike | None = None,
        *,
        family: str = "poisson",
        hurdle: str | MatrixLike | None = None,
        **options: object,
    ) -> None:
        design = _zero_design(endog, exog, hurdle, exog_hurdle, self._zero_part)
        designs = {"exog": exog, "exog_hurdle": design}
        self._build(distributions.Hurdle(_family(family)), endog, designs, options)


@documented("zero_truncated", ("mle", "mh"), ("dispersion",), ", subset=df.art > 0")
class ZeroTruncated(CountRegression, kinds=("zero_truncated",)):
    """Counts from ``family``, seen only when above ``truncation``, which is 0 by default.

    Coefficients are those of the log-mean before truncation. ``fit`` takes ``"mle"`` or ``"mh"``.
    :class:`CountRegression` lists the options.
    """

    _own_options = ("family", "truncation")

    def __init__(
        self,
        endog: ArrayLike | Sample,
        exog: MatrixLike | None,
        family: str = "poisson",
        truncation: int = 0,
        **options: object,
    ) -> None:
        k = truncation
        if isinstance(k, bool) or not (isinstance(k, Real) and 0 <= k < np.inf and k % 1 == 0):
            raise ValueError(
                f"truncation must be the largest count that cannot be seen, such as 0, not {k!r}."
            )
        law = distributions.ZeroTruncated(_family(family), int(k))
        self._build(law, endog, {"exog": exog}, options)
