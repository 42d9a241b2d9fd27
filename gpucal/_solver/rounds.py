"""A fit with terms or robust weights: rounds that each end in the same linear solve."""

from __future__ import annotations

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats
from gpucal._solver.fit import Fit
from gpucal._solver.linear import LinearSolver
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.settings import Settings
from gpucal._solver.terms import Terms


def fit_in_rounds(
    problem: Problem, start: Floats, terms: Terms | None, settings: Settings, effort: Effort
) -> Fit:
    if terms is None or settings.robust or terms.per_channel:
        raise NotImplementedError
    backend, unknowns = problem.backend, np.pad(start, (0, terms.size - problem.size))
    backend.configure(design := terms.design(unknowns))
    terms.information()
    solver = LinearSolver(problem, backend.project(Load.DIAGONAL, unknowns), held=terms.held)
    solution = solver.solve(backend.project(Load.RESIDUAL, unknowns), settings.tol, effort)
    unknowns = solver.centred(unknowns + solution.correction)
    sums = backend.sweep(unknowns, problem.cuts)
    return Fit(problem, design, unknowns, solver, sums, solution.remaining)
