"""Constants applied to pairs, best to pairs that they were not fitted on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.shown import Shown
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._base.words import some_of
from gpucal._checks.culprits.culprit import Culprit, culprit_findings, verdicts
from gpucal._checks.culprits.in_pairs import Blame, blame_residuals
from gpucal._checks.culprits.leftover import Leftover
from gpucal._checks.culprits.rates import Rates
from gpucal._checks.findings import entry, inherited_findings, reported
from gpucal._data.calibration import Calibration
from gpucal._data.intervals import FILE
from gpucal._data.kept import Layout
from gpucal._data.pairs import PackedPairs, dropped_warnings
from gpucal._jobs.effect import OUTSIDE, Effect
from gpucal._jobs.layout import completed, map_notes, unit_map
from gpucal._jobs.pairs import unwrap
from gpucal._jobs.source import Source
from gpucal._jobs.strict import enforce
from gpucal._reading.exclusions import Exclusions
from gpucal._store.files import as_calibration, doubts, name_of

_WORST = 10


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Shown):
    """What a calibration leaves in some pairs. The arrays go by its channels."""

    channels: Array
    pairs: Array
    # How late each channel still is after the correction; NaN where the pairs do not say.
    shifts: Floats
    errors: Floats
    # "ok", "moved", "silent" or "noisy".
    verdicts: Array
    summary: dict[str, Any]
    _effect: Effect
    # The plain constants that held last in these pairs.
    _constants: Calibration
    _culprits: list[Culprit]
    _layout: Layout

    def __repr__(self) -> str:
        return f"<Validation: {self.summary['pairs']:,} pairs of {len(self.channels):,} channels>"


def validate(
    pairs: Any,
    calibration: Calibration | str | PathLike[str],
    *,
    map: Any = None,
    levels: str | Sequence[str] | None = None,
    strict: bool = False,
    progress: Progress = no_progress,
    **reading: Any,
) -> Validation:
    """Apply a time calibration to a ``Pairs``, or to files or a table, which are streamed.

    The summary's ``culprits`` are what moved, fell silent or is noisy: units of the ``map``'s
    ``levels``, or else ranges of channels. With ``strict``, any finding raises a ``GpucalError``.
    """
    name, calibration = name_of(calibration), as_calibration(calibration)
    if calibration.kind != "time":
        raise InputError("validate takes time offsets, but this calibration holds gains")
    source = _source(pairs, calibration, reading)
    layout = Layout(map, levels, reading.get("detector"), source.channel_parts)
    layout = completed(layout, calibration)
    units, effect = unit_map(layout), Effect(calibration)
    notes = map_notes(units, calibration.channels)
    for chunk in source.stream(progress):
        effect.add(chunk)
    if not effect.after.count:
        where = ", ".join(effect.inputs) or "the pairs"
        raise InputError(f"{where}: no pair has a constant for both of its channels")

    progress("solving for what is left", 0, None)
    channels, intervals = calibration.channels, calibration.intervals
    held = calibration.at(intervals[effect.last_interval].last) if intervals else calibration
    left = Leftover(effect.residuals, len(channels), effect.cores[1].width, effect.tick)
    excluded = Exclusions(effect.choices.get("exclude", ())).among(channels)
    live = np.isfinite(held.offsets) & ~excluded
    blame = blame_residuals(left, held, Rates(effect.seen, calibration.pairs, live), live, units)
    findings = [
        *inherited_findings(doubts(calibration)),
        *_of_the_whole(effect, blame),
        *culprit_findings(blame.culprits, channels),
    ]
    notes += [*_remarks(effect), *effect.notes, *dropped_warnings(effect.dropped)]
    codes = verdicts(blame.culprits, len(channels))
    summary = {
        "inputs": list(effect.inputs),
        "calibration": name,
        "pairs": effect.after.count,
        **({"hits": effect.hits} if effect.hits else {}),
        "channels": int(np.count_nonzero(effect.sums[0])),
        "culprits": [culprit.entry(channels) for culprit in blame.culprits],
        "median_error": blame.median_error,
        "resolution_before": effect.before.resolution,
        "resolution_after": effect.after.resolution,
        "core_resolution_before": effect.cores[0].width / math.sqrt(2),
        "core_resolution_after": effect.cores[1].width / math.sqrt(2),
        "worst_channels": _worst_channels(effect, blame, codes),
        "dropped": dict(effect.dropped),
        **reported(findings, notes),
    }
    by_channel = effect.sums[0].astype(np.int64), blame.shifts, blame.errors, codes
    result = Validation(channels, *by_channel, summary, effect, held, blame.culprits, layout)
    return enforce(result, strict)


def _source(pairs: Any, calibration: Calibration, reading: dict[str, Any]) -> Source:
    """With the columns that the constants need."""
    fitted_speed = calibration.speed is not None
    need = ("q1", "q2") * (calibration.walk is not None) + ("d1", "d2") * fitted_speed
    want = ("s12",) * fitted_speed
    if calibration.intervals is not None:
        want, held, column = (*want, "by"), unwrap(pairs), calibration.intervals.column
        if not isinstance(held, PackedPairs):
            reading = reading | {"by": column}
        elif "by" not in held.columns:
            raise InputError(
                f"the constants change with {column}: read the pairs with by={column!r}"
            )
    return Source.of(pairs, reading, need, want)


def _worst_channels(effect: Effect, blame: Blame, codes: Array) -> list[dict[str, Any]]:
    """The noisy, then the moved, then the others, each by the significance of its shift."""
    count, total, square = effect.sums
    pulls = np.nan_to_num(np.abs(blame.shifts) / blame.errors)
    order = np.lexsort((-pulls, codes != "moved", codes != "noisy"))
    return [
        {
            "channel": effect.calibration.channels[row].item(),
            "pairs": int(count[row]),
            "mean": float(total[row] / count[row]),
            "rms": math.sqrt(square[row] / count[row]),
        }
        for row in order[count[order] > 0][:_WORST]
    ]


def _of_the_whole(effect: Effect, blame: Blame) -> Iterator[dict[str, Any]]:
    if not effect.improves:
        before, after = effect.before.resolution, effect.after.resolution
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
    if unknown := sorted(effect.unknown, key=lambda channel: (str(type(channel)), channel)):
        text = f"no constant for {len(unknown):,} of the channels: {some_of(unknown)}"
        yield entry("no_constant", f"{text}; calibrate on pairs that have them", unknown)
    if outside := effect.dropped[OUTSIDE]:
        text = f"{outside:,} pairs lie outside every interval of the calibration"
        yield entry("no_constant", f"{text}; calibrate that part of the run too")
    if effect.across_groups:
        text = f"{effect.across_groups:,} pairs link groups that were calibrated apart"
        yield entry("across_groups", f"{text}; calibrate on pairs that link them")


def _remarks(effect: Effect) -> Iterator[str]:
    calibration = effect.calibration
    by_file = calibration.intervals is not None and calibration.intervals.column == FILE
    if by_file and len(effect.inputs) != len(calibration.inputs):
        yield (
            "the constants go by a file's place among the inputs, and were fitted on "
            f"{len(calibration.inputs):,} files, not {len(effect.inputs):,}"
        )
    same = [name for name in effect.inputs if name in calibration.inputs]
    if same and effect.choices.get("where") == calibration.settings.get("where"):
        yield f"the constants were fitted on {some_of(same)}, so this flatters them"
