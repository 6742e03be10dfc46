"""The sampler for a model without effects, whose latent variables are integrated out.

It makes independence steps from a Laplace approximation or, where that is poor, from a mixture
learned from it. Where that too is poor it adds local moves. See docs/methods/sampling.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks, positive_inverse, rows_for
from lgnb_sm.inference.mcmc import kernels, steps, tuning
from lgnb_sm.inference.mcmc.adaptation import AdaptiveImportance
from lgnb_sm.inference.mcmc.chains import Sampler, Schedule, Trace
from lgnb_sm.inference.mcmc.kernels import Draws
from lgnb_sm.inference.mcmc.surrogate_transition import SurrogateTransition
from lgnb_sm.inference.mcmc.work import Work
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposals.charts import Chart, RidgeChart, SpikeChart
from lgnb_sm.inference.proposals.independence import LaplaceProposal
from lgnb_sm.inference.proposals.mixture import Mixture
from lgnb_sm.inference.proposals.surrogate import Surrogate


def dispersed_start(
    rng: np.random.Generator, posterior: Posterior, proposal: LaplaceProposal, chains: int
) -> Draws:
    """Points from the proposal at twice its spread, each with a finite posterior density."""
    x = proposal.sample(rng, 8 * chains, inflation=2.0)
    order = np.argsort(~np.isfinite(posterior.log_prior(x)), kind="stable")
    found: list[Draws] = []
    for rows in blocks(len(x), chains):
        batch = x[order[rows]]
        pairs = zip(batch, posterior.log_likelihood(batch), strict=True)
        found += [Draws(*pair) for pair in pairs if np.isfinite(pair[1])]
        if len(found) >= chains:
            return Draws(*map(np.array, zip(*found[:chains], strict=True)))
    raise ValueError(
        "The sampler found no starting point with a finite likelihood: the data say too little "
        "about some parameter. Give the coefficients Normal priors, or simplify the model."
    )


class CollapsedSampler(Sampler):
    """Chooses and tunes the moves.

    ``sweep`` is a Gibbs sweep to make between them, and ``constant`` holds the coefficients of
    the mean that give a column of ones.
    """

    proposal: LaplaceProposal
    pilot: kernels.Candidates

    def __init__(
        self,
        rng: np.random.Generator,
        posterior: Posterior,
        estimate: Array,
        chains: int,
        sweep: Callable[[np.random.Generator, Array], Array] | None,
        constant: Array,
    ) -> None:
        self.rng, self.posterior, self.chains, self.sweep = rng, posterior, chains, sweep
        self.constant = np.append(constant, np.zeros(posterior.k_coef - constant.size))
        self.work = Work(posterior, chains)
        self.n_rows = posterior.likelihood.totals.rows
        self.large = self.n_rows > tuning.MANY_ROWS
        wide = estimate.size > tuning.FEW_PARAMETERS
        self.lessons = 0 if self.large or wide else tuning.LESSONS
        self.mixture: Mixture | None = None
        self._fit_proposal(LaplaceProposal.fit(posterior, estimate))
        self.state = dispersed_start(rng, posterior, self.proposal, chains)
        self.visited = [self.state.x]
        self.count = 0

        self.information = np.linalg.inv(positive_inverse(self.proposal.information, 1e-10))
        self.spikes, sharpest = self._find_spikes()
        self.local = self.awkward = self.efficiency < tuning.POOR or sharpest > tuning.SHARP
        #: The size of a Hamiltonian step, and then of each dispersion parameter's random walk.
        self.sizes = np.full(1 + len(posterior.reciprocal), 0.5)
        centre = np.median(self.pilot.x[0, :, : posterior.k_coef], axis=0)
        self.surrogate = Surrogate.build(posterior.likelihood, centre) if wide else None
        self.transition: SurrogateTransition | None = None
        self.transition_success = 1.0

        if self.lessons and (self.local or self.efficiency < tuning.GOOD):
            self._learn_mixture()
        elif self.lessons:  # with few parameters, a good pilot fixes their covariance untested
            self.proposal = _refitted(self.proposal, self.pilot)
        self._plan()

    def _fit_proposal(self, proposal: LaplaceProposal) -> None:
        """Keep the best of a proposal and two refits to its importance samples."""
        size = tuning.SMALL_PILOT if self.large else tuning.PILOT
        self.efficiency = -1.0
        for _ in range(3):
            pilot = kernels.propose(self.rng, self.posterior, proposal, 1, size)
            self.work.add(pilot.x[0])
            efficiency = steps.efficiency(pilot.log_weight[0])
            if efficiency > self.efficiency:
                self.efficiency, self.proposal, self.pilot = efficiency, proposal, pilot
            if self.efficiency > tuning.GOOD or efficiency * size < tuning.USELESS * tuning.PILOT:
                break
            proposal = _refitted(proposal, pilot)

    def _plan(self) -> None:
        """Share the work between the moves, and set the lengths of the run to match."""
        #: Independence steps for each draw.
        self.stride = 1
        if self.mixture and not self.local:
            attempts = tuning.LESSONS - self.lessons
            self.stride = min(int(np.ceil(1.5 * attempts / self.efficiency)), 40)
        elif self.efficiency < tuning.USELESS and self.pilot.x.shape[-1] > tuning.FEW_PARAMETERS:
            self.stride = 0
        elif self.awkward:
            self.stride = int(np.clip(tuning.ROWS_FOR_A_ROUND / self.n_rows, 1, 100))
        each = self.stride or tuning.STEPS_FOR_A_SWEEP / 10  # a round of local moves is dearer
        self.sweep_every = int(
            max(tuning.STEPS_FOR_A_SWEEP // each, self.n_rows // tuning.ROWS_FOR_A_SWEEP, 1)
        )
        if self.local:
            burn = 300 if self.spikes.size and not self.mixture else 120
            lengths = burn, 500, 10_000, 10
        elif self.large or self.mixture:
            lengths = 25, 500, 10_000, 50 if self.large else min(250, 1000 // self.stride)
        else:
            lengths = 50, 1000, 40_000, 250
        self.schedule = Schedule(*lengths, spent=self.work.spent)

    @cached_property
    def _covariance(self) -> Array:
        """That of the coefficients, without their ARD priors."""
        return positive_inverse(self.information + self.posterior.coef.normal_precision)

    @cached_property
    def _importance(self) -> AdaptiveImportance:
        """The learner of mixtures, with charts that widen none, one or all of the spikes."""
        counts = sorted({0, min(self.spikes.size, 1), self.spikes.size})
        charts: list[Chart] = [
            SpikeChart(self.posterior, self.constant, self.spikes[:n], self._covariance)
            for n in counts
        ]
        if self.posterior.reciprocal:
            charts.append(RidgeChart(self.proposal))
        return AdaptiveImportance(self.posterior, self.proposal, charts, self.pilot)

    def _learn_mixture(self, visited: Array | None = None) -> None:
        """Fit a mixture proposal. Local moves are kept only if they are the cheaper of the two."""
        self.lessons -= 1
        if not np.isfinite(self.pilot.log_weight).any():
            self.local, self.lessons = True, 0
            return
        rng, learner, work = self.rng, self._importance, self.work
        size = int(np.clip(tuning.ROUND_WORK / work.point, *tuning.ROUND_DRAWS))
        found = [0.0]
        for attempt in range(tuning.FIRST_ROUNDS if visited is None else tuning.LATER_ROUNDS):
            found.append(learner.test(rng, learner.fit(rng, visited), size))
            work.add(learner.x[-size:], calls=100 + attempt * size / 40)
            stalled = attempt and tuning.POOR < found[-1] < 1.2 * max(found[:-1])
            if found[-1] > tuning.GOOD or stalled or work.spent() > tuning.LEARNING_SHARE:
                break
        self.mixture = learner.fit(rng, visited)
        self.efficiency = float(np.mean(found[1:][-2:]))
        by_local_moves = tuning.LOCAL_OVERHEAD + tuning.LOCAL_POINTS * work.point
        self.local = work.point > self.efficiency * by_local_moves

    def _find_spikes(self) -> tuple[Array, float]:
        """The ARD coefficients that need jumps, sharpest first, and the largest sd over width."""
        coef, proposal = self.posterior.coef, self.proposal
        if not coef.ard_rate.size:
            return np.empty(0, int), 0.0
        sd = np.sqrt(np.vecdot(coef.ard_rows @ self._covariance, coef.ard_rows))
        points = proposal.centres
        if proposal.marginal is not None:
            points = np.column_stack([points, proposal.marginal.nodes])
        nearest = np.abs(self.posterior.ard_values(points)).min(axis=0)
        ratio = np.where(nearest < tuning.SPIKE_REACH * sd, sd / np.sqrt(2 * coef.ard_rate), 0)
        return np.argsort(-ratio)[: np.count_nonzero(ratio > tuning.SPIKY)], float(ratio.max())

    def _local_moves(self, rng: np.random.Generator, state: Draws, rate: float) -> Draws:
        """One round of local moves. ``rate`` is how fast their sizes adapt."""
        posterior, sizes = self.posterior, self.sizes
        jumps = rng.permutation(self.spikes)[: tuning.SPIKE_JUMPS]
        scorings = kernels.leapfrogs(sizes[0]) + 1.5 * (sizes.size + jumps.size) + 2
        self.work.add(state.x, calls=1.2, times=scorings)
        if self.transition:
            state, success = self.transition(rng, state)
            self.transition_success += rate * (success - self.transition_success)
            if self.transition_success < tuning.SURROGATE_SUCCESS:
                self.transition = None
            elif rng.random() > tuning.PLAIN_SHARE:
                return state
        state, accepted = kernels.hamiltonian(
            rng, posterior, state, self.information, sizes[0], self.surrogate
        )
        sizes[0] *= np.exp(rate * (accepted - steps.HMC_ACCEPTANCE))
        sizes[0] = np.clip(sizes[0], *tuning.STEP_RANGE)
        if rate and sizes[0] < tuning.SURROGATE_STEP:
            self.surrogate = self.transition = None
        for j in range(1, sizes.size):
            state, accepted = kernels.random_walk(rng, posterior, state, -j, sizes[j])
            sizes[j] *= np.exp(2 * rate * (accepted - steps.WALK_ACCEPTANCE))
        if posterior.reciprocal:
            state = kernels.ridge_jump(rng, posterior, self.proposal, state)
        for j in jumps:
            state = kernels.spike_jump(rng, posterior, self.proposal, state, j)
        return state

    def _swept(self, rng: np.random.Generator, state: Draws) -> Draws:
        """The state after a Gibbs sweep. On many rows the chains take turns, to save memory."""
        assert self.sweep is not None
        turns = blocks(len(state.x), rows_for(2 * int(self.posterior.likelihood.nobs)))
        x = np.vstack([self.sweep(rng, state.x[chains]) for chains in turns])
        self.work.add(x, calls=8 + len(x) * self.n_rows / 200)
        return Draws(x, self.posterior.log_likelihood(x))

    def _run(self, rng: np.random.Generator, count: int, rate: float = 0.0) -> Draws:
        """Make ``count`` draws, shaped (chain, draw). Their candidates are scored in one batch."""
        posterior, proposal, stride = self.posterior, self.mixture or self.proposal, self.stride
        if stride:
            candidates = kernels.propose(rng, posterior, proposal, self.chains, count * stride)
            self.work.add(np.concatenate(candidates.x))
        sweeps = range(-self.count % self.sweep_every, count if self.sweep else 0, self.sweep_every)
        self.count += count
        stops = range(count + 1) if self.local else sorted({0, *sweeps, count})
        paths = []
        for first, last in pairwise(stops):
            state = self._local_moves(rng, self.state, rate) if self.local else self.state
            state = self._swept(rng, state) if first in sweeps else state
            path = Draws(*(part[:, None] for part in state))
            if stride:
                some = candidates.at(slice(first * stride, last * stride))
                every = kernels.independence(rng, posterior, proposal, state, some)
                path = Draws(*(part[:, stride - 1 :: stride] for part in every))
            self.state = Draws(*(part[:, -1] for part in path))
            paths.append(path)
        return Draws(*(np.concatenate(part, axis=1) for part in zip(*paths, strict=True)))

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        """Run in three stages, and refit the local moves to the middle one."""
        for stage, span in enumerate(blocks(count, -(-count // 3))):
            visited = []
            for chunk in blocks(span.stop - span.start, self.schedule.chunk):
                visited.append(self._run(rng, chunk.stop - chunk.start, tuning.ADAPTATION[stage]).x)
                tick(chunk.stop - chunk.start)
            if stage == 1 and self.local:
                self._refit(np.concatenate(visited, axis=1).reshape(-1, visited[0].shape[-1]))

    def _refit(self, x: Array) -> None:
        """Fit the proposal, the masses and any surrogate transition to warm-up draws."""
        posterior, coef, p = self.posterior, self.posterior.coef, self.posterior.k_coef
        weights, effective = np.full(len(x), 1 / len(x)), len(x) / 4  # they are autocorrelated
        if self.surrogate and posterior.reciprocal and not self.spikes.size and effective > 10:
            proposal = self.proposal.after(p).refit(x[:, p:], weights, effective)
            ard = coef.ard_precision(posterior.ard_values(x)).mean(axis=0)
            precision = self.information + coef.precision(ard)
            self.transition = SurrogateTransition(
                posterior, self.surrogate, proposal, precision, x[:, :p]
            )
        self.proposal = self.proposal.refit(x, weights, effective)
        if not coef.ard_rate.size and effective > 4 * p:
            observed = np.atleast_2d(np.cov(x[:, :p].T))
            self.information = positive_inverse(0.8 * observed + 0.2 * self._covariance)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        """The next draws of every chain. The latest are remembered, to learn a mixture from."""
        x, loglike = self._run(rng, count)
        if self.lessons:
            self.visited = [*self.visited[-20:], np.concatenate(x)]
        return Trace(self.posterior.params(x), self.posterior.log_theta(x), loglike)

    def strengthen(self) -> bool:
        """Learn a mixture from where the chains have been, or failing that add local moves."""
        learned = self.mixture and not self.lessons and self.work.spent() > tuning.LEARNING_SHARE
        if self.local or learned:
            return False
        self.awkward = True
        if self.lessons:
            self._learn_mixture(np.concatenate(self.visited) if self.mixture else None)
        else:
            self.local = True
        self._plan()
        return True


def _refitted(proposal: LaplaceProposal, pilot: kernels.Candidates) -> LaplaceProposal:
    """The proposal, moved towards the moments of its importance sample."""
    weights = np.nan_to_num(special.softmax(pilot.log_weight[0]))
    return proposal.refit(pilot.x[0], weights, 1 / (weights @ weights))
