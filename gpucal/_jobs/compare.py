"""What changed between two calibrations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._base.words import counted, some_of
from gpucal._checks.culprits.culprit import Culprit, culprit_findings, verdicts
from gpucal._checks.culprits.in_constants import blame_shifts
from gpucal._checks.culprits.together import Rigid, rigid_blocks
from gpucal._checks.findings import entry, inherited_findings, reported, worst_first
from gpucal._data.calibration import Calibration, latest, least_errors
from gpucal._data.channels import find_channels
from gpucal._data.report_data import Layout
from gpucal._jobs.layout import completed, map_notes, unit_map
from gpucal._jobs.strict import enforce
from gpucal._reading.exclusions import Exclusions
from gpucal._solver.population import group_medians
from gpucal._store.files import as_calibration, doubts, name_of

# Two converged fits of the same data agree to this.
_LEAST_ERROR = 1e-4
_WITHOUT_ERRORS = (
    "without --errors in both calibrations, significance is judged from the scatter of the "
    "shifts, which hides a drift of most channels"
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """New less old for the common channels, once aligned; the lists are in ``summary``."""

    channels: Array
    shifts: Floats
    errors: Floats
    moved: Array
    summary: dict[str, Any]
    _old: Calibration
    _new: Calibration
    # Their rows are those of the old calibration.
    _culprits: list[Culprit]
    _layout: Layout

    def __repr__(self) -> str:
        return f"<Comparison: {self.moved.sum():,} of {len(self.channels):,} channels moved>"


def compare(
    old: Calibration | str | PathLike[str],
    new: Calibration | str | PathLike[str],
    *,
    sigmas: float = 5.0,
    threshold: float | None = None,
    map: Any = None,
    levels: str | Sequence[str] | None = None,
    detector: Any = None,
    strict: bool = False,
) -> Comparison:
    """Find what moved by more than ``sigmas`` errors, fell silent or became noisy.

    The summary's ``culprits`` are units of the ``map``'s ``levels``, or else ranges of channels.
    ``summary["passed"]`` is false if a channel moved by more than ``threshold`` ns. A
    ``detector`` file only adds its picture to the report. With ``strict``, any finding raises a
    ``GpucalError``.
    """
    names = {"old": name_of(old), "new": name_of(new)}
    old, new = as_calibration(old), as_calibration(new)
    if old.kind != new.kind:
        raise InputError(f"the old calibration is of {old.kind} and the new one of {new.kind}")
    if not sigmas > 0 or (threshold is not None and not threshold >= 0):
        raise InputError("sigmas must be positive, and the threshold not negative")
    layout = completed(Layout(map, levels, detector), new if new.settings.get("levels") else old)
    units = unit_map(layout)
    notes = [*_remarks(old, new), *map_notes(units, old.channels)]
    whole, old, new = (old, new), latest(old), latest(new)
    in_old, in_new = _rows_in(old, new), _rows_in(new, old)
    after = np.flatnonzero(in_old >= 0)
    before, channels = in_old[after], new.channels[after]
    if not len(after):
        raise InputError("the two calibrations have no channel with a constant in common")
    # Zero is arbitrary in each group of either calibration, so each overlap is aligned alone.
    both = old.groups[before].astype(np.int64) * (int(new.groups.max()) + 1) + new.groups[after]
    overlap = np.unique(both, return_inverse=True)[1]
    rigid = rigid_blocks(old, new, in_new, overlap[np.argsort(before)])
    shifts, errors, alone = _aligned(old, new, before, after, overlap, rigid)
    notes += [_WITHOUT_ERRORS] * (rigid is None and (old.errors is None or new.errors is None))

    excluded = Exclusions(new.settings.get("exclude", ())).among(old.channels)
    by_old_row = np.full((2, len(old.channels)), np.nan)
    by_old_row[:, before] = shifts, errors
    culprits = blame_shifts(
        *whole, in_new, by_old_row[0], by_old_row[1], excluded, sigmas, units, rigid
    )
    codes = verdicts(culprits, len(old.channels))
    significant = (np.abs(shifts) > sigmas * errors) | (codes[before] == "moved")
    beyond = np.abs(shifts) > (np.inf if threshold is None else threshold)
    # Errors can be dominated by what channels share, so only a thin channel's excuse a shift.
    beyond &= significant | ((old.status[before] != "thin") & (new.status[after] != "thin"))
    moved, vanished = significant | beyond, np.isfinite(old.offsets) & (in_new < 0)

    summary: dict[str, Any] = {
        **names,
        "common": len(channels),
        "culprits": [culprit.entry(old.channels) for culprit in culprits],
        "rms_shift": float(np.sqrt(np.mean(shifts**2))),
        "median_error": float(np.median(errors)),
        "moved": [
            {
                "channel": channels[row].item(),
                "shift": shifts[row].item(),
                "error": errors[row].item(),
            }
            for row in worst_first(moved, np.abs(shifts))
        ],
        "appeared": new.channels[np.isfinite(new.offsets) & (in_old < 0)].tolist(),
        "vanished": old.channels[vanished].tolist(),
        "kind": new.kind,
        "threshold": threshold,
        "beyond_threshold": int(beyond.sum()),
        "within_errors": channels[worst_first(beyond & ~significant, np.abs(shifts))].tolist(),
        "passed": not beyond.any(),
    }
    findings = [
        *inherited_findings([*doubts(old), *doubts(new)]),
        *culprit_findings(culprits, old.channels),
        *_beyond_threshold(summary, channels[worst_first(beyond, np.abs(shifts))]),
    ]
    if alone.any():
        notes.append(f"no common channel to compare these against: {some_of(channels[alone])}")
    summary |= reported(findings, notes)
    result = Comparison(channels, shifts, errors, moved, summary, old, new, culprits, layout)
    return enforce(result, strict)


def _aligned(
    old: Calibration,
    new: Calibration,
    before: Array,
    after: Array,
    overlap: Array,
    rigid: Rigid | None,
) -> tuple[Floats, Floats, Array]:
    """The shifts between these rows, their errors, and which have nothing to be aligned with."""
    shifts = new.offsets[after] - old.offsets[before]
    shifts -= group_medians(shifts, overlap)
    if old.errors is not None and new.errors is not None:
        errors = np.hypot(old.errors[before], new.errors[after])
        # A reference has no error only by definition; after aligning, it is like the others.
        errors[errors == 0] = np.median(errors)
    else:
        errors = _errors_from_scatter(shifts, old.pairs[before], new.pairs[after])
        # A few channels may agree by chance, better than their pairs allow.
        errors = np.fmax(errors, np.hypot(least_errors(old)[before], least_errors(new)[after]))
    if rigid:
        errors = np.where(rigid.blocks[before] >= 0, rigid.errors[before], errors)
    errors = np.fmax(errors, _LEAST_ERROR)
    steady = (np.abs(shifts) < 3 * errors) / errors**2 + 1e-300
    shifts -= (np.bincount(overlap, steady * shifts) / np.bincount(overlap, steady))[overlap]
    return shifts, errors, np.bincount(overlap)[overlap] == 1


def _remarks(old: Calibration, new: Calibration) -> Iterator[str]:
    for age, one in ("old", old), ("new", new):
        if one.intervals is not None and len(one.intervals) > 1:
            column = one.intervals.column
            yield f"the {age} constants change with {column}: its last interval is compared"
    if (old.walk is not None or new.walk is not None) and not new.settings.get("only"):
        yield "with time walk, offsets hold at each run's median charge, and move with it"


def _beyond_threshold(summary: dict[str, Any], channels: Array) -> Iterator[dict[str, Any]]:
    if not len(channels):
        return
    text = f"{counted(len(channels), 'channel')} moved by more than the threshold"
    text += f" ({some_of(channels)})"
    if within := summary["within_errors"]:
        text += (
            f". For {len(within):,} of them ({some_of(within)}) that is within the errors, and may "
            "be chance: use more pairs, or a higher threshold"
        )
    yield entry("beyond_threshold", text, channels.tolist())


def _rows_in(other: Calibration, own: Calibration) -> Array:
    """Each of its own channels' row in the other, or −1 unless both have a constant."""
    rows = find_channels(other.channels, own.channels)
    return np.where(np.isfinite(own.offsets) & np.isfinite(other.offsets[rows]), rows, -1)


def _errors_from_scatter(shifts: Floats, old_pairs: Array, new_pairs: Array) -> Floats:
    shape = np.sqrt(sum(1 / pairs for pairs in (old_pairs, new_pairs) if (pairs > 0).all()) + 1e-12)
    return np.asarray(np.median(np.abs(shifts) / shape) / 0.6745 * shape + np.zeros(len(shifts)))
