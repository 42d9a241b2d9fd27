"""The pairs that a calibration has constants for, as a fit of plain offsets needs them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats
from gpucal._data.calibration import Calibration, latest
from gpucal._data.channels import find_channels
from gpucal._data.constant_table import ConstantTable
from gpucal._data.hits import PackedHits
from gpucal._data.intervals import OUTSIDE
from gpucal._data.local_fit import LocalFit
from gpucal._data.pairs import PackedPairs

# The kinds of ``Origin.tallies``: by channel, its pairs that were left out, and those of them in
# which it lacked a constant itself; and Σ Δ² before any changes were taken out.
LEFT_OUT, UNKNOWN, SQUARE = "left out", "unknown", ("square", None)
# The excerpt's column for Δ as it was read.
AS_READ = "delta as read"


def latest_offsets(calibration: Calibration) -> Floats:
    """Those of the last interval, which a fit of ``covered`` pairs should find again."""
    return np.nan_to_num(latest(calibration).offsets)


def covered(pairs: PackedPairs, calibration: Calibration) -> PackedPairs:
    """The others are counted. If constants change, Δ is moved as if the latest had always held."""
    intervals, by = calibration.intervals, pairs.columns.get("by", np.empty(0))
    if intervals is not None and not (inside := intervals.find(by) >= 0).all():
        why = intervals.explain_outside(by[~inside])
        pairs = replace(pairs, warnings=(*pairs.warnings, why)).keep(inside, OUTSIDE)
    constants = ConstantTable(calibration)
    rows = find_channels(calibration.channels, pairs.channels)
    if not len(pairs) or (not intervals and np.isfinite(constants.offsets[rows]).all()):
        return pairs
    ends = (pairs.first,) if isinstance(pairs, PackedHits) else (pairs.first, pairs.second)
    offsets = [_offsets(constants, rows.take(end), pairs.columns) for end in ends]
    is_covered = np.isfinite(offsets[0]) & np.isfinite(offsets[-1])
    tallies: Counter[tuple[str, Any]] = Counter()
    for end, offset in zip(ends, offsets, strict=True):
        for kind, chosen in (LEFT_OUT, ~is_covered), (UNKNOWN, np.isnan(offset)):
            channels, counts = np.unique(end[chosen], return_counts=True)
            keys = ((kind, channel) for channel in pairs.channels[channels].tolist())
            tallies.update(dict(zip(keys, counts.tolist(), strict=True)))
    pairs = pairs.keep(is_covered, "without a constant")
    pairs = replace(pairs, origin=replace(pairs.origin, tallies=tallies))
    return _as_in_last_interval(pairs, constants) if intervals and len(pairs) else pairs


def _offsets(constants: ConstantTable, rows: Array, columns: dict[str, Array]) -> Floats:
    intervals = constants.calibration.intervals
    interval = intervals.find(columns["by"]) if intervals else None
    return constants.offsets[constants.find(rows, interval)]


def _as_in_last_interval(pairs: PackedPairs, constants: ConstantTable) -> PackedPairs:
    last, known = latest_offsets(constants.calibration), constants.calibration.channels

    def change(rows: Array, columns: dict[str, Array]) -> Floats:
        return np.asarray(_offsets(constants, rows, columns) - last[rows])

    rows, table = find_channels(known, pairs.channels), dict(pairs.origin.excerpt)
    if table:
        first, second = (change(find_channels(known, table[end]), table) for end in ("ch1", "ch2"))
        table |= {AS_READ: table["delta"], "delta": table["delta"] - first + second}
    delta = pairs.delta - change(rows[pairs.first], pairs.columns)
    if isinstance(pairs, PackedHits):
        left = LocalFit(pairs.starts, pairs.coordinates_by_hit()).residuals(pairs.delta)
        square = 2 * dot(left, left)
    else:
        delta += change(rows[pairs.second], pairs.columns)
        square = dot(pairs.delta, pairs.delta)
    tallies = {**pairs.origin.tallies, SQUARE: square}
    return replace(pairs, delta=delta, origin=replace(pairs.origin, excerpt=table, tallies=tallies))
