"""A fit with terms, priors or robust weights: rounds that each end in the same linear solve.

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
from gpucal._solver.changes.search import ChangeSearch, Noise
from gpucal._solver.changes.timeline import Springs, Timeline
from gpucal._solver.coupled import CoupledSolver, centring_gauge
from gpucal._solver.linear import LinearSolver, Obstacle, Solution
from gpucal._solver.population import fit_population
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.shared import SharedBlock
from gpucal._solver.terms import Terms

# Each round's linear solve is this exact, relative to its step.
_ROUND_SHARE = 0.2
# Rounds after which a fit counts as slow and gets momentum.
_ROUNDS_WITHOUT_MOMENTUM = 4
_MOST_ROUNDS_WITHOUT_PROGRESS = 400
# In the solve of one round.
_MANY_STEPS = 20
# Pairs that it takes to believe a walk scale far from the others.
_CREDIBLE_SCALE_PAIRS = 100


@dataclass(frozen=True)
class Point:
    """Where a fit stands."""

    # The offsets, then the unknowns of any terms, then those of any timeline.
    unknowns: Floats
    prior: Prior
    # The prior on the walk scales. Without one they stay put, for want of a curve to scale.
    scale_ridge: Floats | None = None
    timeline: Timeline | None = None

    @property
    def scales_free(self) -> bool:
        return self.scale_ridge is not None

    def freedom(self, problem: Problem, weight: Floats) -> float:
        """The degrees of freedom that the constants take from the residuals."""
        return self.prior.freedom(problem, weight) + (self.timeline.freedom if self.timeline else 0)

    def moved(self, step: Floats) -> Point:
        """A short step moves only the first unknowns."""
        unknowns = self.unknowns.copy()
        unknowns[: len(step)] += step
        return replace(self, unknowns=unknowns)


class Measurement(NamedTuple):
    """Of JᵀWJ and JᵀWr, without the priors."""

    diagonal: Floats
    pull: Floats
    weighed: Weighed | None


class Converged(NamedTuple):
    point: Point
    # The back end's design and weights are still those of this, from before the last step.
    measured: Measurement
    remaining: float
    obstacle: Obstacle | None = None


class Rounds:
    def __init__(
        self,
        problem: Problem,
        terms: Terms | None,
        search: ChangeSearch | None,
        tol: float,
        effort: Effort,
    ) -> None:
        self.problem, self.terms, self.search = problem, terms, search
        self.tol, self.effort = tol, effort
        self.shared: SharedBlock | None = None
        self._earlier: CoupledSolver | None = None
        self._steps_before = 0
        if terms:
            problem.backend.configure(design := terms.design(terms.start))
            self.shared = terms.block(design, terms.size)

    def remeasure_shared(self, point: Point) -> None:
        """For weights that have changed."""
        if self.terms:
            self.problem.backend.configure(design := self.design(point))
            self.shared = self.terms.block(design, len(point.unknowns))

    def begin(self, offsets: Floats, prior: Prior) -> Point:
        unknowns = np.r_[offsets, self.terms.start[len(offsets) :] if self.terms else []]
        if self.search is None:
            return Point(unknowns, prior)
        still = self.search.still
        return Point(np.pad(unknowns, (0, still.size - len(unknowns))), prior, timeline=still)

    def static_design(self, point: Point) -> Design:
        return self.terms.design(point.unknowns) if self.terms else self.problem.design

    def design(self, point: Point) -> Design:
        design = self.static_design(point)
        changes = point.timeline.terms() if point.timeline else ()
        return design._replace(terms=design.terms + changes) if changes else design

    def measure(self, point: Point, mixture: Mixture | None) -> Measurement:
        """Also leaves the back end's design and weights at this point."""
        backend, unknowns = self.problem.backend, point.unknowns
        if self.search or (self.terms and self.terms.per_channel):
            backend.configure(self.design(point))
        weighed = backend.weigh(unknowns, mixture) if mixture else None
        if weighed and len(unknowns) == self.problem.size:
            return Measurement(weighed.weight, weighed.pull, weighed)
        diagonal, pull = (
            backend.project(load, unknowns) for load in (Load.DIAGONAL, Load.RESIDUAL)
        )
        return Measurement(diagonal, pull, weighed)

    def solver(self, point: Point, measured: Measurement) -> LinearSolver:
        problem, terms, size = self.problem, self.terms, len(point.unknowns)
        ridge, held = np.pad(point.prior.ridge, (0, size - problem.size)), np.zeros(size, bool)
        scales = terms.scales if terms else None
        if terms:
            held[: terms.size] = terms.held
            held[terms.scales] = not point.scales_free
            ridge[terms.scales] = 0 if point.scale_ridge is None else point.scale_ridge
        hierarchy = point.prior.hierarchy
        timeline = point.timeline if point.timeline and len(point.timeline.changing) else None
        if hierarchy or timeline or self.shared or self._keeps_factors():
            self._earlier = CoupledSolver(
                problem,
                measured.diagonal,
                ridge=ridge,
                hierarchy=hierarchy,
                timeline=timeline,
                shared=self.shared,
                earlier=self._earlier,
                held=held,
                scales=scales,
            )
            return self._earlier
        gauge = centring_gauge(ridge, problem.size)
        return LinearSolver(
            problem, measured.diagonal, ridge=ridge, gauge=gauge, held=held, scales=scales
        )

    def _keeps_factors(self) -> bool:
        """Whether steps alone have been slow, and factors are too dear to make in each round."""
        problem, history = self.problem, self.effort.history
        is_slow = len(history) - self._steps_before > _MANY_STEPS or self._earlier is not None
        self._steps_before = len(history)
        return is_slow and problem.factorable is not False and not problem.chainlike

    def _departure(self, point: Point) -> Floats:
        """Of the unknowns from where the priors are centred."""
        hierarchy = point.prior.hierarchy
        return point.moved(-hierarchy.centre).unknowns if hierarchy else point.unknowns

    def _force(self, point: Point) -> Floats:
        """The pull of the priors, with its sign reversed."""
        springs = point.timeline.springs if point.timeline else Springs()
        force, channels = springs.force(point.unknowns), slice(self.problem.size)
        force[channels] = point.prior.force(point.unknowns[channels])
        if self.terms and point.scale_ridge is not None:
            force[self.terms.scales] = point.scale_ridge * point.unknowns[self.terms.scales]
        return force

    def prior_cost(self, point: Point) -> float:
        """What the priors add to the sum of squares."""
        return float((self._departure(point) * self._force(point)).sum())

    def _centred(self, point: Point, solver: LinearSolver) -> Point:
        departure = self._departure(point)
        return point.moved(solver.centred(departure) - departure)

    def step(
        self, point: Point, measured: Measurement, solver: LinearSolver, share: float = _ROUND_SHARE
    ) -> tuple[Point, Solution]:
        """The point centred, and the step from there."""
        point = self._centred(point, solver)
        residual = measured.pull - self._force(point)
        return point, solver.solve(residual, self.tol / 1000, self.effort, share=share)

    def revised(self, point: Point, noise: Noise) -> Point | None:
        """With a better timeline for the back end's present weights, if there is one."""
        if self.search is None or point.timeline is None:
            return None
        found = self.search.revised(
            self.static_design(point), point.timeline, point.unknowns, noise
        )
        return replace(point, timeline=found[0], unknowns=found[1]) if found else None

    def with_scale_prior(self, point: Point, measured: Measurement, variance: float) -> Point:
        """``variance`` is that of a pair of unit weight."""
        terms, mean_weight = self.terms, self.problem.mean_weight
        if terms is None or self.shared is None or not terms.fits_scales:
            return point
        noise = max(variance, 1e-6 * mean_weight)
        # The bar is lower for scales that are free already, so that the choice does not waver.
        bar = 2 if point.scales_free else 4
        if terms.walk_significance(point.unknowns, self.shared.information, noise) < bar:
            unknowns = point.unknowns.copy()
            unknowns[terms.scales] = 0
            return replace(point, unknowns=unknowns, scale_ridge=None)
        # Without noise, a channel of constant charge would leave its scale undetermined.
        variance = max(variance, 1e-12 * mean_weight)
        weight = np.maximum(measured.diagonal[terms.scales], 1e-6 * variance)
        own = point.unknowns[terms.scales] + measured.pull[terms.scales] / weight
        population = fit_population(own, variance / weight)
        credible = self.problem.counts > _CREDIBLE_SCALE_PAIRS
        allowed = population.variance + 2 * population.doubt + population.excess * credible
        return replace(point, scale_ridge=variance / allowed)

    def converge(self, point: Point, mixture: Mixture | None) -> Converged:
        """With the mixture and the priors held, so that there is one objective.

        Steps are stretched and get momentum, since plain ones converge slowly. A round that
        raises the objective is taken back, and replaced by its plain step.
        """
        tol = max(self.tol, 4 * float(np.spacing(np.abs(point.unknowns).max())))
        velocity, streak = np.zeros(len(point.unknowns)), np.zeros(self.problem.groups + 2)
        sizes: list[float] = []
        remaining, best, fallback = math.inf, math.inf, None
        while self.effort.left:
            measured = self.measure(point, mixture)
            solver, stretch = self.solver(point, measured), 1.0
            if mixture and measured.weighed:
                prior = self.prior_cost(self._centred(point, solver))
                objective = (float(measured.weighed.cost.sum()) + prior / mixture.unit) / 2
                if fallback and objective > best + 1e-7 * float(self.problem.before.weight.sum()):
                    point, fallback = fallback, None
                    velocity[:] = streak[:] = 0
                    continue
                best, stretch = objective, stretch_of(measured.weighed)
            point, solution = self.step(point, measured, solver)
            step = solution.correction
            fallback = point.moved(step)
            sizes.append(stretch * (float(np.abs(step).max()) + solution.remaining))
            if len(sizes) > _ROUNDS_WITHOUT_MOMENTUM:
                # Nesterov's momentum, restarted in each group that overshoots.
                group = solver.system.group
                streak = (streak + 1) * (np.bincount(group, step * velocity, len(streak)) > 0)
                velocity *= (streak / (streak + 3))[group]
            else:
                velocity[:] = 0
            velocity += stretch * step
            point = point.moved(velocity)
            remaining = _remaining(sizes, float(np.abs(velocity).max()), tol)
            if remaining <= tol:
                return Converged(point, measured, remaining)
            if len(sizes) - int(np.argmin(sizes)) > _MOST_ROUNDS_WITHOUT_PROGRESS:
                return Converged(
                    point, self.measure(point, mixture), remaining, Obstacle("wandering")
                )
        return Converged(point, self.measure(point, mixture), remaining)


def firmness_of(weighed: Weighed) -> float:
    """The share of the weights that holds the constants in place."""
    return float(np.clip(weighed.curvature.sum() / (weighed.weight.sum() + 1e-300), 0.1, 1))


def stretch_of(weighed: Weighed) -> float:
    """How much farther than a plain step the optimum lies, as a rule; below two to be stable."""
    return 1 / max(firmness_of(weighed), 0.65)


def _remaining(sizes: list[float], last_move: float, tol: float) -> float:
    """The distance to the limit, from the slowest rate at which the steps have lately shrunk."""
    if sizes[-1] <= tol / 500:  # the floor of the linear solves
        return max(sizes[-1], last_move)
    spans = range(1, min(len(sizes), 3 + len(sizes) // 4))
    rate = max(((sizes[-1] / sizes[-1 - n]) ** (1 / n) for n in spans), default=1.0)
    # Momentum takes the square root of the plain rate's distance from one.
    return max(sizes[-1] / (1 - rate) ** 2, last_move) if rate < 1 else math.inf
