"""Models as plain data, for saved fits and for pickle."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import Any

from lgnb_sm import distributions, priors
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.inputs.effects.options import Effect
from lgnb_sm.inputs.formulas import scope
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.sample import Part, Sample
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.results.statsmodels_wrappers import CountResultsWrapper, unwrap, wrap
from lgnb_sm.storage import archive, soundness

_WRAPPERS = {
    kind.name: kind
    for kind in (distributions.ZeroInflated, distributions.Hurdle, distributions.ZeroTruncated)
}
_PRIORS = {name.lower(): getattr(priors, name) for name in priors.__all__ if name != "Priors"}


def _prior_state(prior: Any) -> Any:
    if isinstance(prior, Mapping):
        return {term: _prior_state(part) for term, part in prior.items()}
    return None if prior is None else [type(prior).__name__.lower(), *astuple(prior)]


def _prior_from(saved: Any) -> Any:
    if isinstance(saved, Mapping):
        return {term: _prior_from(part) for term, part in saved.items()}
    return None if saved is None else _PRIORS[saved[0]](*saved[1:])


def model_state(model: Any) -> dict[str, Any]:
    sample, d, given = model.sample, model.distribution, model.priors
    parts = [
        part._asdict() | {"formula": part.formula and part.formula.state()} for part in sample.parts
    ]
    data = {field.name: getattr(sample, field.name) for field in fields(sample)}
    return {
        "kind": d.name,
        "family": d.count.name,
        "r": d.count.r if d.fixed else None,
        "methods": list(model.methods),
        "sample": data | {"parts": parts, "origin": None},
        "priors": given and {name: _prior_state(prior) for name, prior in vars(given).items()},
        "effects": [effect.state() for effect in model.effects],
        "facts": model._facts,
    }


def _model_class(kind: str) -> type:
    from lgnb_sm.models import classes  # they import this module

    return {
        "poisson": classes.Poisson,
        "nb2": classes.NegativeBinomial,
        "nb1": classes.NegativeBinomial,
        "lgnb": classes.LGNB,
        "lognormal_poisson": classes.LognormalPoisson,
        "inverse_gaussian_poisson": classes.InverseGaussianPoisson,
        "zero_inflated": classes.ZeroInflated,
        "hurdle": classes.Hurdle,
        "zero_truncated": classes.ZeroTruncated,
    }[kind]


@one_at_a_time()
def _restore(state: Mapping[str, Any], user_scope: Mapping[str, Any], cls: type) -> Any:
    d = distributions.LGNB(state["r"]) if state["r"] else distributions.FAMILIES[state["family"]]
    if state["kind"] in _WRAPPERS:
        d = _WRAPPERS[state["kind"]](d)
    parts = [
        Part(**part | {"formula": part["formula"] and Formula.restore(part["formula"], user_scope)})
        for part in state["sample"]["parts"]
    ]
    saved = state["priors"]
    given = saved and priors.Priors(**{name: _prior_from(part) for name, part in saved.items()})
    model: Any = object.__new__(cls)
    model.methods = tuple(state["methods"])
    sample = Sample(**state["sample"] | {"parts": parts})
    model._adopt(d, sample, given, list(map(Effect.restore, state["effects"])), state["facts"])
    return model


class _Attached:
    """What a model has beyond plain data. Copies share it; pickle takes what it can carry."""

    def __init__(self, sample: Sample) -> None:
        self.namespaces = [part.formula.namespace for part in sample.parts if part.formula]
        self.origin = sample.origin

    def __deepcopy__(self, memo: dict[int, Any]) -> _Attached:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ([item for names in self.namespaces for item in scope.pickled(names).items()],)


def reduce(model: Any) -> tuple[Any, ...]:
    """For pickle and ``copy``: the plain data, and the formula's own functions."""
    return _unpickle, (model_state(model), _Attached(model.sample), type(model))


def _unpickle(state: Mapping[str, Any], carried: _Attached | Mapping[str, bytes], cls: type) -> Any:
    if not isinstance(carried, _Attached):
        return _restore(state, scope.unpickled(carried), cls)
    model = _restore(state, ChainMap(*carried.namespaces), cls)
    model.sample.origin = carried.origin
    return model


def load(fname: Any, namespace: Mapping[str, Any] | None = None) -> CountResultsWrapper:
    """Open a fit written by ``save``.

    Parameters
    ----------
    fname : path or binary file
    namespace : dict, optional
        Your own functions that the formula calls; by default they are looked up where ``load``
        is called. Only predictions for new rows need them.

    Notes
    -----
    A formula is Python code, and predicting for new rows runs it. Do that only with files that
    you trust.
    """
    content, user_scope = archive.read(fname, soundness.shapes), scope.capture(namespace, 1)
    with archive.reading(fname):
        state = content["model"]
        soundness.model(state)
        model = _restore(state, user_scope, _model_class(state["kind"]))
        archive.require(model.distribution.name == state["kind"], "the kind of model")
        soundness.fit(content["fit"], model)
        results = wrap(model, Fit(**content["fit"]))
        soundness.statistics(content["statistics"], unwrap(results))
        vars(unwrap(results)).update(content["statistics"])
    return results
