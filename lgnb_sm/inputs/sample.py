"""The rows that a model is fitted to, as arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import ColumnLike
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.inputs.formulas.formula import Formula


class Part(NamedTuple):
    """The names of one design's columns, and its formula if it has one.

    ``like`` says how new rows given as arrays get this design: it is the "same" as the mean's,
    "ones", or its "own".
    """

    names: list[str]
    formula: Formula | None = None
    labelled: bool = True  # False if the names are made up
    like: str = "own"


class LeftOut(NamedTuple):
    """Masks of the caller's rows: those that lack a cluster, and those that are separated.

    Rows that are ``held_out`` of a fold are not even seen by the terms.
    """

    missing: Array | None = None
    separated: Array | None = None
    held_out: Array | None = None


class Origin(NamedTuple):
    """How to find the rows used in the caller's data. It is never saved."""

    labels: pd.Index
    frame: pd.DataFrame | None
    keep: Array
    left_out: LeftOut
    rebuild: Callable[[LeftOut], Sample]

    def without(self, reason: str, rows: Array) -> Sample:
        """The sample without some of the rows that it uses, for a reason in ``LeftOut``."""
        mask, before = np.zeros(self.keep.size, bool), getattr(self.left_out, reason)
        mask[self.keep] = rows
        return self.rebuild(
            self.left_out._replace(**{reason: mask if before is None else mask | before})
        )


@dataclass
class Sample:
    """Complete rows. ``vectors`` holds any offset, exposure, weights, upper bounds and labels.

    ``sources`` names the column that each came from, or is None for an array. ``index`` is
    None if the input was not pandas, and ``frame`` holds the variables of the formulas, with
    the pieces computed from them. ``dropped`` counts the incomplete rows, and ``notes`` tells
    of any others that were left out. The one column of ``offset_formula`` is the offset, if the
    formula has ``offset()``.
    """

    response: str
    y: Array
    designs: list[Design]
    parts: list[Part]
    vectors: dict[str, Array]
    sources: dict[str, str | None]
    index: pd.Index | None
    dropped: int
    frame: pd.DataFrame | None = None
    origin: Origin | None = field(default=None, repr=False)
    effects: list[LabelledEffect] = field(default_factory=list)
    text: str | None = None  # the whole formula
    notes: list[str] = field(default_factory=list)
    offset_formula: Formula | None = None

    @property
    def total_offset(self) -> Array:
        return total_offset(self.vectors, self.y.size)

    @property
    def formulas(self) -> list[Formula]:
        """Those of the parts, and of the effects' slopes."""
        found = [part.formula for part in self.parts] + [effect.formula for effect in self.effects]
        return [formula for formula in found if formula is not None]

    def column(self, value: ColumnLike, role: str, known: pd.DataFrame | None = None) -> pd.Series:
        """A column's name, or values for the caller's rows or for these, as values for these.

        Without the caller's data, as in a loaded fit, a name is looked up in ``known``.
        """
        used = pd.RangeIndex(self.y.size) if self.index is None else self.index
        if isinstance(value, pd.Series) and self.index is not None:
            on_used = value.index.is_unique or value.index.equals(used)
        else:
            on_used = np.shape(value)[:1] == used.shape
        if self.origin is not None and not on_used:
            labels, frame, keep = self.origin[:3]
            return columns.aligned(value, role, labels, frame)[keep]
        if known is None and self.index is not None:
            known = pd.DataFrame(index=used)
        return columns.aligned(value, role, used, known)

    def without_rows(self) -> Sample:
        """A copy with the names, levels and formulas, and nothing with a value for each row."""
        count = self.y.size
        return replace(
            self,
            y=np.empty(0),
            designs=[Dense.ones(0, design.width) for design in self.designs],
            parts=[
                p._replace(formula=p.formula and p.formula.without_rows(count)) for p in self.parts
            ],
            effects=[effect.without_rows(count) for effect in self.effects],
            offset_formula=self.offset_formula and self.offset_formula.without_rows(count),
            vectors={},
            index=None if self.index is None else pd.RangeIndex(0),
            frame=None,
            origin=None,
        )


def likeness(design: Design, first: Design) -> str:
    """See ``Part``. Equal designs give any coefficients equal values."""
    values = design.times(np.cos(np.arange(design.width)))
    if design.width == first.width and np.array_equal(
        values, first.times(np.cos(np.arange(first.width)))
    ):
        return "same"
    return "ones" if design.width == 1 and (values == 1).all() else "own"


def total_offset(vectors: Mapping[str, Array], shape: int | tuple[int, ...]) -> Array:
    """The offset plus the log of the exposure."""
    return np.zeros(shape) + vectors.get("offset", 0) + np.log(vectors.get("exposure", 1))
