"""Stand-ins for vectors and designs whose rows are on the workers. None can be read row by row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from lgnb_sm._numeric import Array
from lgnb_sm.designs import Dense, Design, Factored
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.reader import Piece
from lgnb_sm.inputs.partitions.source import Source


def _refuse(*given: Any, **options: Any) -> NoReturn:
    raise unavailable("This step, which needs all rows in one place,")


class Column(np.lib.mixins.NDArrayOperatorsMixin):
    """A number for each row. Arithmetic on it is lazy, and a sum is a pass.

    ``known`` holds any of its "sum" and "max" that need none.
    """

    __array__ = __getitem__ = __iter__ = __bool__ = _refuse

    def __init__(self, source: Source, values: Callable[[Piece], Array], **known: float) -> None:
        self.source, self.values, self.known = source, values, known
        self.size = source.measure.sums.rows

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Column:
        if method != "__call__" or any(
            not isinstance(x, Column) and np.size(x) > 1 for x in inputs
        ):
            _refuse()
        given = [x.values if isinstance(x, Column) else x for x in inputs]
        return Column(
            self.source, lambda piece: ufunc(*(x(piece) if callable(x) else x for x in given))
        )

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        values = self.values
        if function is np.average and len(args) == 1 and set(options) == {"weights"}:
            return (args[0] * options["weights"]).sum() / options["weights"].sum()
        if options or len(args) > 1:
            _refuse()
        if function in (np.sum, np.nansum, np.count_nonzero):
            return self.source.total(lambda piece: (function(values(piece)),))[0]
        return self.mean() if function is np.mean else _refuse()

    def sum(self) -> float:
        if "sum" not in self.known:
            self.known["sum"] = np.sum(self)
        return self.known["sum"]

    def mean(self) -> float:
        return self.sum() / self.size

    def max(self) -> float:
        if "max" not in self.known:
            values = self.values
            self.known["max"] = self.source.pieces.total(lambda piece: values(piece).max(), max)
        return self.known["max"]

    def all(self) -> bool:
        return bool(np.count_nonzero(self) == self.size)


@dataclass(frozen=True, eq=False)
class View:
    """One of a piece's designs times ``transform``, if any; or without a ``part``, an intercept."""

    part: int | None
    transform: Array | None = None

    def __call__(self, piece: Piece) -> Design:
        if self.part is None:
            return Dense.ones(piece.y.size)
        design = piece.designs[self.part]
        if self.transform is None:
            return design
        if not isinstance(design, Factored):
            return Dense((self.transform.T @ design.columns().T).T)
        # Orthogonal dense columns keep the cross-products accurate, as the coding acts after them.
        basis, triangle = np.linalg.qr(design.dense.matrix)
        coding, first = sparse.csr_array(design.coding) @ self.transform, design.dense.width
        coding = np.vstack([triangle @ coding[:first], coding[first:]])
        return replace(design, dense=Dense(basis), coding=coding)


@dataclass(frozen=True, eq=False)
class Remote(Design):
    source: Source
    view: View

    transposed_times = gram = summed_by = take = columns = _refuse
    selected = redundant = whitened = _refuse

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.measure.sums.rows, self.varying().size

    def varying(self) -> Array:
        """Of the columns before any transform."""
        if self.view.part is None:
            return np.zeros(1, bool)
        sketch = self.source.measure.sketches[self.view.part]
        return sketch.high > sketch.low

    def times(self, coefficients: Array) -> Any:
        view = self.view
        return Column(self.source, lambda piece: view(piece).times(coefficients))
