"""What every plot shares."""

from __future__ import annotations

from typing import Any

FILL, LINE, GUIDE = "#9db8d2", "#b2182b", "0.35"


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )


def literal(name: str) -> str:
    """Stop Matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")
