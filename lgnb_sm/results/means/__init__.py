"""Adjusted means, averaged predictions and their comparisons."""
