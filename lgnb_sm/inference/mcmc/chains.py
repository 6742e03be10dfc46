"""The one driver of chains: warm-up, storage, progress and the stopping rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgnb_sm import _progress
from lgnb_sm._numeric import Array, blocks, quiet
from lgnb_sm._threads import one_at_a_time

RHAT_BELOW = 1.01
#: The bulk ESS that a run of a given length must reach to count as converged.
LEAST_ESS = 400.0
#: The limits of a run. The numbers stored are chains times draws times parameters.
MOST_CHAINS, MOST_NUMBERS, MOST_STEPS = 1000, 200_000_000, 1_000_000_000
_USUAL_DRAWS = 2000
_FEWEST_DRAWS = 100  # that a run out of work still makes


class Schedule(NamedTuple):
    """A sampler's default lengths, in draws for each chain."""

    burn: int
    first: int  # draws before the first check
    most: int
    chunk: int  # draws between updates of the progress bar
    ess: float = 1000.0
    spent: Callable[[], float] = float  # the share of a default run's work that is done


class Trace(NamedTuple):
    """Draws shaped (chain, draw, ...). Dispersion is kept as logs too: ``alpha`` may underflow."""

    params: Array
    log_theta: Array
    loglike: Array

    def thinned(self, thin: int) -> Trace:
        return Trace(*(part[:, thin - 1 :: thin] for part in self))


class Sampler:
    """Chains that advance together. A simple one needs only ``step`` and ``current``."""

    schedule: Schedule

    def step(self, rng: np.random.Generator, rate: float = 0.0) -> None:
        """One draw. ``rate`` is how fast any step sizes adapt."""
        raise NotImplementedError

    def current(self) -> Trace:
        """The present draw, without its axis."""
        raise NotImplementedError

    def warm_up(self, rng: np.random.Generator, count: int, tick: Callable[[int], object]) -> None:
        """Run and tune for ``count`` draws that are not kept, reporting progress to ``tick``."""
        for done in range(count):
            self.step(rng, (1 + done) ** -0.5)
            tick(1)

    def advance(self, rng: np.random.Generator, count: int) -> Trace:
        """The next draws of every chain."""
        history = []
        for _ in range(count):
            self.step(rng)
            history.append(self.current())
        return Trace(*(np.stack(part, axis=1) for part in zip(*history, strict=True)))

    def strengthen(self) -> bool:
        """Switch to slower and surer moves, if there are any left."""
        return False


@dataclass(frozen=True)
class Options:
    """What the user asked of a run; ``None`` leaves the choice to the sampler."""

    chains: int = 4
    draws: int | None = None
    burn: int | None = None
    thin: int = 1
    progress: bool | None = None
    max_draws: int | None = None

    def check_size(self, parameters: int) -> None:
        """Refuse a run that would fill the memory, or never end."""
        name = "draws" if self.draws or not self.max_draws else "max_draws"
        chains, draws = int(self.chains), int(self.draws or self.max_draws or _USUAL_DRAWS)
        if chains > MOST_CHAINS:
            raise ValueError(
                f"chains={chains:,} is above the limit of {MOST_CHAINS:,}. Use fewer chains with "
                "more draws in each."
            )
        if chains * draws * parameters > MOST_NUMBERS:
            raise ValueError(
                f"{chains:,} chains of {draws:,} draws of {parameters:,} parameters are above the "
                f"limit of {MOST_NUMBERS:,} stored numbers. Lower chains=, or set {name}= to at "
                f"most {MOST_NUMBERS // (chains * parameters):,}. A few thousand draws are enough "
                "for most purposes."
            )
        if (steps := chains * (int(self.burn or 0) + draws * int(self.thin))) > MOST_STEPS:
            raise ValueError(
                f"chains * (burn + {name} * thin) is {steps:,}, above the limit of {MOST_STEPS:,} "
                f"steps. Lower burn=, thin= or {name}=, or leave them out to sample until "
                "convergence."
            )


class Run(NamedTuple):
    trace: Trace
    rhat: Array
    ess: Array
    ess_target: float
    burn: int

    @property
    def converged(self) -> bool:
        return bool((self.rhat < RHAT_BELOW).all() and (self.ess >= self.ess_target).all())


@quiet
@one_at_a_time()
def diagnose(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk ESS of each parameter in (chain, draw, parameter)."""
    from arviz_stats.base import array_stats  # slow to import, and not needed for ML

    values = np.moveaxis(draws, -1, 0)
    half = values.shape[-1] // 2
    if half < 4:
        return np.full(len(values), np.inf), np.zeros(len(values))
    ess = array_stats.ess(values, method="bulk")
    if values.shape[1] == 1:
        values = values[..., : 2 * half].reshape(len(values), 2, half)
    stuck = (np.ptp(values, axis=-1) == 0).any(axis=-1)
    rhat = np.nan_to_num(array_stats.rhat(values), nan=np.inf, posinf=np.inf)
    return np.where(stuck, np.inf, rhat), np.where(stuck, 0, np.nan_to_num(ess))


@quiet
def run(
    rng: np.random.Generator, sampler: Sampler, options: Options, report: Callable[[Trace], Array]
) -> Run:
    """Sample until ``report``'s quantities have converged, or for the length asked.

    A run with no length or greatest length of its own also ends when its work is spent.
    """
    schedule, thin = sampler.schedule, options.thin
    burn = schedule.burn if options.burn is None else options.burn
    most = options.draws or options.max_draws or schedule.most
    goal, kept = options.draws or min(schedule.first, most), 0
    target = LEAST_ESS if options.draws else schedule.ess
    pieces: list[Trace] = []

    def spent() -> float:
        if options.draws or options.max_draws:
            return 0.0
        return schedule.spent() / (thin + (options.burn or 0) / schedule.first)

    with _progress.bar(burn + goal, "Sampling", "draw", options.progress) as bar:
        sampler.warm_up(rng, burn, bar.update)
        while True:
            for chunk in blocks(goal - kept, schedule.chunk // thin):
                count = chunk.stop - chunk.start
                pieces.append(sampler.advance(rng, count * thin).thinned(thin))
                bar.update(count)
                kept += count
                if spent() >= 1 and kept >= _FEWEST_DRAWS:
                    break
            trace = Trace(*(np.concatenate(part, axis=1) for part in zip(*pieces, strict=True)))
            result = Run(trace, *diagnose(report(trace)), target, burn)
            if result.converged or kept >= most or spent() >= 1:
                return result
            pieces, wanted = [trace], 1.2 * target / max(result.ess.min(), 1.0)
            struggling = wanted > 3 or kept > 3 * schedule.first
            # Stronger moves start afresh, which needs work to be left.
            if struggling and spent() < 0.6 and sampler.strengthen():
                break
            goal = min(most, int(kept * np.clip(wanted, 1.4, 3)))
            bar.total = burn + goal
    return run(rng, sampler, options, report)
