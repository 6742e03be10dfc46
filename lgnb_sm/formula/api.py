"""``statsmodels.formula.api``, plus our models. Ours replace its Poisson and NB here."""

from typing import Any

import statsmodels.formula.api as _stock

from lgnb_sm.models import classes as _classes
from lgnb_sm.models import multivariate as _multivariate

lgnb = _classes.LGNB.from_formula
lognormal_poisson = _classes.LognormalPoisson.from_formula
inverse_gaussian_poisson = _classes.InverseGaussianPoisson.from_formula
compoisson = _classes.COMPoisson.from_formula
generalized_poisson = _classes.GeneralizedPoisson.from_formula
zero_inflated = _classes.ZeroInflated.from_formula
hurdle = _classes.Hurdle.from_formula
zero_truncated = _classes.ZeroTruncated.from_formula
mvlgnb = _multivariate.MultivariateLGNB.from_formula
poisson = _classes.Poisson.from_formula
negativebinomial = _classes.NegativeBinomial.from_formula
negativebinomial_p = _classes.NegativeBinomialP.from_formula

_OURS = [name for name in dir() if getattr(globals()[name], "__name__", "") == "from_formula"]
__all__ = sorted({*_OURS, *_stock.__all__})

for _name in _OURS:
    if not hasattr(_stock, _name):
        setattr(_stock, _name, globals()[_name])


def __getattr__(name: str) -> Any:
    return getattr(_stock, name)


def __dir__() -> list[str]:
    return __all__
