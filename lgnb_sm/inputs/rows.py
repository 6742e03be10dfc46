"""Rows as arrays, ready to predict for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense, Design
from lgnb_sm.effects.base import Term


@dataclass(frozen=True, eq=False)
class Rows:
    """Complete rows. ``complete`` marks them among all that were asked for, which ``index`` labels.

    ``terms`` holds all of the model's effects, or none to set them to zero. If ``marginal``,
    what the fit learned of each level is set aside, and every effect but a smooth is
    integrated out.
    ``doubt`` is a further variance to integrate over, for each row of some linear predictors.
    """

    designs: tuple[Design, ...]
    offset: Array
    terms: tuple[Term, ...] = ()
    index: pd.Index | None = None
    complete: Array | None = None
    marginal: bool = False
    doubt: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def at(cls, eta: Array) -> Rows:
        """Rows with these log-means, for a parameter vector without coefficients."""
        return cls((Dense.ones(eta.size, 0),), eta)

    def __len__(self) -> int:
        return self.offset.size

    def take(self, which: Array | slice) -> Rows:
        designs = tuple(design.take(which) for design in self.designs)
        terms = tuple(term.take(which) for term in self.terms)
        doubt = {predictor: variance[which] for predictor, variance in self.doubt.items()}
        return Rows(designs, self.offset[which], terms, marginal=self.marginal, doubt=doubt)

    @property
    def mask(self) -> Array:
        """``complete``, even if every row is."""
        return np.ones(len(self), bool) if self.complete is None else self.complete

    @property
    def are_forecast(self) -> bool:
        """Whether any row is at a time or place that the fit has not seen."""
        return not self.marginal and any(term.places is not None for term in self.terms)

    def filled(self, values: Array) -> Array:
        """Values for these rows, along the first axis, with NaN for the incomplete ones."""
        if self.complete is None or self.complete.all():
            return values
        full = np.full((self.complete.size, *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full

    def labelled(
        self, values: Array, columns: Array | None = None
    ) -> Array | pd.Series | pd.DataFrame:
        """``filled``, as pandas if the rows came from pandas."""
        full = self.filled(values)
        if self.index is None:
            return full
        if full.ndim == 1:
            return pd.Series(full, index=self.index)
        return pd.DataFrame(full, index=self.index, columns=columns)

    def with_effects(self, how: str) -> Rows:
        """The same rows with effects at "zero", or "marginal". Smooths and absorbed ones stay."""
        if how != "zero":
            return replace(self, marginal=True)
        stay = [term.effect.systematic or term.effect.absorbed for term in self.terms]
        terms = tuple(t if own else t.at_zero() for t, own in zip(self.terms, stay, strict=True))
        return replace(self, terms=terms if any(stay) else ())
