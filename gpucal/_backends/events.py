"""Pairs of one event, whose residuals are correlated."""

import zlib
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpucal._base.threads import in_threads, split_rows
from gpucal._base.types import Array
from gpucal._data.pairs import PackedPairs

_BLOCK = 1 << 15


def event_keys(events: Array) -> Array:
    """64 bits for each event, the same in every process."""
    if events.dtype.kind == "U":
        names, rows = np.unique(events, return_inverse=True)
        return np.array([zlib.crc32(name.encode()) for name in names], np.uint64)[rows]
    return events.view(np.uint64) if events.itemsize == 8 else events.astype(np.uint64)


def event_cells(pairs: PackedPairs, events: Array) -> tuple[Array, Array, Array]:
    """Each pair's two cells, and each cell's channel. A cell is one channel in one event."""
    ends = pairs.first, pairs.second
    if not (events[1:] >= events[:-1]).all():
        order = np.argsort(events, kind="stable")
        ordered = replace(pairs, first=ends[0][order], second=ends[1][order])
        first, second, owners = event_cells(ordered, events[order])
        first[order], second[order] = first.copy(), second.copy()
        return first, second, owners

    cells = np.empty((2, len(events)), np.uint32)

    def number(rows: slice) -> Array:
        """Count the cells of some whole events from zero, and return their channels."""
        event = np.cumsum(np.diff(events[rows], prepend=events[rows.start]) != 0) << 32
        keys = np.stack([event + end[rows] for end in ends], axis=1).ravel()
        order = np.argsort(keys, kind="stable")  # fast on nearly sorted keys
        keys, numbers = keys[order], np.empty(len(keys), np.uint32)
        opens = np.diff(keys, prepend=-1) != 0
        numbers[order] = np.cumsum(opens, dtype=np.uint32) - 1
        cells[:, rows] = numbers.reshape(-1, 2).T
        channels: Array = keys[opens].astype(np.uint32)
        return channels

    cuts = np.unique(np.searchsorted(events, events[::_BLOCK])).tolist()
    parts = [slice(*span) for span in pairwise([*cuts, len(events)])]
    shares = [[p for p in parts if s.start <= p.start < s.stop] for s in split_rows(len(events))]
    numbered = in_threads(lambda share: [number(rows) for rows in share], shares)
    channels, counted = [some for share in numbered for some in share], 0
    for rows, some in zip(parts, channels, strict=True):
        cells[:, rows] += np.uint32(counted)
        counted += len(some)
    return cells[0], cells[1], np.concatenate(channels)
