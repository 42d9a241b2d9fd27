"""What changed between two calibrations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._base.words import counted, some_of
from gpucal._checks.findings import entry, inherited_findings, reported, worst_first
from gpucal._data.calibration import Calibration, latest
from gpucal._data.channels import find_channels
from gpucal._solver.population import group_medians
from gpucal._store.files import as_calibration, doubts

# Two converged fits of the same data agree to this.
_LEAST_ERROR = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """New less old for the common channels, once aligned; the lists are in ``summary``."""

    channels: Array
    shifts: Floats
    errors: Floats
    moved: Array
    summary: dict[str, Any]


def compare(
    old: Calibration | str | PathLike[str],
    new: Calibration | str | PathLike[str],
    *,
    sigmas: float = 5.0,
    threshold: float | None = None,
) -> Comparison:
    """List the channels that moved by more than ``sigmas`` errors, appeared or vanished.

    ``summary["passed"]`` is false if a channel moved by more than ``threshold`` ns.
    """
    old, new = as_calibration(old), as_calibration(new)
    if old.kind != new.kind:
        raise InputError(f"the old calibration is of {old.kind} and the new one of {new.kind}")
    if not sigmas > 0 or (threshold is not None and not threshold >= 0):
        raise InputError("sigmas must be positive, and the threshold not negative")
    warnings = [
        f"the {age} constants change with {one.intervals.column}: its last interval is compared"
        for age, one in (("old", old), ("new", new))
        if one.intervals is not None
    ]
    old, new = latest(old), latest(new)
    in_old, in_new = _rows_in(old, new), _rows_in(new, old)
    after = np.flatnonzero(in_old >= 0)
    before = in_old[after]
    if not len(after):
        raise InputError("the two calibrations have no channel with a constant in common")

    # Zero is arbitrary in each group of either calibration, so each overlap is aligned alone.
    both = old.groups[before].astype(np.int64) * (int(new.groups.max()) + 1) + new.groups[after]
    overlap = np.unique(both, return_inverse=True)[1]
    shifts = new.offsets[after] - old.offsets[before]
    shifts -= group_medians(shifts, overlap)
    if len(alone := new.channels[after][np.bincount(overlap)[overlap] == 1]):
        warnings.append(f"no common channel to compare these against: {some_of(alone)}")
    if old.walk is not None or new.walk is not None:
        warnings.append(
            "with time walk, offsets hold at each run's median charge, and move with it"
        )
    if old.errors is not None and new.errors is not None:
        errors = np.hypot(old.errors[before], new.errors[after])
        # A reference has no error only by definition; after aligning, it is like the others.
        errors[errors == 0] = np.median(errors)
    else:
        errors = _errors_from_scatter(shifts, old.pairs[before], new.pairs[after])
        warnings.append(
            "without --errors in both calibrations, significance is judged from the scatter of "
            "the shifts, which hides a drift of most channels"
        )
    errors = np.fmax(errors, _LEAST_ERROR)
    steady = (np.abs(shifts) < 3 * errors) / errors**2 + 1e-300
    shifts -= (np.bincount(overlap, steady * shifts) / np.bincount(overlap, steady))[overlap]

    moved = np.abs(shifts) > sigmas * errors
    beyond = np.abs(shifts) > (np.inf if threshold is None else threshold)
    # Errors can be dominated by what channels share, so only a thin channel's excuse a shift.
    beyond &= moved | ((old.status[before] != "thin") & (new.status[after] != "thin"))
    moved |= beyond
    channels = new.channels[after]
    summary: dict[str, Any] = {
        "common": len(channels),
        "rms_shift": float(np.sqrt(np.mean(shifts**2))),
        "moved": [
            {
                "channel": channels[row].item(),
                "shift": shifts[row].item(),
                "error": errors[row].item(),
            }
            for row in worst_first(moved, np.abs(shifts))
        ],
        "appeared": new.channels[np.isfinite(new.offsets) & (in_old < 0)].tolist(),
        "vanished": old.channels[np.isfinite(old.offsets) & (in_new < 0)].tolist(),
        "kind": new.kind,
        "threshold": threshold,
        "beyond_threshold": int(beyond.sum()),
        "passed": not beyond.any(),
    }
    findings = [*inherited_findings([*doubts(old), *doubts(new)]), *_changes(summary)]
    summary |= reported(findings, warnings)
    return Comparison(channels, shifts, errors, moved, summary)


def _changes(summary: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if moved := [row["channel"] for row in summary["moved"]]:
        unit = "ns" if summary["kind"] == "time" else "in ln gain"
        text = (
            f"{counted(len(moved), 'channel')} moved, by up to "
            f"{abs(summary['moved'][0]['shift']):.3g} {unit}: {some_of(moved)}; the old constants "
            "no longer hold there"
        )
        yield entry("moved", text, moved)
    if vanished := summary["vanished"]:
        text = f"{counted(len(vanished), 'channel')} lost the constant: {some_of(vanished)}"
        yield entry("vanished", f"{text}; look for dead or masked channels", vanished)


def _rows_in(other: Calibration, own: Calibration) -> Array:
    """Each of its own channels' row in the other, or −1 unless both have a constant."""
    rows = find_channels(other.channels, own.channels)
    return np.where(np.isfinite(own.offsets) & np.isfinite(other.offsets[rows]), rows, -1)


def _errors_from_scatter(shifts: Floats, old_pairs: Array, new_pairs: Array) -> Floats:
    shape = np.sqrt(sum(1 / pairs for pairs in (old_pairs, new_pairs) if (pairs > 0).all()) + 1e-12)
    return np.asarray(np.median(np.abs(shifts) / shape) / 0.6745 * shape + np.zeros(len(shifts)))
