"""``Pairs``: packed pairs, as a caller makes and sees them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.arrays import as_numbers, as_times
from gpucal._data.channels import as_channels
from gpucal._data.columns import common_length
from gpucal._data.on_gpu import adopt_columns, scaled
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import PackedPairs
from gpucal._machines.cuda import Cuda, DeviceArray
from gpucal._machines.devices import GpuError
from gpucal._machines.machine import Resident

T = TypeVar("T")

_READERS = dict.fromkeys(("ch1", "ch2", "event"), as_channels) | {"t1": as_times, "t2": as_times}


def _on_host(value: Any) -> Any:
    """An array on a GPU is copied. The copy is read-only, since a change to it would be lost."""
    if isinstance(value, DeviceArray):
        value = np.asarray(value)
        value.flags.writeable = False
    return value


class _Field(Generic[T]):
    """An attribute that stands for the packed pairs' field of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, pairs: Pairs, owner: type) -> T:
        return cast(T, self if pairs is None else _on_host(getattr(pairs._packed, self._name)))

    def __set__(self, pairs: Pairs, value: T) -> None:
        changes: dict[str, Any] = {self._name: value}
        pairs._packed = replace(pairs._packed.on_host(), **changes)


class Pairs:
    """Pairs of hits with discrepancy Δ = t1 − t2 − s12, all in ns.

    ``s12`` is a column or one number; with ``speed`` it is (d1 − d2) / speed instead.
    Self-pairs and rows whose Δ is not finite are dropped and counted in ``dropped``.
    CuPy and other DLPack arrays on a GPU are packed there, if it has room.
    """

    channels = _Field[Array]()
    first = _Field[Array]()
    second = _Field[Array]()
    delta = _Field[Floats]()
    tick = _Field[float]()
    dropped = _Field[dict[str, int]]()
    warnings = _Field[tuple[str, ...]]()
    inputs = _Field[tuple[str, ...]]()

    def __init__(
        self,
        ch1: Any,
        ch2: Any,
        t1: Any,
        t2: Any,
        s12: Any = None,
        *,
        d1: Any = None,
        d2: Any = None,
        q1: Any = None,
        q2: Any = None,
        weight: Any = None,
        event: Any = None,
        speed: float | None = None,
    ) -> None:
        if speed is not None and (d1 is None or d2 is None or not 0 < speed < np.inf):
            raise InputError("speed must be a positive number, and needs d1 and d2")
        if speed is None and s12 is None:
            raise InputError("no s12: give a column, one number (0 for none), or speed with d1, d2")
        given = {"ch1": ch1, "ch2": ch2, "t1": t1, "t2": t2, "d1": d1, "d2": d2, "q1": q1, "q2": q2}
        optional = {"weight": weight, "event": event}
        optional["s12"] = s12 if speed is None and not np.isscalar(s12) else None
        given = {
            name: values
            for name, values in (given | optional).items()
            if values is not None or name in _READERS.keys() - {"event"}
        }
        try:
            self._packed = _packed(given, s12, speed, adopt_columns(given))
        except GpuError as error:
            packed = _packed(given, s12, speed, None)
            warning = f"the pairs were packed on the host, because of this: {error}"
            self._packed = replace(packed, warnings=(*packed.warnings, warning))

    @property
    def columns(self) -> dict[str, Array]:
        """The optional columns, and "s12" in ns where there are distances."""
        columns = self._packed.columns
        if "d1" in columns and not self._packed.gpu:
            return columns
        return {k: _on_host(v) for k, v in columns.items() if k != "s12" or "d1" in columns}

    def __len__(self) -> int:
        return len(self._packed)

    def __repr__(self) -> str:
        return f"<Pairs: {len(self):,} pairs of {len(self.channels):,} channels>"


def _packed(
    given: dict[str, Any],
    s12: Any,
    speed: float | None,
    adopted: tuple[Cuda, dict[str, Resident]] | None,
) -> PackedPairs:
    gpu, table = adopted or (None, {})
    table = table or {name: _READERS.get(name, as_numbers)(v, name) for name, v in given.items()}
    rows = common_length(table)
    if speed is not None:
        table["s12"] = scaled(table["d1"], table["d2"], over=speed)
    elif "s12" not in table:
        constant = np.broadcast_to(as_numbers(np.array([s12]), "s12"), rows)
        table["s12"] = gpu.put(constant) if gpu else constant
    builder = PairsBuilder(gpu=gpu)
    builder.add(table)
    return builder.finish()


def wrap(packed: PackedPairs) -> Pairs:
    """Pairs that are packed already, for a caller."""
    pairs = object.__new__(Pairs)
    pairs._packed = packed
    return pairs


def unwrap(source: Any) -> Any:
    """The packed form of a ``Pairs``. Anything else is yet to be read, and stays as it is."""
    return source._packed if isinstance(source, Pairs) else source
