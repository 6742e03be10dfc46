"""Checks on a model as a whole: whether its pieces go together, and can be estimated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array
from lgnb_sm.designs import CollinearityError, Dense, Design, Whitened
from lgnb_sm.distributions import Distribution, Hurdle, Poisson, TwoPart, ZeroTruncated
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.rows import Totals
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas.cells import MAX_COLUMNS
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.regression import features
from lgnb_sm.regression.naming import PREDICTORS


class Collinear(ValueError):
    """A design has a column that the others explain."""


def combination(distribution: Distribution, sample: Sample, gaussian: Sequence[Effect]) -> None:
    """Refuse, by name, the features that do not work together."""
    can.require(*features.of_model(distribution, sample, gaussian))
    for own, effect in zip(sample.effects, gaussian, strict=True):
        plain = not (own.role or own.predictor or effect.absorbed or effect.links[0].size)
        plain &= own.columns is None or not np.ptp(own.columns, axis=0).all()
        single = own.size == sample.vectors.get("freq_weights", np.ones(sample.y.size)).sum()
        if plain and single and distribution.count.has_normal_effect:
            raise ValueError(
                f"(1 | {own.name}) has a level for each row, which is what the lognormal part of "
                f"{distribution.count.label} already is. Remove the term."
            )


def enough_rows(nobs: int, distinct: int, sample: Sample, intercept: bool) -> None:
    """Refuse a design with too many columns, or with none unless effects hold the ``intercept``."""
    sizes = [design.width for design in sample.designs]
    if not (all(sizes) or intercept):
        raise ValueError("A formula has no terms. For an intercept alone, write '~ 1'.")
    if max(sizes) > MAX_COLUMNS:
        raise ValueError(
            f"The design has {max(sizes):,} columns, and the limit is {MAX_COLUMNS:,}. Remove "
            "terms, or merge levels."
        )
    if nobs < sum(sizes) or distinct < max(sizes):
        raise ValueError(
            f"There are {sum(sizes)} coefficients but only {distinct} row(s). Remove terms, and "
            "check that no column of labels or text is being used as a factor."
        )


def _is_single_precision(column: Array) -> bool:
    """Whether every value fits a float32, and some need its last digit."""
    single = column.astype(np.float32)
    return bool((single == column).all() and (single.view(np.uint32) & 1).any())


def beyond_rounding(design: Design, transform: Array, sizes: Array) -> None:
    """A ``CollinearityError`` if a whitened column may be nothing but the error of float32 data.

    Column j of X T has size one, and an error of about eps * ||sizes * T[:, j]||, where ``sizes``
    (p,) are the root mean squares of the columns of X that were held in single precision.
    """
    errors = np.abs(transform) * sizes[:, None] * np.finfo(np.float32).eps
    for j in np.flatnonzero(np.linalg.norm(errors, axis=0) > 1):
        *others, last = involved = np.flatnonzero(errors[:, j] > 1e-3 * errors[:, j].max()).tolist()
        rounded = [i for i in involved if _is_single_precision(design.columns([i])[:, 0])]
        if np.linalg.norm(errors[rounded, j]) > 1:
            raise CollinearityError(last, others)


def _with_null_space(design: Design, weights: Array | None) -> Whitened:
    """The independent columns whitened, and then a column of zeros for each redundant one."""
    at, relation = design.redundant()
    kept = np.delete(np.arange(design.width), at)
    white, transform = design.selected(kept).whitened(weights), np.zeros((design.width,) * 2)
    transform[kept] = np.hstack([white.transform, -relation])
    transform[at, kept.size :] = np.eye(len(at))
    matrix = design.columns()
    means = np.average(matrix, axis=0, weights=weights)
    spreads = np.sqrt(np.average((matrix - means) ** 2, axis=0, weights=weights))
    constant = None if white.constant is None else white.constant @ np.eye(design.width)[kept]
    padded = np.pad(white.design.columns(), [(0, 0), (0, len(at))])
    return Whitened(Dense(np.asfortranarray(padded)), transform, means, spreads, constant)


def whitened(
    designs: Sequence[Design], sample: Sample, distribution: Distribution, redundant: bool = False
) -> list[Whitened]:
    """Each design in well-conditioned columns. Unless ``redundant``, it must have full rank."""
    found: list[Whitened] = []
    for design, part, name in zip(designs, sample.parts, distribution.predictors, strict=True):
        if not design.width:  # absorbed effects alone
            found.append(Whitened(design, np.eye(0), np.empty(0), np.empty(0), None))
            continue
        try:
            if redundant and design.redundant()[0]:
                found.append(_with_null_space(design, sample.vectors.get("freq_weights")))
                continue
            white = design.whitened(sample.vectors.get("freq_weights"))
            beyond_rounding(design, white.transform, np.hypot(white.means, white.spreads))
        except CollinearityError as error:
            others = columns.examples((part.names[j] for j in error.others), 8)
            fault = (
                f"collinear with {others}" if others else "zero in every row, so it is collinear"
            )
            where = f" of the {PREDICTORS[name].part} part" * bool(found)
            raise Collinear(
                f"Column {part.names[error.column]!r}{where} is {fault}, "
                "and its coefficient cannot be estimated. Remove one of the terms involved."
            ) from None
        found.append(white)
    return found


def whole_counts(name: str, totals: Totals) -> None:
    """Refuse a response that is not a count."""
    columns.refuse_rows(
        totals.fractional,
        f"The response {name!r}",
        "fractional (not a whole number)",
        "For a rate, use the count as the response and pass its denominator as exposure=. For "
        "flows and other amounts, fit poisson with method='quasi', a robust cov_type such as "
        "'HC1', or weights= (PPML).",
    )


def response(distribution: Distribution, name: str, totals: Totals) -> None:
    """Refuse outcomes that the distribution cannot describe."""
    subject, zeros = f"The response {name!r}", distribution.uniform
    if distribution != Poisson():
        whole_counts(name, totals)
    if isinstance(zeros, ZeroTruncated):
        remedy = "A zero-truncated model allows no zeros: drop those rows, or fit a hurdle model."
        columns.refuse_rows(totals.rows - int(totals.positives), subject, "zero", remedy)
    if isinstance(zeros, Hurdle) and totals.positives == totals.rows:
        raise ValueError(
            f"{subject} has no zeros, so a hurdle cannot be estimated. If zeros cannot be "
            "observed, use zero_truncated; otherwise fit the plain model."
        )
    if isinstance(zeros, ZeroTruncated | TwoPart) and totals.largest == 1:
        raise ValueError(
            f"{subject} is never above 1, so the positive counts say nothing of a rate. "
            "Model whether it is 1 with a logit."
        )
