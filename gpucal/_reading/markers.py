"""Values such as −999 that stand for "no value"."""

from collections.abc import Iterable

import numpy as np

from gpucal._base.threads import blocks
from gpucal._base.types import Array
from gpucal._reading.columns import BY, CHANNELS, CHARGES, LABELS, TIMES

_BLOCK = 1 << 16
_NINES = [10**digits - 1 for digits in range(3, 13)]
_USUAL = {
    *(-1, -99, -1000, -999.9, -999.99, -9999.9, -(2**15), -(2**31), -(2**63)),
    *_NINES,
    *(-nines for nines in _NINES),
    *(2**bits - 1 for bits in (15, 16, 31, 32, 63, 64)),
}


def applies(marker: float, column: str) -> bool:
    """Whether the marker can mean "no value" here: 0 may mark a time, but is a channel too."""
    if column in TIMES:
        return True
    if column in (*LABELS, BY):
        return column in (*CHANNELS, BY) and marker < 0
    return abs(marker) >= 99 or (column in CHARGES and marker < 0)


def marked(values: Array, markers: Iterable[float], column: str) -> Array | None:
    """The rows that hold a declared marker."""
    if values.dtype.kind not in "iuf":
        return None
    with np.errstate(over="ignore"):
        hits = [values == _exact(marker) for marker in markers if applies(marker, column)]
    return np.logical_or.reduce(hits) if hits else None


def _exact(marker: float) -> float:
    # Plain Python numbers compare in the column's own type.
    return int(marker) if marker % 1 == 0 else float(marker)


def evident_marker(values: Array, column: str) -> float | None:
    """A usual marker that is the column's extreme, and is far off or far too frequent."""
    if values.dtype.kind not in "iuf" or not len(values):
        return None
    extremes = (np.fmin,) if column in LABELS else (np.fmin, np.fmax)
    # Block by block, so that the second extreme finds the values in the cache.
    parts = (values[rows] for rows in blocks(slice(0, len(values)), _BLOCK))
    found = np.array([[extreme.reduce(part) for extreme in extremes] for part in parts])
    for extreme, of_blocks in zip(extremes, found.T, strict=True):
        value = extreme.reduce(of_blocks)
        marker = float(str(value)) if values.dtype.kind == "f" else int(value)
        if marker not in _USUAL or not applies(marker, column):
            continue
        others = values[values != value]
        if not len(others):
            continue
        nearest = extreme.reduce(others)
        apart = abs(marker) >= 99 and float(nearest) / marker < 0.5
        frequent = len(values) - len(others) > 5 * np.count_nonzero(others == nearest) + 5
        if apart or frequent:
            return _exact(marker)
    return None
