"""Make a sample with absorbed factors estimable: drop what is separated, name what is explained."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.optimize.separated_rows import WithinPositives
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Priors


class Absorption(NamedTuple):
    """The design is ``Z @ explained + residual``. Fitting the residual keeps the digits."""

    system: EffectSystem
    explained: Array
    residual: Array


def _within(sample: Sample) -> tuple[EffectSystem, WithinPositives]:
    system = EffectSystem([effect.term(effect.effect(Priors())) for effect in sample.effects])
    return system, WithinPositives(system, sample.y, sample.designs[0].columns())


@quiet
def of(sample: Sample) -> Absorption:
    system, within = _within(sample)
    return Absorption(system, within.explained, within.residual)


def _without_columns(sample: Sample, columns: list[int]) -> Sample:
    (part,), (design,) = sample.parts, sample.designs
    assert part.formula is not None
    if len(columns) == design.width:
        raise ValueError(
            "No regressor is left beside the absorbed effects. Add one, or fit the effects as "
            "ordinary terms with C()."
        )
    formula, kept = part.formula.without(columns), np.delete(np.arange(design.width), columns)
    return replace(
        sample,
        parts=[part._replace(names=formula.names, formula=formula)],
        designs=[design.selected(kept)],
    )


def _explained(within: WithinPositives, residual: Array) -> list[int]:
    """The columns that the effects explain, alone or with the columns before them."""
    lost = np.abs(residual).max(axis=0) <= 1e-7 * within.spreads
    others = np.flatnonzero(~lost)
    return sorted(
        [
            *np.flatnonzero(lost).tolist(),
            *others[Dense(residual).selected(others).redundant()[0]].tolist(),
        ]
    )


@quiet
def settled(sample: Sample) -> tuple[Sample, Absorption]:
    assert sample.origin is not None
    names = sample.parts[0].names
    sample = _without_columns(sample, [j for j, name in enumerate(names) if name == "Intercept"])
    (system, within), names = _within(sample), sample.parts[0].names
    assert sample.origin is not None
    again = sample.origin.left_out.separated is not None
    if not again and (separated := within.separated()).any():
        # What the positive counts leave open, all the rows may still determine.
        whole = WithinPositives(system, np.ones(sample.y.size), sample.designs[0].columns())
        if not (lost := _explained(whole, whole.residual)):
            return settled(sample.origin.without("separated", separated))
    else:
        lost = _explained(within, within.residual)
    if not lost:
        return sample, Absorption(system, within.explained, within.residual)
    listed, factors = (
        examples((names[j] for j in lost), 10),
        " + ".join(e.name for e in sample.effects),
    )
    if not again:
        raise ValueError(
            f"The absorbed effects ({factors}) explain {listed}, alone or with the other "
            "regressors, so that collinear term cannot be estimated. Remove it."
        )
    note = f"Separation: there is no finite estimate of {listed}, which is left out."
    warnings.warn(f"{note} {sample.notes[-1]}", stacklevel=8)
    sample = replace(_without_columns(sample, lost), notes=[*sample.notes, note])
    return sample, Absorption(
        system, *(np.delete(part, lost, axis=1) for part in (within.explained, within.residual))
    )
