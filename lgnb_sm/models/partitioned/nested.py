"""Whether one model of a Dask frame is nested in another. The usual test judges their sketches."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array, spans
from lgnb_sm._private import dask_meta
from lgnb_sm.designs import Dense
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.partitions.parts import unavailable
from lgnb_sm.inputs.partitions.reader import Reader
from lgnb_sm.inputs.partitions.sketch import Sketch
from lgnb_sm.inputs.partitions.source import Measure, Source, partitions
from lgnb_sm.inputs.sample import total_offset

ONE_FRAME = "Fit both to the same Dask DataFrame, with the columns of both."
_Joint = tuple[Sketch, Measure, Measure]


def _joint(large: Reader, small: Reader, data: pd.DataFrame) -> _Joint | None:
    """Both models' designs side by side, and the difference of their offsets."""
    numbered = data.reset_index(drop=not set(data.index.names) & {*large.needs, *small.needs})
    a, b = large.piece(numbered), small.piece(numbered)
    if a is None and b is None:
        return None
    if not (a and b and a.index.equals(b.index) and np.array_equal(a.y, b.y)):
        raise ValueError(
            "The two fits are not on the same rows. Drop the rows that are incomplete for either "
            "model, and fit both again."
        )
    if not np.array_equal(a.vectors.get("var_weights", 1), b.vectors.get("var_weights", 1)):
        raise ValueError("The two fits are not on the same rows: their weights differ.")
    gap = total_offset(b.vectors, b.y.size) - total_offset(a.vectors, a.y.size)
    sketch = Sketch.of([*a.designs, *b.designs, Dense(gap[:, None])], a.vectors.get("freq_weights"))
    return sketch, Measure.of(a), Measure.of(b)


def _agree(a: Measure, b: Measure) -> bool:
    """Whether a model found the same rows in another frame as in its own."""
    for first, second in zip(a.sketches, b.sketches, strict=True):
        own, other = first.root.T @ first.root, second.root.T @ second.root
        if (np.abs(own - other) > 1e-9 * np.sqrt(np.outer(np.diag(own), np.diag(own)))).any():
            return False
    same = not (a.sums.digest - b.sums.digest) % 2**64
    return same and bool(np.isclose(a.sums.offset, b.sums.offset, 1e-9, 1e-9))


def _together(large: Source, small: Source) -> Array:
    """The sketch rows of both models' designs and their offsets' gap, from one pass."""
    needs = [*large.reader.needs, *small.reader.needs]
    for frame in (large.request.frame, small.request.frame):
        if all(columns.has_column(dask_meta(frame), name) for name in needs):
            found = partitions(frame, needs).total(
                partial(_joint, large.reader, small.reader),
                lambda a, b: tuple(x.merged(y) for x, y in zip(a, b, strict=True)),
            )
            if found and _agree(large.measure, found[1]) and _agree(small.measure, found[2]):
                return found[0].rows()
    raise unavailable("lr_test() of fits whose columns differ", ONE_FRAME)


def sketched(large: Source, small: Source) -> tuple[list[Array], list[Array], Array]:
    """A few rows with the cross-products of both models' designs, and of their offsets' gap."""
    own, other = large.measure.sketches, small.measure.sketches
    if large is small:
        count = max(len(sketch.rows()) for sketch in own)
        matrices = [sketch.rows(count) for sketch in own]
        return matrices, matrices, np.zeros(count)
    rows = _together(large, small)
    matrices = [rows[:, at] for at in spans(sketch.low.size for sketch in own + other)]
    return matrices[: len(own)], matrices[len(own) :], rows[:, -1]
