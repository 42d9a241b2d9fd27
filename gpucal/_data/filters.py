"""Dropping pairs by the range of a column, where the pairs are."""

import sys
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array
from gpucal._data.coding import renumber
from gpucal._data.pairs import PackedPairs
from gpucal._machines.cuda import DeviceArray
from gpucal._machines.machine import Resident
from gpucal._machines.rows import Selection, take
from gpucal._machines.tables import SumTable


class Range(NamedTuple):
    """The values from ``low`` to ``high``, or all others. NaN is among the others."""

    low: float
    high: float
    others: bool = False

    def holds(self, values: Array) -> Array:
        inside = (values >= np.float64(self.low)) & (values <= np.float64(self.high))
        return ~inside if self.others else inside

    def select(self, column: DeviceArray) -> Selection:
        return Selection.within(column.gpu, column, self.low, self.high, others=self.others)


FINITE = Range(-sys.float_info.max, sys.float_info.max)


def rows_within(column: Resident, wanted: Range) -> Resident:
    """Their numbers, where the column is."""
    if isinstance(column, DeviceArray):
        return wanted.select(column).rows
    return np.flatnonzero(wanted.holds(column))


def keep_within(pairs: PackedPairs, name: str, wanted: Range, reason: str) -> PackedPairs:
    """As ``PackedPairs.keep``, for the rows whose column has a wanted value."""
    column: Resident = pairs.columns[name]
    if (gpu := pairs.gpu) is None:
        return pairs.keep(wanted.holds(column), reason)
    usable = wanted.select(column)
    if usable.count == len(pairs):
        return pairs
    kept, size = pairs.mapped(lambda array: take(gpu, array, usable.rows)), len(pairs.channels)
    counts = SumTable(gpu, size, 1, gpu.copies(size, len(kept)))
    ends = gpu.record("Pairs", rows=len(kept), channels=size, first=kept.first, second=kept.second)
    gpu.run("Counts", len(kept), pairs=ends, table=counts.record)
    present = counts.collect()[0] > 0
    for index in kept.first, kept.second:
        renumber(gpu, index, slice(0, len(kept)), np.cumsum(present) - present)
    return pairs.reduced_to(kept, present, reason, pairs.origin.renumbered(usable.ranks))
