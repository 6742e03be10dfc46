"""Robust covariances, in which a frequency weight stands for repeated rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, whitening
from lgnb_sm.inference import marginal_scores, scores
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.scores import Clusters, Coded, Scores, ScoresOf
from lgnb_sm.inputs import options
from lgnb_sm.models.fitting import clustering, jackknife, serial
from lgnb_sm.regression import features
from lgnb_sm.regression.estimates import Details
from lgnb_sm.regression.specification import Specification

_Model = TypeVar("_Model", bound=Specification)

_SERIAL = ("maxlags", "use_correction", "kernel", "weights_func")
_KEYWORDS = {
    **dict.fromkeys(("nonrobust", "HC0", "HC1", "HC2", "HC3"), ()),
    "cluster": ("groups", "use_correction", "df_correction", "strata"),
    "CR3": ("groups",),
    "HAC": _SERIAL,
    "hac-panel": (*_SERIAL, "groups", "time", "df_correction"),
    "hac-groupsum": (*_SERIAL, "time", "df_correction"),
}
_CORRECTIONS = {"hac-panel": "hac", "hac-groupsum": "cluster"}
_OLD_NAMES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
_FEW_CLUSTERS = 20
_REMEDIES = (can.JACKKNIFE, "wild_test()")


def _checked(cov_type: object, keywords: Mapping[str, Any]) -> str:
    """The name of a ``cov_type``, once its keywords are known to suit it."""
    name = options.one_of("cov_type", _OLD_NAMES.get(str(cov_type), cov_type), _KEYWORDS)
    options.known(keywords, (*_KEYWORDS[name], "scaling_factor"), f"cov_kwds for cov_type={name!r}")
    factor = keywords.get("scaling_factor")
    if factor is not None and not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
        raise ValueError(f"scaling_factor must be a positive number, not {factor!r}.")
    if name in _CORRECTIONS and keywords.get("use_correction"):
        options.one_of(
            "use_correction, unless False,", keywords["use_correction"], ("hac", "cluster")
        )
    if (stratified := keywords.get("strata") is not None) and not keywords.get("use_correction", 1):
        raise ValueError("A stratified design has its own factor: leave out use_correction.")
    for needed in _KEYWORDS[name][:1] + ("time",) * (name == "hac-groupsum"):
        if keywords.get(needed) is None and not stratified:
            raise ValueError(f"cov_type={name!r} needs cov_kwds={{{needed!r}: ...}}.")
    options.whole_number("maxlags", keywords.get("maxlags", 0), 0)
    return name


def covariance_type(
    model: Specification, method: str, cov_type: object, keywords: dict[str, Any], use_t: bool
) -> str:
    """The type asked for, or the default; an error where the model cannot have it."""
    sampled = "weights" in model.sample.sources
    staged = can.INSTRUMENTS in model.features
    name = _checked(cov_type or ("HC1" if sampled or staged else "nonrobust"), keywords)
    if staged and name == "nonrobust":
        raise ValueError(
            "Instruments need a robust covariance, which allows for the first stage: leave out "
            "cov_type, or cluster."
        )
    if sampled and name == "nonrobust":
        raise ValueError(
            "Sampling weights need a robust covariance: leave out cov_type. For weights that "
            "divide the variance, pass var_weights=."
        )
    can.require(*model.features, *features.of_method(method), *features.of_covariance(name))
    if model.df_resid <= 0 and (method != "mle" or name != "nonrobust" or use_t):
        raise ValueError(
            "The model is saturated: it has as many coefficients as rows, so no residuals are left "
            "to estimate a scale or a robust covariance from. Remove a term, or use method='mle' "
            "with the default cov_type and use_t."
        )
    if model.fractional and method != "quasi" and name == "nonrobust":
        model.require_counts()
    return name


def panel_of(model: Specification, name: str, keywords: Mapping[str, Any]) -> serial.Panel:
    """The rows' units and times, for a covariance that needs them."""
    if name not in _CORRECTIONS:
        return serial.Panel()
    groups, time = (keywords.get(role) for role in ("groups", "time"))
    return serial.Panel.of(
        name,
        *(
            None if given is None else clustering.labels_of(model, given)
            for given in (groups, time)
        ),
    )


def _absorbed_count(model: Specification, clusters: Clusters | None) -> int:
    """The absorbed effects in a small-sample factor: none of singletons, or nested in clusters."""
    if not (model.k_absorbed and clusters):
        return model.k_absorbed
    alone = clusters.alone
    rows = slice(None) if alone is None else ~alone
    rank = model.k_absorbed - (0 if alone is None else int(alone.sum()))
    terms = [term.take(rows) for term in model.likelihood.terms if term.effect.absorbed]
    free = [t for t, nested in zip(terms, clusters.nested(), strict=True) if not nested]
    if len(free) == len(terms):
        return rank
    return min(1 + sum(np.unique(t.codes).size * t.effect.width - 1 for t in free), rank)


@dataclass
class Sandwich:
    """A type of covariance, with the independent units of a model's rows.

    ``grouping`` names the random effect whose levels are the clusters, if none were given.
    ``labels`` are those of the jackknife's clusters.
    """

    model: Specification
    name: str
    keywords: Mapping[str, Any]
    use_t: bool
    clusters: Clusters | None
    panel: serial.Panel
    grouping: str | None
    labels: list[Any]

    @classmethod
    def of(
        cls, model: _Model, name: str, keywords: Mapping[str, Any], use_t: bool | None
    ) -> tuple[_Model, Sandwich]:
        """The model, which loses the rows that lack a cluster, and its sandwich."""
        clusters: Clusters | None = None
        grouping, labels, strata = None, [], keywords.get("strata")
        if strata is not None:
            model, clusters = clustering.stratified(model, keywords.get("groups"), strata)
        elif name == "CR3":
            model, ways = clustering.complete(
                model, clustering.ways_of(keywords["groups"], model.n_rows)
            )
            clusters = Coded(model.likelihood, [pd.factorize(way)[0] for way in ways])
            labels = pd.factorize(ways[0])[1].tolist()
        elif name == "cluster":
            model, clusters = model.clustered(keywords["groups"])
        elif (
            name in ("HC0", "HC1") and (j := marginal_scores.grouping(model.likelihood)) is not None
        ):
            grouping = model.effects[j].name
            clusters = Coded(model.likelihood, [pd.factorize(model.effects[j].codes)[0]])
            keywords = {**keywords, "use_correction": name == "HC1"}
            name = "cluster"
        use_t = name == "CR3" or strata is not None if use_t is None else bool(use_t)
        panel = panel_of(model, name, keywords)
        made = cls(model, name, keywords, use_t, clusters, panel, grouping, labels)
        made._check()
        return model, made

    @property
    def _names(self) -> list[Any]:
        """That of each way of clustering, or None if it has none."""
        ways = clustering.ways_of(self.keywords.get("groups", self.grouping), self.model.n_rows)
        return [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]

    def _check(self) -> None:
        """Refuse clusters or strata that leave no degrees of freedom."""
        if self.clusters is None:
            return
        if min(counts := self.clusters.counts, default=0) < 2:
            named = self._names[np.argmin(counts)] if counts else None
            raise ValueError(
                f"The cluster groups{f' {named!r}' * (named is not None)} have one level, beside "
                "any singletons: a single cluster. Clustering needs many."
            )
        if self.strata is not None and not self.df:
            raise ValueError(
                "Every stratum has a single sampling unit, so the design has no degrees of "
                "freedom. Merge similar strata, or check that groups and strata are not swapped."
            )
        if self.name == "CR3" and counts[1:]:
            raise ValueError(
                "cov_type='CR3' leaves out the clusters of one way. Give one column, or 'a^b'; "
                "for several ways, use cov_type='cluster'."
            )

    @property
    def strata(self) -> Array | None:
        return self.clusters.strata if isinstance(self.clusters, Coded) else None

    @property
    def codes(self) -> list[Array]:
        return self.clusters.codes if self.clusters else []

    @property
    def scaling(self) -> float:
        return self.keywords.get("scaling_factor") or 1

    @cached_property
    def df(self) -> int | None:
        """The degrees of freedom of the covariance, unless they are those of the residuals."""
        if isinstance(self.clusters, Coded):
            return self.clusters.df
        if self.clusters:
            return min(self.clusters.counts) - 1
        return self.panel.size - 1 if self.panel.size else None

    @property
    def details(self) -> Details:
        """What a fit keeps of its covariance."""
        details: Details = {"cov_type": self.name, "use_t": self.use_t}
        if plain := {
            name: value
            for name, value in self.keywords.items()
            if np.isscalar(value) and name not in ("groups", "time", "strata")
        }:
            details["cov_kwds"] = plain
        if self.df is not None and self.keywords.get("df_correction", True):
            details["df_inference"] = self.df
        if self.clusters:
            details["clustered_by"] = [] if None in self._names else list(map(str, self._names))
        if self.codes:
            details["clusters"] = np.array(self.codes)
        if self.strata is not None:
            details["strata"] = self.strata
        return details

    def meat(self, scores_of: ScoresOf, k: int) -> Array:
        """M in the sandwich B M B, with statsmodels' small-sample factors for ``k`` parameters."""
        model, name, keywords, panel = self.model, self.name, self.keywords, self.panel
        n, k = model.nobs, k + _absorbed_count(model, self.clusters)
        if self.clusters:
            if self.clusters.alone is not None:
                n -= self.clusters.alone.sum()
            correct = keywords.get("use_correction", True) and self.strata is None
            factor = (n - 1) / max(n - k, 1) if correct else 1
            return factor * np.sum(scores.cluster_terms(self.clusters, scores_of, correct), axis=0)
        factor = n / max(n - k, 1) if name == "HC1" or keywords.get("use_correction") else 1
        if "maxlags" not in keywords:
            return factor * model.likelihood.fold(lambda part: scores_of(part).outer())
        if name in _CORRECTIONS:
            factors = {"hac": n, "cluster": panel.size / (panel.size - 1) * (n - 1)}
            how = keywords.get("use_correction", _CORRECTIONS[name])
            factor = factors[how.lower()] / max(n - k, 1) if how else 1
        found = scores_of(model.likelihood)
        return factor * serial.meat(name, found.matrix(), found.repeats, panel, keywords)

    def of_rows(self, rows: Array, k: int) -> Array:
        """M for weighted scores, shaped (row, parameter), that are sums over each row's copies."""
        repeats = scores.repeats_of(self.model.likelihood)
        return self.meat(lambda _: Scores.of(rows / repeats[:, None], repeats), k)

    def jackknife(
        self, model: Specification, found: Optimum, refit: jackknife.Refit, levels: Array
    ) -> Array:
        """(G - 1) / G Σ d_g d_g', for the change d_g in the estimate without cluster g.

        ``levels`` holds the rows' parts in the common level of absorbed effects, in one column.
        """
        assert self.clusters is not None
        (codes,), (count,) = self.codes, self.clusters.counts
        changes = jackknife.deviations(model, found, refit, codes, self.labels)
        changes = np.column_stack([changes, *(-np.bincount(codes, own) for own in levels.T)])
        return (count - 1) / count * changes.T @ changes

    def wald(self, estimate: Array, covariance: Array, df: int) -> tuple[float, float]:
        """b'V⁻¹b, and its p-value on ``df``. NaN if the units are too few to estimate V."""
        if estimate.size > (self.df or np.inf) or not np.isfinite(covariance).all():
            return np.nan, np.nan
        if (z := whitening(covariance) @ estimate).size < estimate.size:
            return np.nan, np.nan
        statistic = float(z @ z)
        if self.use_t:
            return statistic, float(stats.f.sf(statistic / df, df, self.df or self.model.df_resid))
        return statistic, float(stats.chi2.sf(statistic, df))

    def _units_in_words(self) -> str:
        """The note on the clusters or the sampling design."""
        assert self.clusters is not None
        counts = self.clusters.counts
        listed = " and ".join(map(str, counts))
        if self.name == "CR3":
            return f"Standard errors are from leaving out each of {listed} clusters (CR3)."
        if self.strata is not None:
            lone = np.count_nonzero(np.bincount(self.strata)[self.strata[: counts[0]]] == 1)
            return (
                f"Standard errors allow for {listed} sampling units in "
                f"{counts[0] - (self.df or 0)} strata, with {self.df} degrees of freedom."
            ) + f" {lone} strata have one unit, which is centred on the grand mean." * bool(lone)
        words = f"Standard errors allow for {listed} clusters"
        words += f" (the levels of {self.grouping})" * (self.grouping is not None)
        sizes = [np.bincount(way, self.model.case_weights) for way in self.codes]
        effective = min([*counts, *(own.sum() ** 2 / (own @ own) for own in sizes)])
        if effective > _FEW_CLUSTERS - 0.5:
            return words + "."
        if min(counts) >= _FEW_CLUSTERS:
            words += f", so unequal that they count as {effective:.0f}"
        remedies = [own for own in _REMEDIES if can.allows(*self.model.features, own)]
        advice = f" Use {' or '.join(remedies)}." * bool(remedies)
        return f"{words}, too few to trust them.{advice}"

    def notes(self, covariance: Array, k: int) -> list[str]:
        """What the summary says of a sandwich, whose first ``k`` rows may be repaired in place."""
        if self.name.lower().startswith("hac") and (np.diag(covariance) < 0).any():
            raise ValueError("This kernel gives a negative variance. Use kernel='bartlett'.")
        if self.clusters is None:
            return []
        notes = [self._units_in_words()]
        if self.clusters.counts[1:] and k and _repaired(covariance, k):
            notes.append(
                "The multi-way covariance was not positive definite, and was repaired by setting "
                "its negative eigenvalues to zero."
            )
        return notes


def _repaired(covariance: Array, k: int) -> bool:
    """Set the negative eigenvalues of the first ``k`` parameters to zero, in place. Were there any?

    Any further parameter that would leave the whole indefinite is held fixed.
    """
    values, vectors = np.linalg.eigh(covariance[:k, :k])
    if negative := bool(values[0] < -1e-10 * values[-1]):
        covariance[:k, :k] = (vectors * np.maximum(values, 0)) @ vectors.T
    if k < len(covariance) and np.linalg.eigvalsh(covariance)[0] < -1e-10 * values[-1]:
        covariance[k:] = covariance[:, k:] = 0
    return negative
