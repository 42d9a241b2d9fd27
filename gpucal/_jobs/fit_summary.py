"""What a summary says of a fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._solver.fit import Fit
from gpucal._solver.problem import Problem
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome
from gpucal._solver.tilts import Tilts


def fit_summary(outcome: Outcome, settings: Settings, converged: bool) -> dict[str, Any]:
    fit, problem, references = outcome.fit, outcome.fit.problem, outcome.references
    return {
        "pairs": problem.census.pairs,
        "channels": problem.size,
        "groups": len(references.per_group),
        "iterations": len(outcome.history),
        "converged": converged,
        "remaining_error": fit.remaining if math.isfinite(fit.remaining) else None,
        "tol": settings.tol,
        "backend": problem.backend.name,
        "device": problem.backend.device,
        "resolution_before": _resolution(_misfit_before(fit), problem),
        "resolution_after": _resolution(outcome.misfit, problem),
        **events_summary(problem, references.tilts, outcome.unknowns),
        **_robust_summary(fit),
    }


def status_counts(status: Array) -> dict[str, int]:
    """With "ok" first. There are few kinds, so a comparison for each is the quickest way."""
    counts, name = {}, "ok"
    while len(status):
        others = status != name
        if count := len(status) - np.count_nonzero(others):
            counts[name] = int(count)
        status = status[others]
        name = str(status[0]) if len(status) else name
    return counts


def _misfit_before(fit: Fit) -> float:
    """Whole events are fitted with the final weights, as they are afterwards."""
    problem = fit.problem
    if problem.has_whole_events and fit.separation:
        return problem.backend.sweep(np.zeros(problem.size)).misfit
    return problem.before.misfit


def _resolution(misfit: float, problem: Problem) -> float:
    """About zero and not about the mean, which depends on the order of each pair's hits."""
    return math.sqrt(misfit / problem.census.pairs / 2)


def events_summary(problem: Problem, tilts: Tilts | None, unknowns: Floats) -> dict[str, Any]:
    summary: dict[str, Any] = {"events": problem.census.events} if problem.has_whole_events else {}
    if tilts:
        values, errors = (
            [None if math.isnan(value) else value for value in each[:, 0].tolist()]
            for each in tilts.mean_slopes(unknowns)
        )
        summary |= {"event_slopes": list(tilts.names), "mean_slopes": values}
        summary["mean_slope_errors"] = errors
    return summary


def _robust_summary(fit: Fit) -> dict[str, Any]:
    if fit.separation is None or fit.state.prior is None:
        return {}
    return {
        "peak_resolution": fit.separation.width / math.sqrt(2),
        "background_share": float(1 - fit.signal.sum() / fit.problem.counts.sum()),
        "prior_width": math.sqrt(np.nansum(np.square(fit.state.prior.spreads))),
    }
