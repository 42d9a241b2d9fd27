"""Plain means: least squares with the given weights."""

from dataclasses import replace

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats
from gpucal._solver.fit import Fit
from gpucal._solver.linear import LinearSolver
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.rounds import Rounds
from gpucal._solver.settings import Settings

# A correction this many times the tolerance has rounding errors worth another solve.
_DYNAMIC_RANGE = 1e9
_MOST_RESTARTS = 5
_MOST_SETTLING_ROUNDS = 40


def fit_means(problem: Problem, start: Floats, settings: Settings, effort: Effort) -> Fit:
    backend, tol = problem.backend, settings.tol
    solver = LinearSolver(problem, problem.before.weight)
    offsets = solver.centred(start)
    pull = problem.before.pull - backend.product(offsets) if offsets.any() else problem.before.pull
    exhaust = settings.iterations is not None
    for _ in range(effort.left if exhaust else _MOST_RESTARTS):
        if settings.damping is not None:
            solution = solver.damped(pull, settings.damping, tol, effort, exhaust=exhaust)
        else:
            solution = solver.solve(pull, 0 if exhaust else tol, effort)
        offsets = solver.centred(offsets + solution.correction)
        precise = max(solution.remaining, np.abs(solution.correction).max() / _DYNAMIC_RANGE) <= tol
        if not effort.left or solution.obstacle or (precise and not exhaust):
            break
        pull = backend.project(Load.RESIDUAL, offsets)
    sums, remaining = backend.sweep(offsets, problem.cuts), solution.remaining
    if exhaust and settings.damping is None:
        rest = solver.solve(sums.pull.sum(axis=0), tol / 20)
        remaining = float(np.abs(rest.correction).max()) + rest.remaining
    return Fit(problem, problem.design, offsets, solver, sums, remaining, solution.obstacle)


def rough_means(problem: Problem, start: Floats, settings: Settings, effort: Effort) -> Floats:
    """The offsets alone, closely enough for a fit in rounds to start from."""
    solver = LinearSolver(problem, problem.before.weight)
    pull = (
        problem.before.pull - problem.backend.product(start) if start.any() else problem.before.pull
    )
    if settings.damping is None:
        solution = solver.solve(pull, settings.tol, effort, share=0.01)
    else:
        solution = solver.damped(pull, settings.damping, settings.tol, effort, exhaust=False)
    return solver.centred(start + solution.correction)


def fit_with_terms(rounds: Rounds, means: Floats) -> Fit:
    problem, point = rounds.problem, rounds.begin(means)
    has_scales = rounds.terms is not None and rounds.terms.per_channel
    # The walk scales' prior is learnt first, and then held.
    for _ in range(_MOST_SETTLING_ROUNDS * has_scales):
        measured, before = rounds.measure(point, None), point
        square = float(problem.backend.sweep(point.unknowns).square.sum()) / 2
        variance = square / max(problem.census.pairs - problem.fitted, 1)
        point = rounds.with_scale_prior(point, measured, variance)
        point, solution = rounds.step(point, measured, rounds.solver(point, measured))
        point = replace(point, unknowns=point.unknowns + solution.correction)
        is_still = np.quantile(np.abs(solution.correction), 0.9) < 1e-3
        if is_still and point.scales_free == before.scales_free:
            break
    point, remaining, obstacle = rounds.converge(point, None)
    solver = rounds.solver(point, rounds.measure(point, None))
    sums = problem.backend.sweep(point.unknowns, problem.cuts)
    return Fit(problem, rounds.design(point), point.unknowns, solver, sums, remaining, obstacle)
