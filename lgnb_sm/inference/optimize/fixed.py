"""Maximum likelihood without effects, with zero dispersion as a proper solution."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg, optimize, special, stats

from lgnb_sm._numeric import Array, positive_inverse, quiet
from lgnb_sm.designs import Design
from lgnb_sm.distributions import Counts, Poisson, TwoPart, ZeroInflated
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.inference.optimize.newton import (
    Objective,
    Optimum,
    direction,
    highest,
    maximize,
    rescaled,
)

_PILOT_ROWS, _ROUGH_ROWS = 25_000, 3000
_PILOT_SHARE = 32  # its starts then cost about one pass over all the rows
_SEARCH_ROWS = 5000  # up to here, an inflated likelihood gets further starts
NO_INFLATION = -40.0
#: A dispersion parameter above this is taken to be infinite.
RUNAWAY = 1e5


def dispersion_unit(likelihood: SummedLikelihood, theta: Array) -> float:
    """The family's unit of dispersion, at a typical row."""
    family = likelihood.distribution.count
    return family.dispersion_unit(1 + likelihood.totals.mean, theta) if theta.size else 1.0


def local_maximum(
    likelihood: SummedLikelihood,
    start: Array,
    free: Array | None = None,
    maxiter: int = 200,
    tol: float = 1e-11,
    derivatives: Objective | None = None,
    positive: Array | None = None,
) -> Optimum:
    """The nearest maximum. Dispersion moves on a scale linear near zero and log far from it.

    ``derivatives`` replaces the likelihood's, and may take other coefficients. ``positive`` marks
    those that are bounded below by zero.
    """
    p, evaluate = start.size - len(likelihood.distribution.dispersion), derivatives
    evaluate = evaluate or likelihood.derivatives
    unit = dispersion_unit(likelihood, start[p:])
    seen: dict[bytes, tuple[float, Array, Array]] = {}

    def natural(x: Array) -> Array:
        return np.concatenate([x[:p], unit * np.expm1(x[p:])])

    def objective(x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = seen[x.tobytes()] = evaluate(natural(x))
        slope = np.concatenate([np.ones(p), unit * np.exp(x[p:])])
        return value, *rescaled(gradient, hessian, slope, np.arange(x.size) >= p)

    found = maximize(
        objective,
        np.concatenate([start[:p], np.log1p(start[p:] / unit)]),
        bounded=(np.arange(start.size) >= p) | (False if positive is None else positive),
        free=free,
        tol=tol,
        noise=1e-10 + likelihood.rounding_error,
        maxiter=maxiter,
    )
    _, gradient, hessian = seen[found.x.tobytes()]
    return found._replace(x=natural(found.x), gradient=gradient, hessian=hessian)


def polished(likelihood: SummedLikelihood, found: Optimum) -> Optimum:
    """One more Newton step, which takes a maximum from six correct digits to about twelve."""
    bounded = np.arange(found.x.size) >= likelihood.k_coef
    step = direction(found.x, found.gradient, found.hessian, np.ones(bounded.size, bool), bounded)
    if (
        not (found.converged and np.abs(step).max() < 1e-3)
        or (found.x + step)[bounded].min(initial=0) < 0
    ):
        return found
    value, gradient, hessian = likelihood.derivatives(found.x + step)
    if not abs(gradient @ step) <= abs(found.gradient @ step):
        return found
    return found._replace(x=found.x + step, value=value, gradient=gradient, hessian=hessian)


def _least_squares(likelihood: Likelihood, design: Design, target: Array, weights: Array) -> Array:
    """(X'WX)⁻¹X'Wz, with W the weights times those of the rows."""
    weights = likelihood.weighted(weights)
    return positive_inverse(design.gram(weights)) @ design.transposed_times(weights * target)


def _poisson_start(likelihood: Likelihood) -> Array:
    """Least squares on ln(y + c) less the offset: weighted by y + c or not, whichever is better."""
    rate = (
        likelihood.weighted(likelihood.y).sum()
        / likelihood.weighted(np.exp(likelihood.offset)).sum()
    )
    guess = likelihood.y + 0.5 * np.minimum(rate * np.exp(likelihood.offset), 1.0)
    target = np.log(guess) - likelihood.offset
    candidates = np.array(
        [
            _least_squares(likelihood, likelihood.designs[0], target, weights)
            for weights in (guess, np.ones(guess.size))
        ]
    )
    return candidates[np.argmax(likelihood.value(candidates))]


def moment_start(likelihood: Likelihood, mean: Array) -> float:
    """A lone dispersion parameter, from the residuals about these means."""
    d, y = likelihood.distribution.count, likelihood.y
    if not d.has_kappa:
        return d.at_poisson[0]
    excess = (
        likelihood.weighted((y - mean) ** 2 - y).sum()
        / likelihood.weighted(mean**d.variance_power).sum()
    )
    return np.log1p(max(excess, 0)) if d.variance_power == 2 else max(excess, 0)


def _varying_starts(likelihood: Likelihood) -> Iterator[Array]:
    """From the fit with one dispersion for all rows; and from there with all of it in the first."""
    d, ones = likelihood.distribution, np.ones(likelihood.y.size)
    coefficients, theta = np.split(fit(likelihood.under(d.uniform)).x, [likelihood.parts[-1].start])
    unit = d.count.link_sign * _least_squares(likelihood, likelihood.designs[-1], ones, ones)
    least = 0.1 * dispersion_unit(likelihood, theta)
    yield np.concatenate([coefficients, np.log(max(theta[0], least)) * unit, theta[1:]])
    if theta[1:].any() and d.count.has_normal_effect:
        yield np.concatenate([coefficients, np.log(theta.sum()) * unit, 0 * theta[1:]])


def _dispersion_starts(likelihood: Likelihood, poisson: Array) -> Iterator[Array]:
    """Start from the Poisson's residuals; then, as a guard against outliers, from log counts."""
    y, design = likelihood.y, likelihood.designs[0]
    power = likelihood.distribution.count.variance_power
    yield np.append(poisson, moment_start(likelihood, np.exp(likelihood.arguments(poisson)[0])))
    ones = np.ones(y.size)
    robust = _least_squares(likelihood, design, np.log(y + 0.5) - likelihood.offset, ones)
    yield np.append(robust, 1.0 if power == 2 else 1 + np.median(y))


def _rough_fit(likelihood: Likelihood) -> Array:
    """A few steps towards the maximum under a plain count distribution."""
    x = _poisson_start(likelihood.under(Poisson()))
    if likelihood.distribution.dispersion:
        x = next(_dispersion_starts(likelihood, x))
    return local_maximum(likelihood, x, maxiter=4).x


def _zero_part_starts(likelihood: Likelihood, plain: Array) -> Iterator[Array]:
    """An inflated likelihood has several peaks: try constant inflation, then steep slopes."""
    p, design = likelihood.parts[0].stop, likelihood.designs[1]
    zero = (likelihood.y == 0).astype(float)
    ones = np.ones(zero.size)

    def start(logit: Array, count: Array = plain) -> Array:
        return np.concatenate(
            [count[:p], _least_squares(likelihood, design, logit, ones), count[p:]]
        )

    if not isinstance(likelihood.distribution, ZeroInflated):
        yield start(0 * ones)
        return
    share = np.clip(zero.mean(), 0.01, 0.99)
    positives = likelihood.under(likelihood.distribution.count).take(np.flatnonzero(zero == 0))
    # One zero far out in a covariate can ruin the plain fit, so this one owes nothing to it.
    robust = _rough_fit(positives) if positives.y.size else plain
    every_zero, few = 4 * (zero - share) + special.logit(0.8 * share), special.logit(0.2 * share)
    yield start(every_zero, robust)
    yield start(few * ones)
    varying = [column for column in design.columns(slice(7)).T if np.ptp(column) > 1e-6][:6]
    for column in varying:
        for sign in (2, -2):
            yield start(sign * column + few - 2)
    if zero.size > _SEARCH_ROWS:
        return
    yield start(every_zero)
    yield start(special.logit(0.8 * share) * ones, robust)
    for column in varying:
        # Steep on the scale of the bulk of the rows, however far out the others are.
        spread = stats.iqr(column)
        bulk = (column - np.median(column)) / (spread if spread > 1e-6 else 1)
        for sign in (2, -2):
            yield start(sign * bulk + special.logit(0.5 * share), robust)


def starts(likelihood: Likelihood) -> Iterator[Array]:
    """Starting values, built from the fits of the distribution's simpler cases."""
    distribution, p = likelihood.distribution, likelihood.k_coef
    if edges := distribution.edges():
        ends = np.zeros((len(edges), likelihood.k_params))
        for end, (edge, kept) in zip(ends, edges, strict=True):
            x = fit(likelihood.under(edge)).x
            end[:] = np.append(x[:p], distribution.at_edge(edge, kept, x[p:]))
        best, *others = ends[np.argsort(-likelihood.value(ends))]
        yield best
        # A search from infinite dispersion crawls, so a poorer edge out there is no start.
        yield from (end for end in others if end[p:].max() < RUNAWAY)
        if ends[:, p:].max() < RUNAWAY:
            yield ends.mean(axis=0)
    elif distribution.uniform is not distribution:
        yield from _varying_starts(likelihood)
    elif isinstance(distribution, TwoPart):
        yield from _zero_part_starts(likelihood, fit(likelihood.under(distribution.count)).x)
    elif distribution.dispersion:
        yield from _dispersion_starts(likelihood, fit(likelihood.under(Poisson())).x)
    else:
        yield _poisson_start(likelihood)


def _without_inflation(likelihood: SummedLikelihood) -> Optimum:
    """The plain model's maximum, as a point of the inflated model."""
    plain, p = fit(likelihood.under(likelihood.distribution.count)), likelihood.parts[0].stop

    def normal_equations(part: Likelihood) -> tuple[Array, Array]:
        design, weights = part.designs[1], part.frequencies
        return design.gram(weights), design.transposed_times(weights)

    gram, sums = likelihood.fold(normal_equations)
    x = np.concatenate([plain.x[:p], NO_INFLATION * positive_inverse(gram) @ sums, plain.x[p:]])
    return Optimum(x, *likelihood.derivatives(x), plain.converged, plain.iterations)


def _runaway_directions(sample: Likelihood, x: Array) -> Array:
    """As columns over all the coefficients."""
    idle = uninformative_rows(sample, sample.arguments(x))
    return linalg.block_diag(*unidentified(sample, idle))


def _determined(sample: Likelihood) -> Array | None:
    """The maximum on a sample, if that determines every parameter."""
    if not sample.y.any():
        return None
    found = fit(sample)
    return found.x if found.converged and not _runaway_directions(sample, found.x).size else None


def _pilot(likelihood: SummedLikelihood, size: int) -> Array | None:
    """The maximum on so many of the rows, if they are enough."""
    return None if likelihood.k_coef * 100 > size else likelihood.on_rows(_determined, size)


def _starts_from(sample: Likelihood) -> list[Array]:
    """A sample's maximum and starts, without what runs off in it but may be finite in all rows."""
    found = fit(sample).x
    points, lost = [found.copy(), *starts(sample)], _runaway_directions(sample, found)
    for x in points:
        x[: len(lost)] -= lost @ (lost.T @ x[: len(lost)])
    return points


def rough(likelihood: Likelihood) -> Array:
    """A point near the maximum."""
    found = _pilot(likelihood, _ROUGH_ROWS)
    return fit(likelihood).x if found is None else found


@quiet
def fit(likelihood: SummedLikelihood, start: Array | None = None, maxiter: int = 200) -> Optimum:
    """The highest of the maxima reached from ``start`` and from the starts chosen here."""
    from_sample = partial(local_maximum, likelihood, maxiter=maxiter, tol=1e-9)
    rows = likelihood.totals.rows
    if start is None and rows > 2 * _PILOT_ROWS:
        # One predictor has few peaks to choose between, which a smaller sample tells apart.
        smaller = [rows // _PILOT_SHARE] * (likelihood.distribution.k_linear == 1)
        for size in [size for size in smaller if size < _PILOT_ROWS] + [_PILOT_ROWS]:
            near = _pilot(likelihood, size)
            if near is not None and (found := from_sample(near)).converged:
                return found
    if likelihood.fits_in_one_place:
        return likelihood.on_rows(partial(_multistart, start=start, maxiter=maxiter))
    points = likelihood.on_rows(_starts_from, _PILOT_ROWS)
    ends = [from_sample(x) for x in (start, *points) if x is not None]
    if isinstance(likelihood.distribution, ZeroInflated):
        ends.insert(0, _without_inflation(likelihood))
    return highest(ends)


def _multistart(likelihood: Likelihood, start: Array | None, maxiter: int) -> Optimum:
    """``fit``, with every start found on all the rows."""
    tried = ([] if start is None else [start]) + list(starts(likelihood))
    ends = [local_maximum(likelihood, x, maxiter=maxiter) for x in tried]
    if isinstance(likelihood.distribution, ZeroInflated):
        if likelihood.y.size <= _SEARCH_ROWS and likelihood.designs[1].width > 1:
            # A higher peak may lie where the same boundary between the zeros is sharper.
            sharper = max(ends, key=lambda end: end.value).x.copy()
            sharper[likelihood.parts[1]] *= 10
            ends.append(local_maximum(likelihood, sharper, maxiter=maxiter))
        ends.insert(0, _without_inflation(likelihood))
    return highest(ends)


@quiet
def uninformative_rows(likelihood: Likelihood, v: list[Array]) -> Array:
    """For each linear predictor, the rows whose probability has stopped depending on it."""
    linear = np.arange(len(likelihood.designs))

    def idle(counts: Counts, *own: Array) -> Array:
        jet = likelihood.distribution.linear_derivatives(counts, *own)
        assert jet.hessian is not None
        return np.abs(jet.gradient) + np.abs(jet.hessian[linear, linear]) < 1e-7

    return likelihood.values(idle, v)


def unidentified(likelihood: Likelihood, uninformative: Array) -> list[Array]:
    """For each design, the directions (columns) that only uninformative rows depend on."""
    directions = []
    for design, idle in zip(likelihood.designs, uninformative, strict=True):
        if not idle.any():
            directions.append(np.empty((design.width, 0)))
            continue
        directions.append(flat_directions(design.gram(1.0 * ~idle), len(design)))
    return directions


def flat_directions(gram: Array, rows: int) -> Array:
    """The null space of the cross-products of some rows of a whitened design."""
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < 1e-12 * rows]


@quiet
def profile_interval(
    likelihood: SummedLikelihood,
    best: Optimum,
    index: int,
    guess: float,
    level: float,
    stretch: float = 1.0,
) -> tuple[float, float]:
    """The values of one dispersion parameter that a likelihood-ratio test does not reject.

    ``guess`` is a rough standard error, which only sets the size of the first step. A limit
    beyond the range where the likelihood is accurate is given as infinite. ``stretch``
    multiplies the critical value of the likelihood ratio's root.
    """
    free = np.arange(best.x.size) != index
    critical, estimate = stretch * stats.norm.ppf(0.5 + level / 2), best.x[index]
    solved, others = {estimate: best}, free & (np.arange(best.x.size) >= likelihood.k_coef)
    ceiling = 100 * (1 + best.x[others])
    lognormal = likelihood.distribution.has_normal_effect and index == likelihood.k_coef
    farthest = 20 + 4 * estimate if lognormal else RUNAWAY * max(1, estimate)

    def excess(value: float) -> float:
        if value not in solved:
            # A solution whose other dispersion has run far off is a bad start for any but a
            # close neighbour.
            tame = [
                at
                for at in solved
                if np.all(solved[at].x[others] <= ceiling) or abs(at - value) < 0.02 * guess
            ]
            start = solved[min(tame, key=lambda known: abs(known - value))].x.copy()
            start[index] = value
            solved[value] = local_maximum(likelihood, start, free, maxiter=25, tol=1e-5)
        drop = np.clip(best.value - solved[value].value, 0, 1e12)
        return float(np.sqrt(2 * drop) - critical)

    def limit(sign: int) -> float:
        inner, step = estimate, 1.1 * critical * guess
        while inner > 0 or sign > 0:
            outer = max(inner + sign * step, inner / 10 if inner > estimate / 50 else 0.0)
            outer = min(outer, 1.01 * farthest)
            if excess(outer) > 0:
                return optimize.brentq(excess, inner, outer, xtol=1e-5 * guess, rtol=1e-6)
            if outer > farthest:
                return np.inf
            level = excess(outer) - excess(inner) < 0.05  # then the limit is far off, if any
            inner, step = outer, (20 if level and sign > 0 and not lognormal else 2) * step
        return 0.0

    return limit(-1), limit(1)
