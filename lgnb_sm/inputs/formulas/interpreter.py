"""Run an expression step by step, keeping what it learns from the rows and tracing its gaps."""

from __future__ import annotations

import ast
import datetime
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy
from scipy import stats

from lgnb_sm._numeric import Array
from lgnb_sm._typing import ArrayLike, Namespace
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.expressions import Plan

# Methods, attributes and functions that would turn a missing value into an ordinary one.
_HIDE_GAPS = {
    *("astype", "isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "digitize", "codes"),
    *("str", "dt", "cat", "contains", "startswith", "endswith", "match", "fullmatch", "select"),
}
# Those whose result is a statistic even if it has several values.
_SUMMARIES = {
    *("quantile", "percentile", "nanquantile", "nanpercentile", "linspace", "histogram_bin_edges"),
    *("mean", "median", "std", "var", "sem", "min", "max", "sum", "prod", "size", "count"),
    *("nunique", "first", "last", "agg", "value_counts", "to_dict", "unique", "polyfit"),
}
_SCALARS = (str, int, float, np.number, np.bool_, datetime.date, datetime.timedelta, np.datetime64)


#: What one step learned from the rows: a ``value``, its ``groups``' values, or a function's memory.
Fact: TypeAlias = dict[str, Any]


class Value(NamedTuple):
    """A result, and the rows where it is missing if it has one value for each."""

    data: Any  # whatever the user's code gave
    gaps: Array | None = None


def is_plain(value: object) -> bool:
    """Whether a saved fit can hold this value."""
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufU" or is_plain(value.tolist())
    return isinstance(value, _SCALARS)


def in_order(values: Any) -> Any:
    """Rows that a sort or a groupby has rearranged, back in the order of the frame."""
    return values.sort_index() if isinstance(values, pd.Series | pd.DataFrame) else values


def _step_name(node: ast.expr) -> str:
    named = node.func if isinstance(node, ast.Call) else node
    return getattr(named, "attr", None) or getattr(named, "id", "")


def _as_whole(values: object) -> object:
    """Floats that are whole numbers as integers, which ``|`` and ``&`` need."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        filled = values.fillna(0)
        return filled.astype(np.int64) if (filled % 1 == 0).all() else values
    return values


def _truth(values: ArrayLike) -> Array:
    return pd.Series(values).to_numpy(bool, na_value=False)


class Interpreter:
    """Evaluates on ``frame``. If ``learning``, it fills ``learned``; otherwise it obeys it.

    ``learned`` is plain data, keyed by the code of the step that it stands in for. Rows take
    the statistics of the groups that they have in ``home``, which is ``frame`` by default.
    ``given`` holds statistics that were learned elsewhere, from more rows than these.
    """

    def __init__(
        self,
        plan: Plan,
        frame: pd.DataFrame,
        learned: dict[str, Fact],
        learning: bool = False,
        home: pd.DataFrame | None = None,
        given: Namespace | None = None,
    ) -> None:
        self.given = given or {}
        self.home = None if home is None else Interpreter(plan, home, learned)
        self.plan, self.index, self.learned, self.learning = plan, frame.index, learned, learning
        self.data = {**plan.names, **dict(frame.items())}
        self.names = self.data | {"Q": self.data.__getitem__}

    def _has_rows(self, value: object) -> bool:
        """Whether a value has one item for each row of the frame."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return len(value) == len(self.index) and bool(
                value.index.equals(self.index) or value.index.sort_values().equals(self.index)
            )
        arrays = np.ndarray | list | tuple | pd.api.extensions.ExtensionArray | pd.Index
        return (
            isinstance(value, arrays)
            and getattr(value, "ndim", 1) > 0
            and len(value) == len(self.index)
        )

    def _valued(self, value: Any) -> Value:
        """A result with the rows in which it is missing, if it has rows."""
        if not self._has_rows(value):
            return Value(value)
        gaps = np.asarray(pd.isna(in_order(value)))
        return Value(value, np.asarray(gaps.reshape(len(gaps), -1).any(axis=1)))

    def run(self, node: ast.expr, given: Namespace) -> Any:
        """Evaluate an expression in one go, with these further names."""
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**self.names, **given})

    def value(self, node: ast.expr) -> Value:
        """Evaluate an expression one step at a time, learning or reusing its statistics."""
        if not self.plan.reads(node):
            return Value(self.run(node, {}))
        if name := expressions.column_name(node):
            return self._valued(self.data[name])
        key = ast.unparse(node)
        if key in self.given:
            self.learned[key] = {"value": self.given[key]}
            return Value(self.given[key])
        known = None if self.learning else self.learned.get(key)
        if known and "value" in known:
            labels = known.get("labels")
            return Value(known["value"] if labels is None else pd.Series(known["value"], labels))
        if known and "groups" in known:
            return self._valued(self._looked_up(node, known))
        before = set(self.learned)
        given: dict[str, Value] = {}

        def held(child: ast.expr) -> ast.expr:
            value = self.value(child)
            given[name := f"_operand_{len(given)}"] = value
            return ast.Name(name, ast.Load())

        step = expressions.with_operands(node, held)
        result = self._step(node, step, given, key)
        if self.learning and (fact := self._fact(node, result, list(given.values()))):
            for inner in set(self.learned) - before if "value" in fact else ():
                del self.learned[inner]
            self.learned[key] = fact
            return Value(result) if "value" in fact else self._valued(result)
        if isinstance(node, ast.List | ast.Tuple) or _step_name(node) == "shape":
            return Value(result)
        return Value(result, self._gaps(node, self._valued(result), list(given.values())))

    def _step(self, node: ast.expr, step: Any, given: dict[str, Value], key: str) -> object:
        """One operation on operands that have been computed."""
        function = self.plan.function(node.func) if isinstance(node, ast.Call) else None
        logic = getattr(node, "op", None)

        def run(values: dict[str, Any]) -> Any:
            if isinstance(logic, expressions.LOGIC):
                values = {name: _as_whole(value) for name, value in values.items()}
                flags = next(iter(values.values()))
                whole = isinstance(flags, pd.Series) and flags.dtype.kind == "i"
                if isinstance(logic, ast.Invert) and whole:
                    return (flags == 0).astype(np.int64)
            if isinstance(logic, ast.Pow):  # powers of large integers overflow silently
                values = {name: 1.0 * value for name, value in values.items()}
            for known, learner in ((pd.cut, _cut), (pd.qcut, _cut), (stats.zscore, _zscore)):
                if function is known and (self.learning or key in self.learned):
                    call = ast.Call(ast.Name("_learner", ast.Load()), step.args, step.keywords)
                    memory = {} if self.learning else self.learned[key]
                    result = self.run(call, values | {"_learner": learner(known, memory)})
                    self.learned.update({key: memory} if memory else {})
                    return result
            return self.run(step, values)

        return self._around_gaps(run, given)

    def _around_gaps(
        self, run: Callable[[dict[str, object]], Any], given: dict[str, Value]
    ) -> object:
        """A step that missing values defeat, as they do ``np.median``, is run without them."""
        values = {name: value.data for name, value in given.items()}
        rows = {
            name: v.gaps
            for name, v in given.items()
            if v.gaps is not None and self._has_rows(v.data)
        }
        present = columns.in_none(rows.values(), len(self.index))
        if present.all() or not present.any():
            return run(values)
        try:
            result = run(values)
            if not np.asarray(pd.isna(result)).all():
                return result
        except (ValueError, TypeError, AttributeError):
            pass
        result = run(values | {name: _taken(values[name], present) for name in rows})
        if np.shape(result)[:1] != (present.sum(),):
            return result
        kind = pd.Series if np.ndim(result) == 1 else pd.DataFrame
        return kind(result).set_axis(self.index[present]).reindex(self.index)

    def _gaps(self, node: ast.expr, found: Value, given: list[Value]) -> Array | None:
        """Where a step is missing. NaN that arithmetic makes is no gap, but an error to come."""
        inherited = [value.gaps for value in given if value.gaps is not None]
        if not inherited or (found.gaps is None and _step_name(node) not in _HIDE_GAPS):
            return found.gaps
        gaps, op = np.logical_or.reduce(inherited), getattr(node, "op", None)
        if isinstance(op, ast.BitOr | ast.BitAnd) and gaps.any():
            for value in given:  # True | missing is True, and False & missing is False
                if value.gaps is not None and pd.api.types.is_bool_dtype(value.data):
                    gaps = gaps & (value.gaps | (_truth(value.data) != isinstance(op, ast.BitOr)))
        if self.plan.is_arithmetic(node) or isinstance(op, expressions.LOGIC):
            return gaps
        if isinstance(node, ast.Call) and self.plan.function(node.func) is np.where:
            test, *choices = (False if v.gaps is None else v.gaps for v in given[-3:])
            chosen = np.where(_truth(given[-3].data), choices[0], choices[1])
            assert found.gaps is not None
            return np.asarray(test | chosen | found.gaps)
        if _step_name(node) in _HIDE_GAPS:
            return gaps if found.gaps is None else gaps | found.gaps
        return found.gaps

    def _fact(self, node: ast.expr, result: Any, given: list[Value]) -> Fact | None:
        """What must be kept of a step that reduces the rows to a statistic."""
        grouped = bool(given) and isinstance(given[0].data, SeriesGroupBy)
        name = _step_name(node)
        if grouped and name == "transform":
            return self._by_group(node, result, given)
        if isinstance(result, _SCALARS):
            return {"value": result}
        if name not in _SUMMARIES or (np.shape(result)[:1] == self.index.shape and not grouped):
            return None
        if isinstance(result, pd.Series):
            return {"value": result.to_numpy(), "labels": result.index.tolist()}
        if isinstance(result, pd.api.extensions.ExtensionArray):
            result = np.asarray(result)
        return {"value": result} if is_plain(result) else None

    def _keys(self, node: ast.expr) -> pd.MultiIndex | None:
        """The group of each row, for ``x.groupby(keys).transform(...)``."""
        match node:
            case ast.Call(ast.Attribute(ast.Call(ast.Attribute(attr="groupby"), args, named))):
                for by in [*args, *(word.value for word in named if word.arg == "by")][:1]:
                    parts = by.elts if isinstance(by, ast.List) else [by]
                    keys = [(self.home or self).value(part).data for part in parts]
                    if all(map(self._has_rows, keys)):
                        return pd.MultiIndex.from_arrays([np.asarray(key) for key in keys])
        return None

    def _by_group(self, node: ast.expr, result: pd.Series, given: list[Value]) -> Fact | None:
        """Each group's value of a ``groupby().transform()``; None if it is no statistic."""
        how = given[1].data
        if callable(how):
            reduces = np.ndim(how(next(iter(given[0].data))[1])) == 0
        else:
            reduces = how in _SUMMARIES
        if not reduces or (keys := self._keys(node)) is None:
            return None
        first = ~keys.duplicated() & (np.array(keys.codes) >= 0).all(axis=0)
        groups = keys[first]
        return {
            "groups": [groups.get_level_values(j).tolist() for j in range(keys.nlevels)],
            "values": result.to_numpy()[first],
            "alone": ~keys.duplicated(keep=False)[first],
        }

    def _looked_up(self, node: ast.expr, known: Fact) -> pd.Series:
        """Each row's value of a statistic that ``_by_group`` kept, by the row's group."""
        keys = self._keys(node)
        assert keys is not None
        at = pd.MultiIndex.from_arrays(known["groups"]).get_indexer(keys)
        if (unseen := (at < 0) & (np.array(keys.codes) >= 0).all(axis=0)).any():
            labels = [key[0] if len(key) == 1 else key for key in keys[unseen].unique()]
            raise ValueError(
                f"the fit holds no statistic for the group(s) {columns.examples(labels)}. To "
                "predict for new groups, compute the term as a column and fit again."
            )
        return pd.Series(known["values"]).reindex(at).set_axis(self.index)


def _taken(values: ArrayLike, rows: Array) -> ArrayLike:
    return (np.asarray(values) if isinstance(values, list | tuple) else in_order(values))[rows]


def _cut(function: Any, memory: Fact) -> Callable[..., object]:
    """``pd.cut`` or ``pd.qcut``, with the bins that it finds the first time."""

    def cut(x: ArrayLike, *args: object, **options: object) -> ArrayLike:
        if not memory:
            result, bins = function(x, *args, **options | {"retbins": True})
            if not isinstance(bins, pd.IntervalIndex):
                factor = pd.Series(result).dtype
                named = isinstance(factor, pd.CategoricalDtype)
                right = function is pd.qcut or options.get("right", (*args[1:2], True)[0])
                lowest = function is pd.qcut or options.get("include_lowest", False)
                levels = factor.categories.tolist() if named else None
                if levels is None or (factor.ordered and len(levels) == len(bins) - 1):
                    memory.update(bins=list(bins), right=right, lowest=lowest, levels=levels)
            return result
        codes = pd.cut(x, memory["bins"], memory["right"], False, include_lowest=memory["lowest"])
        if memory["levels"] is None:
            return codes
        whole = np.nan_to_num(np.asarray(codes, float), nan=-1).astype(int)
        factor = pd.Categorical.from_codes(whole, memory["levels"], ordered=True)
        return pd.Series(factor, x.index) if isinstance(x, pd.Series) else factor

    return cut


def _zscore(function: Any, memory: Fact) -> Callable[..., object]:
    """SciPy's ``zscore``, with the mean and the scale that it finds the first time."""

    def zscore(a: Array, *args: object, **options: object) -> ArrayLike:
        if not memory:
            result = function(a, *args, **options)
            if np.ndim(result) != 1 or np.isnan(result).all():
                return result
            memory.update(mean=np.nanmean(a), scale=np.nanstd(a) / np.nanstd(result))
        return (a - memory["mean"]) / memory["scale"]

    return zscore
