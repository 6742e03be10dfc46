"""Absorbed factors, written ``y ~ x | firm + year``, or with slopes ``firm[t]``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Saved
from lgnb_sm._warnings import warn
from lgnb_sm.effects import groups
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import LabelledEffect, find, levels_of
from lgnb_sm.inputs.formulas import syntax
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.priors import Priors

_SLOPES = re.compile(r"(?P<factor>.+?)\s*\[(?P<slopes>.*)\]", re.DOTALL)
#: A column varies within a level if more than this share of its size is left by the earlier ones.
_VARIES = 1e-9


@dataclass(eq=False, kw_only=True)
class AbsorbedFactor(LabelledEffect):
    """With slopes, see ``groups.Absorbed`` for ``transform``."""

    transform: Array | None = None

    kind = "absorbed"
    title = "absorbed effects"

    @property
    def _column_names(self) -> list[str]:
        return ["Intercept"] if self.formula is None else self.formula.names

    @property
    def value_names(self) -> list[str]:
        return []

    def labelled(self, values: Array) -> dict[str, pd.Series]:
        """Its values as a Series of intercepts, and one for each slope."""
        factor = self.name if self.formula is None else _parts(self.name)[0]
        names = [factor if n == "Intercept" else f"{factor}[{n}]" for n in self._column_names]
        return {
            name: pd.Series(column, self.labels, name=name, copy=True)
            for name, column in zip(names, values.reshape(self.size, -1).T, strict=True)
        }

    def effect(self, priors: Priors) -> Effect:
        names = self._column_names
        return groups.Absorbed(self.size, len(names), "Intercept" in names, self.transform)

    def extras(self) -> dict[str, object]:
        return {} if self.transform is None else {"transform": self.transform}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        return {"transform": saved.get("transform")}

    def known(self, frame: pd.DataFrame) -> Array:
        keys = [frame[name] for name in self.needs]
        known = find(self.labels, keys) >= 0
        if not known.all():
            unseen = levels_of([series[~known] for series in keys])[1]
            warn(
                f"The fit has no effect for {self.name} = {columns.examples(unseen)}: it did not "
                f"see them, or dropped them for having only zeros. {(~known).sum()} "
                "prediction(s) are NaN."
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


def _orthonormalising(matrix: Array, codes: Array) -> Array:
    """T (level, w, w) for which each level's rows of ``matrix @ T`` are orthonormal on average.

    This is Gram-Schmidt. A column that the earlier ones explain in a level is zero there.
    """
    counts, width = np.bincount(codes), matrix.shape[1]
    transform, done = np.tile(np.eye(width), (counts.size, 1, 1)), list[Array]()
    for j, column in enumerate(matrix.T):
        before = np.sqrt(np.bincount(codes, column**2) / counts)
        for i, earlier in enumerate(done):
            share = np.bincount(codes, column * earlier) / counts
            column = column - share[codes] * earlier
            transform[:, :, j] -= share[:, None] * transform[:, :, i]
        size = np.sqrt(np.bincount(codes, column**2) / counts)
        varies = size > _VARIES * before
        size[~varies] = matrix[:, j].std() or 1
        transform[:, :, j] /= size[:, None]
        done.append(column * (varies / size)[codes])
    return transform


class Absorb(NamedTuple):
    """One term after the bar, on the columns ``keys``. ``slopes`` is None for an intercept alone.

    ``trend`` is the column of the slope, if there is an intercept and one plain slope.
    """

    name: str
    keys: list[str]
    slopes: str | None = None
    trend: str | None = None

    @property
    def needs(self) -> list[str]:
        return self.keys if self.trend is None else [*self.keys, self.trend]

    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> list[AbsorbedFactor]:
        """The factor on these rows, with any slopes made orthonormal within each level."""
        codes, labels = levels_of([frame[name] for name in self.keys])
        made = AbsorbedFactor(name=self.name, labels=labels, codes=codes, needs=self.keys)
        if slopes is not None:
            made.formula, matrix = slopes
            for term in made.formula.terms:
                if term.codes and term.categorical:
                    raise ValueError(
                        f"In {self.name}, {term.name!r} is a factor, and a slope needs numbers. "
                        f"For an intercept in each combination, write {_parts(self.name)[0]}^"
                        f"{term.name}."
                    )
            made.slopes = list(range(matrix.shape[1]))
            made.columns = np.ascontiguousarray(matrix)
            made.transform = _orthonormalising(matrix, codes)
        return [made]


def _parts(term: str) -> tuple[str, bool, list[str]]:
    """Of ``g``, ``g[t, s]`` or ``g[[t]]``: the factor, if it has intercepts, and its slopes."""
    if not (match := _SLOPES.fullmatch(syntax.unquoted(term))):
        return term, True, []
    factor, inside = (term[slice(*match.span(name))].strip() for name in ("factor", "slopes"))
    alone = inside.startswith("[") and inside.endswith("]")
    slopes = syntax.split(inside[1:-1] if alone else inside, ",+")
    if "" in slopes:
        raise ValueError(f"The term {term} lacks a slope. Write {factor}[t], or {factor} alone.")
    return factor, not alone, slopes


def _joined(factor: str, needs: list[str], intercept: bool, slopes: list[str]) -> Absorb:
    """The term that ``_parts`` divides."""
    if not slopes:
        return Absorb(factor, needs)
    listed = ", ".join(slopes)
    codes = [f"I({s})" if re.search(r"[-*/^]", syntax.masked(s)) else s for s in slopes]
    name = f"{factor}[{listed}]" if intercept else f"{factor}[[{listed}]]"
    trend = listed if intercept and listed.isidentifier() else None
    return Absorb(name, needs, " + ".join([str(int(intercept)), *codes]), trend)


def parse(text: str) -> list[Absorb]:
    """The factors after a formula's bar. Terms of one factor become one."""
    found: dict[frozenset[str], tuple[str, list[str], bool, list[str]]] = {}
    for term in syntax.split(text, "+"):
        factor, intercept, slopes = _parts(term)
        needs = [syntax.column(piece, f"| {text.strip()}") for piece in syntax.split(factor, ":^")]
        factor, needs, had, earlier = found.get(frozenset(needs), (factor, needs, False, []))
        slopes = list(dict.fromkeys(earlier + slopes))
        found[frozenset(needs)] = factor, needs, had or intercept, slopes
    return [_joined(*parts) for parts in found.values()]


def from_option(absorb: str | Iterable[str] | None, data: pd.DataFrame) -> list[Absorb]:
    """The factors of ``absorb=``: names of columns, or what would follow the bar."""
    names = [absorb] if isinstance(absorb, str) else [] if absorb is None else list(absorb)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("absorb= takes the names of columns, as in absorb=['firm', 'year'].")
    parsed = ([Absorb(n, [n])] if columns.has_column(data, n) else parse(n) for n in names)
    return [request for requests in parsed for request in requests]


def emptied(factors: Sequence[Absorb], counts: Sequence[int], rows: int) -> list[str]:
    """The note on the rows of so many levels of each factor that have only zeros."""
    levels = [f"{n:,} level(s) of {f.name}" for f, n in zip(factors, counts, strict=True) if n]
    return [f"Dropped {rows:,} row(s) in {' and '.join(levels)}, with only zero counts."] * bool(
        levels
    )


def _beyond_trend(codes: Array, t: Array, y: Array) -> Array:
    """The rows that a level's own slope separates: all its positive counts are at an end of t.

    The search for separation would find them too, but the model would then be built twice.
    """
    ends = np.full((4, codes.max() + 1), np.inf)
    for end, rows, sign in zip(ends, [y > 0, y > 0, y >= 0, y >= 0], [1, -1, 1, -1], strict=True):
        np.minimum.at(end, codes[rows], sign * t[rows])
    first, last, low, high = ends * np.array([1, -1, 1, -1])[:, None]
    return ((first == last) & ((first == low) | (last == high)))[codes] & (t != first[codes])


def informative(
    factors: list[Absorb], frame: pd.DataFrame, y: Array, separated: Array | None
) -> tuple[Array, list[str]]:
    """The rows that are in no level with only zeros, and not separated; and notes on the others."""
    keep, counts = np.ones(y.size, bool), []
    separated = np.zeros(y.size, bool) if separated is None else separated
    for factor in factors:
        codes = levels_of([frame[name] for name in factor.keys])[0]
        # Slopes alone need not take a mean to zero.
        empty = (np.bincount(codes, y) == 0) & (not (factor.slopes or "").startswith("0"))
        keep &= ~empty[codes]
        counts.append(int(empty.sum()))
        if factor.trend and frame[factor.trend].dtype.kind in "iuf":
            separated = separated | _beyond_trend(codes, frame[factor.trend].to_numpy(float), y)
    notes = emptied(factors, counts, int((~keep).sum()))
    if count := np.count_nonzero(separated & keep):
        notes.append(
            f"Dropped {count:,} separated row(s): their zero counts are fitted exactly "
            "by a combination of the regressors and effects."
        )
    return keep & ~separated, notes
