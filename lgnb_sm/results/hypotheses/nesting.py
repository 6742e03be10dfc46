"""Whether one model is a special case of another, and by how many parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import statsmodels.discrete.count_model as inflated
import statsmodels.discrete.discrete_model as discrete
import statsmodels.discrete.truncated_model as truncated
from statsmodels.genmod import families as glm_families

from lgnb_sm._numeric import Array
from lgnb_sm.designs.dense import whiten
from lgnb_sm.distributions import (
    NB1,
    NB2,
    Distribution,
    FixedNB2,
    Poisson,
    ZeroInflated,
    ZeroTruncated,
)
from lgnb_sm.inference.likelihood import Likelihood


class Gap(NamedTuple):
    """What the larger model adds: free parameters, ones on a boundary, and ones undefined there."""

    interior: int
    boundary: int
    undefined: int = 0


def _stock_distribution(model: Any) -> Distribution | None:
    """The distribution of one of statsmodels' own count models."""
    if isinstance(model, inflated.GenericZeroInflated | truncated.TruncatedLFGeneric):
        base = _stock_distribution(model.model_main)
        if base is not None and getattr(model, "trunc", None) == 0:
            return ZeroTruncated(base)
        return ZeroInflated(base) if base and getattr(model, "inflation", "") == "logit" else None
    if isinstance(model, discrete.Poisson):
        return Poisson()
    if isinstance(model, discrete.NegativeBinomial):
        return {"nb2": NB2(), "nb1": NB1(), "geometric": FixedNB2(1.0)}[model.loglike_method]
    if isinstance(model, discrete.NegativeBinomialP):
        return {2: NB2(), 1: NB1()}.get(model.parameterization)
    family = getattr(model, "family", None)
    if family is None or not isinstance(family.link, glm_families.links.Log):
        return None
    if type(family) is glm_families.NegativeBinomial:
        return FixedNB2(1 / family.alpha)
    return Poisson() if type(family) is glm_families.Poisson else None


def likelihood_of(results: Any) -> Likelihood:
    """The likelihood behind one of our fits or one of statsmodels'."""
    model = getattr(results, "model", None)
    if hasattr(model, "maximum"):
        require_likelihood(results)
        return results.model.likelihood
    distribution = _stock_distribution(model)
    if model is None or distribution is None or np.any(getattr(model, "var_weights", 1) != 1):
        raise TypeError(
            "restricted must be a fit from lgnb_sm, or one of statsmodels' Poisson or negative "
            f"binomial fits with a log link, not {type(model or results).__name__}."
        )
    y = np.asarray(model.endog, float)
    logs = [getattr(model, name, None) for name in ("offset", "exposure")]
    offset = sum((np.asarray(part) for part in logs if part is not None), np.zeros(y.size))
    designs = [model.exog, getattr(model, "exog_infl", None)][: distribution.k_linear]
    whitened = tuple(whiten(np.asarray(design, float)).design for design in designs)
    return Likelihood(distribution, y, whitened, offset, getattr(model, "freq_weights", None))


def require_likelihood(results: Any) -> None:
    if results.model.effects:
        raise ValueError(
            "A likelihood-ratio test is not defined with spatial or group effects, which have "
            "no maximised likelihood here. Compare such fits by DIC (.dic) or LOO (.loo())."
        )
    if results.method == "quasi":
        raise ValueError(
            "A quasi-Poisson fit has no likelihood. Use overdispersion_tests() for the "
            "dispersion, and wald_test() or wald_test_terms() for the coefficients."
        )


def row_difference(a: Likelihood, b: Likelihood, labels: tuple[Any, Any]) -> str | None:
    """How the rows of two fits differ, if they do."""
    if a.y.size != b.y.size:
        return f"one has {a.y.size} rows and the other {b.y.size}"
    if not np.array_equal(a.y, b.y):
        return "their responses differ, or are in another order"
    if not np.array_equal(a.frequencies, b.frequencies):
        return "their frequency weights differ"
    first, second = labels
    fresh = any(index is None or np.array_equal(index, np.arange(len(index))) for index in labels)
    return None if fresh or first.equals(second) else "their row labels differ"


def _spanned(design: Array, columns: Array) -> bool:
    left = columns - design @ np.linalg.solve(design.T @ design, design.T @ columns)
    return bool(np.abs(left).max() < 1e-5 * max(np.abs(columns).max(), 1))


def _dispersion_gap(large: Distribution, small: Distribution) -> Gap | None:
    if large == small:
        return Gap(0, 0)
    mixed = {"poisson", "nb2", "fixed_nb2", "lognormal_poisson", "lgnb"}
    if small.name != "poisson" and not {large.name, small.name} <= mixed:
        return None
    interior = boundary = 0
    for name in ("sigma2", "alpha"):
        held = None if name in small.dispersion else small.fixed.get(name, 0.0)
        if name not in large.dispersion:
            if held is None or not np.isclose(held, large.fixed.get(name, 0.0), 1e-9, 0):
                return None
        elif held is not None:
            interior, boundary = interior + (held > 0), boundary + (held == 0)
    # At the Poisson the scores of sigma2 and alpha coincide, so they count once.
    return Gap(interior, min(boundary, 1))


def gap(large: Likelihood, small: Likelihood) -> Gap:
    """What ``large`` adds to ``small``; an error if they are not nested."""

    def not_nested(reason: str) -> ValueError:
        return ValueError(
            f"The restricted fit is not nested in this one: {reason}. Call lr_test on the larger "
            "model, or rank models that are not nested by AIC, DIC or LOO with lgnb_sm.compare."
        )

    big, little = large.distribution, small.distribution
    found = _dispersion_gap(big.count, little.count)
    inflation = isinstance(big, ZeroInflated) and little.count is little
    if found is None or not (inflation or big.with_count(little.count) == little):
        raise not_nested(f"{little.label} is not a special case of {big.label}")
    if not all(map(_spanned, large.designs, small.designs)):
        raise not_nested("it has terms that this one lacks")
    if not _spanned(large.designs[0], small.offset - large.offset):
        raise not_nested("their offsets or exposures differ")
    added = large.parts[len(small.designs) - 1].stop - small.k_coef + found.interior
    if not inflation:
        return Gap(added, found.boundary)
    return Gap(added, found.boundary + 1, large.designs[1].shape[1] - 1)
