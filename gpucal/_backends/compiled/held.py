"""Pairs in a machine's memory, and the values per pair that are derived from them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from gpucal._backends.events import event_keys
from gpucal._backends.model import Curve, Links, link_keys
from gpucal._base.types import Array
from gpucal._data.pairs import PackedPairs
from gpucal._machines.machine import Machine, Record, Resident
from gpucal._machines.tables import SumTable


class HeldPairs:
    """Columns go to the machine when a loop first needs them."""

    def __init__(self, machine: Machine, pairs: PackedPairs) -> None:
        self.machine, self.packed = machine, pairs.checked()
        self.rows, self.channels = len(pairs), len(pairs.channels)
        self.first, self.second = machine.put(self.packed.first), machine.put(self.packed.second)
        self.delta = machine.put(self.packed.delta)
        self._columns: dict[str, Resident] = {}
        self._tables: dict[tuple[int, int], SumTable] = {}
        self._scratch = machine.cells(1)
        # For each use, the function that was last looked up and its value at each pair.
        self._derived: dict[Hashable, tuple[list[Array], Resident]] = {}

    def record(self, weight: Resident | None = None) -> Record:
        return self.machine.record(
            "Pairs",
            rows=self.rows,
            channels=self.channels,
            first=self.first,
            second=self.second,
            weight=weight,
        )

    def column(self, name: str) -> Resident | None:
        if name not in self._columns and name in self.packed.columns:
            values = self.packed.columns[name]
            is_text = values.dtype.kind not in "iu" and name == "event"
            self._columns[name] = self.machine.put(event_keys(values) if is_text else values)
        return self._columns.get(name)

    def table(self, width: int, copies: int = 0) -> SumTable:
        """A row for each channel. It is kept, since fresh pages cost a fifth of a pass."""
        # The threads that are allowed can differ from call to call.
        shape = width, copies or self.machine.copies(self.channels * width, self.rows)
        if shape not in self._tables:
            self._tables[shape] = SumTable(self.machine, self.channels, *shape)
        return self._tables[shape]

    def scratch(self, size: int) -> Resident:
        """Zeros, which last until the next call. They are kept for the same reason."""
        if len(self._scratch) == size:
            self.machine.clear(self._scratch)
        else:
            self._scratch = self.machine.cells(size)
        return self._scratch

    def new_table(self, rows: int, width: int) -> SumTable:
        return SumTable(self.machine, rows, width, self.machine.copies(rows * width, self.rows))

    def on_curve(self, use: Hashable, curve: Curve, column: str | None = None) -> Resident:
        """The curve at each pair's value in the column, or else at its |t1 − t2|."""
        out, is_current = self._remembered((use, column), curve)
        if is_current:
            return out
        knots, values = (np.asarray(array, np.float64) for array in curve)
        steps, slopes = np.diff(knots), np.zeros(len(knots))
        if not len(knots) == len(values) > 0 or not (steps >= 0).all():
            raise ValueError("a curve needs rising knots, and a value for each")
        np.divide(np.diff(values), steps, out=slopes[:-1], where=steps > 0)
        machine = self.machine
        machine.run(
            "OnCurve",
            self.rows,
            rows=self.rows,
            x=self.delta if column is None else self.column(column),
            shift=self.column("s12") if column is None else None,
            magnitude=column is None,
            count=len(knots),
            knots=machine.vector(knots),
            values=machine.vector(values),
            slopes=machine.vector(slopes),
            out=out,
        )
        return self._remember((use, column), curve, out)

    def on_links(self, use: Hashable, links: Links, absent: float) -> Resident:
        out, is_current = self._remembered(use, links)
        if not is_current:
            self.scaled(None, links, absent, out)
            self._remember(use, links, out)
        return out

    def scaled(
        self, base: Resident | None, links: Links | None, absent: float, out: Resident
    ) -> float:
        """Write the base times the value of each pair's link. Returns the smallest."""
        machine, inverse = self.machine, self.machine.zeros(1)
        links = links or Links(*np.empty((3, 0), int))
        machine.run(
            "OnLinks",
            self.rows,
            pairs=self.record(),
            base=base,
            links=len(links.first),
            keys=machine.vector(link_keys(links.first, links.second), np.uint64),
            values=machine.vector(links.value),
            absent=absent,
            out=out,
            largest_inverse=inverse,
        )
        return 1 / (float(machine.get(inverse)[0]) or 1.0)

    def _remembered(self, use: Hashable, function: tuple[Any, ...]) -> tuple[Resident, bool]:
        if use not in self._derived:
            return self.machine.empty(self.rows, np.float32), False
        before, out = self._derived[use]
        return out, all(map(np.array_equal, before, function))

    def _remember(self, use: Hashable, function: tuple[Any, ...], out: Resident) -> Resident:
        self._derived[use] = [np.array(array) for array in function], out
        return out
