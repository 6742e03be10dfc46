"""A model of several outcomes and its rows. Each outcome alone is an ordinary regression."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, procrustes, spans
from lgnb_sm._threads import one_at_a_time
from lgnb_sm.designs import Dense
from lgnb_sm.distributions import FAMILIES, Poisson
from lgnb_sm.inference.multivariate import maximum, rules
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters, principal_axes
from lgnb_sm.inputs.options import whole_number
from lgnb_sm.inputs.outcomes import Outcomes
from lgnb_sm.regression.specification import Specification

JOINT_FAMILIES = ("lgnb", "lognormal_poisson")
MOST_PARAMETERS, MOST_FULL = 5000, 30
_MOST_CELLS = 6e7


def _check_rank(rank: object, outcomes: int, rows: int) -> None:
    """Refuse a covariance that these outcomes and rows cannot support."""
    if rank is None:
        if outcomes > MOST_FULL or rows <= outcomes > 1:
            raise ValueError(
                f"A full covariance of {outcomes} outcomes is too large: it needs more rows than "
                f"outcomes, and at most {MOST_FULL} outcomes. Pass a small rank=, such as 2."
            )
    elif whole_number("rank", rank, 1, (True,)) > min(outcomes, rows - 1):
        raise ValueError(
            f"rank={rank} is too large for {outcomes} outcome(s) on {rows} row(s). Use at most "
            f"{min(outcomes, rows - 1)}."
        )


class JointSpecification(LikelihoodModel):
    """``shared`` holds the design of all the rows, and ``margins`` each outcome's own model.

    The parameters are each outcome's coefficients, each ``sigma2``, any ``alpha``, and last the
    correlations or, with a ``rank``, the loadings.
    """

    @property
    def features(self) -> list[str]:
        """Its names in the table of capabilities: the rows' weights are the shared model's."""
        return [can.OUTCOMES, *self.shared.features]

    @one_at_a_time()
    def adopt(
        self,
        family: str,
        rank: int | None,
        shared: Specification,
        outcomes: Outcomes,
        facts: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        """With ``facts`` about each outcome's rows, those may be gone."""
        names, terms = outcomes.names, shared.sample.parts[0].names
        m, self.nobs, self.has_data = len(names), shared.nobs, shared.has_data
        _check_rank(rank, m, shared.n_rows)
        self.family, self.rank = family, None if rank is None or m == 1 else int(rank)
        self.shared, self.outcomes, self.term_names = shared, outcomes, terms
        self.priors = shared.priors
        self.distribution, self.factors = FAMILIES[family], self.rank or m
        self.has_alpha = self.distribution.has_alpha
        self.param_names = [f"{name}:{term}" for name in names for term in terms]
        self.k_coef, self.pairs = len(self.param_names), np.triu_indices(m, 1)
        self.factor_names = [f"factor{f + 1}" for f in range(self.factors)]
        own = [part + "_" * (part in terms) for part in self.distribution.dispersion]
        self.param_names += [f"{name}:{part}" for part in own for name in names]
        if self.rank:
            own = [part + "_" * (part in terms) for part in self.factor_names]
            self.param_names += [f"{name}:{part}" for name in names for part in own]
        else:
            self.param_names += [f"cor({names[a]},{names[b]})" for a, b in np.transpose(self.pairs)]
        if (size := len(self.param_names)) > MOST_PARAMETERS:
            raise ValueError(
                f"The model has {size:,} parameters, and the limit is {MOST_PARAMETERS:,}. Remove "
                "terms or outcomes. For a large table without covariates, use lgnb_sm.factorize."
            )
        sizes = [self.k_coef, m, m * self.has_alpha]
        self.slices = spans([*sizes, size - sum(sizes)])
        self.k_loadings = m * self.factors - self.factors * (self.factors - 1) // 2
        self.k_estimated = self.k_coef + self.k_loadings + sizes[2]
        self.margins = [self._margin(j, facts[j] if facts else None) for j in range(m)]
        self._as_statsmodels()

    def _margin(self, j: int, facts: Mapping[str, Any] | None) -> Specification:
        name, sample = self.outcomes.names[j], self.outcomes.sample(self.shared.sample, j)
        try:
            return Specification.of(self.distribution, sample, self.priors, facts)
        except ValueError as error:
            if repr(name) in str(error):
                raise
            raise ValueError(f"On the rows that have the outcome {name!r}: {error}") from None

    def _as_statsmodels(self) -> None:
        names, index = self.outcomes.names, self.shared.sample.index
        y = self.outcomes.y if self.has_data else np.zeros((1, len(names)))
        frame = pd.DataFrame(y, index if self.has_data else None, names)
        LikelihoodModel.__init__(self, frame, None, missing="none", hasconst=False)
        self.data.xnames, self.data.ynames = self.param_names, names
        self.endog, self.exog = self.outcomes.y if self.has_data else None, self.shared.exog
        self.k_constant, self.formula = self.shared.k_constant, self.shared.sample.text
        self.df_model = sum(margin.df_model for margin in self.margins)
        self.df_resid = sum(margin.df_resid for margin in self.margins)

    def without_data(self) -> Self:
        """A copy with nothing that has a value for each row."""
        other, facts = object.__new__(type(self)), [margin.facts for margin in self.margins]
        rows = self.shared.without_data(), self.outcomes.without_rows()
        other.adopt(self.family, self.rank, *rows, facts)
        return other

    def poisson(self, j: int) -> Specification:
        """The Poisson regression of outcome ``j`` alone."""
        return Specification.of(Poisson(), self.margins[j].sample)

    def position(self, outcome: Hashable) -> int:
        """The number of the outcome with this name."""
        names = self.outcomes.names
        if not isinstance(outcome, str) or outcome not in names:
            raise ValueError(f"{outcome!r} is not an outcome. The outcomes are {names}.")
        return names.index(outcome)

    def own_params(self, j: int) -> Array:
        """Where the parameters of outcome ``j``'s own model are."""
        p, kinds = len(self.term_names), np.arange(1 + self.has_alpha)
        return np.append(j * p + np.arange(p), self.k_coef + j + kinds * len(self.margins))

    @property
    def transform(self) -> Array:
        """From an outcome's coefficients in ``likelihood`` to the user's."""
        return self.shared.whitened[0].transform

    @cached_property
    def likelihood(self) -> JointLikelihood:
        """On the whitened design, where the fitters work."""
        design = Dense(self.shared.whitened[0].design.columns())
        weights = np.array(self.shared.case_weights)
        return JointLikelihood.of(self.outcomes.y, design, self.outcomes.offset, weights)

    @cached_property
    def equal_rows(self) -> tuple[Array, Array, Array]:
        """The first row of each kind, each row's kind, and each kind's total weight."""
        own = self.likelihood
        table = np.hstack([self.shared.sample.designs[0].columns(), own.y, own.seen, own.offset])
        _, first, kind = np.unique(table, True, True, axis=0)
        return first, kind, np.bincount(kind, own.weights)

    @cached_property
    def merged(self) -> JointLikelihood:
        """The likelihood with equal rows counted together."""
        own, (first, _, counts) = self.likelihood, self.equal_rows
        # The errors of importance sampling cancel between rows only if none counts for too many.
        most = 4 if rules.rule(self.factors, 0).sampled else counts
        copies = np.ceil(counts / most).astype(int)
        return own.merged(first.repeat(copies), (counts / copies).repeat(copies))

    @property
    def repeated(self) -> JointLikelihood:
        """The likelihood with each copy of a row apart, as each has factors of its own."""
        if (weights := self.shared.freq_weights) is None:
            return self.likelihood
        rows = np.arange(weights.size).repeat(np.rint(weights).astype(int))
        return self.likelihood.merged(rows, np.ones(rows.size))

    def affords(self, most: float) -> bool:
        """Whether a Newton step on the coarsest rule takes less than so much work."""
        shape = len(self.margins), len(self.term_names)
        layout = Layout(*shape, np.arange(self.factors), self.has_alpha)
        return maximum.work(self.merged, layout, 0) + layout.size**3 / 20 < most

    def whitened(self, point: Parameters) -> Parameters:
        """The same parameters, with coefficients T⁻¹β of the whitened design XT."""
        return point._replace(coef=np.linalg.solve(self.transform, point.coef[..., None])[..., 0])

    def in_user_units(self, point: Parameters) -> Parameters:
        """The inverse of ``whitened``."""
        return point._replace(coef=point.coef @ self.transform.T)

    def params_of(self, point: Parameters, axes: Array) -> Array:
        """With any loadings in the rotation that is closest to ``axes``."""
        batch = point.alpha.shape[:-1]
        last = (
            procrustes(point.loadings, axes) if self.rank else point.correlation[..., *self.pairs]
        )
        parts = [point.coef, point.sigma2, *[point.alpha] * self.has_alpha, last]
        return np.concatenate([part.reshape(*batch, -1) for part in parts], axis=-1)

    def point_of(self, params: Array) -> Parameters:
        """Loadings give each effect its direction, and ``sigma2`` its size."""
        m, (coef, sigma2, alpha, last) = len(self.margins), (params[at] for at in self.slices)
        if self.rank:
            loadings = last.reshape(m, -1)
        else:
            correlation = np.eye(m)
            correlation[self.pairs] = correlation[self.pairs[::-1]] = last
            if np.linalg.eigvalsh(correlation)[0] < -1e-6:
                raise ValueError("The correlations in params do not form a correlation matrix.")
            loadings = principal_axes(correlation * np.sqrt(np.outer(sigma2, sigma2)), m)
        size = np.maximum(np.linalg.norm(loadings, axis=1), 1e-150)
        loadings = loadings * (np.sqrt(sigma2) / size)[:, None]
        return Parameters(coef.reshape(m, -1), loadings, alpha if self.has_alpha else np.zeros(m))

    def integrated(self, point: Parameters) -> tuple[float, int, float]:
        """The log-likelihood, the level of its rule, and its change from the rule before."""
        values = [self.merged.value(point, 0)]
        for level in range(1, rules.LEVELS):
            values.append(self.merged.value(point, level))
            last = level + 1 == rules.LEVELS
            if abs(values[-1] - values[-2]) < 1e-3 or last:
                break
            if self.merged.cells(self.factors, level + 1) > _MOST_CELLS:
                break
        return values[-1], level, abs(values[-1] - values[-2])
