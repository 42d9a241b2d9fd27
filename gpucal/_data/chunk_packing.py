"""Writing one chunk's codes and Δ: by the loop of ``kernels/packing.h``, or else in NumPy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array
from gpucal._data.clock import Clock
from gpucal._data.coding import ChunkChannels
from gpucal._machines.machine import Machine, Resident, is_readable


class ChunkTarget(NamedTuple):
    """Where a chunk is packed, from row ``start`` on. A row to be dropped gets no finite Δ."""

    start: int
    first: Resident
    second: Resident
    delta: Resident


class ChunkCounts(NamedTuple):
    """The rows of a chunk that were dropped, and the channels of the others."""

    self_pairs: int
    non_finite: int
    # The keys of the usable pairs.
    used_keys: Array


def write_chunk(
    machine: Machine | None,
    table: Mapping[str, Resident],
    keys: ChunkChannels,
    clock: Clock,
    to: ChunkTarget,
) -> ChunkCounts | None:
    """None if a key is beyond its limit."""
    if machine is None:
        return _write_in_numpy(table, keys, clock, to)
    t1, t2, period, rows = table["t1"], table["t2"], clock.period or 0.0, len(keys.first)
    if not all(is_readable(t.dtype) and not hasattr(t, "mask") for t in (t1, t2)):
        t1, t2, period = _differences(table, clock), np.broadcast_to(0.0, rows), 0.0
    times = machine.record(
        "Times",
        size=rows,
        t1=machine.put(t1),
        t2=machine.put(t2),
        period=period,
        whole_period=0 if period % 1 else int(period) % 2**64,
    )
    used, counts = machine.zeros(keys.limit, np.uint8), machine.zeros(3)
    machine.run(
        "Pack",
        rows,
        rows=rows,
        key1=machine.put(keys.first),
        key2=machine.put(keys.second),
        keys=keys.limit,
        codes=None if keys.codes is None else machine.put(keys.codes),
        times=times,
        s12=machine.put(table["s12"]),
        unit=clock.unit,
        **to._asdict(),
        used=used,
        counts=counts,
    )
    self_pairs, non_finite, beyond = map(int, machine.get(counts))
    return (
        None if beyond else ChunkCounts(self_pairs, non_finite, np.flatnonzero(machine.get(used)))
    )


def _differences(table: Mapping[str, Array], clock: Clock) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return clock.difference(table["t1"], table["t2"])


def _write_in_numpy(
    table: Mapping[str, Array], keys: ChunkChannels, clock: Clock, to: ChunkTarget
) -> ChunkCounts:
    assert keys.codes is not None
    rows = slice(to.start, to.start + len(keys.first))
    to.first[rows], to.second[rows] = keys.codes[keys.first], keys.codes[keys.second]
    delta, alike = to.delta[rows], keys.first == keys.second
    with np.errstate(invalid="ignore", over="ignore"):
        delta[:] = (_differences(table, clock) - table["s12"]) * clock.unit
    delta[alike] = np.nan
    usable, used = np.isfinite(delta), np.zeros(keys.limit, bool)
    used[keys.first[usable]] = used[keys.second[usable]] = True
    self_pairs = int(alike.sum())
    return ChunkCounts(self_pairs, int((~usable).sum()) - self_pairs, np.flatnonzero(used))
