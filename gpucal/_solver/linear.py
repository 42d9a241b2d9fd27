"""The one linear solve: the paper's step, with fixed damping or accelerated.

The paper's fixed point is the least-squares solution on the pair graph, and its step is damped
Jacobi. Conjugate gradients choose the damping and a momentum anew for each step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from gpucal._backends.iteration import Iteration, System, group_totals
from gpucal._base.types import Array, Floats
from gpucal._solver.problem import Effort, Problem, reciprocal

# Well-linked detectors finish in half as many steps. Beyond, a factorisation is tried.
_PATIENCE = 60
# It also pays once many solves with the same weights have taken this many steps between them.
_TOTAL_PATIENCE = 600
# Below this share of the first energy, the residual is rounding noise.
_ROUNDING = 1e-26
# Steps after which a fixed damping's rate can be trusted to foretell failure.
_RATE_SETTLED = 200
# With fewer links a channel, factorising again is cheaper than trying steps first.
_CHAINLIKE_LINKS, _FEW_LINKS = 3, 5000
# With more, the factors would be too dense.
_MOST_LINKS = 64
# The factors are always more exact than this.
_ROUGH_SHARE = 0.01
_SIDE_SOLVE_LIMIT = 100_000


class Obstacle(NamedTuple):
    """Why more iterations would not help."""

    cause: Literal["oscillation", "slow damping", "rounding", "wandering"]
    # For slow damping: the iterations that it would need.
    iterations: float = math.inf


class Solution(NamedTuple):
    correction: Floats
    # The estimated distance of any unknown from the exact solution.
    remaining: float
    obstacle: Obstacle | None = None


class LinearSolver:
    """Solves (JᵀWJ + ridge) x = residual for the weights that the back end now holds.

    Σ gauge · x stays zero in each group; by default that is the paper's mean subtraction.
    """

    def __init__(
        self,
        problem: Problem,
        diagonal: Floats,
        *,
        ridge: Floats | None = None,
        gauge: Floats | None = None,
        held: Array | None = None,
        scales: slice | None = None,
        group: Array | None = None,
    ) -> None:
        self._problem, size, channels = problem, len(diagonal), problem.size
        ridge = np.zeros(size) if ridge is None else ridge
        inverse = reciprocal(diagonal + ridge)
        if held is not None:
            inverse[held] = 0
        # The walk scales form one more group, and the shared terms another, which is not centred.
        group = problem.group if group is None else group
        groups = int(group.max()) + 1
        group = np.pad(group, (0, size - channels), constant_values=groups + 1)
        if scales is not None:
            group[scales] = groups
        gauge = np.ones(size) if gauge is None else gauge
        anchored = np.bincount(group, inverse == 0) > 0
        anchored[groups + 1 :] = True
        gauge = gauge * (reciprocal(np.bincount(group, gauge).astype(float)) * ~anchored)[group]
        # A held channel takes away the gap that the probe found.
        anchors = anchored[:groups].any()
        exposure = np.zeros(size)
        exposure[:channels] = problem.full_exposure if anchors else problem.exposure
        self._gap = None if anchors or size > channels else problem.gap
        self.system = System(inverse, ridge, group, gauge, exposure * (inverse > 0))
        self._factors: Callable[[Floats], Floats] | None = None
        # Whether the offsets' factors would solve the whole system.
        self._steps, self._is_plain = 0, size == channels

    def expect_many(self) -> None:
        """Many solves will follow, so a factorisation pays, unless steps are known to be few."""
        if self._gap is None:
            self._steps = _TOTAL_PATIENCE + 1

    def centred(self, vector: Floats) -> Floats:
        return vector - group_totals(self.system, self.system.gauge * vector)

    def _balanced(self, residual: Floats) -> Floats:
        """Without the net pull on each centred group, which moves nothing."""
        return residual - self.system.gauge * group_totals(self.system, residual)

    def _means(self, residual: Floats) -> Floats:
        """How far each unknown would move if the others were held."""
        return residual * self.system.inverse

    def _begin(self, residual: Floats) -> Iteration:
        return self._problem.backend.begin(self.system, residual)

    def solve(
        self, residual: Floats, tol: float, effort: Effort | None = None, *, share: float = 0.0
    ) -> Solution:
        """To within ``tol``, or within ``share`` of the correction's own size."""
        effort = effort or Effort(_SIDE_SOLVE_LIMIT)
        residual = self._balanced(residual)
        is_due = self._problem.chainlike or self._steps > _TOTAL_PATIENCE
        if self._factors is None and self._is_plain and is_due:
            self._factorise()
        if self._factors is not None and self._is_plain and tol:
            return self._refine(
                self._factors, residual, np.zeros(len(residual)), tol, effort, share
            )
        iteration = self._begin(residual)
        energy = first_energy = float((residual * self._means(residual)).sum())
        momentum = response = amplification = travelled = 0.0
        remaining = math.inf
        for steps in range(1, effort.left + 1):
            norms = iteration.step(None, momentum, energy)
            effort.spend(norms.largest_step)
            self._steps += 1
            if norms.curvature <= 0 or not energy:
                remaining = math.inf if energy else 0.0
                break
            # The same recurrence at eigenvalue zero sums the inverse Ritz values: a bound on
            # how much larger than the mean residuals the error is, in the modes seen so far.
            response = 1 + momentum * response
            amplification += response * energy / norms.curvature
            gain = 1 / self._gap if self._gap else amplification
            remaining = max(gain * norms.largest_mean, norms.hidden)
            travelled = max(travelled, norms.largest_step)
            momentum, energy = norms.energy / energy, norms.energy
            if remaining <= max(tol, share * travelled) or not energy > _ROUNDING * first_energy:
                break
            if steps == _PATIENCE and tol and self._is_plain and (factors := self._factorise()):
                return self._refine(factors, residual, iteration.correction(), tol, effort, share)
        return Solution(iteration.correction(), remaining)

    def _factorise(self) -> Callable[[Floats], Floats] | None:
        """Of the offsets' part of the system."""
        problem = self._problem
        if problem.factorable is not False:
            from gpucal._solver.direct import factorise

            if links := problem.backend.links(most=max(_MOST_LINKS * problem.size, 1 << 20)):
                self._factors = factorise(
                    links,
                    System(*(part[: problem.size] for part in self.system)),
                    is_affordable=bool(problem.factorable),
                )
                problem.chainlike = len(links.first) < _CHAINLIKE_LINKS * problem.size + _FEW_LINKS
            problem.factorable = self._factors is not None
        return self._factors

    def _refine(
        self,
        factors: Callable[[Floats], Floats],
        residual: Floats,
        correction: Floats,
        tol: float,
        effort: Effort,
        share: float,
    ) -> Solution:
        """Exact steps, each of which measures the error that the one before it left."""
        last = math.inf
        while effort.left:
            product = self._problem.backend.product(correction) if correction.any() else 0.0
            step = factors(self._balanced(residual - product - self.system.ridge * correction))
            size = float(np.abs(step).max())
            correction = correction + step
            effort.spend(size)
            if share >= _ROUGH_SHARE:
                return Solution(correction, 0.0)
            if size <= tol or not size < last / 2:
                return Solution(correction, size)
            last = size
        return Solution(correction, last)

    def damped(
        self, residual: Floats, damping: float, tol: float, effort: Effort, *, exhaust: bool
    ) -> Solution:
        """The paper's iteration. With ``exhaust`` it runs for all the effort that is allowed.

        Its own rate says when to stop, and an accelerated solve then measures what remains.
        """
        exact = self.solve(residual, tol / 20)
        residual = self._balanced(residual)
        iteration = self._problem.backend.begin(self.system, residual)
        energy = float((residual**2 * self.system.inverse).sum())

        def measured(obstacle: Obstacle | None) -> Solution:
            correction = iteration.correction()
            distance = float(np.abs(exact.correction - correction).max()) + exact.remaining
            return Solution(correction, distance, obstacle)

        target, obstacle = tol, None
        for steps in range(1, effort.left + 1):
            norms = iteration.step(damping, 0.0, 0.0)
            effort.spend(norms.largest_step)
            rate = min(math.sqrt(norms.energy / energy), 1 - 1e-15) if energy else 0.0
            estimate = norms.largest_step * rate / (1 - rate)
            oscillates = damping * norms.curvature > 1.9 * energy
            needed = math.log(target / estimate, rate) if estimate > target else 0.0
            obstacle = Obstacle("oscillation" if oscillates else "slow damping", steps + needed)
            obstacle = obstacle if needed else None
            energy = norms.energy
            if exhaust:
                continue
            if estimate <= target:
                if (solution := measured(None)).remaining <= tol:
                    return solution
                target = estimate * 0.9 * tol / solution.remaining
            elif steps >= _RATE_SETTLED and needed > effort.left:
                break
        return measured(obstacle or Obstacle("slow damping"))
