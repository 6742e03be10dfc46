"""Design matrices, known to the fitters only by what they can compute."""

from lgnb_sm.designs.base import CollinearityError, Design, Whitened
from lgnb_sm.designs.dense import Dense
from lgnb_sm.designs.factored import Factor, Factored

__all__ = ["CollinearityError", "Dense", "Design", "Factor", "Factored", "Whitened"]
