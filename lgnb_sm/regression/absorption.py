"""Make a sample with absorbed factors estimable: drop what is separated, name what is explained."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm._warnings import warn
from lgnb_sm.designs import CollinearityError, Dense
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.optimize.separated_rows import WithinPositives, spreads_of
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.effects.absorbed import AbsorbedFactor, continuous
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Priors
from lgnb_sm.regression import checks, null_space


class Absorption(NamedTuple):
    """The design is ``Z @ explained + residual``. Fitting the residual keeps the digits.

    ``system`` has the absorbed terms alone, as ``flat.standardised`` gives them.
    """

    system: EffectSystem
    explained: Array
    residual: Array


def factors_of(sample: Sample) -> list[AbsorbedFactor]:
    """The effects that are absorbed."""
    return [effect for effect in sample.effects if isinstance(effect, AbsorbedFactor)]


def _within(sample: Sample) -> tuple[EffectSystem, WithinPositives]:
    """The absorbed terms' system, and the design's variation within them at positive counts."""
    terms = [own.term(own.effect(Priors())) for own in factors_of(sample)]
    system = EffectSystem(list(map(flat.standardised, terms)))
    if not any(flat.intercepts(system)):
        raise ValueError(
            f"{factors_of(sample)[0].name} absorbs slopes alone, so nothing holds the intercept. "
            "Write it with single brackets, or absorb another factor too."
        )
    return system, WithinPositives(system, sample.y, sample.designs[0].columns())


@quiet
def of(sample: Sample) -> Absorption:
    system, within = _within(sample)
    return Absorption(system, within.explained, within.residual)


def averaged(term: Term, weights: Array) -> Term:
    """A term for one row, which has the rows' average of an absorbed effect and none of another."""
    mean = (weights / weights.sum()) @ term.matrix() * term.effect.absorbed
    return Term(term.effect, term.predictor, np.zeros(1, int), basis=mean[None])


def _without_columns(sample: Sample, columns: list[int]) -> Sample:
    """The sample without some columns of its design. New rows lose them too."""
    (part,), (design,) = sample.parts, sample.designs
    assert part.formula is not None
    formula, kept = part.formula.without(columns), np.delete(np.arange(design.width), columns)
    return replace(
        sample,
        parts=[part._replace(names=formula.names, formula=formula)],
        designs=[design.selected(kept)],
    )


def explained_columns(residual: Array, matrix: Array, among: list[int]) -> list[int]:
    """Of some columns, those that the effects explain, alone or with the ones before them."""
    spreads = spreads_of(matrix[:, among])
    kept = [
        j for j, s in zip(among, spreads, strict=True) if np.abs(residual[:, j]).max() > 1e-7 * s
    ]
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    while kept:
        at = np.array(kept)
        try:
            transform = Dense(residual).selected(at).whitened().transform
            checks.beyond_rounding(Dense(matrix).selected(at), transform, sizes[at])
            break
        except CollinearityError as error:
            gone = Dense(residual).selected(at).redundant()[0] or [error.column]
            kept = np.delete(at, gone).tolist()
    return sorted(set(among) - set(kept))


def _mistaken(sample: Sample, within: WithinPositives, lost: list[int]) -> list[int]:
    """The lost columns that are a fault of the formula, and not a choice of reference.

    They repeat other regressors, or make up a term that the effects explain alone and that is no
    part of an interaction.
    """
    formula, matrix = sample.parts[0].formula, sample.designs[0].columns()
    assert formula is not None
    found = set(Dense(matrix).redundant()[0])
    for term in formula.terms:
        inner = any(set(term.codes) < set(other.codes) for other in formula.terms)
        if not inner and all(explained_columns(within.residual, matrix, [j]) for j in term.columns):
            found |= set(term.columns)
    return sorted(found.intersection(lost))


@quiet
def settled(sample: Sample) -> tuple[Sample, Absorption]:
    """The sample without its separated rows and redundant columns, and its absorption."""
    names = sample.parts[0].names
    sample = _without_columns(sample, [j for j, name in enumerate(names) if name == "Intercept"])
    system, within = _within(sample)
    names, matrix = sample.parts[0].names, sample.designs[0].columns()
    every = list(range(len(names)))
    assert sample.origin is not None
    again = sample.origin.left_out.separated is not None
    separated = np.zeros(0, bool) if again else within.separated()
    # What the positive counts leave open, all the rows may still determine.
    whole = WithinPositives(system, np.ones(sample.y.size), matrix) if separated.any() else within
    lost = explained_columns(whole.residual, matrix, every)
    factors = " + ".join(effect.name for effect in factors_of(sample))
    notes = [note for effect in factors_of(sample) for note in continuous(effect)]
    if lost and not again and (mistaken := _mistaken(sample, whole, lost)):
        listed = examples((names[j] for j in mistaken), 10)
        fault = (
            f"The absorbed effects ({factors}) explain {listed}, alone or with the other "
            "regressors, so that collinear term cannot be estimated. Remove it."
        )
        raise ValueError(" ".join([fault, *notes]))
    if separated.any():
        return settled(sample.origin.without("separated", separated))
    if lost and again:
        listed = examples((names[j] for j in lost), 10)
        notes.append(f"Separation: there is no finite estimate of {listed}, which is left out.")
    elif lost:
        others = f"The absorbed effects ({factors}) and the other regressors"
        notes.append(null_space.left_out(names, lost, others))
    for note in notes:
        warn(f"{note} {sample.notes[-1]}" if again else note)
    sample = replace(sample, notes=sample.notes + notes)
    if not lost:
        return sample, Absorption(system, within.explained, within.residual)
    return _without_columns(sample, lost), Absorption(
        system, *(np.delete(part, lost, axis=1) for part in (within.explained, within.residual))
    )
