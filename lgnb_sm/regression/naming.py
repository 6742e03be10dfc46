"""What a model's parts and parameters are called."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from lgnb_sm.distributions import Distribution
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs.sample import Sample


class Predictor(NamedTuple):
    """The prefix of its parameters, the option for its design, its table's title, and its name."""

    prefix: str
    role: str
    title: str
    part: str


#: By the names in ``Distribution.predictors``, which are also the options for their formulas.
PREDICTORS = {
    "mean": Predictor("", "exog", "Count (log mean)", "count"),
    "inflation": Predictor("inflate_", "exog_infl", "Inflation (logit)", "zero"),
    "hurdle": Predictor("hurdle_", "exog_hurdle", "Hurdle (logit y > 0)", "zero"),
    "dispersion": Predictor("disp_", "exog_disp", "Dispersion (log)", "dispersion"),
}


def prefix(distribution: Distribution, predictor: int) -> str:
    return PREDICTORS[distribution.predictors[predictor]].prefix


def _unique(name: str, taken: Container[str]) -> str:
    return _unique(name + "_", taken) if name in taken else name


def parameters(
    distribution: Distribution, sample: Sample, gaussian: Sequence[Effect]
) -> tuple[list[str], dict[str, list[int]]]:
    """The parameters' names, and each term's positions. Ours yield to the user's with a ``_``."""
    found: dict[str, None] = {}
    terms: dict[str, list[int]] = {}
    for i, part in enumerate(sample.parts):
        start, singles = prefix(distribution, i), [(name, [j]) for j, name in enumerate(part.names)]
        for name, at, *_ in part.formula.terms if part.formula else singles:
            terms[_unique(start + name, terms)] = [len(found) + j for j in at]
        for name in part.names:
            found[_unique(start + name, found)] = None
    of_effects = [
        prefix(distribution, own.predictor) + own.name.join(name.rsplit("{}", 1))
        for own, effect in zip(sample.effects, gaussian, strict=True)
        for name in effect.names
    ]
    for name in {name for name in of_effects if of_effects.count(name) > 1}:
        hint = ": (x | g) has an intercept too, and (0 + x | g) has none" * ("|" in name)
        raise ValueError(f"Two terms of the formula both give {name}. Keep one{hint}.")
    for name in [*distribution.dispersion, *of_effects]:
        found[_unique(name, found)] = None
    return list(found), terms
