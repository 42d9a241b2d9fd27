"""Summing the pairs' pulls by event, where the pairs are."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._machines.machine import Record
from gpucal._machines.tables import KeySet, SumTable

# Events that come in order are summed a stretch at a time: one that fits a CPU's cache, or that
# keeps a GPU busy.
_STRETCH = {"cpu": 1 << 13, "cupy": 1 << 22}
# From this many pairs on, an event number that returns in a later input is another event.
# Finding it again would take 50 bytes a pair.
_MANY_PAIRS = 1 << 22


def add_scatter(pairs: HeldPairs, model: Record, events: Record, table: SumTable) -> None:
    """Add each channel's squared pull in each event to the table."""
    machine = pairs.machine
    alone = not events.struct.keys.data and events.struct.run == 1
    ends = [0, pairs.rows] if alone else _stretches(pairs, events)
    cells = KeySet(machine, 0 if alone else 2 * int(np.diff(ends).max()), slots_per_key=1.5)
    pulls = None if alone else machine.empty(cells.slots + 1)
    arguments = machine.record(
        "Scatter",
        model=model,
        events=events,
        begin=0,
        end=0,
        cells=cells.record,
        pulls=pulls,
        table=table.record,
    )
    launch = machine.launcher("Scatter", pairs.rows, arguments)
    for arguments.struct.begin, arguments.struct.end in pairwise(ends):
        if pulls is not None:
            cells.clear()
            machine.clear(pulls)
        launch()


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
