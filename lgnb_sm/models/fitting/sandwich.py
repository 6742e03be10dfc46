"""Robust covariances, in which a frequency weight stands for repeated rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.scores import Clusters, ScoresOf
from lgnb_sm.inputs import columns, options
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.models.fitting import serial
from lgnb_sm.regression.specification import Specification

_Model = TypeVar("_Model", bound=Specification)

_SERIAL = ("maxlags", "use_correction", "kernel", "weights_func")
_KEYWORDS = {
    **dict.fromkeys(("nonrobust", "HC0", "HC1", "HC2", "HC3"), ()),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": _SERIAL,
    "hac-panel": (*_SERIAL, "groups", "time", "df_correction"),
    "hac-groupsum": (*_SERIAL, "time", "df_correction"),
}
_CORRECTIONS = {"hac-panel": "hac", "hac-groupsum": "cluster"}
_OLD_NAMES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
_FEW_CLUSTERS = 20


def checked(cov_type: Any, keywords: Mapping[str, Any]) -> str:
    name = options.one_of("cov_type", _OLD_NAMES.get(str(cov_type), cov_type), _KEYWORDS)
    options.known(keywords, (*_KEYWORDS[name], "scaling_factor"), f"cov_kwds for cov_type={name!r}")
    factor = keywords.get("scaling_factor")
    if factor is not None and not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
        raise ValueError(f"scaling_factor must be a positive number, not {factor!r}.")
    if name in _CORRECTIONS and keywords.get("use_correction"):
        options.one_of(
            "use_correction, unless False,", keywords["use_correction"], ("hac", "cluster")
        )
    for needed in _KEYWORDS[name][:1] + ("time",) * (name == "hac-groupsum"):
        if keywords.get(needed) is None:
            raise ValueError(f"cov_type={name!r} needs cov_kwds={{{needed!r}: ...}}.")
    if not (isinstance(lags := keywords.get("maxlags", 0), Integral) and int(lags) >= 0):
        raise ValueError(f"maxlags must be a whole number, not {lags!r}.")
    return name


def _ways(groups: Any, rows: int) -> list[Any]:
    """One clustering, or each of several."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, list | tuple):
        several = len(groups) < min(rows, 9) and all(
            isinstance(g, str) or np.ndim(g) for g in groups
        )
        if several or np.ndim(groups) < 2:
            return list(groups) if several else [groups]
    return list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]


def _labels(model: Specification, groups: Any) -> pd.Series:
    """A clustering on the rows of the fit."""
    sample, origin = model.sample, model.sample.origin
    used = pd.RangeIndex(model.n_rows) if sample.index is None else sample.index
    if isinstance(groups, pd.Series) and sample.index is not None:
        on_used = groups.index.equals(used)
    else:
        on_used = not isinstance(groups, str) and len(groups) == model.n_rows
    if origin is not None and not on_used:
        return columns.aligned(groups, "The cluster groups", origin.labels, origin.frame)[
            origin.keep
        ]
    for effect in sample.effects:
        if isinstance(groups, str) and effect.needs == [groups]:
            return pd.Series(effect.codes, name=groups)
    frame = None if sample.index is None else getattr(model.data, "frame", pd.DataFrame(index=used))
    return columns.aligned(groups, "The cluster groups", used, frame)


def clustered(model: _Model, groups: Any) -> tuple[_Model, Clusters]:
    """The model without the rows that lack a cluster, and each remaining row's clusters."""
    ways, origin = [_labels(model, way) for way in _ways(groups, model.n_rows)], model.sample.origin
    if (absent := np.logical_or.reduce([way.isna().to_numpy() for way in ways])).any():
        if origin is None:
            raise ValueError(f"The cluster groups are missing in {absent.sum()} row(s). Fit again.")
        model = model.on(origin.without("missing", absent))
        assert model.sample.origin is not None
        ways = [way[model.sample.origin.keep[origin.keep]] for way in ways]
    return model, _InMemory(model, [pd.factorize(way)[0] for way in ways])


class _InMemory:
    """``Clusters`` by their codes. One that holds only ``singletons`` is not counted."""

    def __init__(self, model: Specification, codes: list[Array]) -> None:
        self.likelihood, self.codes = model.likelihood, codes
        self.alone = singletons(model)
        self.counts = list(map(self._count, codes))

    def _count(self, codes: Array) -> int:
        return int(
            np.count_nonzero(np.bincount(codes if self.alone is None else codes[~self.alone]))
        )

    def squares(self, scores_of: ScoresOf, ways: Sequence[int]) -> tuple[Array, int]:
        codes = self.codes[ways[0]]
        if ways[1:]:
            codes = levels_of([pd.Series(self.codes[way]) for way in ways])[0]
        return scores_of(self.likelihood).clustered(codes), self._count(codes)


def panel_of(model: Specification, name: str, keywords: Mapping[str, Any]) -> serial.Panel:
    if name not in _CORRECTIONS:
        return serial.Panel()
    groups, time = (keywords.get(role) for role in ("groups", "time"))
    return serial.Panel.of(
        name, *(None if given is None else _labels(model, given) for given in (groups, time))
    )


def singletons(model: Specification) -> Array | None:
    """The rows that an absorbed effect fits exactly, if any: alone in a level, or left so by those.

    They say nothing of the coefficients, so the factor for clusters does not count them.
    """
    if not model.absorbs:
        return None
    left = np.ones(model.n_rows) if model.freq_weights is None else model.freq_weights.astype(float)
    rows = np.arange(model.n_rows)
    while rows.size:
        codes = [term.codes[rows] for term, _ in flat.intercepts(model.absorption.system)]
        alone = np.logical_or.reduce([(np.bincount(own, left[rows]) == 1)[own] for own in codes])
        if not alone.any():
            break
        left[rows[alone]] = 0
        rows = rows[~alone]
    return None if left.all() else left == 0


def cluster_note(counts: Sequence[int]) -> str:
    """What the summary says of so many clusters in each way."""
    ending = ", too few to trust them." if min(counts) < _FEW_CLUSTERS else "."
    return f"Standard errors allow for {' and '.join(map(str, counts))} clusters{ending}"


def absorbed_count(model: Specification, clusters: Sequence[Array]) -> int:
    """The absorbed effects in a small-sample factor: none of singletons, or nested in clusters."""
    alone = singletons(model) if clusters else None
    rows = slice(None) if alone is None else ~alone
    rank = model.facts["absorbed"] - (0 if alone is None else int(alone.sum()))

    def nested(levels: Array, codes: Array) -> bool:
        of_level = np.empty(levels.max(initial=0) + 1, int)
        of_level[levels] = codes
        return bool((of_level[levels] == codes).all())

    factors = [
        (term.codes[rows], term.effect.width)
        for term in model.likelihood.terms
        if term.effect.absorbed
    ]
    free = [f for f in factors if not any(nested(f[0], codes[rows]) for codes in clusters)]
    if len(free) == len(factors):
        return rank
    return min(1 + sum(np.unique(own).size * width - 1 for own, width in free), rank)


def meat(
    model: Specification,
    name: str,
    scores_of: ScoresOf,
    k: int,
    clusters: Clusters | None,
    panel: serial.Panel,
    keywords: Mapping[str, Any],
) -> Array:
    """M in the sandwich B M B, with statsmodels' small-sample factors for ``k`` parameters."""
    n = model.nobs
    if clusters:
        alone, ways, pieces = singletons(model), range(len(clusters.counts)), []
        n -= 0 if alone is None else alone.sum()
        for some in (some for way in ways for some in combinations(ways, way + 1)):
            squares, count = clusters.squares(scores_of, some)
            factor = count / (count - 1) * (n - 1) / max(n - k, 1)
            sign = (-1) ** (len(some) - 1)
            pieces.append(sign * (factor if keywords.get("use_correction", True) else 1) * squares)
        return np.sum(pieces, axis=0)
    factor = n / max(n - k, 1) if name == "HC1" or keywords.get("use_correction") else 1
    if "maxlags" not in keywords:
        return factor * model.likelihood.fold(lambda part: scores_of(part).outer())
    if name in _CORRECTIONS:
        factors = {"hac": n, "cluster": panel.size / (panel.size - 1) * (n - 1)}
        how = keywords.get("use_correction", _CORRECTIONS[name])
        factor = factors[how.lower()] / max(n - k, 1) if how else 1
    scores = scores_of(model.likelihood)
    return factor * serial.meat(name, scores.matrix(), scores.repeats, panel, keywords)


def repaired(covariance: Array, k: int) -> bool:
    """Set the negative eigenvalues of the first ``k`` parameters to zero, in place. Were there any?

    Any further parameter that would leave the whole indefinite is held fixed.
    """
    values, vectors = np.linalg.eigh(covariance[:k, :k])
    if negative := bool(values[0] < -1e-10 * values[-1]):
        covariance[:k, :k] = (vectors * np.maximum(values, 0)) @ vectors.T
    if k < len(covariance) and np.linalg.eigvalsh(covariance)[0] < -1e-10 * values[-1]:
        covariance[k:] = covariance[:, k:] = 0
    return negative
