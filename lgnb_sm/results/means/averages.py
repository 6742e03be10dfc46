"""Predictions averaged over a reference grid, or over rows (docs/methods/quantities.md)."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet
from lgnb_sm._typing import FrameLike
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.options import one_of
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.regression import estimability
from lgnb_sm.results import uncertainty
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.means.comparisons import check_count
from lgnb_sm.results.means.estimates import Estimates, index_from, names_in
from lgnb_sm.results.means.variables import Variables, groups_of
from lgnb_sm.results.plots.estimates import label
from lgnb_sm.results.prediction import quantities
from lgnb_sm.results.uncertainty import LINEAR, Estimate, Scale, Sum

#: The most cells in a reference grid.
MAX_CELLS = 1_000_000
_EFFECTS = ("conditional", "marginal", "zero")


def _effect_notes(variables: Variables) -> list[str]:
    """What was done with any random effects."""
    how = {"zero": "at zero", "marginal": "integrated out"}.get(variables.effects)
    random = any(effect.random and not effect.systematic for effect in variables.model.gaussian)
    return [f"Random effects are {how}."] if how and random else []


def _which(which: str) -> str:
    """Any quantity of ``predict`` that has one value for a row."""
    return one_of("which", quantities.spelt(which), [w for w in quantities.WHICH if w != "prob"])


def _summed(
    results: Fitted, which: str, rows: Rows | None, weights: Array, groups: Array, scale: Scale
) -> tuple[list[Sum], Array]:
    """The sum for each group of rows, and which groups have a row without a prediction."""
    count = groups.max() + 1
    if rows is None:
        rows = results.model.rows.take(slice(1))
        weights, groups, lost = np.zeros(1), np.array([count - 1]), np.ones(count, bool)
        matrix = uncertainty.within(weights, groups)
    elif rows.complete is None or rows.complete.all():
        matrix, lost = uncertainty.within(weights, groups), np.zeros(count, bool)
    else:
        matrix = uncertainty.within(weights, groups)[:, rows.complete]
        lost = np.bincount(groups[~rows.complete], minlength=count) > 0
    return [Sum(rows, uncertainty.function_of(results, rows, which, None), matrix, scale)], lost


def _table(
    results: Fitted,
    found: Estimate,
    index: pd.Index,
    lost: Array,
    title: str,
    by: list[str],
    notes: list[str],
) -> Estimates:
    """The estimates, with NaN, a note and a warning for those that are ``lost``."""
    if lost.any():
        listed = columns.examples(map(label, index[lost]))
        notes.append(
            f"The data cannot estimate {listed}, so that is NaN: it needs an empty cell, a level "
            "with only zeros, a value outside a term's bins, or what absorbed effects explain."
        )
        warn(notes[-1])
    if "refits" in results._fit.details and found.draws is None:
        notes.append(
            "Errors are by the delta method on the refits' covariance, with the levels' own."
        )
    notes += ["The fit has not converged."] * (not results.converged)
    return Estimates(found.without(lost), index, title, by, notes)


def _crossed(values: Mapping[str, list[Hashable]]) -> pd.DataFrame:
    """Every combination, with the last column changing fastest."""
    shape = list(map(len, values.values()))
    at = np.unravel_index(np.arange(math.prod(shape)), shape) if shape else ()
    taken = (pd.Series(own).take(j).array for own, j in zip(values.values(), at, strict=True))
    return pd.DataFrame(dict(zip(values, taken, strict=True)), pd.RangeIndex(math.prod(shape)))


def _observed(
    variables: Variables, values: dict[str, list[Hashable]]
) -> tuple[pd.DataFrame, Array]:
    """The combinations of some factors' levels that the rows have, and their frequencies."""
    keys = pd.DataFrame({n: variables.columns[n] for n in values}, range(variables.model.n_rows))
    codes, cells = groups_of(keys)
    totals, kept = np.bincount(codes, variables.model.case_weights), np.ones(len(cells), bool)
    for name, levels in values.items():
        kept &= cells[name].isin(levels).to_numpy()
    if not kept.any():
        raise ValueError("No row has the levels in at, so they have no frequencies to weight by.")
    return cells[kept], totals[kept]


def _check_grid(values: dict[str, list[Hashable]], size: int) -> None:
    """Refuse a grid of more than ``MAX_CELLS``."""
    if size > MAX_CELLS:
        sizes = ", ".join(f"{n} ({len(own):,})" for n, own in values.items() if len(own) > 1)
        raise ValueError(
            f"The grid would have {size:,} cells, and the limit is {MAX_CELLS:,}. It crosses "
            f"{sizes}. Choose levels with at=, or use weights='proportional' or "
            "average_predictions()."
        )


def _grid(
    variables: Variables, shown: list[str], at: dict[str, list[Hashable]], proportional: bool
) -> tuple[pd.DataFrame, Array, list[str]]:
    """The reference grid, with the combinations of ``shown`` one after another.

    Also the weights of the cells of one such combination, and notes.
    """
    values = variables.factors | at
    counted = [n for n in variables.factors if proportional and n not in shown]
    crossed = {n: values[n] for n in [*shown, *values] if n not in counted}
    cells, totals = pd.DataFrame(index=[0]), np.ones(1)
    if counted:
        cells, totals = _observed(variables, {n: values[n] for n in counted})
    _check_grid(values, len(cells) * math.prod(map(len, crossed.values())))
    means = {n: variables.mean(n) for n in variables.columns if n not in values}
    grid = _crossed(crossed).merge(cells, how="cross").assign(**means)
    weights = np.tile(totals, math.prod(len(crossed[n]) for n in crossed if n not in shown))
    unread = variables.only_in_offset if variables.in_offset.isdisjoint(at) else set()
    held = {n: x for n, x in means.items() if n not in unread and not n.startswith("control(")}
    held |= {n: own[0] for n, own in at.items() if len(own) == 1 and n not in shown}
    texts = [f"{n} = {x:.4g}" if isinstance(x, float) else f"{n} = {x}" for n, x in held.items()]
    for name, role in variables.offsets.items():
        if name not in at and (role == "exposure" or variables.in_offset.isdisjoint(at)):
            texts.append("an exposure of 1" if role == "exposure" else "an offset of 0")
    over = ", ".join(n for n, own in values.items() if len(own) > 1 and n not in shown)
    notes = [f"Averaged over {over}, with {'proportional' if counted else 'equal'} weights."]
    notes = notes * bool(over) + [f"At {', '.join(texts)}."] * bool(texts)
    return grid, weights / weights.sum(), notes


@quiet
def marginal_means(
    results: Fitted,
    factors: str | Sequence[str] | None,
    by: Any,
    at: Any,
    weights: str,
    which: str,
    effects: str,
) -> Estimates:
    """g⁻¹(Σ_c w_c g(f(cell c))) over the grid's cells c, for each combination that is shown."""
    model, which, effects = results.model, _which(which), one_of("effects", effects, _EFFECTS)
    proportional = one_of("weights", weights, ("equal", "proportional")) == "proportional"
    variables = Variables(model, effects)
    at, by = variables.checked(at), names_in(by)
    shown = by + names_in(factors)
    for name in shown:
        variables.require(name, "by" if name in by else "factors")
        if name not in variables.factors and name not in at:
            raise ValueError(
                f"{name!r} is a number, not a factor. Give it values, as in at={{{name!r}: [0, 1]}}"
                f", or write C({name}) in the formula. The factors are "
                f"{columns.examples(variables.factors, 20) or 'none'}."
            )
        if shown.count(name) > 1:
            raise ValueError(f"{name!r} is named twice in factors and by. Keep one.")
    levels, means = {name: (variables.factors | at)[name] for name in shown}, {}
    if which in ("mean", "linear") and not (proportional and set(at) & set(variables.factors)):
        means = variables.average_absorbed([*shown, *at], proportional)
    check_count(count := math.prod(map(len, levels.values())), "means", "Choose levels with at=.")
    grid, shares, notes = _grid(variables, shown, at, proportional)
    rows, groups = variables.rows(grid, at), np.arange(count).repeat(shares.size)
    if rows and means:
        first = np.zeros(len(rows), int)
        terms = (means[j].take(first) if j in means else t for j, t in enumerate(rows.terms))
        rows = replace(rows, terms=tuple(terms))
        notes.append(
            f"Averaged over the absorbed {', '.join(model.effects[j].name for j in means)}."
        )
    scale = LINEAR if can.ZERO_PART in model.features else uncertainty.scale_of(which)
    sums, lost = _summed(results, which, rows, np.tile(shares, count), groups, scale)
    if scale is LINEAR and which != "linear":  # a limit of zero leaves the other cells their say
        estimability.warn_of_separated_rows(model, results._fit, sums[0].rows)
    else:
        lost |= (
            sums[0].weights @ estimability.separated_rows(model, results._fit, sums[0].rows)[0] > 0
        )
    found = uncertainty.estimate(results, sums[0].rows, [sums]).inverted(scale)
    found = replace(found, scale=uncertainty.scale_of(which))
    notes += _effect_notes(variables)
    index = index_from(_crossed(levels)) if shown else pd.Index([which])
    return _table(results, found, index, lost, f"{which} of {model.endog_names}", by, notes)


def _new_rows(
    variables: Variables, data: pd.DataFrame
) -> tuple[Callable[[Mapping[str, Any]], Rows | None], Array]:
    """What gives the rows of a frame with some columns set; and each row's weight."""
    model, weights = variables.model, np.ones(len(data))
    for role in ("freq_weights", "weights"):
        if (name := model.sample.sources.get(role)) and name in data:
            own = columns.numbers(data[name], role)
            columns.check_weights(own, f"The column {name!r}", role == "freq_weights")
            weights = weights * own
    if (mean := model.sample.parts[0].formula) and mean.controls:
        # A first-stage residual stays as it was observed, whatever value its regressor is given.
        seen = model.rows_for(data, True, dict.fromkeys(variables.offsets.values(), 1.0))
        controls = seen.filled(seen.designs[0].columns()[:, -len(mean.controls) :])
        data = data.assign(**dict(zip(mean.controls, controls.T, strict=True)))

    def build(values: Mapping[str, Any]) -> Rows:
        given = {role: values[name] for name, role in variables.offsets.items() if name in values}
        return model.rows_for(data.assign(**values), True, given | {"effects": variables.effects})

    return build, weights


@quiet
def average_predictions(
    results: Fitted,
    by: Any,
    at: Any,
    data: FrameLike | None,
    total: bool,
    which: str,
    effects: str | None,
) -> Estimates:
    """Σ_i w_i f(row i) within each group, over Σ_i w_i unless ``total``."""
    model, which = results.model, _which(which)
    variables = Variables(model, one_of("effects", effects or "conditional", _EFFECTS))
    values = variables.checked(at)
    data = None if data is None else columns.as_frame(data)
    build: Callable[[Mapping[str, Any]], Rows | None]
    if data is None:
        build, weights = variables.own_rows, model.case_weights
        if total and "weights" in model.sample.vectors:  # the population's, not rescaled to nobs
            weights = model.sample.vectors["weights"] * model.sample.vectors.get("freq_weights", 1)
    else:
        build, weights = _new_rows(variables, data)
    groups, keys = groups_of(variables.grouping(by, data))
    by = list(keys)
    check_count(len(keys) * math.prod(map(len, values.values())), "averages", "Use fewer groups.")
    weights = weights if total else weights / np.bincount(groups, weights)[groups]
    missing = []

    def sums() -> Iterator[list[Sum]]:
        for point in product(*values.values()):
            rows = build(dict(zip(values, point, strict=True)))
            found, lost = _summed(results, which, rows, weights, groups, LINEAR)
            estimability.warn_of_separated_rows(model, results._fit, found[0].rows)
            missing.append(lost)
            yield found

    each = sums()
    first = next(each)
    found = uncertainty.estimate(results, first[0].rows, chain([first], each))
    order = np.arange(found.value.size).reshape(-1, len(keys)).T.ravel()
    found = replace(found.take(order), scale=uncertainty.scale_of(which, total))
    listed = {n: own for n, own in values.items() if pd.api.types.is_list_like(at[n])}
    keys = keys.merge(_crossed(listed), how="cross", suffixes=(" (observed)", ""))
    title = f"{'total' if total else which} of {model.endog_names}"
    title = f"{which} {title}" if total and which != "mean" else title
    index = index_from(keys) if keys.shape[1] else pd.Index(["total" if total else which])
    notes = _effect_notes(variables)
    lost = np.concatenate(missing)[order]
    return _table(results, found, index, lost, title, list(keys)[: len(by)], notes)


@quiet
def transform(results: Fitted, function: Callable[[pd.Series], Any]) -> Estimates:
    """Any function of the parameters."""
    if not callable(function):
        raise TypeError("transform takes a function of params, such as lambda b: b['x'] / b['z'].")
    names = pd.Index(results.model.param_names)
    try:
        first = function(pd.Series(results.params.copy(), names))
    except KeyError as error:
        raise KeyError(f"{error} is not among {columns.examples(names, 30)}.") from error
    labelled = pd.Series(first) if np.ndim(first) < 2 else pd.Series(dtype=object)
    if labelled.dtype.kind not in "iufb":
        raise TypeError(
            f"The function must give a number, or a Series or dict of numbers, not {first!r}."
        )

    def evaluated(x: Array) -> Array:
        found = function(pd.Series(x, names, copy=True))
        return np.array(
            list(found.values()) if isinstance(found, Mapping) else found, float
        ).ravel()

    found, fit = uncertainty.of_parameters(results, evaluated), results._fit
    lost = np.zeros(len(labelled), bool)
    if fit.details.get("unidentified"):
        slopes = uncertainty.jacobian(evaluated, results.params, np.full(len(names), 1e-4))
        lost = estimability.separated_combinations(results.model, fit, slopes.T)
    index = pd.Index(["value"]) if np.isscalar(first) else labelled.index
    return _table(results, found, index, lost, "estimate", [], [])
