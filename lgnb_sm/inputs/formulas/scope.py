"""The names that a formula uses, and what they mean in the caller's scope."""

from __future__ import annotations

import ast
import inspect
import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._private import patsy_scopes
from lgnb_sm._typing import EvalEnv, Namespace, Saved

_BACKTICKS = re.compile(r"`([^`]*)`")
# A saved fit may refer to these, which importing this package has loaded, and to nothing else.
_MATHEMATICS = ("math", "scipy.special", "scipy.stats")
_LIBRARIES = (*_MATHEMATICS, "numpy", "numpy.linalg", "pandas", "patsy", "patsy.builtins", "scipy")


def capture(eval_env: EvalEnv, depth: int) -> Namespace:
    """The scope ``depth`` calls above the caller, or the one that ``eval_env`` gives."""
    fallback: dict[str, object] = {"np": np, "pd": pd}
    if isinstance(eval_env, Mapping):
        return ChainMap(dict(eval_env), fallback)
    if hasattr(eval_env, "namespace"):
        return ChainMap(*patsy_scopes(eval_env), fallback)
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

    ``bare`` is the whole expression, ``label`` is inside ``C()``, ``i()``, a comparison or a
    subscript or before a dot, ``call`` is as a function, and ``number`` is anywhere else.
    """
    return uses_in(ast.parse(as_python(code), mode="eval").body)


def uses_in(expression: ast.AST) -> list[tuple[str, str]]:
    """``uses``, for an expression that is parsed already."""
    found: list[tuple[str, str]] = []

    def visit(node: ast.AST, how: str) -> None:
        inner = "label" if how == "label" else "number"
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                found.append((name, how))
            case ast.Call(ast.Name(function)):
                found.append((function, "call"))
                for argument in [*node.args, *node.keywords]:
                    visit(argument, "label" if function in ("C", "i") else inner)
            case _:
                labelled = isinstance(node, ast.Compare | ast.Attribute | ast.Subscript)
                for child in ast.iter_child_nodes(node):
                    visit(child, "label" if labelled else inner)

    visit(expression, "bare")
    return found


def bound(code: str) -> set[str]:
    """The names that an expression's own lambdas and comprehensions define."""
    nodes = list(ast.walk(ast.parse(as_python(code), mode="eval")))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def is_table(value: object) -> bool:
    """Whether a name stands for rows of data, as in ``y ~ df.x``. A contrast matrix does not."""
    if isinstance(value, dict):
        return any(isinstance(item, pd.Series) for item in value.values())
    return isinstance(value, pd.DataFrame) or (
        isinstance(value, np.ndarray) and value.ndim > 1 and len(value) > 1 + value.shape[1]
    )


def holds_rows(value: object, count: int) -> bool:
    """Whether a value is, or contains, a collection of at least ``count`` items."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return max(value.shape, default=0) >= count
    if not isinstance(value, list | tuple | set | frozenset | dict):
        return False
    items = value.values() if isinstance(value, dict) else value
    return len(value) >= count or any(holds_rows(item, count) for item in items)


def _is_plain(value: object) -> bool:
    """Whether an object of the caller's is a small constant, which is saved by value."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufU" and value.size <= 1000 and not is_table(value)
    return value is None or isinstance(value, str | int | float | np.number)


def _address(alias: str, value: object) -> list[str] | None:
    """Where a module or function of a numerical library is found."""
    name = "" if isinstance(value, ModuleType) else getattr(value, "__name__", None)
    homes = [home for home in _LIBRARIES if name is not None and _found(alias, home, name) is value]
    return [homes[0], str(name)] if homes and value is not None else None


def _found(alias: str, module: str, name: str) -> object:
    """A library's object, without importing. Only mathematics may go by another name."""
    if name:  # older files give a function's private module
        homes = [home for home in _LIBRARIES if f"{module}.".startswith(f"{home}.")]
        module = max(homes, key=len, default="")
    if module not in _LIBRARIES or module not in sys.modules:
        return None
    if not name:
        return sys.modules[module]
    found = vars(sys.modules[module]).get(name)
    allowed = alias == name or module in _MATHEMATICS or isinstance(found, np.ufunc)
    return found if allowed and callable(found) else None


def state(namespace: Namespace) -> dict[str, Namespace]:
    """Constants by value, library functions by name, and only the names of the rest."""
    values = {name: value for name, value in namespace.items() if _is_plain(value)}
    rest = {name: _address(name, value) for name, value in namespace.items() if name not in values}
    return {"values": values, "imports": rest}


def restore(saved: Saved, scope: Namespace) -> dict[str, object]:
    """The saved names, with the user's own functions taken from ``scope``; None if absent."""
    imports = {
        name: (address and _found(name, *address)) or scope.get(name)
        for name, address in saved["imports"].items()
    }
    return saved["values"] | imports


def pickled(namespace: Namespace) -> dict[str, bytes]:
    """The user's own objects that pickle can carry."""
    carried = {}
    for name, address in state(namespace)["imports"].items():
        try:
            if not (address or is_table(namespace[name])):
                carried[name] = pickle.dumps(namespace[name])
        except (pickle.PicklingError, AttributeError, TypeError):
            continue
    return carried


def unpickled(carried: Mapping[str, bytes]) -> dict[str, object]:
    """Those of the user's objects that exist in this process."""
    found = {}
    for name, content in carried.items():
        try:
            found[name] = pickle.loads(content)
        except (AttributeError, ImportError):
            continue
    return found
