"""Prior distributions for the Bayesian methods."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from numbers import Real
from typing import ClassVar, get_args

import numpy as np

from lgnb_sm._numeric import Array, softplus

__all__ = [
    "ARD",
    "BetaPrime",
    "Exponential",
    "Flat",
    "Gamma",
    "HalfNormal",
    "HalfT",
    "Normal",
    "Priors",
    "Uniform",
]


@dataclass(frozen=True)
class _Prior:
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value, signed = getattr(self, field.name), field.name in self._signed
            if not (
                isinstance(value, Real) and math.isfinite(value) and (signed or float(value) > 0)
            ):
                wanted = "a finite number" if signed else "positive and finite"
                raise ValueError(
                    f"{type(self).__name__}: {field.name} must be {wanted}, not {value!r}."
                )
            object.__setattr__(self, field.name, float(value))

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{value:g}' for value in astuple(self))})"


@dataclass(frozen=True)
class Flat(_Prior):
    """The improper uniform prior for a coefficient."""


@dataclass(frozen=True)
class Normal(_Prior):
    """A normal prior for a coefficient, on the scale that ``params`` reports it on."""

    mean: float = 0.0
    sd: float = 1.0
    _signed = ("mean",)


@dataclass(frozen=True)
class ARD(_Prior):
    """The sparsity prior of Zhou et al.: ``N(0, 1/a)`` with ``a ~ Gamma(shape, rate)``.

    It acts in the units of the covariates. In an LGNB model it is placed on the logit-scale
    intercept of ``logit_params``.
    """

    shape: float = 0.01
    rate: float = 0.01


@dataclass(frozen=True)
class Gamma(_Prior):
    """A gamma prior, of mean ``shape / rate``, for ``r``, ``precision`` or ``tau``."""

    shape: float = 0.01
    rate: float = 0.01

    def of_log(self, t: Array) -> tuple[Array, Array, Array]:
        """The log-density of the variable's log, up to a constant, and its two derivatives."""
        term = self.rate * np.exp(t)
        return self.shape * t - term, self.shape - term, -term

    def as_gamma(self, rng: np.random.Generator, value: Array) -> tuple[float, Array | float]:
        """The shape and rate that a conjugate update starts from."""
        return self.shape, self.rate


@dataclass(frozen=True)
class BetaPrime(_Prior):
    """``Gamma(a0, h)`` with ``h ~ Gamma(b0, g0)``, for ``r``, ``precision`` or ``tau``."""

    a0: float = 0.01
    b0: float = 0.01
    g0: float = 0.01

    def of_log(self, t: Array) -> tuple[Array, Array, Array]:
        """The log-density of the variable's log, up to a constant, and its two derivatives."""
        total, centred = self.a0 + self.b0, t - np.log(self.g0)
        soft = softplus(centred)
        share = np.exp(centred - soft)
        return self.a0 * t - total * soft, self.a0 - total * share, -total * share * (1 - share)

    def as_gamma(self, rng: np.random.Generator, value: Array) -> tuple[float, Array | float]:
        """The shape, and a draw of the rate ``h`` given the variable."""
        return self.a0, rng.gamma(self.a0 + self.b0, 1 / (self.g0 + value))


@dataclass(frozen=True)
class HalfNormal(_Prior):
    """The positive half of N(0, scale²), for an effect's sd."""

    scale: float = 1.0

    def log_density(self, sd: Array) -> Array:
        """Up to a constant."""
        return -((sd / self.scale) ** 2) / 2


@dataclass(frozen=True)
class HalfT(_Prior):
    """The positive half of Student's t, for an effect's sd. With ``df=1`` it is half-Cauchy."""

    df: float = 4.0
    scale: float = 1.0

    def log_density(self, sd: Array) -> Array:
        """Up to a constant."""
        return -(self.df + 1) / 2 * np.log1p((sd / self.scale) ** 2 / self.df)


@dataclass(frozen=True)
class Exponential(_Prior):
    """An exponential prior, of mean ``1 / rate``, for an effect's sd."""

    rate: float = 1.0

    def log_density(self, sd: Array) -> Array:
        """Up to a constant."""
        return -self.rate * sd


SdPrior = HalfNormal | HalfT | Exponential


@dataclass(frozen=True)
class OfSd:
    """The prior of a precision 1 / sd², from that of the sd."""

    sd: SdPrior

    def of_log(self, t: Array) -> tuple[Array]:
        """The log-density of t = -2 ln sd, up to a constant: ln p(sd) + ln sd."""
        return (self.sd.log_density(np.exp(-t / 2)) - t / 2,)

    def __str__(self) -> str:
        return f"1 / {self.sd}^2"


@dataclass(frozen=True)
class Uniform(_Prior):
    """A uniform prior for the spatial correlation ``rho``."""

    low: float
    high: float
    _signed = ("low", "high")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise ValueError(f"Uniform: low ({self.low:g}) must be below high ({self.high:g}).")


CoefPrior = Flat | Normal | ARD
ScalePrior = Gamma | BetaPrime

#: For the reciprocal of a variance whose sd is half-Student-t, with 4 degrees of freedom.
HALF_T = BetaPrime(2, 0.5, 0.25)


def _require(name: str, prior: object, kinds: tuple[type, ...]) -> None:
    if not isinstance(prior, kinds):
        allowed = ", ".join(kind.__name__ for kind in kinds)
        raise TypeError(
            f"The prior for {name} must be one of {allowed} from lgnb_sm.priors, not {prior!r}."
        )


@dataclass(frozen=True)
class Priors:
    """The priors of a model. Whatever is left out keeps the model's default.

    Parameters
    ----------
    coef : Normal, Flat, ARD or mapping
        One prior for every coefficient, or a mapping from a coefficient's name, or a
        formula term, to its prior.
    r : Gamma or BetaPrime
        For ``r = 1 / alpha``.
    precision : Gamma or BetaPrime
        For ``1 / sigma2``.
    tau : Gamma or BetaPrime
        For the precision of each effect: ``tau``, or one over the square of an ``sd``.
    rho : Uniform
        For the spatial correlation.
    sd : HalfNormal, HalfT, Exponential or mapping
        For the sd of every effect, or a mapping from an effect's name, such as the ``g`` of
        ``(1 | g)``, to its prior. It overrides ``tau``.

    Examples
    --------
    >>> print(Priors(coef={"laps": Normal(0, 0.01)}, r=Gamma(2, 0.1)).r)
    Gamma(2, 0.1)
    """

    coef: CoefPrior | Mapping[str, CoefPrior] | None = None
    r: ScalePrior | None = None
    precision: ScalePrior | None = None
    tau: ScalePrior | None = None
    rho: Uniform | None = None
    sd: SdPrior | Mapping[str, SdPrior] | None = None

    def __post_init__(self) -> None:
        for name, kinds in ("coef", get_args(CoefPrior)), ("sd", get_args(SdPrior)):
            if isinstance(value := getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(value))
                for term, prior in value.items():
                    _require(repr(term), prior, kinds)
            elif value is not None:
                _require(name, value, kinds)
        for name in ("r", "precision", "tau", "rho"):
            if (value := getattr(self, name)) is not None:
                _require(name, value, (Uniform,) if name == "rho" else (Gamma, BetaPrime))

    def of_effect(self, name: str) -> Priors:
        """These priors as one effect reads them: any prior on its sd stands as ``tau``."""
        own = self.sd.get(name) if isinstance(self.sd, Mapping) else self.sd
        if own is None:
            return self
        other = copy.copy(self)
        object.__setattr__(other, "tau", OfSd(own))
        return other

    @classmethod
    def unit_free(cls) -> Priors:
        """Priors that ignore the units of covariates and exposure, and let dispersion reach 0.

        Coefficients of the mean are flat. ``sigma``, ``sqrt(alpha)`` and ``1 / sqrt(tau)`` are
        each half-Student-t, with 4 degrees of freedom and scale 1. A model's ``priors="unit_free"``
        is short for these.
        """
        return cls(coef=Flat(), r=HALF_T, precision=HALF_T, tau=HALF_T)
