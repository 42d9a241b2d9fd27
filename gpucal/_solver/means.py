"""Plain means: least squares with the given weights."""

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats
from gpucal._solver.fit import Fit
from gpucal._solver.linear import LinearSolver
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.rounds import Point
from gpucal._solver.settings import Settings

# A correction this many times the tolerance has rounding errors worth another solve.
_DYNAMIC_RANGE = 1e9
_MOST_RESTARTS = 5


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
    point = Point(offsets, Prior.flat(problem))
    return Fit(problem, problem.design, point, solver, sums, remaining, solution.obstacle)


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
