"""The LGNB distribution and its limit, the lognormal-Poisson."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.distributions import jets
from lgnb_sm.distributions.base import Counts, Distribution
from lgnb_sm.distributions.gamma_terms import TINY_ALPHA, alpha_slopes, log_rising
from lgnb_sm.distributions.jets import Jet, Value
from lgnb_sm.distributions.mixture import PoissonMixture
from lgnb_sm.distributions.negative_binomial import NB2, FixedNB2
from lgnb_sm.distributions.poisson import Poisson
from lgnb_sm.distributions.quadrature import Nodes, place_nodes, slope_and_curvature
from lgnb_sm.priors import BetaPrime, Gamma, Priors, ScalePrior


@dataclass(frozen=True)
class LGNB(PoissonMixture):
    """An NB2 whose mean is lognormal. A number for ``r`` holds ``alpha`` at ``1 / r``."""

    r: float | None = None

    name = "lgnb"
    label = "LGNB"
    has_normal_effect = True
    dispersion_label = "Gamma"

    @property
    def dispersion(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("sigma2", "alpha") if self.r is None else ("sigma2",)

    @property
    def fixed(self) -> dict[str, float]:
        return {} if self.r in (None, np.inf) else {"alpha": self._alpha(())}

    def edges(self) -> list[tuple[Distribution, tuple[int, ...]]]:
        return [(NB2(), (1,)), (LognormalPoisson(), (0,))] if self.r is None else []

    def values_giving(self, smaller: Distribution) -> dict[str, float] | None:
        if not isinstance(smaller, LGNB | NB2 | FixedNB2 | Poisson):
            return None
        every = dict.fromkeys(("sigma2", "alpha"), 0.0) | smaller.fixed
        held = {name: value for name, value in every.items() if name not in smaller.dispersion}
        if self.r is not None and not np.isclose(held.pop("alpha", np.nan), 1 / self.r, 1e-9, 0):
            return None
        return held

    def reciprocal_prior(self, name: str, given: Priors) -> tuple[str, ScalePrior]:
        if name == "alpha":
            return "r", given.r or BetaPrime()
        return "1/sigma2", given.precision or Gamma()

    def _alpha(self, theta: tuple[Value, ...]) -> Value:
        return theta[1] if self.r is None else 1 / self.r

    def kappa(self, *theta: Value) -> Value:
        return np.expm1(theta[0] + np.log1p(self._alpha(theta)))

    def log_mean_shift(self, *log_theta: Array) -> Value:
        return np.exp(log_theta[0]) / 2 + (-log_theta[1] if self.r is None else np.log(self.r))

    def heterogeneity(self, rng: np.random.Generator, *v: Array) -> Value:
        gamma = NB2().heterogeneity(rng, v[0], np.broadcast_to(self._alpha(v[1:]), v[0].shape))
        return gamma * rng.lognormal(-v[1] / 2, np.sqrt(v[1]))

    def _integrate(self, counts: Counts, *v: Value) -> tuple[Array, Nodes]:
        """ln ∫ NB2(y | exp(u), alpha) N(u | eta - sigma2/2, sigma2) du, and the rule's nodes."""
        alpha = np.maximum(self._alpha(v[1:]), TINY_ALPHA)
        nodes = place_nodes(counts.y, v[0], np.maximum(v[1], 1e-60), alpha)
        constant = log_rising(counts, alpha)[0] - counts.log_factorial
        value = np.log(nodes.mass.sum(axis=0)) + nodes.log_scale + constant
        return np.where(value < np.inf, value, -np.inf), nodes  # only absurd means overflow

    def logpmf(self, counts: Counts, *v: Value) -> Value:
        return self._integrate(counts, *v)[0]

    def linear_slopes(self, counts: Counts, *v: Value) -> tuple[Array, Array]:
        if np.min(v[1]) < 1e-9:
            return super().linear_slopes(counts, *v)
        value, nodes = self._integrate(counts, *v)
        mean_node = np.tensordot(nodes.x, nodes.mass, 1) / nodes.mass.sum(axis=0)
        return value, ((nodes.mode + nodes.spread * mean_node - v[0]) / v[1] + 0.5)[None]

    def log_positive(self, *v: Value) -> Value:
        exact = super().log_positive(*v)
        values = [jets.value_of(x) for x in v]
        rare = np.exp(values[0]) * (1 + self.kappa(*values[1:])) < 1e-5
        if not rare.any():
            return exact
        # Quadrature cannot resolve 1 - P(0) here, and counts above two are negligible.
        if isinstance(exact, np.ndarray) and exact.shape == rare.shape:
            exact[rare] = self._log_one_or_two(*(x[rare] for x in np.broadcast_arrays(*values)))
            return exact
        return jets.where(rare, self._log_one_or_two(*v), exact)

    def _log_one_or_two(self, *v: Value) -> Value:
        """log(P(1) + P(2))."""
        return jets.log_add(self.log_prob(Counts(1), *v), self.log_prob(Counts(2), *v))

    def derivatives(self, counts: Counts, *v: Value, order: int = 2) -> Jet:
        """Differentiate through the cumulants of the normal effect given the count.

        The likelihood obeys a heat equation, so every derivative in ``sigma2`` follows from
        the first four in the log-mean. Those divide by ``sigma2``: rows where it is too
        small for that are evaluated at a floor and moved back along the gradient.
        """
        y, eta = counts.y, v[0]
        alpha = np.maximum(self._alpha(v[1:]), TINY_ALPHA)
        slope, curvature = slope_and_curvature(y, eta, alpha)
        sigma2 = np.maximum(v[1], 1e-5 / (1 + curvature + slope * slope))
        nodes = place_nodes(y, eta, sigma2, alpha, extra=2)
        total = nodes.mass.sum(axis=0)
        nodes.mass[...] /= total
        rising = log_rising(counts, alpha, 2 if self.r is None else 0)
        value = np.log(total) + nodes.log_scale + rising[0] - counts.log_factorial

        m1, m2, m3, m4 = np.tensordot(nodes.x ** np.arange(1, 5)[:, None], nodes.mass, 1)
        unit, var = nodes.spread / sigma2, m2 - m1 * m1
        d1 = (nodes.mode - eta) / sigma2 + 0.5 + unit * m1
        d2 = unit * unit * var - 1 / sigma2
        d3 = unit * unit * unit * (m3 - m1 * (3 * var + m1 * m1))
        d4 = np.square(unit * unit) * (m4 - 4 * m1 * m3 - 3 * m2 * m2 + 6 * m1 * m1 * (m2 + var))
        cross = (d3 - d2) / 2 + d1 * d2
        by_sigma2_twice = (d4 - d3) / 4 + (d2 * d2 + d1 * d3) / 2 + (d1 - 0.5) * cross
        gradient = [d1, (d2 + d1 * d1 - d1) / 2]
        hessian = [[d2, cross], [cross, by_sigma2_twice]]
        if self.r is None:
            score, row = _alpha_derivatives(y, alpha, nodes, rising, m1, unit, d1)
            if (faint := (y > 1000) & (alpha < 1e-3 * sigma2)).any():
                # Those sums cancel for a large count. But so little gamma variation acts like
                # more normal variation, with a skew whose size is known.
                skew = -d1 / 6 + (d2 + d1 * d1) / 2 - (d3 + 3 * d1 * d2 + d1**3) / 3
                score = np.where(faint, gradient[1] + alpha * skew, score)
                row = list(np.where(faint, [cross, by_sigma2_twice, by_sigma2_twice + skew], row))
            gradient.append(score)
            hessian = [[d2, cross, row[0]], [cross, by_sigma2_twice, row[1]], row]
        first, second, back = np.array(gradient), np.array(hessian), v[1] - sigma2
        value += back * (first[1] + back * by_sigma2_twice / 2)
        return Jet(value, first + back * second[1], second if order == 2 else None)


def _alpha_derivatives(
    y: Array,
    alpha: Array,
    nodes: Nodes,
    rising: list[Array],
    node_mean: Array,
    unit: Array,
    eta_score: Array,
) -> tuple[Array, list[Array]]:
    """The score for ``alpha``, and its derivatives in the log-mean, ``sigma2`` and ``alpha``."""
    rates = np.exp(nodes.mode + np.multiply.outer(nodes.x, nodes.spread))
    first, second = alpha_slopes(y, rates, alpha)
    score = (nodes.mass * first).sum(axis=0)
    first -= score
    weighted = nodes.mass * first
    with_x, with_square = np.tensordot([nodes.x, nodes.x**2], weighted, 1)
    by_eta = unit * with_x
    by_sigma2 = unit * unit * (with_square / 2 - node_mean * with_x) + (eta_score - 0.5) * by_eta
    by_alpha = (nodes.mass * second + weighted * first).sum(axis=0) + rising[2]
    return score + rising[1], [by_eta, by_sigma2, by_alpha]


@dataclass(frozen=True)
class LognormalPoisson(LGNB):
    """A Poisson whose mean is lognormal: the LGNB at ``r = inf``."""

    r: float | None = np.inf

    name = "lognormal_poisson"
    label = "Lognormal-Poisson"

    def log_mean_shift(self, *log_theta: Array) -> Value:
        return np.exp(log_theta[0]) / 2
