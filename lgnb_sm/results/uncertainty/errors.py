"""Quantities with their errors, limits and p-values, from a covariance or from draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from lgnb_sm._numeric import Array, Sparse, check_level, equal_tailed, quiet, tail_probability
from lgnb_sm.results.fitted import Fitted


def reference(df: float) -> Any:
    """Student's t, which is the normal at infinite ``df``."""
    return stats.t(df) if np.isfinite(df) else stats.norm


def df_of(results: Fitted) -> float:
    """The degrees of freedom of a fit's own intervals."""
    return float(results.df_resid_inference) if results.use_t else np.inf


class Scale(NamedTuple):
    """A link g on which an estimate is near normal, with its inverse, and 1 / g' at x."""

    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]

    @quiet
    def limits(self, x: Array, se: Array, alpha: float, df: float = np.inf) -> Array:
        """g⁻¹(g(x) ∓ t se g'(x)), along a new first axis."""
        spread = np.where(self.slope(x) == 0, 0, se / self.slope(x))
        half = np.multiply.outer(reference(df).isf(alpha / 2) * np.r_[-1, 1], spread)
        return self.inverse(self.link(x) + half)


LINEAR = Scale(np.asarray, np.asarray, np.ones_like)
LOG = Scale(np.log, np.exp, np.asarray)
LOGIT = Scale(special.logit, special.expit, lambda x: x * (1 - x))


def scale_of(which: str, total: bool = False) -> Scale:
    """The scale for the limits of a prediction, or of a ``total`` of predictions."""
    if which == "linear":
        return LINEAR
    return LOGIT if which.startswith("prob") and not total else LOG


@dataclass(frozen=True, eq=False)
class Estimate:
    """m quantities of one fit.

    Attributes
    ----------
    value : (m,)
    deviations : (any, m)
        Their cross-product is the covariance that comes from the fit's errors. Where no
        covariance is needed, one row of standard errors serves.
    draws : (draws, m), optional
        The quantities under each posterior draw or bootstrap refit. Limits then come from these.
    paths : (paths, m), optional
        At a point estimate, the quantities under each simulated path of a forecast process.
    df
        The degrees of freedom of the errors.
    middle
        For a posterior, what makes ``value`` of the draws. Its p-values come from the draws too.
    """

    value: Array
    deviations: Array
    draws: Array | None = None
    paths: Array | None = None
    scale: Scale = LINEAR
    df: float = np.inf
    middle: Callable[..., Array] | None = None

    @classmethod
    def from_draws(cls, draws: Array, centre: Array | Callable[..., Array]) -> Estimate:
        """With the covariance of some draws. ``centre`` is the value, or a posterior's middle."""
        if callable(centre):
            return cls(centre(draws, axis=0), centred(draws), draws, middle=centre)
        return cls(centre, centred(draws), draws)

    @quiet
    def mapped(
        self, function: Callable[[Array], Array], differential: Callable[[Array], Array]
    ) -> Estimate:
        """A function of the quantities. It and its differential at ``value`` take (any, m)."""
        value = function(self.value[None])[0]
        if self.draws is not None:
            found = Estimate.from_draws(function(self.draws), self.middle or value)
            return replace(found, scale=self.scale)
        paths = None if self.paths is None else function(self.paths)
        return replace(self, value=value, deviations=differential(self.deviations), paths=paths)

    def take(self, which: Array | slice) -> Estimate:
        """Some of the quantities."""
        draws, paths = (None if x is None else x[:, which] for x in (self.draws, self.paths))
        value, deviations = self.value[which], self.deviations[:, which]
        return replace(self, value=value, deviations=deviations, draws=draws, paths=paths)

    def without(self, lost: Array) -> Estimate:
        """With NaN for the quantities that ``lost`` marks."""
        value, deviations = (np.where(lost, np.nan, x) for x in (self.value, self.deviations))
        draws, paths = (
            None if x is None else np.where(lost, np.nan, x) for x in (self.draws, self.paths)
        )
        return replace(self, value=value, deviations=deviations, draws=draws, paths=paths)

    def inverted(self, scale: Scale) -> Estimate:
        """g⁻¹ of quantities that are on the scale of the link g."""
        found = self.mapped(scale.inverse, lambda d: d * scale.slope(scale.inverse(self.value)))
        return replace(found, scale=scale)

    def combined(self, matrix: Sparse, scale: Scale) -> Estimate:
        """g⁻¹(L g(x)), for L of shape (new, m). On the log scale, that is a ratio."""
        linear = self.mapped(
            lambda x: scale.link(x) @ matrix.T, lambda d: d / scale.slope(self.value) @ matrix.T
        )
        return linear.inverted(scale)

    @cached_property
    @quiet
    def root(self) -> Array:
        """``deviations``, and those of the paths, whose spread is measured on ``scale``."""
        if self.paths is None:
            return self.deviations
        slope = self.scale.slope(self.value)
        spread = np.where(slope == 0, 0, centred(self.scale.link(self.paths)) * slope)
        return np.vstack([self.deviations, spread])

    @property
    def cov(self) -> Array:
        """The covariance, (m, m)."""
        return self.root.T @ self.root

    @property
    def se(self) -> Array:
        """Standard errors, or the standard deviations of the draws."""
        return np.linalg.norm(self.root, axis=0)

    @property
    @quiet
    def tvalues(self) -> Array:
        """The distance from zero on ``scale``, in standard errors. So a ratio is tested at one."""
        distance = self.scale.link(self.value) * self.scale.slope(self.value)
        return np.where(self.se == 0, 0, distance / self.se)

    @property
    @quiet
    def pvalues(self) -> Array:
        """Two-sided, for zero on ``scale``."""
        if self.draws is None or self.middle is None:
            return 2 * reference(self.df).sf(np.abs(self.tvalues))
        return np.where(np.isnan(self.value), np.nan, tail_probability(self.scale.link(self.draws)))

    @quiet
    def limits(self, alpha: float) -> Array:
        """Intervals, (m, 2). A forecast's are centred on its paths, not on their mean."""
        check_level(alpha)
        if self.draws is not None:
            return equal_tailed(self.draws, alpha)
        if self.paths is None:
            return self.scale.limits(self.value, self.se, alpha, self.df).T
        link, inverse, slope = self.scale
        centre = inverse(link(self.paths).mean(axis=0))
        se = self.se * slope(centre) / slope(self.value)
        return self.scale.limits(centre, se, alpha, self.df).T


def centred(draws: Array) -> Array:
    """The matrix whose cross-product is the covariance of draws, (..., draws, m)."""
    return (draws - draws.mean(axis=-2, keepdims=True)) / np.sqrt(max(draws.shape[-2] - 1, 1))
