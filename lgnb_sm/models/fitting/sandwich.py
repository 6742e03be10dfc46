"""Robust covariances, in which a frequency weight stands for repeated rows."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, blocks
from lgnb_sm.inputs import columns, options

_KEYWORDS = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "use_correction"),
}


def checked(cov_type: Any, keywords: Mapping[str, Any]) -> str:
    name = options.one_of("cov_type", cov_type, _KEYWORDS)
    options.known_options(keywords, _KEYWORDS[name], f"cov_kwds for cov_type={name!r}")
    for needed in _KEYWORDS[name][:1]:
        if keywords.get(needed) is None:
            raise ValueError(f"cov_type={name!r} needs cov_kwds={{{needed!r}: ...}}.")
    if not (isinstance(lags := keywords.get("maxlags", 0), Integral) and int(lags) >= 0):
        raise ValueError(f"maxlags must be a whole number, not {lags!r}.")
    return name


def clustered(model: Any, groups: Any) -> tuple[Any, Array]:
    """The model without the rows that lack a cluster, and each remaining row's cluster."""
    sample, origin = model.sample, model.sample.origin
    used = pd.RangeIndex(model.n_rows) if sample.index is None else sample.index
    labelled = isinstance(groups, pd.Series) and sample.index is not None
    if labelled:
        on_used = groups.index.equals(used)
    else:
        on_used = not isinstance(groups, str) and len(groups) == model.n_rows
    if origin is None or on_used:
        frame = (
            None if sample.index is None else getattr(model.data, "frame", pd.DataFrame(index=used))
        )
        labels = columns.aligned(groups, "The cluster groups", used, frame)
    else:
        labels = columns.aligned(groups, "The cluster groups", origin.index, origin.frame)[
            origin.keep
        ]
    if (absent := labels.isna().to_numpy()).any():
        if origin is None:
            raise ValueError(f"The cluster groups are missing in {absent.sum()} row(s). Fit again.")
        missing = np.zeros(origin.keep.size, bool)
        missing[origin.keep] = absent
        model = model._on(origin.without(missing), [])
    codes = pd.factorize(labels[~absent])[0]
    if codes.max() < 1:
        raise ValueError("The cluster groups have one level. Clustering needs many.")
    return model, codes


def _bartlett(scores: Array, weights: Array, lags: int) -> Array:
    """The Newey-West sum for a series in which each row is repeated by its weight.

    It is the sum of squares of the moving totals over ``lags + 1`` observations, divided by that
    number. A moving total changes linearly until either end of its window enters another row.
    """
    width, blank = lags + 1.0, np.zeros((1, scores.shape[1]))
    edges = np.concatenate([[0], np.cumsum(np.rint(weights))])
    starts, padded = np.concatenate([[-width], edges]), np.vstack([blank, scores, blank])
    before = np.vstack([blank, np.cumsum(np.diff(starts)[:, None] * padded[:-1], axis=0)])
    knots, total = np.union1d(edges, edges + width), blank.T @ blank
    for span in blocks(knots.size - 1, 8192):
        length = (knots[1:][span] - knots[span])[:, None]
        end = knots[span] + (length[:, 0] - 1) / 2
        first, last = (np.searchsorted(edges, knots[span] - back, "right") for back in (width, 0))
        following = np.minimum(first + 1, last)
        middle = before[last] - before[following]
        middle += padded[first] * (starts[following] - end + width)[:, None]
        middle += padded[last] * (end - starts[last])[:, None]
        middle[first == last] = width * padded[first[first == last]]
        slope = padded[last] - padded[first]
        total += (length * middle).T @ middle + (length * (length**2 - 1) / 12 * slope).T @ slope
    return total / width


def meat(
    name: str, scores: Array, weights: Array, clusters: Any, keywords: Mapping[str, Any]
) -> Array:
    """The covariance of the summed scores, with statsmodels' small-sample factors."""
    n, k = weights.sum(), scores.shape[1]
    if name == "cluster":
        count = clusters.max() + 1
        totals = np.array([np.bincount(clusters, weights * column) for column in scores.T])
        factor = count / (count - 1) * (n - 1) / max(n - k, 1)
        return totals @ totals.T * (factor if keywords.get("use_correction", True) else 1)
    factor = n / max(n - k, 1) if name == "HC1" or keywords.get("use_correction") else 1
    if name == "HAC":
        return factor * _bartlett(scores, weights, keywords["maxlags"])
    return factor * (scores.T * weights) @ scores
