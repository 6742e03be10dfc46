"""An independence proposal for posteriors far from normal: t laws fitted to weighted draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lgnb_sm._numeric import BLOCK, Array, blocks, student_log_density
from lgnb_sm.inference.proposals.charts import Chart
from lgnb_sm.inference.proposals.independence import LaplaceProposal, lower_root

_DF, _WIDE_DF = 7.0, 3.0
_BASE_SHARE, _WIDE_SHARE = 0.06, 0.12
_MOST_COMPONENTS = 12
_STEPS = 8  # of EM
_POINTS = 2000  # that a fit looks at


@dataclass(frozen=True, eq=False)
class Components:
    """Multivariate t laws, each in the chart that ``chart`` numbers."""

    share: Array
    chart: Array
    centre: Array
    root: Array
    df: Array

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def _log_weights(self) -> Array:
        """ln(share / det root), for each component."""
        return np.log(self.share) - np.linalg.slogdet(self.root)[1]

    def log_terms(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """Each one's log share of the density, and squared distance, at (chart, axis, point)."""
        white = self._inverse_root @ (z[self.chart] - self.centre[..., None])
        square = np.einsum("kin,kin->kn", white, white)
        terms = jacobian[self.chart] + student_log_density(square, self.df[:, None], z.shape[1])
        return np.fmax(terms + self._log_weights[:, None], -np.inf), square


def _in_charts(charts: Sequence[Chart], x: Array) -> tuple[Array, Array]:
    """The points in every chart, as (chart, coordinate, point), and their log Jacobians."""
    z, jacobian = zip(*(chart.forward(x) for chart in charts), strict=True)
    return np.array([part.T for part in z]), np.array(jacobian)


def _moments(z: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the summed squares about it, for each row of ``weights`` in one chart."""
    centre = weights @ z.T / weights.sum(axis=1, keepdims=True)
    gap = z - centre[..., None]
    return centre, (gap * weights[:, None]) @ gap.swapaxes(1, 2)


def _clusters(rng: np.random.Generator, z: Array, weights: Array, count: int) -> Array:
    """Which of ``count`` well-spread points each point is nearest to, as in k-means++."""
    features = z.reshape(-1, z.shape[-1])
    features = features - (features @ weights)[:, None]
    features = np.arcsinh(features / (np.abs(features) @ weights + 1e-300)[:, None])
    distances, chance = [], weights
    for _ in range(count):
        seed = rng.choice(weights.size, p=chance / chance.sum())
        distances.append(((features - features[:, seed, None]) ** 2).sum(axis=0))
        chance = weights * (np.min(distances, axis=0) + 1e-12)
    return np.argmin(distances, axis=0) == np.arange(count)[:, None]


def _fit(
    rng: np.random.Generator, z: Array, jacobian: Array, weights: Array, effective: float
) -> tuple[Components, Components]:
    """EM in which every component also picks its chart; and one wide law for each chart."""
    k = z.shape[1]
    centres, spreads = map(
        np.concatenate, zip(*(_moments(a, weights[None]) for a in z), strict=True)
    )
    spreads += 1e-6 * np.eye(k) * spreads + 1e-12 * np.eye(k)
    count = int(np.clip(effective / (3 * k + k * k / 2), 1, _MOST_COMPONENTS))
    member, pull = _clusters(rng, z, weights, count) * weights, np.ones((count, 1))
    doubt = (1 + k / 2) / effective  # the weight of the overall spread in each component's
    for step in range(_STEPS):
        kept = member.sum(axis=1) > 1e-4
        member, pull = member[kept], pull[kept]
        share = member.sum(axis=1)
        if step % 3 == 0 or not kept.all():
            centre, squares = map(
                np.array, zip(*(_moments(a, member * pull) for a in z), strict=True)
            )
            scale = (squares + doubt / 2 * spreads[:, None]) / (share + doubt)[:, None, None]
            chart = np.argmax(jacobian @ member.T / share - np.linalg.slogdet(scale)[1] / 2, axis=0)
        pairs = [_moments(z[j], row[None]) for j, row in zip(chart, member * pull, strict=True)]
        centre, squares = map(np.concatenate, zip(*pairs, strict=True))
        scale = (squares + doubt / 2 * spreads[chart]) / (share + doubt)[:, None, None]
        found = Components(
            share, chart, centre, np.linalg.cholesky(scale), np.full(share.size, _DF)
        )
        terms, square = found.log_terms(z, jacobian)
        member, pull = special.softmax(terms, axis=0) * weights, (_DF + k) / (_DF + square)
    each = np.ones(len(z))
    roots = np.array([lower_root(spread) for spread in spreads])
    return found, Components(each / len(z), np.arange(len(z)), centres, roots, _WIDE_DF * each)


def resample(rng: np.random.Generator, x: Array, weights: Array) -> tuple[Array, Array]:
    """Systematic resampling: a few distinct points for weighted ones, and their weights."""
    levels = (np.arange(_POINTS) + rng.random()) / _POINTS
    cumulative = weights.cumsum()
    rows, counts = np.unique(cumulative.searchsorted(levels * cumulative[-1]), return_counts=True)
    return x[rows], counts / _POINTS


@dataclass(frozen=True, eq=False)
class Mixture:
    """Fitted components, with a little of ``base`` for whatever the draws have missed."""

    base: LaplaceProposal
    charts: Sequence[Chart]
    parts: Components

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        base: LaplaceProposal,
        charts: Sequence[Chart],
        x: Array,
        weights: Array,
    ) -> Mixture:
        """``weights`` sum to one."""
        near, wide = _fit(rng, *_in_charts(charts, x), weights, 1 / (weights @ weights))
        share = near.share**0.8  # outlying components get more than their due
        share *= (1 - _BASE_SHARE - _WIDE_SHARE) / share.sum()
        parts = Components(
            np.append(share, _WIDE_SHARE * wide.share),
            np.append(near.chart, wide.chart),
            np.vstack([near.centre, wide.centre]),
            np.vstack([near.root, wide.root]),
            np.append(near.df, wide.df),
        )
        return cls(base, charts, parts)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draws shaped (size, parameter): each from the base, or from one t in its own chart."""
        parts = self.parts
        which = rng.choice(parts.share.size + 1, size, p=np.append(parts.share, _BASE_SHARE))
        x = rng.standard_normal((size, parts.centre.shape[1]))
        for j, df in enumerate(parts.df):
            rows = np.flatnonzero(which == j)
            stretch = np.sqrt(df / rng.chisquare(df, (rows.size, 1)))
            x[rows] = parts.centre[j] + stretch * x[rows] @ parts.root[j].T
        charted = np.append(parts.chart, -1)[which]
        for j, chart in enumerate(self.charts):
            x[charted == j] = chart.backward(x[charted == j])
        x[charted < 0] = self.base.sample(rng, int(np.sum(charted < 0)))
        return x

    def log_density(self, x: Array) -> Array:
        """ln(share of the base times its density + Σ shares times the t densities), by row."""
        total = np.log(_BASE_SHARE) + self.base.log_density(x)
        for rows in blocks(len(x), BLOCK // 8):
            terms = self.parts.log_terms(*_in_charts(self.charts, x[rows]))[0]
            top = np.maximum(terms.max(axis=0), total[rows])
            total[rows] = top + np.log(np.exp(terms - top).sum(axis=0) + np.exp(total[rows] - top))
        return total
