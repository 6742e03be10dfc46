"""The steps of a formula that learn from the rows. Each learns from all of them, or is refused."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lgnb_sm import _private
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.derived import Derived, explained
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.interpreter import Fact, Interpreter
from lgnb_sm.inputs.partitions.parts import Parts, unavailable
from lgnb_sm.inputs.partitions.reader import Chosen, Reader
from lgnb_sm.inputs.partitions.statistics import PartitionedVector

_STATISTICS: dict[str, Callable[..., ArrayLike]] = {
    "mean": lambda x: x.moments.mean,
    "sum": lambda x: x.moments.mean * x.moments.size,
    "min": lambda x: x.moments.low,
    "max": lambda x: x.moments.high,
    "var": lambda x, *, ddof: x.variance(ddof),
    "std": lambda x, *, ddof: np.sqrt(x.variance(ddof)),
    "median": lambda x: x.quantiles(0.5),
    "quantile": lambda x, q=0.5: x.quantiles(q),
    "percentile": lambda x, q: x.quantiles(np.divide(q, 100)),
}
_OF_NUMPY = {getattr(np, nan + name): name for name in _STATISTICS for nan in ("", "nan")}
_ACROSS_ROWS = {
    *("shift", "diff", "lag", "roll", "rolling", "expanding", "ewm", "pct_change", "rank", "qcut"),
    *("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate", "groupby"),
    *("factorize", "duplicated"),
}
_SPLINE = ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")


def refusal(code: str) -> ValueError:
    """The error for a term that cannot learn from all the partitions."""
    return unavailable(
        f"The term {code!r}, which depends on other rows than its own,",
        "Compute it as a column of the frame. The terms that can learn from all partitions are "
        "center, scale, standardize and bs, and the mean, std, var, sum, min, max, median and "
        "quantiles of numbers.",
    )


def transforms(plan: Plan, code: str) -> list[ast.Call]:
    """The calls in a factor of which its engine keeps a memory, in the order written."""
    nodes = ast.walk(expressions.parse(plan.rewritten.get(code, code)))
    calls = [node for node in nodes if isinstance(node, ast.Call) and plan.is_transform(node)]
    found = [
        call
        for call in calls
        if ast.unparse(call.func) != "C"
        and any(hasattr(plan.function(call.func), mark) for mark in _private.TRANSFORM_MARKS)
    ]
    return sorted(found, key=lambda call: (call.lineno, call.col_offset))


def refuse_across_rows(reader: Reader) -> None:
    """The terms that are known by their text to need other rows."""
    for plan, side in zip(reader.plans(), reader.factors, strict=True):
        for code in plan.loose:
            raise refusal(code)
        for name, node in plan.pieces.items():
            for step in ast.walk(node):
                called = step.func if isinstance(step, ast.Call) else None
                label = getattr(called, "attr", None)
                if (
                    label is None
                    and isinstance(called, ast.Name)
                    and called.id not in reader.namespace
                ):
                    label = called.id
                if label in _ACROSS_ROWS and plan.reads(step):
                    raise refusal(plan.owners[name])
        for code in {code for term in side for code in term}:
            for call in transforms(plan, code):
                nested = len(transforms(plan, ast.unparse(call))) > 1
                if nested or not call.args or ast.unparse(call.func) in reader.namespace:
                    raise refusal(code)


def _is_settled(plan: Plan, node: ast.expr, known: Namespace) -> bool:
    """Whether an expression reads the rows only through statistics that are known."""
    if not plan.reads(node) or ast.unparse(node) in known:
        return True
    parts = [] if expressions.column_name(node) else expressions.operands(node)
    return bool(parts) and all(_is_settled(plan, part, known) for part in parts)


def _inside_out(node: ast.expr) -> Iterator[ast.expr]:
    for part in expressions.operands(node):
        yield from _inside_out(part)
    yield node


def _operand(
    reader: Reader, side: int, node: ast.expr, code: str, data: pd.DataFrame
) -> Array | None:
    """The values that are present, in a partition's subset."""
    if not len(data := reader.wanted(data)):
        return None
    plan = reader.plans()[side]
    with explained(code):
        value = reader.evaluator(plan, data, plan.reads(node)).value(node)
    if value.gaps is None or np.ndim(value.data) != 1:
        raise refusal(code)
    present = pd.Series(value.data)[~value.gaps]
    if not present.size:
        return None
    if (present := columns.plain(present)).dtype.kind not in "bif":
        raise refusal(code)
    values = present.to_numpy(float)
    return values[~np.isnan(values)]


def _statistic(
    reader: Reader, frames: Parts[pd.DataFrame], side: int, node: ast.Call, code: str
) -> ArrayLike | None:
    """The value of a call on the whole frame, or None if it is no statistic."""
    plan, function = reader.plans()[side], node.func
    name = next((n for f, n in _OF_NUMPY.items() if f is plan.function(function)), None)
    if name and node.args:
        operand, others, ddof = node.args[0], node.args[1:], 0
    elif isinstance(function, ast.Attribute) and function.attr in _STATISTICS:
        name, operand, others, ddof = function.attr, function.value, node.args, 1
    else:
        return None
    if _is_settled(plan, operand, reader.statistics):
        return None
    words = {str(word.arg): word.value for word in node.keywords}
    if not all(_is_settled(plan, part, reader.statistics) for part in [*others, *words.values()]):
        raise refusal(code)
    constants = Interpreter(plan, pd.DataFrame(), {}, given=reader.statistics)
    options = {key: constants.value(value).data for key, value in words.items()}
    given = [constants.value(other).data for other in others]
    if name in ("var", "std"):
        # A method's default is pandas' or NumPy's, by the type of its object.
        if ddof and "ddof" not in options and not _is_series(plan, operand, reader.statistics):
            raise refusal(code)
        options.setdefault("ddof", ddof)
    try:
        inspect.signature(_STATISTICS[name]).bind(None, *given, **options)
    except TypeError:
        raise refusal(code) from None
    vector = PartitionedVector(frames, partial(_operand, reader, side, operand, code))
    return _STATISTICS[name](vector, *given, **options)


def _is_series(plan: Plan, node: ast.expr, known: Namespace) -> bool:
    """Whether an expression is arithmetic on columns."""
    if expressions.column_name(node) or _is_settled(plan, node, known):
        return True
    parts = expressions.operands(node)
    return plan.is_arithmetic(node) and all(_is_series(plan, part, known) for part in parts)


@quiet
def with_statistics(reader: Reader, frames: Parts[pd.DataFrame]) -> Reader:
    """The reader with the statistics that its pieces ask for, such as ``x.mean()``."""
    for side, plan in enumerate(reader.plans()):
        for name, piece in plan.pieces.items():
            for node in _inside_out(piece):
                if (
                    isinstance(node, ast.Call)
                    and (key := ast.unparse(node)) not in reader.statistics
                ):
                    value = _statistic(reader, frames, side, node, plan.owners[name])
                    if value is not None:
                        reader = replace(reader, statistics=reader.statistics | {key: value})
    return reader


def check_learned(plan: Plan, derived: Derived, known: Namespace) -> None:
    """Refuse the pieces that have learned something from only the rows at hand."""
    for name in derived.refused:
        raise refusal(plan.owners[name])
    for key, fact in derived.learned.items():
        node = expressions.parse(key)
        if "bins" in fact and isinstance(node, ast.Call) and plan.function(node.func) is pd.cut:
            for bins in [*node.args[1:2], *(w.value for w in node.keywords if w.arg == "bins")]:
                constants = Interpreter(plan, pd.DataFrame(), {}, given=known)
                if _is_settled(plan, bins, known) and np.ndim(constants.value(bins).data):
                    node = bins
        if not _is_settled(plan, node, known):
            owners = (
                plan.owners[n] for n, piece in plan.pieces.items() if key in ast.unparse(piece)
            )
            raise refusal(next(owners, key))


def argument(reader: Reader, chosen: Chosen, side: int, call: ast.Call, code: str) -> Array:
    """What a transform is applied to, in the rows used."""
    own = chosen.sides[side]
    names = own.plan.reads(call.args[0])
    data, extras = own.inputs(reader.table(chosen.data[chosen.keep], names))
    with explained(code):
        values = np.asarray(Interpreter(own.plan, data, {}).run(call.args[0], extras), float)
    if values.shape != (len(data),):
        raise refusal(code)
    return values


def _argument(
    reader: Reader, side: int, call: ast.Call, code: str, data: pd.DataFrame
) -> Array | None:
    found = reader.used(data)
    return found and argument(reader, found[0], side, call, code)


def _memory(formula: Formula, code: str, place: int, call: ast.Call) -> Fact:
    """What the engine has learned for one call."""
    if formula.engine == "patsy":
        key = _private.patsy_transform_key(place, ast.unparse(call.func))
        return formula.memory["factors"][code]["transforms"][key]
    for key, memory in formula.memory["transforms"].items():
        if ast.dump(expressions.parse(key)) == ast.dump(call):
            return memory
    raise refusal(code)


def _corrected(memory: Fact, call: ast.Call, x: PartitionedVector) -> Fact | None:
    """What a transform would have learned from all rows. It has seen their extremes."""
    name, words = ast.unparse(call.func), {str(word.arg): word.value for word in call.keywords}
    if memory.keys() >= set(_private.PATSY_CENTER):
        size, mean = x.moments[:2]
        return dict(zip(_private.PATSY_CENTER, (size, np.array([mean * size])), strict=True))
    if memory.keys() >= set(_private.PATSY_STANDARDIZE):
        size, mean, squares = x.moments[:3]
        values = size, np.array([mean]), np.array([squares])
        return dict(zip(_private.PATSY_STANDARDIZE, values, strict=True))
    if name in ("center", "scale", "standardize") and "ddof" in memory:
        flags = [*call.args[1:3], *(value for key, value in words.items() if key != "ddof")]
        if not all(ast.unparse(flag) in ("True", "False") for flag in flags):
            return None
        size, mean, squares = x.moments[:3]
        squares += size * mean * mean * (memory["center"] is None)
        found = {"center": mean, "scale": np.sqrt(squares / (size - memory["ddof"]))}
        return {key: value for key, value in found.items() if memory[key] is not None}
    given = {
        k: ast.unparse(v) for k, v in (dict(zip(_SPLINE, call.args, strict=False)) | words).items()
    }
    placed = given.get("knots", "None") != "None"
    if name == "bs" and set(given) <= set(_SPLINE) and given.get("degree", "3").isdigit():
        key = _private.PATSY_KNOTS if _private.PATSY_KNOTS in memory else "knots"
        order = int(given.get("degree", 3)) + 1
        knots = np.array(memory[key], float)
        if not placed:
            knots[order:-order] = x.quantiles(np.linspace(0, 1, knots.size - 2 * order + 2)[1:-1])
        return {key: knots.tolist() if key == "knots" else knots}
    if name in ("cr", "cc", "cs") and placed and len(call.args) < 4 and "constraints" not in words:
        return {}
    return None if memory else {}


@quiet
def correct_transforms(
    reader: Reader, frames: Parts[pd.DataFrame], side: int, formula: Formula
) -> None:
    """Replace what the engine has learned from a few rows by what all of them teach."""
    plan = reader.plans()[side]
    for code in dict.fromkeys(code for term in reader.factors[side] for code in term):
        for place, call in enumerate(transforms(plan, code)):
            memory = _memory(formula, code, place, call)
            vector = PartitionedVector(frames, partial(_argument, reader, side, call, code))
            if (found := _corrected(memory, call, vector)) is None:
                raise refusal(code)
            memory.update(found)
