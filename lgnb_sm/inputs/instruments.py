"""Endogenous regressors and their instruments, written ``y ~ x | firm | w ~ z``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import RowsLike
from lgnb_sm.designs import Dense
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas import scope, syntax, unseen
from lgnb_sm.inputs.formulas.derived import explained
from lgnb_sm.inputs.formulas.engines import ENGINES, FormulaTerm
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Sample


class Instrumented(NamedTuple):
    """The two sides of ``w ~ z``, and the terms after the first ``~``."""

    endogenous: str
    excluded: str
    exogenous: str

    @property
    def needs(self) -> set[str]:
        """The names that either side may read."""
        terms = [term for side in self[:2] for term in syntax.split(side, "+-*/:")]
        with explained(" ~ ".join(self[:2])):
            return {name for term in filter(None, terms) for name, _ in scope.uses(term)}


def split(formula: str) -> tuple[str, Instrumented | None]:
    """A formula without its last part, if that is ``w ~ z``; and that part."""
    rest, part = syntax.without_instruments(formula)
    if part is None:
        return formula, None
    endogenous, excluded = syntax.sides(part)
    found = Instrumented(endogenous, excluded.strip(), syntax.sides(syntax.at_bar(rest)[0])[1])
    if not found.excluded or any(symbol in syntax.masked(found.excluded) for symbol in "~|"):
        raise ValueError(
            f"{part!r} is malformed. Write the endogenous regressors, one '~', and then their "
            "instruments, as in 'y ~ x | w1 + w2 ~ z1 + z2'."
        )
    return rest, found


def _terms_in(text: str, formula: Formula) -> list[FormulaTerm]:
    """The terms of a formula that a part of its text names."""
    named = [set(codes) for codes in ENGINES[formula.engine].factors(text) if codes]
    return [term for term in formula.terms if set(term.codes) in named and term.name != "Intercept"]


def attached(asked: Instrumented, mean: Formula, first: Formula) -> Formula:
    """The mean's formula, with its instruments. ``first`` has its terms and theirs."""
    endogenous, excluded = _terms_in(asked.endogenous, mean), _terms_in(asked.excluded, first)
    if not endogenous:
        raise ValueError(f"{asked.endogenous!r} names no regressor. Write 'y ~ x | w ~ z'.")
    listed = [term for sign, term in syntax.signed_terms(asked.exogenous) if sign == "+"]
    plain = [term for term in listed if term != "." and "|" not in syntax.masked(term)]
    exogenous = [term for term in mean.terms if term not in endogenous]
    exogenous += [term for text in plain for term in _terms_in(text, mean)]
    for term in endogenous:
        moved = mean.variables_of(term)
        for role, others in ("regressor", exogenous), ("instrument", excluded):
            for other in others:
                same = set(other.codes) == set(term.codes)
                if same or (moved and moved <= first.variables_of(other)):
                    raise ValueError(
                        f"The {role} {other.name!r} {'is' if same else 'depends on'} the "
                        f"endogenous regressor {term.name!r}, so it cannot be taken as exogenous. "
                        "Write it only before the second '~', with an instrument of its own."
                    )
    for term in excluded:
        if any(set(term.codes) == set(other.codes) for other in mean.terms):
            raise ValueError(
                f"The instrument {term.name!r} is also a regressor. An instrument must be left out "
                "of the mean; the regressors serve as their own without being listed."
            )
    names = [mean.names[j] for term in endogenous for j in term.columns]
    kept = {j for term in excluded for j in term.columns}
    if len(kept) < len(names):
        raise ValueError(
            f"There are too few instruments: {len(kept)} ({asked.excluded}) for the {len(names)} "
            f"endogenous column(s) {columns.examples(names)}. Give at least one for each."
        )
    return replace(
        mean,
        namespace=mean.namespace | first.namespace,
        endogenous=names,
        instruments=first.without([j for j in range(len(first.names)) if j not in kept]),
    )


def of(sample: Sample) -> Formula | None:
    """The formula of the excluded instruments, if there are any."""
    formula = sample.parts[0].formula
    return formula and formula.instruments


def positions(formula: Formula) -> tuple[list[int], list[int]]:
    """The endogenous columns of the mean's design, and the exogenous ones."""
    if lost := [name for name in formula.endogenous if name not in formula.names]:
        raise ValueError(
            f"The endogenous regressor {lost[0]!r} is collinear with the other terms, or "
            "separated, so its coefficient cannot be estimated. Remove it."
        )
    others = {*formula.endogenous, *formula.controls}
    exogenous = [j for j, name in enumerate(formula.names) if name not in others]
    return [formula.names.index(name) for name in formula.endogenous], exogenous


def with_controls(sample: Sample, residuals: Array | None, first_stage: list[Array]) -> Sample:
    """The sample with these first-stage residuals, shaped (row, regressor), or with none.

    They follow the columns of each part that has an endogenous regressor.
    """
    mean, frame = sample.parts[0].formula, sample.frame
    assert mean is not None and frame is not None
    names = [] if residuals is None else [f"control({name})" for name in mean.endogenous]
    frame = frame.drop(columns=mean.controls)
    if residuals is not None:
        frame = frame.assign(**dict(zip(names, residuals.T, strict=True)))
    sources = [
        mean.variables_of(t)
        for t in mean.terms
        if {mean.names[j] for j in t.columns} & set(mean.endogenous)
    ]
    parts, designs = [], []
    for part, design in zip(sample.parts, sample.designs, strict=True):
        own = part.formula
        assert own is not None
        if own is mean or any(source and source <= set(own.kinds) for source in sources):
            if own.controls:
                design = design.selected(np.arange(design.width - len(own.controls)))
            if residuals is not None:
                design = Dense(np.hstack([design.columns(), residuals]))
            own = own.with_controls(names, first_stage if own is mean else [])
        parts.append(part._replace(names=own.names, formula=own))
        designs.append(design)
    return replace(sample, parts=parts, designs=designs, frame=frame)


def _new_controls(mean: Formula, rows: Rows, data: Mapping[str, pd.Series]) -> Array:
    """w - [x, z] c - Z u, for the first stage's coefficients c and absorbed effects u."""
    assert mean.instruments is not None
    (endogenous, exogenous), (coefficients, *effects) = positions(mean), mean.first_stage
    frame = pd.DataFrame(data)
    present = frame[list(mean.instruments.plan.direct)].notna().all(axis=1).to_numpy()
    excluded = np.full((len(frame), len(mean.instruments.names)), np.nan)
    if present.any():
        spelt = unseen.recognised(mean.instruments, frame[present], True)[0]
        excluded[present] = mean.instruments.matrix(spelt)
    design = rows.designs[0]
    fitted = np.hstack([design.columns(exogenous), excluded]) @ coefficients
    start = 0
    for z in (term.matrix() for term in rows.terms):
        fitted += z @ effects[0][start : start + z.shape[1]]
        start += z.shape[1]
    return design.columns(endogenous) - fitted


def controlled(sample: Sample, rows: Rows, exog: RowsLike) -> Rows:
    """New rows with their controls: from columns of those names, or else by the first stage."""
    mean = sample.parts[0].formula
    if mean is None or mean.instruments is None or not mean.controls or not len(rows):
        return rows
    frame = columns.as_frame(exog, lazy=True)
    given = all(columns.has_column(frame, name) for name in mean.controls)
    role = f"the first stage (or add the column(s) {mean.controls}, where 0 is a typical value)"
    complete = rows.mask.copy()
    data = {
        name: columns.column_of(frame, name, role)[complete].reset_index(drop=True)
        for name in (mean.controls if given else mean.instruments.kinds)
    }
    if given:
        values = np.column_stack([columns.numbers(own, "The control") for own in data.values()])
    else:
        values = _new_controls(mean, rows, data)
    designs = [
        Dense(np.hstack([design.columns()[:, : -values.shape[1]], values]))
        if part.formula and part.formula.controls
        else design
        for part, design in zip(sample.parts, rows.designs, strict=True)
    ]
    complete[np.flatnonzero(complete)] = known = np.isfinite(values).all(axis=1)
    some = replace(rows, designs=tuple(designs)).take(known)
    return replace(some, index=rows.index, complete=complete)
