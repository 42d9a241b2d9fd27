"""Channel IDs: int64, uint64 where one exceeds int64, or names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import natural_key
from gpucal._data.arrays import CellError, as_column, split_empty, with_empty

_INT64_MAX = np.iinfo(np.int64).max
# Between the parts of an ID that several columns make, as in 3/17.
SEPARATOR = "/"
# As in a name that was pasted from a web page. Text files are read with a plain space for it.
NO_BREAK_SPACE = "\xa0"
# The widest range of integer IDs that are looked up in a table, and not searched for.
_TABLE_SPAN = 1 << 22


def as_channels(values: Any, name: str = "channel") -> Array:
    """IDs as integers of any width or as text. Whole floats count as integers."""
    ids, empty = split_empty(as_labels(values, name))
    if empty is not None:
        raise CellError(f"{name} has an empty value", int(empty.argmax()))
    return ids


def as_labels(values: Any, name: str) -> Array:
    """As ``as_channels``, but empty cells, NaN and empty names are masked."""
    ids, empty = split_empty(as_column(values, name))
    if ids.dtype.kind in "iu":
        return with_empty(ids, empty)
    if ids.dtype.kind == "S":
        try:
            ids = np.char.decode(ids, "utf-8")
        except UnicodeDecodeError:
            raise InputError(f"{name} holds bytes that are not UTF-8 text") from None
    elif ids.dtype.kind == "T":
        ids = np.array(ids.tolist(), str)
    elif ids.dtype.kind not in "fU":
        raise InputError(f"{name} must hold integers or names, but holds {ids.dtype}")
    blank = np.isnan(ids) if ids.dtype.kind == "f" else ids == ""
    empty = blank if empty is None else blank | empty
    if ids.dtype.kind == "f":
        ids = np.where(empty, 0, ids)
        exact_below = 2.0 ** min(np.finfo(ids.dtype).nmant + 1, 63)
        unusable = ~((ids == np.rint(ids)) & (np.abs(ids) < exact_below))
        if unusable.any():
            row = int(unusable.argmax())
            raise CellError(
                f"{name} holds {ids[row]}, which is no exact ID: store IDs as integers or names",
                row,
            )
        ids = ids.astype(np.int64)
    return with_empty(ids, empty)


def common_channels(columns: Sequence[Array], noun: str = "channel IDs") -> list[Array]:
    """The columns in one type, so that they compare exactly. Names make text of all."""
    if any(ids.dtype.kind == "U" for ids in columns):
        return [ids.astype(str, copy=False) for ids in columns]
    if not any(ids.dtype == np.uint64 and ids.max(initial=0) > _INT64_MAX for ids in columns):
        return [ids.astype(np.int64, copy=False) for ids in columns]
    if any(ids.min(initial=0) < 0 for ids in columns):
        raise InputError(f"{noun} are both negative and beyond 2^63: no 64-bit type holds them")
    return [ids.astype(np.uint64, copy=False) for ids in columns]


def factorize(ids: Array) -> tuple[Array, Array]:
    """The sorted distinct IDs, and each one's row among them."""
    if ids.dtype.kind == "U" and len(ids) > 1000:  # sorting hashes is far quicker than sorting text
        hashes = np.zeros(len(ids), np.uint64)
        for letters in np.ascontiguousarray(ids).view(np.uint32).reshape(len(ids), -1).T:
            hashes *= np.uint64(0x9E3779B97F4A7C15)
            hashes += letters
        distinct, codes = np.unique(hashes, return_inverse=True)
        samples = np.empty(len(distinct), np.intp)
        samples[codes] = np.arange(len(ids))
        names, ranks = np.unique(ids[samples], return_inverse=True)
        if (names[rows := ranks[codes]] == ids).all():
            return names, rows
    return np.unique(ids, return_inverse=True)


def natural_ranks(ids: Array) -> Array:
    """The place of each of these sorted IDs as people order them, with 3/2 before 3/10."""
    ranks = np.arange(len(ids))
    if ids.dtype.kind == "U":
        keys = [natural_key(name) for name in ids.tolist()]
        ranks[sorted(range(len(ids)), key=keys.__getitem__)] = np.arange(len(ids))
    return ranks


def join_labels(parts: Sequence[Array]) -> Array:
    """Names such as 3/17, from a column for each part. A row with an empty part is empty."""
    plain, blanks = zip(*map(split_empty, parts), strict=True)
    # Only the distinct names are spelt out.
    names, rows = factorize(plain[0])
    for part in plain[1:]:
        values, codes = factorize(part)
        keys, rows = np.unique(rows * len(values) + codes, return_inverse=True)
        left, right = names.astype(str)[keys // len(values)], values.astype(str)[keys % len(values)]
        names = np.char.add(np.char.add(left, SEPARATOR), right)
    names = names.astype(f"U{np.char.str_len(names).max(initial=1)}")
    empty = [blank for blank in blanks if blank is not None]
    return with_empty(names[rows], np.logical_or.reduce(empty) if empty else None)


class ChannelIndex:
    """``find_channels``, for many searches among the same IDs."""

    def __init__(self, known: Array, table_span: int = _TABLE_SPAN) -> None:
        self._order = np.append(np.argsort(known, kind="stable"), -1)
        self._sorted = known[self._order[:-1]]
        self._table: Array | None = None
        if known.dtype.kind in "iu":
            # With a cell at each end for the IDs beyond.
            self._low, high = int(self._sorted[0]) - 1, int(self._sorted[-1]) + 1
            if high - self._low < table_span and max(high, -self._low) < 2**62:
                self._table = np.full(high - self._low + 1, -1)
                self._table[known.astype(np.int64) - self._low] = np.arange(len(known))

    def find(self, ids: Array) -> Array:
        if self._table is not None and np.can_cast(ids.dtype, np.int64):
            return self._table.take(np.subtract(ids, self._low, dtype=np.int64), mode="clip")
        return np.asarray(self._order[find_channels(self._sorted, ids)])


def find_channels(known: Array, wanted: Any) -> Array:
    """The row of each wanted ID among the known ones, or −1."""
    known, wanted = common_channels([known, as_channels(wanted)])
    if not len(known):
        return np.full(len(wanted), -1)
    order = None if (known[:-1] <= known[1:]).all() else np.argsort(known, kind="stable")
    rows = np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)
    rows = rows if order is None else order[rows]
    rows = np.where(known[rows] == wanted, rows, -1)
    if known.dtype.kind == "U" and (absent := rows < 0).any():
        names = known, wanted[absent]
        if any((np.char.find(some, NO_BREAK_SPACE) >= 0).any() for some in names):
            rows[absent] = find_channels(*(np.char.replace(n, NO_BREAK_SPACE, " ") for n in names))
    return rows
