"""What users of R write in a formula: it works, or the message gives the Python spelling."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgnb_sm._warnings import warn
from lgnb_sm.inputs.formulas import expressions, scope, syntax

#: The functions that need no ``np.``, unless the caller has others of these names.
FUNCTIONS = {
    name: getattr(np, name)
    for name in "log log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor sign".split()  # noqa: SIM905
}

_SPELLINGS = {
    "factor as.factor ordered as.ordered as.character": "Write C(x).",
    "relevel": "Write C(x, Treatment('level')).",
    "interaction": "Write C(a):C(b).",
    "poly": "Write x + I(x**2), and so on for higher powers.",
    "scale": "Write standardize(x), or center(x).",
    "s ns rcs": "For a spline, add the term s(x), or cr(x, df=4, constraints='center').",
    "te ti": "Add the term s(x, z, bs='te'), or cross two splines: bs(x, df=4) * bs(z, df=4).",
    "cut": "Write pd.cut(x, bins).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "ceiling": "Write np.ceil(x).",
    "ln": "Write np.log(x).",
    "mean median": "Write x.mean() or x.median().",
    "sd": "Write x.std().",
    "c": "Write a list, as [1, 2].",
    "is.na": "Write x.isna().",
    "as.numeric as.integer": "Write I(x.astype(float)).",
    "%in%": "Write I(x.isin([1, 2])), or a:b for nested terms.",
    "offset": "Write it as a term of its own in the mean's formula, or pass offset=.",
}
_ADVICE = {name: words for names, words in _SPELLINGS.items() for name in names.split()}
_NOT_PYTHON = re.compile(r"(?<![\w.])(?:as|is)\.\w+|%in%")


def advice(word: str, text: str) -> str:
    """How Python spells a word of R, for the column that it takes in ``text``; empty if unknown."""
    column = re.search(rf"(?<!\w){re.escape(word)}\s*\(\s*(\w+)\s*[,)]", text)
    return re.sub(r"\bx\b", column[1] if column else "x", _ADVICE.get(word, ""))


def check_text(text: str) -> None:
    """Refuse the words of R that Python cannot parse."""
    for word in _NOT_PYTHON.findall(syntax.unquoted(text)):
        if word in _ADVICE:
            raise ValueError(f"The formula has {word!r}, which is R. {advice(word, text)}")


def _is_logical(node: ast.expr, variables: Mapping[str, pd.Series]) -> bool:
    """Whether an operand can be a column of True and False."""
    if isinstance(node, ast.BinOp | ast.UnaryOp) and not isinstance(node.op, expressions.LOGIC):
        return False
    if (column := expressions.column_name(node)) in variables:
        return set(variables[str(column)].dropna().unique()) <= {0, 1}
    return any(name in variables for name, _ in scope.uses_in(node))


def check_code(code: str, variables: Mapping[str, pd.Series], has_tensor: bool) -> None:
    """Refuse ``^`` as a power, and warn of patsy's ``te`` on plain columns."""
    for node in ast.walk(expressions.parse(code)):
        match node:
            case ast.BinOp(left, ast.BitXor(), right) if not (
                _is_logical(left, variables) and _is_logical(right, variables)
            ):
                power = code.replace(" ^ ", "^").replace("^", "**")
                raise ValueError(f"^ is not a power in Python. Write {power}.")
            case ast.Call(ast.Name("te"), arguments) if has_tensor:
                names = {name for part in arguments for name, _ in scope.uses_in(part)}
                if names <= {*variables, *FUNCTIONS, "np", "I", "center", "standardize"}:
                    bases = ", ".join(f"cr({ast.unparse(part)}, df=4)" for part in arguments)
                    warn(
                        f"{ast.unparse(node)} is only the product of its columns, not a smooth "
                        f"surface. For that, write te({bases}, constraints='center')."
                    )
