"""Conditional and simultaneous autoregressions on a map of areas."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, sparse, special
from scipy.sparse import csgraph, linalg

from lgnb_sm._numeric import Array, Sparse, softplus
from lgnb_sm.effects.base import Effect
from lgnb_sm.priors import ScalePrior, Uniform

_DENSE_UP_TO = 800
_LOGITS = np.linspace(-15.0, 15.0, 76)
_FARTHEST_LOGIT = 25.0


def _row_sums(weights: Sparse) -> Array:
    """An area without neighbours counts one."""
    sums = np.asarray(weights.sum(axis=1)).ravel()
    return np.where(sums > 0, sums, 1.0)


def is_symmetric(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-10 * matrix.max())


def balanced(weights: Sparse) -> Sparse:
    """Rescale the rows so that the matrix is symmetric, if any rescaling can do that.

    This undoes row-standardisation. In each connected part the largest weight becomes one.
    Every link must run both ways.
    """
    log_scale = np.zeros(weights.shape[0])
    _, component = csgraph.connected_components(weights, directed=False)
    roots = np.unique(component, return_index=True)[1]
    size = len(component)
    # One extra node joins the parts, so that a single search reaches every area.
    hub = sparse.csr_array((np.ones(roots.size), (0 * roots, roots)), shape=(1, size))
    joined = sparse.block_array([[weights, hub.T], [hub, None]], format="csr")
    order, parent = csgraph.breadth_first_order(joined, size, directed=False)
    children = order[1:][parent[order[1:]] < size]
    steps = np.log(weights[parent[children], children] / weights[children, parent[children]])
    for child, step in zip(children, steps, strict=True):
        log_scale[child] = log_scale[parent[child]] + step
    scaled = sparse.diags_array(np.exp(log_scale)) @ weights
    largest = np.full(roots.size, 1e-300)
    np.maximum.at(largest, component, scaled.max(axis=1).toarray().ravel())
    return (sparse.diags_array(1 / largest[component]) @ scaled).tocsr()


def _spectrum(weights: Sparse) -> tuple[tuple[float, float], Callable[[Array], Array]]:
    """The range of ``rho``, and ``log det(I - rho * W / D)`` over it."""
    sums, size, symmetric = _row_sums(weights), weights.shape[0], is_symmetric(weights)
    root = sparse.diags_array(sums**-0.5)
    similar = (root @ weights @ root).tocsc()
    if size <= _DENSE_UP_TO:
        values = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(similar.toarray())

        def exact(rho: Array) -> Array:
            return np.log(np.abs(1 - np.multiply.outer(rho, values))).sum(axis=-1)

        return (1 / min(values.real.min(), -1e-3), 1.0), exact
    solver, which = (linalg.eigsh, "SA") if symmetric else (linalg.eigs, "SR")
    start = np.cos(np.arange(size) ** 2.0)
    lowest = solver(similar, 1, which=which, v0=start, ncv=60, tol=1e-8, return_eigenvectors=False)
    low, identity = 1 / min(lowest[0].real - 1e-8, -1e-3), sparse.eye_array(size, format="csc")
    factors = (
        linalg.splu(identity - rho * similar, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        for rho in low + (1 - low) * special.expit(_LOGITS)
    )
    table = [np.log(np.abs(factor.U.diagonal())).sum() for factor in factors]
    spline = interpolate.make_interp_spline(_LOGITS, table, k=7)

    def smooth(rho: Array) -> Array:
        """Near either limit the log-determinant is linear in the logit."""
        logit = special.logit((rho - low) / (1 - low))
        inside = np.clip(logit, _LOGITS[0], _LOGITS[-1])
        return spline(inside) + (logit - inside) * spline(inside, 1)

    return (low, 1.0), smooth


@dataclass(eq=False)
class Autoregression(Effect):
    """A precision ``tau * sum(rho**j * bases[j])``. ``theta`` is a scale and the logit of ``rho``.

    ``rho_prior`` narrows the range of ``rho``.
    """

    weights: Sparse
    prior: ScalePrior
    rho_prior: Uniform | None = None

    #: The precision's log-determinant over that of ``I - rho * W / D``.
    _order = 1

    def __post_init__(self) -> None:
        self.size = self.weights.shape[0]

    @abstractmethod
    def bases(self) -> list[Sparse]: ...

    @property
    def names(self) -> list[str]:
        return ["tau", "rho"]

    @cached_property
    def _spectrum(self) -> tuple[tuple[float, float], Callable[[Array], Array]]:
        """It is kept on the matrix, which models that differ only in their priors share."""
        if "spectrum" not in vars(self.weights):
            self.weights.spectrum = _spectrum(self.weights)
        return self.weights.spectrum

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The range of ``rho``."""
        (low, high), prior = self._spectrum[0], self.rho_prior
        if prior is None:
            return low, high
        if prior.low < low - 1e-6 or prior.high > high + 1e-6:
            raise ValueError(
                f"The prior {prior} for rho reaches outside its valid range on this map, "
                f"{low:.4g} to {high:.4g}."
            )
        return max(prior.low, low), min(prior.high, high)

    @cached_property
    def links(self) -> tuple[Array, Array]:
        return sparse.tril(sum(map(abs, self.bases())), -1).nonzero()

    @cached_property
    def _unit(self) -> float:
        """Dividing the precision by this keeps the scale free of the units of W."""
        return float(np.median(self.bases()[0].diagonal()))

    @cached_property
    def _entries(self) -> Array:
        """Each basis on the diagonal and then at the links, as (basis, entry)."""
        bases = map(sparse.csr_array, self.bases())
        return np.array([np.append(b.diagonal(), b[self.links]) for b in bases]) / self._unit

    @cached_property
    def _log_det_at_zero(self) -> float:
        return float(np.log(self._entries[0, : self.size]).sum())

    def _rho(self, theta: Array) -> Array:
        """rho = low + (high - low) expit(θ₂), inside its bounds."""
        low, high = self.bounds
        return low + (high - low) * special.expit(np.clip(theta[..., 1], -30, 30))

    def precision(self, theta: Array) -> tuple[Array, Array]:
        rho, entries = self._rho(theta), self._entries
        powers = rho[..., None] ** np.arange(len(entries))
        return powers @ entries, self._log_det_at_zero + self._order * self._spectrum[1](rho)

    def starts(self, sd: float) -> list[Array]:
        return [np.array([sd, logit]) for logit in (1.0, 4.0, -1.0)]

    def report(self, theta: Array) -> Array:
        return np.stack([theta[..., 0] ** -2.0 / self._unit, self._rho(theta)], axis=-1)

    def from_report(self, reported: Array) -> Array:
        """The inverse of ``report``."""
        (tau, rho), (low, high) = reported.T, self.bounds
        return np.column_stack(
            [(tau * self._unit) ** -0.5, special.logit((rho - low) / (high - low))]
        )

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0, np.inf), self.bounds]

    def caution(self, theta: Array) -> str | None:
        if self._rho(theta) < 1 - 1e-5:
            return None
        return (
            "has rho at 1, its boundary, where its common level cannot be told from the "
            "intercept: use ICAR or BYM2, which sum to zero"
        )

    def log_prior(self, theta: Array) -> Array:
        log_tau, logit = -2 * np.log(theta[..., 0]) - np.log(self._unit), theta[..., 1]
        total = self.prior.of_log(log_tau)[0] + logit - 2 * softplus(logit)
        return np.where(np.abs(logit) > _FARTHEST_LOGIT, -np.inf, total)

    @property
    def priors_in_words(self) -> list[str]:
        return [str(self.prior), "Uniform({:.3g}, {:.3g})".format(*self.bounds)]


class Conditional(Autoregression):
    """Precision ``tau * (D - rho * W)``, for a symmetric ``W`` with row sums ``D``."""

    def bases(self) -> list[Sparse]:
        """D and -W, so that Q = D - rho W, with D the row sums of W."""
        return [sparse.diags_array(_row_sums(self.weights)).tocsr(), -self.weights]


class Simultaneous(Autoregression):
    """Precision ``tau * M' M``, where ``M = I - rho * W / D``."""

    _order = 2

    def bases(self) -> list[Sparse]:
        """I, -(A + A') and A'A, so that Q = (I - rho A)'(I - rho A), with A = D⁻¹W."""
        lag = (sparse.diags_array(1 / _row_sums(self.weights)) @ self.weights).tocsr()
        return [sparse.eye_array(self.size, format="csr"), -(lag + lag.T), lag.T @ lag]
