"""What ``regression/absorption.py`` finds of a design, in passes over the partitions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Poisson
from lgnb_sm.effects.base import Term
from lgnb_sm.effects.groups import Absorbed
from lgnb_sm.inference.algebra.flat import NormalEquations
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.separated_rows import WithinPositives
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.partitions.sketch import Sketch
from lgnb_sm.inputs.partitions.source import Source
from lgnb_sm.models.partitioned.likelihood import Cells, distinct_cells, stacked, terms_of
from lgnb_sm.regression import absorption
from lgnb_sm.regression.absorption import Absorption
from lgnb_sm.regression.null_space import NullSpace


class Within(NamedTuple):
    """The residual of ``absorption`` is a sketch. ``notes`` tell of separated rows."""

    cells: Cells
    absorption: Absorption
    null_space: NullSpace
    notes: list[str]


def _without_columns(which: list[int], piece: Piece) -> Piece:
    (design,) = piece.designs
    return piece._replace(designs=[design.selected(np.delete(np.arange(design.width), which))])


def without_intercept(source: Source) -> Source:
    """The first absorbed factor holds it."""
    (formula,), (sketch,) = source.reader.formulas, source.measure.sketches
    at = [j for j, name in enumerate(formula.names) if name == "Intercept"]
    kept = sketch.selected(np.delete(np.arange(len(formula.names)), at))
    return replace(
        source,
        reader=replace(source.reader, formulas=(formula.without(at),)),
        pieces=source.pieces.map(partial(_without_columns, at)),
        measure=source.measure._replace(sketches=[kept]),
    )


def _cell_totals(piece: Piece) -> list[Array]:
    """A piece's cells: their levels (cell, factor), rows, repeats and total counts."""
    cell, levels = distinct_cells(piece.codes)
    weights = None, piece.vectors.get("freq_weights"), piece.y
    return [levels, *(1.0 * np.bincount(cell, own) for own in weights)]


def _residual_totals(sizes: list[int], explained: Array, piece: Piece) -> tuple[Array]:
    """Z'(X - Z E)."""
    left = Dense(piece.residual(sizes, explained))
    return (np.vstack([left.summed_by(t.matrix().T) for t in terms_of(sizes, piece.codes)]),)


def _sketch(sizes: list[int], explained: Array, piece: Piece) -> Sketch:
    designs = [piece.designs[0], Dense(piece.residual(sizes, explained))]
    return Sketch.of(designs, piece.vectors.get("freq_weights"))


@quiet
def of(source: Source) -> Within:
    """The cells of the absorbed factors, and E with Z'Z E = Z'X, of shape (level, column).

    A ValueError if the effects explain a column.
    """
    sizes, names = [own.size for own in source.reader.absorbed], source.reader.formulas[0].names
    levels, *totals = source.total(_cell_totals, stacked)
    place, levels = distinct_cells(list(levels.T))
    rows, repeats, y = (np.bincount(place, own) for own in totals)
    terms = tuple(Term(Absorbed(size), 0, own) for size, own in zip(sizes, levels.T, strict=True))
    empty = Dense.ones(y.size, 0)
    table = Likelihood(
        y, (empty,), 0 * y, None, distribution=Poisson(), terms=terms, repeats=repeats
    )
    system, explained = table.system, np.zeros((sum(sizes), len(names)))
    residual = np.empty((1, 0))
    if names:
        equations = NormalEquations(system, rows)
        for _ in range(2):  # the second pass removes what the ridge has left
            explained += equations.solve(
                source.total(partial(_residual_totals, sizes, explained))[0]
            )
        sketch = source.total(partial(_sketch, sizes, explained), Sketch.merged)
        matrix, residual = np.hsplit(sketch.rows(), 2)
        if lost := absorption.explained_columns(residual, matrix, list(range(len(names)))):
            factors = " + ".join(own.name for own in source.reader.absorbed)
            raise ValueError(
                f"The absorbed effects ({factors}) explain {examples((names[j] for j in lost), 10)}"
                ", alone or with the other regressors. Remove that collinear term, or name it as a "
                "reference in i(t, ref=[...])."
            )
    notes = []
    if (separated := WithinPositives(system, y, empty.columns()).separated()).any():
        notes.append(
            f"The absorbed effects fit {rows[separated].sum():,.0f} separated row(s) exactly. On "
            "Dask they stay in the fit, which changes nobs and not the coefficients."
        )
    null = WithinPositives(system, rows, empty.columns()).null_effects(np.random.default_rng(0), 2)
    null_space = NullSpace(null, np.empty((0, 0)), np.empty((system.size, 0)), np.empty(0))
    return Within(Cells(table, place), Absorption(system, explained, residual), null_space, notes)
