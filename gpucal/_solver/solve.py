"""From a back end's pairs to the constants and their errors."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats, Progress
from gpucal._machines.vectors import Vector
from gpucal._solver.fit import Fit
from gpucal._solver.levels.tree import Tree
from gpucal._solver.linear import Obstacle
from gpucal._solver.means import fit_means
from gpucal._solver.objective import Objective, State
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.references import References
from gpucal._solver.settings import Settings
from gpucal._solver.terms import KeptTerms, Terms

if TYPE_CHECKING:
    from gpucal._solver.changes.result import Course
    from gpucal._solver.levels.result import LevelFit

# Samples behind the errors of units and of changes.
_SAMPLES = 24


class Given(NamedTuple):
    """What is known of the channels beforehand."""

    # NaN where there is no earlier constant.
    start: Floats
    # As for ``Tree``, if there are levels.
    units: Array | None = None
    kept: KeptTerms = KeptTerms()
    # Of the earlier constants, where those are kept.
    start_errors: Floats | float = 0.0


class Outcome(NamedTuple):
    given: Given
    fit: Fit
    references: References
    # The fit's offsets, moved to the references, and Σ r² with them.
    offsets: Floats
    misfit: float
    # The largest change of any unknown in each iteration.
    history: Floats
    # None unless asked for, or where nothing shows the noise.
    errors: Floats | None
    terms: Terms | None
    # One for each unknown; zero but for the shared ones.
    term_errors: Floats | None
    levels: list[LevelFit]
    course: Course | None

    @property
    def unknowns(self) -> Floats:
        """The fit's, with the offsets that are returned."""
        return np.append(self.offsets, self.fit.unknowns[len(self.offsets) :])


def solve(problem: Problem, given: Given, settings: Settings, progress: Progress) -> Outcome:
    tree = Tree(problem, given.units)
    references = References(
        problem, settings.reference, tree.group, moves_units=bool(settings.only)
    )
    if settings.mean_slopes is not None and references.per_group.max() > 1:
        raise InputError("--mean-slopes and several references both fix the tilt: give only one")
    effort = Effort(settings.iterations or settings.max_iterations, progress)
    terms = Terms(problem, settings, given.kept) if settings.columns or given.kept.columns else None
    objective, learner = Objective(problem, terms, settings.tol, effort), None
    is_plain = not (terms or tree.mapped_levels or settings.by or settings.robust)
    if settings.errors or not is_plain:  # a plain fit is spared these imports
        from gpucal._solver import rounds, uncertainty

        learner = rounds.learner_for(objective, tree, settings)
    start = problem.backend.vector(np.nan_to_num(given.start))
    if learner and not is_plain:
        old = given.start if settings.only else None
        fit = rounds.in_rounds(
            learner, rounds.first_state(learner, tree, start, old, settings), settings
        )
    else:
        fit = _plain_means(objective, start if np.isfinite(given.start).any() else None, settings)
    problem.follow(fit.state.unknowns)
    if learner and (settings.errors or terms):
        fit = rounds.with_events(learner, fit)
    anchored = references.anchor(fit.offsets, references.values, fit.weight, settings.tol / 10)
    rounding = float(np.spacing(np.abs(fit.offsets).max()))
    if anchored.remaining > fit.remaining or rounding > fit.remaining:
        obstacle = Obstacle("rounding") if rounding > settings.tol else fit.obstacle
        fit = replace(fit, remaining=max(anchored.remaining, rounding), obstacle=obstacle)
    offsets, misfit = anchored.correction, fit.sums.misfit
    if references.per_group.max() > 1:
        misfit = problem.backend.sweep(np.r_[offsets, fit.unknowns[problem.size :]]).misfit

    errors, samples, timeline = None, [], fit.state.timeline
    least_pairs = fit.freedom + 1 if tree.mapped_levels else problem.fitted
    if settings.errors and problem.census.pairs > least_pairs:
        bootstrap = uncertainty.Bootstrap(fit, references)
        if tree.mapped_levels or (timeline and len(timeline.changing)):
            samples = [bootstrap.sample() for _ in range(_SAMPLES)]
        errors = bootstrap.offset_errors(samples, progress, is_rough=bool(settings.only))
    errors_of_terms = uncertainty.term_errors(fit, terms.shared) if terms else None
    course = rounds.course(learner, fit, samples) if learner else None
    if errors is not None and learner and (changes := learner.changes) and timeline:
        sums = changes.sums(objective.design(fit.state), timeline, fit.unknowns)
        unresolved = changes.unresolved(sums, learner.noise(fit.state))
        errors = np.sqrt(errors**2 + unresolved * ~references.held)
    if settings.mean_slopes is not None and references.tilts:
        unknowns = np.r_[offsets, fit.unknowns[problem.size :]]
        wanted = np.array(settings.mean_slopes)
        tilt, doubt = references.tilts.towards(wanted, unknowns, references.pivots)
        offsets, errors = offsets + tilt, None if errors is None else np.hypot(errors, doubt)
    levels = []
    if tree.mapped_levels:
        from gpucal._solver.levels.result import level_fits

        levels = level_fits(fit, offsets, samples)
    return Outcome(
        given=given,
        fit=fit,
        references=references,
        offsets=offsets,
        misfit=misfit,
        history=np.array(effort.history),
        errors=errors,
        terms=terms,
        term_errors=errors_of_terms,
        levels=levels,
        course=course,
    )


def _plain_means(objective: Objective, start: Vector | None, settings: Settings) -> Fit:
    problem = objective.problem
    solution, equations = fit_means(problem, start, settings, objective.effort)
    sums = problem.backend.sweep(solution.correction, problem.cuts)
    state = State(solution.correction, variance=1.0)
    return Fit(
        problem, problem.design, state, equations, sums, solution.remaining, solution.obstacle
    )
