"""Effects that vary smoothly in time or space, written ``ar1(t | g)`` and ``gp(x, y)``."""

from __future__ import annotations

import ast
import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Namespace, Saved
from lgnb_sm.effects.base import Effect
from lgnb_sm.effects.fields import KERNELS, MATERN, ExactField, NeighbourField
from lgnb_sm.effects.markov import MarkovField
from lgnb_sm.effects.series import AR1
from lgnb_sm.inputs.effects import clock
from lgnb_sm.inputs.effects.base import LabelledEffect, NewRows, WrittenEffect, find, levels_of
from lgnb_sm.inputs.formulas import scope, syntax
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.priors import HALF_T, Priors

#: A Gaussian process is exact up to so many places, and beyond has so many neighbours.
EXACT_UP_TO, NEIGHBOURS = 500, 20
_MOST_NEIGHBOURS, _MOST_EXACT = 100, 5000

_USAGE = {
    "ar1": "ar1(t), or ar1(t | g) for a series in each level of g",
    "gp": "gp(x), gp(x, y) or gp(x, y, z), with the options kernel= and neighbours=",
}


class Process(LabelledEffect):
    """An effect whose levels are places, so that an unseen level has neighbours."""

    def column(self, j: int) -> pd.Index:
        """Each level's value in the column ``needs[j]``."""
        return self.labels.get_level_values(j % len(self.needs))

    @property
    @abstractmethod
    def places(self) -> Array:
        """A row of numbers for each level."""

    @abstractmethod
    def places_of(self, frame: pd.DataFrame) -> Array:
        """The same for each of some new rows."""

    def locate(self, new: NewRows) -> tuple[Array, Array | None]:
        every = np.vstack([self.places, self.places_of(new.frame)])
        codes = levels_of([pd.Series(column) for column in every.T])[0]
        level = np.full(codes.max() + 1, -1)
        level[codes[: self.size]] = np.arange(self.size)
        unseen, row = np.flatnonzero(level < 0), np.empty(level.size, int)
        level[unseen], row[codes] = -1 - np.arange(unseen.size), np.arange(codes.size)
        return level[codes[self.size :]], every[row[unseen]] if unseen.size else None


@dataclass(eq=False, kw_only=True)
class OverTime(Process):
    """``needs`` names any columns that tell the series apart, and last the time."""

    clock: clock.Clock

    kind = "ar1"

    @property
    def title(self) -> str:
        return "AR(1)"

    @property
    def counted(self) -> str:
        return f"{'Times in' if len(self.needs) > 1 else 'Times of'} {self.name}"

    @property
    def notes(self) -> list[str]:
        facts = [f"a step is {self.clock.in_words}"] if self.clock.in_words else []
        if len(self.needs) > 1:
            count, by = len(self.series[1]), ":".join(self.needs[:-1])
            facts.append(f"each of the {count:,} levels of {by} has its own series")
        return [f"In {self.name}, {', and '.join(facts)}."] if facts else []

    @cached_property
    def series(self) -> tuple[Array, pd.Index]:
        """The number of each level's series, and their labels."""
        return _series(self.labels)

    @cached_property
    def places(self) -> Array:
        steps = self.clock.steps(self.column(-1), self.column(-1), self.name)
        return np.column_stack([self.series[0], steps])

    def places_of(self, frame: pd.DataFrame) -> Array:
        *keys, time = (frame[name] for name in self.needs)
        times = clock.like(time, self.column(-1), self.name)
        series = find(self.series[1], keys) if keys else np.zeros(len(frame), int)
        return np.column_stack([series, self.clock.steps(times, self.column(-1), self.name)])

    def effect(self, priors: Priors) -> Effect:
        return AR1(self.places, priors.tau or HALF_T)

    def extras(self) -> dict[str, object]:
        return {"scale": self.clock.scale, "step": self.clock.step, "rest": self.clock.rest}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        return {"clock": clock.Clock(saved["scale"], max(saved["step"], 1), saved["rest"])}


def _series(labels: pd.Index) -> tuple[Array, pd.Index]:
    """The number of each level's series, and the series' labels. The time is the last level."""
    keys = [labels.get_level_values(j).to_series() for j in range(labels.nlevels - 1)]
    if not keys:
        return np.zeros(len(labels), int), pd.RangeIndex(1)
    # The levels come series by series, but the labels need not sort in that order again.
    codes, distinct = levels_of(keys)
    numbers, order = pd.factorize(codes)
    return numbers, distinct[order]


@dataclass(eq=False, kw_only=True)
class OverSpace(Process):
    """``needs`` names the coordinates.

    ``neighbours`` is None for the exact process, which is dense unless it has hidden ``states``.
    """

    kernel: str
    neighbours: int | None
    states: bool = False

    kind = "gp"

    @property
    def title(self) -> str:
        return "GP"

    @property
    def counted(self) -> str:
        return f"Places of {self.name}"

    @property
    def notes(self) -> list[str]:
        facts = f"{self.name} has the {self.kernel} kernel"
        if any(self.column(j).dtype.kind in "mM" for j in range(len(self.needs))):
            facts += ", and counts time in days"
        if self.neighbours and not (self.neighbours == 1 and _is_markov(self.needs, self.kernel)):
            facts += f". It is approximated (Vecchia) by each place's {self.neighbours} neighbours"
        return [facts + "."]

    @cached_property
    def places(self) -> Array:
        return np.column_stack([clock.coordinate(self.column(j)) for j in range(len(self.needs))])

    def places_of(self, frame: pd.DataFrame) -> Array:
        found = [clock.like(frame[n], self.column(j), self.name) for j, n in enumerate(self.needs)]
        pairs = zip(map(clock.coordinate, found), self.places.T, strict=True)
        return np.column_stack([clock.snapped(new, known) for new, known in pairs])

    def effect(self, priors: Priors) -> Effect:
        if self.neighbours is None:
            kind = MarkovField if self.states else ExactField
            return kind(self.places, self.kernel, priors.tau or HALF_T)
        return NeighbourField(self.places, self.kernel, priors.tau or HALF_T, self.neighbours)

    def extras(self) -> dict[str, object]:
        return {"kernel": self.kernel, "neighbours": self.neighbours, "states": self.states}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        states = bool(saved.get("states"))
        if (
            saved["kernel"] not in (MATERN if states else KERNELS)
            or saved["neighbours"] not in _COUNTS
        ):
            raise ValueError("The kernel or the neighbours of a Gaussian process are not valid.")
        return {"kernel": saved["kernel"], "neighbours": saved["neighbours"], "states": states}


_COUNTS = (None, *range(1, _MOST_NEIGHBOURS + 1))


def _is_markov(coordinates: list[str], kernel: str) -> bool:
    """Whether one neighbour makes the process exact."""
    return len(coordinates) == 1 and kernel == "exponential"


@dataclass(frozen=True)
class _Call:
    """A process as it is written. ``name`` leaves out the series and the options."""

    text: str
    name: str
    needs: list[str]

    slopes = None

    def _levels(self, predictor: int, frame: pd.DataFrame, typed: list[str]) -> dict[str, Any]:
        """The fields of ``LabelledEffect``. The columns ``typed`` must hold numbers or times."""
        keys = [
            pd.Series(clock.typed(frame[name], self.text)) if name in typed else frame[name]
            for name in self.needs
        ]
        codes, labels = levels_of(keys)
        if len(labels) < 3:
            raise ValueError(
                f"{self.text} needs at least 3 distinct values of {', '.join(map(repr, typed))}, "
                f"and the rows used have {len(labels)}. Remove the term."
            )
        shared = {"name": self.name, "labels": labels, "codes": codes}
        return shared | {"predictor": predictor, "needs": self.needs}


class Ar1Call(_Call):
    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> list[OverTime]:
        """The AR(1) over the distinct times of each series, with the step that fits them."""
        shared = self._levels(predictor, frame, self.needs[-1:])
        series, times = _series(shared["labels"])[0], shared["labels"].get_level_values(-1)
        if np.diff(series).all():
            raise ValueError(
                f"In {self.text}, no series has two times in {self.needs[-1]!r}, so rho cannot be "
                "estimated. Remove the term, or what follows its bar."
            )
        return [OverTime(**shared, clock=clock.Clock.of(times, series, self.text))]


@dataclass(frozen=True)
class GpCall(_Call):
    kernel: str = "exponential"
    neighbours: int | None = None

    def build(
        self, predictor: int, frame: pd.DataFrame, slopes: tuple[Formula, Array] | None
    ) -> list[OverSpace]:
        """The process on the distinct places: exact if that is affordable, or else Vecchia's."""
        merged = {name: clock.merged(clock.typed(frame[name], self.text)) for name in self.needs}
        shared = self._levels(predictor, pd.DataFrame(merged), self.needs)
        size, count = len(shared["labels"]), self.neighbours
        if not count and len(self.needs) == 1 and self.kernel in MATERN and size <= _MOST_EXACT:
            return [OverSpace(**shared, kernel=self.kernel, neighbours=None, states=True)]
        if _is_markov(self.needs, self.kernel):
            count = 1
        elif size <= (min(count + 1, _MOST_EXACT) if count else EXACT_UP_TO):
            count = None
        elif (count := count or NEIGHBOURS) > _MOST_NEIGHBOURS:
            raise ValueError(
                f"In {self.text}, neighbours may be at most {_MOST_NEIGHBOURS}; or, for the exact "
                f"process on up to {_MOST_EXACT:,} places, their number, which is {size:,}."
            )
        return [OverSpace(**shared, kernel=self.kernel, neighbours=count)]


def _option(text: str, term: str, caller: Namespace) -> tuple[str, Any] | None:
    """A keyword argument of ``gp``, whose value is written out or is a name of the caller's."""
    if not (match := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", text, re.DOTALL)):
        return None
    name = match[1].replace("neighbors", "neighbours")
    try:
        value = ast.literal_eval(match[2])
    except (ValueError, SyntaxError):
        value = caller.get(match[2], match[2])
    if name == "kernel":
        if not (isinstance(value, str) and value in KERNELS):
            listed = ", ".join(map(repr, KERNELS))
            raise ValueError(f"In {term}, kernel must be one of {listed}, not {value!r}.")
        return name, value
    if name != "neighbours":
        raise ValueError(f"In {term}, {name}= is not an option. Write {_USAGE['gp']}.")
    return name, whole_number(f"In {term}, neighbours", value, 1, (True,))


def _columns(pieces: list[str], term: str, function: str) -> list[str]:
    """The columns that a process's arguments name, which must all differ."""
    try:
        found = [syntax.column(piece, term) for piece in pieces]
    except ValueError:
        found = []
    if not found or len(set(found)) < len(found):
        raise ValueError(
            f"The term {term} is malformed. Write {_USAGE[function]}. It takes the names of "
            "different columns: compute any transformation as a column first."
        )
    return found


def _calls(term: str) -> set[str]:
    """The functions that a term calls."""
    found: set[str] = set()
    for piece in syntax.split(term, ":"):
        try:
            found |= {name for name, use in scope.uses(piece) if use == "call"}
        except SyntaxError:
            continue
    return found


def parse(term: str, caller: Namespace) -> list[Ar1Call | GpCall] | None:
    """The process that a term is; None for any other term, or the caller's own function."""
    ours = [name for name in _USAGE if not callable(caller.get(name))]
    match = re.fullmatch(r"(\w+)\s*\((.*)\)", term, re.DOTALL)
    if not (match and match[1] in ours and syntax.balanced(syntax.masked(f"({match[2]})")[1:-1])):
        for name in sorted(_calls(term).intersection(ours)):
            raise ValueError(
                f"In {term}, {name}() must be a term of its own, added with '+'. Write "
                f"{_USAGE[name]}."
            )
        return None
    if match[1] == "ar1":
        time, *bars = syntax.split(match[2], "|")
        groups = syntax.split("|".join(bars), ":^") if bars else []
        needs = _columns([*groups, time], term, "ar1")
        return [Ar1Call(term, f"ar1({needs[-1]})", needs)]
    pieces = {piece: _option(piece, term, caller) for piece in syntax.split(match[2], ",")}
    plain = [piece for piece in syntax.split(match[2], ",") if pieces[piece] is None]
    needs = _columns(plain, term, "gp")
    if len(needs) > 3:
        raise ValueError(f"{term} has {len(needs)} coordinates, and may have one to three.")
    options = dict(option for option in pieces.values() if option)
    return [GpCall(term, f"gp({', '.join(needs)})", needs, **options)]


def told_apart(requests: Sequence[WrittenEffect]) -> list[WrittenEffect]:
    """Processes that would share a name go by all that is written of them."""
    names = [request.name for request in requests if isinstance(request, _Call)]
    return [
        replace(r, name=r.text) if isinstance(r, _Call) and names.count(r.name) > 1 else r
        for r in requests
    ]
