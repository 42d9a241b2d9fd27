"""Columns that arrive in chunks, whose types may differ."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._data.arrays import EXACT_IN_FLOAT
from gpucal._data.channels import common_channels
from gpucal._machines.machine import Resident, is_constant


def common_length(table: Mapping[str, Resident]) -> int:
    lengths = {name: len(column) for name, column in table.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {lengths}")
    return max(lengths.values())


def joined(parts: list[Array], name: str) -> Array:
    """The chunks as one column. Integers stay exact, unless other chunks hold floats."""
    parts = _compatible([part for part in parts if len(part)] or parts[:1], name)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def joined_exactly(parts: list[Array], name: str) -> Array:
    """For a column such as a hit's time, of which no value may be rounded."""
    column = joined(parts, name)
    rounded = [part for part in parts if part.dtype.kind in "iu" and column.dtype.kind == "f"]
    if any(max(int(v.max(initial=0)), -int(v.min(initial=0))) > EXACT_IN_FLOAT for v in rounded):
        raise InputError(
            f"{name} holds integers beyond 2^53 in one part of the input and floats in "
            "another, and no type holds both exactly"
        )
    return column


def _compatible(parts: list[Array], name: str) -> list[Array]:
    """NumPy would make floats of int64 with uint64."""
    kinds = {part.dtype.kind for part in parts}
    return parts if len(kinds) == 1 or "f" in kinds else common_channels(parts, f"values of {name}")


class GrowingColumn:
    """As ``joined``, but in place: the column is held twice only while its type widens.

    A single chunk is not copied, and may be on a GPU. A constant stays one value.
    """

    def __init__(self, name: str, expected_rows: int = 0, dtype: DTypeLike = np.float64) -> None:
        """The type holds only until the first chunk."""
        self._name, self._expected_rows = name, expected_rows
        self.values: Resident = np.empty(0, dtype)
        # Once there is one, the values are the start of it.
        self._buffer: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def append(self, chunk: Resident) -> None:
        if not len(self) or not len(chunk):
            self.values = self.values if len(self) else chunk
            return
        held, chunk = _compatible([self.values, chunk], self._name)
        start, size, dtype = len(held), len(held) + len(chunk), np.result_type(held, chunk)
        if is_constant(held) and is_constant(chunk) and held[0] == chunk[0]:
            self.values = np.broadcast_to(held[0], size)
            return
        if self._buffer is None or self._buffer.dtype != dtype:
            self._buffer = np.empty(max(size, self._expected_rows), dtype)
            self._buffer[:start] = held
        elif size > len(self._buffer):
            # The allocator remaps a large array, and copies nothing.
            self._buffer.resize(size + size // 8, refcheck=False)
        self._buffer[start:size] = chunk
        self.values = self._buffer[:size]

    def finish(self) -> Resident:
        """The column, with any spare room given back."""
        if self._buffer is not None:
            self._buffer.resize(len(self), refcheck=False)
            self.values = self._buffer
        return self.values
