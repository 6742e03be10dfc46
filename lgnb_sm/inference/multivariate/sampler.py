"""The sampler for several outcomes: the Polya-Gamma sweep, between moves that go further."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc.chains import LEAST_ESS, Schedule, Trace
from lgnb_sm.inference.multivariate import trades
from lgnb_sm.inference.multivariate.hamiltonian import Curvature, Hamiltonian
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Point
from lgnb_sm.inference.multivariate.posterior import JointPrior
from lgnb_sm.inference.multivariate.state import Augmented, State
from lgnb_sm.inference.multivariate.sweep import Sweep

_ACCEPTANCE, _MOST_STEPS = 0.8, 50
_WINDOWS = (0.05, 0.15, 0.35, 0.75)  # the shares of the warm-up at which the masses are reset
_SWEEP_EVERY = 25  # a sweep costs as much as several paths
_LARGE_FROM, _SMALL_BELOW = 6, 12  # an outcome's median count


class OutcomesSampler:
    """A trace's ``params`` are vectors of ``layout``."""

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: JointLikelihood,
        prior: JointPrior,
        start: Point,
        constant: Array,
        chains: int,
    ) -> None:
        self.layout = layout = Layout.around(start, prior.r is not None, likelihood.positives)
        self.target = target = Augmented(likelihood, prior, layout, constant)
        self.paths, self.sweep = Hamiltonian(target), Sweep(target)
        self.schedule = Schedule(150, 400, 8000, 50, LEAST_ESS)
        self.state = self._scattered(rng, layout.anchored(start), chains)
        self.paths.tune(self.paths.curvature(self.state), np.zeros(layout.rank, bool))
        self.size, self.length, self.count = 0.2, 2.0, 0
        #: The step of each outcome's trades.
        self.trades: dict[tuple[int, trades.Carrier], float] = {}
        for j in range(layout.outcomes * (layout.has_alpha and layout.rank == layout.outcomes)):
            median = np.median(target.y[j][target.seen[j] > 0])
            if median < _SMALL_BELOW:
                self.trades[j, trades.by_rotation] = 0.3
            if median >= _LARGE_FROM:
                self.trades[j, trades.by_log_counts] = 0.3

    def _scattered(self, rng: np.random.Generator, start: Point, chains: int) -> State:
        """Each chain's own start, with factors drawn about their modes."""
        likelihood, points, factors = self.target.likelihood, [], []
        floor = 0.05 / (1 + likelihood.y.mean(axis=0))
        for _ in range(chains):
            scale, spread = np.exp(rng.normal(0, 0.15, (2, len(floor))))
            loadings = start.loadings * scale[:, None]
            loadings += 0.1 * np.sqrt(floor)[:, None] * rng.standard_normal(loadings.shape)
            alpha = np.maximum(start.alpha, floor) * spread**2 * self.layout.has_alpha
            points.append(Point(start.coef, loadings * self.layout.free, alpha))
            modes, precision = likelihood.modes(points[-1])
            root = np.linalg.cholesky(precision).swapaxes(1, 2)
            noise = np.linalg.solve(root, rng.standard_normal((*modes.shape, 1)))
            factors.append((modes + noise[..., 0]).T)
        point = Point(*map(np.array, zip(*points, strict=True)))
        return self.target.anchored(State(point, np.array(factors)))

    def _step(self, rng: np.random.Generator, tuning: float = 0.0) -> None:
        # Some paths take small steps, which get out of the narrow parts of the posterior.
        chains = len(self.state.z)
        sizes = self.size * rng.uniform(0.7, 1.2, chains) / (1 + 2 * (rng.random(chains) < 0.1))
        steps = min(self.length / self.size, _MOST_STEPS) * rng.uniform(0.5, 1.5)
        state, chance = self.paths.move(rng, self.state, sizes, int(np.ceil(steps)))
        self.size *= np.exp(tuning * (chance.mean() - _ACCEPTANCE))
        # The other moves are the same in any rotation of the factors.
        with suppress(np.linalg.LinAlgError):  # rounding can make a covariance singular
            state = self.sweep.recentre(rng, state)
            if self.layout.has_alpha and self.count % _SWEEP_EVERY == 0:
                state = self.sweep(rng, state)
        for key, step in self.trades.items():
            state, rate = trades.trade(self.target, rng, state, *key, step)
            self.trades[key] = min(step * np.exp(tuning * (rate - 0.4)), 1.0)
        self.state = self.target.anchored(state)
        self.count += 1

    def _retune(self, curvatures: list[Curvature], positions: list[Array]) -> None:
        """Set the masses, and make a path long enough to cross the widest direction."""
        paths = self.paths
        anchors = np.array(positions)[:, :, self.layout.anchors, paths.p + np.arange(paths.k)]
        mean = Curvature(*(np.mean(part, axis=0) for part in zip(*curvatures, strict=True)))
        paths.tune(mean, anchors.mean(axis=(0, 1)) > 3 * anchors.std(axis=(0, 1)))
        root = paths.root + np.eye(paths.free.shape[1]) * ~paths.free[..., None]
        scaled = np.linalg.solve(root, np.array(positions)[..., None])[..., 0]
        # The coefficients are left out: recentring moves them when they are slow.
        spread = scaled[..., paths.p :].std(axis=(0, 1))
        # So do the trades, which on many rows are cheaper than a long path.
        # They do little for an alpha above 1, whose gamma effects are far from normal.
        skewed = (np.array(positions)[..., -1] ** 2).mean(axis=(0, 1)).max() > 1
        longest = 12 if skewed or not self.trades else 2 if self.target.y.size > 2000 else 6
        self.length = float(np.clip(1.3 * spread.max(), 2, longest))

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        ends, curvatures, positions = {int(share * count) for share in _WINDOWS}, [], []
        for done in range(count):
            self._step(rng, 0.5 if done < 0.8 * count else 0.15)
            positions.append(self.paths.position(self.state.point))
            if done % 5 == 0:
                curvatures.append(self.paths.curvature(self.state))
            if done in ends and len(curvatures) > 1:
                self._retune(curvatures, positions)
                curvatures, positions = [], []
            tick(1)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        history = []
        for _ in range(count):
            self._step(rng)
            history.append(self.layout.pack(self.state.point))
        x = np.stack(history, axis=1)
        return Trace(x, x[..., :0], x[..., :0])

    def strengthen(self) -> bool:
        return False
