"""The weights with which levels are compared."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.inputs.columns import examples
from lgnb_sm.results.plots.estimates import label

#: The most estimates, or comparisons, in one table.
MAX_ESTIMATES = 20_000
_KINDS = ("pairwise", "reference", "consecutive")


def check_count(count: int, what: str, remedy: str) -> None:
    """Refuse a table that is too long."""
    if count > MAX_ESTIMATES:
        raise ValueError(
            f"That would be {count:,} {what}, and the limit is {MAX_ESTIMATES:,}. {remedy}"
        )


def _weights(name: str, given: Any, levels: pd.Index) -> Array:
    """One contrast's weights, from a list in the levels' order or from a dict by level."""
    known = levels.tolist()
    if isinstance(given, Mapping | pd.Series):
        if unknown := [level for level in dict(given) if level not in known]:
            raise ValueError(
                f"The contrast {name!r} has weights for {examples(unknown)}. The levels are "
                f"{examples(known, 20)}."
            )
        given = [dict(given).get(level, 0) for level in known]
    weights = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), float)
    if weights.size != len(known) or not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(
            f"The contrast {name!r} needs {len(known)} finite weights, not all zero: one for each "
            f"of the levels {examples(known, 20)}. It has {given!r}."
        )
    return weights


def weights_for(kind: Any, levels: pd.Index, sign: str) -> tuple[list[str], Sparse]:
    """The contrasts' names, and their weights, (contrasts, levels). ``sign`` joins a pair."""
    if isinstance(kind, Mapping) and kind:
        named = {"contrast": kind} if all(map(np.isscalar, kind.values())) else kind
        matrix = np.array([_weights(name, given, levels) for name, given in named.items()])
        return list(map(str, named)), sparse.csr_array(matrix)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(
            f"kind must be one of {examples(_KINDS)}, or a dict of weights for the levels "
            f"{examples(levels, 20)}, not {kind!r}."
        )
    m = len(levels)
    if kind == "pairwise":
        check_count(m * (m - 1) // 2, "comparisons", "Use kind='reference', or fewer levels.")
        pairs = list(combinations(range(m), 2))
    else:
        pairs = [(j, 0 if kind == "reference" else j - 1) for j in range(1, m)]
    texts = [f"({text})" if " / " in text or " - " in text else text for text in map(label, levels)]
    names = [f"{texts[i]} {sign} {texts[j]}" for i, j in pairs]
    entries = np.tile([1.0, -1.0], len(pairs)), np.ravel(pairs).astype(int)
    return names, sparse.csr_array((*entries, 2 * np.arange(len(pairs) + 1)), (len(pairs), m))
