"""The sampler for several outcomes: the Polya-Gamma sweep, between moves that go further."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc import steps
from lgnb_sm.inference.mcmc.chains import LEAST_ESS, Sampler, Schedule, Trace
from lgnb_sm.inference.multivariate import variance_split
from lgnb_sm.inference.multivariate.hamiltonian import Curvature, Hamiltonian
from lgnb_sm.inference.multivariate.likelihood import JointLikelihood
from lgnb_sm.inference.multivariate.parameters import Layout, Parameters
from lgnb_sm.inference.multivariate.posterior import JointPrior
from lgnb_sm.inference.multivariate.state import Augmented, AugmentedState
from lgnb_sm.inference.multivariate.sweep import OutcomesSweep

_MOST_STEPS = 50
_WINDOWS = (0.05, 0.15, 0.35, 0.75)  # the shares of the warm-up at which the masses are reset
_SWEEP_EVERY = 25  # a sweep costs as much as several paths
#: The longest path, in conditional sds. A split of the variances is cheaper, but moves no loading
#: on another outcome's factor: beside it, each further outcome allows so much more.
_LONGEST, _LENGTH_FOR_AN_OUTCOME = 12, 2.5


class OutcomesSampler(Sampler):
    """A trace's ``params`` are vectors of ``layout``."""

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: JointLikelihood,
        prior: JointPrior,
        start: Parameters,
        constant: Array,
        chains: int,
    ) -> None:
        self.layout = layout = Layout.around(start, prior.r is not None, likelihood.positives)
        self.target = target = Augmented(likelihood, prior, layout, constant)
        self.paths, self.sweep = Hamiltonian(target), OutcomesSweep(target)
        self.schedule = Schedule(150, 400, 8000, 50, LEAST_ESS)
        self.state = self._scattered(rng, layout.anchored(start), chains)
        self.paths.tune(self.paths.curvature(self.state), np.zeros(layout.rank, bool))
        self.size, self.length, self.count = 0.2, 2.0, 0
        splits = layout.outcomes * (layout.has_alpha and layout.rank == layout.outcomes)
        self.split_steps = np.full(splits, 0.2)
        self._find_ridges()

    def _find_ridges(self) -> None:
        outcomes = range(self.split_steps.size)
        self.ridges = [variance_split.ridge(self.target, self.state, j) for j in outcomes]

    def _scattered(
        self, rng: np.random.Generator, start: Parameters, chains: int
    ) -> AugmentedState:
        """Each chain's own start, with factors drawn about their modes."""
        likelihood, points, factors = self.target.likelihood, [], []
        floor = 0.05 / (1 + likelihood.y.mean(axis=0))
        for _ in range(chains):
            scale, spread = np.exp(rng.normal(0, 0.15, (2, len(floor))))
            loadings = start.loadings * scale[:, None]
            loadings += 0.1 * np.sqrt(floor)[:, None] * rng.standard_normal(loadings.shape)
            alpha = np.maximum(start.alpha, floor) * spread**2 * self.layout.has_alpha
            points.append(Parameters(start.coef, loadings * self.layout.free, alpha))
            modes, precision = likelihood.modes(points[-1])
            root = np.linalg.cholesky(precision).swapaxes(1, 2)
            noise = np.linalg.solve(root, rng.standard_normal((*modes.shape, 1)))
            factors.append((modes + noise[..., 0]).T)
        point = Parameters(*map(np.array, zip(*points, strict=True)))
        return self.target.anchored(AugmentedState(point, np.array(factors)))

    def step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        """One of each move. ``rate`` is how fast their sizes adapt."""
        # Some paths take small steps, which get out of the narrow parts of the posterior.
        chains = len(self.state.z)
        sizes = self.size * rng.uniform(0.7, 1.2, chains) / (1 + 2 * (rng.random(chains) < 0.1))
        count = min(self.length / self.size, _MOST_STEPS) * rng.uniform(0.5, 1.5)
        state, chance = self.paths.move(rng, self.state, sizes, int(np.ceil(count)))
        self.size *= np.exp(rate * (chance - steps.HMC_ACCEPTANCE))
        # The other moves are the same in any rotation of the factors.
        with suppress(np.linalg.LinAlgError):  # rounding can make a covariance singular
            state = self.sweep.recentre(rng, state)
            if self.layout.has_alpha and self.count % _SWEEP_EVERY == 0:
                state = self.sweep(rng, state)
        # A split costs as much as a short path, so the outcomes take turns to go without one.
        for j, ridge in enumerate(self.ridges):
            if j == self.count % max(len(self.ridges), 2):
                continue
            state, accepted = variance_split.move(
                self.target, rng, state, j, ridge, self.split_steps[j]
            )
            self.split_steps[j] *= np.exp(rate * (accepted - steps.WALK_ACCEPTANCE))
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
        longest = _LENGTH_FOR_AN_OUTCOME * (len(self.ridges) - 1) if self.ridges else _LONGEST
        self.length = float(np.clip(1.3 * spread.max(), 2, min(longest, _LONGEST)))
        self._find_ridges()

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        ends, curvatures, positions = {int(share * count) for share in _WINDOWS}, [], []
        for done in range(count):
            self.step(rng, 0.5 if done < 0.8 * count else 0.15)
            positions.append(self.paths.position(self.state.point))
            if done % 5 == 0:
                curvatures.append(self.paths.curvature(self.state))
            if done in ends and len(curvatures) > 1:
                self._retune(curvatures, positions)
                curvatures, positions = [], []
            tick(1)

    def current(self) -> Trace:
        """The present parameters, as vectors of ``layout``."""
        x = self.layout.pack(self.state.point)
        return Trace(x, x[..., :0], x[..., :0])
