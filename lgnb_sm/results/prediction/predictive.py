"""The distribution of a row's count, averaged over a set of parameter vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lgnb_sm._numeric import BLOCK, Array, blocks, evenly_spaced, normal_quadrature, quiet
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.distributions.base import first_count
from lgnb_sm.inference.rows import row_arguments
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.prediction.effect_draws import EffectDraws

#: Takes a block of rows and the distribution's arguments there; gives (..., draws, rows).
RowFunction = Callable[[slice, list[Array]], Array]

_SUMMED_UP_TO = 40  # below this count, adding probabilities is cheaper than the tail integral
_NODES, _MOST_NODES = 41, 4001
_STAGGERED, _MANY_DRAWS, _GOLDEN = 13, 200, (5**0.5 - 1) / 2


def slope_in(function: RowFunction, predictor: int, step: float = 1e-3) -> RowFunction:
    """A function's derivative in one of the distribution's arguments."""

    def slope(span: slice, v: list[Array]) -> Array:
        up, down = (
            [*v[:predictor], v[predictor] + by, *v[predictor + 1 :]] for by in (step, -step)
        )
        return (function(span, up) - function(span, down)) / (2 * step)

    return slope


@dataclass(frozen=True, eq=False)
class Predictive:
    """Rows of ``params`` are draws, or one estimate. Work is done in blocks of rows.

    ``sharp`` asks for a rule fine enough for probabilities, where effects are integrated out.
    ``staggered`` gives each draw a few nodes of its own, which among many draws leave no gaps.
    """

    distribution: Distribution
    params: Array
    effects: EffectDraws | None = None
    sharp: bool = False
    staggered: bool = False

    def __len__(self) -> int:
        return len(self.params)

    def take(self, draws: Array) -> Predictive:
        return replace(
            self, params=self.params[draws], effects=self.effects and self.effects.take(draws)
        )

    @quiet
    def thinned(self, most: int) -> Predictive:
        """Fewer draws, moved to the mean of all: that removes most of the error of thinning."""
        if len(self) <= most:
            return self
        few = self.take(evenly_spaced(len(self), most))
        p = self.params.shape[1] - len(self.distribution.dispersion)
        wanted, found = self.params.mean(axis=0), few.params.mean(axis=0)
        few.params[:, :p] += (wanted - found)[:p]
        few.params[:, p:] *= np.clip(np.nan_to_num((wanted / found)[p:], nan=1), 0.5, 2)
        if self.effects and few.effects:
            few.effects.values[...] += self.effects.values.mean(0) - few.effects.values.mean(0)
        return few

    def centre(self) -> Predictive:
        """The single parameter vector at the mean of the draws."""
        own = self.effects
        effects = own and EffectDraws(own.values.mean(axis=0)[None], own.theta.mean(axis=0)[None])
        return replace(self, params=self.params.mean(axis=0)[None], effects=effects)

    def arguments(self, rows: Rows) -> tuple[list[Array], dict[int, Array]]:
        """The distribution's arguments, and the variance of the effects that each still lacks."""
        v = row_arguments(rows.designs, rows.offset, self.params)
        left = self.effects.add(v, rows) if self.effects else {}
        return v, left | {k: left.get(k, 0) + doubt[None] for k, doubt in rows.doubt.items()}

    def by_row(self, rows: Rows, scale: float = 1.0) -> list[Array]:
        """The arguments of the one parameter vector, as vectors, for ``scale`` times the counts."""
        eta, *others = (values.ravel() for values in self.arguments(rows)[0])
        return [eta + np.log(scale), *others]

    def realised(self, rng: np.random.Generator, rows: Rows) -> list[Array]:
        """The arguments, with a draw of each effect that ``arguments`` would leave to integrate."""
        v = row_arguments(rows.designs, rows.offset, self.params)
        if self.effects:
            self.effects.simulate(rng, v, rows)
        return v

    def pinned(self, rows: Rows, spread: bool = False) -> Predictive:
        """See ``EffectDraws.pinned``."""
        if not (self.effects and rows.are_forecast):
            return self
        return replace(self, effects=self.effects.pinned(len(rows.terms), spread))

    def _rule(self, v: list[Array], predictor: int, variance: Array) -> tuple[Array, Array]:
        """Nodes and weights, by draw. A large count's probability is a narrow peak in log-mean."""
        if self.staggered and predictor == 0:
            shifts = np.arange(len(self)) * _GOLDEN % 1
            nodes = np.add.outer(np.arange(_STAGGERED), shifts) * 10 / _STAGGERED - 5
            return nodes, special.softmax(-nodes * nodes / 2, axis=0)
        if self.sharp and predictor == 0:
            high = self.distribution.of_count(v[0] + 2 * np.sqrt(variance), *v[1:])
            widths = self.distribution.count.variance(*high) / np.exp(2 * high[0])
            fine = 14 * np.sqrt(np.nan_to_num(variance / widths).max())
            if fine > _NODES / 2:
                nodes = np.linspace(-7, 7, int(np.clip(fine, _NODES, _MOST_NODES)))[:, None]
                return nodes, special.softmax(-nodes * nodes / 2)
        count = int(np.clip(7 + 12 * np.sqrt(np.nan_to_num(variance.max())), 9, _NODES + 20))
        nodes, weights = normal_quadrature(count if predictor or not self.sharp else _NODES)
        return nodes[:, None], weights[:, None]

    def _integral(
        self, function: RowFunction, span: slice, v: list[Array], left: list[tuple[int, Array]]
    ) -> Array:
        """The last integral takes several nodes at once, as if they were further draws."""
        if not left:
            return function(span, v)
        (k, variance), sd, total = left[0], np.sqrt(left[0][1]), np.zeros(())
        nodes, weights = self._rule(v, k, variance)
        for some in blocks(len(nodes), 1 if left[1:] else 2 * BLOCK // v[k].size):
            count = some.stop - some.start
            moved = [np.tile(part, (count, 1)) for part in v]
            moved[k] = (v[k] + nodes[some, :, None] * sd).reshape(-1, v[k].shape[1])
            found = self._integral(function, span, moved, left[1:])
            found = found.reshape(*found.shape[:-2], count, len(self), -1)
            total = total + (found * weights[some, :, None]).sum(axis=-3)
        return total

    def each(self, rows: Rows, function: RowFunction) -> Iterator[Array]:
        """A function's value under every draw, for one block of rows after another."""
        for span in blocks(len(rows), max(2 * BLOCK // len(self), 4)):
            v, left = self.arguments(rows.take(span))
            yield self._integral(function, span, v, list(left.items()))

    @quiet
    def reduce(self, rows: Rows, function: RowFunction, over: Callable[[Array], Array]) -> Array:
        """``over`` summarises the draws of each block; the results are joined along the rows."""
        pieces = [over(values) for values in self.each(rows, function)]
        return np.concatenate(pieces, axis=-1) if pieces else np.empty(0)

    def average(self, rows: Rows, function: RowFunction) -> Array:
        return self.reduce(rows, function, lambda values: values.mean(axis=-2))

    def per_draw(self, rows: Rows, function: RowFunction) -> Array:
        return self.reduce(rows, function, lambda values: values)

    def mean(self, rows: Rows) -> Array:
        """E y = the average over the draws of μ, for each row."""
        return self.average(rows, lambda _, v: self.distribution.mean(*v))

    @quiet
    def variance(self, rows: Rows) -> Array:
        """Var y = the average over the draws of Var(y | draw) + (μ - E y)²."""
        mean, d = self.mean(rows), self.distribution
        return self.average(rows, lambda span, v: d.variance(*v) + (d.mean(*v) - mean[span]) ** 2)

    def log_pmf_function(self, y: Array) -> RowFunction:
        return lambda span, v: self.distribution.logpmf(Counts(y[span]), *v)

    def pmf(self, rows: Rows, y: Array | float) -> Array:
        """P(y) = the average over the draws of P(y | draw)."""
        log_pmf = self.log_pmf_function(np.broadcast_to(y, len(rows)))
        return self.average(rows, lambda span, v: np.exp(log_pmf(span, v)))

    def sf(self, rows: Rows, y: Array) -> Array:
        """``P(Y > y)`` for whole ``y >= 0``."""
        tail, small = np.ones(len(rows)), y < _SUMMED_UP_TO
        for count in range(int(y[small].max(initial=-1)) + 1):
            which = np.flatnonzero(small & (y >= count))
            tail[which] -= self.pmf(rows.take(which), count)
        # A difference from one has no digits left far out in the tail.
        if (which := np.flatnonzero(~small | (tail < 1e-4))).size:
            far = y[which]
            tail[which] = self.average(
                rows.take(which), lambda span, v: self.distribution.sf(far[span], *v)
            )
        return np.clip(tail, 0, 1)

    def quantile(self, rows: Rows, level: Array) -> Array:
        """The smallest count whose distribution function reaches ``level``."""
        if self.effects and len(self) >= _MANY_DRAWS and not self.staggered:
            return replace(self, staggered=True).quantile(rows, level)
        mean = self.mean(rows)
        found, total = np.full(len(rows), np.nan), np.zeros(len(rows))
        which = np.flatnonzero(mean < _SUMMED_UP_TO)
        for count in range(4 * _SUMMED_UP_TO):
            total[which] += self.pmf(rows.take(which), count)
            done = total[which] >= level[which]
            found[which[done]], which = count, which[~done]
            if not which.size:
                break
        if (which := np.flatnonzero(np.isnan(found) & np.isfinite(mean))).size:
            rest, above = rows.take(which), 1 - level[which]
            found[which] = first_count(lambda y: self.sf(rest, y) <= above, mean[which])
        return found

    @quiet
    def counts(self, rng: np.random.Generator, rows: Rows, draws: Array) -> Array:
        """A data set under each of some ``draws``. Rows of a new group share its effect."""
        pieces = (
            self.take(draws[at]) for at in blocks(draws.size, 16 * BLOCK // max(len(rows), 1))
        )
        return np.concatenate(
            [self.distribution.rvs(rng, *own.realised(rng, rows)) for own in pieces]
        )

    def simulate(self, rng: np.random.Generator, rows: Rows, count: int) -> Array:
        """``count`` data sets, each under a draw chosen at random."""
        return self.counts(rng, rows, rng.integers(len(self), size=count))
