"""The two containers that loops fill: tables of sums, and sets of keys."""

from collections.abc import Callable

import numpy as np

from gpucal._base.types import Array
from gpucal._machines.machine import Machine, Resident
from gpucal._machines.rows import Selection, take
from gpucal._machines.vectors import Vector, as_vector

# A set's slots are numbered in 32 bits.
_MOST_SLOTS = 2**32 - 2


class SumTable:
    """``Table`` in kernels/common.h, as rows of sums followed by inputs."""

    def __init__(self, machine: Machine, rows: int, width: int, copies: int) -> None:
        self._machine, self.rows, self.width, self._copies = machine, rows, width, copies
        self.cells = machine.cells(copies * rows * width)
        self.record = machine.record("Table", cells=self.cells, size=rows * width, copies=copies)

    def fill(self, *inputs: Vector) -> None:
        """Zero the sums, and set the last columns."""
        machine, rows = self._machine, self.rows
        if any(len(column) != rows for column in inputs):
            raise ValueError(f"a table's inputs need {rows} values each")
        joined = as_vector(machine, machine.empty(rows * len(inputs)))
        for number, column in enumerate(inputs):
            joined[number * rows : (number + 1) * rows] = column
        machine.run(
            "Fill",
            len(self.cells),
            rows=rows,
            width=self.width,
            count=len(inputs),
            inputs=joined if inputs else None,
            copies=self._copies,
            cells=self.cells,
        )

    def collector(self, out: Resident, start: int = 0, count: int = 1) -> Callable[[], None]:
        """A launch that moves the first columns' sums into ``out``, from ``start`` on."""
        shape = {"rows": self.rows, "width": self.width}
        arguments = self._machine.record(
            "Collect", **shape, count=count, table=self.record, start=start, out=out
        )
        return self._machine.launcher("Collect", len(self.cells), arguments)

    def collect(self, count: int = 1) -> list[Vector]:
        """The sums of the first columns, which are left zero."""
        out = as_vector(self._machine, self._machine.zeros(count * self.rows))
        self.collector(out, count=count)()
        return [out[number * self.rows : (number + 1) * self.rows] for number in range(count)]


class KeySet:
    """``KeySet`` in kernels/common.h, with room for so many distinct keys."""

    def __init__(self, machine: Machine, room: int, slots_per_key: float = 2) -> None:
        self._machine, self._room = machine, room
        self.slots = int(slots_per_key * room) + 2
        if self.slots > _MOST_SLOTS:
            raise MemoryError(f"no set holds {room:,} keys")
        self._keys = machine.zeros(self.slots + 1, np.uint64)
        self._count = machine.zeros(1, np.uint64)
        self.record = machine.record(
            "KeySet", keys=self._keys, slots=self.slots, count=self._count, room=room
        )

    def clear(self) -> None:
        self._machine.clear(self._keys)
        self._machine.clear(self._count)

    def overflowed(self) -> bool:
        return bool(self._machine.get(self._count)[0] > self._room)

    def contents(self) -> tuple[Array, Array]:
        """The slots in use and their keys, on the host."""
        machine = self._machine
        used = Selection.within(machine, self._keys, 0, 0, others=True).rows
        slots, keys = machine.get(used), machine.get(take(machine, self._keys, used))
        keys[slots == self.slots] = 0
        return slots, keys
