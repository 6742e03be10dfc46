"""Predictions for several outcomes: alone, given one another, and simulated together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ColumnLike, RowsLike
from lgnb_sm.designs import Dense, Design
from lgnb_sm.distributions import NB2
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Parameters
from lgnb_sm.inputs import columns, options
from lgnb_sm.inputs.outcomes import ROLES, by_outcome
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.selection import checked_vectors
from lgnb_sm.regression.outcomes import JointSpecification
from lgnb_sm.results.multivariate.fitted import JointFitted

#: Outcomes whose counts are known: True for all, their names, or their counts by name.
Given: TypeAlias = Literal[True] | str | Sequence[str] | Mapping[str, ColumnLike | None]
_GIVEN = ("mean", "var", "prob", "prob-zero")


@dataclass(frozen=True, eq=False)
class JointRows:
    """The rows that have every term, with an offset for each outcome, which may be NaN.

    ``frame`` holds the caller's new rows, if they came as a table.
    """

    shared: Rows
    offset: Array
    frame: pd.DataFrame | None
    are_new: bool

    @property
    def complete(self) -> Array:
        return self.shared.mask

    def of(self, j: int) -> Rows:
        """The rows that have the offset of outcome ``j``."""
        usable, complete = ~np.isnan(self.offset[:, j]), self.complete.copy()
        complete[self.complete] = usable
        designs = self.shared.designs if usable.all() else (self.shared.designs[0].take(usable),)
        return Rows(designs, self.offset[usable, j], (), self.shared.index, complete)


def rows_for(
    model: JointSpecification,
    exog: RowsLike | None,
    transform: bool,
    given: Mapping[str, object],
    needed: Sequence[int],
) -> JointRows:
    """Only the outcomes that are ``needed`` must have their exposure and offset."""
    options.known(given, [*ROLES, "unseen"], "predict")
    rows = model.shared.rows_for(exog, transform, {"unseen": given.get("unseen")})
    own = model.outcomes
    complete = rows.mask
    index = pd.RangeIndex(complete.size) if rows.index is None else rows.index
    frame = None
    if rows.index is not None:
        frame = pd.DataFrame(index=index) if exog is None else columns.as_frame(exog, lazy=True)
    offset = np.zeros((len(rows), len(own.names)))
    for role in ROLES:
        passed = given.get(role)
        if isinstance(passed, Mapping):
            passed = dict.fromkeys(own.names) | dict(passed)
        values = by_outcome(role, passed, own.names)
        scale = np.log if role == "exposure" else np.copy
        for j in needed:
            value, source = values[j], own.sources[j].get(role)
            if value is None and (exog is None or role not in own.sources[j]):
                offset[:, j] += scale(own.vectors[role][:, j]) if role in own.sources[j] else 0
                continue
            if value is None and not (
                frame is not None and source and columns.has_column(frame, source)
            ):
                column = f"add the column {source!r} to the new rows, or " if source else ""
                raise ValueError(
                    f"The outcome {own.names[j]!r} was fitted with {role}=, so a prediction needs "
                    f"it too: {column}pass {role}=."
                )
            if exog is None:
                series = model.shared.sample.column(value, role)
            else:
                series = columns.aligned(source if value is None else value, role, index, frame)
            present = series.notna().to_numpy() & complete
            offset[~present[complete], j] = np.nan
            offset[present[complete], j] += scale(checked_vectors({role: series}, present)[role])
    return JointRows(rows, offset, frame, exog is not None)


def known_counts(model: JointSpecification, rows: JointRows, given: Mapping[str, object]) -> Array:
    """The counts to condition on, with NaN for the rest. See ``predict`` for ``given``."""
    y, complete = np.full(rows.offset.shape, np.nan), rows.complete
    index = pd.RangeIndex(complete.size) if rows.shared.index is None else rows.shared.index
    for name, value in given.items():
        j = model.position(name)
        if value is None and not rows.are_new:
            y[:, j] = model.outcomes.y[:, j]
            continue
        series = columns.aligned(name if value is None else value, "given", index, rows.frame)
        counts, subject = columns.numbers(series[complete], "given"), f"The outcome {name!r}"
        if (present := ~np.isnan(counts)).any():
            y[present, j] = whole = columns.checked_counts(counts[present], subject)
            columns.refuse(whole % 1 != 0, subject, "fractional", "It must be a count.")
        lacking = present & np.isnan(rows.offset[:, j])
        columns.refuse(lacking, subject, "without its exposure or offset", "Supply that.")
    return y


def named(model: JointSpecification, exog: RowsLike | None, given: Given) -> dict[str, object]:
    """``given`` as a mapping, with None for an outcome whose counts are in the rows."""
    if given is True:
        names = model.outcomes.names
        if exog is not None:
            frame = None if isinstance(exog, np.ndarray) else columns.as_frame(exog, lazy=True)
            names = [n for n in names if frame is not None and columns.has_column(frame, n)]
        if not names:
            raise ValueError("given=True needs new rows with a column for some outcome.")
        return dict.fromkeys(names)
    if isinstance(given, Mapping | pd.DataFrame):
        return dict(given.items())
    return dict.fromkeys([given] if isinstance(given, str) else given)


@quiet
def conditional(
    results: JointFitted, rows: JointRows, y: Array, j: int, which: str, counts: Array | None
) -> Array:
    """Predict outcome ``j`` from the other counts in ``y``, in the rows that have its offset.

    Each is a ratio of two likelihoods: multiplying by an outcome's lognormal effect only shifts
    the others' effects by their covariance with it.
    """
    options.one_of("With given=, which", which, _GIVEN)
    own, y = rows.of(j), y.copy()
    usable, y[:, j] = ~np.isnan(rows.offset[:, j]), np.nan
    design, y, offset = Dense(own.designs[0].columns()), y[usable], rows.offset[usable]
    others, level = JointLikelihood.of(y, design, offset), 2 if results.model.factors < 4 else 1
    asked = np.zeros(1) if counts is None else counts

    def at(point: Parameters) -> Array:
        base = others.pointwise(point, level)
        if which.startswith("prob"):
            tables = (np.where(np.arange(y.shape[1]) == j, count, y) for count in asked)
            joint = [JointLikelihood.of(t, design, offset).pointwise(point, level) for t in tables]
            return np.exp(joint - base)
        moments, eta = [], design.times(point.coef[j]) + offset[:, j]
        for power in (1, 2)[: 1 + (which == "var")]:
            tilted = replace(others, offset=others.offset + power * point.covariance[j])
            moments.append(np.exp(power * eta + tilted.pointwise(point, level) - base))
        moments[1:] = [m * np.exp(point.sigma2[j]) * (1 + point.alpha[j]) for m in moments[1:]]
        return np.array(moments)

    if not len(y):
        return np.empty((asked.size, 0) if which == "prob" else 0)
    work = others.cells(results.model.factors, level) * (1 + asked.size)
    points = results._points(int(np.clip(1e8 / work, 1, 200)))
    points = points if len(points) >= 20 else [results._point]
    found = np.asarray(sum(map(at, points))) / len(points)
    if which == "var":
        return found[0] + found[1] - found[0] ** 2
    return found if which == "prob" else found[0]


@quiet
def simulate(rng: np.random.Generator, point: Parameters, design: Design, offset: Array) -> Array:
    """One count for each row and outcome, (n, m), and NaN where the offset is.

    y_j ~ NB2(exp(x'β_j + offset_j + e_j - sigma2_j / 2), alpha_j), with e = Lz and z ~ N(0, I).
    """
    effects = rng.standard_normal((len(offset), point.loadings.shape[1])) @ point.loadings.T
    eta = design.times(point.coef).T + np.nan_to_num(offset) + effects - point.sigma2 / 2
    counts = NB2().rvs(rng, eta, point.alpha)
    return np.where(np.isnan(offset), np.nan, counts) if np.isnan(offset).any() else counts
