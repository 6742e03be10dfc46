"""The covariance of summed scores that are correlated over time, within or across panels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import kernel_dict

from lgnb_sm._numeric import BLOCK, Array, blocks
from lgnb_sm.inputs import options


class Panel(NamedTuple):
    """Each row's unit, and the rank of its time. Either may be unknown."""

    units: Array | None = None
    times: Array | None = None

    @classmethod
    def of(cls, name: str, groups: pd.Series | None, time: pd.Series | None) -> Panel:
        """The codes of the units and periods. Without groups, a unit starts where time falls."""
        for role, labels in (("groups", groups), ("time", time)):
            if labels is not None and labels.isna().any():
                raise ValueError(
                    f"cov_kwds[{role!r}] is missing in {labels.isna().sum()} row(s). Drop them."
                )
        times = None if time is None else pd.factorize(time, sort=True)[0]
        units = None if groups is None else pd.factorize(groups)[0]
        if name == "hac-panel" and units is None:
            if times is None:
                raise ValueError("cov_type='hac-panel' needs 'groups' or 'time' in cov_kwds.")
            units = np.cumsum(np.diff(times, prepend=times[0]) < 0)
        found = cls(units, times)
        if found.size < 2:
            kind = "period" if units is None else "unit"
            raise ValueError(
                f"cov_type={name!r} needs more than one {kind}. For one series, 'HAC'."
            )
        return found

    @property
    def size(self) -> int:
        """The number of units, or of periods if the units are summed over."""
        codes = self.times if self.units is None else self.units
        return 0 if codes is None else int(codes.max()) + 1


def kernel(keywords: Mapping[str, Any]) -> Array:
    """The weight of each lag, from zero."""
    given = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    function = (
        given if callable(given) else kernel_dict[options.one_of("kernel", given, kernel_dict)]
    )
    return np.asarray(function(keywords["maxlags"]), float)


def lagged(scores: Array, weights: Array, units: Array | None = None) -> Array:
    """The weighted sum of the products of rows that are each lag apart, in the same unit."""
    total = weights[0] * scores.T @ scores
    for lag, weight in enumerate(weights[1 : len(scores)], 1):
        same = slice(None) if units is None else units[lag:] == units[:-lag]
        product = scores[lag:][same].T @ scores[:-lag][same]
        total += weight * (product + product.T)
    return total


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
    for span in blocks(knots.size - 1, BLOCK):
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
    name: str, scores: Array, repeats: Array, panel: Panel, keywords: Mapping[str, Any]
) -> Array:
    """Without any small-sample factor."""
    lags = keywords["maxlags"]
    if name == "HAC" and np.allclose(kernel(keywords), kernel({"maxlags": lags})):
        return _bartlett(scores, repeats, lags)
    if name == "hac-groupsum":
        return lagged(
            pd.DataFrame(scores * repeats[:, None]).groupby(panel.times).sum().to_numpy(),
            kernel(keywords),
        )
    if (repeats != 1).any():
        raise ValueError(
            f"With freq_weights, cov_type={name!r} and this kernel are not available. Repeat the "
            "rows, or use cov_type='cluster'."
        )
    if panel.units is None:
        return lagged(scores, kernel(keywords))
    order = np.lexsort([panel.units] if panel.times is None else [panel.times, panel.units])
    return lagged(scores[order], kernel(keywords), panel.units[order])
