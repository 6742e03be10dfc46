"""These fail when a library changes a private name that the package relies on."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from dateutil import tz
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodResultsWrapper

import lgnb_sm
from lgnb_sm import _private

pytestmark = pytest.mark.core


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_module_uses_a_private_name():
    """A private attribute is ours if the package defines it, or if named tuples have it."""
    root, ours, used = Path(lgnb_sm.__file__).parent, {"_replace", "_asdict", "_fields"}, []
    for path in set(root.rglob("*.py")) - {root / "_private.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case (
                    ast.FunctionDef(name=name)
                    | ast.ClassDef(name=name)
                    | ast.Name(name, ast.Store())
                    | ast.Attribute(_, name, ast.Store())
                ):
                    ours.add(name)
                case ast.Attribute(_, name) | ast.Call(
                    ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]
                ) if private(name):
                    used.append((path.name, name))
                case ast.Import(names) | ast.ImportFrom(_, names):
                    for alias in names:
                        parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                        if parts[0] != "lgnb_sm" and any(map(private, parts)):
                            used.append((path.name, ".".join(parts)))
    assert not [(file, name) for file, name in used if name not in ours]


def test_statsmodels_classes():
    found = _private.LinearConstraints(np.eye(2), np.ones((2, 1)), ["a", "b"])
    assert_allclose(found.coefs, np.eye(2))
    assert_allclose(found.constants, 1)
    assert {"penal", "pen_weight"} <= set(_private.PenalizedMixin.__init__.__code__.co_names)
    assert "_fit_zeros" in _private.PenalizedMixin.fit.__code__.co_names


def test_statsmodels_hooks():
    model = sm.Poisson([0, 1, 3, 2], np.column_stack([np.ones(4), range(4)]))
    wrapped = model.fit(disp=False)
    assert isinstance(model._get_init_kwds(), dict)
    assert "keep_index" in inspect.signature(model._fit_zeros).parameters
    hook = inspect.signature(wrapped._results._get_robustcov_results)
    assert list(hook.parameters)[:3] == ["cov_type", "use_self", "use_t"]
    assert LikelihoodResultsWrapper._wrap_attrs["params"] == "columns"
    assert LikelihoodResultsWrapper._wrap_methods["cov_params"] == "cov"
    margins = wrapped.get_margeff()
    assert margins.tvalues is margins._cache["tvalues"]


def test_patsy():
    x = np.arange(10.0)
    terms = "0 + I(center(x) + standardize(x)) + bs(x, df=4)"
    memory = {
        key: vars(transform)
        for info in patsy.dmatrix(terms, {"x": x}).design_info.factor_infos.values()
        for key, transform in info.state["transforms"].items()
    }
    for place, function, keys, values in [
        (0, "center", _private.PATSY_CENTER, [10, 45]),
        (1, "standardize", _private.PATSY_STANDARDIZE, [10, 4.5, 82.5]),
        (0, "bs", [_private.PATSY_KNOTS], [0] * 4 + [4.5] + [9] * 4),
    ]:
        learned = memory[_private.patsy_transform_key(place, function)]
        assert_allclose(np.hstack([learned[key] for key in keys]).astype(float), values)
    assert hasattr(patsy.center, _private.TRANSFORM_MARKS[0])
    scopes = [{"a": 1}, {"b": 2}]
    assert _private.patsy_scopes(patsy.EvalEnvironment(scopes)) == scopes


def test_formulaic():
    pytest.importorskip("formulaic")
    from formulaic.materializers import PandasMaterializer
    from formulaic.transforms import TRANSFORMS

    assert hasattr(TRANSFORMS["center"], _private.TRANSFORM_MARKS[1])
    hook = inspect.signature(PandasMaterializer._evaluate)
    assert list(hook.parameters) == ["self", "expr", "metadata", "spec"]


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    rows = pd.DataFrame({"x": [1.0, 2.0]})
    frame, name = dd.from_pandas(rows, npartitions=2), _private.dask_name
    pd.testing.assert_frame_equal(_private.dask_meta(frame), rows.iloc[:0])
    assert name(frame.x) == name(frame["x"]) != name(frame.x + 1)


def test_dateutil():
    assert _private.dateutil_file(tz.gettz("Europe/Paris")).endswith("Europe/Paris")
