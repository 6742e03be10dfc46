"""The default sampler: independence moves, with local moves where those are not enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lgnb_sm._numeric import Array, blocks, positive_inverse
from lgnb_sm.inference import moves
from lgnb_sm.inference.chains import Schedule, Trace
from lgnb_sm.inference.moves import State
from lgnb_sm.inference.posterior import Posterior
from lgnb_sm.inference.proposal import Proposal

Sweep = Callable[[np.random.Generator, Array], Array]

_LARGE = 5000  # rows above which a draw is dear
_POOR = 0.2  # importance-sampling efficiency below which local moves are added
_SPIKE_JUMPS = 6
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
        sweep: Sweep | None = None,
    ) -> None:
        self.posterior, self.sweep, self.chains = posterior, sweep, chains
        self.proposal = Proposal.fit(posterior, estimate)
        large = posterior.likelihood.y.size > _LARGE
        self.efficiency = self._pilot(rng, 200 if large else 1000)
        self.state = dispersed_start(rng, posterior, self.proposal, chains)
        self.information = np.linalg.inv(positive_inverse(self.proposal.information, 1e-10))
        self.spiky, sharpest = self._spikes()
        self.local = self.efficiency < _POOR or sharpest > 6
        self.steps = np.full(1 + len(posterior.reciprocal), 0.5)
        self.count = 0
        self._plan()

    def _plan(self) -> None:
        """Share the work between the moves, and set the lengths of the run to match."""
        rows = self.posterior.likelihood.y.size
        large = rows > _LARGE
        #: Independence steps for each draw, and draws for each sweep.
        useful = self.local and (self.efficiency > 0.02 or self.posterior.k_coef <= 10)
        self.stride = int(np.clip(_ROWS_FOR_A_ROUND / rows, 1, 100)) if useful else 1
        self.sweep_every = max(_SWEEP_EVERY // self.stride, rows // 2500, 1)
        first = 500 if large or self.local else 2000
        self.schedule = Schedule(
            burn=300 if self.local else 25 if large else 50,
            first=first,
            most=20 * first,
            chunk=10 if self.local or large else 250,
        )

    def _pilot(self, rng: np.random.Generator, size: int) -> float:
        """Refit the proposal to importance samples while that helps; returns its efficiency."""
        best, proposal = 0.0, self.proposal
        for _ in range(3):
            new = moves.propose(rng, self.posterior, proposal, 1, size)
            weights = np.nan_to_num(special.softmax(new.log_weight[0]))
            efficiency = float(np.nan_to_num(1 / (weights @ weights) / size, posinf=0))
            if efficiency > best:
                best, self.proposal = efficiency, proposal
            if best > 0.6 or efficiency * size < 20:
                break
            proposal = proposal.refit(new.x[0], weights, efficiency * size)
        return best

    def _spikes(self) -> tuple[Array, float]:
        """The ARD coefficients whose spike is narrow and within reach, and the sharpest ratio."""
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
        return np.flatnonzero(ratio > 2), float(ratio.max())

    def _local_moves(self, rng: np.random.Generator, state: State, rate: float) -> State:
        """One round of local moves. ``rate`` is how fast their step sizes adapt."""
        posterior, steps = self.posterior, self.steps
        state, accepted = moves.hamiltonian(rng, posterior, state, self.information, steps[0])
        steps[0] = np.clip(steps[0] * np.exp(rate * (accepted - 0.8)), 1e-3, 1.2)
        for j in range(1, steps.size):
            state, accepted = moves.random_walk(rng, posterior, state, -j, steps[j])
            steps[j] *= np.exp(2 * rate * (accepted - 0.44))
        if posterior.reciprocal:
            state = moves.ridge_jump(rng, posterior, self.proposal, state)
        for j in rng.permutation(self.spiky)[:_SPIKE_JUMPS]:
            state = moves.spike_jump(rng, posterior, self.proposal, state, j)
        return state

    def _run(self, rng: np.random.Generator, count: int, rate: float = 0.0) -> State:
        """Advance ``count`` draws, and return their history."""
        posterior, proposal, stride = self.posterior, self.proposal, self.stride
        new = moves.propose(rng, posterior, proposal, self.chains, count * stride)
        history, done = [], 0
        while done < count:
            state, due = self.state, self.sweep_every - self.count % self.sweep_every
            length = 1 if self.local else min(due if self.sweep else count, count - done)
            if self.local:
                state = self._local_moves(rng, state, rate)
            if self.sweep and due == self.sweep_every:
                x = self.sweep(rng, state.x)
                state = State(x, posterior.log_likelihood(x))
            steps = new.steps(slice(done * stride, (done + length) * stride))
            path = moves.independence(rng, posterior, proposal, state, steps)
            self.state = State(path.x[:, -1], path.loglike[:, -1])
            history.append(State(*(part[:, stride - 1 :: stride] for part in path)))
            done, self.count = done + length, self.count + length
        return State(*(np.concatenate(part, axis=1) for part in zip(*history, strict=True)))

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
        self.proposal = self.proposal.refit(x, np.full(len(x), 1 / len(x)), len(x) / 4)
        if not self.posterior.coef.ard_rate.size and len(x) > 15 * p:
            observed = np.atleast_2d(np.cov(x[:, :p].T))
            assumed = positive_inverse(self.information + self.posterior.coef.normal_precision)
            self.information = positive_inverse(0.8 * observed + 0.2 * assumed)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        history = self._run(rng, count)
        return Trace(
            self.posterior.params(history.x), self.posterior.log_theta(history.x), history.loglike
        )

    def strengthen(self) -> bool:
        """Add the local moves to a run that is not converging without them."""
        if self.local:
            return False
        self.local = True
        self._plan()
        return True
