"""Both channel columns as narrow codes, chunk by chunk, and at last as rows of the sorted IDs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.jit import worth_compiling
from gpucal._base.threads import blocks, in_threads, split_rows, thread_count
from gpucal._base.types import Array
from gpucal._data.channels import common_channels, factorize

if TYPE_CHECKING:
    from gpucal._data.pair_loops import ChannelIndex

MAX_CHANNELS = 50_000_000
_NARROW = 1 << 16
_BLOCK = 1 << 18


def index_type(channels: int) -> type[np.unsignedinteger[Any]]:
    """The narrowest type that the kernels take as a channel's row."""
    return np.uint16 if channels <= _NARROW else np.uint32


class _Key(Protocol):
    @property
    def ids(self) -> Array:
        """The ID that each code stands for."""


@dataclass
class _ListedIds:
    ids: Array


class ChannelCoder:
    """Each thread codes its share of a chunk on its own, and ``finish`` makes the codes common."""

    def __init__(self) -> None:
        self.codes = [np.empty(0, np.uint16), np.empty(0, np.uint16)]
        self._segments: list[tuple[slice, _Key]] = []
        self._pending: list[tuple[slice, _Key]] = []
        self._indices: dict[tuple[int, str], ChannelIndex] = {}
        # IDs that fit the codes are their own codes, which spares two passes.
        self._small = _ListedIds(np.arange(0))

    def encode(self, columns: list[Array], start: int) -> None:
        """Write the codes from row ``start`` on."""
        if not all(np.can_cast(ids.dtype, np.int64) for ids in columns):
            columns = common_channels(columns)
        self._pending = self._encode(columns, start)
        if self._widen(max(len(key.ids) for _, key in self._pending)):
            self._pending = self._encode(columns, start)

    def settle(self, usable: Array, start: int) -> None:
        """Note where the chunk's usable rows lie, once they have been moved together."""
        for share, key in self._pending:
            end = start + int(np.count_nonzero(usable[share]))
            self._segments.append((slice(start, end), key))
            start = end

    def _widen(self, channels: int) -> bool:
        if channels > MAX_CHANNELS:
            raise InputError(
                f"more than {MAX_CHANNELS:,} different channels: is a time or an event number "
                "being read as a channel?"
            )
        too_narrow = channels > _NARROW and self.codes[0].dtype == np.uint16
        if too_narrow:
            self.codes = [codes.astype(np.uint32) for codes in self.codes]
        return too_narrow

    def _encode(self, columns: list[Array], start: int) -> list[tuple[slice, _Key]]:
        rows, outputs = len(columns[0]), [codes[start:] for codes in self.codes]
        if columns[0].dtype.kind == "U" or not worth_compiling(start + rows):
            ids, inverse = factorize(np.concatenate(columns))
            outputs[0][:], outputs[1][:] = inverse[:rows], inverse[rows:]
            return [(slice(0, rows), _ListedIds(ids))]

        from gpucal._data import pair_loops as loops

        dtype = np.dtype(np.uint64 if columns[0].dtype == np.uint64 else np.int64)
        shares, largest = split_rows(rows), [len(self._small.ids) - 1]

        def encode(share: slice) -> tuple[slice, _Key]:
            both = list(zip(columns, outputs, strict=True))
            for block, (ids, codes) in product(blocks(share, _BLOCK), both):
                top = loops.copy_if_small(loops.plain(ids[block], dtype), codes[block])
                if top < 0:
                    break
                largest.append(top)
            else:
                return share, self._small
            name = shares.index(share), dtype.kind
            if name not in self._indices:
                self._indices[name] = loops.ChannelIndex(dtype)
            for block, (ids, codes) in product(blocks(share, _BLOCK), both):
                self._indices[name].encode(ids[block], codes[block])
            return share, self._indices[name]

        segments = in_threads(encode, shares)
        self._small.ids = np.arange(max(largest) + 1)
        return segments

    def finish(self, rows_were_dropped: bool) -> Array:
        """Turn every code into a row of the sorted IDs, which are returned."""
        keys = {id(key): key for _, key in self._segments}
        tables = dict(zip(keys, common_channels([key.ids for key in keys.values()]), strict=True))
        seen = [
            tables[name][self._used(key)]
            if rows_were_dropped or key is self._small
            else tables[name]
            for name, key in keys.items()
        ]
        ordered = np.sort(np.concatenate(seen or [np.empty(0, np.int64)]))
        channels: Array = np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])
        self._widen(len(channels))
        ranks = {
            name: _rows_of(ids, channels).astype(self.codes[0].dtype)
            for name, ids in tables.items()
            if not np.array_equal(ids, channels)
        }

        def renumber(segment: tuple[slice, _Key]) -> None:
            rows, key = segment
            for codes in self.codes:
                if worth_compiling(len(codes)):
                    from gpucal._data.pair_loops import renumber

                    renumber(codes[rows], ranks[id(key)])
                else:
                    codes[rows] = ranks[id(key)][codes[rows]]

        changed = [(rows, key) for rows, key in self._segments if id(key) in ranks]
        for some in blocks(slice(0, len(changed)), thread_count()):
            in_threads(renumber, changed[some])
        return channels

    def _used(self, key: _Key) -> Array:
        used = np.zeros(len(key.ids), bool)
        mine = [rows for rows, other in self._segments if other is key]
        for block in (block for rows in mine for block in blocks(rows, _BLOCK)):
            for codes in self.codes:
                if worth_compiling(len(codes)):
                    from gpucal._data.pair_loops import mark

                    mark(codes[block], used)
                else:
                    used[codes[block]] = True
            if used.all():
                break
        return used


def _rows_of(ids: Array, channels: Array) -> Array:
    order = np.argsort(ids)  # searching in order is faster by more than sorting costs
    rows = np.empty(len(ids), np.intp)
    rows[order] = np.searchsorted(channels, ids[order])
    return rows
