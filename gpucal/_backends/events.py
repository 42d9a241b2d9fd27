"""Pairs of one event, whose residuals are correlated."""

import zlib

import numpy as np

from gpucal._base.types import Array


def event_keys(events: Array) -> Array:
    """64 bits for each event, the same in every process."""
    if events.dtype.kind == "U":
        names, rows = np.unique(events, return_inverse=True)
        return np.array([zlib.crc32(name.encode()) for name in names], np.uint64)[rows]
    return events.view(np.uint64) if events.itemsize == 8 else events.astype(np.uint64)
