"""The log-likelihood of a regression: a sum over blocks of rows, for batches of parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np

from lgnb_sm._numeric import Array, blocks
from lgnb_sm._threads import mapped
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.distributions.jets import Jet

#: Elements in one block of work, chosen so that its temporaries stay in cache.
BLOCK = 8192


def column_slices(designs: Sequence[Array]) -> list[slice]:
    """Where each design's coefficients lie in the parameter vector."""
    ends = accumulate((design.shape[1] for design in designs), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]


def row_arguments(
    designs: Sequence[Array], offset: Array, params: Array, rows: slice = slice(None)
) -> list[Array]:
    """A distribution's arguments, rows last, for one parameter vector or a batch of them."""
    parts = column_slices(designs)
    linear = [
        params[..., part] @ design[rows].T for design, part in zip(designs, parts, strict=True)
    ]
    linear[0] += offset[rows]
    return linear + [params[..., j, None] for j in range(parts[-1].stop, params.shape[-1])]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Counts, one design for each linear predictor, and a distribution.

    A parameter vector holds each design's coefficients, then the dispersion parameters.
    """

    distribution: Distribution
    y: Array
    designs: tuple[Array, ...]
    offset: Array
    weights: Array | None = None

    @cached_property
    def parts(self) -> list[slice]:
        return column_slices(self.designs)

    @property
    def k_coef(self) -> int:
        return self.parts[-1].stop

    @property
    def k_params(self) -> int:
        return self.k_coef + len(self.distribution.dispersion)

    @cached_property
    def nobs(self) -> float:
        return float(self.y.size if self.weights is None else self.weights.sum())

    @property
    def frequencies(self) -> Array:
        """How many times each row counts."""
        return np.ones(self.y.size) if self.weights is None else self.weights

    @cached_property
    def row_blocks(self) -> list[tuple[slice, Counts]]:
        return [(rows, Counts(self.y[rows])) for rows in blocks(self.y.size, BLOCK)]

    def under(self, distribution: Distribution) -> Likelihood:
        """The same rows under a distribution with no more linear predictors."""
        other = replace(
            self, distribution=distribution, designs=self.designs[: distribution.k_linear]
        )
        other.__dict__["row_blocks"] = self.row_blocks
        return other

    def take(self, rows: Array) -> Likelihood:
        """The likelihood of some rows."""
        weights = None if self.weights is None else self.weights[rows]
        designs = tuple(design[rows] for design in self.designs)
        return Likelihood(self.distribution, self.y[rows], designs, self.offset[rows], weights)

    def repeated(self) -> Likelihood:
        """The same likelihood, with each row repeated in place of its weight."""
        if self.weights is None:
            return self
        rows = np.repeat(np.arange(self.y.size), self.weights.astype(np.intp))
        return replace(self.take(rows), weights=None)

    def weighted(self, values: Array, rows: slice = slice(None)) -> Array:
        """Row values, along the last axis, times the frequency weights."""
        return values if self.weights is None else values * self.weights[rows]

    def arguments(self, params: Array, rows: slice = slice(None)) -> list[Array]:
        return row_arguments(self.designs, self.offset, params, rows)

    def pointwise(self, params: Array) -> Array:
        """Each row's unweighted log-probability."""
        logpmf = self.distribution.logpmf
        pieces = [logpmf(counts, *self.arguments(params, rows)) for rows, counts in self.row_blocks]
        return np.concatenate(pieces, axis=-1)

    def value(self, params: Array) -> Array:
        """The log-likelihood of each row of ``params``; minus infinity where it overflows."""
        # Neighbours in the first dispersion parameter need the same quadrature.
        order = np.argsort(params[:, min(self.k_coef, self.k_params - 1)])

        def of_block(block: tuple[slice, Counts]) -> Array:
            (rows, counts), sums = block, np.empty(len(params))
            for chunk in blocks(len(params), min(BLOCK // counts.y.size, 160)):
                chosen = order[chunk]
                terms = self.distribution.logpmf(counts, *self.arguments(params[chosen], rows))
                sums[chosen] = self.weighted(terms, rows).sum(axis=-1)
            return sums

        total = sum(mapped(of_block, self.row_blocks))
        return np.where(np.isfinite(total), total, -np.inf)

    def row_derivatives(self, params: Array, order: int = 2) -> Jet:
        """Each row's unweighted derivatives in the distribution's arguments."""
        pieces = [
            self.distribution.derivatives(counts, *self.arguments(params, rows), order=order)
            for rows, counts in self.row_blocks
        ]
        value = np.concatenate([jet.value for jet in pieces], axis=-1)
        gradient = np.concatenate([jet.gradient for jet in pieces], axis=-1)
        hessians = [jet.hessian for jet in pieces if jet.hessian is not None]
        return Jet(value, gradient, np.concatenate(hessians, axis=-1) if hessians else None)

    def by_parameter(self, gradient: Array) -> Array:
        """Turn derivatives in the distribution's arguments into a rows-by-parameters matrix."""
        columns = [design * gradient[i][:, None] for i, design in enumerate(self.designs)]
        return np.hstack([*columns, gradient[len(self.designs) :].T])

    def scores(self, params: Array) -> Array:
        """Each row's unweighted gradient."""
        return self.by_parameter(self.row_derivatives(params, order=1).gradient)

    def coef_gradient(self, params: Array) -> tuple[Array, Array]:
        """The log-likelihood of a batch, and its gradient in the coefficients."""
        total, gradient = np.zeros(len(params)), np.zeros((len(params), self.k_coef))
        for rows, counts in self.row_blocks:
            value, slopes = self.distribution.linear_slopes(counts, *self.arguments(params, rows))
            total += self.weighted(value, rows).sum(axis=-1)
            for slope, design, part in zip(slopes, self.designs, self.parts, strict=True):
                gradient[:, part] += self.weighted(slope, rows) @ design[rows]
        return np.where(np.isfinite(total), total, -np.inf), gradient

    def derivatives(self, params: Array) -> tuple[float, Array, Array]:
        """The log-likelihood at one parameter vector, its gradient and its Hessian."""
        pieces = mapped(lambda block: self._block_derivatives(params, *block), self.row_blocks)
        total, gradient, hessian = reduce(lambda a, b: tuple(map(add, a, b)), pieces)
        return total, gradient, np.tril(hessian) + np.tril(hessian, -1).T

    def _block_derivatives(self, params: Array, rows: slice, counts: Counts) -> tuple[Any, ...]:
        """Only the lower triangle of the Hessian is filled."""
        k, first_theta = self.k_params, len(self.designs)
        gradient, hessian, theta = np.zeros(k), np.zeros((k, k)), slice(self.k_coef, k)
        jet = self.distribution.derivatives(counts, *self.arguments(params, rows))
        assert jet.hessian is not None
        first, second = self.weighted(jet.gradient, rows), self.weighted(jet.hessian, rows)
        gradient[theta] = first[first_theta:].sum(axis=-1)
        hessian[theta, theta] = second[first_theta:, first_theta:].sum(axis=-1)
        for i, part in enumerate(self.parts):
            design = self.designs[i][rows]
            gradient[part] = first[i] @ design
            hessian[theta, part] = second[first_theta:, i] @ design
            for j in range(i + 1):
                hessian[part, self.parts[j]] = (design.T * second[i, j]) @ self.designs[j][rows]
        return self.weighted(jet.value, rows).sum(), gradient, hessian
