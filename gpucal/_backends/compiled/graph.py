"""Groups and links of pairs that a machine holds."""

from __future__ import annotations

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.model import Links, link_keys
from gpucal._base.hashing import lots
from gpucal._base.sorting import distinct
from gpucal._base.types import Array
from gpucal._machines.machine import Machine, Record, Resident
from gpucal._machines.rows import pick, take
from gpucal._machines.tables import KeySet

_BIRTHDAYS = 4096
# A square table of this many channels stays in the cache.
_FEW_CHANNELS = 300


def labels(
    machine: Machine, pairs: Record, least_weight: float, grouping: Record | None = None
) -> Array:
    """With a grouping, the rows are hits."""
    parents = machine.vector(np.arange(pairs.struct.channels), np.uint32)
    unions, loop = machine.zeros(1, np.uint64), "UniteHits" if grouping else "Unite"
    fields = {"pairs": pairs, "least_weight": least_weight, "parents": parents, "unions": unions}
    if grouping:
        fields = {"of": machine.record("Unite", **fields), "grouping": grouping}
    machine.run(loop, pairs.struct.rows, **fields)
    found = machine.get(parents).astype(np.int32)
    while ((roots := found[found]) != found).any():
        found = roots
    return found


def likely_links(pairs: HeldPairs) -> float:
    """About how many distinct links there are, from repeats among a few rows, as of birthdays."""
    if pairs.channels <= _FEW_CHANNELS and 8 * pairs.channels**2 < pairs.rows:
        return pairs.channels**2 / 2  # few enough, whatever they are
    rows = distinct((lots(np.arange(_BIRTHDAYS)) * pairs.rows).astype(np.int64))
    keys = link_keys(pick(pairs.packed.first, rows), pick(pairs.packed.second, rows))
    counts = np.unique(keys, return_counts=True)[1]
    repeats = int((counts * (counts - 1)).sum())
    return len(rows) * (len(rows) - 1) / repeats if repeats else pairs.rows


def merge(pairs: HeldPairs, weight: Resident | None, most: int) -> Links | None:
    """The distinct links with their summed weights, or None if they are more than ``most``."""
    if pairs.channels <= _FEW_CHANNELS:
        found = _tally(pairs, weight)
        return found if len(found.first) <= most else None
    machine, room = pairs.machine, min(most, pairs.rows, pairs.channels**2 // 2 + pairs.channels)
    links = KeySet(machine, room)
    table = pairs.new_table(links.slots + 1, 1)
    machine.run(
        "Merge", pairs.rows, pairs=pairs.record(weight), links=links.record, table=table.record
    )
    if links.overflowed():
        return None
    sums = machine.zeros(links.slots + 1)
    table.collector(sums)()
    slots, keys = links.contents()
    order = np.argsort(keys)
    values = machine.get(take(machine, sums, machine.vector(slots[order], np.int64)))
    keys = keys[order]
    return Links((keys >> 32).astype(np.int32), (keys & 0xFFFFFFFF).astype(np.int32), values)


def _tally(pairs: HeldPairs, weight: Resident | None) -> Links:
    table = pairs.new_table(pairs.channels**2, 1)
    pairs.machine.run("Tally", pairs.rows, pairs=pairs.record(weight), table=table.record)
    sums = np.asarray(table.collect()[0]).reshape(pairs.channels, pairs.channels)
    sums = np.triu(sums) + np.tril(sums, -1).T
    first, second = np.nonzero(sums)
    return Links(first.astype(np.int32), second.astype(np.int32), sums[first, second])
