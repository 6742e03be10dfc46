"""A model's variables, and its rows when they are given other values."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.designs import Design
from lgnb_sm.designs.shifted import Shifted
from lgnb_sm.effects.base import Term
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import LabelledEffect, levels_of
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.labels import index_of, positions
from lgnb_sm.inputs.new_rows import NoCompleteRow
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.absorption import averaged
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.regression.specification import Specification

_OFFSETS = {"exposure": 1.0, "offset": 0.0}
_FIRST_ROWS = 10_000


def sorted_levels(column: pd.Series) -> list[Hashable]:
    """The values that a column takes, in its own order if it has one."""
    present = pd.Series(column.unique()).dropna()
    try:
        return present.sort_values().tolist()
    except TypeError:  # labels of types that have no common order
        return present.tolist()


def is_coded(formulas: Sequence[Formula], name: str) -> bool:
    """Whether a term makes a factor of a variable, as ``C(name)`` does."""
    spellings = (name, f"Q({name!r})", f'Q("{name}")', f"`{name}`")
    marks = tuple(f"{f}({own}{end}" for f in "Ci" for own in spellings for end in ",)")
    return any(code.startswith(marks) for f in formulas for t in f.terms for code in t.codes)


class Variables:
    """The columns that a prediction reads, on the rows of the fit.

    ``effects`` is "conditional", "marginal" or "zero". The columns that give an effect's levels are
    variables only where the prediction depends on them.
    """

    def __init__(self, model: Specification, effects: str) -> None:
        model.require_data()
        self.model, self.effects, sample = model, effects, model.sample
        self.columns: dict[str, pd.Series] = {}
        #: The name under which each option of ``predict`` has its column.
        self.roles: dict[str, str] = {}
        self._labels: set[str] = set()
        for formula in filter(None, [*sample.formulas, sample.offset_formula]):
            assert sample.frame is not None
            used = set().union(*map(formula.variables_of, formula.terms))
            self.columns |= {n: sample.frame[n] for n in formula.kinds if n in used}
            self.columns |= {n: sample.frame[n] for n in formula.controls}
        for part, design in zip(sample.parts, sample.designs, strict=True):
            if part.formula is None:
                self.columns |= dict(pd.DataFrame(design.columns(), columns=part.names).items())
        for own, effect, *_ in model.placed:
            mapped = effects == "marginal" and own.role and effect.links[0].size
            if effects == "conditional" or mapped or not effect.random:
                self._add_keys(own, effect.links[0].size > 0)
        #: The variables of ``offset()``, and those that nothing else reads.
        self.in_offset = set(sample.offset_formula.kinds if sample.offset_formula else ())
        self.only_in_offset = self.in_offset.difference(
            self._labels, *(formula.kinds for formula in sample.formulas)
        )

    def _add_keys(self, own: LabelledEffect, linked: bool) -> None:
        """The columns that give an effect's levels. The places of a process are numbers."""
        names = [self.model.sample.sources.get(own.role) or own.role] if own.role else own.needs
        self.roles |= {own.role: names[0]} if own.role else {}
        for j, name in enumerate(names):
            labels = own.labels if own.role else own.labels.get_level_values(j)
            if name not in self.columns:
                self.columns[name] = pd.Series(labels.to_flat_index().take(own.codes), name=name)
            if own.role or not linked or labels.dtype.kind != "f":
                self._labels.add(name)

    @cached_property
    def offsets(self) -> dict[str, str]:
        """The roles "exposure" and "offset", by the names of their columns."""
        sources = self.model.sample.sources
        return {sources[role] or role: role for role in _OFFSETS if role in sources}

    def is_factor(self, name: str) -> bool:
        """Whether a variable has levels, and no mean."""
        if name not in self.columns:
            return False
        numeric = self.columns[name].dtype.kind in "iufMm" and name not in self._labels
        return not numeric or is_coded(self.model.sample.formulas, name)

    @cached_property
    def factors(self) -> dict[str, list[Hashable]]:
        """The levels of each factor."""
        return {name: self._levels(name) for name in self.columns if self.is_factor(name)}

    def _levels(self, name: str) -> list[Hashable]:
        """Those that the rows have. A factor's own term tells when the first rows show all."""
        column = self.columns[name]
        found = sorted_levels(column.iloc[:_FIRST_ROWS])
        whole = (f for f in self.model.sample.formulas if not (f.omitted or f.absorbed))
        own = (t for f in whole for t in f.terms if t.codes in ([name], [f"C({name})"]))
        complete = any(term.categorical and len(term.columns) < len(found) for term in own)
        return found if complete else sorted_levels(column)

    def mean(self, name: str) -> Any:
        """That of a number, over the rows that have it, by their weights."""
        column, weights = self.columns[name], self.model.case_weights
        if column.dtype.kind in "Mm":
            return column.mean()
        values = column.to_numpy(float)
        if weights.strides == (0,) and np.isfinite(mean := values.mean()):  # equal weights
            return mean
        return np.average(values[~np.isnan(values)], weights=weights[~np.isnan(values)])

    def require(self, name: Any, option: str) -> None:
        """Refuse a name that is no variable."""
        known = [*self.columns, *self.offsets]
        if not isinstance(name, str) or name not in known:
            grouping = any(name in own.needs for own in self.model.effects)
            raise ValueError(
                f"{option} has {name!r}, which is not a variable of the prediction."
                f"{columns.suggestion(str(name), known)} The factors are "
                f"{columns.examples(self.factors, 20) or 'none'}, and the numbers "
                f"{columns.examples([n for n in known if n not in self.factors], 20) or 'none'}."
                + " For a random effect's levels, pass effects='conditional'."
                * grouping
            )

    def checked(self, at: Mapping[str, Any] | None) -> dict[str, list[Hashable]]:
        """The option ``at``, with a list of valid values for each variable."""
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must be a dict such as {{'x': [0, 1]}}, not {at!r}.")
        found = {}
        for name, given in (at or {}).items():
            self.require(name, "at")
            values = list(given) if pd.api.types.is_list_like(given) else [given]
            if self.is_factor(name):
                levels = self.factors[name]
                if not values or (places := positions(index_of(levels), values)).min() < 0:
                    raise ValueError(
                        f"at gives {name!r} the level(s) {columns.examples(values)}, but its "
                        f"levels are {columns.examples(levels, 20)}."
                    )
                values = [levels[j] for j in places]
            elif name in self.columns and self.columns[name].dtype.kind == "M":
                values = pd.to_datetime(values).tolist()
            elif not values or not all(
                isinstance(x, int | float | np.number) and np.isfinite(x) for x in values
            ):
                raise ValueError(f"at needs finite numbers for {name!r}, not {given!r}.")
            found[name] = list(dict.fromkeys(values))
        return found

    def frame(self) -> pd.DataFrame:
        """The variables, exposure and offset of the fit's rows."""
        vectors = self.model.sample.vectors
        return pd.DataFrame({n: vectors[role] for n, role in self.offsets.items()} | self.columns)

    @one_at_a_time()
    def rows(self, frame: pd.DataFrame, exposed: Collection[str]) -> Rows | None:
        """Those of a frame of the variables; None if no row has a prediction.

        The exposure is 1 and the offset 0, unless ``exposed`` names their columns. The caller says
        which rows are not estimable, so nothing warns of them here.
        """
        model = self.model
        given: dict[str, Any] = {role: frame[name] for role, name in self.roles.items()}
        for name, role in self.offsets.items():
            if role == "exposure" or self.in_offset.isdisjoint(exposed):
                given[role] = frame[name] if name in exposed else _OFFSETS[role]
        for name, part in zip(model.distribution.predictors, model.sample.parts, strict=True):
            if part.formula is None and name != "mean":
                given[PREDICTORS[name].role] = frame[part.names]
        # Absorbed levels are always needed. Random effects beside them are set aside afterwards.
        effects = self.effects
        if model.absorption.holds_intercept:
            effects = "conditional"
            frame, given = self._with_any_levels(frame, given)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*prediction.s. are NaN")
            try:
                rows = model.rows_for(frame, True, given | {"effects": effects})
            except NoCompleteRow:
                return None
        rows = rows if effects == self.effects else rows.with_effects(self.effects)
        return rows if len(rows) else None

    def _with_any_levels(
        self, frame: pd.DataFrame, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """With the first row's level of each effect that has no column."""
        for own in self.model.effects:
            first = own.labels[own.codes[:1]]
            if own.role:
                given = {own.role: first.repeat(len(frame)).to_flat_index().to_numpy()} | given
            absent = {n: j for j, n in enumerate(own.needs) if n not in frame}
            frame = frame.assign(**{n: first.get_level_values(j)[0] for n, j in absent.items()})
        return frame, given

    def average_absorbed(self, named: Collection[str], proportional: bool) -> dict[int, Term]:
        """Take out the absorbed factors that only add their mean to a log-mean, and give that.

        That keeps a panel's grid small. The means are one-row terms, by the effect's position.
        """
        model, null = self.model, self.model.null_space
        if not model.k_level or null is None or null.slack.size:
            return {}
        terms, means = model.rows.terms, []
        for term in terms:
            equal = 1 / np.bincount(term.codes)[term.codes]
            means.append(averaged(term, model.case_weights if proportional else equal))
        if null.unconnected(sparse.hstack([mean.matrix() for mean in means])).any():
            return {}
        read = [*named, *(n for own in model.effects for n in own.needs)]
        read += [n for formula in model.sample.formulas for n in formula.kinds]
        found = {}
        for j, own in enumerate(model.effects):
            if own.formula is None and all(read.count(name) == 1 for name in own.needs):
                found[j] = means[j]
                self.columns = {n: c for n, c in self.columns.items() if n not in own.needs}
        vars(self).pop("factors", None)
        return found

    def own_rows(self, values: Mapping[str, Any]) -> Rows | None:
        """The rows of the fit, with some variables each set to one value.

        Where only the designs change, the terms that read none of them stay as they are. So a lag
        keeps its values.
        """
        model, sample = self.model, self.model.sample
        rows = model.rows_for(None, True, {"effects": self.effects})
        if not values:
            return rows
        others = {*self.offsets, *self.in_offset, *self.roles.values()}
        mean = sample.parts[0].formula
        for own in model.effects:
            others |= {*own.needs, *(own.formula.kinds if own.formula else ())}
        if mean and model.null_space is not None:
            others |= model.null_space.entangled(mean)
        if sample.frame is None or not others.isdisjoint(values):
            return self.rows(self.frame().assign(**values), [*self.offsets, *values])
        designs, kept = list(rows.designs), [np.ones(len(rows), bool)] * len(sample.parts)
        for j, part in enumerate(sample.parts):
            if part.formula and not set(values).isdisjoint(part.formula.kinds):
                designs[j], kept[j] = self._moved(part.formula, designs[j], values)
        if (complete := np.logical_and.reduce(kept)).all():
            return replace(rows, designs=tuple(designs))
        designs = [design.take(complete[own]) for design, own in zip(designs, kept, strict=True)]
        some = replace(rows.take(complete), designs=tuple(designs), complete=complete)
        return some if len(some) else None

    def _moved(
        self, formula: Formula, design: Design, values: Mapping[str, Any]
    ) -> tuple[Design, Array]:
        """A design with some variables set, and which rows it has.

        If the terms that change read only factors besides, they are built once for each cell.
        """
        frame = self.model.sample.frame
        assert frame is not None
        terms = [t for t in formula.terms if not formula.variables_of(t).isdisjoint(values)]
        read = {name for term in terms for code in term.codes for name, _ in scope.uses(code)}
        others = sorted(read.intersection(formula.kinds).difference(values))
        by_row = formula.derived is not None and not formula.derived.refused
        if (
            by_row
            and not formula.omitted
            and all(self.is_factor(name) and not frame[name].hasnans for name in others)
        ):
            codes = groups_of(frame[others])[0]
            first = np.empty(codes.max() + 1, int)
            first[codes] = np.arange(codes.size)
            at = [j for term in terms for j in term.columns]
            cells = formula.matrix(frame.iloc[first], values)[:, at]
            if not np.isnan(cells).any():
                shifted = Shifted(design, at, cells.take(codes, axis=0) - design.columns(at))
                return shifted, np.ones(len(frame), bool)
        return formula.design(frame, values)

    def grouping(self, by: Any, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of ``by`` on the rows of the fit, or of ``data``: names, or labels by row."""
        sample, origin = self.model.sample, self.model.sample.origin
        used = pd.RangeIndex(self.model.n_rows) if sample.index is None else sample.index
        index = used if data is None else data.index
        several = isinstance(by, list | tuple) and len(by) != len(index)
        found = {}
        for one in by if several else [] if by is None else [by]:
            if data is not None:
                column = columns.aligned(one, "by", index, data)
            elif isinstance(one, str) and one in self.columns:
                column = self.columns[one]
            elif not isinstance(one, str) or (origin and origin.frame is not None):
                column = sample.column(one, "by")
            else:
                known = Variables(self.model, "conditional").frame().set_axis(used)
                column = columns.column_of(known, one, "by (a loaded fit has only its own)")
            name = one if isinstance(one, str) else getattr(one, "name", None) or "group"
            if absent := int(column.isna().sum()):
                raise ValueError(
                    f"by has {name!r}, which is missing in {absent} row(s). Fill them."
                )
            found[name] = column.reset_index(drop=True)
        return pd.DataFrame(found, pd.RangeIndex(len(index)))


def groups_of(keys: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Each row's group, and the groups' keys: the combinations that occur, in order."""
    if not keys.shape[1]:
        return np.zeros(len(keys), int), pd.DataFrame(index=[0])
    codes, labels = levels_of([column for _, column in keys.items()])
    return codes, labels.to_frame(index=False).set_axis(keys.columns, axis=1)
