"""Small consecutive codes for sparse channel IDs, assigned as the IDs stream past."""

from threading import Lock
from typing import NamedTuple

import numpy as np

from gpucal._channels import common_channels
from gpucal._errors import InputError
from gpucal._types import Array

MAX_CHANNELS = 50_000_000
# Below this an ID is its own slot. Only the pages of the table that are touched take memory.
_DIRECT_SLOTS = 1 << 24
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class _Known(NamedTuple):
    """IDs by code, sorted IDs with their codes, and a hash table of likely codes."""

    ids: Array
    sorted_ids: Array
    sorted_codes: Array
    guesses: Array


class ChannelIndex:
    """Codes in order of first sight. Threads may encode at once, after ``admit``."""

    def __init__(self) -> None:
        self._known = _index(np.empty(0, np.int64))
        self._direct = np.zeros(_DIRECT_SLOTS, np.int32)  # code + 1
        self._lock = Lock()

    @property
    def ids(self) -> Array:
        """The ID that each code stands for."""
        return self._known.ids

    def admit(self, *columns: Array) -> None:
        """Widen the type of the known IDs to one that holds these columns too."""
        extremes = [
            ids[:1] if ids.dtype.kind == "U" else np.array([ids.min(), ids.max()])
            for ids in columns
            if len(ids) and (ids.dtype.kind != "i" or self.ids.dtype.kind != "i")
        ]
        widened = common_channels([self.ids, *extremes])[0]
        if widened.dtype.kind != self.ids.dtype.kind:
            self._known = _index(widened)

    def encode(self, ids: Array) -> Array:
        """The code of each ID."""
        if self.ids.dtype.kind == "U":
            ids = ids.astype(str, copy=False)
        else:
            if ids.dtype.kind == "i" and self.ids.dtype.kind == "u":
                common_channels([self.ids, ids])
            ids = ids.astype(self.ids.dtype, copy=False)
            if ids.view(np.uint64).max() < _DIRECT_SLOTS:
                return self._encode_small(ids.view(np.int64))
        known = self._known
        if not len(known.ids):
            return self._search(ids)
        codes: Array = known.guesses.take(_slots(ids, len(known.guesses)))
        missed = np.flatnonzero(known.ids.take(codes) != ids)
        codes[missed] = self._search(ids[missed])
        return codes

    def _encode_small(self, ids: Array) -> Array:
        codes = self._direct.take(ids, mode="wrap")
        if not codes.all():
            missed = np.flatnonzero(codes == 0)
            new = _distinct(ids[missed])
            self._direct[new] = self._search(new.astype(self.ids.dtype)) + 1
            codes[missed] = self._direct[ids[missed]]
        codes -= 1
        return codes

    def _search(self, ids: Array) -> Array:
        """Binary search, after learning the IDs that are new."""
        known = self._known
        places = np.searchsorted(known.sorted_ids, ids)
        if len(_absent(known, ids, places)):
            with self._lock:
                known = self._known
                new = _absent(known, ids, np.searchsorted(known.sorted_ids, ids))
                self._known = known = _extended(known, _distinct(new))
            places = np.searchsorted(known.sorted_ids, ids)
        codes: Array = known.sorted_codes[places]
        return codes


def _distinct(ids: Array) -> Array:
    ordered = np.sort(ids)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def _absent(known: _Known, ids: Array, places: Array) -> Array:
    if not len(known.ids):
        return ids
    absent: Array = ids[known.sorted_ids.take(places, mode="clip") != ids]
    return absent


def _index(ids: Array) -> _Known:
    return _extended(_Known(ids[:0], ids[:0], np.empty(0, np.int32), np.empty(0, np.int32)), ids)


def _extended(known: _Known, new: Array) -> _Known:
    ids = np.concatenate([known.ids, new])
    if len(ids) > MAX_CHANNELS:
        raise InputError(
            f"more than {MAX_CHANNELS:,} different channels: is a time or an event number "
            "being read as a channel?"
        )
    codes = np.arange(len(ids), dtype=np.int32)
    order = np.argsort(new, kind="stable")
    places = np.searchsorted(known.sorted_ids, new[order])
    guesses, unhashed = known.guesses, len(known.ids)
    if len(guesses) <= 8 * len(ids):
        guesses, unhashed = np.zeros(1 << (16 * len(ids) + 1).bit_length(), np.int32), 0
    elif len(new):
        guesses = guesses.copy()  # other threads are reading the old one
    guesses[_slots(ids[unhashed:], len(guesses))] = codes[unhashed:]
    return _Known(
        ids,
        np.insert(known.sorted_ids.astype(ids.dtype), places, new[order]),
        np.insert(known.sorted_codes, places, codes[len(known.ids) :][order]),
        guesses,
    )


def _slots(ids: Array, size: int) -> Array:
    """Fibonacci hashing. Names go to slot zero, and so fall through to the search."""
    if ids.dtype.kind == "U":
        return np.zeros(len(ids), np.int64)
    slots = ids.view(np.uint64) * _GOLDEN_RATIO
    slots >>= np.uint64(65 - size.bit_length())
    return slots.view(np.int64)
