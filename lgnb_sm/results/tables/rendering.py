"""statsmodels' table and summary classes, with output in which names stay text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from lgnb_sm.results.tables.latex import escaped

_BREAKS = re.compile(r"[\t-\r\x1c-\x1e\x85\u2028\u2029]")
_NUMBER = re.compile(r"[-+]?(\d[\d.]*(e[-+]?\d+)?|inf)\**", re.ASCII)
_MARKUP = re.compile(r"[\\`*_\[\]|~$#^@{}]")
WIDTH = 78

Pairs = list[tuple[str, str]]


def limit_headers(alpha: float) -> list[str]:
    """Those of an interval's two columns, such as ``[0.025`` and ``0.975]``."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def number(value: float, decimals: int = 4) -> str:
    """A number that keeps some digits whatever its size; empty for NaN."""
    if np.isnan(value):
        return ""
    if value and not 10.0 ** (1 - decimals) <= abs(value) < 1e9:
        return f"{value:.{min(decimals, 3)}e}" if decimals > 1 or abs(value) > 1 else f"{value:.1f}"
    return f"{value:.{decimals}f}"


def estimates(values: Sequence[float], se: float) -> list[str]:
    """Numbers of one parameter, with four decimals or two digits of its standard error."""
    decimals = max(4, 1 - int(np.floor(np.log10(se)))) if 0 < se < np.inf else 4
    return [
        "" if np.isnan(x) else f"{x:.3e}" if decimals > 7 or abs(x) >= 1e6 else f"{x:.{decimals}f}"
        for x in values
    ]


def wrapped(note: str, width: int = WIDTH) -> list[str]:
    """The lines that a note takes under a table."""
    return textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)


def latex(text: str) -> str:
    """A cell or a note as LaTeX. A number's sign becomes a minus."""
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$", 1) if text[0] == "-" else text
    return "{}" * ((safe := escaped(text)).lstrip()[:1] in ("[", "*")) + safe


def markdown(text: str) -> str:
    """Text on one line, in which nothing is read as Markdown, HTML or mathematics."""
    return html.escape(_MARKUP.sub(r"\\\g<0>", _BREAKS.sub(" ", text)), quote=False)


def _spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """Rows as CSV, in which no cell is run as a spreadsheet's formula."""

    def line(row: Sequence[str]) -> str:
        # The writer quotes a cell for the characters of its own line ending, here both.
        csv.writer(stream := io.StringIO()).writerow(map(_spreadsheet, row))
        return stream.getvalue().removesuffix("\r\n")

    return "\n".join(map(line, rows))


class Table(SimpleTable):
    """Rows of text. With ``header`` the first column holds names; without, label-value pairs.

    In text and LaTeX, a line is drawn above each row that ``rules`` numbers.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] = (),
        title: str = "",
        rules: Sequence[int] = (),
    ) -> None:
        self._rules = sorted({0, *rules}, reverse=True) if header else []
        self._head, self._body, self._caption = list(header), [list(row) for row in rows], title
        super().__init__([self._head] * bool(header) + self._body, title=title)

    @classmethod
    def of_pairs(cls, left: Pairs, right: Pairs, title: str = "") -> Table:
        """Two lists of labels with their values, side by side."""
        rows = zip_longest(left, right, fillvalue=("", ""))
        return cls([[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in rows], title=title)

    def _is_label(self, column: int) -> bool:
        return column == 0 or (not self._head and column % 2 == 0)

    def _rows(self) -> list[list[str]]:
        return [self._head] * bool(self._head) + self._body

    def widths(self) -> list[int]:
        return [
            max(map(len, column)) + 2 * (j > 0)
            for j, column in enumerate(zip(*self._rows(), strict=True))
        ]

    def lines(self, width: int, widths: list[int] | None = None) -> list[str]:
        """The rows as text, stretched to ``width``."""
        widths = widths or self.widths()
        share, rest = divmod(width - sum(widths), len(widths))
        widths = [size + share + rest * (j == 0) for j, size in enumerate(widths)]
        lines = [
            "".join(
                ("  " * (j > 0) + cell).ljust(size) if self._is_label(j) else cell.rjust(size)
                for j, (cell, size) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self._rows()
        ]
        for row in self._rules:
            lines.insert(1 + row, "-" * width)
        return [_BREAKS.sub(" ", line) for line in lines]

    def as_text(self, **_: object) -> str:
        return Summary([self], []).as_text()

    def as_csv(self, **_: object) -> str:
        return _csv([[self._caption]] * bool(self._caption) + self._rows())

    def as_html(self, **_: object) -> str:
        """An HTML table with escaped text, whose names and labels are header cells."""
        lines = ['<table class="simpletable">']
        if self._caption:
            lines.append(f"<caption>{html.escape(self._caption)}</caption>")
        for row in self._rows():
            tags = [
                "th" if row is self._head or self._is_label(j) else "td" for j in range(len(row))
            ]
            cells = (f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_markdown(self) -> str:
        """A pipe table, under its title in bold."""
        count = len(self._rows()[0])
        aligns = [":---" if self._is_label(j) else "---:" for j in range(count)]
        head, *body = ([*map(markdown, row)] for row in [self._head or [""] * count, *self._body])
        title = [f"**{markdown(self._caption)}**", ""] * bool(self._caption)
        return "\n".join(title + [f"| {' | '.join(row)} |" for row in [head, aligns, *body]])

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        """Needs the booktabs package."""
        count = len(self._rows()[0])
        aligns = "".join("l" if self._is_label(j) else "r" for j in range(count))
        lines = [" & ".join(map(latex, row)) + r" \\" for row in self._rows()]
        for row in self._rules:
            lines.insert(1 + row, r"\midrule")
        if self._caption:
            lines.insert(0, rf"\multicolumn{{{count}}}{{c}}{{{latex(self._caption)}}} \\")
        lines = [
            rf"\begin{{tabular}}{{{aligns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class Summary(summary.Summary):
    """Tables and notes. ``as_latex`` needs the booktabs package."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables, self.extra_txt = tables, "\n".join(notes) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The tables at one width, and the notes wrapped under them."""

        def shared(table: Table) -> list[int]:
            """Tables of one kind line up."""
            kind = bool(table._head), len(table.widths())
            alike = [t.widths() for t in self.tables if (bool(t._head), len(t.widths())) == kind]
            return np.max(alike, axis=0).tolist() if table._head else table.widths()

        width = max(WIDTH, *(sum(shared(table)) for table in self.tables))
        lines = []
        for table in self.tables:
            lines += [table._caption.center(width).rstrip()] * bool(table._caption)
            lines += ["=" * width, *table.lines(width, shared(table))]
        lines.append("=" * width)
        for note in self._notes():
            lines += wrapped(note, width)
        return "\n".join(lines)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        notes = [rf"{{\footnotesize\noindent {latex(note)}\par}}" for note in self._notes()]
        return "\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_markdown(self) -> str:
        """Pipe tables, and a paragraph for each note."""
        parts = [table.as_markdown() for table in self.tables]
        return "\n\n".join([*parts, *map(markdown, self._notes())])

    def as_csv(self) -> str:
        notes = [_csv([[note]]) for note in self._notes()]
        return "\n".join([table.as_csv() for table in self.tables] + notes)

    def __repr__(self) -> str:
        return self.as_text()


def _added(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    """A user's table, under the options of ``add_df``."""

    def text(value: object) -> str:
        if isinstance(value, float | np.floating):
            return settings["float_format"] % value
        return " ".join(map(str, value)) if isinstance(value, tuple) else str(value)

    def name(label: object) -> str:
        return text(label) if isinstance(label, tuple) else str(label)

    frame, skipped = pd.DataFrame(frame), int(not settings["index"])
    rows = [[name(label), *map(text, row)][skipped:] for label, *row in frame.itertuples(name=None)]
    corner = " ".join(str(level) for level in frame.index.names if level is not None)
    header = [corner, *map(name, frame.columns)][skipped:] if settings["header"] else []
    return Table([row or [""] for row in rows] or [[""] * max(len(header), 1)], header)


class Summary2(summary2.Summary):
    """The same content, with the header and the estimates as DataFrames in ``tables``.

    Tables, text and a title that are added show in every rendering.
    """

    def __init__(self, rendered: Summary, frames: list[pd.DataFrame]) -> None:
        super().__init__()
        self._rendered, self.title = rendered, rendered.tables[0]._caption
        for frame in frames:
            self.add_df(frame)
        self._own, self.extra_txt = list(self.settings), rendered._notes()

    def _whole(self) -> Summary:
        """The summary to render: ours, with the user's title, tables and text."""
        first, *rest = self._rendered.tables
        first = Table(first._body, first._head, self.title or "")
        added = [
            _added(frame, settings)
            for frame, settings in zip(self.tables, self.settings, strict=False)
            if not any(settings is own for own in self._own)
        ]
        return Summary([first, *rest, *added], list(self.extra_txt))

    def as_text(self) -> str:
        return self._whole().as_text()

    def as_html(self) -> str:
        return self._whole().as_html()

    def as_csv(self) -> str:
        return self._whole().as_csv()

    def as_markdown(self) -> str:
        return self._whole().as_markdown()

    def as_latex(self, label: str = "") -> str:
        return self._whole().as_latex() + (f"\n\\label{{{label}}}" if label else "")

    __repr__ = as_text
