"""The features of a model or a fit, by the names that the table of capabilities uses."""

from __future__ import annotations

from collections.abc import Sequence

from lgnb_sm import _capabilities as can
from lgnb_sm.distributions import Distribution, TwoPart, ZeroTruncated
from lgnb_sm.effects.base import Effect
from lgnb_sm.inputs import instruments
from lgnb_sm.inputs.sample import Sample
from lgnb_sm.regression.estimates import Fit


def of_model(distribution: Distribution, sample: Sample, effects: Sequence[Effect]) -> list[str]:
    """Those that are known before any row is read."""
    instrumented = instruments.of(sample) is not None
    present = {
        can.RANDOM: any(effect.random for effect in effects),
        can.NO_RANDOM: not any(effect.random for effect in effects),
        can.ONLY_ABSORBED: bool(effects) and all(effect.absorbed for effect in effects),
        can.SMOOTH: any(effect.systematic for effect in effects),
        can.ABSORBED: any(effect.absorbed for effect in effects),
        can.ABSORBED_SLOPES: any(e.kind == "absorbed" and e.formula for e in sample.effects),
        can.ZERO_PART: isinstance(distribution.uniform, TwoPart),
        can.TRUNCATION: isinstance(distribution.uniform, ZeroTruncated),
        can.DISPERSION: distribution.uniform is not distribution,
        can.RANGES: "upper" in sample.sources,
        can.NO_KAPPA: not distribution.has_kappa,
        can.INSTRUMENTS: instrumented,
        can.NO_INSTRUMENT: not instrumented,
        can.WEIGHTS: "weights" in sample.sources,
        can.VAR_WEIGHTS: "var_weights" in sample.sources,
        can.FREQ_WEIGHTS: "freq_weights" in sample.sources,
    }
    return [feature for feature, found in present.items() if found]


def of_method(method: str) -> list[str]:
    """Those of a method of ``fit``."""
    sampled = method in ("gibbs", "mh", "vb")
    return [f"method={method!r}", can.POSTERIOR if sampled else can.POINT]


def of_covariance(cov_type: str) -> list[str]:
    """Those of a ``cov_type``."""
    present = {
        can.ROBUST: cov_type not in ("nonrobust", "bootstrap"),
        can.CLUSTER: cov_type in ("cluster", "CR3"),
        can.JACKKNIFE: cov_type == "CR3",
        can.LEVERAGE: cov_type in ("HC2", "HC3"),
        can.SERIAL: cov_type.lower().startswith("hac"),
    }
    return [feature for feature, found in present.items() if found]


def of_fit(fit: Fit) -> list[str]:
    """Those that a fit adds to its model's."""
    details = fit.details
    restricted = {can.CONSTRAINTS: "constraints" in details, can.PENALTY: "penalised" in details}
    covariance = of_covariance(details.get("cov_type", "nonrobust"))
    integrated = fit.modes is not None and fit.modes.precision is not None
    return [
        *[can.BOOTSTRAP] * ("refits" in details),
        *[can.ROBUST_RANDOM] * (integrated and can.ROBUST in covariance),
        *[can.STRATA] * ("strata" in details),
        *[can.REML] * details.get("reml", False),
        *of_method(fit.method),
        *covariance,
        *(feature for feature, found in restricted.items() if found),
    ]
