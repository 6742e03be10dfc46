"""The rows that a model is fitted to, from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from lgnb_sm._numeric import Array
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import engines, formula, scope, syntax
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.expressions import Plan
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.formulas.names import prepared, resolve
from lgnb_sm.inputs.formulas.side import Side

_NUMERIC = ("offset", "exposure", "freq_weights")


class Part(NamedTuple):
    """The names of one design's columns, and its formula if it has one."""

    names: list[str]
    formula: Formula | None = None
    labelled: bool = True  # False if the names are made up


class Origin(NamedTuple):
    """How to find the rows used in the caller's data. It is never saved."""

    index: pd.Index
    frame: pd.DataFrame | None
    keep: Array
    without: Callable[[Array], Sample]  # the sample with these rows of the data missing too


@dataclass
class Sample:
    """Complete rows. ``vectors`` holds those of offset, exposure, weights and labels given.

    ``sources`` names the column that each came from, or is None for an array. ``index`` is
    None if the input was not pandas, and ``frame`` holds the variables of the formulas, with
    the pieces computed from them.
    """

    response: str
    y: Array
    designs: list[Array]
    parts: list[Part]
    vectors: dict[str, Array]
    sources: dict[str, str | None]
    index: pd.Index | None
    dropped: int
    frame: pd.DataFrame | None = None
    origin: Origin | None = field(default=None, repr=False)
    zero_design: str = ""  # "same" as the mean's, "ones", or the zero part's "own"

    def __post_init__(self) -> None:
        if len(self.designs) > 1 and not self.zero_design:
            same, ones = (
                np.array_equal(self.designs[0], self.designs[1]),
                (self.designs[1] == 1).all(),
            )
            self.zero_design = "same" if same else "ones" if ones else "own"

    @property
    def total_offset(self) -> Array:
        return total_offset(self.vectors, self.y.size)


def total_offset(vectors: Mapping[str, Array], rows: int) -> Array:
    """The offset plus the log of the exposure."""
    return np.zeros(rows) + vectors.get("offset", 0) + np.log(vectors.get("exposure", 1))


def _subset_mask(subset: Any, index: pd.Index, frame: pd.DataFrame | None) -> Array:
    if subset is None:
        return np.ones(len(index), bool)
    if isinstance(subset, slice):
        return index.isin(index.to_series().loc[subset].index)
    if isinstance(subset, str) or pd.api.types.infer_dtype(columns.as_series(subset)) == "boolean":
        mask = columns.aligned(subset, "subset", index, frame)
        if pd.api.types.infer_dtype(mask) != "boolean":
            raise ValueError(f"subset column {subset!r} must hold True or False.")
        return mask.astype("boolean").fillna(False).to_numpy(bool, copy=True)
    labels = pd.Index(list(subset))
    if len(absent := labels[~labels.isin(index)]):
        raise ValueError(f"subset has labels that are not in the data: {columns.examples(absent)}.")
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset repeats row labels. Pass a True/False mask, or use freq_weights=.")
    return index.isin(labels)


def checked_vectors(given: Mapping[str, pd.Series], keep: Array) -> dict[str, Array]:
    """Offset, exposure, weights and labels on the rows kept."""
    vectors = {}
    for role, series in given.items():
        subject = columns.described(role, series)
        if role not in _NUMERIC:
            vectors[role] = columns.plain(series[keep]).to_numpy()
            continue
        vectors[role] = values = columns.numbers(series[keep], role)
        if role == "exposure":
            columns.check_exposure(values, subject)
        remedy = "If it is the log of an exposure of zero, drop those rows."
        columns.refuse(np.isinf(values), subject, "infinite", remedy)
    return vectors


class _Selection:
    """Which of the caller's rows are used, and the options' values on them."""

    def __init__(
        self,
        index: pd.Index,
        frame: pd.DataFrame | None,
        gaps: dict[Any, Array],
        options: Mapping[str, Any],
        also_missing: Array | None,
    ) -> None:
        options = dict(options)
        missing, subset = options.pop("missing", "drop"), options.pop("subset", None)
        if missing not in ("drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")
        given = {
            role: columns.aligned(value, role, index, frame)
            for role, value in options.items()
            if value is not None
        }
        self.sources = {
            role: series.name if _is_column(series, frame) else None
            for role, series in given.items()
        }
        gaps |= {series.name or role: series.isna().to_numpy() for role, series in given.items()}
        if also_missing is not None:
            gaps["cluster groups"] = also_missing
        wanted = _subset_mask(subset, index, frame)
        incomplete = np.logical_or.reduce([np.zeros(len(index), bool), *gaps.values()]) & wanted
        self.keep, self.dropped = wanted & ~incomplete, int(incomplete.sum())
        counts = {name: int((gap & wanted).sum()) for name, gap in gaps.items()}
        listed = ", ".join(f"{name!r} in {count} row(s)" for name, count in counts.items() if count)
        if self.dropped and missing != "drop":
            raise MissingDataError(
                f"Values are missing: {listed}. Pass missing='drop' to skip them."
            )
        if (series := given.get("freq_weights")) is not None:
            weights = columns.numbers(series[self.keep], "freq_weights")
            columns.check_weights(weights, columns.described("freq_weights", series))
            self.keep[self.keep] = weights > 0.5
        if not self.keep.any():
            cause = f"Values are missing: {listed}." if listed else "Check the data and subset=."
            raise ValueError(f"No rows are left to fit. {cause}")
        self.vectors = checked_vectors(given, self.keep)
        self.rows = slice(None) if self.keep.all() else self.keep


def _is_column(series: pd.Series, frame: pd.DataFrame | None) -> bool:
    """Whether these values are a column of the frame, so that new rows may supply it too."""
    if frame is None or not isinstance(series.name, str):
        return False
    known = columns.has_column(frame, series.name)
    return known and columns.column_of(frame, series.name, "").equals(series)


def _response(series: pd.Series, name: str) -> Array:
    y, subject = columns.numbers(series.rename(name), "The response"), f"The response {name!r}"
    columns.refuse(np.isnan(y), subject, "undefined", "Compute it as a column, to drop them.")
    y = columns.checked_counts(y, subject)
    if not y.any():
        raise ValueError(
            f"{subject} is zero in all {y.size} row(s), so no rate can be estimated. Check the "
            "column and the rows selected."
        )
    return y


@one_at_a_time()
def from_formula(
    formula: str,
    zero_formulas: list[str | None],
    data: Any,
    options: Mapping[str, Any],
    caller: Mapping[str, Any],
    also_missing: Array | None = None,
) -> Sample:
    """Evaluate the formulas, and drop the rows that lack a term. None repeats the mean's terms."""
    if not isinstance(formula, str) or not syntax.sides(formula)[0]:
        raise ValueError(f"The formula must be text such as 'y ~ x1 + x2', not {formula!r}.")
    data, engine = columns.as_frame(data, lazy=True), engines.current()
    left, texts = _written_out(formula, zero_formulas, data, options, engine)
    codes = [[left]]
    for text in texts:
        with explained(text):
            codes.append([code for term in engine.factors(text) for code in term])
    every = [code for side in codes for code in side]
    variables, how, namespace = resolve(every, engine, data, caller)
    response = next((name for name, use in scope.uses(left) if use == "bare"), left)

    absent = {name: series.isna().to_numpy() for name, series in variables.items()}

    def table(chosen: Iterable[str], rows: Array) -> pd.DataFrame:
        taken, which = {}, slice(None) if rows.all() else rows
        for name in chosen:
            series = variables[name][which].reset_index(drop=True)
            convert = partial(prepared, how=how[name])
            complete = not absent[name][which].any()
            taken[name] = convert(series) if complete else columns.around_gaps(series, convert)
        return pd.DataFrame(taken, index=pd.RangeIndex(int(rows.sum())), copy=False)

    wanted, sides = _subset_mask(options.get("subset"), data.index, data), []
    gaps: dict[Any, Array] = {}
    outside = {name: _on_rows(value, wanted) for name, value in namespace.items()}
    for side_codes in codes:
        plan = Plan(side_codes if wanted.any() else [], variables, outside, engine.builtins())
        read = {name for node in plan.pieces.values() for name in plan.reads(node)}
        sides.append(Side.of(plan, table(read - plan.tables, wanted)))
        gaps |= {name: rows for name, rows in absent.items() if name in plan.direct}
        for name, missing in sides[-1].pieces.gaps.items():
            gaps.setdefault(plan.owners[name], np.zeros(len(data), bool))[wanted] |= missing
    chosen = _Selection(data.index, data, gaps, options, also_missing)
    if response in variables:
        _response(variables[response][chosen.rows], response)
    frame = table(variables, chosen.keep)
    for side in sides:
        side.keep = chosen.keep[wanted]
    y = _response(sides[0].response(left, frame), response)
    learnt = [
        Formula.learn(text, engine, frame, outside, side)
        for text, side in zip(texts, sides[1:], strict=True)
    ]
    for side in sides[1:]:
        frame = side.inputs(frame)[0]

    def without(rows: Array) -> Sample:
        return from_formula(formula, zero_formulas, data, options, namespace | variables, rows)

    return Sample(
        response,
        y,
        [matrix for _, matrix in learnt],
        [Part(made.names, made) for made, _ in learnt],
        chosen.vectors,
        chosen.sources,
        data.index[chosen.rows],
        chosen.dropped,
        frame,
        Origin(data.index, data, chosen.keep, without),
    )


def _written_out(
    formula: str,
    zero_formulas: list[str | None],
    data: pd.DataFrame,
    options: Mapping[str, Any],
    engine: Any,
) -> tuple[str, list[str]]:
    """The response, and each right-hand side with its dot replaced by the unused columns."""
    left, right = (side.strip() for side in syntax.sides(formula))
    with explained(left):
        taken = {name for name, _ in scope.uses(left)}
    for role, value in options.items():
        if isinstance(value, str) and role != "missing":
            taken.add(value)
        elif isinstance(value, pd.Series) and _is_column(value, data):
            taken.add(value.name)
    others = [name for name in columns.names_of(data) if name not in taken]
    texts = [right] + [right if text is None else syntax.sides(text)[1] for text in zero_formulas]
    texts = [syntax.with_dot(text, others, engine) for text in texts]
    for text in texts:
        syntax.check_powers(text, engine)
    return left, texts


def _on_rows(value: Any, rows: Array) -> Any:
    """An object of the caller's; if it is a table beside the data, the same rows of it."""
    if isinstance(value, dict) and scope.is_table(value):
        return {name: _on_rows(item, rows) for name, item in value.items()}
    if isinstance(value, pd.DataFrame | pd.Series) and len(value) == len(rows):
        return value[rows].reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == rows.shape else value


def design_from(exog: Any, role: str, index: pd.Index | None) -> tuple[Array, list[str] | None]:
    """A matrix of floats in the order of ``index``, and its names if it has any."""
    if columns.is_polars(exog):
        exog, index = columns.as_frame(exog.to_frame() if exog.shape[1:] == () else exog), None
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(exog.name or "x1")
    if isinstance(exog, pd.DataFrame):
        if index is not None and not exog.index.equals(index):
            order = pd.Series(np.arange(len(exog)), index=exog.index)
            exog = exog.iloc[columns.aligned(order, role, index, exog).to_numpy()]
        names = list(map(str, exog.columns))
        if (exog.dtypes == np.float64).all():
            return exog.to_numpy(), names
        return np.column_stack([columns.numbers(part, role) for _, part in exog.items()]), names
    known = getattr(getattr(exog, "design_info", None), "column_names", None)
    matrix = exog.toarray() if hasattr(exog, "toarray") else np.asanyarray(exog)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{role} must be a matrix, but has shape {matrix.shape}.")
    matrix = matrix.reshape(len(matrix), -1)
    if matrix.dtype.kind not in "biuf" or isinstance(matrix, np.ma.MaskedArray):
        return design_from(pd.DataFrame(matrix), role, None)[0], known
    return np.asarray(matrix, float), known


def _default_names(matrix: Array) -> list[str]:
    """statsmodels' names: ``const`` for a constant column, and ``x1``, ``x2`` for the others."""
    alike = np.flatnonzero((matrix[:50] == matrix[0]).all(axis=0))
    constant = [j for j in alike if (matrix[:, j] == matrix[0, j]).all()][:1]
    names = [f"x{j + 1}" for j in range(matrix.shape[1] - len(constant))]
    for j in constant:
        names.insert(j, "const")
    return names


def from_arrays(
    endog: Any,
    exogs: Mapping[str, Any],
    options: Mapping[str, Any],
    also_missing: Array | None = None,
) -> Sample:
    """Align a response and its designs. A design of None is an intercept alone."""
    first = next(iter(exogs.values()))
    labelled = [part for part in (endog, first) if isinstance(part, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(len(endog))
    frame = pd.DataFrame(index=index) if labelled else None
    if isinstance(first, pd.DataFrame) and first.index.equals(index):
        frame = first.copy(deep=False)
    series = columns.aligned(endog, "The response", index, frame)
    response = "y" if series.name is None else str(series.name)
    gaps: dict[Any, Array] = {response: series.isna().to_numpy()}
    designs, parts = [], []
    for role, exog in exogs.items():
        ones = np.ones((len(index), 1))
        matrix, names = design_from(
            ones if exog is None else exog, role, index if labelled else None
        )
        if len(matrix) != len(index):
            raise ValueError(f"{role} has {len(matrix)} rows, but the response has {len(index)}.")
        suspect = np.isnan(matrix @ np.ones(matrix.shape[1]))
        named = names is not None
        names = names or _default_names(matrix[~suspect] if 0 < suspect.mean() < 1 else matrix)
        if suspect.any():
            gaps |= {name: np.isnan(column) for name, column in zip(names, matrix.T, strict=True)}
        designs.append(matrix)
        parts.append(Part(names, labelled=named))
    chosen = _Selection(index, frame, gaps, options, also_missing)
    designs = [matrix[chosen.rows] for matrix in designs]
    for matrix, part in zip(designs, parts, strict=True):
        formula.check_finite(matrix, part.names)
    origin = Origin(
        index, frame, chosen.keep, lambda rows: from_arrays(endog, exogs, options, rows)
    )
    return Sample(
        response,
        _response(series[chosen.rows], response),
        designs,
        parts,
        chosen.vectors,
        chosen.sources,
        index[chosen.rows] if labelled or columns.is_polars(first) else None,
        chosen.dropped,
        origin=origin,
    )
