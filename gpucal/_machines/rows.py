"""Choosing rows of columns where they are."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpucal._base.types import Array
from gpucal._machines.cuda import DeviceArray
from gpucal._machines.machine import Machine, Resident, is_constant

_MOST_TILES = 1 << 14
_LEAST_TILE = 256


class Selection:
    """The rows whose mark is one, in their order."""

    def __init__(self, machine: Machine, marks: Resident) -> None:
        self._machine, self._size = machine, len(marks)
        count = min(_MOST_TILES, len(marks) // _LEAST_TILE + 1)
        self._tiles = machine.record(
            "Tiles", rows=len(marks), marks=marks, count=count, before=machine.empty(count, int)
        )
        total = machine.empty(1, np.int64)
        machine.run("CountMarks", len(marks), tiles=self._tiles)
        machine.run("Accumulate", 1, tiles=self._tiles, total=total)
        self.count = int(machine.get(total)[0])

    @classmethod
    def within(
        cls, machine: Machine, column: Resident, low: float, high: float, *, others: bool = False
    ) -> Selection:
        """The rows with a value from ``low`` to ``high``, or all others."""
        rows = len(column)
        marks = machine.empty(rows, np.uint8)
        machine.run(
            "Within", rows, rows=rows, x=column, low=low, high=high, others=others, marks=marks
        )
        return cls(machine, marks)

    @cached_property
    def rows(self) -> Resident:
        rows = self._machine.empty(self.count, np.int64)
        self._machine.run("ListMarks", self._size, tiles=self._tiles, total=self.count, rows=rows)
        return rows

    def ranks(self, rows: Array) -> Array:
        """How many of the selected rows are below each of these."""
        machine, count = self._machine, len(rows)
        wanted, out = machine.vector(rows, np.int64), machine.empty(count, np.int64)
        machine.run(
            "Rank", count, total=self.count, rows=self.rows, count=count, wanted=wanted, out=out
        )
        return machine.get(out)


def take(machine: Machine, column: Resident, rows: Resident) -> Resident:
    """column[rows], for rows that a loop has listed or that have been checked."""
    if is_constant(column) and len(rows):
        return machine.put(np.broadcast_to(pick(column, np.zeros(1, int)), len(rows)))
    out = machine.empty(len(rows), column.dtype)
    machine.run("Take", 4 * len(rows), x=column, count=len(rows), rows=rows, out=out)
    return out


def pick(column: Resident, rows: Array | slice) -> Array:
    """column[rows] on the host, wherever the column is. Only those rows travel."""
    if not isinstance(column, DeviceArray):
        picked: Array = column[rows]
        return picked
    if isinstance(rows, slice):
        rows = np.arange(*rows.indices(len(column)))
    elif rows.dtype == bool:
        rows = np.flatnonzero(rows)
    if not len(rows):
        return np.empty(0, column.dtype)
    if not 0 <= rows.min() <= rows.max() < len(column):
        raise IndexError(f"a column of {len(column)} rows lacks some that are wanted")
    gpu, out = column.gpu, column.gpu.empty(len(rows), column.dtype)
    gpu.run("Take", len(rows), x=column, count=len(rows), rows=gpu.vector(rows, np.int64), out=out)
    return gpu.get(out)
