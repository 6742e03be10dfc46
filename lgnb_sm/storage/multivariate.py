"""Models and fits of several outcomes as plain data. Every key of the format is spelt out here."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from lgnb_sm._typing import File, Namespace, Saved
from lgnb_sm.inputs.outcomes import ROLES, Outcomes
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.outcomes import JOINT_FAMILIES, JointSpecification
from lgnb_sm.storage import archive, layout, soundness
from lgnb_sm.storage.archive import require
from lgnb_sm.storage.soundness import is_array

HOLDS = "several_outcomes"

#: The statistics that are saved, beside those of each outcome.
NUMBERS = ("llf", "llf_error", "p_dic")

_Model = TypeVar("_Model", bound=JointSpecification)


def write(target: File, model: JointSpecification, fit: Fit, statistics: Saved) -> None:
    """Save a model of several outcomes, its fit and its statistics."""
    own = model.outcomes
    content = {
        "holds": HOLDS,
        "family": model.family,
        "rank": model.rank,
        "shared": layout.model_state(model.shared),
        "outcomes": {
            "names": own.names,
            "y": own.y,
            "vectors": own.vectors,
            "sources": own.sources,
        },
        "facts": [margin.facts for margin in model.margins],
        "fit": layout.fit_state(fit),
        "statistics": dict(statistics),
    }
    archive.write(target, content)


def _outcomes(saved: Saved, facts: list[Saved], rows: int) -> Outcomes:
    """The saved outcomes, checked against each one's facts and the number of rows."""
    names, y, vectors, sources = (saved[key] for key in ("names", "y", "vectors", "sources"))
    named = isinstance(names, list) and all(isinstance(name, str) for name in names)
    require(named and 0 < len(set(names)) == len(names) == len(sources) == len(facts), "the names")
    require(is_array(y, rows, len(names)), "the counts")
    seen = ~np.isnan(y)
    require(((y >= 0) & (y % 1 == 0))[seen].all() and seen.any(axis=1).all(), "the counts")
    roles = {role for own in sources for role in own}
    require(roles <= set(ROLES) and set(vectors) == (roles if rows else set()), "the exposures")
    columns = [name for own in sources for name in own.values()]
    require(all(isinstance(name, str | None) for name in columns), "the names of columns")
    for role, values in vectors.items():
        require(is_array(values, *y.shape) and np.isfinite(values[seen]).all(), f"the {role}")
        require(role == "offset" or not (values <= 0).any(), f"the {role}")
    for own, column in zip(facts, seen.T, strict=True):
        require(type(own["nobs"]) is int and own["nobs"] >= own["n_rows"] > 0, "the number of rows")
        require(not rows or own["n_rows"] == column.sum(), "the number of rows")
    return Outcomes(names, y, vectors, sources)


def _check_fit(saved: Saved, model: JointSpecification) -> None:
    """The estimates and any draws belong to the model that was built."""
    k, draws, details = len(model.param_names), saved["draws"], saved["details"]
    require(saved["method"] in ("mle", "gibbs", "mh", "vb"), "the method")
    require(type(saved["converged"]) is bool and isinstance(details, dict), "the method")
    require(is_array(saved["params"], k) and is_array(saved["covariance"], k, k), "the estimates")
    require(np.isfinite(saved["params"]).all(), "the estimates")
    require(all(isinstance(note, str) for note in saved["notes"]), "the notes")
    require((draws is None) == (saved["method"] == "mle"), "the draws")
    require(saved["latent"] is None and saved["modes"] is None, "the effects")
    if draws is not None:
        require(is_array(draws, *draws.shape[:2], k) and draws.size, "the draws")
        require(isinstance(details["priors"], str), "the priors")
    if "ess" in details:
        require(is_array(details["ess"], k) and is_array(details["rhat"], k), "R-hat or ESS")


def restore(content: Saved, user_scope: Namespace, kind: type[_Model]) -> tuple[_Model, Fit, Saved]:
    """The checked model, fit and statistics."""
    require(content["family"] in JOINT_FAMILIES, "the kind of model")
    soundness.model(content["shared"])
    shared = layout.model_from(content["shared"], user_scope)
    rows, width = shared.sample.y.size, len(shared.sample.parts[0].names)
    require(shared.sample.designs[0].shape == (rows, width) and not shared.effects, "the design")
    require(rows in (0, shared.n_rows), "the number of rows")
    outcomes, model = _outcomes(content["outcomes"], content["facts"], rows), object.__new__(kind)
    model.adopt(content["family"], content["rank"], shared, outcomes, content["facts"])
    _check_fit(content["fit"], model)
    statistics = content["statistics"]
    require(set(statistics) == {*NUMBERS, "_by_outcome"}, "the statistics")
    require(all(isinstance(statistics[name], float) for name in NUMBERS), "the statistics")
    require(is_array(statistics["_by_outcome"], len(outcomes.names), 6), "the statistics")
    model.point_of(content["fit"]["params"])
    return model, layout.fit_from(content["fit"]), statistics
