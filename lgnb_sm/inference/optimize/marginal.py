"""The likelihood with its effects integrated out, and its exact gradient.

Laplace's method uses the observed curvature at the conditional mode. A lone effect of one value
for each level may use adaptive quadrature instead. The gradient goes through the mode.
See docs/methods/laplace.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, normal_quadrature
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.algebra.system import Prior
from lgnb_sm.inference.likelihood import Likelihood

_SETTLED = 1e-6  # the longest Newton step left at a mode
_LONGEST_STEP = 3.0  # in a linear predictor
_CLOSE = 2e-3
_DIFFERENCE = 1e-4
_RIDGE = 1e-8  # on absorbed levels, as several factors' are not all identified
_PROFILED = 1e-13  # the Newton decrement left in the profiled values
_FLATTEST = 10.0  # a conditional variance, over the variance before any row is seen


class Mode(NamedTuple):
    """The maximum in v of ``log_density``, ln p(y | v) - v'Qv / 2 + ``tilt``'v, given ``x``."""

    x: Array
    prior: Prior
    v: Array
    arguments: list[Array]  # of the distribution
    log_density: float
    residual: Array  # the gradient that is left in v
    information: Array  # Z'WZ
    root: Cholesky
    derivatives: tuple[Array, Array]  # of the rows, in the linear predictors or in all arguments
    tilt: Array


class Evaluation(NamedTuple):
    """The marginal log-likelihood, with the rows' derivatives at the mode."""

    value: float
    gradient: Array
    mode: Mode
    first: Array
    second: Array  # in any argument, and then in a linear predictor
    tilt: Array  # the gradient of the log-determinant's term in the profiled values


class _Integral(NamedTuple):
    """Its value, and its derivatives with the mode and the curvature there held fixed."""

    value: float
    by_arguments: Array
    by_mode: Array
    root: Cholesky  # of the curvature in the values that are integrated out
    inverse: Array  # minus twice the derivative in the curvature
    by_loading: tuple[Array, Array]  # a and b, where it changes as a @ load(b) does


class _Adjoint(NamedTuple):
    """An evaluation whose gradient is yet to be summed: over the rows, and by ``_by_theta``."""

    point: Evaluation
    slopes: Array  # in each row's arguments
    inverse: Array
    multipliers: Array  # of the mode's equations
    pairs: list[tuple[Array, Array]]  # each as ``_Integral.by_loading``


def takes_quadrature(likelihood: Likelihood) -> bool:
    """Whether the integral is a product of one-dimensional ones."""
    first, *others = likelihood.terms
    effect = first.effect
    return len(effect.names) == 1 and not (others or effect.links[0].size) and first.basis is None


class Marginal:
    """A function of the coefficients, the dispersion and then the effects' ``theta``.

    Absorbed effects are profiled out of it. So are flat ones, unless ``reml`` integrates them.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        nodes: int = 1,
        pattern: Cholesky | None = None,
        reml: bool = False,
    ) -> None:
        self.likelihood, self.nodes, self.reml = likelihood, nodes, reml
        self.system = system = likelihood.system
        self.pattern = pattern or system.cholesky
        self.k = likelihood.k_params
        self.m = len(likelihood.designs)
        treatment = system.treatments
        self._absorbed = system.diagonal[treatment == "profiled"]
        self._profiled = (treatment == "profiled") | ((treatment == "flat") & (not reml))
        # A flat prior lacks the normal's constant, which cancels that of Laplace's formula.
        self._constant = reml * np.sum(treatment == "flat") * np.log(2 * np.pi) / 2

    def precision(self, prior: Prior, information: Array) -> Array:
        """The entries of H = Λ'Z'WZΛ + Q."""
        entries = self.system.precision(prior, information)
        # The floor is for a slope that its level's rows do not identify, whose column is zero.
        entries[:, self._absorbed] = np.maximum(entries[:, self._absorbed] * (1 + _RIDGE), _RIDGE)
        return entries

    def _integrated_root(self, mode: Mode) -> tuple[Cholesky, Array]:
        """The factor of H without the profiled values, and its inverse, which is zero at them."""
        if not self._profiled.any():
            return mode.root, mode.root.inverse()
        rows, columns = self.system.rows, self.system.columns
        kept = ~(self._profiled[rows] | self._profiled[columns])
        entries = np.where(kept, self.precision(mode.prior, mode.information), rows == columns)
        root = self.pattern.factor(entries)
        return root, root.inverse() * kept

    def _guess(self, x: Array, prior: Prior, base: list[Array], near: Evaluation) -> Array:
        """The mode if the rows' log-probabilities were the parabolas that they are at ``near``."""
        system, old = self.system, near.mode
        root = old.root
        if np.abs(x - old.x)[self.k :].max() > _CLOSE:
            root = self.pattern.factor(self.precision(prior, old.information))
        moved = self._arguments(prior, base, old.v)
        changes = [new - known for new, known in zip(moved, old.arguments, strict=True)]
        slopes = [
            sum(map(np.multiply, near.second[:, a], changes), near.first[a])[None]
            for a in range(self.m)
        ]
        residual = system.load(prior, system.gathered(slopes), True) - system.pull(prior, old.v)
        return old.v + root.solve((residual + near.tilt)[..., None])[..., 0]

    def _arguments(self, prior: Prior, base: list[Array], v: Array) -> list[Array]:
        added = self.system.added(base, self.system.load(prior, v))
        return [values.reshape(-1) for values in added]

    def _factor(self, prior: Prior, second: Array) -> tuple[Array, Cholesky]:
        """The entries of Z'WZ, for W = -∂²l/∂η², and the factor of the effects' precision."""
        information = -self.system.information(lambda a, b: second[a, b])[None]
        return information, self.pattern.factor(self.precision(prior, information))

    def mode(self, x: Array, near: Evaluation | None) -> Mode | None:
        """Newton's method, with short steps. None if it finds no peak."""
        likelihood, system = self.likelihood, self.system
        prior, base = system.prior(x[None, self.k :]), likelihood.arguments(x[: self.k])
        tilt = np.zeros((1, system.size)) if near is None else near.tilt

        # After a small move the first guess is the mode, where all the derivatives are needed.
        d = likelihood.distribution
        close = near is not None and np.abs(x - near.mode.x).max() < _CLOSE
        derivatives = d.linear_columns if close else d.linear_derivatives

        def at(v: Array) -> tuple[float, Array, list[Array], Array, tuple[Array, Array]]:
            arguments, pull = self._arguments(prior, base, v), system.pull(prior, v)
            value, first, second = likelihood.weighted_jet(derivatives, arguments)
            residual = system.load(prior, system.gathered(first[:, None]), True) - pull + tilt
            return (
                value.sum() + np.vdot(tilt - pull / 2, v),
                v,
                arguments,
                residual,
                (first, second),
            )

        state = at(
            np.zeros((1, system.size)) if near is None else self._guess(x, prior, base, near)
        )
        if near is not None and not state[0] > near.mode.log_density - 1:
            state = max(
                at(near.mode.v), state, key=lambda found: np.nan_to_num(found[0], nan=-np.inf)
            )
        for _ in range(100 if near is None else 25):
            value, v, arguments, residual, rows = state
            if not np.isfinite(value):
                return None
            information, root = self._factor(prior, rows[1])
            if not (peaked := np.isfinite(root.log_det[0])):
                root = self._factor(prior, -np.abs(rows[1]) * np.eye(len(rows[1]))[..., None])[1]
            step = root.solve(residual[..., None])[..., 0]
            moves = np.abs(system.load(prior, step))
            if not max(np.abs(step).max(), moves.max()) > _SETTLED:
                found = Mode(x, prior, v, arguments, value, residual, information, root, rows, tilt)
                return found if peaked else None
            length, rise = 1.0, np.vdot(step, residual)
            if rise > 1e-3:
                moved = self._arguments(prior, [np.zeros(1)] * self.m, step)
                length = min(1.0, _LONGEST_STEP / max(np.abs(part).max() for part in moved))
            # Where neighbours are almost equal, v'Qv is a small difference of large terms.
            noise = self.noise + 1e-15 * np.vdot(prior.entries[:, : system.size] * v, v)
            for _ in range(12):
                state = at(v + length * step)
                if state[0] > value + 1e-4 * length * rise - noise:
                    break
                length /= 2
            else:
                return None
        return None

    @property
    def noise(self) -> float:
        """The rounding error of a value."""
        return 1e-9 + self.likelihood.rounding_error

    def _laplace(self, mode: Mode, first: Array, by_u: Array) -> _Integral:
        """ln p(y | v̂) - v̂'Qv̂ / 2 + ln det Q / 2 - ln det H / 2."""
        root, inverse = self._integrated_root(mode)
        value = mode.log_density - np.vdot(mode.tilt, mode.v) + self._constant
        value += (mode.prior.log_det[0] - root.log_det[0]) / 2
        return _Integral(value, first, mode.residual, root, inverse, (by_u, mode.v))

    def _quadrature(self, mode: Mode) -> _Integral:
        """Adaptive Gauss-Hermite: each level's nodes are v̂ + x_k / √H."""
        likelihood, system, (term,) = self.likelihood, self.system, self.likelihood.terms
        nodes, weights = normal_quadrature(self.nodes)
        variance, own = mode.root.inverse(), mode.prior.entries
        shifts = nodes[:, None] * np.sqrt(variance)
        v, moves = mode.v + shifts, system.load(mode.prior, shifts)
        batches = list(blocks(nodes.size, 2 * BLOCK // likelihood.y.size))

        def arguments(batch: slice) -> list[Array]:
            ones = np.ones((batch.stop - batch.start, 1))
            return [values * ones for values in system.added(mode.arguments, moves[batch])]

        def by_level(values: Array) -> Array:
            values = np.where(np.isnan(values), -np.inf, values)
            return np.array([np.bincount(term.codes, row, system.size) for row in values])

        # Masses are relative to each level's at its mode, so one pass can weight the slopes too.
        at_mode = likelihood.values(likelihood.distribution.logpmf, mode.arguments)
        peak = by_level(likelihood.weighted(at_mode)[None]) - own * mode.v**2 / 2
        shares = (np.log(weights) + nodes**2 / 2)[:, None] - own * v * v / 2 - peak
        derivatives = partial(likelihood.distribution.derivatives, order=1)
        by_arguments, by_u = 0.0, np.zeros_like(v)
        for batch in batches:
            values, first = likelihood.weighted_jet(derivatives, arguments(batch))
            shares[batch] = np.exp(shares[batch] + by_level(values))
            share = shares[batch].take(term.codes, axis=1)
            first = first * share
            if not shares[batch].min() > 1e-30:  # where a slope may have overflowed
                first = np.where(share > 1e-30, first, 0)
            by_arguments, by_u[batch] = by_arguments + first.sum(axis=1), system.gathered(first)
        total = shares.sum(axis=0)
        shares, by_u, totals = shares / total, by_u / total, np.log(total) + peak
        by_arguments = by_arguments / total.take(term.codes)
        by_v = system.load(mode.prior, by_u, True) - shares * own * v
        value = totals.sum() + (mode.prior.log_det[0] - mode.root.log_det[0]) / 2
        inverse = variance * (1 + (by_v * shifts).sum(axis=0))
        by_loading = (by_u * v).sum(axis=0)[None], np.ones_like(mode.v)
        return _Integral(
            value, np.asarray(by_arguments), by_v.sum(axis=0)[None], mode.root, inverse, by_loading
        )

    def _by_curvature(self, mode: Mode, inverse: Array, shape: tuple[int, ...]) -> Array:
        """The derivative in each row's arguments that comes by way of the curvature."""
        likelihood, total = self.likelihood, np.zeros(shape)
        covariances = self.system.row_covariances(mode.prior, inverse)
        for b in self.system.designs:
            slope = partial(likelihood.distribution.hessian_slope, predictor=b)
            third = likelihood.values(slope, mode.arguments)
            for (first, c), covariance in covariances.items():
                if first == b:
                    total += third[:, c] * covariance
        return likelihood.weighted(total) / 2

    def draw(self, rng: np.random.Generator, x: Array) -> Array | None:
        """The effects, drawn given the counts and ``x``. None if they have no mode.

        The standard values are normal, with the precision H at the mode and the mean
        v̂ + H⁻¹ Z'(l₃ Var η) / 2, where the rows' third derivatives l₃ allow for skewness.
        """
        if (mode := self.mode(x, None)) is None:
            return None
        system, shape = self.system, (len(mode.arguments), self.likelihood.y.size)
        skew = self._by_curvature(mode, mode.root.inverse(), shape)
        pull = system.load(mode.prior, system.gathered(skew[:, None]), True)[..., None]
        move = mode.root.backward(mode.root.forward(pull) + rng.standard_normal(pull.shape))
        return system.load(mode.prior, mode.v + move[..., 0])[0]

    def _is_spike(self, mode: Mode, second: Array) -> bool:
        """Whether the mode is so flat that the approximation rises without bound near by.

        That takes rows whose log-probability is convex, as zeros can be with inflation.
        """
        if not any((second[k, k] > 0).any() for k in self.system.designs):
            return False
        variances = (
            mode.root.inverse()[self.system.diagonal] * mode.prior.entries[0, : self.system.size]
        )
        pairs = zip(self.system.effects, self.system.spans, strict=True)
        return any(
            variances[at].max() > _FLATTEST for effect, at in pairs if not effect.links[0].size
        )

    def __call__(self, x: Array, near: Evaluation | None = None) -> Evaluation | None:
        """None where the value is not finite. ``near`` only speeds up the search for the mode.

        The profiled values maximise the whole approximation. Its log-determinant pulls on them
        too, so the mode is found again under that pull until the two agree.
        """
        for _ in range(50):
            if (mode := self.mode(x, near)) is None or (near := self._at_mode(mode)) is None:
                return None
            change = (near.tilt - mode.tilt)[..., None]
            if not change.any() or np.vdot(change, mode.root.solve(change)) < _PROFILED:
                return near
        return None

    def _adjoint(self, mode: Mode) -> _Adjoint | None:
        """The value, and by the adjoint method its slopes, with the profiled values held."""
        likelihood, system = self.likelihood, self.system
        first, second = mode.derivatives
        if len(first) < len(mode.arguments):
            _, first, second = likelihood.weighted_jet(
                likelihood.distribution.linear_columns, mode.arguments
            )
        by_u = system.gathered(first[:, None])
        integral = self._laplace(mode, first, by_u) if self.nodes == 1 else self._quadrature(mode)
        if self._is_spike(mode, second):
            return None
        indirect = self._by_curvature(mode, integral.inverse, first.shape)
        by_mode = (
            system.load(mode.prior, system.gathered(indirect[:, None]), True) + integral.by_mode
        )
        adjoint = integral.root.solve((by_mode * ~self._profiled)[..., None])[..., 0]
        moved = self._arguments(mode.prior, [np.zeros(1)] * self.m, adjoint)
        for b in system.designs:
            indirect += second[:, b] * moved[b]
        pairs = [
            integral.by_loading,
            (pull := system.gathered(indirect[:, None]), mode.v),
            (by_u, adjoint),
        ]
        value = float(integral.value + np.vdot(adjoint, mode.residual))
        point = Evaluation(value, np.empty(0), mode, first, second, pull * self._profiled)
        return _Adjoint(point, integral.by_arguments + indirect, integral.inverse, adjoint, pairs)

    def _at_mode(self, mode: Mode) -> Evaluation | None:
        """The value and its gradient, if they are finite."""
        if (found := self._adjoint(mode)) is None:
            return None
        by_theta = [sum(part.sum() for part in parts) for parts in self._by_theta(found)]
        gradient = np.append(self.likelihood.total_gradient(found.slopes), by_theta)
        finite = np.isfinite(found.point.value) and np.isfinite(gradient).all()
        return found.point._replace(gradient=gradient) if finite else None

    def _by_theta(self, found: _Adjoint) -> Iterator[tuple[Array, Array, Array]]:
        """Central differences of the parts that depend on ``theta``, which touch no row.

        Each slope comes in three parts: of ln det Q, of each entry of H, and of each value.
        """
        system, mode = self.system, found.point.mode
        theta, weights = mode.x[self.k :], found.inverse * system.multiplicity
        for step in _DIFFERENCE * np.eye(theta.size):
            prior = system.prior(np.array([theta + step, theta - step]))
            # H is linear in Q, whose large entries would drown the change in rounding.
            centred = prior._replace(entries=prior.entries - prior.entries[1])
            entries = system.precision(centred, mode.information.repeat(2, axis=0))
            loadings = [part[:1] - part[1:] for part in prior.loadings]
            difference = Prior(loadings, centred.entries[:1], prior.log_det)
            by_value = np.sum([a * system.load(difference, b) for a, b in found.pairs], axis=(0, 1))
            if difference.entries.any():
                by_value -= (system.pull(difference, mode.v) * (mode.v / 2 + found.multipliers))[0]
            yield (
                (prior.log_det[0] - prior.log_det[1]) / (4 * _DIFFERENCE),
                (entries[1] - entries[0]) * weights / (4 * _DIFFERENCE),
                by_value / (2 * _DIFFERENCE),
            )

    def scores(self, x: Array) -> tuple[Mode, Array, Array]:
        """The mode, and the gradient before it is summed.

        That is the slopes in each row's arguments, and those in ``theta`` shaped (parameter,
        value). An effect's values share the slope of its ln det Q equally.
        """
        system, point = self.system, self(x)
        if point is None or (found := self._adjoint(point.mode)) is None:
            raise ValueError("The effects have no mode at these estimates, so there are no scores.")
        spans = [s for s, e in zip(system.spans, system.effects, strict=True) for _ in e.names]
        by_theta = np.zeros((system.k_params, system.size))
        for own, span, parts in zip(by_theta, spans, self._by_theta(found), strict=True):
            log_det, by_entry, by_value = parts
            inside = (span.start <= system.rows) & (system.rows < span.stop)
            owner = np.where(inside, system.rows, system.columns)
            own += by_value + np.bincount(owner, by_entry, system.size)
            own[span] += log_det / (span.stop - span.start)
        return point.mode, found.slopes, by_theta

    def coefficient_information(self, point: Evaluation) -> Array:
        """The information about the coefficients, but for the change in the log-determinant."""
        likelihood, system, second = self.likelihood, self.system, point.second[: self.m, : self.m]
        if not likelihood.k_coef:
            return np.empty((0, 0))
        coupling = system.load(
            point.mode.prior, system.coupling(second, likelihood.designs)[None], True
        )
        return (
            -likelihood.total_hessian(second) - coupling[0].T @ point.mode.root.solve(coupling)[0]
        )


def conditional_draw(rng: np.random.Generator, likelihood: Likelihood, x: Array) -> Array:
    """One draw of the effects given the counts (Waagepetersen, 2006).

    Modes follow the noise, so residuals about them are too small. The counts and one draw have
    the joint distribution of the counts and the true effects.
    """
    if (found := Marginal(likelihood).draw(rng, x)) is None:
        raise ValueError("The effects have no mode at these estimates. Use fit(method='mh').")
    return found


def value(likelihood: Likelihood, x: Array) -> float:
    """The marginal log-likelihood at one point, by quadrature where that is possible."""
    found = Marginal(likelihood, 25 if takes_quadrature(likelihood) else 1)(x)
    return np.nan if found is None else found.value
