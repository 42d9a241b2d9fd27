"""Sums over hits, where the pairs are. A hit is one channel in one event."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._base.threads import in_threads, threads_for
from gpucal._base.types import Array
from gpucal._machines.machine import Record, Resident
from gpucal._machines.tables import KeySet, SumTable
from gpucal._machines.vectors import Vector

# Events that come in order are summed a stretch at a time: one that fits a CPU's cache, or that
# keeps a GPU busy.
_STRETCH = {"cpu": 1 << 13, "cupy": 1 << 22}
_SPARSE_HITS = 1 << 15
# From this many pairs on, an event number that returns in a later input is another event.
# Finding it again would take 50 bytes a pair.
_MANY_PAIRS = 1 << 22


def scatter(
    pairs: HeldPairs, model: Record, events: Record, offsets: Vector
) -> tuple[Vector, Vector]:
    """Each channel's squared pull in each event, summed over the events; and its hits."""
    squares, hits = _over_hits(
        pairs, events, [offsets], 2, lambda table: {"Scatter": {"model": model, "table": table}}
    )
    # Rounding can leave a sum of squares just below zero.
    return np.maximum(squares, 0.0), hits


def count_hits(pairs: HeldPairs, events: Record, weight: Resident | None) -> Vector:
    """Of each channel. Any ``weight`` is multiplied by each pair's share of its hits."""

    def loops(table: Record) -> dict[str, dict[str, Any]]:
        counting = {"CountHits": {"pairs": pairs.record(), "table": table}}
        weighing = {"WeighHits": {"pairs": pairs.record(), "weight": weight}}
        return counting if weight is None else counting | weighing

    return _over_hits(pairs, events, [], 1, loops)[0]


def first_hits(pairs: HeldPairs, events: Record, most: int) -> Vector:
    """Of each channel, counted no further than ``most``. This takes no memory for each pair."""
    machine, table = pairs.machine, pairs.table(1)
    table.fill()
    machine.run(
        "FirstHits",
        pairs.rows,
        pairs=pairs.record(),
        events=events,
        most=most,
        lists=machine.zeros(pairs.channels * most, np.uint32),
        is_full=machine.zeros(pairs.channels, np.uint8),
        full_lists=machine.zeros(1, np.uint64),
        table=table.record,
    )
    return table.collect()[0]


def _over_hits(
    pairs: HeldPairs,
    events: Record,
    inputs: list[Vector],
    sums: int,
    loops: Callable[[Record], dict[str, dict[str, Any]]],
) -> list[Vector]:
    """Run some loops, given with their fields for a table, on each stretch. Returns its sums."""
    machine, width = pairs.machine, sums + len(inputs)
    alone = not events.struct.keys.data and events.struct.run == 1
    threads = threads_for(pairs.rows) if machine.name == "cpu" else 1
    ends = (
        np.linspace(0, pairs.rows, threads + 1, dtype=int) if alone else _stretches(pairs, events)
    )
    stretches = np.c_[ends[:-1], ends[1:]]

    def share(stretches: Array) -> list[Vector]:
        copies = 1 if machine.name == "cpu" else machine.copies(width * pairs.channels, pairs.rows)
        table = SumTable(machine, pairs.channels, width, copies)
        table.fill(*inputs)
        # A sparse set spares most collisions, but a long stretch has no memory for that.
        most = 0 if alone else 2 * int(np.diff(stretches).max())
        keys = KeySet(machine, most, slots_per_key=2 if most < _SPARSE_HITS else 1.5)
        values = None if alone else machine.empty(keys.slots + 1)
        hits = machine.record(
            "Hits", rows=pairs.rows, events=events, begin=0, end=0, set=keys.record, values=values
        )
        records = {
            loop: machine.record(loop, hits=hits, **fields)
            for loop, fields in loops(table.record).items()
        }
        launches = [machine.launcher(loop, pairs.rows, record) for loop, record in records.items()]
        for begin, end in stretches.tolist():
            if values is not None:
                keys.clear()
                machine.clear(values)
            for record, launch in zip(records.values(), launches, strict=True):
                record.struct.hits.begin, record.struct.hits.end = begin, end
                launch()
        return table.collect(sums)

    shares = in_threads(share, np.array_split(stretches, min(threads, len(stretches))))
    return [sum(each) for each in zip(*shares, strict=True)]


def _are_in_order(pairs: HeldPairs, events: Record) -> bool:
    """But for descents where another input begins."""
    machine, count = pairs.machine, pairs.machine.zeros(1)
    machine.run("Descents", pairs.rows, events=events, count=count)
    restarts = len(pairs.packed.origin.input_starts) - 1 if pairs.rows >= _MANY_PAIRS else 0
    return bool(machine.get(count)[0] <= restarts)


def _stretches(pairs: HeldPairs, events: Record) -> list[int]:
    """The ends of stretches of rows that no event crosses."""
    machine, step = pairs.machine, _STRETCH[pairs.machine.name]
    if pairs.rows <= step or not _are_in_order(pairs, events):
        return [0, pairs.rows]
    cuts = machine.empty(pairs.rows // step, np.int64)
    machine.run("EventCuts", len(cuts), events=events, step=step, count=len(cuts), cuts=cuts)
    return sorted({0, *machine.get(cuts).tolist(), pairs.rows})
