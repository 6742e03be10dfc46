"""Factorize a table of counts."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lgnb_sm import _progress, _threads
from lgnb_sm._numeric import Array, evenly_spaced, quiet
from lgnb_sm._typing import MatrixLike, Seed
from lgnb_sm._warnings import warn
from lgnb_sm.inference.factorization import gibbs, variational
from lgnb_sm.inference.factorization.model import Model
from lgnb_sm.inference.factorization.table import SparseCounts
from lgnb_sm.inference.factorization.uncertainty import DrawnFactors, NormalFactors, Uncertainty
from lgnb_sm.inference.mcmc import chains
from lgnb_sm.inputs import count_table
from lgnb_sm.inputs import options as checks
from lgnb_sm.inputs.options import resolve_seed, whole_number
from lgnb_sm.priors import HALF_T, Flat, Normal, Priors
from lgnb_sm.regression.factorization import FAMILIES, Factorization
from lgnb_sm.results.factorization import FactorizationResults

_MAXITER, _TOL = 1000, 1e-3
_MOST_SAMPLED_CELLS, _KEPT_DRAWS = 100_000, 2000


class _Found(NamedTuple):
    uncertainty: Uncertainty
    tau: Array
    details: dict[str, float]
    failure: str  # empty if the fit converged


def _vb(
    rng: np.random.Generator,
    table: SparseCounts,
    model: Model,
    maxiter: int = _MAXITER,
    tol: float = _TOL,
    progress: bool | None = None,
) -> _Found:
    """Fit by coordinate ascent on the variational lower bound."""
    if not (isinstance(tol, Real) and 0 < tol < np.inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    with _progress.bar(maxiter, "Factorizing", "sweep", progress) as bar:
        state, sweeps, change, converged = variational.fit(
            rng, table, model, maxiter, tol, bar.update
        )
    alpha = np.exp(state.log_alpha) * bool(model.r)
    spread = bool(model.r) / np.sqrt(np.maximum(state.information, 0.1))
    moved = f": the last three moved a log-mean or dispersion by {change:.2g}"
    remedy = "mask the outliers" if model.r else "use family='lgnb'"
    failure = (
        f"The factorization has not converged in {sweeps} iterations{moved * (change < np.inf)}. "
        f"Raise maxiter=, lower the rank, or {remedy}."
    )
    details = {"iterations": sweeps, "lower_bound": state.bound}
    uncertainty = NormalFactors(*state.rows, *state.columns, alpha, spread)
    return _Found(uncertainty, state.tau, details, "" if converged else failure)


def _gibbs(rng: np.random.Generator, table: SparseCounts, model: Model, **given: Any) -> _Found:
    """Sample the posterior of a small table, starting from a short variational fit."""
    (n, p), options = table.shape, chains.Options(**given)
    if n * p > _MOST_SAMPLED_CELLS:
        raise ValueError(
            f"method='gibbs' is for tables of up to {_MOST_SAMPLED_CELLS:,} cells, and this has "
            f"{n * p:,}. Use method='vb'."
        )
    options.check_size((n + p) * (model.rank + 1) + p)
    start = variational.fit(rng, table, model, 60, _TOL, int).state
    sampler = gibbs.FactorSampler(rng, table, model, start, options.chains)
    run = chains.run(rng, sampler, options, sampler.identified)
    params, logs = (part.reshape(-1, part.shape[-1]) for part in run.trace[:2])
    kept = evenly_spaced(len(params), _KEPT_DRAWS)
    draws = DrawnFactors(*sampler.sides(params[kept]), np.exp(logs[kept, :p]) * bool(model.r))
    rhat, ess, length = float(run.rhat.max()), float(run.ess.min()), run.trace.loglike.shape[1]
    failure = (
        f"The chains have not converged: among the identified quantities R-hat reaches {rhat:.3f} "
        f"and the ESS falls to {ess:.0f}, where below {chains.RHAT_BELOW} and {run.ess_target:.0f} "
        f"are needed. Raise {'draws' if options.draws else 'max_draws'}= above {length}, lower the "
        "rank, or use method='vb'."
    )
    details = {"chains": int(options.chains), "draws": length, "rhat": rhat, "ess": ess}
    tau = np.exp(np.median(logs[:, p:], axis=0))
    return _Found(draws, tau, details, "" if run.converged else failure)


_METHODS: dict[str, tuple[Callable[..., _Found], tuple[str, ...]]] = {
    "vb": (_vb, ("maxiter", "tol", "progress")),
    "gibbs": (_gibbs, ("chains", "draws", "burn", "thin", "max_draws", "progress")),
}


def _model(rank: int, family: str, priors: Priors | str | None) -> Model:
    """The rank and the priors, as the fitters take them. A prior that plays no part is refused."""
    if priors is None or (isinstance(priors, str) and priors == "unit_free"):
        priors = Priors()
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be an lgnb_sm.Priors or 'unit_free', not {priors!r}.")
    dispersed = FAMILIES[family][1]
    if priors != Priors.unit_free():
        for name in ("precision", "rho", "sd", *["r"] * (not dispersed)):
            if getattr(priors, name) is not None:
                raise ValueError(f"A {family} factorization has no {name}. Leave that prior out.")
    model = Model(rank, (priors.r or HALF_T) if dispersed else None, priors.tau or HALF_T)
    if isinstance(priors.coef, Normal):
        return model._replace(
            intercept_mean=priors.coef.mean, intercept_precision=priors.coef.sd**-2
        )
    if not isinstance(priors.coef, Flat | None):
        raise ValueError("The only coefficient is the intercept: coef must be Normal or Flat.")
    return model


def _notes(table: SparseCounts, loadings: Array) -> list[str]:
    """Notes on rows and columns without counts, and on factors without support."""
    notes = []
    for kind, side in ("row", table), ("column", table.transposed):
        if empty := int((np.diff(side.counts.indptr) == 0).sum()):
            notes.append(
                f"{empty} {kind}(s) have no count above zero. Their estimates lean on the prior."
            )
    if spare := int((~loadings.any(axis=0)).sum()):
        notes.append(f"The data give no support to {spare} factor(s), which are reported as zeros.")
    return notes


@quiet
def factorize(
    counts: MatrixLike,
    rank: int,
    family: str = "lgnb",
    method: str = "vb",
    mask: MatrixLike | None = None,
    seed: Seed = None,
    *,
    priors: Priors | str | None = None,
    n_jobs: int | None = None,
    **options: object,
) -> FactorizationResults:
    r"""Fit a table of counts by two margins and a few factors.

    The count in row :math:`i` and column :math:`j` has the mean :math:`\mu_{ij}` and the variance
    :math:`\mu_{ij} + \alpha_j \mu_{ij}^2`, where :math:`\ln \mu_{ij} = a_i + b_j + u_i' v_j`.

    Parameters
    ----------
    counts : array, DataFrame or SciPy sparse matrix
        Missing values are left out. A sparse matrix's absent entries are zeros.
    rank : int
        The number of factors. Zero fits the margins alone.
    family : {"lgnb", "lognormal_poisson", "nb2", "poisson"}
        ``"lgnb"`` is negative binomial given the normal scores and row effects. They are the
        lognormal part, and cells have no further lognormal noise, so ``"nb2"`` is the same model.
        The other two hold every :math:`\alpha_j` at zero.
    method : {"vb", "gibbs"}
        ``"gibbs"`` samples the exact posterior of a small table.
    mask : array, DataFrame or sparse matrix, optional
        True for the cells to leave out. The results' ``heldout_llf`` scores them.
    seed : int or Generator, optional
    priors : Priors, optional
        ``r`` is for every column, ``tau`` for the precisions of the row effects and of the
        loadings, and ``coef`` for the mean of the column effects. The default is
        ``Priors.unit_free()``.
    n_jobs : int
        Threads over blocks of rows; up to eight by default. The result does not depend on it.
    **options
        For ``"vb"``, ``maxiter`` and ``tol``. For ``"gibbs"``, ``chains``, ``draws``, ``burn``,
        ``thin`` and ``max_draws``. For both, ``progress``.

    Examples
    --------
    >>> from lgnb_sm import datasets
    >>> res = factorize(datasets.load("soil_mites").iloc[:, :35], 2, seed=1)
    >>> res.converged, res.scores.shape, res.loadings.shape
    (True, (70, 2), (35, 2))
    """
    family = checks.one_of("family", family, FAMILIES)
    method = checks.one_of("method", method, _METHODS)
    fitter, valid = _METHODS[method]
    checks.known(options, ("priors", "n_jobs", *valid), f"factorize with method={method!r}")
    checks.whole_numbers(options)
    model = _model(whole_number("rank", rank, 0, (True, False)), family, priors)
    seed = resolve_seed(seed)
    data = count_table.read(counts, mask)
    count_table.check_rank(data.table, rank)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    with _threads.using(n_jobs), _progress.elapsed("Factorizing", given.get("progress")):
        found = fitter(np.random.default_rng(seed), data.table, model, **given)
        axes = found.uncertainty.axes()
    if found.failure:
        warn(found.failure, ConvergenceWarning)
    fit = Factorization(
        family=family,
        method=method,
        axes=axes,
        uncertainty=found.uncertainty,
        tau=found.tau,
        **data._asdict(),
        converged=not found.failure,
        seed=seed,
        details=found.details,
        notes=[found.failure] * bool(found.failure) + _notes(data.table, axes.loadings),
    )
    return FactorizationResults(fit)
