"""Fits that learn as they go: robust ones, and those with terms, levels or changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpucal._base.types import Floats
from gpucal._machines.vectors import Vector, padded
from gpucal._solver.changes.result import Course, course_of
from gpucal._solver.changes.search import ChangeSearch
from gpucal._solver.changes.timeline import Nodes
from gpucal._solver.fit import Fit, Separation
from gpucal._solver.hits import Sharing, counted_sharing
from gpucal._solver.learning import Learner
from gpucal._solver.levels.tree import Tree
from gpucal._solver.means import fit_means
from gpucal._solver.newton import converge
from gpucal._solver.objective import Objective, State
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Effort
from gpucal._solver.robust.ladder import top_rung
from gpucal._solver.robust.search import RobustSearch
from gpucal._solver.settings import Settings
from gpucal._solver.uncertainty import Deviation

_ROWS_AN_EVENT = 128


def learner_for(objective: Objective, tree: Tree, settings: Settings) -> Learner:
    if not settings.by:
        return Learner(objective, None)
    problem, terms = objective.problem, objective.terms
    nodes = Nodes(tree, channels=not settings.only)
    return Learner(objective, ChangeSearch(problem, nodes, terms.size if terms else problem.size))


def first_state(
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


def in_rounds(learner: Learner, state: State, settings: Settings) -> Fit:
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


def course(learner: Learner, fit: Fit, samples: list[Deviation]) -> Course | None:
    search, timeline = learner.changes, fit.state.timeline
    if search is None or timeline is None:
        return None
    sums = search.sums(fit.design, timeline, fit.unknowns)
    series = search.series(sums, timeline, fit.unknowns, learner.noise(fit.state))
    return course_of(timeline, fit.unknowns, series, search.prices(timeline)[0], samples)


def with_events(learner: Learner, fit: Fit) -> Fit:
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
