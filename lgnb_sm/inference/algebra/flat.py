"""Least squares on absorbed factors. Their Z'WZ is singular, and any solution will do."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra import conjugate_gradients
from lgnb_sm.inference.algebra.system import EffectSystem

#: Levels beyond the largest factor's, up to which a Cholesky factor beats conjugate gradients.
_DIRECT_UP_TO = 2000
_RIDGE = 1e-11
_MOST_STEPS = 20_000


def _is_direct(system: EffectSystem) -> bool:
    return system.size - max(effect.size for effect in system.effects) <= _DIRECT_UP_TO


class NormalEquations:
    """Z'WZ for one set of row weights. ``converged`` turns false if a solve falls short."""

    def __init__(self, system: EffectSystem, weights: Array, ridge: float = _RIDGE) -> None:
        self.system, self.converged = system, True
        entries = system.information(lambda *_: weights)
        self.diagonal = np.maximum(entries[system.diagonal], 1e-100)
        entries[system.diagonal] = self.diagonal * (1 + ridge)
        self.entries = entries
        self.root = system.cholesky.factor(entries[None]) if _is_direct(system) else None

    def solve(self, right: Array) -> Array:
        """A solution for each column."""
        if self.root is not None:
            return self.root.solve(right[None])[0]
        system = self.system
        half = sparse.csr_array((self.entries, (system.rows, system.columns)), (system.size,) * 2)
        scale = sparse.diags_array(self.diagonal**-0.5)
        links = (scale @ (half + half.T - 2 * sparse.diags_array(half.diagonal())) @ scale).tocsr()
        lead = np.zeros(system.size, bool)
        lead[max(system.spans, key=lambda span: span.stop - span.start)] = True
        coupling, rest, right = links[lead][:, ~lead], links[~lead][:, ~lead], scale @ right
        back = coupling.T.tocsr()
        x, converged = conjugate_gradients.solve(  # once the largest factor is eliminated
            lambda step: step * (1 + _RIDGE) + rest @ step - back @ (coupling @ step),
            right[~lead] - back @ right[lead],
            1e-11 * np.linalg.norm(right, axis=0),
            _MOST_STEPS,
        )
        self.converged &= converged
        solution = np.empty_like(right)
        solution[lead], solution[~lead] = right[lead] - coupling @ x, x
        return scale @ solution


def components(first: Term, second: Term) -> tuple[int, Array]:
    """How many sets of levels of two factors no row joins, and the set of each level."""
    m, size = first.effect.size, first.effect.size + second.effect.size
    links = np.ones(first.codes.size, bool), (first.codes, m + second.codes)
    return csgraph.connected_components(sparse.csr_array(links, (size, size)), directed=False)


def rank(system: EffectSystem) -> tuple[int, bool]:
    """How many effects are identified, and whether that is exact and not an upper bound."""
    terms = system.terms
    if len(terms) > 2 and _is_direct(system):
        # Each redundant direction adds the log of the ridge to the log-determinant.
        ones = np.ones(terms[0].codes.size)
        roots = [NormalEquations(system, ones, ridge).root for ridge in (_RIDGE, 2 * _RIDGE)]
        low, high = (root.log_det[0] for root in roots if root is not None)
        return system.size - round((high - low) / np.log(2)), True
    redundant = np.zeros(len(terms), int)
    for i, j in combinations(range(len(terms)), 2):
        redundant[j] = max(redundant[j], components(terms[i], terms[j])[0])
    return system.size - int(redundant.sum()), len(terms) < 3


def normalised(system: EffectSystem, u: Array) -> Array:
    """The same sums, with a zero for each later factor's first level in each connected set."""
    u, first = u.copy(), system.terms[0]
    for term, span in zip(system.terms[1:], system.spans[1:], strict=True):
        sets = components(first, term)[1]
        own = sets[first.effect.size :]
        shift = u[span][np.unique(own, return_index=True)[1]]
        u[span] -= shift[own]
        u[system.spans[0]] += shift[sets[: first.effect.size]]
    return u
