"""With a full covariance, move an outcome's own variance between its gamma and normal parts.

The data say little about that split and the factors say much, so these moves carry the factors
along. Each returns the new state and its rate of acceptance.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array
from lgnb_sm.inference.multivariate.parameters import Point
from lgnb_sm.inference.multivariate.state import Augmented, State, accepted
from lgnb_sm.inference.multivariate.sweep import row_precision

_TRIES = 3
_KNEE = (
    0.3  # the cube root of a gamma effect is near normal, and is continued by its log below this
)


def by_rotation(
    target: Augmented, rng: np.random.Generator, state: State, j: int, step: float
) -> tuple[State, float]:
    """For small counts: turn the standardised normal and gamma effects into one another.

    Their two scales turn by the same angle, which leaves each Poisson rate nearly as it was.
    """
    point, y, prior = state.point, target.y[j], target.prior
    assert prior.r is not None
    r_prior, seen = prior.r, target.seen[j]
    # The direction of the factors that no other outcome loads on.
    axis = np.linalg.svd(np.delete(point.loadings, j, axis=1))[2][:, -1:]
    own, normal = (axis * point.loadings[:, j, None]).sum(axis=2), (axis @ state.z)[:, 0]
    eta, alpha = target.eta(state, j), point.alpha[:, j, None]
    rest = eta - own * normal + own * own / 2
    root = np.cbrt(rng.standard_gamma(y + 1 / alpha) / (1 / alpha + np.exp(eta) * seen))
    root = np.where(root > _KNEE, root, _KNEE * (1 + np.log(root / _KNEE)))
    gamma, spread = (root - 1 + alpha / 9) * 3 / np.sqrt(alpha), np.sqrt(np.log1p(alpha))

    def turned(angle: Array) -> tuple[Point, Array, Array]:
        """The point, the standard normal effects, and the log-density."""
        cos, sin = np.cos(angle), np.sin(angle)
        scale, other = cos * own - sin * spread, sin * own + cos * spread
        z, alpha = cos * normal - sin * gamma, np.expm1(other * other)
        root = (sin * normal + cos * gamma) * (np.copysign(np.sqrt(alpha), other) / 3)
        root += 1 - alpha / 9
        low = np.flatnonzero(root < _KNEE)
        below, root.flat[low] = root.flat[low] / _KNEE - 1, _KNEE
        log_gamma, excess = 3 * np.log(root), root * root * root - 1
        log_roots = log_gamma.sum(axis=1) / 3
        log_gamma.flat[low] += 3 * below
        excess.flat[low] = np.expm1(log_gamma.flat[low])
        log_rate = rest + scale * (z - scale / 2) + log_gamma
        r = 1 / alpha[:, 0]
        exact = r * np.log(r) - r - special.gammaln(r) - np.log(r) / 2
        constant = np.where(r < 1e3, exact, -np.log(2 * np.pi) / 2 - 1 / (12 * r))
        value = log_rate @ y - np.exp(log_rate) @ seen + y.size * constant
        value += r * (log_gamma - excess).sum(axis=1) - log_roots
        value += r_prior.of_log(np.log(r))[0] + np.log((1 + r) * np.abs(other[:, 0]))
        new = Point(point.coef, point.loadings.copy(), point.alpha.copy())
        new.loadings[:, j] += (scale - own) * axis[:, 0]
        new.alpha[:, j] = alpha[:, 0]
        value += prior.by_outcome(new)[:, j] - np.einsum("cn,cn->c", z, z) / 2
        return new, z, value

    angle, rate = np.zeros(own.shape), 0.0
    current, value = State(point, normal), turned(angle)[2]
    for _ in range(_TRIES):
        trial = angle + step * rng.standard_normal(angle.shape)
        new, z, proposed = turned(trial)
        taken = accepted(rng, proposed - value)
        angle, value = np.where(taken[:, None], trial, angle), np.where(taken, proposed, value)
        current, rate = current.where(taken, State(new, z)), rate + taken.mean() / _TRIES
    z = state.z + axis.swapaxes(1, 2) * (current.z - normal)[:, None]
    return target.anchored(State(current.point, z)), rate


def by_normal_approximation(
    target: Augmented, rng: np.random.Generator, state: State, j: int, step: float
) -> tuple[State, float]:
    """For large counts: the factors keep their place in their near-normal distribution."""
    point = state.point
    covariance, alpha = point.covariance, point.alpha.copy()
    own = 1 / np.linalg.inv(covariance)[:, j, j]
    total = own + np.log1p(alpha[:, j])
    odds = np.log1p(alpha[:, j]) / own * np.exp(4 * step * rng.standard_normal(own.size))
    covariance[:, j, j] += total / (1 + odds) - own
    alpha[:, j] = np.expm1(total * odds / (1 + odds))
    order = target.layout.anchors
    loadings = np.linalg.cholesky(covariance[:, order][:, :, order])[:, np.argsort(order)]
    new = Point(point.coef, loadings, alpha)
    (mean, root), (new_mean, new_root) = _normal(target, point), _normal(target, new)
    standard = root.swapaxes(2, 3) @ (state.z.swapaxes(1, 2)[..., None] - mean)
    z = new_mean + np.linalg.solve(new_root.swapaxes(2, 3), standard)
    proposal = State(new, z[..., 0].swapaxes(1, 2))

    def density(at: State, root: Array, own: Array) -> Array:
        """In the covariance and the log of the odds, and in the standard factors."""
        diagonal = np.abs(at.point.loadings[:, order, np.arange(order.size)])
        alpha = at.point.alpha[:, j]
        chart = np.log(own * np.log1p(alpha) * (1 + alpha) / np.sqrt(alpha))
        volume = np.log(np.diagonal(root, 0, 2, 3)).sum(axis=(1, 2))
        return target.log_density(at) + chart - volume - np.log(diagonal) @ (target.powers + 1)

    gain = density(proposal, new_root, total / (1 + odds)) - density(state, root, own)
    taken = accepted(rng, gain)
    return state.where(taken, proposal), float(taken.mean())


def _normal(target: Augmented, point: Point) -> tuple[Array, Array]:
    """The factors' mean and the root of their precision, were log counts normal."""
    alpha = point.alpha[..., None]
    weight = target.seen / (1 / (target.y + 0.5) + np.log1p(alpha))
    residual = np.log(target.y + 0.5) + np.log1p(alpha) / 2 - target.centre(point)
    precision = row_precision(point.loadings, weight)
    pull = (weight * residual).swapaxes(1, 2) @ point.loadings
    return np.linalg.solve(precision, pull[..., None]), np.linalg.cholesky(precision)
