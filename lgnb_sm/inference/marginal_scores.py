"""The scores of a likelihood with random effects, for a sandwich (docs/methods/covariances.md)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgnb_sm._numeric import Array
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize.marginal import Marginal, Mode
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import Scores, repeats_of, within


class MarginalScores(NamedTuple):
    """The rows' ``scores``, and what the effects that no cluster holds add to their variance.

    That is ``modelled``, from the effects' distribution. ``held`` marks those effects' parameters.
    """

    scores: Scores
    modelled: Array
    held: Array


def grouping(likelihood: Likelihood) -> int | None:
    """The random grouping that nests most others, and of those the one with most levels."""
    plain = {
        j: term.codes
        for j, term in enumerate(likelihood.terms)
        if term.effect.random and term.basis is None and term.effect.size > 1
        if not (term.effect.links[0].size or term.effect.systematic)
    }

    def rank(j: int) -> tuple[int, int]:
        return sum(within(other, plain[j]) for other in plain.values()), plain[j].max()

    return max(plain, key=rank, default=None)


def _level_clusters(term: Term, codes: Array) -> Array | None:
    """The cluster of each level of a random effect, if no level or link joins two clusters."""
    if term.basis is not None or term.effect.systematic or not term.effect.random:
        return None
    size, links = term.effect.size, term.effect.links
    graph = sparse.csr_array((np.ones(links[0].size), links), (size, size))
    count, sets = csgraph.connected_components(graph, directed=False)
    if not within(sets[term.codes], codes):
        return None
    of_set = np.zeros(count, int)
    of_set[sets[term.codes]] = codes
    return of_set[sets]


def _leverage(marginal: Marginal, mode: Mode) -> Array:
    """The diagonal of H⁻¹ Λ'Z'WZΛ: each value's effective degrees of freedom."""
    system = marginal.system
    data = system.precision(mode.prior._replace(entries=0 * mode.prior.entries), mode.information)
    halves = (mode.root.inverse() * data[0] * system.multiplicity / 2).ravel()
    return np.bincount(np.append(system.rows, system.columns), np.tile(halves, 2), system.size)


def of(
    likelihood: Likelihood, found: Optimum, ways: Sequence[Array], serial: bool = False
) -> MarginalScores:
    """For clusters in these ``ways``, or for rows, which may be ``serial``.

    If the clusters hold whole effects, the likelihood is a product over them, and a cluster's
    scores sum to the gradient of its factor. Any other effect follows the parameters, with
    S = dv/dx for its standard values v. That adds r_i z_i'ΛS to a row's score, for its slope r_i,
    and S'QS to their variance. Where the modes take up the rows' correlation, they hide
    S'Q H⁻¹ QS of it, which is added too; otherwise the scores are scaled by √(n / (n - edf)).
    """
    assert found.modes is not None
    marginal, system = Marginal(likelihood, found.modes.nodes), likelihood.system
    mode, slopes, by_theta = marginal.scores(found.x)
    repeats, k = repeats_of(likelihood), marginal.k
    matrix = np.pad(likelihood.by_parameter(slopes / repeats), [(0, 0), (0, system.k_params)])
    held = np.zeros(found.x.size, bool)
    follows, hides, shrinks = np.zeros((3, system.size), bool)
    for term, span, at in zip(system.terms, system.spans, system.parameters, strict=True):
        owners = [own for way in ways if (own := _level_clusters(term, way)) is not None]
        if owners and len(ways) == 1:
            sizes = np.bincount(ways[0], repeats)
            for j in range(at.start, at.stop):
                totals = np.bincount(
                    owners[0].repeat(term.effect.width), by_theta[j, span], sizes.size
                )
                matrix[:, k + j] = totals[ways[0]] / sizes[ways[0]]
            continue
        held[k + at.start : k + at.stop] = follows[span] = True
        hidden = bool(owners) or (serial and not term.effect.systematic)
        (hides if hidden else shrinks)[span] = term.effect.random
    moves = found.modes.slopes * follows[:, None]
    for predictor, z in system.designs.items():
        matrix += (slopes[predictor] / repeats)[:, None] * (z @ moves)
    if shrinks.any():
        matrix /= np.sqrt(max(1 - _leverage(marginal, mode)[shrinks].sum() / repeats.sum(), 1e-12))
    back = mode.prior._replace(loadings=[np.linalg.pinv(own) for own in mode.prior.loadings])
    standard = system.load(back, moves[None])[0].T
    pulled = system.pull(mode.prior, standard)
    modelled = pulled @ standard.T + pulled * hides @ mode.root.solve((pulled * hides).T[None])[0]
    return MarginalScores(Scores.of(matrix, repeats), modelled, held)
