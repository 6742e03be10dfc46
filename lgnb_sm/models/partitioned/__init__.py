"""Models of a Dask DataFrame. The usual fitters serve them, through sums over the partitions."""

from lgnb_sm.models.partitioned.model import build

__all__ = ["build"]
