"""Maximise a marginal likelihood: secant steps, checked against the Hessian by differences."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, tee

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.inference.algebra import expansion
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import absorbed, fixed, pair_moments, smoothness
from lgnb_sm.inference.optimize.marginal import Evaluation, Marginal, takes_quadrature
from lgnb_sm.inference.optimize.newton import Modes, Optimum, direction, maximize

#: Node counts for a lone intercept: each serves if the next one agrees with it.
_NODES = (11, 25, 61, 151)
_THOROUGH_UP_TO = 3000  # rows
_STEP = 2e-3  # of the differences, in standard errors
_TOLERANCE = 1e-7
_RIDGE = 1e-8  # on the information: a shape has none while its variance is zero
_ROUGH_ERROR = 2e-3  # as a share of the information
_WORKING_ERROR = 0.02  # the same where it reaches the coefficients only through the smoothness
#: A peak's cap is its top within two standard errors, where it is quadratic but for this share.
_CAP, _CAP_ERROR = 2.0, 0.25
_MOST_FAILURES = 60  # steps that do not rise, after which a search is given up


class _Search:
    """Dispersion moves on a scale that is linear near zero, and log far from it."""

    def __init__(self, marginal: Marginal, start: Array, near: Evaluation | None = None) -> None:
        likelihood, self.marginal = marginal.likelihood, marginal
        self.p, at = likelihood.k_coef, np.arange(start.size)
        self.bounded = (at >= self.p) & (at < marginal.k)
        self.unit = fixed.dispersion_unit(likelihood, start[self.bounded])
        self.x = np.where(self.bounded, np.log1p(start / self.unit), start)
        self.best, self.failures, self.settled = marginal(start, near), 0, False
        #: A quicker likelihood that is nearly the same.
        self.rough: Marginal | None = None
        self.rough_error = _ROUGH_ERROR
        self.information = np.diag(np.full(start.size, max(likelihood.nobs / 10, 1.0)))
        #: The information as the last steps left it.
        self.secant = self.information
        #: Earlier searches that have settled, and whether this one has nothing to add to them.
        self.rivals: list[_Search] = []
        self.dropped = False

    def natural(self, x: Array) -> Array:
        """unit (eˣ - 1) for a bounded coordinate, and x for any other."""
        return np.where(self.bounded, self.unit * np.expm1(x), x)

    def slope(self, x: Array) -> Array:
        """The derivative of ``natural``."""
        return np.where(self.bounded, self.unit * np.exp(x), 1)

    @property
    def point(self) -> Evaluation:
        assert self.best is not None
        return self.best

    def gradient(self) -> Array:
        """The gradient in the search's coordinates, by the chain rule."""
        return self.point.gradient * self.slope(self.x)

    def _difference(self, axis: Array, step: float) -> tuple[Array, Array] | None:
        """The slopes of the gradient and of the effects along an axis, if that step is possible."""
        x, load = self.x + step * axis, self.marginal.system.load
        if (x[self.bounded] < 0).any() or not (other := self.marginal(self.natural(x), self.point)):
            return None
        before, after = (load(own.mode.prior, own.mode.v)[0] for own in (self.point, other))
        return (other.gradient * self.slope(x) - self.gradient()) / step, (after - before) / step

    def measure(self, exact: bool) -> Array:
        """Renew the information, and return the derivatives of the effects along the way.

        Unless ``exact``, only the parameters after the coefficients are differenced. With few rows
        the likelihood is far from quadratic, and an exact difference is central.
        """
        p, point, system = self.p, self.point, self.marginal.system
        coefficients = self.marginal.coefficient_information(point)
        values, vectors = np.linalg.eigh(coefficients)
        curvature = np.abs(np.append(values, np.diag(self.information)[p:]))
        axes = linalg.block_diag(vectors, np.eye(self.x.size - p))
        sizes = _STEP / np.sqrt(np.maximum(curvature, 1))
        columns, moves = np.zeros_like(axes), np.zeros((system.size, len(axes)))
        columns[:p, :p] = np.diag(values)
        central = exact and self.marginal.likelihood.y.size <= _THOROUGH_UP_TO
        for j in range(0 if exact else p, len(axes)):
            steps = sizes[j] * np.array([1, -1][: 1 + central])
            found = [own for step in steps if (own := self._difference(axes[:, j], step))]
            if not found:
                columns[j, j] = curvature[j]
                continue
            change, moves[:, j] = (np.mean(part, axis=0) for part in zip(*found, strict=True))
            columns[:, j] = -change @ axes
        if not exact:
            columns[p:, :p] = columns[:p, p:].T
        # An entry is taken mostly from the longer of its two steps, which has less rounding.
        trust = sizes**2 / (sizes**2 + sizes[:, None] ** 2)
        self.information = axes @ (columns * trust + (columns * trust).T) @ axes.T
        return moves @ axes.T

    def _twin(self) -> _Search | None:
        """The search at the same point of the rough likelihood, if there is one."""
        if not (self.rough and (found := self.rough(self.natural(self.x), self.point))):
            return None
        twin = copy.copy(self)
        twin.marginal, twin.best = self.rough, found
        return twin

    def _measure_all(self) -> Array:
        """Take the rough likelihood's information, if a true difference across all axes agrees."""
        size = self.x.size
        if twin := self._twin():
            moves = twin.measure(exact=True)
            values, vectors = np.linalg.eigh(twin.information)
            axes = vectors / np.sqrt(values)
            x = self.x + _STEP * axes @ np.sign(np.sin(np.arange(1, size + 1) ** 2))
            if (
                np.isfinite(x).all()
                and (x[self.bounded] > 0).all()
                and (other := self.marginal(self.natural(x), self.point))
            ):
                change = self.gradient() - other.gradient * self.slope(x)
                error = (change - twin.information @ (x - self.x)) @ axes / _STEP
                if np.linalg.norm(error) < self.rough_error:
                    self.information = twin.information
                    return moves
        return self.measure(exact=True)

    def offer(self, x: Array, slack: float = 0.0) -> Evaluation | None:
        """Evaluate a point, and move there if it is higher."""
        found = (
            self.marginal(self.natural(x), self.point) if self.failures < _MOST_FAILURES else None
        )
        self.failures += found is None or found.value < self.point.value - 1e-4
        if found is not None and found.value > self.point.value - slack:
            gain = found.value - self.point.value
            self.x, self.best = x, found
            self.dropped = any(self._yields_to(rival, gain) for rival in self.rivals)
        return found

    def _yields_to(self, rival: _Search, gain: float) -> bool:
        """Whether it has stalled below the rival's peak, or is on that peak's quadratic cap.

        On the cap, at a step d from the top, g'd and d'Id are both twice the deficit.
        """
        if not (deficit := rival.point.value - self.point.value) > 10 * _TOLERANCE:
            return False
        scales = self.marginal.k + self.marginal.system.scales
        signs = np.ones(self.x.size)
        signs[scales] = np.where(self.x[scales] * rival.x[scales] < 0, -1, 1)
        step = (rival.point.mode.x - signs * self.point.mode.x) / rival.slope(rival.x)
        slope = signs * self.point.gradient * rival.slope(rival.x)
        ratios = np.array([slope @ step, step @ rival.secant @ step]) / (2 * deficit)
        on_cap = deficit < _CAP and np.abs(ratios - 1).max() < _CAP_ERROR
        return bool(on_cap or abs(gain) < _TOLERANCE * min(deficit, 10))

    def advance(self, steps: int) -> Optimum:
        """Newton steps, with the BFGS update between them."""
        ridged = self.information + _RIDGE * np.eye(self.x.size)
        information = positive_inverse(positive_inverse(ridged, 1e-8))

        def objective(x: Array) -> tuple[float, Array, Array]:
            nonlocal information
            if np.array_equal(x, self.x):
                return self.point.value, self.gradient(), -information
            step, before = x - self.x, self.gradient()
            if self.dropped:
                return -np.inf, before, -information
            if (found := self.offer(x, self.marginal.noise)) is None:
                return -np.inf, before, -information
            gradient, expected = found.gradient * self.slope(x), information @ step
            if (
                found is self.best
                and (curvature := (before - gradient) @ step) > 0.05 * expected @ step
            ):
                information = (
                    information + np.outer(before - gradient, before - gradient) / curvature
                )
                information -= np.outer(expected, expected) / (expected @ step)
            return found.value, gradient, -information

        noise = 10 * self.marginal.noise
        optimum = maximize(
            objective, self.x, bounded=self.bounded, tol=_TOLERANCE / 10, noise=noise, maxiter=steps
        )
        self.secant = information
        return optimum

    def approach(self, maxiter: int) -> int:
        """Iterate until the secant steps stop; returns their number."""
        taken = 0
        while taken < maxiter:
            measured = (None if taken else self._twin()) or self
            measured.measure(exact=False)
            self.information = measured.information
            before, found = self.point.value, self.advance(min(12, maxiter - taken))
            taken += max(found.iterations, 1)
            self.settled = found.converged and not self.dropped
            if found.converged or self.dropped or self.point.value < before + 1e-7:
                break
        return taken

    def carry_on(self, rough: _Search, steps: int) -> int:
        """Maximise with the information of a settled search on a quicker likelihood."""
        self.rough = rough.rough or rough.marginal
        scale = self.slope(self.x) / rough.slope(rough.x)
        self.information = rough.secant * scale * scale[:, None]
        found = self.advance(max(steps, 1))
        self.settled = found.converged
        return found.iterations

    def _settle_zeros(self) -> None:
        """Put a variance that has all but vanished exactly on its boundary."""
        for j in range(self.marginal.k, self.x.size):
            if 0 < abs(self.x[j]) < 0.01:
                self.offer(np.where(np.arange(self.x.size) == j, 0.0, self.x), _TOLERANCE)

    def _leave_saddle(self, moving: Array) -> bool:
        """A variance of zero is always stationary, so the gradient cannot show the way up."""
        values, vectors = np.linalg.eigh(self.information[moving][:, moving])
        before, start, axis = self.point.value, self.x, np.zeros(self.x.size)
        axis[moving] = vectors[:, 0]
        for length in (0.3, -0.3, 0.05, -0.05) if values[0] < -1e-3 else ():
            x = start + length * axis
            self.offer(np.where(self.bounded, np.maximum(x, 0), x), -_TOLERANCE)
            if self.point.value > before:
                return True
        return False

    def finish(self, maxiter: int, taken: int) -> Optimum:
        """Go on until the gradient is negligible beside the exact Hessian."""
        free = np.ones(self.x.size, bool)
        tolerance = max(10 * _TOLERANCE, 100 * self.marginal.noise)
        self.failures = 0
        for attempt in range(12):
            self._settle_zeros()
            moves, gradient = self._measure_all(), self.gradient()
            step = direction(
                self.x, gradient, -self.information - _RIDGE * np.eye(free.size), free, self.bounded
            )
            converged = bool(gradient @ step < tolerance)
            if taken >= maxiter or attempt == 11 or self.failures >= _MOST_FAILURES:
                break
            if converged and not self._leave_saddle(~self.bounded | (self.x > 0)):
                break
            taken += max(self.advance(min(20, maxiter - taken)).iterations, 1)
        point, slope, system = self.point, self.slope(self.x), self.marginal.system
        hessian = -(self.information + np.diag(gradient * self.bounded)) / slope / slope[:, None]
        mode = point.mode
        entries = self.marginal.precision(mode.prior, mode.information)[0]
        precision = system.cholesky.matrix(entries).tocsr()
        modes = Modes(
            system.load(mode.prior, mode.v)[0], moves / slope, precision, self.marginal.nodes
        )
        return Optimum(mode.x, point.value, point.gradient, hessian, converged, taken, modes)


def starts(likelihood: Likelihood) -> Iterator[Array]:
    """Share the spread of the plain fit's residuals between the effects and the dispersion."""
    p, plain = likelihood.k_coef, likelihood.without_effects
    if edges := likelihood.distribution.edges():
        for edge, kept in edges:
            simpler = likelihood.under(edge)
            search = _best(Marginal(simpler), starts(simpler), 60)[0]
            if search is not None:
                x, k = search.point.mode.x, p + len(kept)
                theta = likelihood.distribution.at_edge(edge, kept, x[p:k])
                yield np.concatenate([x[:p], theta, x[k:]])
        return
    if terms := tuple(term for term in likelihood.terms if term.effect.absorbed):
        within = replace(likelihood, terms=terms)
        x, *_, modes = absorbed.fit(within, None, 20)
        if modes is None:
            return
        plain = replace(plain, offset=plain.offset + within.system.designs[0] @ modes.values)
    else:
        x = fixed.fit(plain).x if plain.y.size <= _THOROUGH_UP_TO else fixed.rough(plain)
    x[p:] = np.minimum(x[p:], 10 + likelihood.y.max())
    if plain.y.size > _THOROUGH_UP_TO and (found := pair_moments.start(likelihood, x)) is not None:
        yield found
    spread, effects = residual_spread(plain, x), likelihood.system.effects

    def start(x: Array, share: float, sd: float, which: int = 0) -> Array:
        options = [effect.starts(sd / np.sqrt(len(effects))) for effect in effects]
        at_poisson = np.array(likelihood.distribution.at_poisson)
        dispersion = at_poisson + share * (x[p:] - at_poisson)
        return np.concatenate([x[:p], dispersion, *(o[min(which, len(o) - 1)] for o in options)])

    yield start(x, 0.5, 0.6 * spread)
    yield start(x, 0.05, 1.2 * spread)
    yield start(x, 1.0, 0.15 * spread)
    for which in range(1, max(len(effect.starts(1)) for effect in effects)):
        yield start(x, 0.5, 0.6 * spread, which)
    if likelihood.distribution.k_linear > 1:
        yield from (start(other, 0.5, 0.6 * spread) for other in islice(fixed.starts(plain), 2))


def residual_spread(likelihood: Likelihood, params: Array) -> float:
    """The sd of the log residuals, kept within a sensible range."""
    mean = np.exp(likelihood.arguments(params)[0])
    return float(np.clip(np.nan_to_num(np.log((likelihood.y + 0.5) / (mean + 0.5)).std()), 0.3, 3))


def _best(exact: Marginal, points: Iterable[Array], maxiter: int) -> tuple[_Search | None, int]:
    """The highest point by Laplace's method.

    A dear factorisation takes only the last steps, and none if a series is as good.
    """
    if maxiter:
        points = _rough_peaks(exact, points, maxiter)
    if maxiter and (pattern := exact.pattern.rough()):
        points, again = tee(points)
        quick = Marginal(exact.likelihood, pattern=pattern, reml=exact.reml)
        rough, taken = _multistart(quick, again, maxiter)
        if rough is not None and rough.settled:
            mode = rough.point.mode
            entries = quick.precision(mode.prior, mode.information)
            dear = expansion.pays(exact.pattern)
            series = expansion.within_tolerance(exact.pattern, entries) if dear else None
            last = Marginal(exact.likelihood, pattern=series, reml=exact.reml)
            search = _Search(last, mode.x, rough.point)
            if search.best is not None:
                return search, taken + search.carry_on(rough, maxiter - taken)
    return _multistart(exact, points, maxiter)


def _rough_peaks(exact: Marginal, points: Iterable[Array], maxiter: int) -> Iterator[Array]:
    """Where the starts lead with the effects' rough forms, highest first; or else the starts."""
    terms = tuple(t._replace(effect=t.effect.rough() or t.effect) for t in exact.likelihood.terms)
    if any(a.effect is not b.effect for a, b in zip(terms, exact.likelihood.terms, strict=True)):
        points, again = tee(points)
        quick = Marginal(replace(exact.likelihood, terms=terms), reml=exact.reml)
        peaks = [search.point for search, _ in _searches(quick, again, maxiter) if search.settled]
        by_height = {round(peak.value, 3): peak.mode.x for peak in peaks}
        points = [by_height[height] for height in sorted(by_height, reverse=True)] or points
    yield from points


def _multistart(
    marginal: Marginal, points: Iterable[Array], maxiter: int
) -> tuple[_Search | None, int]:
    """The best search, and its steps. One that has settled beats any that has not."""
    best, taken = None, 0
    for search, steps in _searches(marginal, points, maxiter):
        if best is None or (search.settled, search.point.value) > (
            best.settled,
            best.point.value + 1e-6,
        ):
            best, taken = search, steps
    return best, taken


def _searches(
    marginal: Marginal, points: Iterable[Array], maxiter: int
) -> list[tuple[_Search, int]]:
    """Those from several starts that end apart, with their steps.

    A large problem takes the first that works. So does one with only smooths and no inflation, for
    which a working model gives a good start.
    """
    likelihood = marginal.likelihood
    smooths = all(effect.systematic for effect in marginal.system.effects if effect.random)
    one_peak = smooths and "inflation" not in likelihood.distribution.predictors
    thorough = likelihood.y.size <= _THOROUGH_UP_TO and not one_peak
    found: list[tuple[_Search, int]] = []
    for x in points:
        search = _Search(marginal, *(smoothness.start(marginal, x) if smooths else (x, None)))
        if search.best is None:
            continue
        if smooths and likelihood.y.size > _THOROUGH_UP_TO:
            search.rough = smoothness.Working(likelihood, reml=marginal.reml)
            search.rough_error = _ROUGH_ERROR if likelihood.k_coef else _WORKING_ERROR
        search.rivals = [earlier for earlier, _ in found if earlier.settled]
        steps = search.approach(maxiter)
        if not search.dropped:
            search.rivals = []
            found.append((search, steps))
        clear = smooths or np.abs(search.x[marginal.k + marginal.system.scales]).min() > 0.01
        if not (thorough or likelihood.distribution.edges()) and clear and search.settled:
            break
    return found


def fit(likelihood: Likelihood, start: Array | None, maxiter: int, nodes: int | None) -> Optimum:
    """``start`` holds coefficients and dispersion, and is tried before the usual ones."""
    points: Iterable[Array] = starts(likelihood)
    if start is not None:
        theta = [effect.starts(0.5)[0] for effect in likelihood.system.effects]
        points = chain([np.concatenate([start, *theta])], points if maxiter else ())
    return maximise(Marginal(likelihood), points, maxiter, nodes)


def maximise(
    marginal: Marginal, points: Iterable[Array], maxiter: int, nodes: int | None = 1
) -> Optimum:
    """Without ``nodes``, a lone intercept gets as many as make no further difference."""
    likelihood = marginal.likelihood
    search, taken = _best(marginal, points, maxiter)
    if search is None:
        return Optimum.failure(likelihood.k_params + likelihood.system.k_params)
    counts = [nodes or 1] if nodes or not takes_quadrature(likelihood) else _NODES
    for count in counts if counts[0] > 1 else ():
        finer = _Search(Marginal(likelihood, count), search.point.mode.x, search.point)
        gap = np.inf if finer.best is None else abs(finer.point.value - search.point.value)
        if finer.best is None or (search.marginal.nodes > 1 and gap < 1e-3):
            break
        if search.settled and likelihood.y.size > _THOROUGH_UP_TO and taken < maxiter:
            taken += finer.carry_on(search, min(12, maxiter - taken))
        search = finer
        if not search.settled:
            taken += search.approach(maxiter - taken)
    return search.finish(maxiter, taken)
