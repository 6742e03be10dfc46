"""The negative binomial's dispersion in one sample, without covariates."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm._numeric import Array, quiet, tails
from lgnb_sm._typing import ArrayLike, ColumnLike, Seed
from lgnb_sm._warnings import warn
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import NB2
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.mcmc import chains
from lgnb_sm.inference.optimize import fixed
from lgnb_sm.inference.published import one_sample
from lgnb_sm.inference.rows import Totals
from lgnb_sm.inputs.from_arrays import from_arrays
from lgnb_sm.inputs.options import known, one_of, resolve_seed, whole_numbers
from lgnb_sm.models.fitting import posterior_notes
from lgnb_sm.priors import Gamma
from lgnb_sm.regression.checks import whole_counts

_METHODS = ("gibbs", "vb", "mle", "mme", "mqle")


@dataclass
class DispersionResults:
    """An estimate of ``r``: for Gibbs and VB, its posterior mean.

    ``se`` and ``conf_int`` are NaN for MME and MQLE. Gibbs adds ``draws``, ``rhat``, ``ess``,
    ``mcse`` and ``seed``; VB adds ``lower_bound``.
    """

    method: str
    r: float
    mean: float
    nobs: int
    se: float = np.nan
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    draws: pd.DataFrame | None = None
    rhat: float | None = None
    ess: float | None = None
    mcse: float | None = None
    seed: int | None = None
    lower_bound: Array | None = None
    _basis: Any = None  # the variational factor, or the likelihood and its maximum

    @property
    def alpha(self) -> float:
        """1 / r."""
        return 1 / self.r

    @quiet
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A credible interval for ``r``, or for MLE a profile-likelihood interval."""
        levels = tails(alpha)
        if self.method == "mle":
            likelihood, best = self._basis
            guess = (best.x[1] + 1 / self.mean) * np.sqrt(2 / self.nobs)
            limits = (
                1 / np.array(fixed.profile_interval(likelihood, best, 1, guess, 1 - alpha))[::-1]
            )
        elif self.draws is not None:
            limits = np.quantile(self.draws, levels)
        else:
            limits = self._basis.quantile(levels) if self.method == "vb" else levels * np.nan
        upper = limits[1] if self.r < np.inf or np.isnan(limits[1]) else np.inf
        return float(limits[0]), float(upper)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        interval = "" if np.isnan(low) else f", 95% interval {low:.4g} to {high:.4g}"
        line = f"r = {self.r:.4f}{interval} ({self.method}, {self.nobs} counts)"
        return "\n".join([line, *self.notes])


def _by_likelihood(found: DispersionResults, values: Array, frequencies: Array) -> None:
    """Fill in the MLE of r = 1 / alpha, with se(r) = r² se(alpha) by the delta method."""
    likelihood = Likelihood(
        values, (Dense.ones(values.size),), 0 * values, frequencies, distribution=NB2()
    )
    best = fixed.fit(likelihood)
    found.r = float(1 / best.x[1])
    found.converged = best.converged
    found._basis = (likelihood, best)
    found.se = float(found.r**2 / np.sqrt(-best.hessian[1, 1])) if best.x[1] else np.nan


def _by_gibbs(
    found: DispersionResults,
    data: tuple[Array, Array, Gamma, float],
    seed: Seed = None,
    **options: Any,
) -> None:
    """Fill in the posterior mean and sd of r, its draws and their diagnostics."""
    from arviz_stats.base import array_stats

    found.seed, settings = resolve_seed(seed), chains.Options(**options)
    settings.check_size(1)
    rng = np.random.default_rng(found.seed)
    run = chains.run(
        rng, one_sample.OneSampleSampler(rng, *data, settings.chains), settings, lambda t: t.params
    )
    draws = run.trace.params[..., 0]
    index = pd.MultiIndex.from_product(list(map(range, draws.shape)), names=["chain", "draw"])
    found.draws, found.converged = pd.DataFrame({"r": draws.ravel()}, index), run.converged
    found.r, found.se = float(draws.mean()), float(draws.std(ddof=1))
    found.rhat, found.ess = float(run.rhat[0]), float(run.ess[0])
    found.mcse = float(array_stats.mcse(draws, method="mean"))
    if not run.converged:
        found.notes.append(posterior_notes.not_converged(["r"], run, published=False))


@quiet
def estimate_dispersion(
    counts: ArrayLike,
    method: str = "gibbs",
    *,
    freq_weights: ColumnLike | None = None,
    prior: Gamma | None = None,
    **options: Any,
) -> DispersionResults:
    """Estimate ``r`` in the variance ``mean + mean**2 / r``. Missing counts are dropped.

    A sample whose variance is not above its mean gives ``r = inf`` and a note, by every method.

    Parameters
    ----------
    counts : array_like
    method : {"gibbs", "vb", "mle", "mme", "mqle"}
        The last three are maximum likelihood, moments and extended quasi-likelihood.
    freq_weights : array_like, optional
    prior : Gamma, optional
        For ``r``, in Gibbs and VB. The default is ``Gamma(0.01, 0.01)``.
    **options
        For Gibbs, ``seed``, ``chains``, ``draws``, ``burn``, ``thin`` and ``progress``.

    Examples
    --------
    >>> found = estimate_dispersion(range(8), "mme", freq_weights=[70, 38, 17, 10, 9, 3, 2, 1])
    >>> round(found.r, 4)
    1.1667
    """
    method = one_of("method", method, _METHODS)
    valid = ("seed", "chains", "draws", "burn", "thin", "progress", "max_draws")
    known(options, valid if method == "gibbs" else valid[:1], f"method={method!r}")
    whole_numbers(options)
    if not isinstance(prior := prior or Gamma(), Gamma):
        raise TypeError(f"prior must be a lgnb_sm.priors.Gamma, not {prior!r}.")
    sample = from_arrays(counts, {"exog": None}, {"freq_weights": freq_weights})
    whole_counts(sample.response, Totals.of(sample.y))
    values, index = np.unique(sample.y, return_inverse=True)
    frequencies = np.bincount(index, sample.vectors.get("freq_weights")).astype(float)
    if (n := round(frequencies.sum())) < 2:
        raise ValueError("Estimating a dispersion needs at least two counts.")
    phi, mean = one_sample.moments(values, frequencies), float(frequencies @ values / n)
    found = DispersionResults(method, np.inf, mean, n)
    data = values, frequencies, prior, 1 / max(phi, 0.01 / mean, 1e-3)
    if method == "gibbs":
        _by_gibbs(found, data, **options)
    elif method == "vb":
        q, bound, found.converged = one_sample.variational(*data)
        found.r, found.se, found._basis = float(q.mean), float(np.sqrt(q.shape) / q.rate), q
        found.lower_bound = np.array(bound)
        found.notes.append("This interval is too narrow: q treats r and p as independent.")
    elif method == "mle":
        _by_likelihood(found, values, frequencies)
    elif (
        estimate := phi if method == "mme" else one_sample.quasi_likelihood(values, frequencies)
    ) > 0:
        found.r = float(1 / estimate)
    if phi <= 1e-12 or found.r == np.inf:
        found.r, found.se = np.inf, np.nan
        found.notes.append(
            f"r is infinite: with variance {mean + phi * mean**2:.4g} and mean {mean:.4g}, the "
            "sample is under-dispersed or Poisson, and shows no over-dispersion. A finite "
            "posterior value would come from the prior."
        )
    if not found.converged:
        warn(f"The estimate of r has not converged. {found!r}", ConvergenceWarning)
    return found
