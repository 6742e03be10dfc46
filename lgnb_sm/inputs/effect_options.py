"""The effects that the options ``groups=`` and ``spatial=`` add to the log-mean."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array, Sparse
from lgnb_sm._typing import ColumnLike, Saved
from lgnb_sm.effects.base import Effect
from lgnb_sm.effects.groups import Intercepts
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects import maps
from lgnb_sm.inputs.effects.base import LabelledEffect, NewRows, find, levels_of
from lgnb_sm.inputs.labels import positions
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Gamma, Priors


@dataclass(eq=False, kw_only=True)
class Groups(LabelledEffect):
    """Beside a spatial effect, its ``tau`` is ``tau_groups``."""

    parameter: str = "tau"

    kind = role = "groups"
    title = "groups"
    counted = "No. Groups"

    def effect(self, priors: Priors) -> Effect:
        return Intercepts(self.size, priors.tau or Gamma(), self.parameter)

    def locate(self, new: NewRows) -> tuple[Array, None]:
        return find(self.labels, [pd.Series(new.vectors["groups"])]), None

    def extras(self) -> dict[str, object]:
        return {"parameter": self.parameter}

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        return {"parameter": saved["parameter"]}


@dataclass(eq=False, kw_only=True)
class Areas(LabelledEffect):
    """``by_index`` gives the data's rows their areas, if they were matched without ``area=``."""

    structure: type[maps.Spatial]
    weights: Sparse
    by_index: pd.Series | None = None

    kind = "areas"
    role = "area"
    counted = "No. Areas"

    @property
    def title(self) -> str:
        return self.structure.__name__

    def effect(self, priors: Priors) -> Effect:
        return self.structure.effect(self.weights, priors)

    def locate(self, new: NewRows) -> tuple[Array, None]:
        """Without ``area=`` the index is used, but row numbers only for rows of the fit."""
        if (values := new.vectors.get("area")) is None:
            known, index = self.by_index, new.index
            telling = new.seen or index.dtype.kind != "i"
            if known is None or not (
                (telling or index.equals(known.index)) and index.isin(known.index).all()
            ):
                raise ValueError("Pass area= with each new row's label in random_effects.")
            return known.loc[index].to_numpy(), None
        codes = positions(self.labels, values)
        if (codes < 0).any():
            raise ValueError(
                f"The area(s) {columns.examples(pd.unique(values[codes < 0]))} are not on the map. "
                "Add them to W, as rows with a missing count, and fit again."
            )
        return codes, None

    def extras(self) -> dict[str, object]:
        if maps.STRUCTURES.get(self.title) is not self.structure:
            raise ValueError(f"A fit with your own spatial effect, {self.title}, cannot be saved.")
        w, known = self.weights, self.by_index
        return {
            "structure": self.title,
            "weights": [w.data, w.indices, w.indptr],
            "by_index": None if known is None else [known.to_numpy(), known.index],
        }

    @classmethod
    def from_extras(cls, saved: Saved) -> dict[str, object]:
        size = len(saved["weights"][2]) - 1
        weights = sparse.csr_array(tuple(saved["weights"]), (size, size))
        weights.check_format()
        known = saved["by_index"] and pd.Series(*saved["by_index"])
        return {
            "structure": maps.STRUCTURES[saved["structure"]],
            "weights": weights,
            "by_index": known,
        }


def placed(
    sample: Sample, weights: maps.WeightsLike, area: ColumnLike | None
) -> tuple[Sparse, pd.Index, Array, pd.Series | None]:
    """The map, its labels, the areas of the rows used, and those of all rows by their index."""
    if sample.origin is not None:
        index, frame, keep = sample.origin[:3]
    else:
        index = pd.RangeIndex(sample.y.size) if sample.index is None else sample.index
        frame, keep = pd.DataFrame(index=index), np.ones(len(index), bool)
    areas = None if area is None else columns.aligned(area, "area", index, frame)
    matrix, labels, codes = maps.place(weights, areas, index, frame)
    if (codes[keep] < 0).any():
        raise ValueError("area= is missing in some rows of the fit.")
    by_index = pd.Series(codes, index) if area is None and index.is_unique else None
    return matrix, labels, codes[keep], by_index


def with_options(sample: Sample, spatial: object) -> Sample:
    """The sample with the spatial effect and then the groups', before those of its formulas."""
    found: list[LabelledEffect] = []
    if spatial is not None:
        if not isinstance(spatial, maps.Spatial):
            raise TypeError("spatial must be lgnb_sm.CAR(W), SAR(W), ICAR(W) or BYM2(W).")
        matrix, labels, codes, by_index = placed(sample, spatial.weights, spatial.area)
        matrix = spatial.checked(matrix, labels).tocsr()
        labels = labels.rename(sample.sources["area"]) if "area" in sample.sources else labels
        found.append(
            Areas(
                name="spatial",
                labels=labels,
                codes=codes,
                structure=type(spatial),
                weights=matrix,
                by_index=by_index,
            )
        )
    if (groups := sample.vectors.get("groups")) is not None:
        codes, labels = levels_of([pd.Series(groups, name=sample.sources["groups"])])
        if len(labels) < 2:
            raise ValueError(f"groups={sample.sources['groups']!r} has one level. Leave it out.")
        parameter = "tau_groups" if found else "tau"
        found.append(Groups(name="groups", labels=labels, codes=codes, parameter=parameter))
    return replace(sample, effects=found + sample.effects)


def map_of(
    sample: Sample, weights: maps.WeightsLike | maps.Spatial | None, area: ColumnLike | None
) -> tuple[Sparse, Array]:
    """A weight matrix and each row's area in it: those given, or the model's own."""
    if isinstance(weights, maps.Spatial):
        return map_of(sample, weights.weights, weights.area)
    if weights is not None:
        return placed(sample, weights, area)[:3:2]
    for effect in sample.effects:
        if isinstance(effect, Areas):
            return effect.weights, effect.codes
    raise ValueError("This model has no map of its own: pass the weights, as in moran(W).")
