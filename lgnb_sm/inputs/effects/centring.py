"""Make a model's smooths identifiable: centre them, and set apart what other terms span."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr

from lgnb_sm._numeric import Array, positive_solve, quiet
from lgnb_sm.designs import Design
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.inputs.effects.smooths import Smooth
from lgnb_sm.priors import Priors

#: The most basis functions in all the smooths of a model.
MAX_TOTAL = 1000
_SPANNED = 1e-6  # the share of a column's length below which nothing is left of it


def _is_varying_coefficient(smooth: Smooth) -> bool:
    assert smooth.formula is not None
    return smooth.multiplier is not None and not any(t.categorical for t in smooth.formula.terms)


def _recoded(smooth: Smooth, coding: Array, **changes: object) -> Smooth:
    """The smooth whose basis is this one's times ``coding``."""
    other = replace(smooth, coding=smooth.coding @ coding, **changes)  # type: ignore[arg-type]
    other.table = smooth.table
    return other


def _centred(smooth: Smooth, weights: Array | None) -> Smooth:
    """Over the rows, make the flat columns orthonormal, and the penalised ones orthogonal to them.

    The constant is dropped, but for a varying coefficient. Each penalty is scaled so that its sd is
    the root mean square, a priori, of what it penalises.
    """
    (codes, points, binned), m = smooth.table, smooth.diagonals.shape[1]
    counts = np.bincount(codes, weights)
    root = np.sqrt(counts / counts.sum())
    rough, free = np.hsplit(smooth.basis(points) * root[:, None], [m])
    sizes = np.linalg.norm(free, axis=0)
    left, values, right = np.linalg.svd(free / sizes, full_matrices=False)
    if not values[-1] > _SPANNED * values[0]:
        raise ValueError(f"In {smooth.name}, the covariates are collinear. Keep one of them.")
    whitening, overlap = (right / sizes).T / values, left.T @ rough
    rough = rough - left @ overlap
    varying = _is_varying_coefficient(smooth)
    turn = np.eye(sizes.size) if varying else linalg.null_space((root @ left)[None])
    coding = linalg.block_diag(np.eye(m), whitening @ turn)
    coding[m:, :m] = -whitening @ overlap
    squares, d = np.square(rough).sum(axis=0), smooth.diagonals
    # The columns of a tensor product that only one penalty reaches set that penalty's scale.
    alone = (d > 0) & (np.count_nonzero(d, axis=0) == 1)
    diagonals = d * np.where(alone, squares / d, 0).sum(axis=1, keepdims=True)
    # Columns of unit size keep Z'WZ well scaled, whatever the penalty's range.
    scale = np.append(np.where(squares > 0, squares, 1) ** -0.5, np.ones(turn.shape[1]))
    diagonals = diagonals * scale[:m] ** 2
    if varying:
        assert smooth.multiplier is not None
        if not smooth.multiplier.any():
            raise ValueError(f"In {smooth.name}, the by= column is all zero. Remove the term.")
        scale /= np.sqrt(np.average(smooth.multiplier[:, 0] ** 2, weights=weights))
    note = f"For the fit, {smooth.name} is evaluated at the means of {len(points):,} bins."
    remarks = smooth.remarks + [note] * binned
    return _recoded(smooth, coding * scale, diagonals=diagonals, remarks=remarks)


def _on_rows(smooth: Smooth, coefficients: Array) -> Array:
    """Z times some columns of coefficients."""
    found = (smooth.basis(smooth.table.points) @ coefficients)[smooth.table.codes]
    return found if smooth.multiplier is None else found * smooth.multiplier


class _Fixed:
    """The span of one predictor's design and absorbed effects."""

    def __init__(self, design: Design, effects: Sequence[LabelledEffect]) -> None:
        self.design = design
        self.gram = design.gram(np.ones(len(design)))
        pairs = [(own, own.effect(Priors())) for own in effects]
        absorbed = [own.term(effect).matrix() for own, effect in pairs if effect.absorbed]
        self.matrix = None
        if absorbed:
            matrix = sparse.hstack([*absorbed, sparse.csr_array(design.columns())], "csr")
            lengths = sparse.linalg.norm(matrix, axis=0)
            self.matrix = matrix @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))

    def residual(self, x: Array) -> Array:
        """What the span leaves of one column."""
        if self.matrix is not None:
            return x - self.matrix @ lsmr(self.matrix, x, atol=1e-10, btol=1e-10, maxiter=500)[0]
        for _ in range(2 * bool(self.design.width)):  # the second pass removes the rounding
            x = x - self.design.times(positive_solve(self.gram, self.design.transposed_times(x)))
        return x


def _identified(smooth: Smooth, fixed: _Fixed, earlier: list[Array]) -> Smooth:
    """The smooth without the flat directions that ``earlier`` ones have, which gains the rest.

    An error if the fixed terms span any of them, or a random combination of the other columns.
    """
    width, m = smooth.width, smooth.diagonals.shape[1]
    probe = np.append(np.random.default_rng(0).standard_normal(m), np.zeros(width - m))
    z = _on_rows(smooth, np.column_stack([probe, np.eye(width)[:, m:]]))
    sizes = np.linalg.norm(z, axis=0)
    left = np.column_stack([fixed.residual(x) for x in z.T]) / np.where(sizes > 0, sizes, 1)
    flat = left[:, 1:]
    least = np.linalg.svd(flat, compute_uv=False).min(initial=np.linalg.norm(left[:, 0]))
    if not least > _SPANNED:
        raise ValueError(
            f"Other terms of the formula already span {smooth.name}, or its straight part, so it "
            "cannot be estimated. A smooth holds its covariate's linear term, and with a numeric "
            "by= that variable's own: remove those terms, or the factor that fixes the covariate."
        )
    for column in earlier:
        flat = flat - np.outer(column, column @ flat)
    vectors, values, turn = np.linalg.svd(flat, full_matrices=False)
    new = values > _SPANNED
    earlier.extend(vectors.T[new])
    if new.all():
        return smooth
    note = f"The straight part that {smooth.name} shares with earlier smooths is left to them."
    coding = linalg.block_diag(np.eye(m), turn[new].T)
    return _recoded(smooth, coding, remarks=[*smooth.remarks, note])


@quiet
def settled(
    effects: list[LabelledEffect], designs: Sequence[Design], weights: Array | None
) -> list[LabelledEffect]:
    """The effects, with their smooths ready to fit. ``weights`` counts the copies of each row."""
    smooths = {j: own for j, own in enumerate(effects) if isinstance(own, Smooth)}
    if (total := sum(len(own.coding) for own in smooths.values())) > MAX_TOTAL:
        raise ValueError(
            f"The smooths have {total:,} basis functions in all, and the limit is {MAX_TOTAL:,}. "
            "Lower k, or merge the levels of by=."
        )
    found = list(effects)
    for part in {own.predictor for own in smooths.values()}:
        others = [e for j, e in enumerate(effects) if j not in smooths and e.predictor == part]
        fixed, earlier = _Fixed(designs[part], others), list[Array]()
        own = {j: smooth for j, smooth in smooths.items() if smooth.predictor == part}
        # Where a curve and a surface overlap, the curve keeps its straight part.
        for j in sorted(own, key=lambda j: len(own[j].slopes)):
            found[j] = _identified(_centred(own[j], weights), fixed, earlier)
    return found
