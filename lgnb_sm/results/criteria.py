"""Criteria that need each row's likelihood under each draw, and the export to ArviZ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, evenly_spaced, quiet
from lgnb_sm._warnings import warn
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.results import netcdf, random_effects
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.prediction.predictive import Predictive

_K_LIMIT, _VARIANCE_LIMIT = 0.7, 0.4


@dataclass(frozen=True)
class Criterion:
    """An estimate of the expected log predictive density, ``elpd``; higher is better.

    ``p`` is the effective number of parameters. As in ArviZ, ``elpd_loo`` and ``p_loo``, or
    ``elpd_waic`` and ``p_waic``, are other names for the two.
    """

    kind: str
    elpd: float
    se: float
    p: float
    warning: str | None
    pointwise: Any = field(repr=False)
    pareto_k: Any = field(default=None, repr=False)

    @property
    def ic(self) -> float:
        """``-2 * elpd``, on the scale of AIC and DIC."""
        return -2 * self.elpd

    def __getattr__(self, name: str) -> float:
        short, _, kind = name.partition("_")
        if short in ("elpd", "p") and kind == self.kind:
            return getattr(self, short)
        raise AttributeError(name)

    def __str__(self) -> str:
        line = f"elpd_{self.kind} {self.elpd:.2f} (se {self.se:.2f}), p_{self.kind} {self.p:.2f}"
        return line if self.warning is None else f"{line}\n{self.warning}"


class Scored(NamedTuple):
    """The rows that a criterion adds up.

    ``reduce`` applies a function of (draw, row) log-likelihoods to all the rows, in blocks.
    """

    reduce: Callable[[Callable[[Array], Array]], Array]
    weights: Array
    rows: Rows


def scored(results: Fitted) -> Scored:
    """Each row's log-likelihood, under as many evenly spaced draws as the rows afford."""
    every, model = results._all, results.model
    most = max(4000, 2 * 10**6 // model.n_rows) if model.n_rows < 20_000 else 500
    draws, rows = every.take(evenly_spaced(len(every), most)), results._rows
    reduce = partial(draws.reduce, rows, results._log_probabilities())
    return Scored(reduce, model.case_weights, rows)


def _log_mean(loglike: Array) -> Array:
    """log(Σₛ exp(loglikeₛ) / S), from (draw, row)."""
    return special.logsumexp(loglike, axis=0) - np.log(len(loglike))


def _criterion(
    given: Scored, kind: str, elpd: Array, fit: Array, message: str, k: Array | None
) -> Criterion:
    """elpd = Σ w elpd_i, with the error √Σ w (elpd_i - mean)² and p = Σ w fit_i - elpd."""
    if message:
        warn(message)
    _, weights, rows = given
    total = float((weights * elpd).sum())
    se = np.sqrt((weights * (elpd - total / weights.sum()) ** 2).sum())
    pareto = None if k is None else rows.labelled(k)
    p = float((weights * fit).sum()) - total
    return Criterion(kind, total, float(se), p, message or None, rows.labelled(elpd), pareto)


def difference(one: Criterion, other: Criterion, weights: Array) -> tuple[float, float]:
    """Σ w d, and its standard error √Σ w (d - mean d)², for the rows' differences d in elpd."""
    gaps = np.asarray(one.pointwise) - np.asarray(other.pointwise)
    total = float((weights * gaps).sum())
    return total, float(np.sqrt((weights * (gaps - total / weights.sum()) ** 2).sum()))


def _rows_named(given: Scored, flagged: Array) -> str:
    index, at = given.rows.index, np.flatnonzero(flagged)
    labels = ", ".join(map(str, at[:5] if index is None else index[at[:5]]))
    return f"{at.size} row(s) ({labels}{', ...' * (at.size > 5)})"


def loo(given: Scored) -> Criterion:
    """Leave-one-out by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    from arviz_stats.base import array_stats

    def smoothed(loglike: Array) -> Array:
        # A row that every draw explains alike has no tail to fit.
        varying = np.ptp(np.sort(loglike, axis=0)[: max(len(loglike) // 50, 5)], axis=0) > 1e-9
        weights, k = np.full(loglike.shape, -np.log(len(loglike))), np.zeros(loglike.shape[1])
        if varying.any():
            found, k[varying] = array_stats.psislw(loglike.T[varying], r_eff=1.0)
            # Where ties defeat the smoothing, the raw weights stand.
            found = np.where(np.isnan(found).any(axis=1, keepdims=True), -loglike.T[varying], found)
            weights[:, varying] = special.log_softmax(found.T, axis=0)
        return np.array([special.logsumexp(weights + loglike, axis=0), _log_mean(loglike), k])

    elpd, fit, k = given.reduce(smoothed)
    message = ""
    if (high := ~(k <= _K_LIMIT)).any():
        message = (
            f"Pareto k is above {_K_LIMIT} for {_rows_named(given, high)}, so LOO is "
            "optimistic there. Those rows sway the fit: look at them, or refit without each."
        )
    return _criterion(given, "loo", elpd, fit, message, k)


def waic(given: Scored) -> Criterion:
    """Σ [ln E p(y | θ) - Var ln p(y | θ)] over the rows, for moments over the draws."""
    fit, variance = given.reduce(lambda values: np.array([_log_mean(values), values.var(0)]))
    message = ""
    if (high := variance > _VARIANCE_LIMIT).any():
        message = (
            f"The log-likelihood's variance is above {_VARIANCE_LIMIT} for "
            f"{_rows_named(given, high)}, so WAIC is unreliable. Use loo() and its Pareto k."
        )
    return _criterion(given, "waic", fit - variance, fit, message, None)


@quiet
def to_arviz(results: Fitted, log_likelihood: bool | None) -> Any:
    """With effects, the draws are the thinned ones that effects were kept for.

    ArviZ knows no frequency weights, so a weighted fit gives its log-likelihood only on request.
    """
    model, latent = results.model, results._fit.latent
    draws: Predictive = results._all
    flat, chains = results._flat if latent is None else latent, len(results._chains)

    def by_chain(values: Array) -> Array:
        return values.reshape(chains, -1, *values.shape[1:])

    export, k = netcdf.Export(), len(model.param_names)
    for j, name in enumerate(model.param_names):
        export.add("posterior", export.name(name), by_chain(flat[:, j]))
    for title, labels, at in random_effects.by_value(model):
        level = export.dimension(f"{title}_level", labels)
        shown = random_effects.shown(model)[at]
        values = flat[:, k : k + shown.shape[1]] @ shown.T
        export.add("posterior", export.name(f"{title}_effect"), by_chain(values), level)
    weighted = model.nobs != model.n_rows
    if log_likelihood is None:
        log_likelihood = model.has_data and not weighted and len(draws) * model.n_rows <= 5e7
    if log_likelihood:
        name, row = export.name(model.endog_names), export.name("observation")
        values = draws.per_draw(results._rows, results._log_probabilities())
        y, upper = results._bounds
        export.add("log_likelihood", name, by_chain(values), row)
        export.add("observed_data", name, y, row)
        if upper is not y:
            export.add("observed_data", export.name("upper"), upper, row)
    if log_likelihood and weighted and model.freq_weights is not None:
        export.add("constant_data", export.name("freq_weights"), model.freq_weights, row)
        message = (
            "The log-likelihood counts each row once, and ArviZ ignores the freq_weights in "
            "constant_data, so its totals are not this fit's. Use loo() and waic() of the results."
        )
        warn(message)
    return export.to_arviz()
