"""From a back end's pairs to the constants and their errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats, Progress
from gpucal._machines.vectors import Vector, padded
from gpucal._solver.changes.result import Course, course_of
from gpucal._solver.changes.search import ChangeSearch
from gpucal._solver.changes.timeline import Nodes
from gpucal._solver.fit import Fit, Separation
from gpucal._solver.hits import Sharing, counted_sharing
from gpucal._solver.learning import Learner
from gpucal._solver.levels.result import LevelFit, level_fits
from gpucal._solver.levels.tree import Tree
from gpucal._solver.linear import Obstacle
from gpucal._solver.means import fit_means
from gpucal._solver.newton import converge
from gpucal._solver.objective import Objective, State
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.references import References
from gpucal._solver.robust.ladder import top_rung
from gpucal._solver.robust.search import RobustSearch
from gpucal._solver.settings import Settings
from gpucal._solver.terms import KeptTerms, Terms
from gpucal._solver.uncertainty import Bootstrap, Deviation, term_errors

_ROWS_AN_EVENT = 128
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
    objective, changes = Objective(problem, terms, settings.tol, effort), None
    if settings.by:
        nodes = Nodes(tree, channels=not settings.only)
        changes = ChangeSearch(problem, nodes, terms.size if terms else problem.size)
    learner = Learner(objective, changes)
    start = problem.backend.vector(np.nan_to_num(given.start))
    if terms or tree.mapped_levels or changes or settings.robust:
        old = given.start if settings.only else None
        fit = _in_rounds(learner, _first_state(learner, tree, start, old, settings), settings)
    else:
        fit = _plain_means(objective, start if np.isfinite(given.start).any() else None, settings)
    problem.follow(fit.state.unknowns)
    if settings.errors or terms:
        fit = _with_events(learner, fit)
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
        bootstrap = Bootstrap(fit, references)
        if tree.mapped_levels or (timeline and len(timeline.changing)):
            samples = [bootstrap.sample() for _ in range(_SAMPLES)]
        errors = bootstrap.offset_errors(samples, progress, is_rough=bool(settings.only))
    errors_of_terms = term_errors(fit, terms.shared) if terms else None
    course = _course(learner, fit, samples)
    if errors is not None and changes and timeline:
        sums = changes.sums(objective.design(fit.state), timeline, fit.unknowns)
        unresolved = changes.unresolved(sums, learner.noise(fit.state))
        errors = np.sqrt(errors**2 + unresolved * ~references.held)
    if settings.mean_slopes is not None and references.tilts:
        unknowns = np.r_[offsets, fit.unknowns[problem.size :]]
        wanted = np.array(settings.mean_slopes)
        tilt, doubt = references.tilts.towards(wanted, unknowns, references.pivots)
        offsets, errors = offsets + tilt, None if errors is None else np.hypot(errors, doubt)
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
        levels=level_fits(fit, offsets, samples) if tree.mapped_levels else [],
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


def _first_state(
    learner: Learner, tree: Tree, start: Vector, old: Floats | None, settings: Settings
) -> State:
    objective, problem, terms = (
        learner.objective,
        learner.objective.problem,
        learner.objective.terms,
    )
    if settings.damping is not None or _is_exact(objective, settings):
        start = fit_means(problem, start, replace(settings, iterations=None), objective.effort)[
            0
        ].correction
    timeline = learner.changes.still if learner.changes else None
    unknowns = padded(start, timeline.size if timeline else terms.size if terms else problem.size)
    if terms:
        unknowns[problem.size : terms.size] = terms.start[problem.size :]
    variance = max(problem.before.misfit / problem.census.pairs, settings.tol**2)
    prior = (
        Prior.first(problem, tree, variance, old) if settings.robust or tree.mapped_levels else None
    )
    sharing = counted_sharing(problem) if problem.design.by_hits else Sharing()
    return State(unknowns, variance, sharing, prior=prior, timeline=timeline)


def _is_exact(objective: Objective, settings: Settings) -> bool:
    """Whether single pairs without a loop are free of noise, which no residual can show.

    Along long paths, noise would add up and spread the plain means.
    """
    problem = objective.problem
    if (
        not settings.robust
        or problem.census.pairs > problem.fitted
        or problem.size < 30 * problem.groups
    ):
        return False
    means = fit_means(problem, None, Settings(), Effort(settings.max_iterations))[0].correction
    return bool(
        np.mean(np.asarray(means) ** 2) < 1.25 * problem.before.misfit / problem.census.pairs / 2
    )


def _in_rounds(learner: Learner, state: State, settings: Settings) -> Fit:
    objective, problem, terms = (
        learner.objective,
        learner.objective.problem,
        learner.objective.terms,
    )
    if terms:
        terms.measure(objective.design(state), len(state.unknowns))
    parts = None
    if settings.robust:
        # Plain means see a large jump, which a peak would reject as background.
        states = [state, learner.plain(state)] if learner.changes else [state]
        if learner.changes:
            learner.changes.forget()
        state, parts = RobustSearch(learner).fit(top_rung(objective, states))
    elif state.prior or state.timeline or (terms and terms.fits_scales):
        state = learner.plain(state)
    state, remaining, obstacle = converge(objective, state)
    gradient = state.gradient
    assert gradient
    separation = None
    if gradient.mixture and parts is not None:
        signal = np.asarray(objective.signal_shares(state)) * problem.counts
        separation = Separation(state.host_mixture, signal, parts)
    if terms and terms.shared:
        terms.shared = terms.shared.scaled(gradient.diagonal)
    equations = objective.equations(state, gradient.diagonal)
    sums = problem.backend.sweep(state.unknowns, problem.cuts)
    return Fit(
        problem, objective.design(state), state, equations, sums, remaining, obstacle, separation
    )


def _course(learner: Learner, fit: Fit, samples: list[Deviation]) -> Course | None:
    search, timeline = learner.changes, fit.state.timeline
    if search is None or timeline is None:
        return None
    sums = search.sums(fit.design, timeline, fit.unknowns)
    series = search.series(sums, timeline, fit.unknowns, learner.noise(fit.state))
    return course_of(timeline, fit.unknowns, series, search.prices(timeline)[0], samples)


def _with_events(learner: Learner, fit: Fit) -> Fit:
    """Without an event column, runs of rows stand in for events where pairs share hits."""
    problem, state = fit.problem, fit.state
    if problem.has_events:
        return fit
    if state.prior is None:
        state = learner.with_sharing(state)
    if state.sharing.factor == 1:
        return fit
    design = fit.design._replace(event_rows=_ROWS_AN_EVENT)
    problem.backend.configure(design)
    return replace(fit, design=design, state=state)
