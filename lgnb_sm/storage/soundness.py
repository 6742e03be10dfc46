"""What the content of a saved fit must satisfy, so that damage shows on loading and not later."""

from __future__ import annotations

from collections.abc import Mapping
from types import UnionType

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm._typing import Saved
from lgnb_sm.inputs.formulas.engines import ENGINES
from lgnb_sm.inputs.selection import NUMERIC, WEIGHTS
from lgnb_sm.regression import absorption
from lgnb_sm.regression.estimates import GOODNESS, METHODS
from lgnb_sm.regression.specification import Specification
from lgnb_sm.storage.archive import require

_NUMBER = int | float
_DETAILS: dict[str, type | UnionType] = {
    **dict.fromkeys(("scale", "df_inference", "mean_loglike", "llf", "nodes"), _NUMBER),
    **dict.fromkeys(("heavy", "medians", "published"), bool),
    **dict.fromkeys(("cov_type", "priors"), str),
    **dict.fromkeys(("use_t", "k_constr"), int),
    **dict.fromkeys(("settings", "cov_kwds"), dict),
}
_STATISTICS = ("llf", "llnull", *GOODNESS)
_OPTIONAL = ("llf_conditional",)
_TEST: dict[str, type | UnionType] = {
    "null": str,
    "statistic": _NUMBER,
    "pvalue": _NUMBER,
    "reference": str,
}


def is_array(value: object, *shape: int | None, kinds: str = "f") -> bool:
    """Whether this is an array of that shape and kind. None in ``shape`` allows any length."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        return False
    pairs = zip(shape, value.shape, strict=False)
    return value.ndim == len(shape) and all(wanted in (None, found) for wanted, found in pairs)


def _is_list(value: object, kind: type | UnionType) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _are_places(codes: Array, count: int | None, size: int) -> bool:
    return is_array(codes, count, kinds="iu") and bool(((codes >= 0) & (codes < size)).all())


def _dense(design: Saved | Array) -> Array:
    return design["dense"] if isinstance(design, Mapping) else design


def _factors(design: Saved, rows: int) -> None:
    """Each factor of a design has a valid code for each row, and a coding for each level."""
    for codes, size, values in design["factors"]:
        require(
            _are_places(codes, rows, size) and (values is None or is_array(values, rows)),
            "a factor",
        )
    raw = design["dense"].shape[1] + sum(size for _, size, _ in design["factors"])
    require(len(design["coding"][2]) == raw + 1, "a factor's coding")


def shapes(content: Saved) -> None:
    """The large arrays agree with the declared counts and with each other. No value is read."""
    model, fit = content["model"], content["fit"]
    sample, facts = model["sample"], model["facts"]
    counts = facts["n_rows"], facts["nobs"]
    whole = all(type(count) is int for count in counts)
    require(whole and 0 < counts[0] <= counts[1] < 1e300, "the number of rows")
    require(is_array(sample["y"], None) and len(sample["y"]) in (0, counts[0]), "the counts")
    rows, k = len(sample["y"]), len(fit["params"])
    for design, part, constant in zip(
        sample["designs"], sample["parts"], facts["constants"], strict=True
    ):
        require(_is_list(part["names"], str) and len(part["names"]) <= k, "the names")
        width = len(part["names"])
        coded = isinstance(design, dict)
        require(is_array(_dense(design), rows, None if coded else width), "a design matrix")
        require(constant is None or is_array(constant, width), "the constant")
    for role, values in sample["vectors"].items():
        require(role not in NUMERIC or is_array(values, rows), f"the {role}")
    require(is_array(fit["params"], k) and is_array(fit["covariance"], k, k), "the estimates")
    if (draws := fit["draws"]) is None:
        require(fit["log_theta"] is None and fit["latent"] is None, "the draws")
    else:
        require(is_array(draws, None, None, k) and draws.size, "the draws")
        require(is_array(fit["log_theta"], *draws.shape[:2], None), "the draws")


def _rows(sample: Saved, facts: Saved) -> None:
    """The counts, designs and vectors are finite, in range, and agree with the facts."""
    y, vectors, index, frame = (sample[name] for name in ("y", "vectors", "index", "frame"))
    require(isinstance(sample["response"], str), "the response's name")
    require(type(sample["dropped"]) is int and sample["dropped"] >= 0, "the rows dropped")
    require({part["like"] for part in sample["parts"]} <= {"same", "ones", "own"}, "the parts")
    require(
        isinstance(sample["text"], str | None) and _is_list(sample["notes"], str), "the formula"
    )
    require(type(facts["absorbed"]) is int and type(facts["fractional"]) is bool, "the facts")
    for design in sample["designs"]:
        if isinstance(design, dict):
            _factors(design, y.size)
    require(_is_list(list(sample["sources"].values()), str | None), "the names of columns")
    require(index is None or (isinstance(index, pd.Index) and len(index) == y.size), "the index")
    require(frame is None or isinstance(frame, pd.DataFrame), "the data")
    require(all(values.shape == y.shape for values in vectors.values()), "the rows")
    require(0 < facts["largest"] < np.inf, "the largest count")
    if not y.size:
        return require(isinstance(facts["fingerprint"], str), "the fingerprint")
    require(set(vectors) == set(sample["sources"]), "the names of columns")
    numbers = [y, *map(_dense, sample["designs"]), *(vectors.get(role, 0) for role in NUMERIC)]
    require(all(np.isfinite(values).all() for values in numbers), "the data")
    require(
        y.min() >= 0 and y.max() == facts["largest"] and (y % 1).any() == facts["fractional"],
        "the counts",
    )
    require((vectors.get("upper", y) >= y).all(), "the upper bounds")
    for role in ("exposure", *WEIGHTS):
        require(np.min(vectors.get(role, 1)) > 0, f"the {role}")
    total = vectors["freq_weights"].sum() if "freq_weights" in vectors else y.size
    require(round(total) == facts["nobs"], "the number of rows")


def _effect(saved: Saved, rows: int, parts: int) -> None:
    """An effect's codes, slopes and map agree with its labels and the number of rows."""
    labels, extras, columns = saved["labels"], saved["extras"], saved["columns"]
    matrix, known = extras.get("weights"), extras.get("by_index")
    require(isinstance(saved["name"], str) and _is_list(saved["needs"], str), "an effect's name")
    require(saved["predictor"] in range(parts), "an effect's part")
    require(isinstance(labels, pd.Index) and labels.is_unique, "an effect's labels")
    require(_are_places(saved["codes"], rows, len(labels)), "an effect's levels")
    require(columns is None or is_array(columns, rows, len(saved["slopes"])), "an effect's slopes")
    if saved["formula"] is not None:
        _formula(saved["formula"], saved["formula"]["names"])
    if known is not None:
        labelled = isinstance(known[1], pd.Index)
        require(labelled and _are_places(known[0], len(known[1]), len(labels)), "the areas")
    if matrix is not None:
        weights, columns, starts = matrix
        require(is_array(weights, None) and np.isfinite(weights).all(), "the map")
        require(_are_places(columns, weights.size, len(labels)), "the map")
        require(_are_places(starts, len(labels) + 1, weights.size + 1), "the map")
        require((starts[1:] >= starts[:-1]).all(), "the map")


def _formula(saved: Saved, names: list[str]) -> None:
    """A formula has these column names, each in one term, and its variables have valid types."""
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


def model(state: Saved) -> None:
    """The values that a model is about to be built from."""
    require(_is_list(state["methods"], str) and state["methods"], "the methods")
    require(type(state["varying_dispersion"]) is bool, "the dispersion")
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
        _effect(effect, state["sample"]["y"].size, len(state["sample"]["parts"]))


def fit(saved: Saved, built: Specification) -> None:
    """The estimates belong to the model that was built."""
    k, details, d = len(built.param_names), saved["details"], built.distribution
    require(saved["params"].size == k and len(built.slices) == d.k_linear, "the estimates")
    require(saved["method"] in METHODS and type(saved["converged"]) is bool, "the method")
    require(_is_list(saved["notes"], str), "the notes")
    for name, value in details.items():
        require(isinstance(value, _DETAILS.get(name, object)), f"the fit's {name}")
    require(set(details.get("unidentified", ())) <= set(range(k)), "the estimates")
    if "separated" in details:
        require(is_array(details["separated"], built.k_coef, None), "the estimates")
    require(set(details.get("pinned", ())) <= set(range(k)), "the restrictions")
    require(0 <= details.get("k_constr", 0) <= built.k_coef, "the restrictions")
    if "constraints" in details:
        matrix, values = details["constraints"]
        count = details["k_constr"]
        require(is_array(matrix, count, k) and is_array(values, count), "the constraints")
    if "penalty" in details:
        lasso, ridge = details["penalty"]
        require(is_array(lasso, k) and is_array(ridge, k) and "pinned" in details, "the penalty")
    if "refits" in details:
        refits, theta = details["refits"], k - built.k_coef - len(d.dispersion)
        require(is_array(refits, None, k) and len(refits) > 1, "the refits")
        require(not theta or is_array(details["refit_theta"], len(refits), theta), "the refits")
        require(details["bootstrap"]["draws"] >= len(refits), "the refits")
    if "normalized_cov" in details:
        require(is_array(details["normalized_cov"], k, k), "the estimates")
    posterior = saved["method"] in ("gibbs", "mh", "vb")
    require(posterior == (saved["draws"] is not None), "the draws")
    require(saved["method"] != "quasi" or details["scale"] >= 0, "the scale")
    if posterior:
        require(saved["log_theta"].shape[-1] == len(d.dispersion), "the draws")
        require({"priors", "mean_loglike"} <= set(details), "the facts of the run")
    if "ess" in details:
        require(is_array(details["ess"], k) and is_array(details["rhat"], k), "R-hat or ESS")
    if "logit_params" in details:
        require(is_array(details["logit_params"], built.k_coef + 2), "the estimates")
    size = sum(effect.size * effect.width for effect in built.gaussian)
    own, latent, modes = k - built.k_coef - len(d.dispersion), saved["latent"], saved["modes"]
    sampled = posterior and bool(built.effects)
    sound = is_array(latent, None, k + size + own) and latent.size if sampled else latent is None
    require(sound and (modes is not None) == (bool(built.effects) and not posterior), "the effects")
    for effect in built.gaussian:
        if effect.absorbed and (transform := getattr(effect, "transform", None)) is not None:
            require(is_array(transform, effect.size, effect.width, effect.width), "the slopes")
    if "null_space" in built.facts:
        levels, coefficients, effects, slack = built.facts["null_space"]
        absorbed = int(absorption.places(built.gaussian).sum())
        require(is_array(levels, absorbed, 2) and is_array(slack, None), "the null space")
        columns = (built.k_coef + slack.size) * bool(slack.size)
        require(is_array(coefficients, columns, slack.size), "the null space")
        require(is_array(effects, absorbed, slack.size), "the null space")
    if modes is not None:
        width = k + built.k_level
        wanted = {
            "values": [size],
            "theta": [own],
            "slopes": [size, width],
            "covariance": [width] * 2,
        }
        require(all(is_array(modes[name], *shape) for name, shape in wanted.items()), "the effects")
        require((modes["precision"] is None) == built.k_level and "llf" in details, "the effects")


def statistics(saved: Saved, built: Specification) -> None:
    """They become attributes of the results, so no other name may be among them."""
    require(
        set(saved) <= {*_STATISTICS, *_OPTIONAL, "_against_poisson", "_profiles"}, "the statistics"
    )
    require(_is_list([saved.get(name, 0) for name in _OPTIONAL], _NUMBER), "the statistics")
    shape = len(built.param_names) - built.k_coef, 2
    for limits in saved.get("_profiles", {}).values():
        require(isinstance(limits, np.ndarray), "the dispersion's intervals")
        require(is_array(limits, *shape) or not (shape[0] or limits.size), "the intervals")
    require(_is_list([saved[name] for name in _STATISTICS], _NUMBER), "the statistics")
    if (test := saved["_against_poisson"]) is not None:
        require(all(isinstance(test[name], kind) for name, kind in _TEST.items()), "the LR test")
