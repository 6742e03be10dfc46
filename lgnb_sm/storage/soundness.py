"""What the content of a saved fit must satisfy, so that damage shows on loading and not later."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.results.tables.summary import METHODS
from lgnb_sm.storage.archive import require

_NUMBER = int | float
_NUMERIC_ROLES = ("offset", "exposure", "freq_weights")
_DETAILS: dict[str, Any] = {
    **dict.fromkeys(("scale", "df_inference", "mean_loglike"), _NUMBER),
    **dict.fromkeys(("heavy", "medians", "published"), bool),
    **dict.fromkeys(("cov_type", "priors"), str),
    "use_t": int,
}
_STATISTICS = (
    "llf",
    "llnull",
    "deviance",
    "pearson_chi2",
    "mad",
    "mspe",
    "observed_zeros",
    "expected_zeros",
)
_TEST: dict[str, Any] = {"null": str, "statistic": _NUMBER, "pvalue": _NUMBER, "reference": str}


def _is_array(value: Any, *shape: int | None, kinds: str = "f") -> bool:
    """None in ``shape`` allows any length."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        return False
    pairs = zip(shape, value.shape, strict=False)
    return value.ndim == len(shape) and all(wanted in (None, found) for wanted, found in pairs)


def _is_list(value: Any, kind: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _are_places(codes: Any, count: int | None, size: int) -> bool:
    return _is_array(codes, count, kinds="iu") and bool(((codes >= 0) & (codes < size)).all())


def shapes(content: dict[str, Any]) -> None:
    """The large arrays agree with the declared counts and with each other. No value is read."""
    model, fit = content["model"], content["fit"]
    sample, facts = model["sample"], model["facts"]
    counts = facts["n_rows"], facts["nobs"]
    whole = all(type(count) is int for count in counts)
    require(whole and 0 < counts[0] <= counts[1] < 1e300, "the number of rows")
    require(_is_array(sample["y"], None) and len(sample["y"]) in (0, counts[0]), "the counts")
    rows, k = len(sample["y"]), len(fit["params"])
    for design, part, constant in zip(
        sample["designs"], sample["parts"], facts["constants"], strict=True
    ):
        require(_is_list(part["names"], str) and len(part["names"]) <= k, "the names")
        require(_is_array(design, rows, len(part["names"])), "a design matrix")
        require(constant is None or _is_array(constant, design.shape[1]), "the constant")
    for role, values in sample["vectors"].items():
        require(role not in _NUMERIC_ROLES or _is_array(values, rows), f"the {role}")
    require(_is_array(fit["params"], k) and _is_array(fit["covariance"], k, k), "the estimates")
    if (draws := fit["draws"]) is None:
        require(fit["log_theta"] is None and fit["latent"] is None, "the draws")
    else:
        require(_is_array(draws, None, None, k) and draws.size, "the draws")
        require(_is_array(fit["log_theta"], *draws.shape[:2], None), "the draws")


def _rows(sample: Mapping[str, Any], facts: Mapping[str, Any]) -> None:
    y, vectors, index, frame = (sample[name] for name in ("y", "vectors", "index", "frame"))
    require(isinstance(sample["response"], str), "the response's name")
    require(type(sample["dropped"]) is int and sample["dropped"] >= 0, "the rows dropped")
    require(sample["origin"] is None, "the rows")
    require(sample["zero_design"] in ("", "same", "ones", "own"), "the zero part")
    require(_is_list(list(sample["sources"].values()), str | None), "the names of columns")
    require(index is None or (isinstance(index, pd.Index) and len(index) == y.size), "the index")
    require(frame is None or isinstance(frame, pd.DataFrame), "the data")
    require(all(values.shape == y.shape for values in vectors.values()), "the rows")
    require(0 < facts["largest"] < np.inf, "the largest count")
    if not y.size:
        return require(isinstance(facts["fingerprint"], str), "the fingerprint")
    require(set(vectors) == set(sample["sources"]), "the names of columns")
    numbers = [y, *sample["designs"], *(vectors.get(role, 0) for role in _NUMERIC_ROLES)]
    require(all(np.isfinite(values).all() for values in numbers), "the data")
    require(y.min() >= 0 and y.max() == facts["largest"] and not (y % 1).any(), "the counts")
    for role in ("exposure", "freq_weights"):
        require(np.min(vectors.get(role, 1)) > 0, f"the {role}")
    total = vectors["freq_weights"].sum() if "freq_weights" in vectors else y.size
    require(round(total) == facts["nobs"], "the number of rows")


def _effect(saved: Mapping[str, Any], rows: int) -> None:
    labels, matrix, known = saved["labels"], saved["matrix"], saved["row_index"]
    kinds = ("groups",) if matrix is None else ("CAR", "SAR")
    require(saved["label"] in kinds and _is_list(saved["parameters"], str), "an effect's kind")
    require(isinstance(labels, pd.Index) and labels.is_unique, "an effect's labels")
    require(_are_places(saved["codes"], rows, len(labels)), "an effect's levels")
    if known is not None:
        labelled = isinstance(known[1], pd.Index)
        require(labelled and _are_places(known[0], len(known[1]), len(labels)), "the areas")
    if matrix is not None:
        weights, columns, starts = matrix
        require(_is_array(weights, None) and np.isfinite(weights).all(), "the map")
        require(_are_places(columns, weights.size, len(labels)), "the map")
        require(_are_places(starts, len(labels) + 1, weights.size + 1), "the map")
        require((starts[1:] >= starts[:-1]).all(), "the map")


def _formula(saved: Mapping[str, Any], names: list[str]) -> None:
    require(saved["engine"] in ENGINES and isinstance(saved["text"], str), "a formula")
    columns = sorted(column for term in saved["terms"] for column in term["columns"])
    require(saved["names"] == names and columns == list(range(len(names))), "a formula's columns")
    for term in saved["terms"]:
        require(isinstance(term["name"], str) and _is_list(term["codes"], str), "a formula's terms")
    for kind in saved["kinds"].values():
        match kind:
            case [list(levels), bool()]:
                require(len(set(levels)) == len(levels), "a factor's levels")
            case _:
                require(isinstance(kind, str) and kind in "biufcmMOSUV", "a variable's type")


def model(state: Mapping[str, Any]) -> None:
    """The values that a model is about to be built from."""
    require(_is_list(state["methods"], str) and state["methods"], "the methods")
    require(set(state["methods"]) <= set(METHODS), "the methods")
    require(state["r"] is None or 0 < state["r"] < np.inf, "the value of r")
    require(state["priors"] is None or isinstance(state["priors"], dict), "the priors")
    require(_is_list(state["effects"], dict), "the effects")
    for part in state["sample"]["parts"]:
        if part["formula"] is not None:
            _formula(part["formula"], part["names"])
    formulas = {part["formula"] is None for part in state["sample"]["parts"]}
    require(state["sample"]["frame"] is None or formulas == {False}, "a formula")
    _rows(state["sample"], state["facts"])
    for effect in state["effects"]:
        _effect(effect, state["sample"]["y"].size)


def fit(saved: Mapping[str, Any], built: Any) -> None:
    """The estimates belong to the model that was built."""
    k, details, d = len(built.param_names), saved["details"], built.distribution
    require(saved["params"].size == k and len(built.slices) == d.k_linear, "the estimates")
    require(saved["method"] in METHODS and type(saved["converged"]) is bool, "the method")
    require(_is_list(saved["notes"], str), "the notes")
    for name, value in details.items():
        require(isinstance(value, _DETAILS.get(name, object)), f"the fit's {name}")
    require(set(details.get("unidentified", ())) <= set(range(k)), "the estimates")
    posterior = saved["method"] in ("gibbs", "mh", "vb")
    require(posterior == (saved["draws"] is not None), "the draws")
    require(saved["method"] != "quasi" or details["scale"] >= 0, "the scale")
    if posterior:
        require(saved["log_theta"].shape[-1] == len(d.dispersion), "the draws")
        require({"priors", "mean_loglike"} <= set(details), "the facts of the run")
    if "ess" in details:
        require(_is_array(details["ess"], k) and _is_array(details["rhat"], k), "R-hat or ESS")
    if "logit_params" in details:
        require(_is_array(details["logit_params"], built.k_coef + 2), "the estimates")
    latent, width = saved["latent"], k + sum(effect.size for effect in built.effects)
    sound = _is_array(latent, None, width) and latent.size if built.effects else latent is None
    require(sound, "the draws of the effects")


def statistics(saved: Mapping[str, Any], results: Any) -> None:
    """They become attributes of the results, so no other name may be among them."""
    require(set(saved) <= {*results._kept, "_profiles"}, "the statistics")
    shape = len(results.model.distribution.dispersion), 2
    for limits in saved.get("_profiles", {}).values():
        require(isinstance(limits, np.ndarray), "the dispersion's intervals")
        require(_is_array(limits, *shape) or not (shape[0] or limits.size), "the intervals")
    require(_is_list([saved[name] for name in _STATISTICS], _NUMBER), "the statistics")
    if (test := saved["_against_poisson"]) is not None:
        require(all(isinstance(test[name], kind) for name, kind in _TEST.items()), "the LR test")
