"""The one linear solve: the paper's step, with fixed damping or as conjugate gradients.

The paper's fixed point is the least-squares solution on the pair graph, and its step is damped
Jacobi. Conjugate gradients choose the damping and a momentum anew for each step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

from gpucal._backends.iteration import MOST_STEPS, ROUNDING, Gauge, Operator, System
from gpucal._machines.vectors import Keys, Vector, largest, totals, zeros_beside
from gpucal._solver.convergence import Convergence
from gpucal._solver.problem import Effort, Problem, reciprocal

if TYPE_CHECKING:
    from gpucal._solver.levels.hierarchy import Hierarchy

# Well-linked detectors finish in the first number of steps. A factorisation is tried once solves
# with similar weights have between them taken the second number beyond that; and for each so many
# channels, a solve may take one more.
_USUAL_STEPS, _PATIENCE, _CHANNELS_A_STEP = 20, 40, 200
# Below this share of the first energy, a residual in single precision is rounding noise, on
# channels of up to so many pairs.
_SINGLE_ROUNDING, _MOST_SINGLE_PAIRS = 4e-12, 10_000
# Steps after which a fixed damping's rate can be trusted to foretell failure.
_RATE_SETTLED = 200
_SIDE_SOLVE_LIMIT = 100_000


class Obstacle(NamedTuple):
    """Why more iterations would not help."""

    cause: Literal["oscillation", "slow damping", "rounding", "wandering"]
    # For slow damping: the iterations that it would need.
    iterations: float = math.inf


class Solution(NamedTuple):
    correction: Vector
    # The estimated distance of any unknown from the exact solution.
    remaining: float
    obstacle: Obstacle | None = None
    # Of Jacobi's steps, if those were taken throughout.
    convergence: Convergence | None = None


@dataclass
class Factors:
    """The offsets' factorisation, which equations with similar weights may share."""

    solve: Operator | None = None
    wasted_steps: int = 0


def centring(groups: Keys, weights: Vector) -> Gauge:
    """Each group's weighted mean stays zero, unless it has no weight."""
    return Gauge(groups, weights * groups.take(reciprocal(groups.sums(weights))))


@dataclass
class Equations:
    """(JᵀWJ + penalties) x = residual, for the weights that the back end now holds."""

    problem: Problem
    # 1 / the diagonal, or zero to hold an unknown.
    inverse: Vector
    gauge: Gauge
    # The penalties: their diagonal, and the rest.
    ridge: Vector | None = None
    penalty: Operator | None = None
    hierarchy: Hierarchy | None = None
    # Each improves the mean residuals of some unknowns in place, given the residuals.
    couplings: Sequence[Callable[[Vector, Vector], None]] = ()
    factors: Factors = field(default_factory=Factors)
    # Whether a reference holds some offsets, or some weights may be negative.
    is_anchored: bool = False
    is_indefinite: bool = False
    # Whether many solves will follow, so that a factorisation pays sooner.
    is_repeated: bool = False

    @classmethod
    def of_offsets(cls, problem: Problem, weight: Vector, held: Vector | None = None) -> Equations:
        """Without penalties. A group in which no channel is ``held`` keeps its mean."""
        groups, inverse = problem.keys(problem.group), reciprocal(weight)
        if held is None:
            return cls(problem, inverse, centring(groups, 1.0 * (weight > 0)))
        gauge = centring(groups, 1.0 * (groups.totals(1.0 * held) == 0))
        return cls(problem, inverse * ~held, gauge, is_anchored=True)

    @property
    def _has_levels(self) -> bool:
        return self.hierarchy is not None and len(self.hierarchy.tree) > 1

    @property
    def _is_jacobi(self) -> bool:
        others = self.factors.solve, self._has_levels, self.couplings, self.problem.smooth_modes
        return not any(others)

    @cached_property
    def _of_smooth_modes(self) -> tuple[Vector, Vector]:
        """Which channels may move, and the modes' inverse stiffness. A held channel is a ridge."""
        problem, channels = self.problem, slice(self.problem.size)
        assert problem.smooth_modes
        is_free = 1.0 * (self.inverse[channels] > 0)
        ridge = problem.before.weight * (1 - is_free) * self.is_anchored
        ridge = ridge if self.ridge is None else ridge + self.ridge[channels]
        return is_free, problem.smooth_modes.inverse(totals(ridge)[0] / problem.size)

    def _precondition(self, residual: Vector) -> Vector:
        means, channels = residual * self.inverse, slice(self.problem.size)
        if self.factors.solve:
            # The factors would blow up whatever rounding has left of a group's total.
            means[channels] = self.factors.solve(self.gauge.balanced(residual)[channels])
        elif self.hierarchy and self._has_levels:
            means[channels] = self.hierarchy.precondition(residual[channels])
        if modes := self.problem.smooth_modes:
            is_free, inverse = self._of_smooth_modes
            means[channels] += is_free * modes.correction(is_free * residual[channels], inverse)
        for couple in self.couplings:
            couple(residual, means)
        return means

    def force(self, vector: Vector) -> Vector:
        """The penalties times the vector."""
        force = (0.0 if self.ridge is None else self.ridge) * vector
        return force + self.penalty(vector) if self.penalty else force

    def _system(self, exposure: Vector | None) -> System:
        problem = self.problem
        may_round = not self.factors.solve and 1e-6 < problem.mean_weight < 1e6
        return System(
            inverse=self.inverse if self._is_jacobi else self._precondition,
            ridge=self.ridge,
            penalty=self.penalty,
            gauge=self.gauge,
            exposure=exposure,
            may_round=may_round and problem.counts.max() <= _MOST_SINGLE_PAIRS,
        )

    def _exposure(self) -> Vector:
        """The error in ns that a unit of each unknown's residual could hide.

        Two large halves joined by one pair can be far apart while every channel's mean residual
        is tiny. So all residual that is left, pushed through the lightest pair, must move nothing
        by more than the tolerance. Channels that are known to be well linked are spared that, and
        so are those that a penalty holds firmly. Factors see through any bottleneck.
        """
        problem, channels = self.problem, slice(self.problem.size)
        is_free = self.inverse[channels] > (math.inf if self.factors.solve else 0)
        if self.ridge is not None:
            is_free &= self.ridge[channels] * self.inverse[channels] < 0.999
        if problem.connectivity and not self.is_anchored:
            is_free &= ~problem.connectivity.linked
        exposure = zeros_beside(self.inverse, len(self.inverse))
        exposure[channels] = is_free * (0.5 / (problem.census.lightest or 1.0))
        return exposure

    def solve(
        self,
        residual: Vector,
        tol: float,
        effort: Effort | None = None,
        *,
        share: float = 0.0,
        is_rough: bool = False,
        reduction: float = ROUNDING,
    ) -> Solution:
        """To within ``tol``, or within ``share`` of the correction's own size.

        A rough solution may be farther off than that across a weak link. The steps end in any
        case once the residual's energy has fallen to the share ``reduction``.
        """
        problem, effort = self.problem, effort or Effort(_SIDE_SOLVE_LIMIT)
        left = residual = self.gauge.balanced(problem.backend.vector(residual))
        correction, seen = zeros_beside(residual, len(residual)), Convergence(tol, share, is_rough)
        if problem.connectivity and not self.is_anchored and len(residual) == problem.size:
            seen.gap = problem.connectivity.gap if self._is_jacobi else 0.0
        usual = _USUAL_STEPS + (0 if self.is_repeated else problem.size // _CHANNELS_A_STEP)
        patience = problem.steps_to_factorise or usual + max(
            _PATIENCE - self.factors.wasted_steps, 0
        )
        patience = math.inf if self.is_indefinite or not tol else patience
        while True:
            iteration = problem.backend.begin(
                self._system(None if is_rough else self._exposure()), left
            )
            floor = max(_SINGLE_ROUNDING * iteration.is_rounded, reduction)
            seen.restart()
            while effort.left and not seen.is_over(floor) and seen.steps < patience:
                allowed = math.ceil(min(effort.left, MOST_STEPS, patience - seen.steps))
                steps = min(seen.steps_to_take(floor), allowed)
                for before, after in pairwise(iteration.advance(steps)):
                    effort.spend(seen.add(before.energy, after))
            correction += iteration.correction
            if not effort.left or seen.is_over(reduction):
                self.factors.wasted_steps += max(seen.steps - usual, 0)
                return Solution(correction, seen.remaining, None, seen if self._is_jacobi else None)
            if seen.steps >= patience:
                patience = math.inf
                if self._factorise():
                    seen = Convergence(tol, share, is_rough, seen.largest_step)
            left = residual - problem.backend.product(correction) - self.force(correction)
            left = self.gauge.balanced(left)

    def _factorise(self) -> bool:
        from gpucal._solver.direct import factorise

        solve = factorise(self.problem, self.inverse[: self.problem.size], self.hierarchy)
        self.factors.solve = solve or self.factors.solve
        return solve is not None

    def damped(
        self, residual: Vector, damping: float, tol: float, effort: Effort, *, exhaust: bool
    ) -> Solution:
        """The paper's iteration. With ``exhaust`` it runs for all the effort that is allowed.

        Its own rate says when to stop, and conjugate gradients measure what remains.
        """
        exact = self.solve(residual, tol / 20)
        system = System(self.inverse, gauge=self.gauge, damping=damping)
        iteration = self.problem.backend.begin(system, self.gauge.balanced(residual))

        def measured(obstacle: Obstacle | None) -> Solution:
            distance = largest(exact.correction - iteration.correction) + exact.remaining
            return Solution(iteration.correction, distance, obstacle)

        target, obstacle = tol, None
        for steps in range(1, effort.left + 1):
            before, norms = iteration.advance(1)
            effort.spend(step := damping * norms.largest_direction)
            rate = min(math.sqrt(norms.energy / before.energy), 1 - 1e-15) if before.energy else 0.0
            estimate = step * rate / (1 - rate)
            oscillates = damping * norms.curvature > 1.9 * before.energy
            needed = math.log(target / estimate, rate) if estimate > target else 0.0
            obstacle = Obstacle("oscillation" if oscillates else "slow damping", steps + needed)
            obstacle = obstacle if needed else None
            if exhaust:
                continue
            if estimate <= target:
                if (solution := measured(None)).remaining <= tol:
                    return solution
                target = estimate * 0.9 * tol / solution.remaining
            elif steps >= _RATE_SETTLED and needed > effort.left:
                break
        return measured(obstacle or Obstacle("slow damping"))
