"""Variances of effects that the data cannot tell from each other, or from the fixed terms."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inputs.effects.bars import ByGroup
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.regression.specification import Specification


class _Column(NamedTuple):
    """One value of an effect's levels: what multiplies it, and its variance's place in params."""

    effect: LabelledEffect
    values: Array
    position: int


def _columns(model: Specification) -> Iterator[_Column]:
    """Every value that has a variance. A smooth was checked when it was built."""
    for one in model.placed:
        if one.scales and not one.effect.systematic:
            matrix = np.ones((model.n_rows, 1)) if one.own.columns is None else one.own.columns
            yield from map(partial(_Column, one.own), matrix.T, one.scales)


def _is_fixed(column: _Column, model: Specification) -> bool:
    """Whether the fixed terms span Z. With probability one, they do if they span a random Z u."""
    own = column.effect
    design = model.whitened[own.predictor].design
    room = design.width + model.k_absorbed
    if np.count_nonzero(np.bincount(own.codes, column.values != 0)) > room:
        return False
    probe = column.values * np.random.default_rng(0).standard_normal(own.size)[own.codes]
    left = model.absorption.left_of(design, probe)
    return bool(np.linalg.norm(left) < 1e-6 * np.linalg.norm(probe))


def _are_alike(first: _Column, second: _Column) -> bool:
    """Whether two independent effects have the same groups, and proportional columns."""
    a, b = first.effect, second.effect
    independent = all(isinstance(own, ByGroup) or own.role == "groups" for own in (a, b))
    if a is b or not independent or (a.predictor, a.size) != (b.predictor, b.size):
        return False
    partner = np.empty(a.size, int)
    partner[a.codes] = b.codes
    lengths = np.linalg.norm(first.values) * np.linalg.norm(second.values)
    parallel = abs(first.values @ second.values) > (1 - 1e-12) * lengths
    return bool(parallel and (partner[a.codes] == b.codes).all())


def variances(model: Specification) -> list[tuple[str, list[int]]]:
    """A message for each variance that is not identified, and the parameters that it concerns."""
    names, columns, found = model.param_names, list(_columns(model)), []
    for column in columns:
        if _is_fixed(column, model):
            message = (
                f"{names[column.position]} is not identified: the fixed terms already fit each "
                f"level of {column.effect.name}. Make the factor fixed or random, not both."
            )
            found.append((message, [column.position]))
    for a, b in combinations(columns, 2):
        if _are_alike(a, b):
            message = (
                f"{names[a.position]} and {names[b.position]} are not identified: the terms are on "
                "the same groups, so the data show only their total variance. Keep one."
            )
            found.append((message, [a.position, b.position]))
    return found
