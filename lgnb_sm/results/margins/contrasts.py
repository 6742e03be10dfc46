"""How the designs change when one covariate does: the questions that marginal effects answer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense, Design
from lgnb_sm.designs.shifted import Shifted
from lgnb_sm.effects.base import Term
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression.absorption import averaged
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.means.variables import is_coded

MAX_ENTRIES = 10**8
#: A slope is a central difference in which no column moves by more than this share of its sd.
_STEP = 1e-4

#: For each design, the columns that change and what is added to them.
Shift = list[tuple[list[int], Array]]


class Contrast(NamedTuple):
    """A change from ``low`` to ``high``; or, without ``low``, the slope along ``high`` at ``x``."""

    name: str
    high: Shift
    low: Shift | None = None
    x: Array | None = None
    span: float = 1  # the units of the covariate between low and high


def _median(values: Array, weights: Array) -> float:
    """The median of values that are each repeated a whole number of times."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())


class Covariates:
    """The point or rows where effects are evaluated, and the contrasts there.

    A variable is tangled if it is in several terms, in an interaction or spline, or a factor
    without a base level, or if it has a random slope. Its columns cannot move one at a time, so it
    is moved in the data and the designs are built again. Those of the parts come first, and then
    those of the random slopes. ``relative`` asks for changes in proportion to a variable, so one
    that is transformed, as in ``np.log(x)``, is moved in the data too.
    """

    def __init__(
        self, model: Specification, at: str, atexog: dict[Any, Any], relative: bool, weights: Array
    ) -> None:
        self.model, self.at, self.parts = model, at, model.sample.parts
        if model.n_rows * model.k_coef > MAX_ENTRIES and not all(
            isinstance(d, Dense) for d in model.rows.designs
        ):
            raise ValueError(
                f"Marginal effects write the factors out, which is limited to {MAX_ENTRIES:,} "
                "entries. Use rate_ratios(), or absorb the large factors."
            )
        self.seen = tuple(design.columns() for design in model.rows.designs)
        self.weights = weights
        self.formulas = [part.formula for part in self.parts if part.formula]
        self.frame = self.observed = (
            pd.DataFrame() if model.sample.frame is None else model.sample.frame
        )
        self.sloped = {
            j: own
            for own, effect, _, j, *_ in model.placed
            if own.formula and (effect.systematic or not (self.single or effect.absorbed))
        }
        for formula in filter(None, (effect.formula for effect in self.sloped.values())):
            self.formulas.append(formula)
            self.seen += (formula.matrix(self.observed),)
        names = model.param_names[: model.slices[0].stop]
        self.held = {
            names[key] if isinstance(key, int | np.integer) and key < len(names) else key: value
            for key, value in atexog.items()
        }
        self.tangled = self._tangled(relative and at != "zero")
        null = model.null_space
        self.unidentified = null.entangled(self.formulas[0]) if null else set()
        self._check_held(names)
        designs = self.seen
        if self.tangled:
            self.frame = self.frame.assign(**{name: self._set(name) for name in self.tangled})
            designs = tuple(map(self._design, range(len(designs))))
            if any(np.isnan(design).any() for design in designs):
                raise ValueError(
                    "The model gives no prediction at this point, which is in an empty cell or "
                    "outside a term's bins. Change at= or atexog=."
                )
        count = len(self.parts)
        self.designs = (
            *map(self._placed, designs, self.parts),
            *map(self._reduced, designs[count:]),
        )
        self.rows: Rows = model.rows
        if self.single:
            exposure = self._middle(
                np.exp(model.rows.offset), "median" if at == "median" else "mean"
            )
            self.rows = Rows((), np.log(exposure), self._typical_terms())
        self.rows = self._shifted([([], np.empty((1, 0)))] * len(designs))

    def _typical_terms(self) -> tuple[Term, ...]:
        """The effects at one point: smooths in place, absorbed ones averaged, others at zero."""
        rows = self.model.rows
        terms = (
            averaged(t, self.weights) if t.effect.absorbed else t.take(slice(1)) for t in rows.terms
        )
        return replace(rows, terms=tuple(terms)).with_effects("zero").terms

    def _shifted(self, shift: Shift, by: Array | float = 1) -> Rows:
        """The rows, with a multiple of a shift added to their designs."""
        designs: list[Design] = list(map(Dense, self.designs))
        terms, count = list(self.rows.terms), len(self.parts)
        for i, (at, values) in enumerate(shift):
            if len(at):
                added = np.broadcast_to(by * values, (len(designs[i]), len(at)))
                designs[i] = Shifted(designs[i], at, added)
        for (j, effect), design in zip(self.sloped.items(), designs[count:], strict=True):
            terms[j] = effect.with_columns(terms[j], design.columns(effect.slopes))
        return replace(self.rows, designs=tuple(designs[:count]), terms=tuple(terms))

    @cached_property
    def _spreads(self) -> list[Array]:
        """The sd of each column of each design; one for a constant."""
        pairs = zip(self.seen, self._varying, strict=True)
        return [np.where(varying, x.std(axis=0), 1) for x, varying in pairs]

    @cached_property
    def _varying(self) -> list[Array]:
        """Which columns of each design are not constant."""
        return [(x != x[0]).any(axis=0) for x in self.seen]

    def ends(self, contrast: Contrast, relative: bool) -> tuple[Rows, Rows, Array]:
        """High rows, low rows and a factor: a row's effect is factor * (f(high) - f(low))."""
        if contrast.low is not None:
            factor = np.full(len(self.rows), 1 / contrast.span)
            return self._shifted(contrast.high), self._shifted(contrast.low), factor
        speed = np.zeros(1)
        for (at, values), sd in zip(contrast.high, self._spreads, strict=True):
            speed = np.maximum(speed, np.abs(values / sd[at]).max(axis=1, initial=0))
        step = _STEP / np.where(speed == 0, 1, speed)
        high, low = (self._shifted(contrast.high, sign * step[:, None]) for sign in (1, -1))
        factor = (contrast.x if relative else 1) * (speed != 0) / (2 * step)
        return high, low, np.broadcast_to(factor, len(self.rows))

    @property
    def single(self) -> bool:
        return self.at not in ("overall", "all")

    def _design(self, i: int, /, **values: Any) -> Array:
        """One part's design at the evaluation point, with other values for some variables."""
        placed = [
            name
            for name in self.tangled
            if name in self.held or (self.single and self._levels(name) is None)
        ]
        moved = {name: self.frame[name].to_numpy() for name in placed} | values
        formula = self.formulas[i]
        if set(moved).isdisjoint(formula.kinds):
            return self.seen[i]
        return formula.matrix(self.observed, moved)

    def _terms(self) -> Iterator[tuple[int, Any, set[str]]]:
        for i, formula in enumerate(self.formulas):
            for term in formula.terms:
                yield i, term, formula.variables_of(term)

    def _has_base(self, i: int, term: Any) -> bool:
        """Whether a factor is coded by dummies that leave one level out."""
        columns = self.seen[i][:, term.columns]
        return bool(np.isin(columns, (0, 1)).all() and not columns.any(axis=1).all())

    def _is_transformed(self, i: int, term: Any, variables: set[str]) -> bool:
        """Whether a term of one column is a function of numbers, other than one of them itself."""
        formula, (j,) = self.formulas[i], term.columns
        if formula.plan.tables or formula.names[j] in self.held:
            return False
        numeric = all(name in self.observed and self._levels(name) is None for name in variables)
        return numeric and not any(
            np.array_equal(self.seen[i][:, j], self.observed[name]) for name in variables
        )

    def _tangled(self, relative: bool) -> list[str]:
        """The variables to move in the data, in the order of the terms."""
        homes: dict[str, set[str]] = {}
        knotted: set[str] = set()
        for i, term, variables in self._terms():
            if term.categorical:
                separable = len(variables) != 1 or self._has_base(i, term)
            else:
                separable = len(term.columns) == 1 and not (
                    relative and self._is_transformed(i, term, variables)
                )
            if len(term.codes) > 1 or not separable or i >= len(self.parts):
                knotted |= variables
            for name in sorted(variables):
                homes.setdefault(name, set()).add(term.name)
        knotted |= {name for name, terms in homes.items() if len(terms) > 1}
        knotted |= set(self.held).difference(*(part.names for part in self.parts)) & set(homes)
        while (
            more := {v for *_, shared in self._terms() if shared & knotted for v in shared}
            - knotted
        ):
            knotted |= more
        return [name for name in homes if name in knotted]

    def _levels(self, name: str) -> list[Any] | None:
        """A variable's levels, the base first, if it is a factor."""
        column = self.observed[name]
        if column.dtype == "category":
            return list(column.cat.categories)
        coded = is_coded(self.formulas, name)
        flag = any(name in formula.plan.flags for formula in self.formulas)
        if flag and not coded and column.dtype.kind in "if" and column.dropna().isin((0, 1)).all():
            return [0, 1]
        return (
            sorted(column.dropna().unique().tolist())
            if coded or column.dtype.kind not in "if"
            else None
        )

    def _sources(self, name: str) -> set[str]:
        """The variables that move with a tangled variable, which is itself, or with a column."""
        if name in self.tangled:
            return {name}
        return {
            variable
            for i, term, variables in self._terms()
            if any(self.formulas[i].names[j] == name for j in term.columns)
            for variable in variables
        }

    def _check_held(self, names: list[str]) -> None:
        """Refuse what ``atexog`` cannot hold."""
        for name, value in self.held.items():
            if name not in self.tangled and not any(name in part.names for part in self.parts):
                raise ValueError(f"atexog has the unknown key {name!r}. Use one of {names}.")
            if (sources := self._sources(name)) & self.unidentified:
                raise ValueError(
                    f"atexog cannot hold {name!r}: it is collinear with the absorbed effects."
                )
            if name not in self.tangled and sources & set(self.tangled):
                raise ValueError(
                    f"atexog cannot hold the column {name!r} alone. "
                    f"Give values for {sorted(sources)}."
                )
            if name in self.tangled and self._levels(name) is not None:
                continue
            if not np.isfinite(pd.to_numeric(np.ravel(value), errors="coerce")).all():
                raise ValueError(f"atexog needs finite numbers for {name!r}, not {value!r}.")

    def _middle(self, values: Array, how: str) -> Array:
        """One row of means, medians or zeros."""
        if how != "median":
            return np.average(values, axis=0, weights=self.weights)[None] * (how == "mean")
        medians = [_median(column, self.weights) for column in values.reshape(len(values), -1).T]
        return np.reshape(medians, (1, *values.shape[1:]))

    def _set(self, name: str) -> Any:
        """A tangled variable at the evaluation point. Factors keep their observed shares."""
        if name in self.held:
            return self.held[name]
        if self.single and self._levels(name) is None:
            values = self.frame[name].to_numpy(float)
            present = ~np.isnan(values)  # a term such as x.fillna(0) keeps rows that lack x
            if self.at == "median":
                return _median(values[present], self.weights[present])
            return np.average(values[present], weights=self.weights[present]) * (self.at == "mean")
        return self.frame[name]

    def _reduced(self, values: Array) -> Array:
        return self._middle(values, "mean") if self.single else values

    def _free(self, i: int) -> list[int]:
        """The columns of a design that vary and belong to no tangled variable."""
        taken = {
            j
            for k, t, names in self._terms()
            if k == i and names & set(self.tangled)
            for j in t.columns
        }
        return [int(j) for j in np.flatnonzero(self._varying[i]) if j not in taken]

    def _placed(self, design: Array, part: Any) -> Array:
        """A part's design at the point of evaluation, with the columns that are held."""
        free = self._free(next(i for i, other in enumerate(self.parts) if other is part))
        placed = self._reduced(design).copy() if self.single or self.held else design
        if self.single:
            placed[:, free] = self._middle(design[:, free], self.at)
        for j in free:
            if part.names[j] in self.held:
                placed[:, j] = self.held[part.names[j]]
        return placed

    def _rebuilt(self, name: str, value: Any) -> Shift:
        """The shift that gives a tangled variable this value."""
        shift = []
        for i in range(len(self.designs)):
            at = [j for k, t, names in self._terms() if k == i and name in names for j in t.columns]
            moved = self._reduced(self._design(i, **{name: value})[:, at])
            shift.append((at, moved - self.designs[i][:, at]))
        return shift

    def _of_variable(self, name: str, dummy: bool | None, count: bool) -> Iterator[Contrast]:
        """A variable's contrasts, through every term that uses it."""
        homes = [(i, term.columns) for i, term, names in self._terms() if name in names]
        kind = pd.api.types.infer_dtype(self.observed[name])
        timed = kind.startswith(("date", "timedelta", "period"))
        if timed and all(i >= len(self.parts) and len(at) == 1 for i, at in homes):
            # A date that only smooths use is a number of days there.
            moved = [[at[0] for k, at in homes if k == i] for i in range(len(self.designs))]
            days = [(at, np.ones((1, len(at)))) for at in moved]
            yield Contrast(name, days, x=np.full(1, np.nan))
            return
        if (levels := self._levels(name)) is not None:
            base = self._rebuilt(name, levels[0])
            for level in levels[1:]:
                yield Contrast(f"{name}[T.{level}]", self._rebuilt(name, level), base)
            return
        x, seen = self.frame[name].to_numpy(float), self.observed[name].to_numpy(float)
        seen, absent = seen[~np.isnan(seen)], np.isnan(x)
        if dummy and np.isin(seen, (0, 1)).all():
            yield Contrast(name, self._rebuilt(name, 1.0), self._rebuilt(name, 0.0))
            return
        if count and (seen % 1 == 0).all():
            yield Contrast(name, self._rebuilt(name, x + 1), self._rebuilt(name, x - 1), span=2)
            return
        # Splines refuse values outside the range that they saw.
        step = 1e-6 * np.where(x == 0, seen.std(), np.minimum(np.abs(x), seen.std()))
        up = np.minimum(x + step, max(seen.max(), np.nanmax(x)))
        down = np.maximum(x - step, min(seen.min(), np.nanmin(x)))
        width = self._reduced(np.where(absent, 1, up - down)[:, None])
        pairs = zip(self._rebuilt(name, up), self._rebuilt(name, down), strict=True)
        slopes = []
        for design, ((at, above), (_, below)) in zip(self.seen, pairs, strict=True):
            jumps = np.abs(above - below) > 1e-3 * np.ptp(design[:, at], axis=0)  # as in I(x > 0)
            slopes.append((at, np.where(jumps, 0, above - below) / width))
        yield Contrast(name, slopes, x=self._reduced(np.where(absent, 0, x)))

    def _of_column(self, name: str, dummy: bool | None, count: bool) -> Contrast:
        """The contrast for one column of the design, wherever that name stands."""
        homes = {
            i: part.names.index(name) for i, part in enumerate(self.parts) if name in part.names
        }
        factors = {
            (i, j): t.columns for i, t, _ in self._terms() if t.categorical for j in t.columns
        }
        (i, j), designs = next(iter(homes.items())), self.designs
        seen = self.seen[i][:, j]

        def shift(value: float, replacing: bool) -> Shift:
            """Add to the column; or set it, and clear the other columns of its factor."""
            parts: Shift = [([], np.empty((1, 0)))] * len(designs)
            for k, column in homes.items():
                at = factors.get((k, column), [column]) if replacing else [column]
                target = value * np.equal(at, column)[None]
                parts[k] = at, target - designs[k][:, at] if replacing else target
            return parts

        if (binary := np.isin(seen, (0, 1)).all()) and (
            dummy or (dummy is None and (i, j) in factors)
        ):
            return Contrast(name, shift(1, True), shift(0, True))
        if count and not binary and (seen % 1 == 0).all():
            return Contrast(name, shift(1, False), shift(-1, False), span=2)
        return Contrast(name, shift(1, False), x=designs[i][:, j])

    def contrasts(self, dummy: bool | None, count: bool) -> Iterator[Contrast]:
        """For each free column, and each tangled variable or level. The unidentified are NaN."""
        names = [part.names[j] for i, part in enumerate(self.parts) for j in self._free(i)]
        for name in [*dict.fromkeys(names), *self.tangled]:
            found: Iterable[Contrast] = (
                self._of_variable(name, dummy, count)
                if name in self.tangled
                else [self._of_column(name, dummy, count)]
            )
            if self.unidentified and self._sources(name) & self.unidentified:
                found = (c._replace(high=[(at, v * np.nan) for at, v in c.high]) for c in found)
            yield from found
