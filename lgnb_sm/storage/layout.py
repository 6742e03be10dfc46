"""Models and fits as plain data. Every key of the format is spelt out here, or by an effect's
``extras`` or a formula's ``state``, so that no field of a class is part of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from scipy import sparse

from lgnb_sm import distributions, priors
from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._threads import one_at_a_time
from lgnb_sm._typing import Namespace, Saved
from lgnb_sm.designs import Dense, Design, Factor, Factored
from lgnb_sm.distributions import Distribution
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.inputs.formulas.formula import Formula
from lgnb_sm.inputs.sample import Part, Sample
from lgnb_sm.regression.estimates import EffectModes, Fit
from lgnb_sm.regression.specification import Specification

#: The class that opens each kind of model. The model classes enter themselves.
MODELS: dict[str, type[Specification]] = {}

_ZEROS: dict[str, Callable[[Distribution], Distribution]] = {
    "zero_inflated": distributions.ZeroInflated,
    "hurdle": distributions.Hurdle,
    "zero_truncated": distributions.ZeroTruncated,
}
_PRIORS = {
    "flat": priors.Flat,
    "normal": priors.Normal,
    "ard": priors.ARD,
    "gamma": priors.Gamma,
    "betaprime": priors.BetaPrime,
    "uniform": priors.Uniform,
    "halfnormal": priors.HalfNormal,
    "halft": priors.HalfT,
    "exponential": priors.Exponential,
}
_TAGS = {kind: tag for tag, kind in _PRIORS.items()}


def _prior_state(prior: object) -> object:
    if isinstance(prior, Mapping):
        return {term: _prior_state(part) for term, part in prior.items()}
    return None if prior is None else [_TAGS[type(prior)], *vars(prior).values()]


def prior_from(saved: Any) -> Any:
    if isinstance(saved, Mapping):
        return {term: prior_from(part) for term, part in saved.items()}
    return None if saved is None else _PRIORS[saved[0]](*saved[1:])


def _sparse_state(matrix: Sparse) -> list[Array]:
    matrix = sparse.csr_array(matrix)
    return [matrix.data, matrix.indices, matrix.indptr]


def _sparse_from(saved: list[Array], columns: int) -> Sparse:
    matrix = sparse.csr_array(tuple(saved), (len(saved[2]) - 1, columns))
    matrix.check_format()
    return matrix


def _design_state(design: Design) -> object:
    """A dense design as its matrix; a factored one as its codes and their coding."""
    if not isinstance(design, Factored):
        return design.columns()
    factors = [[factor.codes, factor.size, factor.values] for factor in design.factors]
    return {
        "dense": design.dense.matrix,
        "factors": factors,
        "coding": _sparse_state(design.coding),
    }


def _design_from(saved: Saved | Array, width: int) -> Design:
    if not isinstance(saved, Mapping):
        return Dense(saved)
    factors = tuple(Factor(*factor) for factor in saved["factors"])
    return Factored(Dense(saved["dense"]), factors, _sparse_from(saved["coding"], width))


def _effect_state(effect: LabelledEffect) -> dict[str, object]:
    """The fields that every effect has, and its own ``extras``."""
    return {
        "kind": effect.kind,
        "name": effect.name,
        "labels": effect.labels,
        "codes": effect.codes,
        "predictor": effect.predictor,
        "needs": effect.needs,
        "formula": effect.formula and effect.formula.state(),
        "slopes": effect.slopes,
        "columns": effect.columns,
        "extras": effect.extras(),
    }


def _effect_from(saved: Saved, user_scope: Namespace) -> LabelledEffect:
    """The inverse of ``_effect_state``."""
    kind = LabelledEffect.KINDS[saved["kind"]]
    return kind(
        name=saved["name"],
        labels=saved["labels"],
        codes=saved["codes"],
        predictor=saved["predictor"],
        needs=saved["needs"],
        formula=saved["formula"] and Formula.restore(saved["formula"], user_scope),
        slopes=saved["slopes"],
        columns=saved["columns"],
        **kind.from_extras(saved["extras"]),
    )


def _sample_state(sample: Sample) -> dict[str, object]:
    """A sample as plain data, without its effects and its origin."""
    parts = [
        {
            "names": p.names,
            "formula": p.formula and p.formula.state(),
            "labelled": p.labelled,
            "like": p.like,
        }
        for p in sample.parts
    ]
    return {
        "response": sample.response,
        "y": sample.y,
        "designs": list(map(_design_state, sample.designs)),
        "parts": parts,
        "vectors": sample.vectors,
        "sources": sample.sources,
        "index": sample.index,
        "dropped": sample.dropped,
        "frame": sample.frame,
        "text": sample.text,
        "notes": sample.notes,
        "offset_formula": sample.offset_formula and sample.offset_formula.state(),
    }


def _sample_from(saved: Saved, effects: list[Saved], user_scope: Namespace) -> Sample:
    """The inverse of ``_sample_state``, with the effects put back."""
    parts = [
        Part(
            p["names"],
            p["formula"] and Formula.restore(p["formula"], user_scope),
            p["labelled"],
            p["like"],
        )
        for p in saved["parts"]
    ]
    for part in parts:
        if part.formula and part.formula.derived is None:
            part.formula.old_rows = saved["frame"]
    return Sample(
        response=saved["response"],
        y=saved["y"],
        designs=[
            _design_from(d, len(part.names))
            for d, part in zip(saved["designs"], parts, strict=True)
        ],
        parts=parts,
        vectors=saved["vectors"],
        sources=saved["sources"],
        index=saved["index"],
        dropped=saved["dropped"],
        frame=saved["frame"],
        effects=[_effect_from(effect, user_scope) for effect in effects],
        text=saved["text"],
        offset_formula=(own := saved.get("offset_formula")) and Formula.restore(own, user_scope),
        notes=saved["notes"],
    )


def model_state(model: Specification) -> dict[str, object]:
    """A model as plain data: its distribution, sample, priors, effects and facts."""
    d, given = model.distribution, model.priors
    chosen = given and {
        "coef": given.coef,
        "r": given.r,
        "precision": given.precision,
        "tau": given.tau,
        "rho": given.rho,
        "sd": given.sd,
    }
    return {
        "kind": d.name,
        "family": d.count.name,
        "r": getattr(d.count, "r", None) if d.fixed else None,
        "power": getattr(d.count, "power", None),
        "truncation": max(d.least - 1, 0),
        "varying_dispersion": d.uniform is not d,
        "methods": list(model.methods),
        "sample": _sample_state(model.sample),
        "priors": chosen and {name: _prior_state(prior) for name, prior in chosen.items()},
        "effects": list(map(_effect_state, model.effects)),
        "facts": model.facts,
    }


def _distribution(state: Saved) -> Distribution:
    """The saved family, inside any wrappers for zeros, truncation and ``dispersion=``."""
    r, family = state["r"], state["family"]
    if (power := state.get("power")) is not None:
        d = distributions.WITH_POWER[family](float(power))
    else:
        d = distributions.WITH_R[family](r) if r else distributions.FAMILIES[family]
    if truncation := state.get("truncation"):
        d = distributions.ZeroTruncated(d, int(truncation))
    elif state["kind"] in _ZEROS:
        d = _ZEROS[state["kind"]](d)
    return distributions.VaryingDispersion(d) if state["varying_dispersion"] else d


@one_at_a_time()
def model_from(
    state: Saved, user_scope: Namespace, kind: type[Specification] | None = None
) -> Specification:
    """The inverse of ``model_state``. By default the class is the one registered in ``MODELS``."""
    model = object.__new__(kind or MODELS[state["kind"]])
    given = state["priors"] and priors.Priors(
        **{k: prior_from(v) for k, v in state["priors"].items()}
    )
    model.methods = tuple(state["methods"])
    sample = _sample_from(state["sample"], state["effects"], user_scope)
    model.adopt(_distribution(state), sample, given, state["facts"])
    return model


def fit_state(fit: Fit) -> dict[str, object]:
    """A fit as plain data: its estimates, and any draws or modes of its effects."""
    own = fit.modes
    modes = own and {
        "values": own.values,
        "theta": own.theta,
        "slopes": own.slopes,
        "covariance": own.covariance,
        "precision": None if own.precision is None else _sparse_state(own.precision),
    }
    return {
        "method": fit.method,
        "params": fit.params,
        "covariance": fit.covariance,
        "converged": fit.converged,
        "notes": fit.notes,
        "details": fit.details,
        "draws": fit.draws,
        "log_theta": fit.log_theta,
        "latent": fit.latent,
        "modes": modes,
    }


def fit_from(saved: Saved) -> Fit:
    """The inverse of ``fit_state``."""
    own = saved["modes"]
    precision = own and own["precision"] and _sparse_from(own["precision"], own["values"].size)
    return Fit(
        method=saved["method"],
        params=saved["params"],
        covariance=saved["covariance"],
        converged=saved["converged"],
        notes=saved["notes"],
        details=saved["details"],
        draws=saved["draws"],
        log_theta=saved["log_theta"],
        latent=saved["latent"],
        modes=own
        and EffectModes(own["values"], own["theta"], own["slopes"], own["covariance"], precision),
    )
