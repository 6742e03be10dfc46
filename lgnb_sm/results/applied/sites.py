"""Empirical Bayes estimates for sites, and the before-after study that rests on them.

See docs/methods/applied.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import BLOCK, Array, Sparse, blocks, check_level, quiet
from lgnb_sm._typing import ColumnLike
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.distributions.mixture import PoissonMixture
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.observed import Observed
from lgnb_sm.results.fitted import Fitted

_MOST_DRAWS = 1000


class _Rates(NamedTuple):
    """Each site's total rate: its mean before its counts are seen, and its moments after.

    All are shaped (draw, site).
    """

    predicted: Array
    expected: Array
    variance: Array


def is_mixture(d: Distribution) -> bool:
    """Whether a count is Poisson given a random rate, which may be zero."""
    return isinstance(d.count, PoissonMixture) and not d.truncates


def _gamma_moments(y: Array, mean: Array, alpha: Array) -> tuple[Array, Array]:
    """E(λ | y) = μ (1 + a y) / (1 + a μ), and Var(λ | y) = E(λ | y) a μ / (1 + a μ)."""
    expected = mean * (1 + alpha * y) / (1 + alpha * mean)
    return expected, expected * alpha * mean / (1 + alpha * mean)


def _robbins_moments(count: Distribution, y: Array, *v: Array) -> tuple[Array, Array]:
    """For any Poisson mixture, E(λᵏ | y) = (y + 1) ... (y + k) P(y + k) / P(y) (Robbins)."""
    logs = [count.logpmf(Counts(y + k), *v) for k in range(3)]
    expected, following = ((y + k) * np.exp(logs[k] - logs[k - 1]) for k in (1, 2))
    return expected, expected * np.maximum(following - expected, 0)


def _rates(d: Distribution, v: list[Array], members: Sparse, y: Array) -> _Rates:
    """``members`` (site, row) sums the rows of a site, and ``y`` holds the sites' totals.

    Where a dispersion differs within a site, its root is averaged with the means as weights: the
    variance of a sum of perfectly correlated rates.
    """
    count, (eta, *theta) = d.count, d.of_count(*v)
    means = np.exp(eta)
    mean, predicted = means @ members.T, d.mean(*v) @ members.T

    def pooled(dispersion: Array) -> Array:
        return np.square((means * np.sqrt(dispersion)) @ members.T / mean)

    if count.is_gamma_mixture:
        alpha = pooled(np.maximum(count.variance(eta, *theta) / means - 1, 0) / means)
        expected, variance = _gamma_moments(y, mean, alpha)
        odds = alpha * mean
        zero = np.exp(-mean * np.where(odds > 0, np.log1p(odds) / odds, 1))
    else:
        site = [np.log(mean), *(pooled(x) if np.shape(x)[-1] > 1 else x for x in theta)]
        expected, variance = _robbins_moments(count, y, *site)
        zero = np.exp(count.logpmf(Counts(np.zeros(y.size)), *site))
    # A site with no event may be a structural zero.
    share = np.minimum(predicted / mean, 1)
    active = np.where((y > 0) | (share == 1), 1, share * zero / (1 - share + share * zero))
    return _Rates(predicted, active * expected, active * (variance + (1 - active) * expected**2))


def _draws(results: Fitted, rows: Rows) -> Iterator[list[Array]]:
    """The distribution's arguments, each (draw, row), for one block of draws after another."""
    source = results._moments.thinned(_MOST_DRAWS)
    for span in blocks(len(source), 4 * BLOCK // len(rows)):
        yield source.take(np.arange(span.start, span.stop)).arguments(rows)[0]


def _check_effects(results: Fitted, rows: Rows, sites: Array) -> None:
    """Refuse an effect whose levels each lie within one site, or that the fit has not seen."""
    count = sites.max() + 1
    for effect, term in zip(results.model.effects, rows.terms, strict=False):
        if term.effect.systematic:
            continue
        levels = np.unique(term.codes).size
        nested = levels == np.unique([sites, term.codes], axis=1).shape[1]
        own = nested and (count > 1 or levels == 1)  # a lone site may span, say, several years
        if own or rows.marginal or (term.codes < 0).any():
            can.require(
                can.SITE_EFFECTS,
                can.ABSORBED if term.effect.absorbed else can.RANDOM,
                remedy=f"Fit without the effect of {effect.name!r}; or, for a site of the fit, use "
                "predict(), which already allows for its counts.",
            )


def _sites(seen: Observed, by: Any, role: str) -> tuple[Array, pd.Index]:
    """Each row's site, and the sites' labels. ``by`` may list several columns."""
    several = isinstance(by, list | tuple) and 0 < len(by) < seen.y.size
    return levels_of([seen.column(key, role) for key in (by if several else [by])])


def _members(sites: Array, weights: Array) -> Sparse:
    """The matrix (site, row) that sums the rows of each site."""
    return sparse.csr_array((weights, (sites, np.arange(sites.size))))


def _mixed(means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and the sd over draws, by the law of total variance."""
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


@quiet
def empirical_bayes(results: Fitted, seen: Observed, by: Any) -> pd.DataFrame:
    """The table of ``empirical_bayes``. Without ``by``, each copy of a row is a site."""
    if by is None:
        sites, labels = np.arange(seen.y.size), seen.index[seen.used]
    else:
        sites, labels = _sites(seen, by, "by")
    _check_effects(results, seen.rows, sites)
    members = _members(sites, np.ones(sites.size) if by is None else seen.repeats)
    y, d = members @ seen.y, results._moments.distribution
    total, count = np.zeros((4, y.size)), 0
    for v in _draws(results, seen.rows):
        rates = _rates(d, v, members, y)
        total += np.sum([*rates, (rates.expected - y) ** 2], axis=1)
        count += len(rates.expected)
    predicted, expected, within, square = total / count
    sd = np.sqrt(within + np.maximum(square - (expected - y) ** 2, 0))
    table = {"observed": y, "predicted": predicted, "expected": expected, "sd": sd}
    return pd.DataFrame(table | {"excess": expected - predicted}, index=labels)


@dataclass(frozen=True, eq=False)
class BeforeAfter:
    """Hauer's empirical Bayes study: the count after treatment over that expected without it.

    Attributes
    ----------
    observed, expected, variance : float
        The total count after; its expectation without treatment, and the variance of that.
    naive : float
        The ratio that scales the counts before to the period after, and ignores regression to
        the mean.
    sites : DataFrame
        Each site's counts and predictions in both periods, and its ``expected_after`` with ``sd``.
    """

    observed: float
    expected: float
    variance: float
    naive: float
    sites: pd.DataFrame

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """θ = (λ / π) / (1 + c), with variance θ² (1 / λ + c) / (1 + c)², for c = Var π / π².

        The interval is on the log scale. With no event after, it is the exact Poisson one.
        """
        check_level(alpha)
        c = self.variance / self.expected**2
        estimate = self.observed / self.expected / (1 + c)
        if self.observed:
            spread = np.sqrt(1 / self.observed + c) / (1 + c)
            limits = estimate * np.exp(stats.norm.isf(alpha / 2) * spread * np.array([-1, 1]))
        else:
            spread, limits = np.nan, np.array([0, -np.log(alpha / 2) / self.expected])
        row = [estimate, estimate * spread, *limits]
        return pd.DataFrame([row], ["ratio"], ["estimate", "se", "lower", "upper"])

    def __repr__(self) -> str:
        return (
            f"Empirical Bayes before-after study of {len(self.sites):,} site(s)\n"
            f"Observed after: {self.observed:,.0f}; expected without treatment: "
            f"{self.expected:,.1f}; naive ratio: {self.naive:.3f}\n{self.summary_frame().round(4)}"
        )


def _is_after(seen: Observed, after: ColumnLike) -> tuple[Array, str]:
    """Which rows follow the treatment, and what a message calls that column."""
    series = seen.column(after, "after")
    subject, flags = columns.described("after", series), series.astype(object)
    remedy = "Compute it as, say, data.year > 2015."
    columns.refuse(
        ~flags.map(lambda x: x in (0, 1)).to_numpy(), subject, "not True or False", remedy
    )
    return flags.to_numpy(bool), subject


@quiet
def before_after(
    results: Fitted, seen: Observed, site: ColumnLike, after: ColumnLike
) -> BeforeAfter:
    """π = Σ r E(λ | counts before), where r is a site's prediction after over that before."""
    (sites, labels), (later, subject) = _sites(seen, site, "site"), _is_after(seen, after)
    first, second = (_members(sites, seen.repeats * period) for period in (~later, later))
    if (lacking := (first.sum(axis=1) == 0) | (second.sum(axis=1) == 0)).any():
        name = f"site column {labels.name!r}" if labels.name else "site"
        raise ValueError(
            f"In {name}, {lacking.sum()} site(s) with {lacking[sites].sum()} row(s) lack the "
            f"period before or after, by {subject}: {columns.examples(labels[lacking])}. Drop "
            "those sites: each needs both periods."
        )
    _check_effects(results, seen.rows, sites)
    d, y, found = results._moments.distribution, first @ seen.y, []
    for v in _draws(results, seen.rows):
        rates = _rates(d, v, first, y)
        ratio = d.mean(*v) @ second.T / rates.predicted
        scaled = rates.predicted * ratio, rates.expected * ratio, rates.variance * ratio**2
        found.append(np.array([rates.predicted, *scaled]))
    before, predicted, means, variances = np.concatenate(found, axis=1)
    table = pd.DataFrame({"observed_before": y, "predicted_before": before.mean(axis=0)}, labels)
    table["observed_after"] = second @ seen.y
    table["predicted_after"] = predicted.mean(axis=0)
    table["expected_after"], table["sd"] = _mixed(means, variances)
    expected, sd = _mixed(means.sum(axis=1), variances.sum(axis=1))
    total = table.observed_after.sum()
    naive = total / (y * table.predicted_after / table.predicted_before).sum()
    return BeforeAfter(float(total), float(expected), float(sd**2), float(naive), table)
