"""From a back end's pairs to a ``Calibration``."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np

from gpucal._backends.base import Backend
from gpucal._base.errors import InputError, NotDeterminableError
from gpucal._base.types import Array, Floats, Progress
from gpucal._base.words import some_of
from gpucal._checks import verdict
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import common_channels, find_channels
from gpucal._solver.balance import balance
from gpucal._solver.fit import Fit, Refinement, fit_offsets
from gpucal._solver.peak import has_second_peak
from gpucal._solver.problem import Effort, Problem
from gpucal._solver.references import References
from gpucal._solver.robust import background_share
from gpucal._solver.settings import Settings
from gpucal._solver.terms import SharedTerms
from gpucal._solver.uncertainty import offset_errors, own_variance

# Random signs on fewer events than this say too little about their scatter.
_LEAST_EVENTS = 30


def solve(
    backend: Backend,
    settings: Settings,
    start: Calibration | None,
    progress: Progress,
    kind: Literal["time", "gain"] = "time",
) -> Calibration:
    if settings.balance:
        balance(backend)
    with np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(backend)
    if not problem.before.moments[1] < 1e60:
        raise InputError("some Δ are absurdly large: declare markers of no hit with --missing")
    references = References(problem, settings.reference)
    warnings = list(_graph_warnings(problem, references))
    effort = Effort(settings.iterations or settings.max_iterations, progress)

    fit = fit_offsets(problem, _starting_offsets(problem, start), settings, effort)
    shared = SharedTerms(problem, settings, kind) if settings.columns else None
    if shared or settings.robust:
        Refinement(problem, fit, shared, settings, effort).run()
    anchored = references.anchor(
        fit.unknowns[: problem.size], references.values, fit.sums.weight, settings.tol / 10
    )
    remaining = max(fit.remaining, anchored.remaining)
    converged = bool(remaining <= settings.tol)

    status = verdict.channel_status(problem, fit)
    if not converged:
        status[:] = "unconverged"
        warnings.insert(0, _why_unconverged(fit, remaining, settings, len(effort.history)))
    elif not settings.robust:
        warnings += verdict.plain_mean_warnings(problem, fit)
    if fit.peak and has_second_peak(fit.sums.histogram, fit.peak):
        warnings.append(
            "the residuals have a second peak, as when many channels' clocks slip during a run; "
            "calibrate the parts of the run apart"
        )
    if fit.peakless:
        warnings.append(
            "the residuals are flat-topped, as background alone would be: no peak was found, so "
            "the constants may mean nothing. Check s12, or use more or cleaner pairs"
        )
    if settings.walk == "channel" and not fit.has_scales:
        warnings.append("there is no significant time walk to scale, so every scale is left at 1")
    errors = None
    if settings.errors and problem.census.pairs <= problem.fitted:
        raise NotDeterminableError(
            "errors cannot be determined: the offsets fit every pair exactly, so nothing shows "
            "the noise. Use more pairs, or leave out --errors"
        )
    if settings.errors:
        errors = offset_errors(problem, fit, references, progress)
    term_fields, term_summary = _terms(problem, fit, shared, kind) if shared else ({}, {})
    after = backend.sweep(anchored.correction) if references.per_group.max() > 1 else fit.sums

    result = Calibration(
        *(backend.channels.copy(), anchored.correction, problem.counts, problem.group, status),
        errors=errors,
        kind=kind,
        converged=converged,
        history=np.array(effort.history),
        settings=_as_stored(settings),
        **term_fields,
    )
    if start is not None:
        result = _with_dead_channels(result, start.channels)
    summary = {
        "pairs": problem.census.pairs,
        "channels": problem.size,
        "groups": problem.groups,
        "iterations": len(effort.history),
        "converged": converged,
        "remaining_error": remaining if math.isfinite(remaining) else None,
        "tol": settings.tol,
        "backend": backend.name,
        "device": backend.device,
        "resolution_before": _resolution(problem.before.moments, problem),
        "resolution_after": _resolution(after.moments, problem),
        **_robust_summary(problem, fit),
        **term_summary,
        "status": _status_counts(result.status),
        "warnings": [*warnings, *verdict.status_warnings(result.channels, result.status)],
    }
    if errors is not None:
        summary["median_error"] = float(np.median(errors))
    if result.walk is not None:
        summary["walk_range"] = float(np.ptp(result.walk.values))
    if settings.reference:
        summary["groups_without_reference"] = np.flatnonzero(references.per_group == 0).tolist()
    return replace(result, summary=summary)


def _status_counts(status: Array) -> dict[str, int]:
    ok = status == "ok"
    return dict(Counter({"ok": int(ok.sum())}) + Counter(status[~ok].tolist()))


def _as_stored(settings: Settings) -> dict[str, Any]:
    reference = {str(channel): float(value) for channel, value in settings.reference.items()}
    stored = asdict(replace(settings, reference=reference))
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in stored.items()}


def _resolution(moments: Floats, problem: Problem) -> float:
    mean, square = moments / problem.census.pairs
    return math.sqrt(max(square - mean**2, 0) / 2)


def _starting_offsets(problem: Problem, start: Calibration | None) -> Floats:
    if start is None:
        return np.zeros(problem.size)
    rows = find_channels(start.channels, problem.backend.channels)
    if (rows < 0).all():
        raise InputError("the starting calibration has no channel in common with the pairs")
    return np.asarray(np.nan_to_num(np.where(rows >= 0, start.offsets[rows], 0)))


def _graph_warnings(problem: Problem, references: References) -> list[str]:
    warnings = []
    loose = np.flatnonzero(references.per_group == 0)
    if references.held.any() and len(loose):
        warnings.append(
            f"{len(loose):,} of {problem.groups:,} groups have no reference and are centred on "
            f"their own: group {some_of(loose)}"
        )
    elif len(loose) > 1:
        warnings.append(
            f"the channels form {problem.groups:,} groups that no pair links; each is centred on "
            "its own, so constants of different groups cannot be compared"
        )
    if (events := problem.census.events) is not None and events < _LEAST_EVENTS:
        problem.backend.ignore_events()
        warnings.append(
            f"only {events} different events: errors treat the pairs as independent instead"
        )
    return warnings


def _why_unconverged(fit: Fit, remaining: float, settings: Settings, iterations: int) -> str:
    distance = f"{remaining:.2g}" if math.isfinite(remaining) else "an unknown distance"
    limit = "--iterations" if settings.iterations else "--max-iterations"
    return (
        f"not converged after {iterations:,} iterations: the constants may be {distance} from "
        f"their limit, against --tol {settings.tol:g}; {fit.obstacle or f'raise {limit} or --tol'}"
    )


def _robust_summary(problem: Problem, fit: Fit) -> dict[str, Any]:
    if fit.peak is None:
        return {}
    return {
        "peak_resolution": fit.peak.width / math.sqrt(2),
        "background_share": background_share(problem, fit.sums),
        "prior_width": fit.prior_width,
    }


def _terms(
    problem: Problem, fit: Fit, shared: SharedTerms, kind: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fitted terms, as fields of the calibration and as entries of its summary."""
    terms = shared.terms
    information = shared.measure_information() if fit.peak else shared.information
    variance = own_variance(problem, fit)[1] / fit.firmness() ** 2
    errors = np.zeros(terms.size)
    free = ~shared.held & (np.arange(terms.size) >= terms.curve.start)
    errors[free] = np.sqrt(variance * np.diag(np.linalg.inv(information)))
    fields: dict[str, Any] = {}
    if len(terms.knots):
        fields["walk"] = WalkCurve(terms.knots, fit.unknowns[terms.curve], errors[terms.curve])
    if terms.per_channel:
        fields["walk_scales"] = 1 + fit.unknowns[terms.scales]
    if not terms.distance_unit:
        return fields, {}
    # Time grows with distance, and the logarithm of charge falls.
    name, slope = ("speed", 1) if kind == "time" else ("attenuation", -1)
    effect, error = slope * float(fit.unknowns[-1]), float(errors[-1])
    if not effect > 3 * error:
        raise NotDeterminableError(
            f"the {name} cannot be determined: its inverse comes out as "
            f"{effect / terms.distance_unit:.3g} ± {error / terms.distance_unit:.2g}, which is "
            "not clearly positive. Check that d1 and d2 are distances to the sensor, or use "
            "more pairs"
        )
    value = terms.distance_unit / effect
    if kind == "time":
        fields["speed"] = value
    return fields, {name: value, f"{name}_error": value * error / effect}


def _with_dead_channels(result: Calibration, expected: Array) -> Calibration:
    """Add a row without a constant for each expected channel that is in no pair."""
    live, dead = common_channels(
        [result.channels, expected[find_channels(result.channels, expected) < 0]]
    )
    channels = np.concatenate([live, dead])
    order = np.argsort(channels, kind="stable")
    fillers = {"offsets": np.nan, "errors": np.nan, "walk_scales": np.nan}
    fillers |= {"pairs": 0, "groups": -1, "status": "dead"}  # type: ignore[dict-item]
    columns: dict[str, Any] = {
        name: np.concatenate([column, np.full(len(dead), filler)])[order]
        for name, filler in fillers.items()
        if (column := getattr(result, name)) is not None
    }
    return replace(result, channels=channels[order], **columns)
