"""How any quantity gets its uncertainty (docs/methods/quantities.md).

A caller says what to compute: sums over rows, each row's own value, or a function of the
parameters. Only this package knows whether the fit has a covariance, posterior draws or bootstrap
refits.
"""

from lgnb_sm.results.uncertainty.by_row import ByRow
from lgnb_sm.results.uncertainty.errors import (
    LINEAR,
    LOG,
    Estimate,
    Scale,
    df_of,
    reference,
    scale_of,
)
from lgnb_sm.results.uncertainty.parameters import jacobian, of_each_parameter, of_parameters
from lgnb_sm.results.uncertainty.sums import (
    Sum,
    estimate,
    function_of,
    predicted,
    replicates,
    within,
)

__all__ = [
    "LINEAR",
    "LOG",
    "ByRow",
    "Estimate",
    "Scale",
    "Sum",
    "df_of",
    "estimate",
    "function_of",
    "jacobian",
    "of_each_parameter",
    "of_parameters",
    "predicted",
    "reference",
    "replicates",
    "scale_of",
    "within",
]
