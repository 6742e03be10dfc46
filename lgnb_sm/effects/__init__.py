"""Gaussian effects with a sparse precision: mathematics on arrays."""
