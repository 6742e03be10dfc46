"""A right-hand side that has seen its data, and can build the design for new rows."""

from __future__ import annotations

import ast
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import ArrayLike, DesignSpec, Namespace, Saved
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Dense, Design
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.columns import Kind
from lgnb_sm.inputs.formulas import cells, coded, expressions, scope
from lgnb_sm.inputs.formulas.derived import Derived, explained, is_row_wise, refusal
from lgnb_sm.inputs.formulas.engines import ENGINES, Code, Engine, FormulaTerm
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.side import Side


@quiet
def check_finite(design: Design, names: list[str]) -> None:
    """Refuse a design with a value that is not finite, naming its column."""
    if (finite := np.isfinite(design.times(np.ones(len(names))))).all():
        return
    totals = design.transposed_times(1.0 * ~finite)
    for j in np.flatnonzero(~np.isfinite(totals)).tolist():
        name, column = names[j], design.columns([j])
        columns.refuse(
            ~np.isfinite(column),
            f"The term {name!r}",
            "infinite or undefined",
            "Correct those rows, or compute the term as a column with NaN in the rows to drop.",
        )


@dataclass
class Formula:
    """A right-hand side with all that it learned from the rows of the fit.

    Attributes
    ----------
    kinds
        Each variable's type: its levels if categorical, or a dtype's letter.
    memory, derived
        What the engine learned, and what the pieces computed for it did. ``derived`` is None in
        a file from before it was kept, and is then learned from ``old_rows``.
    piece_kinds
        The type of each piece that is one column.
    omitted
        The columns left out for empty cells, as ``cells.left_out`` gives them.
    absorbed
        The columns left out after those, round by round, with their positions.
    endogenous, instruments
        The names of the endogenous columns, and the formula of the excluded instruments.
    controls, first_stage
        The names of the last columns, if they are first-stage residuals; and that stage's
        coefficients, followed by any absorbed effects.
    """

    text: str
    engine: str
    names: list[str]
    terms: list[FormulaTerm]
    kinds: dict[str, Kind]
    namespace: dict[str, object]
    memory: dict[str, Any]
    derived: Derived | None = None
    piece_kinds: dict[str, Kind] = field(default_factory=dict)
    omitted: dict[str, Any] | None = None
    absorbed: list[dict[str, int]] = field(default_factory=list)
    old_rows: pd.DataFrame | None = field(default=None, repr=False)
    _spec: DesignSpec = field(default=None, repr=False)
    endogenous: list[str] = field(default_factory=list)
    instruments: Formula | None = None
    controls: list[str] = field(default_factory=list)
    first_stage: list[Array] = field(default_factory=list)

    @classmethod
    @quiet
    def learn(
        cls,
        text: str,
        engine: Engine,
        frame: pd.DataFrame,
        namespace: dict[str, object],
        side: Side | None = None,
        outline: bool = False,
    ) -> tuple[Formula, Design]:
        """Evaluate a right-hand side on the rows of the fit.

        ``side`` is the same text as it saw more rows than these, before some were dropped. For an
        ``outline``, these rows only show the levels, and their number and values are not judged.
        """
        with explained(text):
            factors = engine.factors(text)
        codes = [code for term in factors for code in term]
        side = side or Side.learn(codes, engine, frame, namespace)
        used = {name for code in codes for name, _ in scope.uses(code)}
        kept = {name: value for name, value in namespace.items() if name in used}
        kinds = {name: columns.kind_of(series) for name, series in frame.items() if name in used}
        data, extras = side.inputs(frame)
        with explained(text):
            levels = cells.levels(side.plan, factors, data, extras)
        width = cells.check_width(factors, levels, cells.MAX_COLUMNS if outline else len(frame))
        code = Code(text, side.plan.rewritten, kept)
        design = None
        with explained(text):
            if coded.pays(len(frame), width):
                spec = engine.learn(code, data, extras)
            else:
                spec, matrix = engine.build(code, None, data, extras)
                design = Dense(matrix)
        names, terms = list(spec.column_names), engine.terms(spec)
        for term in terms:
            if not term.columns:
                raise ValueError(
                    f"The factor {term.name!r} has one level in the rows used. Remove it."
                )
        made = cls(text, engine.name, names, terms, kinds, kept, engine.state(spec), side.derived)
        made._spec = spec
        made.piece_kinds = {n: columns.kind_of(data[n]) for n in side.plan.pieces if n in data}
        built = made._coded(data, extras, levels) if design is None else design
        if outline:
            return made, built
        made._check_loose(data, extras, built, bool(side.keep.all()))
        check_finite(built, names)
        return made, made.omit_empty_cells(built, cells.suspects(terms, levels))

    def omit_empty_cells(self, design: Design, suspects: set[int]) -> Design:
        """Leave the redundant columns out of this formula and its design, if all are suspects."""
        if not (omitted := cells.left_out(design, self.names, suspects)):
            return design
        self._leave_out(omitted["columns"])
        self.omitted = omitted
        return design.selected(np.delete(np.arange(design.width), omitted["columns"]))

    def _check_loose(
        self, data: pd.DataFrame, extras: dict[str, object], design: Design, whole: bool
    ) -> None:
        """Find the factors that do something across rows to a result of the engine's."""
        assert self.derived is not None
        for term in self.terms:
            for code in self.plan.loose.intersection(term.codes):

                def compute(rows: pd.DataFrame, at: list[int] = term.columns) -> Array:
                    return self._built(rows, extras)[1][:, at]

                if is_row_wise(compute, data, design.columns(term.columns)):
                    continue
                if not whole:
                    raise ValueError(
                        f"The term {code!r} would reach across the rows that are dropped. Put the "
                        "transform outermost, as in center(x.shift(1)), or compute it as a column."
                    )
                self.derived.refused.append(code)

    def _leave_out(self, which: list[int]) -> None:
        """Remove these columns from ``names``, and renumber those of ``terms``."""
        kept = np.delete(np.arange(len(self.names)), which).tolist()
        place = {j: at for at, j in enumerate(kept)}
        self.terms = [
            t._replace(columns=[place[j] for j in t.columns if j in place]) for t in self.terms
        ]
        self.names = [self.names[j] for j in kept]

    def without(self, which: list[int]) -> Formula:
        """A copy whose designs lack these columns, which absorbed effects stand in for."""
        made = replace(self, absorbed=[*self.absorbed, {self.names[j]: j for j in which}])
        made._leave_out(which)
        return made

    def with_controls(self, names: list[str], first_stage: list[Array]) -> Formula:
        """A copy whose designs end in these columns of the frame, or in zeros if it lacks them."""
        kept = self.names[: len(self.names) - len(self.controls)]
        terms = self.terms[: len(self.terms) - len(self.controls)]
        terms += [FormulaTerm(name, [j], [], False) for j, name in enumerate(names, len(kept))]
        return replace(
            self, names=kept + names, terms=terms, controls=names, first_stage=first_stage
        )

    @property
    def usable(self) -> bool:
        """False if a saved formula needs a function, or an engine, that is not here."""
        return self._has_engine and all(value is not None for value in self.namespace.values())

    @property
    def _has_engine(self) -> bool:
        return importlib.util.find_spec(ENGINES[self.engine].name) is not None

    @property
    def _codes(self) -> list[str]:
        return [code for term in ENGINES[self.engine].factors(self.text) for code in term]

    def _plan(self, codes: list[str]) -> Plan:
        provided = ENGINES[self.engine].builtins() if self._has_engine else {}
        return Plan(codes, self.kinds, self.namespace, provided)

    @cached_property
    def plan(self) -> Plan:
        return self._plan(self._codes if self._has_engine else [])

    @property
    def _code(self) -> Code:
        return Code(self.text, self.plan.rewritten, self.namespace)

    @property
    def spec(self) -> DesignSpec:
        """The engine's own description of the design."""
        if self._spec is None:
            # formulaic files a transform's state under its code, which older files do not rewrite.
            rewritten = self._plan([*self._codes, *self.memory.get("transforms", ())]).rewritten
            code = Code(self.text, rewritten, self.namespace)
            self._spec = ENGINES[self.engine].restore(code, self.memory)
        return self._spec

    def described(self, frame: pd.DataFrame | None) -> DesignSpec:
        """``spec`` with its contrasts, which formulaic works out only by building a design."""
        if getattr(self.spec, "structure", ()) is None:
            self._require_names()
            kinds = {name: self.kinds[name] for name in self.plan.direct} | self.piece_kinds
            none = {name: pd.Series([], dtype=float) for name in kinds}
            data = pd.DataFrame({n: columns.conformed(none[n], kinds[n]) for n in kinds})
            extras = {} if self.derived is None else self.derived.constants(self.plan)
            if frame is not None:
                data, extras, _ = self._inputs(frame.head(2), {})
            self._spec = self._built(data, extras)[0]
        return self.spec

    def variables_of(self, term: FormulaTerm) -> set[str]:
        """The variables whose value in a row moves that row's term."""
        derived = self._derived(None) if self.usable and self.old_rows is not None else self.derived
        nodes = map(expressions.parse, term.codes)
        found = [(derived or Derived()).moving(self.plan, node) for node in nodes]
        return set(self.kinds).intersection(set().union(*found))

    def _require_names(self) -> None:
        """Refuse to go on if a loaded formula lacks one of the user's own objects."""
        for name, value in self.namespace.items():
            if value is None:
                raise ValueError(
                    f"The formula uses {name!r}, which is your own and was not saved. Define it "
                    f"before loading, or call lgnb_sm.load(path, namespace={{{name!r}: ...}})."
                )

    def _derived(self, frame: pd.DataFrame | None) -> Derived:
        """``derived``. An older file's is learned again, or else must have nothing to learn."""
        if self.derived is None and self.old_rows is not None:
            self.derived = Derived.learn(self.plan, self.old_rows)[0]
            self.derived.refused += sorted(self.plan.loose)
        if self.derived is not None or frame is None or not self.plan.pieces:
            return self.derived or Derived()
        rows = pd.DataFrame({n: columns.conformed(frame[n], k) for n, k in self.kinds.items()})
        other = rows.assign(**{n: 2 * rows[n] + 1 for n, k in self.kinds.items() if k == "f"})
        found = Derived.learn(self.plan, pd.concat([rows, other], ignore_index=True))[0]
        return found.forgetting(self.plan, list(found.learned))

    def evaluated(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """One of this formula's expressions on new rows, with the statistics of the fit."""
        self._require_names()
        derived = self._derived(frame)
        return replace(derived, kinds=self.kinds | derived.kinds).evaluated(self.plan, node, frame)

    def _inputs(
        self, frame: pd.DataFrame, moved: Mapping[str, ArrayLike] | None
    ) -> tuple[pd.DataFrame, dict[str, object], Array]:
        """What the engine needs for those rows that have every term, and which they are."""
        derived, plan = self._derived(frame), self.plan
        for code in plan.loose.intersection(derived.refused):
            raise refusal(code)
        pieces, frame = derived.compute(plan, frame, moved), frame.assign(**moved or {})
        direct = pd.DataFrame(
            {name: columns.conformed(frame[name], self.kinds[name]) for name in plan.direct},
            frame.index,
            copy=False,
        )
        gaps = [series.isna().to_numpy() for _, series in direct.items()]
        keep = columns.in_none([*gaps, *pieces.gaps.values()], len(frame))
        if not keep.all():
            rows = direct[keep].reset_index(drop=True)
            direct = pd.DataFrame(
                {n: columns.conformed(rows[n], self.kinds[n]) for n in rows}, rows.index
            )
        side = Side(plan, derived, pieces, keep)
        return *side.inputs(direct, self.piece_kinds), keep

    def _built(self, data: pd.DataFrame, extras: dict[str, object]) -> tuple[DesignSpec, Array]:
        """The engine's description and dense design, for the inputs of some rows."""
        with explained(self.text):
            return ENGINES[self.engine].build(self._code, self.spec, data, extras)

    def _coded(
        self, data: pd.DataFrame, extras: dict[str, object], levels: Mapping[str, cells.Levels]
    ) -> Design:
        """The design of these rows, with its large factors kept as codes."""
        engine, spec = ENGINES[self.engine], self.described(None)

        def build(terms: list[int], rows: Array | None) -> Array:
            some = data if rows is None else data.iloc[rows].reset_index(drop=True)
            return engine.build(self._code, engine.subset(spec, terms), some, extras)[1]

        with explained(self.text):
            return coded.design(engine.terms(spec), levels, self.plan, data, extras, build)

    def matrix(self, frame: pd.DataFrame, moved: Mapping[str, ArrayLike] | None = None) -> Array:
        """``design`` written out, with NaN in the rows that it lacks."""
        design, keep = self.design(frame, moved)
        if keep.all():
            return design.columns()
        full = np.full((len(frame), len(self.names)), np.nan)
        full[keep] = design.columns()
        return full

    @quiet
    @one_at_a_time()
    def design(
        self, frame: pd.DataFrame, moved: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Design, Array]:
        """The design for the new rows that have every term and are in no empty cell; and which.

        With ``moved``, ``frame`` is the fit's own, and those variables are given other values.
        Statistics, and the pieces that do not depend on them, stay as they were.
        """
        self._require_names()
        outside = ValueError(
            f"{self.text.strip()!r} takes a variable from outside the data, so it cannot be "
            "evaluated on new rows. Make that variable a column and fit again."
        )
        if self.plan.tables:
            raise outside
        data, extras, keep = self._inputs(frame.reset_index(drop=True), moved)
        if not keep.any():
            return Dense.ones(0, len(self.names)), keep
        if coded.pays(len(data), len(self.names)):
            factors = ENGINES[self.engine].factors(self.text)
            design = self._coded(data, extras, cells.levels(self.plan, factors, data, extras))
        else:
            design = Dense(self._built(data, extras)[1])
        if len(design) != len(data):
            raise outside
        known = np.ones(len(data), bool)
        if self.omitted:
            design, known = cells.estimable(design, self.omitted)
            if moved is None and not known.all():
                warn(
                    f"{(~known).sum():,} prediction(s) are NaN, as the data do not identify them: "
                    "they are in an empty cell of an interaction, or a dropped column no longer "
                    "agrees with the others."
                )
        for gone in self.absorbed:
            design = design.selected(np.delete(np.arange(design.width), list(gone.values())))
        if self.controls:
            controls = frame.reindex(columns=self.controls, fill_value=0.0).to_numpy(float)
            design = Dense(np.hstack([design.columns(), controls[keep]]))
        check_finite(design, self.names)
        keep[np.flatnonzero(keep)] = known
        return design if known.all() else design.take(known), keep

    def without_rows(self, count: int) -> Formula:
        """A copy that holds nothing with a value for each of ``count`` rows."""
        namespace = {
            name: None if scope.is_table(value) or scope.holds_rows(value, count) else value
            for name, value in self.namespace.items()
        }
        derived = self._derived(None) if self.usable and self.old_rows is not None else self.derived
        derived = derived and derived.without_rows(self.plan, count)
        made = replace(self, namespace=namespace, derived=derived, old_rows=None, _spec=None)
        made.instruments = self.instruments and self.instruments.without_rows(count)
        return made

    def state(self) -> dict[str, object]:
        """The formula as plain data. These keys are part of the file format."""
        own = self.derived
        return {
            "text": self.text,
            "engine": self.engine,
            "names": self.names,
            "terms": [
                {
                    "name": t.name,
                    "columns": t.columns,
                    "codes": t.codes,
                    "categorical": t.categorical,
                }
                for t in self.terms
            ],
            "kinds": self.kinds,
            "namespace": scope.state(self.namespace),
            "memory": self.memory,
            "derived": own and {"kinds": own.kinds, "learned": own.learned, "refused": own.refused},
            "piece_kinds": self.piece_kinds,
            "omitted": self.omitted,
            "absorbed": self.absorbed,
            "endogenous": self.endogenous,
            "instruments": self.instruments and self.instruments.state(),
            "controls": self.controls,
            "first_stage": self.first_stage,
        }

    @classmethod
    def restore(cls, saved: Saved, user_scope: Namespace) -> Formula:
        """The inverse of ``state``. The user's own functions come from ``user_scope``."""
        own = saved.get("derived")
        made = cls(
            saved["text"],
            saved["engine"],
            saved["names"],
            [
                FormulaTerm(t["name"], t["columns"], t["codes"], t["categorical"])
                for t in saved["terms"]
            ],
            saved["kinds"],
            scope.restore(saved["namespace"], user_scope),
            saved["memory"],
            Derived(own["kinds"], own["learned"], own["refused"]) if own else None,
            saved.get("piece_kinds", {}),
            saved.get("omitted"),
            saved.get("absorbed", []),
            endogenous=saved.get("endogenous", []),
            controls=saved.get("controls", []),
            first_stage=saved.get("first_stage", []),
        )
        if saved.get("instruments"):
            made.instruments = cls.restore(saved["instruments"], user_scope)
        if made._has_engine:
            codes = set(made._codes)
            shown = "\n".join(made.names + [n for gone in made.absorbed for n in gone])
            stored = [
                *(code for t in made.terms for code in t.codes),
                *made.memory.get("factors", ()),
            ]
            if not (codes.issuperset(stored) and all(code.strip("`") in shown for code in codes)):
                raise ValueError(
                    "The saved fit is damaged: its formula does not match the names of its "
                    "coefficients. Restore it from a copy, or fit and save again."
                )
        return made
