"""Tables of each level's effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse, equal_tailed, spans
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.regression import naming
from lgnb_sm.regression.specification import Specification


def _shown(own: LabelledEffect, effect: Effect) -> Sparse:
    """From one effect's values to those of its labels. Any further levels are hidden states."""
    count = own.size * len(own.value_names)
    if count and effect.basis is not None:
        return sparse.csr_array(effect.basis)
    return sparse.eye_array(count, effect.size * effect.width, format="csr")


def shown(model: Specification) -> Sparse:
    """The matrix from the values of all effects to those that the tables show."""
    return sparse.csr_array(sparse.block_diag([_shown(*one[:2]) for one in model.placed]))


def by_value(model: Specification) -> Iterator[tuple[str, pd.Index, slice]]:
    """Each kind of value that labels have: its name, the labels, and its rows in ``shown``."""
    places = spans(own.size * len(own.value_names) for own in model.effects)
    for own, at in zip(model.effects, places, strict=True):
        for j, name in enumerate(own.value_names):
            prefix = naming.prefix(model.distribution, own.predictor)
            yield prefix + name, own.labels, slice(at.start + j, at.stop, len(own.value_names))


def cautions(model: Specification, theta: Array) -> list[str]:
    """Notes on the effects whose estimated shape says little."""
    x = np.append(np.zeros(len(model.param_names) - theta.size), theta)
    return [
        f"{one.name} {words}."
        for one in model.placed
        if x[one.scales].any() and (words := one.effect.caution(x[one.params]))
    ]


def describe(draws: Array, alpha: float) -> Array:
    """The mean, sd and interval of each column."""
    return np.column_stack(
        [draws.mean(axis=0), draws.std(axis=0, ddof=1), equal_tailed(draws, alpha)]
    )


def table(model: Specification, described: Array) -> pd.DataFrame:
    """With several kinds of value, the index has a first level that says which."""
    names, found = ["mean", "sd", "lower", "upper"], list(by_value(model))
    if len(found) == 1:
        return pd.DataFrame(described[found[0][2]], found[0][1], names)
    return pd.concat(
        {
            name: pd.DataFrame(described[at], labels.to_flat_index(), names)
            for name, labels, at in found
        }
    )
