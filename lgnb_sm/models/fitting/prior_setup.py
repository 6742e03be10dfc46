"""From a user's ``Priors`` and a model's defaults to a prior on its whitened parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.posterior import CoefficientPrior, Posterior
from lgnb_sm.inputs import columns
from lgnb_sm.priors import ARD, CoefPrior, Flat, Normal, Priors, ScalePrior
from lgnb_sm.regression.naming import PREDICTORS
from lgnb_sm.regression.specification import Specification

#: The sd of a zero part's default prior, on the logit at the means and for one sd of a covariate.
WEAK_SD = 5.0


def _coefficient_priors(model: Specification) -> list[CoefPrior | None]:
    """One prior for each coefficient; None stands for the weak default of a further part."""
    given, p = (model.priors or Priors()).coef, model.slices[0].stop
    default = ARD() if model.distribution.has_normal_effect else Flat()
    if not isinstance(given, Mapping):
        return [given or default] * p + [None if given == Flat() else given] * (model.k_coef - p)
    chosen: list[CoefPrior | None] = [default] * p + [None] * (model.k_coef - p)
    names = model.param_names[: model.k_coef]
    known = model.terms | {name: [j] for j, name in enumerate(names)}
    # A prior on one coefficient overrides the prior on its whole term.
    for key in sorted(given, key=lambda key: key in names):
        if key not in known:
            raise ValueError(
                f"There is a prior on {key!r}, which is not a term of the model."
                f"{columns.suggestion(str(key), known)} The terms are {list(known)}."
            )
        for j in known[key]:
            chosen[j] = given[key]
    for part, span in zip(model.distribution.predictors, model.slices, strict=True):
        if part in ("inflation", "dispersion") and Flat() in chosen[span]:
            raise ValueError(
                f"A Flat prior on {names[chosen.index(Flat(), span.start)]!r} makes the posterior "
                f"improper: the likelihood levels off as the {part} goes to zero. Use a "
                "Normal prior."
            )
    return chosen


def flat_coefficients(model: Specification) -> list[str]:
    """The names of the coefficients whose prior is flat."""
    pairs = zip(model.param_names, _coefficient_priors(model), strict=False)
    return [name for name, prior in pairs if prior == Flat()]


def without_defaults(model: Specification) -> Priors:
    """The user's priors, with the unit-free ones wherever a default was left."""
    given = model.priors or Priors()
    own = {name: prior for name, prior in vars(given).items() if prior is not None}
    if isinstance(given.coef, Mapping):
        covered = {j for key in given.coef for j in model.terms.get(key, ())}
        rest = (model.param_names[j] for j in range(model.slices[0].stop) if j not in covered)
        own["coef"] = dict.fromkeys(rest, Flat()) | dict(given.coef)
    return replace(Priors.unit_free(), **own)


def _level_prior(model: Specification, chosen: list[CoefPrior | None]) -> Normal | None:
    """A weak prior on the log-rate at the covariates' means, where truncation needs one.

    Without zeros to fit, the likelihood levels off as ``alpha`` rises and the rate falls together.
    """
    d = model.distribution
    held = any(isinstance(chosen[j], Normal) for j in np.flatnonzero(model.constant))
    if held or not (d.truncates and d.count.has_alpha):
        return None

    def log_rates(part: Likelihood) -> float:
        return float(part.weighted(part.y > 0) @ (np.log(np.maximum(part.y, 1)) - part.offset))

    mean = model.likelihood.fold(log_rates) / model.likelihood.totals.positives
    return Normal(round(mean, 2), WEAK_SD)


def _with_level(model: Specification, prior: CoefficientPrior, level: Normal) -> CoefficientPrior:
    """The prior with one more normal row, on the first predictor at its columns' means."""
    row, part = np.zeros(model.k_coef), model.whitened[0]
    row[model.slices[0]] = part.means @ part.transform / level.sd
    centres = np.append(prior.normal_centre, level.mean / level.sd)
    return replace(prior, normal_rows=np.vstack([prior.normal_rows, row]), normal_centre=centres)


def term_priors(model: Specification) -> CoefficientPrior:
    """The priors on single coefficients."""
    return _coefficient_prior(model, _coefficient_priors(model))


def _coefficient_prior(model: Specification, chosen: list[CoefPrior | None]) -> CoefficientPrior:
    """The priors on the user's coefficients, as one on the whitened ones. None is unit-free."""
    p, first = model.k_coef, model.slices[0].stop
    to_user, loading = model.transform[:p, :p], np.append(model.constant, np.zeros(p - first))
    rows, centres = [], []
    for j, prior in enumerate(chosen):
        if isinstance(prior, Normal):
            rows.append(to_user[j] / prior.sd)
            centres.append(prior.mean / prior.sd)
        elif prior is None:
            i = next(i for i, span in enumerate(model.slices) if j < span.stop)
            part, span = model.whitened[i], model.slices[i]
            row = (
                part.spreads[j - span.start] * to_user[j]
                if model.varying[i][j - span.start]
                else part.means @ to_user[span]
            )
            rows.append(row / WEAK_SD)
            centres.append(0.0)
    sparse = {j: prior for j, prior in enumerate(chosen) if isinstance(prior, ARD)}
    return CoefficientPrior(
        np.reshape(rows, (-1, p)),
        np.array(centres),
        to_user[list(sparse)],
        loading[list(sparse)],
        np.array([prior.shape for prior in sparse.values()]),
        np.array([prior.rate for prior in sparse.values()]),
    )


def _reciprocal_priors(model: Specification) -> dict[str, ScalePrior]:
    given, d = model.priors or Priors(), model.distribution
    return dict(d.count.reciprocal_prior(name, given) for name in d.dispersion)


def _in_words(model: Specification, chosen: list[CoefPrior | None]) -> list[str]:
    """The coefficients' priors, with the commonest named last."""
    groups: dict[CoefPrior | None, list[str]] = {}
    for name, prior in zip(model.param_names, chosen, strict=False):
        groups.setdefault(prior, []).append(name)
    commonest = max((prior for prior in groups if prior), key=lambda prior: len(groups[prior]))
    words = [
        f"{', '.join(names)} ~ {prior}"
        for prior, names in groups.items()
        if prior not in (None, commonest)
    ]
    words.append(f"{'other ' * bool(words)}coefficients ~ {commonest}")
    parts = " and ".join(PREDICTORS[name].part for name in model.distribution.predictors[1:])
    return words + [f"standardised {parts} part ~ {Normal(0, WEAK_SD)}"] * (None in groups)


def _effects_in_words(model: Specification) -> list[str]:
    """The prior of each parameter of the effects. A prior on the sd of no effect is an error."""
    given, known = (model.priors or Priors()).sd, [effect.name for effect in model.effects]
    for key in given if isinstance(given, Mapping) else ():
        if key not in known:
            raise ValueError(
                f"There is a prior on the sd of {key!r}, which is not an effect of the model."
                f"{columns.suggestion(str(key), known)} The effects are {sorted(set(known))}."
            )
    own = [words for effect in model.gaussian for words in effect.priors_in_words]
    own = [re.sub(r"1 / sqrt\(1 / (.*)\^2\)", r"\1", words) for words in own]
    names = model.param_names[len(model.transform) :]
    return [f"{name} ~ {prior}" for name, prior in zip(names, own, strict=True)]


def posterior(model: Specification) -> tuple[Posterior, list[str]]:
    """The posterior, and its priors in words."""
    chosen, reciprocal = _coefficient_priors(model), _reciprocal_priors(model)
    words = _in_words(model, chosen) + [f"{name} ~ {prior}" for name, prior in reciprocal.items()]
    prior = _coefficient_prior(model, chosen)
    if level := _level_prior(model, chosen):
        prior = _with_level(model, prior, level)
        words.append(f"log-rate at the means ~ {level}")
    words += _effects_in_words(model)
    return Posterior(model.likelihood, prior, tuple(reciprocal.values())), words
