"""Maps from normals whose sparse factor is read off a quadratic in the hyperparameters.

Where many levels pin the hyperparameters down, that is as good as a new factorisation, and far
cheaper. Any triangular factor makes a valid map, so the target stays exact.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy.linalg import blas

from lgnb_sm._numeric import Array, spans
from lgnb_sm.inference.algebra import sweeps
from lgnb_sm.inference.algebra.cholesky import Banded
from lgnb_sm.inference.algebra.frontal import Frontal
from lgnb_sm.inference.mcmc.effects.density import Hyper, JointDensity
from lgnb_sm.inference.mcmc.effects.hyper_proposal import HyperProposal
from lgnb_sm.inference.mcmc.effects.transport import QuadraticExpansion, TransportMap

_LEAST_NUMBERS, _MOST_NUMBERS = 2e4, 6e7  # in one factor, and in all the quadratic's terms
_LEAST_WIDTH, _MOST_HYPERPARAMETERS = 12, 5
_REACH = 4.5  # sds from the middle, beyond which a map is worked out in full
_DROPPED = 0.05  # the squared error, in sds and over all effects, from the entries left out
_FITTED = ("border", "centre_u", "inverse", "centre_c")


def pays(model: JointDensity) -> bool:
    """Whether a factorisation is dear, and the quadratic is not. ARD needs the full map."""
    pattern, k = model.system.cholesky, model.powers.size
    wide = isinstance(pattern, Banded) and pattern.width >= _LEAST_WIDTH
    return (
        (wide or isinstance(pattern, Frontal))
        and k <= _MOST_HYPERPARAMETERS
        and not model.loaded.size
        and pattern.numbers > _LEAST_NUMBERS
        and model.frontal.numbers < _MOST_NUMBERS * 2 / ((k + 1) * (k + 2))
    )


def _numbers(full: TransportMap) -> tuple[Array, Array]:
    """The entries of a map's factor, and all its others."""
    assert isinstance(full.root, Frontal)
    rest = np.concatenate([getattr(full, name).ravel() for name in _FITTED])
    return sweeps.entries_of(full.root), rest


class FittedTransport:
    """A least-squares fit to the full maps at the far-flung draws of a proposal."""

    def __init__(self, expansion: QuadraticExpansion, proposal: HyperProposal) -> None:
        self.expansion, self.proposal = expansion, proposal
        self._pairs = np.triu_indices(proposal.k + 1)
        points = proposal.spread_out(3 * self._pairs[0].size // 2 + 1)
        shares = np.linalg.pinv(self._monomials(proposal.standardised(points)), 1e-6)
        for j, v in enumerate(points):
            found = _numbers(full := self._full_at(v))
            if not j:
                trends = [np.zeros((len(shares), part.size)) for part in found]
            for trend, part in zip(trends, found, strict=True):
                blas.dger(1.0, part, shares[:, j], a=trend.T, overwrite_a=1)
        assert isinstance(full.root, Frontal)
        sizes = np.nan_to_num(np.linalg.norm(trends[0], axis=0))
        self._pattern = sweeps.Sweeps(full.root, ~sweeps.negligible(full.root, sizes, _DROPPED))
        self._trends = trends[0].take(self._pattern.taken, axis=1).astype(np.float32), trends[1]
        self._like = full

    def full(self, hyper: Hyper, ard: Array) -> TransportMap:
        """The map that is approximated. It has the same normals."""
        return TransportMap(self.expansion, hyper, ard, self.expansion.density.frontal)

    def _full_at(self, v: Array) -> TransportMap:
        return self.full(self.expansion.density.hyper(v[None]), np.empty((1, 0)))

    def _monomials(self, standard: Array) -> Array:
        w = np.column_stack([np.ones(len(standard)), standard])
        return w[:, self._pairs[0]] * w[:, self._pairs[1]]

    def _map(self, entries: Array, rest: Array) -> TransportMap:
        """The maps with these numbers, a row of each for every chain."""
        found = copy.copy(self._like)
        likes = [getattr(found, name)[0] for name in _FITTED]
        for name, like, span in zip(_FITTED, likes, spans(x.size for x in likes), strict=True):
            setattr(found, name, rest[:, span].reshape(-1, *like.shape))
        found.root = self._pattern.holding(entries)  # type: ignore[assignment]
        found.log_det = found.root.log_det / 2 - np.linalg.slogdet(found.inverse)[1]
        found.schur, found.linear = np.empty((2, len(rest), 0))  # only ARD reads these
        return found

    def __call__(self, hyper: Hyper, ard: Array) -> TransportMap:
        standard = self.proposal.standardised(hyper.v)
        monomials = self._monomials(standard)
        entries, rest = (np.matmul(monomials, trend, dtype=trend.dtype) for trend in self._trends)
        found = self._map(entries := entries.astype(float), rest)
        far = ~((standard * standard).sum(axis=1) < _REACH**2) | ~np.isfinite(found.log_det)
        for j in np.flatnonzero(far):
            every, rest[j] = _numbers(full := self._full_at(hyper.v[j]))
            entries[j] = every[self._pattern.taken] if np.isfinite(full.log_det[0]) else np.nan
        return self._map(entries, rest) if far.any() else found
