"""What a machine must do, and the checks that stand between Python and the C++."""

from __future__ import annotations

import ctypes
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpucal._base.types import Array
from gpucal._machines.layouts import NUMBERS, Field, layout

# A flat array in a machine's memory: NumPy's on the CPU, and a ``DeviceArray`` on a GPU.
Resident: TypeAlias = Any


@dataclass
class Record:
    """A filled struct, and the arrays that it points to."""

    struct: Any
    arrays: list[Any] = field(default_factory=list)
    # The fewest copies that any of its tables has. No more CPU threads than that may run it.
    copies: int = sys.maxsize

    def check_kind(self, name: str) -> None:
        if (kind := type(self.struct).__name__) != name:
            raise TypeError(f"the loop {name} cannot take a {kind}")


def is_readable(dtype: np.dtype[Any]) -> bool:
    """Whether a ``Column`` can be of this type."""
    return dtype.isnative and (dtype.kind in "iu" or dtype in (np.float32, np.float64))


class Machine(ABC):
    # The name of the back end that runs on it.
    name: str

    @abstractmethod
    def describe(self, rows: int) -> str:
        """For people: what runs a loop over this many rows."""

    @abstractmethod
    def empty(self, size: int, dtype: DTypeLike = np.float64) -> Resident: ...

    @abstractmethod
    def clear(self, array: Resident) -> None:
        """Set it to zero."""

    @abstractmethod
    def put(self, array: Resident) -> Resident:
        """The array here, for loops to read. It is copied only if need be."""

    @abstractmethod
    def get(self, array: Resident) -> Array:
        """A copy on the host."""

    @abstractmethod
    def address(self, array: Resident) -> int:
        """Raises TypeError for an array that is elsewhere."""

    @abstractmethod
    def copies(self, size: int, rows: int) -> int:
        """How many copies a table of this many cells should have, if so many rows add to it."""

    @abstractmethod
    def launcher(self, loop: str, work: int, arguments: Record) -> Callable[[], None]: ...

    def zeros(self, size: int, dtype: DTypeLike = np.float64) -> Resident:
        array = self.empty(size, dtype)
        self.clear(array)
        return array

    def cells(self, size: int) -> Resident:
        """Zeros, placed well for sums that loops add to."""
        return self.zeros(size)

    def vector(self, values: Array, dtype: DTypeLike = np.float64) -> Resident:
        """A contiguous copy here, which loops may change."""
        return self.put(np.array(values, dtype).ravel())

    def run(self, loop: str, work: int, /, **fields: Any) -> None:
        """Run a loop of ``kernels/``. ``work`` is about the rows that it takes."""
        self.launcher(loop, work, self.record(loop, **fields))()

    def record(self, name: str, /, **values: Any) -> Record:
        """A struct by its fields' names. Only the optional ones may be left out."""
        struct, fields = layout(name)
        if unknown := values.keys() - fields.keys():
            raise TypeError(f"{name} has no field {', '.join(unknown)}")
        record, lengths = Record(struct()), {}
        for key, about in fields.items():
            value = values.get(key)
            if value is None:
                if not about.is_optional:
                    raise TypeError(f"{name} needs {key}")
            elif about.kind in NUMBERS and not about.is_pointer:
                setattr(record.struct, key, value)
                if about.kind != "double" and not 0 <= value == getattr(record.struct, key):
                    raise ValueError(f"{name}.{key} cannot be {value}")
            else:
                lengths[key] = self._attach(record, key, about, value)
        for key, length in lengths.items():
            if length < (least := fields[key].least_length(record.struct)):
                raise ValueError(f"{name}.{key} has length {length}, but needs {least}")
        if name == "Table":
            record.copies = record.struct.copies
        return record

    def records(self, records: Sequence[Record]) -> Record:
        """Structs of one kind, as an array in this machine's memory."""
        structs = (type(records[0].struct) * len(records))(*(each.struct for each in records))
        memory = self.put(np.frombuffer(structs, np.uint64))
        return Record(structs, [memory, *records], min(each.copies for each in records))

    def _attach(self, record: Record, key: str, about: Field, value: Any) -> int:
        """Point the field at an array or copy a struct into it. Returns the length."""
        where = f"{type(record.struct).__name__}.{key}"
        record.arrays.append(value)
        if isinstance(value, Record):
            record.copies = min(record.copies, value.copies)
            if not about.is_pointer:
                setattr(record.struct, key, value.struct)
                return int(getattr(value.struct, "size", getattr(value.struct, "rows", 0)))
            if value.struct._type_ is not layout(about.kind).struct:
                raise TypeError(f"{where} must hold structs of kind {about.kind}")
            setattr(record.struct, key, self.address(value.arrays[0]))
            return len(value.struct)

        address, dtype = self.address(value), value.dtype
        stride, misaligned = divmod(value.strides[0], dtype.itemsize)
        if len(value.strides) != 1 or misaligned or address % dtype.itemsize:
            raise TypeError(f"{where} must be flat and aligned")
        if about.kind != "Column" and stride != 1 and len(value) > 1:
            raise TypeError(f"{where} must be contiguous")
        if about.is_written and isinstance(value, np.ndarray) and not value.flags.writeable:
            raise TypeError(f"{where} must be writable")
        member: int | ctypes.Structure
        if about.kind == "Column" and is_readable(dtype):
            member = layout("Column").struct(address, stride, ord(dtype.kind), dtype.itemsize)
        elif about.kind == "Index" and dtype in (np.uint16, np.uint32):
            member = layout("Index").struct(address, dtype == np.uint32)
        elif about.kind in NUMBERS and dtype == NUMBERS[about.kind]:
            member = address
        else:
            raise TypeError(f"{where} must be of kind {about.kind}, not {dtype}")
        setattr(record.struct, key, member)
        return len(value)


def is_constant(column: Resident) -> bool:
    """Whether it repeats one value, and takes no memory per row."""
    return len(column) > 0 and column.strides == (0,)


def host_column(array: Resident) -> Array:
    """On the host, in a type and at an address that loops can read."""
    values = np.asarray(array)
    if values.dtype.kind == "b":
        return values.view(np.uint8)
    if not is_readable(values.dtype):
        return values.astype(values.dtype.newbyteorder("=") if values.dtype.kind in "iu" else float)
    return values if values.flags.aligned else values.copy()
