"""What a reader must be told about a posterior."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import chains
from lgnb_sm.inputs.columns import examples
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.specification import Specification

_UNIT_FREE = "Compare with priors=Priors.unit_free()."

PUBLISHED_GIBBS = (
    "collapse=False is the published sampler. It mixes slowly and may never reach large r, even "
    "when R-hat looks good. For inference use the default."
)
PUBLISHED_VB = (
    "collapse=False is the published mean-field algorithm. Its intervals are too narrow, and its "
    "answer depends on its start. For inference use the default."
)


def not_converged(names: list[str], run: chains.Run, published: bool) -> str:
    """The warning for a run, which names its worst parameters and the remedy."""
    high, low = np.argmax(run.rhat), np.argmin(run.ess)
    remedy = (
        "Leave out collapse=False."
        if published
        else "Leave out draws= to sample until convergence, or raise max_draws=. If that fails, "
        "the data say little about that parameter: give it a firmer prior, or simplify the model."
    )
    return (
        f"The chains have not converged: the largest R-hat is {run.rhat[high]:.3f} "
        f"({names[high]}; should be below {chains.RHAT_BELOW}) and the smallest ESS is "
        f"{run.ess[low]:.0f} ({names[low]}; should be {run.ess_target:.0f}). {remedy}"
    )


def _unstable(values: Array) -> bool:
    """Whether a few draws of a positive quantity make up much of its mean."""
    top = np.sort(values)[-max(values.size // 400, 1) :].sum()
    return values.size >= 400 and not np.isnan(top) and not top <= 0.15 * values.sum()


def _tails(model: Specification, record: Fit, flat: Array, kappa: Array) -> None:
    """Note a heavy-tailed posterior, and report medians where its means are unstable."""
    p = model.slices[0].stop
    log_rate = flat[:, :p] @ model.whitened[0].means
    if _unstable(kappa) or (not model.effects and _unstable(np.exp(log_rate - log_rate.max()))):
        record.details |= {"medians": True, "heavy": True}
        # Separate medians of correlated coefficients need not fit the data together.
        record.params[:p] += model.constant * (np.median(log_rate) - log_rate.mean())
        record.params[model.k_coef :] = np.median(flat[:, model.k_coef :], axis=0)
        record.notes.append(
            "The posterior is so heavy-tailed that averages over draws are unstable: too few rows "
            "are informative. The estimates of dispersion, and of the rate at the covariates' "
            "means, are medians, and fitted values use them. Rely on the intervals, not on the "
            f"sd. {_UNIT_FREE}"
        )
        return
    low, high = np.quantile(flat[:, : model.k_coef], [0.025, 0.975], axis=0)
    heavy = np.flatnonzero(flat[:, : model.k_coef].std(axis=0) > 0.4 * (high - low))
    if heavy.size and len(flat) >= 400:
        record.details["heavy"] = True
        record.notes.append(
            f"The posterior of {examples(model.param_names[j] for j in heavy)} is heavy-tailed: "
            "judge it by its median and interval, not by its mean and sd."
        )


def _split(theta: dict[str, Array]) -> list[str]:
    """A note, if the lognormal share sigma2 / (sigma2 + ln(1 + alpha)) is hardly known."""
    share = theta["sigma2"] / (theta["sigma2"] + np.log1p(theta["alpha"]))
    low, high = np.quantile(share, [0.025, 0.975])
    if high - low < 0.5:
        return []
    return [
        "The data cannot separate the gamma part from the lognormal part: the lognormal share of "
        f"the dispersion lies between {low:.0%} and {high:.0%}, and P(r > 1000) is "
        f"{np.mean(theta['alpha'] < 1e-3):.2f}. Report kappa, not sigma2 or r."
    ]


def _prior_pull(model: Specification, kappa: Array) -> list[str]:
    """Where a default prior has moved the dispersion well away from the likelihood's."""
    best, p, notes = model.maximum, model.k_coef, []
    given, d = model.priors, model.distribution
    if d.dispersion and d.has_kappa and not (given and (given.r or given.precision)):
        by_ml = float(d.kappa(*best.x[p:]))
        if np.mean(kappa <= by_ml) < 0.15 and np.median(kappa) < 0.1:
            notes.append(
                f"The default priors keep the dispersion away from zero: kappa is {by_ml:.3g} by "
                f"maximum likelihood. {_UNIT_FREE}"
            )
    return notes


def add(model: Specification, record: Fit) -> None:
    """Add the notes. Unstable means become medians in the record."""
    assert record.draws is not None
    d, flat = model.distribution, record.draws.reshape(-1, record.params.size)
    theta = dict(zip(d.dispersion, flat[:, model.k_coef :].T, strict=False))
    kappa = d.kappa(*theta.values()) + np.zeros(len(flat))
    _tails(model, record, flat, kappa)
    if record.details.get("published"):
        return
    if np.mean(kappa > 1000 * model.largest ** (2 - d.count.variance_power)) > 0.1:
        record.notes.append(
            "The data put no upper limit on the dispersion, so it and the intercept mostly "
            "reflect the prior. Use a firmer one, or another family."
        )
    positives = model.likelihood.totals.positives
    if record.method == "vb" and positives < 10 * record.params.size:
        record.notes.append(
            "With under ten positive counts for each parameter, variational intervals can be much "
            "too narrow. Check them with method='mh'."
        )
    if len(theta) == 2 and d.has_normal_effect:
        record.notes += _split(theta)
    if not model.effects and model.maximum.converged:
        record.notes += _prior_pull(model, kappa)
