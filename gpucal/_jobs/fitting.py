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
from gpucal._checks.findings import reported
from gpucal._checks.statuses import status_notes
from gpucal._checks.verdict import judge
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import common_channels, find_channels
from gpucal._solver.fit import Fit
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


def fit_and_judge(
    backend: Backend,
    settings: Settings,
    start: Calibration | None,
    progress: Progress,
    kind: Literal["time", "gain"] = "time",
) -> Calibration:
    with np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(backend, settings.balance)
    if not problem.before.misfit < 1e60:
        raise InputError("some Δ are absurdly large: declare markers of no hit with --missing")
    try:
        outcome = solve(problem, _starting_offsets(problem, start), settings, progress)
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
    term_fields, term_summary = _terms(outcome, kind)

    result = Calibration(
        channels=problem.channels.copy(),
        offsets=outcome.offsets,
        pairs=problem.counts,
        groups=problem.group,
        status=verdict.status,
        errors=errors,
        kind=kind,
        converged=converged,
        history=outcome.history,
        settings=_as_stored(settings),
        **term_fields,
    )
    if start is not None:
        result = _with_dead_channels(result, start.channels)
    summary = {
        "pairs": problem.census.pairs,
        "channels": problem.size,
        "groups": problem.groups,
        "iterations": len(outcome.history),
        "converged": converged,
        "remaining_error": fit.remaining if math.isfinite(fit.remaining) else None,
        "tol": settings.tol,
        "backend": backend.name,
        "device": backend.device,
        "resolution_before": _resolution(problem.before.misfit, problem),
        "resolution_after": _resolution(outcome.misfit, problem),
        **_robust_summary(fit),
        **term_summary,
        "status": _status_counts(result.status),
        **reported(
            [finding.entry(problem.channels) for finding in verdict.findings],
            [*verdict.notes, *status_notes(result.channels, result.status)],
        ),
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


def _resolution(misfit: float, problem: Problem) -> float:
    """About zero and not about the mean, which depends on the order of each pair's hits."""
    return math.sqrt(misfit / problem.census.pairs / 2)


def _starting_offsets(problem: Problem, start: Calibration | None) -> Floats:
    if start is None:
        return np.zeros(problem.size)
    rows = find_channels(start.channels, problem.channels)
    if (rows < 0).all():
        raise InputError("the starting calibration has no channel in common with the pairs")
    return np.asarray(np.nan_to_num(np.where(rows >= 0, start.offsets[rows], 0)))


def _robust_summary(fit: Fit) -> dict[str, Any]:
    if fit.separation is None:
        return {}
    return {
        "peak_resolution": fit.separation.width / math.sqrt(2),
        "background_share": float(1 - fit.signal.sum() / fit.problem.counts.sum()),
        "prior_width": fit.separation.prior_width,
    }


def _terms(outcome: Outcome, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fitted terms, as fields of the calibration and as entries of its summary."""
    fit, terms, errors = outcome.fit, outcome.terms, outcome.term_errors
    if terms is None or errors is None:
        return {}, {}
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
