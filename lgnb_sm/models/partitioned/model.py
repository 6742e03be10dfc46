"""Any of the model classes, on the partitions of a Dask DataFrame."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import Distribution
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.source import Request, Source
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models.compat.evaluation import Evaluated
from lgnb_sm.models.partitioned.likelihood import Local, Partitioned
from lgnb_sm.models.partitioned.refusals import restricted
from lgnb_sm.models.partitioned.remote import Column, Remote, View
from lgnb_sm.priors import Priors
from lgnb_sm.regression import checks
from lgnb_sm.regression.specification import Specification
from lgnb_sm.storage import files

_METHODS = ("mle", "quasi", "mh", "vb")
_ALLOWED = (
    *("methods", "from_formula", "loglike_method", "with_priors", "compare_priors"),
    *(
        "whitened",
        "with_covariance",
        "require_data",
        "gaussian",
        "is_mixed",
        "transform",
        "constant",
    ),
    *("whitened_constant", "has_likelihood", "outcome_scale", "maximum", "plain_maximum"),
    *("hessian", "information", "initialize", "predict", "get_distribution", "fit"),
)


class PartitionedModel(Evaluated):
    """``sample`` holds stand-ins for the rows, which ``source`` has."""

    _plain: ClassVar[Any]
    source: Source
    exog = None

    def adopt(
        self,
        distribution: Distribution,
        sample: Sample,
        priors: Priors | None,
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        """This runs while formulas are locked, so it makes no pass: ``_check`` does."""
        measure = self.source.measure
        sums = measure.sums
        checks.enough_rows(round(sums.repeats), sums.rows, sample)
        sketches = [Dense(sketch.rows()) for sketch in measure.sketches]
        self.whitened = [
            part._replace(design=Remote(self.source, View(j, part.transform)))
            for j, part in enumerate(quiet(checks.whitened)(sketches, sample, distribution))
        ]
        facts = {
            "nobs": round(sums.repeats),
            "n_rows": sums.rows,
            "largest": float(measure.largest),
            "fractional": bool(sums.fractional),
            "constants": [part.constant for part in self.whitened],
            "absorbed": 0,
            "absorbed_exactly": True,
            "fingerprint": f"partitioned {sums.rows} {sums.digest % 2**64:x}",
        }
        super().adopt(distribution, sample, priors, facts)
        y: Any = Column(self.source, lambda piece: piece.y, sum=sums.y, max=measure.largest)
        designs: Any = [Remote(self.source, View(j)) for j in range(len(sketches))]
        self.sample, self.has_data = replace(sample, y=y, designs=designs), True
        self._outline = sample

    def _check(self) -> Self:
        """Judge the response by its range. Only an error needs a pass, to count the rows."""
        measure = self.source.measure
        y = np.array([measure.least, measure.largest] + [0.5] * self.fractional)
        self.methods = tuple(method for method in self.methods if method in _METHODS)
        with contextlib.suppress(ValueError):
            checks.response(self.distribution, replace(self.sample, y=y))
            return self
        checks.response(self.distribution, self.sample)
        return self

    def reading(self, source: Source) -> Self:
        """The same model of other rows."""
        other = object.__new__(type(self))
        other.source, other.methods = source, self.methods
        other.adopt(self.distribution, source.outline(), self.priors)
        return other._check()

    def without_data(self) -> Any:
        plain: Specification = object.__new__(self._plain)
        plain.methods = self.methods
        outline = self._outline
        parts = [
            p._replace(formula=p.formula and p.formula.without_rows(max(self.n_rows, 1000)))
            for p in outline.parts
        ]
        plain.adopt(self.distribution, replace(outline, parts=parts), self.priors, self.facts)
        return plain

    def __reduce__(self) -> tuple[Any, ...]:
        return files.reduce(self.without_data())

    @property
    def fingerprint(self) -> str:
        """Equal for the same counts and frequencies, in any order and any partitions."""
        return str(self.facts["fingerprint"])

    def _likelihood(self, views: Sequence[View], scale: float) -> Partitioned:
        sums = self.source.measure.sums
        share = self.nobs / sums.cases if "weights" in self.sample.sources else 1.0
        return Partitioned.of(self.source, Local(self.distribution, tuple(views), scale, share))

    @cached_property
    def likelihood(self) -> Partitioned:
        views = [View(j, part.transform) for j, part in enumerate(self.whitened)]
        return self._likelihood(views, self.outcome_scale)

    @cached_property
    def plain_likelihood(self) -> Partitioned:
        return self._likelihood([View(j) for j in range(len(self.whitened))], 1.0)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.plain_likelihood.designs, self.plain_likelihood.offset)

    def rows_for(self, exog: Any, transform: bool, columns: Mapping[str, Any]) -> Rows:
        if exog is None:
            raise unavailable(
                "A model's predict() or get_distribution() without exog",
                "Use the results' predict().",
            )
        return super().rows_for(exog, transform, columns)

    @quiet
    def loglike(self, params: Any) -> float:
        """The log-likelihood."""
        return float(self.plain_likelihood.value(self._checked(params)[None])[0])

    @quiet
    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self.plain_likelihood.derivatives(self._checked(params))[1]

    @property
    def features(self) -> list[str]:
        return [*super().features, can.DASK]

    def _require_fittable(self) -> None:
        """``build`` has checked."""


@functools.cache
def _subclass(kind: type) -> Any:
    for own in kind.__mro__:
        if not issubclass(Evaluated, own) and {"loglike", "loglikeobs"} & set(vars(own)):
            raise unavailable(f"{own.__name__}, which has its own log-likelihood,")
    return restricted(PartitionedModel, kind, _ALLOWED)


def build(kind: type, request: Request, options: Mapping[str, Any]) -> Any:
    """A model of the class ``kind``. ``options`` are those of its constructor."""
    model = object.__new__(_subclass(kind))
    model.source = request.read()
    model.__init__(model.source.outline(), None, **options)
    return model._check()
