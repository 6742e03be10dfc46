"""Plots. Each returns a Matplotlib figure."""
