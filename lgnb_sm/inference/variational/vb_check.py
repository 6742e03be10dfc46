"""Hold a variational approximation against importance sampling of the exact posterior.

The draws come from the samplers' proposal, which has heavy tails and owes nothing to the
approximation, and from a fixed stream of random numbers, so the verdict repeats.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.independence import LaplaceProposal

_TOLERANCE = 0.5  # posterior standard deviations
_LEAST_SPREAD = 0.5
_ROUNDS, _ENOUGH, _FEWEST = 4, 300.0, 30.0  # the last two count effective draws
_WORK = 1_000_000  # rows times draws, in one round
_MANY_ROWS = 5000
# With every row's linear predictor known this well, the likelihood is close to normal.
_NARROW = 0.3
_UNCONFIRMED = "the posterior is too far from normal to confirm it"


def _weighted_draws(posterior: Posterior, estimate: Array) -> tuple[Array, Array]:
    """Parameters and their weights. The proposal adapts until enough of them count."""
    rng, proposal = np.random.default_rng(0), LaplaceProposal.fit(posterior, estimate)
    size = int(np.clip(_WORK // posterior.likelihood.totals.rows, 250, 4000))
    points, weights = [], []
    for _ in range(_ROUNDS):
        x = proposal.sample(rng, size)
        ratio = posterior.log_likelihood(x) + posterior.log_prior(x) - proposal.log_density(x)
        possible = np.isfinite(ratio) & np.isfinite(posterior.params(x)).all(axis=1)
        if not possible.any():
            continue
        x, share = x[possible], special.softmax(ratio[possible])
        effective = 1 / (share @ share)
        points.append(posterior.params(x))
        weights.append(effective * share)
        if sum(map(np.sum, weights)) > min(_ENOUGH, size / 4):
            break
        proposal = proposal.refit(x, share, effective)
    if not points:
        return estimate[None], np.ones(1)
    return np.vstack(points), np.concatenate(weights) / sum(map(np.sum, weights))


def _medians(values: Array, weights: Array) -> Array:
    """The weighted median of each column. The weights sum to one."""
    order = np.argsort(values, axis=0)
    middle = np.argmax(weights[order].cumsum(axis=0) >= 0.5, axis=0)
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def _heavy_tailed(values: Array, weights: Array) -> bool:
    """Whether the top quarter of a percent makes up much of the mean."""
    order = np.argsort(-values)
    top = np.diff(np.minimum(weights[order].cumsum(), 0.0025), prepend=0) @ values[order]
    return not top <= 0.1 * (weights @ values)


def objection(
    posterior: Posterior, estimate: Array, mean: Array, covariance: Array, widest: float
) -> str | None:
    """Why ``mean`` cannot be trusted as the posterior mean, if it cannot.

    ``covariance`` is that of the coefficients under the approximation, and ``widest`` the largest
    standard deviation of a row's linear predictor.
    """
    normal = widest < _NARROW
    if normal and posterior.likelihood.totals.rows > _MANY_ROWS:
        return None
    try:
        params, weights = _weighted_draws(posterior, estimate)
    except np.linalg.LinAlgError:
        return _UNCONFIRMED
    effective = 1 / (weights @ weights)
    if effective < _FEWEST:
        # Many coefficients thin out the weights even when the posterior is normal.
        return None if normal else _UNCONFIRMED
    kept = weights > 1e-12
    p, params, weights = posterior.k_coef, params[kept], weights[kept]
    gaps = params - mean
    # The ARD priors are on the coefficients in the user's units, so judge those as well.
    gaps = np.hstack([gaps, gaps[:, :p] @ posterior.coef.ard_rows.T])
    bias = weights @ gaps
    sd = np.sqrt(weights @ (gaps - bias) ** 2)
    if (np.sqrt(np.diag(covariance)) < _LEAST_SPREAD * sd[:p]).any():
        return "its standard deviations are less than half of the exact ones"
    distance = np.max(np.abs(bias) / sd)
    if _heavy_tailed(posterior.likelihood.distribution.kappa(*params[:, p:].T), weights):
        # The samplers then report the dispersion by its median.
        theta = slice(p, mean.size)
        distance = max(distance, np.max(np.abs(_medians(gaps[:, theta], weights)) / sd[theta]))
    if distance + min(2 / np.sqrt(effective), 0.2) < _TOLERANCE:
        return None
    return f"an estimate is about {distance:.1f} posterior standard deviations from the exact one"
