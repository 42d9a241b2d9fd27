"""From a back end's pairs to the constants and their errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats, Progress
from gpucal._solver.changes.result import Course, course_of
from gpucal._solver.changes.search import ChangeSearch
from gpucal._solver.changes.timeline import Nodes
from gpucal._solver.fit import Fit
from gpucal._solver.levels.prior import LevelPrior
from gpucal._solver.levels.result import LevelFit, level_fits
from gpucal._solver.levels.tree import Tree
from gpucal._solver.linear import Obstacle
from gpucal._solver.means import fit_means, rough_means
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.references import References
from gpucal._solver.robust.search import RobustSearch
from gpucal._solver.rounds import Rounds
from gpucal._solver.settings import Settings
from gpucal._solver.settling import PlainSearch
from gpucal._solver.sharing import SharedHits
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


def solve(problem: Problem, given: Given, settings: Settings, progress: Progress) -> Outcome:
    tree = None if given.units is None else Tree(problem, given.units)
    group = tree.group if tree else problem.group
    references = References(problem, settings.reference, group, moves_units=bool(settings.only))
    effort = Effort(settings.iterations or settings.max_iterations, progress)
    terms = Terms(problem, settings, given.kept) if settings.columns or given.kept.columns else None
    rounds = None
    if terms or tree or settings.by or settings.robust:
        search = None
        if settings.by:
            nodes = Nodes(problem, tree, channels=not settings.only)
            search = ChangeSearch(problem, nodes, terms.size if terms else problem.size)
        rounds = Rounds(problem, terms, search, settings.tol, effort)
        fit = _fit_in_rounds(rounds, tree, given.start, settings)
    else:
        fit = fit_means(problem, np.nan_to_num(given.start), settings, effort)
    if settings.errors or terms:
        fit = _with_events(fit)
    anchored = references.anchor(fit.offsets, references.values, fit.weight, settings.tol / 10)
    rounding = float(np.spacing(np.abs(fit.offsets).max()))
    fit = replace(
        fit,
        remaining=max(fit.remaining, anchored.remaining, rounding),
        obstacle=Obstacle("rounding") if rounding > settings.tol else fit.obstacle,
    )
    offsets, misfit = anchored.correction, fit.sums.misfit
    if references.per_group.max() > 1:
        misfit = problem.backend.sweep(np.r_[offsets, fit.unknowns[problem.size :]]).misfit

    errors, samples, prior = None, [], fit.point.prior
    if settings.errors and problem.census.pairs > (fit.freedom + 1 if tree else problem.fitted):
        bootstrap = Bootstrap(fit, references)
        if tree or (fit.point.timeline and len(fit.point.timeline.changing)):
            samples = [bootstrap.sample() for _ in range(_SAMPLES)]
        errors = bootstrap.offset_errors(samples, progress, is_rough=bool(settings.only))
    return Outcome(
        given=given,
        fit=fit,
        references=references,
        offsets=offsets,
        misfit=misfit,
        history=np.array(effort.history),
        errors=errors,
        terms=terms,
        term_errors=term_errors(fit, rounds.shared) if rounds and terms else None,
        levels=level_fits(fit, prior, offsets, samples) if isinstance(prior, LevelPrior) else [],
        course=_course(rounds, fit, samples) if rounds else None,
    )


def _fit_in_rounds(rounds: Rounds, tree: Tree | None, start: Floats, settings: Settings) -> Fit:
    problem, offsets = rounds.problem, np.nan_to_num(start)
    if tree:
        prior: Prior = LevelPrior.first(problem, tree, start if settings.only else None)
        means = rounds.begin(offsets, prior)
    else:
        prior = Prior.flat(problem)
        means = rounds.begin(rough_means(problem, offsets, settings, rounds.effort), prior)
    if not settings.robust:
        return PlainSearch(rounds).fit(means)
    # Plain means see a far unit or a large jump, which a peak would reject as background.
    if tree or settings.by:
        means = PlainSearch(rounds).settle(means).point
    if rounds.search:
        rounds.search.forget()
    search = RobustSearch(rounds, whole_units=bool(settings.only))
    return search.fit(rounds.begin(offsets, prior), means)


def _course(rounds: Rounds, fit: Fit, samples: list[Deviation]) -> Course | None:
    search, timeline = rounds.search, fit.point.timeline
    if search is None or timeline is None or fit.noise is None:
        return None
    series = search.series(fit.design, timeline, fit.unknowns, fit.noise)
    return course_of(timeline, fit.unknowns, series, search.prices(timeline)[0], samples)


def _with_events(fit: Fit) -> Fit:
    """Without an event column, runs of rows stand in for events where pairs share hits."""
    problem = fit.problem
    if "event" in problem.backend.outline.columns and not problem.scarce_events:
        return fit
    sharing = (
        fit.sharing
        if fit.separation
        else SharedHits(problem).measure(fit.design, fit.unknowns).factor
    )
    if sharing == 1:
        return fit
    design = fit.design._replace(event_rows=_ROWS_AN_EVENT)
    problem.backend.configure(design)
    return replace(fit, design=design, sharing=sharing)
