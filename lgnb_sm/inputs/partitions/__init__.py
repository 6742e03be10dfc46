"""From formulas and a Dask DataFrame to samples that stay on the workers."""
