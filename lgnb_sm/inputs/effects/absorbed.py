"""Absorbed factors, written ``y ~ x | firm + year``."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.effects import groups
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import LabelledEffect, find, levels_of
from lgnb_sm.inputs.formulas import syntax
from lgnb_sm.priors import Priors


@dataclass(eq=False, kw_only=True)
class AbsorbedFactor(LabelledEffect):
    kind = "absorbed"
    title = "absorbed effects"

    def effect(self, priors: Priors) -> Effect:
        return groups.Absorbed(self.size)

    def known(self, frame: pd.DataFrame) -> Array:
        keys = [frame[name] for name in self.needs]
        known = find(self.labels, keys) >= 0
        if not known.all():
            unseen = levels_of([series[~known] for series in keys])[1]
            warnings.warn(
                f"The fit has no effect for {self.name} = {columns.examples(unseen)}: it did not "
                f"see them, or dropped them for having only zeros. {(~known).sum()} "
                "prediction(s) are NaN.",
                stacklevel=7,
            )
        return known


def continuous(effect: LabelledEffect) -> list[str]:
    """A warning if an absorbed column looks like a measurement: fractional, or seldom repeated."""
    lone = effect.labels.nlevels == 1 and effect.size > 0.9 * effect.codes.size
    for j, name in enumerate(effect.needs):
        values = effect.labels.get_level_values(j)
        if values.dtype.kind in "iuf" and (lone or (values.to_numpy(float) % 1 > 0).any()):
            return [
                f"{name!r} looks continuous, but it is absorbed as a factor, with an intercept for "
                f"each of its {values.nunique():,} values. What follows the bar is not an "
                f"instrument. For a regressor, write 'y ~ x + {name}'; if the values are labels, "
                "convert them to text."
            ]
    return []


class Absorb(NamedTuple):
    name: str
    needs: list[str]
    slopes: None = None

    def build(self, predictor: int, frame: pd.DataFrame, slopes: object) -> list[AbsorbedFactor]:
        codes, labels = levels_of([frame[name] for name in self.needs])
        return [AbsorbedFactor(name=self.name, labels=labels, codes=codes, needs=self.needs)]


def parse(text: str) -> list[Absorb]:
    """The factors after a formula's bar."""
    return [
        Absorb(
            term, [syntax.column(piece, f"| {text.strip()}") for piece in syntax.split(term, ":^")]
        )
        for term in syntax.split(text, "+")
    ]


def from_option(absorb: Any, data: pd.DataFrame) -> list[Absorb]:
    """The factors of ``absorb=``: names of columns, or what would follow the bar."""
    names = [absorb] if isinstance(absorb, str) else [] if absorb is None else list(absorb)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("absorb= takes the names of columns, as in absorb=['firm', 'year'].")
    parsed = ([Absorb(n, [n])] if columns.has_column(data, n) else parse(n) for n in names)
    return [request for requests in parsed for request in requests]


def informative(
    factors: list[Absorb], frame: pd.DataFrame, y: Array, separated: Array | None
) -> tuple[Array, list[str]]:
    """The rows that are in no level with only zeros, and not separated; and notes on the others."""
    keep, emptied = np.ones(y.size, bool), []
    for factor in factors:
        codes = levels_of([frame[name] for name in factor.needs])[0]
        empty = np.bincount(codes, y) == 0
        keep &= ~empty[codes]
        emptied += [f"{empty.sum():,} level(s) of {factor.name}"] * bool(empty.any())
    notes = [
        f"Dropped {(~keep).sum():,} row(s) in {' and '.join(emptied)}, with only zero counts."
    ] * bool(emptied)
    if separated is not None:
        keep &= ~separated
        notes.append(
            f"Dropped {separated.sum():,} separated row(s): their zero counts are fitted exactly "
            "by a combination of the regressors and effects."
        )
    return keep, notes
