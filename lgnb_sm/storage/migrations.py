"""Bring the content of an older file up to the present format, one version at a time."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Saved
from lgnb_sm.effects.areas import Conditional, Simultaneous
from lgnb_sm.inputs.effect_options import Areas
from lgnb_sm.priors import Gamma
from lgnb_sm.storage.layout import prior_from


def _effect_from_1(old: Saved) -> dict[str, object]:
    """An effect of version 1, which had only groups and maps, with the present keys."""
    new = {"labels": old["labels"], "codes": old["codes"], "predictor": 0, "needs": []}
    new |= {"formula": None, "slopes": [], "columns": None}
    if old["label"] == "groups":
        (parameter,) = old["parameters"]
        return new | {"kind": "groups", "name": "groups", "extras": {"parameter": parameter}}
    extras = {"structure": old["label"], "weights": old["matrix"], "by_index": old["row_index"]}
    return new | {"kind": "areas", "name": "spatial", "extras": extras}


def _theta_from_1(model: Saved, params: Array) -> list[Array]:
    """Version 1 kept only ``tau`` and ``rho``, as the last parameters."""
    found = []
    for effect in reversed(model["effects"]):
        if effect["kind"] == "groups":
            params, theta = params[:, :-1], params[:, -1:] ** -0.5
        else:
            kind = Conditional if effect["extras"]["structure"] == "CAR" else Simultaneous
            weights = Areas.from_extras(effect["extras"])["weights"]
            made = kind(weights, Gamma(), prior_from((model["priors"] or {}).get("rho")))
            params, theta = params[:, :-2], made.from_report(params[:, -2:])
        found.append(theta)
    return found[::-1]


def _from_1(content: Saved) -> None:
    """Add the keys of version 2, and append the effects' theta to the latent draws."""
    model, fit = content["model"], content["fit"]
    sample = model["sample"]
    for part, like in zip(
        sample["parts"], ("own", sample.pop("zero_design") or "own"), strict=False
    ):
        part["like"] = like
    formula = sample["parts"][0]["formula"]
    sample |= {"text": formula and f"{sample['response']} ~ {formula['text']}", "notes": []}
    model["facts"] |= {"fractional": False, "absorbed": 0, "absorbed_exactly": True}
    model |= {"varying_dispersion": False, "effects": list(map(_effect_from_1, model["effects"]))}
    fit["modes"] = None
    if model["effects"]:
        model["methods"] = [*model["methods"], "mle"]
        latent = fit["latent"]
        fit["latent"] = np.hstack([latent, *_theta_from_1(model, latent[:, : fit["params"].size])])


#: The step that follows each version. Version 3 only added keys, which are read with defaults.
_STEPS = {1: _from_1}


def migrate(content: Saved) -> None:
    """Bring the content of a file up to the present format, in place."""
    for version, step in _STEPS.items():
        if content["format_version"] <= version:
            step(content)
