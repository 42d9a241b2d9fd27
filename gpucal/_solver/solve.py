"""From a back end's pairs to the constants and their errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Floats, Progress
from gpucal._solver.fit import Fit
from gpucal._solver.linear import Obstacle
from gpucal._solver.means import fit_means, fit_with_terms, rough_means
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.references import References
from gpucal._solver.robust.search import RobustSearch
from gpucal._solver.rounds import Rounds
from gpucal._solver.settings import Settings
from gpucal._solver.sharing import SharedHits
from gpucal._solver.terms import Terms
from gpucal._solver.uncertainty import offset_errors, term_errors

_ROWS_AN_EVENT = 128


class Outcome(NamedTuple):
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


def solve(problem: Problem, start: Floats, settings: Settings, progress: Progress) -> Outcome:
    references = References(problem, settings.reference)
    effort = Effort(settings.iterations or settings.max_iterations, progress)
    terms = Terms(problem, settings) if settings.columns else None
    if terms or settings.robust:
        means = rough_means(problem, start, settings, effort)
        rounds = Rounds(problem, terms, settings.tol, effort)
        fit = (
            RobustSearch(rounds).fit(start, means)
            if settings.robust
            else fit_with_terms(rounds, means)
        )
    else:
        fit = fit_means(problem, start, settings, effort)
    if settings.errors or terms:
        fit = _with_events(fit)
    anchored = references.anchor(fit.offsets, references.values, fit.weight, settings.tol / 10)
    rounding = float(np.spacing(np.abs(fit.offsets).max()))
    fit = replace(
        fit,
        remaining=max(fit.remaining, anchored.remaining, rounding),
        obstacle=Obstacle("rounding") if rounding > settings.tol else fit.obstacle,
    )
    misfit = fit.sums.misfit
    if references.per_group.max() > 1:
        stretched = np.r_[anchored.correction, fit.unknowns[problem.size :]]
        misfit = problem.backend.sweep(stretched).misfit
    has_errors = settings.errors and problem.census.pairs > problem.fitted
    return Outcome(
        fit=fit,
        references=references,
        offsets=anchored.correction,
        misfit=misfit,
        history=np.array(effort.history),
        errors=offset_errors(fit, references, progress) if has_errors else None,
        terms=terms,
        term_errors=term_errors(fit, terms) if terms else None,
    )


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
