"""Regression for over-dispersed counts, as statsmodels models.

Importing this package adds ``lgnb`` and the other new formula functions to
``statsmodels.formula.api``, and replaces none.
"""

from lgnb_sm import datasets, families, priors
from lgnb_sm._capabilities import capabilities
from lgnb_sm._version import __version__
from lgnb_sm.effects.distance import distance_weights
from lgnb_sm.formula import api as _api  # noqa: F401
from lgnb_sm.inputs.effects.maps import BYM2, CAR, ICAR, SAR
from lgnb_sm.models.classes import (
    LGNB,
    COMPoisson,
    GeneralizedPoisson,
    Hurdle,
    InverseGaussianPoisson,
    LognormalPoisson,
    NegativeBinomial,
    NegativeBinomialP,
    Poisson,
    ZeroInflated,
    ZeroTruncated,
)
from lgnb_sm.models.cross_validation import cross_validate
from lgnb_sm.models.dispersion import estimate_dispersion
from lgnb_sm.models.factorization import factorize
from lgnb_sm.models.multivariate import MultivariateLGNB
from lgnb_sm.priors import Priors
from lgnb_sm.results.base import CountResults
from lgnb_sm.results.bootstrapped import BootstrapResults
from lgnb_sm.results.frequentist import MLResults, QuasiResults
from lgnb_sm.results.means.estimates import Estimates
from lgnb_sm.results.plots.coefficients import plot_coefficients
from lgnb_sm.results.posterior import PosteriorResults
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper, load
from lgnb_sm.results.tables.comparison import compare

__all__ = [
    "BYM2",
    "CAR",
    "ICAR",
    "LGNB",
    "SAR",
    "BootstrapResults",
    "COMPoisson",
    "CountResults",
    "CountResultsWrapper",
    "Estimates",
    "GeneralizedPoisson",
    "Hurdle",
    "InverseGaussianPoisson",
    "LognormalPoisson",
    "MLResults",
    "MultivariateLGNB",
    "NegativeBinomial",
    "NegativeBinomialP",
    "Poisson",
    "PosteriorResults",
    "Priors",
    "QuasiResults",
    "ZeroInflated",
    "ZeroTruncated",
    "__version__",
    "capabilities",
    "compare",
    "cross_validate",
    "datasets",
    "distance_weights",
    "estimate_dispersion",
    "factorize",
    "families",
    "load",
    "plot_coefficients",
    "priors",
]


def __getattr__(name: str) -> object:
    """``lgnb_sm.sklearn`` is imported on first use, as scikit-learn is optional."""
    if name == "sklearn":
        from importlib import import_module

        return import_module("lgnb_sm.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
