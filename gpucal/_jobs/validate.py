"""Constants applied to pairs, best to pairs that they were not fitted on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, zip_longest
from os import PathLike
from typing import Any

import numpy as np

from gpucal._backends.base import Backend
from gpucal._base.errors import InputError, NoRoomError
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._base.words import some_of
from gpucal._checks.culprits.culprit import Culprit, culprit_findings, verdicts
from gpucal._checks.culprits.in_pairs import Blame, blame_residuals
from gpucal._checks.culprits.leftover import Leftover
from gpucal._checks.culprits.rates import Rates
from gpucal._checks.culprits.residuals import Residuals
from gpucal._checks.findings import entry, inherited_findings, reported
from gpucal._data.calibration import Calibration, latest
from gpucal._data.channels import find_channels
from gpucal._data.intervals import FILE, OUTSIDE
from gpucal._data.pairs import PackedPairs
from gpucal._data.report_data import Layout
from gpucal._data.units import UnitMap
from gpucal._jobs.covered import LEFT_OUT, SQUARE, UNKNOWN, covered, latest_offsets
from gpucal._jobs.fit_summary import events_summary
from gpucal._jobs.layout import completed, map_notes, unit_map
from gpucal._jobs.pairs import unwrap
from gpucal._jobs.prior_knowledge import PriorKnowledge, solver_input
from gpucal._jobs.provenance import clock_warnings
from gpucal._jobs.report_samples import random_sample
from gpucal._jobs.residual_sample import ResidualSample
from gpucal._jobs.running import Hardware, run_on
from gpucal._jobs.source import Source
from gpucal._jobs.strict import enforce
from gpucal._reading.exclusions import Exclusions
from gpucal._reading.settings import with_settings
from gpucal._store.files import as_calibration, doubts, name_of

_WORST = 10
# The culprits whose residuals are kept for the report, and the pairs of each.
_DRAWN, _DRAWN_PAIRS = 9, 8000
# Shifts are solved for to this share of a pair's width.
_PRECISION = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What a calibration leaves in some pairs. The arrays go by its channels."""

    channels: Array
    pairs: Array
    # How late each channel still is after the correction; NaN where the pairs do not say.
    shifts: Floats
    errors: Floats
    # "ok", "moved", "silent" or "noisy".
    verdicts: Array
    summary: dict[str, Any]
    _effect: ResidualSample
    # The plain constants that held last in these pairs.
    _constants: Calibration
    _culprits: list[Culprit]
    # Of the worst few.
    _drawn: list[Culprit]
    _residuals: Residuals
    _layout: Layout = field(default_factory=Layout)

    def __repr__(self) -> str:
        return f"<Validation: {self.summary['pairs']:,} pairs of {len(self.channels):,} channels>"


@with_settings()
def validate(
    pairs: Any,
    calibration: Calibration | str | PathLike[str],
    *,
    map: Any = None,
    levels: str | Sequence[str] | None = None,
    at: Any = None,
    strict: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = no_progress,
    **reading: Any,
) -> Validation:
    """Fit a ``Pairs``, files or a table, starting from a time calibration, to see if that holds.

    The summary's ``culprits`` are what moved, fell silent or is noisy: units of the ``map``'s
    ``levels``, or else ranges of channels. With ``strict``, any finding raises a ``GpucalError``.
    Of constants with intervals, ``at`` takes those of one run or time for all pairs.
    """
    name, calibration = name_of(calibration), as_calibration(calibration)
    if calibration.kind != "time":
        raise InputError("validate takes time offsets, but this calibration holds gains")
    calibration = calibration if at is None else calibration.at(at)
    source = _source(pairs, calibration, reading).by_events(map)
    layout = Layout(map, levels, reading.get("detector"), source.channel_parts, source.slopes)
    layout = completed(layout, calibration)
    units, hardware = unit_map(layout), Hardware(backend, workers, scheduler)
    notes = map_notes(units, calibration.channels)
    work = partial(_validated, calibration=calibration, units=units, progress=progress)
    try:
        result, held, warnings = run_on(hardware, source, work, 1, progress)
    except NoRoomError as error:
        if source.options is None or source.matches_hits:
            raise
        source = source.thinned(error.share / 4, progress)
        result, held, warnings = run_on(hardware, source, work, 1, progress)
    findings = [*inherited_findings(doubts(calibration)), *result.summary["findings"]]
    summary = {"inputs": list(held.inputs), "calibration": name, **result.summary}
    summary |= reported(findings, [*notes, *_remarks(calibration, held), *warnings])
    return enforce(replace(result, summary=summary, _layout=layout), strict)


def _validated(
    backend: Backend, calibration: Calibration, units: UnitMap | None, progress: Progress
) -> Validation:
    outline, channels = backend.outline, calibration.channels
    held = _last_held(calibration, outline)
    start = replace(latest(calibration), offsets=latest_offsets(calibration))
    given = solver_input(outline.channels, PriorKnowledge(start), keeps_terms=True)
    backend.followed = given.start
    effect = ResidualSample.of_table(calibration, random_sample(backend))
    assert effect
    tol = max(_PRECISION * effect.cores[1].width, 1e-6)
    left = Leftover(backend, given, tol, progress)
    problem = left.evidence.problem
    rows, pairs = find_channels(channels, outline.channels), np.zeros(len(channels), np.int64)
    pairs[rows] = problem.rows
    live = np.isfinite(held.offsets) & ~Exclusions(outline.origin.choices.get("exclude", ())).among(
        channels
    )
    rates = Rates(pairs + _left_out(outline, channels), calibration.pairs, live)
    blame = blame_residuals(left, held, rates, live, units)
    codes, count = verdicts(blame.culprits, len(channels)), problem.census.pairs
    if problem.slopes:  # the fit has shown which hits tilt their events
        left.follow_stored()
        effect = ResidualSample.of_table(calibration, random_sample(backend)) or effect
    before = outline.origin.tallies.get(SQUARE, left.square_before)
    summary: dict[str, Any] = {
        "pairs": count,
        **outline.origin.summary,
        **events_summary(problem, left.evidence.outcome.references.tilts, left.stored),
        "channels": len(rows),
        "backend": backend.name,
        "device": backend.device,
        "culprits": [culprit.entry(channels) for culprit in blame.culprits],
        "median_error": blame.median_error,
        "resolution_before": math.sqrt(before / count / 2),
        "resolution_after": math.sqrt(left.sums.misfit / count / 2),
        "core_resolution_before": effect.cores[0].width / math.sqrt(2),
        "core_resolution_after": effect.cores[1].width / math.sqrt(2),
        "worst_channels": _worst_channels(left, (blame.shifts / blame.errors)[rows], codes[rows]),
        "dropped": dict(outline.dropped),
    }
    groups = calibration.groups[rows]
    across = int(backend.counts(groups).sum()) // 2 if np.ptp(groups) else 0
    summary["findings"] = [
        *_of_the_whole(summary, blame),
        *_uncovered(outline, across),
        *culprit_findings(blame.culprits, channels),
    ]
    kinds = ([one for one in blame.culprits if one.code == code] for code in ("moved", "noisy"))
    drawn = [*filter(None, chain(*zip_longest(*kinds)))][:_DRAWN]
    residuals = effect.residuals
    if drawn:
        sets = [np.flatnonzero(np.isin(rows, culprit.rows)) for culprit in drawn]
        first, second, values = left.residuals(sets, _DRAWN_PAIRS)
        residuals = Residuals(rows[first], rows[second], values)
    by_channel = pairs, blame.shifts, blame.errors, codes
    return Validation(
        channels, *by_channel, summary, effect, held, blame.culprits, drawn, residuals
    )


def _last_held(calibration: Calibration, pairs: PackedPairs) -> Calibration:
    values = pairs.origin.by_values
    return (
        calibration
        if calibration.intervals is None or values is None
        else calibration.at(values[-1])
    )


def _left_out(pairs: PackedPairs, channels: Array) -> Floats:
    """Each channel's pairs with a partner that has no constant."""
    if not (tallies := pairs.origin.tallies):
        return np.zeros(len(channels))
    return np.array([tallies.get((LEFT_OUT, channel), 0.0) for channel in channels.tolist()])


def _source(pairs: Any, calibration: Calibration, reading: dict[str, Any]) -> Source:
    """With the columns that the constants need."""
    fitted_speed = calibration.speed is not None
    need = ("q1", "q2") * (calibration.walk is not None) + ("d1", "d2") * fitted_speed
    want = ("event",) + ("s12",) * fitted_speed
    if calibration.intervals is not None:
        want, held, column = (*want, "by"), unwrap(pairs), calibration.intervals.column
        if not isinstance(held, PackedPairs):
            reading = reading | {"by": column}
        elif "by" not in held.columns:
            raise InputError(
                f"the constants change with {column}: read the pairs with by={column!r}"
            )
    source = Source.of(pairs, reading, need, want)
    return replace(source, transform=partial(covered, calibration=calibration))


def _worst_channels(left: Leftover, pulls: Floats, codes: Array) -> list[dict[str, Any]]:
    """The noisy, then the moved, then the others, each by the significance of its shift."""
    total, square = np.asarray(left.sums.pulls[0]), np.asarray(left.sums.square)
    order = np.lexsort((-np.nan_to_num(np.abs(pulls)), codes != "moved", codes != "noisy"))
    return [
        {
            "channel": left.evidence.problem.channels[row].item(),
            "pairs": int(left.pairs[row]),
            "mean": float(total[row] / left.pairs[row]),
            "rms": math.sqrt(square[row] / left.pairs[row]),
        }
        for row in order[:_WORST]
    ]


def _of_the_whole(summary: dict[str, Any], blame: Blame) -> Iterator[dict[str, Any]]:
    before, after = summary["resolution_before"], summary["resolution_after"]
    core = summary["core_resolution_after"] / summary["core_resolution_before"]
    if min(after / (before + 1e-6), core) > 1.001:
        text = (
            f"the constants make the resolution worse: {before:.4g} ns becomes {after:.4g} ns. "
            "Check that they belong to these pairs, and that the times are not corrected yet"
        )
        yield entry("worse", text)
    elif blame.general_scatter:
        text = (
            f"most channels are off, typically by {blame.general_scatter:.2g} ns, which their "
            "errors do not explain. Check that the constants belong to this run, or calibrate "
            "again, with --robust if some pairs are accidental"
        )
        yield entry("all_off", text)


def _uncovered(pairs: PackedPairs, across_groups: int) -> Iterator[dict[str, Any]]:
    unknown = [channel for kind, channel in pairs.origin.tallies if kind == UNKNOWN]
    if unknown := sorted(unknown, key=lambda channel: (str(type(channel)), channel)):
        text = f"no constant for {len(unknown):,} of the channels: {some_of(unknown)}"
        yield entry("no_constant", f"{text}; calibrate on pairs that have them", unknown)
    if outside := pairs.dropped.get(OUTSIDE):
        text = f"{outside:,} pairs lie outside every interval of the calibration"
        yield entry(
            "no_constant",
            f"{text}; calibrate that part of the run too, or name constants for it with --at",
        )
    if across_groups:
        text = f"{across_groups:,} pairs link groups that were calibrated apart"
        yield entry("across_groups", f"{text}; calibrate on pairs that link them")


def _remarks(calibration: Calibration, pairs: PackedPairs) -> Iterator[str]:
    yield from clock_warnings(calibration, pairs.origin.choices, pairs.origin.clock)
    by_file = calibration.intervals is not None and calibration.intervals.column == FILE
    if by_file and len(pairs.inputs) != len(calibration.inputs):
        yield (
            "the constants go by a file's place among the inputs, and were fitted on "
            f"{len(calibration.inputs):,} files, not {len(pairs.inputs):,}"
        )
    same = [name for name in pairs.inputs if name in calibration.inputs]
    if same and pairs.origin.choices.get("where") == calibration.settings.get("where"):
        yield f"the constants were fitted on {some_of(same)}, so this flatters them"
