"""Where fitting needs more than derivatives: starting values, separation and VB's averages."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import ZeroInflated
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.rows import Sums
from lgnb_sm.inference.variational import averages
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.models import fitting
from lgnb_sm.models.fitting import bayesian, separation
from lgnb_sm.models.fitting.separation import Idle
from lgnb_sm.models.partitioned.likelihood import Local, Partitioned
from lgnb_sm.models.partitioned.model import PartitionedModel
from lgnb_sm.models.partitioned.remote import View
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification

_WHOLE, _PILOT = 50_000, 25_000  # rows: all are gathered on a worker, or about this many
_PILOT_NUMBERS = 2**23  # in its designs
_TABLE = 200_000  # entries that VB may bring to the client


def _drawn(local: Local, rates: tuple[float, float], piece: Piece, seed: int) -> list[Array] | None:
    """Some weighted rows. Positive counts and rare levels get more than their share."""
    part, rng = local.likelihood(piece), np.random.default_rng(seed)
    probes = [design.times(rng.standard_normal((4, design.width))) for design in part.designs]
    leverage = sum((probe**2).mean(axis=0) for probe in probes) / part.k_coef
    chance = np.minimum(rates[0] * (1 + leverage) + rates[1] * (part.y > 0), 1)
    if not (rows := np.flatnonzero(rng.random(chance.size) < chance)).size:
        return None
    some = part.take(rows)
    weights = some.frequencies * min(3 * rates[0], 1) / chance[rows]
    return [some.y, some.offset, weights, *(design.columns() for design in some.designs)]


def _stacked(a: list[Array], b: list[Array]) -> list[Array]:
    return list(map(np.concatenate, zip(a, b, strict=True)))


def _starts(
    local: Local, whole: bool, every: bool, arrays: list[Array]
) -> tuple[list[Array], bool]:
    """The maximum on those rows and any other starts; and whether the first is enough."""
    y, offset, weights, *matrices = arrays
    designs = tuple(Dense(np.asfortranarray(matrix)) for matrix in matrices)
    sample = Likelihood(y, designs, offset, weights, distribution=local.distribution)
    if (weights == 1).all():
        sample = replace(sample, weights=None)
    found = fixed.fit(sample)
    if whole:
        return [found.x], True
    idle = fixed.uninformative_rows(sample, sample.arguments(found.x))
    lost = linalg.block_diag(*fixed.unidentified(sample, idle))
    if found.converged and not (lost.size or every):
        return [found.x], True
    # What has run off in these rows may be finite in all of them.
    starts = [found.x.copy(), *fixed.starts(sample)]
    for x in starts:
        x[: len(lost)] -= lost @ (lost.T @ x[: len(lost)])
    return starts, False


def _most_rows(width: int) -> int:
    """That may be gathered on one worker."""
    return min(_WHOLE, max(_PILOT_NUMBERS // width, 4 * width))


def _pilot(likelihood: Partitioned, every: bool) -> tuple[list[Array], bool]:
    sums, pieces, local = likelihood.source.measure.sums, likelihood.source.pieces, likelihood.local
    most = _most_rows(likelihood.k_coef)
    whole, size = sums.rows <= most, min(_PILOT, most) / 3
    rates = (1.0, 1.0) if whole else (size / sums.rows, size / sums.positives)
    sample = pieces.map(partial(_drawn, local, rates), range(len(pieces.tasks))).folded(_stacked)
    return sample.map(partial(_starts, local, whole, every)).fetch()


def _without_inflation(likelihood: Partitioned) -> list[Optimum]:
    """The plain model's maximum, as a point of the inflated model."""
    view, plain = likelihood.local.views[1], likelihood.under(likelihood.distribution.count)
    ones = np.ones(1)
    if view.part is not None:
        rows = likelihood.source.measure.sketches[view.part].rows()
        ones = (rows @ view.transform).mean(axis=0)  # by least squares, on white columns
    best, p = fit(plain), likelihood.parts[0].stop
    x = np.concatenate([best.x[:p], fixed.NO_INFLATION * ones, best.x[p:]])
    return [Optimum(x, *likelihood.derivatives(x), best.converged, best.iterations)]


@fixed.fit.register
@quiet
def fit(likelihood: Partitioned, start: Array | None = None, maxiter: int = 200) -> Optimum:
    """Climb on all rows, from starts that one worker finds on some of them."""
    key = likelihood.distribution, likelihood.local.views[0].part, maxiter
    if start is None and key in likelihood.maxima:
        return likelihood.maxima[key]
    climb = partial(fixed.climb, likelihood, maxiter=maxiter, tol=1e-9)
    starts, enough = _pilot(likelihood, False)
    ends = [climb(x) for x in (start, *starts) if x is not None]
    if enough and not ends[-1].converged:
        (starts, _), enough = _pilot(likelihood, True), False
        ends += map(climb, starts[1:])
    if isinstance(likelihood.distribution, ZeroInflated) and not enough:
        ends[:0] = _without_inflation(likelihood)
    best = fixed.highest(ends)
    return best if start is not None else likelihood.maxima.setdefault(key, best)


@fixed.fit_constant.register
def _fit_constant(likelihood: Partitioned) -> Optimum:
    views = (View(None),) * len(likelihood.designs)
    return fit(likelihood.viewing(likelihood.distribution, views))


def _written_out(piece: Piece) -> list[Array]:
    return [piece.y, *(design.columns() for design in piece.designs), *piece.vectors.values()]


@fitting.fit_posterior.register
def _fit_posterior(model: PartitionedModel, method: str, **options: Any) -> tuple[Fit, list[str]]:
    """With few rows a pass is all overhead, so one worker takes them all and does the fit."""
    if model.n_rows > _most_rows(model.k_coef):
        return bayesian.fit(model, method, **options)
    outline, roles = model.source.outline(), list(model.source.reader.roles)
    distribution, priors = model.distribution, model.priors
    options["progress"] = False
    if options.get("seed") is not None:
        options["seed"] = bayesian.resolve_seed(options["seed"])

    def on_worker(arrays: list[Array]) -> tuple[Fit, list[str]]:
        (y, *matrices), count = arrays, len(outline.parts)
        sample = replace(
            outline,
            y=y,
            designs=list(map(Dense, matrices[:count])),
            parts=[part._replace(formula=copy.copy(part.formula)) for part in outline.parts],
            vectors=dict(zip(roles, matrices[count:], strict=True)),
            index=None,
        )
        whole = object.__new__(Specification)
        whole.adopt(distribution, sample, priors)
        return bayesian.fit(whole, method, **options)

    return model.source.pieces.map(_written_out).folded(_stacked).map(on_worker).fetch()


def _idle_in(x: Array, part: Likelihood) -> list[Idle]:
    return [own._replace(rows=None) for own in separation.idle(part, x, None)]


@separation.idle.register
def _idle(likelihood: Partitioned, x: Array, effects: None) -> list[Idle]:
    found = likelihood.folded(partial(_idle_in, x), lambda a, b: list(map(Idle.merged, a, b)))
    return list(found)


@separation.directions.register
def _directions(likelihood: Partitioned, x: Array, idle: list[Idle]) -> list[Array]:
    def grams(part: Likelihood) -> Sums:
        masks = fixed.uninformative_rows(part, part.arguments(x))
        return tuple(d.gram(1.0 * ~mask) for d, mask in zip(part.designs, masks, strict=True))

    if not any(own.size for own in idle):
        return [np.empty((design.width, 0)) for design in likelihood.designs]
    return [fixed.flat_directions(gram, likelihood.y.size) for gram in likelihood.over_parts(grams)]


_Table = tuple[Array, Array] | None


def _table(mean: Array, root: Array, widest: float, part: Likelihood) -> tuple[_Table]:
    own = averages.InMemory(part, mean, root, widest, _TABLE)
    return (own.table and (own.points.y + 1j * own.points.eta, own.points.weights),)


def _merged(a: tuple[_Table], b: tuple[_Table]) -> tuple[_Table]:
    """All tables lie on one grid, so the weights of equal entries add up."""
    if a[0] is None or b[0] is None:
        return (None,)
    entries, at = np.unique(np.append(a[0][0], b[0][0]), return_inverse=True)
    weights = np.bincount(at, np.append(a[0][1], b[0][1]))
    return ((entries, weights) if entries.size <= _TABLE else None,)


class _Averages:
    """One table of all rows gives the log-likelihood at any dispersion, without another pass."""

    def __init__(self, likelihood: Partitioned, mean: Array, root: Array) -> None:
        widest = likelihood.folded(lambda part: averages.spreads(part, root).max(), max)
        self.likelihood, self.widest = likelihood, max(float(widest), 1e-3)
        self.of_part = partial(averages.InMemory, mean=mean, root=root, widest=self.widest)
        (table,) = likelihood.folded(partial(_table, mean, root, self.widest), _merged)
        self.points = table and averages.Points(
            likelihood.distribution, table[0].real.copy(), table[0].imag.copy(), table[1]
        )

    def loglike(self, log_theta: Array) -> Array:
        if self.points:
            return self.points.loglike(log_theta)
        of_part = self.of_part
        return self.likelihood.over_parts(lambda part: (of_part(part).loglike(log_theta),))[0]

    def newton_system(self, log_theta: Array, probabilities: Array) -> tuple[Array, Array]:
        of_part = self.of_part
        gradient, information = self.likelihood.over_parts(
            lambda part: of_part(part).newton_system(log_theta, probabilities)
        )
        return gradient, information


averages.of.register(Partitioned, _Averages)
