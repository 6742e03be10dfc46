"""Write a fit and read it back, as a file or for ``pickle`` and ``copy``."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from lgnb_sm._typing import File, Namespace, Reduced, Saved
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification
from lgnb_sm.storage import archive, layout, migrations, soundness

_Results = TypeVar("_Results")

#: For a file that ``holds`` something other than a regression of one outcome: what opens its
#: content, given the caller's names. It checks that content with ``archive.require``.
READERS: dict[str, Callable[[dict[str, Any], Namespace], Any]] = {}


def write(target: File, model: Specification, fit: Fit, statistics: Mapping[str, object]) -> None:
    """Save a model, its fit and its statistics."""
    content = {
        "model": layout.model_state(model),
        "fit": layout.fit_state(fit),
        "statistics": statistics,
    }
    archive.write(target, content)


def read(
    source: File,
    user_scope: Namespace,
    assemble: Callable[[Specification, Fit, dict[str, Any]], _Results],
) -> _Results:
    """``assemble`` makes the results of a model, its fit and its statistics."""
    content = archive.read(
        source, lambda found: None if "holds" in found else soundness.shapes(found)
    )
    with archive.reading(source):
        if "holds" in content:
            return READERS[content["holds"]](content, user_scope)
        migrations.migrate(content)
        soundness.model(content["model"])
        model = layout.model_from(content["model"], user_scope)
        archive.require(model.distribution.name == content["model"]["kind"], "the kind of model")
        soundness.fit(content["fit"], model)
        soundness.statistics(content["statistics"], model)
        return assemble(model, layout.fit_from(content["fit"]), content["statistics"])


class _Attached:
    """What a model has beyond plain data. Copies share it; pickle takes what it can carry."""

    def __init__(self, sample: Sample) -> None:
        formulas = filter(None, [*sample.formulas, sample.offset_formula])
        self.namespaces = [formula.namespace for formula in formulas]
        self.origin = sample.origin

    def __deepcopy__(self, memo: dict[int, object]) -> _Attached:
        return self

    def __reduce__(self) -> Reduced:
        return dict, ([item for names in self.namespaces for item in scope.pickled(names).items()],)


def reduce(model: Specification) -> Reduced:
    """For pickle and ``copy``: the plain data, and the formula's own functions."""
    return _unpickle, (layout.model_state(model), _Attached(model.sample), type(model))


def _unpickle(
    state: Saved, carried: _Attached | Mapping[str, bytes], kind: type[Specification]
) -> Specification:
    if not isinstance(carried, _Attached):
        return layout.model_from(state, scope.unpickled(carried), kind)
    model = layout.model_from(state, ChainMap(*carried.namespaces), kind)
    model.sample.origin = carried.origin
    return model
