"""What can be predicted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm._typing import ArrayLike, RowsLike
from lgnb_sm.distributions import Counts, Distribution
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.results.prediction.predictive import RowFunction

WHICH = (
    "mean",
    "var",
    "linear",
    "prob",
    "prob-zero",
    "mean-main",
    "mean-nonzero",
    "prob-main",
    "prob-structural",
)
#: The most numbers in an answer, which then takes 2 GB.
MAX_VALUES = 250_000_000


def spelt(which: str) -> str:
    """A name as ``WHICH`` has it: ``prob_zero`` is ``prob-zero``."""
    return which.replace("_", "-") if isinstance(which, str) else which


def check_size(count: int, kind: str, rows: int, remedy: str) -> None:
    """Refuse an answer that has too many values of this ``kind`` for each row."""
    if count * rows > MAX_VALUES:
        raise ValueError(
            f"{count:,} {kind} for {rows:,} rows are over the limit of {MAX_VALUES:,} numbers. "
            f"Pass some of the rows, or {remedy}."
        )


def counts_asked(y_values: ArrayLike | None, largest: float) -> Array:
    """The counts to give probabilities for: by default, zero to the largest one seen."""
    if y_values is None:
        if largest > 10_000:
            raise ValueError(
                f"The largest count is {largest:.0f}, too many to list. Choose some with y_values=."
            )
        return np.arange(int(largest) + 1)
    values = np.atleast_1d(np.asarray(y_values, float))
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0) & (values == values // 1)).all():
        raise ValueError("y_values must be a list of whole numbers, none negative.")
    return values.astype(np.int64)


def quantity(d: Distribution, which: str, counts: Array | None = None) -> RowFunction:
    """What ``predict`` computes under one parameter vector."""
    if (which := spelt(which)) not in WHICH:
        raise ValueError(f"which must be one of {', '.join(map(repr, WHICH))}, not {which!r}.")

    asked = [] if counts is None else counts.tolist()

    def probability(count: float, v: list[Array]) -> Array:
        return np.exp(d.logpmf(Counts(count), *v))

    functions: dict[str, Callable[[list[Array]], Array]] = {
        "mean": lambda v: d.mean(*v),
        "var": lambda v: d.variance(*v),
        "linear": lambda v: v[0],
        "prob": lambda v: np.array([probability(count, v) for count in asked]),
        "prob-zero": lambda v: probability(0, v),
        "mean-main": lambda v: np.exp(v[0]),
        "mean-nonzero": lambda v: d.mean_positive(*v),
        "prob-main": lambda v: 1 - d.structural_zero(*v),
        "prob-structural": lambda v: d.structural_zero(*v),
    }
    return lambda _, v: functions[which](v)


def simulations_asked(
    exog: RowsLike | int | None, nsim: int | None
) -> tuple[RowsLike | None, int | None]:
    """The rows and the number of data sets of ``simulate``, whose first argument may be either."""
    if isinstance(exog, int | np.integer):
        if nsim is not None:
            raise ValueError(f"exog must be rows of data, not {exog}. Give nsim once.")
        return None, whole_number("nsim", exog, 1)
    if isinstance(nsim, float) and nsim.is_integer():
        nsim = int(nsim)
    return exog, None if nsim is None else whole_number("nsim", nsim, 1)
