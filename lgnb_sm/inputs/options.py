"""Checks on a model as a whole: its options, its names and whether it can be estimated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from lgnb_sm.designs.dense import CollinearityError, Whitened, whiten
from lgnb_sm.distributions import Distribution, Hurdle, TwoPart, ZeroTruncated
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.formulas.cells import MAX_COLUMNS
from lgnb_sm.inputs.sample import Part, Sample

_LEAST = {"chains": 1, "draws": 2, "burn": 0, "thin": 1, "max_draws": 2, "maxiter": 0}


def known_options(given: Iterable[str], valid: Sequence[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            raise TypeError(
                f"{owner} has no option {name!r}.{columns.suggestion(name, valid)} "
                f"The valid ones are {', '.join(valid)}."
            )


def whole_numbers(options: Mapping[str, Any]) -> None:
    for name, least in _LEAST.items():
        value = options.get(name)
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def one_of(name: str, value: Any, valid: Iterable[str]) -> str:
    """``value`` as spelt in ``valid``, whatever its case."""
    spelt = {choice.lower(): choice for choice in valid}
    if not isinstance(value, str) or value.lower() not in spelt:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, spelt.values()))}, not {value!r}."
        )
    return spelt[value.lower()]


def zero_formula(value: Any, part: tuple[str, str, str]) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{part[0]}= must be a formula such as '~ x1 + x2'.")
    return "1" if value == "logit" else value  # statsmodels names the link with this argument


def names(
    parts: list[Part], prefixes: list[str], distribution: Distribution, effects: list[Any]
) -> tuple[list[str], dict[str, list[int]]]:
    """The parameters' names, and each term's positions. Ours yield to the user's with a ``_``."""
    found: list[str] = []
    terms: dict[str, list[int]] = {}

    def unique(name: str, taken: Any) -> str:
        return unique(name + "_", taken) if name in taken else name

    for part, prefix in zip(parts, prefixes, strict=False):
        singles = [(name, [j]) for j, name in enumerate(part.names)]
        for name, at, *_ in part.formula.terms if part.formula else singles:
            terms[unique(prefix + name, terms)] = [len(found) + j for j in at]
        for name in part.names:
            found.append(unique(prefix + name, found))
    for name in [*distribution.dispersion, *(name for e in effects for name in e.parameters)]:
        found.append(unique(name, found))
    return found, terms


def enough_rows(nobs: int, distinct: int, sample: Sample) -> None:
    sizes = [design.shape[1] for design in sample.designs]
    if not all(sizes):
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


def whitened(sample: Sample) -> list[Whitened]:
    found: list[Whitened] = []
    for design, part in zip(sample.designs, sample.parts, strict=True):
        try:
            found.append(whiten(design, sample.vectors.get("freq_weights")))
        except CollinearityError as error:
            others = columns.examples((part.names[j] for j in error.others), 8)
            fault = (
                f"collinear with {others}" if others else "zero in every row, so it is collinear"
            )
            where = " of the zero part" * bool(found)
            raise ValueError(
                f"Column {part.names[error.column]!r}{where} is {fault}, "
                "and its coefficient cannot be estimated. Remove one of the terms involved."
            ) from None
    return found


def response(distribution: Distribution, sample: Sample) -> None:
    """Refuse counts that a treatment of zeros cannot describe."""
    y, subject = sample.y, f"The response {sample.response!r}"
    if isinstance(distribution, ZeroTruncated):
        remedy = "A zero-truncated model allows no zeros: drop those rows, or fit a hurdle model."
        columns.refuse(y == 0, subject, "zero", remedy)
    if isinstance(distribution, Hurdle) and y.all():
        raise ValueError(
            f"{subject} has no zeros, so a hurdle cannot be estimated. If zeros cannot be "
            "observed, use zero_truncated; otherwise fit the plain model."
        )
    if isinstance(distribution, ZeroTruncated | TwoPart) and y.max() == 1:
        raise ValueError(
            f"{subject} is never above 1, so the positive counts say nothing of a rate. "
            "Model whether it is 1 with a logit."
        )
