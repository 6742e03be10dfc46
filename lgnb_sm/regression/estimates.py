"""The plain data that a fitter hands to a results object."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lgnb_sm._numeric import Array, Sparse

#: What a summary calls each method.
METHODS = {
    "mle": "MLE",
    "moments": "Moments",
    "quasi": "Quasi-likelihood",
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
    details: dict[str, Any] = field(default_factory=dict)
    draws: Array | None = None
    log_theta: Array | None = None
    latent: Array | None = None
    modes: EffectModes | None = None
