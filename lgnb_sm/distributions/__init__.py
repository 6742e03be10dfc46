"""Count distributions: mathematics on arrays, with no data and no fitting."""

from collections.abc import Callable

from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.conway_maxwell import COMPoisson
from lgnb_sm.distributions.generalized_poisson import GeneralizedPoisson, PowerGeneralizedPoisson
from lgnb_sm.distributions.inverse_gaussian import InverseGaussianPoisson
from lgnb_sm.distributions.lognormal import LGNB, LognormalPoisson
from lgnb_sm.distributions.negative_binomial import NB1, NB2, FixedNB2
from lgnb_sm.distributions.poisson import Poisson
from lgnb_sm.distributions.power_binomial import NBP
from lgnb_sm.distributions.ranges import observed
from lgnb_sm.distributions.varying import VaryingDispersion
from lgnb_sm.distributions.zeros import Hurdle, TwoPart, ZeroInflated, ZeroTruncated

#: The values of ``family=``.
FAMILIES: dict[str, Distribution] = {
    family.name: family
    for family in (
        Poisson(),
        NB2(),
        NB1(),
        LognormalPoisson(),
        InverseGaussianPoisson(),
        LGNB(),
        COMPoisson(),
        NBP(),
        GeneralizedPoisson(),
    )
}
#: The families that a number for ``r`` builds.
WITH_R: dict[str, Callable[[float], Distribution]] = {"lgnb": LGNB, "fixed_nb2": FixedNB2}
#: Those that a number for ``power`` builds.
WITH_POWER: dict[str, Callable[[float], Distribution]] = {
    "fixed_nbp": NBP,
    PowerGeneralizedPoisson.name: PowerGeneralizedPoisson,
}

__all__ = [
    "FAMILIES",
    "LGNB",
    "NB1",
    "NB2",
    "NBP",
    "WITH_POWER",
    "WITH_R",
    "COMPoisson",
    "Counts",
    "Distribution",
    "FixedNB2",
    "GeneralizedPoisson",
    "Hurdle",
    "InverseGaussianPoisson",
    "LognormalPoisson",
    "Poisson",
    "PowerGeneralizedPoisson",
    "TwoPart",
    "VaryingDispersion",
    "ZeroInflated",
    "ZeroTruncated",
    "observed",
]
