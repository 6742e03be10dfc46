"""The factor ``i(t, ref=...)``: a dummy for each level but the references.

To an engine it is ``C(_periods(t), _coding(...))``, so it is a factor like any other.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import Namespace
from lgnb_sm.inputs.columns import examples

#: The level of the rows whose time is missing or infinite.
NEVER = np.inf


def periods(t: pd.Series) -> pd.Series:
    """Numbers as floats, with ``NEVER`` for those that are not finite. Labels stay as they are."""
    if not isinstance(t, pd.Series) or t.dtype.kind not in "iuf":
        return t
    values = t.to_numpy(float, na_value=np.nan)
    return pd.Series(np.where(np.isfinite(values), values + 0.0, NEVER), t.index)


def label(level: Hashable) -> str:
    """A level as the name of its coefficient shows it."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


@dataclass(frozen=True)
class Coding:
    """The contrasts of the factor ``code``, for patsy. They are the same beside any other terms."""

    code: str
    ref: Any = None

    def references(self, levels: Sequence[Hashable]) -> list[int]:
        """Their positions among the levels. The default is the first level."""
        if self.ref is None:
            return [0]
        wanted = list(self.ref) if pd.api.types.is_list_like(self.ref) else [self.ref]
        found = pd.Index(list(levels)).get_indexer(wanted)
        if absent := [ref for ref, at in zip(wanted, found, strict=True) if at < 0]:
            raise ValueError(
                f"In {self.code}, ref={examples(absent)} is no level in the rows used. The levels "
                f"are {', '.join(map(label, levels[:20]))}{', ...' * (len(levels) > 20)}."
            )
        return found.tolist()

    def dummies(self, levels: Sequence[Hashable]) -> tuple[Array, list[str]]:
        """The coding, shaped (level, column), and each column's label."""
        gone = self.references(levels)
        kept = [j for j, level in enumerate(levels) if j not in gone and level != NEVER]
        return np.eye(len(levels))[:, kept], [label(levels[j]) for j in kept]

    def code_without_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        matrix, labels = self.dummies(levels)
        return patsy.ContrastMatrix(matrix, [f"[{name}]" for name in labels])

    code_with_intercept = code_without_intercept


@functools.cache
def _formulaic_contrasts() -> type:
    """Our subclass of formulaic's contrasts. formulaic is imported on first use."""
    from formulaic.transforms.contrasts import CustomContrasts
    from interface_meta import override
    from scipy.sparse import csc_matrix

    class Contrasts(CustomContrasts):
        """A ``Coding``, for formulaic."""

        @override
        def __init__(self, code: str, ref: object = None) -> None:
            self.coding = Coding(code, ref)

        @override
        def _get_coding_matrix(
            self, levels: Sequence[Hashable], reduced_rank: bool = True, sparse: bool = False
        ) -> Array | Sparse:
            matrix = self.coding.dummies(levels)[0]
            return csc_matrix(matrix) if sparse else matrix

        @override
        def get_coding_column_names(
            self, levels: Sequence[Hashable], reduced_rank: bool = True
        ) -> list[str]:
            return self.coding.dummies(levels)[1]

    return Contrasts


def for_formulaic(*arguments: object, **named: object) -> object:
    """A ``Coding`` as formulaic's contrasts."""
    return _formulaic_contrasts()(*arguments, **named)


def call_in(node: ast.expr, namespace: Namespace) -> ast.Call | None:
    """The node, if it calls our ``i``. A saved fit holds None for a function of the user's."""
    own = namespace.get("i", 0)
    match node:
        case ast.Call(ast.Name("i"), [_]) if own is not None and not callable(own):
            return node
    return None


def expanded(node: ast.expr, namespace: Namespace, engine_names: Namespace) -> ast.expr:
    """What is run for a factor: the node itself, unless it is ``i(t, ref=...)``."""
    if (call := call_in(node, namespace)) is None:
        return node
    (t,), code = map(ast.unparse, call.args), repr(ast.unparse(call))
    coding = ", ".join([code, *map(ast.unparse, call.keywords)])
    # formulaic would otherwise take the factor to hold the intercept.
    rank = ", spans_intercept=False" * ("contr" in engine_names)
    return ast.parse(f"C(_periods({t}), _coding({coding}){rank})", mode="eval").body
