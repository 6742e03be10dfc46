"""Repeat a fit on many data sets, and make a fit whose errors come from those."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from lgnb_sm import _progress, _threads
from lgnb_sm._numeric import Array, blocks, quiet
from lgnb_sm._typing import Seed
from lgnb_sm._warnings import warn
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import fixed, maximum, moments, profiled, restricted
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inputs.options import one_of, resolve_seed, whole_number
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import robust
from lgnb_sm.results.prediction import data_sets
from lgnb_sm.results.prediction.effect_draws import is_redrawn

_KINDS = {"parametric": "data simulated from the fit", "rows": "rows", "cluster": "clusters"}
_WORTH_PROCESSES = 8.0  # seconds of work: each process takes about two to import the package
_TASK = 0.5  # seconds of work between two steps of the progress bar
_FLAT = 1e-6  # information on a whitened coefficient, below which it has no finite estimate
_FEW_FAILED = 0.01  # a larger share could move a limit of a 95% interval


@dataclass(frozen=True, eq=False)
class _Estimator:
    """How a fit was made, and where it ended, in the coordinates of its likelihood.

    ``flat`` counts the directions of the mean that it left without a finite estimate. With
    absorbed effects, ``arguments`` are the distribution's at that end.
    """

    source: data_sets.DataSets
    method: str
    start: Array
    flat: int
    nodes: int | None
    reml: bool
    plane: tuple[Array, Array] | None
    arguments: list[Array] | None

    def _maximum(self, data: Likelihood) -> Optimum:
        """The estimate on other data, by the fit's own method and under its constraints."""
        if self.method == "moments":
            return moments.fit(data)[0]
        if self.plane is not None and data.terms:
            profile = profiled.of(data, maximum.fit(data))
            found = restricted.on_plane(data, [profile.derivatives], self.plane, [self.start], 200)
            return profile.completed(found.x)._replace(converged=found.converged)
        if self.plane is not None:
            return restricted.on_plane(data, [data.derivatives], self.plane, [self.start], 200)
        if not data.terms and (found := fixed.local_maximum(data, self.start)).converged:
            return found
        return maximum.fit(data, nodes=self.nodes, restricted=self.reml)

    def _level(self, data: Likelihood, rows: Array) -> list[float]:
        """One Newton step in a shift of all absorbed effects, which the covariance ends with."""
        if self.arguments is None:
            return []
        v = [values[rows] if values.size > 1 else values for values in self.arguments]
        _, first, second = data.weighted_jet(data.distribution.linear_derivatives, v)
        return [-first.sum() / second.sum()]

    def refit(self, seed: np.random.SeedSequence) -> Array | None:
        """The estimates on one data set; None if they did not converge, or are not finite."""
        drawn, rows = self.source(np.random.default_rng(seed))
        if not drawn.y.any():
            return None
        try:
            found = self._maximum(data := data_sets.without_empty_levels(drawn))
        except np.linalg.LinAlgError:
            return None
        if not (found.converged and np.isfinite(found.x).all()):
            return None
        mean = data.parts[0]
        values = np.abs(np.linalg.eigvalsh(found.hessian[mean, mean]))
        if self.plane is None and np.count_nonzero(values < _FLAT) > self.flat:
            return None
        return np.append(found.x, self._level(drawn, rows))

    @quiet
    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[Array | None]:
        with _threads.using(1):
            return list(map(self.refit, seeds))


def _in_parallel(
    estimator: _Estimator, seeds: list[np.random.SeedSequence], n_jobs: int | None
) -> Iterator[list[Array | None]]:
    """The refits, in order. A small fit holds the interpreter, so threads would gain nothing."""
    yield estimator(seeds[:1])  # this one also pays for imports and caches
    begun = time.perf_counter()
    yield estimator(seeds[1:2])
    each, rest = max(time.perf_counter() - begun, 1e-4), seeds[2:]
    if n_jobs is None:
        n_jobs = _threads.automatic() if each * len(rest) > _WORTH_PROCESSES else 1
    tasks = [rest[span] for span in blocks(len(rest), min(int(_TASK / each), len(rest) // 16))]
    if n_jobs == 1:
        yield from map(estimator, tasks)
        return
    import joblib

    yield from joblib.Parallel(n_jobs, return_as="generator")(map(joblib.delayed(estimator), tasks))


def _clusters(results: Fitted, groups: Any) -> Array:
    """Each row's cluster: as given, or else the fit's own, or its only random grouping."""
    model = results.model
    redrawn = [term for term in model.rows.terms if is_redrawn(term)]
    if groups is not None:
        same, clusters = model.clustered(groups)
        if same is not model:
            raise ValueError("groups is missing in some rows of the fit. Drop them, and fit again.")
        ways = list(clusters.codes)
    else:
        ways = list(results._fit.details.get("clusters", [term.codes for term in redrawn]))
    if len(ways) != 1:
        raise ValueError("kind='cluster' needs one clustering to resample: pass groups='column'.")
    codes = np.unique(ways[0], return_inverse=True)[1]
    if not codes.any():
        raise ValueError("groups has one level, so every resample is the same. Pass many clusters.")
    for own, term in zip(model.effects, model.rows.terms, strict=True):
        separate = not term.effect.links[0].size and term.basis is None
        if is_redrawn(term) and not (separate and robust.within(term.codes, codes)):
            raise ValueError(
                f"The effects of {own.name!r} are linked across levels or clusters, so copies of a "
                "cluster cannot have their own. Use kind='parametric'."
            )
    return codes


def _estimator(results: Fitted, kind: str, groups: Any) -> _Estimator:
    """What draws a data set and fits it as ``results`` was fitted."""
    model, details = results.model, results._fit.details
    data = replace(model.likelihood)  # without its caches, which need not travel
    source: data_sets.DataSets
    if kind == "parametric":
        model.require_counts()
        source = data_sets.Parametric(data, results._simulator, replace(model.rows, marginal=True))
    elif kind == "cluster":
        source = data_sets.ByClusters(data, _clusters(results, groups))
    else:
        source = data_sets.ByRows(data)
    plane = arguments = None
    if "constraints" in details:
        matrix, values = details["constraints"]
        plane = restricted.plane_of(
            data,
            matrix[:, : model.k_coef] @ model.transform[: model.k_coef, : model.k_coef],
            values,
        )
    if model.k_level:
        arguments = results._point.by_row(model.rows, model.outcome_scale)
    runaway = details.get("separated", np.empty((model.k_coef, 0)))[model.slices[0]]
    return _Estimator(
        source,
        results.method,
        np.linalg.solve(model.transform, results._distribution_params),
        int(np.linalg.matrix_rank(runaway)) if runaway.size else 0,
        details.get("nodes"),
        details.get("reml", False),
        plane,
        arguments,
    )


def _with_refits(results: Fitted, found: Array) -> Fit:
    """The fit, with the covariance of some refits, (refits, k), in the likelihood's coordinates."""
    model, fit, k = results.model, results._current, len(results.model.transform)
    found = found @ linalg.block_diag(model.transform, np.eye(found.shape[1] - k)).T
    pinned = fit.details.get("pinned", [])
    found[:, pinned] = fit.params[pinned]
    details, modes = fit.details.copy(), fit.modes
    params, theta = found[:, : fit.params.size].copy(), found[:, k : fit.params.size]
    if modes is not None:
        if theta.size:
            system = model.likelihood.system
            params[:, k:] = list(map(system.report, theta))
            details["refit_theta"] = theta.copy()
            scales = system.scales  # their signs are arbitrary, and must not count as variation
            theta[:, scales] = np.copysign(theta[:, scales], modes.theta[scales])
        modes = modes._replace(covariance=np.atleast_2d(np.cov(found.T)))
    plain = robust.model_covariance(results) * model.outcome_scale
    if results.method == "quasi":
        plain = results.normalized_cov_params
    for name in ("cov_kwds", "df_inference"):
        dict.pop(details, name, None)
    details |= {"cov_type": "bootstrap", "use_t": False, "normalized_cov": plain, "refits": params}
    covariance = np.atleast_2d(np.cov(params.T))
    covariance[pinned] = covariance[:, pinned] = 0
    notes = [note for note in fit.notes if not note.startswith("Standard errors allow for")]
    return replace(fit, covariance=covariance, notes=notes, details=details, modes=modes)


@quiet
def bootstrap(
    results: Fitted,
    draws: int,
    kind: str,
    groups: Any,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Fit:
    """See ``WithQuantities.bootstrap``."""
    kind = one_of("kind", kind, _KINDS)
    whole_number("draws", draws, 2)
    results._require("bootstrap()")
    results._require(f"bootstrap(kind={kind!r})")
    results.model.require_data()
    if groups is not None and kind != "cluster":
        raise ValueError("groups= names the clusters of kind='cluster'. Pass that too.")
    if kind == "rows" and any(map(is_redrawn, results.model.rows.terms)):
        results._require("bootstrap(kind='rows') of dependent rows")
    number = resolve_seed(seed)
    estimator, found = _estimator(results, kind, groups), []
    seeds = np.random.SeedSequence(number).spawn(draws)
    with _threads.using(n_jobs), _progress.bar(draws, "Bootstrap", "refit", progress) as bar:
        for some in _in_parallel(estimator, seeds, n_jobs):
            found += [x for x in some if x is not None]
            bar.update(len(some))
    failure = (
        f"{draws - len(found):,} of {draws:,} refits failed, as they did not converge or left a "
        "coefficient without a finite estimate."
    )
    if len(found) < max(2, draws // 10):
        raise ValueError(
            f"{failure} Merge rare levels, absorb a factor that is nested in the clusters, or use "
            "kind='parametric'."
        )
    fit, failed = _with_refits(results, np.array(found)), draws - len(found)
    fit.details["bootstrap"] = {"kind": kind, "draws": int(draws), "seed": number}
    if isinstance(estimator.source, data_sets.ByClusters):
        fit.details["clusters"] = estimator.source.codes[None]
    fit.notes.append(
        f"Errors and percentile intervals come from {len(found):,} bootstrap refits, to "
        f"{'resampled ' * (kind != 'parametric')}{_KINDS[kind]}."
    )
    fit.notes += [f"{failure} They are left out, so the errors may be too small."] * bool(failed)
    if failed > _FEW_FAILED * draws:
        warn(fit.notes[-1])
    return fit
