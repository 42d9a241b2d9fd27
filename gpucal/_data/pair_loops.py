"""Compiled loops that bring a large input into the compact form."""

import numpy as np
from numpy.typing import DTypeLike

from gpucal._base.jit import compiled, inlined
from gpucal._base.types import Array

# Below this an ID is its own slot. Only the pages of the table that are touched take memory.
_DIRECT_SLOTS = 1 << 24


def plain(column: Array, dtype: DTypeLike) -> Array:
    """Contiguous and read-only, so that one compiled signature serves every input."""
    view = np.ascontiguousarray(column, dtype).view()
    view.flags.writeable = False
    return view


class ChannelIndex:
    """A hash table from ID to code, in order of first sight, for one thread's share."""

    def __init__(self, dtype: np.dtype[np.integer]) -> None:
        self._dtype = dtype
        self._count = 0
        self._ids = np.empty(1 << 16, np.uint64)
        # Both tables hold code + 1, so that zero pages are empty.
        self._direct = np.zeros(_DIRECT_SLOTS, np.uint32)
        self._hashed = np.zeros(4 * len(self._ids), np.uint32)

    @property
    def ids(self) -> Array:
        """The ID that each code stands for."""
        return self._ids[: self._count].view(self._dtype)

    def encode(self, ids: Array, codes: Array) -> None:
        """Write each ID's code. Codes wrap if there are more IDs than their type holds."""
        bits = plain(ids, self._dtype).view(np.uint64)
        while True:
            tables = self._direct, self._hashed, self._ids
            done, self._count = _encode(bits, codes, *tables, self._count)
            if done == len(bits):
                return
            bits, codes = bits[done:], codes[done:]
            self._ids = np.concatenate([self._ids, self._ids])
            self._hashed = np.zeros(4 * len(self._ids), np.uint32)
            _rehash(self._hashed, self._ids, self._count)


@inlined
def _slot(key: np.uint64, hashed: Array, known: Array) -> np.uint64:
    """Where the key is, or belongs: Fibonacci hashing with linear probing."""
    mask = np.uint64(len(hashed) - 1)
    slot = ((key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while hashed[slot] and known[np.uint32(hashed[slot] - 1)] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@compiled
def _encode(
    ids: Array, codes: Array, direct: Array, hashed: Array, known: Array, count: int
) -> tuple[int, int]:
    """Returns the rows done, which is fewer than all when ``known`` fills, and the new count."""
    for row in range(len(ids)):
        key = ids[row]
        if key < _DIRECT_SLOTS:
            table, slot = direct, key
        else:
            table, slot = hashed, _slot(key, hashed, known)
        code = table[slot]
        if not code:
            if count == len(known):
                return row, count
            known[count] = key
            count += 1
            code = table[slot] = np.uint32(count)
        codes[row] = code - 1
    return len(ids), count


@compiled
def _rehash(hashed: Array, known: Array, count: int) -> None:
    for code in range(count):
        hashed[_slot(known[code], hashed, known)] = code + 1


@compiled
def renumber(codes: Array, rows: Array) -> None:
    """codes[:] = rows[codes], without NumPy's detour through 64-bit indices."""
    for at in range(len(codes)):
        codes[at] = rows[codes[at]]


@compiled
def mark(codes: Array, used: Array) -> None:
    """used[codes] = True, likewise."""
    for at in range(len(codes)):
        used[codes[at]] = True


@compiled
def copy_if_small(ids: Array, codes: Array) -> int:
    """codes[:] = ids. Returns the largest, or −1 unless all fit 16 bits."""
    bits, largest = np.uint64(0), np.uint16(0)
    for at in range(len(ids)):
        bits |= np.uint64(ids[at])
        codes[at] = narrow = np.uint16(ids[at])
        largest = max(largest, narrow)
    return int(largest) if bits < 1 << 16 else -1


@compiled
def subtract_floats(
    t1: Array, t2: Array, s12: Array, first: Array, second: Array, delta: Array, usable: Array
) -> None:
    """Δ in one pass over memory, where NumPy takes five."""
    for at in range(len(delta)):
        value = delta[at] = (t1[at] - t2[at]) - s12[at]
        usable[at] = (value - value == 0) & (first[at] != second[at])
