"""Hits from files and tables."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Progress, no_progress
from gpucal._data.arrays import EXACT_IN_FLOAT
from gpucal._data.channels import common_channels
from gpucal._data.clock import Clock
from gpucal._data.pairs import describe_dropped
from gpucal._formats.table import fold
from gpucal._reading.columns import BY, find_columns
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader, Rows, open_readers, read_all


@dataclass(frozen=True, eq=False)
class Hits:
    """Hits in the order of their files, with ``time`` in its stored type and unit."""

    columns: dict[str, Array]
    # Each hit's input, from 0: equal event numbers of different inputs are different events.
    source: Array
    clock: Clock
    dropped: dict[str, int]
    warnings: tuple[str, ...]
    inputs: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.source)


def open_hits(
    sources: Any, options: ReadOptions, need: Collection[str], want: Collection[str]
) -> list[Reader]:
    """Readers of these columns and of those that the options imply."""
    if options.min_charge is not None:
        need = [*need, "charge"]
    if "time" in need and fold(str(options.columns.get("time"))) == "time_corrected":
        want = [*want, "time_fraction"]
    return open_readers(sources, options, dict.fromkeys(need), want)


def reject_timeless(rows: Rows) -> None:
    """Mark the hits whose time is not finite."""
    for name in ("time", "time_fraction"):
        if name in rows.columns and rows.columns[name].dtype.kind == "f":
            rows.reject(~np.isfinite(rows.columns[name]), "non-finite")


def read_hits(
    sources: Any,
    options: ReadOptions,
    *,
    need: Collection[str] = (),
    want: Collection[str] = (),
    progress: Progress = no_progress,
) -> Hits:
    """``channel``, ``time``, the columns in ``need``, and those in ``want`` that are there."""
    # Where each row is one event's lists, the row's number serves as the event's.
    needed = ["channel", "time", *(name for name in need if name != "event")]
    by_event = "event" in (*need, *want)
    readers = open_hits(sources, options, needed, [*want, *["event"] * ("event" in need)])
    total = sum(reader.table.rows for reader in readers)
    check_memory(total, 8 * len(readers[0].found), "hits", "take a few files at a time")
    kept = {*needed, *need, *want, "time_fraction", BY}
    chunks, origins, dropped = [], [], Counter[str]()
    for reader, rows in read_all(readers, progress):
        if by_event and "event" not in rows.columns and rows.counts is not None:
            rows.columns["event"] = rows.table_rows(len(rows.columns["time"]))
        if "event" in need and "event" not in rows.columns:
            find_columns(reader.table, ["event"], (), options.columns)
            raise InputError(f"{reader.table.label} has a column event, but other inputs do not")
        reject_timeless(rows)
        dropped += rows.dropped
        if len((chunk := rows.usable())["time"]):
            chunks.append(chunk)
            origins.append(readers.index(reader))
    inputs = tuple(reader.table.label for reader in readers)
    if not chunks:
        why = f" (dropped: {describe_dropped(dropped)})" if dropped else ""
        raise InputError(f"{', '.join(inputs)}: no usable hits{why}")
    lengths = [len(chunk["time"]) for chunk in chunks]
    source = np.repeat(np.array(origins, np.min_scalar_type(len(readers))), lengths)
    names = [name for name in chunks[0] if name in kept and all(name in c for c in chunks)]
    columns = {name: join([chunk.pop(name) for chunk in chunks], name) for name in names}
    warnings = [warning for reader in readers for warning in reader.warnings]
    warnings += options.clock.coarse_warnings(columns["time"])
    return Hits(columns, source, options.clock, dict(dropped), tuple(warnings), inputs)


def join(parts: list[Array], name: str) -> Array:
    """Chunks of one column, whose types may differ, without rounding any value."""
    kinds = {part.dtype.kind for part in parts}
    if len(kinds) > 1 and "f" not in kinds:
        parts = common_channels(parts)
    elif len(kinds) > 1:
        integers = [part for part in parts if part.dtype.kind in "iu" and len(part)]
        if any(max(int(part.max()), -int(part.min())) > EXACT_IN_FLOAT for part in integers):
            raise InputError(
                f"{name} holds integers beyond 2^53 in one part of the input and floats in "
                "another, and no type holds both exactly"
            )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
