"""Correcting the times and charges of hits, without losing a row, a column or precision."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._data.calibration import Calibration
from gpucal._data.channels import SEPARATOR, find_channels, join_labels
from gpucal._data.constant_table import ConstantTable
from gpucal._data.intervals import FILE, OUTSIDE
from gpucal._formats.arrow import as_lists
from gpucal._formats.outputs import suffix_of
from gpucal._formats.table import Chunk, fold
from gpucal._formats.text import TextTable
from gpucal._formats.writers import TableWriter
from gpucal._jobs.hit_counts import STATUS_NAMES, HitCounts, status_codes
from gpucal._jobs.provenance import clock_warnings
from gpucal._reading.columns import BY
from gpucal._reading.hits import open_hits, reject_timeless
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import closing_warnings
from gpucal._reading.rows import Rows
from gpucal._store.files import doubts

_PRECISION_NS = 1e-3
_ADDED = {
    "time": ("correction", "time_corrected", "time_fraction"),
    "gain": ("gain", "charge_corrected"),
}


class Corrector:
    """One table of hits, corrected a chunk at a time."""

    def __init__(
        self, hits: Any, given: list[Calibration], options: ReadOptions, with_status: bool = False
    ) -> None:
        options = replace(options, by=_changes_with(given, options))
        self._calibrations = {calibration.kind: calibration for calibration in given}
        if not 0 < len(given) == len(self._calibrations):
            raise InputError("give one time calibration, one gain calibration, or one of each")
        need = ["channel", *["time"] * ("time" in self._calibrations)]
        need += ["charge"] * any(each.kind == "gain" or each.walk for each in given)
        self._parts = {each.kind: _parts_in(each.channels) for each in given}
        readers = open_hits(hits, options, need, ["end"] * (max(self._parts.values()) > 1))
        if len(readers) > 1:
            raise InputError("apply corrects one table of hits at a time")
        self._reader, self._clock = readers[0], readers[0].clock
        # The corrected times are to count as the hits' own do.
        self._reader.turns_times = False
        self._unit = -self._clock.unit if options.counts_backwards else self._clock.unit
        added = {name for kind in self._calibrations for name in _ADDED[kind]}
        self._replaced = [name for name in self._reader.table.names if fold(name) in added]
        self._warnings = [warning for each in given for warning in doubts(each)]
        if "time" in self._calibrations:
            self._warnings += clock_warnings(
                self._calibrations["time"], options.choices, self._clock
            )
        self.counts = HitCounts(next((each.intervals for each in given if each.intervals), None))
        self._tables = {each.kind: ConstantTable(each) for each in given}
        self._statuses = {kind: status_codes(each.statuses) for kind, each in self._tables.items()}
        # A column of the input's own must not be lost.
        is_taken = "status" in map(fold, self._reader.table.names)
        self._status_column = with_status and ("constant_status" if is_taken else "status")
        if with_status and is_taken:
            self._warnings.append("the input has a column status, so ours is constant_status")

    @property
    def warnings(self) -> list[str]:
        """Once every chunk has been taken."""
        replaced = f"the input's own {', '.join(self._replaced)} gave way to new values"
        return self._warnings + closing_warnings([self._reader]) + [replaced] * bool(self._replaced)

    def check_room(self) -> None:
        """For the whole corrected table, which joining its chunks holds twice."""
        table = self._reader.table
        remedy = "write them to a file with gpucal apply"
        check_memory(table.rows, 16 * (len(table.names) + 2), "corrected hits", remedy)

    def write(self, path: Path, progress: Progress = no_progress) -> None:
        """Straight to the path."""
        from_text = isinstance(self._reader.table, TextTable)
        with TableWriter(path, tree="hits", from_text=from_text) as writer:
            for chunk in self.chunks(progress, can_mask=suffix_of(path) != ".root"):
                writer.write(chunk)

    def chunks(self, progress: Progress = no_progress, can_mask: bool = True) -> Iterator[Chunk]:
        """Without ``can_mask``, an integer time that is not corrected is its type's extreme."""
        reader = self._reader
        integer_type = self._integer_type(progress) if "time" in self._calibrations else None
        for rows, copy in reader.with_copies():
            added = self._correct(rows, integer_type)
            if integer_type is not None and not can_mask:
                limits = np.iinfo(integer_type)
                filled = np.ma.filled(added["time_corrected"], limits.min or limits.max)
                added["time_corrected"] = filled
            if rows.counts is not None:
                added = {name: as_lists(flat, rows.counts, name) for name, flat in added.items()}
            yield {name: copy[name] for name in copy if name not in self._replaced} | added
            progress("correcting", reader.share_read, 1)
        if not self.counts.hits:
            raise InputError(f"{reader.table.label}: no hits")

    def _integer_type(self, progress: Progress) -> Any:
        """The integer type of the corrected times, or None if floats will do. It takes a pass."""
        ends: list[int] = []
        for rows in self._reader:
            reject_timeless(rows)
            if len(times := rows.usable()["time"]):
                ends += [int(times.min()), int(times.max())]
                self._warnings += self._clock.coarse_warnings(times)
            progress("reading", self._reader.share_read, 1)
        margin = math.ceil(_largest_correction(self._tables["time"]) / self._clock.unit) + 2
        low, high = min(ends, default=0) - margin, max(ends, default=0) + margin
        if math.ulp(max(-low, high)) * self._clock.unit <= _PRECISION_NS:
            return None
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min < low and high < np.iinfo(dtype).max:
                return dtype
        raise InputError(
            f"{self._reader.table.label}: times from {min(ends)} to {max(ends)} do not fit 64 bits "
            "once corrected. If one of them means no hit, declare it with --missing"
        )

    def _correct(self, rows: Rows, integer_type: Any) -> dict[str, Array]:
        reject_timeless(rows)
        columns, added = rows.columns, dict[str, Array]()
        unusable = False if rows.unusable is None else rows.unusable
        status = np.zeros(len(columns["channel"]), np.uint8)
        for kind, table in self._tables.items():
            ids = self._ids(kind, rows)
            channels, interval = find_channels(table.calibration.channels, ids), None
            if table.calibration.intervals is not None:
                interval = table.intervals_at(channels, columns[BY])
                self.counts.note_outside(columns[BY][(interval < 0) & np.logical_not(unusable)])
                rows.reject(interval < 0, OUTSIDE)
            found = table.find(channels, interval)
            status = np.maximum(status, self._statuses[kind][found])
            shifts = table.corrections(channels, found, columns.get("charge"))
            shifts = np.where(unusable, np.nan, shifts)
            if kind == "gain":
                gains = np.exp(shifts)
                added |= {"gain": gains, "charge_corrected": columns["charge"] / gains}
            else:
                added |= _corrected_times(columns, shifts / self._unit, integer_type)
            failed = np.isnan(added["charge_corrected"] if kind == "gain" else shifts)
            if failed.any():
                self._reject_unknown(rows, kind, ids, np.isnan(table.offsets[found]))
                rows.reject(failed, "empty charge")
        status = self.counts.add(status, rows)
        return added | ({self._status_column: STATUS_NAMES[status]} if self._status_column else {})

    def _ids(self, kind: Literal["time", "gain"], rows: Rows) -> Array:
        columns, channel = rows.columns, rows.columns["channel"]
        usable = channel if rows.unusable is None else channel[~rows.unusable]
        if not len(usable) or self._parts[kind] <= _parts_in(usable):
            return channel
        if "end" not in columns:
            raise InputError(
                f"the calibration's channels are such as {self._calibrations[kind].channels[0]}, "
                f"but {self._reader.table.label} has no column end for BAR/END. Name yours with "
                "--column end=NAME, or name all parts, as in --column channel=BOARD,CHANNEL"
            )
        return join_labels([channel, columns["end"]])

    def _reject_unknown(self, rows: Rows, kind: str, ids: Array, unknown: Array) -> None:
        usable = unknown if rows.unusable is None else unknown & ~rows.unusable
        self.counts.unknown.update(np.unique(ids[usable]).tolist())
        rows.reject(unknown, "without a constant" if kind == "time" else "without a gain")


def summary_of(correctors: Sequence[Corrector]) -> dict[str, Any]:
    """Once every chunk of each has been taken."""
    warnings = [text for corrector in correctors for text in corrector.warnings]
    return HitCounts.total([corrector.counts for corrector in correctors]).summary(warnings)


def _changes_with(calibrations: list[Calibration], options: ReadOptions) -> str | None:
    """The column of the hits that picks their constants."""
    columns = sorted({each.intervals.column for each in calibrations if each.intervals})
    if len(columns) > 1:
        raise InputError(f"the calibrations change with {' and '.join(columns)}: apply each alone")
    if columns == [FILE] and not {BY, FILE} & {*options.columns}:
        raise InputError(
            "these constants change from file to file: say with --at N which file's are meant, "
            "counting the calibration's inputs from 0"
        )
    return columns[0] if columns else None


def _parts_in(channels: Array) -> int:
    """The parts that all have at least: two in BAR/END or BOARD/CHANNEL."""
    if channels.dtype.kind != "U":
        return 1
    return 1 + int(np.char.count(channels, SEPARATOR).min(initial=np.iinfo(np.int8).max))


def _largest_correction(table: ConstantTable) -> float:
    def largest(values: Array) -> float:
        return float(np.fmax.reduce(np.abs(values), initial=0))

    calibration, offset = table.calibration, largest(table.offsets)
    if calibration.walk is None:
        return offset
    scale = 1 if calibration.walk_scales is None else largest(calibration.walk_scales)
    return offset + scale * largest(calibration.walk.values)


def _corrected_times(
    columns: dict[str, Array], correction: Floats, integer_type: Any
) -> dict[str, Array]:
    time, shift = columns["time"], columns.get("time_fraction", 0) - correction
    if integer_type is None:
        return {"correction": correction, "time_corrected": (time + shift).astype(np.float64)}
    absent = np.isnan(shift)
    whole = np.where(absent, 0, time)
    if time.dtype.kind == "f":
        shift += whole - np.floor(whole)
        whole = np.floor(whole)
    steps = np.floor(np.where(absent, 0, shift))
    # Modulo 2^64, which is exact for unsigned times too.
    whole = whole.astype(integer_type) + steps.astype(np.int64).astype(integer_type)
    return {
        "correction": correction,
        "time_corrected": np.ma.MaskedArray(whole, absent) if absent.any() else whole,
        "time_fraction": shift - steps,
    }
