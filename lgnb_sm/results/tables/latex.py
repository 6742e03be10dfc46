"""Any text as LaTeX that compiles without extra packages, under pdfLaTeX too."""

from __future__ import annotations

import unicodedata
from itertools import groupby


def _table(characters: str, pattern: str, names: str) -> dict[str, str]:
    return {char: pattern % name for char, name in zip(characters, names.split(), strict=True)}


_NATIVE = (
    {char: "\\" + char for char in "&%$#_{}"}
    | _table(
        "\\~^<>|\u2013\u2014\u2018\u2019“”…¡¿",
        r"\text%s{}",
        "backslash asciitilde asciicircum less greater bar endash emdash quoteleft quoteright "
        "quotedblleft quotedblright ellipsis exclamdown questiondown",
    )
    | _table(
        "ßæÆœŒøØłŁ\u0131£§¶†‡©", r"\%s{}", "ss ae AE oe OE o O l L i pounds S P dag ddag copyright"
    )
    | _table(
        "\u03b1β\u03b3δεζηθ\u03b9κλμµ\u03bdξπ\u03c1ς\u03c3τ\u03c5φχψωϑϕϵΓΔΘΛΞΠΣ\u03a5ΦΨΩ",
        r"$\%s$",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu mu nu xi pi rho "
        "varsigma sigma tau upsilon varphi chi psi omega vartheta phi epsilon Gamma Delta Theta "
        "Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    )
    | _table(  # the Greek capitals that look like Latin ones
        "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7",
        "%s",
        "A B E Z H I K M N O P T X",
    )
    | _table(
        "±\u00d7÷·•≤≥≠≈∞→←↑↓∑∂∈¬\u2113",
        r"$\%s$",
        "pm times div cdot bullet leq geq neq approx infty rightarrow leftarrow uparrow downarrow "
        "sum partial in neg ell",
    )
    | _table("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻°", "$^{%s}$", r"0 1 2 3 4 5 6 7 8 9 + - \circ")
    | _table("₀₁₂₃₄₅₆₇₈₉", "$_{%s}$", "0 1 2 3 4 5 6 7 8 9")
    | {"\u2212": "$-$", "\u03bf": "$o$"}
)
_ACCENTS = _table(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0331",
    "\\%s",
    "` ' ^ ~ = u . \" r H v d c c b",
)
# Stand-ins for what pdfLaTeX's default fonts lack. The Russian alphabet is contiguous in Unicode.
_SPELLED = _table(
    "".join(map(chr, range(0x430, 0x450))) + "ёєїґђљњћџў\u0456\u0458ðþđħŋə€«»",
    "%s",
    "a b v g d e zh z i j k l m n o p r s t u f kh ts ch sh shch '' y ' eh yu ya "
    "yo ye yi g dj lj nj c dz w i j dh th dj h ng e EUR `` ''",
)


def _native(char: str) -> str | None:
    """The character in the default fonts, if they can draw it."""
    if char in _NATIVE:
        return _NATIVE[char]
    if char.isspace() or unicodedata.category(char) == "Cc":
        return " "
    if char.isascii():
        return char
    base, *marks = list(unicodedata.normalize("NFD", char))
    if not marks or not set(marks) <= set(_ACCENTS) or not (text := _native(base)):
        return None
    for mark in marks:
        dotless = text == "i" and unicodedata.combining(mark) == 230
        text = "{}{{{}}}".format(_ACCENTS[mark], r"\i" if dotless else text)
    return text


def _stand_in(char: str) -> str:
    """A character that the default fonts lack: transliterated, unaccented, or as its code."""
    if spelled := _SPELLED.get(char.lower()):
        return spelled.capitalize() if char.isupper() else spelled
    parts = unicodedata.normalize("NFKD", char)
    bare = [_native(part) for part in parts if not unicodedata.combining(part)]
    return "".join(filter(None, bare)) if bare and all(bare) else f"(U+{ord(char):04X})"


def escaped(text: str) -> str:
    """XeLaTeX and LuaLaTeX get other scripts as they are; pdfLaTeX gets a stand-in."""
    pieces = []
    for foreign, run in groupby(unicodedata.normalize("NFC", text), lambda c: not _native(c)):
        chars = list(run)
        if not foreign:
            pieces += [_native(char) or "" for char in chars]
            continue
        own = "".join(char for char in chars if unicodedata.category(char) != "Cs")
        other = "".join(map(_stand_in, chars))
        pieces.append(rf"\ifdefined\Umathchar{{}}{own}\else{{}}{other}\fi{{}}")
    return "".join(pieces)
