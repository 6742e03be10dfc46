"""Families for ``statsmodels.api.GLM``, with the dispersion held at given values.

A GLM solves the quasi-score equations of the family's variance, so its coefficients are close
to the maximum-likelihood ones but not equal to them. Its ``llf`` is the exact likelihood.

>>> import statsmodels.api as sm
>>> fit = sm.GLM([0, 0, 1, 2, 9, 12], [[1.0]] * 6, family=LGNB(sigma2=0.2, alpha=0.5)).fit()
>>> print(f"{fit.mu[0]:.2f}")
4.00
"""

from lgnb_sm.results.glm_families import LGNB, NB1, InverseGaussianPoisson, LognormalPoisson

__all__ = ["LGNB", "NB1", "InverseGaussianPoisson", "LognormalPoisson"]
