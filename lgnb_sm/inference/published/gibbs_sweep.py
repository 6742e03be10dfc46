"""The Gibbs sweep of Zhou et al. (2012), equations 35 to 40.

Counts are NB(r, p) with ``logit p = psi``. ``psi`` is normal about the linear predictor, with
variance ``sigma2``; without that parameter it equals the predictor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lgnb_sm._numeric import BLOCK, Array, blocks, rows_for, softplus
from lgnb_sm._threads import mapped
from lgnb_sm.distributions.quadrature import find_mode
from lgnb_sm.inference.mcmc import conjugate, steps
from lgnb_sm.inference.mcmc.chains import Sampler, Schedule, Trace
from lgnb_sm.inference.posterior import Posterior, to_chart
from lgnb_sm.inference.published import polya_gamma


class Latent(NamedTuple):
    """The sweep's state, with chains along the first axis."""

    c: Array  # coefficients of the log-mean
    log_theta: Array
    psi: Array


def _by_rows(
    draw: Callable[..., Array], rng: np.random.Generator, *given: Array, spare: Array | None = None
) -> Array:
    """``draw(rng, *given)`` in blocks of rows, each with its own stream so that threads agree.

    The result may be written over ``spare``.
    """
    shape = np.broadcast_shapes(*(part.shape for part in given))
    pieces = list(blocks(shape[-1], 2 * BLOCK // min(shape[0], 16)))
    if len(pieces) == 1:
        return draw(rng, *given)
    found = np.empty(shape) if spare is None else spare

    def fill(piece: tuple[slice, int]) -> None:
        rows, seed = piece
        own = (part if part.shape[-1] == 1 else part[..., rows] for part in given)
        found[:, rows] = draw(np.random.default_rng(seed), *own)

    list(mapped(fill, list(zip(pieces, rng.integers(2**63, size=len(pieces)), strict=True))))
    return found


def draw_logits(
    rng: np.random.Generator, y: Array, r: Array, centre: Array, sigma2: Array
) -> Array:
    """Draw ``psi`` exactly given the parameters, by rejection under two tangents."""
    shift, curvature = find_mode(y, centre + np.log(r), sigma2, 1 / r)
    y, size, centre, sigma2 = (a.ravel() for a in np.broadcast_arrays(y, y + r, centre, sigma2))
    mode, sd = centre + shift.ravel(), np.sqrt(sigma2 / (1 + sigma2 * curvature.ravel()))

    def height(psi: Array, rows: Array | slice) -> Array:
        gap = psi - centre[rows]
        return y[rows] * psi - size[rows] * softplus(psi) - gap * gap / (2 * sigma2[rows])

    points = np.array([mode - sd, mode + sd])
    heights = height(points, slice(None))
    rise, fall = y - size * special.expit(points) - (points - centre) / sigma2
    reach = (heights[1] - heights[0] - 2 * sd * fall) / (rise - fall)
    apex, top = points[0] + reach, heights[0] + rise * reach
    psi, rows = mode.copy(), np.flatnonzero((rise > 0) & (fall < 0) & np.isfinite(top))
    while rows.size:
        left = rng.random(rows.size) * (rise[rows] - fall[rows]) < -fall[rows]
        depth, slack = rng.standard_exponential((2, rows.size))
        psi[rows] = trial = apex[rows] - depth / np.where(left, rise[rows], fall[rows])
        rows = rows[height(trial, rows) < top[rows] - depth - slack]
    return psi.reshape(shift.shape)


def _draw_omega(rng: np.random.Generator, y: Array, r: Array, psi: Array) -> Array:
    """ω ~ PG(y + r, ψ)."""
    return polya_gamma.draw(rng, y + r, psi)


def _draw_given_omega(
    rng: np.random.Generator, y: Array, r: Array, centre: Array, sigma2: Array, omega: Array
) -> Array:
    """``psi``, which is normal given the Polya-Gamma variables."""
    shrink = 1 / (1 + sigma2 * omega)
    noise = np.sqrt(sigma2 * shrink) * rng.standard_normal(omega.shape)
    return shrink * (sigma2 * (y - r) / 2 + centre) + noise


class Sweep:
    """The conditional draws. ``collapse`` integrates ``psi`` out of the coefficients' draw.

    The draws of ``r`` and ``sigma2`` hold the logit-scale coefficients fixed, which moves
    the log-mean's intercept. Where a prior is on that intercept, or the design has none,
    they become Metropolis proposals; under the paper's model they are always accepted.
    """

    def __init__(self, posterior: Posterior, constant: Array | None, collapse: bool) -> None:
        """``constant`` holds the coefficients that give a column of ones, if any do."""
        likelihood = posterior.likelihood.repeated()
        self.posterior, self.collapse = posterior, collapse
        self.y, self.design, self.offset = likelihood.y, likelihood.designs[0], likelihood.offset
        self.gram = self.design.gram(np.ones(self.y.size))
        self.constant = np.zeros(posterior.k_coef) if constant is None else constant
        self.column = {name: j for j, name in enumerate(likelihood.distribution.dispersion)}
        #: Whether ``psi`` has a variance about its centre.
        self.latent = likelihood.distribution.has_normal_effect
        self.fixed = likelihood.distribution.fixed
        self.cap = conjugate.LARGEST_R if collapse else np.inf
        most = conjugate.LARGEST_COUNT if collapse else np.inf
        self.above = (
            conjugate.exceedances(self.y, most) if likelihood.distribution.has_alpha else None
        )

    def _value(self, log_theta: Array, name: str) -> Array:
        """A dispersion parameter, as a column."""
        if name in self.column:
            return np.exp(log_theta[:, self.column[name], None])
        return np.full((len(log_theta), 1), self.fixed.get(name, 0.0))

    def _shift(self, log_theta: Array) -> Array:
        """σ²/2 + log r: the log-mean less the paper's logit x'β."""
        return self._value(log_theta, "sigma2") / 2 - np.log(self._value(log_theta, "alpha"))

    def centre(self, c: Array, log_theta: Array) -> Array:
        """The mean of ``psi``."""
        centre = self.design.times(c)
        centre += self.offset
        centre -= self._shift(log_theta)
        return centre

    def _misfit(self, state: Latent) -> Array:
        """Σ_i (psi_i - x_i'β)², for each chain."""
        gap = self.centre(state.c, state.log_theta)
        gap -= state.psi
        return np.square(gap, out=gap).sum(axis=1)

    def _moved(self, state: Latent, name: str, reciprocal: Array) -> Latent:
        """The state with one new dispersion parameter, and the same logit-scale coefficients."""
        log_theta = state.log_theta.copy()
        log_theta[:, self.column[name]] = -np.log(reciprocal)
        c = state.c + (self._shift(log_theta) - self._shift(state.log_theta)) * self.constant
        return Latent(c, log_theta, state.psi)

    def _accept(
        self, rng: np.random.Generator, old: Latent, new: Latent, log_ratio: Array
    ) -> Latent:
        """Metropolis's rule, adding to ``log_ratio`` the change in the coefficients' prior."""
        density, shift = self.posterior.coef.log_density, self.posterior.shift
        log_ratio = (
            log_ratio + density(new.c, shift(new.log_theta)) - density(old.c, shift(old.log_theta))
        )
        taken = steps.accept(rng, log_ratio)
        c, log_theta = (steps.select(taken, *pair) for pair in zip(new[:2], old[:2], strict=True))
        return Latent(c, log_theta, old.psi)

    def draw_r(self, rng: np.random.Generator, state: Latent) -> Latent:
        """Equations 38, 24 and 21."""
        # With no intercept and no normal effect, psi cannot stay as it is while r moves.
        if self.above is None or not (self.constant.any() or self.latent):
            return state
        r, prior = 1 / self._value(state.log_theta, "alpha"), self.posterior.reciprocal[-1]
        pieces = (softplus(state.psi[:, rows]) for rows in blocks(self.y.size, rows_for(8)))
        sums = np.sum([piece.sum(axis=1, keepdims=True) for piece in pieces], axis=0)
        new = conjugate.draw_r(rng, prior, r, [self.above], sums)[:, 0]
        moved, log_ratio = self._moved(state, "alpha", new), np.where(new < self.cap, 0, -np.inf)
        if not self.constant.any():
            sigma2 = self._value(state.log_theta, "sigma2")[:, 0]
            log_ratio += (self._misfit(state) - self._misfit(moved)) / (2 * sigma2)
        return self._accept(rng, state, moved, log_ratio)

    def draw_coefficients(self, rng: np.random.Generator, state: Latent) -> Latent:
        """Equations 40, 36 and 37."""
        coef, log_theta = self.posterior.coef, state.log_theta
        r, sigma2 = 1 / self._value(log_theta, "alpha"), self._value(log_theta, "sigma2")
        shift = self.posterior.shift(log_theta)
        ard = coef.draw_ard_precision(rng, coef.ard_values(state.c, shift))
        linear = coef.normal_centre @ coef.normal_rows
        linear = linear + (ard * coef.ard_loading * shift[:, None]) @ coef.ard_rows
        omega = _by_rows(_draw_omega, rng, self.y, r, state.psi)
        gap = self._shift(log_theta)  # from the logit up to the log-mean

        def logits(c: Array) -> Array:
            given = self.y, r, self.centre(c, log_theta), sigma2, omega
            return _by_rows(_draw_given_omega, rng, *given, spare=omega)

        if self.collapse:
            gram = coef.precision(ard)
            for rows in blocks(self.y.size, rows_for(8)):
                design, own = self.design.take(rows), omega[:, rows]
                shrink = 1 / (1 + sigma2 * own)
                gram = gram + np.array([design.gram(weight) for weight in own * shrink])
                pull = (self.y[rows] - r) / 2 - own * (self.offset[rows] - gap)
                linear += design.transposed_times(shrink * pull)
            c = conjugate.draw_normal(rng, gram, linear)
            return Latent(c, log_theta, logits(c))
        psi = logits(state.c)
        linear += self.design.transposed_times(psi - self.offset + gap) / sigma2
        c = conjugate.draw_normal(rng, self.gram / sigma2[..., None] + coef.precision(ard), linear)
        return Latent(c, log_theta, psi)

    def draw_sigma2(self, rng: np.random.Generator, state: Latent) -> Latent:
        """Equation 39."""
        if not self.latent:
            return state
        current = 1 / self._value(state.log_theta, "sigma2")[:, 0]
        shape, rate = self.posterior.reciprocal[self.column["sigma2"]].as_gamma(rng, current)
        shape += self.y.size / 2
        forward = rate + self._misfit(state) / 2
        new = rng.gamma(shape, 1 / forward)
        moved = self._moved(state, "sigma2", new)
        reverse = rate + self._misfit(moved) / 2
        log_ratio = shape * np.log(reverse / forward) - (reverse - forward) * (new + current)
        return self._accept(rng, state, moved, log_ratio)

    def step(self, rng: np.random.Generator, state: Latent) -> Latent:
        """One sweep: r, then the coefficients, then σ²."""
        return self.draw_sigma2(rng, self.draw_coefficients(rng, self.draw_r(rng, state)))

    def complete(self, rng: np.random.Generator, c: Array, log_theta: Array) -> Latent:
        """The parameters, with ``psi`` drawn given them."""
        psi = self.centre(c, log_theta)
        if self.latent:
            r, sigma2 = 1 / self._value(log_theta, "alpha"), self._value(log_theta, "sigma2")
            psi = _by_rows(draw_logits, rng, self.y, r, psi, sigma2, spare=psi)
        return Latent(c, log_theta, psi)

    def __call__(self, rng: np.random.Generator, x: Array) -> Array:
        """One sweep as a move on the collapsed posterior, for chains with r below the cap."""
        p, log_theta = self.posterior.k_coef, self.posterior.log_theta(x)
        low = np.flatnonzero(self._value(log_theta, "alpha")[:, 0] * self.cap > 1)
        if not low.size:
            return x
        state = self.step(rng, self.complete(rng, x[low, :p], log_theta[low]))
        x = x.copy()
        x[low] = np.hstack([state.c, to_chart(state.log_theta)])
        return x


class PublishedSampler(Sampler):
    """The sweep alone, from the paper's start: r = 100, and the rest at random."""

    schedule = Schedule(burn=10_000, first=2000, most=2000, chunk=200)

    def __init__(
        self, rng: np.random.Generator, sweep: Sweep, estimate: Array, chains: int
    ) -> None:
        self.sweep = sweep
        log_theta = rng.normal(-1, 0.5, (chains, len(sweep.column)))
        if sweep.posterior.likelihood.distribution.has_alpha:
            log_theta[:, sweep.column["alpha"]] = -np.log(100)
        c = estimate[: sweep.posterior.k_coef] + rng.normal(
            0, 0.1, (chains, sweep.posterior.k_coef)
        )
        self.state = sweep.complete(rng, c, log_theta)

    def step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        """One sweep."""
        self.state = self.sweep.step(rng, self.state)

    def current(self) -> Trace:
        """The present parameters. ``advance`` adds their log-likelihood, in one batch."""
        c, log_theta, _ = self.state
        return Trace(np.hstack([c, np.exp(log_theta)]), log_theta, c[:, 0])

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        """The next draws of every chain."""
        params, log_theta, _ = super().advance(rng, count)
        loglike = self.sweep.posterior.likelihood.value(np.concatenate(params))
        return Trace(params, log_theta, loglike.reshape(params.shape[:2]))
