"""Which linear functions of the coefficients and absorbed effects the data identify.

x'b + z'u is estimable if (x, z) is orthogonal to the null space of the design [X, Z].
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import RowsLike
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Design
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.optimize.separated_rows import WithinPositives
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.absorbed import AbsorbedFactor
from lgnb_sm.inputs.formulas import unseen
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Sample

#: A product with a null vector is zero if it is this small beside the size of its terms.
ROUNDING = 1e-6


def _with_dropped(formula: Formula) -> tuple[Formula, list[int]]:
    """The formula with the columns that absorbed effects explain; and where those are.

    The intercept stays out, as every row agrees on it.
    """
    names = list(formula.names)
    for gone in reversed(formula.absorbed[1:]):
        for name, j in sorted(gone.items(), key=lambda item: item[1]):
            names.insert(j, name)
    dropped = [j for j, name in enumerate(names) if name not in formula.names]
    return replace(formula, names=names, absorbed=formula.absorbed[:1]), dropped


class NullSpace(NamedTuple):
    """That of a design with q absorbed effects and p columns, of which d were dropped.

    Attributes
    ----------
    levels
        (q, 2). Random solutions of Z u = 0. With probability one, a z that is orthogonal to them
        is so to all. For two factors, that means that its levels are in one connected set.
    coefficients, effects
        (p, d) and (q, d). For each dropped column, a solution of X b + Z u = 0.
    slack
        (d,). The largest value of X b + Z u in the rows of the fit, which is rounding error.
    sloped
        The variables that have absorbed slopes. It is not saved.
    """

    levels: Array
    coefficients: Array
    effects: Array
    slack: Array
    sloped: frozenset[str] = frozenset()

    @classmethod
    def of(cls, sample: Sample, system: EffectSystem) -> NullSpace:
        """From the rows of the fit."""
        formula = sample.parts[0].formula
        matrix = np.empty((sample.y.size, 0))
        dropped = list[int]()
        assert formula is not None and sample.frame is not None
        if formula.absorbed[1:] and formula.usable and not formula.plan.tables:
            whole, dropped = _with_dropped(formula)
            matrix = whole.matrix(sample.frame, {})
        within = WithinPositives(system, np.ones(sample.y.size), matrix)
        basis = np.eye(matrix.shape[1])[:, dropped]
        if (kept := np.delete(np.arange(matrix.shape[1]), dropped)).size:
            sizes = np.linalg.norm(within.residual[:, kept], axis=0)
            scaled = np.linalg.lstsq(within.residual[:, kept] / sizes, within.residual[:, dropped])
            used = np.abs(scaled[0]) > 1e-9 * np.sqrt(len(matrix)) * within.spreads[dropped]
            basis[kept] = -scaled[0] * used / sizes[:, None]
        slack = np.abs(within.residual @ basis).max(axis=0)
        slack += 1e-9 * within.spreads[dropped]
        levels = within.null_effects(np.random.default_rng(0), 2)
        restoring = flat.restoring(system.effects)
        formulas = [own.formula for own in sample.effects if isinstance(own, AbsorbedFactor)]
        sloped = frozenset(name for own in formulas if own for name in own.kinds)
        return cls(restoring @ levels, basis, restoring @ -within.explained @ basis, slack, sloped)

    def unconnected(self, z: Sparse) -> Array:
        """Which rows of Z, (n, q), need a combination of effects that the data leave open."""
        return np.abs(z @ self.levels).max(axis=1) > 100 * ROUNDING

    def disagreeing(self, design: Design, z: Sparse) -> Array:
        """(n, d): where each dropped column is not what the others and the effects make it."""
        matrix = design.columns()
        value = matrix @ self.coefficients + z @ self.effects
        size = np.abs(matrix) @ np.abs(self.coefficients)
        return np.abs(value) > 4 * self.slack + 1e-9 * size

    def entangled(self, formula: Formula) -> set[str]:
        """The variables that cannot be changed alone without leaving the estimable rows."""
        whole, dropped = _with_dropped(formula)
        if not (dropped and self.slack.size):
            return set(self.sloped)
        # A term keeps its codes when it loses its columns, and a column is named after them.
        names = [whole.names[j] for j in dropped]
        relation = np.delete(self.coefficients, dropped, axis=0)
        return set(self.sloped) | {
            variable
            for term in formula.terms
            if relation[term.columns].any()
            or any(all(code.strip("`") in name for code in term.codes) for name in names)
            for variable in formula.variables_of(term)
        }


def identified(
    sample: Sample, null: NullSpace | None, rows: Rows, exog: RowsLike | None, transform: bool
) -> Rows:
    """New rows of a model with absorbed effects, in which those not estimable are incomplete."""
    if not len(rows) or null is None:
        return rows
    formula = sample.parts[0].formula
    assert formula is not None and rows.complete is not None
    terms = [term for term in rows.terms if term.effect.absorbed]
    z = sparse.hstack([term.matrix() for term in terms], format="csr")
    lost, causes = null.unconnected(z), []
    if lost.any():
        factors = " and ".join(e.name for e in sample.effects if isinstance(e, AbsorbedFactor))
        cause = f"their levels of {factors} are from sets that no row of the fit connects"
        sloped = any(term.columns is not None for term in terms)
        causes.append(cause + ", or have too few rows for a slope" * sloped)
    if transform and null.slack.size:
        whole, dropped = _with_dropped(formula)
        frame = columns.as_frame(exog, lazy=True)
        data = {name: columns.column_of(frame, name, "the formula") for name in formula.kinds}
        table = pd.DataFrame({n: v.reset_index(drop=True) for n, v in data.items()})
        table = unseen.recognised(whole, table[rows.complete], True)[0]
        off = null.disagreeing(whole.design(table)[0], z) & ~lost[:, None]
        if off.any():
            listed = columns.examples(whole.names[j] for j in np.compress(off.any(axis=0), dropped))
            causes.append(
                f"the dropped column(s) {listed} no longer agree with the other regressors and "
                "the effects"
            )
        lost |= off.any(axis=1)
    if not causes:
        return rows
    separated = any("separated row" in note for note in sample.notes)
    warn(
        f"{lost.sum():,} prediction(s) are NaN, as the data do not identify them: "
        f"{'; or '.join(causes)}." + " The fit's separated rows are of this kind." * separated
    )
    complete = rows.complete.copy()
    complete[np.flatnonzero(complete)[lost]] = False
    return replace(rows.take(~lost), index=rows.index, complete=complete)


def _references(formula: Formula, design: Design) -> dict[str, Any] | None:
    """The redundant columns and their relation, if each is a matter of an interaction's coding."""
    # Both engines write a factor's level in brackets after its code.
    crossed = [
        set(term.codes)
        for term in formula.terms
        if term.codes[1:] and any(f"{c}[" in formula.names[term.columns[0]] for c in term.codes)
    ]
    inner, coded = np.zeros((2, design.width), bool)
    for term in formula.terms:
        inner[term.columns] = bool(term.codes) and any(set(term.codes) <= own for own in crossed)
        coded[term.columns] = term.categorical
    at, relation = design.redundant() if crossed else ([], None)
    if not at or relation is None:
        return None
    with_inner = relation[np.delete(inner, at)].any(axis=0)
    if not (inner[at] | (coded[at] & with_inner)).all():
        return None
    return {"columns": at, "relation": relation}


def without_redundant(sample: Sample) -> Sample | None:
    """The sample without the columns that an interaction repeats, as in an event study; or None.

    New rows in which such a column does not follow from the others have no prediction.
    """
    for j, (part, design) in enumerate(zip(sample.parts, sample.designs, strict=True)):
        if sample.origin is None or part.formula is None or part.formula.omitted:
            continue
        if (omitted := _references(part.formula, design)) is None:
            continue
        formula = replace(part.formula.without(omitted["columns"]), absorbed=[], omitted=omitted)
        note = left_out(part.names, omitted["columns"], "The other terms")
        warn(note)
        parts, designs = list(sample.parts), list(sample.designs)
        parts[j] = part._replace(names=formula.names, formula=formula)
        designs[j] = design.selected(np.delete(np.arange(design.width), omitted["columns"]))
        return replace(sample, parts=parts, designs=designs, notes=[*sample.notes, note])
    return None


def left_out(names: list[str], dropped: list[int], others: str) -> str:
    """The note on redundant columns."""
    return (
        f"{others} explain the column(s) {columns.examples((names[j] for j in dropped), 10)}, "
        "which are redundant and left out. They are the reference for the coefficients that they "
        "are collinear with."
    )
