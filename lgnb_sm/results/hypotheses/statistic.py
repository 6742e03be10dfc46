"""The outcome of a hypothesis test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


def format_p(pvalue: float) -> str:
    if pvalue < 1e-300:
        return "<1e-300"
    return f"{pvalue:.4f}" if pvalue >= 1e-3 else f"{pvalue:.1e}"


class TestResult:
    """``statistic`` and ``pvalue``, which it unpacks to, and the test's own further attributes."""

    __test__ = False

    def __init__(self, title: str, statistic: float, pvalue: float, **details: Any) -> None:
        self.title, self.statistic, self.pvalue = title, float(statistic), float(pvalue)
        self._details = list(details)
        vars(self).update(details)

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        shown = {"statistic": self.statistic, "pvalue": format_p(self.pvalue)}
        shown |= {name: getattr(self, name) for name in self._details}
        lines = [
            f"  {name:<16}{format(value, '.6g' if isinstance(value, float) else '')}"
            for name, value in shown.items()
        ]
        return "\n".join([self.title, *lines])
