"""A factorized table as plain data, and the checks on reading it back."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import File, Saved
from lgnb_sm.inference.factorization.model import Axes
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.inference.factorization.uncertainty import DrawnFactors, NormalFactors, Uncertainty
from lgnb_sm.regression.factorization import FAMILIES, STATISTICS, Factorization
from lgnb_sm.storage import archive
from lgnb_sm.storage.archive import require

KIND = "factorization"
# The arrays in the order of their classes' fields. Their sides are the numbers of rows (n),
# columns (p), factors (k), factors and one (m), and draws (d).
_AXES = {"row_effects": "n", "column_effects": "p", "scores": "nk", "loadings": "pk"}
_UNCERTAINTY = {
    "normal": {
        "row_mean": "nm",
        "row_cov": "nmm",
        "column_mean": "pm",
        "column_cov": "pmm",
        "alpha": "p",
        "log_alpha_sd": "p",
    },
    "draws": {"row_draws": "dnm", "column_draws": "dpm", "alpha_draws": "dp"},
}
_FACTS: dict[str, type] = {
    "family": str,
    "method": str,
    "index": pd.Index,
    "columns": pd.Index,
    "labelled": bool,
    "converged": bool,
    "seed": int,
    "details": dict,
    "notes": list,
}


def _sparse_state(matrix: Sparse) -> dict[str, Array]:
    return {"values": matrix.data, "columns": matrix.indices, "ends": matrix.indptr}


def write(target: File, fit: Factorization, statistics: Mapping[str, float]) -> None:
    """Save a factorization, with its table unless that was removed."""
    form = "draws" if isinstance(fit.uncertainty, DrawnFactors) else "normal"
    content = {
        "holds": KIND,
        **{name: getattr(fit, name) for name in _FACTS},
        "axes": dict(zip(_AXES, fit.axes, strict=True)),
        form: dict(zip(_UNCERTAINTY[form], fit.uncertainty, strict=True)),
        "tau": fit.tau,
        "statistics": dict(statistics),
    }
    if fit.table is not None:
        content["counts"] = _sparse_state(fit.table.counts)
        content["hidden"] = _sparse_state(fit.table.hidden)
        content["held_out"] = _sparse_state(fit.held_out)
    archive.write(target, content)


def _arrays(saved: Saved, shapes: Mapping[str, str], sides: dict[str, int]) -> list[Array]:
    """The checked arrays named in ``shapes``. ``sides`` gains each length that is first seen."""
    for name, letters in shapes.items():
        value = saved[name]
        require(isinstance(value, np.ndarray) and value.dtype.kind == "f", name)
        require(value.shape == tuple(map(sides.setdefault, letters, value.shape)), name)
        require(value.ndim == len(letters) and np.isfinite(value).all(), name)
        require("alpha" not in name or (value >= 0).all(), name)
        require("cov" not in name or (np.linalg.eigvalsh(value) > 0).all(), name)
    return [saved[name] for name in shapes]


def _sparse_from(content: Saved, name: str, shape: tuple[int, int]) -> Sparse:
    """A saved sparse matrix, which must be a valid CSR array of counts."""
    values, columns, ends = (content[name][key] for key in ("values", "columns", "ends"))
    require(values.dtype.kind == "f" and columns.dtype.kind == ends.dtype.kind == "i", name)
    require((np.diff(ends) >= 0).all() and np.isfinite(values).all(), name)
    matrix = sparse.csr_array((values, columns, ends), shape)
    matrix.check_format(full_check=True)
    require(matrix.has_canonical_format and (values == np.abs(np.rint(values))).all(), name)
    return matrix


def read(content: Saved) -> tuple[Factorization, dict[str, float]]:
    """The fit and its statistics."""
    for name, kind in _FACTS.items():
        require(isinstance(content[name], kind), name)
    require(content["family"] in FAMILIES, "family")
    require(all(isinstance(note, str) for note in content["notes"]), "notes")
    statistics = {name: content["statistics"][name] for name in STATISTICS}
    numbers = [*statistics.values(), *content["details"].values()]
    require(all(isinstance(number, int | float) for number in numbers), "its statistics")
    shape = len(content["index"]), len(content["columns"])
    sides = {"n": shape[0], "p": shape[1], "t": 3}
    axes = Axes(*_arrays(content["axes"], _AXES, sides))
    (tau,) = _arrays(content, {"tau": "t"}, sides)
    sides["m"], form = sides["k"] + 1, "draws" if "draws" in content else "normal"
    arrays = _arrays(content[form], _UNCERTAINTY[form], sides)
    require(all(array.size for array in arrays) and (tau > 0).all(), "its estimates")
    uncertainty: Uncertainty = DrawnFactors(*arrays) if form == "draws" else NormalFactors(*arrays)
    table = held_out = None
    if "counts" in content:
        table = SparseCounts(*(_sparse_from(content, name, shape) for name in ("counts", "hidden")))
        held_out = _sparse_from(content, "held_out", shape)
    facts = {name: content[name] for name in _FACTS}
    fit = Factorization(
        axes=axes, uncertainty=uncertainty, tau=tau, table=table, held_out=held_out, **facts
    )
    return fit, statistics
