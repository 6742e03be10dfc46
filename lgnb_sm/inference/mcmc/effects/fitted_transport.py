"""Maps from normals whose band factor is read off a quadratic in the hyperparameters.

Where many levels pin the hyperparameters down, that is as good as a new factorisation, and far
cheaper. Any triangular factor makes a valid map, so the target stays exact.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy.linalg import blas

from lgnb_sm._numeric import Array, spans
from lgnb_sm.inference.algebra.cholesky import Banded
from lgnb_sm.inference.mcmc.effects.density import Hyper, JointDensity
from lgnb_sm.inference.mcmc.effects.hyper_proposal import HyperProposal
from lgnb_sm.inference.mcmc.effects.transport import QuadraticExpansion, TransportMap

_LEAST_NUMBERS, _MOST_NUMBERS = 2e4, 6e7  # in one factor, and in all the quadratic's terms
_LEAST_WIDTH, _MOST_HYPERPARAMETERS = 12, 5
_REACH = 4.5  # sds from the middle, beyond which a map is worked out in full
_FITTED = ("border", "centre_u", "inverse", "centre_c")


def pays(model: JointDensity) -> bool:
    """Whether a factorisation is dear, and the quadratic is not. ARD needs the full map."""
    pattern, k = model.system.cholesky, model.powers.size
    return (
        isinstance(pattern, Banded)
        and pattern.width >= _LEAST_WIDTH
        and _LEAST_NUMBERS < pattern.numbers < _MOST_NUMBERS * 2 / ((k + 1) * (k + 2))
        and k <= _MOST_HYPERPARAMETERS
        and not model.loaded.size
    )


class FittedTransport:
    """A least-squares fit to the full maps at the far-flung draws of a proposal."""

    def __init__(self, expansion: QuadraticExpansion, proposal: HyperProposal) -> None:
        self.expansion, self.proposal = expansion, proposal
        self._pairs = np.triu_indices(proposal.k + 1)
        points = proposal.spread_out(3 * self._pairs[0].size // 2 + 1)
        shares = np.linalg.pinv(self._monomials(proposal.standardised(points)), 1e-6)
        for j, v in enumerate(points):
            full = TransportMap(expansion, expansion.density.hyper(v[None]), np.empty((1, 0)))
            rest = np.concatenate([getattr(full, name).ravel() for name in _FITTED])
            found = full.root.band.ravel(), rest  # type: ignore[attr-defined]
            if not j:
                self._trends = [np.zeros((len(shares), part.size)) for part in found]
            for trend, part in zip(self._trends, found, strict=True):
                blas.dger(1.0, part, shares[:, j], a=trend.T, overwrite_a=1)
        self._like, self._trends[0] = full, self._trends[0].astype(np.float32)

    def _monomials(self, standard: Array) -> Array:
        w = np.column_stack([np.ones(len(standard)), standard])
        return w[:, self._pairs[0]] * w[:, self._pairs[1]]

    def __call__(self, hyper: Hyper, ard: Array) -> TransportMap:
        standard, found = self.proposal.standardised(hyper.v), copy.copy(self._like)
        monomials = self._monomials(standard)
        band, rest = (monomials.astype(trend.dtype) @ trend for trend in self._trends)
        likes = [getattr(found, name)[0] for name in _FITTED]
        for name, like, span in zip(_FITTED, likes, spans(x.size for x in likes), strict=True):
            setattr(found, name, rest[:, span].reshape(-1, *like.shape))
        found.root = root = copy.copy(found.root)
        assert isinstance(root, Banded)
        root.band = band.astype(float).reshape(len(band), root.size, root.width)
        root.log_det = 2 * np.log(root.band[..., 0]).sum(axis=1)
        found.log_det = root.log_det / 2 - np.linalg.slogdet(found.inverse)[1]
        far = ~((standard * standard).sum(axis=1) < _REACH**2) | ~np.isfinite(found.log_det)
        for j in np.flatnonzero(far):
            full = TransportMap(
                self.expansion, self.expansion.density.hyper(hyper.v[[j]]), ard[[j]]
            )
            for name in (*_FITTED, "log_det"):
                getattr(found, name)[j] = getattr(full, name)[0]
            root.band[j] = full.root.band[0]  # type: ignore[attr-defined]
            root.log_det[j] = full.root.log_det[0]
        found.schur, found.linear = np.empty((2, len(band), 0))  # only ARD reads these
        return found
