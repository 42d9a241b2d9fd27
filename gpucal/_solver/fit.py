"""The fit: one linear solve for plain means, repeated for robust weights and for terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpucal._backends.base import Sums
from gpucal._base.types import Array, Floats
from gpucal._solver.linear import LinearSolver
from gpucal._solver.peak import Peak
from gpucal._solver.prior import fit_prior
from gpucal._solver.problem import Effort, Problem, reciprocal
from gpucal._solver.robust import PeakSearch, accepted_pairs, has_background
from gpucal._solver.settings import Settings
from gpucal._solver.terms import SharedTerms

# A correction this many times the tolerance has rounding errors worth another solve.
_DYNAMIC_RANGE = 1e9
_MOST_RESTARTS = 5
# Pairs that it takes to believe a far-off offset or walk scale.
_CREDIBLE_PAIRS, _CREDIBLE_SCALE_PAIRS = (2.5, 30), (100, 100)
_MOST_SETTLING_ROUNDS = 40
# For all of the settling, and for converging without a smaller step.
_MOST_ROUNDS = 400
# Each round's linear solve is this exact, relative to its step.
_ROUND_SHARE = 0.2
# Rounds after which a fit counts as slow and gets momentum.
_ROUNDS_WITHOUT_MOMENTUM = 6


@dataclass
class Fit:
    """Where a fit stands. The back end's weights and terms match it."""

    unknowns: Floats
    sums: Sums
    solver: LinearSolver
    remaining: float = math.inf
    obstacle: str = ""
    peak: Peak | None = None
    prior_width: float | None = None
    doubted: Array | bool = False
    has_scales: bool = False
    peakless: bool = False

    def variance(self, problem: Problem) -> float:
        """Of a residual of unit weight, allowing for what the offsets took up."""
        pairs = float(self.sums.weight.sum()) / (2 * problem.mean_weight)
        return float(self.sums.square.sum()) / 2 / max(pairs - self.fitted(problem), pairs / 10, 1)

    def fitted(self, problem: Problem) -> float:
        """The degrees of freedom that the offsets take: fewer where they are shrunk."""
        shrunk = (self.solver.system.ridge * self.solver.system.inverse)[: problem.size]
        return problem.fitted * (1 - float(shrunk.mean()))

    def firmness(self) -> float:
        return 1.0 if self.peak is None else self.peak.firmness(self.sums.histogram)


def fit_offsets(problem: Problem, start: Floats, settings: Settings, effort: Effort) -> Fit:
    """Plain means."""
    backend, tol = problem.backend, settings.tol
    solver = LinearSolver(problem, problem.before.weight)
    offsets = solver.centred(start)
    pull = problem.before.pull - backend.product(offsets) if offsets.any() else problem.before.pull
    refined = settings.robust or bool(settings.columns)
    exhaust = settings.iterations is not None and not refined
    for _ in range(effort.left if exhaust else _MOST_RESTARTS):
        if settings.damping is not None:
            solution = solver.damped(pull, settings.damping, tol, effort, exhaust=exhaust)
        else:
            solution = solver.solve(pull, 0 if exhaust else tol, effort, share=0.01 * refined)
        offsets = solver.centred(offsets + solution.correction)
        precise = max(solution.remaining, np.abs(solution.correction).max() / _DYNAMIC_RANGE) <= tol
        if not effort.left or solution.obstacle or refined or (precise and not exhaust):
            break
        pull = backend.sweep(offsets).pull
    sums = Sums(problem.before.weight, np.zeros(problem.size), *backend.spread(offsets))
    fit = Fit(offsets, sums, solver, solution.remaining, solution.obstacle)
    if exhaust and settings.damping is None:
        rest = solver.solve(backend.sweep(offsets).pull, tol / 20)
        fit.remaining = float(np.abs(rest.correction).max()) + rest.remaining
    rounding = float(np.spacing(np.abs(fit.unknowns).max()))
    if rounding > tol:
        fit.remaining = max(fit.remaining, rounding)
        fit.obstacle = "float64 cannot hold offsets this large so finely; raise --tol"
    return fit


class Refinement:
    """Rounds of reweighting and relinearising, each ending in the same linear solve."""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        shared: SharedTerms | None,
        settings: Settings,
        effort: Effort,
    ) -> None:
        self._problem, self._fit, self._shared = problem, fit, shared
        self._tol, self._effort = settings.tol, effort
        size = shared.terms.size if shared else problem.size
        fit.unknowns = np.pad(fit.unknowns, (0, size - problem.size))
        fit.remaining, fit.obstacle = math.inf, ""
        self._ridge, self._gauge = np.zeros(size), np.ones(size)
        self._search = PeakSearch(problem, fit.sums, settings.tol) if settings.robust else None
        self._scales_free, self._step_error = False, 0.0

    def run(self) -> None:
        self._settle()
        self._converge()
        self._renew_solver(self._measure()[0])
        self._fit.has_scales = self._scales_free

    def _measure(self) -> tuple[Floats, Floats]:
        """Bring the back end up to date, and return the diagonal and the pulls."""
        fit, backend, channels = self._fit, self._problem.backend, self._problem.size
        if self._shared:
            backend.subtract_terms(fit.unknowns)
        fit.sums = backend.sweep(fit.unknowns[:channels], fit.peak.curve() if fit.peak else None)
        if not self._shared:
            return fit.sums.weight, fit.sums.pull
        offsets = fit.unknowns * (np.arange(len(fit.unknowns)) < channels)
        return backend.diagonal(), backend.pulls(offsets, measured=True)

    def _renew_solver(self, diagonal: Floats) -> None:
        fit, held = self._fit, None
        if self._shared:
            held = self._shared.held.copy()
            held[self._shared.terms.scales] = not self._scales_free
        fit.solver = LinearSolver(
            self._problem, diagonal, ridge=self._ridge, gauge=self._gauge, held=held
        )

    def _step(self, diagonal: Floats, pull: Floats) -> Floats:
        fit = self._fit
        self._renew_solver(diagonal)
        fit.unknowns = fit.solver.centred(fit.unknowns)
        residual = pull - self._ridge * fit.unknowns
        solution = fit.solver.solve(residual, self._tol / 1000, self._effort, share=_ROUND_SHARE)
        self._step_error = solution.remaining
        return solution.correction

    def _learn_priors(self, diagonal: Floats, pull: Floats) -> None:
        fit, problem = self._fit, self._problem
        estimates, variance = fit.unknowns + pull * reciprocal(diagonal), fit.variance(problem)
        if self._search:
            rows = slice(problem.size)
            prior = fit_prior(
                *(estimates[rows], diagonal[rows], variance, problem.group),
                pairs=accepted_pairs(problem, fit.sums),
                needed=_CREDIBLE_PAIRS if has_background(problem, fit.sums) else (0, 0),
            )
            fit.prior_width, self._ridge[rows], self._gauge[rows], fit.doubted = prior
        if self._shared and self._scales_free:
            rows, one_group = self._shared.terms.scales, np.zeros(problem.size, np.int32)
            # Without noise, a channel of constant charge would leave its scale undetermined.
            variance = max(variance, 1e-12 * problem.mean_weight)
            prior = fit_prior(
                *(estimates[rows], diagonal[rows], variance, one_group),
                pairs=problem.counts,
                needed=_CREDIBLE_SCALE_PAIRS,
                fade=False,
            )
            self._ridge[rows] = prior.ridge

    def _walk_shows(self) -> bool:
        """Whether there is a curve for the channels' scales to scale."""
        assert self._shared is not None
        noise = max(self._fit.variance(self._problem), self._problem.mean_weight * 1e-6)
        return self._shared.walk_is_significant(self._fit.unknowns, noise)

    def _settle(self) -> None:
        """Find the peak and the priors, which then stay fixed so that the fit has one optimum."""
        fit, search, channels = self._fit, self._search, self._problem.size
        per_channel = self._shared is not None and self._shared.terms.per_channel
        rounds = 0
        for _ in range(_MOST_ROUNDS if search or per_channel else 0):
            if not self._effort.left:
                return
            fit.peak = search.peak if search else None
            diagonal, pull = self._measure()
            self._learn_priors(diagonal, pull)
            step = self._step(diagonal, pull)
            fit.unknowns += step
            if search:
                settled = search.update(fit.sums, step[:channels], fit.fitted(self._problem))
                if search.narrowing:
                    continue
            else:
                settled = np.quantile(np.abs(step), 0.9) < 1e-3
            rounds += 1
            if per_channel and not self._scales_free and self._walk_shows():
                self._scales_free = True
            elif settled or rounds >= _MOST_SETTLING_ROUNDS:
                offsets = fit.unknowns[:channels]
                if not search or not (
                    search.look_deeper(fit.sums) or search.rescue(offsets, fit.sums)
                ):
                    break
                rounds = 0
        if search:
            fit.peakless = search.sees_only_background(fit.sums)
            self._problem.probe_again()

    def _converge(self) -> None:
        """Reweighting converges linearly, and slowly for a channel between two optima."""
        fit, sizes = self._fit, []
        velocity, streak = np.zeros(len(fit.unknowns)), np.zeros(self._problem.groups + 2)
        while self._effort.left:
            step = self._step(*self._measure())
            sizes.append(float(np.abs(step).max()) + self._step_error)
            if len(sizes) > _ROUNDS_WITHOUT_MOMENTUM:
                # Nesterov's momentum, restarted in each group that overshoots.
                group = fit.solver.system.group
                onward = np.bincount(group, step * velocity, len(streak)) > 0
                streak = (streak + 1) * onward
                velocity *= (streak / (streak + 3))[group]
            else:
                velocity[:] = 0
            velocity += step
            fit.unknowns += velocity
            fit.remaining = _remaining(sizes, float(np.abs(velocity).max()), self._tol)
            if fit.remaining <= self._tol:
                return
            if len(sizes) - int(np.argmin(sizes)) > _MOST_ROUNDS:
                fit.obstacle = "the fit wanders instead of settling; use more pairs or fewer terms"
                return


def _remaining(sizes: list[float], last_move: float, tol: float) -> float:
    """The distance to the limit, from the slowest rate at which the steps have lately shrunk."""
    if sizes[-1] <= tol / 500:  # the floor of the linear solves
        return max(sizes[-1], last_move)
    spans = range(1, min(len(sizes), 3 + len(sizes) // 4))
    rate = max(((sizes[-1] / sizes[-1 - n]) ** (1 / n) for n in spans), default=1.0)
    # Momentum takes the square root of the plain rate's distance from one.
    return max(sizes[-1] / (1 - rate) ** 2, last_move) if rate < 1 else math.inf
