"""Names for what a user may pass, and for the objects of libraries that declare no types."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import IO, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd


class OtherFrame(Protocol):
    """A frame of another library than pandas, such as polars or Dask."""

    @property
    def columns(self) -> Iterable[Hashable]:
        """The names of its columns."""


#: Numbers or labels. NumPy's own alias would fill the API reference with its private names.
ArrayLike: TypeAlias = np.ndarray | pd.Series | Sequence | float
#: The data of a formula.
FrameLike: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike]
#: A column's name, a Series to align by its index, values in row order, or one value for all rows.
ColumnLike: TypeAlias = str | ArrayLike
#: A design or a table of counts. A SciPy sparse matrix serves too.
MatrixLike: TypeAlias = pd.DataFrame | OtherFrame | ArrayLike
#: The rows to predict for: the variables of a formula, or a design.
RowsLike: TypeAlias = FrameLike | ArrayLike
#: A mask or the name of one, row labels, or a slice of them.
Subset: TypeAlias = ColumnLike | slice
#: None takes fresh entropy from the system.
Seed: TypeAlias = int | np.random.Generator | None
#: A path, or an open binary file.
File: TypeAlias = str | os.PathLike[str] | IO[bytes]

#: The caller's objects that a formula may use, by name.
Namespace: TypeAlias = Mapping[str, object]
#: A namespace, a patsy environment, or the number of calls above the caller whose names to take.
EvalEnv: TypeAlias = Namespace | int | None
#: A part of a saved fit, as JSON gives it. ``storage/soundness.py`` checks its types.
Saved: TypeAlias = Mapping[str, Any]
#: What ``__reduce__`` gives: a function, and the arguments from which it rebuilds the object.
Reduced: TypeAlias = tuple[object, ...]

#: A Dask DataFrame or Series. Dask is optional, so its classes cannot be named.
DaskFrame: TypeAlias = Any
#: A formula engine's description of a design: patsy's ``DesignInfo`` or formulaic's ``ModelSpec``.
DesignSpec: TypeAlias = Any
