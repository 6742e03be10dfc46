"""What absorbed factors take from a model: its intercept, separated rows and explained columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lgnb_sm._numeric import Array, positive_solve, quiet
from lgnb_sm._warnings import warn
from lgnb_sm.designs import CollinearityError, Dense, Design
from lgnb_sm.designs.base import Whitened
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.separated_rows import WithinPositives, spreads_of
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.effects.absorbed import AbsorbedFactor, continuous
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Priors
from lgnb_sm.regression import checks, null_space
from lgnb_sm.regression.null_space import NullSpace

#: From totals T, (row, column), to u = (Z'WZ)⁻ Z'T and Z u.
Solver = Callable[[Array], tuple[Array, Array]]


class NoAbsorption:
    """That of a model without absorbed factors, which take nothing. See ``Absorption``."""

    holds_intercept = False

    def designs(self, sample: Sample) -> list[Design]:
        return sample.designs

    def facts(self, whitened: list[Whitened]) -> dict[str, object]:
        constants = [part.constant for part in whitened]
        return {"constants": constants, "absorbed": 0, "absorbed_exactly": True}

    def null_space(self, sample: Sample) -> NullSpace | None:
        return None

    def solver(self, weights: Array) -> Solver:
        return lambda totals: (totals[:0], np.zeros((1, 1)))

    def left_of(self, design: Design, vector: Array) -> Array:
        """v - X(X'X)⁻¹X'v."""
        if not design.width:
            return vector
        gram = design.gram(np.ones(vector.size))
        return vector - design.times(positive_solve(gram, design.transposed_times(vector)))

    def shared_with(self, likelihood: Likelihood) -> Likelihood:
        return likelihood

    def restored(self, effects: list[Effect], values: Array, coefficients: Array) -> Array:
        return values

    def normalised(self, system: EffectSystem, values: Array) -> Array:
        return values


@dataclass(eq=False)
class Absorption(NoAbsorption):
    """The design is ``Z @ explained + residual``. Fitting the residual keeps the digits.

    ``system`` has the absorbed terms alone, as ``flat.standardised`` gives them.
    """

    system: EffectSystem
    explained: Array
    residual: Array

    holds_intercept = True

    def designs(self, sample: Sample) -> list[Design]:
        """Those that the fitters work with, before they are whitened."""
        return [Dense(self.residual)]

    @quiet
    def facts(self, whitened: list[Whitened]) -> dict[str, object]:
        """The coefficients that give each part a constant, and the rank of Z or a bound on it."""
        rank, exact = flat.rank(self.system)
        return {"constants": [None], "absorbed": rank, "absorbed_exactly": exact}

    def null_space(self, sample: Sample) -> NullSpace | None:
        """That of [X, Z]."""
        return NullSpace.of(sample, self.system)

    def solver(self, weights: Array) -> Solver:
        """Least squares on Z under these row weights."""
        equations = flat.NormalEquations(self.system, weights)
        z = self.system.designs[0]
        return lambda totals: (u := equations.solve(z.T @ totals), z @ u)

    def left_of(self, design: Design, vector: Array) -> Array:
        """The residual of a vector's regression on a design and Z."""
        both = np.column_stack([vector, design.columns()])
        both -= self.solver(np.ones(vector.size))(both)[1]
        return both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]

    def shared_with(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood, with ``system`` as its own if it has no other effects."""
        if len(likelihood.terms) == len(self.system.terms):
            likelihood = replace(likelihood, terms=tuple(self.system.terms))
            vars(likelihood)["system"] = self.system
        return likelihood

    def restored(self, effects: list[Effect], values: Array, coefficients: Array) -> Array:
        """u - ``explained`` β: the effects beside the design itself, and not its residual."""
        values = values.copy()
        values[places(effects)] -= self.explained @ coefficients
        return flat.restoring(effects) @ values

    def normalised(self, system: EffectSystem, values: Array) -> Array:
        """The same sums, with a level at zero in every factor but the first."""
        return flat.normalised(system, values)


def places(effects: list[Effect]) -> Array:
    """Which entries of the vector of all effects are absorbed."""
    sizes = [effect.size * effect.width for effect in effects]
    return np.repeat([effect.absorbed for effect in effects], sizes)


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
def of(sample: Sample) -> NoAbsorption:
    """That of a sample that has been ``settled``."""
    if not factors_of(sample):
        return NoAbsorption()
    system, within = _within(sample)
    return Absorption(system, within.explained, within.residual)


def averaged(term: Term, weights: Array) -> Term:
    """A term for one row, which has the rows' weighted average of an effect."""
    mean = (weights / weights.sum()) @ term.matrix()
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
def settled(sample: Sample) -> tuple[Sample, NoAbsorption]:
    """The sample without its separated rows and redundant columns, and its absorption."""
    if not factors_of(sample):
        return sample, NoAbsorption()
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
