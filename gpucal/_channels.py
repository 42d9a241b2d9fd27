"""Channel IDs: int64, uint64 where one exceeds int64, or names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucal._arrays import as_column
from gpucal._errors import InputError
from gpucal._types import Array

_INT64_MAX = np.iinfo(np.int64).max


def as_channels(values: Any, name: str = "channel") -> Array:
    """IDs as integers of any width or as text. Whole floats count as integers."""
    if isinstance(values, list | tuple):
        values = np.array(values, object)  # NumPy would round a mix of large integers to float
    ids = as_column(values, name)
    if ids.dtype.kind == "O":
        ids = _from_objects(ids.tolist(), name)
    if ids.dtype.kind == "f":
        exact_below = 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        unusable = ~((ids == np.rint(ids)) & (np.abs(ids) < exact_below))
        if unusable.any():
            raise InputError(
                f"{name} holds {ids[unusable][0]}, which is no exact channel ID: "
                "store IDs as integers or names"
            )
        return ids.astype(np.int64)
    if ids.dtype.kind == "S":
        return np.char.decode(ids, "utf-8")
    if ids.dtype.kind == "T":
        return np.array(ids.tolist(), str)
    if ids.dtype.kind not in "iuU":
        raise InputError(f"{name} must hold integers or names, but holds {ids.dtype}")
    return ids


def _from_objects(items: list[Any], name: str) -> Array:
    if all(isinstance(item, int | np.integer) for item in items):
        for dtype in (np.int64, np.uint64):
            try:
                return np.array([int(item) for item in items], dtype)
            except OverflowError:
                continue
        raise InputError(f"{name} holds IDs that do not fit 64 bits")
    if any(item is None or item != item for item in items):
        raise InputError(f"{name} has an empty value")
    return np.array(items)


def common_channels(columns: Sequence[Array]) -> list[Array]:
    """The columns in one type, so that they compare exactly. Names make text of all."""
    if any(ids.dtype.kind == "U" for ids in columns):
        return [ids.astype(str, copy=False) for ids in columns]
    if not any(ids.dtype == np.uint64 and ids.max(initial=0) > _INT64_MAX for ids in columns):
        return [ids.astype(np.int64, copy=False) for ids in columns]
    if any(ids.min(initial=0) < 0 for ids in columns):
        raise InputError("channel IDs are both negative and beyond 2^63: no 64-bit type holds them")
    return [ids.astype(np.uint64, copy=False) for ids in columns]


def find_channels(known: Array, wanted: Any) -> Array:
    """The row of each wanted ID among the known ones, or −1."""
    known, wanted = common_channels([known, as_channels(wanted)])
    if not len(known):
        return np.full(len(wanted), -1)
    order = np.argsort(known, kind="stable")
    rows = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[rows] == wanted, rows, -1)
