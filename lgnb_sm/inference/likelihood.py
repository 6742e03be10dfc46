"""The one description of a model that the fitters see: a distribution and its predictors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, Self, TypeVar

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, added, blocks, repeated_values, spans
from lgnb_sm._threads import mapped
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Distribution
from lgnb_sm.distributions.jets import Jet
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.rows import Block, Sums, Totals

_S = TypeVar("_S")
_T = TypeVar("_T")


def _linear_slopes(distribution: Distribution, block: Block, v: list[Array]) -> Sums:
    slopes = distribution.linear_slopes
    return block.weighted_jet(lambda *given: Jet(*slopes(*given), None), v)


class SummedLikelihood(ABC):
    """A log-likelihood Σ w_i l_i, as a sum over parts that are each in some memory.

    A parameter vector holds each design's coefficients, then the dispersion parameters. A function
    that is given to a method here may be sent to other machines, so it must hold no rows.
    """

    distribution: Distribution
    terms: tuple[Term, ...] = ()
    upper: Array | None = None

    @property
    @abstractmethod
    def widths(self) -> list[int]:
        """The number of columns of each design."""

    @property
    @abstractmethod
    def fits_in_one_place(self) -> bool:
        """Whether ``on_rows`` can have all the rows."""

    @abstractmethod
    def fold(self, function: Callable[[Likelihood], _T], combine: Callable[..., _T] = added) -> _T:
        """A function of each part, combined two at a time."""

    @abstractmethod
    def on_rows(self, function: Callable[[Likelihood], _T], most: int | None = None) -> _T:
        """A function of all the rows together, or of a random sample of about ``most``."""

    @abstractmethod
    def under(self, distribution: Distribution) -> Self:
        """The same rows under a distribution with the same linear predictors, or the first ones."""

    @abstractmethod
    def with_intercepts(self) -> Self:
        """The same counts, with an intercept alone in each linear predictor and no effects."""

    @abstractmethod
    def row_difference(self, other: SummedLikelihood) -> str | None:
        """How the rows of two likelihoods differ, in words, if they do."""

    @abstractmethod
    def spans_with(self, other: SummedLikelihood) -> tuple[Likelihood, Likelihood]:
        """Two in memory, whose designs and offsets have the linear relations of these two's."""

    @cached_property
    def system(self) -> EffectSystem:
        """That of the effects. Its rows are the cells of ``by_cell``."""
        return EffectSystem(self.terms)

    def by_cell(self, function: Callable[[Likelihood], tuple[Any, ...]]) -> tuple[Any, ...]:
        """``fold``, where the first array is (..., row), and is summed only within each cell.

        The rows of a cell have the same levels of every effect. In memory, each row is a cell.
        """
        return self.fold(function)

    def prepared(self, build: Callable[[Likelihood], _S]) -> Callable[..., Any]:
        """``fold``, over what ``build`` makes of each part. That is kept if it can be."""
        return lambda function, combine=added: self.fold(lambda own: function(build(own)), combine)

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        """Each of a function's arrays, summed over the blocks of every part, on any threads."""
        return self.fold(lambda part: reduce(added, mapped(function, part.blocks)))

    @property
    def without_effects(self) -> Self:
        """The same likelihood with its effects at zero."""
        return self

    @property
    def repays_tables(self) -> bool:
        """Whether a row takes quadrature, and depends on its count and its log-mean alone."""
        d = self.distribution
        return d.k_linear == 1 and d.has_normal_effect and self.upper is None

    @cached_property
    def totals(self) -> Totals:
        """Those of the counts."""
        return self.fold(lambda part: Totals.of(part.y, part.weights), Totals.merged)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each design's coefficients lie in the parameter vector."""
        return spans(self.widths)

    @property
    def k_coef(self) -> int:
        """The number of coefficients."""
        return self.parts[-1].stop

    @property
    def k_params(self) -> int:
        """The number of coefficients and dispersion parameters."""
        return self.k_coef + len(self.distribution.dispersion)

    @property
    def nobs(self) -> float:
        """The sum of the weights."""
        return self.totals.nobs

    @property
    def rounding_error(self) -> float:
        """About how much of a log-likelihood is rounding."""
        return float(2e-15 * self.totals.weighted_y * np.log(2 + self.totals.largest))

    def interior(self, x: Array) -> Array:
        """Which parameters are free to move both ways: a dispersion at zero is held there."""
        return (np.arange(x.size) < self.k_coef) | (x > 0)

    def value(self, params: Array) -> Array:
        """The log-likelihood of each row of ``params``; minus infinity where it overflows."""
        # Neighbours in the first dispersion parameter need the same quadrature, and a quicker one
        # if the last is not tiny.
        order = np.lexsort((params[:, min(self.k_coef, self.k_params - 1)], params[:, -1] < 1e-4))
        logpmf = self.distribution.logpmf

        def of_block(block: Block) -> Sums:
            def of_points(chunk: slice) -> Array:
                terms = block.values(logpmf, block.arguments(params[order[chunk]]))
                return block.weighted(terms).sum(axis=-1)

            sums = np.empty(len(params))
            chunks = blocks(len(params), min(BLOCK // block.y.size, 160))
            sums[order] = np.concatenate([[], *mapped(of_points, list(chunks))])
            return (sums,)

        (total,) = self.total(of_block)
        return np.where(np.isfinite(total), total, -np.inf)

    def outer_scores(self, params: Array) -> Array:
        """The weighted sum of the outer products of the rows' gradients."""
        derivatives = partial(self.distribution.derivatives, order=1)

        def of_block(block: Block) -> Sums:
            slopes = block.jet(derivatives, block.arguments(params)).gradient
            return (block.total_hessian(slopes[:, None] * block.weighted(slopes)),)

        return self.total(of_block)[0]

    def coef_gradient(self, params: Array) -> Array:
        """The gradient in the coefficients, for a batch of parameter vectors."""
        distribution = self.distribution

        def of_block(block: Block) -> Sums:
            slopes = _linear_slopes(distribution, block, block.arguments(params))[1]
            return (block.total_gradient(slopes),)

        return self.total(of_block)[0]

    def derivatives(self, params: Array) -> tuple[float, Array, Array]:
        """The log-likelihood at one parameter vector, its gradient and its Hessian."""
        derivatives = self.distribution.derivatives

        def of_block(block: Block) -> Sums:
            v = block.arguments(params)
            value, first, second = block.weighted_jet(derivatives, v)
            return value.sum(), block.total_gradient(first), block.total_hessian(second)

        total, gradient, hessian = self.total(of_block)
        return float(total), gradient, (hessian + hessian.T) / 2


@dataclass(frozen=True, eq=False)
class Likelihood(Block, SummedLikelihood):
    """Rows in memory. Each linear predictor is its design times coefficients, plus its ``terms``.

    The methods here hold those effects at zero: ``optimize`` and ``mcmc`` integrate over them.
    Of each row's weight, ``repeats`` is the factor that counts copies of it.
    """

    distribution: Distribution = field(kw_only=True)
    terms: tuple[Term, ...] = field(default=(), kw_only=True)
    repeats: Array | None = field(default=None, kw_only=True)

    fits_in_one_place = True

    @property
    def widths(self) -> list[int]:
        return [design.width for design in self.designs]

    def fold(self, function: Callable[[Likelihood], _T], combine: Callable[..., _T] = added) -> _T:
        return function(self)

    def prepared(self, build: Callable[[Likelihood], _S]) -> Callable[..., Any]:
        built = build(self)
        return lambda function, combine=added: function(built)

    def on_rows(self, function: Callable[[Likelihood], _T], most: int | None = None) -> _T:
        if most is None:
            return function(self)
        return function(
            self.take(np.sort(np.random.default_rng(0).integers(self.y.size, size=most)))
        )

    def with_intercepts(self) -> Likelihood:
        y, offset, weights = self.y, self.offset, self.weights
        if self.upper is None and not np.ptp(offset):  # then rows with equal counts are identical
            y, index = repeated_values(y)
            offset, weights = offset[: y.size], np.bincount(index, weights).astype(float)
        designs = (Dense.ones(y.size),) * len(self.designs)
        return Likelihood(y, designs, offset, weights, self.upper, distribution=self.distribution)

    def row_difference(self, other: SummedLikelihood) -> str | None:
        if not isinstance(other, Likelihood):
            return other.row_difference(self)
        if self.y.size != other.y.size:
            return f"one has {self.y.size} rows and the other {other.y.size}"
        if not np.array_equal(self.y, other.y):
            return "their responses differ, or are in another order"
        first, second = (own.y if own.upper is None else own.upper for own in (self, other))
        if not np.array_equal(first, second):
            return "their upper bounds differ"
        same = np.array_equal(self.frequencies, other.frequencies)
        return None if same else "their weights differ"

    def spans_with(self, other: SummedLikelihood) -> tuple[Likelihood, Likelihood]:
        assert isinstance(other, Likelihood)
        return self, other

    @property
    def frequencies(self) -> Array:
        """How many times each row counts."""
        return np.ones(self.y.size) if self.weights is None else self.weights

    def under(self, distribution: Distribution) -> Likelihood:
        k = distribution.k_linear
        terms = tuple(term for term in self.terms if term.predictor < k)
        other = replace(self, distribution=distribution, designs=self.designs[:k], terms=terms)
        shared = ["chunks", "totals"] + ["blocks"] * (k == len(self.designs))
        shared += ["system"] * (0 < len(terms) == len(self.terms))
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    @property
    def without_effects(self) -> Likelihood:
        # Caching ``self`` would make a cycle, which keeps the designs until a garbage collection.
        return self._stripped if self.terms else self

    @cached_property
    def _stripped(self) -> Likelihood:
        return replace(self, terms=())

    def take(self, rows: Array | slice) -> Likelihood:
        """The likelihood of some rows."""
        some, terms = self.piece(rows), tuple(term.take(rows) for term in self.terms)
        return Likelihood(**vars(some), distribution=self.distribution, terms=terms)

    def repeated(self) -> Likelihood:
        """The same likelihood, with each row repeated in place of its weight."""
        if self.weights is None:
            return self
        rows = np.repeat(np.arange(self.y.size), self.weights.astype(np.intp))
        return replace(self.take(rows), weights=None)

    def arguments_with(self, x: Array, effects: Array | None) -> list[Array]:
        """The distribution's arguments at the start of ``x``, with these values of the effects."""
        v = self.arguments(x[: self.k_params])
        return (
            v if effects is None else [eta.ravel() for eta in self.system.added(v, effects[None])]
        )

    def pointwise(self, params: Array) -> Array:
        """Each row's unweighted log-probability."""
        return self.values(self.distribution.logpmf, self.arguments(params))

    def row_derivatives(self, params: Array, order: int = 2) -> Jet:
        """Each row's unweighted derivatives in the distribution's arguments."""
        return self.jet(partial(self.distribution.derivatives, order=order), self.arguments(params))

    def by_parameter(self, gradient: Array) -> Array:
        """Turn derivatives in the distribution's arguments into a rows-by-parameters matrix."""
        columns = [design.columns() * gradient[i][:, None] for i, design in enumerate(self.designs)]
        return np.hstack([*columns, gradient[len(self.designs) :].T])

    def scores(self, params: Array) -> Array:
        """Each row's unweighted gradient."""
        return self.by_parameter(self.row_derivatives(params, order=1).gradient)

    def linear_slopes(self, block: Block, v: list[Array]) -> Sums:
        """A block's weighted log-probabilities, and their slopes in the linear predictors."""
        return _linear_slopes(self.distribution, block, v)
