"""New rows to predict for, built the way that the rows of the fit were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import RowsLike
from lgnb_sm.designs import Dense, Design
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inputs import columns, options
from lgnb_sm.inputs.effects.base import LabelledEffect, NewRows
from lgnb_sm.inputs.formulas import unseen
from lgnb_sm.inputs.formulas.formula import Formula, check_finite
from lgnb_sm.inputs.from_arrays import design_from
from lgnb_sm.inputs.labels import positions
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Part, Sample, total_offset
from lgnb_sm.inputs.selection import OF_RESPONSE, checked_vectors

_HINTS = {
    "exposure": " Use exposure=1 for a rate.",
    "groups": " Any new label is a new group.",
    "area": " Each area has its own variance; only effects='zero' needs none.",
}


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


def _require_times(formula: Formula, data: Mapping[str, pd.Series]) -> None:
    """Refuse numbers in place of the fit's dates, as pandas would read them as nanoseconds."""
    for name, kind in formula.kinds.items():
        timed = kind in ("M", "m") or f"to_datetime({name}" in formula.text
        if timed and data[name].dtype.kind in "iuf" and data[name].notna().any():
            raise ValueError(
                f"Column {name!r} held dates or durations in the fit, but the new rows have "
                "numbers. Convert them with pd.to_datetime or pd.to_timedelta."
            )


def _refuses_unseen(given: dict[str, object]) -> bool:
    """Take the option ``unseen`` out of those given."""
    return options.one_of("unseen", given.pop("unseen", "raise"), ("raise", "nan")) == "raise"


def _located_where_labelled(effect: LabelledEffect, new: NewRows) -> tuple[Array, Array | None]:
    """``effect.locate``, where a row without a label is a new level of its own."""
    codes = -1 - np.arange(len(new.index))
    if not set(effect.needs) <= set(new.frame) or (effect.role and effect.role not in new.vectors):
        return codes, None
    present = new.frame[effect.needs].notna().all(axis=1).to_numpy()
    if effect.role:
        present = present & pd.notna(new.vectors[effect.role])
    if present.all():
        return effect.locate(new)
    if present.any():
        vectors = {role: values[present] for role, values in new.vectors.items()}
        found = effect.locate(NewRows(new.frame[present], vectors, new.index[present], new.seen))[0]
        codes[present] = -1 - pd.factorize(found)[0]
        codes[~present] = codes[present].min() - 1 - np.arange(np.count_nonzero(~present))
    return codes, None


@dataclass
class RowBuilder:
    """``own`` holds the rows of the fit, unless they were removed. ``roles`` names each design."""

    sample: Sample
    effects: Sequence[Effect]
    roles: Sequence[str]
    own: Rows | None

    def _matrices(self, exog: RowsLike, given: dict[str, object]) -> list[Array]:
        """Each part's design for rows given as arrays. Their options are taken out of ``given``."""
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

    def of_fit(self, rows: Rows, given: Mapping[str, object]) -> Rows:
        """The rows of the fit, with another exposure or offset."""
        _refuses_unseen(given := dict(given))
        if not given:
            return rows
        if others := set(given) - {"exposure", "offset"}:
            raise ValueError(f"{others.pop()}= needs new rows: pass exog too.")
        series = {role: self.sample.column(value, role) for role, value in given.items()}
        vectors = self.sample.vectors | checked_vectors(series, np.ones(len(rows), bool))
        return replace(rows, offset=total_offset(vectors, len(rows)))

    @property
    def _mapped(self) -> dict[str, LabelledEffect]:
        """The effects on a map, by role. They have no new levels, and each has its own variance."""
        pairs = zip(self.sample.effects, self.effects, strict=True)
        return {own.role: own for own, effect in pairs if own.role and effect.links[0].size}

    def _companions(
        self, given: dict[str, object], index: pd.Index, frame: pd.DataFrame | None, spare: set[str]
    ) -> dict[str, pd.Series]:
        """Exposure, offset and labels: as passed, or from the columns that the fit used.

        The roles in ``spare`` may be absent.
        """
        if (formula := self.sample.offset_formula) and frame is not None and "offset" not in given:
            read = {
                n: columns.column_of(frame, n, "offset() (or pass offset=)") for n in formula.kinds
            }
            given["offset"] = formula.matrix(pd.DataFrame(read, index)).sum(axis=1)
        for role, source in self.sample.sources.items():
            if role in given or role in OF_RESPONSE:
                continue
            if frame is None or source is None or not columns.has_column(frame, source):
                if role in spare:
                    continue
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

    def _from_formulas(
        self, frame: pd.DataFrame, complete: Array, sloped: list[Formula], refuse: bool
    ) -> list[Design]:
        """The design of each part, and then of ``sloped``.

        Rows that lack a term or a known level leave ``complete``.
        """
        formulas = self.sample.formulas[: len(self.sample.parts)] + sloped
        names = dict.fromkeys(name for formula in formulas for name in formula.kinds)
        data = {n: columns.column_of(frame, n, "the formula").reset_index(drop=True) for n in names}
        for formula in sloped:
            _require_times(formula, data)
        for name in set().union(*(formula.plan.direct for formula in formulas)):
            complete &= data[name].notna().to_numpy()
        rows = pd.DataFrame(data, pd.RangeIndex(len(frame)))[complete]
        spelt = [unseen.recognised(formula, rows, refuse) for formula in formulas if len(rows)]
        seen = np.logical_and.reduce([np.ones(len(rows), bool), *(own for _, own in spelt)])
        complete[np.flatnonzero(complete)] = seen
        if not seen.any():
            return []
        rows = rows[seen]
        built = [f.design(own[seen]) for f, (own, _) in zip(formulas, spelt, strict=True)]
        known = np.logical_and.reduce([np.ones(len(rows), bool), *(keep for _, keep in built)])
        complete[np.flatnonzero(complete)] = known
        return [design if known.all() else design.take(known[keep]) for design, keep in built]

    def _keys(self, frame: pd.DataFrame | None, complete: Array, effects: str) -> pd.DataFrame:
        """The columns that give the rows' levels: of "conditional" effects, and absorbed ones."""
        pairs = zip(self.sample.effects, self.effects, strict=True)
        needed = [own for own, effect in pairs if effects == "conditional" or effect.absorbed]
        names = required = list(dict.fromkeys(name for own in needed for name in own.needs))
        if effects == "marginal" and frame is not None:
            others = (name for own in self.sample.effects for name in own.needs)
            names = names + [name for name in others if columns.has_column(frame, name)]
        if not names:
            return pd.DataFrame(index=pd.RangeIndex(complete.size))
        if frame is None:
            raise ValueError(f"A prediction needs the column(s) {list(names)}: pass a DataFrame.")
        optional = not any(effect.absorbed for effect in self.effects)
        role = "the effects" + " (or pass effects='zero' or 'marginal')" * optional
        keys = pd.DataFrame(
            {n: columns.column_of(frame, n, role).reset_index(drop=True) for n in names}
        )
        complete &= keys[required].notna().all(axis=1).to_numpy()
        for effect in needed:
            if complete.any():
                complete[np.flatnonzero(complete)] = effect.known(keys[complete])
        return keys

    def build(
        self, exog: RowsLike, transform: bool, asked: Mapping[str, object], effects: str
    ) -> Rows:
        """The new rows, with their designs, offset and levels. ``asked`` holds their options.

        ``effects`` is "conditional", "marginal" or "zero".
        """
        given, sample, count = dict(asked), self.sample, len(self.sample.parts)
        refuse = _refuses_unseen(given)
        by_formula = transform and sample.parts[0].formula is not None
        if by_formula and isinstance(exog, np.ndarray) and exog.dtype.names is None:
            raise TypeError(
                "A formula fit predicts from a DataFrame. For a design, pass transform=False."
            )
        sloped = [
            own.formula
            for own, effect in zip(sample.effects, self.effects, strict=True)
            if own.formula and (effects != "zero" or effect.systematic or effect.absorbed)
        ]
        if not by_formula and sloped:
            raise ValueError(
                "A model with smooths or random slopes predicts from a DataFrame, with "
                "transform=True."
            )
        framed = by_formula or isinstance(exog, pd.DataFrame) or columns.is_polars(exog)
        frame = columns.as_frame(exog, lazy=by_formula) if framed else None
        matrices = [] if by_formula else self._matrices(exog if frame is None else frame, given)
        index = pd.RangeIndex(len(matrices[0])) if frame is None else frame.index
        roles = {effect.role for effect in sample.effects if effect.role}
        spare = set() if effects == "conditional" else roles
        if effects == "marginal":
            spare = roles - set(self._mapped)
        series = self._companions(given, index, frame, spare)
        gaps = [values.isna().to_numpy() for role, values in series.items() if role not in spare]
        for role in () if refuse else set(self._mapped).intersection(series) - spare:
            gaps.append(positions(self._mapped[role].labels, series[role]) < 0)
        gaps += [np.isnan(matrix).any(axis=1) for matrix in matrices]
        complete = columns.in_none(gaps, len(index))
        usable = complete.any()
        keys = self._keys(frame, complete, effects)
        empty = tuple(Dense.ones(0, len(part.names)) for part in sample.parts)
        nothing = Rows(empty, np.empty(0), (), None if frame is None else index, complete)
        if usable and not complete.any() and keys.notna().all(axis=1).any():
            return nothing
        designs: list[Design] = [Dense(matrix[complete]) for matrix in matrices]
        for design, part in zip(designs, sample.parts, strict=False):
            check_finite(design, part.names)
        if frame is not None and by_formula:
            designs = self._from_formulas(frame, complete, sloped, refuse)
        if not complete.any():
            if not refuse or (by_formula and designs and any(f.omitted for f in sample.formulas)):
                return nothing
            raise NoCompleteRow(
                "There is no complete row to predict for: check for missing values, values outside "
                "a term's bins, and empty cells of an interaction."
            )
        vectors = checked_vectors({r: v for r, v in series.items() if r not in spare}, complete)
        vectors |= {r: v[complete].to_numpy(object) for r, v in series.items() if r in spare}
        offset = total_offset(vectors, int(complete.sum()))
        slopes = iter(designs[count:])
        terms = []
        seen = any(e.role for e in sample.effects) and self._are_of_fit(
            index[complete], designs[0], offset
        )
        new = NewRows(keys[complete], vectors, index[complete], seen)
        for labelled, effect in zip(sample.effects, self.effects, strict=True):
            if effects == "zero" and not (effect.systematic or effect.absorbed):
                terms.append(Term(effect, labelled.predictor, offset).at_zero())
                continue
            needed = effects == "conditional" or labelled.role in self._mapped
            codes, places = (
                labelled.locate(new) if needed else _located_where_labelled(labelled, new)
            )
            term = Term(effect, labelled.predictor, codes, None, places, effect.basis)
            if labelled.formula:
                term = labelled.with_columns(term, next(slopes).columns(labelled.slopes))
            terms.append(term)
        labels = None if frame is None else index
        rows = Rows(tuple(designs[:count]), offset, tuple(terms), labels, complete)
        return rows if effects == "conditional" else rows.with_effects(effects)
