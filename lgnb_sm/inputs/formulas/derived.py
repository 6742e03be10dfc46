"""The pieces of a formula that are computed before the engine runs, for any rows."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.columns import Kind
from lgnb_sm.inputs.formulas import expressions, scope
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.interpreter import Fact, Interpreter, Value, in_order, is_plain


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Turn whatever a formula engine raises into a ValueError that quotes the formula."""
    try:
        yield
    except Exception as error:
        reason = getattr(error, "message", None) or str(error)
        hint = ' Write a name with spaces or symbols as Q("my name").'
        hint += " Write a chain of methods inside I()." * (")." in text)
        raise ValueError(
            f"Cannot evaluate {text.strip()!r}: {reason}" + hint * isinstance(error, SyntaxError)
        ) from error


def refusal(code: str) -> ValueError:
    """The error for a term whose value in a row depends on other rows."""
    return ValueError(
        f"The term {code!r} depends on other rows than its own, so it cannot be evaluated for new "
        "rows or moved for a marginal effect. Compute it as a column and fit again. To centre or "
        "scale, write center(x), standardize(x) or I(x - x.mean()), which keep what they learn."
    )


def _trials(series: list[pd.Series], count: int) -> list[Array]:
    """Sets of rows on which a function of more than one row is likely to change its values."""
    spread = np.unique(np.linspace(0, count - 1, 64).astype(int))
    extremes = {0, count // 2, count - 1}
    for values in series:
        gaps = values.isna().to_numpy()
        extremes |= {int(gaps.argmax()), count - 1 - int(gaps[::-1].argmax())}
        if values.dtype.kind in "bif" and not gaps.all():
            extremes |= {int(values.argmin()), int(values.argmax())}
    return [spread[::-1], spread[::3], *(np.array([row, row]) for row in sorted(extremes))]


def _same(found: ArrayLike, expected: ArrayLike) -> bool:
    """Whether two results have the same gaps, and the same values up to rounding."""
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape or (pd.isna(found) != (gaps := pd.isna(expected))).any():
        return False
    found, expected = found[~gaps], expected[~gaps]
    if found.dtype.kind == "f" and expected.dtype.kind == "f":
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        return bool(np.allclose(found, expected, rtol=1e-12, atol=1e-13 * size))
    return bool((found == expected).all())


def is_row_wise(
    compute: Callable[[pd.DataFrame], ArrayLike], frame: pd.DataFrame, whole: ArrayLike
) -> bool:
    """Whether ``compute`` gives rows, alone or reordered, their values in ``whole``."""
    result = pd.DataFrame(whole)
    series = [values for table in (frame, result.iloc[:, :3]) for _, values in table.items()]
    for rows in _trials(series, len(frame)):
        try:
            found = pd.DataFrame(compute(frame.iloc[rows].reset_index(drop=True)))
        except Exception:  # whatever a user's function raises for too few rows
            return False
        if not _same(found, result.iloc[rows]):
            return False
    return True


def _column(value: Value, name: str) -> Any:
    """A piece as a Series or a matrix with missing values in its gaps, or as a constant."""
    if value.gaps is None:
        labelled = isinstance(value.data, pd.Series | pd.Index)
        return np.asarray(value.data) if labelled else value.data
    if np.ndim(value.data) > 1:
        return np.where(value.gaps[:, None], np.nan, np.asarray(in_order(value.data), float))
    series = pd.Series(in_order(value.data)).reset_index(drop=True).rename(name)
    if not value.gaps.any():
        return series
    return (series.astype("boolean") if series.dtype == bool else series).mask(value.gaps)


@dataclass
class Pieces:
    """Values for some rows by made-up name, and the rows where each one is missing."""

    values: dict[str, Any] = field(default_factory=dict)
    gaps: dict[str, Array] = field(default_factory=dict)

    def add(self, name: str, value: Value, label: str) -> None:
        self.values[name] = _column(value, label)
        if value.gaps is not None:
            self.gaps[name] = value.gaps

    def on(self, rows: Array) -> dict[str, object]:
        """The values on rows where none is missing."""
        taken = dict(self.values)
        for name in self.gaps:
            values = taken[name][rows]
            if isinstance(values, pd.Series):
                values = columns.plain(values.reset_index(drop=True))
            taken[name] = values
        return taken


@dataclass
class Derived:
    """What the pieces of one formula learned, as plain data.

    Attributes
    ----------
    kinds
        The type of each variable that they read.
    learned
        Statistics of the rows, by the code that computed them.
    refused
        The pieces, and the factors, that are not a function of one row.
    """

    kinds: dict[str, Kind] = field(default_factory=dict)
    learned: dict[str, Fact] = field(default_factory=dict)
    refused: list[str] = field(default_factory=list)

    @classmethod
    @quiet
    def learn(
        cls, plan: Plan, frame: pd.DataFrame, given: Namespace | None = None
    ) -> tuple[Derived, Pieces]:
        """Compute the pieces on all of ``frame``, which may have missing values.

        ``given`` holds the values of statistics that are known already, by their code.
        """
        made, pieces = cls(), Pieces()
        for name, node in plan.pieces.items():
            inputs = frame[sorted(plan.reads(node) - plan.tables)]
            made.kinds |= {key: columns.kind_of(series) for key, series in inputs.items()}
            with explained(plan.owners[name]):
                value = Interpreter(plan, inputs, made.learned, True, given=given).value(node)
            pieces.add(name, value, plan.owners[name])
            if value.gaps is None and (
                name in plan.rewritten.values()
                or (
                    isinstance(value.data, pd.Series | pd.DataFrame)
                    and len(value.data) == len(frame)
                )
            ):
                raise ValueError(
                    f"The term {plan.owners[name]!r} does not give one value for each row, under "
                    "that row's label. Compute it as a column."
                )
            if value.gaps is None and is_plain(pieces.values[name]):
                made.learned[ast.unparse(node)] = {"value": pieces.values[name]}
            elif value.gaps is None or not made._is_row_wise(plan, name, inputs, pieces):
                made.refused.append(name)
        return made, pieces

    def _is_row_wise(self, plan: Plan, name: str, inputs: pd.DataFrame, pieces: Pieces) -> bool:
        """Whether a piece is a function of one row, given what has been learned."""

        def compute(rows: pd.DataFrame) -> ArrayLike:
            return _column(Interpreter(plan, rows, self.learned).value(plan.pieces[name]), name)

        return is_row_wise(compute, inputs, pieces.values[name])

    @quiet
    def compute(
        self, plan: Plan, frame: pd.DataFrame, moved: Mapping[str, ArrayLike] | None = None
    ) -> Pieces:
        """The pieces for new rows, or for the fit's with the values ``moved`` in some variables."""
        pieces = Pieces()
        for name, node in plan.pieces.items():
            code = plan.owners[name]
            if moved is not None and name in frame and self.moving(plan, node).isdisjoint(moved):
                pieces.add(name, Value(frame[name], np.zeros(len(frame), bool)), code)
                continue
            if name in self.refused:
                raise refusal(code)
            inputs, home = self._read(plan.reads(node), frame), None
            if moved is not None:
                inputs, home = self._read(plan.reads(node), frame.assign(**moved)), inputs
            with explained(code):
                pieces.add(
                    name, Interpreter(plan, inputs, self.learned, home=home).value(node), code
                )
            # New rows can show what the fit's did not, such as a gap that is filled from above.
            if (
                moved is None
                and name in pieces.gaps
                and not self._is_row_wise(plan, name, inputs, pieces)
            ):
                raise refusal(code)
        return pieces

    def evaluated(self, plan: Plan, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """An expression that gives one column, on new rows."""
        code, inputs = ast.unparse(node), self._read(plan.reads(node), frame)
        with explained(code):
            return _column(Interpreter(plan, inputs, self.learned).value(node), code)

    def _read(self, names: set[str], frame: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({n: columns.conformed(frame[n], self.kinds[n]) for n in sorted(names)})

    def moving(self, plan: Plan, node: ast.expr) -> set[str]:
        """The variables of an expression, less those that it reads only for a statistic."""
        if {"value", "groups"} & set(self.learned.get(ast.unparse(node), ())):
            return set()
        if expressions.column_name(node) or not (parts := expressions.operands(node)):
            return plan.reads(node)
        return set().union(*(self.moving(plan, part) for part in parts))

    def constants(self, plan: Plan) -> dict[str, object]:
        """The pieces that are statistics, such as a spline's knots."""
        facts = {
            name: self.learned.get(ast.unparse(node), {}) for name, node in plan.pieces.items()
        }
        return {name: fact["value"] for name, fact in facts.items() if "value" in fact}

    def forgetting(self, plan: Plan, keys: list[str]) -> Derived:
        """A copy without these statistics, which refuses the pieces that need them."""
        codes = {name: ast.unparse(node) for name, node in plan.pieces.items()}
        lost = [name for name, code in codes.items() if any(key in code for key in keys)]
        learned = {key: fact for key, fact in self.learned.items() if key not in keys}
        return replace(self, learned=learned, refused=self.refused + lost)

    def without_rows(self, plan: Plan, count: int) -> Derived:
        """Forget the statistics of one-row groups, and tables nearly as long as the data."""
        most = max(count // 2, 2)
        long = [k for k, fact in self.learned.items() if scope.holds_rows(fact.get("value"), most)]
        made = self.forgetting(plan, long)
        for key, fact in made.learned.items():
            if "groups" in fact:
                kept = ~fact["alone"]
                made.learned[key] = {
                    "groups": [list(itertools.compress(labels, kept)) for labels in fact["groups"]],
                    "values": fact["values"][kept],
                    "alone": fact["alone"][kept],
                }
        return made
