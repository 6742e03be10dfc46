"""Divide the Python code of a formula into what an engine may run, and what must be watched.

An engine gets arithmetic on columns and its own transforms, which treat each row alone or keep
what they learn. Any other expression of the data is a *piece*: it is computed beforehand, and
reaches the engine under a made-up name.
"""

from __future__ import annotations

import ast
import copy
import hashlib
from collections.abc import Callable, Collection
from types import ModuleType
from typing import TypeVar

import numpy as np

from lgnb_sm._private import TRANSFORM_MARKS
from lgnb_sm._typing import Namespace
from lgnb_sm.inputs.formulas import periods, scope

LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_SEE_GAPS = (np.isnan, np.isnat, np.isfinite, np.fmax, np.fmin)
# These bind names, or skip some of their operands, so they are run whole.
_WHOLE = (
    *(ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp),
    *(ast.IfExp, ast.BoolOp, ast.JoinedStr),
)
_SYNTAX = (ast.keyword, ast.Starred, ast.Slice)
_Node = TypeVar("_Node", bound=ast.AST)


def parse(code: str) -> ast.expr:
    """The syntax tree of one factor's code."""
    return ast.parse(scope.as_python(code), mode="eval").body


def column_name(node: ast.AST) -> str | None:
    """The name in ``x`` or ``Q("x")``; None for any other expression."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def with_operands(node: _Node, change: Callable[[ast.expr], ast.expr]) -> _Node:
    """A copy of a node with each operand changed. A method's operand is its object."""
    if isinstance(node, _WHOLE):
        return node

    def changed(child: ast.AST, field: str) -> ast.AST:
        if field == "func" and isinstance(child, ast.Name):
            return child
        method = field == "func" and isinstance(child, ast.Attribute)
        if method or isinstance(child, _SYNTAX) or (field, type(child)) == ("slice", ast.Tuple):
            return with_operands(child, change)
        return change(child) if isinstance(child, ast.expr) else child

    made = copy.copy(node)
    for field, value in ast.iter_fields(node):
        many = isinstance(value, list)
        setattr(made, field, [changed(v, field) for v in value] if many else changed(value, field))
    return made


def operands(node: ast.expr) -> list[ast.expr]:
    """The expressions that a node is computed from, as ``with_operands`` finds them."""
    found: list[ast.expr] = []

    def note(child: ast.expr) -> ast.expr:
        found.append(child)
        return child

    with_operands(node, note)
    return found


class Plan:
    """The division of some factors' code. It follows from the text, and runs none of it.

    Attributes
    ----------
    rewritten
        The code that the engine runs in place of a factor's own.
    pieces, owners
        Each piece by its made-up name, and the first factor that it is part of.
    direct
        The variables that the engine reads, which therefore must be present.
    loose
        Factors that apply unknown code to the result of an engine's transform.
    """

    def __init__(
        self,
        codes: Collection[str],
        variables: Collection[str],
        namespace: Namespace,
        provided: Namespace,
    ) -> None:
        self.variables, self.provided = set(variables), provided
        self.tables = {name for name, value in namespace.items() if scope.is_table(value)}
        self.names = {**provided, **namespace, "I": lambda value: value}
        self.names["_periods"] = periods.periods
        self.rewritten: dict[str, str] = {}
        self.pieces: dict[str, ast.expr] = {}
        self.owners: dict[str, str] = {}
        self.direct: set[str] = set()
        self.loose: set[str] = set()
        for code in codes:
            node = parse(code)
            if ast.dump(divided := self._divided(self.expanded(node), code)) != ast.dump(node):
                self.rewritten[code] = ast.unparse(divided)

    def expanded(self, node: ast.expr) -> ast.expr:
        """A factor with any ``i()`` of ours spelt out."""
        return periods.expanded(node, self.names, self.provided)

    def reads(self, node: ast.AST) -> set[str]:
        """The variables and outside tables in an expression."""
        names = {name for name, use in scope.uses_in(node) if use != "call"}
        return names & (self.variables | self.tables)

    @property
    def piece_inputs(self) -> set[str]:
        """The variables and outside tables that any piece reads."""
        return {name for node in self.pieces.values() for name in self.reads(node)}

    def function(self, node: ast.AST) -> object:
        """What a name, or a name in a module, stands for."""
        if isinstance(node, ast.Attribute):
            module = None if self.reads(node.value) else self.function(node.value)
            return vars(module).get(node.attr) if isinstance(module, ModuleType) else None
        return self.names.get(node.id) if isinstance(node, ast.Name) else None

    def is_transform(self, node: ast.AST) -> bool:
        """Whether this is a call that only the engine can make."""
        match node:
            case ast.Call(ast.Name("_coding")):
                return True
            case ast.Call(ast.Name(name)) if name not in ("I", "Q"):
                function = self.names.get(name)
                own = name in self.provided and function is self.provided[name] and name != "lag"
                own = own and not isinstance(function, np.ufunc)
                return own or any(hasattr(function, mark) for mark in TRANSFORM_MARKS)
        return False

    def is_arithmetic(self, node: ast.AST) -> bool:
        """Whether this step treats each row alone, and has no answer for a missing value."""
        match node:
            case ast.BinOp(op=op) | ast.UnaryOp(op=op):
                return not isinstance(op, (*LOGIC, ast.MatMult))
            case ast.Compare(ops=ops):
                return not any(isinstance(op, ast.In | ast.NotIn) for op in ops)
            case ast.Call(ast.Name("I")):
                return True
            case ast.Call(func):
                found = self.function(func)
                return isinstance(found, np.ufunc) and not (found.signature or found in _SEE_GAPS)
        return False

    @property
    def flags(self) -> set[str]:
        """The variables that are operands of ``|``, ``&``, ``^`` or ``~``."""
        steps = [step for node in self.pieces.values() for step in ast.walk(node)]
        logic = [
            s for s in steps if isinstance(s, ast.BinOp | ast.UnaryOp) and isinstance(s.op, LOGIC)
        ]
        return {name for s in logic for part in operands(s) if (name := column_name(part))}

    def _is_plain(self, node: ast.expr) -> bool:
        """Whether the engine can evaluate all of an expression itself."""
        if column_name(node) or not self.reads(node):
            return column_name(node) not in self.tables
        known = self.is_arithmetic(node) or self.is_transform(node)
        return known and all(map(self._is_plain, operands(node)))

    def _divided(self, node: ast.expr, code: str) -> ast.expr:
        """The expression with each piece replaced by its made-up name, which is recorded."""
        if self._is_plain(node):
            self.direct |= self.reads(node)
            return node
        if any(map(self.is_transform, ast.walk(node))):
            if not (self.is_arithmetic(node) or self.is_transform(node)):
                self.loose.add(code)
                self.direct |= self.reads(node) - self.tables if not operands(node) else set()
            return with_operands(node, lambda child: self._divided(child, code))
        name = "_piece_" + hashlib.sha256(ast.unparse(node).encode()).hexdigest()[:12]
        self.pieces[name] = node
        self.owners.setdefault(name, code)
        return ast.Name(name, ast.Load())
