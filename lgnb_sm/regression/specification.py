"""A model and its rows: all that the fitters, the results and a saved file need to know of it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.discrete.discrete_model import CountModel

from lgnb_sm import _capabilities as can
from lgnb_sm._numeric import Array, quiet, spans
from lgnb_sm._threads import cached_unlocked, one_at_a_time
from lgnb_sm._typing import RowsLike, Saved
from lgnb_sm.designs import Dense, Whitened
from lgnb_sm.distributions import Distribution
from lgnb_sm.effects.base import Effect
from lgnb_sm.inference.algebra import flat
from lgnb_sm.inference.likelihood import Likelihood
from lgnb_sm.inference.optimize import maximum
from lgnb_sm.inference.optimize.newton import Optimum
from lgnb_sm.inference.rows import Totals
from lgnb_sm.inference.scores import Clusters
from lgnb_sm.inputs import instruments, options
from lgnb_sm.inputs.effects.base import LabelledEffect
from lgnb_sm.inputs.formulas import indicators
from lgnb_sm.inputs.new_rows import RowBuilder
from lgnb_sm.inputs.rows import Rows
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.priors import Priors
from lgnb_sm.regression import absorption, checks, features, naming
from lgnb_sm.regression.estimates import Fit
from lgnb_sm.regression.null_space import NullSpace, identified, without_redundant

_T = TypeVar("_T")


class PlacedEffect(NamedTuple):
    """An effect, its name in tables, and its places among effects, their values and ``params``."""

    own: LabelledEffect
    effect: Effect
    name: str
    number: int
    values: slice
    params: slice

    @property
    def scales(self) -> list[int]:
        """The places in ``params`` of its standard deviations."""
        return [self.params.start + j for j in self.effect.scales]


class Specification(CountModel):
    """A distribution, a sample and priors, as a statsmodels model.

    ``facts`` holds what is known of the rows, and outlives them.
    """

    #: The methods of ``fit``, the default first.
    methods: tuple[str, ...] = ("mle", "mh")
    #: If false, collinear columns are kept for a ridge, and ``collinearity`` says what they are.
    check_rank = True
    collinearity: str | None = None

    @classmethod
    def of(
        cls,
        distribution: Distribution,
        sample: Sample,
        priors: Priors | None = None,
        facts: Saved | None = None,
    ) -> Self:
        """The model of a sample, without the checks of options that a subclass is built by."""
        model = object.__new__(cls)
        model.adopt(distribution, sample, priors, facts)
        return model

    @one_at_a_time()
    def adopt(
        self,
        distribution: Distribution,
        sample: Sample,
        priors: Priors | None,
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        """Become the model of this sample. With ``facts`` about them, its rows may be gone."""
        self.distribution, self.priors, self.has_data = distribution, priors, sample.y.size > 0
        self.sample, self.effects = sample, sample.effects
        if facts is None:
            checks.combination(distribution, sample, self.gaussian)
            self.sample, self.absorption = absorption.settled(sample)
            if self.sample is not sample:
                self.effects = self.sample.effects
                del self.gaussian
            notes = [*self.sample.notes, *indicators.notes(self.sample.formulas)]
            self.sample = replace(self.sample, notes=list(dict.fromkeys(notes)))
        sample = self.sample
        self.slices = spans(design.width for design in sample.designs)
        self.k_coef = self.slices[-1].stop
        self.param_names, self.terms = naming.parameters(distribution, sample, self.gaussian)
        self.freq_weights = sample.vectors.get("freq_weights")
        try:
            self.facts = dict(facts or self._measure())
        except checks.Collinear as error:
            if self.absorption.holds_intercept:  # it has dropped every column that may go
                raise
            if (reduced := without_redundant(sample)) is not None:
                return self.adopt(distribution, reduced, priors)
            if self.check_rank:
                raise
            self.collinearity = str(error)
            self.facts = self._measure() | {"collinearity": self.collinearity}
        self.collinearity = self.facts.get("collinearity")
        self.nobs, self.n_rows = self.facts["nobs"], self.facts["n_rows"]
        self.largest, self.fractional = self.facts["largest"], self.facts["fractional"]
        self.k_absorbed = self.facts["absorbed"]
        self._as_statsmodels()

    def _measure(self) -> dict[str, Any]:
        """Check the rows, and return their ``facts``."""
        y, weights = self.sample.y, self.freq_weights
        nobs = y.size if weights is None else round(weights.sum())
        checks.response(self.distribution, self.sample.response, self.totals)
        checks.enough_rows(nobs, y.size, self.sample, self.absorption.holds_intercept)
        return {
            "nobs": nobs,
            "n_rows": y.size,
            "largest": self.totals.largest,
            "fractional": bool(self.totals.fractional),
            **self.absorption.facts(self.whitened),
        }

    def _as_statsmodels(self) -> None:
        """Set what statsmodels and the packages around it expect of a model."""
        sample, part, design = self.sample, self.sample.parts[0], self.sample.designs[0]
        written = self.has_data and isinstance(design, Dense)
        endog, index = sample.y if self.has_data else np.zeros(1), sample.index
        exog = design.columns() if written else np.zeros((endog.size, min(design.width, 1)))
        if index is not None:
            index = index if self.has_data else pd.RangeIndex(1)
            endog = pd.Series(endog, index, name=sample.response, copy=False)
            exog = pd.DataFrame(exog, index, part.names[: exog.shape[1]], copy=False)
        CountModel.__init__(self, endog, exog, missing="none", check_rank=False, hasconst=False)
        self.data.xnames, self.data.ynames = self.param_names, sample.response
        constants = sum(c is not None for c in self.facts["constants"]) + bool(self.k_absorbed)
        self.k_constant = self.data.k_constant = int(self.facts["constants"][0] is not None)
        self.k_extra = len(self.param_names) - self.k_coef
        self.df_model = self.k_coef + self.k_absorbed - constants
        self.df_resid = self.nobs - self.k_coef - self.k_absorbed
        if "offset" in sample.vectors:
            self.offset = sample.vectors["offset"]
        if "exposure" in sample.vectors:
            self.exposure = np.log(sample.vectors["exposure"])
        if part.formula is not None:
            self.formula = self.data.formula = sample.text
            self.data.frame = None if sample.frame is None else sample.frame.set_axis(sample.index)
            if part.formula.usable:
                self.data.design_info = self.data.model_spec = part.formula.spec
        if not self.has_data:
            self.endog = self.exog = None
        elif not written:
            del self.exog

    @cached_property
    def exog(self) -> Array | None:
        """The mean's design. One that holds factors as codes is written out on first use."""
        return self.sample.designs[0].columns()

    def on(self, sample: Sample, facts: Mapping[str, Any] | None = None) -> Self:
        """The same model for other rows."""
        other = object.__new__(type(self))
        other.methods, other.check_rank = self.methods, self.check_rank
        other.adopt(self.distribution, sample, self.priors, facts)
        return other

    def with_priors(self, priors: Priors) -> Self:
        """The same model with other priors. It shares the rows and what was computed from them."""
        other = object.__new__(type(self))
        stale = ("gaussian", "placed", "rows", "likelihood") if self.effects else ()
        other.__dict__.update(
            {k: v for k, v in vars(self).items() if k not in stale}, priors=priors
        )
        return other

    def without_data(self) -> Self:
        """A copy that can predict for new rows, and holds none of the old ones."""
        sample = self.sample.without_rows() if self.has_data else self.sample
        kept: dict[str, Any] = {"fingerprint": self.fingerprint}
        if self.null_space is not None:
            kept["null_space"] = list(self.null_space[:4])
        return self.on(sample, self.facts | kept)

    def require_data(self) -> None:
        """Raise an error if ``remove_data`` has discarded the rows."""
        if not self.has_data:
            raise ValueError("This needs the rows of the fit, which remove_data() discarded.")

    @property
    def can_refit(self) -> bool:
        """Whether ``likelihood`` has its rows, here or elsewhere."""
        return self.has_data

    @cached_property
    def totals(self) -> Totals:
        """Those of the response, without any weights."""
        return Totals.of(self.sample.y)

    @cached_property
    def varying(self) -> list[Array]:
        """Which columns of each design are not constant."""
        return [design.varying() for design in self.sample.designs]

    def require_counts(self) -> None:
        """Refuse a response that is not a count."""
        checks.whole_counts(self.sample.response, self.totals)

    def where_quickest(self, work: Callable[[Specification], _T]) -> _T:
        """Do some work on this model, or on a copy beside its rows."""
        return work(self)

    def results(self, fit: Fit) -> Any:
        """The results object for a fit."""
        raise NotImplementedError

    def clustered(self, groups: Any) -> tuple[Self, Clusters]:
        """The model without the rows that lack a cluster, and the clusters of the others."""
        raise NotImplementedError

    def compare_priors(self, fit: Fit) -> pd.DataFrame:
        """A posterior's coefficients beside those of a fit under the unit-free priors."""
        raise NotImplementedError

    def with_covariance(
        self, fit: Fit, cov_type: str, keywords: dict[str, Any], use_t: bool
    ) -> Fit:
        """The same estimates with another covariance."""
        raise NotImplementedError

    def null_fit(self) -> Any:
        """The results of the model with an intercept alone."""
        raise NotImplementedError

    @cached_property
    def gaussian(self) -> list[Effect]:
        """The mathematics of each of ``effects``."""
        priors = self.priors or Priors()
        return [effect.effect(priors.of_effect(effect.name)) for effect in self.effects]

    @property
    def features(self) -> list[str]:
        """Its names in the table of capabilities."""
        found = features.of_model(self.distribution, self.sample, self.gaussian)
        return [*found, *[can.AMOUNTS] * self.fractional]

    @cached_property
    def placed(self) -> list[PlacedEffect]:
        """Each of ``effects``, with its mathematics and its places."""
        values = spans(effect.size * effect.width for effect in self.gaussian)
        first = self.k_coef + len(self.distribution.dispersion)
        params = spans([first, *(len(effect.names) for effect in self.gaussian)])[1:]
        return [
            PlacedEffect(
                own,
                effect,
                naming.prefix(self.distribution, own.predictor) + own.name,
                j,
                values[j],
                params[j],
            )
            for j, (own, effect) in enumerate(zip(self.effects, self.gaussian, strict=True))
        ]

    @property
    def smooths(self) -> list[PlacedEffect]:
        """The effects that are a part of the regression function."""
        return [one for one in self.placed if one.effect.systematic]

    @property
    def scales(self) -> Array:
        """The places in ``params`` of the effects' standard deviations, whose signs are free."""
        return np.array([j for one in self.placed for j in one.scales], int)

    @property
    def k_level(self) -> int:
        """What the effects' covariance has beyond ``params``: their level, if all are absorbed."""
        return int(can.ONLY_ABSORBED in self.features)

    @cached_property
    def absorption(self) -> absorption.NoAbsorption:
        """What absorbed factors take from the rows."""
        return absorption.of(self.sample)

    @cached_property
    @quiet
    def null_space(self) -> NullSpace | None:
        """That of a design with absorbed effects. An older file without rows has none."""
        if self.has_data:
            return self.absorption.null_space(self.sample)
        saved = self.facts.get("null_space")
        return None if saved is None else NullSpace(*saved)

    @cached_property
    @quiet
    def whitened(self) -> list[Whitened]:
        """Each predictor's design as XT, whose columns are well conditioned."""
        self.require_data()
        designs = self.absorption.designs(self.sample)
        return checks.whitened(designs, self.sample, self.distribution, bool(self.collinearity))

    @cached_property
    def transform(self) -> Array:
        """From the parameters of ``likelihood`` to the user's."""
        identity = np.eye(len(self.distribution.dispersion))
        return linalg.block_diag(*(part.transform for part in self.whitened), identity)

    @property
    def constant(self) -> Array:
        """The mean's coefficients that give a column of ones; zeros if none do."""
        found = self.facts["constants"][0]
        return np.zeros(self.slices[0].stop) if found is None else found

    @property
    def whitened_constant(self) -> Array:
        """The same coefficients in the coordinates of ``likelihood``."""
        return np.linalg.solve(self.whitened[0].transform, self.constant)

    @cached_property
    def rows(self) -> Rows:
        """The designs, offset and effects' terms of the fit, in the user's units."""
        self.require_data()
        terms = tuple(one.own.term(one.effect) for one in self.placed)
        return Rows(tuple(self.sample.designs), self.sample.total_offset, terms, self.sample.index)

    @cached_property
    def case_weights(self) -> Array:
        """How much each row counts in a mean: its frequency, times its sampling weight."""
        self.require_data()
        ones = np.broadcast_to(1.0, self.n_rows)
        found = ones if self.freq_weights is None else self.freq_weights
        if "weights" not in self.sample.vectors:
            return found
        found = found * self.sample.vectors["weights"]
        return found * (self.nobs / found.sum())

    @property
    def has_likelihood(self) -> bool:
        """False if the likelihood is only a device for the estimates."""
        mean = self.sample.parts[0].formula
        endogenous = mean is not None and mean.endogenous and not mean.controls
        return not (self.fractional or "weights" in self.sample.sources or endogenous)

    @property
    def outcome_scale(self) -> float:
        """What ``likelihood`` multiplies the outcome by, so that its units never matter."""
        return float(10 / self.totals.mean) if self.fractional else 1.0

    @cached_property
    def likelihood(self) -> Likelihood:
        """On whitened designs, where the fitters work."""
        designs, vectors = tuple(part.design for part in self.whitened), self.sample.vectors
        y, offset, weights = self.sample.y, self.rows.offset, self.freq_weights
        if self.fractional:
            y, offset = y * self.outcome_scale, offset + np.log(self.outcome_scale)
        if "weights" in vectors or "var_weights" in vectors:
            weights = self.case_weights * vectors.get("var_weights", 1)
        made = Likelihood(
            y,
            designs,
            offset,
            weights,
            vectors.get("upper"),
            distribution=self.distribution,
            terms=tuple(map(flat.standardised, self.rows.terms)),
            repeats=self.freq_weights,
        )
        return self.absorption.shared_with(made)

    @property
    def plain_likelihood(self) -> Likelihood:
        """In the user's units, and without effects."""
        own, rows = self.likelihood.without_effects, self.rows
        return replace(own, y=self.sample.y, designs=rows.designs, offset=rows.offset)

    @cached_unlocked
    def maximum(self) -> Optimum:
        """The maximum of ``likelihood``."""
        return maximum.fit(self.likelihood)

    @cached_unlocked
    def plain_maximum(self) -> Optimum:
        """The maximum without any effects."""
        return maximum.fit(self.likelihood.without_effects) if self.effects else self.maximum

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models of the same counts, weights and row labels."""
        if not self.has_data:
            return self.facts["fingerprint"]
        index = pd.RangeIndex(self.n_rows) if self.sample.index is None else self.sample.index
        labels = pd.util.hash_pandas_object(index).to_numpy()
        parts = self.sample.y, self.likelihood.frequencies, labels
        bounds = self.sample.vectors.get("upper", np.empty(0))
        return hashlib.sha256(b"".join(part.tobytes() for part in (*parts, bounds))).hexdigest()

    @one_at_a_time()
    def rows_for(
        self, exog: RowsLike | None, transform: bool, columns: Mapping[str, object]
    ) -> Rows:
        """The rows that ``predict`` was asked about."""
        roles = [naming.PREDICTORS[name].role for name in self.distribution.predictors]
        valid = ["exposure", "offset", *(e.role for e in self.effects if e.role), *roles[1:]]
        options.known(columns, [*valid, "effects", "unseen"], "predict")
        given = {role: value for role, value in columns.items() if value is not None}
        how = options.one_of(
            "effects", given.pop("effects", "conditional"), ("conditional", "marginal", "zero")
        )
        if how != "conditional":
            can.require(*self.features, "effects='zero' or 'marginal'")
        builder = RowBuilder(
            self.sample, self.gaussian, roles, self.rows if self.has_data else None
        )
        if exog is not None:
            rows = builder.build(exog, transform, given, how)
            rows = instruments.controlled(self.sample, rows, exog) if transform else rows
            return identified(self.sample, self.null_space, rows, exog, transform)
        rows = builder.of_fit(self.rows, given) if given else self.rows
        return rows if how == "conditional" else rows.with_effects(how)
