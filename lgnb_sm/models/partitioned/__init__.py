"""Models of a Dask DataFrame. The usual fitters serve them, through sums over the partitions.

The few steps that need more than such sums are generic functions, and the modules here register
their own versions of those.
"""

from lgnb_sm.models.partitioned import covariance, fitters, nested, results
from lgnb_sm.models.partitioned.model import build

__all__ = ["build", "covariance", "fitters", "nested", "results"]
