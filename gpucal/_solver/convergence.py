"""How far conjugate gradients are from their limit, judged from their scalars alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gpucal._backends.iteration import ROUNDING, Norms


@dataclass
class Convergence:
    """The aim is to come within ``tol``, or within ``share`` of the largest step."""

    tol: float
    share: float
    # Whether the share is rather one of the energy norm, in which a few weak modes hardly count.
    is_rough: bool = False
    largest_step: float = 0.0
    # The least eigenvalue of the preconditioned equations, if it is known.
    gap: float = 0.0
    steps: int = 0
    remaining: float = math.inf
    # Whether a direction had no curvature, so that no step could be taken.
    _is_stuck: bool = False
    # How many times as large as the mean residuals the error is, in the modes met so far.
    _amplification: float = 0.0
    # By how much the steps have lowered the sum of squares.
    _gain: float = 0.0
    # For each start, and for each step since: the energy before and after it, and its curvature.
    _runs: list[list[tuple[float, float, float]]] = field(default_factory=list)

    @property
    def _target(self) -> float:
        return max(self.tol, self.share * self.largest_step)

    def restart(self) -> None:
        self._runs.append([])
        self._response = self._inverse_ritz_sum = 0.0

    def add(self, energy: float, norms: Norms) -> float:
        """Take note of a step from this energy. Returns its size."""
        self.steps += 1
        if self._runs[-1] and not energy > ROUNDING * self._runs[-1][0][0]:
            return 0.0
        if self._is_stuck or not (norms.curvature > 0 and energy > 0):
            self.remaining = self.remaining if self._is_stuck else math.inf if energy else 0.0
            self._is_stuck = True
            return 0.0
        run, damping = self._runs[-1], energy / norms.curvature
        # The steps' own recurrence, at eigenvalue zero, sums the inverse Ritz values.
        self._response = 1 + (energy / run[-1][0] * self._response if run else 0.0)
        self._inverse_ritz_sum += self._response * damping
        self._amplification = max(self._amplification, self._inverse_ritz_sum)
        run.append((energy, norms.energy, norms.curvature))
        self._gain += damping * energy
        self.largest_step = max(self.largest_step, damping * norms.largest_direction)
        if self.is_rough:
            # The longer a solve takes, the more steps like the next one are still to come.
            to_gain = damping * max(norms.energy, 0) * max(len(run) / 2, 1)
            self.remaining = self.largest_step * math.sqrt(to_gain / self._gain)
        else:
            amplification = 1 / self.gap if self.gap else self._amplification
            self.remaining = max(amplification * norms.largest_mean, norms.unbalanced)
        return damping * norms.largest_direction

    def is_over(self, floor: float) -> bool:
        """Also once the energy is below this share of that at the last start."""
        run = self._runs[-1]
        is_spent = bool(run) and not run[-1][1] > floor * run[0][0]
        return self._is_stuck or is_spent or self.remaining <= self._target

    def steps_to_take(self, floor: float) -> int:
        """Most of those that the rate so far says are needed, since each look makes a GPU wait."""
        run = self._runs[-1]
        if not run:
            return 1 + (self.share < 0.1)
        fallen = run[-1][1] / run[0][0]
        needed = max((self._target / self.remaining) ** 2, floor / fallen)
        foreseen = len(run) * math.log(needed) / math.log(fallen) if fallen < 1 else math.inf
        return int(np.clip(0.8 * foreseen, 1, 2 * len(run)))

    def least_eigenvalue(self) -> float:
        """The least Ritz value (Lanczos), or zero without any step."""
        least = []
        for run in filter(None, self._runs):
            before, after, curvature = np.array(run).T
            stiffness, momentum = curvature / before, np.maximum(after / before, 0)
            diagonal = stiffness + np.r_[0, (stiffness * momentum)[:-1]]
            matrix = np.diag(diagonal) + np.diag((stiffness * np.sqrt(momentum))[:-1], -1)
            least.append(float(np.linalg.eigvalsh(matrix)[0]))
        return min(least, default=0.0)
