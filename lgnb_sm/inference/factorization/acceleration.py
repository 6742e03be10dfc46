"""Anderson's acceleration of a fixed-point iteration that raises an objective."""

from __future__ import annotations

import numpy as np

from lgnb_sm._numeric import Array

_MEMORY = 7


class Anderson:
    """Guesses where an iteration leads from its last few steps. The caller judges each guess."""

    def __init__(self) -> None:
        self.reached: list[Array] = []
        self.moves: list[Array] = []
        self.run = 0

    def leap(self, start: Array, reached: Array) -> Array | None:
        """Record a step, and return what to add to its end, once there is a history."""
        self.reached = [*self.reached[-_MEMORY:], reached]
        self.moves = [*self.moves[-_MEMORY:], move := reached - start]
        self.run += 1
        if self.run == 1:
            return None
        turns = np.diff(self.moves, axis=0)
        gram = turns @ turns.T
        gram += (1e-8 * np.trace(gram) + 1e-300) * np.eye(len(gram))
        leap = -np.linalg.solve(gram, turns @ move) @ np.diff(self.reached, axis=0)
        if leap @ move >= 0:
            return leap
        # Backwards may lie a saddle, so Nesterov's momentum carries on instead.
        return (self.run - 1) / (self.run + 2) * (reached - self.reached[-2])
