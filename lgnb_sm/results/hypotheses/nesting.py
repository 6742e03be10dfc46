"""Whether one model is a special case of another, and by how many parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.discrete.count_model as inflated
import statsmodels.discrete.discrete_model as discrete
import statsmodels.discrete.truncated_model as truncated
from scipy import linalg
from statsmodels.genmod import families as glm_families

from lgnb_sm._numeric import Array, positive_inverse
from lgnb_sm.designs import Dense, Design
from lgnb_sm.distributions import (
    NB1,
    NB2,
    NBP,
    Distribution,
    FixedNB2,
    GeneralizedPoisson,
    Poisson,
    ZeroInflated,
    ZeroTruncated,
)
from lgnb_sm.inference.likelihood import Likelihood, SummedLikelihood
from lgnb_sm.regression.specification import Specification
from lgnb_sm.results.hypotheses import effect_gap


class Gap(NamedTuple):
    """What the larger model adds: free parameters, ones on a boundary, and ones undefined there.

    ``tested`` is ``_restrictions`` for the two models.
    """

    interior: int
    boundary: int
    undefined: int = 0
    tested: Callable[[Array], tuple[Array, Array]] | None = None

    @property
    def df(self) -> int:
        """How many parameters that is in all."""
        return self.interior + self.boundary + self.undefined


def _stock_distribution(model: Any) -> Distribution | None:
    """The distribution of one of statsmodels' own count models."""
    if isinstance(model, inflated.GenericZeroInflated | truncated.TruncatedLFGeneric):
        base = _stock_distribution(model.model_main)
        if base is not None and getattr(model, "trunc", -1) >= 0:
            return ZeroTruncated(base, model.trunc)
        return ZeroInflated(base) if base and getattr(model, "inflation", "") == "logit" else None
    if isinstance(model, discrete.Poisson):
        return Poisson()
    if isinstance(model, discrete.NegativeBinomial):
        return {"nb2": NB2(), "nb1": NB1(), "geometric": FixedNB2(1.0)}[model.loglike_method]
    if isinstance(model, discrete.NegativeBinomialP):
        return {2: NB2(), 1: NB1()}.get(model.parameterization, NBP(model.parameterization))
    if isinstance(model, discrete.GeneralizedPoisson) and not model.parameterization:
        return GeneralizedPoisson()
    family = getattr(model, "family", None)
    if family is None or not isinstance(family.link, glm_families.links.Log):
        return None
    if type(family) is glm_families.NegativeBinomial:
        return FixedNB2(1 / family.alpha)
    return Poisson() if type(family) is glm_families.Poisson else None


def likelihood_of(results: Any) -> Likelihood:
    """The likelihood behind one of our fits or one of statsmodels'."""
    model = getattr(results, "model", None)
    if isinstance(model, Specification):
        if results.method == "quasi":
            results._require("lr_test()")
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
    whitened = tuple(Dense(np.asarray(design, float)).whitened().design for design in designs)
    return Likelihood(
        y, whitened, offset, getattr(model, "freq_weights", None), distribution=distribution
    )


def row_difference(a: SummedLikelihood, b: SummedLikelihood, labels: tuple[Any, Any]) -> str | None:
    """How the rows of two fits differ, if they do."""
    if difference := a.row_difference(b):
        return difference
    first, second = labels
    fresh = any(index is None or np.array_equal(index, np.arange(len(index))) for index in labels)
    return None if fresh or first.equals(second) else "their row labels differ"


def _spanned(design: Design, columns: Iterable[Array]) -> bool:
    """Whether some vectors are combinations of the design's columns."""
    inverse = positive_inverse(design.gram(np.ones(len(design))))

    def spanned(column: Array) -> bool:
        left = design.times(design.transposed_times(column) @ inverse)
        left -= column
        return bool(np.abs(left, out=left).max() < 1e-5 * max(column.max(), -column.min(), 1))

    return all(map(spanned, columns))


def _mixtures(design: Design) -> Iterable[Array]:
    """Two combinations of the columns, which lie in no smaller span except by accident."""
    return map(design.times, np.random.default_rng(0).standard_normal((2, design.width)))


def _dispersion_gap(large: Distribution, small: Distribution) -> Gap | None:
    """What one count distribution adds to another, if it has it as a special case."""
    if (held := large.values_giving(small)) is None:
        return None
    values = np.array(list(held.values()))
    boundary = int(np.sum(values == 0))
    # At the Poisson the scores of two edges coincide, so they count once.
    boundary = min(boundary, 1) if large.edges() else boundary
    return Gap(int(np.sum(values > 0)), boundary, int(np.isnan(values).sum()))


def _restrictions(
    large: Likelihood, own: dict[str, Design], little: Distribution, constraints: Array
) -> tuple[Array, Array]:
    """The combinations of ``large``'s parameters that the smaller model fixes, as rows.

    First come those inside their range, and then the one on a boundary, if any. ``own`` has the
    smaller model's designs, and ``constraints`` any rows that it fixes of its own coefficients.
    """
    big, identity = large.distribution, np.eye(large.k_params)
    parts = dict(zip(big.predictors, zip(large.designs, large.parts, strict=True), strict=True))
    kept = []
    for name, small in own.items():
        design, at = parts[name]
        cross = np.array([design.transposed_times(small.times(e)) for e in np.eye(small.width)])
        kept.append(cross @ positive_inverse(design.gram(np.ones(len(design)))) @ identity[at])
    span = np.vstack(kept)
    if len(constraints):
        padded = constraints @ np.eye(constraints.shape[1], len(span))
        span = linalg.null_space(padded).T @ span
    shared = np.vstack([identity[parts[name][1]] for name in own])
    inside = [np.linalg.svd(span @ shared.T)[2][len(span) :] @ shared]
    edge = [identity[:0]]
    lacking = {name: identity[at] for name, (_, at) in parts.items() if name not in own}
    for j, name in enumerate(big.dispersion, large.k_coef):
        if name not in little.count.dispersion:
            lacking[name] = identity[[j]]
    for name, rows in lacking.items():
        family = name == "dispersion" or name in big.dispersion
        held = big.count.values_giving(little.count) or {}
        free = family and (any(big.count.at_poisson) or held.get(name, 0) > 0)
        (inside if free else edge).append(rows)
    bounded = np.vstack(edge)
    return np.vstack(inside), bounded.sum(axis=0, keepdims=True)[: len(bounded)]


def _with_straight_parts(likelihood: Likelihood) -> list[Design]:
    """Each design, with the columns of its smooths that have no penalty."""
    designs = list(likelihood.designs)
    for term in likelihood.terms:
        if flat := term.effect.flat:
            straight = term.times(np.eye(term.effect.width)[-flat:]).T
            designs[term.predictor] = Dense(
                np.hstack([designs[term.predictor].columns(), straight])
            )
    return designs


def gap(larger: SummedLikelihood, smaller: SummedLikelihood) -> Gap:
    """What one model adds to another; an error if they are not nested."""
    large, small = larger.spans_with(smaller)

    def not_nested(reason: str) -> ValueError:
        return ValueError(
            f"The restricted fit is not nested in this one: {reason}. Call lr_test on the larger "
            "model, or rank models that are not nested by AIC, DIC or LOO with lgnb_sm.compare."
        )

    big, little = large.distribution, small.distribution
    found = _dispersion_gap(big.count, little.count)
    inflation = isinstance(big.uniform, ZeroInflated) and little.count is little.uniform
    parts = dict(zip(big.predictors, _with_straight_parts(large), strict=True))
    same_zeros = inflation or big.uniform.with_count(little.count) == little.uniform
    if found is None or not same_zeros or not set(little.predictors) <= set(parts):
        raise not_nested(f"{little.label} is not a special case of {big.label}")
    own = dict(zip(little.predictors, _with_straight_parts(small), strict=True))
    if "dispersion" in parts and little.dispersion[:1] == big.count.dispersion[:1]:
        own.setdefault("dispersion", Dense.ones(small.y.size))
    places = [big.predictors.index(name) for name in little.predictors]
    effects = effect_gap.added(
        large.terms, tuple(t._replace(predictor=places[t.predictor]) for t in small.terms)
    )
    if effects is None:
        raise not_nested(
            "it has effects or smooths that this one lacks, or they absorb different factors"
        )
    if not all(_spanned(parts[name], _mixtures(design)) for name, design in own.items()):
        raise not_nested("it has terms that this one lacks")
    if not _spanned(large.designs[0], [small.offset - large.offset]):
        raise not_nested("their offsets or exposures differ")
    added = sum(parts[name].width - design.width for name, design in own.items())
    # Of a part that the smaller model lacks, the intercept is counted as a boundary or in `found`.
    slopes = {name: design.width - 1 for name, design in parts.items() if name not in own}
    added += slopes.pop("dispersion", 0) if any(big.count.at_poisson) else 0
    counts = zip(found[:3], effects, (added, inflation, sum(slopes.values())), strict=True)
    interior, boundary, undefined = map(sum, counts)
    return Gap(interior, boundary, undefined, partial(_restrictions, large, own, little))
