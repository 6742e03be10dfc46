"""A Matérn process in one coordinate, which is Markov in its value and its derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from lgnb_sm._numeric import Array, blocks, rows_for
from lgnb_sm.effects.base import Forecast
from lgnb_sm.effects.fields import JOINT_UP_TO, KERNELS, KRIGED_FROM, MATERN, Field

_SHORTEST_RUN = 12  # places: twice the values of the two states that it adds
#: The share of a state's variance that is independent noise. It bounds the precision, and is about
#: the error that each cut adds to a correlation across it.
_STATE_JITTER = 1e-6


class MarkovField(Field):
    """The line is cut into runs of places, and the state at each cut has hidden levels.

    A state is the process and its derivatives, standardised. Given the states at its two ends, a
    run is independent of all else. So for the covariance C_j of run j with those states, and the
    covariance P of one state, the precision is the sum of the C_j⁻¹ less a P⁻¹ for each cut.
    The levels are the places, and then the states.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        count, order = self.size, np.argsort(self.points[:, 0])
        line, p = self.points[order, 0], len(MATERN[self.kernel][1])
        # The work for a place grows with the length of a run, and the error with their number.
        self._length = length = max(int(np.sqrt(count) / 2), _SHORTEST_RUN)
        self._cuts = (line[length - 1 : -1 : length] + line[length::length]) / 2
        self.size = count + p * self._cuts.size
        self._states = count + np.arange(p * self._cuts.size).reshape(-1, p)
        ends = np.pad(self._states, ((1, 1), (0, 0)), constant_values=-1)
        runs = np.pad(order, (0, -count % length), constant_values=-1).reshape(-1, length)
        #: The levels of each run and its two states, with -1 where there is none.
        self._members = np.hstack([ends[:-1], ends[1:], runs])
        #: Which derivative each of those columns holds.
        self._orders = np.r_[:p, :p, np.zeros(length, int)]
        self._at = np.append(self.points[:, 0], self._cuts.repeat(p))[self._members]
        # Evenly spaced runs share one matrix.
        spacing = np.where(self._members < 0, np.inf, self._at - self._at[:, 2 * p, None])
        _, self._distinct, like = np.unique(
            spacing.round(13), axis=0, return_index=True, return_inverse=True
        )
        self._like = like.ravel()

    @cached_property
    def _derivatives(self) -> Array:
        """Row r has the coefficients of g_r, where the kernel's rth derivative is g_r(s) e⁻ˢ."""
        rows = [np.array(MATERN[self.kernel][1], float)]
        for _ in range(2 * rows[0].size - 2):
            rows.append(np.append(polynomial.polyder(rows[-1]), 0) - rows[-1])
        return np.array(rows)

    @cached_property
    def _scales(self) -> Array:
        """For each column of a run, what standardises its derivative and leaves room for jitter."""
        jitter = np.full(self._orders.size, _STATE_JITTER)
        jitter[-self._length :] = KERNELS[self.kernel].jitter
        return np.sqrt((1 - jitter) / np.abs(self._derivatives[2 * self._orders, 0]))

    def _covariance(self, shape: float, gaps: Array, first: Array | int) -> Array:
        """Of the columns ``first`` of a run at s with all its columns at t, for ``gaps`` s - t.

        The ath derivative at s and the bth at t have the covariance (-1)ᵇ k⁽ᵃ⁺ᵇ⁾(s - t).
        """
        s = np.minimum(MATERN[self.kernel][0] * self._in_ranges(shape, np.abs(gaps)), 100)
        total = self._orders[first] + self._orders
        coefficients = np.moveaxis(self._derivatives[total], -1, 0)
        found = polynomial.polyval(s, coefficients, tensor=False) * np.exp(-s)
        found *= (-1) ** self._orders * self._scales[first] * self._scales
        return np.where((gaps < 0) & (total % 2 == 1), -found, found) * (s < 50)

    def _roots(self, shape: float) -> Array:
        """L⁻¹, where L L' = C, for each distinct run. An absent member is independent."""
        at, present = self._at[self._distinct], self._members[self._distinct] >= 0
        columns = np.arange(self._orders.size)
        matrices = self._covariance(shape, at[..., None] - at[:, None], columns[:, None])
        matrices *= present[..., None] & present[:, None]
        matrices[:, columns, columns] = 1
        return np.linalg.inv(np.linalg.cholesky(matrices))

    @cached_property
    def _layout(self) -> tuple[tuple[Array, Array], Array]:
        """The links, and the entry to which each of a run's lower triangle adds: 0 for none."""
        i, j = (
            self._members[:, end].astype(np.int64) for end in np.tril_indices(self._orders.size)
        )
        low, high = np.minimum(i, j), np.maximum(i, j)
        # Sorted by these keys, the diagonal comes before the links.
        keys = np.where(low < 0, -1, np.where(i == j, i, (high + 1) * self.size + low))
        distinct, entry = np.unique(keys.ravel(), return_inverse=True)
        rows, columns = np.divmod(distinct[1 + self.size :], self.size)
        return (rows - 1, columns), entry

    @property
    def links(self) -> tuple[Array, Array]:
        return self._layout[0]

    def _precision(self, shape: float) -> tuple[Array, float]:
        """A run's first state is the first block of L, so leaving it out takes away P⁻¹."""
        roots = self._roots(shape)[:, self._states.shape[1] :]
        lower = (roots.mT @ roots)[(slice(None), *np.tril_indices(self._orders.size))]
        pivots = roots.diagonal(self._states.shape[1], 1, 2)
        log_det = 2 * np.log(pivots).sum(axis=1)[self._like].sum()
        return np.bincount(self._layout[1], lower[self._like].ravel())[1:], log_det

    def _kriging(self, shape: float, places: Array) -> tuple[Array, Array, Array]:
        """Each place's run, the weights of its members, and L⁻¹ times the covariance with them."""
        new, roots = self._standard(places), self._roots(shape)
        run = self._cuts.searchsorted(new[:, 0])
        covariance = self._covariance(shape, new - self._at[run], -1) * (self._members[run] >= 0)
        weights, explained = np.empty((2, *covariance.shape))
        for span in blocks(len(new), rows_for(roots[0].size)):
            own = roots[self._like[run[span]]]
            explained[span] = np.einsum("nij,nj->ni", own, covariance[span])
            weights[span] = np.einsum("nij,ni->nj", own, explained[span])
        return run, weights, explained

    def forecast(self, theta: Array, places: Array) -> Forecast:
        run, weights, explained = self._kriging(theta[1], places)
        variance = np.maximum(1 - np.vecdot(explained, explained), 0)
        return Forecast(self._members[run].clip(0), weights, variance)

    def _joint(self, shape: float, places: Array) -> tuple[Array, Array, Array]:
        """The neighbours, their weights, and a root of the covariance that is left."""
        (run, weights, explained), new = self._kriging(shape, places), self._standard(places)
        covariance = self._correlation(shape, np.abs(new - new.T))
        np.fill_diagonal(covariance, 1)
        left = (covariance - explained @ explained.T) * (run == run[:, None])
        return self._members[run].clip(0), weights, linalg.cholesky(left, lower=True)

    def draw_unseen(
        self, rng: np.random.Generator, theta: Array, values: Array, places: Array
    ) -> Array:
        if len(places) > JOINT_UP_TO:
            return self._draw_in_turn(rng, theta, values, places, 2 * KRIGED_FROM)
        neighbours, weights, root = self.remembered(
            ("joint", theta[1], places.tobytes()), lambda: self._joint(theta[1], places)
        )
        noise = theta[0] * root @ rng.standard_normal(len(places))
        return (np.vecdot(weights, values[neighbours, 0]) + noise)[:, None]
