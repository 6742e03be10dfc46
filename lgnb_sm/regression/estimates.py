"""The plain data that a fitter hands to a results object."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

from lgnb_sm._numeric import Array, Sparse

#: What a summary calls each method.
METHODS = {
    "mle": "MLE",
    "moments": "Moments",
    "quasi": "Quasi-likelihood",
    "gmm": "GMM",
    "gibbs": "Gibbs",
    "mh": "Metropolis-Hastings",
    "vb": "Variational Bayes",
}
#: The statistics of how well the means describe the counts.
GOODNESS = ("deviance", "pearson_chi2", "mad", "mspe", "observed_zeros", "expected_zeros")


class EffectModes(NamedTuple):
    """The effects of a point estimate, and their uncertainty.

    ``covariance`` is that of the coefficients, the dispersion, ``theta``, and last any common
    level of absorbed effects. ``slopes`` holds the derivatives of ``values`` in all of those.
    ``precision`` is that of the standard values given them; absorbed effects have none.
    """

    values: Array
    theta: Array
    slopes: Array
    covariance: Array
    precision: Sparse | None


class Details(TypedDict, total=False):
    """Facts about a run. Each is present only where it applies, and is saved under its name."""

    # Any fit
    iterations: int
    unidentified: list[int]  # the parameters without a finite or a unique estimate
    llf: float  # with the effects integrated out
    llf_error: float
    # A point estimate
    settings: dict[str, Any]  # what was asked of the optimiser
    nodes: int  # of the quadrature over the effects
    reml: bool  # whether ``llf`` is the restricted likelihood
    smooths: Array  # the edf, statistic and p-value of each
    scale: float  # of a quasi-likelihood
    separated: Array  # the directions in which the coefficients run off
    # Its covariance
    cov_type: str
    cov_kwds: dict[str, Any]
    use_t: bool
    df_inference: int
    normalized_cov: Array  # before any sandwich
    clusters: Array  # shaped (way, row)
    clustered_by: list[str]  # their names, if all have one
    strata: Array  # of each cluster, and then of each unit that has no row in the fit
    # Its instruments
    first_stage: dict[str, Any]  # see models/fitting/first_stage.py
    exogeneity: list[float]  # the statistic, its degrees of freedom and its p-value
    hansen_j: list[float]  # the same
    # Its bootstrap
    bootstrap: dict[str, Any]  # the kind, the seed and the number of data sets
    refits: Array  # shaped (refit, parameter)
    refit_theta: Array  # each refit's ``theta`` of the effects
    # Its restrictions
    k_constr: int  # the dimensions that they take away
    pinned: list[int]  # the parameters that they fix
    constraints: list[Array]  # R and q
    penalty: list[Array]  # the weights of the lasso and of the ridge
    penalised: bool
    # A posterior
    seed: int
    priors: str
    published: bool
    mean_loglike: float
    heavy: bool  # whether its tails are
    medians: bool  # whether they stand in for the means
    logit_params: Array
    # From a sampler
    rhat: Array
    ess: Array
    burn: int
    thin: int
    # From variational Bayes
    lower_bound: Array
    misfit: float
    failure: str | None


@dataclass
class Fit:
    """Estimates in the user's units, in the order of ``params``.

    Attributes
    ----------
    notes
        What the summary must tell the reader.
    details
        Facts about the run, such as its seed, its covariance type or its lower bound.
    draws, log_theta
        Shaped (chain, draw, ...). The logs of the dispersion are kept as ``alpha`` may underflow.
    latent
        For a posterior with effects: thinned draws of the parameters, the effects and ``theta``.
    modes
        For a point estimate with effects.
    """

    method: str
    params: Array
    covariance: Array
    converged: bool
    notes: list[str] = field(default_factory=list)
    details: Details = field(default_factory=lambda: Details())
    draws: Array | None = None
    log_theta: Array | None = None
    latent: Array | None = None
    modes: EffectModes | None = None
