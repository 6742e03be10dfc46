"""Independence steps with Gibbs sweeps between them, the sweeps made in batches.

A chain soon forgets a sweep: it accepts the same later candidate wherever the sweep left it. So
the point that each sweep starts from can be guessed, all the sweeps made at once, and the few
wrong guesses made again. A sweep's outcome is drawn once for each step and starting point, and
never influences whether it is used, so the chain has the law of one run step by step.
"""

from __future__ import annotations

from collections.abc import Callable, Container

import numpy as np

from lgnb_sm._numeric import Array
from lgnb_sm.inference.mcmc.kernels import Candidates, State

#: A step of a chain, numbered through all the chains, and the number of a point.
Visit = tuple[int, int]


def _walk(
    point: int,
    steps: range,
    due: Container[int],
    weight: list[float],
    bonus: list[float],
    swept: dict[Visit, int],
) -> tuple[list[int], list[Visit]]:
    """A chain's path, if the sweeps not yet made stay put, and those worth making now."""
    path, wanted, doubtful = [], [], -1
    for step in steps:  # a candidate has the number of its step
        if step - steps.start in due:
            if (step, point) in swept:
                point = swept[step, point]
            elif point != doubtful:
                wanted.append((step, doubtful := point))
        if weight[step] + bonus[step] > weight[point]:
            point = step
        path.append(point)
    return path, wanted


def run(
    rng: np.random.Generator,
    start: Candidates,
    new: Candidates,
    sweep: Callable[[Array], Candidates],
    due: Container[int],
) -> State:
    """Every state visited from ``start``, with a sweep before each step in ``due``.

    ``sweep`` moves a batch of points, and scores them as the candidates were scored.
    """
    chains, length = new.loglike.shape
    size = chains * length
    x, loglike = [new.x.reshape(size, -1), start.x], [new.loglike.ravel(), start.loglike]
    weight = np.append(new.log_weight, start.log_weight).tolist()
    bonus = np.asarray(rng.standard_exponential(size)).tolist()
    swept: dict[Visit, int] = {}
    while True:
        paths, wanted = [], []
        for j in range(chains):
            steps = range(j * length, (j + 1) * length)
            path, missing = _walk(size + j, steps, due, weight, bonus, swept)
            paths.append(path)
            wanted += missing
        points = np.concatenate(x)
        if not wanted:
            return State(points[paths], np.concatenate(loglike)[paths])
        moved = sweep(points[[point for _, point in wanted]])
        swept |= {visit: len(weight) + j for j, visit in enumerate(wanted)}
        x, loglike = [points, moved.x], [*loglike, moved.loglike]
        weight += moved.log_weight.tolist()
