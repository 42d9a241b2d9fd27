"""From a back end's pairs to a ``Calibration``."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gpucal._backends.base import Backend
from gpucal._backends.model import Curve
from gpucal._base.errors import InputError, NotDeterminableError
from gpucal._base.types import Array, Floats, Progress
from gpucal._base.words import some_of
from gpucal._checks.findings import inherited_findings, reported
from gpucal._checks.statuses import status_notes
from gpucal._checks.units import with_unit_names
from gpucal._checks.verdict import judge
from gpucal._data.calibration import Calibration, WalkCurve, least_errors
from gpucal._data.channels import find_channels
from gpucal._data.units import UnitMap
from gpucal._solver.fit import Fit
from gpucal._solver.problem import Problem
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Given, Outcome, solve
from gpucal._solver.terms import AbsorbedTermError, KeptTerms
from gpucal._solver.tilts import Tilts

_ABSORBED = {
    "walk": (
        "the time walk cannot be determined: the offsets absorb it, because charge hardly varies "
        "within a channel, or is the same for both hits of a pair. Leave out --walk"
    ),
    "distance": (
        "the {quantity} cannot be determined: the {constants} absorb any value of it, as happens "
        "when parallel fibres are all read at the same end. Give a measured value with {flag}"
    ),
}
_DISTANCE_WORDS = {
    "time": {"quantity": "speed", "constants": "offsets", "flag": "--speed"},
    "gain": {"quantity": "attenuation length", "constants": "gains", "flag": "--attenuation"},
}


class PriorKnowledge(NamedTuple):
    """What is known of the channels before the fit."""

    start: Calibration | None = None
    # With the levels that are fitted.
    unit_map: UnitMap | None = None


def fit_and_judge(
    backend: Backend,
    settings: Settings,
    known: PriorKnowledge,
    progress: Progress,
    kind: Literal["time", "gain"] = "time",
) -> Calibration:
    with np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(backend, settings.balance, settings.robust or bool(settings.levels))
    if not problem.before.misfit < 1e60:
        raise InputError("some Δ are absurdly large: declare markers of no hit with --missing")
    try:
        outcome = solve(
            problem, given_of(problem.channels, known, bool(settings.only)), settings, progress
        )
    except AbsorbedTermError as error:
        words = _ABSORBED[error.args[0]].format(**_DISTANCE_WORDS[kind])
        raise NotDeterminableError(words) from None
    fit, references, errors = outcome.fit, outcome.references, outcome.errors
    if settings.errors and errors is None:
        raise NotDeterminableError(
            "errors cannot be determined: the offsets fit every pair exactly, so nothing shows "
            "the noise. Use more pairs, or leave out --errors"
        )
    verdict, converged = judge(outcome, settings, kind), bool(fit.remaining <= settings.tol)
    problem.follow(outcome.unknowns)
    term_fields, term_summary = _terms(outcome, kind)

    result = Calibration(
        channels=problem.channels.copy(),
        offsets=outcome.offsets,
        pairs=problem.rows,
        groups=references.group,
        status=verdict.status,
        errors=errors,
        kind=kind,
        converged=converged,
        history=outcome.history,
        settings=_as_stored(settings),
        **term_fields,
    )
    result, map_summary, map_findings = _with_known_channels(result, outcome, known, settings.only)
    result = _with_bias(result, verdict.bias, problem.channels)
    findings, notes = [one.entry(problem.channels) for one in verdict.findings], verdict.notes
    if unit_map := known.unit_map:
        findings = [with_unit_names(one, unit_map, problem.channels) for one in findings]
        findings += [with_unit_names(one, unit_map, result.channels) for one in map_findings]
        notes = [*unit_map.warnings, *notes]
    summary = {
        "pairs": problem.census.pairs,
        "channels": problem.size,
        "groups": len(references.per_group),
        "iterations": len(outcome.history),
        "converged": converged,
        "remaining_error": fit.remaining if math.isfinite(fit.remaining) else None,
        "tol": settings.tol,
        "backend": backend.name,
        "device": backend.device,
        "resolution_before": _resolution(_misfit_before(fit), problem),
        "resolution_after": _resolution(outcome.misfit, problem),
        **events_summary(problem, references.tilts, outcome.unknowns),
        **_robust_summary(fit),
        **term_summary,
        **map_summary,
        "status": _status_counts(result.status),
        **reported(findings, [*notes, *status_notes(result.channels, result.status)]),
    }
    if result.errors is not None:
        summary["median_error"] = float(np.nanmedian(result.errors))
    if result.walk is not None:
        summary["walk_range"] = float(np.ptp(result.walk.values))
    if settings.reference:
        summary["groups_without_reference"] = np.flatnonzero(references.per_group == 0).tolist()
    if settings.by:
        from gpucal._jobs.changes import listed_changes, with_changes

        result = with_changes(result, outcome, known.unit_map, settings.by, verdict.spells)
        summary |= {"by": settings.by, "intervals": len(result.intervals or ())}
        summary["changes"] = listed_changes(outcome, known.unit_map)
    return replace(result, summary=summary)


def _with_bias(result: Calibration, bias: Floats, fitted: Array) -> Calibration:
    if result.errors is None or not bias.any():
        return result
    errors, rows = result.errors.copy(), find_channels(result.channels, fitted)
    errors[rows] = np.hypot(errors[rows], bias)
    return replace(result, errors=errors)


def _status_counts(status: Array) -> dict[str, int]:
    """With "ok" first. There are few kinds, so a comparison for each is the quickest way."""
    counts, name = {}, "ok"
    while len(status):
        others = status != name
        if count := len(status) - np.count_nonzero(others):
            counts[name] = int(count)
        status = status[others]
        name = str(status[0]) if len(status) else name
    return counts


def _as_stored(settings: Settings) -> dict[str, Any]:
    reference = {str(channel): float(value) for channel, value in settings.reference.items()}
    stored = asdict(replace(settings, reference=reference)) | {"levels": list(settings.levels)}
    if slopes := stored.pop("mean_slopes"):
        stored["mean_slopes"] = list(slopes)
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in stored.items()}


def _misfit_before(fit: Fit) -> float:
    """Whole events are fitted with the final weights, as they are afterwards."""
    problem = fit.problem
    if problem.has_whole_events and fit.separation:
        return problem.backend.sweep(np.zeros(problem.size)).misfit
    return problem.before.misfit


def _resolution(misfit: float, problem: Problem) -> float:
    """About zero and not about the mean, which depends on the order of each pair's hits."""
    return math.sqrt(misfit / problem.census.pairs / 2)


def given_of(channels: Array, known: PriorKnowledge, keeps_terms: bool) -> Given:
    start, units = known.start, None
    if known.unit_map:
        units = known.unit_map.units_of(channels)
        if (units < 0).all():
            raise InputError(
                f"{known.unit_map.source} has no channel in common with the pairs: it lists "
                f"{some_of(known.unit_map.channels, 3)}, and they have {some_of(channels, 3)}"
            )
    if start is None:
        return Given(np.full(len(channels), np.nan), units)
    rows = find_channels(start.channels, channels)
    if (rows < 0).all():
        raise InputError("the starting calibration has no channel in common with the pairs")
    offsets, kept = (
        np.where(rows >= 0, start.offsets[rows], np.nan),
        kept_terms(start if keeps_terms else None),
    )
    if kept.scales is not None:
        kept = kept._replace(scales=np.where(np.isnan(offsets), 1.0, kept.scales[rows]))
    errors = least_errors(start) if start.errors is None else np.nan_to_num(start.errors)
    return Given(offsets, units, kept, errors[rows])


def kept_terms(start: Calibration | None) -> KeptTerms:
    if start is None:
        return KeptTerms()
    if start.walk is None:
        return KeptTerms(speed=start.speed)
    return KeptTerms(Curve(start.walk.charges, start.walk.values), start.walk_scales, start.speed)


def _with_known_channels(
    result: Calibration, outcome: Outcome, known: PriorKnowledge, only: str | None
) -> tuple[Calibration, dict[str, Any], list[dict[str, Any]]]:
    """With a row for each channel of the map and of the start; and a summary and findings."""
    start, unit_map, prior = known.start, known.unit_map, outcome.fit.state.prior
    if not (start or unit_map):
        return result, {}, []
    from gpucal._jobs.unit_constants import with_channels, with_inherited, with_units_moved

    summary: dict[str, Any] = {}
    findings: list[dict[str, Any]] = []
    if unit_map and prior:
        names = [level.name for level in unit_map.levels] + ["channel"] * (not only)
        spreads = zip(names, prior.spreads[::-1], strict=False)
        summary["spreads"] = {name: None if math.isnan(value) else value for name, value in spreads}
        if start and only:
            from gpucal._store.files import doubts

            result, of_units, findings = with_units_moved(result, outcome, unit_map, start)
            return result, summary | of_units, findings + inherited_findings(doubts(start))
        result = with_inherited(result, outcome, unit_map)
    return with_channels(result, start.channels) if start else result, summary, findings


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


def _terms(outcome: Outcome, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fitted terms, as fields of the calibration and as entries of its summary."""
    fit, terms, errors = outcome.fit, outcome.terms, outcome.term_errors
    if terms is None or errors is None:
        return {}, {}
    fields: dict[str, Any] = {}
    if len(terms.knots) and terms.kept.walk is None:
        fields["walk"] = WalkCurve(terms.knots, fit.unknowns[terms.curve], errors[terms.curve])
    if terms.fits_scales:
        fields["walk_scales"] = 1 + fit.unknowns[terms.scales]
    if not terms.distance_unit or terms.kept.speed:
        return fields, {}
    # Time grows with distance, and the logarithm of charge falls.
    name, slope = ("speed", 1) if kind == "time" else ("attenuation", -1)
    effect, error = slope * float(fit.unknowns[terms.size - 1]), float(errors[-1])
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
