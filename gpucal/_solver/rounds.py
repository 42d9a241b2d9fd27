"""A fit with terms or robust weights: rounds that each end in the same linear solve.

A round measures the pairs at the present unknowns, which gives a weighted sum of squares that
lies above the objective and touches it there. A step towards its least value therefore lowers
the objective too (expectation–maximisation).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Load, Weighed
from gpucal._backends.model import Design, Mixture
from gpucal._base.types import Floats
from gpucal._solver.linear import LinearSolver, Obstacle, Solution
from gpucal._solver.population import fit_population
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.terms import Terms

# Each round's linear solve is this exact, relative to its step.
_ROUND_SHARE = 0.2
# Rounds after which a fit counts as slow and gets momentum.
_ROUNDS_WITHOUT_MOMENTUM = 4
_MOST_ROUNDS_WITHOUT_PROGRESS = 400
# Pairs that it takes to believe a walk scale far from the others.
_CREDIBLE_SCALE_PAIRS = 100


@dataclass(frozen=True)
class Point:
    """Where a fit stands."""

    unknowns: Floats
    # The priors, as additions to the diagonal.
    ridge: Floats
    # Walk scales stay at one until there is a curve for them to scale.
    scales_free: bool = False


class Measurement(NamedTuple):
    """Of JᵀWJ and JᵀWr, without the priors."""

    diagonal: Floats
    pull: Floats
    weighed: Weighed | None


class Converged(NamedTuple):
    point: Point
    remaining: float
    obstacle: Obstacle | None = None


class Rounds:
    def __init__(self, problem: Problem, terms: Terms | None, tol: float, effort: Effort) -> None:
        self.problem, self.terms, self.tol, self.effort = problem, terms, tol, effort
        self.size = terms.size if terms else problem.size
        if terms:
            problem.backend.configure(terms.design(np.zeros(terms.size)))
            self._information = terms.information()

    def begin(self, offsets: Floats) -> Point:
        return Point(np.pad(offsets, (0, self.size - len(offsets))), np.zeros(self.size))

    def design(self, point: Point) -> Design:
        return self.terms.design(point.unknowns) if self.terms else self.problem.design

    def measure(self, point: Point, mixture: Mixture | None) -> Measurement:
        """Also leaves the back end's design and weights at this point."""
        backend, unknowns = self.problem.backend, point.unknowns
        if self.terms and self.terms.per_channel:
            backend.configure(self.design(point))
        weighed = backend.weigh(unknowns, mixture) if mixture else None
        if weighed and not self.terms:
            return Measurement(weighed.weight, weighed.pull, weighed)
        diagonal, pull = (
            backend.project(load, unknowns) for load in (Load.DIAGONAL, Load.RESIDUAL)
        )
        return Measurement(diagonal, pull, weighed)

    def solver(self, point: Point, measured: Measurement) -> LinearSolver:
        """Each group is centred where its prior pulls least, so that centring costs nothing."""
        channels, gauge = slice(self.problem.size), np.ones(self.size)
        if point.ridge[channels].all():
            gauge[channels] = point.ridge[channels]
        if self.terms is None:
            return LinearSolver(self.problem, measured.diagonal, ridge=point.ridge, gauge=gauge)
        held = self.terms.held.copy()
        held[self.terms.scales] = not point.scales_free
        return LinearSolver(
            self.problem,
            measured.diagonal,
            ridge=point.ridge,
            gauge=gauge,
            held=held,
            scales=self.terms.scales,
        )

    def step(
        self, point: Point, measured: Measurement, solver: LinearSolver
    ) -> tuple[Point, Solution]:
        """The point centred, and the step from there."""
        point = replace(point, unknowns=solver.centred(point.unknowns))
        residual = measured.pull - point.ridge * point.unknowns
        return point, solver.solve(residual, self.tol / 1000, self.effort, share=_ROUND_SHARE)

    def with_scale_prior(self, point: Point, measured: Measurement, variance: float) -> Point:
        """``variance`` is that of a pair of unit weight."""
        terms, mean_weight = self.terms, self.problem.mean_weight
        if terms is None or not terms.per_channel:
            return point
        noise = max(variance, 1e-6 * mean_weight)
        if not point.scales_free and not terms.walk_is_significant(
            point.unknowns, self._information, noise
        ):
            return point
        # Without noise, a channel of constant charge would leave its scale undetermined.
        variance = max(variance, 1e-12 * mean_weight)
        weight = np.maximum(measured.diagonal[terms.scales], 1e-6 * variance)
        own = point.unknowns[terms.scales] + measured.pull[terms.scales] / weight
        population = fit_population(own, variance / weight)
        credible = self.problem.counts > _CREDIBLE_SCALE_PAIRS
        ridge = point.ridge.copy()
        ridge[terms.scales] = variance / (
            population.variance + 2 * population.doubt + population.excess * credible
        )
        return replace(point, ridge=ridge, scales_free=True)

    def converge(self, point: Point, mixture: Mixture | None) -> Converged:
        """With the mixture and the priors held, so that there is one objective.

        Steps are stretched and get momentum, since plain ones converge slowly. A round that
        raises the objective is taken back, and replaced by its plain step.
        """
        tol = max(self.tol, 4 * float(np.spacing(np.abs(point.unknowns).max())))
        velocity, streak = np.zeros(self.size), np.zeros(self.problem.groups + 2)
        sizes: list[float] = []
        remaining, best, fallback = math.inf, math.inf, None
        while self.effort.left:
            measured = self.measure(point, mixture)
            solver, stretch = self.solver(point, measured), 1.0
            if mixture and measured.weighed:
                prior = point.ridge * solver.centred(point.unknowns) ** 2
                objective = float(measured.weighed.cost.sum() + prior.sum() / mixture.unit) / 2
                if fallback and objective > best + 1e-7 * float(self.problem.before.weight.sum()):
                    point, fallback = fallback, None
                    velocity[:] = streak[:] = 0
                    continue
                best, stretch = objective, stretch_of(measured.weighed)
            point, solution = self.step(point, measured, solver)
            step = solution.correction
            fallback = replace(point, unknowns=point.unknowns + step)
            sizes.append(stretch * (float(np.abs(step).max()) + solution.remaining))
            if len(sizes) > _ROUNDS_WITHOUT_MOMENTUM:
                # Nesterov's momentum, restarted in each group that overshoots.
                group = solver.system.group
                streak = (streak + 1) * (np.bincount(group, step * velocity, len(streak)) > 0)
                velocity *= (streak / (streak + 3))[group]
            else:
                velocity[:] = 0
            velocity += stretch * step
            point = replace(point, unknowns=point.unknowns + velocity)
            remaining = _remaining(sizes, float(np.abs(velocity).max()), tol)
            if remaining <= tol:
                break
            if len(sizes) - int(np.argmin(sizes)) > _MOST_ROUNDS_WITHOUT_PROGRESS:
                return Converged(point, remaining, Obstacle("wandering"))
        return Converged(point, remaining)


def stretch_of(weighed: Weighed) -> float:
    """How much farther than a plain step the optimum lies, as a rule; below two to be stable."""
    return 1 / float(np.clip(weighed.curvature.sum() / (weighed.weight.sum() + 1e-300), 0.65, 1))


def _remaining(sizes: list[float], last_move: float, tol: float) -> float:
    """The distance to the limit, from the slowest rate at which the steps have lately shrunk."""
    if sizes[-1] <= tol / 500:  # the floor of the linear solves
        return max(sizes[-1], last_move)
    spans = range(1, min(len(sizes), 3 + len(sizes) // 4))
    rate = max(((sizes[-1] / sizes[-1 - n]) ** (1 / n) for n in spans), default=1.0)
    # Momentum takes the square root of the plain rate's distance from one.
    return max(sizes[-1] / (1 - rate) ** 2, last_move) if rate < 1 else math.inf
