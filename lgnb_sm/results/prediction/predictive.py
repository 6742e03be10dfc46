"""The distribution of a row's count, averaged over a set of parameter vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lgnb_sm._numeric import Array, blocks, evenly_spaced, normal_quadrature, quiet
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.distributions.base import first_count
from lgnb_sm.inference.likelihood import BLOCK, row_arguments
from lgnb_sm.regression.estimates import Rows

#: Takes a block of rows and the distribution's arguments there; gives (..., draws, rows).
RowFunction = Callable[[slice, list[Array]], Array]

_SUMMED_UP_TO = 40  # below this count, adding probabilities is cheaper than the tail integral


@dataclass(frozen=True, eq=False)
class Predictive:
    """Rows of ``params`` are draws, or one estimate. Work is done in blocks of rows.

    ``group_sd`` is the standard deviation of a new group's effect, which is integrated out.
    """

    distribution: Distribution
    params: Array
    effects: Array | None = None
    group_sd: Array | None = None

    def __len__(self) -> int:
        return len(self.params)

    def take(self, draws: Array) -> Predictive:
        effects, sd = (None if a is None else a[draws] for a in (self.effects, self.group_sd))
        return Predictive(self.distribution, self.params[draws], effects, sd)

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
        if self.effects is not None and few.effects is not None:
            few.effects[...] += self.effects.mean(axis=0) - few.effects.mean(axis=0)
        return few

    def centre(self) -> Predictive:
        """The single parameter vector at the mean of the draws."""
        effects, sd = (
            None if a is None else a.mean(axis=0)[None] for a in (self.effects, self.group_sd)
        )
        return replace(self, params=self.params.mean(axis=0)[None], effects=effects, group_sd=sd)

    def arguments(self, rows: Rows, span: slice = slice(None)) -> tuple[list[Array], Array | None]:
        """The distribution's arguments, and the sd of the effect that they lack, if any."""
        v, unknown = row_arguments(rows.designs, rows.offset, self.params, span), None
        for level in rows.levels:
            assert self.effects is not None
            known = level[span] >= 0
            v[0] += self.effects[:, level[span] * known] * known
            if not known.all():
                assert self.group_sd is not None
                unknown = self.group_sd[:, None] * ~known
        return v, unknown

    def each(self, rows: Rows, function: RowFunction) -> Iterator[Array]:
        """A function's value under every draw, for one block of rows after another."""
        for span in blocks(len(rows), max(2 * BLOCK // len(self), 4)):
            v, unknown = self.arguments(rows, span)
            if unknown is None:
                yield function(span, v)
                continue
            nodes = zip(*normal_quadrature(41), strict=True)
            yield np.asarray(
                sum(w * function(span, [v[0] + x * unknown, *v[1:]]) for x, w in nodes)
            )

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
        return self.average(rows, lambda _, v: self.distribution.mean(*v))

    @quiet
    def variance(self, rows: Rows) -> Array:
        mean, d = self.mean(rows), self.distribution
        return self.average(rows, lambda span, v: d.variance(*v) + (d.mean(*v) - mean[span]) ** 2)

    def log_pmf_function(self, y: Array) -> RowFunction:
        return lambda span, v: self.distribution.logpmf(Counts(y[span]), *v)

    def pmf(self, rows: Rows, y: Array | float) -> Array:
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
    def simulate(self, rng: np.random.Generator, rows: Rows, count: int) -> Array:
        """``count`` data sets, each from one draw. Rows of a new group share its effect."""
        chosen, simulated = self.take(rng.integers(len(self), size=count)), []
        new = -np.minimum.reduce([np.zeros(len(rows), int), *rows.levels])
        for draws in blocks(count, 16 * BLOCK // max(len(rows), 1)):
            v, unknown = chosen.take(np.arange(count)[draws]).arguments(rows)
            if unknown is not None:
                v[0] += unknown * rng.standard_normal((len(unknown), new.max() + 1))[:, new]
            simulated.append(self.distribution.rvs(rng, *v))
        return np.concatenate(simulated)
