"""The names that a formula uses, and what they mean in the caller's scope."""

from __future__ import annotations

import ast
import importlib
import inspect
import pickle
import re
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_BACKTICKS = re.compile(r"`([^`]*)`")
_LIBRARIES = {"math", "numpy", "pandas", "patsy", "scipy"}


def capture(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The scope ``depth`` calls above the caller, or the one that ``eval_env`` gives."""
    fallback = {"np": np, "pd": pd}
    if isinstance(eval_env, Mapping):
        return ChainMap(dict(eval_env), fallback)
    if hasattr(eval_env, "namespace"):
        return ChainMap(*eval_env._namespaces, fallback)
    if eval_env is not None and eval_env < 0:
        return fallback
    frame: Any = inspect.currentframe()
    for _ in range(depth + max(eval_env or 1, 1)):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals, fallback)


def as_python(code: str) -> str:
    """An expression with formulaic's quoted names written as ``Q()``."""
    return _BACKTICKS.sub(lambda match: f"Q({match[1]!r})", code).strip()


def uses(code: str) -> list[tuple[str, str]]:
    """Each name in an expression, and how it is used.

    ``bare`` is the whole expression, ``label`` is inside ``C()``, a comparison or a subscript or
    before a dot, ``call`` is as a function, and ``number`` is anywhere else.
    """
    found: list[tuple[str, str]] = []

    def visit(node: ast.AST, how: str) -> None:
        inner = "label" if how == "label" else "number"
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                found.append((name, how))
            case ast.Call(ast.Name(function)):
                found.append((function, "call"))
                for argument in [*node.args, *node.keywords]:
                    visit(argument, "label" if function == "C" else inner)
            case _:
                labelled = isinstance(node, ast.Compare | ast.Attribute | ast.Subscript)
                for child in ast.iter_child_nodes(node):
                    visit(child, "label" if labelled else inner)

    visit(ast.parse(as_python(code), mode="eval").body, "bare")
    return found


def is_table(value: Any) -> bool:
    """Whether a name stands for rows of data, as in ``y ~ df.x``. A contrast matrix does not."""
    return isinstance(value, pd.DataFrame) or (
        isinstance(value, np.ndarray) and value.ndim > 1 and len(value) > 1 + value.shape[1]
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufU" and value.size <= 1000 and not is_table(value)
    return value is None or isinstance(value, str | int | float | np.number)


def _address(value: Any) -> list[str] | None:
    """Where a module or function of a numerical library is imported from."""
    if isinstance(value, ModuleType):
        module, name = value.__name__, ""
    else:
        name = getattr(value, "__name__", "")
        in_numpy = getattr(np, name, None) is value
        module = "numpy" if in_numpy else getattr(value, "__module__", None) or ""
    if module.partition(".")[0] not in _LIBRARIES:
        return None
    return [module, name] if _imported(module, name) is value else None


def _imported(module: str, name: str) -> Any:
    if module.partition(".")[0] not in _LIBRARIES:
        return None
    found = importlib.import_module(module)
    return getattr(found, name, None) if name else found


def state(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Constants by value, library functions by name, and only the names of the rest."""
    values = {name: value for name, value in namespace.items() if _is_plain(value)}
    rest = {name: _address(value) for name, value in namespace.items() if name not in values}
    return {"values": values, "imports": rest}


def restore(saved: dict[str, Any], scope: Mapping[str, Any]) -> dict[str, Any]:
    """The saved names, with the user's own functions taken from ``scope``; None if absent."""
    imports = {
        name: _imported(*address) if address else scope.get(name)
        for name, address in saved["imports"].items()
    }
    return saved["values"] | imports


def pickled(namespace: Mapping[str, Any]) -> dict[str, bytes]:
    """The user's own objects that pickle can carry."""
    carried = {}
    for name, address in state(namespace)["imports"].items():
        try:
            if not (address or is_table(namespace[name])):
                carried[name] = pickle.dumps(namespace[name])
        except (pickle.PicklingError, AttributeError, TypeError):
            continue
    return carried


def unpickled(carried: Mapping[str, bytes]) -> dict[str, Any]:
    """Those of the user's objects that exist in this process."""
    found = {}
    for name, content in carried.items():
        try:
            found[name] = pickle.loads(content)
        except (AttributeError, ImportError):
            continue
    return found
