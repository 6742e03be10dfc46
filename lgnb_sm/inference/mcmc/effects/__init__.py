"""Samplers for models with Gaussian effects."""
