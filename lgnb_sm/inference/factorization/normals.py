"""Normal approximations for the rows given the columns, or the reverse, and their updates.

The objective is the evidence lower bound, with each cell's log-mean taken as normal with its
exact mean and variance. The Polya-Gamma bound is not used: it is loose where ``r`` is far above
the mean, which is most of a sparse table.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from lgnb_sm._numeric import Array, normal_quadrature
from lgnb_sm._threads import mapped
from lgnb_sm.inference.factorization.model import NormalPrior, regressors
from lgnb_sm.inference.factorization.table import SparseCounts, Tally
from lgnb_sm.priors import ScalePrior

_HALVINGS = 30
_ENOUGH = 0.3  # of the gain that a step promises


class Normals(NamedTuple):
    """A mean and a covariance for each row, or for each column."""

    mean: Array
    cov: Array

    def take(self, units: Array | slice) -> Normals:
        return Normals(self.mean[units], self.cov[units])

    def mapped(self, matrix: Array, shift: Array | float = 0.0) -> Normals:
        """The law of Mx + shift: N(M mean + shift, M cov M')."""
        return Normals(self.mean @ matrix.T + shift, matrix @ self.cov @ matrix.T)

    def moment(self, centre: Array | float = 0.0) -> Array:
        """The expected outer products about ``centre``, summed."""
        gap = self.mean - centre
        return gap.T @ gap + self.cov.sum(axis=0)

    def divergence(self, prior: NormalPrior) -> Array:
        """Kullback and Leibler's, of each unit from the prior."""
        squares = (self.mean - prior.mean) ** 2 + np.diagonal(self.cov, axis1=1, axis2=2)
        constant = np.log(prior.precision).sum() + prior.precision.size
        return (squares @ prior.precision - np.linalg.slogdet(self.cov)[1] - constant) / 2


@cache
def _triangle(size: int) -> tuple[Array, Array, Array, Array]:
    """A symmetric matrix's distinct entries, how often each occurs, and the way back."""
    i, j = np.triu_indices(size)
    back = np.empty((size, size), np.intp)
    back[i, j] = back[j, i] = np.arange(i.size)
    return i, j, np.where(i == j, 1.0, 2.0), back


class Opposite:
    """The side that is held still, laid out so that a block's moments are two products."""

    def __init__(self, other: Normals) -> None:
        i, j, _, _ = _triangle(other.mean.shape[1])
        self.offset, self.design = other.mean[:, 0].copy(), regressors(other.mean)
        self.squares = np.hstack([other.cov[:, i, j], self.design[:, i] * self.design[:, j]])

    def moments(self, own: Normals) -> tuple[Array, Array]:
        """The mean and variance of each cell's log-mean."""
        i, j, times, _ = _triangle(own.mean.shape[1])
        z, cov = regressors(own.mean), own.cov[:, i, j]
        weights = np.hstack([(z[:, i] * z[:, j] + cov * (i > 0)) * times, cov * times])
        mean = own.mean @ self.design.T
        mean += self.offset
        return mean, weights @ self.squares.T

    def newton(self, own: Normals, slope: Array, weight: Array) -> tuple[Array, Array]:
        """The expected log-likelihood's gradient in each mean, and its information."""
        back = _triangle(own.mean.shape[1])[3]
        noise, information = (part[:, back] for part in np.hsplit(weight @ self.squares, 2))
        gradient = slope @ self.design
        gradient[:, 1:] -= np.einsum("uij,uj->ui", noise[:, 1:], regressors(own.mean))
        information[:, 1:, 1:] += noise[:, 1:, 1:]
        return gradient, information


def expectations(
    mean: Array, variance: Array, alpha: Array, nodes: int, slopes: bool
) -> list[Array]:
    """The mean of ``log1p(alpha * exp(eta))``, and if wanted its first two derivatives.

    The second is twice the rule's own slope in the variance, so that steps raise the very
    objective that judges them. ``nodes`` is odd, and ``variance`` is overwritten.
    """
    (x, w), half = normal_quadrature(nodes), nodes // 2
    middle, sd = np.exp(mean), np.sqrt(variance, out=variance)
    middle *= alpha
    soft, square = np.log1p(middle), middle * middle
    soft *= w[half]
    up, down, work = (np.empty_like(mean) for _ in range(3))
    if slopes:
        chance, second = np.divide(middle, np.add(middle, 1, out=work)), np.zeros_like(mean)
        chance *= w[half]
    for node in range(half + 1, nodes):  # with its mirror image, which shares one logarithm
        np.exp(np.multiply(sd, x[node], out=up), out=up)
        np.divide(middle, up, out=down)
        up *= middle
        np.add(up, down, out=work)
        work += square
        if slopes:
            up -= down
            np.divide(w[node], np.add(work, 1, out=down), out=down)
            up *= down
            up *= x[node]
            second += up
            chance += np.multiply(np.add(work, square, out=up), down, out=up)
        soft += np.multiply(np.log1p(work, out=work), w[node], out=work)
    return [soft, chance, np.divide(second, sd, out=second)] if slopes else [soft]


class Dispersion(NamedTuple):
    """What lets a column's ``alpha`` move with its effect and loadings."""

    tally: Tally
    prior: ScalePrior

    def terms(self, log_alpha: Array, columns: Array, order: int = 0) -> list[Array]:
        """The part of the objective that has no log-mean, and its derivatives in ``log_alpha``."""
        alpha, (density, slope, second) = np.exp(log_alpha), self.prior.of_log(-log_alpha)
        rising = self.tally.rising(alpha, columns, order)
        if not order:
            return [rising[0] + density]
        first = alpha * rising[1]
        return [rising[0] + density, first - slope, first + alpha * alpha * rising[2] + second]


class Step(NamedTuple):
    """For each unit: where it has moved to, and its share of the objective there."""

    mean: Array
    cov: Array
    value: Array
    log_alpha: Array
    information: Array  # about log_alpha


def _search(value_at: Callable[[Array, Array], Array], start: Array, promise: Array) -> Array:
    """For each unit, the longest of the halved steps that gains enough, and the value there."""
    length, value, left = np.ones(start.size), start.copy(), np.arange(start.size)
    for _ in range(_HALVINGS):
        found = value_at(left, length[left])
        good = np.isfinite(found) & (found - start[left] >= length[left] * promise[left])
        value[left[good]], left = found[good], left[~good]
        if not left.size:
            break
        length[left] /= 2
    length[left] = 0
    return np.array([length, value])


def update(
    table: SparseCounts,
    own: Normals,
    other: Normals,
    prior: NormalPrior,
    log_alpha: Array,
    nodes: int,
    dispersion: Dispersion | None = None,
) -> Step:
    """One guarded Newton step for every row of ``table``, which may be the transposed one.

    ``log_alpha`` is a row or a column that broadcasts against the table. With ``dispersion`` it
    is a column, and moves too.
    """
    opposite, shared = Opposite(other), len(log_alpha) == 1

    def improve(rows: slice) -> Step:
        (y, seen), old, units = table.block(rows), own.take(rows), np.arange(rows.start, rows.stop)
        logs = log_alpha if shared else log_alpha[rows]
        alpha, (mean, variance) = np.exp(logs), opposite.moments(old)
        size = y + seen / alpha
        soft, chance, weight = expectations(mean, variance, alpha, nodes, True)
        gain, loss = np.vecdot(y, mean), np.vecdot(size, soft)
        start = gain - loss - old.divergence(prior)
        weight *= size
        gradient, precision = opposite.newton(old, y - size * chance, weight)
        gradient -= prior.precision * (old.mean - prior.mean)
        precision += np.diag(prior.precision)
        cov = np.linalg.inv(precision)
        cov = (cov + cov.mT) / 2
        step, ratio = np.einsum("uij,uj->ui", cov, gradient), precision @ old.cov
        promise = np.vecdot(step, gradient) - np.linalg.slogdet(ratio)[1]
        promise += np.trace(ratio, axis1=1, axis2=2) - len(prior.mean)
        move = information = np.zeros(units.size)
        if dispersion:
            value, slope, second = dispersion.terms(logs[:, 0], units, 2)
            logged, shares = (np.vecdot(seen, part) / alpha[:, 0] for part in (soft, chance))
            slope += logged - shares - np.vecdot(y, chance)
            information = logged - 2 * shares + weight.sum(axis=1) - second
            move = slope / np.maximum(information, np.abs(slope) + 1e-12)
            start += value
            promise += move * slope

        def moved(at: Array | slice, length: Array) -> Normals:
            part = length[:, None, None]
            between = (1 - part) * old.cov[at] + part * cov[at]
            return Normals(old.mean[at] + length[:, None] * step[at], between)

        def value_at(left: Array, length: Array) -> Array:
            at = slice(None) if left.size == units.size else left
            new = moved(at, length)
            tried = logs if shared else logs[at] + (length * move[at])[:, None]
            mean, variance = opposite.moments(new)
            soft = expectations(mean, variance, np.exp(tried), nodes, False)[0]
            sizes = y[at] + seen[at] * np.exp(-tried) if dispersion else size[at]
            value = np.vecdot(y[at], mean) - np.vecdot(sizes, soft) - new.divergence(prior)
            return value + dispersion.terms(tried[:, 0], units[at])[0] if dispersion else value

        rounding = 1e-13 * (np.abs(gain) + loss + 100)
        length, value = _search(value_at, start, _ENOUGH * promise / 2 - rounding)
        reached = move if shared else logs[:, 0] + length * move
        return Step(*moved(slice(None), length), value, reached, information)

    return Step(*map(np.concatenate, zip(*mapped(improve, table.blocks), strict=True)))
