"""Pairs from files and tables."""

import json
import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.memory import FEWER_FILES, check_memory
from gpucal._base.types import Array, Progress, no_progress
from gpucal._data.clock import Clock
from gpucal._data.origin import starts_of
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import BYTES_PER_COLUMN, BYTES_PER_ROW, OPTIONAL_COLUMNS, PackedPairs
from gpucal._formats.table import Part, bare_name
from gpucal._reading.columns import BY
from gpucal._reading.completion import incomplete_ids
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader, closing_warnings, open_readers, read_all
from gpucal._reading.rows import Rows
from gpucal._reading.spare import SpareColumns


def load_pairs(
    sources: Any,
    options: ReadOptions,
    *,
    need: Collection[str] = (),
    want: Collection[str] = (),
    progress: Progress = no_progress,
    allow_empty: bool = False,
) -> PackedPairs:
    """All pairs, with the optional columns in ``need`` and those in ``want`` that are there.

    Naming ``t1``, ``t2`` or ``s12`` in ``want`` makes it optional too, and zero where absent.
    Naming ``raw`` keeps ``s12``, so that t1 − t2 can be had back from Δ. With ``options.by``,
    that column is kept as ``by``.
    """
    readers = _open(sources, options, need, want)
    kept = kept_columns(readers[0].found, (*need, *want), options)
    expected = sum(reader.table.rows for reader in readers)
    check_room(expected, kept)
    builder = PairsBuilder(kept, expected_rows=expected)
    spare, ends = SpareColumns(), dict.fromkeys(readers, 0)
    for reader, rows in read_all(readers, progress):
        spare.mark(reader, rows)
        if len(builder) > expected:  # the estimate for a compressed file may be far too low
            check_room(len(builder) // 4, kept)
        _add(builder, rows, reader)
        ends[reader] = len(builder)
    builder.warnings += closing_warnings(readers)
    pairs = _finish(builder, readers, allow_empty)
    starts = starts_of([*ends.values()])
    origin = replace(pairs.origin, excerpt=spare.fill(pairs.origin.excerpt), input_starts=starts)
    return replace(pairs, origin=origin)


def stream_pairs(
    sources: Any,
    options: ReadOptions,
    *,
    need: Collection[str] = (),
    want: Collection[str] = (),
    progress: Progress = no_progress,
    allow_empty: bool = False,
) -> Iterator[PackedPairs]:
    """As ``load_pairs``, a chunk at a time. Each has its own channels, and may have no rows.

    The readers' warnings come last, in a chunk without rows.
    """
    readers = _open(sources, options, need, want)
    nothing, total = PairsBuilder(), 0
    for reader, rows in read_all(readers, progress):
        builder = PairsBuilder(kept_columns(reader.found, (*need, *want), options))
        _add(builder, rows, reader)
        nothing.dropped += builder.dropped
        total += len(builder)
        yield _finish(builder, [reader], allow_empty=True)
    if not total:
        _finish(nothing, readers, allow_empty)
    if warnings := closing_warnings(readers):
        yield replace(PairsBuilder().finish(allow_empty=True), warnings=tuple(warnings))


def split_sources(
    paths: Any,
    options: ReadOptions,
    shares: int,
    need: Collection[str] = (),
    want: Collection[str] = (),
) -> list[list[Part]]:
    """At most ``shares`` runs of files and Parquet row groups, none empty, of similar size."""
    return share_out(_open(paths, options, need, {*want, "weight"}), shares)


def share_out(readers: list[Reader], shares: int, *, whole_files: bool = False) -> list[list[Part]]:
    pieces: list[tuple[Part, int | None, int]] = []
    for reader in readers:
        # Workers have working folders of their own.
        file = Part(str(Path(reader.source.path).absolute()), place=reader.place)
        groups = () if whole_files else reader.table.group_rows
        pieces += [(file, *group) for group in enumerate(groups)] or [
            (file, None, reader.table.rows)
        ]
    total, done = max(sum(rows for *_, rows in pieces), 1), 0
    result: dict[int, list[Part]] = {}
    for file, group, rows in pieces:
        parts = result.setdefault(min((done + rows // 2) * shares // total, shares - 1), [])
        done += rows
        if group is None:
            parts.append(file)
        else:
            earlier = parts.pop().row_groups if group and parts else None
            parts.append(
                file._replace(row_groups=range(earlier.start if earlier else group, group + 1))
            )
    return list(result.values())


def _open(
    sources: Any, options: ReadOptions, need: Collection[str], want: Collection[str]
) -> list[Reader]:
    times = ["dt"] if "dt" in options.columns else ["t1", "t2"]
    needed = ["ch1", "ch2", *(name for name in times if "t1" not in want)]
    needed += [name for name in need if name != BY]
    if options.speed is not None:
        needed += ["d1", "d2"]
    elif options.s12 is None and "s12" not in want:
        needed += ["s12"]
    if options.min_charge is not None:
        needed += ["q1", "q2"]
    wanted = [name for name in want if name not in (*needed, "raw", BY)]
    readers = open_readers(sources, options, dict.fromkeys(needed), wanted)
    for table in (reader.table for reader in readers):
        if options.s12 is not None and "s12" in map(bare_name, table.names):
            table.warnings.append(f"{table.label}: --s12 is used in place of its column s12")
    readers[0].table.warnings += incomplete_ids(readers)
    return readers


def kept_columns(
    present: Collection[str], asked: Collection[str], options: ReadOptions
) -> list[str]:
    """Those that are held for every pair."""
    kept = [name for name in OPTIONAL_COLUMNS if name in present and name in asked]
    kept += [BY] * (options.by is not None)
    return kept + ["s12"] * ("raw" in asked or "d1" in kept)


def check_room(pairs: int, kept: Collection[str], advice: str = "") -> None:
    size = BYTES_PER_ROW + BYTES_PER_COLUMN * len({*kept} - {"s12"})
    check_memory(pairs, size, "pairs", f"{FEWER_FILES}. {advice}" if advice else FEWER_FILES)


def replace_s12(table: dict[str, Array], options: ReadOptions, clock: Clock, unit: float) -> None:
    """By ``--speed``, or ``--s12`` in counts of ``clock``. The table counts in ``unit`` ns."""
    if options.speed is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            distance = np.subtract(table["d1"], table["d2"], dtype=np.float64)
            table["s12"] = distance / (options.speed * unit)
    elif options.s12 is not None:
        s12 = -options.s12 if options.counts_backwards else options.s12
        table["s12"] = np.broadcast_to(s12 * (clock.unit / unit), len(table["ch1"]))


def _add(builder: PairsBuilder, rows: Rows, reader: Reader) -> None:
    table, clock = rows.usable(), reader.clock
    if "dt" in table:
        table["t1"] = table.pop("dt")
    replace_s12(table, reader.options, clock, clock.unit)
    table = dict.fromkeys(("t1", "t2", "s12"), np.broadcast_to(0.0, len(table["ch1"]))) | table
    builder.dropped += rows.dropped
    builder.add(table, clock)


def _finish(builder: PairsBuilder, readers: list[Reader], allow_empty: bool) -> PackedPairs:
    inputs = tuple(dict.fromkeys(reader.table.label for reader in readers))
    pairs = builder.finish(inputs, allow_empty=allow_empty)
    widest = max(_window(reader.table.notes) for reader in readers)
    window = widest if widest < math.inf else None
    origin = replace(pairs.origin, window=window, choices=readers[0].options.choices)
    return replace(pairs, warnings=(*pairs.warnings, *stray_names(pairs.channels)), origin=origin)


def _window(notes: str | bytes) -> float:
    """In ns, as ``gpucal pairs`` noted it; infinite if it did not."""
    try:
        window = float(json.loads(notes)["window_ns"])
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return math.inf
    return window if window >= 0 else math.inf


def stray_names(channels: Array) -> list[str]:
    """A few names among numbered channels are more likely typos, or marks for "unknown"."""
    if channels.dtype.kind != "U":
        return []
    names = channels[~np.char.isdecimal(np.char.lstrip(channels, "-"))].tolist()
    if not 0 < 2 * len(names) < len(channels):
        return []
    shown = ", ".join(map(repr, names[:5]))
    return [f"most channels are numbers, but these were read as channels too: {shown}"]
