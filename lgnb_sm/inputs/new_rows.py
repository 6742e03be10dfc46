"""New rows to predict for, built the way that the rows of the fit were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense, Design
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import NewRows
from lgnb_sm.inputs.formulas.formula import check_finite
from lgnb_sm.inputs.from_arrays import design_from
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Part, Sample, total_offset
from lgnb_sm.inputs.selection import WEIGHTS, checked_vectors

_HINTS = {"exposure": " Use exposure=1 for a rate.", "groups": " Any new label is a new group."}


class NoCompleteRow(ValueError):
    """None of the new rows can be predicted for."""


def _matrix(exog: Any, part: Part, role: str) -> Array:
    """A design given as numbers. A frame's columns are matched by name if the fit's had names."""
    if isinstance(exog, pd.DataFrame):
        named = exog.rename(columns=str)
        if set(part.names) <= set(named.columns):
            exog = named[part.names]
        elif part.labelled:
            absent = columns.examples(name for name in part.names if name not in named.columns)
            raise ValueError(f"{role} lacks the column(s) {absent}.")
    matrix = design_from(exog, role, None)[0]
    if np.ndim(exog) == 1 and len(part.names) > 1:
        matrix = matrix.T
    if matrix.shape[1] != len(part.names):
        raise ValueError(f"{role} has {matrix.shape[1]} columns, but the fit has {part.names}.")
    return matrix


@dataclass
class RowBuilder:
    """``own`` holds the rows of the fit, unless they were removed. ``roles`` names each design."""

    sample: Sample
    effects: Sequence[Effect]
    roles: Sequence[str]
    own: Rows | None

    def _matrices(self, exog: Any, given: dict[str, Any]) -> list[Array]:
        first, *others = self.sample.parts
        found = [_matrix(exog, first, "exog")]
        for part, role in zip(others, self.roles[1:], strict=True):
            if role in given:
                found.append(_matrix(given.pop(role), part, role))
            elif part.like == "own":
                raise ValueError(f"A part has its own covariates: pass their design as {role}=.")
            else:
                found.append(found[0] if part.like == "same" else np.ones((len(found[0]), 1)))
            if len(found[-1]) != len(found[0]):
                raise ValueError(f"{role} has {len(found[-1])} rows, but exog has {len(found[0])}.")
        return found

    def of_fit(self, rows: Rows, given: Mapping[str, Any]) -> Rows:
        """The rows of the fit, with another exposure or offset."""
        if others := set(given) - {"exposure", "offset"}:
            raise ValueError(f"{others.pop()}= needs new rows: pass exog too.")
        index, origin = (
            pd.RangeIndex(len(rows)) if rows.index is None else rows.index,
            self.sample.origin,
        )
        frame = None if rows.index is None else pd.DataFrame(index=index)
        if origin and origin.frame is not None:
            frame = pd.DataFrame(index=index)
            given = {
                role: columns.column_of(origin.frame, value, role)[origin.keep]
                if isinstance(value, str)
                else value
                for role, value in given.items()
            }
        series = {role: columns.aligned(value, role, index, frame) for role, value in given.items()}
        vectors = self.sample.vectors | checked_vectors(series, np.ones(len(rows), bool))
        return replace(rows, offset=total_offset(vectors, len(rows)))

    def _companions(
        self, given: dict[str, Any], index: pd.Index, frame: pd.DataFrame | None, levels: bool
    ) -> dict[str, pd.Series]:
        """Exposure, offset and labels: as passed, or from the columns that the fit used."""
        for role, source in self.sample.sources.items():
            if role in given or role in WEIGHTS or not (levels or role in ("exposure", "offset")):
                continue
            if frame is None or source is None or not columns.has_column(frame, source):
                column = f"add the column {source!r} to the new rows, or " if source else ""
                raise ValueError(
                    f"The model was fitted with {role}=, so a prediction needs it too: "
                    f"{column}pass {role}=.{_HINTS.get(role, '')}"
                )
            given[role] = source
        return {role: columns.aligned(value, role, index, frame) for role, value in given.items()}

    def _are_of_fit(self, index: pd.Index, design: Design, offset: Array) -> bool:
        """Whether these rows have the same values as those of the fit with the same labels."""
        if self.own is None:
            return False
        own = pd.RangeIndex(len(self.own)) if self.own.index is None else self.own.index
        if not own.is_unique:
            return False
        at, probe = own.get_indexer(index), np.cos(np.arange(design.width))
        rows, found = self.own.take(at[at >= 0]), at >= 0
        same = np.allclose(rows.designs[0].times(probe), design.times(probe)[found], 1e-12, 1e-12)
        return bool(found.any() and same and np.array_equal(rows.offset, offset[found]))

    def _from_formulas(self, frame: pd.DataFrame, complete: Array, slopes: bool) -> list[Design]:
        """The design of each formula. Rows that turn out to lack a term leave ``complete``."""
        formulas = self.sample.formulas[: None if slopes else len(self.sample.parts)]
        names = dict.fromkeys(name for formula in formulas for name in formula.kinds)
        data = {n: columns.column_of(frame, n, "the formula").reset_index(drop=True) for n in names}
        for name in set().union(*(formula.plan.direct for formula in formulas)):
            complete &= data[name].notna().to_numpy()
        rows = pd.DataFrame(data, pd.RangeIndex(len(frame)))[complete]
        built = [formula.design(rows) for formula in formulas if len(rows)]
        known = np.logical_and.reduce([np.ones(len(rows), bool), *(keep for _, keep in built)])
        complete[np.flatnonzero(complete)] = known
        return [design if known.all() else design.take(known[keep]) for design, keep in built]

    def _keys(self, frame: pd.DataFrame | None, complete: Array, levels: bool) -> pd.DataFrame:
        """The columns that say which levels the rows have."""
        names = dict.fromkeys(name for effect in self.sample.effects for name in effect.needs)
        if not (names and levels):
            return pd.DataFrame(index=pd.RangeIndex(complete.size))
        if frame is None:
            raise ValueError(f"A prediction needs the column(s) {list(names)}: pass a DataFrame.")
        role = "the effects (or pass effects='zero' or 'marginal')"
        keys = pd.DataFrame(
            {n: columns.column_of(frame, n, role).reset_index(drop=True) for n in names}
        )
        complete &= keys.notna().all(axis=1).to_numpy()
        for effect in self.sample.effects:
            if complete.any():
                complete[np.flatnonzero(complete)] = effect.known(keys[complete])
        return keys

    def build(self, exog: Any, transform: bool, options: Mapping[str, Any], effects: str) -> Rows:
        """``effects`` is "conditional", "marginal" or "zero"."""
        given, sample, count = dict(options), self.sample, len(self.sample.parts)
        by_formula = transform and sample.parts[0].formula is not None
        if by_formula and isinstance(exog, np.ndarray) and exog.dtype.names is None:
            raise TypeError(
                "A formula fit predicts from a DataFrame. For a design, pass transform=False."
            )
        if not by_formula and effects != "zero" and len(sample.formulas) > count:
            raise ValueError(
                "A model with random slopes predicts from a DataFrame, with transform=True."
            )
        framed = by_formula or isinstance(exog, pd.DataFrame) or columns.is_polars(exog)
        frame = columns.as_frame(exog, lazy=by_formula) if framed else None
        matrices = [] if by_formula else self._matrices(exog if frame is None else frame, given)
        index = pd.RangeIndex(len(matrices[0])) if frame is None else frame.index
        levels = effects == "conditional" or (
            effects == "marginal" and self._has_levels(frame, given)
        )
        series = self._companions(given, index, frame, levels)
        gaps = [values.isna().to_numpy() for values in series.values()]
        gaps += [np.isnan(matrix).any(axis=1) for matrix in matrices]
        complete = ~np.logical_or.reduce([np.zeros(len(index), bool), *gaps])
        usable = complete.any()
        keys = self._keys(frame, complete, levels)
        if usable and not complete.any() and keys.notna().all(axis=1).any():
            empty = tuple(Dense.ones(0, len(part.names)) for part in sample.parts)
            return Rows(empty, np.empty(0), (), index, complete)
        designs: list[Design] = [Dense(matrix[complete]) for matrix in matrices]
        for design, part in zip(designs, sample.parts, strict=False):
            check_finite(design, part.names)
        if frame is not None and by_formula:
            designs = self._from_formulas(frame, complete, effects != "zero")
        if not complete.any():
            raise NoCompleteRow(
                "There is no complete row to predict for: check for missing values, values outside "
                "a term's bins, and empty cells of an interaction."
            )
        vectors = checked_vectors(series, complete)
        offset, terms, slopes = (
            total_offset(vectors, int(complete.sum())),
            [],
            iter(designs[count:]),
        )
        seen = any(e.role for e in sample.effects) and self._are_of_fit(
            index[complete], designs[0], offset
        )
        new = NewRows(keys[complete], vectors, index[complete], seen)
        for labelled, effect in zip(
            sample.effects * (effects != "zero"), self.effects, strict=False
        ):
            codes, places = labelled.locate(new) if levels else (-1 - np.arange(offset.size), None)
            values = next(slopes).columns(labelled.slopes) if labelled.formula else None
            terms.append(Term(effect, labelled.predictor, codes, values, places))
        labels = None if frame is None else index
        return Rows(
            tuple(designs[:count]), offset, tuple(terms), labels, complete, effects == "marginal"
        )

    def _has_levels(self, frame: pd.DataFrame | None, given: Mapping[str, Any]) -> bool:
        """Whether new rows name their levels, or must: an area's variance is its own."""
        needs = [name for effect in self.sample.effects for name in effect.needs]
        sources = [
            self.sample.sources.get(e.role)
            for e in self.sample.effects
            if e.role and e.role not in given
        ]
        if any(
            e.role and g.links[0].size
            for e, g in zip(self.sample.effects, self.effects, strict=True)
        ):
            return True
        return all(
            frame is not None and name and columns.has_column(frame, name)
            for name in needs + sources
        )
