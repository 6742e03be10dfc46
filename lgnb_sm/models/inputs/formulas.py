"""A right-hand side that has seen its data, and can build the design for new rows."""

from __future__ import annotations

import builtins
import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.models.inputs import columns, scope
from lgnb_sm.models.inputs.engines import ENGINES, Term


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Turn whatever a formula engine raises into a ValueError that quotes the formula."""
    try:
        yield
    except Exception as error:
        reason = getattr(error, "message", None) or str(error)
        hint = ' Write a name with spaces or symbols as Q("my name").'
        raise ValueError(
            f"Cannot evaluate {text.strip()!r}: {reason}" + hint * isinstance(error, SyntaxError)
        ) from error


def prepared(series: pd.Series, how: set[str]) -> pd.Series:
    """A complete column in the type that its uses in the formula need."""
    series = columns.plain(series)
    if how - {"label"}:
        columns.refuse_text_numbers(series)
    if "bare" in how and series.dtype.kind in "mM":
        raise ValueError(
            f"Column {series.name!r} holds dates or durations. Convert them to numbers, or "
            "write C() around it for a factor."
        )
    if series.dtype == object and how == {"bare"}:
        series = columns.plain(series.astype("category"))
        columns.warn_of_twin_levels(series)
        return series
    # Powers of large integers overflow silently.
    return series.astype(float) if series.dtype.kind == "i" and "label" not in how else series


def check_finite(matrix: Array, names: list[str]) -> None:
    if np.isfinite(matrix @ np.ones(len(names))).all():
        return
    for name, column in zip(names, matrix.T, strict=True):
        columns.refuse(
            ~np.isfinite(column),
            f"The term {name!r}",
            "infinite or undefined",
            "Correct those rows, or compute the term as a column with NaN in the rows to drop.",
        )


@quiet
def evaluate(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> pd.Series:
    """The value of a left-hand side."""
    names = {**namespace, **{name: frame[name] for name in frame}}
    helpers = {"Q": names.__getitem__, "I": lambda value: value}
    with explained(code):
        value = eval(scope.as_python(code), helpers | names)
    return columns.aligned(value, "The response", frame.index, None)


@dataclass
class Formula:
    """``kinds`` gives each variable's type: its levels if categorical, or a dtype's letter."""

    text: str
    engine: str
    names: list[str]
    terms: list[Term]
    kinds: dict[str, Any]
    namespace: dict[str, Any]
    memory: dict[str, Any]
    _spec: Any = field(default=None, repr=False)

    @classmethod
    @quiet
    def learn(
        cls, text: str, engine: Any, frame: pd.DataFrame, namespace: dict[str, Any]
    ) -> tuple[Formula, Array]:
        """Evaluate a right-hand side on complete rows."""
        with explained(text):
            spec, matrix = engine.learn(text, frame, namespace)
        names, terms = list(spec.column_names), engine.terms(spec)
        check_finite(matrix, names)
        used = {name for term in terms for code in term.codes for name, _ in scope.uses(code)}
        kinds = {
            name: [list(series.cat.categories), bool(series.cat.ordered)]
            if series.dtype == "category"
            else series.dtype.kind
            for name, series in frame.items()
            if name in used
        }
        for term in terms:
            if not term.columns:
                raise ValueError(
                    f"The factor {term.name!r} has one level in the rows used. Remove it."
                )
        kept = {name: value for name, value in namespace.items() if name in used}
        return cls(text, engine.name, names, terms, kinds, kept, engine.state(spec), spec), matrix

    @property
    def usable(self) -> bool:
        """False if a saved formula needs a function, or an engine, that is not here."""
        installed = importlib.util.find_spec(self.engine) is not None
        return installed and all(value is not None for value in self.namespace.values())

    @property
    def spec(self) -> Any:
        """The engine's own description of the design."""
        if self._spec is None:
            self._spec = ENGINES[self.engine].restore(self.text, self.memory, self.namespace)
        return self._spec

    def variables_of(self, term: Term) -> set[str]:
        return {name for code in term.codes for name, _ in scope.uses(code) if name in self.kinds}

    def _conformed(self, series: pd.Series, kind: Any) -> pd.Series:
        """A column of new rows in the type that the fit saw."""
        if isinstance(kind, list):
            values = series.astype(object)
            if len(unseen := values[~values.isin(kind[0])].unique()):
                raise ValueError(
                    f"Column {series.name!r} has the level(s) {columns.examples(unseen)}, which "
                    f"the fit did not see. It knows {columns.examples(kind[0], 10)}."
                )
            return values.astype(pd.CategoricalDtype(pd.Index(kind[0], dtype=object), kind[1]))
        if kind not in "bif":
            return columns.plain(series)
        values = pd.Series(columns.numbers(series, "The"), index=series.index)
        if kind == "b":
            subject = f"Column {series.name!r}"
            columns.refuse(~values.isin([0, 1]), subject, "neither True nor False", "Correct it.")
            return values.astype(bool)
        return values.astype(np.int64) if kind == "i" and (values % 1 == 0).all() else values

    @quiet
    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design for new, complete rows."""
        for name, value in self.namespace.items():
            if value is None:
                raise ValueError(
                    f"The formula uses {name!r}, which is your own and was not saved. Define it "
                    f"before loading, or call lgnb_sm.load(path, namespace={{{name!r}: ...}})."
                )
        data = pd.DataFrame(
            {name: self._conformed(frame[name], kind) for name, kind in self.kinds.items()},
            index=frame.index,
        )
        with explained(self.text):
            matrix = ENGINES[self.engine].matrix(self.spec, data, self.namespace)
        if len(matrix) != len(frame) or any(map(scope.is_table, self.namespace.values())):
            raise ValueError(
                f"{self.text.strip()!r} takes a variable from outside the data, so it cannot be "
                "evaluated on new rows. Make that variable a column and fit again."
            )
        check_finite(matrix, self.names)
        return matrix

    def state(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("text", "engine", "names", "kinds")}
        return fields | {
            "terms": [term._asdict() for term in self.terms],
            "namespace": scope.state(self.namespace),
            "memory": self.memory,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], user_scope: Mapping[str, Any]) -> Formula:
        terms = [Term(**term) for term in saved["terms"]]
        namespace = scope.restore(saved["namespace"], user_scope)
        return replace(cls(**saved), terms=terms, namespace=namespace)


def resolve(
    codes: list[str], engine: Any, data: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, set[str]], dict[str, Any]]:
    """Sort the names in some expressions into columns, their uses, and the caller's objects."""
    variables: dict[str, pd.Series] = {}
    how: dict[str, set[str]] = {}
    namespace, provided = {}, engine.builtins()
    for code in codes:
        with explained(code):
            found = scope.uses(code)
        for name, use in found:
            value = caller.get(name)
            if use != "call" and (name in data.columns or name in data.index.names):
                variables[name] = columns.column_of(data, name, "the formula")
            elif isinstance(value, pd.Series) or (
                isinstance(value, np.ndarray) and value.shape == (len(data),)
            ):
                variables[name] = columns.aligned(value, name, data.index, data).rename(name)
            elif value is not None and (use != "call" or callable(value)):
                namespace[name] = value
            elif use == "bare" or not (name in provided or hasattr(builtins, name)):
                if use == "call":
                    hint = " Pass offset= or exposure= to the model instead." * (name == "offset")
                    raise ValueError(f"The formula calls {name!r}, which is not defined.{hint}")
                columns.column_of(data, name, "the formula")
            how.setdefault(name, set()).add(use)
    return variables, how, namespace
