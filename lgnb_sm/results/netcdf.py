"""Names and labels that a netCDF file can hold, and ArviZ's container for them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm._numeric import Array

_LONGEST = 240  # bytes of a name; netCDF allows 256


def _text(label: Hashable) -> str:
    return ":".join(map(_text, label)) if isinstance(label, tuple) else str(label)


def coordinate(labels: pd.Index) -> Array:
    """Numbers and plain times as they are. Any other label as text, with nested ones as ``a:b``."""
    values = np.asarray(pd.Index(labels.tolist(), tupleize_cols=False))
    if values.dtype.kind in "biufmM":
        return values
    texts = list(map(_text, labels))
    faithful = len(set(texts)) == len(texts) and not any("\0" in text for text in texts)
    return np.array(texts if faithful else list(map(repr, labels)))


class Export:
    """Variables by group, each under a legal name that no other variable or dimension has."""

    def __init__(self) -> None:
        self._groups: dict[str, Any] = {}
        self._dims: dict[str, list[str]] = {}
        self._coords: dict[str, Array] = {}
        self._taken = {"chain", "draw"}

    def name(self, wanted: str) -> str:
        """A new name, as near to the one wanted as can be. A slash would be read as a path."""
        name = unicodedata.normalize("NFC", wanted).replace("/", "\u2215")
        name = name.encode()[:_LONGEST].decode(errors="ignore")
        name = re.sub(r"[\x00-\x1f\x7f]| $|^(?=[^\w\x80-\U0010ffff]|$)", "_", name)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def dimension(self, wanted: str, labels: pd.Index) -> str:
        """The name of a new dimension with these labels."""
        name = self.name(wanted)
        self._coords[name] = coordinate(labels)
        return name

    def add(self, group: str, name: str, values: Array, *dims: str) -> None:
        """``dims`` name the axes other than chain and draw."""
        self._groups.setdefault(group, {})[name] = values
        if dims:
            self._dims[name] = list(dims)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` (ArviZ 0.23) or ``DataTree`` (1.x)."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**self._groups, coords=self._coords, dims=self._dims)
        return arviz.from_dict(self._groups, coords=self._coords, dims=self._dims)
