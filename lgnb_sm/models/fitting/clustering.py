"""From the clusters and strata that a user gives to codes on the rows of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm.inference.scores import Clusters, Coded
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effects.base import levels_of
from lgnb_sm.regression.specification import Specification

_Model = TypeVar("_Model", bound=Specification)


def ways_of(groups: Any, rows: int) -> list[Any]:
    """One clustering, or each of several."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, list | tuple):
        several = len(groups) < min(rows, 9) and all(
            isinstance(g, str) or np.ndim(g) for g in groups
        )
        if several or np.ndim(groups) < 2:
            return list(groups) if several else [groups]
    return list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]


def _joined(model: Specification, groups: Any) -> list[Any]:
    """The columns in ``"a^b"``, unless that is the name of one."""
    origin = model.sample.origin
    frame = model.sample.frame if origin is None else origin.frame
    if not isinstance(groups, str) or (frame is not None and columns.has_column(frame, groups)):
        return [groups]
    if any(effect.name == groups for effect in model.effects) and origin is None:
        return [groups]
    return [name.strip() for name in groups.split("^")]


def _combined(keys: Sequence[pd.Series]) -> pd.Series:
    """A label for each combination of some columns, which is missing where any of them is."""
    present = np.logical_and.reduce([key.notna().to_numpy() for key in keys])
    codes, labels = np.full(present.size, -1), pd.Index([])
    if present.any():
        codes[present], labels = levels_of([key[present] for key in keys])
    return pd.Series(pd.Categorical.from_codes(codes, labels.to_flat_index()))


def labels_of(model: Specification, groups: Any) -> pd.Series:
    """A clustering on the rows of the fit."""
    sample = model.sample
    if len(names := _joined(model, groups)) > 1:
        return _combined([labels_of(model, name) for name in names])
    for effect in sample.effects if sample.origin is None and isinstance(groups, str) else ():
        if [groups] in (effect.needs, [effect.name]):
            return pd.Series(effect.labels.to_flat_index()[effect.codes], name=groups)
    return sample.column(groups, "The cluster groups", getattr(model.data, "frame", None))


def complete(model: _Model, given: Sequence[Any]) -> tuple[_Model, list[pd.Series]]:
    """The model without the rows that lack one of these labels, and the others' labels."""
    ways, origin = [labels_of(model, way) for way in given], model.sample.origin
    if (absent := np.logical_or.reduce([way.isna().to_numpy() for way in ways])).any():
        if origin is None:
            raise ValueError(f"The cluster groups are missing in {absent.sum()} row(s). Fit again.")
        model = model.on(origin.without("missing", absent))
        assert model.sample.origin is not None
        ways = [way[model.sample.origin.keep[origin.keep]] for way in ways]
    return model, ways


def clustered(model: _Model, groups: Any) -> tuple[_Model, Clusters]:
    """The model without the rows that lack a cluster, and each remaining row's clusters."""
    model, ways = complete(model, ways_of(groups, model.n_rows))
    return model, Coded(model.likelihood, [pd.factorize(way)[0] for way in ways])


def _unused(model: Specification, given: Sequence[Any]) -> list[pd.Series] | None:
    """The labels of the caller's rows that the fit leaves out, if those were given."""
    origin = model.sample.origin
    if origin is None or origin.keep.all():
        return None
    if not all(isinstance(own, str) or len(own) == origin.keep.size for own in given):
        return None

    def labels(own: Any) -> pd.Series:
        return columns.aligned(own, "The design", origin.labels, origin.frame)

    parts = [[labels(name) for name in _joined(model, own)] for own in given]
    return [(_combined(own) if own[1:] else own[0])[~origin.keep] for own in parts]


def stratified(model: _Model, groups: Any, strata: Any) -> tuple[_Model, Coded]:
    """The same for sampling units within strata. Without ``groups``, each row is a unit.

    A unit whose rows are all left out still counts in its stratum, as a subset is a domain.
    """
    can.require(*model.features, can.STRATA)
    given = [
        *ways_of(strata, model.n_rows),
        *([] if groups is None else ways_of(groups, model.n_rows)),
    ]
    if len(given) > 1 + (groups is not None):
        raise ValueError(
            "A stratified design takes one column for strata and one for groups: the units of the "
            "first stage of sampling. Join columns as 'a^b'."
        )
    if groups is None and model.freq_weights is not None:
        raise ValueError("With freq_weights=, a stratified design needs its units as 'groups'.")
    model, keys = complete(model, given)
    if unused := _unused(model, given):
        pairs = zip(keys, unused, strict=True)
        keys = [pd.Series(np.append(*(own.to_numpy(object) for own in pair))) for pair in pairs]
    stratum, *units = codes = [pd.factorize(key)[0] for key in keys]
    known = np.min(codes, axis=0) >= 0
    unit = units[0] if units else np.arange(stratum.size)
    unit = pd.factorize((stratum * (unit.max() + 1) + unit)[known])[0]
    of_unit = np.empty(unit.max() + 1, int)
    of_unit[unit] = stratum[known]
    return model, Coded(model.likelihood, [unit[: model.n_rows]], of_unit)
