"""A smooth with its basis: what joins ``lgnb_sm.effects.splines`` to the rows of a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, distinct
from lgnb_sm._typing import Saved
from lgnb_sm.effects import splines
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.effects.penalized import HALF_CAUCHY, Penalized
from lgnb_sm.inputs.effects.base import LabelledEffect, NewRows
from lgnb_sm.priors import Priors

#: By the number of covariates: the distinct points up to which a fit is exact, and beyond that the
#: number of even cuts, and of quantiles, that bin each covariate.
BINNING = {1: (10_000, 2048), 2: (50_000, 150), 3: (50_000, 25)}


class Tabulated(NamedTuple):
    """Each row's place among some ``points``, which are the means of bins if ``binned``."""

    codes: Array
    points: Array
    binned: bool


def _crossed(columns: list[tuple[Array, Array]]) -> Array:
    """Codes for the combinations of some columns, each given as its levels and its codes."""
    codes = columns[0][1]
    for levels, own in columns[1:]:
        codes = distinct(codes * levels.size + own, (codes.max() + 1) * levels.size)[1]
    return codes


def tabulated(points: Array) -> Tabulated:
    """The distinct rows of ``points``, (n, d), in order; or if they are many, their bins."""
    (most, count), exact = BINNING[points.shape[1]], []
    for x in points.T:
        exact.append(np.unique(x, return_inverse=True))
    codes = _crossed(exact)
    if codes.max() < most:
        found = np.empty((codes.max() + 1, points.shape[1]))
        found[codes] = points
        return Tabulated(codes.astype(np.int32), found, False)
    bins = []
    for levels, own in exact:
        # Even cuts serve the tails, and quantiles the dense middle.
        even = ((levels - levels[0]) * (count / np.ptp(levels))).astype(int)
        used, place = np.unique(even + np.arange(levels.size) * count // levels.size, False, True)
        bins.append((used, place[own]))
    codes = _crossed(bins)
    means = np.column_stack([np.bincount(codes, x) for x in points.T]) / np.bincount(codes)[:, None]
    return Tabulated(codes.astype(np.int32), means, True)


class _AtPoints:
    """A smooth's basis at some points, computed for the rows that are asked for."""

    def __init__(self, smooth: Smooth, points: Array) -> None:
        self.smooth, self.points = smooth, points
        self.shape = len(points), smooth.width

    def __getitem__(self, rows: Array) -> Array:
        return self.smooth.basis(self.points[rows])


@dataclass(eq=False, kw_only=True)
class Smooth(LabelledEffect):
    """One curve or surface. Its ``columns`` are its covariates, and then any multiplier.

    Attributes
    ----------
    covariates, dated
        What each covariate is called, and whether it is a date, in days since 1970.
    origin, unit
        The ``margins`` are functions of (x - origin) / unit.
    coding : (k, width)
        From the margins' product to the basis: its penalised columns, then its flat ones.
    diagonals : (penalties, penalised columns)
    """

    covariates: list[str]
    dated: list[bool]
    origin: Array
    unit: Array
    margins: list[splines.Curves | splines.Surfaces]
    coding: Array
    diagonals: Array
    remarks: list[str] = field(default_factory=list)

    kind = "smooth"
    title = "smooths"

    @property
    def notes(self) -> list[str]:
        return self.remarks

    @property
    def counted(self) -> str:
        return ""

    @property
    def value_names(self) -> list[str]:
        return []

    @property
    def points(self) -> Array:
        """The covariates of the fit's rows, (n, d)."""
        assert self.columns is not None
        return self.columns[:, : len(self.covariates)]

    @property
    def multiplier(self) -> Array | None:
        """The column of ``by=`` in the fit's rows, (n, 1)."""
        assert self.columns is not None
        return self.columns[:, -1:] if len(self.slopes) > len(self.covariates) else None

    @property
    def width(self) -> int:
        """The number of its coefficients."""
        return self.coding.shape[1]

    @cached_property
    def table(self) -> Tabulated:
        """The points at which the fit evaluates the basis."""
        return tabulated(self.points)

    def basis(self, points: Array) -> Array:
        """From (n, d) values of the covariates to (n, width)."""
        return splines.evaluated(self.margins, (points - self.origin) / self.unit) @ self.coding

    def effect(self, priors: Priors) -> Effect:
        flat = self.width - self.diagonals.shape[1]
        return Penalized(self.diagonals, priors.tau or HALF_CAUCHY, flat)

    def term(self, effect: Effect) -> Term:
        codes, points, _ = self.table
        return Term(effect, self.predictor, codes, self.multiplier, basis=self.basis(points))

    def locate(self, new: NewRows) -> tuple[Array, Array | None]:
        return np.zeros(len(new.index), int), None

    def with_columns(self, term: Term, columns: Array) -> Term:
        points, by = np.hsplit(columns, [len(self.covariates)])
        codes, basis = np.arange(len(points)), _AtPoints(self, points)
        return Term(term.effect, self.predictor, codes, by if by.shape[1] else None, basis=basis)

    def extras(self) -> dict[str, object]:
        margins = [[f.knots, f.table, getattr(f, "cyclic", None)] for f in self.margins]
        return {name: getattr(self, name) for name in _PLAIN} | {"margins": margins}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        margins = [
            splines.Surfaces(knots, table)
            if cyclic is None
            else splines.Curves(knots, table, cyclic)
            for knots, table, cyclic in saved["margins"]
        ]
        origin, (k, width) = saved["origin"], saved["coding"].shape
        probe = splines.evaluated(margins, np.zeros((1, origin.size)))
        numbers = [probe, *(saved[name] for name in ("origin", "unit", "coding", "diagonals"))]
        if not (
            all(np.isfinite(part).all() for part in numbers)
            and probe.size == k
            and len(saved["covariates"]) == len(saved["dated"]) == origin.size == saved["unit"].size
            and saved["diagonals"].shape[1] <= width
        ):
            raise ValueError("The basis of a smooth is not valid.")
        return {name: saved[name] for name in _PLAIN} | {"margins": margins}


#: The keys of a saved smooth, beside "margins".
_PLAIN = ("covariates", "dated", "origin", "unit", "coding", "diagonals", "remarks")


def one_level(name: str, rows: int) -> dict[str, Any]:
    """The fields that say that all rows share one set of coefficients."""
    return {"name": name, "labels": pd.Index([name]), "codes": np.zeros(rows, np.int8)}
