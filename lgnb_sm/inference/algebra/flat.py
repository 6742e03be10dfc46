"""Least squares on absorbed factors. Their Z'WZ is singular, and any solution will do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm.effects.base import Effect, Term
from lgnb_sm.effects.groups import Absorbed
from lgnb_sm.inference.algebra import conjugate_gradients
from lgnb_sm.inference.algebra.cholesky import Cholesky
from lgnb_sm.inference.algebra.system import EffectSystem

#: Levels beyond the largest factor's, up to which a Cholesky factor beats conjugate gradients.
_DIRECT_UP_TO = 2000
_RIDGE = 1e-11
#: For entries of the inverse. It balances its bias against the rounding in unidentified directions.
INVERSE_RIDGE = 1e-8
_MOST_STEPS = 20_000


def is_direct(system: EffectSystem) -> bool:
    """Whether Z'WZ is factored, and not solved by iteration."""
    return system.size - max(at.stop - at.start for at in system.spans) <= _DIRECT_UP_TO


def block_diagonal(blocks: Array) -> Sparse:
    """The sparse matrix of some blocks, shaped (level, width, width)."""
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def standardised(term: Term) -> Term:
    """An absorbed term with each level's columns orthonormal. Any other term is unchanged."""
    if not isinstance(effect := term.effect, Absorbed) or effect.transform is None:
        return term
    columns = np.einsum("ri,rij->rj", term.multipliers, effect.transform[term.codes])
    # A slope that a level's rows do not identify has a column of rounding errors.
    return term._replace(columns=np.where(np.abs(columns) < 1e-9, 0, columns))


def restoring(effects: Sequence[Effect]) -> Sparse:
    """From the values of ``standardised`` terms to those of the terms themselves."""
    blocks = [
        block_diagonal(effect.transform)
        if isinstance(effect, Absorbed) and effect.transform is not None
        else sparse.eye_array(effect.size * effect.width)
        for effect in effects
    ]
    return sparse.csr_array(sparse.block_diag(blocks))


def intercepts(system: EffectSystem) -> Iterator[tuple[Term, slice]]:
    """Each absorbed term that has intercepts, and their places. The first holds the model's."""
    for term, span in zip(system.terms, system.spans, strict=True):
        if isinstance(term.effect, Absorbed) and term.effect.intercept:
            yield term, slice(span.start, span.stop, term.effect.width)


def common_level(system: EffectSystem) -> Array:
    """The effects u for which Z u is one in every row."""
    u = np.zeros(system.size)
    u[next(intercepts(system))[1]] = 1
    return u


class NormalEquations:
    """Z'WZ for one set of row weights. ``converged`` turns false if a solve falls short.

    ``diagonal`` gives each value the largest diagonal entry of its level, which scales the ridge.
    """

    def __init__(self, system: EffectSystem, weights: Array, ridge: float = _RIDGE) -> None:
        self.system, self.converged = system, True
        self.entries = system.information(lambda *_: weights)
        own = np.maximum(self.entries[system.diagonal], 1e-100)
        self.diagonal = np.concatenate(
            [
                own[span].reshape(effect.size, -1).max(axis=1).repeat(effect.width)
                for effect, span in zip(system.effects, system.spans, strict=True)
            ]
        )
        self.entries[system.diagonal] = own + ridge * self.diagonal

    @cached_property
    def root(self) -> Cholesky:
        """The Cholesky factor."""
        return self.system.cholesky.factor(self.entries[None])

    def blocks(self) -> Iterator[Array]:
        """Each term's own part of the matrix, shaped (level, width, width)."""
        for effect, span in zip(self.system.effects, self.system.spans, strict=True):
            own = self.entries[self.system.diagonal[span.start] :][: effect.size * effect.width**2]
            yield own.reshape(effect.size, effect.width, effect.width)

    def _between_terms(self) -> Sparse:
        """The matrix without its ``blocks``."""
        system, at = self.system, self.system.multiplicity == 2
        places = system.rows[at], system.columns[at]
        half = sparse.csr_array((self.entries[at], places), (system.size,) * 2)
        return half + half.T

    def matrix(self) -> Sparse:
        """The whole matrix."""
        own = sparse.block_diag(list(map(block_diagonal, self.blocks())))
        return sparse.csr_array(self._between_terms() + own)

    def solve(self, right: Array) -> Array:
        """A solution for each column."""
        system = self.system
        if is_direct(system):
            return self.root.solve(right[None])[0]
        roots = [block_diagonal(_inverse_roots(blocks)) for blocks in self.blocks()]
        scale = sparse.csr_array(sparse.block_diag(roots))
        links = (scale @ self._between_terms() @ scale.T).tocsr()
        lead = np.zeros(system.size, bool)
        lead[max(system.spans, key=lambda span: span.stop - span.start)] = True
        coupling, rest, right = links[lead][:, ~lead], links[~lead][:, ~lead], scale @ right
        back = coupling.T.tocsr()
        x, converged = conjugate_gradients.solve(  # once the largest factor is eliminated
            lambda step: step + rest @ step - back @ (coupling @ step),
            right[~lead] - back @ right[lead],
            1e-11 * np.linalg.norm(right, axis=0),
            _MOST_STEPS,
        )
        self.converged &= converged
        solution = np.empty_like(right)
        solution[lead], solution[~lead] = right[lead] - coupling @ x, x
        return scale.T @ solution


def _inverse_roots(blocks: Array) -> Array:
    """An R with R B R' = I for each block B."""
    if blocks.shape[1] == 1:
        return blocks**-0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(blocks))
    return vectors.mT / np.sqrt(np.abs(values))[..., None]


def components(first: Term, second: Term) -> tuple[int, Array]:
    """How many sets of levels of two factors no row joins, and the set of each level."""
    m, size = first.effect.size, first.effect.size + second.effect.size
    links = np.ones(first.codes.size, bool), (first.codes, m + second.codes)
    return csgraph.connected_components(sparse.csr_array(links, (size, size)), directed=False)


def rank(system: EffectSystem) -> tuple[int, bool]:
    """How many effects are identified, and whether that is exact and not an upper bound."""
    terms = [term for term, _ in intercepts(system)]
    sloped = [term for term in system.terms if term.columns is not None]
    simple = len(system.terms) <= (1 if sloped else 2)
    if not simple and is_direct(system):
        # Each redundant direction adds the log of the ridge to the log-determinant.
        ones = np.ones(terms[0].codes.size)
        low, high = (NormalEquations(system, ones, r).root.log_det[0] for r in (_RIDGE, 2 * _RIDGE))
        return system.size - round((high - low) / np.log(2)), True
    redundant = np.zeros(len(terms), int)
    for i, j in combinations(range(len(terms)), 2):
        redundant[j] = max(redundant[j], components(terms[i], terms[j])[0])
    empty = sum(
        np.count_nonzero(np.bincount(term.codes, column**2) == 0)
        for term in sloped
        for column in term.multipliers.T
    )
    return int(system.size - redundant.sum() - empty), simple


def normalised(system: EffectSystem, u: Array) -> Array:
    """The same sums, with a zero for each later factor's first level in each connected set."""
    u = u.copy()
    (first, holder), *others = intercepts(system)
    for term, span in others:
        sets = components(first, term)[1]
        own = sets[first.effect.size :]
        shift = u[span][np.unique(own, return_index=True)[1]]
        u[span] -= shift[own]
        u[holder] += shift[sets[: first.effect.size]]
    return u
