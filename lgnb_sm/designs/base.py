"""What a fitter may ask of a design matrix X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from lgnb_sm._numeric import Array, Sparse


class CollinearityError(ValueError):
    """Column ``column`` is a linear combination of the earlier columns ``others``."""

    def __init__(self, column: int, others: list[int]) -> None:
        super().__init__(f"column {column} is a combination of columns {others}")
        self.column, self.others = column, others


class Whitened(NamedTuple):
    """``design = X @ transform``, so user coefficients are ``transform @ coefficients``."""

    design: Design
    transform: Array
    means: Array
    spreads: Array
    constant: Array | None  # the user coefficients that give a column of ones, if any do


class Design(ABC):
    """Vectors run along the last axis, and may come in batches."""

    #: The rows that ``gram`` should be given at a time.
    block_rows: int

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """``X b``."""

    @abstractmethod
    def transposed_times(self, values: Array) -> Array:
        """``X' v``."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """``X' diag(w) X``."""

    @abstractmethod
    def summed_by(self, matrix: Sparse) -> Array:
        """``S X``, for a sparse S with a column for each row."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Design:
        """Some rows."""

    @abstractmethod
    def columns(self, which: Array | list[int] | slice = slice(None)) -> Array:
        """Some columns, written out."""

    @abstractmethod
    def selected(self, which: Array) -> Design:
        """The design of the columns at these positions, in rising order."""

    @abstractmethod
    def varying(self) -> Array:
        """Which columns are not constant."""

    @abstractmethod
    def redundant(self) -> tuple[list[int], Array]:
        """The columns that are combinations of earlier ones, and their weights on the others."""

    @abstractmethod
    def whitened(self, weights: Array | None = None) -> Whitened:
        """The same span in well-conditioned columns without units, or a ``CollinearityError``."""

    @property
    def width(self) -> int:
        return self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def cross(self, weights: Array, other: Design) -> Array:
        """``X' diag(w) Y``. The narrower of the two is written out."""
        if other is self:
            return self.gram(weights)
        if other.width > self.width:
            return other.cross(weights, self).T
        return self.transposed_times(other.columns().T * weights).T
