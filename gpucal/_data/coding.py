"""Channel IDs as narrow codes, chunk by chunk, and at last as rows of the sorted IDs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.sorting import distinct
from gpucal._base.types import Array
from gpucal._data.channels import common_channels, factorize
from gpucal._data.pairs import NARROW_CHANNELS
from gpucal._machines.machine import Machine, Resident
from gpucal._machines.tables import KeySet

MAX_CHANNELS = 50_000_000
_FIRST_ROOM = 1 << 16


@dataclass(eq=False)
class Codebook:
    """The sorted IDs that codes stand for, and which of them are in a usable pair."""

    ids: Array
    used: Array

    @classmethod
    def of(cls, ids: Array) -> Codebook:
        _check_count(len(ids))
        return cls(ids, np.zeros(len(ids), bool))


class ChunkChannels(NamedTuple):
    """A chunk's channels as small numbers. A key's code is codes[key], or else the key itself."""

    first: Resident
    second: Resident
    book: Codebook
    codes: Array | None = None

    @property
    def limit(self) -> int:
        return len(self.book.ids if self.codes is None else self.codes)


class ChannelCoder:
    """Gives each channel ID a narrow code. Without a machine, NumPy does the work."""

    def __init__(self, machine: Machine | None) -> None:
        self._machine = machine
        # IDs that fit the codes are their own codes, which spares a pass.
        self._small: Codebook | None = Codebook.of(np.arange(NARROW_CHANNELS))
        self._latest: Codebook | None = None
        self._segments: list[tuple[slice, Codebook]] = []

    def identity_keys(self, first: Resident, second: Resident) -> ChunkChannels | None:
        """The IDs themselves, unless that has failed before. Packing shows whether they fit."""
        if self._machine and self._small and {first.dtype.kind, second.dtype.kind} <= {"i", "u"}:
            return ChunkChannels(first, second, self._small)
        return None

    def keys(self, first: Resident, second: Resident) -> ChunkChannels:
        """Keys for any IDs."""
        self._small = None
        both_fit = np.can_cast(first.dtype, np.int64) and np.can_cast(second.dtype, np.int64)
        if not both_fit and not first.dtype == second.dtype == np.uint64:
            first, second = common_channels([first, second])
        if self._machine and first.dtype.kind != "U":
            return self._hashed(self._machine, first, second)
        ids, rows = factorize(np.concatenate([first, second]))
        book, codes = self._book_with(ids)
        return ChunkChannels(rows[: len(first)], rows[len(first) :], book, codes)

    def _hashed(self, machine: Machine, *columns: Resident) -> ChunkChannels:
        rows, room = len(columns[0]), max(_FIRST_ROOM, len(self._latest.ids) if self._latest else 0)
        first, second = slots = [machine.empty(rows, np.uint32) for _ in columns]
        while True:
            known = KeySet(machine, min(room, 2 * rows), slots_per_key=3)
            for ids, out in zip(columns, slots, strict=True):
                machine.run(
                    "Enrol", rows, rows=rows, ids=machine.put(ids), set=known.record, slots=out
                )
            if not known.overflowed():
                break
            _check_count(room + 1)
            room = min(4 * room, MAX_CHANNELS)
        filled, ids = known.contents()
        ids = ids if columns[0].dtype == np.uint64 else ids.view(np.int64)
        order, codes = np.argsort(ids), np.zeros(known.slots + 1, np.uint32)
        book, codes[filled[order]] = self._book_with(ids[order])
        return ChunkChannels(first, second, book, codes)

    def _book_with(self, ids: Array) -> tuple[Codebook, Array]:
        """A book that has these sorted IDs, and their codes. The last one, if that will do."""
        book = self._latest
        if book is None or (book.ids.dtype.kind == "U") != (ids.dtype.kind == "U"):
            book = Codebook.of(common_channels([ids])[0])
        known, ids = common_channels([book.ids, ids])
        codes = np.searchsorted(known, ids)
        if (known.take(codes, mode="clip") != ids).any():
            book = Codebook.of(distinct(np.concatenate([known, ids])))
            codes = np.searchsorted(book.ids, ids)
        self._latest = book
        return book, codes.astype(np.uint32)

    def note_coded(self, rows: slice, keys: ChunkChannels, used_keys: Array) -> None:
        """Note which book these rows are coded by, and the keys that they have."""
        keys.book.used[used_keys if keys.codes is None else keys.codes[used_keys]] = True
        self._segments.append((rows, keys.book))

    def finish(self) -> tuple[Array, list[tuple[slice, Array]]]:
        """The sorted IDs in use; and for the rows whose codes must change, the new ones."""
        books = list(dict.fromkeys(book for _, book in self._segments))
        used = common_channels([book.ids[book.used] for book in books])
        channels = distinct(np.concatenate(used or [np.empty(0, np.int64)]))
        _check_count(len(channels))
        changes = {}
        for book, ids in zip(books, used, strict=True):
            rows = np.arange(len(ids)) if len(books) == 1 else np.searchsorted(channels, ids)
            if not np.array_equal(rows, np.flatnonzero(book.used)):
                changes[book] = np.zeros(len(book.ids), np.uint32)
                changes[book][book.used] = rows
        return channels, [(rows, changes[book]) for rows, book in self._segments if book in changes]


def renumber(machine: Machine | None, index: Resident, rows: slice, codes: Array) -> None:
    """index[rows] = codes[index[rows]]."""
    if machine is None:
        index[rows] = codes[index[rows]]
        return
    size, table = rows.stop - rows.start, machine.vector(codes, np.uint32)
    machine.run(
        "Renumber", size, start=rows.start, rows=size, index=index, count=len(codes), codes=table
    )


def _check_count(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(
            f"more than {MAX_CHANNELS:,} different channels: is a time or an event number "
            "being read as a channel?"
        )
