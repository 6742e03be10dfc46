"""Count distributions: mathematics on arrays, with no data and no fitting."""

from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.inverse_gaussian import InverseGaussianPoisson
from lgnb_sm.distributions.lognormal import LGNB, LognormalPoisson
from lgnb_sm.distributions.negative_binomial import NB1, NB2, FixedNB2
from lgnb_sm.distributions.poisson import Poisson
from lgnb_sm.distributions.zeros import Hurdle, TwoPart, ZeroInflated, ZeroTruncated

#: The values of ``family=``.
FAMILIES: dict[str, Distribution] = {
    family.name: family
    for family in (Poisson(), NB2(), NB1(), LognormalPoisson(), InverseGaussianPoisson(), LGNB())
}

__all__ = [
    "FAMILIES",
    "LGNB",
    "NB1",
    "NB2",
    "Counts",
    "Distribution",
    "FixedNB2",
    "Hurdle",
    "InverseGaussianPoisson",
    "LognormalPoisson",
    "Poisson",
    "TwoPart",
    "ZeroInflated",
    "ZeroTruncated",
]
