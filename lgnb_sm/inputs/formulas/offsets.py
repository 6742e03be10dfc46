"""``offset()`` in a formula: a term whose coefficient is one."""

from __future__ import annotations

import re
from collections.abc import Sequence

from lgnb_sm._typing import Namespace
from lgnb_sm.inputs.formulas import syntax
from lgnb_sm.inputs.formulas.engines import Engine

_CALL = re.compile(r"(?<![\w.])offset\s*\(")


def _split(text: str) -> tuple[str, list[str]]:
    """A right-hand side without its offsets, and their expressions."""
    rest, found = "", []
    for sign, term in syntax.signed_terms(text):
        if not _CALL.search(syntax.unquoted(term)):
            rest += f" {sign} {term}"
            continue
        alone = re.fullmatch(r"offset\s*_+", syntax.masked(term))
        inside = term.partition("(")[2][:-1].strip()
        if not (alone and inside) or sign == "-" or len(syntax.split(inside, ",")) > 1:
            raise ValueError(
                f"In {text.strip()!r}, offset() must be a term of its own, added with '+', around "
                "one expression: write offset(np.log(t))."
            )
        found.append(inside)
    return (rest.strip().removeprefix("+ ") or "1") if found else text, found


def taken_out(
    right: str, others: Sequence[str | None], option: object, engine: Engine, caller: Namespace
) -> tuple[str, str | None]:
    """The mean's terms without any offset; and a right-hand side whose one column is their sum.

    ``option`` is the model's ``offset=``, which joins that sum. The caller's own function named
    ``offset`` makes an ordinary term.
    """
    if callable(caller.get("offset")):
        return right, None
    for text in filter(None, others):
        if _CALL.search(syntax.unquoted(text)):
            raise ValueError(
                f"Only the mean takes an offset. Remove offset() from {text.strip()!r}, or make "
                "its expression a term there."
            )
    right, found = _split(right)
    if not found:
        return right, None
    if isinstance(option, str):
        found.append(option if option.isidentifier() else engine.quoted(option))
    elif option is not None:
        raise ValueError(
            "With offset() in the formula, offset= must name a column, so that new rows can supply "
            "both. Put those values in a column."
        )
    return right, f"0 + I({' + '.join(f'1.0 * ({code})' for code in found)})"
