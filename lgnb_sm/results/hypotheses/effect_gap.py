"""What the effects of one model add to those of another."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array, evenly_spaced
from lgnb_sm.effects.base import Term


def same_levels(a: Term, b: Term) -> bool:
    """Whether two terms split the rows of one predictor into the same groups."""
    of_level = np.zeros(a.effect.size, int)
    of_level[a.codes] = b.codes
    alike = a.predictor == b.predictor and a.effect.size == b.effect.size
    return alike and bool((of_level[a.codes] == b.codes).all())


def _spans(large: Array, small: Array) -> bool:
    left = small - large @ np.linalg.lstsq(large, small)[0]
    return bool(np.abs(left).max() <= 1e-8 * np.abs(small).max())


def _same_smooth(large: Term, small: Term) -> bool:
    """Whether two smooths give their penalised parts the same covariance."""
    a, b = large.effect, small.effect
    if (type(a), a.names, large.predictor) != (type(b), b.names, small.predictor):
        return False
    rows, found = evenly_spaced(large.codes.size, 300), []
    for term in (large, small):
        sds = term.effect.loading(1.0 + np.arange(len(a.names)))
        z = term.take(rows).times(sds[: len(sds) - term.effect.flat])
        found.append(z.T @ z)
    return bool(np.abs(found[0] - found[1]).max() <= 1e-6 * np.abs(found[0]).max())


def _holds(large: Term, small: Term) -> bool:
    """Whether the covariance of ``small`` is a case of that of ``large``."""
    a, b = large.effect, small.effect
    if a.systematic or b.systematic:
        return _same_smooth(large, small)
    if same_levels(large, small) and small.columns is None and a.includes(b):
        return True
    if not (same_levels(large, small) and _spans(large.multipliers, small.multipliers)):
        return False
    if not (a.links[0].size or b.links[0].size):
        return a.treatment == b.treatment and (a.width == b.width or not a.absorbed)
    theta = a.starts(1)[0]
    return type(a) is type(b) and np.array_equal(a.precision(theta)[0], b.precision(theta)[0])


def added(large: tuple[Term, ...], small: tuple[Term, ...]) -> tuple[int, int, int] | None:
    """The free parameters, variances and undefined parameters that ``large`` adds, if it nests."""
    homes = [next((j for j, term in enumerate(large) if _holds(term, own)), None) for own in small]
    if None in homes or any(
        term.effect.absorbed and j not in homes for j, term in enumerate(large)
    ):
        return None
    interior = boundary = undefined = 0
    for j, effect in enumerate(term.effect for term in large):
        held = [term.effect for term, home in zip(small, homes, strict=True) if home == j]
        variances = len(effect.scales) - sum(len(own.scales) for own in held)
        others = len(effect.names) - sum(len(own.names) for own in held) - variances
        boundary += variances
        interior, undefined = interior + others * bool(held), undefined + others * (not held)
    return interior, boundary, undefined
