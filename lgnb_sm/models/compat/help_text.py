"""Give each model's ``from_formula`` and ``fit`` a help text with that model's own arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

_FORMULA = """\
formula : str
    As in statsmodels. ``(1 | g)`` and ``(x | g)`` add random effects, and {bar}.
data : DataFrame
    pandas or polars."""
_BARS = {
    True: "``y ~ x | z`` gives\n    the zero part",
    False: "``y ~ x | firm``\n    absorbs a factor",
}
_SHARED = """\
offset, exposure, freq_weights : str, Series or array_like, optional
    A column's name, a Series aligned by index, or values in row order. The log of the
    exposure is added to the log-mean. Frequency weights count repeated rows.
weights, var_weights : str, Series or array_like, optional
    Sampling weights, which make the errors robust; or weights that divide the variance.
upper : str, Series or array_like, optional
    Each count lies between the response and this bound, both included. Infinity is top-coding.
subset : array_like, optional
    A mask, or row labels.
missing : {"drop", "raise"}
priors : Priors or "unit_free", optional
groups : str, Series or array_like, optional
    Adds a random intercept for each group.
spatial : CAR, SAR, ICAR or BYM2, optional
eval_env : dict, optional
    The names that the formula may use, in place of the caller's."""
_OWN = {
    "p": "p : float\n    The known power of the mean in the variance.",
    "truncation": "truncation : int, default 0\n    Only counts above it are seen.",
    "r": "r : float, optional\n    Fixes the gamma shape, which is otherwise estimated.",
    "loglike_method": 'loglike_method : {"nb2", "nb1", "geometric", "nbp"}',
    "family": (
        'family : {"poisson", "nb2", "nb1", "lgnb", "lognormal_poisson", '
        '"inverse_gaussian_poisson", "compoisson", "nbp", "generalized_poisson"}\n'
        "    The distribution of the count part."
    ),
    "inflation": 'inflation : str\n    The formula of the structural zeros; by default ``"~ 1"``.',
    "hurdle": "hurdle : str, optional\n    The formula of the logit; by default the mean's terms.",
    "dispersion": "dispersion : str, optional\n    A formula for the log of the dispersion.",
    "absorb": "absorb : list of str, optional\n    Columns whose levels each get an intercept.",
}
_POINT = """\
cov_type : str
    For a point estimate: "nonrobust", "HC0" to "HC3", "cluster", "CR3", "HAC", "hac-panel" or
    "hac-groupsum".
cov_kwds : dict, optional
    ``groups``, ``strata``, ``time`` or ``maxlags``, as that type needs.
start_params, maxiter, use_t, disp
    As in statsmodels, whose optimisers are other names for ``"mle"``.
quadrature : int, optional
    For ``"mle"`` with a lone random intercept, the number of nodes; 1 is Laplace's method.
seed : int or Generator, optional
chains, draws, burn, thin, max_draws : int, optional
    For a sampler. ``draws`` is the number kept from each chain. Without it, sampling goes on
    until R-hat is below 1.01 and the bulk ESS is 1,000 (400 with effects), or to ``max_draws``.
progress : bool, optional
    By default a bar appears after two seconds.
n_jobs : int
    Threads for a large data set; -1 is all cores. The default is up to eight, or one inside a
    joblib or Dask worker. The result does not depend on it."""
_COLLAPSE = "collapse : bool\n    False runs the published Gibbs sampler or variational algorithm."
_METHODS = {
    "mle": "maximum likelihood",
    "mh": "Metropolis-Hastings",
    "gibbs": "Gibbs sampling",
    "vb": "variational Bayes",
    "quasi": "quasi-likelihood",
    "moments": "the method of moments",
}


def _copy(function: FunctionType, owner: type, text: str) -> FunctionType:
    """A copy of a function with another docstring.

    A wrapper would hide the caller's names from a formula.
    """
    made = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    made.__kwdefaults__, made.__annotations__ = function.__kwdefaults__, function.__annotations__
    made.__qualname__, made.__module__ = f"{owner.__name__}.{function.__name__}", owner.__module__
    made.__doc__ = text
    return made


def _text(opening: str, parameters: list[str], example: list[str]) -> str:
    """A numpydoc docstring with these parameters and this example."""
    lines = ["import lgnb_sm.formula.api as smf", "from lgnb_sm import datasets", *example]
    return "\n".join(
        [opening, "", "Parameters", "-" * 10, *parameters, "", "Examples", "-" * 8]
        + [f">>> {line}" for line in lines]
    )


def documented(
    name: str, methods: tuple[str, ...], extra: tuple[str, ...], example: str = ""
) -> Callable[[_Class], _Class]:
    """``name`` is the formula function's, and ``extra`` the options that only some models take."""

    def decorate(cls: Any) -> Any:
        title = inspect.cleandoc(cls.__doc__).split("\n\n")[0]
        build = [
            'df = datasets.load("biochemists")',
            f'model = smf.{name}("art ~ fem + ment", df{example})',
        ]
        own = [_OWN[option] for option in (*cls._own_options, *extra)]
        first = _FORMULA.format(bar=_BARS[bool(cls._zero_part)])
        text = _text(title, [first, *own, _SHARED], build)
        cls.from_formula = classmethod(_copy(cls.from_formula.__func__, cls, text))
        listed = "\n".join(f'    ``"{method}"``: {_METHODS[method]}.' for method in methods)
        choice = f'method : str, by default "{methods[0]}"\n{listed}'
        parameters = [choice, _POINT] + [_COLLAPSE] * ("gibbs" in methods or "vb" in methods)
        opening = (
            f"Estimate the {cls.__name__} model. ``methods`` lists those that its options allow."
        )
        fitted = [*build, 'table = model.fit(method="mle").summary()']
        cls.fit = _copy(cls.fit, cls, _text(opening, parameters, fitted))
        return cls

    return decorate
