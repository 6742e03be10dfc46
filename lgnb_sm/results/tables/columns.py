"""One fit as a table or a plot of several reads it, whether it is ours or statsmodels'."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from lgnb_sm._numeric import Array, quiet
from lgnb_sm.inference.likelihood import SummedLikelihood
from lgnb_sm.inputs.columns import examples
from lgnb_sm.results.fitted import Fitted
from lgnb_sm.results.hypotheses import nesting
from lgnb_sm.results.tables import summary

Patterns = str | Sequence[str] | None
#: One fit, ours or statsmodels', or a list or dict of them.
Fits: TypeAlias = (
    LikelihoodModelResults | Sequence[LikelihoodModelResults] | Mapping[str, LikelihoodModelResults]
)


class Column:
    """A fit of statsmodels'. ``parts`` is 0 for the mean, 1 for other coefficients, else 2."""

    def __init__(self, fit: LikelihoodModelResults) -> None:
        self.fit = fit

    @cached_property
    def parts(self) -> dict[str, int]:
        """Each parameter's part of the model, by its name."""
        names, model = list(self.fit.model.exog_names), self.fit.model
        names = getattr(self.fit.model.data, "param_names", names)
        extra = len(names) - np.shape(model.exog)[1] - getattr(model, "k_inflate", 0)
        first = getattr(model, "k_inflate", 0)
        return {
            str(name): 2 if j >= len(names) - extra else int(j < first)
            for j, name in enumerate(names)
        }

    @property
    def label(self) -> str:
        """The model's name."""
        return type(self.fit.model).__name__

    @property
    def method(self) -> str:
        """How it was fitted."""
        return "statsmodels"

    @property
    def converged(self) -> bool:
        """False only if the fit says so."""
        found = getattr(self.fit, "mle_retvals", None) or {}
        return bool(getattr(self.fit, "converged", found.get("converged", True)))

    @property
    def absorbed(self) -> list[str]:
        """The absorbed factors."""
        return []

    @property
    def errors(self) -> str:
        """The kind of standard error, with what it is clustered by."""
        kind = getattr(self.fit, "cov_type", "nonrobust")
        named = self._clustered_by()
        if kind == "cluster" or named:
            return kind.replace("cluster", "clustered") + f" by {named}" * bool(named)
        return "model-based" if kind == "nonrobust" else kind

    def _clustered_by(self) -> str:
        """The name of the clusters, if it is known."""
        groups = getattr(self.fit, "cov_kwds", {}).get("groups")
        return str(getattr(groups, "name", None) or "")

    @property
    def remarks(self) -> list[str]:
        """What a reader of its column must know."""
        return ["Not converged"] * (not self.converged)

    @property
    def smooths(self) -> dict[str, float]:
        """The effective degrees of freedom of each smooth."""
        return {}

    @property
    def unlisted(self) -> list[str]:
        """The parameters that are shown only if ``keep`` asks for them."""
        return []

    def held(self, j: int) -> str:
        """Why a parameter has no standard error, if it has none."""
        return ""

    def limits(self, alpha: float) -> Array:
        """The coefficients' intervals."""
        return np.asarray(self.fit.conf_int(alpha=alpha))

    def ratio_and_error(self, j: int) -> tuple[float, float]:
        """The exponential of a coefficient, and its standard error."""
        ratio = np.exp(self.fit.params[j])
        return ratio, ratio * self.fit.bse[j]

    def statistic(self, name: str) -> float:
        """NaN if the fit has none of that name."""
        # A GLM's own bic is from the deviance.
        name = "bic_llf" if name == "bic" and hasattr(self.fit, "bic_llf") else name
        if name == "nobs" and np.ndim(weights := getattr(self.fit.model, "freq_weights", 1)):
            return float(np.sum(weights))
        try:
            return float(getattr(self.fit, name))
        except (AttributeError, NotImplementedError):
            return np.nan

    @cached_property
    def rows(self) -> tuple[SummedLikelihood, pd.Index | None] | None:
        """The likelihood and the row labels, if it is a model of counts that has its rows."""
        try:
            return nesting.likelihood_of(self.fit), self.fit.model.data.row_labels
        except TypeError:
            return None

    @property
    def restricted_to(self) -> tuple[str, ...] | None:
        """The coefficients that REML integrated out. Its likelihood depends on them."""
        return None

    def shares_rows(self, other: Column) -> bool:
        """Whether both likelihoods are of the same counts, so that criteria can be compared."""
        if self.restricted_to != other.restricted_to:
            return False
        own, theirs = (getattr(c.fit.model, "fingerprint", None) for c in (self, other))
        if own is not None and own == theirs:
            return True
        if self.rows is None or other.rows is None:
            return False
        labels = self.rows[1], other.rows[1]
        return not nesting.row_difference(self.rows[0], other.rows[0], labels)

    @quiet
    def estimates(self, exponentiate: bool, alpha: float) -> pd.DataFrame:
        """A row for each parameter. Only coefficients are exponentiated, or have p-values."""
        fit, coefficient = self.fit, np.array(list(self.parts.values())) < 2
        table = np.column_stack([fit.params, fit.bse, self.limits(alpha), fit.pvalues])
        table[~coefficient, 4] = np.nan
        for j in np.flatnonzero(coefficient & exponentiate).tolist():
            table[j, :4] = *self.ratio_and_error(j), *np.exp(table[j, 2:4])
        frame = pd.DataFrame(
            table, list(self.parts), ["estimate", "se", "lower", "upper", "pvalue"]
        )
        return frame.assign(held=list(map(self.held, range(len(frame)))), coefficient=coefficient)


class OwnColumn(Column):
    """A fit of ours."""

    fit: Fitted

    @cached_property
    def parts(self) -> dict[str, int]:
        model = self.fit.model
        return {
            name: 2 if j >= model.k_coef else int(j >= model.slices[0].stop)
            for j, name in enumerate(model.param_names)
        }

    @property
    def label(self) -> str:
        return summary.label(self.fit)

    @property
    def method(self) -> str:
        name = "reml" if self.fit._fit.details.get("reml") else summary.method_run(self.fit)
        return name + summary.restriction(self.fit)

    @property
    def converged(self) -> bool:
        return self.fit.converged

    @property
    def absorbed(self) -> list[str]:
        return [one.name for one in self.fit.model.placed if one.effect.absorbed]

    @property
    def errors(self) -> str:
        return super().errors if self.fit._fit.draws is None else "posterior"

    def _clustered_by(self) -> str:
        return ", ".join(self.fit._fit.details.get("clustered_by", ()))

    @property
    def remarks(self) -> list[str]:
        fit, model = self.fit, self.fit.model
        remarks = {
            "kappa multiplies mu, not mu squared": (
                fit.method == "quasi" or model.distribution.count.variance_power == 1
            ),
            "DIC is its large-sample value, AIC": fit.method in ("mle", "moments"),
            "DIC is conditional on the effects": (
                model.effects and fit.method in ("gibbs", "mh") and not fit._conditions
            ),
            "Conditional on the effects": fit._conditions,
        }
        return super().remarks + [remark for remark, applies in remarks.items() if applies]

    @property
    def smooths(self) -> dict[str, float]:
        return self.fit.smooths["edf"].to_dict() if self.unlisted else {}

    @property
    def unlisted(self) -> list[str]:
        model = self.fit.model
        return [name for one in model.smooths for name in model.param_names[one.params]]

    def held(self, j: int) -> str:
        details = self.fit._fit.details
        if j in details.get("unidentified", ()):
            return "not estimable"
        if j in details.get("pinned", ()):
            return "(zeroed)" if self.fit._zeroed[j] else "(fixed)"
        return ""

    def limits(self, alpha: float) -> Array:
        return self.fit._coef_limits(alpha)

    def ratio_and_error(self, j: int) -> tuple[float, float]:
        return summary.ratio_and_error(self.fit, j)

    def statistic(self, name: str) -> float:
        if name in ("aic", "bic") and self.fit._conditions:
            return np.nan
        return float(getattr(self.fit, name, np.nan))

    @cached_property
    def rows(self) -> tuple[SummedLikelihood, pd.Index | None] | None:
        model = self.fit.model
        return (model.likelihood, model.sample.index) if model.has_data else None

    @property
    def restricted_to(self) -> tuple[str, ...] | None:
        names = self.fit.model.param_names[: self.fit.model.k_coef]
        details = self.fit._fit.details  # with smooths, ``llf`` is not the restricted likelihood
        return tuple(sorted(names)) if details.get("reml") and "smooths" not in details else None


def _column(results: LikelihoodModelResults) -> Column:
    """The column of some results, without their wrapper."""
    fit = getattr(results, "_results", results)
    if isinstance(fit, Fitted):
        return OwnColumn(fit)
    stock = hasattr(getattr(fit, "model", None), "exog_names") and hasattr(fit, "params")
    if not stock or type(fit).__module__.startswith("lgnb_sm") or np.ndim(fit.params) != 1:
        raise TypeError(
            "Pass a list or dict of fits of one outcome, from lgnb_sm or statsmodels, "
            f"not {type(results).__name__}. A model needs .fit() first."
        )
    return Column(fit)


def titled(results: Fits, names: Sequence[str] | None = None) -> dict[str, Column]:
    """One fit, a list or a dict of them, by distinct titles."""
    if isinstance(results, Mapping):
        results, names = list(results.values()), names or list(results)
    columns = list(map(_column, results if isinstance(results, list | tuple) else [results]))
    if not columns:
        raise TypeError("Pass a list or dict of fits. This one is empty.")
    titles = [column.label for column in columns] if names is None else list(map(str, names))
    if len(titles) != len(columns):
        raise ValueError(f"There are {len(columns)} fits but {len(titles)} names.")
    return {
        f"{title} ({j})" if titles.count(title) > 1 else title: column
        for j, (title, column) in enumerate(zip(titles, columns, strict=True), 1)
    }


def _matching(option: str, patterns: Patterns, names: list[str]) -> list[str]:
    """The names that each pattern matches, in the patterns' order. A name matches itself."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str | re.Pattern) else patterns or ():
        try:
            own = [name for name in names if name == pattern or re.search(pattern, name)]
        except (re.error, TypeError) as error:
            raise ValueError(
                f"{option}={pattern!r} is not a regular expression: {error}. Use re.escape()."
            ) from None
        if not own and option == "keep":
            raise ValueError(f"keep={pattern!r} matches none of {examples(names, 30)}.")
        found += own
    return list(dict.fromkeys(found))


def chosen(
    columns: Mapping[str, Column], keep: Patterns, drop: Patterns, labels: Mapping[str, str] | None
) -> dict[str, str]:
    """The parameters to show, in order, each with its label."""
    parts: dict[str, int] = {}
    for column in columns.values():
        parts |= {name: part for name, part in column.parts.items() if name not in parts}
    names = sorted(parts, key=parts.__getitem__)
    dropped = set(_matching("drop", drop, names))
    if keep is None:
        dropped.update(name for column in columns.values() for name in column.unlisted)
    else:
        names = _matching("keep", keep, names)
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels must be a dict from names to labels, not {labels!r}.")
    return {name: str((labels or {}).get(name, name)) for name in names if name not in dropped}
