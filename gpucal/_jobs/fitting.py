"""From a source of pairs to a ``Calibration``."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np

from gpucal._backends.base import Backend
from gpucal._base.errors import InputError, NotDeterminableError
from gpucal._base.types import Array, Floats, Progress
from gpucal._checks.findings import inherited_findings, reported
from gpucal._checks.statuses import status_notes
from gpucal._checks.units import with_unit_names
from gpucal._checks.verdict import judge
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import find_channels
from gpucal._jobs.fit_summary import fit_summary, status_counts
from gpucal._jobs.prior_knowledge import PriorKnowledge, solver_input
from gpucal._jobs.provenance import clock_warnings
from gpucal._jobs.report_samples import with_samples
from gpucal._jobs.running import Hardware, run_on
from gpucal._jobs.source import Source
from gpucal._solver.problem import Problem
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome, solve
from gpucal._solver.terms import AbsorbedTermError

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


def fit_source(
    source: Source,
    settings: Settings,
    knowledge: Callable[[Array], PriorKnowledge],
    kind: Literal["time", "gain"],
    hardware: Hardware,
    progress: Progress,
) -> Calibration:
    """Fit where the pairs are held, and add what reading them had to report."""

    def work(backend: Backend) -> Calibration:
        known, origin = knowledge(backend.outline.channels), backend.outline.origin
        fitted = _fit_and_judge(backend, settings, known, progress, kind)
        if known.start:
            warnings = [
                *clock_warnings(known.start, origin.choices, origin.clock),
                *fitted.warnings,
            ]
            fitted = replace(fitted, summary={**fitted.summary, "warnings": warnings})
        return with_samples(fitted, backend) if kind == "time" else fitted

    result, pairs, warnings = run_on(hardware, source, work, settings.cost, progress)
    warnings = [*result.warnings, *warnings]
    summary = {**result.summary, "dropped": dict(pairs.dropped), "warnings": warnings}
    stored = {**result.settings, **pairs.origin.choices}
    return replace(
        result, inputs=pairs.inputs, settings=stored, summary=summary | pairs.origin.summary
    )


def _fit_and_judge(
    backend: Backend,
    settings: Settings,
    known: PriorKnowledge,
    progress: Progress,
    kind: Literal["time", "gain"],
) -> Calibration:
    with np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(backend, settings.balance, settings.robust or bool(settings.levels))
    if not problem.before.misfit < 1e60:
        raise InputError("some Δ are absurdly large: declare markers of no hit with --missing")
    try:
        outcome = solve(
            problem, solver_input(problem.channels, known, bool(settings.only)), settings, progress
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
    verdict = judge(outcome, settings, kind)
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
        converged=bool(fit.remaining <= settings.tol),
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
        **fit_summary(outcome, settings, result.converged),
        **term_summary,
        **map_summary,
        "status": status_counts(result.status),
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


def _as_stored(settings: Settings) -> dict[str, Any]:
    reference = {str(channel): float(value) for channel, value in settings.reference.items()}
    stored = asdict(replace(settings, reference=reference)) | {"levels": list(settings.levels)}
    if slopes := stored.pop("mean_slopes"):
        stored["mean_slopes"] = list(slopes)
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in stored.items()}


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
