"""The two containers that loops fill: tables of sums, and sets of keys."""

from collections.abc import Callable

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._machines.machine import Machine, Resident
from gpucal._machines.rows import Selection, take

# A set's slots are numbered in 32 bits.
_MOST_SLOTS = 2**32 - 2


class SumTable:
    """``Table`` in kernels/common.h, as rows of sums followed by inputs."""

    def __init__(self, machine: Machine, rows: int, width: int, copies: int) -> None:
        self._machine, self._shape = machine, {"rows": rows, "width": width}
        self._rows, self._copies = rows, copies
        self._cells = machine.cells(copies * rows * width)
        self.record = machine.record("Table", cells=self._cells, size=rows * width, copies=copies)

    def fill(self, *inputs: Floats) -> None:
        """Zero the sums, and set the last columns."""
        if any(len(column) != self._rows for column in inputs):
            raise ValueError(f"a table's inputs need {self._rows} values each")
        self._machine.run(
            "Fill",
            len(self._cells),
            **self._shape,
            count=len(inputs),
            inputs=self._machine.put(np.concatenate(inputs, dtype=float)) if inputs else None,
            copies=self._copies,
            cells=self._cells,
        )

    def collector(self, out: Resident, start: int = 0, count: int = 1) -> Callable[[], None]:
        """A launch that moves the first columns' sums into ``out``, from ``start`` on."""
        arguments = self._machine.record(
            "Collect", **self._shape, count=count, table=self.record, start=start, out=out
        )
        return self._machine.launcher("Collect", len(self._cells), arguments)

    def collect(self, count: int = 1) -> Floats:
        """The first columns' sums as rows, on the host. They are left zero."""
        out = self._machine.zeros(count * self._rows)
        self.collector(out, count=count)()
        return self._machine.get(out).reshape(count, self._rows)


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
