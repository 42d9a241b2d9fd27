"""Summing the pairs' pulls by event, where the pairs are."""

from __future__ import annotations

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._base.threads import in_threads, threads_for
from gpucal._base.types import Array, Floats
from gpucal._machines.machine import Record
from gpucal._machines.tables import KeySet, SumTable

# Events that come in order are summed a stretch at a time: one that fits a CPU's cache, or that
# keeps a GPU busy.
_STRETCH = {"cpu": 1 << 12, "cupy": 1 << 22}
_SPARSE_HITS = 1 << 15
# From this many pairs on, an event number that returns in a later input is another event.
# Finding it again would take 50 bytes a pair.
_MANY_PAIRS = 1 << 22


def scatter(pairs: HeldPairs, model: Record, events: Record, offsets: Floats) -> Floats:
    """Each channel's squared pull in each event, summed over the events."""
    machine = pairs.machine
    alone = not events.struct.keys.data and events.struct.run == 1
    threads = threads_for(pairs.rows) if machine.name == "cpu" else 1
    ends = (
        np.linspace(0, pairs.rows, threads + 1, dtype=int) if alone else _stretches(pairs, events)
    )
    stretches = np.c_[ends[:-1], ends[1:]]

    def share(stretches: Array) -> Floats:
        copies = 1 if machine.name == "cpu" else machine.copies(2 * pairs.channels, pairs.rows)
        table = SumTable(machine, pairs.channels, 2, copies)
        table.fill(offsets)
        # A sparse set spares most collisions, but a long stretch has no memory for that.
        hits = 0 if alone else 2 * int(np.diff(stretches).max())
        cells = KeySet(machine, hits, slots_per_key=4 if hits < _SPARSE_HITS else 1.5)
        pulls = None if alone else machine.empty(cells.slots + 1)
        fields = {"model": model, "events": events, "cells": cells.record, "pulls": pulls}
        arguments = machine.record("Scatter", **fields, begin=0, end=0, table=table.record)
        launch = machine.launcher("Scatter", pairs.rows, arguments)
        for arguments.struct.begin, arguments.struct.end in stretches.tolist():
            if pulls is not None:
                cells.clear()
                machine.clear(pulls)
            launch()
        return np.asarray(table.collect()[0])

    sums = in_threads(share, np.array_split(stretches, min(threads, len(stretches))))
    # Rounding can leave a sum of squares just below zero.
    return np.asarray(np.maximum(np.sum(sums, axis=0), 0))


def _stretches(pairs: HeldPairs, events: Record) -> list[int]:
    """The ends of stretches of rows that no event crosses."""
    machine, step = pairs.machine, _STRETCH[pairs.machine.name]
    if pairs.rows <= step:
        return [0, pairs.rows]
    descents = machine.zeros(1)
    machine.run("Descents", pairs.rows, events=events, count=descents)
    restarts = len(pairs.packed.origin.input_starts) - 1 if pairs.rows >= _MANY_PAIRS else 0
    if machine.get(descents)[0] > restarts:
        return [0, pairs.rows]
    cuts = machine.empty(pairs.rows // step, np.int64)
    machine.run("EventCuts", len(cuts), events=events, step=step, count=len(cuts), cuts=cuts)
    return sorted({0, *machine.get(cuts).tolist(), pairs.rows})
