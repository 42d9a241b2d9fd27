"""Plain means: least squares with the given weights, which is one linear solve."""

from gpucal._backends.base import Load
from gpucal._machines.vectors import Vector, largest
from gpucal._solver.connectivity import probe, shown_by
from gpucal._solver.linear import Equations, Solution
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.settings import Settings

# A correction this many times the tolerance has rounding errors worth another solve.
_DYNAMIC_RANGE = 1e9
_MOST_RESTARTS = 5


def fit_means(
    problem: Problem, start: Vector | None, settings: Settings, effort: Effort
) -> tuple[Solution, Equations]:
    """The solution's correction is the offsets themselves."""
    backend, tol, exhaust = problem.backend, settings.tol, settings.iterations is not None
    problem.connectivity = probe(problem)
    equations = Equations.of_offsets(problem, problem.before.weight)
    offsets, pull = 0.0, problem.before.pull
    if start is not None:
        offsets, pull = start, pull - backend.product(start)
    for _ in range(effort.left if exhaust else _MOST_RESTARTS):
        if settings.damping is not None:
            solution = equations.damped(pull, settings.damping, tol, effort, exhaust=exhaust)
        else:
            solution = equations.solve(pull, 0 if exhaust else tol, effort)
        problem.connectivity = problem.connectivity or shown_by(solution, problem.size)
        offsets = equations.gauge.centred(offsets + solution.correction)
        precise = max(solution.remaining, largest(solution.correction) / _DYNAMIC_RANGE) <= tol
        if not effort.left or solution.obstacle or (precise and not exhaust):
            break
        pull = backend.project(Load.RESIDUAL, offsets)
    if exhaust and settings.damping is None:
        rest = equations.solve(backend.project(Load.RESIDUAL, offsets), tol / 20)
        solution = solution._replace(remaining=largest(rest.correction) + rest.remaining)
    return solution._replace(correction=offsets), equations
