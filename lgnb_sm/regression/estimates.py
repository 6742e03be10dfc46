"""The plain data that a fitter hands to a results object."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array


@dataclass
class Fit:
    """Estimates in the user's units, in the order of ``params``.

    Attributes
    ----------
    notes
        What the summary must tell the reader.
    details
        Facts about the run, such as its seed, its covariance type or its lower bound.
    draws, log_theta
        Shaped (chain, draw, ...). The logs of the dispersion are kept as ``alpha`` may underflow.
    latent
        With spatial or group effects: thinned draws of the parameters and then of the effects.
    """

    method: str
    params: Array
    covariance: Array
    converged: bool
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    draws: Array | None = None
    log_theta: Array | None = None
    latent: Array | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """Complete rows to predict for.

    ``levels`` gives each row's place in the vector of effects, one array for each kind of
    effect; new groups count down from -1. ``complete`` marks these rows among all that were
    asked for, and ``index`` labels those.
    """

    designs: tuple[Array, ...]
    offset: Array
    levels: tuple[Array, ...] = ()
    index: Any = None
    complete: Array | None = None

    def __len__(self) -> int:
        return self.offset.size

    def take(self, which: Array | slice) -> Rows:
        designs = tuple(design[which] for design in self.designs)
        return Rows(designs, self.offset[which], tuple(level[which] for level in self.levels))

    def filled(self, values: Array) -> Array:
        """Values for these rows, along the first axis, with NaN for the incomplete ones."""
        if self.complete is None or self.complete.all():
            return values
        full = np.full((self.complete.size, *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full

    def labelled(self, values: Array, columns: Any = None) -> Any:
        """``filled``, as pandas if the rows came from pandas."""
        full = self.filled(values)
        if self.index is None:
            return full
        if full.ndim == 1:
            return pd.Series(full, index=self.index)
        return pd.DataFrame(full, index=self.index, columns=columns)
