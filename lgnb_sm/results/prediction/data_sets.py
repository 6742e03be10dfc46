"""The data sets of a bootstrap, as likelihoods (docs/methods/bootstrap.md)."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results.prediction.effect_draws import is_redrawn
from lgnb_sm.results.prediction.predictive import Predictive
from lgnb_sm.results.prediction.tallies import Tallies


class DataSets(Protocol):
    """It may be sent to another process."""

    def __call__(self, rng: np.random.Generator) -> tuple[Likelihood, Array]:
        """A data set, and the row of the fit that each of its rows comes from."""


def _renumbered(term: Term, keys: Array) -> Term:
    """The term with a level for each distinct key. Its levels must be independent."""
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    effect = copy.copy(term.effect)
    vars(effect).pop("_remembered", None)
    effect.size = first.size
    if np.ndim(by_level := getattr(effect, "transform", 0)) == 3:
        vars(effect)["transform"] = np.asarray(by_level)[term.codes[first]]
    return term._replace(effect=effect, codes=codes)


def without_empty_levels(data: Likelihood) -> Likelihood:
    """Without the absorbed levels that have no rows, or only zeros."""
    if not (absorbed := [term for term in data.terms if term.effect.absorbed]):
        return data
    kept = [
        np.bincount(term.codes, data.y)[term.codes] > 0
        for term in absorbed
        if getattr(term.effect, "intercept", True)
    ]
    data = data.take(np.flatnonzero(np.all([np.ones(data.y.size, bool), *kept], axis=0)))
    terms = (_renumbered(term, term.codes) if term.effect.absorbed else term for term in data.terms)
    return replace(data, terms=tuple(terms))


def _weighted(data: Likelihood, times: Array) -> tuple[Likelihood, Array]:
    """With each row's weight multiplied by ``times``."""
    rows = np.flatnonzero(times)
    return replace(data.take(rows), weights=(data.frequencies * times)[rows]), rows


@dataclass(frozen=True, eq=False)
class Parametric:
    """New counts from ``source`` on ``rows``, with new values of the random effects."""

    data: Likelihood
    source: Predictive
    rows: Rows

    def _arguments(self, rng: np.random.Generator) -> list[Array]:
        return [values[0] for values in self.source.realised(rng, self.rows)]

    def _tallies(self, rng: np.random.Generator) -> Tallies:
        return Tallies(
            replace(self.data, distribution=self.source.distribution), self._arguments(rng)
        )

    @cached_property
    def _same_tallies(self) -> Tallies | None:
        """Without random effects, every data set has the same table of probabilities."""
        redrawn = any(map(is_redrawn, self.data.terms))
        return None if redrawn else self._tallies(np.random.default_rng(0))

    def __call__(self, rng: np.random.Generator) -> tuple[Likelihood, Array]:
        if self.data.weights is None:
            y = self.source.distribution.rvs(rng, *self._arguments(rng)).astype(float)
            return replace(self.data, y=y), np.arange(y.size)
        rows, y, weights = (self._same_tallies or self._tallies(rng)).draw(rng)
        return replace(self.data.take(rows), y=y, weights=weights), rows


@dataclass(frozen=True, eq=False)
class ByRows:
    """Rows with replacement. Each copy of a row with a frequency weight is a row."""

    data: Likelihood

    def __call__(self, rng: np.random.Generator) -> tuple[Likelihood, Array]:
        repeats = np.ones(self.data.y.size) if self.data.repeats is None else self.data.repeats
        times = rng.multinomial(round(repeats.sum()), repeats / repeats.sum())
        return _weighted(self.data, times / repeats)


@dataclass(frozen=True, eq=False)
class ByClusters:
    """Clusters with replacement. Each copy of a cluster has random effects of its own."""

    data: Likelihood
    codes: Array

    def __call__(self, rng: np.random.Generator) -> tuple[Likelihood, Array]:
        count = self.codes.max() + 1
        times = np.bincount(rng.integers(count, size=count), minlength=count)[self.codes]
        if not any(term.effect.random for term in self.data.terms):
            return _weighted(self.data, times)
        rows = np.arange(times.size).repeat(times)
        copies, data = np.arange(rows.size) - np.searchsorted(rows, rows), self.data.take(rows)
        terms = (
            _renumbered(term, term.codes + copies * term.effect.size) if is_redrawn(term) else term
            for term in data.terms
        )
        return replace(data, terms=tuple(terms)), rows
