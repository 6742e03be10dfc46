"""The one description of a model that the fitters see: a distribution and its predictors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from lgnb_sm._numeric import BLOCK, Array, blocks, spans
from lgnb_sm._threads import mapped
from lgnb_sm.distributions import Distribution
from lgnb_sm.distributions.jets import Jet
from lgnb_sm.effects.base import Term
from lgnb_sm.inference.algebra.system import EffectSystem
from lgnb_sm.inference.rows import Block, RowsInMemory, RowSource, Sums


def _linear_slopes(distribution: Distribution, block: Block, v: list[Array]) -> Sums:
    slopes = distribution.linear_slopes
    return block.weighted_jet(lambda *given: Jet(*slopes(*given), None), v)


@dataclass(frozen=True, eq=False)
class Likelihood(Block):
    """Each linear predictor is its design times coefficients, plus its ``terms`` of effects.

    A parameter vector holds each design's coefficients, then the dispersion parameters. The
    methods here hold the effects at zero: ``optimize`` and ``mcmc`` integrate over them.
    """

    distribution: Distribution = field(kw_only=True)
    terms: tuple[Term, ...] = field(default=(), kw_only=True)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each design's coefficients lie in the parameter vector."""
        return spans(design.width for design in self.designs)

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
    def rounding_error(self) -> float:
        """About how much of a log-likelihood is rounding."""
        return float(2e-15 * self.weighted(self.y).sum() * np.log(2 + self.y.max()))

    @cached_property
    def rows(self) -> RowSource:
        return RowsInMemory(self)

    def over_parts(self, function: Callable[[Likelihood], Sums]) -> Sums:
        """The sum of a function over likelihoods in memory that make up this one.

        Like one for ``rows.total``, it may be sent to other machines, so it must hold no rows.
        """
        return function(self)

    @cached_property
    def system(self) -> EffectSystem:
        return EffectSystem(self.terms)

    def under(self, distribution: Distribution) -> Likelihood:
        """The same rows under a distribution with the same linear predictors, or the first ones."""
        k = distribution.k_linear
        terms = tuple(term for term in self.terms if term.predictor < k)
        other = replace(self, distribution=distribution, designs=self.designs[:k], terms=terms)
        shared = ["chunks"] + ["rows"] * (k == len(self.designs))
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

            sums, chunks = (
                np.empty(len(params)),
                blocks(len(params), min(BLOCK // block.y.size, 160)),
            )
            sums[order] = np.concatenate([[], *mapped(of_points, list(chunks))])
            return (sums,)

        (total,) = self.rows.total(of_block)
        return np.where(np.isfinite(total), total, -np.inf)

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

    def outer_scores(self, params: Array) -> Array:
        """The weighted sum of the outer products of the rows' gradients."""
        derivatives = partial(self.distribution.derivatives, order=1)

        def of_block(block: Block) -> Sums:
            slopes = block.jet(derivatives, block.arguments(params)).gradient
            return (block.total_hessian(slopes[:, None] * block.weighted(slopes)),)

        return self.rows.total(of_block)[0]

    def linear_slopes(self, block: Block, v: list[Array]) -> Sums:
        """A block's weighted log-probabilities, and their slopes in the linear predictors."""
        return _linear_slopes(self.distribution, block, v)

    def coef_gradient(self, params: Array) -> tuple[Array, Array]:
        """The log-likelihood of a batch, and its gradient in the coefficients."""
        distribution = self.distribution

        def of_block(block: Block) -> Sums:
            value, slopes = _linear_slopes(distribution, block, block.arguments(params))
            return value.sum(axis=-1), block.total_gradient(slopes)

        total, gradient = self.rows.total(of_block)
        return np.where(np.isfinite(total), total, -np.inf), gradient

    def derivatives(self, params: Array) -> tuple[float, Array, Array]:
        """The log-likelihood at one parameter vector, its gradient and its Hessian."""
        derivatives = self.distribution.derivatives

        def of_block(block: Block) -> Sums:
            v = block.arguments(params)
            value, first, second = block.weighted_jet(derivatives, v)
            return value.sum(), block.total_gradient(first), block.total_hessian(second)

        total, gradient, hessian = self.rows.total(of_block)
        return float(total), gradient, (hessian + hessian.T) / 2
