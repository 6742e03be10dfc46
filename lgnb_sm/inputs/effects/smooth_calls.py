"""Smooths as they are written: ``s(x, k=10, bs="tp", by=f)``."""

from __future__ import annotations

import ast
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Namespace
from lgnb_sm._warnings import warn
from lgnb_sm.effects import splines
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects import clock, smooths
from lgnb_sm.inputs.effects.smooths import Smooth
from lgnb_sm.inputs.formulas import expressions, scope, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.formula import Formula

#: The most basis functions in one smooth, and the most levels of its ``by=``.
MAX_BASIS, MAX_LEVELS = 400, 50

_BASES = {
    "tp": splines.thin_plate,
    "cr": splines.cubic,
    "ps": splines.p_spline,
    "cc": splines.cyclic,
    "te": splines.cubic,
}
_THIN_PLATE_K = {1: 10, 2: 30, 3: 110}
_USAGE = "s(x), s(x, z) or s(x, by=f), with the options k=, bs= and period="
_DAYS = "(pd.to_datetime({}, utc=True) - pd.Timestamp(0, tz='UTC')) / pd.Timedelta(days=1)"


@dataclass(frozen=True)
class SmoothCall:
    """``k`` has an entry for each margin, and ``slopes`` computes the covariates and ``by``."""

    text: str
    covariates: list[str]
    dated: list[bool]
    by: str | None
    bs: str
    k: list[int]
    period: tuple[float, float] | None
    slopes: str

    @property
    def needs(self) -> list[str]:
        return []

    def _fault(self, words: str) -> ValueError:
        return ValueError(f"In {self.text}, {words}")

    def _places(self, formula: Formula) -> tuple[list[int], dict[str, list[int]]]:
        """The covariates' columns; and for each curve, the end of its name and its multiplier."""
        terms = [term for term in formula.terms if not term.categorical]
        factors = [term for term in formula.terms if term.categorical]
        for term in (term for term in terms if len(term.columns) > 1):
            raise self._fault(f"{term.name} has several columns. Give it one number for each row.")
        at = [term.columns[0] for term in terms]
        if len(formula.terms) != len(self.covariates) + bool(self.by):
            raise self._fault("by= must be one column. Compute it as one first.")
        if not factors:
            return (at[:-1], {f":{self.by}": at[-1:]}) if self.by else (at, {"": []})
        if len(factors[0].columns) > MAX_LEVELS:
            raise self._fault(
                f"{self.by!r} has {len(factors[0].columns)} levels, and the limit is {MAX_LEVELS}. "
                f"Merge levels, or add a random slope, as ({self.covariates[0]} | {self.by})."
            )
        names = {j: formula.names[j].removeprefix(factors[0].name) for j in factors[0].columns}
        return at, {f":{self.by}{level}": [j] for j, level in names.items()}

    def _frame(self, points: Array) -> tuple[Array, Array]:
        """The origin and the unit of each covariate. An isotropic surface has one unit for all."""
        for name, x in zip(self.covariates, points.T, strict=True):
            if not np.ptp(x):
                raise self._fault(f"{name!r} is constant in the rows used. Remove the term.")
        if self.period:
            return np.array(self.period[:1]), np.diff(self.period)
        spans = np.ptp(points, axis=0)
        return points.min(axis=0), spans if self.bs == "te" else np.full(spans.size, spans.max())

    def _margin(self, points: Array, k: int, what: str, notes: list[str]) -> splines.Spline:
        """One basis on these distinct points, with no more functions than they can determine."""
        count, fewest = len(points), splines.monomials(points[:1]).size + 1
        if self.period:
            count = np.unique(np.round(points % 1, 12) % 1).size
        if count < fewest:
            raise self._fault(
                f"{what} has only {count} distinct values, and the smooth needs {fewest}. Use "
                "an ordinary term."
            )
        if (most := max(count + bool(self.period), 4 * (self.bs == "ps"))) < k:
            k = most
            notes.append(
                f"In {self.text}, k is lowered to {k}, as {what} has only {count} distinct values."
            )
            warn(notes[-1])
        return _BASES[self.bs](points, k)

    def _spline(self, points: Array, notes: list[str]) -> splines.Spline:
        """The basis for some points of unit size."""
        if self.bs == "te" or points.shape[1] == 1:
            triples = zip(points.T, self.k, self.covariates, strict=True)
            return splines.tensor(
                [self._margin(np.unique(x)[:, None], k, repr(n), notes) for x, k, n in triples]
            )
        what = f"({', '.join(self.covariates)})"
        return self._margin(smooths.tabulated(points).points, self.k[0], what, notes)

    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> list[Smooth]:
        """One smooth, or one for each level of a factor. ``centring.settled`` completes them."""
        assert slopes is not None
        (formula, matrix), notes = slopes, list[str]()
        at, curves = self._places(formula)
        origin, unit = self._frame(matrix[:, at])
        margins, penalties = self._spline((matrix[:, at] - origin) / unit, notes)
        penalised = penalties.any(axis=0)
        coding = np.eye(penalised.size)[:, np.argsort(~penalised, kind="stable")]
        return [
            Smooth(
                **smooths.one_level(f"s({', '.join(self.covariates)}){ending}", len(matrix)),
                predictor=predictor,
                formula=formula,
                slopes=at + by,
                columns=matrix[:, at + by],
                covariates=self.covariates,
                dated=self.dated,
                origin=origin,
                unit=unit,
                margins=margins,
                coding=coding,
                diagonals=penalties[:, penalised],
                remarks=notes,
            )
            for ending, by in curves.items()
        ]


def reads(request: object) -> set[str]:
    """The names that a smooth uses, which a '.' in the formula does not stand for."""
    if not isinstance(request, SmoothCall):
        return set()
    codes = [*request.covariates, *filter(None, [request.by])]
    with explained(request.text):
        return {name for code in codes for name, _ in scope.uses(code)}


def _covariate(text: str, term: str, data: pd.DataFrame) -> tuple[str, bool]:
    """The code for a covariate as a number, and whether it is a date."""
    try:
        name = expressions.column_name(expressions.parse(text))
    except (SyntaxError, ValueError):
        raise ValueError(f"The term {term} is malformed. Write {_USAGE}.") from None
    if re.match(r"C\(", text):
        raise ValueError(f"In {term}, {text} is a factor. For a curve in each level, use by=.")
    if name is None or not columns.has_column(data, name):
        return f"I(1.0 * ({text}))", False
    some = columns.column_of(data, name, term).dropna().iloc[:1000]
    if some.dtype == "category":
        raise ValueError(
            f"In {term}, column {name!r} is categorical. Convert it to numbers, or for a curve in "
            "each level, use by=."
        )
    sort = clock.sort_of(clock.typed(some, term)) if len(some) else "numbers"
    if sort == "numbers":
        return f"I({text})", False
    if sort == "durations":
        return f"I({text} / pd.Timedelta(days=1))", False
    dates = f"pd.PeriodIndex({text}).to_timestamp()" if sort.startswith("periods") else text
    return f"I({_DAYS.format(dates)})", True


def _multiplier(text: str, term: str, data: pd.DataFrame) -> str:
    """The code for ``by=``. A column of True and False is a factor, under either engine."""
    if columns.has_column(data, name := text.strip("`")):
        return f"C({text})" if columns.column_of(data, name, term).dtype.kind == "b" else text
    return text


def _value(text: str, term: str, caller: Namespace) -> object:
    """An option's value, which is written out or is a name of the caller's."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        pass
    if text[:1] in "([" and text[-1:] in ")]":
        return [_value(part, term, caller) for part in syntax.split(text[1:-1], ",")]
    if text not in caller:
        raise ValueError(
            f"In {term}, {text!r} is neither a constant nor a defined name. Write its value out."
        )
    return caller[text]


def _sizes(k: object, bs: str, count: int, term: str) -> list[int]:
    """The option ``k``, for each margin."""
    margins = count if bs == "te" else 1
    if k is None:
        k = 5 if margins > 1 else _THIN_PLATE_K[count]
    sizes: list[Any] = list(k) if isinstance(k, list | tuple) else [k] * margins
    fewest = splines.monomials(np.zeros((1, count // margins))).size + 1 + (bs in ("ps", "cc"))
    whole = all(isinstance(size, int | np.integer) and size >= fewest for size in sizes)
    if not whole or len(sizes) != margins:
        each = ", or one for each covariate" * (margins > 1)
        raise ValueError(f"In {term}, k must be a whole number from {fewest}{each}, not {k!r}.")
    if math.prod(map(int, sizes)) > MAX_BASIS:
        raise ValueError(
            f"{term} has {math.prod(map(int, sizes)):,} basis functions, and the limit is "
            f"{MAX_BASIS}. Lower k, or for finer detail use gp() or ar1()."
        )
    return list(map(int, sizes))


def _period(period: Any, bs: str, dated: bool, term: str) -> tuple[float, float] | None:
    """The option ``period``, in the covariate's units."""
    if bs != "cc":
        if period is not None:
            raise ValueError(f"In {term}, period= is for a cyclic smooth. Add bs='cc'.")
        return None
    try:
        if dated:
            period = clock.coordinate(pd.to_datetime(list(period), utc=True))
        start, end = np.asarray(period, float).tolist()
    except (TypeError, ValueError):
        start = end = np.nan
    if not -np.inf < start < end < np.inf:
        example = "('2020-01-01', '2021-01-01')" if dated else "(0, 24) for the hours of a day"
        raise ValueError(
            f"In {term}, bs='cc' needs period=(start, end), two rising values at which the curve "
            f"is the same, such as {example}."
        )
    return start, end


def parse(term: str, caller: Namespace, data: pd.DataFrame) -> list[SmoothCall] | None:
    """The smooth that a term is; None for any other term, or the caller's own function."""
    if callable(caller.get("s")):
        return None
    match = re.fullmatch(r"s\s*\((.*)\)", term, re.DOTALL)
    if not (match and syntax.balanced(syntax.masked(f"({match[1]})")[1:-1])):
        if re.search(r"(?<![\w.])s\s*\(", syntax.unquoted(term)):
            raise ValueError(
                f"In {term}, s() must be a term of its own, added with '+'. For an interaction, "
                "write s(x, by=f) or s(x, z, bs='te')."
            )
        return None
    plain, written = [], {}
    for piece in syntax.split(match[1], ","):
        if not (option := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.+)", piece, re.DOTALL)):
            plain.append(piece)
        elif option[1] in ("k", "bs", "by", "period"):
            written[option[1]] = option[2]
        else:
            raise ValueError(f"In {term}, {option[1]}= is not an option. Write {_USAGE}.")
    if not all(plain) or not 0 < len(set(plain)) == len(plain) <= 3:
        raise ValueError(f"{term} needs one to three different covariates. Write {_USAGE}.")
    by = written.pop("by", None)
    given = {name: _value(text, term, caller) for name, text in written.items()}
    bs = given.get("bs", "tp")
    if not (isinstance(bs, str) and bs in _BASES):
        hint = f" For a random effect, write (1 | {plain[0]})." * (bs == "re")
        listed = ", ".join(map(repr, _BASES))
        raise ValueError(f"In {term}, bs must be one of {listed}, not {bs!r}.{hint}")
    if len(plain) > 1 and bs not in ("tp", "te"):
        raise ValueError(f"In {term}, bs={bs!r} takes one covariate. Use bs='te' or 'tp'.")
    codes, dated = map(list, zip(*(_covariate(text, term, data) for text in plain), strict=True))
    k = _sizes(given.get("k"), bs, len(plain), term)
    period = _period(given.get("period"), bs, bool(dated[0]), term)
    slopes = " + ".join(["0", *codes, *([_multiplier(by, term, data)] if by else [])])
    return [SmoothCall(term, plain, dated, by, bs, k, period, slopes)]
