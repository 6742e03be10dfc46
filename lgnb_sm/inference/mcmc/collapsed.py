"""The default sampler: independence moves, with local moves where those are not enough.

The proposal is a Laplace approximation or, where that is poor, a mixture learned from it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks, positive_inverse
from lgnb_sm.inference.mcmc import adaptation, interleave, kernels
from lgnb_sm.inference.mcmc.chains import Schedule, Trace
from lgnb_sm.inference.mcmc.guided import Bell, Guided
from lgnb_sm.inference.mcmc.kernels import Candidates, State
from lgnb_sm.inference.mcmc.work import Work
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.charts import Chart, RidgeChart, SpikeChart
from lgnb_sm.inference.proposals.independence import Proposal
from lgnb_sm.inference.proposals.mixture import Mixture
from lgnb_sm.inference.proposals.surrogate import Surrogate

Sweep = Callable[[np.random.Generator, Array], Array]

_LARGE = 5000  # rows above which a draw is dear
_POOR = 0.2  # importance-sampling efficiency below which a posterior is awkward
_FAIR = 0.5  # and below which a mixture repays its fitting
_GOOD = 0.6  # and above which one pilot is enough
_MIXTURE_PARAMETERS = 16
_LESSONS, _ROUNDS = 2, 7  # times that a mixture is learned, and rounds in the first
_LESSON_WORK = 8e4  # in one round
_DEAR = 200  # work for a point, above which a fair proposal is not refitted
_FIRST_WORK = 2.5e5  # in a chain before the first check
_SPIKE_JUMPS = 6
_BLUNT = 0.5  # a coefficient's sd over the width of its ARD spike
_SHORTEST_GUIDED = 0.1  # Hamiltonian step, below which a surrogate may be to blame
_SCREENED_STEPS = 16
_GOOD_BELL = 0.65  # the share of its moves that must succeed
_PLAIN_SHARE = 0.1  # of rounds, that keep the plain moves beside the guided ones
_WIDE = 50  # coefficients above which a poor proposal cannot be refitted from a warm-up
_SWEEP_ROWS = 8192  # in one batch of sweeps
_MOST_SWEPT = 400_000  # rows times chains, above which the chains take turns to save memory
_ROWS_FOR_A_ROUND = 1500  # row evaluations that cost about as much as a round of local moves
_SWEEP_EVERY = 10  # independence steps, which together cost about as much as a sweep


def dispersed_start(
    rng: np.random.Generator, posterior: Posterior, proposal: Proposal, chains: int
) -> State:
    """Points from the proposal at twice its spread, each with a finite posterior density."""
    x = proposal.sample(rng, 8 * chains, inflation=2.0)
    order = np.argsort(~np.isfinite(posterior.log_prior(x)), kind="stable")
    found: list[State] = []
    for rows in blocks(len(x), chains):
        batch = x[order[rows]]
        pairs = zip(batch, posterior.log_likelihood(batch), strict=True)
        found += [State(*pair) for pair in pairs if np.isfinite(pair[1])]
        if len(found) >= chains:
            return State(*map(np.array, zip(*found[:chains], strict=True)))
    raise ValueError(
        "The sampler found no starting point with a finite likelihood: the data say too little "
        "about some parameter. Give the coefficients Normal priors, or simplify the model."
    )


class CollapsedSampler:
    """Chooses and tunes the moves, and interleaves a Gibbs sweep if it is given one."""

    def __init__(
        self,
        rng: np.random.Generator,
        posterior: Posterior,
        estimate: Array,
        chains: int,
        sweep: Sweep | None,
        constant: Array,
    ) -> None:
        """``constant`` holds the coefficients of the mean that give a column of ones."""
        self.posterior, self.sweep, self.chains, self.rng = posterior, sweep, chains, rng
        self.constant = np.append(constant, np.zeros(posterior.k_coef - constant.size))
        self.proposal = Proposal.fit(posterior, estimate)
        self.mixture: Mixture | None = None
        self.work = Work(posterior, chains)
        large = posterior.likelihood.y.size > _LARGE
        self.lessons = 0 if large or estimate.size > _MIXTURE_PARAMETERS else _LESSONS
        self._pilot(rng, 200 if large else 1000)
        self.state = dispersed_start(rng, posterior, self.proposal, chains)
        self.information = np.linalg.inv(positive_inverse(self.proposal.information, 1e-10))
        self.spiky, sharpest = self._spikes()
        self.local = self.awkward = self.efficiency < _POOR or sharpest > 6
        self.blunt = sharpest < _BLUNT
        self._set_metric(self.state.x)
        self.steps = np.full(1 + len(posterior.reciprocal), 0.5)
        centre = np.median(self.pilot.x[0, :, : posterior.k_coef], axis=0)
        guided = estimate.size > _MIXTURE_PARAMETERS
        self.guide = Surrogate.build(posterior.likelihood, centre) if guided else None
        #: The moves on the surrogate, once the warm-up has aimed them, and how often they succeed.
        self.guided: Guided | None = None
        self.screened = 1.0
        self.count, self.visited = 0, [self.state.x]
        if self.lessons and (self.awkward or self.efficiency < _FAIR):
            self._learn(rng)
        elif self.lessons and self.efficiency > _GOOD and not self.local:
            # With so few parameters, a good pilot fixes their covariance without a further test.
            weights = special.softmax(self.pilot.log_weight[0])
            self.proposal = self.proposal.refit(self.pilot.x[0], weights, 1 / (weights @ weights))
        self._plan()

    def _plan(self) -> None:
        """Share the work between the moves, and set the lengths of the run to match."""
        rows = self.posterior.likelihood.y.size
        large = rows > _LARGE
        useful = self.awkward and (self.efficiency > 0.02 or self.posterior.k_coef <= 10)
        #: Independence steps for each draw, and draws for each sweep.
        self.stride = int(np.clip(_ROWS_FOR_A_ROUND / rows, 1, 100)) if useful else 1
        self.sweep_every = max(_SWEEP_EVERY // self.stride, rows // 2500, 1)
        first = int(np.clip(_FIRST_WORK / self.work.point // 250 * 250, 750, 2000))
        if self.mixture and not self.local:
            self.stride = min(int(np.ceil((_LESSONS - self.lessons) * 1.5 / self.efficiency)), 40)
            self.sweep_every = min(self.sweep_every, max(_SWEEP_EVERY // self.stride, 1))
        if large or self.local or self.mixture:
            first = 500
        wide = self.posterior.k_coef > _WIDE
        if self.local and wide and self.efficiency < 0.01:
            self.stride = 0  # no offer would be accepted
        burn = 90 if self.mixture else 120 if wide and not self.spiky.size else 300
        self.schedule = Schedule(
            burn=burn if self.local else 25 if first == 500 else 50,
            first=first,
            most=10_000 if first == 500 else 40_000,
            chunk=10 if self.local else 50 if large else min(250, 1000 // self.stride),
            spent=self.work.spent,
        )

    def _pilot(self, rng: np.random.Generator, size: int) -> None:
        """Refit the proposal to importance samples while that helps."""
        self.efficiency, proposal = -1.0, self.proposal
        for _ in range(3):
            new = kernels.propose(rng, self.posterior, proposal, 1, size)
            self.work.add(new.x[0])
            efficiency = adaptation.efficiency(new.log_weight[0])
            if efficiency > self.efficiency:
                self.efficiency, self.proposal, self.pilot = efficiency, proposal, new
            enough = _GOOD if self.work.point < _DEAR or not self.lessons else 0.45
            if self.efficiency > enough or efficiency * size < 20:
                break
            weights = np.nan_to_num(special.softmax(new.log_weight[0]))
            proposal = proposal.refit(new.x[0], weights, efficiency * size)

    @cached_property
    def _learner(self) -> adaptation.Learner:
        covariance = positive_inverse(self.information + self.posterior.coef.normal_precision)
        counts = sorted({0, min(self.spiky.size, 1), self.spiky.size})
        charts: list[Chart] = [
            SpikeChart(self.posterior, self.constant, self.spiky[:n], covariance) for n in counts
        ]
        if self.posterior.reciprocal:
            charts.append(RidgeChart(self.proposal))
        return adaptation.Learner(self.posterior, self.proposal, charts, self.pilot)

    def _learn(self, rng: np.random.Generator, visited: Array | None = None) -> None:
        """Fit a mixture proposal. Local moves are kept only if it too is poor."""
        self.lessons -= 1
        if not np.isfinite(self.pilot.log_weight).any():
            self.local, self.lessons = True, 0
            return
        size, found = int(np.clip(_LESSON_WORK / self.work.point, 700, 2500)), [0.0]
        for attempt in range(_ROUNDS if visited is None else 2):
            found.append(self._learner.test(rng, self._learner.fit(rng, visited), size))
            self.work.add(self._learner.x[-size:], calls=100 + attempt * size / 40)
            settled = attempt and 0.25 < found[-1] < 1.2 * max(found[:-1])
            if found[-1] > 0.55 or settled or self.work.spent() > 0.3:
                break
        self.mixture = self._learner.fit(rng, visited)
        self.efficiency = float(np.mean(found[1:][-2:]))
        # What one effective draw costs, against a few rounds of local moves.
        self.local = self.work.point > self.efficiency * (4000 + 30 * self.work.point)

    def _spikes(self) -> tuple[Array, float]:
        """The ARD coefficients whose spike is narrow and near, sharpest first, and its ratio."""
        coef = self.posterior.coef
        if not coef.ard_rate.size:
            return np.empty(0, int), 0.0
        covariance = positive_inverse(self.information + coef.normal_precision)
        sd = np.sqrt(((coef.ard_rows @ covariance) * coef.ard_rows).sum(axis=1))
        points = self.proposal.centres
        if self.proposal.marginal is not None:
            points = np.column_stack([points, self.proposal.marginal.nodes])
        nearest = np.abs(self.posterior.ard_values(points)).min(axis=0)
        ratio = np.where(nearest < 5 * sd, sd / np.sqrt(2 * coef.ard_rate), 0)
        return np.argsort(-ratio)[: np.count_nonzero(ratio > 2)], float(ratio.max())

    def _set_metric(self, x: Array) -> None:
        """Where ARD adds little to the information, its average at ``x`` will do for every move."""
        self.metric, coef = None, self.posterior.coef
        if self.blunt:
            ard = coef.ard_precision(self.posterior.ard_values(x)).mean(axis=0, keepdims=True)
            self.metric = kernels.inverse_roots(self.information + coef.precision(ard))

    def _local_moves(self, rng: np.random.Generator, state: State, rate: float) -> State:
        """One round of local moves. ``rate`` is how fast their step sizes adapt."""
        posterior, steps = self.posterior, self.steps
        calls = kernels.leapfrogs(steps[0]) + 1.5 * (
            steps.size + min(self.spiky.size, _SPIKE_JUMPS)
        )
        self.work.add(state.x, calls=1.2, times=calls + 2)
        if self.guided and self.guided.bell:
            state, done = self._guided_move(rng, state, rate)
            if done:
                return state
        state, accepted = kernels.hamiltonian(
            rng, posterior, state, self.information, steps[0], self.guide, self.metric
        )
        steps[0] = np.clip(steps[0] * np.exp(rate * (accepted - 0.8)), 1e-3, 1.2)
        if rate and steps[0] < _SHORTEST_GUIDED:
            self.guide = self.guided = None
        state = self._dispersion_moves(rng, state, rate)
        for j in rng.permutation(self.spiky)[:_SPIKE_JUMPS]:
            state = kernels.spike_jump(rng, posterior, self.proposal, state, j)
        return state

    def _guided_move(
        self, rng: np.random.Generator, state: State, rate: float
    ) -> tuple[State, bool]:
        """Make it if it keeps succeeding, and say whether it stands for the plain moves."""
        if not self.guided or self.screened <= 0.3:
            return state, False
        state, moved = self.guided.move(rng, state)
        self.screened += rate * (moved - self.screened)
        if rate and self.guided.bell and self.screened < _GOOD_BELL:
            self.guided, self.screened = self.guided._replace(bell=None), 1.0
        return state, self.screened > 0.6 and rng.random() > _PLAIN_SHARE

    def _dispersion_moves(self, rng: np.random.Generator, state: State, rate: float) -> State:
        posterior, steps = self.posterior, self.steps
        if self.guided and not self.guided.bell:
            state, done = self._guided_move(rng, state, rate)
            if done:
                return state
        for j in range(1, steps.size):
            state, accepted = kernels.random_walk(rng, posterior, state, -j, steps[j])
            steps[j] *= np.exp(2 * rate * (accepted - 0.44))
        if posterior.reciprocal:
            state = kernels.ridge_jump(rng, posterior, self.proposal, state)
        return state

    def _weighed(self, state: State) -> Candidates:
        offers = self.mixture or self.proposal
        return Candidates(*state, kernels.log_weight(self.posterior, offers, state))

    def _swept(self, rng: np.random.Generator, x: Array) -> State:
        assert self.sweep is not None
        nobs = int(self.posterior.likelihood.nobs)
        size = max(min(_SWEEP_ROWS // nobs, 200), min(_MOST_SWEPT // nobs, self.chains))
        x = np.vstack([self.sweep(rng, x[rows]) for rows in blocks(len(x), size)])
        self.work.add(x, calls=8 + len(x) * self.posterior.likelihood.y.size / 200)
        return State(x, self.posterior.log_likelihood(x))

    def _run(self, rng: np.random.Generator, count: int, rate: float = 0.0) -> State:
        """Advance ``count`` draws, and return their history."""
        posterior, offers, stride = self.posterior, self.mixture or self.proposal, self.stride
        if stride:
            new = kernels.propose(rng, posterior, offers, self.chains, count * stride)
            self.work.add(np.concatenate(new.x))
        due = range(-self.count % self.sweep_every, count if self.sweep else 0, self.sweep_every)
        self.count += count
        if self.local:
            paths = []
            for draw in range(count):
                state = self._local_moves(rng, self.state, rate)
                state = self._swept(rng, state.x) if draw in due else state
                if stride:
                    steps = new.steps(slice(draw * stride, (draw + 1) * stride))
                    paths.append(kernels.independence(rng, posterior, offers, state, steps))
                else:
                    paths.append(State(*(part[:, None] for part in state)))
                self.state = State(*(part[:, -1] for part in paths[-1]))
            path = State(*(np.concatenate(part, axis=1) for part in zip(*paths, strict=True)))
        else:
            path = interleave.run(
                rng,
                self._weighed(self.state),
                new,
                lambda x: self._weighed(self._swept(rng, x)),
                {draw * stride for draw in due},
            )
            self.state = State(*(part[:, -1] for part in path))
        every = max(stride, 1)
        return State(*(part[:, every - 1 :: every].copy() for part in path))

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        """Run in three stages, refitting the proposal and the metric to the middle one."""
        for stage, span in enumerate(blocks(count, -(-count // 3))):
            visited = []
            for chunk in blocks(span.stop - span.start, self.schedule.chunk):
                visited.append(self._run(rng, chunk.stop - chunk.start, (0.3, 0.15, 0.06)[stage]).x)
                tick(chunk.stop - chunk.start)
            if stage == 1 and self.local:
                self._refit(np.concatenate(visited, axis=1).reshape(-1, visited[0].shape[-1]))

    def _refit(self, x: Array) -> None:
        p = self.posterior.k_coef
        weights = np.full(len(x), 1 / len(x))
        if self.guide and self.posterior.reciprocal:
            offers, coef = (
                self.proposal.after(p).refit(x[:, p:], weights, len(x) / 4),
                self.posterior.coef,
            )
            ard = coef.ard_precision(self.posterior.ard_values(x)).mean(axis=0)
            bell = (
                Bell.fit(self.information + coef.precision(ard), x[:, :p])
                if self.blunt and len(x) > 50
                else None
            )
            self.guided = Guided(self.posterior, self.guide, offers, _SCREENED_STEPS, bell)
        self.proposal = self.proposal.refit(x, weights, len(x) / 4)
        if not self.posterior.coef.ard_rate.size and len(x) > 15 * p:
            observed = np.atleast_2d(np.cov(x[:, :p].T))
            assumed = positive_inverse(self.information + self.posterior.coef.normal_precision)
            self.information = positive_inverse(0.8 * observed + 0.2 * assumed)
        self._set_metric(x)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        history = self._run(rng, count)
        if self.lessons:
            self.visited = [*self.visited[-20:], np.concatenate(history.x)]
        return Trace(
            self.posterior.params(history.x), self.posterior.log_theta(history.x), history.loglike
        )

    def strengthen(self) -> bool:
        """Learn a mixture from where the chains have been, or failing that add local moves."""
        if self.local or (not self.lessons and self.mixture and self.work.spent() > 0.3):
            return False
        self.awkward = True
        if self.lessons:
            self._learn(self.rng, np.concatenate(self.visited) if self.mixture else None)
        else:
            self.local = True
        self._plan()
        return True
