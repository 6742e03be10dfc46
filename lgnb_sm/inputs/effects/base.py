"""An effect with its labels: what joins the mathematics of ``lgnb_sm.effects`` to a frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Saved
from lgnb_sm._warnings import warn
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.labels import matched, row_of_each
from lgnb_sm.priors import Priors


class NewRows(NamedTuple):
    """Complete rows to predict for. ``seen`` is true if they are rows of the fit."""

    frame: pd.DataFrame  # the columns in ``needs``
    vectors: Mapping[str, Array]  # the options' values, by role
    index: pd.Index
    seen: bool


@dataclass(eq=False, kw_only=True)
class LabelledEffect(ABC):
    """``codes`` gives each row's place among ``labels``, and ``predictor`` the part it is in.

    ``needs`` names the columns that say which level a row has. An effect with slopes has their
    ``columns``, which are those at ``slopes`` in the design of ``formula``.
    """

    name: str
    labels: pd.Index
    codes: Array
    predictor: int = 0
    needs: list[str] = field(default_factory=list)
    formula: Formula | None = None
    slopes: list[int] = field(default_factory=list)
    columns: Array | None = None

    #: Each subclass by the ``kind`` that a saved fit knows it as.
    KINDS: ClassVar[dict[str, type[LabelledEffect]]] = {}
    kind: ClassVar[str]
    #: The option that gives each row's level, if a column of the formula does not.
    role: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.KINDS[cls.kind] = cls

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def title(self) -> str:
        """What the model's name gains."""
        return "mixed"

    @property
    def counted(self) -> str:
        """What the summary calls the number of levels; empty if it shows none."""
        return f"Levels of {self.name}"

    @property
    def notes(self) -> list[str]:
        """What the summary says of it."""
        return []

    @property
    def value_names(self) -> list[str]:
        """The key in ``random_effects`` of each of a level's values."""
        return [self.name]

    @abstractmethod
    def effect(self, priors: Priors) -> Effect:
        """The mathematics. A ``{}`` in the names of its parameters stands for ``name``."""

    def locate(self, new: NewRows) -> tuple[Array, Array | None]:
        """The codes of new rows, and the places of any unseen levels. See ``Term``."""
        return find(self.labels, [new.frame[name] for name in self.needs]), None

    def known(self, frame: pd.DataFrame) -> Array:
        """Which new rows can have a prediction."""
        return np.ones(len(frame), bool)

    def term(self, effect: Effect) -> Term:
        """The effect on the rows of the fit."""
        return Term(effect, self.predictor, self.codes, self.columns, basis=effect.basis)

    def with_columns(self, term: Term, columns: Array) -> Term:
        """Its term for some rows, which have these values of ``slopes``."""
        return term._replace(columns=columns)

    def without_rows(self, count: int) -> Self:
        """A copy that holds nothing with a value for each of ``count`` rows."""
        columns = None if self.columns is None else self.columns[:0].copy()
        formula = self.formula and self.formula.without_rows(count)
        return replace(self, codes=np.empty(0, int), columns=columns, formula=formula)

    def extras(self) -> dict[str, object]:
        """What a saved fit holds beyond the fields above, as plain data."""
        return {}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, Any]:
        """The inverse of ``extras``: the further arguments of the class."""
        return {}


class WrittenEffect(Protocol):
    """An effect as it is written in a formula, before it has seen any data."""

    @property
    def needs(self) -> list[str]:
        """The columns that it reads for its levels."""

    @property
    def slopes(self) -> str | None:
        """A right-hand side that it needs evaluated."""

    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> Sequence[LabelledEffect]:
        """The effects, given the rows used of the columns that it needs."""


def _factorized(series: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code, and the labels, which are sorted if they can be."""
    # pandas sorts tuples as the rows of a table, so they must all have one length.
    mixed = series.unique() if series.dtype == object else ()
    lengths = {len(label) if isinstance(label, tuple) else -1 for label in mixed}
    try:
        codes, labels = pd.factorize(series, sort=len(lengths) < 2)
    except TypeError:  # labels of types that have no common order
        codes, labels = pd.factorize(series)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes, labels.rename(series.name)


def levels_of(keys: Sequence[pd.Series]) -> tuple[Array, pd.Index]:
    """Each row's code, and the labels, of the combinations that some columns take."""
    (codes, labels), *others = found = [_factorized(series) for series in keys]
    if not others:
        return codes, labels
    for own, names in others:
        codes = pd.factorize(codes * len(names) + own, sort=True)[0]
    row = row_of_each(codes)
    return codes, pd.MultiIndex.from_arrays([names[own[row]] for own, names in found])


def find(labels: pd.Index, keys: Sequence[pd.Series]) -> Array:
    """Each row's place among the labels. Each unseen level gets its own negative number."""
    codes, distinct = levels_of(keys)
    found, near = matched(labels, distinct)
    if near:
        warn(
            f"The label(s) {examples(near)} match no single level of the fit, so they count as "
            f"new levels. If they mean {examples(near.values())}, spell them so."
        )
    found[found < 0] = -1 - np.arange(np.count_nonzero(found < 0))
    return found[codes]
