"""Constants applied to pairs, best to pairs that they were not fitted on."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._base.errors import InputError
from gpucal._base.types import Array, Progress, no_progress
from gpucal._base.words import some_of
from gpucal._checks.crossings import Crossings
from gpucal._checks.distribution import Distribution
from gpucal._checks.findings import entry, inherited_findings, reported
from gpucal._checks.peak import Core
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.intervals import FILE
from gpucal._data.pairs import PackedPairs, dropped_warnings
from gpucal._jobs.pairs import unwrap
from gpucal._jobs.source import Source
from gpucal._jobs.strict import enforce
from gpucal._store.files import as_calibration, doubts

_WORST = 10
_OUTSIDE = "outside every interval"


class Validation:
    """What a calibration does to some pairs; the figures are in ``summary``."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration, size = calibration, len(calibration.channels)
        self._before, self._after = Distribution(), Distribution()
        self._crossings, self._before_sums, self._after_sums = (Crossings(size) for _ in range(3))
        # For each channel: pairs, and the sums of its residuals and their squares.
        self._sums = np.zeros((3, size))
        self._dropped: Counter[str] = Counter()
        self._notes: dict[str, None] = {}
        self._inputs: dict[str, None] = {}
        self._unknown: set[Any] = set()
        self._across_groups, self._tick = 0, 0.0

    def _intervals(self, pairs: PackedPairs) -> Array | None:
        intervals = self._calibration.intervals
        return None if intervals is None else intervals.find(pairs.columns["by"])

    def _with_constants(self, pairs: PackedPairs) -> PackedPairs:
        """Without the other pairs, which are counted."""
        if len(pairs) and (interval := self._intervals(pairs)) is not None:
            pairs = pairs.keep(interval >= 0, _OUTSIDE)
        if not len(pairs):
            return pairs
        rows = find_channels(self._calibration.channels, pairs.channels)
        interval, known = self._intervals(pairs), []
        for ends in pairs.first, pairs.second:
            known.append(np.isfinite(self._calibration._offsets_at(rows[ends], interval)))
            self._unknown.update(pairs.channels[np.unique(ends[~known[-1]])].tolist())
        return pairs.keep(known[0] & known[1], "without a constant")

    def _add(self, pairs: PackedPairs) -> None:
        calibration, size = self._calibration, self._sums.shape[1]
        pairs = self._with_constants(pairs)
        self._dropped.update(pairs.dropped)
        self._notes.update(dict.fromkeys(pairs.warnings))
        self._inputs.update(dict.fromkeys(pairs.inputs))
        if not len(pairs):
            return
        if not self._before.count:
            self._tick = clock_tick(pairs)
        rows = find_channels(calibration.channels, pairs.channels)
        first, second, columns = rows[pairs.first], rows[pairs.second], pairs.columns
        interval = self._intervals(pairs)
        residual = pairs.delta - calibration._correction_at(first, columns.get("q1"), interval)
        residual += calibration._correction_at(second, columns.get("q2"), interval)
        if calibration.speed is not None:
            distance = np.subtract(columns["d1"], columns["d2"], dtype=np.float64)
            residual += columns["s12"] - distance / calibration.speed
        self._before.add(pairs.delta)
        self._after.add(residual)
        self._crossings.add(first, second)
        if self._crossings.block == 1:
            self._before_sums.add(first, second, pairs.delta)
            self._after_sums.add(first, second, residual)
        for ends, signed in (first, residual), (second, -residual):
            self._sums += [np.bincount(ends, values, size) for values in (None, signed, signed**2)]
        self._across_groups += int((calibration.groups[first] != calibration.groups[second]).sum())

    @property
    def _improves(self) -> bool:
        """Or at least does no harm, in the standard deviation or in the core."""
        before, after = self._cores
        ratio = self._after.resolution / (self._before.resolution + 1e-6)
        return min(ratio, after.width / before.width) <= 1.001

    @cached_property
    def _cores(self) -> tuple[Core, Core]:
        return self._before.core(self._tick), self._after.core(self._tick)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Resolutions before and after, the worst channels, findings and warnings."""
        return {
            "pairs": self._after.count,
            "channels": int(np.count_nonzero(self._sums[0])),
            "resolution_before": self._before.resolution,
            "resolution_after": self._after.resolution,
            "core_resolution_before": self._cores[0].width / math.sqrt(2),
            "core_resolution_after": self._cores[1].width / math.sqrt(2),
            "worst_channels": self._worst_channels(),
            "dropped": dict(self._dropped),
            **reported(
                list(self._findings()),
                [*self._remarks(), *self._notes, *dropped_warnings(self._dropped)],
            ),
        }

    def _worst_channels(self) -> list[dict[str, Any]]:
        """Ranked by how far their residuals exceed the usual, in mean or in width."""
        rows = np.flatnonzero(self._sums[0])
        count = self._sums[0, rows]
        mean, square = self._sums[1:, rows] / count
        usual = max(float(np.median(square)), 1e-12)
        width = np.maximum(np.maximum(square - mean**2, 0) / usual, 1)
        surprise = count * (mean**2 / usual + width - 1 - np.log(width))
        return [
            {
                "channel": self._calibration.channels[rows[row]].item(),
                "pairs": int(count[row]),
                "mean": float(mean[row]),
                "rms": math.sqrt(square[row]),
            }
            for row in np.argsort(-surprise, kind="stable")[:_WORST]
        ]

    def _findings(self) -> Iterator[dict[str, Any]]:
        yield from inherited_findings(doubts(self._calibration))
        if not self._improves:
            before, after = self._before.resolution, self._after.resolution
            text = (
                f"the constants make the resolution worse: {before:.4g} ns becomes {after:.4g} ns. "
                "Check that they belong to these pairs, and that the times are not corrected yet"
            )
            yield entry("worse", text)
        if unknown := sorted(self._unknown, key=lambda channel: (str(type(channel)), channel)):
            text = f"no constant for {len(unknown):,} of the channels: {some_of(unknown)}"
            yield entry("no_constant", f"{text}; calibrate on pairs that have them", unknown)
        if outside := self._dropped[_OUTSIDE]:
            text = f"{outside:,} pairs lie outside every interval of the calibration"
            yield entry("no_constant", f"{text}; calibrate that part of the run too")
        if self._across_groups:
            text = f"{self._across_groups:,} pairs link groups that were calibrated apart"
            yield entry("across_groups", f"{text}; calibrate on pairs that link them")

    def _remarks(self) -> Iterator[str]:
        calibration = self._calibration
        by_file = calibration.intervals is not None and calibration.intervals.column == FILE
        if by_file and len(self._inputs) != len(calibration.inputs):
            yield (
                "the constants go by a file's place among the inputs, and were fitted on "
                f"{len(calibration.inputs):,} files, not {len(self._inputs):,}"
            )
        if same := [name for name in self._inputs if name in self._calibration.inputs]:
            yield f"the constants were fitted on {some_of(same)}, so this flatters them"


def validate(
    pairs: Any,
    calibration: Calibration | str | PathLike[str],
    *,
    strict: bool = False,
    progress: Progress = no_progress,
    **reading: Any,
) -> Validation:
    """Apply a time calibration to a ``Pairs``, or to files or a table, which are streamed.

    With ``strict``, any of the summary's ``findings`` raises a ``GpucalError``.
    """
    calibration = as_calibration(calibration)
    if calibration.kind != "time":
        raise InputError("validate takes time offsets, but this calibration holds gains")
    fitted_speed = calibration.speed is not None
    need = ("q1", "q2") * (calibration.walk is not None) + ("d1", "d2") * fitted_speed
    want, validation = ("s12",) * fitted_speed, Validation(calibration)
    if calibration.intervals is not None:
        want, held = (*want, "by"), unwrap(pairs)
        if not isinstance(held, PackedPairs):
            reading = reading | {"by": calibration.intervals.column}
        elif "by" not in held.columns:
            column = calibration.intervals.column
            raise InputError(
                f"the constants change with {column}: read the pairs with by={column!r}"
            )
    for chunk in Source.of(pairs, reading, need, want).stream(progress):
        validation._add(chunk)
    if not validation._after.count:
        where = ", ".join(validation._inputs) or "the pairs"
        raise InputError(f"{where}: no pair has a constant for both of its channels")
    return enforce(validation, strict)
