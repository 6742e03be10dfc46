"""Variational Bayes with the lognormal part integrated out."""
