"""Any of the model classes, on the partitions of a Dask DataFrame."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self, TypeVar

import numpy as np

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import ArrayLike, ColumnLike, Reduced
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Distribution
from lgnb_sm.inference.rows import Totals
from lgnb_sm.inference.scores import Clusters
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.partitions.source import Request, Source
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models.compat.evaluation import Evaluated
from lgnb_sm.models.partitioned import absorption, clusters, results
from lgnb_sm.models.partitioned.likelihood import Partitioned, Recipe, stacked, unweighted_totals
from lgnb_sm.priors import Priors
from lgnb_sm.regression import checks, features
from lgnb_sm.regression.absorption import NoAbsorption
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper
from lgnb_sm.storage import files

_T = TypeVar("_T")


def _written_out(piece: Piece) -> list[Array]:
    """A piece's counts, designs and vectors."""
    return [piece.y, *(design.columns() for design in piece.designs), *piece.vectors.values()]


class PartitionedModel(Evaluated):
    """``sample`` holds no rows: ``source`` has them. See ``Specification`` for the methods."""

    _plain: ClassVar[type[Specification]]
    source: Source
    within: absorption.Within | None = None
    can_refit = True

    def read(self, source: Source) -> Sample:
        """Take the rows of a source, make the passes that ``adopt`` needs, and give its sample."""
        if source.reader.absorbed and not source.reader.formulas[1:]:
            source = absorption.without_intercept(source)
            self.within = absorption.of(source)
            source = replace(source, notes=source.notes + self.within.notes)
        self.source = source
        return source.outline()

    def adopt(
        self,
        distribution: Distribution,
        sample: Sample,
        priors: Priors | None,
        facts: Mapping[str, object] | None = None,
    ) -> None:
        """Take on a distribution, with facts from the sums that ``read`` gathered.

        This runs while formulas are locked, so it makes no pass.
        """
        sums, largest = self.source.measure.sums, float(self.source.measure.largest)
        gaussian = [effect.effect(Priors()) for effect in sample.effects]
        can.require(*features.of_model(distribution, sample, gaussian))
        checks.response(distribution, sample.response, self.totals)
        self.absorption = self.within.absorption if self.within else NoAbsorption()
        checks.enough_rows(round(sums.repeats), sums.rows, sample, self.absorption.holds_intercept)
        sketches = [Dense(sketch.rows()) for sketch in self.source.measure.sketches]
        self.varying = [sketch.varying() for sketch in sketches]
        designs = self.absorption.designs(replace(sample, designs=list(sketches)))
        self.whitened = quiet(checks.whitened)(designs, sample, distribution)
        facts = {
            "nobs": round(sums.repeats),
            "n_rows": sums.rows,
            "largest": largest,
            "fractional": bool(sums.fractional),
            **self.absorption.facts(self.whitened),
            # It is equal for the same counts and frequencies, in any order and any partitions.
            "fingerprint": f"partitioned {sums.rows} {sums.digest % 2**64:x}",
        }
        if self.within:
            facts["null_space"] = list(self.within.null_space[:4])
        super().adopt(distribution, sample, priors, facts)

    @property
    def totals(self) -> Totals:
        return unweighted_totals(self.source)

    @property
    def features(self) -> list[str]:
        return [*super().features, can.DASK]

    def require_data(self) -> None:
        can.require("a call that needs every row at once", can.DASK)

    def _require_fittable(self) -> None:
        """``build`` has checked."""

    def without_data(self) -> Specification:
        plain = object.__new__(self._plain)
        plain.methods = self.methods
        parts = [
            p._replace(formula=p.formula and p.formula.without_rows(max(self.n_rows, 1000)))
            for p in self.sample.parts
        ]
        plain.adopt(self.distribution, replace(self.sample, parts=parts), self.priors, self.facts)
        return plain

    def __reduce__(self) -> Reduced:
        return files.reduce(self.without_data())

    def _likelihood(self, transforms: list[Array], scale: float) -> Partitioned:
        sums = self.source.measure.sums
        share = self.nobs / sums.cases if "weights" in self.sample.sources else 1.0
        return Partitioned(self.source, Recipe(self.distribution, tuple(transforms), scale, share))

    @cached_property
    def likelihood(self) -> Partitioned:  # type: ignore[override]
        found = self._likelihood([part.transform for part in self.whitened], self.outcome_scale)
        if self.within is None:
            return found
        sizes = tuple(effect.size for effect in self.effects)
        recipe = found.recipe._replace(sizes=sizes, explained=self.within.absorption.explained)
        return Partitioned(self.source, recipe, self.within.cells)

    @cached_property
    def plain_likelihood(self) -> Partitioned:  # type: ignore[override]
        return self._likelihood([np.eye(width) for width in self.likelihood.widths], 1.0)

    @quiet
    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood."""
        return float(self.plain_likelihood.value(self._checked(params)[None])[0])

    @quiet
    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood."""
        return self.plain_likelihood.derivatives(self._checked(params))[1]

    def results(self, fit: Fit) -> CountResultsWrapper:
        return results.wrap(self, fit)

    def clustered(self, groups: ColumnLike) -> tuple[Self, Clusters]:
        source, frames, names = clusters.labelled(self.source, groups)
        model = self
        if source is not self.source:
            model = object.__new__(type(self))
            model.methods = self.methods
            model.adopt(self.distribution, model.read(source), self.priors)
        return model, clusters.Shuffled(model.likelihood, frames, names)

    def where_quickest(self, work: Callable[[Specification], _T]) -> _T:
        """With few rows a pass is all overhead, so one worker takes them all."""
        if not self.likelihood.fits_in_one_place:
            return work(self)
        outline, roles = self.source.outline(), list(self.source.reader.roles)
        distribution, priors = self.distribution, self.priors

        def on_worker(arrays: list[Array]) -> _T:
            (y, *matrices), count = arrays, len(outline.parts)
            sample = replace(
                outline,
                y=y,
                designs=list(map(Dense, matrices[:count])),
                parts=[part._replace(formula=copy.copy(part.formula)) for part in outline.parts],
                vectors=dict(zip(roles, matrices[count:], strict=True)),
                index=None,
            )
            return work(Specification.of(distribution, sample, priors))

        return self.source.pieces.map(_written_out).folded(stacked).map(on_worker).fetch()


@functools.cache
def _subclass(kind: type) -> type[PartitionedModel]:
    """The class ``kind``, with its rows on partitions."""
    for own in kind.__mro__:
        if not issubclass(Evaluated, own) and {"loglike", "loglikeobs"} & set(vars(own)):
            raise unavailable(f"{own.__name__}, which has its own log-likelihood,")
    names = {"__module__": __name__, "__doc__": kind.__doc__, "_plain": kind}
    return type(kind.__name__, (PartitionedModel, kind), names)


def build(kind: type, request: Request, options: Mapping[str, object]) -> PartitionedModel:
    """A model of the class ``kind``. ``options`` are those of its constructor."""
    model = object.__new__(_subclass(kind))
    model.__init__(model.read(request.read()), None, **options)  # type: ignore[misc]
    return model
