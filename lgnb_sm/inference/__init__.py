"""Fitting algorithms. They work on arrays and name no model."""
