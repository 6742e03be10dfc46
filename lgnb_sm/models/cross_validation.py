"""Cross-validation: each fold is scored by the same model, built again from the other rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgnb_sm import _capabilities as can
from lgnb_sm import _progress, _threads
from lgnb_sm._numeric import Array
from lgnb_sm._private import PenalizedMixin
from lgnb_sm._typing import ColumnLike, Seed
from lgnb_sm._warnings import warn
from lgnb_sm.inputs import columns
from lgnb_sm.inputs.effect_options import Groups
from lgnb_sm.inputs.effects.base import LabelledEffect, levels_of
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.models.base import CountRegression
from lgnb_sm.models.multivariate import MultivariateLGNB
from lgnb_sm.regression import observed
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.results.applied import scores
from lgnb_sm.results.statsmodels_wrappers import unwrap


class _Fold(NamedTuple):
    """A fold's scores, over so many rows, and what the user must be told of it."""

    scores: pd.Series
    scored: int
    converged: bool
    notes: list[str]


def _assigned(
    model: CountRegression, folds: int, groups: ColumnLike | None, rng: np.random.Generator
) -> Array:
    """Each row's fold. Groups are dealt out in a random order, so that their numbers are even."""
    folds = whole_number("folds", folds, 2)
    codes, units = np.arange(model.n_rows), f"the model has only {model.n_rows} row(s)"
    if groups is not None:
        series = observed.of_fit(model, {}).column(groups, "groups")
        codes, labels = levels_of([series])
        subject = columns.described("groups", series)
        units = f"{subject} has only {len(labels)} group(s) in its {codes.size} row(s)"
    if folds > codes.max() + 1:
        raise ValueError(f"There are {folds} folds, but {units}. Ask for fewer folds.")
    return (rng.permutation(codes.max() + 1) % folds)[codes]


def _on_rows(effect: LabelledEffect, kept: Array) -> LabelledEffect:
    """The effect of ``spatial=`` or ``groups=`` on some rows. A group without any becomes new."""
    if not isinstance(effect, Groups):
        return replace(effect, codes=effect.codes[kept])
    present, codes = np.unique(effect.codes[kept], return_inverse=True)
    return replace(effect, codes=codes, labels=effect.labels[present])


def _training_sample(sample: Sample, held: Array) -> Sample:
    """The sample without the rows ``held``. Formulas learn again, and a map keeps its areas."""
    if (origin := sample.origin) is not None and sample.text is not None:
        hidden = ~origin.keep
        hidden[origin.keep] = held
        found = origin.rebuild(origin.left_out._replace(held_out=hidden))
        assert found.origin is not None
        kept = found.origin.keep[origin.keep]
    else:
        kept = ~held
        found = replace(
            sample,
            y=sample.y[kept],
            designs=[design.take(np.flatnonzero(kept)) for design in sample.designs],
            vectors={role: values[kept] for role, values in sample.vectors.items()},
            index=None if sample.index is None else sample.index[kept],
            origin=None,
            effects=[],
        )
    of_options = [_on_rows(effect, kept) for effect in sample.effects if effect.role]
    return replace(found, effects=of_options + found.effects)


def _whole_frame(sample: Sample) -> pd.DataFrame | None:
    """The caller's columns on the model's rows, with any variables that came from elsewhere."""
    if sample.origin is None or sample.origin.frame is None or sample.frame is None:
        return None
    frame, keep = sample.origin.frame, sample.origin.keep
    names = [name for name in (*columns.names_of(frame), *frame.index.names) if name is not None]
    own = {
        name: columns.column_of(frame, name, "")[keep].reset_index(drop=True)
        for name in names
        if names.count(name) == 1 or name in frame.index.names
    }
    return pd.DataFrame(dict(sample.frame.items()) | own)


def _held_out(
    model: CountRegression, frame: pd.DataFrame | None, held: Array
) -> tuple[pd.DataFrame | Array, dict[str, object]]:
    """Some of the model's rows as new data, and the options that go with them."""
    sample, at = model.sample, np.flatnonzero(held)
    options: dict[str, object] = {role: values[at] for role, values in sample.vectors.items()}
    options |= {e.role: e.labels[e.codes[at]].to_numpy() for e in sample.effects if e.role}
    options |= {"endog": sample.y[at], "unseen": "nan"}
    if frame is not None:
        return frame.iloc[at], options
    first, *others = (design.take(at).columns() for design in sample.designs)
    roles = [PREDICTORS[name].role for name in model.distribution.predictors[1:]]
    return first, options | dict(zip(roles, others, strict=True))


def _beyond_knots(
    training: CountRegression, model: CountRegression, frame: pd.DataFrame, held: Array
) -> Array:
    """The rows outside the training range of a variable whose term, as ``bs()``, stops there."""
    names = {name for formula in training.sample.formulas for name in formula.kinds}
    numeric = frame[[name for name in frame if name in names]].select_dtypes("number")
    inside = {name: x.clip(x[~held].min(), x[~held].max()) for name, x in numeric.items()}
    found = np.zeros(held.size, bool)
    for name, values in numeric.items():
        if not (rows := (values.notna() & (values != inside[name])).to_numpy(bool)).any():
            continue
        alone = frame.assign(**inside | {name: values})
        try:
            observed.of_new_rows(training, *_held_out(model, alone, rows))
        except ValueError:
            found |= rows
    return found


def _score(
    model: CountRegression, frame: pd.DataFrame | None, held: Array, options: Mapping[str, Any]
) -> _Fold:
    """Fit without the rows ``held``, and score those."""
    training = model.on(_training_sample(model.sample, held))
    if isinstance(model, PenalizedMixin):
        training.__dict__.update(penal=model.penal, pen_weight=model.pen_weight)
    results = unwrap(training.fit(**options))
    if frame is not None:
        held = held & ~_beyond_knots(results.model, model, frame, held)
    if not held.any():
        raise ValueError(
            "All of its rows lie beyond the knots of a spline. Give the spline bounds."
        )
    seen = observed.of_new_rows(results.model, *_held_out(model, frame, held))
    found = scores.means(results, seen)
    return _Fold(found, seen.y.size, results.converged, scores.limits(results, seen))


def cross_validate(
    model: CountRegression,
    folds: int = 10,
    groups: ColumnLike | None = None,
    seed: Seed = None,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> pd.DataFrame:
    """The scores of ``score_predictions`` for each fold, from a fit to the other rows.

    Each fit learns its levels, knots and centring from its own rows. A new level of a random
    effect is integrated out. A row with a new level of a factor has no prediction: it is left out,
    with a warning. A fold that cannot be fitted gets NaN, with a warning.

    Parameters
    ----------
    model
        A model before ``fit``, such as ``smf.poisson("y ~ x", data)``.
    groups : str or array_like, optional
        Rows with one label stay in one fold.
    seed : int, optional
        Sets the folds and any draws. Models of the same rows get the same folds from one seed.
    n_jobs : int, optional
        The number of folds fitted at once, on threads. It does not change the answer.
    **fit_options
        Those of ``fit``, such as ``method``.

    Returns
    -------
    DataFrame
        Its ``attrs`` list each fold's rows ``scored`` and ``unscored``, and if it ``converged``.
    """
    if isinstance(model, MultivariateLGNB):
        can.require("cross_validate()", can.OUTCOMES)
    if not isinstance(model, CountRegression):
        raise TypeError(
            "cross_validate takes a model before fit, such as smf.poisson('y ~ x', data) from "
            f"lgnb_sm.formula.api, not a {type(model).__name__}. For a fit, pass res.model."
        )
    can.require(*model.features, "cross_validate()")
    model.require_data()
    frame = _whole_frame(model.sample)
    if frame is None and model.sample.text is not None:
        raise ValueError(
            "A loaded model lacks the data that its formula was read from. Build it again."
        )
    rng = np.random.default_rng(seed)
    assigned = _assigned(model, folds, groups, rng)
    seeds = rng.integers(2**32, size=folds).tolist()

    def attempt(fold: int) -> _Fold | ValueError:
        options = fit_options | {"seed": seeds[fold], "n_jobs": 1, "progress": False}
        try:
            return _score(model, frame, assigned == fold, options)
        except can.Refused:
            raise
        except ValueError as error:
            return error

    found = []
    with _threads.using(n_jobs), _progress.elapsed("Cross-validating", progress):
        for outcome in _threads.mapped(attempt, range(folds)):
            found.append(outcome)
            _progress.retitle(f"Cross-validating, {len(found)} of {folds} folds done")
    return _table(found, np.bincount(assigned))


def _table(found: list[_Fold | ValueError], sizes: Array) -> pd.DataFrame:
    """The folds' scores, with warnings of what they lack. If every fold failed, the first error."""
    errors = {fold: error for fold, error in enumerate(found) if isinstance(error, ValueError)}
    if len(errors) == len(found):
        raise ValueError(f"No fold could be fitted and scored. In the first: {errors[0]}")
    nothing = _Fold(pd.Series(np.nan, scores.SCORES), 0, False, [])
    done = [nothing if isinstance(fold, ValueError) else fold for fold in found]
    unscored = sizes - [fold.scored for fold in done]
    notes = [f"Fold {fold} has no scores. {error}" for fold, error in errors.items()]
    if lost := np.delete(unscored, list(errors)).sum():
        notes.append(
            f"{lost} of {sizes.sum()} row(s) were not scored: each has a level, or a value of a "
            "term, that its fold's fit did not see. Merge rare levels, or fit them as (1 | f)."
        )
    for note in dict.fromkeys(notes + [note for fold in done for note in fold.notes]):
        warn(note)
    table = pd.DataFrame([fold.scores for fold in done], pd.RangeIndex(len(done), name="fold"))
    table.attrs = {
        "scored": [fold.scored for fold in done],
        "unscored": unscored.tolist(),
        "converged": [fold.converged for fold in done],
    }
    return table
