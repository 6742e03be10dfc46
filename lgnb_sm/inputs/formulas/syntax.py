"""The text of a formula, before an engine sees it."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise

from lgnb_sm.inputs.formulas import expressions
from lgnb_sm.inputs.formulas.engines import Engine

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_POWER = re.compile(r"\s*(?:\*\*|\^)\s*([-\w.]*)")


def unquoted(text: str) -> str:
    """``text`` with its quotes overwritten, at the same length."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def masked(text: str) -> str:
    """``text`` with quotes and the brackets of Python code overwritten, at the same length.

    The symbols that remain are the formula's own operators and parentheses.
    """
    kept: list[str] = []
    depth, last = 0, ""
    for symbol in unquoted(text):
        call = symbol == "(" and (depth > 0 or last.isalnum() or last == "_")
        depth += call or symbol in "[{"
        kept.append("_" if depth else symbol)
        depth -= depth > 0 and symbol in ")]}"
        last = last if symbol.isspace() else kept[-1]
    return "".join(kept)


def sides(text: str) -> tuple[str, str]:
    """What stands before the ``~``, if there is one, and what follows it."""
    at = masked(text).find("~")
    return text[: max(at, 0)].strip(), text[at + 1 :]


def require_response(formula: object, example: str = "y ~ x1 + x2") -> None:
    """Refuse a formula that is not text with a left-hand side."""
    if not isinstance(formula, str) or not sides(formula)[0]:
        raise ValueError(f"The formula must be text such as {example!r}, not {formula!r}.")


def _depths(outline: str) -> list[int]:
    return list(accumulate((symbol == "(") - (symbol == ")") for symbol in outline))


def balanced(outline: str) -> bool:
    """Whether every parenthesis is closed, and none before it is opened."""
    depths = _depths(outline)
    return not depths or (min(depths) >= 0 and depths[-1] == 0)


def _operators(text: str, symbols: str) -> list[int]:
    """Where these symbols stand outside all parentheses."""
    outline = masked(text)
    pairs = enumerate(zip(outline, _depths(outline), strict=True))
    return [at for at, (symbol, depth) in pairs if symbol in symbols and not depth]


def split(text: str, symbols: str) -> list[str]:
    """The stripped parts between any of these symbols that stand outside all parentheses."""
    cuts = [-1, *_operators(text, symbols), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]


def signed_terms(text: str) -> list[tuple[str, str]]:
    """The terms of a sum, each with its sign."""
    signs = ["+", *(text[at] for at in _operators(text, "+-"))]
    return [pair for pair in zip(signs, split(text, "+-"), strict=True) if pair[1]]


def without_instruments(formula: str) -> tuple[str, str | None]:
    """What stands before the last bar, and what follows it, if that is like ``w ~ z``."""
    *others, last = split(formula, "|")
    return (" | ".join(others), last) if others and sides(last)[0] else (formula, None)


def at_bar(formula: str) -> tuple[str, str | None]:
    """What stands before a bar that is in no parentheses, and what follows it.

    Any instruments stay with the first.
    """
    rest, instruments = without_instruments(formula)
    first, *others = split(rest, "|")
    if len(others) > 1 or "" in others or any(sides(other)[0] for other in others):
        raise ValueError(
            f"The formula {formula!r} is malformed: it may have one '|' outside parentheses, with "
            "terms after it, and last '| w ~ z' for instruments. Write a random effect in "
            "parentheses, as (1 + x || g)."
        )
    before = first if instruments is None else f"{first} | {instruments}"
    return before, others[0] if others else None


def column(text: str, term: str) -> str:
    """The name of the column that ``text`` stands for, with or without ``C()``."""
    try:
        node = expressions.parse(text)
    except SyntaxError:
        node = ast.Constant(None)
    match node:
        case ast.Call(ast.Name("C" | "factor"), [inner], []):
            node = inner
    if (name := expressions.column_name(node)) is not None:
        return name
    raise ValueError(
        f"In {term}, {text!r} is not the name of a column. Compute it as one, join columns "
        "with ':', and give each grouping its own term."
    )


def with_dot(text: str, others: Sequence[Hashable], engine: Engine) -> str:
    """A right-hand side with ``.`` written out as the columns ``others``."""
    for dot in reversed(list(_DOT.finditer(masked(text)))):
        if odd := [name for name in others if not isinstance(name, str)]:
            raise ValueError(f"'.' needs columns named by text. Rename the column {odd[0]!r}.")
        names = [
            name if name.isidentifier() and not keyword.iskeyword(name) else engine.quoted(name)
            for name in map(str, others)
        ]
        listed = " + ".join(names) or "1"
        listed = listed if text.strip() == "." else f"({listed})"
        text = text[: dot.start()] + listed + text[dot.end() :]
    return text


def _operand(outline: str) -> int:
    """Where the last factor, or group in parentheses, starts."""
    depth = 0
    for at in reversed(range(len(outline))):
        depth += (outline[at] == ")") - (outline[at] == "(")
        if depth < 0 or (depth == 0 and outline[at] in "+-*/:^"):
            return at + 1
    return 0


def check_powers(text: str, engine: Engine) -> None:
    """Refuse a power of one term, which to an engine is that term crossed with itself."""
    outline = masked(text)
    for power in _POWER.finditer(outline):
        start = _operand(outline[: power.start()])
        base, written = text[start : power.start()].strip(), text[start : power.end()].strip()
        exponent = text[power.start(1) : power.end(1)] or "2"
        try:
            single = sum(map(bool, engine.factors(base))) < 2
        except Exception:  # arithmetic, such as (x - 5), is no group of terms
            single = True
        if single:
            raise ValueError(
                f"In a formula, {written!r} is not a power. Write I({base}**{exponent})."
            )
        if "^" in power[0] and engine.name == "patsy":
            raise ValueError(
                f"Write {written!r} as {base}**{exponent} for interactions, or as "
                f"I({base}**{exponent}) for a power."
            )
