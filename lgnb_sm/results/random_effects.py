"""Tables of each level's effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, spans
from lgnb_sm.regression import naming
from lgnb_sm.regression.specification import Specification


def by_value(model: Specification) -> Iterator[tuple[str, pd.Index, slice]]:
    """Each kind of value that levels have: its name, their labels, and its places."""
    places = spans(effect.size * effect.width for effect in model.gaussian)
    for own, effect, at in zip(model.effects, model.gaussian, places, strict=True):
        for j, name in enumerate(own.value_names):
            prefix = naming.prefix(model.distribution, own.predictor)
            yield prefix + name, own.labels, slice(at.start + j, at.stop, effect.width)


def cautions(model: Specification, theta: Array) -> list[str]:
    """Notes on the effects whose estimated shape says little."""
    places = spans(len(effect.names) for effect in model.gaussian)
    return [
        f"{naming.prefix(model.distribution, own.predictor)}{own.name} {words}."
        for own, effect, at in zip(model.effects, model.gaussian, places, strict=True)
        if theta[at][effect.scales].any() and (words := effect.caution(theta[at]))
    ]


def describe(draws: Array, alpha: float) -> Array:
    """The mean, sd and interval of each column."""
    limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *limits])


def table(model: Specification, described: Array) -> pd.DataFrame:
    """With several kinds of value, the index has a first level that says which."""
    names, found = ["mean", "sd", "lower", "upper"], list(by_value(model))
    if len(found) == 1:
        return pd.DataFrame(described, found[0][1], names)
    return pd.concat(
        {
            name: pd.DataFrame(described[at], labels.to_flat_index(), names)
            for name, labels, at in found
        }
    )
