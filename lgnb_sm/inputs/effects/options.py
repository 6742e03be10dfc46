"""A model's spatial and group effects: their levels, their priors and their place in a fit."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import Distribution
from lgnb_sm.effects import areas as precisions
from lgnb_sm.inference.mcmc.effects.density import Block
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects import maps
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Gamma, Priors, Uniform

_FAMILIES = ("poisson", "nb2", "lognormal_poisson", "lgnb")


@dataclass(eq=False)
class Effect:
    """``label`` is CAR, SAR or groups. ``codes`` gives each row's place among ``labels``.

    ``row_index`` labels the rows of the data if they were matched to areas without ``area=``.
    """

    label: str
    labels: pd.Index
    codes: Array
    parameters: list[str]
    matrix: Any = None
    row_index: pd.Series | None = None

    @property
    def name(self) -> str:
        return "groups" if self.matrix is None else "spatial"

    @property
    def role(self) -> str:
        """The option that gives each row's level."""
        return "groups" if self.matrix is None else "area"

    @property
    def unit(self) -> str:
        return "Group" if self.matrix is None else "Area"

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def field(self) -> precisions.Field:
        if self.matrix is None:
            return precisions.independent(self.size)
        return (precisions.car if self.label == "CAR" else precisions.sar)(self.matrix)

    def locate(self, values: Array | None, index: pd.Index, seen: bool) -> Array:
        """The codes of new rows. Each new group gets its own negative number.

        Without ``values`` their index is used, but row numbers only for rows ``seen`` in the fit.
        """
        if values is None:
            known = self.row_index
            telling = (
                seen or index.dtype.kind != "i" or (known is not None and index.equals(known.index))
            )
            if known is None or not (telling and index.isin(known.index).all()):
                raise ValueError("Pass area= with each new row's label in random_effects.")
            return known.loc[index].to_numpy()
        codes = maps.positions(self.labels, values)
        if (new := codes < 0).any() and self.matrix is not None:
            raise ValueError(
                f"The area(s) {columns.examples(pd.unique(values[new]))} are not on the map. Add "
                "them to W, as rows with a missing count, and fit again."
            )
        codes[new] = -1 - pd.factorize(values[new])[0]
        return codes

    def state(self) -> dict[str, Any]:
        m, known = self.matrix, self.row_index
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "matrix": None if m is None else [m.data, m.indices, m.indptr],
            "row_index": None if known is None else [known.to_numpy(), known.index],
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Effect:
        shape = (len(saved["labels"]),) * 2
        matrix = saved["matrix"] and sparse.csr_array(tuple(saved["matrix"]), shape)
        known = saved["row_index"] and pd.Series(*saved["row_index"])
        return cls(**saved | {"matrix": matrix, "row_index": known})


def _placed(
    sample: Sample, weights: Any, area: Any
) -> tuple[Any, pd.Index, Array, pd.Series | None]:
    """The map, its labels, the areas of the rows used, and those of all rows by their index."""
    if sample.origin is not None:
        index, frame, keep, _ = sample.origin
    else:
        index = pd.RangeIndex(sample.y.size) if sample.index is None else sample.index
        frame, keep = pd.DataFrame(index=index), np.ones(len(index), bool)
    areas = None if area is None else columns.aligned(area, "area", index, frame)
    matrix, labels, codes = maps.place(weights, areas, index, frame)
    if (codes[keep] < 0).any():
        raise ValueError("area= is missing in some rows of the fit.")
    by_index = pd.Series(codes, index) if area is None and index.is_unique else None
    return matrix, labels, codes[keep], by_index


def build(distribution: Distribution, sample: Sample, spatial: Any) -> list[Effect]:
    """The spatial effect, then the groups', as far as there are any."""
    found, groups = [], sample.vectors.get("groups")
    if (spatial is not None or groups is not None) and distribution.name not in _FAMILIES:
        raise ValueError(
            f"spatial= and groups= are not available for {distribution.label}. They work with "
            "Poisson, NB2, lognormal-Poisson and LGNB."
        )
    if spatial is not None:
        if not isinstance(spatial, maps.CAR | maps.SAR):
            raise TypeError("spatial must be lgnb_sm.CAR(W) or lgnb_sm.SAR(W).")
        matrix, labels, codes, by_index = _placed(sample, spatial.weights, spatial.area)
        if car := isinstance(spatial, maps.CAR):
            matrix = maps.symmetric(matrix, labels)
        labels = labels.rename(sample.sources["area"]) if "area" in sample.sources else labels
        found.append(
            Effect("CAR" if car else "SAR", labels, codes, ["tau", "rho"], matrix.tocsr(), by_index)
        )
    if groups is not None:
        codes, names = pd.factorize(groups, sort=True)
        if len(names) < 2:
            raise ValueError(f"groups={sample.sources['groups']!r} has one level. Leave it out.")
        labels = pd.Index(list(names), name=sample.sources["groups"], tupleize_cols=False)
        found.append(Effect("groups", labels, codes, ["tau_groups" if found else "tau"]))
    return found


def levels(effects: list[Effect], codes: list[Array]) -> tuple[Array, ...]:
    """Codes as positions in the one vector that holds all the effects."""
    starts = np.cumsum([0, *(effect.size for effect in effects)])
    return tuple(np.where(c < 0, c, c + start) for c, start in zip(codes, starts, strict=False))


def _rho_range(effect: Effect, prior: Uniform | None) -> tuple[float, float] | None:
    bounds = effect.field.bounds
    if bounds is None or prior is None:
        return bounds
    if prior.low < bounds[0] - 1e-6 or prior.high > bounds[1] + 1e-6:
        raise ValueError(
            f"The prior {prior} for rho reaches outside its valid range on this map, "
            f"{bounds[0]:.4g} to {bounds[1]:.4g}."
        )
    return max(prior.low, bounds[0]), min(prior.high, bounds[1])


def _default_tau(effect: Effect) -> Gamma:
    """Only ``tau`` times W matters in a CAR, so the prior follows weights of an extreme size."""
    size = effect.matrix.sum() / effect.size if effect.label == "CAR" else 1.0
    return Gamma() if 0.1 <= size <= 1000 else Gamma(0.01, float(f"{0.01 * size:.2g}"))


def blocks(model: Any) -> list[Block]:
    given = model.priors or Priors()
    return [
        Block(e.field, e.codes, given.tau or _default_tau(e), _rho_range(e, given.rho))
        for e in model.effects
    ]


def priors_in_words(model: Any) -> list[str]:
    words = []
    for effect, block in zip(model.effects, blocks(model), strict=True):
        words.append(f"{effect.parameters[0]} ~ {block.tau}")
        words += [f"rho ~ Uniform({block.rho[0]:.3g}, {block.rho[1]:.3g})"] if block.rho else []
    return words


def map_of(model: Any, weights: Any, area: Any) -> tuple[Any, Array]:
    if isinstance(weights, maps.Spatial):
        weights, area = weights.weights, weights.area
    if weights is not None:
        matrix, _, codes, _ = _placed(model.sample, weights, area)
        return matrix, codes
    if not model.effects or model.effects[0].matrix is None:
        raise ValueError("This model has no map of its own: pass the weights, as in moran(W).")
    return model.effects[0].matrix, model.effects[0].codes
